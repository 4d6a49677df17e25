"""The controller as it was read, beside the graph run on numbers: in one call, on a batch, and on a sequence."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np

from loopcert.importers.onnx.axes import Layout, stated
from loopcert.importers.onnx.calls import Run
from loopcert.importers.onnx.graph import Graph
from loopcert.importers.onnx.interpreter import Misfit, evaluate
from loopcert.importers.onnx.roles import Roles
from loopcert.importers.operators.values import require_within_limits
from loopcert.importers.stepping import run_steps
from loopcert.systems import BranchedNetwork, Network
from loopcert.systems.matrices import Array

_SCALES = (0.01, 0.3, 1.0, 10.0)
"""The sizes of the trial inputs. At some of them a saturation may hide a difference."""
_TOLERANCE = 1e-5
"""Of the largest output. Both sides use doubles, but the constants of a pattern were rounded to single precision."""
_FREE_LENGTH = 7
"""The length that a free axis is tried with."""


class Meaning(Enum):
    """What a graph does along a free axis."""

    SAMPLES = auto()
    STEPS = auto()
    """It gives the controller's output at each step of a sequence."""
    LAST_STEP = auto()
    MIXING = auto()


@dataclass(frozen=True)
class _Outputs:
    """u for each scale of the trial inputs."""

    of_graph: Array
    """Flat."""
    as_samples: Array
    """The controller's, by row and entry, if the rows are separate samples."""
    as_steps: Array
    """The same if they are steps in time."""


@dataclass(frozen=True)
class Trials:
    graph: Graph
    roles: Roles
    controller: Network | BranchedNetwork

    def agree(self, layout: Layout) -> bool:
        """Whether the graph gives the controller's output for each sample of one call."""
        outputs = self._outputs(layout, Run())
        return _holds(outputs.of_graph, outputs.as_samples)

    def meaning(self, layout: Layout, axis: int) -> Meaning:
        """Of a free axis of the measured inputs. A graph that takes only length one there takes one sample."""
        names = [port.name for port in self.roles.measured if stated(port.shape)[axis : axis + 1] == (None,)]
        if len(names) < len(layout.shapes):
            return Meaning.SAMPLES
        run = Run()
        try:
            outputs = self._outputs(Layout(layout.shapes, dict.fromkeys(names, axis), _FREE_LENGTH), run, layout)
        except Misfit:
            return Meaning.SAMPLES
        is_output = partial(_holds, outputs.of_graph, copies=layout.samples)
        may_step = self.controller.memory and not run.takes_tail and np.isfinite(outputs.of_graph).all(axis=1).any()
        if may_step and is_output(outputs.as_steps):
            return Meaning.STEPS
        if any(is_output(outputs.as_samples[:, rows]) for rows in (slice(None), [0], [-1])):
            return Meaning.SAMPLES
        return Meaning.LAST_STEP if may_step and is_output(outputs.as_steps[:, -1:]) else Meaning.MIXING

    def _outputs(self, layout: Layout, run: Run, batch: Layout | None = None) -> _Outputs:
        """If the graph also has a fixed `batch`, each of its samples gets the same rows."""
        generator = np.random.default_rng(0)
        controller = self.controller
        require_within_limits([layout.samples, sum(controller.circuit().sizes)])
        names = [port.name for port in self.roles.inputs]
        ends = np.cumsum([layout.size(name) for name in names])
        found, apart, stepped = [], [], []
        for scale in _SCALES:
            rows = scale * generator.standard_normal((layout.samples, ends[-1]))
            if ends[-1] != controller.inputs + controller.memory:  # Not all of the memory is given as inputs.
                rows[:, controller.inputs :] = 0
            given = {n: layout.arranged(n, part) for n, part in zip(names, np.split(rows, ends[:-1], 1), strict=True)}
            if batch is not None and batch.samples > 1:
                given = {name: value.repeat(batch.samples, batch.axes[name]) for name, value in given.items()}
            found.append(np.ravel(np.asarray(evaluate(self.graph, [self.roles.u], given, run)[0])))
            run.operators = 0
            y, memory = np.split(rows, [controller.inputs], axis=1)
            memory = memory if memory.any() else np.zeros((len(y), controller.memory))
            apart.append(run_steps(controller, [y], memory)[0][0])
            stepped.append(run_steps(controller, y[:_FREE_LENGTH, None], memory[:1])[0][:, 0])
        return _Outputs(np.array(found), np.array(apart), np.array(stepped))


def _holds(found: Array, expected: Array, copies: int = 1) -> bool:
    """Whether the graph's flat outputs are `copies` of the expected (scale, row, entry), along whichever axes."""
    scales, rows, width = expected.shape
    if found.size != expected.size * copies:
        return False
    limit = _TOLERANCE * np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    for inner in (length for length in range(1, width + 1) if width % length == 0):
        ours = expected.reshape(scales, rows, -1, inner).swapaxes(1, 2)
        for repeated in (ours.repeat(copies, axis=1), ours.repeat(copies, axis=2)):
            wanted = repeated.reshape(found.shape)
            is_number = np.isfinite(found) & np.isfinite(wanted)
            if (np.abs(found[is_number] - wanted[is_number]) <= limit).all():
                return True
    return False
