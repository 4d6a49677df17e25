"""The engines for large networks, `network` and `local`: one block of P a node, and nothing denser than the graph.

They share this search, and differ in the test that it descends on. Unless `local` is named, the graph decides.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from loopcert.certificates import Certificate, Multipliers
from loopcert.certificates.certificate import Kind
from loopcert.certificates.checker.arithmetic.balls import TooLarge
from loopcert.certificates.checker.arithmetic.dissection import dissect, neuron_nodes
from loopcert.certificates.statements.words import node_list
from loopcert.systems.matrices import Array
from loopcert.verify import instability
from loopcert.verify.engines.candidate import Candidate
from loopcert.verify.engines.dense.riccati import spread_of, warm_balance
from loopcert.verify.engines.interface import Engine, Problem
from loopcert.verify.engines.local.local_descent import LocalDescent
from loopcert.verify.engines.local.process_group import connected_group
from loopcert.verify.engines.network.layout import Layout
from loopcert.verify.engines.network.node_descent import NodeDescent
from loopcert.verify.engines.network.product import find_product
from loopcert.verify.engines.network.sampling import Sampler
from loopcert.verify.equilibria.networks import with_wide_enclosure
from loopcert.verify.findings import Undecided
from loopcert.verify.instability import nominal_slopes
from loopcert.verify.options import Options
from loopcert.verify.theorem import bounds
from loopcert.verify.theorem.bounds import Boxes
from loopcert.verify.theorem.centred_loop import CentredLoop


class _Round(NamedTuple):
    """A run of descent. It aims at ‖G‖ = 1 - slack·margin, and `length` is that of its first step."""

    steps: int
    length: float
    barrier: float
    slack: float


_WARM_ROUND = _Round(15, 0.02, 0.3, 0.1)
"""A warm start is nearly feasible, so a few short steps come first."""
_CATCH_UP_ROUNDS = (_Round(20, 0.02, 0.3, 0.18),) * 2
"""Their like for the local test, where an update can throw a few nodes far off and leave the rest nearly feasible."""
_STALE_SLACK = 0.25
"""A start with this fraction of the margin to spare is not kept, since descent will find a larger region."""
_FIRST_ROUNDS = (
    _Round(50, 0.15, 0.3, 0.1),
    _Round(80, 0.08, 0.3, 0.05),
    _Round(150, 0.05, 0.3, 0.02),
    _Round(300, 0.03, 0.3, 0.01),
)
_GROWING_ROUND = _Round(300, 0.04, 0.15, 0.008)
_LAST_STEP = 0.04
"""A round's last step as a fraction of its first, so that the noise of the samples dies down."""
_NEEDED_SLACK = 0.15
"""The fraction of a round's slack by which ‖G‖ must be below one, since its estimate is from below."""
_QUICK_MARGIN, _MOST_EFFORT = 0.25, 6
"""Slow modes mix slowly: below this margin, rounds are longer by the root of the ratio, up to this factor."""
_LEAST_MARGIN = 1e-4
"""The margin scales slacks and energies, so it must be positive."""
_PROGRESS, _NEAR_MISS = 0.8, 0.1
"""Another round follows if ‖G‖ - 1 fell to the first fraction of what it was, or to the second of the margin."""
_RETREATS, _LEAST_RETREAT, _RETREAT_GROWTH, _LONGEST_RETREAT = 8, 0.003, 1.6, 0.5
"""A retreat is twice the excess of ‖G‖ in margins, plus a little, and grows with each that was not enough."""
_NAMED_NODES = 5
_MOST_NODE_STATES = 200
"""Each step inverts every node's block, which is dense."""
_MAX_PAIRS, _MAX_PAIRS_PER_ROW, _DENSE_ROWS = 4e7, 1000.0, 3000
"""The most entries of the LMI, about 2 GB while it is checked, unless it has so few a row or so few rows."""
_FRONT_SLACK = 1.5
"""The checker's fronts may be this much wider than those foreseen from the graph."""
_MOST_FACTORED_ROWS = 200_000
"""Past this, even a mesh's factor grows much faster than the network."""


