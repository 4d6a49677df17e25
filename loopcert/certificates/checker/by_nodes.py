"""One check divided among processes. Each proves the inequality of its own nodes, and every other rule in full."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.checker import Check, acceptance, first_fault, refusal
from loopcert.systems.matrices import Array


@dataclass(frozen=True, eq=False)
class Report:
    """The first `fault` that one process found, with a mark on each node that it tested. This is no verdict."""

    is_tested: Array
    fault: Check | None


def can_be_divided(certificate: Certificate) -> bool:
    """Whether this is one local proof."""
    return certificate.kind is Kind.LOCAL


def report(certificate: Certificate, is_tested: Array) -> Report:
    """Check all but the inequalities of the nodes that are not marked."""
    return Report(is_tested, first_fault(certificate, is_tested))


def verdict(certificate: Certificate, reports: Sequence[Report]) -> Check:
    """From reports on this very certificate. It is valid if none has a fault, and some report has each node."""
    is_tested = np.zeros(certificate.loop.nodes, dtype=bool)
    for one in reports:
        if one.fault is not None:
            return one.fault
        is_tested |= one.is_tested
    if not (can_be_divided(certificate) and is_tested.all()):
        return refusal("decrease", f"no process has tested node {is_tested.argmin()}")
    return acceptance(certificate)
