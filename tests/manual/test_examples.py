"""The examples and the manual's snippets run, and do what they say."""

import re
import runpy
import shlex
import sys

import numpy as np
import pytest
import typer
from helpers.support import ROOT, radius, ring
from scipy.integrate import odeint

import loopcert as lc
from loopcert.cli import app, main

PROMISES = {
    "certify_controller": lambda g: g["result"].certified and abs(g["last"]).max() < 1e-9 and comes_upright(g),
    "stability_report": lambda g: (
        g["sign"] == 1 and "Certified stable" in read("tanks.html") and "Unstable" in read(g["name"])
    ),
    "gate_training": lambda g: radius(g["gate"].in_force) < 1,
    "gate_pytorch": lambda g: g["verdict"] and g["losses"][-1] < g["losses"][0] and holds_what_would_fall(g),
    "swing_up": lambda g: g["result"].certified and lc.check(lc.load_certificate("swing_up.json")) and swings_up(g),
    "switching": lambda g: g["distance"]["epoch"] > 100 and g["distance"]["live"] < 1e-4 and g["refusals"],
    "paper_figures": lambda g: 0.8 < g["run"].epochs[-1]["test_loss"] / g["run"].epochs[-1]["train_loss"] < 1.25,
    "wind_on_a_crane": lambda g: lc.check(lc.load_certificate("crane.json")) and drifts_too_far(g),
    "set_point": lambda g: g["answer"].certified and tracks(g["loop"]),
    "platoon": lambda g: g["result"].certified and lc.check_run("platoon"),
    "power_grid": lambda g: (
        radius(g["run"].loop) < radius(lc.Loop(g["plant"], g["droop"])) < 1
        and lc.check_run("grid")
        and stays_in_step(g)
    ),
}
NEEDS = {
    "gate_pytorch": ["torch"],
    "swing_up": ["stable_baselines3"],
    "tensorflow.md": ["tensorflow"],
    "models.md": ["torch", "stable_baselines3"],
}
ARGUMENTS = {"swing_up": ["2"]}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(name):
    with open(name, encoding="utf-8") as file:
        return file.read()


def drifts_too_far(example):
    broken, distances = example["too_tight"].counterexample, []
    x = broken.state
    for wind in broken.disturbances["wind"]:
        u = [-3 * np.tanh(x @ [0.35, 0.8, -1.0, -1.1])]
        path = odeint(lambda x, _, *held: example["crane"](x, *held), x, np.linspace(0, 0.1, 9), (u, wind), rtol=1e-10)
        distances.append(abs(path[:, 0]).max())
        x = path[-1]
    return max(distances[120:200]) > 0.05


def tracks(loop):
    """One corner of the constants, from the furthest start."""
    member = lc.Loop(loop.plant.with_parameters({"set_point": 0.6, "outlet": 0.032}), loop.controller)
    return abs(lc.simulate(member, [0.4], 200, memory=[0, 0.5]).x[60:] - 0.6).max() <= 0.005


def comes_upright(example):
    """From the boundary, on the pendulum's continuous flow."""
    x = example["result"].region.boundary(20).T
    first, second = (layer.W for layer in example["network"].layers)
    for _ in range(500):
        torque = np.clip(second @ np.tanh(first @ x), -1, 1)[0]
        for _ in range(20):
            x = x + 0.001 * np.array([x[1], 9.81 * np.sin(x[0]) - 0.5 * x[1] + 8 * torque])
    return abs(x).max() < 1e-6


def stays_in_step(example):
    """From the boundary, on the continuous swing equations in the machines' own angles."""
    b, tie, rest, f0 = (example[name] for name in ("b", "tie", "rest", "f0"))
    inertia = 2 * np.array([machine["H"] for machine in example["machines"][1:]])
    controller, x = example["run"].loop.controller, example["result"].region.boundary(10)
    angle, frequency, memory = x[:, ::2] + rest, x[:, 1::2], np.zeros((10, controller.memory))
    for _ in range(600):
        u, memory = controller.step(np.stack([angle - rest, frequency], axis=2).reshape(10, -1), memory)
        for _ in range(20):
            flow = (b * np.sin(angle[:, None] - angle[:, :, None])).sum(axis=2) - tie * np.sin(angle)
            surplus = (example["power"] + flow) / example["rating"] + u
            frequency = frequency + 0.0025 * (f0 * surplus - 2 * frequency) / inertia
            angle = angle + 0.0025 * 2 * np.pi * frequency
    return abs(angle - rest).max() < 1e-4


