"""Each rule on the basin refuses a certificate that breaks it alone. The cells here are written out, not searched."""

import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from helpers.basin_proofs import claim, core, two_wells

import loopcert as lc
from loopcert.certificates.cells import GRID, LEAF, MOST_RANK, MOST_STEPS, OPEN, Cells, Partition
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.certificates.checker.reach import following, tree
from loopcert.certificates.checker.reach.cell_images import CellImages
from loopcert.certificates.checker.reach.periodicity import is_periodic
from loopcert.certificates.checker.rules import basin
from loopcert.certificates.statements.rounding import percent

ANY = [[-np.inf], [np.inf]]


def one_cell(kind, low, high, steps, **fields):
    x = len(core(kind).center)
    given = {"box": np.outer([low, high], np.ones(x)), "envelope": np.tile(ANY, x), "steps": steps, "ranks": steps}
    return claim(kind, splits=LEAF, **given | fields)


def past_a_turn(**fields):
    """One step takes the cell [4.3125, 4.5] to about [5.1, 5.3], a whole turn above a part of the cell [-1.5, 0]."""
    splits = [0, 0, 0, LEAF, LEAF, LEAF, 0, LEAF, 0, LEAF, 0, LEAF, LEAF]
    steps, ranks = [3, *[OPEN] * 5, 1], [3, *[OPEN] * 5, 4]
    given = {"box": [[-1.5], [4.5]], "share": 9 / 32, "splits": splits, "steps": steps, "ranks": ranks}
    return claim("turning", envelope=ANY, **given | fields)


def halved(times):
    """Only the first cell is ever halved, and nothing is claimed."""
    none = [OPEN] * (times + 1)
    return claim(share=0.0, splits=[0, *[0, LEAF] * (times - 1), LEAF, LEAF], steps=none, ranks=none)


THREE_CELLS = [0, LEAF, 0, LEAF, LEAF]
THIRD_CUT_AGAIN = [0, LEAF, 0, 0, LEAF, LEAF, LEAF], [OPEN] * 4, 0.0


def cut_about(inner, splits=THREE_CELLS, steps=(1, 2, OPEN), share=3 / 8):
    """With the inner box [1/8, 3/8], the cells are [0, 1], [1, 3] and [3, 8]."""
    return claim(inner=inner, splits=splits, steps=steps, ranks=steps, share=share)


