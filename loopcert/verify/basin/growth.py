"""Growing a basin outward: ever larger copies of the box, shrunk about the equilibrium, are proved whole.

Halving a box of n states needs 2ⁿ cells to surround its equilibrium, and may prove none in the time. A shrunk copy is
one cell of its own, the tree's `inner` box. Each larger copy starts a new tree, as a shell around the last one would
take more cells than the whole copy does. Only the last tree is checked.
"""

import math
from collections.abc import Callable
from copy import copy

import numpy as np

from loopcert.certificates.cells import GRID, MOST_RANK, Partition
from loopcert.certificates.checker.reach.tree import Tree
from loopcert.certificates.scale import Scaled, anchor
from loopcert.systems.matrices import Array
from loopcert.verify import clock
from loopcert.verify.basin.landing import MOST_STATES_TO_CHAIN, BasinSets, Landing
from loopcert.verify.cells.search import CellSearch
from loopcert.verify.progress import Status
from loopcert.verify.requirements.budget import Budget

FEW_STATES = 12
"""With more plant states, cutting a cell gains so little that a search tries only briefly."""
_MOST_CELLS, _MOST_CELLS_OF_MANY_STATES = 400_000, 2000
"""New cells in one search. The first keeps a certificate under 10 MB."""
_FIRST_TIME, _LEAST_SHARE = 0.1, 0.01
"""If halving has proved less than this fraction of the box after that fraction of the time, the basin is grown.
Where cells land in each other, halving grows outward by itself once it has a start, so growing gets as long again."""
_SINGLE_SCALES = 2.0 ** -np.concatenate([np.arange(1, 17) / 4, np.arange(9, 25) / 2, np.arange(13, 37)])
"""These are tried as one cell each, all at once. The steps are finest where the answer is most use."""
_AIMED_GROWTH, _MOST_GROWTH = 4.0, 16.0
"""Each copy should take this many times the work of the last, and is given up at this many times."""
_LEAST_CELLS = 64
"""The work of a copy counts as that of at least this many cells, as fewer are hardly quicker to follow."""
_LEAST_FACTOR = 1.02
"""A copy that is larger by less than this is not worth a new search."""
_LEAST_EXPONENT = 2.0
"""The work is taken to grow at least as this power of the scale, and at most as the volume does."""
_TIME_AIMED_AT = 0.6
"""The last copy should need this fraction of the time that is left, as one that is not finished proves nothing."""
_WORK_LOOK_SECONDS = 0.05
"""How often the search of a copy is asked whether to give it up."""

NewSearch = Callable[[Partition], CellSearch[BasinSets]]


def searched(goal: Landing, budget: Budget, enough: float, status: Status, *, may_grow: bool) -> CellSearch[BasinSets]:
    """Halve the box until the fraction `enough` is open. If that starts badly, begin again from the equilibrium."""
    cells, x = goal.cells, goal.reach.x
    most_cells = _MOST_CELLS if x <= FEW_STATES else _MOST_CELLS_OF_MANY_STATES

    def new_search(tree: Partition) -> CellSearch[BasinSets]:
        return CellSearch(copy(goal), tree, budget.deadline, most_cells, budget.interrupt)

    search = new_search(cells.partition)
    status.doing, status.share = "proving cells", lambda: search.share
    if cells.outside is not None:
        search.surround(cells.outside)
    if cells.inner is not None and len(cells.steps) == 1:
        _proves_inner(search, math.inf, search.must_stop)
    search.run(enough, pause=budget.part(_FIRST_TIME).deadline)

    center = (anchor(cells, goal.equilibrium) - cells.box[0]) / (cells.box[1] - cells.box[0])
    chains = x <= MOST_STATES_TO_CHAIN
    is_stuck = not _surrounds(search.tree, center) or (not chains and search.share < _LEAST_SHARE)
    if may_grow and is_stuck and cells.share < _LEAST_SHARE and ((center >= 0) & (center <= 1)).all():
        status.doing = "growing the basin from the equilibrium"
        scale = Scaled.of(cells, Tree.of(cells), goal.equilibrium).scale
        if start := (search, scale) if scale else _largest_single_cell(new_search, center):
            larger = _grown(new_search, center, *start, budget.part(_FIRST_TIME if chains else 1.0))
            search = larger if larger.share > cells.share else search
        status.doing = "proving cells"
    search.run(enough)
    return search


