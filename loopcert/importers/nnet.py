"""The `.nnet` text format: a ReLU network with limits on its inputs and a normalisation at each end."""

import os
import re
from itertools import chain, islice, pairwise

import numpy as np

from loopcert.errors import InputError
from loopcert.files.nnet_lines import data_lines
from loopcert.files.text import read_text, require_size
from loopcert.importers.operators import OPERATORS
from loopcert.importers.tensors import Model, Tensor
from loopcert.systems import BranchedNetwork, Network
from loopcert.systems.matrices import Array

_NO_LIMIT = 3.4e38
"""The largest float32, to two digits. Converters write it for an input that has no limit."""
_PLACEHOLDERS = [["0"]] * 4
"""Some writers put these lines for the limits, means and ranges. Real means are at least two numbers."""
_CELL_BYTES = 64
"""About what a number takes once it is split off."""
_SHOWN = 40
"""The most characters of a value that a message repeats."""
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)


def read_nnet(path: str | os.PathLike[str]) -> Network | BranchedNetwork:
    """u = range · network((clip(y) - means) / ranges) + mean. The last layer is linear, and the others have ReLU."""
    lines = _Lines(path)
    depth, inputs, outputs, _ = lines.counts(4, "the numbers of layers, inputs and outputs, and the largest width")
    # Some writers give the width of the outputs twice.
    repeats = len(lines.ahead(1)[0]) == depth + 2
    widths = lines.counts(depth + 1 + repeats, "the widths of the input and of each layer")
    if repeats and widths.pop() != outputs:
        raise lines.fault(f"has {depth + 2} widths; expected {depth + 1}, of the input and of each layer")
    if (widths[0], widths[-1]) != (inputs, outputs):
        raise lines.fault(f"has widths that do not go from the header's {inputs} inputs to its {outputs} outputs")
    if lines.numbers(1, "the flag for symmetry").any():
        raise lines.fault("marks the network as symmetric, which is not supported; if your code ignores that, write 0")
    model = Model([inputs])
    x, mean, scale = _normalised(model, lines)
    for k, (before, width) in enumerate(pairwise(widths), 1):
        W = np.array([lines.numbers(before, f"a row of the weights of layer {k}") for _ in range(width)])
        b = np.concatenate([lines.numbers(1, f"a bias of layer {k}") for _ in range(width)])
        x = x.dense(W, b)
        if k < depth:
            x = x.apply("relu")
    lines.require_end()
    if mean or scale != 1:
        x = x.dense(scale * np.eye(outputs), mean)
    return model.controller(x)


def _normalised(model: Model, lines: "_Lines") -> tuple[Tensor, float, float]:
    """The first layer's input, and the mean and the range of the outputs, from the next four lines."""
    if lines.ahead(len(_PLACEHOLDERS)) == _PLACEHOLDERS:
        for _ in _PLACEHOLDERS:
            lines.numbers(1, "a zero")
        model.notes.append("The .nnet file has no input limits, means or ranges, and its hidden layers have ReLU.")
        return model.y, 0.0, 1.0
    x = _limited(model, lines)
    means = lines.numbers(x.size + 1, "a mean for each input, and one for all outputs")
    ranges = lines.numbers(x.size + 1, "a range for each input, and one for all outputs")
    if not ranges.all():
        raise lines.fault("has a range of zero; write 1 where nothing is scaled")
    if means[:-1].any():
        x = x - means[:-1]
    if (ranges[:-1] != 1).any():
        x = x / ranges[:-1]
    model.notes.append("The .nnet file's input limits, means and ranges were applied, and its hidden layers have ReLU.")
    return x, means[-1], ranges[-1]


def _limited(model: Model, lines: "_Lines") -> Tensor:
    """The model's input, clipped to the limits on the next two lines."""
    low = lines.numbers(model.y.size, "a lower limit for each input", infinite=True)
    high = lines.numbers(model.y.size, "an upper limit for each input", infinite=True)
    if (low >= high).any():
        raise lines.fault("has an upper limit that is not above the lower one; write -inf and inf for no limits")
    limits = np.array([low, high])
    is_open = np.array([low <= -_NO_LIMIT, high >= _NO_LIMIT])
    if np.isfinite(limits[is_open]).any():
        model.notes.append(f"Input limits of ±{_NO_LIMIT:g} or beyond, the largest float32, were taken as no limits.")
    limits[is_open] *= np.inf
    return model.y if is_open.all() else OPERATORS["clip"](model.y, *limits)


class _Lines:
    """The lines of numbers, one after another. Each must have just as many as its place in the format needs."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        text = read_text(path, errors="replace")  # A stray byte does no harm in a comment, and is refused elsewhere.
        require_size(f"{path}, once parsed,", _CELL_BYTES * sum(text.count(mark) for mark in ",\r\n"))
        self.path = path
        self.line = 0
        self.rest = data_lines(text)

    def fault(self, what: str) -> InputError:
        return InputError(f"Line {self.line} of {self.path} {what}.")

    def ahead(self, count: int) -> list[list[str]]:
        """The cells of the next lines, which are still to be read. Past the end there are none."""
        lines = list(islice(self.rest, count))
        self.rest = chain(lines, self.rest)
        return [cells for _, cells in lines] + [[]] * (count - len(lines))

    def numbers(self, count: int, meaning: str, *, infinite: bool = False) -> Array:
        self.line, cells = next(self.rest, (0, []))
        if not cells:
            raise InputError(f"{self.path} is cut short or no .nnet file; it ends before {meaning}.")
        for cell in cells:
            if not _NUMBER.fullmatch(cell) or not (infinite or np.isfinite(float(cell))):
                raise self.fault(f"has {cell[:_SHOWN]!r}; expected numbers between commas: {meaning}")
        if len(cells) != count:
            raise self.fault(f"has {len(cells)} values; expected {count}: {meaning}")
        return np.array([float(cell) for cell in cells])

    def counts(self, count: int, meaning: str) -> list[int]:
        values = self.numbers(count, meaning)
        if (values % 1).any() or (values < 1).any():
            raise self.fault(f"must have positive whole numbers: {meaning}")
        return [int(value) for value in values]

    def require_end(self) -> None:
        self.line, cells = next(self.rest, (0, []))
        if cells:
            raise self.fault("comes after the last of the layers that the header declares")
