"""The claim that the region holds a box."""

from collections.abc import Sequence

from scipy import sparse

from loopcert.certificates.certificate import Certificate
from loopcert.certificates.checker.arithmetic.balls import Ball
from loopcert.certificates.checker.proof import Proof, require
from loopcert.certificates.checker.rules.piecewise import is_equal
from loopcert.certificates.checker.rules.region import is_positive


def cover(proof: Proof) -> None:
    """The region holds the box: M ≺ diag(t) and Σ t_i r_i² ≤ 1, for the box's extent r about the centre."""
    cert = proof.cert
    if cert.is_global:
        return
    require(cert.cover_weights is not None, "the covered box has no weights")
    weights = Ball.exact(cert.cover_weights)
    extent = Ball.exact((Ball.exact(cert.cover) - Ball.exact(cert.center)).size.max(axis=0))
    require((weights @ (extent * extent)).high <= 1, "the region does not cover the stated box")
    gap = proof.stored(sparse.diags_array(weights.mid)) - proof.stored(cert.matrix)
    require(is_positive(proof, gap), "the weights of the covered box do not bound the region's matrix")


def common_claims(cert: Certificate, parts: Sequence[Certificate]) -> None:
    """Each piece's region holds that very box."""
    require([is_equal(part.cover, cert.cover) for part in parts], "piece {} does not cover the stated box")
