"""Which engine can take a loop. What cannot fit is refused at once."""

import numpy as np

from loopcert.errors import InputError
from loopcert.verify.engines import node_wise
from loopcert.verify.engines.conic import sdp
from loopcert.verify.engines.conic.program import program_size
from loopcert.verify.findings import Undecided
from loopcert.verify.options import NODE_WISE, Options
from loopcert.verify.search import budgets
from loopcert.verify.theorem.centred_loop import CentredLoop

_INTERIOR_BYTES = 40.0
"""Bytes for each entry of the interior-point method's Newton matrix, with its copies."""


def suits_network_engine(centred: CentredLoop, options: Options) -> bool:
    """Whether the user or `auto` chooses a P with one block a node."""
    if options.engine != "auto" or options.family is not None:
        return options.engine in NODE_WISE
    is_quick = options.objective == "feasible" and options.warm_start is None
    limit = budgets.QUICK_NETWORK_STATES if is_quick else budgets.NETWORK_STATES
    return centred.lure.states > limit and centred.lure.nodes > 1 and node_wise.obstacle(centred) is None


def require_dense_fits(centred: CentredLoop) -> None:
    """Give up on a loop that neither a dense P nor the network engine can take."""
    if centred.rows > budgets.DENSE_ROWS:
        start = f"The loop has {centred.rows:,} states and neurons, too many for a dense P"
        if centred.lure.nodes == 1:
            raise Undecided(f"{start}, and it is no network of nodes; use a smaller controller, or fewer substeps.")
        if (obstacle := node_wise.obstacle(centred)) is None:
            raise Undecided(f'{start}; use engine="network" with sector multipliers.')
        raise Undecided(
            f"{start}, and the network engine cannot take it, as {obstacle}; certify a smaller part, or change that."
        )


def require_fit(centred: CentredLoop, options: Options) -> None:
    """Refuse an engine that the user named and that cannot take this loop or this multiplier."""
    if options.engine in ("riccati", *NODE_WISE) and options.family is not None:
        raise InputError(f'The {options.engine} engine has sector multipliers only; use engine="auto".')
    if options.engine in NODE_WISE and (obstacle := node_wise.obstacle(centred)):
        raise InputError(f'The {options.engine} engine cannot take this loop, as {obstacle}; use engine="auto".')
    if suits_network_engine(centred, options):
        return
    rows, unknowns = program_size(centred, options.family)
    needed = 0.0
    if options.engine == "sdp":
        sdp.require_solver(options.solver or "clarabel")
        needed = sdp.memory_needed(rows, unknowns)
    elif options.engine == "interior" or options.family is not None:
        needed = _INTERIOR_BYTES * unknowns**2
    elif options.engine == "riccati" and rows > budgets.DENSE_ROWS:
        needed = np.inf
    if needed > sdp.memory_allowed():
        instead = "network" if centred.lure.states > budgets.NETWORK_STATES else "riccati"
        amount = f"about {needed / 1e9:,.0f} GB" if needed < np.inf else "too much"
        raise InputError(
            f"An LMI of {rows:,} rows and {unknowns:,} unknowns is too large for this engine, which would need "
            f'{amount} of memory; use engine="{instead}" with sector multipliers.'
        )
