"""Reports and commands on a differential equation say what holds at which times."""

import pytest
from helpers.flows import PENDULUM, feedback, flow_plant, pendulum_loop

import loopcert as lc


def page_of(source, tmp_path):
    lc.report(source, tmp_path / "report.html", margins=False)
    return (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_flow_has_its_rate_at_the_samples(tmp_path):
    page = page_of(lc.certify(pendulum_loop(), objective="feasible"), tmp_path)
    assert "the distance at the samples shrinks" in page and "2 plant states, 2 neurons" in page
    assert "the solution of its differential equations, with u held over each period of 0.05" in page


@pytest.mark.slow
def test_continuous_feedback_has_no_figure_for_a_step(tmp_path):
    page = page_of(lc.certify(pendulum_loop(dt=0), objective="feasible"), tmp_path)
    assert "units of time" in page and "added to dx/dt at all times" in page and "a step, so it halves" not in page
    page = page_of(lc.certify(lc.Loop(flow_plant(PENDULUM, 0), feedback([-6.0, -2.8]))), tmp_path)
    assert "The pole 1. The mode doubles every 0.693 units of time." in page


@pytest.mark.parametrize("horizon", [0.6, 1, 1.5])
def test_a_tube_is_drawn_over_each_period(horizon):
    loop = lc.Loop(flow_plant({"h": "v", "v": "u - 2"}, 1.0), feedback([0.0, 0.0]))
    answer = lc.prove(loop, {"start": {"h": 0, "v": 1}, "horizon": horizon, "require": [{"always": ["h <= 0.3"]}]})
    (tube,) = lc.reports.plot_tube(answer, "h").collections
    assert 0.25 <= tube.get_paths()[0].vertices[:, 1].max() < 0.26
    assert tube.get_paths()[0].vertices[:, 0].max() == horizon
