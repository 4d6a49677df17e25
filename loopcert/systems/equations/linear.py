"""The equations of a linear plant that is uncertain or has no step. Entries are copied, and no sum is rounded."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from loopcert.errors import InputError
from loopcert.systems.equations.description import MAX_NAMES, Equations, Parameter
from loopcert.systems.equations.lowering import MAX_STEPS
from loopcert.systems.equations.plant import NonlinearPlant
from loopcert.systems.equations.syntax import require_name, shortened
from loopcert.systems.linear_model import LinearModel
from loopcert.systems.matrices import Matrix, MatrixLike, as_matrix

MOST_ENTRIES = MAX_STEPS // 4
"""Each entry takes a product and a sum, and the other half of the operations is room for the parameters' own."""
MOST_CORNERS = 64
"""Each corner adds a parameter and a layer of neurons."""
_TERMS_A_SUM = 60
"""A longer sum is named in parts, to stay within the limits on an expression's length and depth."""
_NO_FLOW = "The uncertainty is that of the sampled A and B, so the continuous flow is no longer covered."
_RENAMED = "The states are called {}, and so on, as equations cannot use the names that they had."


def with_terms(
    plant: LinearModel,
    parameters: Mapping[str, Parameter],
    A: Mapping[str, MatrixLike],
    B: Mapping[str, MatrixLike],
    varying: Sequence[str],
) -> NonlinearPlant:
    """See `Plant.uncertain`."""
    for key, table in (("parameters", parameters), ("A", A), ("B", B)):
        if not isinstance(table, Mapping):
            raise InputError(f'{key} must be a dictionary with one entry a parameter, as in {key}={{"k": …}}.')
    if strays := [name for name in (*A, *B) if name not in parameters]:
        raise InputError(f"{shortened(str(strays[0]))} has a matrix, but no value or range in parameters.")
    terms = {}
    for name in parameters:
        if require_name("parameters", name) not in A and name not in B:
            raise InputError(f"The parameter {name} has no matrix; give it one in A or in B.")
        terms[name] = _side_by_side(
            as_matrix(f"{key}[{name!r}]", table.get(name, sparse.csr_array(whole.shape)), whole.shape)
            for key, table, whole in (("A", A, plant.A), ("B", B, plant.B))
        )
    known = _side_by_side([plant.A, plant.B])
    C = None if plant.C is None else sparse.csr_array(plant.C)
    writer = _Writer(plant, parameters, sum(matrix.nnz for matrix in (known, C, *terms.values()) if matrix is not None))
    rows = writer.rows(known)
    for name, matrix in terms.items():
        rows = [own + added for own, added in zip(rows, writer.rows_times(name, matrix), strict=True)]
    return writer.plant(rows, None if C is None else writer.rows(C), parameters, varying)


def between_corners(plants: Sequence[LinearModel], *, varying: bool) -> NonlinearPlant:
    """See `Plant.from_corners`."""
    if not 2 <= len(plants) <= MOST_CORNERS:
        raise InputError(f"from_corners takes 2 to {MOST_CORNERS} plants, got {len(plants):,}.")
    if not isinstance(varying, bool):
        raise InputError("For corners, varying must be true or false.")
    first = plants[0]
    for k, plant in enumerate(plants[1:], 2):
        for name in ("states", "inputs", "outputs", "nodes", "dt"):
            if (own := getattr(plant, name)) != (wanted := getattr(first, name)):
                raise InputError(f"Corner {k} differs from the first in {name}: {own}, and not {wanted}.")
    shares = [f"share{k}" for k in range(1, len(plants))]
    dynamics = _split([_side_by_side([plant.A, plant.B]) for plant in plants])
    sensors = []
    if any(plant.C is not None for plant in plants):
        eye = sparse.eye_array(first.states)
        sensors = _split([sparse.csr_array(eye if plant.C is None else plant.C) for plant in plants])
    writer = _Writer(first, shares, sum(matrix.nnz for matrix in (*dynamics, *sensors)))
    outputs = writer.blended(sensors, shares) if sensors else None
    parameters = dict.fromkeys(shares, (0.0, 1.0))
    notes = tuple(dict.fromkeys(note for plant in plants[1:] for note in plant.notes if note not in first.notes))
    return writer.plant(writer.blended(dynamics, shares), outputs, parameters, shares if varying else (), notes)


def in_continuous_time(plant: LinearModel) -> NonlinearPlant:
    """dx/dt = A x + B u under continuous feedback."""
    rates, C = _side_by_side([plant.A, plant.B]), None if plant.C is None else sparse.csr_array(plant.C)
    writer = _Writer(plant, (), rates.nnz + (0 if C is None else C.nnz))
    discrete = writer.plant(writer.rows(rates), None if C is None else writer.rows(C), {}, ())
    return replace(discrete, equations=replace(discrete.equations, next=None, derivative=discrete.equations.next, dt=0))


def _side_by_side(matrices: Iterable[Matrix]) -> sparse.csr_array:
    return sparse.hstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")


def _split(corners: list[sparse.csr_array]) -> list[sparse.csr_array]:
    """The entries that all corners share, and then each corner's others."""
    differs = sum((corner != corners[0] for corner in corners[1:]), sparse.csr_array(corners[0].shape, dtype=bool))
    own = [corner * differs for corner in corners]
    return [corners[0] - own[0], *own]  # Each difference is of two equal numbers, or with zero.


