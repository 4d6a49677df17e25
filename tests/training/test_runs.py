"""Run directories: nothing is lost or overwritten, and the check of a run finds what was tampered with."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers.runs import contents, printed_by_ranks, ranks
from helpers.support import cli, mesh, ring

import loopcert as lc
from loopcert.certificates.checker.rules import switching
from loopcert.certificates.storage.writing import certificate_tree
from loopcert.files import to_arrays
from loopcert.files.epoch_file import EpochFile
from loopcert.training.trainer.directory import RunDirectory

SETTINGS = lc.Settings(
    epochs=4, batch=8, test_samples=4, learning_rate=1.0, changes=[lc.Change(3, "fail", link=(0, 1))]
)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("gate", ["epoch", "live", "off"])
@pytest.mark.slow
def test_a_run_stopped_before_any_write_resumes_to_the_same_bytes(gate, tmp_path, monkeypatch):
    real, left = Path.replace, [np.inf]

    def failing(*paths):
        left[0] -= 1
        if left[0] < 0:
            raise Killed
        return real(*paths)

    monkeypatch.setattr(Path, "replace", failing)
    expected = contents(lc.train(ring(2), SETTINGS, gate=gate, out=tmp_path / "whole").folder)
    for writes in range(0, 99, 1 if gate == "epoch" else 3):
        left[0], out = writes, tmp_path / str(writes)
        try:
            lc.train(ring(2), SETTINGS, gate=gate, out=out)
            break
        except Killed:
            left[0] = np.inf
        lc.train(ring(2), SETTINGS, gate=gate, out=out, resume=True)
        assert contents(out) == expected
    assert writes > 12


@pytest.mark.slow
def test_sigkill_and_resume_on_the_command_line(tmp_path):
    lc.save(ring(3), loop := tmp_path / "loop.npz")
    arguments = ["train", loop, "--epochs", 40, "--seed", 7, "--out"]
    command = [sys.executable, "-m", "loopcert", *map(str, arguments), tmp_path / "cut"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        assert b"epoch" in process.stderr.readline()
        process.kill()
    assert lc.check_run(tmp_path / "cut")
    assert cli("train", loop, "--out", tmp_path / "cut", "--resume").returncode == 0
    lc.train(lc.load(loop), epochs=20, seed=7, out=tmp_path / "extended")
    lc.train(lc.load(loop), epochs=40, seed=7, out=tmp_path / "extended", resume=True)
    assert contents(tmp_path / "cut") == contents(tmp_path / "extended")


def test_a_directory_in_use_or_with_another_run_is_left_alone(tmp_path):
    before = contents(lc.train(ring(2), SETTINGS, out=tmp_path).folder)
    for loop, options, message in (
        (ring(2), {}, "already holds a run"),
        (ring(2), {"resume": True, "seed": 1}, "differs in seed"),
        (ring(2, gain=1.1), {"resume": True}, "differs in start"),
        (ring(2), {"resume": True, "epochs": 2}, "already has 4"),
    ):
        with pytest.raises(lc.InputError, match=message):
            lc.train(loop, SETTINGS, out=tmp_path, **options)
    holder = RunDirectory(tmp_path)
    with pytest.raises(lc.InputError, match="in use"):
        lc.train(ring(2), SETTINGS, out=tmp_path, resume=True)
    holder.close()
    assert contents(tmp_path) == before


@pytest.mark.parametrize("code", ["ENOLCK", "ENOSYS", "EOPNOTSUPP"])
def test_a_file_system_without_locks_is_named(code, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(getattr(errno, code), "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.raises(lc.InputError, match="has no file locks"):
        RunDirectory(tmp_path)


def test_epochs_in_simulation_are_counted(tmp_path):
    run = lc.train(ring(2, gain=-0.3), epochs=8, batch=8, test_samples=2, out=tmp_path / "run")
    certified = sum(record["certificate"] is not None for record in run.epochs)
    assert 0 < certified < 8
    answer = lc.check_run(run.folder)
    assert (answer.valid, answer.certified_epochs) == (True, certified)
    assert f"{certified} of 8 epochs" in answer.reason
    assert f"other {8 - certified} ran in simulation" in answer.reason
    lc.report(run, tmp_path / "report.html", margins=False)
    assert f"<h1>Certified at {certified} of 8 epochs" in (tmp_path / "report.html").read_text(encoding="utf-8")


def joined(weight, **options):
    """A strong new link needs a P of another shape."""
    changes = [lc.Change(2, "join", link=(0, 2), weight=weight)]
    return lc.Settings(batch=4, test_samples=2, horizon=1, gate="live", noise=0, changes=changes, **options)


def test_a_change_after_which_the_state_converges_leaves_the_run_valid(tmp_path):
    run = lc.train(ring(4), joined(40.0, initial_std=1e-4), epochs=3, out=tmp_path)
    assert not any(record["switching_broke"] for record in run.epochs)
    assert run.epochs[1]["change"]["reserve"] < run.epochs[0]["reserve"]
    assert lc.check_run(tmp_path).level == "live"


def test_a_change_that_breaks_the_switching_condition_is_recorded_and_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(switching, "MOST_DEBT", -switching.FULL_RESERVE)  # So one jump is too much.
    settings = joined(40.0, initial_std=1e-4)
    lc.train(ring(4), settings, epochs=2, out=tmp_path)
    first, second, third = lc.train(ring(4), settings, epochs=3, out=tmp_path, resume=True).epochs
    assert [record["switching_broke"] for record in (first, second["change"], third)] == [False, True, True]
    assert second["change"]["verdict"] == "certified"
    answer = lc.check_run(tmp_path)
    assert (answer.valid, answer.level) == (False, "epoch")
    assert "switching condition broke after the network changed in epoch 2" in answer.reason


@pytest.mark.slow
def test_a_run_whose_last_state_has_escaped_is_not_live(tmp_path):
    loop = ring(2)
    run = lc.train(loop, epochs=2, batch=4, gate="live", initial_std=0.01, noise=50.0, out=tmp_path)
    assert run.epochs[-1]["left_region"] and run.epochs[-1]["step"] == 0
    answer = lc.check_run(tmp_path)
    assert (answer.valid, answer.level) == (False, "epoch")
    assert "not proved to converge from the last state" in answer.reason
    lc.report(run, tmp_path / "report.html", margins=False)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "not certified: the live guarantee fails" in page and "switching condition broke" not in page
    # As format version 2 wrote it, the record names only the state at the last switch.
    log = tmp_path / "epochs.jsonl"
    records = [json.loads(line) | {"state": "epochs/000000.npz"} for line in log.read_text().splitlines()]
    log.write_text("".join(json.dumps({k: v for k, v in r.items() if k != "reserve"}) + "\n" for r in records))
    assert lc.check_run(tmp_path).level == "epoch"


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.slow
def test_ctrl_c_says_how_to_resume(tmp_path):
    lc.save(ring(3), loop := tmp_path / "loop.npz")
    command = [sys.executable, "-m", "loopcert", "train", loop, "--epochs", "400", "--out", tmp_path / "run"]
    hears_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A background job would ignore it.
    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=hears_ctrl_c) as process:
        assert b"epoch" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        said = process.stderr.read()
    assert process.returncode == 130 and b"--resume" in said and b"Traceback" not in said
    assert lc.check_run(tmp_path / "run")


def test_weights_that_never_were_certified_are_not_called_the_controller(tmp_path):
    run = lc.train(ring(2, gain=-3.0), epochs=2, learning_rate=1e-4, out=tmp_path)
    assert [(record["loop"], record["certificate"]) for record in run.epochs] == [(None, None)] * 2
    assert (tmp_path / "uncertified.npz").exists()
    assert not (tmp_path / "controller.npz").exists()
    assert not lc.check_run(tmp_path)


@pytest.fixture(scope="module")
def live_run(tmp_path_factory):
    return lc.train(ring(3), epochs=5, gate="live", learning_rate=0.02, noise=0.01, out=tmp_path_factory.mktemp("run"))


def edit_header(folder, **settings):
    header = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(header | {"settings": header["settings"] | settings}))


def edit_record(folder, **fields):
    records = [json.loads(line) for line in (folder / "epochs.jsonl").read_text().splitlines()]
    records[1] |= fields
    (folder / "epochs.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))


def edit_epoch(folder, loop=None, certificate=None, state=None):
    """Replace some of what the second epoch's file holds."""
    members = dict(np.load(path := folder / "epochs/000002.npz"))
    epoch = EpochFile.of(path, members)
    arrays = epoch.loop if loop is None else to_arrays(loop)
    fields = epoch.certificate if certificate is None else certificate_tree(certificate)
    EpochFile(arrays, fields, epoch.shared).write(path, members.get("s") if state is None else state)


