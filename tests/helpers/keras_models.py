"""Random Keras models, and their own forward pass as a controller. `keras` may be Keras 3 or tf_keras."""

import warnings

import numpy as np

import loopcert as lc

ACTIVATIONS = ["linear", "tanh", "relu", "sigmoid", "elu", "selu", "softplus", "softsign", "swish", "gelu"]
ACTIVATIONS += ["hard_sigmoid", "mish"]


def functions(keras):
    """Bare operations: keras.ops in Keras 3, and TensorFlow's own in Keras 2."""
    if hasattr(keras, "ops"):
        ops = keras.ops
        return [
            *(ops.tanh, ops.sin, ops.abs, ops.gelu, ops.leaky_relu, ops.hard_sigmoid, ops.hard_silu, ops.log_sigmoid),
            lambda x: ops.clip(x, -0.3, 0.6),
            lambda x: ops.maximum(0.1, x) + ops.minimum(x, ops.cos(x)),
            lambda x: ops.elu(x, 0.4) - ops.mean(x, axis=-1, keepdims=True),
            lambda x: ops.concatenate(ops.split(ops.concatenate([x, -x, x], -1), [1, 2], axis=-1)[::-1], axis=-1),
            lambda x: ops.stack([x[..., 0], ops.sum(x, axis=-1)], axis=-1),
            lambda x: ops.squeeze(ops.expand_dims(ops.flip(x, -1), -1), -1),
            lambda x: ops.take(x, [0, -1, 0], axis=-1),
        ]
    import tensorflow as tf

    return [
        *(tf.tanh, tf.sin, tf.abs, tf.nn.gelu, tf.nn.leaky_relu, tf.nn.silu, tf.nn.relu6, tf.identity),
        lambda x: tf.clip_by_value(x, -0.3, 0.6),
        lambda x: tf.maximum(0.1, x) + tf.minimum(x, tf.cos(x)),
        lambda x: tf.nn.elu(x) - tf.reduce_mean(x, axis=-1, keepdims=True),
        lambda x: tf.concat(tf.split(tf.concat([x, -x, x], -1), [1, -1, 1], axis=-1)[::-1], axis=-1),
        lambda x: tf.stack([x[..., 0], tf.reduce_sum(x, axis=-1)], axis=-1),
        lambda x: tf.squeeze(tf.expand_dims(x, -1), -1),
        lambda x: tf.gather(x, [0, 0], axis=-1),
    ]


