"""A `BranchedNetwork` as two arrays: a JSON text of its steps, and one sparse matrix of all its weights.

docs/formats.md describes both. The text holds no weight, so two networks of one structure have the same text.
"""

import json
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.files.jsonfile import parse_json
from loopcert.files.schema import STEPS, WEIGHTS, as_texts, take
from loopcert.systems import Activation, BranchedNetwork
from loopcert.systems.branched import MAX_STEPS, MAX_VALUES, require_within_limits
from loopcert.systems.circuit import Affine, Builder, Circuit, Multiply, Pick, Step
from loopcert.systems.matrices import Matrix, as_matrix

_KEYS = {"inputs", "memory", "steps", "u", "next_memory"}
_STEP_KEYS = {"affine": {"size"}, "pick": {"entries"}, "apply": {"functions"}, "multiply": set()}
"""What each kind of step has beside `kind` and `sources`."""
_SOURCE_COUNTS = {"apply": 1, "multiply": 2}
_MAX_CHARACTERS = 100 * MAX_VALUES
"""Enough for a function with two parameters at every value that a network may have."""
_DENSE_FRACTION = 0.1
"""A matrix is made dense if this fraction of its entries is not zero, since its products are then quicker."""


def wiring_arrays(controller: BranchedNetwork) -> dict[str, object]:
    """The two arrays. A network with no affine step has no weights."""
    circuit = controller.wiring
    document = {
        "inputs": controller.inputs,
        "memory": controller.memory,
        "steps": [_plain(step, circuit.sizes[signal]) for signal, step in circuit.numbered_steps()],
        "u": circuit.outputs["u"],
        "next_memory": circuit.outputs["memory"],
    }
    return {STEPS: json.dumps(document, separators=(",", ":"), default=int), WEIGHTS: _weights(circuit)}


def _plain(step: Step, size: int) -> dict[str, object]:
    if isinstance(step, Affine):
        return {"kind": "affine", "sources": step.sources, "size": size}
    if isinstance(step, Pick):
        return {"kind": "pick", "sources": step.sources, "entries": step.index.tolist()}
    if isinstance(step, Multiply):
        return {"kind": "multiply", "sources": step.sources}
    names = np.empty(size, dtype=object)
    for function, index in step.groups.items():
        names[index] = str(function)
    functions = [str(function) for function in step.groups] if len(step.groups) == 1 else names.tolist()
    return {"kind": "apply", "sources": step.sources, "functions": functions}


def _weights(circuit: Circuit) -> Matrix | None:
    """The rows [bias, matrices] of each affine step in turn, with zeros to the right of the shorter ones."""
    blocks = [
        sparse.hstack([sparse.csr_array(part) for part in (step.bias[:, None], *step.matrices)], format="csr")
        for step in circuit.steps
        if isinstance(step, Affine) and len(step.bias)
    ]
    if not blocks:
        return None
    width = max(block.shape[1] for block in blocks)
    for block in blocks:
        block.resize(block.shape[0], width)
    return as_matrix(WEIGHTS, sparse.vstack(blocks))


def read_branched(left: dict[str, Any]) -> BranchedNetwork:
    """Take the two arrays out of `left`, and build the network. Nothing in them may go unused."""
    text = "".join(as_texts(STEPS, take(left, STEPS, "branched loop")))
    if len(text) > _MAX_CHARACTERS:
        raise InputError(f"{STEPS} has {len(text):,} characters; the limit is {_MAX_CHARACTERS:,}.")
    try:
        parsed = parse_json(text, STEPS)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{STEPS} is not JSON ({error}).") from None
    document = _record(STEPS, parsed, _KEYS)
    if not isinstance(document["steps"], list) or len(document["steps"]) > MAX_STEPS:
        raise InputError(f"steps in {STEPS} must be a list of at most {MAX_STEPS:,} steps.")
    inputs = _whole(f"inputs in {STEPS}", document["inputs"], 1, MAX_VALUES)
    memory = _whole(f"memory in {STEPS}", document["memory"], 0, MAX_VALUES)
    reader = _Reader(Builder(y=inputs, memory=memory), left.pop(WEIGHTS, None))
    for step in document["steps"]:
        reader.add(step)
    reader.require_all_used()
    last = len(reader.builder.sizes) - 1
    u, following = (_whole(f"{key} in {STEPS}", document[key], 0, last) for key in ("u", "next_memory"))
    return BranchedNetwork(reader.builder.finish(u=u, memory=following))


