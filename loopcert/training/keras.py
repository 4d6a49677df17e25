"""The GRNN as Keras layers, and the gate as a Keras callback. Needs the tensorflow extra."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from loopcert.errors import InputError
from loopcert.files import fingerprint
from loopcert.importers import from_keras
from loopcert.systems import GRNN, AnyLoop, Loop
from loopcert.training.gate.gate import Decision, Gate
from loopcert.training.tensorflow.autodiff import Tensor, controller_step, loop_step, tf

keras: Any = tf.keras


class GRNNCell(keras.layers.Layer):
    """One step in float64, for `keras.layers.RNN` or by itself: `u, [z] = cell(x, [z])`, with stacked signals."""

    def __init__(self, controller: GRNN, **options: object) -> None:
        super().__init__(**options | {"dtype": "float64"})
        self._controller, self.state_size = controller, controller.memory
        self.output_size = controller.nodes * controller.sizes[1]
        self.thetas = [
            self.add_weight(name=f"theta{k}", shape=theta.shape, initializer="zeros", trainable=theta.size > 0)
            for k, theta in enumerate(controller.weights, 1)
        ]
        for variable, theta in zip(self.thetas, controller.weights, strict=True):
            variable.assign(theta)
        self.built = True

    def call(self, x: Tensor, states: Tensor | Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """u(t) and [z(t)] from x(t) and [z(t-1)]."""
        grnn = self._controller
        x = tf.reshape(x, (-1, grnn.nodes, grnn.sizes[0]))
        batch = tf.shape(x)[0]
        z = tf.reshape(tf.nest.flatten(states)[0], (batch, grnn.nodes, grnn.memory // grnn.nodes))
        u, z = controller_step(grnn, self.thetas, x, z)
        return tf.reshape(u, (-1, self.output_size)), [tf.reshape(z, (batch, self.state_size))]

    def export(self) -> GRNN:
        """The controller with this layer's present weights, bit for bit."""
        return self._controller.with_weights([variable.numpy() for variable in self.thetas])


class ClosedLoop(keras.Model):
    """From initial states to the trajectory, of shape (batch, horizon, states + inputs), with rows (x(t+1), u(t))."""

    def __init__(self, loop: Loop, horizon: int = 10, **options: object) -> None:
        super().__init__(**options | {"dtype": "float64"})
        if not isinstance(getattr(loop, "controller", None), GRNN):
            raise InputError("ClosedLoop takes a loop with a GRNN.")
        self._loop, self.horizon = loop, horizon
        self.cell = GRNNCell(loop.grnn)
        self.built = True

    def call(self, x: Tensor) -> Tensor:
        """Simulate from z(-1) = 0."""
        loop, N = self._loop, self._loop.nodes
        x = tf.reshape(x, (-1, N, loop.plant_states // N))
        z = tf.zeros((tf.shape(x)[0], N, loop.grnn.memory // N), tf.float64)
        rows = []
        for _ in range(self.horizon):
            x, u, z = loop_step(loop, self.cell.thetas, x, z)
            states = tf.reshape(x, (-1, loop.plant_states))
            inputs = tf.reshape(u, (-1, loop.plant.inputs))
            rows.append(tf.concat([states, inputs], axis=1))
        return tf.stack(rows, axis=1)


class GateCallback(keras.callbacks.Callback):
    """After each `"epoch"` or `"batch"` of `fit`, leaves in the model only what the gate allows.

    A shortened update is written back. A dropped one restores the weights and the optimiser's state. `read(model)`
    gives the loop of the model's present weights; by default that of its `GRNNCell`, or else of `from_keras(model)`,
    on the gate's plant. What is certified is always read back from the model.
    """

    def __init__(self, gate: Gate, read: Callable[[keras.Model], AnyLoop] | None = None, every: str = "epoch") -> None:
        super().__init__()
        if every not in ("epoch", "batch") or gate.level != "epoch":
            raise InputError('every must be "epoch" or "batch", and the gate\'s level "epoch": fit has no live plant.')
        self.gate, self.read, self.every = gate, read or self._read, every
        self.decisions: list[Decision] = []

    def _read(self, model: keras.Model) -> AnyLoop:
        cells = [layer for layer in model._flatten_layers() if isinstance(layer, GRNNCell)]
        loop = self.gate.decision.loop
        if len(cells) > 1 or not isinstance(loop, Loop):
            raise InputError("The callback cannot tell which layers are the controller; give it read.")
        return replace(loop, controller=cells[0].export() if cells else from_keras(model))

    def on_train_begin(self, logs: dict[str, float] | None = None) -> None:
        """Remember the start, which must be the gate's."""
        if fingerprint(self.read(self.model)) != fingerprint(self.gate.decision.loop):
            raise InputError("The model's weights are not the gate's; make the gate from the model's own loop.")
        if not self.model.optimizer.built:
            self.model.optimizer.build(self.model.trainable_variables)
        self._remember()

    def on_train_batch_end(self, batch: int, logs: dict[str, float] | None = None) -> None:
        """Gate a batch."""
        if self.every == "batch":
            self._gate()

    def on_epoch_end(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        """Gate an epoch, and log `gate_step` and `certified`."""
        if self.every == "epoch":
            self._gate()
        if logs is not None:
            logs |= {"gate_step": self.gate.decision.step, "certified": float(self.gate.certificate is not None)}

    def on_train_end(self, logs: dict[str, float] | None = None) -> None:
        """Gate whatever another callback, such as early stopping, has put in the model since."""
        if not all(map(np.array_equal, self.model.get_weights(), self._weights)):
            self._gate()

    def _remember(self) -> None:
        self._weights = self.model.get_weights()
        self._optimizer_state = [variable.numpy() for variable in self.model.optimizer.variables]

    def _gate(self) -> None:
        pairs = list(zip(self._weights, self.model.get_weights(), strict=True))

        def path(share: float) -> AnyLoop:
            self.model.set_weights([new if share == 1 else old + share * (new - old) for old, new in pairs])
            return self.read(self.model)

        step = 0.0
        try:
            self.decisions.append(self.gate.propose(path))
            step = self.decisions[-1].step
        finally:
            if step == 0:
                self.model.set_weights(self._weights)
                for variable, value in zip(self.model.optimizer.variables, self._optimizer_state, strict=True):
                    variable.assign(value)
        self._remember()
