"""What a certificate is, its file format, and the independent checker."""

from loopcert.certificates.certificate import Certificate, Multipliers, Product
from loopcert.certificates.checker import Check, check
from loopcert.certificates.requirements import RequirementsCertificate
from loopcert.certificates.run_check import RunCheck, check_run
from loopcert.certificates.storage.reading import load_certificate

__all__ = [
    "Certificate",
    "Check",
    "Multipliers",
    "Product",
    "RequirementsCertificate",
    "RunCheck",
    "check",
    "check_run",
    "load_certificate",
]
