"""A policy of stable-baselines3, with what `predict` and `VecNormalize` do around its network."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecFrameStack, VecNormalize

from loopcert.errors import InputError
from loopcert.importers.torch import reading
from loopcert.importers.torch.attributes import Snapshot
from loopcert.systems import BranchedNetwork, Network

Environment: TypeAlias = VecEnv | gymnasium.Env

_TRIALS = 16
"""The number of observations on which the result is compared with `predict`."""
_IMAGE_AXES = 3
_UNSEEN = (
    "What wrappers of the environment other than VecNormalize do is not seen. If one changes the observations or the "
    "actions, as RescaleAction and NormalizeObservation do, the plant must do so too."
)
_CHANGERS = (gymnasium.wrappers.RescaleAction, gymnasium.ActionWrapper, gymnasium.ObservationWrapper)
"""The classes of wrappers that stand between the policy and the plant, the most telling first."""


class Prediction(torch.nn.Module):
    """All of `predict` as one module. Like `predict`, it is in NumPy's doubles outside the policy."""

    def __init__(self, policy: BasePolicy, normalisers: Sequence[VecNormalize]) -> None:
        super().__init__()
        self.register_buffer("low", torch.tensor(policy.action_space.low.ravel(), dtype=torch.float64))
        self.register_buffer("high", torch.tensor(policy.action_space.high.ravel(), dtype=torch.float64))
        self.statistics = [
            (torch.tensor(n.obs_rms.mean), torch.tensor(np.sqrt(n.obs_rms.var + n.epsilon)), float(n.clip_obs))
            for n in normalisers
        ]
        self.policy = policy

    def forward(self, observation: torch.Tensor) -> torch.Tensor:
        observation = observation.cpu()
        for mean, deviation, limit in self.statistics:
            observation = ((observation - mean) / deviation).clamp(-limit, limit)
        action = self.policy._predict(observation.float().to(self.policy.device), deterministic=True)
        action = action.cpu().reshape(1, -1)
        if self.policy.squash_output:
            return action * ((self.high - self.low) / 2) + (self.high + self.low) / 2
        return action.clamp(self.low, self.high)


def read(model: BaseAlgorithm, env: Environment | None) -> Network | BranchedNetwork:
    """As `from_sb3`."""
    _require_plain_policy(model)
    if env is not None and not isinstance(env, Environment):
        raise InputError(f"env must be a VecEnv or a Gymnasium environment, got {type(env).__name__}.")
    for environment in (env, model.get_env()):
        _require_one_frame(environment)
    _require_vectors(model.policy)
    normalisers, note = _normalisers(model, env)
    shape = model.observation_space.shape
    snapshot = Snapshot([model.policy])
    try:
        model.policy.set_training_mode(False)
        example = torch.zeros(1, *shape, dtype=torch.float64)
        controller = reading.read([Prediction(model.policy, normalisers).eval()], example, None)
        _compare(controller, model, normalisers)
    finally:
        snapshot.restore()
    notes = ["The policy was taken as in predict(deterministic=True), with its scaling or clipping of actions.", note]
    if len(shape) > 1:
        notes.append(f"The observation of shape {shape} was taken row by row.")
    cautions = [*_untrained(normalisers), *_left_out(env), *_left_out(model.get_env())]
    for caution in dict.fromkeys(cautions):
        warnings.warn(caution, stacklevel=3)
        notes.append(caution)
    return replace(controller, notes=(*notes, _UNSEEN, *controller.notes))