class _Reader:
    """Adds the file's steps to a builder. Each is checked against the limits before anything is made for it."""

    def __init__(self, builder: Builder, weights: Matrix | None) -> None:
        self.builder = builder
        self.weights = sparse.csr_array((0, 0) if weights is None else as_matrix(WEIGHTS, weights))
        self.rows = self.columns = self.values = self.links = 0

    def add(self, given: object) -> None:
        sizes = self.builder.sizes
        name = f"signal {len(sizes)} in {STEPS}"
        kind = given.get("kind") if isinstance(given, dict) else None
        if not isinstance(kind, str) or kind not in _STEP_KEYS:
            raise InputError(f"The kind of {name} must be one of {', '.join(_STEP_KEYS)}.")
        step = _record(f"The step of {name}", given, {"kind", "sources", *_STEP_KEYS[kind]})
        sources = _wholes(f"The sources of {name}", step["sources"], len(sizes) - 1)
        if len(sources) != _SOURCE_COUNTS.get(kind, len(sources)) or not (sources or kind == "affine"):
            raise InputError(f"The {kind} step of {name} cannot have {len(sources)} sources.")
        read = sum(sizes[source] for source in sources)
        self._count(read, sources=len(sources))
        if kind == "affine":
            self._affine(name, sources, _whole(f"The size of {name}", step["size"], 0, MAX_VALUES))
        elif kind == "pick":
            index = np.array(_wholes(f"The entries of {name}", step["entries"], read - 1), dtype=np.intp)
            self.builder.copy(Pick((), index), sources, len(index))
        elif kind == "apply":
            self.builder.apply(_functions(name, step["functions"], read), sources[0])
        elif sizes[sources[0]] == sizes[sources[1]]:
            self.builder.multiply(*sources)
        else:
            raise InputError(f"The two factors of {name} differ in length.")
        self._count(sizes[-1])

    def require_all_used(self) -> None:
        if self.weights.shape != (self.rows, self.columns):
            raise InputError(f"{WEIGHTS} has shape {self.weights.shape}; the steps need {(self.rows, self.columns)}.")

    def _count(self, values: int, sources: int = 0) -> None:
        self.values += values
        self.links += sources
        require_within_limits(self.values, self.links)

    def _affine(self, name: str, sources: list[int], size: int) -> None:
        ends = np.cumsum([1, *(self.builder.sizes[source] for source in sources)]).tolist()
        if not size:
            self.builder.affine(*((np.zeros((0, self.builder.sizes[k])), k) for k in sources), bias=np.zeros(0))
            return
        if self.rows + size > self.weights.shape[0] or ends[-1] > self.weights.shape[1]:
            raise InputError(f"{WEIGHTS} is missing, or with the shape {self.weights.shape} too small for {name}.")
        block = self.weights[self.rows : self.rows + size]
        if block.indices.max(initial=0) >= ends[-1]:
            raise InputError(f"{WEIGHTS} has a number past the {ends[-1]} columns of {name}; expected zeros there.")
        self.rows += size
        self.columns = max(self.columns, ends[-1])
        parts = [block[:, start:stop] for start, stop in pairwise(ends)]
        matrices = [part.toarray() if part.nnz >= _DENSE_FRACTION * size * part.shape[1] else part for part in parts]
        self.builder.affine(*zip(matrices, sources, strict=True), bias=block[:, :1].toarray().ravel())


def _record(name: str, value: object, keys: set[str]) -> dict[str, Any]:
    if not isinstance(value, dict) or set(value) != keys:
        raise InputError(f"{name} must be a JSON object with exactly these keys: {', '.join(sorted(keys))}.")
    return value


def _whole(name: str, value: object, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}.")
    return value


def _wholes(name: str, value: object, most: int) -> list[int]:
    if not isinstance(value, list) or not all(type(entry) is int and 0 <= entry <= most for entry in value):
        raise InputError(f"{name} must be a list of whole numbers from 0 to {most:,}.")
    return value


def _functions(name: str, value: object, size: int) -> Activation | list[Activation]:
    if not isinstance(value, list) or len(value) not in (1, size) or not all(isinstance(text, str) for text in value):
        raise InputError(f"The functions of {name} must be a list of one name, or of one for each of {size} entries.")
    known = {text: Activation.parse(text) for text in set(value)}
    return known[value[0]] if len(value) == 1 else [known[text] for text in value]
