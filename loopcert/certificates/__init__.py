"""What a certificate is, its file format, and the independent checker."""

from loopcert.certificates.certificate import Certificate, Multipliers, Product
from loopcert.certificates.checker import Check, check
from loopcert.certificates.storage import load_certificate

__all__ = ["Certificate", "Check", "Multipliers", "Product", "check", "load_certificate"]
