"""The report on requirements shows what the checker has just proved, and keeps users' text as text."""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers.requirements import disturbed
from matplotlib.figure import Figure

import loopcert as lc
from loopcert.reports import plot_tube
from loopcert.reports.plots.tubes import Tubes

REQUIRE = [
    {"name": "<b>$low$</b>", "always": ["abs(2 * x) <= 0.6", "u <= x + 1"], "during": [4, math.inf]},
    {"name": "stays out", "never": ["x >= 0.19"], "during": [5, 20]},
]


@pytest.fixture(scope="module")
def answer():
    return lc.prove(disturbed(), {"start": {"x": [-1, 1]}, "require": REQUIRE})


def test_the_page_opens_with_the_table_and_is_checked_again(answer, tmp_path):
    assert lc.report(answer, tmp_path / "page.html") == "violated"
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert (
        page.index("Violated: 1 of 2") < page.index("&lt;b&gt;$low$") < page.index("From where?") < page.index("<img")
    )
    assert "<b>$low" not in page + answer._repr_html_() and page.count("<img") == 5

    (witness,) = answer.certificate.witnesses
    replace(answer.certificate, witnesses=(replace(witness, steps=0, disturbances=[[0]]),)).save(tmp_path / "bad.json")
    assert lc.report(tmp_path / "bad.json", tmp_path / "page.html") == "invalid"


def test_a_tube_is_drawn_in_the_unit_of_its_condition_against_its_limits(answer):
    tubes = Tubes(answer.outcome)
    doubled, difference = tubes.quantities(0)
    assert (doubled.name, sorted(doubled.limits), difference.limits) == ("2 * x", [-0.6, 0.6], [0])
    ax = tubes.draw(doubled, 0, Figure().subplots())
    outline = ax.collections[0].get_paths()[0].vertices
    for step in (0, 1, 4):
        assert abs(outline[outline[:, 0] == step, 1]) == pytest.approx(2 * (0.2 + 0.8 / 2**step), rel=1e-3)
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"] == [4, 4]

    ax = tubes.draw(tubes.quantities(1)[0], 1, Figure().subplots())
    assert ax.lines[-1].get_ydata() == pytest.approx(answer.counterexample.trajectory[:, 0])


def test_one_signal_on_the_users_axes(answer):
    ax = plot_tube(answer, "u", Figure().subplots())
    assert np.max([line.get_ydata() for line in ax.lines]) == pytest.approx(0.5)
    with pytest.raises(lc.InputError, match="those are x, u"):
        plot_tube(answer, "y")
