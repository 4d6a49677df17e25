"""What a verdict takes for granted, in sentences that a user can compare with the real loop."""

from collections.abc import Mapping
from itertools import groupby

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.statements.caveats import held_disturbances, memory_start
from loopcert.certificates.statements.uncertainties import uncertainties
from loopcert.certificates.statements.words import MOST_LISTED, counted, listed
from loopcert.printable import Printable
from loopcert.systems import (
    GRNN,
    Activation,
    AnyLoop,
    BranchedNetwork,
    Layer,
    Loop,
    LureLoop,
    Network,
    NonlinearPlant,
    Plant,
)
from loopcert.systems.circuit import Affine, Apply, Multiply
from loopcert.systems.equations.graph import Graph
from loopcert.systems.equations.syntax import shortened
from loopcert.systems.matrices import Array

_SHOWN_LAYERS = 12
"""The most runs of equal layers that are listed one by one."""


def assumptions(loop: AnyLoop, certificate: Certificate | None = None) -> tuple[str, ...]:
    """The loop as it was read, what is idealised in it, and the notes of its readers.

    With a certificate, also where the controller's memory must start.
    """
    if isinstance(loop, LureLoop):
        sentences = _lure(loop)
        notes = loop.notes
        activations = list(loop.groups)
        memory = loop.states - loop.plant_states
    else:
        controller = loop.controller
        sentences = _closed_loop(loop)
        notes = (*loop.notes, *loop.plant.notes, *controller.notes)
        memory = controller.memory
        if isinstance(controller, GRNN):
            activations = [controller.activation]
        elif isinstance(controller, BranchedNetwork):
            activations = list(controller.wiring.groups)
        else:
            activations = [layer.activation for layer in controller.layers]
    if isinstance(loop, Loop) and loop.is_uncertain:
        sentences += uncertainties(loop, certificate)
    if not isinstance(loop, Loop) or not loop.uncertainty.float32:
        sentences.append("The weights are fixed, and the loop runs with no rounding.")
    classes = [activation for activation in dict.fromkeys(activations) if activation.is_class]
    sentences += [_slope_class(activation) for activation in classes[:MOST_LISTED]]
    if memory:
        sentences.append(_memory(memory, certificate))
    return tuple(map(Printable, dict.fromkeys([*sentences, *notes])))


def _lure(loop: LureLoop) -> list[str]:
    neurons = listed([f"{len(index):,} {activation}" for activation, index in loop.groups.items()])
    return [
        f"The loop is in Lur'e form, with {counted(loop.states, 'state')} and these neurons: {neurons}.",
        "The neurons' outputs enter as +B z, with no sign added.",
        "Apart from its neurons the loop is linear, discrete in time and exactly as given, with no further delay.",
    ]


def _closed_loop(loop: Loop) -> list[str]:
    plant, controller = loop.plant, loop.controller
    model, *others = _linear_plant(plant) if isinstance(plant, Plant) else _nonlinear_plant(plant)
    if loop.is_uncertain:
        model = f"Apart from the uncertainty below, {model[0].lower()}{model[1:]}"
    return [
        _controller(controller),
        "The feedback is u = controller(y): any minus sign is inside the controller as listed.",
        _limits(loop.input_limit),
        model,
        *others,
        *filter(None, [held_disturbances(loop)]),
    ]


def _linear_plant(plant: Plant) -> list[str]:
    period = "" if plant.dt is None else f" (period {plant.dt:g})"
    reads = "the whole state, y = x" if plant.C is None else f"{counted(plant.outputs, 'output')}, y = C x"
    form = f"discrete in time{period} and exact: x(t+1) = A x + B u"
    if plant.flow is not None:
        form = f"continuous in time and exact: dx/dt = A x + B u, with u held over each period of {plant.dt:g}"
    return [
        f"The plant is linear, {form}, {'and' if plant.flow else 'with'} no further delay.",
        f"The controller reads {reads}.",
    ]


def _nonlinear_plant(plant: NonlinearPlant) -> list[str]:
    equations = plant.equations
    form = "the discrete map of its equations"
    if plant.discretisation is not None:
        form = f"{plant.discretisation} of its equations, with u held over the period, and not their continuous flow"
    elif plant.flow is not None:
        held = f"with u held over each period of {plant.dt:g}" if plant.dt else "under continuous feedback"
        form = f"the solution of its differential equations, {held}"
    outputs = equations.outputs or equations.states
    reads = f"y = ({listed([shortened(text) for text in outputs])})"
    if any(text.startswith("_") for text in outputs):
        reads = f"{counted(plant.outputs, 'output')} of the state"
    at = "" if equations.graph is None else " at each node"
    sentences = [f"The plant is exactly {form}, with no further delay.", f"The controller reads {reads}{at}."]
    if equations.graph is not None:
        sentences += _graph(equations.graph, equations.link)
    if plant.ignored_inputs:
        sentences.append(f"The plant's equations ignore these inputs: {listed(list(plant.ignored_inputs))}.")
    if equations.parameters:
        values = [
            f"{name} = {value:.6g}" for name, value in equations.parameters.items() if not isinstance(value, tuple)
        ]
        sentences += [f"Its parameters are {listed(values)}."] if values else []
    return sentences


