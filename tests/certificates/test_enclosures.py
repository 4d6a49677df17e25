"""Every row of `ENCLOSURES` against mpmath, and containment by subdivision against dense samples.

The truth for a row is its formula in `FUNCTIONS`, the one that is simulated, evaluated in high precision.
"""

from dataclasses import replace
from functools import cache
from itertools import pairwise, product
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from mpmath import mpf
from scipy import special

import loopcert as lc
from loopcert.certificates.checker.arithmetic.balls import TINY, Ball
from loopcert.certificates.checker.arithmetic.nonlinearity import ENCLOSURES, enclosure
from loopcert.certificates.checker.arithmetic.nonlinearity.base import LIBRARY_ERROR, LINE_ROUNDING
from loopcert.certificates.checker.proof import Proof
from loopcert.certificates.checker.reach import subdivision
from loopcert.systems.functions import FUNCTIONS
from loopcert.verify import sector_constants

BITS = 1200
"""Enough to add the least float to one."""
NOISE = mpf(2) ** (20 - BITS)
LARGEST = np.finfo(float).max
PARAMETERS = {
    "leaky_relu": ["(0.01)", "(1)"],
    "saturation": ["(-1, 1)", "(0.5, 2)", "(-inf, 0)", "(-1, inf)"],
    "slope_restricted": ["(-0.5, 2)"],
    "power": ["(2)", "(3)", "(32)", "(-1)", "(-2)", "(-31)"],
}
ROWS = [
    name + parameters
    for name in ENCLOSURES
    if not (FUNCTIONS[name].is_paired or FUNCTIONS[name].is_uncertain)
    for parameters in PARAMETERS.get(name, [""])
]
every_row = pytest.mark.parametrize("f", list(map(lc.Activation.parse, ROWS)), ids=ROWS)

MP = SimpleNamespace(**vars(mpmath), arctan=mpmath.atan, arctanh=mpmath.atanh, abs=abs, maximum=max, minimum=min)
MP.clip = lambda h, low, high: min(max(h, low), high)
MP.erfc = lambda x: mpmath.erfc(MP.clip(x, -40, 40))  # Beyond that it moves by less than the noise.


@pytest.fixture(autouse=True)
def quiet_and_precise():
    with np.errstate(all="ignore"), mpmath.workprec(BITS):
        yield


def exact(f, h):
    """σ(h), or `None` where it has no real value."""
    try:
        value = mpmath.mpmathify(f.function.value(MP, mpf(h), f.low, f.high))
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mpf) and mpmath.isfinite(value) else None


def is_regular(f, h):
    """Whether σ has a value on both sides of h, and no pole at it."""
    step = (abs(h) or 1) * mpf(2) ** (100 - BITS)
    before, here, after = (exact(f, h + k * step) for k in (-1, 0, 1))
    return None not in (before, here, after) and abs(after - here) <= 1e-9 * (1 + abs(after))


def seeded_intervals(f):
    """Rows low, star and high: of every size, and ending at, just short of and just past each special point."""
    rng, found = np.random.default_rng(0), []
    for center in rng.uniform(-4, 4, 12):
        found.append(center + 10 ** rng.uniform(-2, 1.3, 2) * [-1, 1])
    for center in rng.choice([-1, 1], 14) * 10 ** np.append(rng.uniform(-300, 300, 4), rng.uniform(-12, 12, 10)):
        found.append(center + abs(center) * 10 ** rng.uniform(-16, 0.5, 2) * [-1, 1])
    for point in {0.0, np.pi / 2, -np.pi, 3**-0.5, 200_001 * np.pi / 2, *f.kinks}:
        for side, gap in product((-1, 1), (0.0, 1e-13, -1e-7)):
            found.append(sorted(point + side * np.array([gap, 10 ** rng.uniform(-6, 0.4)])))
    found += [(-size, size / 3) for size in (1e-320, 1e-125, TINY, 100 * TINY, 1e-100, 30, 1e9, 1e160, LARGEST)]
    found += [(1e-320, 1e-300), (1e-200, 1e-150), (700, 720), (720, 800), (-800, -700), (4e9, 6e9), (1e300, LARGEST)]
    found += [(-np.inf, np.inf), (-np.inf, -0.3), (-np.inf, 2), (0, np.inf), (1e-3, np.inf), (1.5, 1.5), (0, 0)]
    low, high = np.array(found).T
    share = rng.uniform(size=len(low))
    start, stop = np.where(low == -np.inf, np.minimum(high, 0) - 3, low), np.where(high == np.inf, 3, high)
    return np.array([low, np.clip(share * start + (1 - share) * stop, low, high), high])


