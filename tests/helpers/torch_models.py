"""PyTorch modules as people write them, for test_torch.py."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations

import loopcert as lc


class Custom(nn.Module):
    """forward(x) is `function(self, x)`, with the `parts` as attributes."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.function(self, x)


class Stateful(Custom):
    def forward(self, x, state=None):
        return self.function(self, x, state)


class Required(Custom):
    def forward(self, x, z):
        return self.function(self, x, z)


class Split(Custom):
    def forward(self, x, h, c):
        return self.function(self, x, h, c)


def weight(*shape):
    return nn.Parameter(0.5 * torch.randn(shape))


def mlp(n, m):
    return nn.Sequential(nn.Linear(n, n + 2), nn.Tanh(), nn.Linear(n + 2, m))


def randomised(layer):
    for name, tensor in layer.state_dict().items():
        if tensor.is_floating_point():
            tensor.uniform_(0.2 if "var" in name else -1.5, 1.5)
    return layer


def filled(self, x):
    out = torch.empty(len(x), x.shape[1])
    out[:, 0] = x[:, -1].sin()
    out[:, 1:] = x[:, :-1]
    return out


def changed_through_a_view(self, x):
    z = x.clone()
    first = z[:, :1]
    z *= 0.5
    first.tanh_()
    z[:, -1] += first[:, 0]
    return z


def from_a_list(self, x):
    out = torch.tensor([[0.5] * x.shape[1]])
    torch.add(x[:, 1:], x[:, :1], alpha=0.3, out=out[:, 1:])
    return out


def written(function, **shapes):
    """A block with weights, each of `k` axes of its width."""
    return lambda n: Custom(function, **{name: weight(*[n] * k) for name, k in shapes.items()})


BLOCKS = {
    "tanh": lambda n: nn.Tanh(),
    "relu in place": lambda n: nn.ReLU(inplace=True),
    "relu6": lambda n: nn.ReLU6(),
    "leaky": lambda n: nn.LeakyReLU(0.2),
    "steep leaky": lambda n: nn.LeakyReLU(1.5),
    "prelu": lambda n: nn.PReLU(),
    "prelu by channel": lambda n: randomised(nn.PReLU(n)),
    "rrelu": lambda n: nn.RReLU(),
    "elu": lambda n: nn.ELU(),
    "scaled elu": lambda n: nn.ELU(0.4, inplace=True),
    "selu": lambda n: nn.SELU(),
    "celu": lambda n: nn.CELU(0.6),
    "softplus": lambda n: nn.Softplus(),
    "sharp softplus": lambda n: nn.Softplus(beta=5),
    "silu": lambda n: nn.SiLU(),
    "gelu": lambda n: nn.GELU(),
    "gelu by tanh": lambda n: nn.GELU("tanh"),
    "mish": lambda n: nn.Mish(),
    "softsign": lambda n: nn.Softsign(),
    "hardswish": lambda n: nn.Hardswish(),
    "hardsigmoid": lambda n: nn.Hardsigmoid(),
    "log sigmoid": lambda n: nn.LogSigmoid(),
    "shrinks": lambda n: nn.Sequential(nn.Softshrink(0.1), nn.Tanhshrink()),
    "softmax": lambda n: nn.Softmax(-1),
    "glu": lambda n: nn.Sequential(nn.Linear(n, 2 * n), nn.GLU()),
    "dropout": lambda n: nn.Dropout(0.3),
    "batch norm": lambda n: randomised(nn.BatchNorm1d(n)),
    "bare batch norm": lambda n: randomised(nn.BatchNorm1d(n, affine=False)),
    "layer norm": lambda n: randomised(nn.LayerNorm(n)),
    "bare layer norm": lambda n: nn.LayerNorm(n, eps=0.1, elementwise_affine=False),
    "group norm": lambda n: nn.Sequential(nn.Linear(n, 3 * n), randomised(nn.GroupNorm(n, 3 * n)), nn.Linear(3 * n, n)),
    "rms norm": lambda n: randomised(nn.RMSNorm(n)),
    "own norm": written(lambda s, x: (x - x.mean(-1, keepdim=True)) / (x.std(-1, keepdim=True) + 0.1)),
    "unit length": written(lambda s, x: F.normalize(x + 1, dim=-1)),
    "weight norm": lambda n: randomised(parametrizations.weight_norm(nn.Linear(n, n))),
    "weight norm by hook": lambda n: randomised(nn.utils.weight_norm(nn.Linear(n, n))),
    "spectral norm": lambda n: parametrizations.spectral_norm(nn.Linear(n, n)),
    "spectral norm by hook": lambda n: nn.utils.spectral_norm(nn.Linear(n, n)),
    "orthogonal": lambda n: parametrizations.orthogonal(nn.Linear(n, n)),
    "convolution": lambda n: nn.Sequential(nn.Unflatten(1, (1, n)), nn.Conv1d(1, 1, 3, padding=1), nn.Flatten()),
    "skip": lambda n: Custom(lambda s, x: x + s.net(x), net=mlp(n, n)),
    "gain and net": lambda n: Custom(lambda s, x: -x @ s.K.T + s.net(x), net=mlp(n, n), K=weight(n, n)),
    "zero at zero": lambda n: Custom(lambda s, x: s.net(x) - s.net(torch.zeros_like(x)), net=mlp(n, n)),
    "features": lambda n: Custom(lambda s, x: s.f(torch.cat([x, x[:, :1].cos()], 1)), f=nn.Linear(n + 1, n)),
    "constant feature": lambda n: Custom(lambda s, x: s.f(F.pad(x, (1, 0), value=2.0)), f=nn.Linear(n + 1, n)),
    "buffers": lambda n: Custom(lambda s, x: (x - s.m) / s.d, m=nn.Buffer(torch.randn(n)), d=torch.rand(n) + 1),
    "functional": written(lambda s, x: F.linear(x, s.W.exp().tril(), s.b), W=2, b=1),
    "column": written(lambda s, x: torch.addmm(s.b[:, None], s.W, x.T, beta=2, alpha=-1).T, W=2, b=1),
    "einsum": written(lambda s, x: torch.einsum("ij,bj->bi", s.W, x), W=2),
    "quadratic": written(lambda s, x: x * (x @ s.W @ x.T).tanh() + (x * x).sum(1, keepdim=True).atan(), W=2),
    "clamp": written(lambda s, x: torch.clamp(x, -s.b.abs(), s.b.abs() + 0.1), b=1),
    "moving clamp": written(lambda s, x: x.clamp(x.flip(1) - 0.1, s.b), b=1),
    "extremes": written(lambda s, x: torch.max(x, x.roll(1, 1)) - torch.min(s.b, x) + x.clamp(min=0.1), b=1),
    "powers": written(lambda s, x: 1 / (1 + x**2) - (2 - x.tanh()) ** 1.5 + 2 ** x.sin() + (x.abs() + 1).log()),
    "indexing": written(lambda s, x: x[:, [-1, *range(x.shape[1] - 1)]] - torch.stack(x.unbind(1)[::-1], 1).cumsum(1)),
    "chunks": written(lambda s, x: torch.hstack(x.float().chunk(2, -1)[::-1]).view(x.size(0), -1)),
    "mask": written(lambda s, x: torch.where(s.b > 0, x, 0.3).lerp(x.flip(1), 0.25), b=1),
    "filled": written(filled),
    "view": written(changed_through_a_view),
    "list": written(from_a_list),
}


