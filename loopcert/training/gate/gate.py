"""The gate: no weights come into force without a checked certificate."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from itertools import chain
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from loopcert.certificates import Certificate
from loopcert.certificates.checker.rules.region import holds_point
from loopcert.certificates.checker.rules.switching import FULL_RESERVE, covers
from loopcert.certificates.region import Region
from loopcert.certificates.statements.answers import center
from loopcert.certificates.statements.words import point
from loopcert.errors import InputError
from loopcert.systems import GRNN, AnyLoop, Loop, LureLoop
from loopcert.systems.matrices import Array, Matrix, as_box, as_vector
from loopcert.threads import blas_threads
from loopcert.training.gate.interpolation import pinned_between, require_same_network, with_same_uncertainty
from loopcert.training.gate.live import Objection, Switch
from loopcert.training.gate.monitor import loop_states
from loopcert.training.gate.operating_point import OperatingPoint, is_same_equilibrium
from loopcert.verify.cautions import coarse_map
from loopcert.verify.combinations import Feature, require_compatible
from loopcert.verify.findings import Undecided
from loopcert.verify.options import Options, one_of
from loopcert.verify.robust.parts import require_within_limits
from loopcert.verify.robust.tracking import UncertainTracker
from loopcert.verify.search.budgets import DENSE_FALLBACK_ROWS
from loopcert.verify.search.tracking import Tracker
from loopcert.verify.source import require_same_plant
from loopcert.verify.theorem.centred_loop import CentredLoop

HALVINGS = 7
"""An update is dropped if a share of 1/128 is still refused."""
_NODE_WISE_CUT = 4
"""A large network's update is divided by this instead of halved, since each of its attempts costs much more."""
_LOCAL_ATTEMPTS = 4
"""In this many attempts only the nodes to blame are held back. After that the fault is taken to be widespread."""
_NEARLY_WHOLE = 0.9
"""Rather than take less of an update than this, the gate gives up a node-wise P for a dense one, if that fits."""
_KEPT_FRACTION = 0.25
"""The share of the best region's mean radius, and of the best margin 1 - spectral radius, that an update must keep."""
_AMPLE_MARGIN = 0.2
"""A best margin counts up to this, so that a very fast loop may still trade speed for cost."""
_AMPLE_GROWTH = 10
"""A best radius counts up to this multiple of the first, so that one huge region does not bind the rest of the run."""
_REFRESH_PERIOD = 6
"""P is found anew at least once in this many updates."""
_RATE_FRACTION = {"epoch": 0.1, "live": 0.3}
"""The share of the linear loop's margin that is spent on the decay rate instead of the region."""
_SMALLER_STEPS = "lower the learning rate, or give the cost more weight on the states"

Update: TypeAlias = AnyLoop | Sequence[Array] | Callable[[float], AnyLoop]


class _Effort(Enum):
    """How a certificate is sought: quickly, then by optimising the region, or afresh with a dense P."""

    QUICK = auto()
    THOROUGH = auto()
    DENSE = auto()


