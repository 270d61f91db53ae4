"""Inversion of Laplace transforms by a damped, filtered Fourier series.

The terms are doubled until two sums agree. Both could have filtered out the same ripple, so the transform is first
searched for ripples, and the sums start with enough terms to see them.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from levelcross.common.arrays import Array, Complex
from levelcross.numerics import resolution
from levelcross.numerics.panels import SHARES, TERMS, TO_SERIES

Transform = Callable[[Complex], Complex]

# One series serves the times in an octave (horizon / 2, horizon]. Its period is three horizons, the next period
# leaks in with weight exp(-DAMPING), and rounding grows by exp(DAMPING / 3).
DAMPING = 26.0
FLOOR = 2 * math.exp(-DAMPING)  # so no value is known better than this, beside the function's height
FEWEST_TERMS = 112
_FILTER_STEEPNESS = 11  # erfc(11 / 2) is below rounding
_BLOCK = 2**20  # pairs of a time and a term that are summed at once
_ON_KINK = 0.01  # extrapolations that agree this much better than the sums show an error in 1 / terms
_BANDS_PER_OCTAVE = 2
_RIPPLE_WIDTH = 64  # in terms: what is still not a polynomial on so few is a ripple, or a kink near the horizon
_GROWTH_OCTAVES = 12  # below the horizon: a function that grows by exp(1e5) up to there is still seen to
_LOST = 1e-7  # of the terms of a sum: more than rounding, or the noise of a transform, leaves of it
_QUIET_BANDS = 4  # two sums that agree have seen all ripples in a range wider than this


def frequencies(horizon: float, terms: int) -> Complex:
    """Where the series for an octave needs the transform."""
    return _frequencies(horizon, np.arange(terms, dtype=float))


def _frequencies(horizon: float, terms: Array) -> Complex:
    return (DAMPING + 2j * np.pi * terms.astype(complex)) / (3 * horizon)


def term_weights(horizon: float, terms: int) -> Array:
    """The weight of each term: f(t) is the real part of the sum of weight * transform(s) * exp(s t)."""
    weights = special.erfc(_FILTER_STEEPNESS * (np.arange(terms) / terms - 0.5)) / (3 * horizon)
    weights[0] /= 2
    return weights


def horizons(t: Array, scale: float) -> Array:
    """The end of the octave that holds each time."""
    return scale * 2.0 ** np.ceil(np.log2(t / scale))


def last_ripple(transform: Transform, horizon: float, tolerance: float, farthest: int) -> tuple[float, float]:
    """The term at which the last family of ripples starts, up to the term `farthest`; and its height.

    A ripple is a pole near the line of the terms. In each band of terms, the half on which the transform is further
    from a polynomial is followed down. A pole's miss grows as the width shrinks, and that of anything else vanishes.
    """
    edges = FEWEST_TERMS * np.exp2(np.arange(0, math.log2(farthest / FEWEST_TERMS), 1 / _BANDS_PER_OCTAVE))
    low, widths, heights = edges[:-1].copy(), np.diff(edges), np.full(len(edges) - 1, np.inf)
    while len(active := np.flatnonzero((heights > tolerance) & ((widths > _RIPPLE_WIDTH) | np.isinf(heights)))):
        widths[active] /= 2
        terms = low[active, None, None] + widths[active, None, None] * (np.arange(2)[:, None] + SHARES)
        with np.errstate(all="ignore"):
            values = np.asarray(transform(_frequencies(horizon, terms.ravel())), dtype=complex)
            misses = np.nan_to_num(resolution.miss(values.reshape(-1, 2, TERMS) @ TO_SERIES), posinf=0)
        low[active] += widths[active] * misses.argmax(axis=1)
        heights[active] = TERMS * misses.max(axis=1) * widths[active] / horizon
    loud = np.flatnonzero(heights > tolerance)
    onsets = loud[np.diff(loud, prepend=-np.inf) > _QUIET_BANDS]
    return (float(low[onsets[-1]]), float(heights[onsets[-1]])) if len(onsets) else (0.0, 0.0)


def growth_error(transform: Transform, horizon: float, onset: float, tolerance: float, most_terms: int) -> float:
    """What the function's growth adds to the error in an octave, whose `last_ripple` starts at the term `onset`.

    Before time 0 the series should give 0. Instead it gives what leaks in from the next period; or, if the function
    outgrows the damping, the part that it has lost. The faster that grows, the nearer to 0 it shows.
    """
    error = 0.0
    for scale in 2.0 ** np.arange(1, -_GROWTH_OCTAVES, -2):
        terms = min(max(2 * FEWEST_TERMS, math.ceil(4 * onset * scale)), most_terms)
        s = frequencies(scale * horizon, terms)
        with np.errstate(all="ignore"):
            parts = transform(s) * term_weights(scale * horizon, terms) * np.exp(-s * scale * horizon / 2)
        if (before := abs(parts.sum().real)) > max(tolerance, _LOST * np.abs(parts).sum()):
            return math.inf
        error = error or float(before)
    return error


def invert(
    series: Callable[[float, int], Complex],
    ripple: Callable[[float], tuple[float, float]],
    t: Array,
    scale: float,
    tolerance: float,
    most_terms: int,
) -> tuple[Array, Array]:
    """Values at positive times, and their errors.

    `series(horizon, terms)` is the transform at `frequencies`, and `ripple(horizon)` is its `last_ripple`. The doubling
    takes long only near a kink. Right on one the error falls like 1 / terms, and extrapolation removes it.
    """
    values, errors = np.zeros_like(t), np.full_like(t, np.inf)
    ends = horizons(t, scale)
    for horizon in np.unique(ends):
        active, terms, (onset, height) = np.flatnonzero(ends == horizon), FEWEST_TERMS, ripple(horizon)
        while terms < min(onset, most_terms / 4):
            terms *= 2
        sums: list[Array] = []
        while len(active):
            s, coefficients = frequencies(horizon, terms), series(horizon, terms) * term_weights(horizon, terms)
            blocks = np.array_split(t[active], 1 + len(active) * terms // _BLOCK)
            sums.append(np.concatenate([(np.exp(np.outer(block, s)) @ coefficients).real for block in blocks]))
            values[active], unseen = sums[-1], height * (terms < 2 * onset)
            if len(sums) > 1:
                errors[active] = np.abs(sums[-1] - sums[-2]) + unseen
            if terms >= most_terms and len(sums) > 2:
                coarse, fine = 2 * sums[-2] - sums[-3], 2 * sums[-1] - sums[-2]
                on_kink = np.abs(fine - coarse) + unseen < _ON_KINK * errors[active]
                values[active[on_kink]], errors[active[on_kink]] = (
                    fine[on_kink],
                    np.abs(fine - coarse)[on_kink] + unseen,
                )
                break
            unsettled = ~(errors[active] <= tolerance)
            active, sums, terms = active[unsettled], [row[unsettled] for row in sums], 2 * terms
    return values, errors