def loosen_outer_radius(folder):
    certificate = lc.load_certificate(folder / "epochs/000002.npz")
    looser = {name: 1e4 * getattr(certificate, name) for name in ("outer_radius", "ultimate_gain")}
    edit_epoch(folder, certificate=replace(certificate, **looser))


def swap_plant(folder):
    edit_epoch(folder, other := ring(3, coupling=0.05), lc.Gate(other).certificate)


@pytest.mark.parametrize(
    ("tamper", "level", "message"),
    [
        (lambda folder: edit_epoch(folder, ring(3, gain=-1)), "none", "at epoch 2 is invalid"),
        (lambda folder: edit_record(folder, certificate="epochs/000001.npz"), "none", "another loop"),
        (lambda folder: lc.save(ring(3), folder / "controller.npz"), "none", "controller.npz"),
        (lambda folder: edit_header(folder, rate=0.1), "none", "rate"),
        (lambda folder: edit_header(folder, cover=0.01), "none", "covered box"),
        (lambda folder: edit_record(folder, certificate=None), "none", "says certified"),
        (lambda folder: edit_record(folder, certificate=None, verdict="undecided"), "none", "have no certificate"),
        (swap_plant, "none", "plant or the graph"),
        (loosen_outer_radius, "epoch", "jump"),
        (lambda folder: edit_epoch(folder, state=np.full((1, 12), 99)), "epoch", "outside"),
    ],
)
def test_tampering_lowers_the_level(live_run, tamper, level, message, tmp_path):
    assert lc.check_run(live_run.folder, live_run.loop).level == "live"
    tamper(shutil.copytree(live_run.folder, tmp_path / "run"))
    answer = lc.check_run(tmp_path / "run")
    assert (answer.valid, answer.level) == (False, level)
    assert message in answer.reason