def _require_plain_policy(model: BaseAlgorithm) -> None:
    if not isinstance(model, BaseAlgorithm):
        raise InputError(f"from_sb3 takes a model such as PPO or SAC, got {type(model).__name__}.")
    if isinstance(model.action_space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
        raise InputError(f"The policy has discrete actions, {model.action_space}, which jump; expected a Box.")
    for owner, base in ((model, BaseAlgorithm), (model.policy, BasePolicy)):
        if getattr(owner.predict, "__func__", None) is not base.predict:
            raise InputError(
                f"{type(owner).__name__} has a predict of its own, as a recurrent policy does. Write its step as a "
                "module, and give that to from_torch."
            )


def _require_vectors(policy: BasePolicy) -> None:
    space = policy.observation_space
    if isinstance(space, spaces.Dict):
        raise InputError(f"The policy takes dict observations, of {', '.join(space.keys())}; expected one Box.")
    if not isinstance(space, spaces.Box):
        raise InputError(f"The policy takes discrete observations, {space}; expected a Box.")
    if len(space.shape) >= _IMAGE_AXES:
        raise InputError(f"The policy takes images, of shape {space.shape}; expected a vector of measurements.")


def _wrappers(env: Environment | None) -> Iterator[VecEnvWrapper]:
    """The outermost first."""
    while isinstance(env, VecEnvWrapper):
        yield env
        env = env.venv


def _inner_wrappers(env: Environment | None) -> Iterator[gymnasium.Wrapper]:
    """Gymnasium's wrappers, the outermost first, around each environment that is in this process."""
    for inner in env.unwrapped.envs if _is_in_process(env) else [env]:  # type: ignore[union-attr]
        while isinstance(inner, gymnasium.Wrapper):
            yield inner
            inner = inner.env


def _is_in_process(env: Environment | None) -> bool:
    return isinstance(env, VecEnv) and isinstance(env.unwrapped, DummyVecEnv)


def _is_wrapped(env: Environment | None, kind: type) -> bool:
    """Environments in other processes can only be asked, and only until they are closed."""
    if isinstance(env, VecEnv) and not _is_in_process(env):
        return not getattr(env.unwrapped, "closed", False) and any(env.env_is_wrapped(kind))
    return any(isinstance(wrapper, kind) for wrapper in _inner_wrappers(env))


def _left_out(env: Environment | None) -> list[str]:
    """A warning for each wrapper that changes actions or observations. Only the user knows if the plant does that."""
    found = [(type(w).__name__, _remedy(w)) for w in _inner_wrappers(env) if isinstance(w, _CHANGERS)]
    found = found or [(kind.__name__, "") for kind in _CHANGERS if _is_wrapped(env, kind)]
    return [
        f"The environment's {name} is no part of the controller, so the plant must do its work{remedy}."
        for name, remedy in found
    ]


def _remedy(wrapper: gymnasium.Wrapper) -> str:
    """The scaling that stands for a RescaleAction, which maps its own limits onto those of the environment inside."""
    if not isinstance(wrapper, gymnasium.wrappers.RescaleAction):
        return ""
    outer = wrapper.action_space
    inner = wrapper.env.action_space
    scale = (inner.high.astype(float) - inner.low) / (outer.high.astype(float) - outer.low)
    offset = inner.low - scale * outer.low
    return f", or else use scaled(output_scale={scale.ravel().tolist()}, output_offset={offset.ravel().tolist()})"


def _untrained(normalisers: Sequence[VecNormalize]) -> list[str]:
    """A reset counts one observation of each environment, which gives no variance either."""
    if all(normaliser.obs_rms.count > normaliser.num_envs + 1 for normaliser in normalisers):
        return []
    return [
        "The VecNormalize has seen no data beyond a reset, so its statistics are not those of a trained policy; "
        "for a saved model, give env=VecNormalize.load(path, venv)."
    ]


def _require_one_frame(env: Environment | None) -> None:
    stacker = getattr(gymnasium.wrappers, "FrameStackObservation", None) or gymnasium.wrappers.FrameStack
    if any(isinstance(wrapper, VecFrameStack) for wrapper in _wrappers(env)) or _is_wrapped(env, stacker):
        raise InputError("The environment stacks frames, so the policy reads past observations; expected one a step.")


def _normalisers(model: BaseAlgorithm, env: Environment | None) -> tuple[list[VecNormalize], str]:
    """Those that act on observations, the innermost first, and a note on them."""
    for whose, environment in (("the given", env), ("the model's", model.get_env())):
        found = [wrapper for wrapper in _wrappers(environment) if isinstance(wrapper, VecNormalize)]
        used = [wrapper for wrapper in reversed(found) if wrapper.norm_obs]
        if any(wrapper.obs_rms.mean.shape != model.observation_space.shape for wrapper in used):
            raise InputError(f"The VecNormalize of {whose} environment does not fit the policy's observations.")
        if used:
            note = f"The VecNormalize of {whose} environment is part of the controller, with its statistics frozen."
            return used, note + " Set its training to False, or they move on." * any(n.training for n in used)
        if found:
            return [], f"The VecNormalize of {whose} environment leaves observations as they are."
    # Only training under VecNormalize sets this attribute of an on-policy model, and a saved model keeps it.
    if isinstance(model, OnPolicyAlgorithm) and model._last_original_obs is not None:
        cause = "The model was trained under VecNormalize, whose statistics are not saved with it"
        if env is None:
            raise InputError(f"{cause}; give env=VecNormalize.load(path, venv).")
        warnings.warn(f"{cause}, and env has none.", stacklevel=4)
    return [], "No VecNormalize was found, so the policy gets y as it is. If it was trained under one, give it as env."


def _compare(controller: Network | BranchedNetwork, model: BaseAlgorithm, normalisers: Sequence[VecNormalize]) -> None:
    y = np.random.default_rng(0).standard_normal((_TRIALS, *model.observation_space.shape))
    for normaliser in reversed(normalisers):
        y = normaliser.unnormalize_obs(y)
    observations = y
    for normaliser in normalisers:
        observations = normaliser.normalize_obs(observations)
    actions = model.predict(observations, deterministic=True)[0].reshape(_TRIALS, -1)
    ours = controller.step(y.astype(float).reshape(_TRIALS, -1), np.zeros((_TRIALS, 0)))[0]
    # predict rounds on the scale of the limits, however small the action is.
    limits = np.array([model.action_space.low.ravel(), model.action_space.high.ravel()])
    gap = reading.relative_gap(np.vstack([ours, limits]), np.vstack([actions, limits]))
    if gap > reading.FLOAT32_TOLERANCE:
        raise InputError(
            f"What was read differs from predict() by {gap:.1g} of the size of the actions. The policy or its "
            "VecNormalize may be a subclass that does more."
        )
