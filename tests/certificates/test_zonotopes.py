"""The flow of sets holds the true images of their points, found in high precision, on random circuits."""

from itertools import product
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from helpers.circuits import FUNCTIONS, TRUTHS, UNCERTAIN, random_circuit, random_frame
from mpmath import mpf

import loopcert as lc
from loopcert.certificates.cells import LEAF, OPEN, Cells
from loopcert.certificates.checker.arithmetic.balls import EPS, TooLarge
from loopcert.certificates.checker.arithmetic.nonlinearity import ENCLOSURES
from loopcert.certificates.checker.reach.cell_images import CellImages
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import MOST_TERMS, SLACK, Step, Zonotopes
from loopcert.systems.circuit import Affine, Builder, Multiply, Pick

SIZES = np.array([0.0, 1e-17, 1e-14, 1e-9, 1e-3, 0.03, 0.3, 1.0])

precise = np.vectorize(mpf, otypes=[object])


@pytest.fixture(autouse=True)
def quiet_and_precise():
    with np.errstate(all="ignore"), mpmath.workprec(200):
        yield


def test_every_function_is_tried():
    assert {f.name for f in [*FUNCTIONS, *UNCERTAIN]} == set(ENCLOSURES) - {"product", "unmodelled"}


def true_step(circuit, s):
    """For states as rows. Outside a function's domain the result is complex."""
    signals, rng = [s], np.random.default_rng(0)
    for step in circuit.steps:
        sources = [signals[source] for source in step.sources]
        if isinstance(step, Affine):
            terms = (source @ precise(matrix).T for matrix, source in zip(step.matrices, sources, strict=True))
            signals.append(sum(terms, precise(step.bias)))
        elif isinstance(step, Pick):
            signals.append(np.hstack(sources)[:, step.index])
        elif isinstance(step, Multiply):
            signals.append(sources[0] * sources[1])
        else:
            signals.append(z := sources[0].copy())
            for f, index in step.groups.items():
                ends = [rng.integers(2, size=z[:, index].shape)] if f in UNCERTAIN else []
                z[:, index] = np.vectorize(UNCERTAIN.get(f) or TRUTHS[str(f)], otypes=[object])(z[:, index], *ends)
    return signals[circuit.outputs["next"]]


def precise_inverse(frame):
    return np.array((mpmath.matrix(frame.tolist()) ** -1).tolist())


