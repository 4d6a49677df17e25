"""How a run is stored: small, at a constant cost, exact, and safe against a power cut."""

import errno
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers.power_cut import Disk, lay_out
from helpers.runs import contents
from helpers.support import ROOT, ring
from scipy import sparse

import loopcert as lc
from loopcert.certificates.storage.writing import certificate_bytes
from loopcert.files import atomic, fingerprint
from loopcert.files.packing import pack, unpack
from loopcert.training.trainer.directory import RunDirectory

STORED = ROOT / "tests" / "stored"
QUICK = {"batch": 4, "test_samples": 2}
OF_VERSION_1 = QUICK | {"gate": "live", "noise": 0.01}


def assert_every_cut_recovers(disk, folder, loop, settings, scratch):
    expected = contents(disk.root / folder)
    for number, (files, finished) in enumerate(disk.cuts.items()):
        lay_out(files, scratch / str(number))
        out, trained = scratch / str(number) / folder, []
        if finished:
            answer = lc.check_run(out)
            assert answer.valid and answer.epochs >= finished
        lc.train(loop, settings, out=out, resume=True, on_epoch=trained.append)
        assert all(record["epoch"] > finished for record in trained)
        assert contents(out) == expected


@pytest.mark.skipif(os.name != "posix", reason="the mock opens folders")
@pytest.mark.slow
def test_a_power_cut_at_any_point_loses_no_finished_epoch(tmp_path, monkeypatch):
    """The run starts in a new folder, ends, and is extended over a change of the network."""
    settings = lc.Settings(epochs=2, changes=[lc.Change(2, "fail", link=(0, 1))], **QUICK)
    (root := tmp_path / "disk").mkdir()
    with monkeypatch.context() as patch:
        disk = Disk(root, patch)
        lc.train(ring(2), settings, epochs=1, out=root / "new/run", on_epoch=disk.finish)
        lc.train(ring(2), settings, out=root / "new/run", on_epoch=disk.finish, resume=True)
        disk.cut()
    disk.close()
    logs = [dict(files).get(Path("new/run/epochs.jsonl")) or b"\n" for files in disk.cuts]
    assert any(b"\0" in log for log in logs) and any(not log.endswith(b"\n") for log in logs)
    assert_every_cut_recovers(disk, "new/run", ring(2), settings, tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="the mock opens folders")
def test_a_version_1_run_goes_on_and_loses_nothing(tmp_path, monkeypatch):
    run = shutil.copytree(STORED / "v1/run", tmp_path / "disk/run")
    loop, settings, before = lc.load(STORED / "v1/start.json"), lc.Settings(epochs=3, **OF_VERSION_1), contents(run)
    lc.train(loop, settings, epochs=2, out=run, resume=True)
    assert json.loads((run / "run.json").read_text())["format_version"] == 1
    with monkeypatch.context() as patch:
        disk = Disk(run.parent, patch)
        disk.finished = 2
        lc.train(loop, settings, out=run, resume=True, on_epoch=disk.finish)
    disk.close()
    after = contents(run)
    assert all(after[name] == before[name] for name in before if name.startswith(("epochs/", "start")))
    assert after["epochs.jsonl"].startswith(before["epochs.jsonl"])
    assert json.loads(after["run.json"])["format_version"] == 3
    assert_every_cut_recovers(disk, "run", loop, settings, tmp_path)


def test_the_files_of_a_version_1_run_are_synced_before_it_goes_on(tmp_path, monkeypatch):
    run, synced = shutil.copytree(STORED / "v1/run", tmp_path / "run"), set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    lc.train(lc.load(STORED / "v1/start.json"), epochs=3, out=run, resume=True, **OF_VERSION_1)
    assert all((run / name).stat().st_ino in synced for name in contents(run))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return lc.train(ring(2), epochs=2, out=tmp_path_factory.mktemp("run"), **QUICK).folder


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_only_the_last_line_of_an_unfinished_run_may_be_torn(run):
    first, second = (run / "epochs.jsonl").read_bytes().splitlines(keepends=True)
    (run / "epochs.jsonl").write_bytes(first + second[:50])
    answer = lc.check_run(run)
    assert not answer and "finished, but the last line" in answer.reason
    for name in ("controller.npz", "controller-certificate.json"):
        (run / name).unlink()
    answer = lc.check_run(run)
    assert (answer.valid, answer.epochs) == (True, 1) and "incomplete" in answer.reason
    with pytest.raises(lc.InputError, match="already has 2"):
        lc.train(ring(2), epochs=1, out=run, resume=True, **QUICK)
    for damaged in (first + second[:50] + b"\n", first[:50] + b"\0\n" + second):
        (run / "epochs.jsonl").write_bytes(damaged)
        with pytest.raises(lc.InputError, match="JSON on line"):
            lc.check_run(run)


