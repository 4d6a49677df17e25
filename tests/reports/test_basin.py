"""The basin's figure and its words. Figures check nothing, so most of their cells here are made up."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers.support import ring
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import loopcert as lc
from loopcert.certificates.cells import Cells
from loopcert.reports import plot_basin
from loopcert.reports.plots import basins
from loopcert.verify import Basin

HOSTILE = "<script>$\\x$"
EDGE = 4.9995456
"""x⁺ = 1.1 x − 0.5 tanh x converges exactly where |x| is below this, the root of x = 5 tanh x."""


def decoupled(states, names=None):
    plant = lc.Plant(1.1 * np.eye(states), np.eye(states), state_names=names)
    return lc.Loop(plant, lc.Network.mlp([np.eye(states), -0.5 * np.eye(states)]))


def with_cells(loop, box, splits, is_proved, **options):
    """A true ellipsoid with the given tree beside it."""
    core = lc.certify(loop, objective="feasible", multiplier="sector", **{"bound": 1.0} | options).certificate
    box, steps = np.array(box, dtype=float), np.where(is_proved, 0, -1)
    frame = 0.99 * np.linalg.cholesky(np.linalg.inv(core.P))
    return replace(core, basin=Cells(box, 0.0, box, [], frame, 8, splits, steps, steps))


def grid(loop, box, halvings, is_proved, **options):
    """Equal cells. `is_proved` takes their corners, in an array of shape (count, 2, states)."""
    splits = [np.full(2**level, level % loop.plant_states) for level in range(halvings)] + [np.full(2**halvings, -1)]
    whole = with_cells(loop, box, np.concatenate(splits), np.ones(2**halvings, bool), **options)
    steps = np.where(is_proved(Basin.of(whole).cells()), 0, -1)
    return replace(whole, basin=replace(whole.basin, steps=steps, ranks=steps))


def inside_edge(cells):
    return (abs(cells) < EDGE).all(axis=(1, 2))


def drawn(certificate, **options):
    ax = Figure().subplots()
    assert plot_basin(certificate, ax, **options) is ax
    return ax


def blue(ax):
    """The pixels that look proved, by row from the bottom."""
    return (abs(np.asarray(ax.images[0].get_array())[..., :3] - to_rgb(basins.PROVED)) < 0.01).all(axis=2)


def line(ax, name):
    (found,) = (line for line in ax.lines if line.get_label() == name)
    return found.get_xydata()


def text_of(source, tmp_path, verdict="certified"):
    assert lc.report(source, tmp_path / "report.html", margins=False) == verdict
    return (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_pixel_is_blue_exactly_if_all_its_cells_are_proved():
    """Half a million cells, two to a pixel along the first state."""
    rng = np.random.default_rng(0)
    certificate = grid(decoupled(2), [[-1, -2], [3, 1]], 19, lambda cells: rng.random(len(cells)) < 0.7)
    across, up = np.meshgrid(-1 + 4 * (np.arange(1024) + 0.5) / 1024, -2 + 3 * (np.arange(512) + 0.5) / 512)
    is_proved = Basin.of(certificate).contains(np.stack([across, up], axis=2))
    ax = drawn(certificate)
    assert np.array_equal(blue(ax), is_proved[:, 0::2] & is_proved[:, 1::2])
    assert list(ax.images[0].get_extent()) == [-1, 3, -2, 1]


def test_a_gap_far_thinner_than_a_pixel_shows_on_a_small_figure():
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    halvings = 30  # The gap lies just above the middle of the first state.
    splits = [0, -1, 0, *[0, -1] * halvings, -1, -1]
    certificate = with_cells(decoupled(2), [[2, 2], [4, 4]], splits, [True] * (halvings + 1) + [False, True])
    assert 1 - 1e-9 < np.prod(np.diff(Basin.of(certificate).cells(), axis=1), axis=2).sum() / 4 < 1
    ax = drawn(certificate)
    assert np.flatnonzero(~blue(ax).all(axis=0)).tolist() == [256]
    canvas = FigureCanvasAgg(ax.figure)
    ax.figure.set_dpi(60)
    canvas.draw()
    (left, up), (right, _) = ax.transData.transform([[2.8, 3], [3.2, 3]]).astype(int)
    assert np.ptp(np.asarray(canvas.buffer_rgba())[-up, left:right, 0]) > 10


def test_crosses_and_paths_are_true_escapes_and_the_ellipsoid_is_true():
    certificate = grid(decoupled(2, ["level", HOSTILE]), [[-8, -7], [8, 7]], 8, inside_edge)
    ax = drawn(certificate)
    crosses, path = line(ax, "fails in simulation"), line(ax, "simulated path")
    across, up = np.meshgrid(np.linspace(-7.75, 7.75, 32), np.linspace(-7.75, 7.75, 32) * 7 / 8)
    assert len(crosses) == (np.maximum(abs(across), abs(up)) > EDGE).sum()
    assert (abs(crosses).max(axis=1) > EDGE).all()
    np.testing.assert_allclose(path[1:], 1.1 * path[:-1] - 0.5 * np.tanh(path[:-1]), atol=1e-12)
    np.testing.assert_allclose(lc.Region.of(certificate).level(line(ax, "ellipsoid")), 1)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.child_axes) == ("level", HOSTILE, [])
    ax.figure.draw_without_rendering()


def test_an_escape_too_thin_for_the_grid_is_found():
    certificate = grid(decoupled(1), [[-5.05], [5.05]], 8, inside_edge)
    ax = drawn(certificate)
    assert (abs(line(ax, "fails in simulation")[:, 1]) > EDGE).all()
    assert blue(ax).shape == (512, 1)
    assert ax.get_xlabel() == "step"


def test_a_dot_of_an_ellipsoid_gets_an_inset_beside_the_box():
    certificate = grid(decoupled(2), [[-4, -4], [4, 4]], 2, lambda cells: cells[:, 0, 0] >= 0, bound=0.05)
    ax = drawn(certificate)
    (inset,) = ax.child_axes
    np.testing.assert_allclose(lc.Region.of(certificate).level(line(inset, "ellipsoid")), 1)
    assert not blue(inset)[:, :255].any()
    assert blue(inset)[:, 257:].all()
    ax.figure.draw_without_rendering()
    assert inset.bbox.x0 > ax.transData.transform([4, 0])[0]


@pytest.mark.parametrize(("low", "held", "words"), [(-1.0, 0.0, "at the equilibrium"), (0.25, 0.25, "nearest")])
def test_a_slice_holds_the_other_states_at_the_equilibrium_or_the_nearest_in_the_box(low, held, words):
    rng = np.random.default_rng(0)
    loop = lc.Loop(lc.Plant(np.eye(3) + 0.1 * np.tri(3), np.eye(3)), decoupled(3).controller)
    certificate = grid(loop, [[-1, low, -1], [1, 1, 1]], 9, lambda cells: rng.random(len(cells)) < 0.5)
    ax = drawn(certificate, states=[2, 0])
    across, up = np.meshgrid(*[np.linspace(-0.875, 0.875, 8)] * 2)
    is_proved = Basin.of(certificate).contains(np.stack([up, np.full((8, 8), held), across], axis=2))
    assert np.array_equal(blue(ax), np.kron(is_proved, np.ones((64, 64))))
    outline = np.insert(line(ax, "ellipsoid")[:, ::-1], 1, held, axis=1)
    np.testing.assert_allclose(lc.Region.of(certificate).level(outline), 1)
    assert words in ax.get_xlabel()


def test_bad_requests_are_refused():
    certificate = grid(decoupled(3), [[-1] * 3, [1] * 3], 0, inside_edge)
    for states in ([0, 1, 2], [0, 0], [3], []):
        with pytest.raises(lc.InputError, match="states"):
            drawn(certificate, states=states)
    with pytest.raises(lc.InputError, match="within"):
        drawn(replace(certificate, basin=None))


@pytest.fixture(scope="module")
def partly():
    """A true proof of the middle half of ±9."""
    certificate = grid(decoupled(1, [HOSTILE]), [[-9], [9]], 6, lambda cells: (abs(cells) <= 4.5).all(axis=(1, 2)))
    steps = np.where(certificate.basin.steps < 0, -1, 40)
    claims = {"share": 0.5, "envelope": [[-4.60001], [4.60001]], "steps": steps, "ranks": steps}
    return replace(certificate, basin=replace(certificate.basin, **claims))


def test_the_report_leads_with_the_picture_and_splits_the_box(partly, tmp_path):
    partly.save(tmp_path / "cert.json")
    page = text_of(tmp_path / "cert.json", tmp_path)
    assert page.index("<img") < page.index("<table>")
    assert not re.search(r"<script|https?://|href=", page)
    assert len(page) < 1e6
    text = html.unescape(page)
    assert "converges from 50% of the box" in text
    assert "do not extend to this basin" in text
    assert f"The box is {HOSTILE} in [-9, 9]" in text
    failing, left = (float(share) for share in re.findall(r"About ([\d.]+)% of the box", text))
    assert failing == pytest.approx(100 * (1 - EDGE / 9), abs=2)
    assert left == pytest.approx(100 * (EDGE - 4.5) / 9, abs=2)
    assert re.search("simulation, not proof: from x = .* diverges", text)

    assert f"never leaves this box: {HOSTILE} in [-4.601, 4.601]" in text
    assert "reaches the ellipsoid within 40 steps" in text


def test_a_forged_basin_shows_no_picture_and_no_claim(partly, tmp_path):
    text = text_of(replace(partly, basin=replace(partly.basin, share=0.75)), tmp_path, "invalid")
    assert not re.search("<img|How much|75%", text)


def test_a_basin_with_no_cell_claims_nothing(tmp_path):
    certificate = with_cells(decoupled(1), [[-9], [9]], [-1], [False])
    text = text_of(certificate, tmp_path)
    assert "No cell of the box is proved" in text
    assert not re.search("Stays where|How soon|the box below", text)


def test_angles_are_named_and_the_ellipsoid_is_drawn_a_turn_away(tmp_path):
    plant = lc.Plant.from_function(
        lambda x, u: [x[0] + u[0]], ["phase"], ["u"], outputs=lambda x: [np.sin(x[0])], angles=["phase"]
    )
    loop = lc.Loop(plant, lc.Network.mlp([[[1.0]], [[-0.5]]]))
    result = lc.certify(loop, within=[[4], [8.5]], equilibrium=[0], objective="feasible", multiplier="sector")
    text = text_of(result, tmp_path)
    phrases = ["the whole box, with phase taken modulo 2π", "phase with no bound", "up to whole turns"]
    assert [phrase for phrase in phrases if phrase not in text] == []
    ends = [segment[0, 1] for segment in drawn(result).collections[0].get_segments()]
    np.testing.assert_allclose(ends, 2 * np.pi + result.region.radii[0] * np.array([-1, 1]))


def test_a_path_that_goes_round_is_drawn_in_the_box_and_parted_at_each_turn():
    """A rotor that keeps turning once its speed is past the brake's reach."""

    def rotor(x, u):
        return [x[0] + 0.1 * x[1], x[1] - 0.1 * np.sin(x[0]) + 0.3 * np.tanh(x[1] / 3) + u[0]]

    plant = lc.Plant.from_function(rotor, ["theta", "omega"], 1, angles=["theta"])
    loop = lc.Loop(plant, lc.Network.mlp([[[0.0, 1.0]], [[-0.2]]]))
    certificate = grid(loop, [[-np.pi, -9], [np.pi, 9]], 0, inside_edge, bound=None, equilibrium=[0, 0])
    path = line(drawn(certificate), "simulated path")
    assert np.isnan(path[:, 0]).sum() > 3
    assert np.nanmax(abs(path[:, 0])) <= np.pi + 1e-9
    assert np.nanmax(abs(np.diff(path[:, 0]) - 0.1 * path[:-1, 1])) < 1e-9


def test_a_loop_with_memory_is_told_its_start_and_gets_a_slice_for_each_pair(tmp_path):
    text = html.unescape(text_of(lc.certify(ring(2), within=0.5, bound=0.5, multiplier="sector"), tmp_path))
    assert "the whole box, if the controller's memory starts there at zero" in text
    assert "over the state and the memory together" in text
    assert text.count("<figcaption>The slice along") == 1


def test_a_global_result_keeps_its_rate_and_gets_an_envelope(tmp_path):
    result = lc.certify(lc.LureLoop([[0.5]], [[-0.2]], [[1.0]]), within=3)
    text = text_of(result, tmp_path)
    assert "every initial state" in text
    assert "Stays where?" in text
    assert not re.search("How soon|do not extend", text)
    assert blue(drawn(result)).all()