def sample_points(f, low, star, high, rng):
    """The ends, neighbours of star, kinks, multiples of π/2, and a few at random."""
    low, star, high = mpf(max(low, -LARGEST)), mpf(star), mpf(min(high, LARGEST))
    quarter = mpmath.floor(star / (mpmath.pi / 2))
    points = [low, high, star, mpf(0), *map(mpf, f.kinks), *((quarter + k) * mpmath.pi / 2 for k in range(-1, 3))]
    for end in (low, high):
        points += [star + share * (end - star) for share in (1e-12, *rng.uniform(size=2))]
        points.append(end + 1e-12 * (star - end))
    return sorted({point for point in points if low <= point <= high})


@cache
def samples(f):
    """The intervals in the domain, and for each a table of σ."""
    rng, intervals = np.random.default_rng(1), seeded_intervals(f)
    intervals = intervals[:, enclosure(f).is_defined(intervals[0], intervals[2])]
    assert intervals.shape[1] > 30
    return intervals, [{h: exact(f, h) for h in sample_points(f, *interval, rng)} for interval in intervals.T]


def holds(least, truth, most, noise=0):
    """NaN claims nothing. `test_bounds_are_tight` sees to it that there are claims."""
    return not (truth + noise < least or truth - noise > most)


def holds_chord(least, most, table, a, b):
    noise = NOISE * (1 + abs(table[a]) + abs(table[b])) / abs(b - a)
    return holds(least, (table[b] - table[a]) / (b - a), most, noise)


def at_least(number):
    """The nearest float above."""
    return float(number) if float(number) >= number else np.nextafter(float(number), np.inf)


def test_every_function_has_an_enclosure():
    assert set(ENCLOSURES) == set(FUNCTIONS)


@every_row
def test_values_hold(f):
    (low, _, high), tables = samples(f)
    for k, (least, most) in enumerate(zip(*enclosure(f).values(low, high), strict=True)):
        assert all(holds(least, value, most, NOISE) for value in tables[k].values()), (low[k], high[k])


@every_row
def test_slopes_hold(f):
    """Every chord is a mean of those between neighbours."""
    (low, _, high), tables = samples(f)
    for k, (least, most) in enumerate(zip(*enclosure(f).slopes(low, high), strict=True)):
        assert all(holds_chord(least, most, tables[k], a, b) for a, b in pairwise(tables[k])), (low[k], high[k])


@every_row
def test_chords_hold_about_every_point_of_the_ball(f):
    (low, star, high), tables = samples(f)
    left = np.array([-at_least(mpf(b) - mpf(a)) for a, b in zip(low, star, strict=True)]) - 5e-324
    right = np.array([at_least(mpf(b) - mpf(a)) for a, b in zip(star, high, strict=True)]) + 5e-324
    mid = star + np.resize([0, 1e-3, 0, 0, -1e-3], len(star)) * np.minimum(right, 1.0)
    ball = Ball(mid, np.array([at_least(abs(mpf(a) - mpf(b))) for a, b in zip(mid, star, strict=True)]))
    for k, (least, most) in enumerate(zip(*enclosure(f).chords(ball, left, right), strict=True)):
        others = (h for h in tables[k] if h != star[k])
        assert all(holds_chord(least, most, tables[k], mpf(star[k]), h) for h in others), (low[k], star[k], high[k])