def obstacle(centred: CentredLoop) -> str | None:
    """Why this engine cannot take the loop, if it cannot."""
    lure = centred.lure
    if centred.loop.is_approximated:
        return "its plant is the flow of some equations, in which every node acts on every other within a period"
    if not centred.at_origin and lure.has_uncertain_neurons:
        return "it is uncertain, and does not rest at the origin"
    if (lure.partners != np.arange(lure.neurons)).any():
        return "it multiplies two signals"
    if lure.states > _MOST_NODE_STATES * lure.nodes:
        return f"its nodes have more than {_MOST_NODE_STATES} states each"
    return None


def _refusal(centred: CentredLoop, options: Options) -> str | None:
    why = obstacle(centred)
    sentence = f'The {options.engine} engine cannot take this loop, as {why}; use engine="auto".'
    return why and sentence


def _candidates(problem: Problem) -> Iterator[Candidate]:
    """A robust candidate, and then one with a larger region."""
    if problem.options.objective == "feasible" and problem.options.warm_start is None:
        return iter(list(_searched(problem)))  # There is only one, and the checker gets the search's memory.
    return _searched(problem)


ENGINE = Engine(_refusal, _candidates)


def _searched(problem: Problem) -> Iterator[Candidate]:
    centred = problem.centred
    options, objective = problem.options, problem.objective
    if not centred.at_origin:
        centred = replace(centred, equilibrium=with_wide_enclosure(centred.lure, centred.equilibrium.s))
    layout, margin = Layout(centred.lure), max(objective.rate - problem.radius, _LEAST_MARGIN)
    warm = options.warm_start if _fits(options.warm_start, centred) else None
    was_local = warm is not None and warm.kind is Kind.LOCAL
    is_local = options.engine == "local" or was_local or (warm is None and _fills_in(centred, layout))
    group = connected_group(centred.loop) if is_local else None  # This refuses a dense closed loop before it is formed.
    if warm is None:
        P, u = layout.local_lyapunov(nominal_slopes(centred), problem.radius), np.zeros(centred.lure.neurons)
    else:
        P, u = layout.blocks_of(warm.P), np.log(warm_balance(warm) / warm.rate**2) / 2

    def search(boxes: Boxes | None) -> _Search:
        start = (centred, layout, objective, boxes, P, u, margin)
        descent = Sampler(*start) if group is None else LocalDescent(*start, group, warm.local if warm else None)
        return _Search(descent, is_warm=warm is not None)

    boxes = bounds.unbounded(centred) if centred.is_scale_free else None
    if options.state_box is not None:
        boxes = bounds.from_state_box(centred, options.state_box, propagate=not centred.is_scale_free)
    elif options.bound is not None and boxes is None:
        boxes = bounds.from_bound(centred, options.bound)
    may_be_global = boxes is None and (warm.is_global if warm else options.objective != "feasible")
    if may_be_global and instability.may_be_global(centred, objective.rate):
        yield from search(bounds.unbounded(centred)).first()
    bounded = search(boxes)
    yield from bounded.unchanged() if was_local else bounded.first()
    if bounded.found is None:
        if not objective.out_of_time:
            raise bounded.failure(options)
    elif options.objective != "feasible" and not bounded.found.boxes.is_global:
        yield from bounded.grown()
        if (product := find_product(centred, layout, bounded.found, objective)) is not None:
            yield replace(bounded.found, product=product)


