"""Margins in reports, and reports of uncertain loops."""

import html
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from helpers.support import answers_of, ring
from matplotlib.figure import Figure

import loopcert as lc
from loopcert import reports
from loopcert.certificates.statements.rounding import inward
from loopcert.reports import document, margin_table
from loopcert.reports.sections import margins
from loopcert.verify.robust.joining import joined


def scalar(bias=0.0):
    """x⁺ = 1.1 x + k (bias - 0.5 tanh(x)). With no bias it is stable for k from 0.2 to 4.2."""
    return lc.Loop(
        lc.Plant([[1.1]], [[1.0]]), lc.Network([lc.Layer([[1.0]], [0.0], "tanh"), lc.Layer([[-0.5]], [bias])])
    )


@pytest.fixture(scope="module")
def found():
    return lc.margins(scalar())


@pytest.fixture
def page(tmp_path, monkeypatch):
    """A report's text. Its figures are plotted, but not laid out or saved, which is most of the time."""
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)

    def page(source, verdict="certified", **options):
        assert lc.report(source, tmp_path / "report.html", **options) == verdict
        text = re.sub(r"<style>.*</style>|<[^>]*>", " ", (tmp_path / "report.html").read_text("utf-8"), flags=re.DOTALL)
        return " ".join(html.unescape(text).split())

    return page


def test_intervals_are_rounded_inward_however_narrow():
    rng = np.random.default_rng(0)
    for _ in range(500):
        low = rng.standard_normal() * 10.0 ** rng.integers(-8, 8)
        high = low + abs(low) * 10.0 ** rng.integers(-17, 2)
        above, below = map(float, inward(low, high))
        assert low <= above <= below <= high
        assert below > above or high == low
    assert inward(0.15, 2.99999) == ("0.15", "2.999")


def test_the_report_of_margins_shows_their_table(found, page):
    text = page(found)
    assert f"gain {margin_table.interval(found.gain)} 0.2 to 4.2 delay in steps 0 to 2 0 to 2" in text
    assert "cut some margins short" in " ".join(margin_table.meaning(replace(found, was_stopped=True)))
    reasons = {"gain": "No larger gain is proved, as the time limit stopped the search.", "delay": "None, as it fails."}
    hurried = replace(found, reasons=reasons, gain=None, unfinished=frozenset({"gain"}))
    assert [text for text in margin_table.meaning(hurried) if ", as " in text] == [reasons["delay"]]
    assert margin_table.rows(hurried)[1][1] == "no answer in the time allowed"
    assert margin_table.rows(replace(hurried, gain=(0.5, 2.0)))[1][1] == "at least 0.5 to 2"
    assert margin_table.rows(replace(found, exact={}, gain=None))[1] == ("gain", "not proved")
    assert "Margins" not in page(lc.margins(scalar(), equilibrium=[5.0]), "unstable")


@pytest.mark.parametrize(
    "forgery",
    [
        {"gain": (0.1, 5.0)},
        {"delay": 3},
        {"float32": 1e-30},
        {"disturbance": 10.0},
        {"ultimate_bound": 1e-3},
        {"certificates": {}},
    ],
)
def test_margins_that_claim_more_than_their_certificates_are_not_shown(found, page, forgery):
    assert "Linearised loop" not in page(replace(found, **forgery), "invalid")


def test_a_forged_certificate_of_a_margin_is_refused(found, page):
    delay = found.certificates["delay"]
    forged = found.certificates | {"delay": replace(delay, rate=delay.rate / 2)}
    assert "“delay” fails" in page(replace(found, certificates=forged), "invalid")


def test_the_bars_end_at_their_share_of_the_way_to_the_limits(found):
    ax = Figure().subplots()
    assert reports.plot_margins(replace(found, gain=(0.6, 1.8), delay=None), ax) is ax
    widths = [bar.get_width() for bars in ax.containers for bar in bars]
    np.testing.assert_allclose(widths, [-1, -0.5, 1, 0.25, 1], atol=1e-3)
    assert document.figure("", lambda ax: reports.plot_margins(replace(found, exact={}), ax))[1]


