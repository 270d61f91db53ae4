"""Renewal equations: marches at speed 1 whose solution need not die away."""

import math
from dataclasses import replace

import numpy as np

from levelcross.numerics.marching import March
from levelcross.numerics.panels import ONE
from levelcross.numerics.piecewise import Piecewise

# With a kernel of mass 1, rounding errors add up with distance. Past this many mean jumps a power of x is safer.
CRITICAL_REACH = 1e7


def renewal(kernel: Piecewise, source: Piecewise, scale: float, end: float = math.inf) -> Piecewise:
    """The solution of f = source + kernel * f up to `end`, for a kernel whose mass is at most 1."""
    march = March(kernel, source, scale)
    reach = CRITICAL_REACH * max(scale, float(kernel._kinks[-1]))
    if end > reach and kernel.integral() > 1 - 1 / CRITICAL_REACH:
        solution = _settled(march.run(reach, negligible=0), source.integral(), kernel.tail.integral())
        # Its error, eps * x, is large only where nothing that is computed from it has any weight.
        return replace(solution, error=max(kernel.error, source.error))
    return march.run(end, negligible=0)


def _settled(solution: Piecewise, mass: float, mean: float) -> Piecewise:
    """The solution held at its limit, mass / mean, from where only rounding keeps it away; or else as a power."""
    if not 0 < (limit := mass / mean) < math.inf:
        return solution._continued()
    distances = np.abs(solution._series / limit - ONE).sum(axis=1)
    first = 1 + np.flatnonzero(distances > 1e-13 + 1e-14 * solution.breaks[1:] / mean).max(initial=0)
    if solution.breaks[first] >= min(1e4 * mean, solution.end):
        return solution._continued()
    series = solution._series.copy()
    series[first:] = limit * ONE
    return replace(solution, _series=series, power=0.0)


def far_doubt(solution: Piecewise, tail: Piecewise, order: int = 1) -> float:
    """The relative error that a renewal density which has not settled brings to a moment of a law with this tail."""
    if not (solution._edge and tail.end > solution.end):
        return 0.0
    share = tail.between(solution.end, math.inf)._moment(order - 1) / tail._moment(order - 1)
    return share * min(abs(solution.power) * math.log(tail.end / solution.end) / 10, 1)
