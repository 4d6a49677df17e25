"""`certify`: from a loop to a verdict."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.certificates import Certificate
from loopcert.errors import InputError
from loopcert.systems import AnyLoop, Loop, LureLoop
from loopcert.systems.matrices import Array, as_box, as_vector
from loopcert.threads import blas_threads
from loopcert.verify import assembly, bounds, instability, reasons
from loopcert.verify.engines import network, riccati, sdp
from loopcert.verify.engines.program import program_size
from loopcert.verify.equilibrium import other_equilibria
from loopcert.verify.goal import Candidate, Goal
from loopcert.verify.options import Options
from loopcert.verify.region import Region
from loopcert.verify.result import Result, Undecided
from loopcert.verify.search import Search
from loopcert.verify.setting import Setting

NETWORK_STATES = 640
"""`auto` prefers the network engine for a networked loop with more states than this, memory included."""
MAX_DENSE_ROWS = 6000
"""The most states and neurons for a dense P: about 5 GB."""
_FEW_STATES = 12
"""Up to here a search for other equilibria takes about as long as the quickest certificate."""
_RESERVE = {"feasible": 0.1, "volume": 0.01, "trace": 0.0}
"""The share of the linear loop's margin, 1 - spectral radius, that a search keeps for the decay rate."""


def certify(
    loop: AnyLoop,
    *,
    bound: Any = None,
    state_box: Any = None,
    objective: str = "volume",
    multiplier: Any = "auto",
    engine: str = "auto",
    solver: str | None = None,
    rate: float | None = None,
    cover: Any = None,
    time_limit: float | None = None,
    propagation: str = "auto",
    warm_start: Certificate | None = None,
    equilibrium: Any = None,
) -> Result:
    """Prove that the loop converges from an ellipsoid of plant states, or show that it is unstable.

    bound: a fixed half-width on the first layer's activation inputs, one for all or one for each neuron.
    state_box: an operating range for x, from which interval propagation gives the bounds. With neither, a global
        certificate is tried and then the bounds are searched.
    objective: "volume", "trace", or "feasible" for the first certificate found.
    multiplier: "auto", "sector", "zames-falb" (the paper's) or a `ZamesFalb`.
    engine: "auto", "riccati", "interior", "network", or "sdp" with the `solver` "clarabel", "scs" or "mosek".
    rate: a decay rate to demand: the proved bound on the distance must shrink by this factor a step.
    cover: a box of states that the region must hold. The region is then shaped to the box.
    time_limit: seconds after which the search stops, as it does on Ctrl-C, and the best candidate is checked.
    propagation: how a `bound` reaches later layers: by "interval", as published, or by the tighter "linear".
    warm_start: a certificate of a nearby loop, to start the search from.
    equilibrium: a guess at the plant state that is meant. The nearest equilibrium found is taken. By default it is the
        stable one at which the loop settles from rest, or from the centre of `cover` or `state_box`.
    """
    if not isinstance(loop, Loop | LureLoop):
        raise InputError(f"certify takes a Loop or a LureLoop, got {type(loop).__name__}; read a file with load.")
    options = Options(
        bound, state_box, objective, multiplier, engine, solver, rate, cover, time_limit, propagation, warm_start
    )
    deadline = time.monotonic() + (time_limit or np.inf)
    with np.errstate(all="ignore"), blas_threads():
        guess = None if equilibrium is None else as_vector("equilibrium", equilibrium, loop.plant_states)
        name, box = ("cover", cover) if state_box is None else ("state_box", state_box)
        try:
            setting = Setting.of(loop, guess, None if box is None else as_box(name, box, loop.plant_states, loop.nodes))
        except Undecided as failure:
            return Result("undecided", str(failure), loop)
        return _with_others(
            setting, options, _Attempt(setting, options, Goal(options.objective, rate or 1.0, deadline)).run()
        )


def _with_others(setting: Setting, options: Options, result: Result) -> Result:
    """Name the other equilibria, unless there can be none or a large loop asked only for a quick certificate."""
    is_quick = result.certified and options.objective == "feasible" and setting.lure.states > _FEW_STATES
    if is_quick or (result.region is not None and result.region.is_global):
        return result
    found = other_equilibria(setting.lure, setting.equilibrium.s)
    return replace(result, reason=result.reason + reasons.others(found), other_equilibria=found)