@dataclass(frozen=True, eq=False)
class Decision:
    """What the gate did. `loop` is to be used from now on, and is in force only if it has a `certificate`.

    `verdict` is that of `loop`, and `step` the share of the update that it took, averaged over the nodes. `reason`
    says why that is less than all. `nodes` are those that were blamed. `switching_broke` is true from the moment
    that a change breaks a live gate's guarantee: the run as a whole is then not proved to converge.
    `equilibrium` is the plant state that the verdict is about, or `None` if none has been found yet. At the live
    level, `left_region` says that the weights in force are not proved to converge from the plant's state.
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
    equilibrium: Array | None = None
    left_region: bool = False
    reserve: float = field(default=FULL_RESERVE, repr=False)
    """See `GateHistory`."""
    ends_update: bool = field(default=False, repr=False)
    """Of a refusal: whether a shorter step would be refused too."""


@dataclass(frozen=True)
class GateHistory:
    """What the gate remembers of a run, beside the certificate in force. The fields' names are in checkpoints.

    `adopted` counts the certificates, and `steps` the plant's steps since the last of them. `reserve` is the
    logarithm of the earlier decay that was left then to pay for later jumps of V.
    """

    first_radius: float = 0.0
    best_radius: float = 0.0
    best_margin: float = 0.0
    adopted: int = 0
    steps: int = 0
    switching_broke: bool = False
    reserve: float = FULL_RESERVE


class Gate:
    """Keeps the weights in force, and lets through as much of each update as can be certified.

    level: `"epoch"` certifies each set of weights, frozen. `"live"` also demands that the new weights converge from the
        plant's `state`, and that earlier decay pays for each jump of V, so that the whole run converges. If changes
        of the plant keep moving the equilibrium, the state only stays within a multiple of those moves.
    rate, cover: a decay rate and a box of states that every certificate must have.
    least_radius: the least mean radius. By default a quarter of the best so far, and at most of ten times the first.
    state: for `"live"`, s = (x, memory) now. It defaults to the equilibrium.
    equilibrium: the operating point, a plant state that every region must hold. Without it the gate keeps to the
        equilibrium nearest the origin, or the centre of `cover`, stable or not. It never moves to another one.

    If `loop` is uncertain, every certificate covers all of that uncertainty, so training keeps those margins.

    While nothing is certified, `in_force` is `None` and each proposal is handed back whole, for simulation only.
    """

    def __init__(
        self,
        loop: AnyLoop,
        *,
        level: str = "epoch",
        rate: float | None = None,
        cover: ArrayLike | None = None,
        least_radius: float | None = None,
        state: ArrayLike | None = None,
        equilibrium: ArrayLike | None = None,
        _resumed: tuple[Decision, GateHistory] | None = None,
    ) -> None:
        if not isinstance(loop, Loop | LureLoop):
            raise InputError(f"A gate takes a Loop or a LureLoop, got {type(loop).__name__}.")
        self.level = one_of("level", level, ("epoch", "live"))
        self.rate = Options(rate=rate).rate
        self.cover = None if cover is None else as_box("cover", cover, loop.plant_states, loop.nodes)
        self.least_radius = least_radius
        anchor = np.zeros(loop.plant_states) if self.cover is None else self.cover.mean(axis=0)
        if equilibrium is not None:
            anchor = as_vector("equilibrium", equilibrium, loop.plant_states)
        self._operating_point = OperatingPoint(anchor, is_demanded=equilibrium is not None)
        self._require_fit(loop)
        if _resumed is not None:
            self.decision, self.history = _resumed
            return
        self.decision = Decision(loop, None, "undecided", "")
        self.history = GateHistory()
        self._adopt(self._try(loop, None, None if state is None else self._switch(loop, state, 0), _Effort.THOROUGH))

    @property
    def certificate(self) -> Certificate | None:
        """The certificate of the weights in force."""
        return self.decision.certificate

    @property
    def in_force(self) -> AnyLoop | None:
        """The loop that may run on the plant."""
        return None if self.certificate is None else self.decision.loop

    def propose(
        self, update: Update, *, state: ArrayLike | None = None, steps: int | None = None, shorten: bool = True
    ) -> Decision:
        """Judge an update: a loop with new weights, a GRNN's four weight arrays, or a function from share to loop.

        At the live level, `state` is s = (x, memory) now, and `steps` the plant's steps since the last call.
        """
        old = self.decision.loop
        switch = self._switch(old, state, steps)
        self.history = replace(self.history, steps=self.history.steps + (steps or 0))
        if callable(update):
            return self._judge(update, switch, shorten)
        if not isinstance(update, Loop | LureLoop):
            if not isinstance(old, Loop) or not isinstance(update, list | tuple):
                raise InputError(f"An update is a loop or a GRNN's four weight arrays, got {type(update).__name__}.")
            if not all(np.isfinite(theta).all() for theta in update):
                return self._drop("The proposed weights are not finite; lower the learning rate.", switch)
            update = old.with_weights(update)
        update = with_same_uncertainty(old, update)
        require_same_network(old, update)
        by_node = _has_node_weights(update) and _is_node_wise(self.certificate)
        return self._judge(
            partial(pinned_between, old, update, self.decision.equilibrium), switch, shorten, by_node=by_node
        )

    def change(self, loop: AnyLoop, *, state: ArrayLike | None = None, steps: int = 0) -> Decision:
        """Certify again after the plant or the graph has changed. Without a certificate, nothing is in force any more.

        The change cannot be refused. A live gate holds the weights until decay has paid for its jump of V. If such
        jumps pile up, the guarantee breaks and starts anew, and this decision and every later one say so.
        From now on the uncertainty is that of `loop`.
        """
        self._require_fit(loop)
        if loop.plant_states != len(self._operating_point.anchor):
            self._resize(loop)
        switch, old = self._switch(loop, state, steps, is_change=True), self.certificate
        self.history = GateHistory(switching_broke=self.history.switching_broke)
        if switch is not None and old is not None and old.P.shape[0] == loop.lure().states:
            decision = self._try(loop, old, switch, _Effort.QUICK)
            if decision.certificate is not None:
                return self._adopt(decision)
        decision = self._try(loop, None, switch, _Effort.THOROUGH)
        if old is not None and decision.certificate is None:
            decision = replace(decision, reason=f"The weights in force no longer hold. {decision.reason}")
        if switch is None or old is None:
            return self._adopt(decision)
        answer: float | Objection = Objection("The new loop has no certificate that holds from the plant's state.")
        if decision.certificate is not None:
            answer = switch.judged(old, decision.certificate)
        if not isinstance(answer, Objection):
            return self._adopt(replace(decision, reserve=answer))
        self.history = GateHistory(switching_broke=True)
        return self._adopt(decision, f"The switching condition broke. {answer.sentence}")

    def _resize(self, loop: AnyLoop) -> None:
        """A plant with other states starts from the origin again, unless the user has named a point of the old one."""
        if self._operating_point.anchor.any():
            raise InputError("The gate's operating point is for a plant with other states; make a new gate.")
        self._operating_point = replace(self._operating_point, anchor=np.zeros(loop.plant_states))
        self.decision = replace(self.decision, equilibrium=None)

    def _require_fit(self, loop: AnyLoop) -> None:
        require_compatible({Feature.GATE: True, Feature.LIVE: self.level == "live"}, loop)
        if isinstance(loop, Loop) and loop.is_uncertain:
            require_within_limits(loop)

    def _switch(
        self, loop: AnyLoop, state: ArrayLike | None, steps: int | None, *, is_change: bool = False
    ) -> Switch | None:
        if self.level != "live":
            return None
        if state is None or not isinstance(steps, int | np.integer) or steps < 0:
            raise InputError("A live gate needs the plant's state, and the number of steps since the last call.")
        return Switch(loop_states(loop, state), self.history.steps + int(steps), self.history.reserve, is_change)

    def _judge(
        self, path: Callable[..., AnyLoop], switch: Switch | None, shorten: bool, *, by_node: bool = False
    ) -> Decision:
        """Adopt the first loop along `path` that passes. It takes a share, or if `by_node` one share a node."""
        old = self.certificate
        refusals: list[Decision] = []
        shares: Iterable[float | Array]
        if old is None or not shorten:
            shares = [1.0]
        elif by_node:
            shares = _node_shares(cast(Loop, self.decision.loop).grnn.S, refusals)
        else:
            shares = [0.5**count for count in range(HALVINGS + 1)]
        is_demanding = old is None or self.cover is not None or self._operating_point.is_demanded
        for share, effort in self._attempts(shares, refusals, _Effort.THOROUGH if is_demanding else _Effort.QUICK):
            try:
                loop = with_same_uncertainty(self.decision.loop, path(share))
            except InputError as error:
                return self._drop(str(error), switch)
            decision = self._try(loop, old, switch, effort)
            if decision.certificate is not None or old is None:
                causes = [] if effort is _Effort.DENSE else refusals
                reason = f"Shortened. {causes[0].reason} {decision.reason}" if causes else decision.reason
                blamed = tuple(dict.fromkeys(node for refusal in causes for node in refusal.nodes))
                return self._adopt(replace(decision, step=float(np.mean(share)), reason=reason, nodes=blamed))
            if effort is not _Effort.DENSE:
                refusals.append(decision)
            if decision.ends_update or (decision.left_region and not self._covers(switch)):
                break
        return self._drop(refusals[0].reason, switch, refusals[0].nodes)

    def _attempts(
        self, shares: Iterable[float | Array], refusals: list[Decision], first: _Effort
    ) -> Iterator[tuple[float | Array, _Effort]]:
        """Each share in turn. Before most of an update is lost, the whole of it is tried once with a dense P.

        Strongly coupled nodes often have no P with one block a node, however stable the network is.
        """
        lure = self.decision.loop.lure()
        may_be_dense = _is_node_wise(self.certificate) and lure.states + lure.neurons <= DENSE_FALLBACK_ROWS
        for share in chain(shares, [None]):
            is_much_lost = share is None or np.mean(share) < _NEARLY_WHOLE
            if may_be_dense and is_much_lost and refusals[0].verdict != "unstable":
                may_be_dense = False
                yield 1.0, _Effort.DENSE
            if share is not None:
                yield share, _Effort.QUICK if refusals else first

    def _covers(self, switch: Switch | None) -> bool:
        """Whether the weights in force are proved to converge from the live state, if there are both."""
        return switch is None or self.certificate is None or covers(self.certificate, switch.states)

    def _drop(self, reason: str, switch: Switch | None, nodes: tuple[int, ...] = ()) -> Decision:
        reason, has_left = f"Dropped. {reason}", not self._covers(switch)
        if self.certificate is not None:
            reason += f" The weights in force stay certified about {center(self.certificate)}"
            reason += ", but not from the plant's present state." if has_left else "."
        return self._announce(replace(self.decision, step=0.0, reason=reason, nodes=nodes, left_region=has_left))

    def _announce(self, decision: Decision, breach: str | None = None) -> Decision:
        """Make this the gate's decision. Once the live guarantee is broken, every decision says so."""
        if decision.equilibrium is None:
            decision = replace(decision, equilibrium=self.decision.equilibrium)
        if self.history.switching_broke:
            breach = breach or "The switching condition broke at an earlier change."
            reason = f"{breach} The run as a whole is not proved to converge. This loop alone: {decision.reason}"
            decision = replace(decision, reason=reason, switching_broke=True)
        self.decision = decision
        return decision

    def _adopt(self, decision: Decision, breach: str | None = None) -> Decision:
        certificate, history = decision.certificate, self.history
        if certificate is not None:
            radius = 0.0 if certificate.is_global else Region.of(certificate).mean_radius
            self.history = GateHistory(
                first_radius=history.first_radius or radius,
                best_radius=max(history.best_radius, radius),
                best_margin=max(history.best_margin, decision.margin),
                adopted=history.adopted + 1,
                switching_broke=history.switching_broke,
                reserve=decision.reserve,
            )
        return self._announce(decision, breach)

    def _try(self, loop: AnyLoop, old: Certificate | None, switch: Switch | None, effort: _Effort) -> Decision:
        try:
            with np.errstate(all="ignore"), blas_threads():
                return self._search(loop, old, switch, effort)
        except Undecided as failure:
            return Decision(loop, None, "undecided", str(failure))
        except InputError as error:
            return Decision(loop, None, "undecided", str(error))
        except Exception as error:  # A solver's crash costs this step and no more.
            return Decision(
                loop, None, "undecided", f"The search failed ({type(error).__name__}: {error}); propose again."
            )

    def _search(self, loop: AnyLoop, old: Certificate | None, switch: Switch | None, effort: _Effort) -> Decision:
        """The verdict at the operating point. A loop that has lost that point gets no certificate at another."""
        centred, before = self._operating_point.of(loop, old), self.decision.equilibrium
        decision = self._verdict(loop, centred, old, switch, effort)
        new = decision.certificate
        if before is not None and not is_same_equilibrium(self.decision.loop, before, centred.center, old, new):
            reason = (
                f"The loop has no equilibrium near the operating point, {point(before)}, and the gate does not move to "
                f"the one at {point(centred.center)}; pin the controller with loop.pinned."
            )
            return Decision(loop, None, "undecided", reason)
        if new is None:
            return replace(decision, equilibrium=centred.center)
        require_same_plant(new)
        caution = None if _is_node_wise(new) else coarse_map(centred)
        reason = decision.reason if caution is None else f"{caution.sentence} {decision.reason}"
        return replace(decision, reason=reason, equilibrium=new.center)

    def _verdict(
        self, loop: AnyLoop, centred: CentredLoop, old: Certificate | None, switch: Switch | None, effort: _Effort
    ) -> Decision:
        may_keep = self.history.adopted % _REFRESH_PERIOD != 0
        tracker: Tracker
        if isinstance(loop, Loop) and loop.is_uncertain:
            tracker = UncertainTracker(loop, centred, old, self.cover, may_keep=may_keep)
        else:
            tracker = Tracker(
                centred,
                old,
                self.cover,
                is_smooth=self.cover is not None,
                may_keep=may_keep,
                is_dense=effort is _Effort.DENSE,
            )
        radius = tracker.radius
        least_margin = _KEPT_FRACTION * min(self.history.best_margin, _AMPLE_MARGIN)
        # With a node-wise P the search goes on even so, to name the nodes to blame.
        if old is not None and not _is_node_wise(old) and 1 - radius <= least_margin:
            where = " for the worst plant" if loop.is_uncertain else ""
            finding = f"raise the linearised loop's spectral radius to {radius:.5g}{where}"
            if tracker.rests_on_kink:
                finding = "leave too little margin at the middle slopes of the loop's kinks"
            return Decision(loop, None, "undecided", f"The update would {finding}; {_SMALLER_STEPS}.")
        rate = min(self.rate or 1.0, 1 - _RATE_FRACTION[self.level] * (1 - radius))
        refused = Decision(loop, None, "undecided", "", spectral_radius=None if tracker.rests_on_kink else radius)
        for certificate in tracker.certificates(rate, self.rate, thorough=effort is _Effort.THOROUGH):
            answer = self._objection(certificate) or (
                FULL_RESERVE if switch is None else switch.judged(old, certificate)
            )
            if not isinstance(answer, Objection):
                accepted = replace(refused, certificate=certificate, verdict="certified", margin=1 - radius)
                return replace(accepted, reason=f"Certified about {center(certificate)}.", reserve=answer)
            refused = replace(refused, reason=refused.reason or answer.sentence)
            if answer.is_final:
                return replace(refused, left_region=not answer.ends_update, ends_update=answer.ends_update)
        if refused.reason or (failure := tracker.failure) is None:
            return refused
        return replace(refused, verdict=failure.verdict, reason=failure.reason, nodes=failure.nodes)

    def _objection(self, new: Certificate) -> Objection | None:
        """To a certificate that falls short of what the user or the run so far demands."""
        history, floor, anchor = self.history, self.least_radius, self._operating_point.anchor
        if floor is None:
            floor = _KEPT_FRACTION * min(history.best_radius, _AMPLE_GROWTH * history.first_radius)
        if (radius := Region.of(new).mean_radius) < floor:
            finding = f"The region's mean radius would be {radius:.3g}, below the least allowed, {floor:.3g}"
            return Objection(f"{finding}; lower least_radius, or {_SMALLER_STEPS}.")
        if self._operating_point.is_demanded and not holds_point(new, anchor):
            finding = f"The region about {point(new.center)} would not hold the operating point, {point(anchor)}"
            return Objection(f"{finding}; pin the controller to it with loop.pinned.")
        if self.rate is not None and new.rate > self.rate:
            return Objection(
                f"The certified rate would be {new.rate:.6g}, slower than {self.rate:g}; ask for a slower one."
            )
        return None


