"""How much each step of the plan may spend. Sizes stand in for times, so that answers do not depend on the clock."""

from loopcert.verify.engines.memory import DENSE_STATES

NETWORK_STATES = DENSE_STATES
"""Past this many states `auto` prefers the network engine."""
QUICK_NETWORK_STATES = NETWORK_STATES / 3
"""From here on the network engine is already the quicker to a first certificate."""
DENSE_FALLBACK_ROWS = 2000
"""Up to here a dense P is still tried when the network engine finds nothing."""

ONE_SOLVE = 2500
"""The most unknowns for which `auto` runs the interior-point method: about three seconds."""
MANY_SOLVES = 1000
"""The same for a search over activation bounds, or for a multiplier that may well not pay."""
SOLVER_UNKNOWNS = 500
"""The same for a general solver, which is slower."""
LADDER_NEURONS, LADDER_LAYERS = 100, 4
"""Moving the bounds along the duals takes two relaxations a neuron. Past these it costs more than it can gain."""
BOX_TRIALS, LARGE_BOX_TRIALS = 60, 10
"""Moves of the activation bounds for one multiplier, within `MANY_SOLVES` and past it."""

LOCAL_ORDERS = (0, 1, 2, 4)
"""The orders of Zames-Falb terms that `auto` climbs."""
GLOBAL_ORDERS = (*LOCAL_ORDERS, 7, 11, 16, 24)
"""A global certificate needs no search for bounds, so its ladder can be longer."""
WORTHWHILE_GAIN = 0.01
"""A step up the ladder pays if it widens the region by this fraction."""
BOX_SHRINKS = (0.97, 0.5, 0.1, 0.01)
"""Activation bounds start just inside those of the best region so far, or ever further inside if there is none."""

RATE_RESERVE = {"feasible": 0.1, "volume": 0.01, "trace": 0.0}
"""The fraction of the linear loop's margin, 1 - spectral radius, that a search keeps for the decay rate."""
MEMORY_INSISTENCE = 30.0
"""The weight on holding a memory of zero in a second search, after a first that did not."""

KEPT_CANDIDATES, KEPT_LARGE_CANDIDATES, LARGE_STATES = 40, 3, 200
"""How many runners-up wait for the checker, below and from `LARGE_STATES`, where they take much memory."""
FEW_STATES = 12
"""Up to here a search for other equilibria takes about as long as the quickest certificate."""
LEAD_IN_EFFORT = 0.3
"""The fraction of its usual steps that descent takes on relaxed activation bounds, if sampled ones follow."""

CORE_EFFORT, CORE_TIME = 0.3, 1 / 3
"""An ellipsoid that a basin will surround gets this fraction of descent's steps, and at most that of the time."""
SMALL_CORE_EFFORT = 0.1
"""It gets this fraction if the loop has so few states that cells make up for a smaller ellipsoid in less time."""
AFTER_CELLS = 0.04
"""The fraction of the time limit that is kept for checking the ellipsoid again, and for the evidence."""
LEAST_SECONDS = 0.01
"""A search whose time an earlier one has used up gets this much, as a time limit must be positive."""
SHORTEST_AXIS = 16.0
"""In trace(P_x to this power), the ellipsoid's shortest axis all but decides."""
