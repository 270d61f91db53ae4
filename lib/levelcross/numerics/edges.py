"""The level at which a user's function changes. It matters to the last bit where the workload can stand on it."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from levelcross.common.arrays import Array
from levelcross.numerics.chains import Flags

_ZOOM = 33  # levels in each step of the search
_PLAIN_DIGITS, _PLAIN_DENOMINATOR = 12, 10_000  # the most that a number which someone wrote is taken to have


def last_before_change(holds: Callable[[Array], Flags], low: Array, high: Array) -> Array:
    """In each stretch, the last float before a condition changes. The condition takes levels [stretch, level]."""
    rows = np.arange(len(low))
    while np.any(np.nextafter(low, math.inf) < high):
        flags = holds(x := np.linspace(low, high, _ZOOM, axis=1))
        first = (flags != flags[:, :1]).argmax(axis=1).clip(1)
        low, high = x[rows, first - 1], x[rows, first]
    return low


def as_written(edges: Array, named: Array) -> Array:
    """Each edge, or the next float if only that is a plain or a `named` number: `x < 3` last holds just below 3."""

    def are_plain(levels: Array) -> Flags:
        return np.isin(levels, named) | np.array([_is_plain(level) for level in levels.tolist()], dtype=bool)

    following = np.nextafter(edges, math.inf)
    return np.where(are_plain(following) & ~are_plain(edges), following, edges)


def _is_plain(level: float) -> bool:
    return level in (float(f"{level:.{_PLAIN_DIGITS}g}"), float(Fraction(level).limit_denominator(_PLAIN_DENOMINATOR)))
