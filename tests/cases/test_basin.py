"""Whole operating ranges of published controllers, against the plain simulator of published."""

from itertools import product

import numpy as np
import pytest
from helpers.published import KNOWN, closed_loop

import loopcert as lc

HALF_WIDTHS = {"yang_pendulum": 12, "yang_path": 3, "ditl_cartpole": 0.75, "ditl_pvtol": 1}


@pytest.mark.parametrize("name", HALF_WIDTHS)
def test_the_whole_box_is_proved_and_converges(cases, name):
    known, folder, half_width = KNOWN[name], cases / "nonlinear", HALF_WIDTHS[name]
    loop = lc.Loop(lc.load_plant(folder / f"{known.plant}.toml"), lc.load_controller(folder / f"{name}.npz"))
    result = lc.certify(loop, within=half_width, time_limit=3600)
    basin, n = result.basin, loop.plant_states
    assert basin.share == 1 and basin.volume == pytest.approx((2 * half_width) ** n)

    step = closed_loop(known.plant, dict(np.load(folder / f"{name}.npz")))
    x = half_width * np.vstack([list(product((-1, 1), repeat=n)), np.random.default_rng(0).uniform(-1, 1, (500, n))])
    assert basin.contains(x).all()
    has_arrived = np.zeros(len(x), dtype=bool)
    for time in range(basin.steps + int(30 / (1 - known.spectral_radius))):
        assert ((basin.envelope[0] <= x) & (x <= basin.envelope[1])).all()
        offset = x - result.equilibrium
        offset[:, basin.angles] -= 2 * np.pi * np.rint(offset[:, basin.angles] / (2 * np.pi))
        has_arrived |= ((offset @ result.certificate.matrix) * offset).sum(axis=1) <= 1
        assert time < basin.steps or has_arrived.all()
        x = step(x.T).T
    assert abs(offset).max() < 1e-8
