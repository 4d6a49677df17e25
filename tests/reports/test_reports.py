import os
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from helpers.support import answers_of, mesh, pendulum, ring

import loopcert as lc
from loopcert import reports
from loopcert.certificates.statements.rounding import at_least, at_most

HOSTILE = "<script>document.title='run'</script>$\\x$"


def named(loop):
    return replace(
        loop, plant=replace(loop.plant, state_names=[HOSTILE] * loop.plant_states, node_names=[HOSTILE] * loop.nodes)
    )


@pytest.mark.parametrize(
    ("loop", "options", "phrases"),
    [
        (named(ring(3)), {}, ["Certified stable", "all nodes at once", "&lt;script&gt;", "not proof", "times LQR"]),
        (pendulum(biased=True, limit=1.0), {}, ["To where?"]),
        (lc.LureLoop([[1.2]], [[-1.0]], [[1.0]]), {}, ["loopcert check"]),
        (
            lc.LureLoop([[0.5]], [[-0.2]], [[1.0]], None, "slope_restricted(0, 1)"),
            {},
            ["global", "every such function"],
        ),
        (named(ring(3, gain=np.array([1, -1, 1]))), {}, ["Unstable", "Which mode?", "Which nodes?", "What to try?"]),
        (ring(2), {"bound": 50}, ["Undecided", "smaller bound"]),
        (mesh(20), {}, ["one block a node"]),
    ],
)
@pytest.mark.slow
def test_every_kind_of_result_has_an_offline_report(loop, options, phrases, tmp_path):
    result = lc.certify(loop, objective="feasible", **options)
    assert lc.report(result, tmp_path / "report.html", margins=False) == result.verdict
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert [phrase for phrase in phrases if phrase not in text] == []
    assert "Assuming what?" in text
    assert text.index("<img") < text.index("<table>")
    assert "mean radius" not in text
    assert "To where?" in text or "Which equilibrium?" in text
    assert not re.search(r"<script|https?://|href=", text)
    assert len(text) < 1e6


def test_a_report_names_its_file_and_every_equilibrium_found(tmp_path):
    result = lc.certify(lc.LureLoop([[1.2]], [[-1.0]], [[1.0]]), objective="feasible")
    result = replace(result, other_equilibria=(np.array([4.9995]),))
    lc.report(result, tmp_path / "report.html", name="my cert.json", margins=False)
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "loopcert check &#39;my cert.json&#39;" in text
    assert "To the origin" in text
    assert re.search(r"Other equilibria.*\((4.999|5)\)", text)


def test_the_products_radius_is_kept_apart_from_the_ellipsoids_rate():
    result = lc.certify(ring(20), engine="network")
    rows, region = answers_of(result.certificate), result.region
    assert region.product_radius() > 1.1 * region.ellipsoid_radius()
    assert f"at once by {at_least(region.ellipsoid_radius())}." in rows["From where?"]
    assert f"at once by {at_least(region.product_radius())}." in rows["From where else?"]
    assert "do not apply" in rows["From where else?"]


def test_a_forged_certificate_shows_no_claim(tmp_path):
    certificate = lc.Gate(ring(2)).certificate
    assert lc.report(replace(certificate, matrix=certificate.matrix / 4), tmp_path / "report.html") == "invalid"
    assert not re.search("From where|Certified stable", (tmp_path / "report.html").read_text(encoding="utf-8"))


def test_guarantees_are_rounded_to_their_safe_side():
    assert (at_least(1.9999), at_most(1.0001), at_most(0.99991, 6)) == (
        "1.99",
        "1.01",
        "0.99991",
    )


def test_the_region_is_drawn_truly_on_the_users_axes():
    from matplotlib.figure import Figure

    result, ax = lc.certify(pendulum(), multiplier="sector"), Figure().subplots()
    assert reports.plot_region(result, ax) is ax
    np.testing.assert_allclose(result.region.level(ax.patches[0].get_xy()), 1)
    assert ax.get_legend_handles_labels()[1] == ["converges", "does not converge", "certified"]


def test_each_named_state_is_told_how_far_it_may_go():
    loop = pendulum()
    result = lc.certify(replace(loop, plant=replace(loop.plant, state_names=["tilt", "spin"])), objective="feasible")
    where = answers_of(result.certificate)["From where?"]
    alone, together = np.array(re.findall(r"tilt ± (\S+), spin ± (\S+)\.", where), dtype=float)
    corners = together * [[1, 1], [1, -1]]
    for level in (*result.region.level(np.diag(alone)), result.region.level(corners).max()):
        assert 0.97 < level <= 1


@pytest.mark.parametrize("squeeze", [900 * np.eye(2), 1e8 * np.ones((2, 2))], ids=["far escapes", "long and slanted"])
def test_the_region_is_neither_a_dot_nor_a_line(squeeze):
    from matplotlib.figure import Figure

    certificate = lc.certify(pendulum(), multiplier="sector").certificate
    certificate = replace(certificate, matrix=certificate.matrix + squeeze * certificate.matrix[0, 0])
    ax = reports.plot_region(certificate, Figure().subplots())
    view = np.random.default_rng(0).uniform(*np.transpose([ax.get_xlim(), ax.get_ylim()]), (2000, 2))
    assert lc.Region.of(certificate).contains(view).mean() > 0.1


def test_a_global_certificate_gets_no_plot_of_its_region_or_its_like_sectors(tmp_path):
    lc.report(lc.certify(lc.LureLoop([[0.5]], [[0.1]], [[1.0]])), tmp_path / "report.html", margins=False)
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all("in simulation" in caption for caption in re.findall("<figcaption>(.*?)<", text))
    assert "sector lies in [0, 1]" in text


def test_like_nodes_get_like_colours():
    plant = lc.Plant(1.1 * np.eye(4), np.eye(4))
    result = lc.certify(lc.Loop(plant, lc.GRNN(np.zeros((4, 4)), [[0.0]], [[1.0]], [[0.0]], [[-0.7]])))
    dots = reports.plot_graph(result).collections[1]
    assert np.ptp(dots.norm(dots.get_array())) < 0.05


def test_the_simulated_lqr_cost_is_the_riccati_cost():
    loop, x0 = ring(2), np.eye(4)
    assert reports.compare(loop, x0, 100).cost["centralised LQR"] == pytest.approx(loop.plant.lqr()[1].trace() / 4)


@pytest.mark.needs("chromium")
@pytest.mark.slow
def test_a_runs_report_renders_in_a_browser(tmp_path):
    from matplotlib.image import imread

    run = lc.train(named(ring(3)), epochs=5, learning_rate=2.0, out=tmp_path / "run")
    lc.report(run, tmp_path / "report.html", margins=False)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom window-size=1000,3000" + " no-sandbox" * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )
    places = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'page.png'}"]
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), *places, (tmp_path / "report.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>Certified at every epoch" in page
    assert page.count("<img") == 5
    is_figure_blue = (abs(imread(tmp_path / "page.png")[..., :3] - [0, 0x72 / 255, 0xB2 / 255]) < 0.02).all(axis=2)
    assert is_figure_blue.sum() > 300