def certify_step(setting: Setting, options: Options) -> Result:
    """`certify` as one step of a longer job, which Ctrl-C must end."""
    attempt = _Attempt(setting, options, Goal(options.objective, options.rate or 1.0))
    result = attempt.run()
    if attempt.interrupted:
        raise KeyboardInterrupt
    return result


@dataclass(eq=False)
class _Attempt:
    """One call of `certify`: it runs the engines, keeps their best candidates, and asks the checker."""

    setting: Setting
    options: Options
    goal: Goal
    cover: Array | None = None
    radius: float | None = None
    waiting: list[tuple[float, Candidate]] = field(default_factory=list)
    refusal: str | None = None
    failure: Undecided | None = None
    interrupted: bool = False

    def run(self) -> Result:
        result, setting = self._verdict(), self.setting
        radius = None if instability.rests_on_kink(setting) else result.spectral_radius
        return replace(result, spectral_radius=radius, equilibrium=setting.equilibrium.s[: setting.lure.plant_states])

    def _verdict(self) -> Result:
        setting, options, lure = self.setting, self.options, self.setting.lure
        if options.bound is not None:
            bounds.first_layer_bound(setting, options.bound)
        if options.state_box is not None:
            as_box("state_box", options.state_box, lure.plant_states, lure.nodes)
        if options.cover is not None:
            self.cover = as_box("cover", options.cover, lure.plant_states, lure.nodes)
            extent = assembly.extent_of(self.cover, setting.equilibrium.s[: lure.plant_states])
            self.goal = replace(self.goal, objective="trace", weights=extent**2)
        certificate = None
        try:
            certificate = self._first_accepted(self._warm_candidates())
            if certificate is None:
                self.radius = instability.spectral_radius(lure, instability.nominal_slopes(setting))
                if (mode := instability.find_unstable_mode(setting, self.radius)) is not None:
                    return reasons.unstable(setting, mode, self.radius)
                if setting.equilibrium.obstacle is not None:
                    return Result("undecided", setting.equilibrium.obstacle, setting.loop, spectral_radius=self.radius)
                self._require_fit()
                certificate = self._first_accepted(self._candidates())
        except KeyboardInterrupt:
            self.interrupted = True
        for _, candidate in sorted(self.waiting, key=lambda entry: entry[0]):
            certificate = certificate or self._checked(candidate)
        stopped = "Ctrl-C" if self.interrupted else "the time limit" if self.goal.out_of_time else None
        if certificate is not None:
            region = Region.of(certificate)
            reason = reasons.certified(certificate, region, stopped)
            return Result("certified", reason, setting.loop, certificate, region, self.radius)
        reason = reasons.undecided(setting, options, self.radius, stopped, self.refusal, self.failure)
        nodes = () if self.failure is None else self.failure.nodes
        return Result("undecided", reason, setting.loop, spectral_radius=self.radius, nodes=nodes)

    def _checked(self, candidate: Candidate) -> Certificate | None:
        answer = assembly.checked(self.setting, candidate, self.cover)
        if isinstance(answer, str):
            self.refusal = self.refusal or answer
            return None
        return answer

    def _first_accepted(self, candidates: Iterator[Candidate]) -> Certificate | None:
        """Check at once what would end the search. Keep the best few of the others, and the first, which is robust."""
        try:
            for candidate in candidates:
                penalty = assembly.memory_penalty(self.setting, candidate)
                if candidate.boxes.is_global or (
                    self.options.objective == "feasible" and penalty < assembly.OTHER_START
                ):
                    if certificate := self._checked(candidate):
                        return certificate
                else:
                    cost = candidate.cost(self.goal, self.setting.lure.plant_states) + penalty
                    self.waiting.append((cost - 1e-9 * (candidate.product is not None), candidate))
                    self.waiting[1:] = sorted(self.waiting[1:], key=lambda entry: entry[0])[: self._kept]
        except Undecided as failure:
            self.failure = failure
        except np.linalg.LinAlgError:
            self.refusal = self.refusal or "the search broke down in floating point"
        return None

    @property
    def _kept(self) -> int:
        return 40 if self.setting.lure.states < 200 else 3

    @property
    def _is_network(self) -> bool:
        lure, options = self.setting.lure, self.options
        # The network engine is the quicker to a first certificate well before a dense P becomes too large.
        is_quick = options.objective == "feasible" and options.warm_start is None
        is_large = lure.states > NETWORK_STATES / (1 + 2 * is_quick) and lure.nodes > 1
        is_large = is_large and network.obstacle(self.setting) is None
        return options.engine == "network" or (options.engine == "auto" and options.family is None and is_large)

    def _warm_candidates(self) -> Iterator[Candidate]:
        """A quick try near the warm start, before any eigenvalue is computed."""
        warm, options, lure = self.options.warm_start, self.options, self.setting.lure
        if warm is None or options.objective != "feasible" or options.has_boxes or options.family is not None:
            return
        fits = warm.P.shape[0] == lure.states and len(warm.multipliers.mu) == lure.neurons
        if fits and not sparse.issparse(warm.P) and options.engine in ("auto", "riccati") and not self._is_network:
            yield from riccati.solve_warm(self.setting, self.goal.rate, warm)

    def _require_fit(self) -> None:
        """Refuse at once an engine that cannot take this loop or this multiplier."""
        setting, options, lure = self.setting, self.options, self.setting.lure
        if options.engine in ("riccati", "network") and options.family is not None:
            raise InputError(f'The {options.engine} engine has sector multipliers only; use engine="auto".')
        if options.engine == "network" and (obstacle := network.obstacle(setting)):
            raise InputError(f'The network engine cannot take this loop, as {obstacle}; use engine="auto".')
        rows, unknowns = program_size(setting, options.family) if not self._is_network else (0, 0)
        if options.engine == "sdp":
            sdp.require_solver(options.solver or "clarabel")
            needed = sdp.memory_needed(rows, unknowns)
        elif options.engine == "interior" or options.family is not None:
            needed = 40.0 * unknowns**2
        else:
            needed = 0.0 if options.engine == "auto" or rows <= MAX_DENSE_ROWS else np.inf
        if needed > sdp.memory_allowed():
            instead = "network" if lure.states > NETWORK_STATES else "riccati"
            amount = f"about {needed / 1e9:,.0f} GB" if needed < np.inf else "too much"
            raise InputError(
                f"An LMI of {rows:,} rows and {unknowns:,} unknowns is too large for this engine, which would need "
                f'{amount} of memory; use engine="{instead}" with sector multipliers.'
            )

    def _candidates(self) -> Iterator[Candidate]:
        setting, options, lure = self.setting, self.options, self.setting.lure
        assert self.radius is not None
        goal = self.goal
        if options.rate is None and not options.has_boxes and self.radius < 1:
            goal = replace(goal, rate=1 - _RESERVE[options.objective] * (1 - self.radius))
        rows = lure.states + lure.neurons
        if self._is_network:
            with suppress(*([Undecided] if options.engine == "auto" and rows <= MAX_DENSE_ROWS / 3 else [])):
                yield from network.candidates(setting, options, goal, self.radius)
                return
        if rows > MAX_DENSE_ROWS:
            raise Undecided(
                f"The loop has {rows:,} states and neurons, too many for a dense P, and the network engine cannot take "
                f"it, as {network.obstacle(setting)}; certify a smaller part, or change that."
            )
        search = Search(setting, options, goal)
        is_global_first = options.objective != "feasible" and not options.has_boxes
        if setting.is_scale_free and options.state_box is not None:
            yield from search.local_candidates()
        elif setting.is_scale_free or is_global_first:
            if np.isfinite(goal.deadline) and not setting.is_scale_free:  # Hold something in case time runs out.
                yield from _first(search.local_candidates())
            yield from search.global_candidates()
        if not setting.is_scale_free:
            yield from search.local_candidates()
            if search.best is None and goal.rate != self.goal.rate:
                yield from Search(setting, options, self.goal).local_candidates()
            if self.waiting and min(cost for cost, _ in self.waiting) > assembly.OTHER_START / 2:
                yield from Search(setting, options, replace(goal, memory_weight=30.0)).local_candidates()
            if search.best is None and not is_global_first and not options.has_boxes:
                yield from search.global_candidates()


def _first(candidates: Iterator[Candidate]) -> Iterator[Candidate]:
    for candidate in candidates:
        yield candidate
        return
