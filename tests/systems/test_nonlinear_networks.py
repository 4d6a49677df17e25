"""Equations for a node and a link. The truth is a plain loop over the edges, written without the code under test."""

import copy
import math

import networkx as nx
import numpy as np
import pytest
from helpers.support import ROOT, assert_converges, assert_same_step, euler, rk4
from scipy import sparse

import loopcert as lc
from loopcert.certificates.checker.arithmetic.dissection import neuron_nodes
from loopcert.files import fingerprint
from loopcert.reports import compare
from loopcert.systems import shift_operator
from loopcert.systems.circuit import Affine
from loopcert.training.distributed.communication import Communicator
from loopcert.training.trainer.changes import network_at
from loopcert.training.trainer.gradients import MessagePassing
from loopcert.training.trainer.rows import pack, unpack
from loopcert.verify.engines.local.process_group import ProcessGroup
from loopcert.verify.engines.network.sector_trend import SectorTrend
from loopcert.verify.theorem.centred_loop import CentredLoop

V2 = ROOT / "tests" / "stored" / "v2"
W = np.array([[0, 0.5, 0, 0.2], [0.7, 0, 0, 0], [0.3, 0.4, 0, 0.9], [0, 0, 0.6, 0]])
"""Two pairs of opposite links with unequal weights, and three links that run one way."""
LAG = np.arange(16.0).reshape(4, 4) / 40
MASS = np.array([1.0, 1.5, 2.0, 2.5])
DT = 0.2


def tangled(method="euler", substeps=1, **keys):
    """It uses every kind of name, at both ends."""
    return lc.Plant.on_graph(
        W,
        ["a", "b"],
        ["u"],
        link={
            "flow": "k * weight * sin(a_j - a_i) + cos(b_i - b_j) * rate_j / mass_i",
            "push": "sin(a_j - a_i + lag) * u_j",
            "degree": "weight",
        },
        define={"rate": "tanh(b * mass)", "mean": "flow / degree"},
        derivative={"a": "b + push", "b": "(mean - max(b, -mass / 4) + clip(u, -1 / mass, mass)) / mass"},
        outputs=["sin(a) + mean", "b * a"],
        node_parameters={"mass": MASS},
        link_parameters={"lag": LAG},
        dt=DT,
        method=method,
        substeps=substeps,
        **{"parameters": {"k": 1.3}} | keys,
    )


def tangled_sums(x, u, k=1.3):
    a, b = np.reshape(x, (4, 2)).T
    flow, push = np.zeros((2, 4))
    for i, j in zip(*W.nonzero(), strict=True):
        flow[i] += k * W[i, j] * math.sin(a[j] - a[i]) + math.cos(b[i] - b[j]) * math.tanh(b[j] * MASS[j]) / MASS[i]
        push[i] += math.sin(a[j] - a[i] + LAG[i, j]) * u[j]
    return a, b, flow / W.sum(axis=1), push


def tangled_rate(x, u):
    _, b, mean, push = tangled_sums(x, u)
    return np.column_stack([b + push, (mean - np.maximum(b, -MASS / 4) + np.clip(u, -1 / MASS, MASS)) / MASS]).ravel()


def swings(graph, method="euler", power=0.0, coupling=0.3, **keys):
    """Pendulums that fall without control, joined by sines."""
    return lc.Plant.on_graph(
        graph,
        ["theta", "omega"],
        ["u"],
        link={"flow": "coupling * weight * sin(theta_j - theta_i)"},
        derivative={"theta": "omega", "omega": "0.3 * sin(theta) - omega + flow + u + power"},
        parameters={"coupling": coupling},
        node_parameters={"power": power},
        dt=DT,
        method=method,
        **keys,
    )


def swings_rate(weights, power=0.0, coupling=0.3, is_on=1.0):
    links = sparse.coo_array(weights)

    def rate(x, u):
        theta, omega = np.reshape(x, (-1, 2)).T
        flow = np.zeros(len(theta))
        np.add.at(flow, links.row, coupling * links.data * np.sin(theta[links.col] - theta[links.row]))
        return np.column_stack([omega, 0.3 * np.sin(theta) - omega + flow + is_on * u + power]).ravel()

    return rate


