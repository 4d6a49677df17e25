"""What one pass through a model has found so far."""

from dataclasses import dataclass, field

from loopcert.importers.keras.config import Data, Layer
from loopcert.importers.tensors import Model, Tensor


@dataclass(frozen=True)
class Handover:
    """A state that a recurrent layer or a cell was given, and the one that it made from it."""

    layer: Layer
    given: Tensor
    made: Tensor


@dataclass
class Reading:
    """`version` is that of Keras, and `has_time` says whether the model's input has an axis of several steps."""

    model: Model
    version: str
    has_time: bool
    calls: int = 0
    cautions: list[str] = field(default_factory=list)
    """The notes that are also warnings."""
    names_leaky_relu: bool = False
    """Whether an activation is given by this bare name, which in a file may be the user's own function."""
    keeping: list[Layer] = field(default_factory=list)
    """The recurrent layers with stateful=True."""
    forgetting: list[Layer] = field(default_factory=list)
    """Those that start each call from zero."""
    handovers: list[Handover] = field(default_factory=list)


@dataclass(frozen=True)
class Call:
    """One call of a layer. `inputs` is its first argument, and `state` the one that it was given, if any."""

    reading: Reading
    layer: Layer
    inputs: Data
    state: Data = None
    is_training: bool = False

    @property
    def config(self) -> dict[str, Data]:
        return self.layer.config
