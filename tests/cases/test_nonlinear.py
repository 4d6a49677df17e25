"""Published controllers on their true plants. The simulator here is plain NumPy, and shares no code with loopcert."""

import numpy as np
import pytest
from helpers.published import KNOWN, closed_loop

import loopcert as lc


@pytest.mark.parametrize("name", KNOWN)
def test_certified_by_default_and_the_boundary_converges(cases, name):
    known, folder = KNOWN[name], cases / "nonlinear"
    loop = lc.Loop(lc.load_plant(folder / f"{known.plant}.toml"), lc.load_controller(folder / f"{name}.npz"))
    result = lc.certify(loop)
    assert result.verdict == "certified"
    certificate, n = result.certificate, loop.plant_states
    assert certificate.center == pytest.approx(known.first * np.eye(n)[0], abs=1e-4)
    assert result.spectral_radius == pytest.approx(known.spectral_radius, abs=1e-4)
    unit_ball = {2: np.pi, 4: np.pi**2 / 2, 6: np.pi**3 / 6}[n]
    assert unit_ball / np.sqrt(np.linalg.det(certificate.matrix)) > known.volume

    step, center = closed_loop(known.plant, dict(np.load(folder / f"{name}.npz"))), certificate.center[:, None]
    rays = np.random.default_rng(0).standard_normal((n, 200))
    x = center + np.linalg.solve(np.linalg.cholesky(certificate.matrix).T, rays / np.linalg.norm(rays, axis=0))
    assert lc.simulate(loop, x.T, 1).x[1] == pytest.approx(step(x).T, abs=1e-11)
    for t in range(int(30 / (1 - known.spectral_radius))):
        assert np.linalg.norm(x - center, axis=0).max() <= certificate.outer_radius * certificate.rate**t + 1e-9
        x = step(x)
    assert abs(x - center).max() < 1e-8
