"""Two controllers, each certified, whose alternation diverges. The epoch level lets it happen; the live level does not.

Near the origin the two loops are x⁺ = [[0.3, 2], [0, 0.3]] x and its transpose. Each has spectral radius 0.3, and
their product has 4.2.
"""

import numpy as np

import loopcert

plant = loopcert.Plant(1.1 * np.eye(2), np.eye(2))
shear = np.array([[0.3, 2.0], [0.0, 0.3]])
loops = [loopcert.Loop(plant, loopcert.Network.mlp([np.eye(2), closed - plant.A])) for closed in (shear, shear.T)]
print("alone:", [loopcert.certify(loop, objective="feasible").verdict for loop in loops])

distance = {}
for level in ("epoch", "live"):
    x, refusals = np.array([0.01, 0.01]), []
    gate = loopcert.Gate(loops[0], level=level, state=x)
    for step in range(1, 61):
        x = loopcert.simulate(gate.in_force, x, steps=1).x[-1]
        decision = gate.propose(loops[step % 2], state=x, steps=1, shorten=False)
        refusals += [decision.reason] * (decision.step == 0)
    distance[level] = np.linalg.norm(x)
    print(f"{level} gate: |x| = {distance[level]:.2g} after 60 steps, with {len(refusals)} refusals.", *refusals[:1])
