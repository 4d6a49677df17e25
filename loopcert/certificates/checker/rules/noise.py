"""The rules on what never dies away: measurement error, a varying gain on a signal that rests off zero, and float32.

The noisy loop is the theorem's loop with some w added to its next state. A pass through the circuit bounds w. Each
signal's error is a ball with one column for each noisy neuron, and a last column for all rounding.
"""

from collections.abc import Sequence

import numpy as np

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.balls import Ball, down, up
from loopcert.certificates.checker.proof import Proof, require
from loopcert.certificates.checker.rebuild import weights_of
from loopcert.systems import Loop
from loopcert.systems.circuit import Affine, Apply, Multiply, Pick, Signal
from loopcert.systems.matrices import Array, dense
from loopcert.systems.uncertainty import COMPOUND, COMPOUND_ERROR, FUNCTION_ERROR

UNIT = 1.1 * 2.0**-24
"""The rounding of one float32 operation, with room for its compounding over `_MOST_TERMS` terms."""
_MOST_TERMS = 1_000_000
_UNDERFLOW, _OVERFLOW = 2.0**-125, 1e37


def noise(proof: Proof) -> None:
    """√V(t+1) ≤ ρ √V(t) + level. So V ≤ 1 stays true, and x ends within the stated residual of the equilibrium."""
    cert, level = proof.cert, noise_level(proof)
    if level == 0:
        require(cert.residual is None or cert.residual >= 0, "the residual is negative")
        return
    room = down(down(1 - cert.rate) - level)
    require(room > 0, "the noise is more than the decay rate can absorb")
    is_tolerated = cert.is_global or cert.disturbance <= down(room * cert.inner_radius)
    require(is_tolerated, "the tolerated disturbance leaves no room for the noise")
    least = up(up(cert.outer_radius * level) / down(1 - cert.rate))
    require(cert.residual is not None and cert.residual >= least, "the noise leaves more than the stated residual")


def common_claims(cert: Certificate, parts: Sequence[Certificate]) -> None:
    """The residual is no less than the worst piece's."""
    worst = max(part.residual or 0.0 for part in parts)
    require((cert.residual or 0.0) >= worst, "a piece has a larger residual than is claimed")


def noise_level(proof: Proof) -> float:
    """A bound on what the noise adds to √V in one step, while V ≤ 1."""
    if (errors := _errors(proof)) is None:
        return 0.0
    w = errors.of[errors.circuit.outputs["next"]]
    box = Ball(np.zeros(proof.n), _total(w))
    by_box = np.sqrt((box @ (proof.P @ box)).size)
    by_columns = Ball.exact(up(np.sqrt((w * (proof.P @ w)).T.row_sums().size))) @ Ball.exact(np.ones(w.mid.shape[1]))
    return float(up(up(np.minimum(by_box, by_columns.size)) + _through_dynamics(proof, errors.in_h)))


def input_errors(proof: Proof) -> Array:
    """How far the noise can put each neuron's input from the theorem's, while V ≤ 1."""
    errors = _errors(proof)
    return np.zeros(proof.q) if errors is None else errors.in_h


def _errors(proof: Proof) -> "_Errors | None":
    """Those of all signals, unless the loop has no noise."""
    cert, loop = proof.cert, proof.cert.theorem_loop
    rounds = isinstance(loop, Loop) and loop.uncertainty.float32
    own = np.zeros(proof.q)
    for f, index in proof.model.groups.items():
        own[index] = nonlinearity.enclosure(f).noise(proof.h_star[index])
    if not rounds and not own.any():
        return None
    require(cert.kind is not Kind.HOMOGENEOUS, "a cone bounds no noise")
    is_plain = cert.multipliers.taps is None and cert.state_box is None and not proof.sparse
    require(is_plain, "noise needs sector multipliers, a dense P and no state box")
    require(not (rounds and cert.is_global), "float32 bounds no error on an unbounded region")
    return _Errors(proof, own, loop.controller_signals if isinstance(loop, Loop) and rounds else range(0))


def _through_dynamics(proof: Proof, in_h: Array) -> float:
    """Δ of gain δ acts on h + e, and δ² (h + e)² ≤ α² h² + e² δ² α² / (α² - δ²) for the stated sector [-α, α].

    Containment took |δ (h + e)| to be at most α times the box of h.
    """
    index = np.flatnonzero(proof.is_dynamic & (in_h != 0))
    if not len(index):
        return 0.0
    low, alpha = proof.cert.sector[:, index]
    delta = proof.by_neuron(nonlinearity.slopes, *proof.h_box)[1, index]
    gap = down(down(alpha * alpha) - up(delta * delta))
    require((low == -alpha) & (gap > 0), "noise needs a wider, symmetric sector for the unmodelled dynamics")
    reach = abs(proof.cert.bounds[:, index]).max(axis=0)
    require(
        up(delta * in_h[index]) <= down(down(alpha - delta) * reach), "the noise into unmodelled dynamics is too large"
    )
    squares = up(up(up(delta * alpha) * in_h[index]) ** 2 / gap)
    return float(up(np.sqrt((Ball.exact(2 * proof.cert.multipliers.mu[index]) @ Ball.exact(squares)).size)))


