"""What a verdict on an uncertain loop covers, in sentences."""

from loopcert.certificates.certificate import Certificate
from loopcert.certificates.checker.noise import FUNCTION_ERROR
from loopcert.systems import Loop, NonlinearPlant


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
        needs_memory = certificate is not None and certificate.needs_memory
        start = "as the certificate states, which may NOT be zero" if needs_memory else "at zero"
        sentences.append(f"The delay of u, in steps, is {steps}. The inputs that are under way start {start}.")
    if given.unmodelled:
        sentences.append(
            f"Each input, about its value at rest, passes through 1 + Δ of its own: any causal Δ of gain at most "
            f"{given.unmodelled!r} that starts at rest. The rate, the disturbance and any residual need Δ(rate·z) to "
            "have that gain too."
        )
    if given.measurement:
        bounds = ", ".join(map(repr, given.measurement))
        sentences.append(f"In each step, each entry of y is off by at most {bounds}.")
    if given.float32:
        sentences.append(
            "The weights are fixed. Each operation of the controller, as listed, rounds to float32, with sums in any "
            f"order and functions accurate to {FUNCTION_ERROR:g} (1 + |value|)."
        )
    if certificate is not None and certificate.follows_equilibrium:
        sentences.append("The ellipsoid is centred on each plant's own equilibrium, and not on the stated centre.")
    if certificate is not None and certificate.pieces is not None and certificate.basin is not None:
        sentences.append("From the basin, each plant reaches an ellipsoid of its own, which may be the larger.")
    return sentences


def _interval(subject: str, low: float, high: float, varies: bool) -> str:
    if low == high:
        return f"{subject} is {low!r}."
    if varies:
        return f"{subject} may take any value from {low!r} to {high!r} in each step."
    return f"{subject} is any constant from {low!r} to {high!r}."