def drop_certificate_from_checkpoint(folder):
    arrays = dict(np.load(folder / "checkpoint.npz"))
    notes = json.loads(arrays["notes"].tobytes())
    notes["files"][1] = None
    np.savez(folder / "checkpoint.npz", **arrays | {"notes": np.frombuffer(json.dumps(notes).encode(), np.uint8)})


def inflate_region(folder):
    certificate = lc.load_certificate(folder / "epochs/000002.npz")
    edit_epoch(folder, certificate=replace(certificate, matrix=certificate.matrix / 4))


@pytest.mark.parametrize("epochs", [2, 3])
@pytest.mark.parametrize(
    ("tamper", "message"),
    [
        (lambda folder: edit_epoch(folder, ring(2, gain=-2.0)), "does not hold"),
        (inflate_region, "proof fails"),
        (drop_certificate_from_checkpoint, "names no certificate"),
    ],
)
def test_resume_puts_nothing_in_force_unchecked(tamper, message, epochs, tmp_path):
    exported = (lc.train(ring(2), epochs=2, out=tmp_path).folder / "controller.npz").read_bytes()
    tamper(tmp_path)
    with pytest.raises(lc.InputError, match=message):
        lc.train(ring(2), epochs=epochs, out=tmp_path, resume=True)
    assert (tmp_path / "controller.npz").read_bytes() == exported


