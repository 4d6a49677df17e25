"""Controllers from other frameworks: ONNX, PyTorch, Keras, stable-baselines3 and `.nnet`."""

from loopcert.importers.keras import from_keras
from loopcert.importers.loading import load_controller
from loopcert.importers.sb3 import from_sb3
from loopcert.importers.torch import from_torch

__all__ = ["from_keras", "from_sb3", "from_torch", "load_controller"]
