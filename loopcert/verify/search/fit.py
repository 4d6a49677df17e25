"""The engine that the user named must be able to run."""

from loopcert.verify.search.choice import require_engine as require_fit

__all__ = ["require_fit"]
