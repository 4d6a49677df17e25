import json
import re
import shutil

import numpy as np
import pytest
from helpers.support import radius, ring
from matplotlib.figure import Figure

import loopcert as lc
from loopcert.certificates.storage.history import History
from loopcert.reports import plot_losses
from loopcert.reports.plots import outlines, runs
from loopcert.reports.sections.ungated import without_gate

BOLD = {"epochs": 4, "batch": 10, "learning_rate": 2.0}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    gated = lc.train(ring(2), **BOLD, out=folder)
    return gated, lc.train(ring(2), **BOLD | {"epochs": 3}, gate="off", out=folder / "ungated")


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_a_run_leads_with_what_the_gate_prevented(pair, tmp_path):
    gated, ungated = pair
    assert lc.report(gated, tmp_path / "report.html", margins=False) == "certified"
    top, answers = (tmp_path / "report.html").read_text(encoding="utf-8").split("<table>")[:2]
    unstable = sum(radius(lc.load(ungated.folder / record["loop"])) > 1 for record in ungated.epochs)
    assert f"unstable after {unstable} of its 3 epochs" in top
    assert f"cut {sum(record['step'] < 1 for record in gated.epochs)} of 4 updates" in top
    assert top.count("<img") == 3
    assert re.match(r"\s*<tr><th[^>]*>How near to LQR", answers)


def test_the_curves_are_the_two_runs_and_the_marks_are_the_cuts(pair):
    gated, ungated = pair
    other = without_gate(History.read(gated.folder))[0]
    drawn = lines(runs.plot_radii([History.read(gated.folder).start, *gated.epochs], other, Figure().subplots()))
    np.testing.assert_allclose(drawn["without"][[0, -1], 1], [radius(ring(2)), radius(ungated.loop)], rtol=1e-4)
    assert drawn["with the gate"][-1, 1] == pytest.approx(radius(gated.loop), rel=1e-4)
    cut = [record["epoch"] for record in gated.epochs if record["step"] < 1]
    assert drawn["update cut"][:, 0].tolist() == cut
    assert lines(plot_losses(gated.epochs, Figure().subplots()))["update cut"][:, 0].tolist() == cut


@pytest.mark.parametrize(
    ("loop", "changed", "words"),
    [
        (ring(2, seed=1), {"gate": "off"}, "another loop"),
        (ring(2), {"gate": "off", "seed": 1}, "differs in seed"),
        (ring(2), {}, "its gate was on"),
    ],
)
def test_an_unlike_run_is_not_compared(pair, loop, changed, words, tmp_path):
    folder = shutil.copytree(pair[0].folder, tmp_path / "run", ignore=shutil.ignore_patterns("ungated"))
    assert without_gate(History.read(folder)) == ([], "")
    lc.train(loop, **BOLD | {"epochs": 1} | changed, out=folder / "ungated")
    records, sentence = without_gate(History.read(folder))
    assert not records
    assert words in sentence


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("run.json", {"cost": "custom"}, "custom cost"),
        ("run.json", {"format": "other"}, "cannot be read"),
        ("start.json", {"spectral_radius": "high"}, "cannot be read"),
    ],
)
def test_a_run_that_cannot_be_compared_costs_only_the_comparison(pair, name, change, words, tmp_path):
    folder = shutil.copytree(pair[0].folder, tmp_path / "run")
    path = folder / "ungated" / name
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    records, sentence = without_gate(History.read(folder))
    assert not records
    assert words in sentence


def test_outlines_are_true_cuts_at_a_few_epochs_and_a_dot_is_enlarged():
    shape = np.diag([1.0, 1, 4, 9]) + 0.5
    regions = [lc.Region(shape / (1 + epoch) ** 2, np.zeros(4), nodes=2) for epoch in range(101)]
    snapshots = outlines.Snapshots(100)
    for epoch, region in enumerate(regions):
        snapshots.offer(epoch, region)
    states, cuts = snapshots.cuts()
    assert (states, list(cuts)) == ([2, 3], [0, 3, 10, 32, 100])
    ax = outlines.plot_outlines(ring(2), states, cuts, Figure().subplots())
    for epoch, line in zip(cuts, ax.lines, strict=True):
        np.testing.assert_allclose(regions[epoch].level(np.pad(line.get_xydata(), [(0, 0), (2, 0)])), 1)
    (inset,) = ax.child_axes
    assert np.ptp(lines(inset)["start"][:, 0]) > 0.1 * np.ptp(inset.get_xlim())


@pytest.mark.parametrize("matrix", [np.eye(2), np.zeros((2, 2))], ids=["unchanged", "global"])
def test_regions_with_nothing_to_show_get_no_outlines(matrix):
    snapshots = outlines.Snapshots(3)
    for epoch in range(4):
        snapshots.offer(epoch, lc.Region(matrix, np.zeros(2)))
    assert snapshots.cuts() == ([], {})


def test_a_failed_link_is_named_and_marked(tmp_path):
    changes = [lc.Change(1, "fail", link=(0, 1)), lc.Change(1, "fail", link=(2, 3)), lc.Change(2, "join", link=(2, 3))]
    run = lc.train(ring(4), epochs=2, batch=4, test_samples=2, changes=changes, out=tmp_path / "run")
    lc.report(run, tmp_path / "report.html", margins=False)
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "the link from node 0 to node 1 fails at epoch 1" in text and "node 3 joins at epoch 2" in text
    assert "is marked with a cross" in text
