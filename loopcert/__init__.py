"""Checked stability certificates for neural-network controllers.

Names load on first use, so that checking a certificate imports no solver and no plotting library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loopcert.certificates import *  # noqa: F403
    from loopcert.errors import *  # noqa: F403
    from loopcert.files import *  # noqa: F403
    from loopcert.importers import *  # noqa: F403
    from loopcert.reports import *  # noqa: F403
    from loopcert.systems import *  # noqa: F403
    from loopcert.training import *  # noqa: F403
    from loopcert.verify import *  # noqa: F403

__version__ = "0.2.0"

_HOMES = {
    "errors": ("InputError",),
    "systems": ("GRNN", "Activation", "Layer", "Loop", "LureLoop", "Network", "Plant", "paper_benchmark", "simulate"),
    "files": ("load", "load_plant", "save"),
    "importers": ("from_keras", "from_sb3", "from_torch", "load_controller"),
    "certificates": ("Certificate", "check", "check_run", "load_certificate"),
    "verify": ("Region", "Result", "ZamesFalb", "certify", "margins", "prove", "tightness"),
    "training": ("Change", "Gate", "Monitor", "Settings", "train"),
    "reports": ("report",),
}
if not TYPE_CHECKING:
    __all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"loopcert.{home}"), name)
        if name == home:
            return import_module(f"loopcert.{home}")
    raise AttributeError(f"module 'loopcert' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*(name for names in _HOMES.values() for name in names), "__version__"]
