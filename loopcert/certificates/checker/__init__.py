"""The independent checker: the only source of the verdict "certified".

It imports no solver and nothing from `verify`. `rulebook.py` lists its rules, `requirements/rules.py` those on
requirements, and docs/theory.md proves the claims from them.
"""

from dataclasses import replace

import numpy as np

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.checker import rulebook
from loopcert.certificates.checker.arithmetic.balls import up
from loopcert.certificates.checker.proof import Proof
from loopcert.certificates.checker.requirements.outcome import outcome_of
from loopcert.certificates.checker.requirements.rules import PROOF_RULES, WITNESS_RULES, Case
from loopcert.certificates.checker.rules.premises import equilibrium_distances
from loopcert.certificates.checker.running import Check, first_broken, first_fault, refusal
from loopcert.certificates.requirements import RequirementsCertificate
from loopcert.certificates.statements import caveats
from loopcert.certificates.statements import requirements as sentences
from loopcert.certificates.statements.coverage import coverage, difference
from loopcert.errors import InputError
from loopcert.files import fingerprint
from loopcert.files.requirements import RequirementsSource, read_requirements
from loopcert.systems import AnyLoop
from loopcert.systems.matrices import Array
from loopcert.threads import blas_threads

__all__ = ["Check", "acceptance", "center_error", "check", "first_fault", "refusal"]
_ANOTHER_LOOP = "The certificate is about another loop"


def acceptance(certificate: Certificate) -> Check:
    """The answer for a certificate that has passed every rule."""
    sentences = [
        "Every claim of the certificate is proved, with rounding errors bounded.",
        coverage(certificate),
        *(claim.sentence(certificate) for claim in rulebook.claims_of(certificate)),
        caveats.moving_center(certificate),
        caveats.memory_start(certificate),
        caveats.flow_or_map(certificate.loop),
    ]
    return Check(True, " ".join(filter(None, sentences)))


def check(
    certificate: Certificate | RequirementsCertificate,
    loop: AnyLoop | None = None,
    *,
    require: RequirementsSource | None = None,
) -> Check:
    """Prove every claim of a certificate again, with rounding errors bounded.

    With `loop`, also prove that the certificate is about that very plant and those very weights. With `require`, a
    requirements file or a dict, also prove that it is about those very requirements.
    """
    if not isinstance(certificate, Certificate | RequirementsCertificate):
        raise InputError(f"check takes a certificate, got {type(certificate).__name__}; pass a result's .certificate.")
    if loop is not None and fingerprint(loop) != fingerprint(certificate.loop):
        return refusal("same_loop", difference(certificate.loop, loop), _ANOTHER_LOOP)
    if loop is not None and isinstance(certificate, Certificate) and certificate.loop.flow is not None:
        # A fingerprint covers a linear plant's sampled matrices alone, and many continuous plants have the same ones.
        certificate = replace(certificate, loop=loop)
    if loop is not None and isinstance(certificate, RequirementsCertificate):
        # A fingerprint covers the dynamics alone. What a requirement means also rests on the period, on names, and on
        # parameters and definitions that the dynamics do not use. So the proof is checked on the given loop itself.
        try:
            certificate = replace(certificate, loop=loop)
        except InputError as error:
            finding = f"its requirements do not fit yours ({str(error).rstrip('.')})"
            return refusal("same_loop", finding, _ANOTHER_LOOP)
    if require is not None:
        stored = certificate.requirements if isinstance(certificate, RequirementsCertificate) else None
        if (mismatch := sentences.difference(stored, read_requirements(require, certificate.loop))) is not None:
            return refusal("same_requirements", mismatch, "The certificate is not about these requirements")
    if isinstance(certificate, RequirementsCertificate):
        return _check_requirements(certificate)
    if (fault := first_fault(certificate)) is not None:
        return fault
    answer = acceptance(certificate)
    return replace(answer, reason=f"{answer.reason} {caveats.only_sampled(certificate.loop, loop)}".rstrip())


def _check_requirements(certificate: RequirementsCertificate) -> Check:
    proofs = [Case(certificate, proof) for proof in certificate.proofs]
    witnesses = [Case(certificate, witness) for witness in certificate.witnesses]
    with np.errstate(all="ignore"), blas_threads():
        for what, rules, cases in (("proof", PROOF_RULES, proofs), ("witness", WITNESS_RULES, witnesses)):
            for k, case in enumerate(cases):
                if (fault := first_broken(rules, f", in {what} {k}", case)) is not None:
                    return fault
        outcome = outcome_of(certificate, [case.followed for case in proofs], [case.followed for case in witnesses])
    return Check(outcome.verdict == "certified", sentences.verdict(outcome), outcome=outcome)


def center_error(certificate: Certificate) -> Array:
    """For a valid certificate, how far each entry of `center` can be from the true equilibrium, or from any of them."""
    if certificate.kind is Kind.PIECEWISE:
        errors = [abs(part.center - certificate.center) + center_error(part) for part in certificate.parts()]
        worst = np.max(errors, axis=0)
        return np.where(worst == 0, 0.0, up(worst))
    with np.errstate(all="ignore"), blas_threads(certificate.P):
        return equilibrium_distances(Proof(certificate)).error[: len(certificate.center)]
