"""Print each direct dependency of pyproject.toml pinned to its lower bound, as a requirements file."""

import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
for requirement in map(Requirement, project["dependencies"]):
    bounds = [specifier.version for specifier in requirement.specifier if specifier.operator == ">="]
    if len(bounds) != 1:
        sys.exit(f"{requirement.name} must have one lower bound, written with >=.")
    if requirement.marker is None or requirement.marker.evaluate():
        print(f"{requirement.name}=={bounds[0]}")
