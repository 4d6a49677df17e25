"""Files as people save them: each row of their README, for its known answer, through the command line's code."""

import json
import re
import sys

import numpy as np
import pytest

import loopcert as lc
from loopcert.cli import main

pytestmark = pytest.mark.filterwarnings("ignore")
SPELLED_OUT = {
    "P": "--controller net.npz --feedback positive --plant",
    "C": "--plant plant2.npz --feedback positive --controller",
}
NNET = "--plant plant.npz --controller net.nnet --feedback positive"

# The arguments, the verdict, the linearised loop's spectral radius, and what the answer must say.
ANSWERS = [
    ("relu_string_v7.mat", "error", None, "activation is a MATLAB string"),
    ("--plant plant12.npz --controller rnn_stateless.keras --feedback positive", "error", None, "stateful=False"),
    ("P plant_Cd.mat --name A=Ad,B=Bd", "error", None, "C=Cd"),
    ("P plant_Cd.mat --name A=Ad,B=Bd,C=Cd", "unstable", 1.04, "Dd"),
    ("P plant_delay.mat", "error", None, "InputDelay"),
    ("--plant plant.npz --controller net_with_b.npz --feedback positive", "error", None, "b1=b"),
    ("fit_r2_05.npz", "unstable", 1.09, "Ignored.*r2"),
    ("disturbance_B1.mat", "certified", 0.5, "B1 was taken for a disturbance"),
    ("csv_txt", "unstable", None, "grows by 1.1 a step.*relu"),
    ("continuous_with_Ts.mat --dt 0.1", "unstable", 1.031, "zero-order hold"),
    ("C dropout_always_on.keras", "error", None, "training=True"),
    ("C subclass_named_dense.keras", "error", None, "custom layer"),
    ("C keras2_own_leaky_relu.h5", "certified", None, "slope 0.2"),
    ("C torch_rnn.onnx", "error", None, "RNN.*from_torch.*--stateful"),
    ("C no_weights.onnx", "error", None, "no weights"),
    ("C sb3_ppo.zip", "error", None, "stable-baselines3 archive.*import PPO.*from_sb3"),
    ("C weights.safetensors", "error", None, "no architecture.*ONNX and Keras"),
    ("P ss_object.mat", "error", None, r"sys is a MATLAB ss object.*ssdata\(sys\)"),
    ("ts_minus1.mat", "certified", 0.5, "Ts = -1"),
    ("layers_struct.mat", "certified", 0.5, r"layers\(2\).W as W2"),
    ("loop.xlsx", "error", None, "workbook.*CSV"),
    ("lists.json", "certified", 0.5, "as W2"),
    ("cells_tansig.mat", "certified", 0.5, "act_fcns"),
    ("cells_tansig.mat --name activation=act_fcns", "certified", 0.5, "act_fcns"),
]
MATCHES = [
    "C sb3_sac_unscaled.onnx --output-scale 2",
    "C sb3_ppo_three_outputs.onnx",
    "C sb3_ppo_legacy.onnx",
    "C sb3_sac_legacy.onnx --output-scale 2",
    "C sb3_td3_legacy.onnx --output-scale 2",
    "C sklearn_mlp.onnx",
    "C negated_output.onnx",
    "C batchnorm.onnx",
    "C view_dynamic_batch.onnx",
    "C linear_plus_net.onnx",
    "C elu.onnx",
    "C torch_rnn.onnx --stateful",
    "C fixed_batch4.onnx",
    "C batch_minus1.onnx",
    "C free_feature_axis.onnx",
    "C transposed_constant.onnx",
    "C normalization.keras",
    "C tanh_times_limit.keras",
    "C rescaling_numpy.keras",
    "C tf_nn_leaky_relu.keras",
    "C time_distributed.keras",
    "C keras_old_layout.keras",
    "C keras_backslash.keras",
    "C cells_logsig.mat",
    NNET,
]
SETTINGS = "Settings.from_toml('ansi_comment.toml')"


@pytest.fixture
def certify(cases, monkeypatch, capsys):
    """Run the command in this process. Gives its answer, and the loop that it was about."""
    monkeypatch.chdir(cases / "saved")
    loops, real = [None], lc.certify

    def recording(loop, **options):
        loops.append(loop)
        return real(loop, **options)

    def run(line, *more):
        words = [word for short in line.split() for word in SPELLED_OUT.get(short, short).split()]
        monkeypatch.setattr(sys, "argv", ["loopcert", "certify", *words, *more, "--objective", "feasible", "--json"])
        with pytest.raises(SystemExit) as ended:
            main()
        answer = json.loads(capsys.readouterr().out)
        assert ended.value.code == {"certified": 0, "error": 2}.get(answer["verdict"], 1)
        return answer, loops[-1]

    monkeypatch.setattr(lc, "certify", recording)
    return run


def test_every_row_is_tested(cases):
    rows = re.findall(r"^\| `(.+?)` \|", (cases / "saved/README.md").read_text(encoding="utf-8"), re.MULTILINE)
    tested = {SETTINGS, *(row[0] for row in ANSWERS), *(line.removesuffix(" --output-scale 2") for line in MATCHES)}
    assert rows
    assert set(rows) <= tested


@pytest.mark.parametrize(("line", "verdict", "radius", "said"), ANSWERS, ids=[row[0] for row in ANSWERS])
def test_answers(certify, line, verdict, radius, said):
    answer, _ = certify(line)
    assert answer["verdict"] == verdict, answer["reason"]
    assert re.search(said, json.dumps(answer))
    if radius is not None:
        assert answer["spectral_radius"] == pytest.approx(radius, abs=1e-3)


@pytest.mark.parametrize("line", MATCHES)
def test_the_loop_has_the_frameworks_outputs(certify, cases, line, tmp_path):
    stem = re.search(r"(\w+)\.(?:onnx|keras|mat)|net\.nnet", line)
    pairs = np.load(f"{stem[1] or stem[0]}.xy.npz")
    x, y = pairs["x"], pairs["y"].reshape(len(pairs["x"]), -1)
    other_plant = []
    if y.shape[1] > 1:  # The row's own plant has one input.
        np.savez(tmp_path / "plant.npz", A=0.5 * np.eye(x.shape[1]), B=np.full((x.shape[1], y.shape[1]), 0.01))
        other_plant = ["--plant", str(tmp_path / "plant.npz")]
    answer, loop = certify(line, *other_plant)
    assert answer["verdict"] != "error", answer["reason"]
    memory, outputs = np.zeros((1, loop.controller.memory)), []
    for sample in x:  # One sequence for a controller with memory.
        u, memory = loop.controller.step(sample[None], memory)
        outputs.append(u[0])
    np.testing.assert_allclose(outputs, y, atol=1e-5)


def test_settings_with_an_ansi_comment(cases):
    with pytest.raises(lc.InputError, match="line 1; save it as UTF-8"):
        lc.Settings.from_toml(cases / "saved/ansi_comment.toml")
