"""Checked stability certificates for neural-network controllers.

Names load on first use, so that checking a certificate imports no solver and no plotting library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loopcert.errors import InputError as InputError
    from loopcert.files import load as load
    from loopcert.files import save as save

__version__ = "0.1.0"

_HOMES = {
    "errors": ("InputError",),
    "systems": ("GRNN", "Activation", "Layer", "Loop", "LureLoop", "Network", "Plant", "paper_benchmark", "simulate"),
    "files": ("load", "save"),
    "certificates": ("Certificate", "check", "load_certificate"),
    "verify": ("Region", "Result", "ZamesFalb", "certify", "tightness"),
}
__all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"loopcert.{home}"), name)
        if name == home:
            return import_module(f"loopcert.{home}")
    raise AttributeError(f"module 'loopcert' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
