"""The table of element-wise functions σ. A new function is one row here, and one enclosure in the checker."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy.special import erfc

from loopcert.systems.matrices import Array


@dataclass(frozen=True)
class Function:
    """A family of functions σ(h), with up to two parameters `low` and `high`."""

    value: Callable[[ModuleType, Array, float, float], Array]
    """σ(h) from (xp, h, low, high). xp is NumPy, or TensorFlow's copy of it with `erfc` added."""
    derivative: Callable[[Array, float, float], Array]
    """σ'(h) from (h, low, high); at a kink, the smaller of the two slopes."""
    defaults: tuple[float | None, ...] = ()
    """One for each parameter that it takes; `None` where the user must give it."""
    accepts: Callable[[float, float], bool] = lambda low, high: True
    demand: str = ""
    """What `accepts` asks of the parameters, as a message with {low} and {high}."""
    kinks: Callable[[float, float], tuple[float, ...]] = lambda low, high: ()
    bend: float = math.inf
    """About how far h can move before the slope changes much, kinks aside."""
    is_class: bool = False
    """Whether it stands for every function with σ(0) = 0 and slopes in [low, high]. `value` is then one member."""
    derivative_from_value: Callable[[Array], Array] | None = None
    """σ'(h) from σ(h), where that is quicker."""
    undefined: str = ""
    """What goes wrong outside its domain, if it has one."""
    is_paired: bool = False
    """Whether neighbouring neurons act together. Only the product does."""
    is_uncertain: bool = False
    """Whether it stands for something that is not known of the plant. `value` is then the nominal one."""


MAX_POWER = 32
"""The largest exponent, in size."""
GELU_GAIN, GELU_CUBIC = math.sqrt(2 / math.pi), 0.044715
"""The tanh form of GELU is h (1 + tanh(gain·(h + cubic·h³))) / 2."""
_GELU_FLAT = 60.0
"""Beyond this, h is clipped before it is cubed. The tanh is then within 1e-6000 of ±1."""


def partners(values: Array) -> Array:
    """Swap the entries 0 and 1, 2 and 3, and so on, along the last axis."""
    return values[..., np.arange(values.shape[-1]) ^ 1]


def _smooth(
    value: Callable[[ModuleType, Array], Array],
    derivative: Callable[[Array], Array],
    undefined: str = "",
    bend: float = 1.0,
) -> Function:
    """The row of a function with no parameter and no kink, from its value at (xp, h) and its derivative at h."""
    return Function(
        value=lambda xp, h, low, high: value(xp, h),
        derivative=lambda h, low, high: derivative(h),
        bend=bend,
        undefined=undefined,
    )


def _sigmoid(xp: ModuleType, h: Array) -> Array:
    return 0.5 + 0.5 * xp.tanh(0.5 * h)


def _elu(xp: ModuleType, h: Array) -> Array:
    """At zero, TensorFlow gives the whole gradient of `maximum` and `minimum` to their first argument."""
    return xp.maximum(0.0, h) + xp.expm1(xp.minimum(h, 0.0))


def _softplus(xp: ModuleType, h: Array) -> Array:
    return xp.maximum(0.0, h) + xp.log1p(xp.exp(xp.minimum(h, -h)))


def _normal_cdf(xp: ModuleType, h: Array) -> Array:
    """The standard normal distribution function."""
    return 0.5 * getattr(xp, "erfc", erfc)(-h / math.sqrt(2))


def _tanh_cdf(xp: ModuleType, h: Array) -> Array:
    """What the tanh form of GELU has in its place."""
    near = xp.clip(h, -_GELU_FLAT, _GELU_FLAT)
    return _sigmoid(xp, 2 * GELU_GAIN * (near + GELU_CUBIC * near**3))


def _gelu_slope(h: Array) -> Array:
    near = np.clip(h, -_GELU_FLAT, _GELU_FLAT)
    return _normal_cdf(np, near) + near * np.exp(-near * near / 2) / math.sqrt(2 * math.pi)


def _gelu_tanh_slope(h: Array) -> Array:
    near, cdf = np.clip(h, -_GELU_FLAT, _GELU_FLAT), _tanh_cdf(np, h)
    return cdf + 2 * GELU_GAIN * near * (1 + 3 * GELU_CUBIC * near * near) * cdf * (1 - cdf)


_NOMINALLY_ZERO = Function(
    value=lambda xp, h, low, high: 0.0 * h,
    derivative=lambda h, low, high: np.zeros(np.shape(h)),
    defaults=(None,),
    accepts=lambda low, high: 0 <= low < math.inf,
    demand="The size of an uncertainty must be finite and not negative, got {low}.",
    is_uncertain=True,
)