def closed(graph, **keys):
    """Under u = -2 tanh(theta + omega / 2)."""
    S = shift_operator(graph)
    return lc.Loop(swings(graph, **keys), lc.GRNN(S, [[0.0]], [[1.0], [0.5]], [[0.0], [0.0]], [[-2.0]]))


def assert_boundary_converges(result, step, least_radius):
    assert result.certified and lc.check(result.certificate), result.reason
    starts = result.region.boundary(4)
    assert np.linalg.norm(starts - result.certificate.center, axis=1).min() > least_radius
    for x in starts:
        for _ in range(200):
            x = step(x, -2 * np.tanh(x[::2] + x[1::2] / 2))
        assert x == pytest.approx(result.certificate.center, abs=1e-7)


@pytest.mark.parametrize(("method", "substeps"), [("euler", 1), ("euler", 3), ("rk4", 2)])
def test_the_step_and_the_outputs_are_those_of_a_loop_over_the_edges(method, substeps):
    plant = tangled(method, substeps, angles=["a"])
    assert_same_step(plant, {"euler": euler, "rk4": rk4}[method](tangled_rate, DT, substeps))
    x = np.random.default_rng(0).normal(size=8)
    a, b, mean, _ = tangled_sums(x, np.zeros(4))
    assert plant.measure(x) == pytest.approx(np.column_stack([np.sin(a) + mean, b * a]).ravel())
    assert (plant.nodes, plant.angles, plant.state_names[2:4]) == (4, (0, 2, 4, 6), ("a[1]", "b[1]"))
    assert (plant.adjacency().toarray() == (W != 0)).all()


def test_a_networkx_edge_acts_on_the_node_that_it_points_to():
    graph = nx.DiGraph([("up", "down", {"weight": 3.0})])
    plant = lc.Plant.on_graph(graph, ["x"], ["u"], link={"fed": "weight * x_j"}, next={"x": "fed + u"})
    assert plant.step([1.0, 10.0], [0.0, 0.0]).tolist() == [0.0, 3.0]
    assert plant.state_names == ("x[up]", "x[down]")


@pytest.mark.parametrize(
    ("text", "neurons"),
    [
        ("sin(x_j - x_i)", 5),
        ("cos(2 * (x_i - x_j))", 5),
        ("tanh((x_j - x_i)**3 + (p_j - p_i)) + abs(x_j - x_i)", 15),
        ("clip(-(x_j - x_i), -0.5, 0.5)", 5),
        ("sin((p_i + p_j) * (x_j - x_i) - (u_j - u_i))", 5),
        ("sin(cos(x_j - x_i))", 12),
        ("sin(weight * (x_j - x_i))", 7),
        ("sin(x_j - x_i + 0.3)", 7),
        ("sin(x_j - x_i + p_j)", 7),
        ("sin(x_j + x_i)", 7),
        ("sin(x_j - u_i)", 7),
        ("clip(x_j - x_i, -0.2, 0.5)", 7),
        ("exp(x_j - x_i)", 7),
    ],
)
def test_opposite_links_share_a_neuron_only_where_that_is_exact(text, neurons):
    plant = lc.Plant.on_graph(W, ["x"], ["u"], link={"s": text}, next={"x": "s"}, node_parameters={"p": MASS})

    def step(x, u):
        total = np.zeros(4)
        for i, j in zip(*W.nonzero(), strict=True):
            ends = {f"{name}_{end}": v[k] for name, v in zip("xup", (x, u, MASS)) for end, k in zip("ij", (i, j))}  # noqa: B905
            total[i] += eval(text, vars(np) | ends | {"weight": W[i, j]})
        return total

    assert_same_step(plant, step)
    assert plant.circuit().neurons == neurons


def test_memory_is_linear_in_the_links():
    graph = nx.to_scipy_sparse_array(nx.cycle_graph(10_000))
    plant = swings(graph, "rk4", coupling=(0.2, 0.4))
    matrices = [matrix for step in plant.circuit().steps if isinstance(step, Affine) for matrix in step.matrices]
    assert all(sparse.issparse(matrix) and matrix.nnz <= 20_000 for matrix in matrices)
    x, u = np.random.default_rng(0).normal(size=20_000), np.ones(10_000)
    assert plant.step(x, u) == pytest.approx(rk4(swings_rate(graph), DT)(x, u))


