"""Reference loops with known answers. They are other people's files, so `--cases=DIR` names their folder."""

import json

import numpy as np
import pytest
from helpers.support import assert_converges, radius

import loopcert as lc


@pytest.fixture
def case(cases):
    return lambda name: lc.load(cases / f"{name}.npz")


@pytest.mark.parametrize("engine", ["auto", "sdp"])
@pytest.mark.parametrize(("name", "bound", "trace"), [("paper10", 0.5, 33.201), ("unstable10", 2, 3.916)])
def test_traces_at_a_fixed_bound(case, name, bound, trace, engine):
    result = lc.certify(case(name), bound=bound, objective="trace", multiplier="sector", engine=engine)
    assert result.region.trace == pytest.approx(trace, rel=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "barely_stable10",
        "unstable30",
        "mesh100",
        "chain1000",
        "mesh1024",
        "mesh10000",
        "yin_pendulum",
        "double_integrator",
    ],
)
def test_certified(case, name):
    result = lc.certify(case(name))
    assert result.verdict == "certified"
    assert_converges(result.certificate, steps={"barely_stable10": 15_000, "yin_pendulum": 2000}.get(name, 60))


@pytest.mark.parametrize("name", ["paper10", "gu_cartpole_projected", "gu_powergrid_projected"])
def test_global(case, name):
    result = lc.certify(case(name))
    assert result.region.is_global
    assert_converges(result.certificate, steps=3000)


def test_the_global_certificate_of_paper10_holds_by_plain_eigenvalues(case):
    """Written out here without the checker, because this loop was believed to have no global sector certificate."""
    cert = lc.certify(case("paper10"), multiplier="sector").certificate
    lure, now = cert.loop.lure(), np.eye(40, 60)
    h, z, following = lure.C @ now, np.eye(60)[40:], np.hstack([lure.A, lure.B])
    term = (h - z).T @ np.diag(cert.multipliers.mu) @ z
    assert np.linalg.eigvalsh(following.T @ cert.P @ following - now.T @ cert.P @ now + term + term.T)[-1] < -1e-9
    assert np.linalg.eigvalsh(cert.P)[0] > 1e-9


@pytest.mark.parametrize("options", [{}, {"engine": "riccati"}, {"solver": "scs"}, {"solver": "clarabel"}])
@pytest.mark.parametrize(
    "name", ["runaway1", "barely_unstable10", "gu_cartpole_unconstrained", "gu_powergrid_unconstrained"]
)
def test_unstable(case, name, options):
    result = lc.certify(case(name), **options)
    assert result.verdict == "unstable"
    assert result.spectral_radius == pytest.approx(radius(case(name)), rel=1e-6)


def test_searched_bounds_and_units(case):
    assert lc.certify(case("unstable10"), objective="trace").region.trace < 2.5
    plain, mixed = (lc.certify(case(name)).region.mean_radius for name in ("unstable10", "mixed_units10"))
    assert mixed == pytest.approx(plain, rel=0.02)


def test_paulis_pendulum(case):
    loop = case("pauli_pendulum")
    for bound, trace in ((0.2, 2690.7), (0.3, 1380.8), (0.4, 1024.5), (0.5, 1088.5)):
        assert lc.certify(loop, bound=bound, objective="trace", multiplier="sector").region.trace == pytest.approx(
            trace, rel=1e-3
        )
    assert not lc.certify(loop, bound=0.6, multiplier="sector")
    for order, trace in ((1, 185.07), (2, 184.51)):
        repeated = lc.certify(loop, bound=1.2, objective="trace", multiplier=lc.ZamesFalb(order, "all"))
        assert repeated.region.trace == pytest.approx(trace, rel=1e-3)
    best = lc.certify(loop)
    assert best.region.volume > 1.5 * 0.1128
    assert_converges(best.certificate)


@pytest.mark.parametrize("number", range(4))
def test_lure_plants(cases, number):
    plant = json.loads((cases / "lure_plants.json").read_text())[number]

    def certified(slope, odd=False, **options):
        activation = lc.Activation("slope_restricted", 0, slope, odd)
        return lc.certify(
            lc.LureLoop(plant["A"], -np.array(plant["B"]), plant["C"], None, activation), **options
        ).certified

    assert certified(0.99 * plant["circle"], multiplier="sector")
    assert not certified(1.01 * plant["circle"], multiplier="sector")
    assert certified(0.99 * plant["zames_falb"])
    assert certified(0.99 * plant["zames_falb_odd"], odd=True)
    for orbit in plant["periodic_orbits"]:
        assert not certified(orbit["max_slope"], orbit["odd"])


def test_a_reckless_rate_from_the_edge(case, tmp_path):
    run = lc.train(case("barely_stable10"), epochs=60, learning_rate=0.5, out=tmp_path)
    assert max(radius(lc.load(tmp_path / record["loop"])) for record in run.epochs) < 1
    assert radius(run.loop) < 0.8


def test_noise_that_blocks_a_handover_does_not_stall_the_live_gate(case):
    run = lc.train(case("barely_stable10"), epochs=150, gate="live")
    cost = lc.reports.compare(run.loop, 0.3 * np.random.default_rng(0).standard_normal((500, 20)), 100).cost
    assert cost["this controller"] < 1.1 * cost["centralised LQR"]


def forward(network, inputs):
    return network.step(inputs.astype(float), np.zeros((len(inputs), 0)))[0]


@pytest.mark.needs("onnx")
@pytest.mark.parametrize("name", ["acc", "cartpole"])
def test_foreign_onnx(cases, name):
    import onnx
    from onnx.reference import ReferenceEvaluator

    model, network = onnx.load(path := cases / f"foreign/{name}.onnx"), lc.load_controller(path)
    inputs = np.random.default_rng(0).standard_normal((5, network.inputs)).astype("f4")
    shape = [axis.dim_value for axis in model.graph.input[-1].type.tensor_type.shape.dim]
    for node in model.graph.node:  # The reference has no opset 6, whose broadcasting later ones do unasked.
        for attribute in [attribute for attribute in node.attribute if attribute.name == "broadcast"]:
            node.attribute.remove(attribute)
    model.opset_import[0].version = 17
    expected = [
        ReferenceEvaluator(model).run(None, {model.graph.input[-1].name: y.reshape(shape)})[0].ravel() for y in inputs
    ]
    np.testing.assert_allclose(forward(network, inputs), expected, atol=1e-5)


@pytest.mark.needs("tensorflow")
def test_foreign_keras(cases):
    import keras

    path, inputs = cases / "foreign/single_pendulum.h5", np.random.default_rng(0).standard_normal((5, 2))
    model = keras.Sequential(
        [keras.Input((2,)), *(keras.layers.Dense(*spec) for spec in ((25, "relu"), (25, "relu"), (1,)))]
    )
    model.load_weights(path)
    np.testing.assert_allclose(forward(lc.load_controller(path), inputs), model(inputs), atol=1e-5)


def test_foreign_matlab_and_csv(cases, case):
    with pytest.warns(UserWarning, match="Ignored"):
        assert_converges(
            lc.certify(lc.load(cases / "foreign/pendulum_struct.mat", names={"A": "AG", "B": "BG"})).certificate
        )
    layers = zip(
        lc.load_controller(cases / "foreign/yin_weights").layers, case("yin_pendulum").controller.layers, strict=True
    )
    for read, stored in layers:
        np.testing.assert_array_equal(read.W, stored.W)
