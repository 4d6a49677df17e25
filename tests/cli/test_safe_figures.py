"""What the terminal shows of a proof still holds as it is printed."""

import pytest

import loopcert as lc
from loopcert.cli.printing import print_basin, print_fields


def test_proved_bounds_are_rounded_to_their_safe_side(capsys):
    print_fields({"residual": 0.004000000049, "rate": 0.999999999, "disturbance": 0.0999999999})
    assert capsys.readouterr().out.split()[1::2] == ["0.0040000001", "1", "0.099999999"]


def test_equilibria_that_are_close_but_apart_are_not_called_one():
    layers = [lc.Layer([[1e7]], activation="tanh"), lc.Layer([[-2e-8]], 2e-9)]
    loop = lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network(layers)).uncertain(gain=(0.8, 1.2))
    assert "its own equilibrium" in lc.certify(loop, bound=1.0).reason


@pytest.mark.parametrize(("R", "place"), [(None, "region"), ([[0.1]], "sublevel set")])
def test_a_basin_says_where_its_steps_lead_unless_the_proof_is_global(R, place, capsys):
    layers = [lc.Layer([[1.0]], activation="tanh", R=R), lc.Layer([[-0.1]])]
    result = lc.certify(lc.Loop(lc.Plant([[0.5]], [[1.0]]), lc.Network(layers)), within=0.5)
    assert result.region.is_global and result.basin.summary()["steps_to"] == place
    print_basin(result.basin.summary(), result.certificate)
    assert "how soon" not in capsys.readouterr().out
