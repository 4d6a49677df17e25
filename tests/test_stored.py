"""Files that a release wrote still open. Never write them again: add a folder for each new format version."""

import shutil

import pytest
from support import ROOT, assert_converges

import loopcert as lc

V1, V2 = (ROOT / "tests" / "stored" / name for name in ("v1", "v2"))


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


def test_a_run_checks_and_resumes(tmp_path):
    run = shutil.copytree(V1 / "run", tmp_path / "run")
    assert lc.check_run(run).level == "live"
    settings = {"batch": 4, "test_samples": 2, "gate": "live", "noise": 0.01}
    lc.train(lc.load(V1 / "start.json"), epochs=3, out=run, resume=True, **settings)
    answer = lc.check_run(run)
    assert (answer.level, answer.epochs) == ("live", 3)
