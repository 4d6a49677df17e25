"""Get a stability report: five unstable tanks in a ring, with the right feedback sign and with the wrong one.

Writes tanks.html, with a certified region, and tanks-wrong-sign.html, with the unstable mode.
"""

import networkx as nx

import loopcert
from loopcert.systems import shift_operator

graph = nx.cycle_graph([f"tank {letter}" for letter in "ABCDE"])
plant = loopcert.Plant.from_graph(
    graph, A_self=[[1.05, 0.2], [0, 0.7]], B_self=[[0.2], [1]], A_edge=[[0.04, 0], [0, 0]]
)

for sign, name in ((-1, "tanks.html"), (1, "tanks-wrong-sign.html")):
    controller = loopcert.GRNN(shift_operator(graph), [[0.1]], [[1.0], [0.5]], [[0.2], [0]], [[0.8 * sign]])
    print(name, loopcert.report(loopcert.certify(loopcert.Loop(plant, controller)), name))