TOML = """
states = ["theta", "omega"]
inputs = ["u"]
dt = 0.2
method = "euler"

[parameters]
coupling = 0.3

[link]
flow = "coupling * weight * sin(theta_j - theta_i)"

[derivative]
theta = "omega"
omega = "0.3 * sin(theta) - omega + flow + u + power"

[graph]
nodes = 3
edges = [[2, 1], [0, 1]]
directed = false
node_parameters.power = [0.1, 0.0, -0.2]
link_parameters.weight = [2.0, 0.5]
"""
PATH, POWER = np.array([[0, 0.5, 0], [0.5, 0, 2], [0, 2, 0]]), np.array([0.1, 0.0, -0.2])


def read(tmp_path, text):
    (tmp_path / "plant.toml").write_text(text)
    return lc.load_plant(tmp_path / "plant.toml")


def test_a_file_gives_the_same_plant_and_every_number_counts_in_the_fingerprint(tmp_path):
    loop = closed(PATH, power=POWER)

    def mark(old="", new=""):
        return fingerprint(lc.Loop(read(tmp_path, TOML.replace(old, new)), loop.controller))

    assert_same_step(read(tmp_path, TOML), euler(swings_rate(PATH, POWER), DT))
    assert mark() == mark("[2, 1]", "[1, 2]") == fingerprint(loop)
    edits = [("[0, 1]]", "[0, 2]]"), ("false", "true"), ("-0.2]", "-0.21]"), ("0.5]", "0.6]"), ("a_j", "a_i")]
    assert len({mark(), *(mark(*edit) for edit in edits)}) == 6


@pytest.mark.parametrize("ending", ["npz", "json", "mat"])
def test_a_loop_file_holds_the_graph_and_its_failures(tmp_path, ending):
    changes = [lc.Change(0, "fail", node=0, physical=True), lc.Change(0, "fail", node=1)]
    loop = network_at(closed(nx.path_graph("abc"), power=POWER), changes, 0)
    lc.save(loop, tmp_path / f"loop.{ending}")
    again = lc.load(tmp_path / f"loop.{ending}")
    assert fingerprint(again) == fingerprint(loop) == fingerprint(copy.deepcopy(loop))
    assert again.state_names[2] == "theta[b]"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[2, 1]", "[3, 1]", "names 3; the nodes are 0 to 2"),
        ("[2, 1]", "[1, 1]", "node 1 to itself"),
        ("[2, 1]", "[1, 0]", "twice, as each edge acts both ways"),
        ("[[2, 1], [0, 1]]", "[[2, 1, 2], [0, 1, 0.5]]", "Weights go in"),
        ("directed = false", "", "directed is missing"),
        ("directed = false", "directed = 0", "directed must be false"),
        ("nodes = 3", "nodes = 3000000000", "1 to 1,000,000"),
        ("nodes = 3", "nodes = 3\nsubsteps = 2", "above every"),
        ("dt = 0.2", "dt = 0.2\nedges = []", "write it as graph.edges"),
        ("0.0, -0.2]", "0.0]", "power must be a number or a vector of length 3"),
        ("theta_j", "theta", "theta is unknown here; did you mean theta_"),
        ("theta_j", "flow_j", "flow_j is unknown"),
        ("+ flow", "+ weight", "weight is unknown"),
        ("coupling = 0.3", "coupling = 0.3\npower_i = 1", "power_i is power at one end"),
        ("coupling = 0.3", "weight = 0.3", "weight stands in parameters and again"),
        ("[link]", "[define]\npi = 3\n[link]", "has the name pi"),
        ("+ power", "/ power", "divides by zero"),
        ("+ power", "** power", "exponent must be a number"),
        ("+ power", "+ clip(u, 0, power)", "lower limit must be below"),
        (TOML[TOML.index("[graph]") :], "", "link needs a graph"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, old, new, cause):
    with pytest.raises(lc.InputError, match=cause):
        read(tmp_path, TOML.replace(old, new))


def test_outputs_read_no_input_through_a_link_and_the_nodes_must_match():
    keys = {"define": {"v": "2 * u"}, "link": {"s": "v_j"}, "next": {"x": "s"}}
    with pytest.raises(lc.InputError, match="depends on an input through s"):
        lc.Plant.on_graph(W, ["x"], ["u"], outputs=["x + s"], **keys)
    with pytest.raises(lc.InputError, match="expected the plant's 4"):
        lc.Loop(lc.Plant.on_graph(W, ["x"], ["u"], **keys), lc.GRNN.random(np.eye(2), 2, 2, 1))


