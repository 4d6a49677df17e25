"""Modules in a row, and the search for the input that they take."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias

import numpy as np
import torch
from torch import nn

from loopcert.errors import InputError
from loopcert.files.text import FLOAT_BYTES, require_size
from loopcert.importers.torch import internals
from loopcert.importers.torch.attributes import Snapshot
from loopcert.importers.torch.places import described
from loopcert.importers.torch.stages import RECURRENT_LAYERS, Stage, State, like, needs_state

_SMALL_WIDTHS = range(2, 17)
"""Numbers of inputs that are tried even if no weight has that size, since a module may slice or extend its input."""
_SAME = 1e-3
"""Two shapes of one input agree if their outputs do to this fraction."""
_EXAMPLE = "inputs=torch.zeros(1, n), in the shape that forward gets for one sample"

Shape = tuple[int, ...]
Inputs: TypeAlias = int | torch.Tensor | tuple[object, ...] | None


class _Failure(Exception):
    """The modules do not run on an input of this shape."""


@dataclass(frozen=True)
class Row:
    """The stages of a controller, and the shape in which the first takes one sample."""

    stages: Sequence[Stage]
    shape: Shape

    def __call__(self, y: torch.Tensor, states: Sequence[State]) -> tuple[torch.Tensor, list[State]]:
        """u and each stage's next state."""
        following = []
        for stage, state in zip(self.stages, states, strict=True):
            y, kept = stage(y, state)
            following.append(kept)
        return y, following

    def start(self) -> list[State]:
        """The states of the first call."""
        return [stage.start() for stage in self.stages]

    def zeros(self) -> list[State]:
        """A fresh state of zeros for each stage."""
        return [internals.tree_map(torch.clone, stage.zeros) for stage in self.stages]

    def sample(self, values: np.ndarray) -> torch.Tensor:
        """These numbers as the first module takes them."""
        return torch.tensor(values).reshape(self.shape).to(like(self.stages[0].module))


def unpacked(module: nn.Module) -> list[nn.Module]:
    """A `Sequential` passes no state on, so one with recurrent layers is taken as the row of its layers."""
    module = internals.source_of(module)
    if type(module) is not nn.Sequential or internals.has_hooks(module) or "forward" in vars(module):
        return [module]
    parts = [part for child in module for part in unpacked(child)]
    return parts if any(isinstance(part, RECURRENT_LAYERS) for part in parts) else [module]


class Search:
    """Runs modules on inputs of several shapes, and puts back whatever each run changes."""

    def __init__(self, modules: Sequence[nn.Module], output: str | int | None, snapshot: Snapshot) -> None:
        self.modules, self.output, self.snapshot = modules, output, snapshot
        self.layers = [layer for module in modules for layer in module.modules()]

    def row(self, inputs: Inputs) -> Row:
        """The row that takes these `inputs`."""
        if inputs is None:
            return self._inferred(self._widths())
        if isinstance(inputs, Integral) and int(inputs) > 0:
            return self._inferred([int(inputs)], is_given=True)
        example, *state = inputs if isinstance(inputs, tuple) and inputs else (inputs,)
        if not isinstance(example, torch.Tensor) or not example.numel():
            raise InputError(
                "inputs must be a positive number, an example tensor, or a tuple of examples for the arguments of "
                f"forward; got {inputs!r}."
            )
        try:
            return self._run(tuple(example.shape), tuple(state) or None)[0]
        except _Failure as failure:
            raise self._refusal(failure) from None

    def _widths(self) -> list[int]:
        """The likeliest first. One input comes last, since it broadcasts against any weights."""
        declared = (getattr(layer, name, None) for layer in self.layers for name in ("in_features", "input_size"))
        values = (value for layer in self.layers for value in (*layer.parameters(False), *layer.buffers(False)))
        sizes = {size for value in values for size in value.shape}
        first = [width for width in declared if isinstance(width, int)][:1]
        return list(dict.fromkeys([*(set(first) - {1}), *sorted({*_SMALL_WIDTHS, *sizes} - {0, 1}), 1]))

    def _inferred(self, widths: Sequence[int], *, is_given: bool = False) -> Row:
        failures = []
        for shape in _shapes(widths):
            try:
                row, u = self._run(shape)
            except _Failure as failure:
                failures.append(failure)
                continue
            if not _is_one_sample(u):
                failures.append(_Failure(f"an input of shape {shape} gives several samples, of shape {tuple(u.shape)}"))
                continue
            if not is_given and self._output((*shape[:-1], shape[-1] + 1)) is not None:
                raise InputError("The module runs on several numbers of inputs; give the right one as inputs=.")
            self._require_one_meaning(shape, u)
            return row
        raise self._refusal(failures[0])

    def _require_one_meaning(self, shape: Shape, u: torch.Tensor) -> None:
        """x[0] is a sample of a batch, or an entry of a vector. Only a recurrent layer suggests an axis of time."""
        has_time = any(isinstance(layer, nn.RNNBase) for layer in self.layers)
        shapes = list(_shapes(shape[-1:]))[: 3 if has_time else 2]
        for other in (other for other in shapes if other != shape):
            v = self._output(other)
            if v is not None and not _are_close(u, v):
                raise InputError(
                    f"The module computes one thing for an input of shape {shape} and another for {other}; give "
                    f"{_EXAMPLE}."
                )

    def _output(self, shape: Shape) -> torch.Tensor | None:
        try:
            u = self._run(shape)[1]
        except (_Failure, InputError):
            return None
        return u if _is_one_sample(u) else None

    def _run(self, shape: Shape, examples: State | None = None) -> tuple[Row, torch.Tensor]:
        size = math.prod(shape)
        require_size("The model's input", FLOAT_BYTES * size**2)
        row = Row([*map(Stage, self.modules[:-1]), Stage(self.modules[-1], self.output)], shape)
        y = first = row.sample(np.random.default_rng(0).standard_normal(size))
        try:
            for stage in row.stages:
                y = stage.fit(y, examples if stage is row.stages[0] else None)
            if any(stage.zeros for stage in row.stages):
                row(first, [stage.zeros for stage in row.stages])
            return row, y.clone()
        except InputError:
            raise
        except Exception as error:
            raise _Failure(f"an input of shape {shape} raises {described(error)}") from None
        finally:
            self.snapshot.restore()

    def _refusal(self, failure: _Failure) -> InputError:
        wanted = "inputs=(y, state), with an example of each argument" if needs_state(self.modules[0]) else _EXAMPLE
        return InputError(f"The module does not run: {failure}. Give {wanted}.")


def _shapes(widths: Sequence[int]) -> Iterator[Shape]:
    """A batch of one, a vector, and one time step of a batch of one."""
    for batch in ((1,), (), (1, 1)):
        yield from ((*batch, width) for width in widths)


def _is_one_sample(u: torch.Tensor) -> bool:
    return u.numel() > 0 and (u.ndim < 2 or len(u) == 1)


def _are_close(u: torch.Tensor, v: torch.Tensor) -> bool:
    if u.numel() != v.numel():
        return False
    allowed = _SAME * float(u.nan_to_num().abs().max())
    return torch.allclose(u.flatten(), v.flatten(), rtol=0, atol=allowed, equal_nan=True)