def test_a_full_disk_is_named_and_the_run_resumes(tmp_path, finished, monkeypatch):
    real = atomic._write

    def write(path, mode, content):
        real(path, mode, content[:30] if mode == "ab" else content)
        if mode == "ab":
            raise OSError(errno.ENOSPC, "No space left")

    with monkeypatch.context() as patch, pytest.raises(lc.InputError, match=r"epochs\.jsonl: No space left"):
        patch.setattr(atomic, "_write", write)
        lc.train(ring(2), epochs=2, out=tmp_path, **QUICK)
    assert contents(lc.train(ring(2), epochs=2, out=tmp_path, resume=True, **QUICK).folder) == contents(finished)


def test_an_epoch_is_small_and_its_writes_do_not_grow(tmp_path, monkeypatch):
    real, written = atomic._write, [0]

    def write(path, mode, content):
        written[-1] += len(content)
        real(path, mode, content)

    monkeypatch.setattr(atomic, "_write", write)
    run = lc.train(ring(10), epochs=12, batch=8, test_samples=2, out=tmp_path, on_epoch=lambda _: written.append(0))
    line = len(json.dumps(run.epochs[-1]))
    assert written[-2] < written[1] + line
    assert len(list((tmp_path / "epochs").iterdir())) <= 12 + 2
    alone = sum((tmp_path / name).stat().st_size for name in ("controller.npz", "controller-certificate.json"))
    assert 5 * ((tmp_path / run.epochs[-1]["loop"]).stat().st_size + line) < alone + line


def test_the_final_files_stand_alone_and_are_checked(run, tmp_path):
    last = run / "epochs/000002.npz"
    loop, proof = (shutil.copy(run / name, tmp_path) for name in ("controller.npz", "controller-certificate.json"))
    assert lc.check(lc.load_certificate(proof), lc.load(loop))
    assert certificate_bytes(lc.load_certificate(last)) == (run / "controller-certificate.json").read_bytes()
    assert np.array_equal(lc.load_controller(last).theta1, lc.load(loop).controller.theta1)
    lc.load_certificate(run / "epochs/000001.npz").save(run / "controller-certificate.json")
    answer = lc.check_run(run)
    assert not answer and "controller-certificate.json does not hold" in answer.reason


def stored(folder, loop, certificate):
    directory = RunDirectory(folder)
    directory.begin({"settings": {}}, resume=False)
    name = directory.store("000001", loop, certificate, None, is_new_network=False)[0]
    directory.close()
    return folder / name


CERTIFICATES = sorted(path for path in STORED.glob("*/*.json") if b'\n"matrix' in path.read_bytes())


@pytest.mark.parametrize("source", CERTIFICATES, ids=lambda path: path.stem)
def test_any_certificate_comes_back_exactly(source, tmp_path):
    certificate = replace(lc.load_certificate(source), disturbance=np.inf)
    path = stored(tmp_path, certificate.loop, certificate)
    assert certificate_bytes(lc.load_certificate(path)) == certificate_bytes(certificate)
    assert fingerprint(lc.load(path)) == fingerprint(certificate.loop)


def test_weights_without_a_certificate_say_so(tmp_path):
    with pytest.raises(lc.InputError, match="no certificate"):
        lc.load_certificate(stored(tmp_path, ring(2), None))


def test_packing_keeps_every_bit():
    square = np.random.default_rng(0).standard_normal((5, 5))
    square += square.T
    nearly = square.copy()
    nearly[0, 1] = np.nextafter(nearly[0, 1], 9)
    arrays = [square, nearly, np.array([[np.inf, 0.0], [-0.0, 5e-324]]), square[::2].T, np.empty((0, 2))]
    arrays += [np.array([-1, 2**40]), np.empty((0, 0))]
    matrices = [sparse.csr_array(array) for array in (square, nearly, square[:2], 0 * square)]
    members = pack({"arrays": arrays, "more": {"matrices": matrices, "text": "x"}}, "index")
    tree = unpack(members, "index", "a file")
    for ours, theirs in zip(arrays, tree["arrays"], strict=True):
        assert (ours.shape, ours.dtype, ours.tobytes()) == (theirs.shape, theirs.dtype, theirs.tobytes())
    for ours, theirs in zip(matrices, tree["more"]["matrices"], strict=True):
        assert np.array_equal(ours.toarray(), theirs.toarray())
    assert pack({"P": square}, "index")["numbers"].size == 15