@pytest.mark.parametrize(("method", "power"), [("euler", 0.0), ("rk4", 0.0), ("euler", POWER)])
def test_a_small_network_converges_from_its_boundary(method, power):
    result = lc.certify(closed(PATH, method=method, power=power), objective="feasible")
    assert_boundary_converges(result, {"euler": euler, "rk4": rk4}[method](swings_rate(PATH, power), DT), 0.3)
    assert any("Node i sums flow = coupling * weight" in sentence for sentence in result.assumptions)


@pytest.mark.parametrize(
    ("engine", "method", "power"), [("network", "euler", 0.1), ("network", "rk4", 0.0), ("local", "rk4", 0.0)]
)
def test_a_proof_with_one_block_a_node_converges_from_its_boundary(engine, method, power):
    """RK4's later stages read both the state and earlier neurons."""
    graph = nx.to_scipy_sparse_array(nx.grid_2d_graph(3, 4))
    result = lc.certify(closed(graph, method=method, power=power, coupling=0.1), engine=engine, objective="feasible")
    assert sparse.issparse(result.certificate.P)
    step = {"euler": euler, "rk4": rk4}[method](swings_rate(graph, power, coupling=0.1), DT)
    assert_boundary_converges(result, step, 0.05)


def test_each_neuron_is_placed_at_a_node_that_it_acts_on():
    """Else the sparse check would join distant nodes, and fill in."""
    graph = nx.cycle_graph(9)
    loop = closed(graph)
    lure = lc.Loop(loop.plant, loop.controller, input_limit=1.0).lure()
    nodes = neuron_nodes(lure.B, lure.D, lure.state_nodes(), len(lure.layers))
    assert nodes[:18].tolist() == 2 * list(range(9))  # The controller's, and the limits.
    assert all(lure.B[2 * node + 1, neuron] for neuron, node in enumerate(nodes) if neuron >= 18)


def test_an_uncertain_coupling_is_a_gain_on_each_link():
    loop = closed(PATH, coupling=(0.1, 0.5))
    assert loop.lure().rests_at_origin
    result = lc.certify(loop, objective="feasible")
    for coupling in (0.1, 0.5):
        assert_boundary_converges(result, euler(swings_rate(PATH, coupling=coupling), DT), 0.01)
    assert not lc.certify(closed(PATH, coupling=(-1.0, 1.5)), objective="feasible", time_limit=1).certified


def test_a_stored_certificate_fixes_the_order_of_the_neurons():
    certificate = lc.load_certificate(V2 / "grid.json")
    assert lc.check(certificate, lc.Loop(lc.load_plant(V2 / "grid.toml"), certificate.loop.controller))


def test_failures_cut_the_right_links_and_nodes():
    loop, Change = closed(W), lc.Change
    changes = [Change(1, "fail", link=(3, 0)), Change(2, "fail", link=(0, 1), physical=True), Change(2, "fail", node=1)]
    changes += [Change(3, "fail", node=2, physical=True), Change(4, "join", node=2), Change(4, "join", node=1)]
    changes += [Change(4, "join", link=(0, 1))]
    plants = {epoch: network_at(loop, changes, epoch).plant for epoch in (1, 2, 3, 4)}
    assert plants[1] is plants[4] is loop.plant
    cut = W.copy()
    cut[1, 0] = 0
    assert_same_step(plants[2], euler(swings_rate(cut, is_on=np.array([1, 0, 1, 1])), DT))
    cut[2] = cut[:, 2] = 0
    step = euler(swings_rate(cut, is_on=np.array([1, 0, 0, 1])), DT)
    assert_same_step(plants[3], lambda x, u: step(x, u) * np.repeat([1, 1, 0, 1], 2))
    alone = network_at(closed(PATH), [Change(0, "fail", node=1, physical=True)], 0).plant
    step_alone = euler(swings_rate(0 * PATH), DT)
    assert_same_step(alone, lambda x, u: step_alone(x, u) * np.repeat([1, 0, 1], 2))


def traced():
    return lc.Plant.from_function(euler(swings_rate_by_matrices, DT), 8, 4)