def by_way_of_outside(box=(4, 8), slab=2, tree_outside=(THREE_CELLS, [[3 / 8], [5 / 8]]), **fields):
    """One step takes the box [4, 8] into the slab [-2, 4] below it, and `slab` more take that into the core."""
    splits, inner = tree_outside
    steps = [slab, *[OPEN] * (len(splits) // 2)]
    given = {"ranks": 1 + slab, "outside": Partition(1, splits, steps, steps, inner)}
    return one_cell("plain", *box, 1, **given | fields)


def slabs(steps, splits=THREE_CELLS, states=1):
    """A tree outside a box, which by default is the slab below it, the box, and the slab above it."""
    return Partition(states, splits, steps, steps, np.tile([[3 / 8], [5 / 8]], states))


def two_states(box, ranks, outside):
    return claim("memory", box=box, envelope=np.tile(ANY, 2), splits=LEAF, steps=1, ranks=ranks, outside=outside)


def broken_rules(certificate):
    """With no tree there are no cells to measure or to flow, and with no flow there is nothing to order."""
    needs = {"share": "tree", "flow": "tree", "order": "broken", "envelope": "broken"}
    assert lc.check(replace(certificate, basin=None))
    broken = []
    with np.errstate(all="ignore"):
        proof = basin.BasinProof(Proof(certificate))
        proof.level = 0.0
        for rule in basin.RULES:
            try:
                if hasattr(proof, needs.get(rule.__name__, "cells")):
                    rule(proof)
            except (Refused, np.linalg.LinAlgError):
                broken.append(rule.__name__)
    return broken


TRUE = {
    "cells land in cells": claim,
    "cells land in the core": lambda: claim(steps=[3, 1, 2]),
    "ranks need not be sharp": lambda: claim(ranks=[MOST_RANK, 5, 70]),
    "an open cell": lambda: claim("wells", share=0.25, steps=[OPEN, 1, OPEN], ranks=[OPEN, 1, OPEN]),
    "no cell": lambda: halved(40),
    "a turn to the core": lambda: one_cell("turning", 5, 7, 2, angles=[0]),
    "a turn to a cell": lambda: past_a_turn(angles=[0]),
    "memory": lambda: claim("memory", steps=[4, 2, 3], ranks=[4, 2, 3]),
    "a fresh filter": lambda: one_cell("own filter", 0, 8, 6),
    "a shared filter at the start": lambda: one_cell("filter", -0.01, 0.01, 0),
    "a global core of any size": lambda: one_cell("global", -900, 900, 0, size=1000),
    "an equilibrium off the origin": lambda: claim("offset"),
    "a cell that lands only in parts": lambda: one_cell("loose", 0, 2.3, 1),
    "a cell above the box": lambda: one_cell("plain", -8, -4, 1, ranks=3, outside=slabs([OPEN, OPEN, 2])),
    "a set outside along one axis": lambda: two_states([[4, -1], [8, 1]], 9, slabs([8, OPEN, OPEN], states=2)),
    "an inner box": lambda: cut_about([[1 / 8], [3 / 8]]),
    "a cell outside the box": lambda: by_way_of_outside(envelope=[[-2.1], [8.1]]),
    "a set across a face of the box": lambda: replace(
        cert := by_way_of_outside((2.5, 8), 3),
        basin=replace(cert.basin, splits=[0, LEAF, LEAF], steps=[1, 1], ranks=[4, 5]),
    ),
}

FALSE = {
    "partition": {
        "do not fit together": [
            lambda: claim(splits=[0, 0, LEAF, LEAF]),
            lambda: claim(splits=[]),
            lambda: by_way_of_outside(tree_outside=([0, LEAF], None)),
            lambda: claim(steps=[1, 1], ranks=[3, 1]),
        ],
        "not parts of the box": [lambda: claim(splits=[LEAF, 0, 0, LEAF, LEAF])],
        "halved more than": [
            lambda: halved(41),
            lambda: cut_about([[0.5], [0.5 + GRID]], *THIRD_CUT_AGAIN),
            lambda: cut_about([[0], [3 * GRID]], [0, 0, LEAF, 0, LEAF, LEAF, LEAF], [OPEN] * 4, 0.0),
        ],
    },
    "share": {
        "stated share": [
            lambda: claim(share=np.nextafter(0.5, 1), steps=[OPEN, 1, 1], ranks=[OPEN, 1, 2]),
            lambda: claim(share=1.5),
            lambda: cut_about([[1 / 8], [3 / 8]], [0, 0, LEAF, LEAF, LEAF], (OPEN, 2, OPEN), 1 / 8),
            lambda: cut_about([[1 / 8], [3 / 8]], share=np.nextafter(3 / 8, 1)),
            lambda: claim(share=-0.5),
        ]
    },
    "periodicity": {
        "does not list": [
            lambda: one_cell("undeclared", 5, 7, 2, angles=[0]),
            lambda: one_cell("turning", -1, 1, 2, angles=[0, 0]),
        ],
        "not periodic": [lambda: one_cell("raw angle", 5, 7, 2, angles=[0])],
    },
    "entry": {
        "a dense P": [lambda: one_cell("sparse", -1e-4, 1e-4, 0), lambda: one_cell("large", -1e-4, 1e-4, 0)],
        "cannot start afresh": [lambda: one_cell("filter", -0.01, 0.01, 1)],
        "stated start": [lambda: one_cell("boxed memory", -0.01, 0.01, 1)],
        "ellipsoid of P": [lambda: one_cell("memory", 0, 8, 4, size=1.0001), lambda: claim(size=1.0001)],
        "stated region": [lambda: replace(claim(), matrix=1.1 * core("plain").matrix)],
    },
    "flow": {
        "neither into the core nor": [
            lambda: one_cell("plain", 4, 8, 2),
            lambda: one_cell("plain", -8, -4, 2),
            lambda: claim(share=0.75, steps=[1, 1, OPEN], ranks=[3, 1, OPEN]),
            lambda: claim("memory", steps=[1, 2, 3], ranks=[9, 2, 3]),
            lambda: one_cell("turning", 5, 5.5, 2),
            past_a_turn,
            lambda: by_way_of_outside(slab=OPEN, ranks=3),
            lambda: by_way_of_outside(slab=0, ranks=3, outside=Partition(1, THREE_CELLS, [0, -1, -1], [0, -1, -1])),
            lambda: by_way_of_outside((7, 8), 3),
            lambda: two_states([[4, -8], [8, 8]], 1, slabs([OPEN] * 3, [1, LEAF, 1, LEAF, LEAF], 2)),
            lambda: claim(
                box=[[-8], [-2.5]],
                share=0.5,
                envelope=ANY,
                splits=[0, LEAF, LEAF],
                steps=[1, OPEN],
                ranks=[5, OPEN],
                outside=slabs([OPEN, OPEN, 3]),
            ),
            lambda: by_way_of_outside(slab=OPEN, ranks=3, tree_outside=([0, LEAF, LEAF], [[0], [5 / 8]])),
            lambda: by_way_of_outside(
                (-8, -4),
                3,
                ([0, LEAF, LEAF], [[3 / 8], [1]]),
                outside=Partition(1, [0, LEAF, LEAF], [OPEN] * 2, [OPEN] * 2, [[3 / 8], [1]]),
            ),
            lambda: replace(
                cert := by_way_of_outside((2.5, 8), 3),
                basin=replace(cert.basin, share=0.5, splits=[0, LEAF, LEAF], steps=[OPEN, 1], ranks=[OPEN, 5]),
            ),
            lambda: one_cell("turning", 3, 4, 30, angles=[0]),
            lambda: one_cell("pole", 4, 8, 5),
            lambda: one_cell("plain", 1e307, 1.7e308, 3),
            lambda: one_cell("plain", -1.7e308, 1.7e308, 3),
        ],
        "singular": [lambda: one_cell("memory", 0, 8, 4, frame=[[0.01, 0.01], [0.01, 0.01]])],
    },
    "order": {
        "not proved before": [
            lambda: claim(ranks=[2, 1, 2]),
            lambda: cut_about([[1 / 8], [7 / 8]]),
            lambda: by_way_of_outside(ranks=2),
            lambda: by_way_of_outside(slab=1),
            lambda: by_way_of_outside((2, 8), 3, ranks=MOST_RANK),
            lambda: claim(steps=[3, 1, 1], ranks=[2, 1, 2]),
            lambda: past_a_turn(angles=[0], ranks=[3, *[OPEN] * 5, 3]),
            lambda: one_cell("wells", 5, 7, 1, ranks=MOST_RANK),
            lambda: claim(
                "wells",
                box=[[4.5], [8.5]],
                envelope=ANY,
                splits=[0, LEAF, LEAF],
                steps=[1, 1],
                ranks=[1, 2],
            ),
        ]
    },
    "envelope": {
        "bounds an angle": [
            lambda: one_cell("turning", 5, 7, 2, angles=[0], envelope=[[-100], [np.inf]]),
            lambda: one_cell("turning", 5, 7, 2, angles=[0], envelope=[[-np.inf], [100]]),
        ],
        "the ellipsoid leaves": [
            lambda: claim(envelope=[[-0.9], [8.1]]),
            lambda: one_cell("plain", 0, 0.5, 0, envelope=[[-1.1], [0.9]]),
            lambda: one_cell("global", -5, 5, 0, size=1000, envelope=[[-10], [10]]),
        ],
        "the flow of a cell leaves": [
            lambda: claim(envelope=[[-1.1], [7.999]]),
            lambda: by_way_of_outside(envelope=[[-1.9], [8.1]]),
            lambda: one_cell("bump", 7.5, 8, 6, envelope=[[-16], [8.1]]),
        ],
    },
}


@pytest.mark.parametrize("name", TRUE)
def test_true_claims_are_accepted(name):
    answer = lc.check(TRUE[name]())
    assert answer, answer.reason


@pytest.mark.parametrize("rule", sorted({*FALSE, *(rule.__name__ for rule in basin.RULES)}))
def test_each_condition_of_each_rule_alone_refuses(rule):
    # A cell that lands nowhere has no rank to rest on, and one that becomes undefined is in no box.
    also = {"flow": {"order", "envelope"}}.get(rule, set())
    for message, makers in FALSE[rule].items():
        for number, make in enumerate(makers):
            answer = lc.check(certificate := make())
            assert answer.rule == rule and message in answer.reason, (message, number, answer)
            assert set(broken_rules(certificate)) - also == {rule}, (message, number)


def test_a_cell_cannot_rest_on_itself_with_no_step(monkeypatch):
    """Rounding makes a cell stick out of itself, so its neighbours are given a rank of zero here."""
    monkeypatch.setattr(tree.Tree, "rank_over", lambda self, low, high, enough: np.zeros(len(low)))
    assert lc.check(one_cell("wells", 5, 7, 0)).rule == "order"


def test_a_cell_that_fails_by_its_size_alone_is_tried_in_halves(monkeypatch):
    monkeypatch.setattr(following, "RETRIES", 0)
    assert lc.check(TRUE["a cell that lands only in parts"]()).rule == "flow"


@pytest.mark.parametrize("place", [0, 3000, -1])
def test_one_false_cell_is_found_in_any_batch(place):
    count = 2**13
    steps, splits = np.full(count, 3), [0] * (count - 1) + [LEAF] * count
    cert = claim(box=[[2], [8]], splits=splits, steps=steps, ranks=steps)
    assert lc.check(cert) and count > 2 * CellImages(cert, cert.basin).batch
    ranks = steps - np.eye(1, count, place % count)[0]
    assert lc.check(replace(cert, basin=replace(cert.basin, ranks=ranks))).rule == "order"


def test_the_core_leaves_room_for_the_error_of_the_equilibrium():
    cert = claim("offset")
    blurred = replace(cert, equilibrium_radius=np.full(len(cert.equilibrium), 0.02))
    assert basin.core_level(Proof(cert), cert.basin.frame) == pytest.approx(0.99, abs=1e-3)
    assert basin.core_level(Proof(blurred), cert.basin.frame) >= 0.99 + 0.02 * np.sqrt(cert.P[0, 0])


@pytest.mark.parametrize("size", [0.0, 1e-200, 1e200, 1e308])
@pytest.mark.parametrize("kind", ["plain", "global"])
def test_a_frame_out_of_range_is_refused(kind, size):
    assert lc.check(one_cell(kind, -1, 1, 0, frame=[[size]])).rule == "entry"


def test_a_false_claim_of_long_flows_is_refused_after_few_steps(monkeypatch):
    steps, step = [], CellImages.step
    monkeypatch.setattr(CellImages, "step", lambda self, sets: steps.append(len(sets)) or step(self, sets))
    assert lc.check(one_cell("pole", 5.1 - 1e-12, 5.1 + 1e-12, MOST_STEPS)).rule == "flow"
    assert len(steps) < 100


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"box": [[1], [1]]}, "lower ends below"),
        ({"box": [[0], ["inf"]]}, "box must hold real numbers"),
        ({"box": [0, 8]}, "two rows"),
        ({"box": [[], []], "envelope": [[], []]}, "two rows"),
        ({"box": [[0, 0], [8, 8]], "envelope": [[0, 0], [8, 8]]}, "must have shapes"),
        ({"envelope": [[float("nan")], [9]]}, "NaN"),
        ({"envelope": [[None], [9]]}, "envelope"),
        ({"frame": [1.0]}, "must have shapes"),
        ({"share": [1, 1]}, "single numbers"),
        ({"share": "all"}, "share"),
        ({"generators": 0}, "generators"),
        ({"generators": 10**9}, "generators"),
        ({"generators": []}, "single numbers"),
        ({"inner": [[0.1], [0.5]]}, "inner must be two rows of 1 multiples"),
        ({"inner": [[0.5], [1.5]]}, "inner must be"),
        ({"inner": [0.25, 0.5]}, "inner must be"),
        ({"outside": [1]}, "outside must be a JSON object"),
        ({"outside": {"dimensions": 2, "splits": [-1], "steps": [-1], "ranks": [-1]}}, "box's 1 dimensions"),
        ({"angles": [1]}, "angles"),
        ({"angles": [-1]}, "angles"),
        ({"splits": [1, 0, -1, -1, -1]}, "splits"),
        ({"splits": [[0, 0, -1, -1, -1]]}, "one row"),
        ({"splits": {"0": 0}}, "splits"),
        ({"steps": [1, 1, 0.5]}, "whole numbers"),
        ({"steps": [1, 1, MOST_STEPS + 1]}, "whole numbers"),
        ({"steps": [1, 1, -2]}, "whole numbers"),
        ({"ranks": [3, 1, 2**63]}, "ranks"),
        ({"ranks": [3, 1, 10**400]}, "ranks"),
        ({"ranks": [3, 1, -1]}, "agree on which are open"),
        ({"ranks": [3, 1]}, "the same cells"),
        ({"rate": 0.5}, "unknown fields"),
    ],
)
def test_a_malformed_file_names_its_fault(edit, message, tmp_path):
    claim().save(path := tmp_path / "cert.json")
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"basin": document["basin"] | edit}))
    with pytest.raises(lc.InputError, match=message):
        lc.load_certificate(path)


