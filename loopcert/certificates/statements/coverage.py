"""Which plants a certificate covers, and how that differs from a user's loop. Every digit counts, so all are shown."""

from dataclasses import replace

from loopcert.certificates.certificate import Certificate
from loopcert.certificates.statements.words import listed
from loopcert.errors import InputError
from loopcert.files import fingerprint
from loopcert.systems import AnyLoop, Loop, NonlinearPlant


def coverage(certificate: Certificate) -> str:
    """What the pieces of a valid certificate hold together. Without pieces there is nothing to say."""
    loop = certificate.loop
    if certificate.pieces is None or not isinstance(loop, Loop):
        return ""
    things = [
        f"{name} from {low!r} to {high!r}"
        for name, (low, high) in zip(loop.constant_names, loop.ranges.tolist(), strict=True)
        if low < high
    ]
    least, most = loop.uncertainty.delay
    if least < most:
        things.append(f"each delay from {least} to {most}")
    count = len(certificate.pieces)
    subject = "Its one piece covers" if count == 1 else f"Its {count} pieces together cover"
    return f"{subject} {listed(things, separator=' and ') or 'the loop'}."


def difference(stored: AnyLoop, given: AnyLoop) -> str:
    """How a certificate's loop differs from a `given` one with another fingerprint."""
    things = []
    if isinstance(stored, Loop) and isinstance(given, Loop) and _differs_in_settings_only(stored, given):
        ours, theirs = _settings(stored), _settings(given)
        things = [
            f"{name} is {value} in the certificate and {theirs[name]} in yours"
            for name, value in ours.items()
            if value != theirs.get(name, value)
        ]
    if not things:
        return "the plants or the controllers differ"
    return f"it has your plant and your weights, but {listed(things, separator='; ')}"


def _differs_in_settings_only(stored: Loop, given: Loop) -> bool:
    plant = given.plant
    try:
        if isinstance(plant, NonlinearPlant) and isinstance(stored.plant, NonlinearPlant):
            equations = stored.plant.equations
            plant = plant.with_parameters(equations.parameters, varying=equations.varying)
        return fingerprint(replace(given, plant=plant, uncertainty=stored.uncertainty)) == fingerprint(stored)
    except InputError:  # Those settings do not fit the given loop.
        return False


def _settings(loop: Loop) -> dict[str, str]:
    """The uncertainty and the parameters, with intervals as the command line takes them."""
    given = loop.uncertainty
    least, most = given.delay
    settings = {
        "the gain": _interval(*given.gain, varies=given.gain_varies),
        "the delay": f"{least}:{most}" if least else f"{most}",
        "the gain of unmodelled dynamics": repr(given.unmodelled),
        "the measurement error": ",".join(map(repr, given.measurement or [0.0])),
        "the controller's arithmetic": "float32" if given.float32 else "exact",
    }
    if isinstance(loop.plant, NonlinearPlant):
        equations = loop.plant.equations
        for name, value in equations.parameters.items():
            low, high = value if isinstance(value, tuple) else (value, value)
            settings[f"the parameter {name}"] = _interval(low, high, varies=name in equations.varying)
    return settings


def _interval(low: float, high: float, *, varies: bool) -> str:
    ends = repr(low) if low == high else f"{low!r}:{high!r}"
    return f"{ends} (varying)" if varies else ends
