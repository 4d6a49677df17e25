"""from_torch against PyTorch's own forward pass."""

import ast
import copy
import importlib
import inspect
import random
from collections import deque, namedtuple
from pathlib import Path

import numpy as np
import pytest

import loopcert as lc

pytestmark = [pytest.mark.needs("torch"), pytest.mark.filterwarnings("ignore::FutureWarning")]


@pytest.fixture(autouse=True)
def _imports():
    """Late, so that a missing torch skips the tests."""
    global torch, nn, m
    torch, m = importlib.import_module("torch"), importlib.import_module("helpers.torch_models")
    nn = torch.nn
    torch.manual_seed(0)


def test_only_one_module_uses_the_private_parts_of_pytorch():
    of_sb3, found = {"_predict", "_last_original_obs"}, {}
    for path in (Path(lc.__file__).parent / "importers/torch").glob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = [node.attr for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"]
        for node in nodes:
            if isinstance(node, ast.Import | ast.ImportFrom):
                names += ast.unparse(node).replace(".", " ").split()
        found[path.stem] = {name for name in names if name[0] == "_" and name[1] != "_"} - of_sb3 - {"_fields"}
    assert [name for name, private in found.items() if private] == ["internals"]


def test_each_block():
    for name in m.BLOCKS:
        print(name)
        m.assert_read(m.around(name, 3), 3)


def test_random_modules():
    for seed in range(25):
        m.assert_read(*m.random_module(seed))


def test_random_recurrent_modules():
    for seed in range(36):
        modules, step, n = m.random_recurrent(seed)
        controller = lc.from_torch(*modules)
        m.assert_same(controller, step, n)
        assert any("taken as stateful" in note for note in controller.notes)


def test_a_chain_keeps_its_layers_and_their_exact_weights():
    rnn, head = nn.RNN(3, 4, 2, nonlinearity="relu"), nn.Linear(4, 2)
    for modules in ((rnn, head, nn.Hardtanh(-0.2, 0.3)), (nn.Sequential(rnn, head, nn.Hardtanh(-0.2, 0.3)),)):
        first, second, last = lc.from_torch(*modules).layers
        weights = {name: value.double().numpy() for name, value in rnn.state_dict().items()}
        assert np.array_equal(first.W, weights["weight_ih_l0"]) and np.array_equal(second.R, weights["weight_hh_l1"])
        assert np.array_equal(second.b, weights["bias_ih_l1"] + weights["bias_hh_l1"])
        assert np.array_equal(last.W, head.weight.detach()) and str(last.activation) == "saturation(-0.2, 0.3)"


def test_training_mode_is_noted():
    class Exploring(nn.Linear):
        def forward(self, y):
            return super().forward(y) * (2 if self.training else 1)

    module = nn.Sequential(Exploring(3, 1)).eval()
    assert "training mode" not in " ".join(lc.from_torch(module).notes)
    module[0].train()
    assert "Exploring was read in training mode" in " ".join(lc.from_torch(module).notes)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["part", "in place", "function"])
