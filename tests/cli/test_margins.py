"""The command line on uncertain loops. Under x⁺ = 1.1 x - 0.5 k tanh(x), the origin is stable for k from 0.2 to 4.2."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import typer
from helpers.support import ring

import loopcert as lc
from loopcert.cli import app, main

PLANT = """
states = ["x"]
inputs = ["u"]
[parameters]
m = 1.1
M = 1.0
[next]
x = "m*x + M*u"
"""
SCALAR = lc.Loop(lc.Plant([[1.1]], [[1.0]]), lc.Network.mlp([[[1.0]], [[-0.5]]]))
QUICK = "--objective feasible"


def delayed_radius(delay):
    """Of z^(d+1) - 1.1 z^d + 0.5."""
    return abs(np.roots(np.polyadd(np.append([1, -1.1], np.zeros(delay)), [0.5]))).max()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lc.save(SCALAR, "loop.npz")
    np.savez("net.npz", W1=[[1.0]], W2=[[0.25]], activation="tanh")
    Path("plant.toml").write_text(PLANT)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["loopcert", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_the_table_is_inside_the_certificates_and_beside_the_exact_limits(run, monkeypatch):
    monkeypatch.setattr("loopcert.reports.document.Section.draw", lambda *_: None)  # Figures take most of the time.
    code, printed, _ = run("margins loop.npz --out proofs --report page.html")
    assert code == 0
    low, high, *limits = map(float, re.search(r"gain +(\S+) to (\S+) +(\S+) to (\S+)", printed).groups())
    proofs = {path.stem: lc.load_certificate(path) for path in Path("proofs").iterdir()}
    assert sorted(proofs) == ["delay", "disturbance", "float32", "gain"]
    least, most = proofs["gain"].loop.uncertainty.gain
    assert 0.2 < least <= low < 0.21
    assert 4.0 < high <= most < 4.2
    assert limits == [0.2, 4.2]
    assert delayed_radius(2) < 1 < delayed_radius(3)
    assert re.search(r"delay in steps +0 to 2 +0 to 2", printed)
    size, bound = map(float, re.search(r"disturbance +(\S+); x ends within (\S+)", printed).groups())
    assert 0.99 * proofs["disturbance"].disturbance < size <= proofs["disturbance"].disturbance
    assert bound >= size * proofs["disturbance"].ultimate_gain
    assert float(re.search(r"float32 +yes; x ends within (\S+)", printed)[1]) >= proofs["float32"].residual
    assert "one change at a time" in printed
    assert "near that plant's own equilibrium" in printed
    assert "loopcert check proofs/disturbance.json" in Path("page.html").read_text(encoding="utf-8")

    code, printed, _ = run("check proofs/gain.json --loop loop.npz")
    assert code == 1
    typed = re.search(r"your plant and your weights, but the gain is (\S+) in the certificate and 1.0", printed)[1]
    code, printed, _ = run(f"check proofs/gain.json --loop loop.npz --gain {typed}")
    assert code == 0
    assert f"pieces together cover the gain from {least!r} to {most!r}." in printed


def test_margins_read_a_loop_as_certify_does_and_keep_like_names_apart(run):
    line = "--plant plant.toml --controller net.npz --feedback negative --output-scale 2"
    code, printed, _ = run(f"margins {line} --json --out proofs")
    figures = json.loads(printed)
    assert (code, figures["delay"]) == (0, 2)
    np.testing.assert_allclose([figures["gain"], figures["parameters"]["M"]], [[0.2, 4.2]] * 2, rtol=0.05)
    assert len({path.lower() for path in figures["certificates"].values()}) == 6
    for name in "mM":
        ranges = lc.load_certificate(figures["certificates"][name]).loop.plant.ranges
        assert ranges == {name: tuple(figures["parameters"][name])}
    commands = typer.main.get_command(app).commands
    flags = {name: [option.opts for option in commands[name].params] for name in ("certify", "margins")}
    shared = flags["certify"][: flags["certify"].index(["--gain"])]
    assert flags["margins"][: len(shared)] == shared


@pytest.mark.slow
def test_with_a_cover_no_margin_reaches_a_plant_that_loses_the_box(run):
    """With the gain k, the loop rests where 0.1 x = 0.5 k tanh(x), and diverges from beyond."""
    lc.save(SCALAR.uncertain(delay=5), "uncertain.npz")
    code, printed, _ = run("margins uncertain.npz --cover 2 --equilibrium 0")
    assert code == 0
    assert "from the box with the corners (-2.0) and (2.0)" in printed
    assert "own uncertainty is left out" in printed
    low = re.search(r"gain +(\S+)", printed)[1]
    assert low == "not" or float(low) > 0.2 * 2 / np.tanh(2)


def test_an_unstable_loop_has_no_margins_and_leaves_old_files_alone(run):
    Path("proofs").mkdir()
    Path("proofs/gain.json").write_text("old")
    line = "margins --plant plant.toml --controller net.npz --feedback positive --out proofs --json"
    with pytest.warns(UserWarning, match="left as it was"):
        code, printed, _ = run(line)
    assert (code, json.loads(printed)["verdict"]) == (1, "unstable")
    assert "gain" not in json.loads(printed)
    assert Path("proofs/gain.json").read_text() == "old"


@pytest.mark.parametrize("ending", ["npz", "mat", "json"])
def test_flags_add_to_the_files_uncertainty(run, ending):
    lc.save(SCALAR.uncertain(gain=(0.5, 2), delay=1), f"own.{ending}")
    flags = "--gain 0.9:1.1 --gain-varies --unmodelled 0.01 --measurement 1e-5 --float32"
    assert run(f"certify own.{ending} {flags} {QUICK} --out cert.json")[0] == 0
    meant = SCALAR.uncertain(
        gain=(0.9, 1.1), gain_varies=True, delay=1, unmodelled=0.01, measurement=1e-5, float32=True
    )
    assert lc.check(lc.load_certificate("cert.json"), meant)
    code, printed, _ = run(f"check cert.json --loop own.{ending} {flags} --json")
    assert code == 0
    assert json.loads(printed)["residual"] > 0
    assert "each delay from 0 to 1" in json.loads(printed)["reason"]
    code, printed, _ = run(f"check cert.json --loop own.{ending}")
    assert code == 1
    assert "0.9:1.1 (varying) in the certificate and 0.5:2.0 in yours" in printed
    assert "float32 in the certificate and exact in yours" in printed
    assert "the delay" not in printed


def test_check_tells_other_weights_from_other_parameters(run):
    loop = lc.Loop(lc.load_plant("plant.toml"), SCALAR.controller)
    ranged = loop.plant.with_parameters({"m": (1.0, 1.2)})
    certificate = lc.certify(lc.Loop(ranged, loop.controller), objective="feasible").certificate
    assert "the parameter m is 1.0:1.2 in the certificate and 1.1 in yours" in lc.check(certificate, loop).reason
    for other in SCALAR, lc.Loop(loop.plant, loop.controller.scaled(output_scale=2)), SCALAR.lure():
        assert lc.check(certificate, other).reason.endswith("the plants or the controllers differ.")


@pytest.mark.parametrize("flags", ["--gain 0.1:1", "--delay 3", "--delay 3:3"])
def test_uncertainty_past_the_exact_limits_is_unstable(run, flags):
    code, printed, _ = run(f"certify loop.npz {flags} {QUICK} --json")
    assert (code, json.loads(printed)["verdict"]) == (1, "unstable")


def test_training_keeps_the_margins_that_its_flags_demand(run):
    lc.save(ring(2), "ring.npz")
    assert run("train ring.npz --out run --epochs 1 --gain 0.8:1.2")[0] == 0
    assert run("train ring.npz --out run --epochs 2 --gain 0.8:1.2 --resume")[0] == 0
    assert run("train ring.npz --out run --epochs 3 --resume")[0] == 2
    assert lc.load("run/controller.npz").uncertainty.gain == (0.8, 1.2)
    assert run("check run --loop run/controller.npz")[0] == 0
    code, printed, _ = run("check run --loop run/controller.npz --delay 1")
    assert code == 1
    assert "the delay is 0 in the certificate and 1 in yours" in printed


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("certify loop.npz --gain 0.8,1.2", "LOW:HIGH"),
        ("certify loop.npz --gain 1:2:3", "LOW:HIGH"),
        ("certify loop.npz --gain 2:1", "low ≤ high"),
        ("certify loop.npz --gain nan:1", "gain"),
        ("certify loop.npz --gain-varies", "give --gain"),
        ("certify loop.npz --delay 1.5", "whole number"),
        ("certify loop.npz --delay 1e9", "up to"),
        ("certify loop.npz --unmodelled -1", "negative"),
        ("certify loop.npz --measurement 1,2", "outputs"),
        ("certify lure.npz --float32", "Lur'e"),
        ("check cert.json --delay 1", "--loop"),
        ("margins lure.npz", "--objective disturbance"),
        ("margins", "Give either"),
        ("margins loop.npz --time-limit 0", "time_limit"),
        ("margins loop.npz --cover 1,2,3", "cover"),
        ("margins loop.npz --out loop.npz", "Cannot make the folder"),
        ("margins loop.npz --out no/such", "Cannot make the folder"),
        ("margins gain.json --out .", "also an input"),
        ("margins loop.npz --report loop.npz", "also an input"),
    ],
)
def test_bad_input_names_its_cause(run, line, cause):
    lc.save(SCALAR.lure(), "lure.npz")
    lc.save(SCALAR, "gain.json")
    code, _, error = run(line)
    assert code == 2
    assert cause in error