@every_row
def test_lines_hold_with_the_rounding_that_the_caller_adds(f):
    (low, star, high), tables = samples(f)
    center = np.where(np.isfinite(low + high), low / 2 + high / 2, star)
    radius = [at_least(max(c - mpf(a), mpf(b) - c)) for a, c, b in zip(low, map(mpf, center), high, strict=True)]
    for k, line in enumerate(zip(*enclosure(f).line(center, np.array(radius)), strict=True)):
        if np.isfinite(line).all():
            slope, value, error, c = map(mpf, (*line, center[k]))
            error += LINE_ROUNDING * (abs(value) + error + (1 + abs(slope)) * (abs(c) + radius[k])) + TINY
            assert all(abs(z - value - slope * (h - c)) <= error for h, z in tables[k].items()), (low[k], high[k])


@every_row
def test_the_domain_is_where_there_is_a_value_and_no_pole(f):
    rng, intervals = np.random.default_rng(1), seeded_intervals(f)
    low, star, high = intervals
    is_defined = enclosure(f).is_defined(low, high)
    if not f.function.undefined:
        assert is_defined.all()
        assert all(None not in table.values() for table in samples(f)[1])
        return
    for interval, answer in zip(intervals.T, is_defined, strict=True):
        truth = all(is_regular(f, h) for h in sample_points(f, *interval, rng))
        assert answer == truth or (truth and abs(interval).max() > 1e6), interval
    low, star, high = intervals[:, ~is_defined]
    bounds = [*enclosure(f).values(low, high), *enclosure(f).slopes(low, high)]
    bounds += enclosure(f).chords(Ball.exact(star), low - star, high - star)
    bounds.append(enclosure(f).line(star, np.maximum(star - low, high - star)).error)
    assert np.isnan(bounds).all()


@every_row
def test_an_input_that_is_not_a_number_narrows_no_bound(f):
    unknown, everywhere = np.full(1, np.nan), (np.full(1, -np.inf), np.full(1, np.inf))
    for bound in (enclosure(f).values, enclosure(f).slopes):
        (least, most), (lowest, highest) = bound(unknown, unknown), bound(*everywhere)
        assert not (least > lowest or most < highest)


@every_row
@pytest.mark.parametrize("reach", [0.1, 30, np.inf])
def test_the_search_states_sectors_that_the_checker_accepts(f, reach):
    star, low, high = np.array([0.0, 0.4, -3.0]), np.full(3, -reach), np.full(3, reach)
    stated, (least, most) = sector_constants(f, low, high, star), enclosure(f).chords(Ball.exact(star), low, high)
    assert not ((least < stated[0]) | (most > stated[1])).any()


@every_row
def test_the_flags_are_true(f):
    assert not enclosure(f).fixes_zero or exact(f, 0) == 0
    assert not enclosure(f).is_odd or all(exact(f, -h) == -exact(f, h) for h in (1e-3, 0.7, 1.9, 40))


@every_row
def test_bounds_are_tight(f):
    """On ordinary boxes, and with so many samples that a peak between two of the checker's pieces shows."""
    rng, known = np.random.default_rng(2), enclosure(f)
    star = rng.uniform(-4, 4, 300)
    left, right = 10 ** rng.uniform(-1.5, 1.3, (2, 300)) * [[-1], [1]]
    inside = known.is_defined(star + 2 * left, star + 2 * right)
    star, left, right = star[inside], left[inside], right[inside]
    assert len(star) > 20
    v = np.vstack([np.linspace(left, 1e-4 * left, 500), np.linspace(1e-4 * right, right, 500)])
    z = f(star + v)
    for (least, most), truth in (
        (known.values(star + left, star + right), z),
        (known.slopes(star + left, star + right), np.diff(z, axis=0) / np.diff(v, axis=0)),
        (known.chords(Ball.exact(star), left, right), (z - f(star)) / v),
    ):
        noise = 1e-8 * (1 + abs(truth).max(axis=0))
        assert ((least - noise <= truth) & (truth <= most + noise)).all()
        assert f.is_class or np.median((most - least) / (np.ptp(truth, axis=0) + noise)) < 1.2
    center, radius = star + (left + right) / 2, (right - left) / 2
    slope, value, error = known.line(center, radius)
    miss = abs(z - value - slope * (star + v - center)).max(axis=0)
    assert (miss <= error + 1e-12 * (1 + abs(z).max(axis=0))).all()
    assert f.is_class or (error <= 0.51 * np.ptp(z, axis=0) + 1e-12).all()