@pytest.mark.parametrize(("states", "nodes"), [(1, 4_000_001), (100, 400_001)])
def test_a_tree_too_large_for_memory_is_refused(states, nodes):
    box = np.outer([0, 1], np.ones(states))
    with pytest.raises(lc.InputError, match="limit of"):
        Cells(box, 0.0, box, [], np.eye(states), 8, np.zeros(nodes), [], [])


def random_tree(rng, states, nodes, open_share):
    """`splits`, `ranks` and each cell's corners, listed by a plain queue."""
    queue, splits, corners = [np.outer([0.0, 1.0], np.ones(states))], [], []
    for box in queue:
        if len(queue) < nodes and (len(queue) < 8 or rng.random() < 0.8):
            splits.append(axis := rng.integers(states))
            queue += [box.copy(), box.copy()]
            queue[-2][1, axis] = queue[-1][0, axis] = box[:, axis].mean()
        else:
            splits.append(LEAF)
            corners.append(box)
    ranks = np.where(rng.random(len(corners)) < open_share, OPEN, rng.integers(0, 12, len(corners)))
    return splits, ranks, np.array(corners)


def test_random_claims_that_are_accepted_are_true():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(60):
        splits, _, corners = random_tree(rng, 1, 9, 0)
        low, width = rng.uniform(-4, 1), rng.uniform(2, 10)
        corners = low + width * corners[..., 0]
        steps = np.where(rng.random(len(corners)) < 0.15 + 0.6 * (corners[:, 1] > 3), OPEN, rng.integers(1, 4))
        ranks = np.where(steps == OPEN, OPEN, np.ceil(abs(corners).max(axis=1) * rng.uniform(0.5, 2)) + steps - 1)
        top = rng.uniform(1, 5)
        given = {"box": [[low], [low + width]], "envelope": [[-5], [top]], "steps": steps, "ranks": ranks}
        outcomes.append(lc.check(claim("wells", share=0.0, splits=splits, **given)).rule)
        if outcomes[-1] is None:
            for ends, rank in zip(corners[steps != OPEN], ranks[steps != OPEN], strict=True):
                x = np.linspace(*ends, 50)
                for _ in range(int(rank)):
                    assert x.max() <= top
                    x = two_wells(x) - 0.01 * np.tanh(x)
                assert abs(x).max() <= 1
    assert set(outcomes) == {None, "flow", "order", "envelope"}


