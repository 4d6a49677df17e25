"""Readers and writers of users' formats."""

from loopcert.files.keras_models import from_keras
from loopcert.files.loading import load, load_controller, load_plant, save
from loopcert.files.schema import fingerprint, from_arrays, to_arrays
from loopcert.files.torch_models import from_torch

__all__ = [
    "fingerprint",
    "from_arrays",
    "from_keras",
    "from_torch",
    "load",
    "load_controller",
    "load_plant",
    "save",
    "to_arrays",
]
