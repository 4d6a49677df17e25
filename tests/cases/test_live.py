"""Gated training of the reference networks, with default settings."""

import numpy as np
import pytest

import loopcert as lc


@pytest.mark.parametrize("gate", ["epoch", "live"])
@pytest.mark.parametrize("name", ["ring100", "ring1000", "swing30", "swing100", "platoon"])
def test_every_epoch_has_certified_weights_and_the_loss_falls(cases, name, gate, tmp_path):
    setup = cases / "live" / f"{name}.toml"
    settings = lc.Settings.from_toml(setup) if name == "platoon" else lc.Settings()
    run = lc.train(lc.load(setup.with_suffix(".npz")), settings, epochs=30, gate=gate, out=tmp_path)
    answer = lc.check_run(tmp_path)
    assert (answer.valid, answer.level, answer.certified_epochs) == (True, gate, 30)
    assert np.mean([record["step"] for record in run.epochs]) >= 0.7
    assert run.epochs[-1]["test_loss"] < run.epochs[0]["test_loss"]
