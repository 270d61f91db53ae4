"""The M/G/1 waiting-time cdf at `LEVELS`, by methods that use neither levelcross nor a peer's solver."""

import mpmath
import numpy as np
from cases import LEVELS, LOAD, LOGNORMAL
from scipy import linalg


def deterministic() -> np.ndarray:
    """Erlang's alternating sum, with 60 digits."""
    with mpmath.workdps(60):
        terms = ([(k, LOAD * (k - mpmath.mpf(x))) for k in range(int(x) + 1)] for x in LEVELS)
        sums = [mpmath.fsum(y**k * mpmath.exp(-y) / mpmath.factorial(k) for k, y in row) for row in terms]
    return (1 - LOAD) * np.array(sums, dtype=float)


def erlang() -> np.ndarray:
    """The wait is of phase type: a geometric number of residual jobs."""
    rates, start = 4 * (np.eye(4, k=1) - np.eye(4)), np.full(4, LOAD / 4)
    rates -= np.outer(rates.sum(axis=1), start)
    return np.array([1 - (start @ linalg.expm(rates * x)).sum() for x in LEVELS])


def lognormal() -> np.ndarray:
    """The trapezoid rule for F = 1 - load + load (tail * F), on five grids with Romberg's extrapolation."""
    columns = []
    for refinement in (16, 32, 64, 128, 256):
        x, step = np.linspace(0, LEVELS[-1], (len(LEVELS) - 1) * refinement + 1, retstep=True)
        kernel, cdf = LOAD * step * LOGNORMAL.sf(x), np.full(len(x), 1 - LOAD)
        backward = kernel[::-1].copy()
        for i in range(1, len(x)):
            known = backward[-i - 1 : -1] @ cdf[:i] - kernel[i] * cdf[0] / 2
            cdf[i] = (1 - LOAD + known) / (1 - kernel[0] / 2)
        columns.append(cdf[::refinement])
    table = np.array(columns)
    for order in range(1, 3):
        table = table[1:] + np.diff(table, axis=0) / (4**order - 1)
    return table[-1]
