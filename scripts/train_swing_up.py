"""Train the policy of examples/swing_up.py: SAC on Gymnasium's pendulum, in a few minutes on one core.

Writes examples/swing_up_actor.npz, the actor's state dict as plain arrays, and loopcert/data/swing_up.npz, the same
policy as a controller file.
"""

from pathlib import Path

import numpy as np
import torch
from stable_baselines3 import SAC

import loopcert

ROOT = Path(__file__).parent.parent

torch.set_num_threads(1)
widths = {"pi": [32, 32], "qf": [64, 64]}
model = SAC("MlpPolicy", "Pendulum-v1", learning_rate=2e-3, gamma=0.98, policy_kwargs={"net_arch": widths}, seed=0)
model.verbose = 1
model.learn(16_000, log_interval=10)
np.savez(ROOT / "examples/swing_up_actor.npz", **{name: w.numpy() for name, w in model.actor.state_dict().items()})

layers = loopcert.from_sb3(model).layers
arrays = {"activation": [str(layer.activation) for layer in layers]}
for k, layer in enumerate(layers, 1):
    arrays |= {f"W{k}": layer.W, f"b{k}": layer.b}
np.savez(ROOT / "loopcert/data/swing_up.npz", **arrays)
