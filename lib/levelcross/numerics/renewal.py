"""Renewal equations: marches at speed 1 whose solution need not die away."""

import math
from dataclasses import replace

import numpy as np

from levelcross.numerics.marching import FARTHEST, March
from levelcross.numerics.panels import ONE
from levelcross.numerics.piecewise import Piecewise, interpolate

# With a kernel of mass 1, rounding errors add up with distance. Past this many mean jumps an asymptote is safer.
CRITICAL_REACH = 1e7


def _reach(kernel: Piecewise, scale: float) -> float:
    return CRITICAL_REACH * max(scale, float(kernel._kinks[-1]))


def renewal(kernel: Piecewise, source: Piecewise, scale: float, end: float = math.inf) -> Piecewise:
    """The solution of f = source + kernel * f up to `end`, for a kernel whose mass is at most 1."""
    march, reach, shortfall = March(kernel, source, scale), _reach(kernel, scale), 1 - kernel.integral()
    if end <= reach / 1e4 or shortfall > (1 / CRITICAL_REACH if end > reach else 1e-12):
        return march.run(end, negligible=0)
    # Its error, eps * x, is large only where nothing that is computed from it has any weight.
    solution = replace(march.run(min(end, reach), negligible=0), error=max(kernel.error, source.error))
    mass, mean = source.integral(), kernel.tail.integral()
    if shortfall > 1e-12 or not 0 < (limit := mass / mean) < math.inf:
        return solution._continued()
    # By the renewal theorem f tends to `limit`. Hold it there from where only rounding keeps it away.
    distances = np.abs(solution._series / limit - ONE).sum(axis=1)
    first = 1 + np.flatnonzero(distances > 1e-13 + 1e-14 * solution.breaks[1:] / mean).max(initial=0)
    if solution.breaks[first] < min(1e4 * mean, solution.end):
        solution._series[first:] = limit * ONE
        return replace(solution, power=0.0)
    if end <= reach:
        return solution
    # With a heavy tail it is still on its way, and the kernel's mean up to x says how far it has come.
    octaves = solution.end * 2.0 ** np.arange(2 + math.log2(min(end, FARTHEST * scale) / solution.end))
    octaves = octaves[: 2 + np.count_nonzero(kernel.tail.tail(octaves) > 1e-16 * mean)]
    return replace(solution + interpolate(lambda x: mass / kernel.tail.integral(x), octaves), power=0.0)


def far_doubt(kernel: Piecewise, scale: float, solution: Piecewise, tail: Piecewise, order: int = 1) -> float:
    """The relative error that the part of a solution past the march brings to a moment of a law with this tail."""
    reach = _reach(kernel, scale)
    if not (solution._edge and tail.end > reach and tail(reach) > 0):
        return 0.0
    share = tail.between(reach, tail.end)._moment(order - 1) / tail._moment(order - 1)
    step = abs(solution(reach * (1 + 1e-9)) / solution(reach * (1 - 1e-9)) - 1)
    return share * min(step + abs(solution.power) * math.log(tail.end / reach) / 10, 1)