def _total(error: Ball) -> Array:
    return Ball.exact(error.size).row_sums().size


def _with_rounding(error: Ball, rounding: Array) -> Ball:
    last = np.zeros(error.mid.shape)
    last[:, -1] = rounding
    return error + Ball(np.zeros(last.shape), last)


class _Errors:
    """The error `of` each signal, and a bound `in_h` on that of each neuron's input. `rounded` ones are float32."""

    def __init__(self, proof: Proof, own: Array, rounded: range) -> None:
        self.proof, self.circuit, self.rounded = proof, proof.cert.theorem_loop.circuit, rounded
        noisy = np.flatnonzero(own)
        self.own = np.zeros((proof.q, len(noisy) + 1))
        self.own[noisy, np.arange(len(noisy))] = own[noisy]
        self.in_h = np.zeros(proof.q)
        self.of = [Ball.exact(np.zeros((proof.n, len(noisy) + 1)))]
        self.sizes = [up(proof.equilibrium[: proof.n].size + proof.reach(proof.basis[: proof.n, : proof.size]))]
        """Bounds on each signal of the noisy loop while V ≤ 1. Only float32 uses them."""
        for signal, step in self.circuit.numbered_steps():
            error = Ball.grid([[self._read(source, signal)] for source in step.sources] or [[self.of[0][:0]]])
            size = np.concatenate([self._size(source, signal) for source in step.sources] or [np.zeros(0)])
            if isinstance(step, Pick):
                error, size = error[step.index], size[step.index]
            elif isinstance(step, Affine):
                error, size = self._affine(signal, step, error, size)
            else:
                error, size = self._neurons(signal, step, error, size)
            require(signal not in rounded or (size < _OVERFLOW).all(), "the controller may overflow in float32")
            self.of.append(error)
            self.sizes.append(size)

    def _is_converted(self, source: Signal, signal: Signal) -> bool:
        return signal in self.rounded and source not in self.rounded

    def _read(self, source: Signal, signal: Signal) -> Ball:
        if not self._is_converted(source, signal):
            return self.of[source]
        return _with_rounding(self.of[source], UNIT * self.sizes[source] + _UNDERFLOW)

    def _size(self, source: Signal, signal: Signal) -> Array:
        size = self.sizes[source]
        if not self._is_converted(source, signal):
            return size
        require(size < _OVERFLOW, "the controller's input may overflow in float32")
        return size * (1 + UNIT) + _UNDERFLOW

    def _affine(self, signal: Signal, step: Affine, error: Ball, size: Array) -> tuple[Ball, Array]:
        """Rounding each weight, each product and each of the sums, in any order."""
        weights = [Ball(dense(ball.mid), dense(ball.rad)) for ball in weights_of(step)]
        W = Ball.grid([[*weights, Ball.exact(np.zeros((len(step.bias), 0)))]])
        error, result = W @ error, up(W.image(-size, size)[1] + abs(step.bias))
        if signal not in self.rounded:
            return error, result
        terms = np.count_nonzero(W.mid, axis=1) + 2
        require((terms < _MOST_TERMS) & (abs(W.mid) < _OVERFLOW).all(), "a layer is too large for float32")
        rounding = terms * (UNIT * result + _UNDERFLOW * (1 + size.max(initial=0.0) + abs(W.mid).max(initial=0.0)))
        return _with_rounding(error, rounding), up(result + rounding)

    def _neurons(self, signal: Signal, step: Apply | Multiply, error: Ball, size: Array) -> tuple[Ball, Array]:
        """The theorem's h is in its box, and the noisy one is within its error of that."""
        neurons = self.circuit.neurons_of[signal]
        order = np.arange(len(neurons)).reshape(len(step.sources), -1).T.ravel()
        error, size = error[order], size[order]
        self.in_h[neurons] = shift = _total(error)
        low, high = down(self.proof.h_box[0][neurons] - shift), up(self.proof.h_box[1][neurons] + shift)
        slopes, values = np.zeros((2, 2, len(neurons)))
        accuracy = np.full(len(neurons), FUNCTION_ERROR)
        for f, index in self.circuit.groups.items():
            here, enclosure = np.isin(neurons, index), nonlinearity.enclosure(f)
            if f.name in COMPOUND:
                accuracy[here] = COMPOUND_ERROR
            if not enclosure.has_state:
                slopes[:, here] = enclosure.slopes(low[here], high[here])
            ends = np.maximum(low, -size)[here], np.minimum(high, size)[here]
            values[:, here] = enclosure.values(*ends)
        error = error.scale_rows(Ball.between(*np.where(shift == 0, 0.0, slopes))) + Ball.exact(self.own[neurons])
        size = up(abs(values).max(axis=0) + self.own[neurons].max(axis=1))
        if isinstance(step, Multiply):
            error, size = error[::2] + error[1::2], up(size[::2] + size[1::2])
            accuracy = accuracy[::2]
        if signal not in self.rounded:
            return error, size
        rounding = up(accuracy * (1 + size))
        return _with_rounding(error, rounding), up(size + rounding)