def test_a_compiled_part(way):
    class Policy(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.bend, self.head = nn.Linear(3, 4), torch.sin, nn.Linear(4, 1)

        def forward(self, y):
            return self.head(self.bend(self.body(y)))

    module, y = Policy(), torch.randn(5, 3)
    expected = module(y).detach()
    if way == "part":
        module.body = torch.compile(module.body)
    elif way == "in place":
        module.body.compile()
    else:
        module.bend = torch.compile(lambda h: h.sin())
    ours = lc.from_torch(module).step(y.double().numpy(), np.zeros((5, 0)))[0]
    np.testing.assert_allclose(ours, expected, atol=1e-6)


def test_constants_are_worked_out_in_doubles():
    controller = lc.from_torch(m.BLOCKS["zero at zero"](3))
    assert abs(controller.step(np.zeros((1, 3)), np.zeros((1, 0)))[0]).max() < 1e-15


def test_other_types_and_large_rounding():
    module = m.mlp(3, 2).double()
    m.assert_same(lc.from_torch(module), lambda y, _: (module(y.double()), None), 3, tolerance=1e-14)
    assert "rounding" in lc.from_torch(module.bfloat16()).notes[0]
    cancelling = lc.from_torch(m.Custom(lambda s, x: (x + 1e6) - 1e6), inputs=2)
    assert "rounding" in cancelling.notes[0]
    np.testing.assert_allclose(cancelling.step(np.array([[0.1, 0.2]]), np.zeros((1, 0)))[0], [[0.1, 0.2]])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torchscript_and_hooks():
    m.assert_read(torch.jit.script(m.around("elu", 3)), 3)
    m.assert_read(torch.jit.trace(m.around("skip", 3), torch.zeros(1, 3)), 3)
    hooked = m.mlp(3, 2)
    hooked[0].register_forward_hook(lambda module, x, y: 3 * y)
    m.assert_read(hooked, 3)


def test_the_number_and_shape_of_inputs():
    vector = m.Custom(lambda s, x: s.K @ torch.cat([x, x[:1].sin()]), K=m.weight(2, 4))
    m.assert_same(lc.from_torch(vector), lambda y, _: (vector(y[0]), None), 3)
    m.assert_read(m.BLOCKS["features"](4), 4)
    m.assert_read(m.Custom(lambda s, x: s.f(x - s.mean), f=m.mlp(20, 1), mean=torch.ones(20)), 20)
    m.assert_read(m.mlp(1, 1), 1)
    sliced = m.Custom(lambda s, x: s.f(x[:, :2]), f=m.mlp(2, 1))
    with pytest.raises(lc.InputError, match="several numbers of inputs"):
        lc.from_torch(sliced)
    m.assert_read(sliced, 5, inputs=5)
    first = m.Custom(lambda s, x: s.f(x) * x[0], f=m.mlp(2, 2))
    with pytest.raises(lc.InputError, match=r"one thing for an input of shape \(1, 2\) and another for \(2,\)"):
        lc.from_torch(first)
    m.assert_read(first, 2, inputs=torch.zeros(1, 2))
    m.assert_same(lc.from_torch(first, inputs=torch.zeros(2)), lambda y, _: (first(y[0]), None), 2)
    for inputs, cause in ((4, "shapes cannot be multiplied"), (0, "positive"), ("3", "positive"), (10**6, "limit")):
        with pytest.raises(lc.InputError, match=cause):
            lc.from_torch(m.mlp(3, 1), inputs=inputs)


def test_several_results():
    def sampled(self, x):
        normal = torch.distributions.Normal(self.f(x), self.f(x).exp())
        action = normal.rsample()
        return action, normal.log_prob(action), normal.mean.tanh()

    module = m.Custom(sampled, f=m.mlp(3, 2))
    m.assert_same(lc.from_torch(module, output=2), lambda y, _: (module(y)[2], None), 3)
    for output, cause in ((None, "several results.*output="), (0, "random"), (3, "no result 3"), ("u", "no result")):
        with pytest.raises(lc.InputError, match=cause):
            lc.from_torch(module, output=output)
    for kind in (dict, namedtuple("Both", "value action")):
        named = m.Custom(lambda s, x, kind=kind: kind(value=x.max(), action=s.f(x)), f=module.f)
        controller = lc.from_torch(named)
        m.assert_same(controller, lambda y, _: (module.f(y), None), 3)
        assert "'action' was taken as u" in controller.notes[0]


def test_states_of_ones_own():
    def integrating(self, x, z):
        z = z + 0.1 * x
        return self.f(x) - 0.5 * z, z

    module = m.Required(integrating, f=m.mlp(1, 1))
    examples = (torch.zeros(1, 1), torch.zeros(1, 1))
    with pytest.raises(lc.InputError, match=r"inputs=\(y, state\)"):
        lc.from_torch(module)
    with pytest.raises(lc.InputError, match="output="):
        lc.from_torch(module, inputs=examples)
    controller = lc.from_torch(module, inputs=examples, output=0)
    m.assert_same(controller, lambda y, z: module(y, 0 if z is None else z), 1)
    backwards = m.Required(lambda s, x, z: module(x, z)[::-1], f=module.f)
    m.assert_same(lc.from_torch(backwards, inputs=examples, output=1), lambda y, z: module(y, z or 0), 1)

    cell, head = nn.LSTMCell(2, 3), nn.Linear(3, 1)
    split = m.Split(lambda s, x, h, c: (head(cell(x, (h, c))[0]), *cell(x, (h, c))), cell=cell, head=head)
    m.assert_same(lc.from_torch(split), lambda y, state: (head(cell(y, state)[0]), cell(y, state)), 2)

    with pytest.raises(lc.InputError, match="does not return u and a next value"):
        lc.from_torch(m.Required(lambda s, x, z: x - z), inputs=examples)
    unused = lc.from_torch(m.Stateful(lambda s, x, state: (s.f(x), state), f=m.mlp(2, 1)))
    assert unused.memory == 0 and "default for state" in unused.notes[0]


def test_a_learned_first_state_is_not_taken_for_zero():
    def step(self, x, h):
        h = self.cell(x, self.first if h is None else h)
        return h.sum(1), h

    module = m.Stateful(step, cell=nn.GRUCell(2, 3), first=m.weight(1, 3))
    with pytest.raises(lc.InputError, match="state of zero"):
        lc.from_torch(module)
    controller = lc.from_torch(module, inputs=(torch.zeros(1, 2), torch.zeros(1, 3)))
    m.assert_same(controller, lambda y, h: module(y, torch.zeros(1, 3) if h is None else h), 2)


def swallowing(self, x):
    try:
        return x * min(1, 1e6 / abs(x).max().item())
    except Exception:
        return x


def masked(self, x):
    x[x > 1e6] = 0
    return x


def test_what_cannot_be_followed_is_refused_with_its_cause_and_line():
    """Most of these differ from a plain network only where no trial would show it."""
    causes = [
        ("branches", lambda s, x: x if x.norm() < 1e6 else -x),
        ("branches", lambda s, x: x if not torch.equal(x, 7 * x.flip(1)) else -x),
        ("by item", lambda s, x: x * (x[0, 0].item() < 1e6)),
        ("by float", lambda s, x: x * (float(x[0, 0]) < 1e6)),
        ("by numpy", lambda s, x: x * (x.detach().numpy().max() < 1e6)),
        ("by array", lambda s, x: x * (np.asarray(x).max() < 1e6)),
        ("by tolist", lambda s, x: x * (x.tolist()[0][0] < 1e6)),
        ("of a list", lambda s, x: x * (torch.tensor([x[0, 0]]) < 1e6)),
        ("out of PyTorch", lambda s, x: x * (torch.Tensor([x[0, 0]]) < 1e6)),
        ("compares", lambda s, x: torch.where(x < 1e6, x, 0)),
        ("compares", lambda s, x: x.sign()),
        ("selects", lambda s, x: x * torch.ones(2)[(x < 1e6).long()]),
        ("branches", lambda s, x: x * torch.ones(2)[(x[0, 0] < 1e6).long()]),
        ("by index", lambda s, x: x * [1, 1][x.argmax()]),
        ("selects by a value", lambda s, x: x[x < 1e6]),
        ("selects by a value", lambda s, x: x * len((x < 1e6).nonzero())),
        ("random", lambda s, x: x + 1e-9 * torch.randn_like(x)),
        ("random", lambda s, x: x + 1e-9 * torch.rand(2)),
        ("random", lambda s, x: torch.nn.functional.dropout(x, 1e-9)),
        ("rounds values to torch.float16", lambda s, x: x.half().float()),
        ("rounds values to torch.int64", lambda s, x: x.long().float()),
        ("operation round", lambda s, x: x + 1e-9 * x.round()),
        ("Rounding", lambda s, x: x.div(2, rounding_mode="floor")),
        ("never fills", lambda s, x: torch.cat([x, torch.empty(1, 1).fill_(0), torch.empty(1, 1)], 1)),
        ("indices of max", lambda s, x: x.gather(1, x.max(1, keepdim=True).indices)),
        ("indices of min", lambda s, x: x + 1e-9 * x.min(1).indices),
        ("exponent", lambda s, x: x.abs() ** 1.25),
        ("threshold of 2", lambda s, x: torch.nn.functional.softplus(x, threshold=2)),
    ]
    for cause, function in causes:
        line = function.__code__.co_firstlineno
        with pytest.raises(lc.InputError, match=rf"Custom \(test_torch.py, line {line}\).*{cause}"):
            lc.from_torch(m.Custom(function), inputs=torch.zeros(1, 2))
    for function, cause in ((swallowing, "by item"), (masked, "compares")):
        with pytest.raises(lc.InputError, match=cause):
            lc.from_torch(m.Custom(function), inputs=2)


def test_layers_that_are_refused():
    window = m.Custom(lambda s, x: s.gru(x)[0][:, -1], gru=nn.GRU(2, 3, batch_first=True))
    for module, inputs, cause in (
        (nn.Sequential(nn.Linear(2, 2), nn.Dropout()), None, "Dropout draws random.*eval"),
        (nn.GRU(2, 3, 2, dropout=0.5), None, "GRU draws random"),
        (nn.BatchNorm1d(2), None, "statistics of its batch"),
        (nn.BatchNorm1d(2, track_running_stats=False).eval(), None, "statistics of its batch"),
        (nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2)), None, "state of its own.*eval"),
        (nn.RNN(3, 3, bidirectional=True), None, "bidirectional"),
        (window, torch.zeros(1, 5, 2), "window of past inputs"),
        (window, torch.zeros(1, 1, 2), "window of past inputs"),
        (nn.LSTM(2, 3), torch.zeros(5, 1, 2), "sequence or a batch"),
        (nn.LazyLinear(2), 2, "no values yet"),
        (nn.Linear(2, 2, dtype=torch.complex64), None, "complex"),
        (m.Custom(lambda s, x: torch.distributions.Normal(x, 1)), 2, "returns a Normal"),
        (m.Custom(lambda s, x: x * np.nan), 2, "NaN"),
        (nn.Linear(2, 2).state_dict(), None, "state dict"),
    ):
        with pytest.raises(lc.InputError, match=cause):
            lc.from_torch(module, inputs=inputs)


