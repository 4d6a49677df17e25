"""The gate: no weights come into force without a checked certificate."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from loopcert.certificates import Certificate
from loopcert.certificates.checker.switching import refuse_switch
from loopcert.errors import InputError
from loopcert.systems import GRNN, AnyLoop, Loop, LureLoop
from loopcert.systems.matrices import Array, as_box
from loopcert.threads import blas_threads
from loopcert.training.interpolation import interpolate, require_same_network
from loopcert.training.monitor import loop_states
from loopcert.verify.options import Options, one_of
from loopcert.verify.region import Region
from loopcert.verify.result import Undecided
from loopcert.verify.search.tracking import Tracker

HALVINGS = 7
"""An update is dropped if a share of 1/128 is still refused."""
_KEPT_SHARE = 0.25
"""The share of the best region's mean radius, and of the best margin 1 - spectral radius, that an update must keep."""
_AMPLE_MARGIN = 0.2
_REFRESH_PERIOD = 6
"""P is found anew at least once in this many updates."""
_RATE_SHARE = {"epoch": 0.1, "live": 0.3}
"""The share of the linear loop's margin that is spent on the decay rate instead of the region."""


@dataclass(frozen=True, eq=False)
class Decision:
    """What the gate did. `loop` is to be used from now on, and is in force only if it has a `certificate`.

    `verdict` is that of `loop`, and `step` the share of the update that it took, averaged over the nodes. `reason`
    says why that is less than all. `nodes` are those that were blamed. `switching_broke` is true from the moment
    that a change breaks a live gate's guarantee: the run as a whole is then not proved to converge.
    """

    loop: AnyLoop
    certificate: Certificate | None
    verdict: str
    reason: str
    step: float = 0.0
    nodes: tuple[int, ...] = ()
    spectral_radius: float | None = None
    switching_broke: bool = False
    margin: float = field(default=0.0, repr=False)
    """1 - spectral radius; on a kink, where there is none, that of the middle slopes. It only paces the gate."""


@dataclass(frozen=True)
class GateHistory:
    """What the gate remembers of a run, beside the certificate in force."""

    first_radius: float = 0.0
    best_radius: float = 0.0
    best_margin: float = 0.0
    first_outer: float = 0.0
    adopted: int = 0
    steps: int = 0
    switching_broke: bool = False


