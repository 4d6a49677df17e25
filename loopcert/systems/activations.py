"""Activation functions σ, and the class of all slope-restricted functions."""

import math
import re
from dataclasses import dataclass

import numpy as np

from loopcert.errors import InputError
from loopcert.systems.matrices import Array

NAMES = ("tanh", "sigmoid", "relu", "leaky_relu", "saturation", "slope_restricted", "linear")
ALIASES = {
    "tansig": "tanh",
    "logsig": "sigmoid",
    "poslin": "relu",
    "purelin": "linear",
    "satlins": "saturation(-1, 1)",
    "satlin": "saturation(0, 1)",
}
"""MATLAB's names for the same functions."""


@dataclass(frozen=True)
class Activation:
    """An element-wise function σ.

    | name | parameters |
    |---|---|
    | `tanh`, `sigmoid`, `relu`, `linear` | none |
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
        if name not in NAMES:
            raise InputError(f"Unknown activation {name!r}; expected one of {', '.join(NAMES)}.")
        takes = {"leaky_relu": 1, "saturation": 2, "slope_restricted": 2}.get(name, 0)
        if (takes < 1 and low) or (takes < 2 and high) or (odd and name != "slope_restricted"):
            raise InputError(f"The activation {name} does not take these parameters: {low=}, {high=}, {odd=}.")
        if name == "slope_restricted" and (low is None or high is None):
            raise InputError("The activation slope_restricted needs its slope = [low, high].")
        default_low, default_high = {"leaky_relu": (0.01, 0.0), "saturation": (-1.0, 1.0)}.get(name, (0.0, 0.0))
        low = default_low if low is None else float(low)
        high = default_high if high is None else float(high)
        if name == "leaky_relu" and not 0 <= low <= 1:
            raise InputError(f"The slope of leaky_relu must lie in [0, 1], got {low}.")
        if name == "saturation" and not low < high:
            raise InputError(f"The limits of a saturation must satisfy low < high, got [{low}, {high}].")
        if name == "slope_restricted" and not -math.inf < low <= high < math.inf:
            raise InputError(f"slope must be finite with low <= high, got [{low}, {high}].")
        for field, value in (("name", name), ("low", low), ("high", high), ("odd", bool(odd))):
            object.__setattr__(self, field, value)

    @classmethod
    def parse(cls, text: "str | Activation") -> "Activation":
        """Read the form that `str` writes, such as `tanh`, `leaky_relu(0.1)` or `slope_restricted(0, 2, odd)`.

        MATLAB's names, such as `tansig`, are read too.
        """
        if isinstance(text, Activation):
            return text
        spelled = str(text).strip().lower()
        match = re.fullmatch(r"([\w-]+)\s*(?:\((.*)\))?", ALIASES.get(spelled, spelled))
        if match is None:
            raise InputError(f"Unknown activation {text!r}; expected one of {', '.join(NAMES)}.")
        words = [word.strip() for word in match[2].split(",")] if match[2] else []
        try:
            numbers: list[float | None] = [float(word) for word in words if word != "odd"]
            low, high = numbers + [None] * (2 - len(numbers))
        except ValueError:
            raise InputError(f"The parameters of the activation {text!r} must be at most two numbers.") from None
        return cls(match[1].replace("-", "_"), low, high, "odd" in words)

    def __str__(self) -> str:
        if self.name == "leaky_relu":
            return f"leaky_relu({self.low!r})"
        if self.name in ("saturation", "slope_restricted"):
            return f"{self.name}({self.low!r}, {self.high!r}{', odd' if self.odd else ''})"
        return self.name

    @property
    def kinks(self) -> tuple[float, ...]:
        """The inputs at which σ has no derivative."""
        if self.name == "saturation":
            return tuple(limit for limit in (self.low, self.high) if math.isfinite(limit))
        return (0.0,) if self.name in ("relu", "leaky_relu") else ()

    def __call__(self, h: Array) -> Array:
        """σ(h)."""
        match self.name:
            case "tanh":
                return np.tanh(h)
            case "sigmoid":
                return 0.5 + 0.5 * np.tanh(0.5 * h)
            case "relu":
                return np.maximum(h, 0.0)
            case "leaky_relu":
                return np.maximum(h, self.low * h if self.low else 0.0)
            case "saturation":
                return np.clip(h, self.low, self.high)
            case "slope_restricted":
                return self.low * h + (self.high - self.low) * np.tanh(h)
        return np.array(h, dtype=np.float64)

    def derivative(self, h: Array) -> Array:
        """σ'(h); at a kink, the smaller of the two slopes."""
        match self.name:
            case "tanh":
                return 1.0 - np.tanh(h) ** 2
            case "sigmoid":
                return 0.25 * (1.0 - np.tanh(0.5 * h) ** 2)
            case "relu" | "leaky_relu":
                return np.where(h > 0, 1.0, self.low)
            case "saturation":
                return np.where((h > self.low) & (h < self.high), 1.0, 0.0)
            case "slope_restricted":
                return self.low + (self.high - self.low) * (1.0 - np.tanh(h) ** 2)
        return np.ones_like(h, dtype=np.float64)


TANH = Activation("tanh")
LINEAR = Activation("linear")
