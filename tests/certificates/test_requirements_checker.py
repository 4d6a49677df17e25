"""The checker on requirements, with certificates that are written by hand for loops whose truth is known."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from helpers.requirements import asking, disturbed, scalar

import loopcert as lc
from loopcert.certificates import RequirementsCertificate
from loopcert.certificates.cells import LEAF, OPEN, Partition
from loopcert.certificates.certificate import Piece
from loopcert.certificates.checker.arithmetic.nonlinearity.base import LINE_ROUNDING
from loopcert.certificates.checker.arithmetic.nonlinearity.elementary import LENGTH
from loopcert.certificates.checker.requirements.cores import Box
from loopcert.certificates.checker.requirements.rules import PROOF_RULES, WITNESS_RULES
from loopcert.certificates.requirements import Coordinates, ReachProof, RecurrentSet, Witness
from loopcert.files.requirements import read_requirements

FOR_EVER = asking([-1, 1], always=["abs(x) <= 0.3"], during=[4, math.inf])
"""Under `disturbed`, |x| is at most 0.2 + 0.8 / 2^t, which is 0.25 at step 4."""
EXACT = scalar("x + tanh(u)", -0.5)


def cell(steps, rank=None, dimensions=1):
    return Partition(dimensions, [LEAF], [steps], [steps if rank is None else rank])


def coordinates(frame=1.0, origin=0.0, states=1, constants=0):
    return Coordinates(np.full(states, origin), frame * np.eye(states), np.zeros((states, constants)), 20)


def proved(asked=FOR_EVER, loop=None, **changes):
    """The box ±0.45 returns in one step, and holds x from step 2 on."""
    loop = loop or disturbed()
    proof = ReachProof(0, [0], coordinates(), cell(2), RecurrentSet([0.45], cell(3, 1)))
    return RequirementsCertificate(loop, read_requirements(asked, loop), (replace(proof, **changes),))


def finite(steps=4, loop=None, **requirement):
    return proved(asking([-1, 1], 4, **requirement), loop, cells=cell(steps), recurrent=None)


def by_ellipsoid(asked=FOR_EVER, loop=EXACT, frame=0.5, origin=0.0, steps=2, **changes):
    theorem = replace(lc.certify(EXACT, bound=0.5, multiplier="sector", rate=0.7).certificate, **changes)
    return proved(
        asked, loop, coordinates=coordinates(frame, origin), cells=cell(steps), recurrent=None, ellipsoid=theorem
    )


def broken(asked=None, loop=None, **changes):
    """From 1, and with w = 0.1, x is 0.25 at step 4."""
    loop, asked = loop or disturbed(), asked or asking([-1, 1], always=["x <= 0.24"], during=[4, 9])
    witness = Witness(0, 0, [1.0], [], [[0.1]], 4, coordinates())
    return RequirementsCertificate(loop, read_requirements(asked, loop), witnesses=(replace(witness, **changes),))


def lasting(**requirement):
    """With w = 0.1 for ever, x ends at 0.2."""
    recurrent = RecurrentSet([0.03], cell(1, dimensions=2))
    return broken(asking([-1, 1], **requirement), steps=6, coordinates=coordinates(origin=0.2), recurrent=recurrent)


WIDE = lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network.mlp([np.ones((4001, 1)), np.zeros((1, 4001))]))
FALSE = {
    "modelled": {
        "float32": [lambda: proved(loop=disturbed().uncertain(float32=True))],
        "unmodelled": [lambda: proved(loop=disturbed().uncertain(unmodelled=5))],
        "a delay of 0": [lambda: proved(loop=disturbed().uncertain(delay=(1, 1)))],
        "singular": [lambda: proved(coordinates=coordinates(0.0))],
        "at most 100": [
            lambda: proved(
                loop=disturbed().uncertain(delay=100), delay=100, coordinates=coordinates(states=101), recurrent=None
            ),
            lambda: proved(asking({"x0": 0}, 1, always="x0 <= 1"), WIDE, cells=cell(1), recurrent=None),
        ],
    },
    "partition": {
        "not those of the start box": [lambda: proved(cells=cell(2, dimensions=2))],
        "do not fit": [lambda: proved(cells=Partition(1, [0, LEAF], [2], [2]))],
    },
    "recurrence": {
        "not those of the recurrent set": [lambda: proved(recurrent=RecurrentSet([0.45], cell(3, 1, 2)))],
        "is open, or returns without a step": [
            lambda: proved(recurrent=RecurrentSet([0.45], Partition(1, [0, LEAF, LEAF], [3, OPEN], [1, OPEN]))),
            lambda: proved(recurrent=RecurrentSet([0.45], cell(3, 0))),
        ],
        "does not return": [
            lambda: proved(recurrent=RecurrentSet([0.199], cell(3, 1))),
            lambda: proved(recurrent=RecurrentSet([0.45], cell(3, 4))),
            lambda: proved(recurrent=RecurrentSet([-0.45], cell(3, 1))),
            lambda: proved(loop=disturbed(0.23)),
        ],
    },
    "ellipsoid": {
        "exact loop only": [lambda: by_ellipsoid(loop=EXACT.uncertain(gain=(1.01, 1.01)))],
        "has noise": [
            lambda: by_ellipsoid(residual=1.0),
            lambda: by_ellipsoid(pieces=(Piece(np.zeros((1, 2)), 0, lc.certify(EXACT).certificate),)),
        ],
        "the rule decrease of the ellipsoid": [
            lambda: by_ellipsoid(rate=0.1),
            lambda: by_ellipsoid(loop=scalar("1.5 * x + tanh(u)", -0.5)),
        ],
        "not about the equilibrium": [lambda: by_ellipsoid(origin=0.01)],
        "exceeds the ellipsoid": [lambda: by_ellipsoid(frame=1.1)],
    },
    "conditions": {
        "do not meet": [
            lambda: proved(asking([-1, 1], always=["abs(x) <= 0.249"], during=[4, math.inf])),
            lambda: proved(asking([-1, 1], always=["abs(x) <= 0.299"], during=[3, math.inf])),
            lambda: proved(asking([-1, 1], settles=["abs(x) <= 0.199"])),
            lambda: proved(asking([-1, 1], settles=["abs(x) <= 0.299"], during=[0, 3])),
            lambda: proved(asking([-1, 1], eventually=["abs(x) <= 0.299"], during=[0, 3])),
            lambda: proved(asking([-1, 1], never=["x >= 0.199"], during=[50, 60])),
            lambda: proved(cells=cell(1)),
            lambda: proved(cells=cell(2, 3)),
            lambda: proved(recurrent=None),
            lambda: proved(recurrent=RecurrentSet([0.45], cell(1))),
            lambda: finite(3, always=["x <= 2"]),
            lambda: finite(always=["x <= 0.999"]),
            lambda: finite(always=["u <= 0.499"]),
            lambda: finite(always=[f"x <= {math.nextafter(1, 0)}"]),
            lambda: finite(always=["0.1 * x + 0.2 * x <= 0.3"]),  # As floats, 0.1 + 0.2 exceeds 0.3.
            lambda: finite(never=["x >= 1"]),
            lambda: finite(always=["x**3 >= 0"]),
            lambda: finite(always=["tanh(sqrt(x)) <= 1"]),
            lambda: finite(loop=scalar("2 * x + u"), always=["x <= 1"]),
            lambda: finite(loop=replace(disturbed(), input_limit=0.2), always=[f"u <= {math.nextafter(0.2, 0)}"]),
            lambda: finite(loop=replace(disturbed(), input_limit=0.2).uncertain(gain=1.1), always=["u <= 0.2"]),
            # The core's own step 0 is not the start, though that is within the limit.
            lambda: proved(asking(0, always="x <= 0.15"), cells=cell(0)),
            lambda: finite(always=["x + w <= 0.349"], during=[4, 4]),
            lambda: finite(always=["log(x) <= 9"]),
            lambda: finite(always=["sqrt(x) <= 9"]),
            lambda: finite(always=["sqrt(x**2 - 0.5) <= 9"]),
            lambda: finite(always=["sqrt(0.5 - x**2) <= 9"]),
            lambda: finite(always=["sqrt(x**2 + x) <= 9"]),
            lambda: finite(always=["sqrt(x**3) <= 9"]),
            lambda: finite(loop=scalar("sqrt(x) + u"), never=["x >= 9"], during=[2, 2]),
            lambda: finite(never=["x >= 0.24", "x <= 0.3"], during=[4, 4]),
            lambda: finite(eventually=["x <= 0.26"], during=[0, 3]),
            lambda: finite(eventually=["x >= -0.3", "x <= 0.249"]),
            lambda: by_ellipsoid(asking([-1, 1], always=["x <= 0.01"], during=[6, math.inf])),
            lambda: by_ellipsoid(steps=1),
        ]
    },
    "admissible": {
        "outside the start box": [lambda: broken(start=[1.001]), lambda: broken(start=[-1.001])],
        "outside its range": [
            lambda: broken(disturbances=[[0.1], [0.1001], [0.1]]),
            lambda: broken(disturbances=[[-0.11]]),
        ],
        "after the last step": [lambda: broken(disturbances=[[0.1]] * 6)],
    },
    "violation": {
        "not proved to break": [
            lambda: broken(disturbances=[[0.1], [0.1], [0.1], [0.08], [0.1]]),
            lambda: broken(steps=3),
            lambda: broken(asking([-1, 1], always=["x <= 0.24"], during=[5, 9]), steps=9),
            lambda: broken(asking([-1, 1], never=["x >= 0.24", "x <= 0.249"], during=[4, 4])),
            lambda: broken(asking([-1, 1], 5, eventually=["x <= 0.24"])),
            lambda: broken(asking([-1, 1], 5, eventually=["x <= 0.24"]), steps=5),
            lambda: broken(asking([-1, 1], settles=["x <= 0.24"])),
            lambda: lasting(settles=["x <= 0.201"]),
            lambda: lasting(eventually=["x <= 0.201"]),
        ]
    },
}


def test_each_rule_has_certificates_that_break_it():
    assert set(FALSE) == {rule.__name__ for rule in (*PROOF_RULES, *WITNESS_RULES)}


@pytest.mark.parametrize(("rule", "message"), [(rule, message) for rule in FALSE for message in FALSE[rule]])
def test_each_condition_refuses(rule, message):
    for number, make in enumerate(FALSE[rule][message]):
        answer = lc.check(make())
        assert (answer.verdict, answer.rule) == ("invalid", rule) and message in answer.reason, (number, answer)


@pytest.mark.parametrize(
    ("make", "slack"),
    [
        (proved, 0.3 - 0.2625),  # The core's bound at the age 2 is 0.2 + 0.25 / 4.
        (lambda: proved(asking([-1, 1], settles=["abs(x) <= 0.3"])), 0.3 - 0.23125),
        (lambda: proved(asking([-1, 1], eventually=["x <= 0.3"], during=[0, 4])), 0.3 - 0.2625),
        (lambda: proved(asking([-1, 1], never=["x >= 1.5"])), 0.5),
        (lambda: finite(always=["abs(x) <= 0.251"], during=[4, 4]), 0.001),
        (lambda: finite(always=["abs(u) <= 0.6"]), 0.1),
        (lambda: finite(1, eventually=["x <= 0.7", "x >= -0.8"]), 0.1),
        (lambda: finite(never=["x >= -5", "x >= 1.5"]), 0.5),
        (lambda: finite(always=["sqrt(x**2 + abs(x)) <= 2"]), 2 - math.sqrt(2)),
        (lambda: finite(loop=replace(disturbed(), input_limit=0.2), always=["abs(u) <= 0.21"]), 0.01),
        (broken, -0.01),
        (lambda: broken(asking(1, always="x >= 0.35"), disturbances=[[-0.1], [0.1]], steps=2), -0.05),
        (lambda: broken(asking([-1, 1], never=["x >= 0.24", "x <= 0.27"], during=[4, 4])), -0.01),
        (lambda: broken(asking([-1, 1], 4, eventually=["x <= 0.24"])), -0.01),
        (lambda: lasting(settles=["x <= 0.18"]), -0.005),
        (lambda: lasting(eventually=["x <= 0.16"]), -0.0250),
    ],
)
def test_true_certificates_have_the_slack_that_is_worked_out_by_hand(make, slack):
    answer = lc.check(make())
    assert answer.verdict == ("certified" if slack > 0 else "violated") and bool(answer) == (slack > 0)
    assert slack - 1e-6 <= answer.outcome.findings[0].slack <= slack + 1e-6


@pytest.mark.parametrize(
    "make",
    [
        lambda: finite(always=["abs(x) <= 1"]),
        lambda: finite(always=["2 * x - w <= 2.5 - 0.5 - w"]),
        lambda: finite(always=["x**2 >= 0", "tanh(900 * x) <= 1", "w <= 0.1"]),
        lambda: finite(loop=replace(disturbed(), input_limit=0.2), always=["abs(u) <= 0.2"]),
        lambda: proved(asking([-1, 1], settles="abs(clip(x, -0.1, 0.1)) <= 0.1")),
    ],
)
def test_a_limit_that_is_met_exactly_by_the_start_or_by_a_functions_range_holds_with_no_slack(make):
    answer = lc.check(make())
    assert answer and answer.outcome.findings[0].slack == 0


def test_the_bound_of_an_age_holds_every_step_until_the_next_return():
    """x(t+1) = -x / 2 leaves [-0.1, 0.9] for a step, and comes back after two. So the age 2 includes step 3."""
    recurrent = RecurrentSet([0.5], cell(3, 2))
    certificate = proved(
        asking(0.8, settles="x >= -9"),
        scalar("u", -0.5),
        coordinates=coordinates(origin=0.4),
        cells=cell(0),
        recurrent=recurrent,
    )
    low, high = lc.check(certificate).outcome.at(np.array([0, 1, 2, 3, 50]))[:, :, 0]
    assert low == pytest.approx([0.8, -0.45, -0.1125, -0.1125, -0.1125]) and high == pytest.approx([0.8, *[0.225] * 4])


def test_the_ellipsoid_bounds_all_later_times_by_its_rate():
    certificate = by_ellipsoid(asking([-1, 1], always=["x <= 1e-6"], during=[50, math.inf]))
    answer, x = lc.check(certificate), [1.0]
    for _ in range(60):
        x.append(x[-1] + math.tanh(-x[-1] / 2))
    high = answer.outcome.at(np.arange(61))[1, :, 0]
    assert answer and (x <= high).all() and high[50] < 0.7**46


def test_only_a_whole_box_with_every_delay_is_certified():
    half = lc.check(proved(cells=Partition(1, [0, LEAF, LEAF], [2, OPEN], [2, OPEN])))
    assert (half.valid, half.verdict, half.outcome.findings[0].share) == (False, "undecided", 0.5)
    assert half.outcome.bounds["x"] == (-math.inf, math.inf) and "50% of the start box" in half.reason
    one_delay = lc.check(proved(loop=disturbed().uncertain(delay=1)))
    assert (one_delay.verdict, one_delay.outcome.bounds["x"]) == ("undecided", (-math.inf, math.inf))
    assert lc.check(replace(proved(), proofs=())).verdict == "undecided"

    two = FOR_EVER | {"require": [*FOR_EVER["require"], {"always": "x <= 0.9"}]}
    assert [each.verdict for each in lc.check(proved(two)).outcome.findings] == ["certified", "undecided"]
    assert [each.share for each in lc.check(proved(two)).outcome.findings] == [1, 0]
    assert lc.check(proved(two)).outcome.findings[1].slack == pytest.approx(-0.1)
    both = replace(proved(), proofs=(*proved().proofs, *half.outcome.certificate.proofs))
    assert lc.check(both).outcome.findings[0].share == 1 and lc.check(both).outcome.is_proved_with(0, 0)
    assert not half.outcome.is_proved_with(0, 0) and not one_delay.outcome.is_proved_with(0, 1)
    assert not lc.check(proved(two)) and not lc.check(proved(two, claims=[]))
    nothing = proved()
    nothing = replace(nothing, proofs=(), requirements=replace(nothing.requirements, document={"start": {"x": 0}}))
    assert not lc.check(nothing)


def test_a_window_is_counted_in_the_steps_of_the_certificates_own_loop():
    slow = replace(disturbed(), plant=lc.systems.NonlinearPlant(replace(disturbed().plant.equations, dt=2.0)))
    assert lc.check(replace(proved(), loop=slow)).rule == "conditions"


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (asking([-1, 1.1], **FOR_EVER["require"][0]), "its start box is x in [-1, 1]"),
        (asking([-1, 1], 9, always=["abs(x) <= 0.3"], during=[4, 9]), "it has no horizon"),
        (asking([-1, 1], always=["abs(x) <= 0.29"], during=[4, math.inf]), "it lacks"),
        (asking([-1, 1], always=["abs(x) <= 0.3"], during=[3, math.inf]), "it lacks"),
        (asking([-1, 1], never=["abs(x) <= 0.3"], during=[4, math.inf]), "it lacks"),
        (FOR_EVER | {"require": [*FOR_EVER["require"], {"always": "x <= 9"}]}, "it lacks"),
    ],
)
def test_a_certificate_is_tied_to_a_requirements_file(asked, message):
    answer = lc.check(proved(), require=asked)
    assert (answer.valid, answer.rule) == (False, "same_requirements") and message in answer.reason


def test_names_and_spaces_do_not_count_but_the_loop_and_the_kind_of_certificate_do():
    assert lc.check(
        proved(), disturbed(), require=asking([-1, 1], name="a", always="0.3>=abs(x)", during=[4, math.inf])
    )
    assert lc.check(proved(), disturbed(0.2)).rule == "same_loop"
    assert lc.check(lc.certify(EXACT).certificate, require=FOR_EVER).rule == "same_requirements"
    two = FOR_EVER | {"require": [*FOR_EVER["require"], {"always": "x <= 9"}]}
    assert "it also has" in lc.check(proved(two), require=FOR_EVER).reason


@pytest.mark.parametrize("name", ["proof.json", "proof.npz"])
@pytest.mark.parametrize("make", [proved, by_ellipsoid, broken, lambda: lasting(settles="x <= 0.18")])
def test_a_certificate_reads_back_whole(make, name, tmp_path):
    (certificate := make()).save(tmp_path / name)
    before, after = lc.check(certificate), lc.check(lc.load_certificate(tmp_path / name))
    assert before == after and before.outcome.findings[0].slack == after.outcome.findings[0].slack


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d.update(verdict="certified"), "unknown fields: verdict"),
        (lambda d: d["requirements"].update(require=[]), "Nothing is required"),
        (lambda d: d.update(proofs={}), "must be a list"),
        (lambda d: d["proofs"][0].update(claims=[1]), "claims must hold whole numbers from 0 to 0"),
        (lambda d: d["proofs"][0].update(delay=0.5), "delay must hold"),
        (lambda d: d["proofs"][0].update(cells=None), "cells must be a JSON object"),
        (lambda d: d["proofs"][0]["coordinates"].update(frame=[[1, 0]]), "frame must have shape"),
        (lambda d: d["proofs"][0]["recurrent"].update(radius=[]), "radius must have shape"),
        (lambda d: d["proofs"][0]["cells"].update(steps=[10**6]), "steps must hold"),
    ],
)
def test_a_damaged_file_is_refused(edit, message, tmp_path):
    proved().save(path := tmp_path / "proof.json")
    document = json.loads(path.read_text())
    assert document["format_version"] == 3
    edit(document)
    path.write_text(json.dumps(document))
    with pytest.raises(lc.InputError, match=message):
        lc.load_certificate(path)


def test_the_line_of_a_length_holds_the_square_root():
    rng = np.random.default_rng(0)
    center = 10.0 ** rng.uniform(-12, 12, 400)
    radius = center * 10.0 ** rng.uniform(-16, 2, 400)
    center[::4] *= -(radius[::4] > center[::4]).astype(float)
    with mpmath.workdps(60):
        for c, r, slope, value, error in zip(center, radius, *LENGTH.line(center, radius), strict=True):
            allowed = error + LINE_ROUNDING * (abs(value) + error + (1 + slope) * (abs(c) + r))
            low, high = max(mpmath.mpf(c) - r, 0), mpmath.mpf(c) + r
            for h in (low, high, (low + high) / 2, min(max(1 / mpmath.mpf(2 * slope) ** 2, low), high)):
                assert abs(mpmath.sqrt(h) - value - slope * (h - c)) <= allowed


def test_requirements_are_proved_with_the_meaning_that_the_given_loop_gives_them():
    """Each of these loops has the fingerprint of the first, as the dynamics are the same."""

    def equations(rail=1.5, tip="x", dt=1.0):
        return scalar("x + u", -0.5, parameters={"rail": rail}, define={"tip": tip}, dt=dt)

    asked = asking([-1, 1], 4, always=["tip <= rail"])
    certificate = proved(asked, equations(), cells=cell(4), recurrent=None)
    assert lc.check(certificate, equations(), require=asked)
    for other in (equations(rail=0.9), equations(tip="2 * x"), equations(dt=0.5)):
        assert lc.files.fingerprint(other) == lc.files.fingerprint(equations())
        assert lc.check(certificate, other).rule == lc.check(certificate, other, require=asked).rule == "conditions"
    assert lc.check(certificate, scalar("x + u", -0.5, dt=1.0)).rule == "same_loop"

    def labelled(*names):
        return lc.Loop(lc.Plant(np.diag([0.5, 2]), [[1], [1]], state_names=names), lc.Network.mlp([[[0, 0]]]))

    answer = lc.prove(labelled("p", "v"), asking({"p": [0, 1], "v": [0, 1]}, 3, always="p <= 2"))
    assert lc.check(answer.certificate, labelled("p", "v")) and not lc.check(answer.certificate, labelled("v", "p"))
    with pytest.raises(lc.InputError, match="certificate"):
        lc.check(answer)


def test_a_set_that_grows_late_does_not_spoil_the_bounds_of_earlier_ages():
    core, rng = Box(SimpleNamespace(columns=1), np.ones(1)), np.random.default_rng(0)
    for longest in (1, 2, 3, 4):
        sizes = rng.uniform(1, 2, 12)
        core.recur(np.array([-sizes, sizes])[:, :, None], np.array([11, 9]), np.array([longest, 1]))
        ages = range(min(12 - longest, 9) + 1)
        true = np.minimum.accumulate([sizes[age : age + longest].max() for age in ages])
        assert core.ranges[:, :, 0].tolist() == [(-true).tolist(), true.tolist()]
