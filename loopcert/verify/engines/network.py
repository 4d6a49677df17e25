"""The engine for large networks: one block of P a node, and nothing denser than the graph."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from loopcert.certificates import Certificate, Multipliers
from loopcert.certificates.checker.balls import TooLarge
from loopcert.certificates.checker.dissection import node_order
from loopcert.systems.matrices import Array
from loopcert.verify import instability
from loopcert.verify.engines.candidate import Candidate, Objective
from loopcert.verify.engines.nodewise import Layout
from loopcert.verify.engines.product import find_product
from loopcert.verify.engines.riccati import balance_of, spread_of
from loopcert.verify.engines.sampling import Sampler
from loopcert.verify.instability import leading_nodes, nominal_slopes
from loopcert.verify.options import Options
from loopcert.verify.reasons import node_list
from loopcert.verify.result import Undecided
from loopcert.verify.theorem import bounds
from loopcert.verify.theorem.bounds import Boxes
from loopcert.verify.theorem.local_loop import LocalLoop

_MAX_PAIRS = 4e7
"""The most entries of the LMI, about 2 GB while it is checked, unless it has at most 1,000 a row."""


def obstacle(local: LocalLoop) -> str | None:
    """Why this engine cannot take the loop, if it cannot."""
    lure = local.lure
    if not local.at_origin:
        return "it does not rest at the origin"
    if any(abs(lure.C[layer]).sum() for layer in lure.layers[1:]):
        return "its state feeds more than the first layer"
    if (lure.partners != np.arange(lure.neurons)).any():
        return "it multiplies two signals"
    if lure.states > 200 * lure.nodes:
        return "its nodes have more than 200 states each"
    return None


def candidates(local: LocalLoop, options: Options, objective: Objective, radius: float) -> Iterator[Candidate]:
    """A robust candidate, and then one with a larger region. `radius` is the linearised loop's spectral radius."""
    layout, margin = Layout(local.lure), max(objective.rate - radius, 1e-4)
    warm = options.warm_start if _fits(options.warm_start, local) else None
    if warm is None:
        _require_sparse_proof(local, layout)
        P, u = layout.local_lyapunov(nominal_slopes(local), radius), np.zeros(local.lure.neurons)
    else:
        balance = balance_of(np.maximum(warm.multipliers.mu, 1e-100), warm.sector)
        P, u = layout.blocks_of(warm.P), np.log(balance / warm.rate**2) / 2

    def search(boxes: Boxes | None) -> _Search:
        return _Search(Sampler(local, layout, objective, boxes, P, u, margin), is_warm=warm is not None)

    boxes = bounds.unbounded(local) if local.is_scale_free else None
    if options.state_box is not None:
        boxes = bounds.from_state_box(local, options.state_box, propagate=not local.is_scale_free)
    elif options.bound is not None and boxes is None:
        boxes = bounds.from_bound(local, options.bound)
    may_be_global = boxes is None and (warm.is_global if warm else options.objective != "feasible")
    if may_be_global and instability.may_be_global(local, objective.rate):
        yield from search(bounds.unbounded(local)).first()
    bounded = search(boxes)
    yield from bounded.first()
    if bounded.found is None:
        if not objective.out_of_time:
            raise bounded.failure(options)
    elif options.objective != "feasible" and not bounded.found.boxes.is_global:
        yield from bounded.grown()
        if (product := find_product(local, layout, bounded.found, objective)) is not None:
            yield replace(bounded.found, product=product)


