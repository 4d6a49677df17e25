"""from_sb3 against predict(), and the swing-up's files against Gymnasium."""

import importlib
import json
import re
import warnings

import numpy as np
import pytest
from helpers.support import ROOT

import loopcert as lc

pytestmark = pytest.mark.needs("stable_baselines3")
DATA = ROOT / "loopcert" / "data"


@pytest.fixture(autouse=True)
def _imports():
    """Late, so that a missing library skips the tests."""
    global gym, sb3, torch, vec
    names = ("gymnasium", "stable_baselines3", "torch", "stable_baselines3.common.vec_env")
    gym, sb3, torch, vec = map(importlib.import_module, names)


def environment(observations=None, actions=None):
    class Still(gym.Env):
        observation_space = observations or gym.spaces.Box(-np.inf, np.inf, (3,))
        action_space = actions or gym.spaces.Box(np.float32([-0.2, 0.1]), np.float32([0.5, 3]))

        def reset(self, seed=None, options=None):
            return self.observation_space.sample(), {}

        def step(self, action):
            return self.observation_space.sample(), 0.0, False, False, {}

    return Still()


def vectorised(env=None):
    return vec.DummyVecEnv([lambda: env or environment()])


def normalised(**options):
    env = vec.VecNormalize(vectorised(), **options)
    if env.norm_obs:
        env.obs_rms.update(np.random.default_rng(0).normal([1, -2, 0], [0.5, 1, 3], (20, 3)))
    return env


def make(name, env, policy="MlpPolicy", **options):
    sizes = {"n_steps": 8} if name in ("PPO", "A2C") else {"buffer_size": 8}
    sizes |= {"batch_size": 8} if name == "PPO" else {}
    sde = {"use_sde": True} if options.pop("use_sde", False) else {}
    model = getattr(sb3, name)(policy, env, policy_kwargs={"net_arch": [6, 5], **options}, seed=0, **sizes, **sde)
    for weight in model.policy.parameters():
        weight.data.normal_(0, 0.5)
    return model


def assert_predicts(controller, model, normalise=lambda y: y):
    y = 3 * np.random.default_rng(1).standard_normal((200, *model.observation_space.shape))
    ours = controller.step(y.reshape(200, -1), np.zeros((200, 0)))[0]
    np.testing.assert_allclose(ours, model.predict(normalise(y), deterministic=True)[0], atol=1e-5)
    assert ours.std(axis=0).max() > 0.01


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("PPO", "A2C", "SAC", "TD3", "DDPG")),
        *((name, {"use_sde": True}) for name in ("PPO", "A2C", "SAC")),
        ("PPO", {"use_sde": True, "squash_output": True}),
        ("SAC", {"use_sde": True, "clip_mean": 0.3}),
        ("PPO", {"share_features_extractor": False}),
    ],
)
def test_it_equals_predict(name, options):
    model = make(name, environment(), **options)
    controller = lc.from_sb3(model)
    assert model.policy.training
    assert "not seen" in " ".join(controller.notes)
    assert_predicts(controller, model)
    env = normalised(clip_obs=1.5, epsilon=0.01)
    assert_predicts(lc.from_sb3(model, env), model, env.normalize_obs)
    model.set_env(env)
    assert_predicts(lc.from_sb3(model), model, env.normalize_obs)


def test_a_feature_extractor_of_ones_own_on_a_matrix():
    class Features(sb3.common.torch_layers.BaseFeaturesExtractor):
        def __init__(self, space):
            super().__init__(space, 4)
            self.layers = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4), torch.nn.Dropout())

        def forward(self, x):
            return self.layers(x[:, 0] - 0.5 * x[:, 1].sin())

    env = environment(gym.spaces.Box(-9, 9, (2, 3)))
    model = make("TD3", env, features_extractor_class=Features, activation_fn=torch.nn.ELU)
    assert_predicts(lc.from_sb3(model), model)