def filtering(self, x):
    self.last = x if self.last is None else x + 1e-9 * self.last
    return self.last


def delaying(self, x):
    u = x if self.older is None else x + 1e-9 * self.older
    self.older, self.old, self.last = self.old, self.last, x
    return u


def counting(self, x):
    self.calls += 1
    return x if self.calls < 1000 else -x


def accumulating(self, x):
    self.total += 1e-9 * x
    return x + self.total


def swapping(self, x):
    self.total.data = self.total + 1e-9
    return x + self.total


def queueing(self, x):
    self.past.append(x)
    return x + 1e-9 * self.past[0]


def test_hidden_states_and_noise_are_refused_and_leave_the_module_as_it_was():
    for function, cause in (
        (filtering, rf"line {inspect.getsourcelines(filtering)[1] + 1}\) keeps a state.*Custom.last"),
        (delaying, "keeps a state.*Custom.older"),
        (counting, "keeps a state.*Custom.calls"),
        (accumulating, "keeps a state.*in place"),
        (swapping, "keeps a state.*Custom.total"),
        (queueing, "keeps a state.*Custom.past"),
        (lambda s, x: x + 1e-9 * s.rng.random(), "random numbers from Custom.rng"),
        (lambda s, x: x if random.random() > 1e-9 else -x, "random numbers from Python"),
        (lambda s, x: x + 1e-9 * np.random.rand(), "random numbers from numpy"),  # noqa: NPY002
    ):
        parts = {"last": None, "old": None, "older": None, "calls": 0, "past": deque(maxlen=3)}
        module = m.Custom(function, total=nn.Buffer(torch.zeros(1, 2)), rng=np.random.default_rng(0), **parts)
        with pytest.raises(lc.InputError, match=cause):
            lc.from_torch(module, inputs=2)
        assert (module.last, module.older, module.calls, len(module.past)) == (None, None, 0, 0)
        assert not module.total.any() and module.rng.random() == np.random.default_rng(0).random()


