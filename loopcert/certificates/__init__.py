"""What a certificate is, its file format, and the independent checker."""

from loopcert.certificates.certificate import Certificate, Multipliers, Product
from loopcert.certificates.checker import Check, check
from loopcert.certificates.loading import load_certificate
from loopcert.certificates.run_check import RunCheck, check_run

__all__ = ["Certificate", "Check", "Multipliers", "Product", "RunCheck", "check", "check_run", "load_certificate"]
