"""The flow of sets holds the true images of their points, found in high precision, on random circuits."""

from itertools import product
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from mpmath import mpf

import loopcert as lc
from loopcert.certificates.cells import LEAF, OPEN, Cells
from loopcert.certificates.checker.arithmetic.balls import EPS, TooLarge
from loopcert.certificates.checker.arithmetic.nonlinearity import ENCLOSURES
from loopcert.certificates.checker.reach.cell_images import CellImages
from loopcert.certificates.checker.reach.stages import Staged
from loopcert.certificates.checker.reach.zonotopes import MOST_TERMS, SLACK, Step, Zonotopes
from loopcert.systems.circuit import Affine, Builder, Multiply, Pick

TRUTHS = {
    "tanh": mpmath.tanh,
    "sigmoid": lambda h: 1 / (1 + mpmath.exp(-h)),
    "relu": lambda h: max(h, 0),
    "leaky_relu(0.1)": lambda h: max(h, 0.1 * h),
    "saturation(-0.5, 1.0)": lambda h: min(max(h, -0.5), 1),
    "linear": lambda h: h,
    "slope_restricted(-0.5, 2.0)": lambda h: 2 * h if h > 0 else -0.5 * h,
    "sin": mpmath.sin,
    "cos": mpmath.cos,
    "atan": mpmath.atan,
    "exp": mpmath.exp,
    "abs": abs,
    "power(2.0)": lambda h: h**2,
    "power(3.0)": lambda h: h**3,
    "elu": lambda h: h if h > 0 else mpmath.expm1(h),
    "softplus": lambda h: mpmath.log(1 + mpmath.exp(h)),
    "silu": lambda h: h / (1 + mpmath.exp(-h)),
    "gelu": lambda h: h * mpmath.ncdf(h),
    "gelu_tanh": lambda h: h * (1 + mpmath.tanh(np.sqrt(2 / np.pi).item() * (h + 0.044715 * h**3))) / 2,
    "tan": mpmath.tan,
    "log": mpmath.log,
    "sqrt": mpmath.sqrt,
    "power(-1.0)": lambda h: 1 / h,
}
FUNCTIONS = [lc.Activation.parse(text) for text in TRUTHS]
UNCERTAIN = {
    lc.Activation("gain", -0.4, 1.3): lambda h, end: (-0.4, 1.3)[end] * h,
    lc.Activation("varying", 0.3): lambda h, end: (-0.3, 0.3)[end] * h,
    lc.Activation("flow_error", 0.2): lambda h, end: (-0.2, 0.2)[end] * h,
    lc.Activation("error", 0.02): lambda h, end: mpf((-0.02, 0.02)[end]),
}
"""Each output takes either `end` of what is allowed, at random."""
NARROW = ("tan", "log", "sqrt", "power(-1.0)")
"""These get inputs near 0.8, which is in their domain."""
SIZES = np.array([0.0, 1e-17, 1e-14, 1e-9, 1e-3, 0.03, 0.3, 1.0])

precise = np.vectorize(mpf, otypes=[object])


@pytest.fixture(autouse=True)
def quiet_and_precise():
    with np.errstate(all="ignore"), mpmath.workprec(200):
        yield


def test_every_function_is_tried():
    assert {f.name for f in [*FUNCTIONS, *UNCERTAIN]} == set(ENCLOSURES) - {"product", "unmodelled"}


def random_circuit(rng, n, is_affine=False, choices=FUNCTIONS):
    """Layers that read any two earlier signals. Every third is a product, and a wide one is followed by a narrow."""
    builder = Builder(s=n)
    signals = list(builder.inputs)

    def mixed(size, sources, scale=1.0, bias=0.0):
        terms = []
        for source in sources:
            shape = (size, builder.sizes[source])
            weights = rng.standard_normal(shape) * (rng.random(shape) < 0.8) / np.sqrt(2 * shape[1])
            terms.append((np.reshape(scale, (-1, 1)) * weights, source))
        return builder.affine(*terms, bias=bias + 0.3 * scale * rng.standard_normal(size))

    for layer in range(rng.integers(1, 5)):
        sources, size = [signals[-1], rng.choice(signals)], rng.integers(1, 8)
        if is_affine:
            signals.append(builder.apply(lc.Activation("linear"), mixed(size, sources)))
        elif layer % 3 == 1:
            left = mixed(size, sources)
            signals.append(builder.multiply(left, left if rng.random() < 0.2 else mixed(size, sources)))
        else:
            functions = list(rng.choice(choices, size))
            is_narrow = np.array([str(f) in NARROW for f in functions])
            signals.append(builder.apply(functions, mixed(size, sources, 1 - 0.8 * is_narrow, 0.8 * is_narrow)))
            if size > 4:
                signals.append(mixed(2, signals[-1:]))
    following = mixed(n, signals)
    if n > 1 and rng.random() < 0.5:  # The last state is a memory: it copies a neuron.
        following = builder.stack([builder.pick(following, slice(n - 1)), builder.pick(signals[1], slice(1))])
    return builder.finish(next=following)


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


def random_frame(rng, n):
    """Up to about 10⁴ in condition."""
    return rng.standard_normal((n, n)) * 10 ** rng.uniform(-3, 0, n)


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