@pytest.mark.parametrize("states", [1, 2, 4])
def test_the_tree_against_a_plain_list_of_cells(states, monkeypatch):
    monkeypatch.setattr(tree, "_MOST_PAIRS", 300)
    rng = np.random.default_rng(states)
    splits, ranks, corners = random_tree(rng, states, 300, 0.03)
    unit = np.outer([0, 1], np.ones(states))
    made = tree.Tree.of(Cells(unit, 0.0, unit, [], np.eye(states), 8, splits, np.minimum(ranks, 0), ranks))
    nodes = np.flatnonzero(np.array(splits) == LEAF)
    assert np.array_equal(np.stack([made.low[nodes], made.high[nodes]], axis=1), corners)
    sizes = np.prod(corners[:, 1] - corners[:, 0], axis=1)
    assert made.share_of(nodes[ranks != OPEN]) == sum(map(Fraction, sizes[ranks != OPEN]))

    middle, half = rng.uniform(size=(600, states)), 10 ** rng.uniform(-3, -0.5, (600, states))
    low, high = middle - half, middle + half
    low[:200], high[:200] = np.floor(16 * low[:200]) / 16, np.ceil(16 * high[:200]) / 16  # These end on faces.
    rank, is_inside = np.where(ranks == OPEN, np.inf, ranks), ((low >= 0) & (high <= 1)).all(axis=1)

    def highest(meets):
        return np.where(is_inside, np.where(meets.all(axis=2), rank, 0).max(axis=1), np.inf)

    overlapped = highest((low[:, None] < corners[:, 1]) & (high[:, None] > corners[:, 0]))
    touched = highest((low[:, None] <= corners[:, 1]) & (high[:, None] >= corners[:, 0]))
    assert 100 < np.isfinite(touched).sum() < 590
    for enough in (0.0, 8.0, rng.integers(-3, 14, 600), MOST_RANK):
        found = made.rank_over(low, high, enough)
        assert (overlapped <= found).all() and (found <= np.maximum(touched, enough)).all()
    holder = ((corners[:, 0] <= middle[:, None]) & (middle[:, None] < corners[:, 1])).all(axis=2).argmax(axis=1)
    assert np.array_equal(made.rank_at(middle), rank[holder])
    for wild in (np.nan, np.inf, -np.inf):
        bad = np.where(np.arange(states) == 0, wild, middle)
        assert np.isinf([made.rank_over(bad, high, 0), made.rank_over(low, bad, 0), made.rank_at(bad)]).all()


