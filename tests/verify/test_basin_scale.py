"""`basin.scale`, the growth outward from the equilibrium, and cells outside the box; against simulation."""

import json
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from helpers.basin_proofs import claim
from helpers.support import cli

import loopcert as lc
from loopcert.certificates.cells import LEAF, OPEN
from loopcert.verify import Basin
from loopcert.verify.basin import growth, landing

NO_HURRY = 1e6


@pytest.fixture(autouse=True)
def few_cells():
    with patch.object(growth, "_MOST_CELLS", 300):
        yield


def squares(n, **uncertainty):
    """Each state goes to 0.5 x + 0.5 x², and so converges exactly from between -2 and 1."""
    plant = lc.Plant.from_function(lambda x, u: 0.5 * x + 0.5 * x**2 + 1e-9 * u[0], [f"q{k}" for k in range(n)], 1)
    loop = lc.Loop(plant, lc.Network.mlp([np.ones((1, n)), [[-1.0]]]))
    return loop.uncertain(**uncertainty) if uncertainty else loop


def certify(loop, within, **options):
    given = {"objective": "feasible", "time_limit": NO_HURRY, "equilibrium": np.zeros(loop.plant_states)}
    return lc.certify(loop, within=within, **given | options)


def assert_scaled_box_converges(result):
    basin, rng = result.basin, np.random.default_rng(0)
    center = result.certificate.center
    np.testing.assert_allclose(basin.scaled_box, center + basin.scale * (basin.box - center), atol=1e-12)
    corners = np.where(rng.random((200, len(center))) < 0.5, *basin.scaled_box)
    starts = np.vstack([corners, rng.uniform(*basin.scaled_box, corners.shape)])
    assert basin.contains(starts).all() and basin.share >= basin.scale ** len(center)
    assert abs(lc.simulate(result.loop.nominal, starts, basin.steps + 60).x[-1] - center).max() < 1e-6
    assert np.ptp(basin.cells(), axis=1).prod(axis=1).sum() == pytest.approx(basin.volume)


@pytest.mark.parametrize(
    ("box", "steps", "scale"),
    [
        ((0, 8), [OPEN, 1, 1], 0.5),
        ((0, 8), [1, 1, OPEN], 0.25),
        ((0, 8), [1, OPEN, 1], 0.0),
        ((-1, 7), [OPEN, 1, 1], 3 / 7),
        ((-3, 5), [OPEN, 1, 1], 1 / 5),
        ((-3, 5), [1, OPEN, 1], 1 / 3),
        ((-4, 4), [OPEN, 1, 1], 0.0),
        ((1, 9), [OPEN, 1, 1], 0.0),
        ((1, 9), [1, 1, 1], 1.0),
    ],
)
def test_the_scale_is_set_by_the_nearest_open_cell(box, steps, scale):
    """The cells are the upper half of the box, its first quarter and its second. The equilibrium is at 0."""
    cells = claim(box=np.array(box)[:, None], steps=steps, ranks=steps).basin
    basin = Basin.without_evidence(cells, np.zeros(1))
    assert scale - 1e-12 <= basin.scale <= scale and (basin.scaled_box is None) == (scale == 0)


@pytest.mark.parametrize(("states", "least"), [(4, 0.75), (12, 0.6)])
def test_a_generous_box_is_grown_from_the_equilibrium(states, least, tmp_path, recwarn):
    """The exact scale is 1 / 30."""
    result = certify(squares(states), [[-20] * states, [30] * states])
    assert least / 30 < result.basin.scale < 1 / 30 and not recwarn
    assert_scaled_box_converges(result)
    assert "shrunk about the equilibrium to 0.0" in result.reason and f"q{states - 1} in [-0." in result.reason
    result.certificate.save(path := tmp_path / "grown.json")
    assert json.loads(path.read_text())["format_version"] == 3
    stated = json.loads(cli("check", path, "--json").stdout)["basin"]
    assert stated["scale"] == result.basin.scale and stated["scaled_box"] == result.basin.scaled_box.tolist()