def test_a_class_holds_its_extreme_members():
    known, h = enclosure(lc.Activation("slope_restricted", -0.5, 2)), np.linspace(-3, 1, 9)
    least, most = known.values(h - 1, h + 1)
    slope, value, error = known.line(h, np.ones(9))
    for gain, offset in product((-0.5, 2), (-1, 1)):
        z = gain * (h + offset)
        assert ((least <= z) & (z <= most) & (abs(z - value - slope * offset) <= error)).all()
    assert np.array_equal(known.slopes(h - 1, h + 1), np.tile([[-0.5], [2]], 9))


@pytest.mark.parametrize("span", [1, 12, 200])
def test_the_two_neurons_of_a_product_hold_it_together(span):
    """All is bilinear in the two inputs, so the corners are the worst points."""
    rng, known = np.random.default_rng(0), enclosure(lc.Activation("product"))
    for _ in range(40):
        mid, rad, left, right = 10 ** rng.uniform(-span, span, (4, 2)) * [
            rng.choice([-1, 1], 2),
            [1e-3] * 2,
            [-1] * 2,
            [1] * 2,
        ]
        low, high = mid + left, mid + right
        values, slopes = known.values(low, high), known.slopes(low, high)
        for a, b in product(*zip(map(mpf, low), map(mpf, high), strict=True)):
            assert holds(mpf(values[0][0]) + values[0][1], a * b, mpf(values[1][0]) + values[1][1])
            assert holds(slopes[0][0], b, slopes[1][0]) and holds(slopes[0][1], a, slopes[1][1])

        sector = np.array(known.chords(Ball(mid, rad), left, right))
        stars = product(*((mpf(m) - r, mpf(m) + r) for m, r in zip(mid, rad, strict=True)))
        for (a, b), (da, db) in product(stars, product(*zip(map(mpf, left), map(mpf, right), strict=True))):
            assert holds(sector[0, 0], b + db / 2, sector[1, 0]) and holds(sector[0, 1], a + da / 2, sector[1, 1])

        slope, value, error = known.line(mid, right)
        error = (error + LINE_ROUNDING * (abs(value) + error + (1 + abs(slope)) * (abs(mid) + right)) + TINY).sum()
        for da, db in product(*((-mpf(r), mpf(r)) for r in right)):
            plane = mpf(value[0]) + value[1] + da * slope[0] + db * slope[1]
            assert not abs((da + mid[0]) * (db + mid[1]) - plane) > mpf(error)


def test_every_uncertain_row_is_tested_below():
    uncertain = {name for name in FUNCTIONS if FUNCTIONS[name].is_uncertain}
    assert uncertain == {"gain", "varying", "error", "unmodelled", "flow_error"}


def test_the_error_of_a_flow_is_any_small_gain_and_no_noise():
    error, star = enclosure(lc.Activation("flow_error", 0.25)), Ball(np.array([1e-16]), np.array([1e-15]))
    assert np.array_equal(error.chords(star, -np.ones(1), np.ones(1)), [[-0.25], [0.25]])
    assert not error.noise(star).any() and not error.is_static and not np.any(error.resting_values(star.low, star.high))


def assert_line_holds(f, truths):
    """`truths(h)` are the extreme outputs. They are affine in h, so the ends are the worst points."""
    low, _, high = seeded_intervals(f)
    center, radius = low / 2 + high / 2, high / 2 - low / 2
    lines = np.array([*enclosure(f).line(center, radius), center, radius]).T
    lines = lines[np.isfinite(lines).all(axis=1)]
    assert len(lines) > 30
    for line in lines:
        slope, value, error, c, r = map(mpf, line)
        error += LINE_ROUNDING * (abs(value) + error + (1 + abs(slope)) * (abs(c) + r)) + TINY
        assert all(abs(z - value - slope * v) <= error for v in (-r, r) for z in truths(c + v))


