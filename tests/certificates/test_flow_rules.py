"""Each condition on a flow refuses a certificate that breaks it."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.dense_proofs import valid
from helpers.flows import PENDULUM, feedback, flow_plant, pendulum_loop, true_path
from scipy import sparse
from scipy.linalg import expm

import loopcert as lc
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.certificates.checker.reach.periodicity import is_periodic
from loopcert.certificates.checker.requirements.model import Model
from loopcert.certificates.checker.requirements.slack import Slack
from loopcert.certificates.checker.rules.basin import core_envelope, ellipsoid_box
from loopcert.certificates.checker.rules.piecewise import shown_proof
from loopcert.certificates.checker.rules.sampling import sampling
from loopcert.certificates.checker.rules.switching import FrozenWeights
from loopcert.systems.requirements.driven import DrivenLoop
from loopcert.systems.requirements.reading import requirements_of
from loopcert.verify.requirements.coordinates import plain_coordinates

QUICK = {"objective": "feasible"}


def with_sampling(certificate, **changes):
    own = certificate.sampling
    return replace(certificate, sampling=replace(own, **{name: f(getattr(own, name)) for name, f in changes.items()}))


@pytest.mark.parametrize(
    ("changes", "finding"),
    [
        ({"integral": lambda integral: 1.01 * integral}, "strays from the map"),
        ({"jacobian": lambda jacobian: 1.01 * jacobian}, "strays from the map"),
        ({"weights": lambda weights: weights * [[1, 1], [0.5, 1]]}, "strays from the map"),
        ({"weights": lambda weights: weights * [[1, 1], [-1, 1]]}, "is negative"),
    ],
)
def test_the_stored_map_must_hold_the_flow(changes, finding):
    with pytest.raises(Refused, match=finding):
        sampling(Proof(with_sampling(valid("flow"), **changes)))


def test_a_flow_needs_a_dense_p():
    with pytest.raises(Refused, match="dense P"):
        sampling(Proof(replace(valid("flow"), P=sparse.csr_array(valid("flow").P))))


def test_a_flow_that_escapes_from_the_boxes_is_refused():
    certificate = lc.certify(lc.Loop(flow_plant({"x": "x**2 + u"}, 0.1), feedback([-2.0])), **QUICK).certificate
    with np.errstate(all="ignore"), pytest.raises(Refused, match="not proved to stay bounded"):
        sampling(Proof(replace(certificate, bounds=np.sign(certificate.bounds) * 200)))


def test_the_boxes_of_a_flow_have_room_for_the_noise():
    certificate = lc.certify(pendulum_loop().uncertain(measurement=1e-5), **QUICK).certificate
    sampling(Proof(certificate))
    with pytest.raises(Refused, match="strays from the map"):
        sampling(Proof(replace(certificate, loop=pendulum_loop().uncertain(measurement=10.0))))


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("flow", {"sampling": None}),
        ("flow", {"euler_step": 0.01}),
        ("continuous", {"euler_step": None}),
        ("continuous", {"euler_step": -0.01}),
    ],
)
def test_a_certificate_states_the_map_of_its_flow(kind, changes):
    with pytest.raises(lc.InputError, match="sampling|euler_step"):
        replace(valid(kind), **changes)


def test_a_disturbance_of_continuous_feedback_is_for_a_unit_of_time():
    certificate = valid("continuous")
    assert certificate.disturbance == pytest.approx(certificate.decay_rate * certificate.inner_radius)
    assert lc.check(replace(certificate, disturbance=1.01 * certificate.disturbance)).rule == "disturbance"


@pytest.mark.slow
def test_an_envelope_of_the_samples_alone_is_refused():
    """Sampled four times a swing, the loop peaks between its samples."""
    loop = lc.Loop(flow_plant({"x": "v", "v": "-9 * sin(x) - v + u"}, 0.7), feedback([0.0, -0.2], 1.0))
    certificate = lc.certify(loop, within=[0.01, 2.0], **QUICK).certificate
    path, envelope = true_path(loop, [0.01, 2.0], 4, 40)[..., 0], np.array(certificate.basin.envelope)
    assert certificate.basin.share == 1 and 1.05 * abs(path[:, 0]).max() < path.max() <= envelope[1, 0] < 2 * path.max()
    envelope[1, 0] = 0.99 * path.max()
    assert lc.check(replace(certificate, basin=replace(certificate.basin, envelope=envelope))).rule == "envelope"


@pytest.mark.parametrize(
    ("spring", "outputs", "expected"),
    [("sin(theta)", ["omega"], True), ("theta", ["omega"], False), ("sin(theta)", ["theta"], False)],
)
def test_a_whole_turn_may_change_neither_the_derivative_nor_the_input(spring, outputs, expected):
    plant = flow_plant(PENDULUM | {"omega": f"u - {spring}"}, 0.1, angles=["theta"], outputs=outputs)
    assert is_periodic(lc.Loop(plant, feedback([-1.0])), [0]) == expected


def test_the_map_at_the_top_is_that_of_the_first_piece():
    shown_proof(valid("flow"), [valid("flow")])
    with pytest.raises(Refused, match="not that of the first piece"):
        shown_proof(with_sampling(valid("flow"), gains=lambda gains: gains / 2), [valid("flow")])


def test_continuous_feedback_has_no_switching_condition():
    with pytest.raises(Refused, match="feedback is continuous"):
        FrozenWeights(valid("continuous"))


def test_a_handover_follows_the_flow_and_not_its_approximation():
    certificate, start = valid("flow"), np.array([2.0, 15.0])
    truth = true_path(certificate.loop, start, 1, 2)[0, -1]
    following = [next(states) for states in FrozenWeights(certificate)._enclosures(start)]
    assert following and all((abs(box.mid - truth) <= box.rad + 1e-9).all() for box in following)


def test_a_margin_is_unknown_over_a_period_in_which_the_flow_escapes():
    """From 2, x = 2 / (1 - 2 t) is positive until it ends at t = 1/2."""
    loop = lc.Loop(flow_plant({"x": "x**2 + u"}, 1.0), feedback([0.0]))
    require = [{"always": ["x >= 0"]}, {"never": ["x <= 0"]}]
    asked = requirements_of({"start": {"x": 2}, "horizon": 1, "require": require}, loop)
    driven = DrivenLoop(loop, asked, 0)
    model = Model(driven, plain_coordinates(driven, np.ones(driven.states), 0), np.zeros((2, 0)))
    reach = model.from_box(driven.start)
    with np.errstate(all="ignore"):
        ranges, _ = model.step(reach.start(np.zeros((1, reach.x)), np.ones((1, reach.x))), reach.x, np.zeros(1))
    assert (Slack(asked).at_once(ranges) == -np.inf).all()


@pytest.mark.parametrize(("window", "expected"), [([1.2, 1.3], -np.inf), ([0.5, 1.3], -1.0), ([0.5, np.inf], 1.0)])
def test_a_core_does_not_place_a_goal_within_a_period(window, expected):
    """The goal is missed by 1 at each sample of the core, and met by 1 at some unknown time of each period."""
    loop = lc.Loop(flow_plant({"x": "u"}, 1.0), feedback([-1.0]))
    asked = requirements_of({"start": {"x": 0}, "require": [{"eventually": ["x >= 1"], "during": window}]}, loop)
    ranges = np.full((2, 1, asked.columns.total), -1.0)
    ranges[..., asked.columns.deciding] = 1.0
    assert Slack(asked)._in_core(ranges, 0) == expected


def test_the_envelope_of_the_ellipsoid_holds_a_swing_between_the_samples():
    """Sampled once a swing, the speed peaks where no sample sees it."""
    plant = lc.Plant.from_continuous([[0, 1], [-4 * np.pi**2, -1]], [[0], [1]], dt=1.0)
    certificate = lc.certify(lc.Loop(plant, feedback([0.0, 0.0])), **QUICK).certificate
    proof, frame = Proof(certificate), np.linalg.inv(np.linalg.cholesky(certificate.P)).T
    motion = np.array([expm(time * np.array([[0, 1], [-4 * np.pi**2, -1]])) for time in np.linspace(0, 1, 41)])
    peaks = np.linalg.norm(motion @ frame, axis=2).max(axis=0)
    assert (peaks > 1.1 * ellipsoid_box(proof, 1.0, 2).high).any()
    low, high = core_envelope(proof, 1.0, 2, frame)
    assert (low <= -peaks).all() and (peaks <= high).all() and np.isfinite(high).all()
