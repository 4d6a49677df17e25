"""Writing the certificate file: one JSON object, described in docs/formats.md."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Protocol

from loopcert.files.encoding import to_arrays
from loopcert.files.jsonfile import without_infinities
from loopcert.files.sparse_parts import split_sparse
from loopcert.systems import AnyLoop

FORMAT = "loopcert-certificate"
FORMAT_VERSION = 2
"""The newest version. A certificate that version 1 can hold is still written as that."""


class Claim(Protocol):
    """What the writer needs of a `Certificate`: a dataclass with a loop. Its other fields are written as they come."""

    @property
    def loop(self) -> AnyLoop: ...


def certificate_bytes(certificate: Claim) -> bytes:
    """The file's content: one field a line, with every number exact."""
    others = _fields(certificate)
    del others["loop"]
    arrays = to_arrays(certificate.loop)
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if "basin" in others else arrays["format_version"],
        "loop": _plain(arrays),
        **_plain(others),
    }
    lines = []
    for name, value in document.items():
        text = json.dumps(value, separators=(",", ":"), allow_nan=False)
        lines.append(f'"{name}": {text}')
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _fields(record: object) -> dict[str, object]:
    """The fields of a dataclass that are not `None`."""
    assert is_dataclass(record)
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: value for name, value in values.items() if value is not None}


def _plain(named: Mapping[str, object]) -> dict[str, object]:
    return {
        name: _plain(_fields(value)) if is_dataclass(value) else without_infinities(value)
        for name, value in split_sparse(named).items()
    }