def around(name, n):
    """A block between two layers, with all sizes different."""
    return nn.Sequential(nn.Linear(n, n + 2), BLOCKS[name](n + 2), nn.Linear(n + 2, n - 1)).eval()


def random_module(seed):
    """A few blocks in a row, and the number of inputs."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    widths = rng.integers(3, 8, rng.integers(2, 5)).tolist()
    parts = []
    for n, m in zip(widths, [*widths[1:], 2], strict=True):
        parts += [BLOCKS[rng.choice(list(BLOCKS))](n), nn.Linear(n, m, bias=rng.random() < 0.8)]
    return nn.Sequential(nn.Linear(widths[0], widths[0]), *parts).eval(), widths[0]


def random_recurrent(seed):
    """Modules in a row, their own step from (y, state) to (u, state), and the number of inputs."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    n, width, bias = int(rng.integers(1, 4)), int(rng.integers(4, 7)), bool(rng.random() < 0.7)
    kind = [nn.RNN, nn.GRU, nn.LSTM, nn.RNNCell, nn.GRUCell, nn.LSTMCell][seed % 6]
    is_cell, options = issubclass(kind, nn.RNNCellBase), {"bias": bias}
    if kind in (nn.RNN, nn.RNNCell):
        options["nonlinearity"] = str(rng.choice(["tanh", "relu"]))
    if not is_cell:
        options |= {"num_layers": int(rng.integers(1, 4)), "batch_first": bool(rng.random() < 0.5)}
    if kind is nn.LSTM and rng.random() < 0.5:
        options["proj_size"] = 3
    layer, head = kind(n, width, **options), nn.Linear(options.get("proj_size", width), 2)

    def step(y, state):
        if not is_cell:
            out, state = layer(y.unsqueeze(1), state)
            return head(out[:, -1]), state
        state = layer(y, state)
        return head(state[0] if kind is nn.LSTMCell else state), state

    style = seed // 6 % 3
    if style == 0:
        return (layer, head), step, n
    return ([Stateful, Required][style - 1](lambda s, y, state: step(y, state), layer=layer, head=head),), step, n


def assert_same(controller, step, n, tolerance=2e-5):
    """Over a run of steps, against a function from (y, state) to (u, state)."""
    y = 2 * torch.randn(12, 1, n, generator=torch.Generator().manual_seed(1))
    memory, state, ours, theirs = np.zeros((1, controller.memory)), None, [], []
    for sample in y:
        u, memory = controller.step(sample.double().numpy(), memory)
        ours.append(u.ravel())
        with torch.no_grad():
            u, state = step(sample.clone(), state)
        theirs.append(u.numpy().ravel())
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * max(1, abs(np.array(theirs)).max()))


def assert_read(module, n, **options):
    controller = lc.from_torch(module, **options)
    assert_same(controller, lambda y, _: (module(y), None), n)
    return controller
