"""A basin's cells and their centres, each followed until it lands in the core or in proved cells."""

import math
from typing import NamedTuple

import numpy as np

from loopcert.certificates.cells import LEAF
from loopcert.systems.matrices import Array
from loopcert.verify.compiled.compiler import Kernel, helper
from loopcert.verify.compiled.lanes import LANES, LaneArray, as_floats, minimum, rint, sqrt
from loopcert.verify.compiled.program import START, STOP, Program
from loopcert.verify.compiled.stepping import forward, image, step_points, zeros

MARGIN = 1.05
"""A set must land even if it were this much larger. The checker breaks ties between generators in its own way, and over
hundreds of steps that can make such a difference."""
SHIFT = 1e-9
"""The same for its centre, as a fraction of the box."""
_FAR = 1e6
"""A state this many boxes away has diverged."""
_LOOK_EVERY, _LONGEST_STRIDE = 4, 32
"""Looking a state up in the tree costs a few steps of a small loop. Later looks are further apart."""
_FREE = -1
"""In place of a cell's number: the lane has none."""
_MOST_CUTS = 48
"""No cell is cut this often along one axis: at two faces, and 41 times in halves. That bounds a search's stack."""
_BLAME_EVERY = 4
"""Dividing a step's errors among the cell's edges costs up to half as much again, so only some steps do it."""


class Chart(NamedTuple):
    """A state w is at origin + to_tree·w in the tree's coordinates.

    Along axis i a whole turn has the length `turns[i]`, and changes w by `turns_in_frame[i]`. Both are zero unless that
    axis is an angle.
    """

    to_tree: Array
    origin: Array
    turns: Array
    turns_in_frame: Array


class Nodes(NamedTuple):
    """The fields of a `GrowingTree` that a search of it reads. `outside_root` is 0 if there are no cells outside."""

    axis: Array
    first: Array
    cut: Array
    low: Array
    high: Array
    lowest: Array
    highest: Array
    depth: Array
    is_wanted: Array
    outside_root: int


class Rules(NamedTuple):
    """A set keeps `kept` of its errors apart, and has landed in the core once |w| ≤ `depth`.

    It is given up once its errors are `most_blur` times its own spread, and larger than that spread's mean so far, and
    larger than `harmless_blur`.
    """

    kept: int
    depth: float
    most_blur: float
    harmless_blur: float


class Flights(NamedTuple):
    """The fields of `BasinSets` that a flight changes or reads, with one row for each cell."""

    centers: Array
    generators: Array
    times: Array
    limits: Array
    pull: Array
    ranks: Array
    entries: Array
    low: Array
    high: Array
    has_turned: Array
    blame: Array


@Kernel
def fly(program: Program, chart: Chart, nodes: Nodes, rules: Rules, cells: Flights, stride: int) -> None:
    """Take up to `stride` steps of each cell, and look at it after each. With no stride, look at it as it is.

    A cell that has ended has its limit lowered to its time, and a finite rank if it is proved.
    """
    count, rows, n = cells.generators.shape
    x, waiting = len(chart.origin), 0
    sets, occupants, taken = zeros(1 + rows, n), np.full(LANES, _FREE), np.full(LANES, 0)
    box, stack = np.zeros((2, x)), np.empty(_MOST_CUTS * x, np.int64)
    for turn in range(count * max(stride, 1)):
        floats, is_empty = as_floats(sets), True
        for lane in range(LANES):
            if occupants[lane] == _FREE and waiting < count:
                occupants[lane], taken[lane], waiting = waiting, 0, waiting + 1
                _copy_set(cells, occupants[lane], floats, lane, True)
            is_empty &= occupants[lane] == _FREE
        if is_empty:
            return
        if stride:
            blamed = 0 if turn % _BLAME_EVERY else x
            signals = forward(program, sets, blamed)
            sets, errors = image(program, signals, sets, rules.kept, x), as_floats(signals.errors)
            for lane in range(LANES):
                if occupants[lane] != _FREE:
                    cells.times[occupants[lane]] += 1
                    for edge in range(blamed):
                        for entry in range(program.stages[-1, START], program.stages[-1, STOP]):
                            cells.blame[occupants[lane], edge] += errors[entry, 1 + edge, lane]
        measures = as_floats(_measured(chart, sets))
        for lane in range(LANES):
            cell, taken[lane] = occupants[lane], taken[lane] + 1
            if cell == _FREE:
                continue
            if _has_ended(chart, nodes, rules, cells, cell, measures, lane, box, stack):
                cells.limits[cell] = cells.times[cell]
            if cells.times[cell] >= cells.limits[cell] or taken[lane] >= stride:
                _copy_set(cells, cell, as_floats(sets), lane, False)
                occupants[lane] = _FREE