def _surrounds(tree: Tree, center: Array) -> bool:
    """Whether proved cells hold all points of the box next to this one."""
    low, high = np.clip([center - GRID, center + GRID], 0.0, 1.0)
    return bool(np.isfinite(tree.rank_over(low[None], high[None], MOST_RANK)[0]))


def _largest_single_cell(new_search: NewSearch, center: Array) -> tuple[CellSearch[BasinSets], float] | None:
    """A search that has proved the largest copy that lands as one cell, and its scale. `center` is in the tree.

    The smallest copies lie in the core from the start, so there is one even if no time is left.
    """
    probing = new_search(Partition.undivided(len(center)))
    goal, boxes = probing.goal, np.array([_shrunk(center, scale) for scale in _SINGLE_SCALES])
    assert isinstance(goal, Landing)
    cells = goal.starting(probing.tree, np.arange(len(boxes)), (boxes[:, 0], boxes[:, 1]), np.zeros(len(boxes)))
    best = cells[np.isfinite(cells.ranks)][:1]
    while len(cells) and not probing.must_stop():
        cells, ended = goal.advance(probing.tree, cells)
        best = best.joined(ended[np.isfinite(ended.ranks)])
        best = best[np.argsort(best.nodes)[:1]]
        cells = cells[cells.nodes < best.nodes.min(initial=len(boxes))]
    if not len(best):
        return None
    (chosen,) = best.nodes
    search = new_search(Partition.undivided(len(center), boxes[chosen]))
    best.nodes = search.tree.cut_out_inner()
    search.record(best)
    search.waiting = search.tree.open_cells()
    return search, float(_SINGLE_SCALES[chosen])


def _grown(
    new_search: NewSearch, center: Array, best: CellSearch[BasinSets], scale: float, budget: Budget
) -> CellSearch[BasinSets]:
    """From a search that has proved the copy of this `scale`, one that has proved the largest that the time allows."""
    exponent, most_factor = float(len(center)), math.inf
    steps = best.tree.steps[: best.tree.size].clip(0)
    work, seconds = max(steps.sum(), _LEAST_CELLS * max(steps.max(), 1)), 0.0

    def must_stop() -> bool:
        return budget.is_spent() or best.must_stop()

    while scale < 1 and not must_stop():
        affordable = _TIME_AIMED_AT * (budget.deadline - clock.now()) / seconds if seconds else math.inf
        factor = min(min(_AIMED_GROWTH, affordable) ** (1 / exponent), most_factor)
        if factor < _LEAST_FACTOR:
            break
        following, start = min(factor * scale, 1.0), clock.now()
        search = new_search(Partition.undivided(len(center), _shrunk(center, following)))
        if not _proves_inner(search, _MOST_GROWTH * work, must_stop):
            most_factor = math.sqrt(following / scale)
            continue
        growth = math.log(max(search.work / work, 1.0)) / math.log(following / scale)
        exponent = min(max(growth, _LEAST_EXPONENT, exponent / 2), len(center))
        best, scale, work = search, following, max(search.work, work)
        seconds = clock.now() - start + search.check_seconds
    return best


def _proves_inner(search: CellSearch[BasinSets], most_work: float, must_stop: Callable[[], bool]) -> bool:
    """Try the inner box alone. The search can then go on to the rest."""
    (inner,) = search.waiting = search.tree.cut_out_inner()
    others = np.setdiff1d(search.tree.open_cells(), inner)
    while not (search.has_ended or search.must_stop() or must_stop() or search.work > most_work):
        search.run(pause=clock.now() + _WORK_LOOK_SECONDS)
        if search.tree.misses[: search.tree.size].any():  # Some state of the copy does not converge.
            break
    search.waiting = np.append(search.waiting, others)
    return bool(np.isfinite(search.tree.highest[inner]))


def _shrunk(center: Array, scale: float) -> Array:
    """The unit box shrunk about the centre, with its faces moved out to the grid."""
    low, high = (center + scale * (end - center) for end in (0.0, 1.0))
    return np.clip(np.array([np.floor(low / GRID), np.ceil(high / GRID)]) * GRID, 0.0, 1.0)
