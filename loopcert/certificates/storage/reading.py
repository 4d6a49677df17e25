"""Reading the certificate file, which docs/formats.md describes."""

import os
from dataclasses import MISSING, fields
from typing import Any

from scipy import sparse

from loopcert.certificates.cells import Partition
from loopcert.certificates.certificate import MOST_PIECES, RECORDS, Certificate, Piece
from loopcert.certificates.requirements import Coordinates, ReachProof, RecurrentSet, RequirementsCertificate, Witness
from loopcert.certificates.storage.writing import FORMAT, FORMAT_VERSION
from loopcert.errors import InputError
from loopcert.files.decoding import from_arrays
from loopcert.files.epoch_file import EpochFile
from loopcert.files.jsonfile import read_json, with_infinities
from loopcert.files.npz import read_npz
from loopcert.files.packing import NUMBERS, PACKED_CERTIFICATE, unpack
from loopcert.files.requirements import read_requirements
from loopcert.files.schema import require_readable
from loopcert.files.sparse_parts import join_sparse
from loopcert.files.text import reading
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import as_array

_UNBOUNDED = ("bounds", "state_box", "disturbance", "input_limit", "envelope", "during")
"""Fields that may hold infinities."""
_INNER_RECORDS = {"coordinates": Coordinates, "cells": Partition, "outside": Partition, "recurrent": RecurrentSet}
_SPARSE = ("P", "matrix", "shares")
"""Fields that may be sparse."""
_MOST_BYTES = 4 * 2**30
"""For the file, and for it once read. A local proof of 100,000 nodes takes 1 GiB from JSON, and 0.2 GiB if packed."""


def load_certificate(path: str | os.PathLike[str]) -> Any:
    """Read a certificate file, or the certificate in an epoch's file. That proves nothing: pass it to `check`.

    Returns a `Certificate`, or a `RequirementsCertificate` if `prove` made the file.
    """
    document = _document(path)
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise InputError(f'{path} is not a certificate: expected a JSON object with "format": "{FORMAT}".')
    version = document.pop("format_version", None)
    if type(version) is not int or version < 1:
        raise InputError(f"format_version must be a positive whole number in {path}.")
    require_readable(path, version, FORMAT_VERSION)
    if "loop" not in document:
        raise InputError("The certificate lacks the fields loop.")
    loop = from_arrays(_object("loop", document.pop("loop")), strict=True)
    if "requirements" in document:
        return _requirements_certificate(document, loop)
    return _certificate(document, loop, may_have_pieces=True)


def load_convergence_certificate(path: str | os.PathLike[str]) -> Certificate:
    """The same, where only a proof of convergence will do."""
    certificate = load_certificate(path)
    if not isinstance(certificate, Certificate):
        raise InputError(f"{path} is about requirements; expected a certificate that the loop converges.")
    return certificate


def _document(path: str | os.PathLike[str]) -> object:
    with reading(path, "a certificate", limit=_MOST_BYTES), open(path, "rb") as stream:
        is_archive = stream.read(2) == b"PK"
    if not is_archive:
        return read_json(path, _MOST_BYTES)
    members = read_npz(path, limit=_MOST_BYTES)
    if members.keys() == {PACKED_CERTIFICATE, NUMBERS}:
        with reading(path, "a certificate", limit=_MOST_BYTES):
            return unpack(members, PACKED_CERTIFICATE, str(path), _MOST_BYTES)
    epoch = EpochFile.of(path, members)
    if epoch is None:
        raise InputError(f"{path} is not a certificate: expected a file that `save` wrote, or an epoch's of a run.")
    if epoch.certificate is None:
        raise InputError(f"{path} holds an epoch's weights, and no certificate of them.")
    if "loop" in epoch.certificate:
        raise InputError(f"The certificate in {path} has a loop of its own; expected only that of its epoch.")
    return epoch.certificate | {"loop": epoch.loop}


def _piece(value: object, loop: AnyLoop) -> Piece:
    given = _arguments(Piece, "piece", value)
    if not isinstance(loop, Loop) or type(given["delay"]) is not int:
        raise InputError("A piece needs a plant and a controller, and a whole number of steps as its delay.")
    ranges = as_array("ranges", given["ranges"])
    if ranges.shape != loop.ranges.shape and (ranges.size or loop.ranges.size):
        raise InputError(f"A piece's ranges must have shape {loop.ranges.shape}, got shape {ranges.shape}.")
    ranges = ranges.reshape(-1, 2)
    proof = _certificate(_object("proof", given["proof"]), loop.narrowed(ranges, given["delay"]), may_have_pieces=False)
    return Piece(ranges, given["delay"], proof)


def _certificate(document: dict[str, object], loop: AnyLoop, *, may_have_pieces: bool) -> Certificate:
    if "loop" in document:
        raise InputError("A piece has no loop of its own.")
    given = _arguments(Certificate, "certificate", document | {"loop": loop})
    if (pieces := given.get("pieces")) is not None:
        if not may_have_pieces or not isinstance(pieces, list) or len(pieces) > MOST_PIECES:
            raise InputError(f"pieces must be one list of at most {MOST_PIECES} objects.")
        given["pieces"] = tuple(_piece(piece, loop) for piece in pieces)
    for name, record in RECORDS.items():
        if name == "multipliers" or given.get(name) is not None:
            given[name] = _record(record, name, given[name], loop)
    return Certificate(**given)


def _requirements_certificate(document: dict[str, object], loop: AnyLoop) -> RequirementsCertificate:
    given = _arguments(RequirementsCertificate, "certificate", document | {"loop": loop})
    asked = _object("requirements", given["requirements"])
    if isinstance(tables := asked.get("require"), list):
        asked["require"] = [_object("requirement", table) for table in tables]
    given["requirements"] = read_requirements(asked, loop)
    for name, record in (("proofs", ReachProof), ("witnesses", Witness)):
        if not isinstance(parts := given.get(name, []), list):
            raise InputError(f"{name} must be a list.")
        given[name] = tuple(_record(record, f"entry of {name}", part, loop) for part in parts)
    return RequirementsCertificate(**given)


def _record(record: type, name: str, value: object, loop: AnyLoop) -> object:
    """A part of a certificate, with the records inside it."""
    given = _arguments(record, name, value)
    for key, inner in _INNER_RECORDS.items():
        if key in given:
            given[key] = _record(inner, key, given[key], loop)
    if "ellipsoid" in given:
        given["ellipsoid"] = _certificate(_object("ellipsoid", given["ellipsoid"]), loop, may_have_pieces=False)
    return record(**given)


def _object(name: str, value: object) -> dict[str, object]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a JSON object.")
    return {key: with_infinities(entry) if key in _UNBOUNDED else entry for key, entry in value.items()}


def _arguments(record: type, name: str, value: object) -> dict[str, Any]:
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
