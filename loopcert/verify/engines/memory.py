"""How much memory an engine may take."""

import os

import numpy as np

from loopcert.verify.theorem.centred_loop import CentredLoop
from loopcert.verify.theorem.multipliers import ZamesFalb, lmi_rows, lmi_unknowns

DENSE_STATES = 640
"""Past this many states, the controller's included, descent on a dense P takes minutes."""
DENSE_ROWS = 6000
"""The most states and neurons for a dense P: about 5 GB."""
_ASSUMED_MEMORY = 4e9
"""The bytes allowed where the system does not say how many it has."""


def memory_allowed() -> float:
    """Half of the machine's memory, in bytes."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def too_large(centred: CentredLoop, family: ZamesFalb | None, needed: float) -> str | None:
    """The refusal of an engine that would need this many bytes for the LMI, if that is more than is allowed."""
    if needed <= memory_allowed():
        return None
    instead = "network" if centred.lure.states > DENSE_STATES else "riccati"
    amount = f"about {needed / 1e9:,.0f} GB" if needed < np.inf else "too much"
    return (
        f"An LMI of {lmi_rows(centred, family):,} rows and {lmi_unknowns(centred, family):,} unknowns is too large "
        f'for this engine, which would need {amount} of memory; use engine="{instead}" with sector multipliers.'
    )