@Kernel
def arrive(
    program: Program, chart: Chart, nodes: Nodes, starts: Array, depths: Array, horizon: int
) -> tuple[Array, Array]:
    """Simulate from each w until it is in the core or a proved cell. Returns when that was, and the rank met there.

    The time is infinite for one that has diverged, or has not arrived by the `horizon`. Each marks as wanted the open
    cells in which it is seen, if they are no deeper than its entry of `depths`.
    """
    (count, n), x, waiting = starts.shape, len(chart.origin), 0
    times, ranks = np.zeros(count), np.zeros(count)
    v, occupants = zeros(len(program.rows), 1), np.full(LANES, _FREE)
    floats, point, w = as_floats(v), np.zeros(x), np.zeros(n)
    while True:
        stride, is_empty = _LONGEST_STRIDE, True
        for lane in range(LANES):
            if occupants[lane] == _FREE and waiting < count:
                occupants[lane], waiting = waiting, waiting + 1
                for i in range(n):
                    floats[i, 0, lane] = starts[occupants[lane], i]
            if occupants[lane] != _FREE:
                stride, is_empty = min(stride, max(int(times[occupants[lane]]) // _LOOK_EVERY, _LOOK_EVERY)), False
        if is_empty:
            return times, ranks
        for _ in range(stride):
            step_points(program, v)
        for lane in range(LANES):
            start = occupants[lane]
            if start == _FREE:
                continue
            times[start] += stride
            for i in range(n):
                w[i] = floats[i, 0, lane]
            rank = _rank_of_state(chart, nodes, w, point, depths[start])
            if rank < math.inf:
                ranks[start], occupants[lane] = rank, _FREE
            elif math.isnan(rank) or times[start] >= horizon:
                times[start], occupants[lane] = math.inf, _FREE


@helper
def _copy_set(cells: Flights, cell: int, sets: Array, lane: int, is_loaded: bool) -> None:
    """Into a lane, or out of it."""
    for i in range(sets.shape[1]):
        if is_loaded:
            sets[0, i, lane] = cells.centers[cell, i]
        else:
            cells.centers[cell, i] = sets[0, i, lane]
        for k in range(1, len(sets)):
            if is_loaded:
                sets[k, i, lane] = cells.generators[cell, k - 1, i]
            else:
                cells.generators[cell, k - 1, i] = sets[k, i, lane]


_MIDDLE, _RADIUS, _EDGE, _TURNS, _TOTALS = range(5)
"""The rows of a set's measures. For each axis: its box in the tree's coordinates, the length of the cell's edge, and
the whole turns to the equilibrium. The last row has a bound on |w|, and the sum of the errors' lengths."""


@helper
def _measured(chart: Chart, sets: LaneArray) -> LaneArray:
    (count, n), x = sets.shape, len(chart.origin)
    measures, center = zeros(_TOTALS + 1, max(x, 2)), zeros(1, n)
    for j in range(n):
        center[0, j] = sets[0, j]
    for i in range(x):
        for k in range(count):
            along = chart.to_tree[i, 0] * sets[k, 0]
            for j in range(1, n):
                along += chart.to_tree[i, j] * sets[k, j]
            measures[_RADIUS if k else _MIDDLE, i] += abs(along) if k else along
        if chart.turns[i]:
            measures[_TURNS, i] = rint(measures[_MIDDLE, i] / chart.turns[i])
            for j in range(n):
                center[0, j] -= measures[_TURNS, i] * chart.turns_in_frame[i, j]
        measures[_MIDDLE, i] += chart.origin[i]

    to_corner, to_center, spread, blur = 0.0, 0.0, 0.0, 0.0
    for j in range(n):
        furthest = abs(center[0, j])
        for k in range(1, count):
            furthest += abs(sets[k, j])
        to_corner, to_center = to_corner + furthest * furthest, to_center + center[0, j] * center[0, j]
    for k in range(1, count):
        square = sets[k, 0] * sets[k, 0]
        for j in range(1, n):
            square += sets[k, j] * sets[k, j]
        if k <= x:
            measures[_EDGE, k - 1] = sqrt(square)
            spread += measures[_EDGE, k - 1]
        else:
            blur += sqrt(square)
    measures[_TOTALS, 0], measures[_TOTALS, 1] = minimum(sqrt(to_corner), sqrt(to_center) + spread + blur), blur
    return measures


@helper
def _has_ended(
    chart: Chart,
    nodes: Nodes,
    rules: Rules,
    cells: Flights,
    cell: int,
    measures: Array,
    lane: int,
    box: Array,
    stack: Array,
) -> bool:
    """Note what one cell has reached. It has ended if it has landed, or has grown past hope."""
    x, time, spread, spreads = len(chart.origin), cells.times[cell], 0.0, 0.0
    is_turned_to_core = is_turned_to_box = False
    for i in range(x):
        middle = measures[_MIDDLE, i, lane]
        radius = MARGIN * measures[_RADIUS, i, lane] + SHIFT * (1 + abs(middle))
        cells.low[cell, i], cells.high[cell, i] = (
            min(cells.low[cell, i], middle - radius),
            max(cells.high[cell, i], middle + radius),
        )
        turns = np.rint((middle - 0.5) / chart.turns[i]) if chart.turns[i] else 0.0
        box[0, i], box[1, i] = middle - turns * chart.turns[i] - radius, middle - turns * chart.turns[i] + radius
        is_turned_to_core |= measures[_TURNS, i, lane] != 0
        is_turned_to_box |= turns != 0
        spread, spreads = spread + measures[_EDGE, i, lane], spreads + cells.pull[cell, i]

    distance, blur = MARGIN * measures[_TOTALS, 0, lane], measures[_TOTALS, 1, lane]
    if distance <= 1:
        cells.entries[cell] = min(cells.entries[cell], time)
    if distance <= rules.depth:
        cells.ranks[cell], cells.has_turned[cell] = cells.entries[cell], is_turned_to_core
        return True
    spans_state = x == cells.centers.shape[1]  # Else the cells are only for a start at zero of the other entries.
    if spans_state and time > 0 and cells.entries[cell] == math.inf and _rank_over(nodes, box, stack, False) < math.inf:
        cells.ranks[cell], cells.has_turned[cell] = time + _rank_over(nodes, box, stack, True), is_turned_to_box
        return True
    if not blur < max(rules.most_blur * spread, max(spreads / max(time, 1), rules.harmless_blur)):
        return True
    for i in range(x):
        cells.pull[cell, i] += measures[_EDGE, i, lane]
    return False


@helper
def _rank_over(nodes: Nodes, box: Array, stack: Array, is_sharp: bool) -> float:
    """A bound on the ranks of the cells that cover a box, which is the least one if it `is_sharp`.

    It is infinite unless proved cells cover the box.
    """
    meets_box = is_in_box = True
    for i in range(box.shape[1]):
        if not nodes.low[nodes.outside_root, i] <= box[0, i] <= box[1, i] <= nodes.high[nodes.outside_root, i]:
            return math.inf
        meets_box &= box[0, i] <= 1 and box[1, i] >= 0
        is_in_box &= box[0, i] > 0 and box[1, i] <= 1
    rank, stack[0], stack[1] = 0.0, 0 if meets_box else nodes.outside_root, nodes.outside_root
    size = 2 if meets_box and not is_in_box else 1
    while size and rank < math.inf:
        size -= 1
        node = stack[size]
        highest = nodes.highest[node]
        if highest <= rank:
            continue
        is_inside = True
        for i in range(box.shape[1]):
            is_inside = is_inside and box[0, i] <= nodes.low[node, i] and nodes.high[node, i] <= box[1, i]
        if is_inside or highest == nodes.lowest[node] or (highest < math.inf and not is_sharp):
            rank = highest
            continue
        if box[0, nodes.axis[node]] <= nodes.cut[node]:
            stack[size], size = nodes.first[node], size + 1
        if box[1, nodes.axis[node]] > nodes.cut[node]:
            stack[size], size = nodes.first[node] + 1, size + 1
    return rank


@helper
def _rank_of_state(chart: Chart, nodes: Nodes, w: Array, point: Array, depth: float) -> float:
    """Zero in the core, the rank of the proved cell that holds w, NaN if it has diverged, and else infinity."""
    is_in_tree, node, square = len(point) == len(w), 0, 0.0
    for i in range(len(point)):
        point[i] = 0.0
        for j in range(len(w)):
            point[i] += chart.to_tree[i, j] * w[j]
    for i in range(len(point)):
        turn = chart.turns[i]
        to_core, point[i] = np.rint(point[i] / turn) if turn else 0.0, point[i] + chart.origin[i]
        for j in range(len(w)):
            w[j] -= to_core * chart.turns_in_frame[i, j]
        if turn and abs(point[i] - 0.5) > 0.5:
            point[i] -= turn * np.rint((point[i] - 0.5) / turn)
        if not abs(point[i]) < _FAR:
            return math.nan
        if not 0 <= point[i] <= 1:
            node = nodes.outside_root
            is_in_tree &= nodes.low[node, i] <= point[i] <= nodes.high[node, i]
    for j in range(len(w)):
        square += w[j] * w[j]
    if square < 1 or not is_in_tree:
        return 0.0 if square < 1 else math.inf
    while nodes.axis[node] != LEAF:
        node = nodes.first[node] + (point[nodes.axis[node]] >= nodes.cut[node])
    if nodes.outside_root and nodes.depth[node] <= depth:
        nodes.is_wanted[node] = True
    return nodes.highest[node]