def swings_rate_by_matrices(x, u):
    theta, omega = x[::2], x[1::2]
    flow = np.cos(theta) * (W @ np.sin(theta)) - np.sin(theta) * (W @ np.cos(theta))
    return np.stack([omega, flow - omega + u], axis=1).ravel()


@pytest.mark.parametrize("make", [lambda: tangled("rk4"), lambda: tangled(parameters={"k": (1, 2)}), traced])
def test_the_gradient_is_that_of_finite_differences(make):
    rng = np.random.default_rng(0)
    loop = lc.Loop(make(), lc.GRNN.random(W, 2, 1, 2), input_limit=0.6)
    weights = rng.normal(0, 0.5, pack(loop.grnn.node_weights).shape)
    x0 = rng.normal(0, 0.5, (3, 8))

    def loss(rows):
        path = lc.simulate(loop.with_weights(unpack(rows, loop.grnn.sizes)), x0, 3)
        return ((path.x**2).sum() + (path.u**2).sum()) / 3

    backend = MessagePassing(loop, lc.Settings(), Communicator(4))
    rollout = backend.run(
        weights, x0.T.reshape(4, 2, 3), np.zeros((4, 2, 3)), np.zeros((3, 1, 1, 1)), terminal_factor=1
    )
    assert rollout.losses.sum() == pytest.approx(loss(weights))
    for step in 1e-6 * rng.normal(size=(6, *weights.shape)):
        assert (rollout.gradient * step).sum() == pytest.approx((loss(weights + step) - loss(weights - step)) / 2, 1e-6)


def test_a_run_learns_through_failures_and_is_compared_with_the_linearised_lqr(tmp_path):
    loop = closed(PATH)
    changes = [lc.Change(3, "fail", link=(0, 1), physical=True), lc.Change(3, "fail", link=(1, 0), physical=True)]
    run = lc.train(loop, epochs=8, batch=20, horizon=20, noise=0.0, changes=changes, out=tmp_path / "run")
    assert lc.check_run(tmp_path / "run") and run.loop.plant.equations.graph.links == 2
    x0 = np.random.default_rng(0).normal(0, 0.01, (50, 6))
    before, after = (compare(lc.Loop(run.loop.plant, each.controller), x0, 200).cost for each in (loop, run.loop))
    assert after["centralised LQR"] < after["this controller"] < before["this controller"]


def test_what_the_trainer_cannot_do_is_refused_before_it_starts(tmp_path, monkeypatch):
    loop = lc.Loop(traced(), lc.GRNN.random(W, 2, 1, 2))
    with pytest.raises(lc.InputError, match="Equations with no graph"):
        lc.train(loop, changes=[lc.Change(5, "fail", node=0)], out=tmp_path / "run")
    monkeypatch.setenv("PMI_SIZE", "2")
    with pytest.raises(lc.InputError, match="trains in one process"):
        lc.train(loop, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_descent_follows_the_true_sectors():
    local, rng = CentredLoop.of(closed(nx.cycle_graph(6), power=0.1)), np.random.default_rng(0)
    trend, widths = SectorTrend(local), rng.uniform(0.1, 2, local.lure.neurons)
    for _ in range(40):
        widths = widths * np.exp(0.02 * rng.standard_normal(len(widths)))
        true = local.sector(-widths, widths)
        assert (abs(trend.at(widths)[0] - true) <= 0.01 * (true[1] - true[0])).all()
    assert (trend.widths != widths).any()


@pytest.mark.parametrize(("form", "link_weights"), [({}, True), ({"hops": (1, 1, 0)}, False)])
def test_other_forms_train_under_a_local_proof(form, link_weights):
    loop = closed(nx.cycle_graph(80))
    memory_taps = 1 + form.get("hops", [0])[0]
    controller = lc.GRNN(loop.grnn.S, np.zeros((memory_taps, 1)), *loop.grnn.weights[1:], **form)
    with ProcessGroup(np.ones(80, dtype=bool)).leading():
        run = lc.train(lc.Loop(loop.plant, controller), epochs=3, learning_rate=0.005, link_weights=link_weights)
    assert all(record["step"] > 0.9 for record in run.epochs)
    assert run.certificate.local is not None and lc.check(run.certificate, run.loop)
    assert_converges(run.certificate)
