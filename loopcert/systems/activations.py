"""An activation: a function of the table with its parameters."""

import re
from dataclasses import dataclass

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.functions import ALIASES, FUNCTIONS, Function
from loopcert.systems.matrices import Array, set_fields

NAMES = tuple(name for name, function in FUNCTIONS.items() if not (function.is_paired or function.is_uncertain))


@dataclass(frozen=True)
class Activation:
    """An element-wise function σ.

    | name | parameters |
    |---|---|
    | `tanh`, `sigmoid`, `relu`, `linear` | none |
    | `elu` (α = 1), `softplus`, `silu`, `gelu`, `gelu_tanh` | none |
    | `sin`, `cos`, `tan`, `atan`, `exp`, `log`, `sqrt`, `abs` | none |
    | `power` | `low`, a whole exponent |
    | `leaky_relu` | `low`, the slope left of zero (default 0.01) |
    | `saturation` | the limits `low` and `high` (default -1 and 1) |
    | `slope_restricted` | every σ with σ(0) = 0 and slopes in [`low`, `high`]; only the odd ones if `odd` |

    A simulation of `slope_restricted` uses one member of the class: low·h + (high - low)·tanh(h).
    """

    name: str = "tanh"
    low: float = 0.0
    high: float = 0.0
    odd: bool = False

    def __init__(self, name: str = "tanh", low: float | None = None, high: float | None = None, odd: bool = False):
        if name not in FUNCTIONS:
            raise InputError(f"Unknown activation {name!r}; expected one of {', '.join(NAMES)}.")
        function = FUNCTIONS[name]
        surplus = (low, high)[len(function.defaults) :]
        if any(surplus) or (odd and not function.is_class):
            raise InputError(f"The activation {name} does not take these parameters: {low=}, {high=}, {odd=}.")
        parameters = [0.0, 0.0]
        for place, (given, default) in enumerate(zip((low, high), function.defaults, strict=False)):
            value = default if given is None else given
            if value is None:
                wanted = "slope = [low, high]" if function.is_class else "parameter"
                raise InputError(f"The activation {name} needs its {wanted}.")
            parameters[place] = float(value)
        low, high = parameters
        if not function.accepts(low, high):
            raise InputError(function.demand.format(low=low, high=high))
        set_fields(self, name=name, low=low, high=high, odd=bool(odd))

    @classmethod
    def parse(cls, text: "str | Activation") -> "Activation":
        """Read the form that `str` writes, such as `tanh`, `leaky_relu(0.1)` or `slope_restricted(0, 2, odd)`.

        MATLAB's names, such as `tansig`, are read too.
        """
        if isinstance(text, Activation):
            return text
        spelled = str(text).strip().lower()
        match = re.fullmatch(r"([\w-]+)\s*(?:\((.*)\))?", ALIASES.get(spelled, spelled))
        if match is None or (match[1] in FUNCTIONS and FUNCTIONS[match[1]].is_uncertain):
            raise InputError(f"Unknown activation {text!r}; expected one of {', '.join(NAMES)}.")
        words = [word.strip() for word in match[2].split(",")] if match[2] else []
        try:
            numbers: list[float | None] = [float(word) for word in words if word != "odd"]
            low, high = numbers + [None] * (2 - len(numbers))
        except ValueError:
            raise InputError(f"The parameters of the activation {text!r} must be at most two numbers.") from None
        return cls(match[1].replace("-", "_"), low, high, odd="odd" in words)

    def __str__(self) -> str:
        words = [repr(value) for value in (self.low, self.high)[: len(self.function.defaults)]]
        if self.odd:
            words.append("odd")
        return f"{self.name}({', '.join(words)})" if words else self.name

    @property
    def function(self) -> Function:
        """Its row of the table."""
        return FUNCTIONS[self.name]

    @property
    def is_class(self) -> bool:
        """Whether it stands for a whole class of functions."""
        return self.function.is_class

    @property
    def is_unknown(self) -> bool:
        """Whether it stands for something that is not known of the plant. The error of a known flow does not."""
        return self.function.is_uncertain and self.name != "flow_error"

    @property
    def kinks(self) -> tuple[float, ...]:
        """The inputs at which σ has no derivative."""
        return self.function.kinks(self.low, self.high)

    def __call__(self, h: Array) -> Array:
        """σ(h)."""
        return self.function.value(np, np.asarray(h), self.low, self.high)

    def derivative(self, h: Array, z: Array | None = None) -> Array:
        """σ'(h); at a kink, the smaller of the two slopes. Giving z = σ(h) may save time."""
        if z is not None and self.function.derivative_from_value is not None:
            return self.function.derivative_from_value(z)
        return self.function.derivative(h, self.low, self.high)


TANH = Activation("tanh")
LINEAR = Activation("linear")
PRODUCT = Activation("product")
