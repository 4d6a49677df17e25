"""Prove a limit under a disturbance: a crane moves its load in gusts of wind, and the load must not swing far.

The first answer is certified, for ever. The second asks for too close a position, and gets the gusts that break it.
Writes crane.json with the proof, and crane.html with each proved tube against its limit.
"""

import math

import numpy as np

import loopcert

ROPE = 2.0  # Metres.


def crane(x, u, wind):
    """The input is the trolley's acceleration, and the wind is the load's."""
    _, speed, swing, swing_rate = x
    push = (wind - u[0]) * np.cos(swing) - 9.81 * np.sin(swing)
    return [speed, u[0], swing_rate, push / ROPE]


states = ["position", "speed", "swing", "swing_rate"]
plant = loopcert.Plant.from_function(
    crane, states, ["acceleration"], dt=0.1, method="flow", parameters={"wind": (-0.1, 0.1)}, varying=["wind"]
)
controller = loopcert.Network.mlp([[[0.35, 0.8, -1.0, -1.1]], [[-3.0]]])
loop = loopcert.Loop(plant, controller)

start = {"position": [-0.5, 0.5], "speed": 0, "swing": [-0.02, 0.02], "swing_rate": 0}
require = [
    {"name": "swings little", "always": ["abs(swing) <= 0.08"]},
    {"name": "is in place after 12 s", "always": ["abs(position) <= 0.1"], "during": [12, math.inf]},
]
answer = loopcert.prove(loop, {"start": start, "require": require})
print(answer.verdict, answer.reason)
for requirement in answer.requirements:
    print(f"  {requirement.name}: a slack of at least {requirement.slack:.3f}")
answer.certificate.save("crane.json")
loopcert.report(answer, "crane.html", name="crane.json")

too_tight = loopcert.prove(
    loop, {"start": start, "horizon": 20, "require": [{"always": ["abs(position) <= 0.05"], "during": [12, 20]}]}
)
print(too_tight.verdict, too_tight.reason)
print("  The gusts that do it:", too_tight.counterexample.disturbances["wind"])
