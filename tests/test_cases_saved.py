"""Files as people save them, each with its known answer."""

import json
import sys

import numpy as np
import pytest

import loopcert as lc
from loopcert.cli import main

P = "--controller net.npz --feedback positive --plant"
C = "--plant plant2.npz --feedback positive --controller"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("line", "verdict", "named"),
    [
        ("relu_string_v7.mat", "error", "activation is a MATLAB string"),
        ("--plant plant12.npz --controller rnn_stateless.keras --feedback positive", "error", "stateful=False"),
        (f"{P} plant_Cd.mat --name A=Ad,B=Bd", "error", "C=Cd"),
        (f"{P} plant_Cd.mat --name A=Ad,B=Bd,C=Cd", "unstable", "Dd"),
        (f"{P} plant_delay.mat", "error", "InputDelay"),
        (f"{P} ss_object.mat", "error", "ssdata"),
        ("--plant plant.npz --controller net_with_b.npz --feedback positive", "error", "b1=b"),
        ("fit_r2_05.npz", "unstable", "r2"),
        ("disturbance_B1.mat", "certified", "B1"),
        ("csv_txt", "unstable", "relu"),
        ("continuous_with_Ts.mat --dt 0.1", "unstable", "zero-order hold"),
        ("ts_minus1.mat", "certified", "Ts = -1"),
        ("cells_tansig.mat", "certified", "act_fcns"),
        ("cells_tansig.mat --name activation=act_fcns", "certified", "act_fcns"),
        (f"{C} dropout_always_on.keras", "error", "training=True"),
        (f"{C} subclass_named_dense.keras", "error", "custom layer"),
    ],
)
def test_answers(cases, line, verdict, named, monkeypatch, capsys):
    monkeypatch.chdir(cases / "saved")
    monkeypatch.setattr(sys, "argv", ["loopcert", "certify", *line.split(), "--objective", "feasible", "--json"])
    with pytest.raises(SystemExit):
        main()
    printed = capsys.readouterr().out
    assert json.loads(printed)["verdict"] == verdict
    assert named in printed


@pytest.mark.parametrize(
    ("name", "scale"),
    [("cells_logsig.mat", 1), pytest.param("sb3_sac_unscaled.onnx", 2, marks=pytest.mark.needs("onnx"))],
)
def test_outputs(cases, name, scale):
    path = cases / "saved" / name
    pairs, network = np.load(path.with_suffix(".xy.npz")), lc.load_controller(path).scaled(output_scale=scale)
    np.testing.assert_allclose(network.step(pairs["x"], np.zeros((len(pairs["x"]), 0)))[0], pairs["y"], atol=1e-5)


def test_what_a_file_cannot_show_is_said(cases):
    with pytest.warns(UserWarning, match="slope 0.2"):
        lc.load_controller(cases / "saved/keras2_own_leaky_relu.h5")
    with pytest.raises(lc.InputError, match="line 1; save it as UTF-8"):
        lc.Settings.from_toml(cases / "saved/ansi_comment.toml")