def test_a_state_outside_the_module_fails_the_comparison():
    calls = []
    with pytest.raises(lc.InputError, match="differs from the module's own forward pass"):
        lc.from_torch(m.Custom(lambda s, x: calls.append(0) or x * len(calls)), inputs=torch.zeros(1, 2))


def test_reading_between_the_steps_of_training_changes_nothing():
    def remembering(self, x):
        self.latest = self.net(x)
        return self.latest + 0 * len(torch.rand(1))

    def trained(reads):
        torch.manual_seed(0)
        module = m.Custom(remembering, net=nn.Sequential(nn.utils.weight_norm(nn.Linear(2, 3)), m.mlp(3, 1)))
        for _ in range(2):
            loss = module(torch.randn(4, 2)).square().sum()
            latest = module.latest
            if reads:
                lc.from_torch(module)
            assert module.latest is latest and module.training
            loss.backward()
            for weight in module.parameters():
                weight.data -= 0.1 * weight.grad
        return copy.deepcopy(module.state_dict())

    torch.testing.assert_close(trained(True), trained(False), rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["GRU", "LSTM"])
def test_a_gated_controller_is_certified_and_converges_under_pytorch(kind):
    layer, head = getattr(nn, kind)(1, 2).double(), nn.Linear(2, 1).double()
    with torch.no_grad():
        for weight in layer.parameters():
            weight *= 0.2
        layer.weight_ih_l0[4:6] = torch.tensor([[1.0], [0.7]])  # The candidate's rows, in both kinds.
        head.weight[:] = torch.tensor([-0.4, -0.3])
        head.bias *= 0.1
    result = lc.certify(lc.Loop(lc.Plant([[1.05]], [[1.0]]), lc.from_torch(layer, head)), objective="feasible")
    assert result.certified and lc.check(result.certificate)
    starts = result.region.boundary(30)
    x = torch.tensor(starts)
    memory = torch.tensor(np.zeros(2 + 2 * (kind == "LSTM")) + result.certificate.memory).repeat(1, len(x), 1)
    state = memory if kind == "GRU" else tuple(part.contiguous() for part in memory.chunk(2, -1))
    with torch.no_grad():
        for _ in range(400):
            out, state = layer(x[None], state)
            x = 1.05 * x + head(out[0])
    assert abs(starts - result.region.center).min() > 1e-3
    assert abs(x.numpy() - result.region.center).max() < 1e-9
