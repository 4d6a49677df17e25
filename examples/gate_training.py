"""Gate your own training loop. Here it is a reckless random search, whose steps often leave the stable set.

Guarantee: whatever the search proposes, `gate.in_force` has a checked certificate.
"""

import numpy as np

import loopcert

rng = np.random.default_rng(0)
gate = loopcert.Gate(loopcert.paper_benchmark(nodes=4, stable=True))
starts = 0.3 * rng.standard_normal((50, gate.in_force.plant_states))


def cost(loop):
    path = loopcert.simulate(loop, starts, steps=3)
    return ((path.x**2).sum() + (path.u**2).sum()) / len(starts)


for epoch in range(1, 11):
    weights = gate.in_force.controller.weights
    trials = [gate.in_force.with_weights([w + 0.6 * rng.standard_normal(w.shape) for w in weights]) for _ in range(20)]
    decision = gate.propose(min(trials, key=cost))
    print(f"epoch {epoch}: cost {cost(gate.in_force):.3f}, step {decision.step:g}. {decision.reason}")

print(loopcert.check(gate.certificate, gate.in_force).reason)