def swinging(force, reads=np.sin, **options):
    """An angle, its speed and a second angle."""

    def derivative(x, u):
        return [x[1], force(x[0], x[2]) + u[0], x[1]]

    options = {"method": "euler", "dt": 0.1} | options
    plant = lc.Plant.from_function(derivative, 3, 1, outputs=lambda x: [reads(x[0]), x[1]], **options)
    return lc.Loop(plant, lc.Network.mlp([[[1.0, 0.5]], [[-1.0]]]))


def mapping(function):
    plant = lc.Plant.from_function(lambda x, u: function(*x), 3, 1, outputs=lambda x: [x[1]])
    return lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-1.0]]]))


def remembering():
    """The controller's memory takes up the angle, and acts on nothing."""
    plant = lc.Plant(np.eye(3), np.zeros((3, 1)))
    return lc.Loop(plant, lc.Network([lc.Layer([[1.0, 0, 0]], R=[[0.5]]), lc.Layer([[0.0]])]))


@pytest.mark.parametrize(
    ("make", "angles", "expected"),
    [
        (lambda: swinging(lambda a, b: np.sin(2 * a)), [0], True),
        (lambda: swinging(lambda a, b: np.sin(a / 2)), [0], False),
        (lambda: swinging(lambda a, b: np.sin(a * (1 + 2**-52))), [0], False),
        (lambda: swinging(lambda a, b: np.tan(a / 2)), [0], True),
        (lambda: swinging(lambda a, b: np.tan(a / 4)), [0], False),
        (lambda: swinging(lambda a, b: np.cos(a + 0.3) * np.exp(np.sin(-3 * a))), [0], True),
        (lambda: swinging(lambda a, b: a * np.sin(a)), [0], False),
        (lambda: swinging(lambda a, b: np.sin(a * b)), [0], False),
        (lambda: swinging(lambda a, b: np.sin(a**2)), [0], False),
        (lambda: swinging(lambda a, b: 10 * a), [0], False),
        (lambda: swinging(lambda a, b: np.sin(a), reads=lambda a: a), [0], False),
        (lambda: swinging(lambda a, b: np.sin(a), method="rk4", substeps=2), [0], True),
        (lambda: swinging(lambda a, b: np.sin(a / 2), method="rk4"), [0], False),
        (lambda: swinging(lambda a, b: np.sin(a - b), method="rk4"), [0, 2], True),
        (lambda: swinging(lambda a, b: np.sin((a - b) / 2)), [0, 2], False),
        (lambda: swinging(lambda a, b: a - b), [0, 2], False),
        (lambda: swinging(lambda a, b: np.sin(a) + b), [0], True),
        (lambda: swinging(lambda a, b: np.sin(a) + b), [0, 2], False),
        (lambda: mapping(lambda a, v, b: [2 * a + b, v, a + b]), [0, 2], True),
        (lambda: mapping(lambda a, v, b: [2 * a + b, v, a + b]), [0], False),
        (lambda: mapping(lambda a, v, b: [a / 2, v, b]), [0], False),
        (remembering, [0], False),
    ],
)
def test_periodicity(make, angles, expected):
    loop = make()
    assert is_periodic(loop, angles) == expected
    if expected:
        x = np.random.default_rng(0).uniform(-1, 1, (10, 3))
        for angle in angles:
            turned = lc.simulate(loop, x + 2 * np.pi * np.eye(3)[angle], 1).x[1]
            turns = (turned - lc.simulate(loop, x, 1).x[1]) / (2 * np.pi)
            turns[:, angles] -= np.rint(turns[:, angles])
            assert abs(turns).max() < 1e-12


@pytest.mark.parametrize(
    ("share", "text"), [(0, "0%"), (1e-5, "under 0.01%"), (2 / 3, "66.66%"), (1 - 2**-53, "99.99%"), (1, "100%")]
)
def test_a_share_is_never_rounded_up(share, text):
    assert percent(share) == text