FUNCTIONS = {
    "tanh": Function(
        value=lambda xp, h, low, high: xp.tanh(h),
        derivative=lambda h, low, high: 1.0 - np.tanh(h) ** 2,
        derivative_from_value=lambda z: 1.0 - z * z,
        bend=1.0,
    ),
    "sigmoid": _smooth(_sigmoid, lambda h: 0.25 * (1.0 - np.tanh(0.5 * h) ** 2), bend=2.0),
    "relu": Function(
        value=lambda xp, h, low, high: xp.maximum(0.0, h),
        derivative=lambda h, low, high: np.where(h > 0, 1.0, 0.0),
        kinks=lambda low, high: (0.0,),
    ),
    "leaky_relu": Function(
        value=lambda xp, h, low, high: xp.maximum(low * h if low else 0.0, h),
        derivative=lambda h, low, high: np.where(h > 0, 1.0, low),
        defaults=(0.01,),
        accepts=lambda low, high: 0 <= low <= 1,
        demand="The slope of leaky_relu must lie in [0, 1], got {low}.",
        kinks=lambda low, high: (0.0,),
    ),
    "saturation": Function(
        value=lambda xp, h, low, high: xp.clip(h, low, high),
        derivative=lambda h, low, high: np.where((h > low) & (h < high), 1.0, 0.0),
        defaults=(-1.0, 1.0),
        accepts=lambda low, high: low < high,
        demand="The limits of a saturation must satisfy low < high, got [{low}, {high}].",
        kinks=lambda low, high: tuple(limit for limit in (low, high) if math.isfinite(limit)),
    ),
    "slope_restricted": Function(
        value=lambda xp, h, low, high: low * h + (high - low) * xp.tanh(h),
        derivative=lambda h, low, high: low + (high - low) * (1.0 - np.tanh(h) ** 2),
        defaults=(None, None),
        accepts=lambda low, high: -math.inf < low <= high < math.inf,
        demand="slope must be finite with low <= high, got [{low}, {high}].",
        is_class=True,
    ),
    "linear": Function(
        value=lambda xp, h, low, high: 1.0 * h,
        derivative=lambda h, low, high: np.ones_like(h, dtype=np.float64),
    ),
    "elu": _smooth(_elu, lambda h: np.exp(np.minimum(h, 0.0))),
    "softplus": _smooth(_softplus, lambda h: _sigmoid(np, h), bend=2.0),
    "silu": _smooth(lambda xp, h: h * _sigmoid(xp, h), lambda h: _sigmoid(np, h) * (1 + h * _sigmoid(np, -h))),
    "gelu": _smooth(lambda xp, h: h * _normal_cdf(xp, h), _gelu_slope),
    "gelu_tanh": _smooth(lambda xp, h: h * _tanh_cdf(xp, h), _gelu_tanh_slope),
    "sin": _smooth(lambda xp, h: xp.sin(h), np.cos),
    "cos": _smooth(lambda xp, h: xp.cos(h), lambda h: -np.sin(h)),
    "tan": _smooth(lambda xp, h: xp.tan(h), lambda h: 1 / np.cos(h) ** 2, "tan is at a pole"),
    "atan": _smooth(lambda xp, h: xp.arctan(h), lambda h: 1 / (1 + h * h)),
    "exp": _smooth(lambda xp, h: xp.exp(h), np.exp),
    "log": _smooth(lambda xp, h: xp.log(h), lambda h: 1 / h, "log gets a number that is not positive"),
    "sqrt": _smooth(
        lambda xp, h: xp.sqrt(h),
        lambda h: 0.5 / np.sqrt(h),
        "sqrt gets a number that is not positive, where it has no slope",
    ),
    "abs": Function(
        value=lambda xp, h, low, high: xp.abs(h),
        derivative=lambda h, low, high: np.where(h > 0, 1.0, -1.0),
        kinks=lambda low, high: (0.0,),
    ),
    "power": Function(
        value=lambda xp, h, low, high: h ** int(low) if low > 0 else 1.0 / h ** int(-low),
        derivative=lambda h, low, high: low * h ** (low - 1),
        defaults=(None,),
        accepts=lambda low, high: abs(low) <= MAX_POWER and low % 1 == 0 and low not in (0, 1),
        demand=f"A power must be whole, at most {MAX_POWER} in size, and neither 0 nor 1; got {{low}}.",
        bend=1.0,
        undefined="it divides by zero",
    ),
    # A product a·b is two neurons with the inputs a and b, each of which gives half of it.
    "product": Function(
        value=lambda xp, h, low, high: 0.5 * h * partners(h),
        derivative=lambda h, low, high: partners(h),
        bend=1.0,
        is_paired=True,
    ),
    # θ·h for a constant θ in [low, high].
    "gain": Function(
        value=lambda xp, h, low, high: (low / 2 + high / 2) * h,
        derivative=lambda h, low, high: np.full(np.shape(h), low / 2 + high / 2),
        defaults=(None, None),
        accepts=lambda low, high: -math.inf < low <= high < math.inf,
        demand="A gain must be finite with low <= high, got [{low}, {high}].",
        is_uncertain=True,
    ),
    # Of size at most `low`: δ(t)·h, an error e(t), and dynamics of that gain.
    "varying": _NOMINALLY_ZERO,
    "error": _NOMINALLY_ZERO,
    "unmodelled": _NOMINALLY_ZERO,
    # δ(t)·h again, on a signal that is proved to be zero at the equilibrium: what a map misses of a flow.
    "flow_error": _NOMINALLY_ZERO,
}

ALIASES = {
    "tansig": "tanh",
    "logsig": "sigmoid",
    "poslin": "relu",
    "purelin": "linear",
    "satlins": "saturation(-1, 1)",
    "satlin": "saturation(0, 1)",
}
"""MATLAB's names for the same functions."""
