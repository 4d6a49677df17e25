"""Prove a basin for a stable-baselines3 policy: SAC swings Gymnasium's pendulum up.

Guarantee: under predict(deterministic=True), the pendulum comes to rest near upright from the printed share of all
angles and speeds. Writes swing_up.json and swing_up.html. The one argument is a time limit in seconds, by default 60.
Needs stable-baselines3. The weights come from scripts/train_swing_up.py.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from stable_baselines3 import SAC

import loopcert

# With a policy of your own, this is SAC.load(path).
model = SAC("MlpPolicy", "Pendulum-v1", policy_kwargs={"net_arch": [32, 32]}, buffer_size=1)
with np.load(Path(__file__).with_name("swing_up_actor.npz")) as weights:
    model.actor.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})


def pendulum(x, u):
    theta, omega = x
    omega = np.clip(omega + 0.05 * (15 * np.sin(theta) + 3 * np.clip(u[0], -2, 2)), -8, 8)
    return [theta + 0.05 * omega, omega]


def observation(x):
    return [np.cos(x[0]), np.sin(x[0]), x[1]]


plant = loopcert.Plant.from_function(pendulum, ["theta", "omega"], ["torque"], outputs=observation, angles=["theta"])
loop = loopcert.Loop(plant, loopcert.from_sb3(model))

seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 60
result = loopcert.certify(loop, within=[np.pi, 8], time_limit=seconds)
print(result.verdict, "-", result.reason)
print("It rests at", result.region.center)
print(f"Proved: {result.basin.share:.1%} of the box. Seen to fail: {result.basin.failing_share:.1%}.")
print("From hanging down at rest:", "proved" if result.basin.contains([np.pi, 0]) else "not proved")

result.certificate.save("swing_up.json")
loopcert.report(result, "swing_up.html")