def test_the_trade_stands_beside_the_largest_region(found, page, monkeypatch):
    """No disturbance above the peak of 0.5 tanh(x) - 0.1 x can be held."""
    monkeypatch.setattr(margins, "margins", lambda *_, **__: found)  # A time limit would decide what it finds.
    result, x = lc.certify(scalar(), multiplier="sector", bound=4.9), np.linspace(0, 5, 5001)
    text = page(result)
    own, tolerant = map(float, re.search(r"Tolerated disturbance (\S+) (\S+)", text).groups())
    assert own <= result.certificate.disturbance
    assert 10 * own < tolerant <= (0.5 * np.tanh(x) - 0.1 * x).max()
    assert f"a gain of {margin_table.interval(found.gain)}, or a delay of up to 2 steps" in text
    assert "no part of the certificate above" in text
    assert "no region that tolerates much more" in page(found.nominal)


def test_the_short_search_is_about_the_certificates_own_equilibrium_and_box(page, monkeypatch):
    """x⁺ = 0.5 x + tanh(x) settles at ±1.915. If the search proves nothing, the page says so."""
    asked = []
    unproved = lc.verify.Margins(lc.Result("undecided", "", scalar()))
    monkeypatch.setattr(margins, "margins", lambda _, **options: asked.append(options) or unproved)
    loop = lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network.mlp([[[1.0]], [[1.0]]]))
    assert "proved none" in page(lc.certify(loop, cover=[[-2.0], [-1.8]], objective="feasible"))
    np.testing.assert_allclose(asked[0]["equilibrium"], -1.915, atol=1e-3)
    assert asked[0]["cover"].tolist() == [[-2.0], [-1.8]]


def test_a_large_loop_gets_a_sentence_in_place_of_margins(found, page, monkeypatch):
    monkeypatch.setattr(margins, "MOST_SIZE", 1)
    text = page(found.nominal)
    assert "Margins They are left out" in text
    assert "Linearised loop" not in text


def test_a_noisy_loop_in_pieces_is_not_said_to_converge(page):
    loop = scalar(0.01).uncertain(gain=(0.9, 1.1), delay=1, measurement=1e-4)
    certificate = lc.certify(loop, objective="feasible", cover=0.1).certificate
    text = page(certificate, margins=False)
    assert not re.search("loop converges|Margins|Tolerant", text)
    assert float(re.search(r"ends within (\S+) of its equilibrium", text)[1]) >= certificate.residual
    assert "that noise leaves" in text
    assert "region holds the box" not in text
    assert f"first of {len(certificate.pieces)} pieces" in text
    assert "the nominal loop, with no uncertainty and no delay" in text
    spread, center = map(float, re.search(r"in each state is within (\S+) of x = \((\S+)\)", text).groups())
    for gain in 0.9, 1.1:
        x = 0.0
        for _ in range(200):
            x = 1.1 * x + gain * (0.01 - 0.5 * np.tanh(x))
        assert abs(x - center) <= spread


def test_a_region_that_follows_the_equilibrium_is_no_one_set_of_starts(page, tmp_path):
    loop, ends = scalar(0.2), np.linspace(0.6, 1.6, 6)
    results = [lc.certify(loop.uncertain(gain=part), bound=0.2, objective="feasible") for part in pairwise(ends)]
    parts = [part for result in results for part in result.certificate.parts()]
    certificate = joined(loop.uncertain(gain=ends[[0, -1]]), parts, may_follow=True)
    assert certificate.follows_equilibrium
    certificate.save(tmp_path / "gain.json")
    assert "no one set of starts" in page(tmp_path / "gain.json", margins=False)
    paths = [line for line in reports.plot_region(certificate, Figure().subplots()).lines if len(line.get_ydata()) > 50]
    np.testing.assert_allclose([line.get_ydata()[-1] for line in paths[:2]], certificate.center[0], atol=1e-3)


def test_an_uncertain_loop_at_the_origin_stays_at_the_origin():
    certificate = lc.certify(scalar().uncertain(delay=1), objective="feasible").certificate
    assert answers_of(certificate)["To where?"] == "To the origin."


def test_a_network_that_a_delay_makes_unstable_has_a_report(page):
    text = page(lc.certify(ring(3).uncertain(delay=2)), "unstable")
    assert "One plant within the uncertainty is unstable" in text
    assert "the nominal loop" in text
