"""Files that a release wrote still open. Never write them again: add a folder for each new format version."""

import json
import shutil
import zipfile
from dataclasses import astuple

import numpy as np
import pytest
from helpers.support import ROOT, assert_converges

import loopcert as lc
from loopcert.certificates.storage import writing
from loopcert.verify import Answer, Basin

V1, V2, V3 = (ROOT / "tests" / "stored" / name for name in ("v1", "v2", "v3"))


def test_loops_and_certificates():
    assert lc.check(lc.load_certificate(V1 / "zames-falb.json"), lc.load(V1 / "loop.npz"))
    assert lc.check(lc.load_certificate(V1 / "network.json"))


@pytest.mark.parametrize("name", ["pendulum", "operations"])
def test_loops_and_certificates_with_equations(name):
    """A certificate numbers the neurons of the equations, so this also fixes the order in which they are lowered."""
    certificate, loop = lc.load_certificate(V2 / f"{name}.json"), lc.load(V2 / f"{name}.npz")
    assert lc.check(certificate, loop)
    assert lc.check(certificate, lc.Loop(lc.load_plant(V2 / f"{name}.toml"), loop.controller, loop.input_limit))
    assert_converges(certificate)


def test_a_basin_with_angles():
    """Some of its cells land in others, and some only after a whole turn."""
    certificate = lc.load_certificate(V2 / "basin.json")
    assert lc.check(certificate)
    basin = Basin.of(certificate)
    assert (basin.share, basin.angles, basin.steps) == (0.87158203125, (0,), 96)
    turns = lc.simulate(certificate.loop, basin.cells().mean(axis=1), 400).x[-1] / (2 * np.pi)
    assert turns == pytest.approx(np.rint(turns) * [1, 0], abs=1e-6) and np.rint(turns).any()


def test_a_certificate_in_pieces_with_noise():
    """Its loop has every kind of uncertainty, so this also fixes the order of the neurons that stand for them."""
    certificate, loop = lc.load_certificate(V2 / "pieces.json"), lc.load(V2 / "pieces.npz")
    assert lc.check(certificate, loop)
    assert (loop.plant.ranges, loop.plant.equations.varying) == ({"a": (0.49, 0.51), "m": (2.4, 2.6)}, ("a",))
    assert astuple(loop.uncertainty) == ((0.99, 1.01), False, (0, 1), 0.01, (1e-4, 2e-4), True)
    assert [piece.delay for piece in certificate.pieces] == [1, 1, 0]
    assert certificate.residual == pytest.approx(0.0909, rel=1e-3)


def test_a_local_proof_off_the_origin():
    certificate = lc.load_certificate(V2 / "local.json")
    assert certificate.local is not None and certificate.center.any()
    assert lc.check(certificate)
    assert_converges(certificate)


def test_a_run_checks_and_resumes(tmp_path):
    run = shutil.copytree(V1 / "run", tmp_path / "run")
    assert lc.check_run(run).level == "live"
    settings = {"batch": 4, "test_samples": 2, "gate": "live", "noise": 0.01}
    lc.train(lc.load(V1 / "start.json"), epochs=3, out=run, resume=True, **settings)
    answer = lc.check_run(run)
    assert (answer.level, answer.epochs) == ("live", 3)


def test_a_run_with_a_shared_file_checks_and_resumes(tmp_path):
    run = shutil.copytree(V2 / "run", tmp_path / "run")
    answer = lc.check_run(run, lc.load(run / "epochs/000002.npz"))
    assert (answer.level, answer.certified_epochs) == ("live", 2) and "older, weaker rule" in answer.reason
    assert lc.check(lc.load_certificate(run / "epochs/000002.npz"), lc.load(run / "controller.npz"))
    assert lc.check(lc.load_certificate(run / "controller-certificate.json"), lc.load(run / "epochs/000002.npz"))
    settings = lc.Settings.of(json.loads((run / "run.json").read_text())["settings"])
    lc.train(lc.load(V1 / "start.json"), settings, epochs=3, out=run, resume=True)
    answer = lc.check_run(run)
    assert (answer.level, answer.epochs) == ("live", 3)


