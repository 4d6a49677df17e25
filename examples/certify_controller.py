"""Certify a trained controller: an inverted pendulum under a small tanh network with a torque limit.

Guarantee: the pendulum's differential equation, with the torque held for 20 ms at a time, comes upright from every
state of the printed ellipse. Writes pendulum.json.
"""

import numpy as np

import loopcert


def pendulum(x, u):
    theta, omega = x
    return [omega, 9.81 * np.sin(theta) - 0.5 * omega + 8 * u[0]]


plant = loopcert.Plant.from_function(pendulum, ["theta", "omega"], ["torque"], dt=0.02, method="flow")
network = loopcert.Network.mlp([[[1.5, 0.3], [0.8, 0.6], [-0.4, 0.2]], [[-1.2, -0.7, 0.5]]])
loop = loopcert.Loop(plant, network, input_limit=1.0)

result = loopcert.certify(loop)
print(result.verdict, "-", result.reason)
print("semi-axes:", result.region.radii)

result.certificate.save("pendulum.json")
print(loopcert.check(loopcert.load_certificate("pendulum.json"), loop).reason)

last = loopcert.simulate(loop, result.region.boundary(100), steps=1000).x[-1]
print(f"From 100 states on the boundary, the farthest ends {np.linalg.norm(last, axis=1).max():.1e} from upright.")