@pytest.mark.parametrize(("seed", "is_uncertain"), [*product(range(48), [False]), *product(range(7), [True])])
def test_one_step_holds_the_images_of_corners_and_points(seed, is_uncertain):
    """The tracked generators must move with the point. In the plane, every face of the rest is among the directions."""
    rng, n = np.random.default_rng(seed), 1 + seed % 3
    circuit = random_circuit(rng, n, seed % 8 == 7, [*UNCERTAIN, FUNCTIONS[0]] if is_uncertain else FUNCTIONS)
    frame, origin = random_frame(rng, n), rng.uniform(-0.5, 0.5, n)
    in_frame = np.linalg.inv(frame).T
    centers = rng.uniform(-0.5, 0.5, (len(SIZES), n)) @ in_frame
    generators = SIZES[:, None, None] * rng.uniform(-0.5, 0.5, (len(SIZES), 3, n)) @ in_frame
    tracked, kept = (3, 1, 0)[seed // 3 % 3], rng.choice([1, 3, 100])
    image = Step(Staged.of(circuit, origin, frame), Zonotopes(centers, generators)).image(kept, tracked)

    is_finite = np.isfinite(image.radius() + image.center).all(axis=1)
    assert is_finite[SIZES <= 1e-3].all()
    if not any(f.is_class or f in UNCERTAIN for f in circuit.groups):
        assert (image.radius()[SIZES <= 1e-14] < 1e-5 * abs(in_frame).max()).all()
    noise = precise(np.vstack([list(product((-1.0, 1.0), repeat=3)), np.zeros(3), rng.uniform(-1, 1, (3, 3))]))
    inverse = precise_inverse(frame)
    for k in np.flatnonzero(is_finite):
        s = (precise(centers[k]) + noise @ precise(generators[k])) @ precise(frame).T + precise(origin)
        w = (true_step(circuit, s) - precise(origin)) @ inverse.T
        miss = w - precise(image.center[k]) - noise[:, :tracked] @ precise(image.generators[k])[:tracked]
        rest = image.generators[k, tracked:]
        directions = np.vstack([np.eye(n), frame, rng.standard_normal((50, n))])
        if n == 2:
            directions = np.vstack([directions, rest[:, ::-1] * [1, -1]])
        reach = abs(rest @ directions.T).sum(axis=0) + 1e-15 * abs(rest).sum(axis=0) @ abs(directions.T)
        assert (abs(miss.astype(float) @ directions.T) <= reach).all(), SIZES[k]


def test_the_random_circuits_have_bottlenecks_and_every_function():
    circuits = [random_circuit(np.random.default_rng(seed), 1 + seed % 3, seed % 8 == 7) for seed in range(48)]
    assert {str(f) for circuit in circuits for f in circuit.groups} == {*TRUTHS, "product"}
    loops = [Staged.of(circuit, np.zeros(circuit.size("s")), np.eye(circuit.size("s"))) for circuit in circuits]
    assert sum(any(stage.gathers for stage in loop.stages) for loop in loops) > 10


@pytest.mark.parametrize(("name", "edge"), [("log", 0.0), ("sqrt", 0.0), ("power(-2)", 0.0), ("tan", np.pi / 2)])
@pytest.mark.parametrize("weight", [1.0, 1e-300, 0.0])
def test_a_set_that_leaves_a_domain_has_no_image_however_little_that_neuron_matters(name, edge, weight):
    builder = Builder(s=1)
    z = builder.apply(lc.Activation.parse(name), 0)
    bounded = builder.apply(lc.Activation("tanh"), z)
    circuit = builder.finish(next=builder.affine((np.eye(1), 0), (np.array([[weight]]), bounded)))
    sets = Zonotopes(edge + np.array([[0.1], [0.3]]), np.full((2, 1, 1), 0.2))
    radius = Step(Staged.of(circuit, np.zeros(1), np.eye(1)), sets).image(8, 1).radius()[:, 0]
    assert np.isnan(radius[0]) and np.isfinite(radius[1])


def test_unmodelled_dynamics_have_no_image():
    builder = Builder(s=1)
    circuit = builder.finish(next=builder.apply(lc.Activation("unmodelled", 0.1), 0))
    image = Step(Staged.of(circuit, np.zeros(1), np.eye(1)), Zonotopes(np.zeros((1, 1)), np.zeros((1, 1, 1)))).image(
        8, 1
    )
    assert np.isnan(image.radius()).all()


def flow_of(circuit, origin, frame, box):
    """Its first state is an angle."""
    cells = Cells(box, 0.0, box, [0], frame, 4, LEAF, OPEN, OPEN)
    return CellImages(
        SimpleNamespace(
            equilibrium=origin,
            loop=SimpleNamespace(circuit=circuit, is_uncertain=False, sampled=None, is_approximated=False),
        ),
        cells,
    )


@pytest.mark.parametrize("seed", range(5))
def test_changes_of_coordinates_bound_their_own_rounding(seed):
    rng = np.random.default_rng(seed)
    frame, origin, box = random_frame(rng, 3), rng.standard_normal(3), np.sort(rng.standard_normal((2, 3)), axis=0)
    flow = flow_of(random_circuit(rng, 3), origin, frame, box)
    assert (abs(precise_inverse(frame) - precise(flow.loop.inverse.mid)) <= flow.loop.inverse.rad).all()
    w = rng.standard_normal((20, 3))
    hull = flow.hull(Zonotopes(w, np.zeros((20, 1, 3))))
    points = (precise(w) @ precise(frame).T + origin - box[0]) / (precise(box[1]) - box[0])
    assert (abs(points - hull.mid) <= hull.rad).all()


@pytest.mark.parametrize("seed", range(12))
def test_hulls_and_distances_hold_whole_trajectories(seed):
    """Cells start with a memory of zero. The first state is an angle, and for half of the seeds many turns away."""
    rng, n = np.random.default_rng(seed), 2 + seed % 2
    is_far = seed % 4 > 1
    circuit, frame, origin = random_circuit(rng, n, is_far), random_frame(rng, n), rng.uniform(-0.5, 0.5, n)
    box = np.sort(rng.uniform(-0.5, 0.5, (2, 2)), axis=0) + [1e7 * is_far, 0]
    flow = flow_of(circuit, origin, frame, box)
    widths = 2.0 ** -np.array([[3], [10], [44]])
    low = np.floor(rng.uniform(size=(3, 2)) / widths) * widths
    sets = flow.start(low, low + widths)

    start, width, inverse = precise(box[0]), precise(box[1]) - precise(box[0]), precise_inverse(frame)
    corners = np.array(list(product((0, 1), repeat=2)))[:, None]
    s = np.hstack([start + width * precise(low + corners * widths).reshape(-1, 2), precise(np.zeros((12, n))[:, 2:])])
    turn, tested = 2 * mpmath.pi * np.eye(n, dtype=int)[0], 0

    def assert_holds(boxes, points):
        is_outside = (points < precise(np.nan_to_num(boxes.low))) | (points > precise(np.nan_to_num(boxes.high)))
        assert not is_outside[:, is_finite].any()

    for _ in range(4):
        hull, states = flow.hull(sets), s.reshape(4, 3, n)
        is_finite = np.isfinite(hull.rad).all(axis=1)
        tested += is_finite.sum()
        assert_holds(flow.states(hull), states[..., :2])
        assert_holds(hull, (states[..., :2] - start) / width)
        moved, _ = flow.turned_to_box(hull)
        turns = np.rint((hull.mid - moved.mid)[:, :1] * float(width[0]) / (2 * np.pi))
        assert_holds(moved, ((states - precise(np.nan_to_num(turns)) * turn)[..., :2] - start) / width)
        w = (states - precise(np.nan_to_num(flow.turns_to_core(sets.center))) * turn - precise(origin)) @ inverse.T
        assert ((w * w).sum(axis=2).astype(float) <= flow.core_distance(sets) ** 2)[:, is_finite].all()
        s = np.vectorize(mpmath.re, otypes=[object])(true_step(circuit, s))
        sets = flow.step(sets)
    assert tested >= 6


def test_a_step_is_refused_past_the_terms_that_its_rounding_budget_covers():
    loop = Staged.of(lc.LureLoop([[0.5]], [[0.1]], [[1.0]]).circuit, np.zeros(1), np.eye(1))

    def with_generators(count):
        return Step(loop, Zonotopes(np.zeros((1, 1)), np.full((1, count, 1), 1e-5)))

    assert with_generators(MOST_TERMS - 2).image(4, 0).radius() > 0.5 * 0.159
    with pytest.raises(TooLarge, match="16,000"):
        with_generators(MOST_TERMS - 1)
    assert 18 * 1.01 * (3 * MOST_TERMS + 1) * EPS / 2 < SLACK
