"""A network built one operation at a time, as the importers meet them."""

from dataclasses import replace
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files.text import require_size
from loopcert.systems import Activation, Layer, Network
from loopcert.systems.activations import LINEAR
from loopcert.systems.matrices import as_array, as_vector


def unsupported(what: str, supported: str) -> InputError:
    """The refusal of a layer, by name."""
    return InputError(f"{what} is not supported, and no layer is skipped; expected {supported}.")


class Chain:
    """Operations join a layer only where that rounds nothing. `width` is the signal's, once known."""

    def __init__(self, width: int | None = None) -> None:
        self.width, self.bytes = width, 0
        self.layers: list[Layer] = []
        self.notes: list[str] = []

    def linear(self, name: str, W: Any, b: Any = None, R: Any = None, activation: Activation = LINEAR) -> None:
        """Add σ(W signal + R previous output + b)."""
        W = as_array(f"The weight of {name}", W)
        if W.ndim != 2 or self.width not in (None, W.shape[1]):
            raise InputError(f"The weight of {name} must be a matrix of {self.width} inputs, got shape {W.shape}.")
        self.width, self.bytes = len(W), self.bytes + W.nbytes
        require_size("The network", self.bytes)
        self.layers.append(Layer(W, as_vector(f"The bias of {name}", 0.0 if b is None else b, len(W)), activation, R))

    def shift(self, name: str, b: Any) -> None:
        """Add a constant."""
        if not self._is_open or self.layers[-1].b.any():
            self.linear(name, self._identity(name))
        self.layers[-1] = replace(self.layers[-1], b=as_vector(f"The bias of {name}", b, len(self.layers[-1].W)))

    def activate(self, name: str, activation: Activation) -> None:
        """Add an element-wise function."""
        if not self._is_open:
            self.linear(name, self._identity(name))
        self.layers[-1] = replace(self.layers[-1], activation=activation)

    def network(self) -> Network:
        """The finished network."""
        return Network(self.layers, notes=tuple(dict.fromkeys(self.notes)))

    @property
    def _is_open(self) -> bool:
        return bool(self.layers) and self.layers[-1].activation == LINEAR and self.layers[-1].R is None

    def _identity(self, name: str) -> Any:
        if self.width is None:
            raise InputError(
                f"{name} comes before any layer that fixes the number of inputs; put a linear layer first."
            )
        require_size(f"The layer {name}", 8 * self.width**2)
        return np.eye(self.width)