def holds_what_would_fall(example):
    """PyTorch's own policy converges from the boundary; after as much training with no gate, it is unstable."""
    torch, policy, optimiser = example["torch"], example["policy"], example["optimiser"]
    x = torch.tensor(lc.Region.of(example["gate"].certificate).boundary(20)).float()
    with torch.no_grad():
        for _ in range(2000):
            x = torch.stack(example["pendulum"](x.T, policy(x).T, torch.sin), dim=1)
    for _ in range(40):
        optimiser.zero_grad()
        example["loss"](policy).backward()
        optimiser.step()
    return x.abs().max() < 1e-4 and radius(lc.Loop(example["plant"], lc.from_torch(policy))) > 1


def swings_up(example):
    """In Gymnasium under predict(), from the boundary, from hanging down and from some proved cells."""
    import gymnasium

    result, loop, env = example["result"], example["loop"], gymnasium.make("Pendulum-v1").unwrapped
    shipped = lc.Loop(loop.plant, lc.load_controller(ROOT / "loopcert" / "data" / "swing_up.npz"))
    assert lc.files.fingerprint(shipped) == lc.files.fingerprint(loop)
    drawn = np.random.default_rng(0).uniform(-1, 1, (200, 2)) * [np.pi, 8]
    for x in [*result.region.boundary(2), np.array([np.pi, 0]), *drawn[result.basin.contains(drawn)][:3]]:
        env.state, observation = x, np.float32(example["observation"](x))
        for _ in range(250):
            action, before = example["model"].predict(observation, deterministic=True)[0], env.state
            observation = env.step(action)[0]
            np.testing.assert_allclose(loop.plant.step([before], [action])[0], env.state, atol=1e-6)
        np.testing.assert_allclose(observation, example["observation"](result.region.center), atol=1e-4)
    return True


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.stem, marks=pytest.mark.needs(*NEEDS.get(path.stem, [])))
        for path in sorted((ROOT / "examples").glob("*.py"))
    ],
)
@pytest.mark.slow
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *ARGUMENTS.get(name, [])])
    assert PROMISES[name](runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


def write_pendulum_and_policy(folder):
    from onnx import TensorProto, helper, numpy_helper, save

    (folder / "pendulum.toml").write_text(snippets(ROOT / "docs" / "plants.md")[0][1])
    nodes = [helper.make_node("MatMul", ["y", "W"], ["h"]), helper.make_node("Tanh", ["h"], ["u"])]
    y, u = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, size]) for name, size in (("y", 2), ("u", 1)))
    weights = numpy_helper.from_array(np.float32([[-2.2], [-0.9]]), "W")
    save(helper.make_model(helper.make_graph(nodes, "policy", [y], [u], [weights])), folder / "policy.onnx")


def snippets(page):
    return re.findall(r"```(python|toml|console)\n(.*?)```", read(page), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.needs(*NEEDS.get(page.name, [])))
        for page in PAGES
        if snippets(page)
    ],
)
@pytest.mark.slow
def test_snippets(page, tmp_path, monkeypatch):
    """A page's snippets run in order, in a folder with the files that the manual takes for the reader's own."""
    monkeypatch.chdir(tmp_path)
    lc.save(ring(2), "loop.npz")
    np.savez("plant.npz", A=[[0, 1], [10, -1]], B=[[0], [8]])
    np.savez("net.npz", W1=[[2.2, 0.9]], W2=[[1.0]])
    lc.files.matlab.write_mat("model.mat", {"sys": {"AG": [[1.1]], "BG": [[1.0]], "W1": [[1.0]], "W2": [[-0.5]]}})
    write_pendulum_and_policy(tmp_path)
    names = {}
    for language, code in snippets(page):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            named = re.match(r"# ([\w.]+\.toml)", code)
            (tmp_path / (named[1] if named else "setup.toml")).write_text(code)
        for line in code.splitlines() if language == "console" else ():
            monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
            with pytest.raises(SystemExit) as stop:
                main()
            assert stop.value.code == 0, line


def test_the_manual_names_every_public_name_flag_and_setting_and_its_links_lead_somewhere():
    commands = typer.main.get_command(app).commands.values()
    flags = [flag for command in commands for option in command.params for flag in option.opts if flag[0] == "-"]
    public = [name for part in (lc, lc.verify, lc.reports, lc.training, lc.systems) for name in part.__all__]
    for page, words in (("commands", flags), ("api", public), ("training", lc.Settings().plain())):
        assert [word for word in words if f"`{word}" not in read(ROOT / "docs" / f"{page}.md")] == []
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", read(page))]
    assert [link for link in links if not link.exists()] == []
