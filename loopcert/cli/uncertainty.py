"""The flags that make a loop uncertain."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

import loopcert
from loopcert.cli.arguments import parse_vector
from loopcert.errors import InputError

if TYPE_CHECKING:
    from loopcert.systems import AnyLoop

_option = partial(Option, rich_help_panel="Uncertainty, added to the loop file's")


@dataclass(frozen=True)
class UncertaintyFlags:
    """The arguments of `Loop.uncertain`, as they are typed."""

    gain: Annotated[str | None, _option(metavar="LOW:HIGH", help="One constant factor on all inputs.")] = None
    gain_varies: Annotated[bool, _option("--gain-varies", help="That factor may change in each step.")] = False
    delay: Annotated[
        str | None, _option(metavar="STEPS", help="Any constant delay of u up to this, or LEAST:MOST.")
    ] = None
    unmodelled: Annotated[
        float | None, _option(metavar="D", help="Each input passes through 1 + dynamics of at most this gain.")
    ] = None
    measurement: Annotated[
        str | None, _option(metavar="E", help="A bound on the error in each entry of y, or E1,E2,…")
    ] = None
    float32: Annotated[bool, _option("--float32", help="The controller runs in float32.")] = False

    @property
    def are_given(self) -> bool:
        """Whether any of them was typed."""
        return self != UncertaintyFlags()

    def added_to(self, loop: "AnyLoop") -> "AnyLoop":
        """Each flag takes the place of that one entry of the loop's uncertainty, and the others stay."""
        if not self.are_given:
            return loop
        if not isinstance(loop, loopcert.Loop):
            raise InputError("Uncertainty stands between a plant and a controller, and a Lur'e loop has neither.")
        own = loop.uncertainty
        uncertain = loop.uncertain(
            gain=own.gain if self.gain is None else _ends("--gain", "LOW:HIGH, as in 0.8:1.25", self.gain),
            gain_varies=own.gain_varies or self.gain_varies,
            delay=own.delay if self.delay is None else _ends("--delay", "STEPS or LEAST:MOST", self.delay),
            unmodelled=own.unmodelled if self.unmodelled is None else self.unmodelled,
            measurement=own.measurement
            if self.measurement is None
            else parse_vector("--measurement", self.measurement),
            float32=own.float32 or self.float32,
        )
        if self.gain_varies and not uncertain.uncertainty.gain_varies:
            raise InputError("--gain-varies needs an interval to vary in; give --gain LOW:HIGH.")
        return uncertain


def _ends(flag: str, form: str, text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(":", 1)]
    except ValueError:
        raise InputError(f"{flag} takes {form}; got {text!r}.") from None