def test_a_saved_model_that_has_lost_its_normalisation(tmp_path):
    env = normalised()
    make("A2C", env).learn(8).save(tmp_path / "model.zip")
    model = sb3.A2C.load(tmp_path / "model.zip")
    with pytest.raises(lc.InputError, match="trained under VecNormalize"):
        lc.from_sb3(model)
    with pytest.warns(UserWarning, match="env has none"):
        lc.from_sb3(model, environment())
    assert_predicts(lc.from_sb3(model, env), model, env.normalize_obs)
    assert_predicts(lc.from_sb3(model, normalised(norm_obs=False)), model)


def test_a_rescaling_of_actions_is_named_with_its_numbers():
    env = gym.wrappers.RescaleAction(environment(), np.float32(-1), np.float32(2))
    model = make("SAC", env)
    with pytest.warns(UserWarning, match="RescaleAction is no part of the controller"):
        controller = lc.from_sb3(model)
    assert_predicts(controller, model)
    scalings = {key: json.loads(value) for key, value in re.findall(r"(\w+)=(\[.*?\])", " ".join(controller.notes))}
    y = np.random.default_rng(0).standard_normal((20, 3))
    applied = [env.action(action) for action in model.predict(y, deterministic=True)[0]]
    np.testing.assert_allclose(controller.scaled(**scalings).step(y, np.zeros((20, 0)))[0], applied, atol=1e-5)
    with pytest.warns(UserWarning, match="NormalizeObservation is no part"):
        lc.from_sb3(make("PPO", environment()), gym.wrappers.NormalizeObservation(environment()))


def test_a_normalisation_without_data_is_warned_of():
    model, fresh = make("SAC", environment()), vec.VecNormalize(vectorised())
    for _ in ("as it is made", "after a reset"):
        with pytest.warns(UserWarning, match="seen no data"):
            assert "seen no data" in " ".join(lc.from_sb3(model, fresh).notes)
        fresh.reset()
    with warnings.catch_warnings(action="error"):
        assert "training mode" not in " ".join(lc.from_sb3(model, normalised()).notes)


def test_refusals():
    class Doubling(sb3.SAC):
        def predict(self, *arguments, **options):
            return 2 * super().predict(*arguments, **options)[0], None

    class Shifting(vec.VecNormalize):
        def normalize_obs(self, obs):
            return super().normalize_obs(obs) + 1

    spaces, stacked = gym.spaces, gym.wrappers.FrameStackObservation(environment(), 2)
    for model, env, cause in (
        (make("PPO", environment(actions=spaces.Discrete(2))), None, "discrete actions"),
        (make("DQN", environment(actions=spaces.Discrete(2))), None, "discrete actions"),
        (make("PPO", environment(spaces.Discrete(2))), None, "discrete observations"),
        (make("PPO", environment(spaces.Dict(a=spaces.Box(0, 1))), "MultiInputPolicy"), None, "dict observations"),
        (make("PPO", environment(spaces.Box(0, 255, (1, 4, 4), np.uint8))), None, "images"),
        (make("PPO", vec.VecFrameStack(vectorised(), 2)), None, "stacks frames"),
        (make("PPO", stacked), None, "stacks frames"),
        (make("PPO", environment()), stacked, "stacks frames"),
        (make("PPO", environment(spaces.Box(0, 1, (2,)))), normalised(), "does not fit"),
        (make("SAC", environment()), Shifting(vectorised()), "differs from predict"),
        (make("PPO", environment()), "Pendulum-v1", "env must be"),
        (Doubling("MlpPolicy", environment(), buffer_size=8), None, "predict of its own"),
        ("model.zip", None, "takes a model"),
    ):
        with pytest.raises(lc.InputError, match=cause):
            lc.from_sb3(model, env)


def test_the_swing_ups_plant_is_gymnasiums_pendulum():
    plant, env = lc.load_plant(DATA / "swing_up.toml"), gym.make("Pendulum-v1").unwrapped

    def step(x, u):
        env.state = x * [3, 5]  # Past the limits of speed and torque.
        observation = env.step(2 * u)[0]
        np.testing.assert_allclose(plant.measure(env.state[None])[0], observation, atol=1e-6)
        return env.state

    for x, u in zip(*np.split(np.random.default_rng(0).uniform(-2, 2, (100, 3)), [2], axis=1), strict=True):
        np.testing.assert_allclose(plant.step(x[None] * [3, 5], 2 * u[None])[0], step(x, u), atol=1e-12)
