"""The set-up of a training run."""

import difflib
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, fields
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from loopcert.errors import InputError
from loopcert.files.text import read_text, reading
from loopcert.systems.matrices import as_array
from loopcert.training.trainer.changes import Change
from loopcert.verify.options import one_of

_CHOICES = {
    "optimizer": ("adam", "sgd"),
    "schedule": ("constant", "inverse", "exponential", "cosine"),
    "gradient": ("exact", "printed"),
    "mixing": ("metropolis", "printed"),
    "gate": ("epoch", "live", "off"),
}
_LEAST_COUNTS = {
    "epochs": 1,
    "batch": 1,
    "test_samples": 1,
    "horizon": 1,
    "seed": 0,
    "decay_epochs": 1,
    "consensus_epochs": 0,
    "lifetime": 1,
}
_UPPER_LIMITS = {"learning_rate": np.inf, "clip": np.inf, "consensus": 1.0, "rate": 1.0, "least_radius": np.inf}
_ARRAYS = ("Q", "R", "terminal", "initial_mean", "initial_std", "noise", "cover", "equilibrium")
_OPTIONAL = ("clip", "consensus_epochs", "lifetime", "terminal", "rate", "cover", "least_radius", "equilibrium")
_COUNT_LIMIT = 2**63
"""A count must fit NumPy's integers."""
_LARGEST_NUMBER = 1e300
"""Keeps out infinity, which a run's JSON cannot hold."""


@dataclass(frozen=True)
class Settings:
    """Everything that decides a run, apart from the loop. docs/training.md explains each field.

    No schedule depends on `epochs`, so a longer run begins exactly as a shorter one.
    """

    epochs: int = 100
    batch: int = 100
    test_samples: int = 20
    horizon: int = 10
    seed: int = 0
    # The update.
    optimizer: str = "adam"
    learning_rate: float = 0.08
    schedule: str = "cosine"
    decay_epochs: int = 300
    clip: float | None = None
    gradient: str = "exact"
    mixing: str = "metropolis"
    consensus: float = 0.05
    consensus_epochs: int | None = 30
    shared: bool = False
    link_weights: bool = False
    # The cost and the samples.
    Q: ArrayLike = 1.0
    R: ArrayLike = 1.0
    terminal: ArrayLike | None = None
    initial_mean: ArrayLike = 0.0
    initial_std: ArrayLike = 0.3
    noise: ArrayLike = 0.1
    lifetime: int | None = 2
    # The guarantee.
    gate: str = "epoch"
    rate: float | None = None
    cover: ArrayLike | None = None
    least_radius: float | None = None
    changes: Sequence[Change] = ()
    equilibrium: ArrayLike | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.name not in _OPTIONAL:
                object.__setattr__(self, field.name, _checked(field.name, value))

    @classmethod
    def of(cls, values: Mapping[str, object]) -> "Settings":
        """Settings from named values. An unknown name is refused."""
        return cls(**_arguments(cls, "setting", values))

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Settings":
        """Settings from a TOML file with the fields as keys, and a `[[changes]]` table for each change."""
        text = read_text(path)
        with reading(path, "TOML"):
            values = tomllib.loads(text)
        for name in ("consensus_epochs", "lifetime"):
            if values.get(name) == np.inf:  # TOML has no null.
                values[name] = None
        return cls.of(values)

    def plain(self) -> dict[str, Any]:
        """The fields as values for JSON."""
        return asdict(self)


def _arguments(record: type[Settings] | type[Change], what: str, values: object) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f"Expected a table of names and values for a {what}, got {values!r}.")
    known = {field.name.lower(): field.name for field in fields(record)}
    given = {}
    for key, value in values.items():
        name = known.get(key.lower().replace("-", "_"))
        if name is None:
            close = difflib.get_close_matches(key.lower(), known, 1)
            hint = f"did you mean {known[close[0]]}?" if close else f"expected one of {', '.join(known.values())}."
            raise InputError(f"Unknown {what} {key!r}; {hint}")
        if name in given:
            raise InputError(f"The {what} {name} is given twice; keep one.")
        given[name] = value
    if missing := [field.name for field in fields(record) if field.default is MISSING and field.name not in given]:
        raise InputError(f"The {what} {missing[0]} is missing.")
    return given


def _checked(name: str, value: object) -> object:
    if name in _CHOICES:
        return one_of(name, value, _CHOICES[name])
    if name in _LEAST_COUNTS:
        return _count(name, value)
    if name in _UPPER_LIMITS:
        return _number(name, value)
    if name in _ARRAYS:
        array = as_array(name, value)
        if name in ("initial_std", "noise") and (array < 0).any():
            raise InputError(f"{name} is a standard deviation and must not be negative.")
        return array.tolist()
    if name == "changes":
        if not isinstance(value, list | tuple):
            raise InputError(f"changes must be a list of changes, got {value!r}.")
        return tuple(_change(one) for one in value)
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, got {value!r}.")
    return value


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def _count(name: str, value: object) -> int:
    least = _LEAST_COUNTS[name]
    if _is_number(value) and least <= value < _COUNT_LIMIT and value % 1 == 0:
        return int(value)
    raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def _number(name: str, value: object) -> float:
    limit = _UPPER_LIMITS[name]
    may_be_zero = name not in ("rate", "clip")
    if _is_number(value) and 0 <= value <= min(limit, _LARGEST_NUMBER) and (may_be_zero or value != 0):
        return float(value)
    expected = "a positive number up to 1" if limit == 1 else "a positive number"
    raise InputError(f"{name} must be {expected}, got {value!r}.")


def _change(value: object) -> Change:
    if isinstance(value, Change):
        return value
    return Change(**_arguments(Change, "change key", value))


PAPER_SETTINGS = Settings(
    epochs=21,
    optimizer="sgd",
    learning_rate=0.1,
    clip=1.0,
    schedule="constant",
    consensus=1.0,
    consensus_epochs=None,
    initial_mean=2.0,
    initial_std=1.0,
    lifetime=None,
)
"""The paper's experiment: D-SGD with consensus in every epoch, and states that carry over for ever from N(2, 1).

The paper gives no learning rate. The gradient is clipped, as the first epoch's is many times the later ones.
"""
