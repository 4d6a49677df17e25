"""Files that a release wrote still open. Never write them again: add a folder for each new format version."""

import shutil

import pytest
from support import ROOT

import loopcert as lc

pytestmark = pytest.mark.parametrize("folder", sorted((ROOT / "tests" / "stored").glob("v*")), ids=lambda f: f.name)


def test_loops_and_certificates(folder):
    assert lc.check(lc.load_certificate(folder / "zames-falb.json"), lc.load(folder / "loop.npz"))
    assert lc.check(lc.load_certificate(folder / "network.json"))


def test_a_run_checks_and_resumes(folder, tmp_path):
    run = shutil.copytree(folder / "run", tmp_path / "run")
    assert lc.check_run(run).level == "live"
    settings = {"batch": 4, "test_samples": 2, "gate": "live", "noise": 0.01}
    lc.train(lc.load(folder / "start.json"), epochs=3, out=run, resume=True, **settings)
    answer = lc.check_run(run)
    assert (answer.level, answer.epochs) == ("live", 3)
