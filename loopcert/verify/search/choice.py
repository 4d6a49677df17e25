"""The engines by name, and which of them a search starts with."""

from loopcert.errors import InputError
from loopcert.verify.engines import node_wise
from loopcert.verify.engines.conic import interior_search, sdp
from loopcert.verify.engines.dense import riccati
from loopcert.verify.engines.homogeneous import cone
from loopcert.verify.options import NODE_WISE, Options
from loopcert.verify.search import budgets
from loopcert.verify.theorem.centred_loop import CentredLoop

ENGINES = {
    "riccati": riccati.ENGINE,
    "interior": interior_search.ENGINE,
    "sdp": sdp.ENGINE,
    "network": node_wise.ENGINE,
    "local": node_wise.ENGINE,
    "cone": cone.ENGINE,
}


def require_engine(centred: CentredLoop, options: Options) -> None:
    """Refuse at once if the engine that the user named, or that the named multiplier needs, cannot run."""
    name = "interior" if options.engine == "auto" and options.family is not None else options.engine
    if name != "auto" and (refusal := ENGINES[name].refusal(centred, options)):
        raise InputError(refusal)


def node_wise_engine(centred: CentredLoop, options: Options) -> str | None:
    """The name of the engine, if the user or `auto` chooses a P with one block a node."""
    if options.engine != "auto" or options.family is not None:
        return options.engine if options.engine in NODE_WISE else None
    is_quick = options.objective == "feasible" and options.warm_start is None
    limit = budgets.QUICK_NETWORK_STATES if is_quick else budgets.NETWORK_STATES
    is_large_network = centred.lure.states > limit and centred.lure.nodes > 1
    return "network" if is_large_network and not ENGINES["network"].refusal(centred, options) else None
