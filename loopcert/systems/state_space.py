"""Linear systems of python-control and scipy.signal, in one form."""

from typing import TYPE_CHECKING, TypeAlias

from loopcert.errors import InputError
from loopcert.systems.matrices import as_array

if TYPE_CHECKING:
    import control
    from scipy import signal

LinearSystem: TypeAlias = "control.StateSpace | control.TransferFunction | signal.lti | signal.dlti"


def require_timebase(what: str, own: float | bool | None, dt: float | None) -> None:
    """Refuse a system whose `own` dt says nothing, or says that it is continuous when no period `dt` is given."""
    if own is None:
        raise InputError(f"The {what} has no timebase (dt=None); set its dt to 0 if continuous, or to its period.")
    if own == 0 and dt is None:
        raise InputError(f"The {what} is continuous; give the sampling period dt.")


def state_space(system: LinearSystem, what: str) -> tuple["control.StateSpace", bool]:
    """A python-control `StateSpace`, and whether its states are the user's own. `what` names it in messages."""
    import control
    from scipy import signal

    is_scipy = isinstance(system, signal.lti | signal.dlti)
    if not is_scipy and not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(
            "Expected a state-space model, transfer function or nonlinear system of python-control or scipy.signal, "
            f"got {type(system).__name__}."
        )
    try:
        if is_scipy:
            realised = system.to_ss()
            matrices = [as_array(name, getattr(realised, name)) for name in "ABCD"]
            model = control.ss(*matrices, 0 if isinstance(system, signal.lti) else system.dt)
        else:
            model = control.ss(system)
    except InputError:
        raise
    except control.ControlMIMONotImplemented:
        # Realising each entry by itself would repeat shared poles, as modes that the real plant does not have.
        raise InputError(
            "A transfer function with several inputs or outputs needs a minimal realisation; "
            "give a state-space model, or install slycot so that python-control can find one."
        ) from None
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"The {what} has no state-space form ({error}).") from None
    return model, isinstance(system, control.StateSpace | signal.StateSpace)