@pytest.mark.parametrize("ends", [(0.1, 0.7), (-3.0, 0.0), (-1e-3, 1e9), (2.0, 3.0), (1.0, 1 + 2.0**-52)])
def test_a_gain_holds_each_constant_in_its_range(ends):
    f = lc.Activation("gain", *ends)
    known, (low, star, high) = enclosure(f), seeded_intervals(f)
    for bounds in (known.values(low, high), known.resting_values(low, high)):
        for least, most, *inputs in zip(*bounds, *np.clip([low, high], -LARGEST, LARGEST), strict=True):
            assert all(least <= mpf(gain) * h <= most for gain, h in product(ends, inputs))
    for bounds in (known.slopes(low, high), known.resting_slopes(low, high), known.chords(Ball.exact(star), low, high)):
        assert (np.transpose(bounds) == ends).all()
    assert_line_holds(f, lambda h: [gain * h for gain in ends])


@pytest.mark.parametrize(("name", "gain"), [("varying", 0.3), ("error", 0.0), ("unmodelled", 0.3)])
def test_a_deviation_rests_at_zero_and_has_its_gain_about_that(name, gain):
    f = lc.Activation(name, 0.3)
    known, (low, star, high) = enclosure(f), seeded_intervals(f)
    assert not np.any([known.resting_values(low, high), known.resting_slopes(low, high)])
    assert (np.transpose(known.chords(Ball.exact(star), low - star, high - star)) == [-gain, gain]).all()
    assert not known.is_static and known.has_state == (name == "unmodelled")


def test_a_varying_gain_is_its_offset_from_rest_and_noise():
    f = lc.Activation("varying", 0.3)
    known, intervals = enclosure(f), seeded_intervals(f)
    low, star, high = intervals[:, np.isfinite(intervals).all(axis=0)]
    for least, most, a, b in zip(*known.values(low, high), map(mpf, low), map(mpf, high), strict=True):
        assert least <= -0.3 * (b - a) and 0.3 * (b - a) <= most
    for noise, h in zip(known.noise(Ball(star, abs(star) / 8)), map(mpf, star), strict=True):
        assert noise >= 0.3 * abs(h) * 9 / 8
    assert not known.noise(Ball.exact(np.zeros(1))).any()
    assert_line_holds(f, lambda h: [-0.3 * h, 0.3 * h])


def test_an_error_is_all_noise():
    f = lc.Activation("error", 0.3)
    assert (enclosure(f).noise(Ball.exact(np.zeros(2))) == 0.3).all()
    assert_line_holds(f, lambda h: [-0.3, 0.3])


def test_no_single_output_of_unmodelled_dynamics_is_bounded():
    """A delay of one step has a gain of 1, and any output at all while its input is zero."""
    known, zero = enclosure(lc.Activation("unmodelled", 0.3)), np.zeros(1)
    assert np.ravel(known.values(zero, zero)).tolist() == [-np.inf, np.inf]
    assert np.isnan(known.line(zero, zero).error).all()


RECTIFIERS = ["elu", "softplus", "silu", "gelu", "gelu_tanh"]


@pytest.mark.parametrize("name", RECTIFIERS)
def test_a_rectifier_s_curves_hold_its_derivatives_and_turn_where_they_say(name):
    f = lc.Activation(name)
    known, grid = enclosure(f), np.concatenate([np.linspace(-9, 9, 60), [-70, -38, -15, 15, 38, 70]])
    with mpmath.workprec(150):
        table = np.array([list(mpmath.diffs(lambda h: f.function.value(MP, h, 0, 0), mpf(h), 2)) for h in grid])
        np.testing.assert_allclose(f.derivative(grid), table[:, 1].astype(float), atol=1e-13)
        for order, curve in enumerate((known.value, known.slope, known.curvature)):
            assert all(map(holds, curve(grid, grid)[0], table[:, order], curve(grid, grid)[1]))
            for turn in getattr(curve, "turns", ()):
                assert abs(mpmath.diff(lambda h: f.function.value(MP, h, 0, 0), mpf(turn), order + 1)) < 1e-15
            dense = np.linspace(-70, 70, 14_001)
            (below, above), (least, most) = curve(dense, dense), curve(dense[:-300], dense[300:])
            for shift in range(0, 300, 10):
                inside = slice(shift, shift - 300)
                assert (least <= below[inside] + 1e-15).all() and (above[inside] <= most + 1e-15).all()


