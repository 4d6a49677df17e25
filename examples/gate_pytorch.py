"""Gate a PyTorch training loop on a nonlinear plant: a pendulum with a torque limit.

The loss sees only 0.5 s ahead and puts a high price on torque, so left alone it learns to let the pendulum fall slowly.

Guarantee: `gate.in_force` has a checked certificate for the pendulum's equations after every epoch, and `policy` ends
with exactly those weights. Writes gated.json. Needs PyTorch.
"""

import copy
from functools import partial

import numpy as np
import torch
from torch import nn

import loopcert

DT = 0.05


def pendulum(x, u, sin=np.sin):
    """One step, for NumPy and for PyTorch."""
    theta, omega = x
    return [theta + DT * omega, omega + DT * (9.81 * sin(theta) - omega + 8 * u[0])]


class Policy(nn.Module):
    """A linear gain, and a learned correction that is zero upright."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor([[-3.0, -1.0]]))
        self.net = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, x):
        return (x @ self.gain.T + self.net(x) - self.net(torch.zeros_like(x))).clamp(-1, 1)


def loss(policy):
    x, total = starts, 0
    for _ in range(10):
        u = policy(x)
        x = torch.stack(pendulum(x.T, u.T, torch.sin), dim=1)
        total = total + 0.1 * x.square().sum(1).mean() + 2 * u.square().mean()
    return total


def loop_between(before, after, share):
    """Move the policy this share of the way, so that the gate judges the very weights that it then has."""
    policy.load_state_dict({name: before[name].lerp(after[name], share) for name in before})
    return loopcert.Loop(plant, loopcert.from_torch(policy))


torch.manual_seed(0)
policy, starts = Policy(), 0.2 * torch.randn(64, 2)
optimiser = torch.optim.SGD(policy.parameters(), lr=0.1)
plant = loopcert.Plant.from_function(pendulum, ["theta", "omega"], ["torque"])
gate = loopcert.Gate(loopcert.Loop(plant, loopcert.from_torch(policy)))
losses, steps = [loss(policy).item()], []

for epoch in range(1, 9):
    before = copy.deepcopy(policy.state_dict())
    for _ in range(5):
        optimiser.zero_grad()
        loss(policy).backward()
        optimiser.step()
    after = copy.deepcopy(policy.state_dict())

    decision = gate.propose(partial(loop_between, before, after))
    loop_between(before, after, decision.step)  # A dropped update has step 0.
    losses.append(loss(policy).item())
    steps.append(decision.step)
    print(f"epoch {epoch}: loss {losses[-1]:.3f}, step {decision.step:g}. {decision.reason}")

gate.certificate.save("gated.json")
verdict = loopcert.check(gate.certificate, loopcert.Loop(plant, loopcert.from_torch(policy)))
print(verdict.reason)
