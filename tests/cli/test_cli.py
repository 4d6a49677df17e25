import json
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from helpers.requirements import disturbed
from helpers.support import PENDULUM, cli, ring

import loopcert as lc
from loopcert.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command line in this process, in a folder with a stable and an unstable loop."""
    monkeypatch.chdir(tmp_path)
    lc.save(ring(2), "good.npz")
    lc.save(ring(2, gain=-1), "bad.npz")

    def run(line):
        monkeypatch.setattr(sys, "argv", ["loopcert", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.mark.slow
def test_the_demo_cuts_updates_that_would_destabilise_and_ends_near_lqr(tmp_path):
    done = cli("demo", cwd=tmp_path)
    folder = tmp_path / "loopcert-demo"
    assert done.returncode == 0 and lc.check_run(folder).certified_epochs == 120
    gated, ungated = (
        [json.loads(line) for line in (run / "epochs.jsonl").read_text().splitlines()]
        for run in (folder, folder / "ungated")
    )
    assert gated[0]["step"] < 1 and ungated[0]["verdict"] == "unstable"
    assert not any(record["global"] for record in gated)
    loop = lc.load(folder / "controller.npz")
    A, B = loop.plant.A, loop.plant.B
    assert abs(np.linalg.eigvals(A)).max() > 1
    starts = 0.3 * np.random.default_rng(1).standard_normal((1000, len(A)))
    path, X = lc.simulate(loop, starts, 100), scipy.linalg.solve_discrete_are(A, B, np.eye(20), np.eye(20))
    assert (path.x**2).sum() + (path.u**2).sum() < 1.05 * np.einsum("bi,ij,bj->", starts, X, starts)
    assert "Without the gate" in done.stdout and (folder / "report.html").exists()


@pytest.mark.slow
def test_the_basin_demo_writes_a_certificate_that_checks(run):
    code, printed, _ = run("demo basin --time-limit 4 --out shown")
    certificate = lc.load_certificate("shown/cert.json")
    assert code == 0 and "basin in the box" in printed and lc.check(certificate)
    assert certificate.basin.box.tolist() == [[-np.pi, -8], [np.pi, 8]] and Path("shown/report.html").exists()
    assert run("demo other")[0] == 2


def test_the_answer_says_how_far_each_state_may_go_and_no_further(run):
    A = np.array([[0.9, 0.4], [0.0, 1.1]])
    plant = lc.Plant(A, [[0.0], [1.0]], state_names=["level", "flow"])
    lc.save(lc.Loop(plant, lc.Network.mlp([[[0.1, 1.0]], [[-0.8]]])), "named.npz")
    code, printed, _ = run("certify named.npz --objective feasible --out cert.json")
    region = lc.Region.of(lc.load_certificate("cert.json"))
    rows = [line.split() for line in printed.splitlines() if line.split()[0] in ("level", "flow")]
    alone, together = (np.array([float(row[column]) for row in rows]) for column in (3, 5))
    assert region.contains(np.diag(alone)).all() and not region.contains(np.diag(1.02 * alone)).any()
    assert region.contains(together * [[1, 1], [1, -1]]).all()
    assert not region.contains(1.02 * together * [[1, 1], [1, -1]]).all()
    assert code == 0 and "--within" in printed.splitlines()[-1] and "solver" not in printed
    assert "solver" in run("certify named.npz --objective feasible --verbose")[1]


@pytest.mark.slow
def test_the_papers_demo_certifies_all_21_epochs(tmp_path):
    assert cli("demo", "paper", cwd=tmp_path).returncode == 0
    folder = tmp_path / "loopcert-demo-paper"
    records = [json.loads(line) for line in (folder / "epochs.jsonl").read_text().splitlines()]
    assert [record["epoch"] for record in records] == list(range(1, 22))
    assert all(lc.check(lc.load_certificate(folder / r["certificate"]), lc.load(folder / r["loop"])) for r in records)
    assert "Certified at every epoch" in (folder / "report.html").read_text()


def test_certify_check_and_export(run):
    code, printed, _ = run("certify good.npz --bound 1 --out cert.json --mat P.mat --json --tightness")
    assert (code, json.loads(printed)["verdict"]) == (0, "certified")
    assert 0 < json.loads(printed)["tightness_ratio"] < 1
    np.testing.assert_array_equal(scipy.io.loadmat("P.mat")["P"], lc.load_certificate("cert.json").P)
    assert run("check cert.json --loop good.npz")[0] == 0
    assert run("check cert.json --loop bad.npz")[0] == 1
    code, printed, _ = run("certify bad.npz --json")
    assert (code, json.loads(printed)["verdict"]) == (1, "unstable")


def test_a_plant_and_a_controller_need_an_explicit_sign(run):
    scipy.io.savemat("plant.mat", {"Ac": [[0.0, 1], [10, -1]], "Bc": [[0.0], [8]]})
    np.savez("net.npz", W1=[[2.2, 0.9]], W2=[[1.0]])
    line = "certify --plant plant.mat --controller net.npz --name A=Ac --name B=Bc --dt 0.05 --objective feasible"
    assert [
        run(f"{line} {sign}")[0] for sign in ("--feedback negative --input-limit 0.5", "--feedback positive", "")
    ] == [0, 1, 2]


def test_assumptions_reach_the_terminal_the_json_and_the_report(run):
    np.savez("net.npz", A=[[1.1]], B=[[1.0]], W1=[[1.0]], W2=[[0.6]])
    line = "certify --plant net.npz --controller net.npz --feedback negative --objective feasible --out cert.json"
    listed = json.loads(run(f"{line} --json")[1])["assumptions"]
    assert "tanh was assumed" in " ".join(listed)
    assert "u = -net(y)" in " ".join(listed)
    printed = run(f"{line} --report page.html --no-margins")[1]
    assert "assumptions:\n" + "".join(f"  - {s}\n" for s in listed) in printed
    assert "tanh was assumed" in Path("page.html").read_text(encoding="utf-8")
    run("certify good.npz --objective feasible --out cert.json")
    assert "starts at zero" in run("check cert.json")[1]


def test_scalings_apply_before_the_sign_and_the_equilibrium_is_passed_on(run):
    np.savez("plant.npz", A=[[0.5]], B=[[1.0]])
    np.savez("net.npz", W1=[[0.1]], W2=[[1.0]])
    line = "certify --plant plant.npz --controller net.npz --feedback negative --objective feasible --out cert.json"
    scalings = "--input-scale 2 --input-offset 0.3 --output-scale 1.5 --output-offset -0.2"
    assert run(f"{line} {scalings}")[0] == 0
    u, _ = lc.load_certificate("cert.json").loop.controller.step(np.array([[0.7]]), np.zeros((1, 0)))
    assert u.item() == pytest.approx(-(1.5 * np.tanh(0.1 * 2 * (0.7 - 0.3)) - 0.2))
    np.savez("two.npz", A=[[0.5]], B=[[1.0]], W1=[[1.0]], W2=[[1.0]])
    for guess in (-2, 2):
        (x,) = json.loads(run(f"certify two.npz --objective feasible --json --equilibrium {guess}")[1])["equilibrium"]
        assert x == pytest.approx(2 * np.tanh(x))
        assert x * guess > 1


def test_train_check_and_report(run):
    assert run("train good.npz --out run --epochs 2 --gate live --learning-rate 0.01")[0] == 0
    assert json.loads(run("check run --json")[1])["level"] == "live"
    assert run("train bad.npz --out free --epochs 2 --no-gate --learning-rate 0.001")[0] == 1
    assert run("report free --out free.html")[0] == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("certify missing.npz", "Cannot read missing.npz"),
        ("certify good.npz --out nowhere/cert.json", "Cannot write"),
        ("certify good.npz --out good.npz", "also an input"),
        ("certify good.npz --bound wide", "--bound takes numbers"),
        ("certify good.npz --bound nan", "bound has NaN"),
        ("certify good.npz --name A=AG", "AG must name one array"),
        ("certify good.npz --output-scale 2", "needs a layered network"),
        ("certify good.npz --equilibrium 0:1", "--equilibrium takes numbers"),
        ("certify", "either a loop file"),
        ("check good.npz", "good.npz"),
        ("check .", "not a run directory"),
        ("train good.npz --out run --epochs 0", "epochs must be"),
        ("train good.npz --out bad.npz", "Cannot write"),
        ("train mlp.npz --out run", "kind grnn"),
    ],
)
def test_bad_input_gets_status_2_and_one_message(run, line, message):
    lc.save(lc.Loop(PENDULUM, lc.Network.mlp([np.ones((1, 2))])), "mlp.npz")
    code, printed, errors = run(line)
    assert (code, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_prove_and_check_exit_with_0_only_if_all_is_certified(run):
    def require(name, limit):
        Path(name).write_text(
            f'horizon = 9\n[start]\nx = [-1, 1]\n[[require]]\nname = "low"\nalways = ["x <= {limit}"]'
        )

    lc.save(disturbed(), "wind.npz")
    for name, limit in (("true.toml", 1.1), ("false.toml", 0.9), ("exact.toml", "x + 1 - x**2"), ("bad.toml", "y")):
        require(name, limit)
    code, out, _ = run("prove wind.npz --require true.toml --out proof.json")
    assert code == 0 and out.startswith("certified") and "0.1 or more" in out and "[-1, 1]" in out
    assert "Nothing is said of the time after step 9." in out
    code, out, _ = run("check proof.json --loop wind.npz --require true.toml --json")
    assert code == 0 and json.loads(out)["requirements"][0]["slack"] == pytest.approx(0.1)
    assert run("check proof.json --require false.toml")[0] == 1
    assert run("check proof.json --loop wind.npz --delay 1")[0] == 1

    for name, verdict in (("false.toml", "violated"), ("exact.toml", "undecided")):
        code, out, _ = run(f"prove wind.npz --require {name} --out proof.json --json")
        assert (code, json.loads(out)["verdict"]) == (1, verdict)
        code, out, _ = run("check proof.json --json")
        assert (code, json.loads(out)["verdict"], json.loads(out)["valid"]) == (1, verdict, False)
    for line in (
        "prove wind.npz --require bad.toml",
        "prove wind.npz --require none.toml",
        "prove wind.npz --require true.toml --out true.toml",
        "check proof.json --least-share 1",
        "check . --require true.toml",
        "certify wind.npz --resume proof.json",
    ):
        assert run(line)[0] == 2, line
