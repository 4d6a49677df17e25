"""Prove set-point tracking: a tank's level follows any set-point in a range, whatever its outlet and its integrator.

The set-point and the outlet are uncertain constants, so one proof covers them all. No equilibrium is needed.
"""

import math

import numpy as np

import loopcert


def tank(x, u, outlet):
    return [0.05 * u[0] - outlet * np.sqrt(x[0])]


def sensors(x, set_point):
    return [x[0] - set_point]


ranges = {"set_point": (0.4, 0.6), "outlet": (0.028, 0.032)}
plant = loopcert.Plant.from_function(
    tank, ["level"], ["pump"], dt=2.0, method="flow", outputs=sensors, parameters=ranges
)

# The first layer passes the error on and sums it up. The second is a PI law with a soft limit.
error_and_sum = loopcert.Layer([[1.0], [1.0]], [0.0, 0.0], "linear", R=[[0.0, 0.0], [0.0, 1.0]])
law = loopcert.Layer([[-4.0, -0.5]], [0.0], "tanh")
pump = loopcert.Layer([[0.5]], [0.5], "linear")
loop = loopcert.Loop(plant, loopcert.Network([error_and_sum, law, pump]))

requirements = {
    "start": {"level": [0.4, 0.6]},
    "memory": [0, [-0.5, 0.5]],
    "require": [
        {"name": "does not overflow", "always": ["level <= 0.7"]},
        {"name": "tracks after 2 minutes", "always": ["abs(level - set_point) <= 0.005"], "during": [120, math.inf]},
    ],
}
answer = loopcert.prove(loop, requirements)
print(answer.verdict, answer.reason)
print("The level stays in [{:.3f}, {:.3f}], to three digits.".format(*answer.bounds["level"]))