@pytest.mark.parametrize("name", RECTIFIERS)
def test_a_rectifier_s_global_sector_about_zero_is_that_of_relu(name):
    sector = enclosure(lc.Activation(name)).chords(Ball.exact([0.0]), np.array([-np.inf]), np.array([np.inf]))
    np.testing.assert_allclose(np.ravel(sector), [0, 1], atol=5e-3)


def test_this_machine_s_erfc_is_as_accurate_as_assumed():
    with mpmath.workprec(100):
        for x in np.random.default_rng(0).uniform([-6, -1.5], [26, 1.5], (200, 2)).ravel():
            assert abs(mpf(special.erfc(x)) / mpmath.erfc(x) - 1) < LIBRARY_ERROR / 2 * (1 + x * x)


@pytest.mark.parametrize(
    "name", ["exp", "expm1", "log", "log1p", "sin", "cos", "tan", "arctan", "tanh", "arctanh", "power"]
)
def test_this_machine_s_library_is_as_accurate_as_assumed(name):
    rng = np.random.default_rng(0)
    h = np.concatenate([rng.uniform(0, 1, 50), 10 ** rng.uniform(-20, 2.8, 50), 1 - 10 ** rng.uniform(-15, -1, 50)])
    if name in ("sin", "cos", "tan"):
        h = np.append(h, rng.integers(1, 600_000, 100) * (np.pi / 2))
    h = h[h < 1] if name == "arctanh" else h
    exponent = [-7] if name == "power" else []
    with mpmath.workprec(200):
        for point, value in zip(h, getattr(np, name)(h, *exponent), strict=True):
            assert abs(mpf(value) / getattr(MP, name)(mpf(point), *exponent) - 1) < LIBRARY_ERROR / 2


@cache
def deep_certificate(states):
    """A network of two layers on a plant with a sine and a product, resting off the origin."""
    rng = np.random.default_rng(states)
    plant = lc.Plant.from_function(lambda x, u: 0.5 * np.sin(x) + 0.3 * x * x[::-1] + u[0] + 0.05, states, 1)
    weights = [rng.standard_normal((3, states)), rng.standard_normal((2, 3)), 0.05 * rng.standard_normal((1, 2))]
    return lc.certify(lc.Loop(plant, lc.Network.mlp(weights)), objective="feasible", multiplier="sector").certificate


@pytest.mark.parametrize("states", [1, 2, 3])
def test_subdivision_proves_boxes_just_wide_enough_and_refuses_each_just_too_small(states):
    certificate, rng = deep_certificate(states), np.random.default_rng(0)
    lure = certificate.loop.lure()
    sphere = rng.standard_normal((20_000, states))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    offsets = np.vstack([sphere, sphere * rng.uniform(size=(20_000, 1))]) @ np.linalg.inv(
        np.linalg.cholesky(certificate.P)
    )
    h = lure.evaluate(certificate.center + offsets)[0] - lure.evaluate(certificate.center)[0]
    seen = np.array([h.min(axis=0), h.max(axis=0)])
    assert subdivision.stays_in_boxes(Proof(replace(certificate, bounds=1.02 * seen)))
    for side, neuron in product(range(2), range(0, lure.neurons, states)):
        bounds = 1.3 * seen
        bounds[side, neuron] = (1 - 1e-6) * seen[side, neuron]
        assert not subdivision.stays_in_boxes(Proof(replace(certificate, bounds=bounds)))


def test_subdivision_finds_a_narrow_spike_inside_the_ellipsoid():
    """The last neuron's input is zero but for a tent of height 1 and half-width 0.001, far from every cube's centre."""
    tent = lc.Layer([[1.0]] * 3, [-0.3323, -0.3333, -0.3343], "relu")
    layers = [tent, lc.Layer([[1e3, -2e3, 1e3]], activation="tanh"), lc.Layer([[0.01]])]
    certificate = lc.certify(lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network(layers)), objective="feasible").certificate
    for top, is_inside in (3.0, True), (0.999, False):
        bounds = np.array([[-9.0] * 4, [9.0, 9.0, 9.0, top]])
        assert subdivision.stays_in_boxes(Proof(replace(certificate, P=np.eye(1), bounds=bounds))) == is_inside
