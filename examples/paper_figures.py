"""The paper's figures: losses by node, and mean states and inputs beside centralised LQR. Writes paper-figures.png.

The paper shows a test loss of 0.1 against a training loss of 0.5, because its simulator divides 20 test samples by
the batch size of 100. Here both are means. The first epoch's fall is the initial state dying out, and the plant is
stable without control, so no control is shown too.
"""

import numpy as np
from matplotlib.figure import Figure

import loopcert
from loopcert.reports import compare, plot_response
from loopcert.training import PAPER_SETTINGS

run = loopcert.train(loopcert.paper_benchmark(stable=True), PAPER_SETTINGS)
figure = Figure(figsize=(10, 7), layout="constrained")
top, bottom = figure.subplots(2, 2)

for ax, name in zip(top, ("train", "test"), strict=True):
    ax.semilogy(range(1, len(run.epochs) + 1), [record[f"node_{name}_loss"] for record in run.epochs], linewidth=1)
    ax.set(xlabel="epoch", ylabel=f"{name} loss of each node")
    print(f"last {name} loss: {run.epochs[-1][f'{name}_loss']:.3f}")

comparison = compare(run.loop, np.random.default_rng(0).normal(2, 1, (100, run.loop.plant_states)), 40, noise=0.1)
for ax, signal in zip(bottom, "xu", strict=True):
    plot_response(comparison, ax, signal)
print({name: round(cost, 1) for name, cost in comparison.cost.items()})
figure.savefig("paper-figures.png", dpi=120)
