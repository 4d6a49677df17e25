"""Readers and writers of users' formats."""

from loopcert.files.decoding import from_arrays
from loopcert.files.encoding import fingerprint, to_arrays
from loopcert.files.loading import load, load_controller, load_plant, save
from loopcert.importers.keras import from_keras
from loopcert.importers.sb3 import from_sb3
from loopcert.importers.torch import from_torch

__all__ = [
    "fingerprint",
    "from_arrays",
    "from_keras",
    "from_sb3",
    "from_torch",
    "load",
    "load_controller",
    "load_plant",
    "save",
    "to_arrays",
]
