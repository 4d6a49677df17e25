"""Writing the certificate file: one JSON object or its packed form, described in docs/formats.md."""

import json
from dataclasses import fields, is_dataclass
from typing import Any, Protocol

from scipy import sparse

from loopcert.files.encoding import to_arrays
from loopcert.files.jsonfile import without_infinities
from loopcert.files.npz import npz_bytes
from loopcert.files.packing import PACKED_CERTIFICATE, pack
from loopcert.files.sparse_parts import split_sparse
from loopcert.systems import AnyLoop
from loopcert.systems.requirements.specification import Requirements

FORMAT = "loopcert-certificate"
FORMAT_VERSION = 3
"""The newest version. A certificate is written as the first version that can hold it."""
_SECOND_VERSION = ("basin", "residual", "pieces", "follows_equilibrium", "cone", "local")
_THIRD_IN_BASIN = ("depth", "inner", "outside")
_MOST_JSON_NUMBERS = 40_000_000
"""With more, a certificate is always packed. Its JSON text could be too large to read back."""


class Claim(Protocol):
    """What the writer needs of a `Certificate`: a dataclass with a loop. Its other fields are written as they come."""

    @property
    def loop(self) -> AnyLoop: ...


def certificate_bytes(certificate: Claim, *, packed: bool = False) -> bytes:
    """The file's content, with every number exact. Unless it is packed, it has one field a line."""
    arrays = to_arrays(certificate.loop)
    tree = certificate_tree(certificate) | {"loop": split_sparse(arrays)}
    if packed or _numbers_in(tree) > _MOST_JSON_NUMBERS:
        return npz_bytes(pack(tree, PACKED_CERTIFICATE), compressed=True)
    is_plain = tree["format_version"] == 2 and tree.keys().isdisjoint(_SECOND_VERSION)
    version = arrays["format_version"] if is_plain else tree["format_version"]
    document = {"format": FORMAT, "format_version": version, "loop": arrays, **_tree(certificate)}
    lines = []
    for name, value in split_sparse(document).items():
        text = json.dumps(_plain(value), separators=(",", ":"), allow_nan=False)
        lines.append(f'"{name}": {text}')
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def certificate_tree(certificate: Claim) -> dict[str, object]:
    """The file's fields but for the loop, with arrays left as they are."""
    tree = _tree(certificate)
    is_third = certificate.loop.flow is not None or _needs_third_version(tree)
    return {"format": FORMAT, "format_version": 3 if is_third else 2, **tree}


def _needs_third_version(tree: dict[str, Any]) -> bool:
    """What it first holds beside a flow.

    That is requirements, one proof that follows the equilibrium, and a basin with further fields or over the memory.
    """
    if "follows_equilibrium" in tree and "pieces" not in tree:
        return True
    if "requirements" in tree or any(_needs_third_version(piece["proof"]) for piece in tree.get("pieces", ())):
        return True
    basin = tree.get("basin")
    return basin is not None and (
        not basin.keys().isdisjoint(_THIRD_IN_BASIN) or basin["box"].shape[1] > len(tree["center"])
    )


def _numbers_in(branch: object) -> int:
    if isinstance(branch, dict):
        return sum(map(_numbers_in, branch.values()))
    if isinstance(branch, list):
        return sum(map(_numbers_in, branch))
    size = getattr(branch, "size", 1)
    return 3 * size if sparse.issparse(branch) else size  # Each entry has its row and its column.


def _tree(record: object) -> dict[str, object]:
    """The fields of a dataclass that are not `None`, but for a loop. A piece's follows from the whole one."""
    assert is_dataclass(record)
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: _branch(value) for name, value in values.items() if value is not None and name != "loop"}


def _branch(value: object) -> object:
    if isinstance(value, Requirements):
        return dict(value.document)
    if isinstance(value, tuple):
        return [_branch(entry) for entry in value]
    return _tree(value) if is_dataclass(value) else value


def _plain(branch: object) -> object:
    """A branch of the tree as JSON can hold it."""
    if isinstance(branch, dict):
        return {name: _plain(value) for name, value in split_sparse(branch).items()}
    return [_plain(entry) for entry in branch] if isinstance(branch, list) else without_infinities(branch)