def edit_index(run, edit):
    arrays = dict(np.load(path := run / "epochs/000002.npz"))
    index = json.loads(arrays["loopcert_epoch"].tobytes())
    edit(index)
    np.savez(path, **arrays | {"loopcert_epoch": np.frombuffer(json.dumps(index).encode(), np.uint8)})


def edit_arrays(path, **changed):
    np.savez(path, **dict(np.load(path)) | changed)


def refer_to(name):
    def damage(run):
        shutil.copy(run / "epochs/shared-000000.npz", run.parent / "outside.npz")
        edit_index(run, lambda index: index["shared"].update(file=name.format(run.parent)))

    return damage


def link_out(name):
    def damage(run):
        (run / name).symlink_to((run / name).rename(run.parent / "outside"))

    return damage


def in_index(part, **fields):
    return lambda run: edit_index(run, lambda index: (index[part] if part else index).update(fields))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda run: (run / "epochs/shared-000000.npz").unlink(), "needs shared-000000.npz"),
        (lambda run: lc.save(ring(2, coupling=0.05), run / "epochs/shared-000000.npz"), "was altered"),
        (refer_to("../../outside.npz"), "its own folder"),
        (refer_to("..\\..\\outside.npz"), "its own folder"),
        (refer_to("{}/outside.npz"), "its own folder"),
        (link_out("epochs/shared-000000.npz"), "leads outside"),
        (lambda run: edit_arrays(run / "epochs/000002.npz", format_version=3), "Upgrade"),
        (lambda run: edit_arrays(run / "epochs/000002.npz", A=np.eye(4)), "unknown field A"),
        (lambda run: edit_arrays(run / "epochs/000002.npz", numbers=np.zeros(3, "<u8")), "fewer numbers"),
        (in_index("", safe=True), "unknown field safe"),
        (in_index("", certificate=None), "more numbers"),
        (in_index("loop", kind="mlp"), "only there"),
        (in_index("loop", theta1={"@": "float", "shape": [10**5, 10**5], "symmetric": True}), "the limit is"),
        (in_index("loop", theta1={"@": "float", "shape": [-1]}), "whole numbers"),
        (in_index("loop", theta1={"@": "object", "shape": [2, 2, 2]}), "damaged"),
    ],
)
def test_a_damaged_epoch_or_shared_file_is_named_by_every_reader(run, damage, message):
    damage(run)
    for reader in (lc.load, lc.load_certificate):
        with pytest.raises(lc.InputError, match=message):
            reader(run / "epochs/000002.npz")
    with pytest.raises(lc.InputError, match=message):
        lc.check_run(run)
    with pytest.raises(lc.InputError, match=message):
        lc.train(ring(2), epochs=3, out=run, resume=True, **QUICK)


@pytest.mark.parametrize(("fields", "message"), [({"safe": True}, "unknown fields"), ({"loop": {}}, "of its own")])
def test_an_epochs_certificate_makes_no_unchecked_claim(run, fields, message):
    in_index("certificate", **fields)(run)
    with pytest.raises(lc.InputError, match=message):
        lc.check_run(run)


@pytest.mark.parametrize("name", ["epochs", "epochs/000002.npz"])
def test_a_record_cannot_lead_out_through_a_link(run, name):
    link_out(name)(run)
    with pytest.raises(lc.InputError, match="leads out of"):
        lc.check_run(run)
    with pytest.raises(lc.InputError, match="leads out of"):
        lc.train(ring(2), epochs=3, out=run, resume=True, **QUICK)


def test_a_newer_checkpoint_is_refused(run):
    edit_arrays(run / "checkpoint.npz", format_version=4)
    with pytest.raises(lc.InputError, match="Upgrade"):
        lc.train(ring(2), epochs=3, out=run, resume=True, **QUICK)