def _has_node_weights(loop: AnyLoop) -> bool:
    return isinstance(loop, Loop) and isinstance(loop.controller, GRNN) and loop.controller.theta1.ndim == 3


def _is_node_wise(certificate: Certificate | None) -> bool:
    """Whether P has one block a node, so that a search from it can name the nodes to blame."""
    return certificate is not None and certificate.kind.has_sparse_p


def _node_shares(S: Matrix, refusals: list[Decision]) -> Iterator[float | Array]:
    """Hold back the nodes to blame and those that they hear, while that leaves most of the update; then all.

    The caller adds each share's refusal to `refusals` before it asks for the next.
    """
    yield 1.0
    nodes = np.arange(S.shape[0])
    shares = np.ones(len(nodes))
    for attempt in range(HALVINGS):
        blamed = refusals[-1].nodes
        if blamed:
            is_blamed = np.isin(nodes, blamed)
            is_heard = abs(S).T @ is_blamed > 0
            held_back = np.where(shares == 1, 1 / _NODE_WISE_CUT, 0.0)  # A node that was cut before now gets nothing.
            shares = np.where(is_blamed | is_heard, held_back, shares)
        if not blamed or attempt >= _LOCAL_ATTEMPTS:
            shares = shares / _NODE_WISE_CUT
        yield shares