@pytest.mark.parametrize("states", [2, 5])
def test_with_no_time_for_cells_there_is_still_a_box(states, monkeypatch):
    monkeypatch.setattr(growth.CellSearch, "must_stop", lambda self: True)
    result = certify(squares(states), 1000.0)
    assert 0 < result.basin.scale < 1e-3
    assert_scaled_box_converges(result)
    monkeypatch.undo()
    longer = certify(result.loop, 1000.0, warm_start=result.certificate)
    assert longer.basin.scale >= result.basin.scale and longer.basin.share >= result.basin.share
    assert states == 2 or longer.basin.scale > 0.7e-3


def test_the_pieces_of_an_uncertain_loop_share_one_inner_box():
    result = certify(squares(4, gain=(0.5, 1.5)), 20.0)
    assert len(result.certificate.pieces) > 1 and 0.5 / 20 < result.basin.scale < 1 / 20
    assert_scaled_box_converges(result)


def detour():
    """The box is kicked out to beyond 2, from where it creeps back through a narrow gap."""

    def step(x, u):
        outside = np.clip(abs(x[0]) - 1.5, 0, 1)
        return [
            0.6 * x[0] + 1.5 * x[1] + outside * (0.4 * x[0] - 0.1 * np.tanh(x[0]) * (1.3 + np.sin(3 * x[0]))) + u[0],
            0.3 * x[1],
        ]

    return lc.Loop(lc.Plant.from_function(step, 2, 1), lc.Network.mlp([[[1.0, 0.0]], [[-0.001]]]))


def test_sets_that_leave_the_box_land_in_cells_outside_it(monkeypatch, tmp_path):
    monkeypatch.setattr(growth, "_MOST_CELLS", 20_000)
    results = []
    for failures in (np.inf, 10):
        monkeypatch.setattr(landing, "_FAILURES_INSIDE", failures)
        results.append(certify(detour(), [1.5, 1.2], bound=0.1))
    plain, helped = (result.certificate.basin for result in results)
    assert plain.share == helped.share == 1 and plain.outside is None
    assert len(helped.outside.proved_nodes) and not lc.check(
        replace(results[1].certificate, basin=replace(helped, outside=None))
    )

    basin, rng = results[1].basin, np.random.default_rng(0)
    run = lc.simulate(detour(), rng.uniform(*basin.box, (5000, 2)), basin.steps).x
    assert ((basin.envelope[0] <= run) & (run <= basin.envelope[1])).all()
    assert results[1].region.contains(run).any(axis=0).all()
    assert not basin.contains([1.6, 0]) and (abs(basin.cells()) <= [1.5, 1.2]).all()
    results[1].certificate.save(tmp_path / "cert.json")
    stored = lc.load_certificate(tmp_path / "cert.json")
    resumed = certify(detour(), [1.5, 1.2], warm_start=stored)
    assert resumed.stopped is None and (resumed.certificate.basin.outside.splits == helped.outside.splits).all()


def test_a_face_through_the_equilibrium_stays_in_the_scaled_box():
    cells = claim(steps=[OPEN, 1, 1], ranks=[OPEN, 1, 2]).basin
    assert Basin.without_evidence(cells, np.zeros(1)).scaled_box[0] == 0


def test_states_that_the_sentence_leaves_out_are_said_to_be_shrunk_too(monkeypatch):
    monkeypatch.setattr(growth, "_MOST_CELLS_OF_MANY_STATES", 100)
    with pytest.warns(UserWarning, match="too many"):
        result = certify(squares(13), 20.0)
    assert 0 < result.basin.scale < 1 / 20 and "and the other states shrunk by the same factor." in result.reason


def test_refused_cells_leave_an_uncertain_loop_its_ellipsoid_and_its_stored_basin(monkeypatch):
    loop = squares(1, gain=(0.5, 1.5))
    stored = certify(loop, 3.0).certificate
    boast = {"share": 1.0, "splits": LEAF, "steps": 1, "ranks": 1}
    monkeypatch.setattr(landing.Landing, "claim", lambda goal, _: replace(goal.cells, **boast))
    result = certify(loop, 3.0)
    assert result.certified and result.certificate.basin is None and lc.check(result.certificate)
    assert result.basin.share == 0 and "Its cells were refused, as a cell" in result.reason
    assert result.basin.failing_share == pytest.approx(0.5, abs=0.05)
    assert certify(loop, 3.0, warm_start=stored).basin.share == stored.basin.share > 0.4
