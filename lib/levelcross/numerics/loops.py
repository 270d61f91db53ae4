"""The compiled loops over panels.

They use plain loops and no array expressions, which would take numba several times as long to compile.
"""

from functools import partial

import numpy as np

from levelcross.common.arrays import Array, Complex
from levelcross.common.compiled import compiled, inlined, vectorised
from levelcross.numerics.panels import FINE_NODES, FINE_REACH, GAUSS_NODES, GAUSS_WEIGHTS, TERMS

Panels = tuple[Array, Array, Array]  # the breaks, a series for each panel, and a bound on each panel's values

# A term this small beside its sum is skipped. A thousand of them stay below rounding.
IDLE_TERM = 1e-19
_STEPS_PER_PIECE = 12  # so many skipped pieces take as long as one that is integrated


@inlined
def _panel_of(breaks: Array, x: float) -> int:
    """The last panel that starts at or below x, or else the first."""
    low, high = 0, breaks.size - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if breaks[middle] <= x:
            low = middle
        else:
            high = middle
    return low


@partial(inlined, fastmath={"contract"})
def _sum(series: Array, panel: int, t: float) -> float:
    """Clenshaw's sum of one panel's series at t in [-1, 1]."""
    last = before = 0.0
    for term in range(TERMS - 1, 0, -1):
        last, before = 2 * t * last + (series[panel, term] - before), last
    return t * last + (series[panel, 0] - before)


@vectorised
def add_values(f: Panels, edge: float, power: float, x: Array, shifts: Array, weights: Array, totals: Array) -> None:
    """Add the sum of weights[j] f(x + shifts[j]) at each x. Past its last break f is edge (x / break) ** -power."""
    breaks, series, _ = f
    panel = _panel_of(breaks, 0.0)
    for i in range(x.size):
        for j in range(shifts.size):
            level = x[i] + shifts[j]
            if level >= breaks[-1]:
                if edge != 0:
                    totals[i] += weights[j] * edge * (level / breaks[-1]) ** -power
            elif not level < breaks[0]:
                if not breaks[panel] <= level < breaks[panel + 1]:  # neighbours mostly share a panel
                    panel = _panel_of(breaks, level)
                t = 2 * (level - breaks[panel]) / (breaks[panel + 1] - breaks[panel]) - 1
                totals[i] += weights[j] * _sum(series, panel, t)


@vectorised
def add_products(f: Panels, g: Panels, x: Array, sign: int, idle: float, totals: Array) -> int:
    """Add the integral of f(s) g(x + sign s) at each x: over all s, or for sign -1 over s < x / 2.

    It goes from break to break of either function, and skips pieces below the share `idle` of the total. Returns the
    work that it did, in integrated pieces.
    """
    (f_breaks, f_series, f_bound), (g_breaks, g_series, g_bound) = f, g
    near = (1 - sign) // 2  # which end of a panel of g comes first
    far, pieces, steps = 1 - near, 0, 0
    for k in range(x.size):
        s = max(f_breaks[0], sign * (g_breaks[-near] - x[k]))
        high = min(f_breaks[-1], sign * (g_breaks[-far] - x[k]))
        if sign < 0:
            high = min(high, x[k] / 2)
        if s >= high:
            continue
        i, j = _panel_of(f_breaks, s), _panel_of(g_breaks, x[k] + sign * s)
        while sign * (g_breaks[j + near] - x[k]) > s:  # rounding in x + sign s can land a panel too far
            j -= sign
        total = totals[k]
        while s < high:
            g_from, g_to = sign * (g_breaks[j + near] - x[k]), sign * (g_breaks[j + far] - x[k])
            stop = min(min(f_breaks[i + 1], g_to), high)
            half = 0.5 * (stop - s)
            if f_bound[i] * g_bound[j] * half > idle * abs(total):
                f_step, g_step = 2 / (f_breaks[i + 1] - f_breaks[i]), 2 * sign / (g_to - g_from)
                f_middle, g_middle = (s - f_breaks[i] + half) * f_step - 1, (s - g_from + half) * g_step - sign
                part = 0.0
                for q in range(TERMS):
                    f_value = _sum(f_series, i, f_middle + half * f_step * GAUSS_NODES[q])
                    part += GAUSS_WEIGHTS[q] * f_value * _sum(g_series, j, g_middle + half * g_step * GAUSS_NODES[q])
                total += half * part
                pieces += 1
            s, steps = max(s, stop), steps + 1
            i += f_breaks[i + 1] <= s
            j += sign * (g_to <= s)
        totals[k] = total
    return pieces + steps // _STEPS_PER_PIECE


