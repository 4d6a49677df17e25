"""Each condition on a flow refuses a certificate that breaks it."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.dense_proofs import valid
from helpers.flows import PENDULUM, feedback, flow_plant, pendulum_loop, true_path
from scipy import sparse

import loopcert as lc
from loopcert.certificates.checker.proof import Proof, Refused
from loopcert.certificates.checker.reach.periodicity import is_periodic
from loopcert.certificates.checker.rules.sampling import sampling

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
