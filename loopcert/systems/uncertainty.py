"""What is not known exactly between a plant and its controller."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.systems.activations import Activation
from loopcert.systems.circuit import Builder, Signal
from loopcert.systems.matrices import as_array, identity, set_fields

MOST_DELAY = 100
"""Each step of delay adds a state for every input, and needs a proof of its own."""
FUNCTION_ERROR = 1e-6
"""A function in float32 is taken to be off by at most this times 1 + |z|: five times the worst measured."""
COMPOUND_ERROR, COMPOUND = 1e-5, ("gelu", "gelu_tanh", "power")
"""The same for functions that libraries compute in several steps. PyTorch's GELU is off by 1e-6."""


@dataclass(frozen=True, init=False)
class Uncertainty:
    """See `Loop.uncertain`. After checking, `gain` and `delay` are pairs, and `measurement` is a tuple."""

    gain: tuple[float, float]
    gain_varies: bool
    delay: tuple[int, int]
    unmodelled: float
    measurement: tuple[float, ...]
    float32: bool

    def __init__(
        self,
        gain: ArrayLike = 1.0,
        gain_varies: bool = False,
        delay: ArrayLike = 0,
        unmodelled: float = 0.0,
        measurement: ArrayLike = 0.0,
        float32: bool = False,
    ) -> None:
        gains, delays = as_array("gain", gain).ravel(), as_array("delay", delay).ravel()
        if len(gains) not in (1, 2) or gains[0] > gains[-1]:
            raise InputError(f"gain must be one number, or (low, high) with low ≤ high; got {gains[:3].tolist()}.")
        if len(delays) == 1:
            delays = np.append(0, delays)
        if len(delays) != 2 or (delays % 1).any() or not 0 <= delays[0] <= delays[1] <= MOST_DELAY:
            raise InputError(f"delay must be a whole number of steps up to {MOST_DELAY}, or (least, most).")
        bound, errors = as_array("unmodelled", unmodelled), as_array("measurement", measurement).ravel()
        if bound.ndim or bound < 0:
            raise InputError("unmodelled must be one number that is not negative.")
        if (errors < 0).any():
            raise InputError("measurement must be a bound that is not negative, or one for each output.")
        if not isinstance(gain_varies, bool) or not isinstance(float32, bool):
            raise InputError("gain_varies and float32 must be true or false.")
        set_fields(
            self,
            gain=(float(gains[0]), float(gains[-1])),
            gain_varies=gain_varies and bool(gains[0] < gains[-1]),
            delay=(int(delays[0]), int(delays[1])),
            unmodelled=float(bound),
            measurement=tuple(errors.tolist()) if errors.any() else (),
            float32=float32,
        )

    def measured(self, builder: Builder, y: Signal) -> Signal:
        """y as the controller reads it."""
        if not self.measurement:
            return y
        size = builder.sizes[y]
        bounds = [Activation("error", bound) for bound in np.broadcast_to(self.measurement, size)]
        error = builder.apply(bounds, builder.affine(bias=np.zeros(size)))
        return builder.affine((np.eye(size), y), (np.eye(size), error))

    def actuated(self, builder: Builder, u: Signal, line: Signal) -> tuple[Signal, Signal]:
        """u as the plant gets it, and the next content of the delay `line`."""
        size = builder.sizes[u]
        u, line = delayed(builder, u, line)
        if self.gain != (1.0, 1.0):
            u = times_interval(builder, u, *self.gain, varies=self.gain_varies)
        if self.unmodelled:
            u = builder.affine(
                (np.eye(size), u), (np.eye(size), builder.apply(Activation("unmodelled", self.unmodelled), u))
            )
        return u, line


EXACT = Uncertainty()


def delayed(builder: Builder, u: Signal, line: Signal) -> tuple[Signal, Signal]:
    """The u that leaves a delay line, and the line's next content. It holds the newest u first, and may be empty."""
    if not builder.sizes[line]:
        return u, line
    both, size = builder.stack([u, line]), builder.sizes[u]
    return builder.pick(both, slice(-size, None)), builder.pick(both, slice(-size))


def middle_and_radius(low: float, high: float) -> tuple[float, float]:
    """A centred interval that holds [low, high], in spite of rounding."""
    middle = low / 2 + high / 2
    return middle, float(np.nextafter(max(high - middle, middle - low), np.inf))


def times_interval(builder: Builder, signal: Signal, low: float, high: float, *, varies: bool) -> Signal:
    """A signal times an unknown number. Each entry may have its own, which covers all having the same."""
    eye = identity(builder.sizes[signal])
    if low == high:
        return builder.affine((low * eye, signal))
    if not varies:
        return builder.apply(Activation("gain", low, high), signal)
    middle, radius = middle_and_radius(low, high)
    return builder.affine((middle * eye, signal), (eye, builder.apply(Activation("varying", radius), signal)))