class _Search:
    """Rounds of stochastic descent, each with a falling step, and a look at ‖G‖ after each."""

    def __init__(self, descent: NodeDescent, *, is_warm: bool) -> None:
        self.descent, self.is_warm = descent, is_warm
        self.effort = float(np.clip(np.sqrt(_QUICK_MARGIN / descent.margin), 1, _MOST_EFFORT))
        self.found: Candidate | None = None
        self.norm = np.inf

    def first(self) -> Iterator[Candidate]:
        """Aim well inside the feasible set, then ever closer to its edge, until ‖G‖ is below one or stalls."""
        best = np.inf
        short = _CATCH_UP_ROUNDS if self.descent.is_exact else (_WARM_ROUND,)
        for run in (*short, *_FIRST_ROUNDS) if self.is_warm else _FIRST_ROUNDS:
            self._descend(run)
            if found := self._look(run.slack):
                yield found
                return
            has_stalled = self.norm - 1 > max(_PROGRESS * (best - 1), _NEAR_MISS * self.descent.margin)
            if self.descent.objective.out_of_time or has_stalled:
                return
            if run not in _CATCH_UP_ROUNDS:  # Long steps first undo their gain.
                best = self.norm

    def unchanged(self) -> Iterator[Candidate]:
        """The start as it is if that will do, which costs one pass over the nodes. Else `first`."""
        found = self._look(_WARM_ROUND.slack)
        if found is not None and self.norm > 1 - _STALE_SLACK * self.descent.margin:
            yield found
            return
        self.found = None
        yield from self.first()

    def grown(self) -> Iterator[Candidate]:
        """Go to the edge of the feasible set, and back off until ‖G‖ is below one."""
        inside = self.descent.R, self.descent.u
        self._descend(_GROWING_ROUND)
        for attempt in range(_RETREATS):
            if found := self._look(_GROWING_ROUND.slack):
                yield found
                return
            excess = min(self.norm - 1, 1.0) / self.descent.margin + _LEAST_RETREAT
            self.descent.retreat(min(2 * excess * _RETREAT_GROWTH**attempt, _LONGEST_RETREAT), *inside)

    def _descend(self, run: _Round) -> None:
        level = 1 - run.slack * self.descent.margin
        for fraction in np.linspace(0, 1, int(run.steps * self.effort * self.descent.pace)):
            if not self.descent.objective.out_of_time:
                length = run.length * _LAST_STEP ** (fraction**2)
                self.descent.step(run.barrier, length, level, catches_up=run in _CATCH_UP_ROUNDS)

    def _look(self, slack: float) -> Candidate | None:
        """The candidate at the present point, if ‖G‖ is far enough below one."""
        descent = self.descent
        G, boxes = descent.settled()
        needed = _NEEDED_SLACK * slack * descent.margin
        self.norm = descent.norm(G, 2 * needed)
        if not self.norm < 1 - needed:
            return None
        rate = G.rate * (1 + self.norm) / 2
        mu = np.exp(2 * G.u) * rate**2 / (2 * spread_of(G.sector))
        P = G.R.swapaxes(1, 2) @ G.R
        P = G.layout.to_loop_order((P + P.swapaxes(1, 2)) / 2)
        proof = descent.local_proof(G)
        engine = "network" if proof is None else "local"
        self.found = Candidate(boxes, Multipliers(mu), P, rate, engine, descent.solver, nodes=len(G.R), local=proof)
        return self.found

    def failure(self, options: Options) -> Undecided:
        """The refusal, with the nodes that block the proof."""
        nodes = self.descent.blamed()
        others = f" and {len(nodes) - _NAMED_NODES:,} more" if len(nodes) > _NAMED_NODES else ""
        step = "try smaller boxes, or leave them to the search" if options.has_boxes else "retrain or retune them"
        named = node_list(self.descent.centred.loop, nodes[:_NAMED_NODES])
        return Undecided(
            f"No certificate with a node-wise P was found: the proof is blocked at "
            f"{named}{others} (scaled norm {self.norm:.4g}, which must be below "
            f'1); {step}, or use engine="riccati" if the loop is small.',
            nodes,
        )


def _fits(warm: Certificate | None, centred: CentredLoop) -> bool:
    lure = centred.lure
    if warm is None or not warm.kind.has_sparse_p:
        return False
    return (warm.P.shape[0], len(warm.multipliers.mu), warm.loop.nodes) == (lure.states, lure.neurons, lure.nodes)


def _fills_in(centred: CentredLoop, layout: Layout) -> bool:
    """Whether the checker's matrix, or its factor, would be dense or too large on this graph."""
    lure, N = centred.lure, layout.nodes
    rows = sparse.block_array([[layout.A, layout.B], [layout.C, layout.D]], format="coo")
    neurons = neuron_nodes(lure.B, lure.D, lure.state_nodes(), len(lure.layers))
    owners: Array = np.concatenate([np.arange(lure.states) // layout.size, neurons])
    hears = sparse.csr_array((np.ones(rows.nnz), (owners[rows.row], owners[rows.col])), shape=(N, N))
    degree, width = np.diff(hears.indptr).astype(float), len(owners) / N
    entries = (degree**2).sum() * width**2
    if len(owners) > _MOST_FACTORED_ROWS:
        return True
    if entries > max(_MAX_PAIRS, _MAX_PAIRS_PER_ROW * len(owners)) and N * width > _DENSE_ROWS:
        return True
    try:
        dissect(sparse.csr_array(hears.T @ hears), np.arange(N), _FRONT_SLACK * width)
    except TooLarge:
        return True
    return False