def _graph(graph: Graph, link: Mapping[str, str]) -> list[str]:
    text = f"The equations hold at each of {counted(graph.nodes, 'node')}, with {counted(graph.links, 'one-way link')}"
    if link:
        sums = listed([f"{name} = {shortened(expression)}" for name, expression in link.items()])
        text += f". Node i sums {sums} over its links j → i"
    spans = [
        f"{name} from {values.min():.6g} to {values.max():.6g}"
        for name, values in (*graph.node_parameters.items(), *graph.link_parameters.items())
        if len(values)
    ]
    sentences = [f"{text}.", *([f"Nodes and links have {listed(spans)}."] if spans else [])]
    for what, nodes in (("The input", graph.unactuated), ("The next state", graph.removed)):
        if len(nodes):
            sentences.append(f"{what} is zero at these nodes: {listed([str(node) for node in nodes])}.")
    return sentences


def _controller(controller: GRNN | Network | BranchedNetwork) -> str:
    if isinstance(controller, GRNN):
        return _grnn(controller)
    return _network(controller) if isinstance(controller, Network) else _branched(controller)


def _branched(controller: BranchedNetwork) -> str:
    wiring, parts = controller.wiring, []
    for signal, step in wiring.numbered_steps():
        if isinstance(step, Apply):
            parts += [f"{len(index):,} {activation}" for activation, index in step.groups.items()]
        elif isinstance(step, Multiply):
            parts.append(counted(wiring.sizes[signal], "product"))
    has_bias = any(isinstance(step, Affine) and step.bias.any() for step in wiring.steps)
    start = (
        f"The controller is a branched network from {counted(controller.inputs, 'input')} to "
        f"{counted(controller.outputs, 'output')}, with {'biases' if has_bias else 'no bias'}."
    )
    return f"{start} Beside linear maps it has {listed(parts, _SHOWN_LAYERS) or 'nothing'}."


def _grnn(controller: GRNN) -> str:
    n, m, p = controller.sizes
    sentence = (
        f"The controller is a {controller.name} on {counted(controller.nodes, 'node')}, each with "
        f"{counted(n, 'input')}, {counted(p, f'{controller.activation} neuron')} and {counted(m, 'output')}."
    )
    if sum(controller.hops) > 1:
        sentence += f" All {sum(controller.hops)} rounds of its messages arrive within one step."
    return sentence


def _layer(layer: Layer) -> str:
    words = f"{len(layer.W):,} {layer.activation}"
    if layer.R is not None:
        words += " recurrent"
    if layer.b.any():
        words += " with bias"
    return words


def _network(controller: Network) -> str:
    runs = [(words, len(list(run))) for words, run in groupby(map(_layer, controller.layers))]
    shown = [words if count == 1 else f"{count} layers of {words}" for words, count in runs]
    if len(runs) > _SHOWN_LAYERS:
        head = _SHOWN_LAYERS - 2  # That leaves room for the summary and the last run.
        counts = [count for _, count in runs]
        skipped = controller.layers[sum(counts[:head]) : -counts[-1]]
        kinds = listed(list(dict.fromkeys(str(layer.activation) for layer in skipped)))
        shown[head:-1] = [f"{len(skipped)} more layers ({kinds})"]
    return f"The controller is {counted(controller.inputs, 'input')} → {' → '.join(shown)}."


def _limits(limits: Array | None) -> str:
    if limits is None:
        return "No limit is put on u beyond the controller's own activations."
    if (limits == limits[:, :1]).all():
        return f"Each entry of u is clipped to [{limits[0, 0]:g}, {limits[1, 0]:g}]."
    return f"The entries of u are clipped to {listed([f'[{low:g}, {high:g}]' for low, high in limits.T])}."


def _slope_class(activation: Activation) -> str:
    function = "odd function" if activation.odd else "function"
    return (
        f"{activation} stands for a fixed {function} with σ(0) = 0 and slopes in "
        f"[{activation.low:g}, {activation.high:g}]; a certificate covers every such function."
    )


def _memory(size: int, certificate: Certificate | None) -> str:
    subject = f"The controller's memory ({counted(size, 'value')})"
    kept = "is kept from each step to the next."
    if certificate is None:
        return f"{subject} {kept}"
    if certificate.basin_spans_memory:
        start = memory_start(certificate) or "From the ellipsoid it starts at zero."
        return f"{subject} starts in its range for the basin, and {kept} {start}"
    memory = certificate.memory[:size]  # Any delay line follows it.
    has_one_start = certificate.kind is not Kind.PIECEWISE and not certificate.follows_equilibrium
    if not certificate.needs_memory or (has_one_start and not memory.any()):
        return f"{subject} starts at zero, and {kept}"
    text = f"{subject} {'' if certificate.basin is None else 'starts at zero for the basin, and '}{kept}"
    text += f" {memory_start(certificate)}"
    if not has_one_start:
        return text
    return f"{text} It states {listed(f'{value:.6g}' for value in memory)}."
