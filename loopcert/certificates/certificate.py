"""What a certificate is. Building one checks its shapes only: whether it is true is for `check` to say."""

import os
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

from scipy import sparse

from loopcert.certificates.cells import Cells
from loopcert.certificates.storage.writing import certificate_bytes
from loopcert.errors import InputError
from loopcert.files.atomic import write_atomically
from loopcert.files.matlab import write_mat
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.flow import Sampling
from loopcert.systems.loops import FlowMap, controller_states
from loopcert.systems.matrices import Array, Matrix, as_array, as_matrix, as_square

MOST_PIECES = 1000
"""Each takes a check of its own."""
MOST_CONE_STEPS = 10_000


class Kind(Enum):
    """How a certificate proves that the loop converges. The checker has one list of rules for each kind."""

    DENSE = "the LMI, with a dense Lyapunov matrix P"
    NODE_WISE = "the LMI, with a sparse P"
    LOCAL = "one small inequality at each node"
    HOMOGENEOUS = "reach sets of a positively homogeneous loop"
    PIECEWISE = "one proof for each sub-interval of the uncertain constants"

    @property
    def has_sparse_p(self) -> bool:
        """Whether P is sparse, as that of a large network is."""
        return self in (Kind.NODE_WISE, Kind.LOCAL)


def _shape(owner: object, name: str, shape: tuple[int, ...], *, infinite: bool = False, optional: bool = False) -> None:
    """Check the shape of a field, and store it as a read-only array, or as a float if it has no axes."""
    value = getattr(owner, name)
    if value is None and optional:
        return
    array = as_array(name, value, infinite=infinite)
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, got shape {array.shape}.")
    object.__setattr__(owner, name, array if shape else float(array))


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The weights μ of the sector term and, for a Zames-Falb term of order K, its diagonal d and its taps.

    `taps` has shape (2K + 1, neurons, neurons), and `taps[K + k]` is M_k.
    """

    mu: Array
    d: Array | None = None
    taps: Array | None = None

    def __post_init__(self) -> None:
        q = as_array("mu", self.mu).size
        _shape(self, "mu", (q,))
        if self.d is not None or self.taps is not None:
            _shape(self, "d", (q,))
            count = as_array("taps", self.taps).size // max(q * q, 1)
            order = count // 2
            _shape(self, "taps", (2 * order + 1, q, q))

    @property
    def order(self) -> int:
        """K: how many past steps the multiplier looks at."""
        return 0 if self.taps is None else len(self.taps) // 2

    def scaled(self, factor: float) -> "Multipliers":
        """Every weight times `factor`."""
        if self.d is None or self.taps is None:
            return Multipliers(factor * self.mu)
        return Multipliers(factor * self.mu, factor * self.d, factor * self.taps)


@dataclass(frozen=True, eq=False)
class Product:
    """A second claim: the loop converges from the product of the node ellipsoids {shapes[i] u : |u| ≤ 1}.

    Node i's ellipsoid is over (x_i, its memory), and a step maps the product into `rate` times itself. `bounds` and
    `sector` are this claim's own. Row i of `shares` divides node i's slack among the nodes that act on it, and then
    among the neurons. The certificate's rate and disturbance do not apply to it.
    """

    shapes: Array
    bounds: Array
    sector: Array
    shares: Matrix
    rate: float


@dataclass(frozen=True, eq=False)
class Cone:
    """A proof by homogeneity, in the place of the matrix inequality: √V(t) ≤ `overshoot`·ρ^t·√V(0).

    V need not fall at each step. It is back on the rate within `steps`, even if each of them adds `tolerance` times
    the starting √V.
    """

    overshoot: float
    steps: int
    tolerance: float

    def __post_init__(self) -> None:
        _shape(self, "overshoot", ())
        _shape(self, "tolerance", ())
        if not (self.overshoot >= 1 and self.tolerance > 0):
            raise InputError("A cone's overshoot must be at least 1, and its tolerance above 0.")
        if type(self.steps) is not int or not 1 <= self.steps <= MOST_CONE_STEPS:
            raise InputError(f"A cone's steps must be a whole number from 1 to {MOST_CONE_STEPS:,}.")


@dataclass(frozen=True, eq=False)
class Local:
    """A proof of the decrease that each node checks from its neighbours' data.

    Node i's ellipsoid of P is about {axes[i] u : |u| ≤ 1}. It checks the rows of its own next state, and of the neurons
    that have it as their owner. Each column of `shares` divides one entry of u, or one neuron's slack in its sector,
    among the nodes that read it.
    """

    axes: Array
    owners: Array
    shares: Matrix


@dataclass(frozen=True, eq=False)
class Certificate:
    """A claim that `loop` converges to an equilibrium from an ellipsoid of plant states, with its proof.

    Boxes and intervals have two rows, the lower and the upper ends. docs/formats.md describes each field, and
    docs/theory.md what the checker proves of it.
    """

    loop: AnyLoop
    # The claims.
    matrix: Matrix
    center: Array
    memory: Array
    rate: float
    disturbance: float
    ultimate_gain: float
    # The proof.
    equilibrium: Array
    equilibrium_radius: Array
    bounds: Array
    sector: Array
    slope: Array
    multipliers: Multipliers
    P: Matrix
    inner_radius: float
    outer_radius: float
    # Optional claims with their proofs.
    state_box: Array | None = None
    cover: Array | None = None
    cover_weights: Array | None = None
    product: Product | None = None
    # Where the proof came from. The checker does not rely on it.
    engine: str = ""
    solver: str = ""
    # The claim of a larger set of starts, with its proof.
    basin: Cells | None = None
    # In place of a factorisation of the whole inequality.
    local: Local | None = None
    # For an uncertain loop.
    residual: float | None = None
    pieces: "tuple[Piece, ...] | None" = None
    follows_equilibrium: bool | None = None
    # For a loop that rests on a kink.
    cone: Cone | None = None
    # For a plant that is a differential equation: the map that stands for a period, or the step of continuous feedback.
    sampling: Sampling | None = None
    euler_step: float | None = None

    def __post_init__(self) -> None:
        self._require_form()
        lure = self.theorem_loop.lure()
        n, q, x = lure.states, lure.neurons, lure.plant_states
        object.__setattr__(self, "matrix", as_matrix("matrix", self.matrix, (x, x)))
        object.__setattr__(self, "P", as_square("P", self.P))
        _shape(self, "center", (x,))
        _shape(self, "memory", (n - x,))
        _shape(self, "rate", ())
        _shape(self, "ultimate_gain", ())
        _shape(self, "equilibrium", (n + q,))
        _shape(self, "equilibrium_radius", (n + q,))
        _shape(self, "sector", (2, q))
        _shape(self, "slope", (2, q))
        _shape(self, "inner_radius", ())
        _shape(self, "outer_radius", ())
        _shape(self, "disturbance", (), infinite=True)
        _shape(self, "bounds", (2, q), infinite=True)
        _shape(self, "state_box", (2, n), infinite=True, optional=True)
        _shape(self, "cover", (2, x), optional=True)
        _shape(self, "cover_weights", (x,), optional=True)
        _shape(self.multipliers, "mu", (q,))
        if (product := self.product) is not None:
            N = lure.nodes
            _shape(product, "shapes", (N, n // N, n // N))
            _shape(product, "bounds", (q,))
            _shape(product, "sector", (2, q))
            _shape(product, "rate", ())
            object.__setattr__(product, "shares", as_matrix("shares", product.shares, (N, N + q)))
        _shape(self, "residual", (), optional=True)
        if self.follows_equilibrium not in (None, True):
            raise InputError("follows_equilibrium must be true, or be left out.")
        if self.pieces is not None:
            _require_pieces(self.loop, self.pieces)
            if self.cone is not None or any(piece.proof.cone is not None for piece in self.pieces):
                raise InputError("A certificate in pieces takes no cone.")
        if self.basin is not None:
            self.basin.require_fit(x, controller_states(self.loop), n)
        if (local := self.local) is not None:
            N = lure.nodes
            _shape(local, "axes", (N, n // N, n // N))
            _shape(local, "owners", (q,))
            if ((local.owners % 1 != 0) | (local.owners < 0) | (local.owners >= N)).any():
                raise InputError(f"owners must be nodes, from 0 to {N - 1}.")
            object.__setattr__(local, "owners", local.owners.astype(int))
            object.__setattr__(local, "shares", as_matrix("shares", local.shares, (N, n + q)))
        if not isinstance(self.engine, str) or not isinstance(self.solver, str):
            raise InputError("engine and solver must be text.")

    def _require_form(self) -> None:
        loop, x = self.loop, self.loop.plant_states
        if (self.euler_step is not None) != loop.is_continuous:
            raise InputError("A certificate has an euler_step if its loop has dt = 0, and only then.")
        if (self.sampling is not None) != (loop.is_approximated and not loop.is_continuous):
            raise InputError("A certificate has a sampling if its plant is the flow of some equations, and only then.")
        _shape(self, "euler_step", (), optional=True)
        if self.euler_step is not None and not self.euler_step > 0:
            raise InputError("euler_step must be positive.")
        if self.sampling is not None:
            for name in ("jacobian", "integral", "weights"):
                _shape(self.sampling, name, (x, x))
            _shape(self.sampling, "gains", (x,))

    @cached_property
    def theorem_loop(self) -> AnyLoop:
        """The discrete loop to which the theorem is applied, and whose neurons the proof's arrays count.

        It is `loop` itself, unless that is the flow of some equations.
        """
        form = self.sampling or self.euler_step
        return FlowMap(self.loop, form) if form is not None and isinstance(self.loop, Loop) else self.loop

    @property
    def decay_rate(self) -> float | None:
        """Under continuous feedback, λ in √V(t) ≤ exp(-λ t) √V(0). It is (1 - ρ) / `euler_step`, rounded down."""
        return None if self.euler_step is None else (1 - self.rate) / self.euler_step * (1 - 1e-15)

    @property
    def kind(self) -> Kind:
        """The kind of its proof. This is the one place where that is decided."""
        if self.pieces is not None:
            return Kind.PIECEWISE
        if self.cone is not None:
            return Kind.HOMOGENEOUS
        if self.local is not None:
            return Kind.LOCAL
        return Kind.NODE_WISE if sparse.issparse(self.P) else Kind.DENSE

    @property
    def is_global(self) -> bool:
        """Whether the claim is for every initial state."""
        return bool(abs(self.matrix).max() == 0)

    @property
    def overshoot(self) -> float:
        """K in √V(t) ≤ K ρ^t √V(0)."""
        return 1.0 if self.cone is None else self.cone.overshoot

    @property
    def needs_memory(self) -> bool:
        """Whether the claim needs the controller's memory to start at `memory`, and that is not zero.

        In one proof that follows the equilibrium, the memory must start at its value in each plant's own.
        """
        if self.pieces is not None:
            return any(piece.proof.needs_memory for piece in self.pieces)
        is_off_zero = len(self.memory) > 0 if self.follows_equilibrium else bool(self.memory.any())
        return is_off_zero and not self.is_global

    @property
    def basin_target(self) -> str:
        """Where a basin's steps lead: into the stated region, or only into the set V ≤ 1 of the proof."""
        return "sublevel set" if len(self.memory) or self.pieces is not None else "region"

    @property
    def basin_spans_memory(self) -> bool:
        """Whether its basin's box is over the controller's state too."""
        return self.basin is not None and self.basin.box.shape[1] > len(self.center)

    def parts(self) -> "list[Certificate]":
        """The proof of each piece, for that part of this very loop. Without pieces, the certificate itself."""
        if self.pieces is None or not isinstance(self.loop, Loop):
            return [self]
        return [replace(piece.proof, loop=self.loop.narrowed(piece.ranges, piece.delay)) for piece in self.pieces]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained file: JSON, or packed if its name ends in `.npz` or the certificate is huge."""
        write_atomically(path, certificate_bytes(self, packed=os.fspath(path).lower().endswith(".npz")))

    def export_mat(self, path: str | os.PathLike[str]) -> None:
        """Write P, the region's matrix M and centre, and the figures around them for MATLAB. This is no certificate.

        In pieces, only M, the centre and the rate are those of the whole; all else is the first piece's.
        """
        names = ("P", "center", "memory", "rate", "equilibrium", "bounds", "sector", "slope")
        arrays = {name: getattr(self, name) for name in names}
        caveats = {
            "residual": self.residual,
            "pieces": len(self.pieces or ()),
            "follows_equilibrium": self.follows_equilibrium,
        }
        arrays |= {name: float(value) for name, value in caveats.items() if value}
        if self.decay_rate is not None:
            arrays["decay_rate"] = self.decay_rate
            del arrays["rate"]
        if self.cone is not None:
            arrays["overshoot"] = self.overshoot
        write_mat(path, arrays | {"M": self.matrix, "mu": self.multipliers.mu})


@dataclass(frozen=True, eq=False)
class Piece:
    """A `proof` for an uncertain loop's constants in `ranges`, one (low, high) a row, and for exactly this `delay`."""

    ranges: Array
    delay: int
    proof: Certificate


RECORDS: dict[str, type] = {
    "multipliers": Multipliers,
    "product": Product,
    "local": Local,
    "basin": Cells,
    "cone": Cone,
    "sampling": Sampling,
}
"""The fields of a certificate that are records of their own."""


def _require_pieces(loop: AnyLoop, pieces: tuple[Piece, ...]) -> None:
    if not isinstance(loop, Loop) or not 0 < len(pieces) <= MOST_PIECES:
        raise InputError(f"A certificate in pieces needs a plant and a controller, and 1 to {MOST_PIECES} pieces.")
    for piece in pieces:
        _shape(piece, "ranges", loop.ranges.shape)
        if piece.proof.pieces is not None:
            raise InputError("A piece cannot be in pieces itself.")
