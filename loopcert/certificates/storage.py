"""The certificate file: one JSON object, described in docs/formats.md."""

import json
import os
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

from scipy import sparse

from loopcert.certificates.certificate import Certificate, Multipliers, Product
from loopcert.errors import InputError
from loopcert.files.atomic import write_atomically
from loopcert.files.jsonfile import read_json, with_infinities, without_infinities
from loopcert.files.schema import from_arrays, join_sparse, split_sparse, to_arrays

FORMAT = "loopcert-certificate"
FORMAT_VERSION = 1
_UNBOUNDED = ("bounds", "state_box", "disturbance", "input_limit")
"""Fields that may hold infinities."""


def certificate_bytes(certificate: Certificate) -> bytes:
    """The file's content: one field a line, with every number exact."""
    document = {"format": FORMAT, "format_version": FORMAT_VERSION, "loop": _plain(to_arrays(certificate.loop))}
    document |= _plain({name: value for name, value in _fields(certificate).items() if name != "loop"})
    lines = (
        f'"{name}": {json.dumps(value, separators=(",", ":"), allow_nan=False)}' for name, value in document.items()
    )
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def save_certificate(certificate: Certificate, path: str | os.PathLike[str]) -> None:
    """Write a certificate file atomically."""
    write_atomically(path, certificate_bytes(certificate))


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
    return Certificate(**given)


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: value for field in fields(record) if (value := getattr(record, field.name)) is not None}


def _plain(named: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _plain(_fields(value)) if is_dataclass(value) else without_infinities(value)
        for name, value in split_sparse(named).items()
    }


def _object(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a JSON object.")
    return {key: with_infinities(entry) if key in _UNBOUNDED else entry for key, entry in value.items()}


def _arguments(record: Any, name: str, value: Any) -> dict[str, Any]:
    """A dataclass's arguments. An unknown field is refused: it could be a claim that nothing checks."""
    given = join_sparse(_object(name, value))
    known = {field.name: field.default is MISSING for field in fields(record)}
    if unknown := sorted(set(given) - set(known)):
        raise InputError(f"The {name} has unknown fields: {', '.join(unknown)}.")
    if missing := [key for key, needed in known.items() if needed and key not in given]:
        raise InputError(f"The {name} lacks the fields {', '.join(missing)}.")
    if wrong := [key for key in given if sparse.issparse(given[key]) and key not in ("P", "matrix", "shares")]:
        raise InputError(f"{wrong[0]} must not be sparse.")
    return given