def test_a_live_run_with_a_dropped_update_and_a_failure_checks_and_resumes(tmp_path):
    run = shutil.copytree(V3 / "run", tmp_path / "run")
    assert list(run.glob("epochs/*-state.npz")) and lc.check_run(run).level == "live"
    settings = lc.Settings.of(json.loads((run / "run.json").read_text())["settings"])
    lc.train(lc.load(V1 / "start.json"), settings, epochs=5, out=run, resume=True)
    answer = lc.check_run(run)
    assert (answer.level, answer.epochs) == ("live", 5)


def test_a_packed_certificate():
    certificate = lc.load_certificate(V2 / "local.npz")
    assert lc.check(certificate, lc.load_certificate(V2 / "local.json").loop)


@pytest.mark.parametrize("name", ["basin", "branched", "cone", "convolutional", "grid", "links", "local", "pieces"])
def test_packing_loses_nothing(name, tmp_path):
    certificate = lc.load_certificate(V2 / f"{name}.json")
    certificate.save(tmp_path / "packed.NPZ")
    assert zipfile.is_zipfile(tmp_path / "packed.NPZ")
    again = lc.load_certificate(tmp_path / "packed.NPZ")
    assert writing.certificate_bytes(again) == writing.certificate_bytes(certificate)
    with pytest.raises(lc.InputError, match="is a certificate, not a loop file"):
        lc.load(tmp_path / "packed.NPZ")


def test_a_certificate_too_large_for_json_is_packed(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_MOST_JSON_NUMBERS", 100)
    lc.load_certificate(V1 / "network.json").save(tmp_path / "large.json")
    assert zipfile.is_zipfile(tmp_path / "large.json")
    assert lc.check(lc.load_certificate(tmp_path / "large.json"))
    (tmp_path / "cut.json").write_bytes((tmp_path / "large.json").read_bytes()[:-30])
    with pytest.raises(lc.InputError, match="truncated"):
        lc.load_certificate(tmp_path / "cut.json")


def test_requirements_with_every_kind_of_uncertainty():
    """This also fixes the order of the constants and the disturbances, and the axes of the cells."""
    certificate = lc.load_certificate(V3 / "requirements.npz")
    outcome = lc.check(certificate, require=V3 / "pendulum.require.toml").outcome
    assert [finding.verdict for finding in outcome.findings] == ["certified", "violated"]
    assert [finding.slack for finding in outcome.findings] == pytest.approx([0.116, -0.00082], rel=0.01)
    assert Answer("", outcome).counterexample.parameters == {"r": 0.1, "the actuator's gain": 0.95}


def test_requirements_with_the_ellipsoid_as_their_core():
    certificate = lc.load_certificate(V3 / "ellipsoid.json")
    assert certificate.proofs[0].ellipsoid is not None and lc.check(certificate)


def test_a_basin_with_a_depth_over_the_controllers_state():
    certificate = lc.load_certificate(V3 / "basin.json")
    assert lc.check(certificate) and certificate.basin.depth < 1e-3 and certificate.basin.box.shape == (2, 3)


@pytest.mark.parametrize("name", ["flow", "flow_linear", "flow_continuous", "flow_requirements"])
def test_proofs_about_a_differential_equation(name):
    """These also fix the order of a flow's neurons, and the substeps that its stored cells need."""
    certificate = lc.load_certificate(V3 / f"{name}.json")
    answer = lc.check(certificate, lc.load(V3 / f"{name}.loop.json"))
    assert answer and "about the differential equation itself" in answer.reason


def test_basins_with_an_inner_box_and_with_cells_outside():
    inner, outside = (lc.load_certificate(V3 / f"{name}.json") for name in ("inner", "outside"))
    assert lc.check(inner) and inner.basin.inner is not None
    assert lc.check(outside) and outside.basin.share == 1 and len(outside.basin.outside.proved_nodes)


def test_a_region_that_follows_the_equilibrium():
    certificate = lc.load_certificate(V3 / "following.json")
    assert lc.check(certificate) and any(piece.proof.follows_equilibrium for piece in certificate.pieces)