@vectorised
def add_moments(
    kernel: Panels, at_gauss: Array, near: Array, far: Array, widths: Array, idle: float, scratch: Array, moments: Array
) -> None:
    """Add to moments[row, n] the mean over a panel of T_n times the kernel, taken at the distance to a level.

    That distance is near[row] at the panel's upper end, and far[row] at its lower end. The kernel is 0 below 0.
    `at_gauss` holds its values at the Gauss points of each panel, and `scratch` has three rows with room for them all.
    """
    breaks, series, bound = kernel
    t, last, before = scratch[0], scratch[1], scratch[2]
    for row in range(near.size):
        # Gather the row's Gauss points first, so that the recurrence for T_n runs over one long vector.
        count, largest, width = 0, 0.0, widths[row]
        i = _panel_of(breaks, near[row])
        while i < bound.size:
            start = max(breaks[i], near[row])
            done = start - near[row]
            # Lengths come from whichever end keeps their digits: the panel may be tiny beside the distance, or huge.
            length = min(breaks[i + 1] - start, width - done if near[row] > 0 else far[row] - start)
            if length <= 0:
                break
            largest = max(largest, bound[i] * length)
            if bound[i] * length > idle * largest:
                share, whole = length / width, breaks[i + 1] - breaks[i]
                from_top, on_kernel, part = 1 - 2 * done / width, 2 * (start - breaks[i]) / whole - 1, length / whole
                for q in range(TERMS):
                    point = np.uint64(count + q)  # unsigned, or numba's test for a negative index stops the vectorising
                    t[point] = from_top - share * (1 + GAUSS_NODES[q])
                    last[point] = 0.5 * share * GAUSS_WEIGHTS[q] * at_gauss[i, q]
                    before[point] = last[point] * t[point]
                for q in range(TERMS if part < 1 else 0):  # a part of a panel has Gauss points of its own
                    point = np.uint64(count + q)
                    value = _sum(series, i, on_kernel + part * (1 + GAUSS_NODES[q]))
                    last[point] = 0.5 * share * GAUSS_WEIGHTS[q] * value
                    before[point] = last[point] * t[point]
                count += TERMS
            i += 1
        for term in range(0, TERMS, 2):
            even = odd = 0.0
            for k in range(count):
                following = 2 * t[k] * last[k] - before[k]
                even, odd = even + last[k], odd + following
                last[k], before[k] = 2 * t[k] * following - last[k], following
            moments[row, term] += even
            moments[row, term + 1] += odd


@compiled
def add_transforms(f: Panels, weighted: Array, taylor: Array, ends: Array, s: Complex, totals: Complex) -> None:
    """Add the integral of exp(-s x) f(x) at each s, however fast the exponential turns or falls.

    For each panel, `weighted` holds its values at the fine nodes times their weights, `taylor` the Taylor coefficients
    of its transform, and `ends` its derivatives at the left end and at the right.
    """
    breaks, _, bound = f
    for i in range(bound.size):
        half = 0.5 * (breaks[i + 1] - breaks[i])
        for k in range(s.size):
            z, shift, part = s[k] * half, np.exp(-s[k] * breaks[i]), 0j
            if bound[i] * half * (abs(shift.real) + abs(shift.imag)) <= IDLE_TERM * abs(totals[k].real):
                continue
            if abs(z.real) + abs(z.imag) <= 1:
                for order in range(taylor.shape[1] - 1, -1, -1):
                    part = taylor[i, order] - z * part
                part *= np.exp(-z)
            elif abs(z) <= FINE_REACH:
                for q in range(FINE_NODES.size):
                    part += weighted[i, q] * np.exp(-z * (1 + FINE_NODES[q]))
            else:  # by parts, which ends because the panel is a polynomial
                across, inverse = np.exp(-2 * z), 1 / z
                for order in range(TERMS - 1, -1, -1):
                    part = (part + ends[0, i, order] - across * ends[1, i, order]) * inverse
            totals[k] += half * shift * part


@compiled
def discount(sums: Array, factors: Array) -> None:
    """From the last entry down, add to each entry the next one times its factor."""
    for i in range(sums.size - 2, -1, -1):
        sums[i] += factors[i] * sums[i + 1]