class Gate:
    """Keeps the weights in force, and lets through as much of each update as can be certified.

    level: `"epoch"` certifies each set of weights, frozen. `"live"` also demands that the plant's `state` lies in the
        new ellipsoid and that V falls from switch to switch, so that the whole run converges.
    rate, cover: a decay rate and a box of states that every certificate must have.
    least_radius: the least mean radius. By default a quarter of the best so far, and at most of ten times the first.
    state: for `"live"`, s = (x, memory) now. It defaults to rest.

    While nothing is certified, `in_force` is `None` and each proposal is handed back whole, for simulation only.
    """

    def __init__(
        self,
        loop: AnyLoop,
        *,
        level: str = "epoch",
        rate: float | None = None,
        cover: Any = None,
        least_radius: float | None = None,
        state: Any = None,
        _resumed: tuple[Decision, GateHistory] | None = None,
    ) -> None:
        if not isinstance(loop, Loop | LureLoop):
            raise InputError(f"A gate takes a Loop or a LureLoop, got {type(loop).__name__}.")
        self.level, self.rate = one_of("level", level, ("epoch", "live")), Options(rate=rate).rate
        self.cover = None if cover is None else as_box("cover", cover, loop.plant_states, loop.nodes)
        self.least_radius = least_radius
        if self.level == "live" and not loop.lure().rests_at_origin:
            raise InputError('A loop with an offset has an equilibrium that moves with its weights; use level="epoch".')
        self.decision, self.history = _resumed or (Decision(loop, None, "undecided", ""), GateHistory())
        if _resumed is None:
            self.change(loop, state=np.zeros(loop.lure().states) if state is None else state)

    @property
    def certificate(self) -> Certificate | None:
        """The certificate of the weights in force."""
        return self.decision.certificate

    @property
    def in_force(self) -> AnyLoop | None:
        """The loop that may run on the plant."""
        return None if self.certificate is None else self.decision.loop

    def propose(self, update: Any, *, state: Any = None, steps: int | None = None, shorten: bool = True) -> Decision:
        """Judge an update: a loop with new weights, a GRNN's four weight arrays, or a function from share to loop.

        At the live level, `state` is s = (x, memory) now, and `steps` the plant's steps since the last call.
        """
        old = self.decision.loop
        states = self._live_states(old, state, steps)
        self.history = replace(self.history, steps=self.history.steps + (steps or 0))
        if callable(update):
            return self._judge(update, states, shorten, by_node=False)
        if not isinstance(update, Loop | LureLoop):
            if not isinstance(old, Loop) or not isinstance(update, list | tuple):
                raise InputError(f"An update is a loop or a GRNN's four weight arrays, got {type(update).__name__}.")
            if not all(np.isfinite(theta).all() for theta in update):
                return self._drop("The proposed weights are not finite.")
            update = old.with_weights(update)
        require_same_network(old, update)
        by_node = (
            isinstance(update, Loop) and isinstance(update.controller, GRNN) and update.controller.theta1.ndim == 3
        )
        return self._judge(partial(interpolate, old, update), states, shorten, by_node=by_node)

    def change(self, loop: AnyLoop, *, state: Any = None, steps: int = 0) -> Decision:
        """Certify again after the plant or the graph has changed. Without a certificate, nothing is in force any more.

        The change cannot be refused, so it can break a live gate's switching condition. The guarantee then starts
        anew, and this decision and every later one say so.
        """
        states, old = self._live_states(loop, state, steps), self.certificate
        history = GateHistory(
            first_outer=self.history.first_outer,
            steps=self.history.steps + steps,
            switching_broke=self.history.switching_broke,
        )
        if states is not None and old is not None and old.P.shape[0] == loop.lure().states:
            self.history = history
            if (decision := self._try(loop, old, states, thorough=True)).certificate is not None:
                return self._adopt(decision)
        self.history = GateHistory(switching_broke=history.switching_broke)
        decision = self._try(loop, None, states, thorough=True)
        if old is not None and decision.certificate is None:
            decision = replace(decision, reason=f"The weights in force no longer hold. {decision.reason}")
        if states is None or old is None:
            return self._adopt(decision)
        cause: str | None = "the new loop has no certificate"
        if decision.certificate is not None:
            cause = refuse_switch(old, decision.certificate, states, history.steps, history.first_outer)
        if cause is None:
            self.history = history
            return self._adopt(decision)
        self.history = GateHistory(switching_broke=True)
        return self._adopt(decision, f"The switching condition broke: {cause}.")

    def _live_states(self, loop: AnyLoop, state: Any, steps: int | None) -> Array | None:
        if self.level != "live":
            return None
        if state is None or not isinstance(steps, int | np.integer) or steps < 0:
            raise InputError("A live gate needs the plant's state, and the number of steps since the last call.")
        return loop_states(loop, state)

    def _judge(self, path: Callable[[Any], AnyLoop], states: Array | None, shorten: bool, *, by_node: bool) -> Decision:
        old, refusals = self.certificate, list[Decision]()
        by_node = by_node and old is not None and sparse.issparse(old.P)
        for share in self._shares(refusals, by_node) if shorten and old is not None else (1.0,):
            try:
                loop = path(share)
            except InputError as error:
                return self._drop(str(error))
            decision = self._try(loop, old, states, thorough=not refusals and (old is None or self.cover is not None))
            if decision.certificate is not None or old is None:
                reason = f"Shortened. {refusals[0].reason}" if refusals else decision.reason
                blamed = tuple(dict.fromkeys(node for refusal in refusals for node in refusal.nodes))
                return self._adopt(replace(decision, step=float(np.mean(share)), reason=reason, nodes=blamed))
            refusals.append(decision)
        return self._drop(refusals[0].reason, refusals[0].nodes)

    def _shares(self, refusals: list[Decision], by_node: bool) -> Iterator[float | Array]:
        """Hold back the nodes to blame and those that they hear, while that leaves most of the update; then all."""
        yield 1.0
        loop: Any = self.decision.loop
        shares: Any = np.ones(loop.nodes) if by_node else 1.0
        for attempt in range(HALVINGS):
            if by_node and refusals[-1].nodes:
                blamed = np.isin(np.arange(loop.nodes), refusals[-1].nodes)
                blamed |= abs(loop.controller.S).T @ blamed > 0
                shares = np.where(blamed, shares * (shares == 1) / 4, shares)
            if not (by_node and refusals[-1].nodes and attempt < 4):
                shares = shares / (4 if by_node else 2)
            yield shares

    def _drop(self, reason: str, nodes: tuple[int, ...] = ()) -> Decision:
        return self._announce(replace(self.decision, step=0.0, reason=f"Dropped. {reason}", nodes=nodes))

    def _announce(self, decision: Decision, breach: str | None = None) -> Decision:
        """Make this the gate's decision. Once the live guarantee is broken, every decision says so."""
        if self.history.switching_broke:
            breach = breach or "The switching condition broke at an earlier change."
            reason = f"{breach} The run as a whole is not proved to converge. This loop alone: {decision.reason}"
            decision = replace(decision, reason=reason, switching_broke=True)
        self.decision = decision
        return decision

    def _adopt(self, decision: Decision, breach: str | None = None) -> Decision:
        if (certificate := decision.certificate) is not None:
            history, radius = self.history, 0.0 if certificate.is_global else Region.of(certificate).mean_radius
            self.history = GateHistory(
                history.first_radius or radius,
                max(history.best_radius, radius),
                max(history.best_margin, decision.margin),
                history.first_outer or certificate.outer_radius,
                history.adopted + 1,
                switching_broke=history.switching_broke,
            )
        return self._announce(decision, breach)

    def _try(self, loop: AnyLoop, old: Certificate | None, states: Array | None, *, thorough: bool) -> Decision:
        try:
            with np.errstate(all="ignore"), blas_threads():
                return self._search(loop, old, states, thorough)
        except Undecided as failure:
            return Decision(loop, None, "undecided", str(failure))
        except Exception as error:  # A solver's crash costs this step and no more.
            return Decision(loop, None, "undecided", f"The search failed ({type(error).__name__}: {error}).")

    def _search(self, loop: AnyLoop, old: Certificate | None, states: Array | None, thorough: bool) -> Decision:
        is_smooth, may_keep = self.level == "live" or self.cover is not None, self.history.adopted % _REFRESH_PERIOD > 0
        tracker = Tracker(loop, old, self.cover, is_smooth=is_smooth, may_keep=may_keep)
        radius, reason = tracker.radius, None
        is_blamed = old is not None and sparse.issparse(old.P)  # Its search goes on, to name the nodes.
        if (
            old is not None
            and not is_blamed
            and 1 - radius <= _KEPT_SHARE * min(self.history.best_margin, _AMPLE_MARGIN)
        ):
            reason = f"The update would raise the linearised loop's spectral radius to {radius:.5g}."
            if tracker.rests_on_kink:
                reason = "The update would leave too little margin at the middle slopes of the loop's kinks."
            return Decision(loop, None, "undecided", reason)
        rate = min(self.rate or 1.0, 1 - _RATE_SHARE[self.level] * (1 - radius))
        quoted = None if tracker.rests_on_kink else radius
        for certificate in tracker.certificates(rate, self.rate, thorough=thorough):
            if (objection := self._objection(certificate, old, states)) is None:
                return Decision(loop, certificate, "certified", "Certified.", spectral_radius=quoted, margin=1 - radius)
            reason = reason or objection
        if reason is not None or (failure := tracker.failure) is None:
            return Decision(loop, None, "undecided", reason or "", spectral_radius=quoted)
        return Decision(loop, None, failure.verdict, failure.reason, 0.0, failure.nodes, quoted)

    def _objection(self, new: Certificate, old: Certificate | None, states: Array | None) -> str | None:
        history, floor = self.history, self.least_radius
        floor = _KEPT_SHARE * min(history.best_radius, 10 * history.first_radius) if floor is None else floor
        if (radius := Region.of(new).mean_radius) < floor:
            return f"The region's mean radius would be {radius:.3g}, below the least allowed, {floor:.3g}."
        if self.rate is not None and new.rate > self.rate:
            return f"The certified rate would be {new.rate:.6g}, slower than {self.rate:g}."
        if states is None:
            return None
        refusal = refuse_switch(old, new, states, history.steps, history.first_outer or np.inf)
        return None if refusal is None else f"The switch is not safe: {refusal}."