class Maker:
    """Makes one model of a `kind`: "chain", "graph", "sequence", "stateful" or "explicit"."""

    def __init__(self, keras, seed, kind):
        self.keras, self.layers, self.rng, self.kind = keras, keras.layers, np.random.default_rng(seed), kind
        self.state_inputs, self.state_outputs = [], []

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def flag(self):
        return self.pick([False, True])

    def dense(self, width=None):
        width = width or self.pick([2, 3, 4, 5])
        return self.layers.Dense(width, self.pick(ACTIVATIONS), use_bias=self.flag(), trainable=self.flag())

    def same_width(self, width):
        """A layer that keeps the width."""
        L, draw = self.layers, self.rng.standard_normal
        makers = [
            lambda: self.dense(width),
            lambda: L.Dense(width, L.LeakyReLU(0.1)),
            lambda: L.Activation(self.pick(ACTIVATIONS)),
            lambda: L.ReLU(self.pick([None, 0.4]), self.pick([0.0, 0.3])),
            lambda: L.LeakyReLU(self.pick([0.05, 1.5])),
            lambda: L.ELU(0.7),
            lambda: L.PReLU(shared_axes=[1] if self.kind == "sequence" else None),
            lambda: L.BatchNormalization(center=self.flag(), scale=self.flag(), epsilon=0.1),
            lambda: L.LayerNormalization(center=self.flag(), epsilon=0.5),
            lambda: L.Normalization(axis=self.pick([-1, None]), invert=self.flag()),
            lambda: L.Normalization(mean=draw(width).tolist(), variance=(0.5 + draw(width) ** 2).tolist()),
            lambda: L.Rescaling(self.pick([-0.7, draw(width).tolist()]), 0.2),
            lambda: L.Dropout(0.5),
            lambda: L.GaussianNoise(0.5),
        ]
        return self.pick(makers)()

    def merged(self, x):
        L = self.layers
        merge = self.pick([L.Add, L.Subtract, L.Multiply, L.Average, L.Maximum, L.Minimum, L.Concatenate])
        return merge()([self.dense(x.shape[-1])(x), x])

    def nested(self, x):
        """A model in a model, perhaps called twice, and perhaps sharing a layer with the outer one."""
        width, start = x.shape[-1], self.keras.Input(x.shape[1:])
        stack = [self.same_width(width), self.dense(width), self.same_width(width), self.dense(width)]
        if self.flag():
            inner = self.keras.Sequential([start] * self.flag() + stack)
        else:
            inner = self.keras.Model(start, stack[1](stack[0](start)) + stack[3](stack[2](stack[1](start))))
        x = inner(inner(x)) if self.flag() else inner(x)
        return self.dense(width)(stack[1](x)) if self.flag() else x

    def reshaped(self, x):
        L = self.layers
        if len(x.shape) == 3:
            return L.TimeDistributed(self.dense())(x)
        grid = L.Permute((2, 1))(L.Reshape((2, -1))(self.dense(6)(x)))
        layer = self.pick([self.dense(), L.TimeDistributed(self.dense()), L.BatchNormalization(axis=1)])
        return L.Flatten(self.pick(["channels_last", "channels_first"]))(layer(grid))

    def arithmetic(self, x):
        factors = self.rng.standard_normal(x.shape[-1]).astype("f4")
        options = [lambda: x * 2.0, lambda: 0.5 - x / 3.0, lambda: -x * factors, lambda: 1.0 / (x**2 + 1.0)]
        options += [lambda: x[:, :2] if len(x.shape) == 2 else x[:, :, ::-1], lambda: x @ np.outer(factors, factors)]
        return self.pick(options)()

    def recurrent(self, x):
        L, units = self.layers, self.pick([2, 4])
        name, own = self.pick(["SimpleRNN", "GRU", "GRU", "LSTM"]), {"use_bias": self.flag()}
        own["activation"] = self.pick(["tanh", "tanh", "softsign", "linear"])
        if name != "SimpleRNN":
            own["recurrent_activation"] = self.pick(["sigmoid", "hard_sigmoid"])
        if name == "GRU":
            own["reset_after"] = self.flag()
        common = {
            "return_sequences": True,
            "stateful": self.kind == "stateful",
            "return_state": self.kind == "explicit",
        }
        if self.flag():
            layer = getattr(L, name)(units, **own, **common)
        else:
            cell = getattr(L, f"{name}Cell")(units, **own)
            is_stack = self.kind != "explicit" and self.flag()
            layer = L.RNN([cell, L.GRUCell(3)] if is_stack else cell, **common)
        if self.kind != "explicit":
            return layer(x)
        states = [self.keras.Input((units,)) for _ in range(1 + (name == "LSTM"))]
        x, *following = layer(x, initial_state=states)
        self.state_inputs += states
        self.state_outputs += following
        return x

    def model(self):
        keras = self.keras
        if self.kind == "chain":
            stack = [self.same_width(3), self.dense(4), self.same_width(4), self.same_width(4), self.dense(2)]
            return self.randomised(keras.Sequential([keras.Input((3,)), *stack]))
        shape = {"graph": (3,), "sequence": (None, 3)}.get(self.kind, (1, 3))
        x = start = keras.Input(shape, batch_size=1 if self.kind == "stateful" else None)
        blocks = [self.merged, self.nested, self.reshaped, self.arithmetic]
        blocks += [lambda x: self.pick(functions(keras))(x), lambda x: self.same_width(x.shape[-1])(x)]
        plan = [self.pick(blocks) for _ in range(4)]
        if self.kind != "graph":
            plan[1], plan[3] = self.recurrent, self.pick([self.recurrent, plan[3]])
        for block in plan:
            x = block(x)
        u = self.layers.Dense(2)(x)
        if self.kind != "explicit":
            return self.randomised(keras.Model(start, u))
        return self.randomised(keras.Model([start, *self.state_inputs], [u, *self.state_outputs]))

    def randomised(self, model):
        for weight in model.weights:
            values = 0.6 * self.rng.standard_normal(tuple(weight.shape))
            if "count" not in weight.name:
                weight.assign((0.3 + values**2 if "variance" in weight.name else values).astype("f4"))
        for layer in model._flatten_layers():
            if isinstance(layer, self.layers.Normalization):
                layer.finalize_state()
        return model


def own_outputs(model, kind, inputs):
    """The model's u for a run of inputs, one a row."""
    if kind in ("chain", "graph"):
        return np.array(model(inputs))
    if kind == "sequence":
        return np.array(model(inputs[None]))[0]
    states, rows = [np.zeros((1, x.shape[1]), "f4") for x in model.inputs[1:]], []
    for y in inputs:
        u, *states = model([y[None, None], *map(np.array, states)]) if states else [model(y[None, None])]
        rows.append(np.ravel(u))
    return np.array(rows)


def outputs(controller, inputs):
    """The controller's u for a run of inputs, one a row."""
    memory, rows = np.zeros((1, controller.memory)), []
    for y in inputs:
        u, memory = controller.step(y[None].astype(float), memory)
        rows.append(u[0])
    return np.array(rows)


def read_as(way, model, folder, **options):
    """From memory, or through a file with the ending `way`."""
    if way == "memory":
        return lc.from_keras(model, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.save(folder / f"net.{way}")
    return lc.load_controller(folder / f"net.{way}", **options)
