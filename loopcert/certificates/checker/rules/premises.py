"""The rules on the nonlinearity: where the loop rests, and which quadratic constraints hold around that point."""

import numpy as np

from loopcert.certificates.checker.arithmetic import nonlinearity
from loopcert.certificates.checker.arithmetic.balls import Ball, up
from loopcert.certificates.checker.proof import Distances, Proof, require
from loopcert.certificates.checker.rules.contraction import by_contraction
from loopcert.certificates.checker.rules.krawczyk import enclose
from loopcert.systems import Loop
from loopcert.systems.matrices import Array


def well_formed(proof: Proof) -> None:
    """The loop is explicit, P is symmetric and fits ξ, and each box surrounds the equilibrium."""
    cert = proof.cert
    require(proof.model.depth is not None, "D has a cycle")
    require(cert.P.shape[0] == proof.size, f"P has {cert.P.shape[0]} rows, and the augmented state {proof.size}")
    require(abs(cert.P - cert.P.T).max() == 0, "P is not symmetric")
    require(abs(cert.matrix - cert.matrix.T).max() == 0, "the region's matrix is not symmetric")
    require((cert.bounds[0] < 0) & (cert.bounds[1] > 0), "the box of neuron {} does not surround the equilibrium")
    require(cert.equilibrium_radius >= 0, "entry {} of the equilibrium's radius is negative")
    sparse_fits = cert.multipliers.taps is None and (proof.at_origin or not cert.loop.is_uncertain)
    require(sparse_fits or not proof.sparse, "a sparse P needs sector multipliers, and an exact loop or the origin")


def one_delay(proof: Proof) -> None:
    """The circuit has one delay, so a range of delays needs a piece for each."""
    loop = proof.cert.loop
    least, most = loop.uncertainty.delay if isinstance(loop, Loop) else (0, 0)
    require(least == most, "one proof stands for several delays")


def equilibrium(proof: Proof) -> None:
    """A true equilibrium lies in the enclosure: a Newton-like map sends it into itself (Krawczyk, Brouwer).

    With a sparse P, the loop itself is that map.
    """
    if proof.at_origin:
        return
    is_named = all(not f.is_class for f in proof.model.groups)
    require(is_named, "a class of functions has no common equilibrium")
    is_static = all(nonlinearity.enclosure(f).is_static and not f.function.is_uncertain for f in proof.model.groups)
    require(is_static or not proof.sparse, "off the origin, a sparse P takes no a·b and nothing uncertain")
    proof.distances = equilibrium_distances(proof)
    is_inside = proof.distances.image < proof.cert.equilibrium_radius
    require(is_inside, "no equilibrium is proved within the stated radius (entry {})")


def equilibrium_distances(proof: Proof) -> Distances:
    """By Krawczyk's map, or by contraction where a dense inverse is out of reach."""
    return by_contraction(proof) if proof.sparse and not proof.at_origin else enclose(proof)


def domain(proof: Proof) -> None:
    """Each neuron's box lies where its function is defined and has a slope."""
    low, high = proof.h_box
    for f, index in proof.model.groups.items():
        is_inside = np.ones(proof.q, dtype=bool)
        is_inside[index] = nonlinearity.enclosure(f).is_defined(low[index], high[index])
        require(is_inside, f"the box of neuron {{}} leaves the domain of {f}")


def sector(proof: Proof) -> None:
    """Each neuron's chords through the equilibrium lie in its stated sector, over its whole box."""
    least, most = proof.by_neuron(nonlinearity.chords, proof.h_star, *proof.cert.bounds)
    low, high = proof.cert.sector
    require((low <= least) & (most <= high), "neuron {} leaves its stated sector")


def slope(proof: Proof) -> None:
    """Each neuron's chords between any two points of its box lie in its stated slope interval."""
    least, most = proof.by_neuron(nonlinearity.slopes, *proof.h_box)
    low, high = proof.cert.slope
    require((low <= least) & (most <= high), "neuron {} leaves its stated slope interval")


def sector_weights(proof: Proof) -> None:
    """μ ≥ 0."""
    require(proof.cert.multipliers.mu >= 0, "the sector multiplier of neuron {} is negative")


def rate(proof: Proof) -> None:
    """0 < ρ < 1."""
    require(0 < proof.cert.rate < 1, "the decay rate is not between 0 and 1")


def dominance(proof: Proof) -> None:
    """The row sums and the column sums of Σ ρ^(-2|k|) |M_k| are at most d."""
    d, taps, K = proof.cert.multipliers.d, proof.cert.multipliers.taps, proof.order
    if taps is None:
        return
    growth, total = up(up(1 / proof.cert.rate) ** 2), Ball.exact(abs(taps[K]))
    weight = 1.0
    for k in range(1, K + 1):
        weight = up(weight * growth)
        total = total + (Ball.exact(abs(taps[K + k])) + Ball.exact(abs(taps[K - k]))) * Ball.exact(weight)
    require(total.row_sums().size <= d, "the taps in the row of neuron {} outweigh its diagonal")
    require(total.T.row_sums().size <= d, "the taps in the column of neuron {} outweigh its diagonal")


def oddness(proof: Proof) -> None:
    """A negative tap joins only neurons that are odd about their equilibrium, on a symmetric box."""
    if (taps := proof.cert.multipliers.taps) is None:
        return
    odd = (proof.h_star.size == 0) & (proof.cert.bounds[0] == -proof.cert.bounds[1])
    for f, index in proof.model.groups.items():
        odd[index] &= nonlinearity.is_odd(f)
    negative = (taps < 0).any(axis=0)
    require(odd | ~(negative | negative.T).any(axis=0), "neuron {} has a negative tap but is not odd")


def time_invariance(proof: Proof) -> None:
    """No tap touches a neuron of a product, whose gain varies in time."""
    if (taps := proof.cert.multipliers.taps) is None:
        return
    is_static = np.ones(proof.q, dtype=bool)
    for f, index in proof.model.groups.items():
        is_static[index] = nonlinearity.enclosure(f).is_static
    is_tapped = taps.any(axis=(0, 1)) | taps.any(axis=(0, 2))
    require(is_static | ~is_tapped, "neuron {} has a tap, but is uncertain or part of a product")


def _joined(proof: Proof) -> tuple[Array, Array]:
    taps = proof.cert.multipliers.taps
    i, j = (np.arange(0),) * 2 if taps is None else np.nonzero(taps.any(axis=0))
    return i[i != j], j[i != j]


def shared_function(proof: Proof) -> None:
    """A tap between two neurons needs one function and one equilibrium input. A class of functions is not one."""
    label = -1 - np.arange(proof.q)
    for number, (f, index) in enumerate(proof.model.groups.items()):
        if not f.is_class:
            label[index[proof.h_star.size[index] == 0]] = number
    i, j = _joined(proof)
    require(label[i] == label[j], "a tap joins neurons that do not share their function and equilibrium input")


def common_slope(proof: Proof) -> None:
    """A tap between two neurons needs one slope interval."""
    i, j = _joined(proof)
    require(proof.cert.slope[:, i] == proof.cert.slope[:, j], "a tap joins neurons with different slope intervals")
