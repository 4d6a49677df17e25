"""Random circuits with every function, and what each function is in high precision."""

import mpmath
import numpy as np
from mpmath import mpf

import loopcert as lc
from loopcert.systems.circuit import Builder

TRUTHS = {
    "tanh": mpmath.tanh,
    "sigmoid": lambda h: 1 / (1 + mpmath.exp(-h)),
    "relu": lambda h: max(h, 0),
    "leaky_relu(0.1)": lambda h: max(h, 0.1 * h),
    "saturation(-0.5, 1.0)": lambda h: min(max(h, -0.5), 1),
    "linear": lambda h: h,
    "slope_restricted(-0.5, 2.0)": lambda h: 2 * h if h > 0 else -0.5 * h,
    "sin": mpmath.sin,
    "cos": mpmath.cos,
    "atan": mpmath.atan,
    "exp": mpmath.exp,
    "abs": abs,
    "power(2.0)": lambda h: h**2,
    "power(3.0)": lambda h: h**3,
    "elu": lambda h: h if h > 0 else mpmath.expm1(h),
    "softplus": lambda h: mpmath.log(1 + mpmath.exp(h)),
    "silu": lambda h: h / (1 + mpmath.exp(-h)),
    "gelu": lambda h: h * mpmath.ncdf(h),
    "gelu_tanh": lambda h: h * (1 + mpmath.tanh(np.sqrt(2 / np.pi).item() * (h + 0.044715 * h**3))) / 2,
    "tan": mpmath.tan,
    "log": mpmath.log,
    "sqrt": mpmath.sqrt,
    "power(-1.0)": lambda h: 1 / h,
}
FUNCTIONS = [lc.Activation.parse(text) for text in TRUTHS]
UNCERTAIN = {
    lc.Activation("gain", -0.4, 1.3): lambda h, end: (-0.4, 1.3)[end] * h,
    lc.Activation("varying", 0.3): lambda h, end: (-0.3, 0.3)[end] * h,
    lc.Activation("flow_error", 0.2): lambda h, end: (-0.2, 0.2)[end] * h,
    lc.Activation("error", 0.02): lambda h, end: mpf((-0.02, 0.02)[end]),
}
"""Each output takes either `end` of what is allowed, at random."""
NARROW = ("tan", "log", "sqrt", "power(-1.0)")
"""These get inputs near 0.8, which is in their domain."""


def random_circuit(rng, n, is_affine=False, choices=FUNCTIONS):
    """Layers that read any two earlier signals. Every third is a product, and a wide one is followed by a narrow."""
    builder = Builder(s=n)
    signals = list(builder.inputs)

    def mixed(size, sources, scale=1.0, bias=0.0):
        terms = []
        for source in sources:
            shape = (size, builder.sizes[source])
            weights = rng.standard_normal(shape) * (rng.random(shape) < 0.8) / np.sqrt(2 * shape[1])
            terms.append((np.reshape(scale, (-1, 1)) * weights, source))
        return builder.affine(*terms, bias=bias + 0.3 * scale * rng.standard_normal(size))

    for layer in range(rng.integers(1, 5)):
        sources, size = [signals[-1], rng.choice(signals)], rng.integers(1, 8)
        if is_affine:
            signals.append(builder.apply(lc.Activation("linear"), mixed(size, sources)))
        elif layer % 3 == 1:
            left = mixed(size, sources)
            signals.append(builder.multiply(left, left if rng.random() < 0.2 else mixed(size, sources)))
        else:
            functions = list(rng.choice(choices, size))
            is_narrow = np.array([str(f) in NARROW for f in functions])
            signals.append(builder.apply(functions, mixed(size, sources, 1 - 0.8 * is_narrow, 0.8 * is_narrow)))
            if size > 4:
                signals.append(mixed(2, signals[-1:]))
    following = mixed(n, signals)
    if n > 1 and rng.random() < 0.5:  # The last state is a memory: it copies a neuron.
        following = builder.stack([builder.pick(following, slice(n - 1)), builder.pick(signals[1], slice(1))])
    return builder.finish(next=following)


def random_frame(rng, n):
    """Up to about 10⁴ in condition."""
    return rng.standard_normal((n, n)) * 10 ** rng.uniform(-3, 0, n)
