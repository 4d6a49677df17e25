"""Reading the certificate file, which docs/formats.md describes."""

import os
from dataclasses import MISSING, fields
from typing import Any

from scipy import sparse

from loopcert.certificates.cells import Cells
from loopcert.certificates.certificate import Certificate, Multipliers, Product
from loopcert.certificates.storage import FORMAT, FORMAT_VERSION
from loopcert.errors import InputError
from loopcert.files.decoding import from_arrays
from loopcert.files.jsonfile import read_json, with_infinities
from loopcert.files.sparse_parts import join_sparse

_UNBOUNDED = ("bounds", "state_box", "disturbance", "input_limit", "envelope")
"""Fields that may hold infinities."""
_SPARSE = ("P", "matrix", "shares")
"""Fields that may be sparse."""


def load_certificate(path: str | os.PathLike[str]) -> Certificate:
    """Read a certificate file. Reading proves nothing: pass the result to `check`."""
    document = read_json(path)
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise InputError(f'{path} is not a certificate: expected a JSON object with "format": "{FORMAT}".')
    version = document.pop("format_version", None)
    if type(version) is not int or version < 1:
        raise InputError(f"format_version must be a positive whole number in {path}.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}; this loopcert reads up to {FORMAT_VERSION}. Upgrade it."
        )
    given = _arguments(Certificate, "certificate", document)
    given["loop"] = from_arrays(_object("loop", given["loop"]), strict=True)
    given["multipliers"] = Multipliers(**_arguments(Multipliers, "multipliers", given["multipliers"]))
    if given.get("product") is not None:
        given["product"] = Product(**_arguments(Product, "product", given["product"]))
    if given.get("basin") is not None:
        given["basin"] = Cells(**_arguments(Cells, "basin", given["basin"]))
    return Certificate(**given)


def _object(name: str, value: object) -> dict[str, object]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a JSON object.")
    return {key: with_infinities(entry) if key in _UNBOUNDED else entry for key, entry in value.items()}


def _arguments(record: type[Certificate | Multipliers | Product | Cells], name: str, value: object) -> dict[str, Any]:
    """A dataclass's arguments. An unknown field is refused: it could be a claim that nothing checks."""
    given = join_sparse(_object(name, value))
    known = {field.name: field.default is MISSING for field in fields(record)}
    if unknown := sorted(set(given) - set(known)):
        raise InputError(f"The {name} has unknown fields: {', '.join(unknown)}.")
    if missing := [key for key, needed in known.items() if needed and key not in given]:
        raise InputError(f"The {name} lacks the fields {', '.join(missing)}.")
    if wrong := [key for key in given if sparse.issparse(given[key]) and key not in _SPARSE]:
        raise InputError(f"{wrong[0]} must not be sparse.")
    return given
