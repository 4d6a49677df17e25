"""The same run without the gate, which a run's folder may hold. It is a record to compare with, and proves nothing."""

from loopcert.certificates.statements.words import counted
from loopcert.certificates.storage.history import HEADER, History, path_inside
from loopcert.errors import InputError
from loopcert.files import fingerprint, load
from loopcert.reports.plots.runs import Records, column
from loopcert.training import Settings

FOLDER = "ungated"
_MAY_DIFFER = ("gate", "epochs")
"""No schedule depends on the number of epochs, so a shorter run is the beginning of a longer one."""


def without_gate(history: History) -> tuple[Records, str]:
    """The other run's records from epoch 0, and a sentence on it. Only a like run has records."""
    if not (history.folder / FOLDER / HEADER).is_file():
        return [], ""
    try:
        other = History.read(path_inside(history.folder, FOLDER))
        objection = _difference(history, other)
        records = [] if other.start is None else [other.start, *other.epochs]
        if any(column(records, name).ndim > 1 for name in ("train_loss", "spectral_radius")):
            objection = "its log is damaged"
    except InputError:
        objection = "it cannot be read as a run"
    if objection:
        return [], f"The folder “{FOLDER}” is left out, as {objection}."
    unstable = sum(record["verdict"] == "unstable" for record in other.epochs)
    outcome = f"unstable after {unstable or 'none'} of its {counted(len(other.epochs), 'epoch')}"
    return records, f"Without the gate, a run with the same start and settings is recorded as {outcome}."


def _difference(own: History, other: History) -> str | None:
    """Why `other` is not `own` with the gate turned off."""
    ours, theirs = Settings.of(own.settings).plain(), Settings.of(other.settings).plain()
    if ours["gate"] == "off":
        return "this run has no gate either"
    if theirs["gate"] != "off":
        return "its gate was on"
    if names := [name for name in ours if name not in _MAY_DIFFER and ours[name] != theirs[name]]:
        return f"it differs in {', '.join(names)}"
    if (own.header.get("cost"), other.header.get("cost")) != ("quadratic", "quadratic"):
        return "a custom cost is not stored, and so cannot be compared"
    if not own.epochs or not other.epochs:
        return "one of the runs has no epoch yet"
    if _start(own) != _start(other):
        return "it starts from another loop"
    return None


def _start(history: History) -> str:
    """The fingerprint of the stored starting loop itself, and not the one that the header states."""
    assert history.start is not None
    return fingerprint(load(history.path(history.start["loop"] or history.start.get("simulated"))))
