"""One compiled step of a batch of sets, for `prove`, which judges the ranges at each step in NumPy."""

import numpy as np

from loopcert.certificates.checker.arithmetic.balls import down, up
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import WatchedStep, Zonotopes
from loopcert.systems.matrices import Array
from loopcert.verify.compiled.compiler import Kernel
from loopcert.verify.compiled.lanes import LANES, as_floats
from loopcert.verify.compiled.lines import CENTER, RADIUS
from loopcert.verify.compiled.program import START, STOP, Program
from loopcert.verify.compiled.stepping import forward, image, zeros

_ERROR, _CENTER, _RADIUS, _AFFINE = range(4)
"""What `_step` gives of a signal: its error, the range of its neuron's input, and then its value and Jacobian."""


class CompiledStep(WatchedStep):
    """A step whose image comes from the kernel, which also divides its errors among the first `edges` generators."""

    def __init__(self, loop: Staged, program: Program, sets: Zonotopes, edges: int) -> None:
        super().__init__(loop, sets)
        self._program, self._edges = program, edges

    def image(self, kept: int, tracked: int) -> Zonotopes:
        stages = [stage for stage in self.loop.stages if self.is_read[stage.place].any()]
        entries = np.r_[self.loop.watched.reads, *(stage.place for stage in stages)]
        rows = np.ascontiguousarray(np.concatenate([self.sets.center[:, None], self.sets.generators], axis=1))
        following, signals, self._blame = _step(self._program, rows, kept, tracked, self._edges, entries)
        self.signals[entries], self.errors[entries] = signals[:, _AFFINE:], signals[:, _ERROR]
        self.largest = np.maximum(self.largest, abs(signals[:, _AFFINE:]).max(axis=(0, 1)) * self.span)
        centers, radii = np.zeros((2, *self.errors.shape))
        centers[entries], radii[entries] = signals[:, _CENTER], signals[:, _RADIUS]
        for stage in stages:
            if stage.function.is_static and not stage.gathers:
                center, radius = centers[stage.place], radii[stage.place]
                self.values.append((stage.place, *stage.function.values(down(center - radius), up(center + radius))))
        return Zonotopes(following[:, 0], following[:, 1:])

    def blame(self) -> Array:
        """The error of the next state that each edge causes, with one row a set. The step must have been taken."""
        return self._blame


@Kernel
def _step(
    program: Program, sets: Array, kept: int, tracked: int, edges: int, entries: Array
) -> tuple[Array, Array, Array]:
    """The next sets, these entries of v with the sets along the last axis, and the errors that each edge causes."""
    count, rows, n = sets.shape
    start, stop = program.stages[-1, START], program.stages[-1, STOP]
    following, blame = np.zeros((count, 1 + tracked + kept + stop - start, stop - start)), np.zeros((count, edges))
    found, block = np.zeros((len(entries), _AFFINE + 1 + n, count)), zeros(rows, n)
    given = as_floats(block)
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        for lane in range(lanes):
            for k in range(rows):
                for i in range(n):
                    given[k, i, lane] = sets[first + lane, k, i]
        signals = forward(program, block, edges)
        result = as_floats(image(program, signals, block, kept, tracked))
        affine, errors, neurons = as_floats(signals.affine), as_floats(signals.errors), as_floats(signals.neurons)
        for lane in range(lanes):
            own = first + lane
            for k in range(len(result)):
                for i in range(stop - start):
                    following[own, k, i] = result[k, i, lane]
            for edge in range(edges):
                for entry in range(start, stop):
                    blame[own, edge] += errors[entry, 1 + edge, lane]
            for k in range(len(entries)):
                entry = entries[k]
                found[k, _ERROR, own] = errors[entry, 0, lane]
                found[k, _CENTER, own], found[k, _RADIUS, own] = (
                    neurons[entry, CENTER, lane],
                    neurons[entry, RADIUS, lane],
                )
                for j in range(1 + n):
                    found[k, _AFFINE + j, own] = affine[entry, j, lane]
    return following, found, blame
