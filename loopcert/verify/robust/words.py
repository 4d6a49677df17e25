"""Which part of an uncertain loop a sentence is about."""

from loopcert.systems import Loop
from loopcert.systems.matrices import Array


def in_words(loop: Loop, ranges: Array, delay: int) -> str:
    """As in "m = 0.3 and a delay of 1". It is empty if the loop has no constant to choose, and no delay."""
    words = []
    for name, (low, high), whole in zip(loop.constant_names, ranges, loop.ranges, strict=True):
        if whole[0] < whole[1]:
            words.append(f"{name} = {low:.6g}" if low == high else f"{name} from {low:.6g} to {high:.6g}")
    if loop.uncertainty.delay[1]:
        words.append(f"a delay of {delay}")
    return " and ".join(words)