class _Search:
    """Rounds of stochastic descent, each with a falling step, and a look at ‖G‖ after each."""

    def __init__(self, sampler: Sampler, *, is_warm: bool) -> None:
        self.sampler, self.is_warm = sampler, is_warm
        self.effort = float(np.clip(np.sqrt(0.25 / sampler.margin), 1, 6))  # Slow modes mix slowly.
        self.found: Candidate | None = None
        self.norm, self.direction = np.inf, sampler.v[:, 0]

    def first(self) -> Iterator[Candidate]:
        """Aim well inside the feasible set, then ever closer to its edge, until ‖G‖ is below one or stalls."""
        best = np.inf
        rounds = [(15, 0.02, 0.1)] * self.is_warm + [
            (50, 0.15, 0.1),
            (80, 0.08, 0.05),
            (150, 0.05, 0.02),
            (300, 0.03, 0.01),
        ]
        for steps, length, room in rounds:
            self._descend(steps, length, 0.3, room)
            if self._look(room):
                assert self.found is not None
                yield self.found
                return
            if self.sampler.objective.out_of_time or self.norm - 1 > max(0.8 * (best - 1), 0.1 * self.sampler.margin):
                return
            best = self.norm

    def grown(self) -> Iterator[Candidate]:
        """Go to the edge of the feasible set, and back off until ‖G‖ is below one."""
        inside = self.sampler.R, self.sampler.u
        self._descend(300, 0.04, 0.15, 0.008)
        for attempt in range(8):
            if self._look(0.008):
                assert self.found is not None
                yield self.found
                return
            excess = min(self.norm - 1, 1.0) / self.sampler.margin + 0.003
            self.sampler.retreat(min(2 * excess * 1.6**attempt, 0.5), *inside)

    def _descend(self, steps: int, length: float, barrier: float, room: float) -> None:
        for share in np.linspace(0, 1, int(steps * self.effort)):
            if not self.sampler.objective.out_of_time:
                self.sampler.step(barrier, length * 0.04 ** (share**2), 1 - room * self.sampler.margin)

    def _look(self, room: float) -> bool:
        sampler = self.sampler
        G, boxes = sampler.settled()
        needed = 0.15 * room * sampler.margin
        self.norm, self.direction = G.norm(sampler.v.sum(axis=1), 2 * needed)
        if not self.norm < 1 - needed:
            return False
        rate = G.rate * (1 + self.norm) / 2
        mu = np.exp(2 * G.u) * rate**2 / (2 * spread_of(G.sector))
        P = G.R.swapaxes(1, 2) @ G.R
        P = G.layout.to_loop_order((P + P.swapaxes(1, 2)) / 2)
        self.found = Candidate(boxes, Multipliers(mu), P, rate, "network", "sampling", nodes=G.layout.nodes)
        return True

    def failure(self, options: Options) -> Undecided:
        """The nodes that block the proof: those of the worst direction, and those whose chains keep growing."""
        sampler, layout = self.sampler, self.sampler.layout
        shares = (self.direction[: layout.lure.states].reshape(layout.nodes, -1) ** 2).sum(axis=1)
        ceiling = sampler.ceiling[: layout.lure.states : layout.size]
        stuck = np.argsort(-ceiling, kind="stable")[: np.count_nonzero(ceiling > 100)]
        nodes = tuple(dict.fromkeys([*leading_nodes(shares), *stuck.tolist()]))
        others = f" and {len(nodes) - 5:,} more" if len(nodes) > 5 else ""
        step = "try smaller boxes, or leave them to the search" if options.has_boxes else "retrain or retune them"
        return Undecided(
            f"No certificate with a node-wise P was found: the proof is blocked at "
            f"{node_list(sampler.local.loop, nodes[:5])}{others} (scaled norm {self.norm:.4g}, which must be below "
            f'1); {step}, or use engine="riccati" if the loop is small.',
            nodes,
        )


def _fits(warm: Certificate | None, local: LocalLoop) -> bool:
    lure = local.lure
    if warm is None or not sparse.issparse(warm.P):
        return False
    return (warm.P.shape[0], len(warm.multipliers.mu), warm.loop.nodes) == (lure.states, lure.neurons, lure.nodes)


def _require_sparse_proof(local: LocalLoop, layout: Layout) -> None:
    """Refuse at once a graph on which the checker's matrix, or its factor, would be dense."""
    lure, N = local.lure, layout.nodes
    rows = sparse.block_array([[layout.A, layout.B], [layout.C, layout.D]], format="coo")
    owners: Array = np.concatenate([np.arange(size) * N // size for size in (lure.states, lure.neurons)])
    hears = sparse.csr_array((np.ones(rows.nnz), (owners[rows.row], owners[rows.col])), shape=(N, N))
    degree, width = np.diff(hears.indptr).astype(float), len(owners) / N
    advice = "certify smaller parts of the network, or thin out its links."
    if (degree**2).sum() * width**2 > max(_MAX_PAIRS, 1000.0 * len(owners)) and N * width > 3000:
        hub = int(degree.argmax())
        raise Undecided(
            f"The graph is too densely linked for a sparse proof: {node_list(local.loop, (hub,))} hears "
            f"{degree[hub] - 1:,.0f} others, which makes the matrix inequality dense; {advice}",
            (hub,),
        )
    try:
        node_order(hears.T @ hears, width)
    except TooLarge as error:
        raise Undecided(f"The graph has no small separators, so {error}; {advice}") from None
