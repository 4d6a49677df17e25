"""`Lanes`: one number for each of several cells, which a kernel computes with as if they were one.

Each operation on it is a few of the processor's vector instructions, however narrow the circuit's layers are. It takes
+, -, *, / and `abs`, and mixes with floats. A comparison gives 1 or 0 in each lane. The functions below say in NumPy
what they do, and `lowering.py` gives numba their instructions.
"""

from typing import Any, TypeAlias

import numpy as np

from loopcert.systems.matrices import Array

LANES = 16
"""Four registers of AVX2. Two sums of this width and a term, as in a product of matrices, fit in its sixteen."""

Lanes: TypeAlias = Any
LaneArray: TypeAlias = Any
"""An array whose entries are `Lanes`."""


def as_lanes(floats: Array) -> LaneArray:
    """A view of a contiguous array whose last axis has the length `LANES`."""
    return floats


def as_floats(lanes: LaneArray) -> Array:
    """The opposite view, through which one lane can be read or written."""
    return lanes


def where(condition: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    """`chosen` in the lanes in which the condition is not zero, and `other` in the rest."""
    return np.where(condition, chosen, other)


def maximum(first: Lanes, second: Lanes) -> Lanes:
    """The greater in each lane. If one of them is NaN, it is the first."""
    return np.where(first < second, second, first)


def minimum(first: Lanes, second: Lanes) -> Lanes:
    """The lesser in each lane. If one of them is NaN, it is the first."""
    return np.where(first > second, second, first)


def sqrt(values: Lanes) -> Lanes:
    """The square root in each lane."""
    return np.sqrt(values)


def log(values: Lanes) -> Lanes:
    """The natural logarithm in each lane."""
    return np.log(values)


def rint(values: Lanes) -> Lanes:
    """The nearest whole number in each lane."""
    return np.rint(values)
