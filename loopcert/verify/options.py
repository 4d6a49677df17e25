"""The options of `certify`, checked."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.verify.combinations import Feature, require_compatible
from loopcert.verify.theorem.multipliers import PAPER, ZamesFalb

OBJECTIVES = ("volume", "trace", "disturbance", "feasible")
ENGINES = ("auto", "sdp", "riccati", "interior", "network", "local")
NODE_WISE = ("network", "local")
SOLVERS = ("clarabel", "scs", "mosek")
PROPAGATIONS = ("auto", "interval", "linear")


@dataclass(frozen=True, eq=False)
class Options:
    """See `certify`. After checking, `multiplier` is `"auto"`, `"sector"` or a `ZamesFalb`."""

    bound: ArrayLike | None = None
    state_box: ArrayLike | None = None
    objective: str = "volume"
    multiplier: str | ZamesFalb = "auto"
    engine: str = "auto"
    solver: str | None = None
    rate: float | None = None
    cover: ArrayLike | None = None
    time_limit: float | None = None
    propagation: str = "auto"
    warm_start: Certificate | None = None

    def __post_init__(self) -> None:
        named = {"objective": OBJECTIVES, "engine": ENGINES, "propagation": PROPAGATIONS}
        for name, choices in (named if self.solver is None else named | {"solver": SOLVERS}).items():
            object.__setattr__(self, name, one_of(name, getattr(self, name), choices))
        object.__setattr__(self, "multiplier", _multiplier(self.multiplier))
        require_compatible(self.features)
        if self.propagation == "interval" and not self.has_boxes:
            raise InputError("Interval propagation starts from a bound or a state_box; give one.")
        if self.rate is not None and not (_is_positive(self.rate) and self.rate <= 1):
            raise InputError(f"rate must be a number above 0 and at most 1, got {self.rate!r}.")
        if self.time_limit is not None and not _is_positive(self.time_limit):
            raise InputError(f"time_limit must be a number above 0, got {self.time_limit!r}.")
        if not isinstance(self.warm_start, Certificate | None):
            raise InputError(f"warm_start must be a Certificate, got {type(self.warm_start).__name__}.")
        if self.solver is not None and self.engine == "auto":
            object.__setattr__(self, "engine", "sdp")
        elif self.solver is not None and self.engine != "sdp":
            warnings.warn(f"The {self.engine} engine uses no SDP solver, so solver is ignored.", stacklevel=4)

    @property
    def features(self) -> dict[Feature, bool]:
        """Those that may conflict with others."""
        return {
            Feature.BOUND: self.bound is not None,
            Feature.STATE_BOX: self.state_box is not None,
            Feature.LINEAR_PROPAGATION: self.propagation == "linear",
            Feature.ZAMES_FALB: self.family is not None,
            Feature.RATE: self.rate is not None,
            Feature.RICCATI: self.engine == "riccati",
            Feature.NODE_WISE: self.engine in NODE_WISE,
        }

    @property
    def has_boxes(self) -> bool:
        """Whether the user fixed the boxes, or those of the first layer."""
        return self.bound is not None or self.state_box is not None

    @property
    def leaves_proof_open(self) -> bool:
        """Whether the user chose no engine, no multiplier and no boxes."""
        return self.engine == "auto" and self.multiplier == "auto" and not self.has_boxes

    @property
    def family(self) -> ZamesFalb | None:
        """The Zames-Falb family that the user named, if any."""
        return self.multiplier if isinstance(self.multiplier, ZamesFalb) else None


def _is_positive(value: object) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and bool(value > 0)


def one_of(name: str, value: object, choices: tuple[str, ...]) -> str:
    """`value` in lower case, which must be among the `choices`."""
    if not isinstance(value, str) or value.lower() not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, got {value!r}.")
    return value.lower()


def _multiplier(value: object) -> str | ZamesFalb:
    """The text form is `zames-falb:ORDER[:STRUCTURE[:DIRECTION]]`."""
    if isinstance(value, ZamesFalb):
        return value
    if hasattr(value, "order") and hasattr(value, "structure"):
        return ZamesFalb(value.order, value.structure)
    text = str(value).lower().replace("_", "-")
    if re.fullmatch(r"zames-falb:\d{1,4}(:\w+){0,2}", text):
        order, *words = text.split(":")[1:]
        structure = words[0] if words else "diagonal"
        return ZamesFalb(int(order), structure, words[1] if len(words) > 1 else "acausal")
    if text not in ("auto", "sector", "zames-falb"):
        raise InputError(
            f"multiplier must be auto, sector, zames-falb, zames-falb:ORDER:STRUCTURE or a ZamesFalb, got {value!r}."
        )
    return PAPER if text == "zames-falb" else text