def test_a_missing_line_or_a_path_outside_is_bad_input(live_run, tmp_path):
    log = shutil.copytree(live_run.folder, tmp_path / "run") / "epochs.jsonl"
    text = log.read_text()
    for changed, message in ((text.partition("\n")[2], "missing or moved"), (text.replace("epochs/", "../"), "inside")):
        log.write_text(changed)
        with pytest.raises(lc.InputError, match=message):
            lc.check_run(log.parent)


def assert_same_run(first, second):
    for ours, theirs in zip(
        *(lc.load(folder / "controller.npz").controller.weights for folder in (first, second)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)
    logs = (
        [json.loads(line) for line in (folder / "epochs.jsonl").read_text().splitlines()] for folder in (first, second)
    )
    np.testing.assert_allclose(*([record["node_test_loss"] for record in log] for log in logs))


@pytest.mark.needs("mpi4py", "pymetis")
@pytest.mark.slow
def test_ranks_share_the_local_proof_of_a_large_network(tmp_path):
    lc.save(mesh(8), tmp_path / "loop.npz")
    change = '[[changes]]\nepoch = 2\naction = "fail"\nlink = [0, 1]'
    (tmp_path / "setup.toml").write_text(f"epochs = 2\nhorizon = 4\nlearning_rate = 0.005\nconsensus = 0.0\n{change}")
    printed_by_ranks(2, "train", tmp_path / "loop.npz", "--config", tmp_path / "setup.toml", "--out", tmp_path / "run")
    assert lc.check_run(tmp_path / "run")
    for line in (tmp_path / "run" / "epochs.jsonl").read_text().splitlines():
        record = json.loads(line)
        assert record["step"] > 0
        assert lc.load_certificate(tmp_path / "run" / record["certificate"]).engine == "local"


@pytest.mark.needs("mpi4py", "pymetis")
@pytest.mark.parametrize(
    ("count", "setup"), [(2, ""), (3, 'shared = true\n[[changes]]\nepoch = 2\naction = "fail"\nlink = [0, 1]')]
)
@pytest.mark.slow
def test_ranks_give_the_single_process_result(count, setup, tmp_path):
    lc.save(mesh(4), tmp_path / "loop.npz")
    (tmp_path / "setup.toml").write_text(f"epochs = 3\nhorizon = 4\n{setup}")
    printed = printed_by_ranks(
        count, "train", tmp_path / "loop.npz", "--config", tmp_path / "setup.toml", "--out", tmp_path / "many", "--json"
    )
    assert json.loads(printed)["verdict"] == "certified"
    lc.train(mesh(4), lc.Settings.from_toml(tmp_path / "setup.toml"), out=tmp_path / "one")
    assert_same_run(tmp_path / "many", tmp_path / "one")


@pytest.mark.needs("mpi4py", "pymetis")
@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks in /proc")
@pytest.mark.slow
def test_a_dead_rank_stops_the_job_and_resume_goes_on(tmp_path):
    lc.save(ring(4), tmp_path / "loop.npz")
    arguments = ("train", tmp_path / "loop.npz", "--epochs", 30, "--out", tmp_path / "many")
    job = ranks(2, *arguments)
    assert any("epoch" in line for line in job.stderr)
    family = [job.pid]
    for parent in family:
        family += map(int, Path(f"/proc/{parent}/task/{parent}/children").read_text().split())
    os.kill(family[-1], signal.SIGKILL)
    job.communicate(timeout=100)
    assert job.returncode != 0
    printed_by_ranks(2, *arguments, "--resume")
    lc.train(ring(4), epochs=30, out=tmp_path / "one")
    assert_same_run(tmp_path / "many", tmp_path / "one")