class _Writer:
    """Writes rows of matrices over (x, u), each as a list of the terms of a sum."""

    def __init__(self, plant: LinearModel, parameters: Collection[str], entries: int) -> None:
        if max(plant.states, plant.inputs, plant.outputs) > MAX_NAMES or entries > MOST_ENTRIES:
            raise InputError(
                f"A linear plant that is uncertain or has dt = 0 may have {MAX_NAMES:,} states, inputs or outputs, and "
                f"{MOST_ENTRIES:,} entries that are not zero in all its matrices; this one has {plant.states:,} states "
                f"and {entries:,}."
            )
        self.source = plant
        self.states = _usable(plant.state_names, parameters) or _numbered("x", plant.states, parameters)
        self.inputs = _numbered("u", plant.inputs, {*parameters, *self.states})
        self.stem = _free_stem("_sum", {*parameters, *self.states})
        self.names: dict[str, str] = {}
        """The name of each sum that has one."""

    def rows(self, matrix: sparse.csr_array, names: Sequence[str] | None = None) -> list[list[str]]:
        """The matrix times the vector of these `names`, which is (x, u) by default."""
        names = names or self.states + self.inputs
        rows: list[list[str]] = [[] for _ in range(matrix.shape[0])]
        entries = matrix.tocoo()
        for row, column, value in zip(*entries.coords, entries.data.tolist(), strict=True):
            if value:
                rows[row].append(names[column] if value == 1 else f"{value!r} * {names[column]}")
        return rows

    def rows_times(self, factor: str, matrix: sparse.csr_array) -> list[list[str]]:
        """The same times a parameter, in few products with it: the proof lets each product have its own value.

        They are one a column, or one a row. Rows that are equal up to their sign, as a spring's are, share theirs.
        """
        signs = np.array([-1.0 if terms and terms[0].startswith("-") else 1.0 for terms in self.rows(matrix)])
        unsigned = self.rows(sparse.csr_array(matrix * signs[:, None]))
        if len(set(matrix.nonzero()[1])) < len({tuple(terms) for terms in unsigned if terms}):
            return self.rows(matrix, [f"({factor} * {name})" for name in self.states + self.inputs])
        return [
            [f"{'-' if sign < 0 else ''}({factor} * {self.named(terms)})"] if terms else []
            for sign, terms in zip(signs, unsigned, strict=True)
        ]

    def blended(self, matrices: list[sparse.csr_array], shares: list[str]) -> list[list[str]]:
        """The first matrix, plus f1 + share1·(f2 + share2·(…) - f1) for the rows f of the others."""
        rows = []
        for shared, *corners in zip(*map(self.rows, matrices), strict=True):
            blend = corners[-1]
            for share, corner in zip(reversed(shares), reversed(corners[:-1]), strict=True):
                if corner != blend:
                    own = self.named(corner)
                    blend = [own, f"{share} * ({self.named(blend)} - {own})"]
            rows.append(shared + blend)
        return rows

    def total(self, terms: list[str]) -> str:
        """The sum of the terms."""
        while len(terms) > _TERMS_A_SUM:
            terms = [self.named(terms[:_TERMS_A_SUM]), *terms[_TERMS_A_SUM:]]
        return " + ".join(terms) or "0"

    def named(self, terms: list[str]) -> str:
        """A name for that sum."""
        if not terms:
            return "0"
        text = self.total(terms)
        return self.names.setdefault(text, f"{self.stem}{len(self.names)}")

    def plant(
        self,
        rows: list[list[str]],
        outputs: list[list[str]] | None,
        parameters: Mapping[str, Parameter],
        varying: Sequence[str],
        notes: tuple[str, ...] = (),
    ) -> NonlinearPlant:
        """The plant with these rows, and with the labels of the linear one."""
        source = self.source
        if source.state_names not in (None, tuple(self.states)):
            notes += (_RENAMED.format(", ".join(self.states[:2])),)
        if source.hold is not None:
            notes += (_NO_FLOW,)
        following = dict(zip(self.states, map(self.total, rows), strict=True))
        read = None if outputs is None else [self.total(terms) for terms in outputs]
        equations = Equations(
            self.states,
            self.inputs,
            next=following,
            outputs=read,
            parameters=parameters,
            define={name: text for text, name in self.names.items()},
            dt=source.dt,
            varying=varying,
        )
        return NonlinearPlant(equations, source.nodes, source.node_names, notes=source.notes + notes)


def _usable(labels: Sequence[str] | None, taken: Collection[str]) -> list[str]:
    """The labels with underscores for their spaces, if they are then distinct names; else none."""
    with suppress(InputError):
        names = [require_name("states", label.replace(" ", "_")) for label in labels or ()]
        if len(set(names).difference(taken)) == len(names):
            return names
    return []


def _numbered(stem: str, count: int, taken: Collection[str]) -> list[str]:
    stem = _free_stem(stem, taken)
    return [f"{stem}{k}" for k in range(count)]


def _free_stem(stem: str, taken: Collection[str]) -> str:
    """One that no name has with a number after it."""
    while any(name.startswith(stem) and name[len(stem) :].isdigit() for name in taken):
        stem += "_"
    return stem
