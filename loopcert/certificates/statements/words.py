"""The phrases that sentences are made of: counts, lists, names, points and boxes."""

from collections.abc import Iterable, Sequence

import numpy as np

from loopcert.certificates.statements.rounding import DEFAULT_RESOLUTION, exactly, inward, outward, percent, resolved
from loopcert.systems import AnyLoop, Loop
from loopcert.systems.matrices import Array

MOST_LISTED = 6
"""Of the things in one sentence, so that it stays about a line long."""
_MOST_SIDES = 12
"""Of a box: about three lines, and as many states as a basin takes without a warning."""
_LONGEST_NAME = 40
_APART = 0.01
"""Two points are shown to this fraction of their distance."""


def counted(count: int, noun: str) -> str:
    """A number with its noun."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(entries: Iterable[str], most: int = MOST_LISTED, separator: str = ", ") -> str:
    """The first few entries, and how many more there are."""
    shown = list(entries)
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return separator.join(shown[:most]) + more


def enumerated(entries: Iterable[str]) -> str:
    """As in "a, b and c", or the first few and how many more there are."""
    *others, last = shown = list(entries)
    return listed(shown) if len(shown) > MOST_LISTED or not others else f"{', '.join(others)} and {last}"


def state_name(loop: AnyLoop, index: int) -> str:
    """A state's name, short enough for a table or a figure. The controller's states follow the plant's."""
    if index >= loop.plant_states:
        return f"memory[{index - loop.plant_states}]"
    return f"x[{index}]" if loop.state_names is None else _short(loop.state_names[index])


def node_name(loop: AnyLoop, index: int) -> str:
    """The same for a node."""
    names = loop.plant.node_names if isinstance(loop, Loop) else None
    return str(index) if names is None else _short(names[index])


def without_controls(text: str) -> str:
    """A user's text with a question mark for each character that a terminal would not print."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _short(name: str) -> str:
    name = without_controls(name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def node_list(loop: AnyLoop, nodes: Sequence[int]) -> str:
    """Nodes by name or number, as in "nodes 3, 4"."""
    return f"{'nodes' if len(nodes) > 1 else 'node'} {', '.join(node_name(loop, node) for node in nodes)}"


def point(x: Array, resolution: Array | float = DEFAULT_RESOLUTION, error: Array | float = 0.0) -> str:
    """A plant state, right to the `resolution`, but with no digit that its `error` leaves in doubt."""
    if not x.any() and not np.any(error):
        return "the origin"
    entries = []
    for value, step, doubt in zip(x[:MOST_LISTED], *np.broadcast_arrays(resolution, error, x)[:2], strict=False):
        if doubt > 0:
            value = round(float(value), -int(np.ceil(np.log10(2 * doubt))))
        entries.append(resolved(value, step))
    return f"x = {_bracketed(entries, len(x))}"


def resolution_between(one: Array, other: Array) -> float:
    """A resolution at which two points are plainly told apart."""
    return min(_APART * float(abs(one - other).max()), DEFAULT_RESOLUTION)


def _bracketed(entries: list[str], length: int) -> str:
    return f"({', '.join(entries)}{', …' if length > len(entries) else ''})"


def corners(box: Array) -> str:
    """A proved box with every digit, to follow “the box”."""
    low, high = (_bracketed([repr(float(end)) for end in corner[:MOST_LISTED]], len(corner)) for corner in box)
    return f"with the corners {low} and {high}"


def exact_box(loop: AnyLoop, box: Array) -> str:
    """A proved box, state by state and with every digit."""
    return _sides(loop, [f"in [{exactly(low)}, {exactly(high)}]" for low, high in box.T])


def inner_box(loop: AnyLoop, box: Array) -> str:
    """A box inside this one, which is a shrunk copy of a basin's, state by state."""
    return _sides(loop, ["in [{}, {}]".format(*inward(*side)) for side in box.T], "shrunk by the same factor")


def outer_box(loop: AnyLoop, box: Array) -> str:
    """A box that holds this one, state by state."""
    return _sides(loop, [f"in {outward(*side)}" if np.isfinite(side).all() else "with no bound" for side in box.T])


def _sides(loop: AnyLoop, sides: list[str], others: str = "as in the certificate") -> str:
    text = ", ".join(f"{state_name(loop, state)} {side}" for state, side in enumerate(sides[:_MOST_SIDES]))
    return text + (f", and the other states {others}" if len(sides) > _MOST_SIDES else "")


def proved_part(share: float) -> str:
    """The proved fraction of a basin's box."""
    return "the whole box" if share == 1 else f"{percent(share)} of the box"


def which_plants(loop: Loop, ranges: Array, delay: int) -> str:
    """As in "m = 0.3 and a delay of 1". It is empty if the loop has no constant to choose, and no delay."""
    words = []
    for name, (low, high), whole in zip(loop.constant_names, ranges, loop.ranges, strict=True):
        if whole[0] < whole[1]:
            words.append(f"{name} = {low:.6g}" if low == high else f"{name} from {low:.6g} to {high:.6g}")
    if loop.uncertainty.delay[1]:
        words.append(f"a delay of {delay}")
    return " and ".join(words)
