"""What a verdict on an uncertain loop covers, in sentences."""

from loopcert.certificates.certificate import Certificate, Kind
from loopcert.certificates.statements.caveats import memory_start, moving_center
from loopcert.certificates.statements.rounding import at_least
from loopcert.systems import Loop, NonlinearPlant
from loopcert.systems.uncertainty import COMPOUND, COMPOUND_ERROR, FUNCTION_ERROR


def uncertainties(loop: Loop, certificate: Certificate | None) -> list[str]:
    """One sentence for each thing that is uncertain."""
    given, sentences = loop.uncertainty, []
    if isinstance(loop.plant, NonlinearPlant):
        for name, (low, high) in loop.plant.ranges.items():
            sentences.append(_interval(f"The parameter {name}", low, high, name in loop.plant.equations.varying))
    if given.gain != (1.0, 1.0):
        sentences.append(_interval("The actuator's gain, after any limit on u,", *given.gain, given.gain_varies))
    least, most = given.delay
    if most:
        steps = f"{most}" if least == most else f"any constant number from {least} to {most}"
        start = "The inputs that are under way start at zero."
        if certificate is not None and certificate.needs_memory:
            start = ("" if certificate.basin is None else f"{start[:-1]} for the basin. ") + memory_start(certificate)
        sentences.append(f"The delay of u, in steps, is {steps}. {start}")
    if given.unmodelled:
        sentences.append(
            f"Each input, about its value at rest, passes through 1 + Δ of its own: any causal Δ of gain at most "
            f"{given.unmodelled!r} that starts at rest.{'' if certificate is None else _fading(certificate)}"
        )
        if loop.flow is not None:
            sentences.append("Δ acts on the samples of u, before they are held.")
    if certificate is not None and certificate.residual and any(f.name == "varying" for f in loop.circuit.groups):
        sentences.append("The equilibrium that is meant has each varying factor at the middle of its range.")
    if given.measurement:
        bounds = ", ".join(map(repr, given.measurement))
        sentences.append(f"In each step, each entry of y is off by at most {bounds}.")
    if given.float32:
        looser = sorted({f.name for f in loop.circuit.groups} & set(COMPOUND))
        exception = f", but {' and '.join(looser)} to {COMPOUND_ERROR:g} (1 + |value|)" if looser else ""
        sentences.append(
            "The weights are fixed. Each operation of the controller, as listed, rounds to float32, with sums in any "
            f"order and functions accurate to {FUNCTION_ERROR:g} (1 + |value|){exception}."
        )
    if certificate is not None and certificate.follows_equilibrium:
        sentences.append(moving_center(certificate))
    if certificate is not None and certificate.kind is Kind.PIECEWISE and certificate.basin is not None:
        sentences.append("From the basin, each plant reaches an ellipsoid of its own, which may be the larger.")
    return sentences


def _fading(certificate: Certificate) -> str:
    """Each piece's figures weigh the past by its own rate, so the fastest one counts."""
    proofs = [certificate, *(piece.proof for piece in certificate.pieces or ())]
    rate = at_least(min(proof.rate for proof in proofs), 6)
    subject = "Under noise, every claim needs" if certificate.residual else "The rate and the disturbance need"
    return f" {subject} Δ({rate} z) to be stable with that gain too."


def _interval(subject: str, low: float, high: float, varies: bool) -> str:
    if low == high:
        return f"{subject} is {low!r}."
    if varies:
        return f"{subject} may take any value from {low!r} to {high!r} in each step."
    return f"{subject} is any constant from {low!r} to {high!r}."
