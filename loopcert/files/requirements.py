"""The requirements file, which docs/requirements.md describes."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

from loopcert.errors import InputError
from loopcert.files.tomlfile import read_toml
from loopcert.systems import AnyLoop
from loopcert.systems.requirements.reading import requirements_of
from loopcert.systems.requirements.specification import Requirements

RequirementsSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
_MOST_BYTES = 1_000_000
"""About a hundred times what the most requirements take, with their comments."""


def read_requirements(source: RequirementsSource, loop: AnyLoop) -> Requirements:
    """What a TOML file, or a dict with the same keys, asks of this loop."""
    if not isinstance(source, str | os.PathLike):
        return _with_some(requirements_of(source, loop))
    document = read_toml(source, _MOST_BYTES, "a requirements file", 'always = ["abs(x) <= 1"]')
    try:
        return _with_some(requirements_of(document, loop))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _with_some(requirements: Requirements) -> Requirements:
    if not requirements.items:
        raise InputError('Nothing is required; add a table [[require]], with a line such as always = ["abs(x) <= 1"].')
    return requirements
