"""Policies of stable-baselines3, as `predict(deterministic=True)` runs them. It is imported only once it is needed."""

from typing import TYPE_CHECKING

from loopcert.systems import BranchedNetwork, Network

if TYPE_CHECKING:
    from gymnasium import Env
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecEnv


def from_sb3(model: "BaseAlgorithm", env: "VecEnv | Env | None" = None) -> Network | BranchedNetwork:
    """The controller from an observation to the action of `model.predict(observation, deterministic=True)`.

    A `VecNormalize` in `env`, or else in the model's own environment, becomes part of the controller.
    """
    from loopcert.importers.torch.policies import read

    return read(model, env)
