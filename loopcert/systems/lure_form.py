"""The Lur'e matrices of a closed circuit, in floating point. The search works on these; the checker makes its own."""

import numpy as np
from scipy import sparse

from loopcert.systems.activations import Activation
from loopcert.systems.circuit import Affine, Circuit, Multiply, Pick
from loopcert.systems.lure import LureLoop
from loopcert.systems.matrices import Array, Matrix, dense


def lure_form(circuit: Circuit, plant_states: int, nodes: int, *, as_sparse: bool) -> LureLoop:
    """Write every signal as rows over (s, z) and an offset. Affine steps fold into the next, and add no neurons."""
    n, q = circuit.size("s"), circuit.neurons
    store = sparse.csr_array if as_sparse else dense
    basis = sparse.eye_array(n + q, format="csr") if as_sparse else np.eye(n + q)

    def stacked(parts: list[Matrix]) -> Matrix:
        if len(parts) == 1:
            return parts[0]
        return sparse.vstack(parts, format="csr") if as_sparse else np.vstack(parts)

    rows: list[Matrix] = [basis[:n]]
    offsets: list[Array] = [np.zeros(n)]
    neuron_inputs: list[int] = []
    for signal, step in circuit.numbered_steps():
        if isinstance(step, Affine):
            shape = (len(step.bias), n + q)
            offset = step.bias
            total = sparse.csr_array(shape) if as_sparse else np.zeros(shape)
            for matrix, source in zip(step.matrices, step.sources, strict=True):
                total = store(matrix) @ rows[source] + total
                offset = offset + matrix @ offsets[source]
            rows.append(total)
            offsets.append(offset)
        elif isinstance(step, Pick):
            rows.append(stacked([rows[source] for source in step.sources])[step.index])
            offsets.append(np.concatenate([offsets[source] for source in step.sources])[step.index])
        else:
            neuron_inputs += step.sources
            own = basis[n + circuit.neurons_of[signal]]
            rows.append(own[::2] + own[1::2] if isinstance(step, Multiply) else own)
            offsets.append(np.zeros(circuit.sizes[signal]))

    order = np.argsort(np.concatenate([circuit.input_numbers(signal) for signal in circuit.neurons_of]))
    h = stacked([rows[source] for source in neuron_inputs])[order]
    c = np.concatenate([offsets[source] for source in neuron_inputs])[order]
    following = rows[circuit.outputs["next"]]
    b = offsets[circuit.outputs["next"]]
    A, B = following[:, :n], following[:, n:]
    C, D = h[:, :n], h[:, n:]
    return LureLoop(A, B, C, D, _activations(circuit), b, c, plant_states, nodes)


def _activations(circuit: Circuit) -> Activation | list[Activation]:
    if len(circuit.groups) == 1:
        return next(iter(circuit.groups))
    functions = np.empty(circuit.neurons, dtype=object)
    for function, index in circuit.groups.items():
        functions[index] = function
    return list(functions)
