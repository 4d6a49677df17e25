"""The ONNX reader on what exporters write, against the forward pass of the framework that they export from."""

import numpy as np
import pytest

import loopcert as lc

pytestmark = [pytest.mark.needs("onnx"), pytest.mark.filterwarnings("ignore")]
INPUTS = (1.5 * np.random.default_rng(0).standard_normal((6, 3))).astype("f4")


def assert_gives(controller, expected):
    memory = np.zeros((1, controller.memory))
    for y, wanted in zip(INPUTS, expected, strict=True):
        u, memory = controller.step(y[None].astype(float), memory)
        np.testing.assert_allclose(u[0], np.ravel(wanted), 3e-5, 3e-5)


def wrapped(forward, *parts):
    import torch

    class Wrapper(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.parts = torch.nn.ModuleList(parts)

        def forward(self, *inputs):
            return forward(*inputs)

    return Wrapper().eval()


def exported(module, inputs, folder, dynamo=False, **options):
    import torch

    torch.onnx.export(module, inputs, folder / "net.onnx", dynamo=dynamo, verbose=False, **options)
    return lc.load_controller(folder / "net.onnx")


def random_module(seed):
    """Three inputs and two outputs."""
    import torch
    from torch import nn

    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    norm, limit = nn.BatchNorm1d(4), torch.rand(4)
    norm(3 * torch.randn(9, 4))
    inner = nn.Linear(4, 4)
    blocks = [
        *(nn.Tanh(), nn.ReLU6(), nn.ELU(0.7), nn.SELU(), nn.SiLU(), nn.GELU(), nn.GELU("tanh"), nn.Softplus(2)),
        *(nn.Softsign(), nn.Hardsigmoid(), nn.Hardswish(), nn.Mish(), nn.PReLU(4), nn.LayerNorm(4, eps=0.01), norm),
        wrapped(lambda x: x + torch.tanh(inner(x)), inner),
        wrapped(lambda x: torch.cat(x.split([1, 3], 1)[::-1], 1).view(x.size(0), -1)),
        wrapped(lambda x: torch.stack([x[:, 0].cos(), x[:, 0].sin(), x[:, 1] * x[:, 2], -(x[..., 3] ** 2)], -1)),
        wrapped(lambda x: torch.max(torch.min(x, limit), -limit) - x.mean(1, keepdim=True)),
        wrapped(lambda x: inner(x) - inner(torch.zeros_like(x)), inner),
    ]
    chosen = [part for k in rng.choice(len(blocks), 4, replace=False) for part in (blocks[k], nn.Linear(4, 4))]
    return nn.Sequential(nn.Linear(3, 4), *chosen, nn.Linear(4, 2)).eval()


@pytest.mark.needs("torch", "onnxscript")
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_random_torch_modules(seed, tmp_path):
    import torch

    module, example = random_module(seed), (torch.zeros(1 + 3 * (seed % 2), 3),)
    dynamo = seed % 10 == 9  # The newer exporter is slow.
    options = {"dynamo": dynamo, "opset_version": [18, 20][seed // 10 % 2] if dynamo else 9 + seed % 12}
    if seed % 4 == 1 and not dynamo:
        options |= {"input_names": ["y"], "dynamic_axes": {"y": {0: "batch"}}}
    assert_gives(exported(module, example, tmp_path, **options), module(torch.tensor(INPUTS)).detach())


@pytest.mark.needs("torch")
@pytest.mark.parametrize("way", ["sequence", "state", "cell"])
@pytest.mark.parametrize("kind", ["RNN", "GRU", "LSTM"])
def test_torch_recurrent_layers(kind, way, tmp_path):
    import torch

    torch.manual_seed(0)
    head, is_cell = torch.nn.Linear(4, 2), way == "cell"
    layer = getattr(torch.nn, f"{kind}Cell")(3, 4) if is_cell else getattr(torch.nn, kind)(3, 4, 2, batch_first=True)

    def step(y, *states):
        made = layer(y, states if kind == "LSTM" else states[0])
        following = made if is_cell else made[1]
        following = following if kind == "LSTM" else (following,)
        return head(following[0] if is_cell else made[0]), *following

    ys = torch.tensor(INPUTS).reshape((-1, 1, 3) if is_cell else (-1, 1, 1, 3))
    states = [torch.zeros((1, 4) if is_cell else (2, 1, 4)) for _ in range(1 + (kind == "LSTM"))]
    if way == "sequence":
        module, free = wrapped(lambda y: head(layer(y)[0]), layer, head), {"y": {0: "batch", 1: "time"}}
        controller = exported(module, (ys[0],), tmp_path, input_names=["y"], dynamic_axes=free)
    else:
        controller = exported(wrapped(step, layer, head), (ys[0], *states), tmp_path)
    expected = []
    for y in ys:
        u, *states = step(y, *states)
        expected.append(u.detach())
    assert_gives(controller, expected)
    assert "carried from each plant step to the next" in " ".join(controller.notes)


@pytest.mark.needs("torch", "stable_baselines3")
@pytest.mark.parametrize("algorithm", ["PPO", "SAC", "TD3"])
def test_stable_baselines3(algorithm, tmp_path):
    """The recipes of its manual."""
    import stable_baselines3
    import torch

    options = {"policy_kwargs": {"net_arch": [5, 4]}} | ({} if algorithm == "PPO" else {"buffer_size": 1})
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", "Pendulum-v1", seed=0, device="cpu", **options)
    policy, example = model.policy if algorithm == "PPO" else model.policy.actor, (torch.zeros(1, 3),)
    module = policy if algorithm == "TD3" else wrapped(lambda y: policy(y, deterministic=True), policy)
    controller = exported(module, example, tmp_path, opset_version=17)
    assert_gives(
        controller.scaled(output_scale=1 if algorithm == "PPO" else 2), model.predict(INPUTS, deterministic=True)[0]
    )
    assert [len(layer.W) for layer in controller.layers] == [5, 4, 1]
    if algorithm != "TD3":
        with pytest.raises(lc.InputError, match="sampled action.*deterministic=True"):
            exported(wrapped(policy, policy), example, tmp_path)


@pytest.mark.needs("sklearn", "skl2onnx")
@pytest.mark.parametrize("seed", range(8))
def test_scikit_learn(seed, tmp_path):
    from skl2onnx import to_onnx
    from sklearn import decomposition, linear_model, neural_network, pipeline, preprocessing

    rng = np.random.default_rng(seed)
    steps = [
        *(preprocessing.StandardScaler(), preprocessing.MinMaxScaler(clip=True), preprocessing.RobustScaler()),
        *(preprocessing.PolynomialFeatures(2), decomposition.PCA(2, whiten=True)),
    ]
    activation = ["tanh", "relu", "logistic"][seed % 3]
    network = neural_network.MLPRegressor(hidden_layer_sizes=(5,), activation=activation, max_iter=3, random_state=seed)
    model = pipeline.make_pipeline(steps[seed % len(steps)], linear_model.Ridge() if seed % 4 == 3 else network)
    model.fit(1 + 2 * rng.standard_normal((30, 3)), rng.standard_normal((30, 2)))
    (tmp_path / "net.onnx").write_bytes(to_onnx(model, INPUTS[:1]).SerializeToString())
    assert_gives(lc.load_controller(tmp_path / "net.onnx"), model.predict(INPUTS))
