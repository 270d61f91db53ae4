"""Polynomials on panels: their nodes and rules, and the compiled loops over them.

A function is passed as `breaks` (n + 1 of them) and `coefficients` (n Chebyshev series of `TERMS` terms).
"""

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

from levelcross.compiled import compiled, vectorised
from levelcross.errors import Array

TERMS = 16
EPS = float(np.finfo(float).eps)

# Lobatto nodes. They include both ends, which ties each panel to its neighbour and lets no jump hide.
_inner = legendre.Legendre.basis(TERMS - 1).deriv().roots().real
NODES = np.concatenate([[-1], (_inner - _inner[::-1]) / 2, [1]])
_basis = np.eye(TERMS)
# Each matrix takes a row of coefficients to what its name says, on the panel [-1, 1].
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(NODES, TERMS - 1)).T.copy()  # ... this one from values
INTEGRAL_FROM_LEFT = chebyshev.chebval(NODES, chebyshev.chebint(_basis, lbnd=-1))
INTEGRAL_TO_RIGHT = -chebyshev.chebval(NODES, chebyshev.chebint(_basis, lbnd=1))
DERIVATIVE = chebyshev.chebval(NODES, chebyshev.chebder(_basis))
LEFT_DERIVATIVES, RIGHT_DERIVATIVES = (
    np.array([chebyshev.chebval(end, chebyshev.chebder(_basis, order)) for order in range(TERMS)]).T
    for end in (-1, 1)
)

# Exact for the product of two panels.
GAUSS_NODES, GAUSS_WEIGHTS = legendre.leggauss(TERMS)
# Exact to rounding for a panel times exp(z t), if |z| <= FINE_REACH.
FINE_NODES, FINE_WEIGHTS = legendre.leggauss(2 * TERMS)
FINE_REACH = 20.0


def nodes(low: Array | float, high: Array | float) -> Array:
    """The nodes of the panels [low, high], one row a panel.

    The end nodes lie just inside, so that a jump at a break is seen from the panel's own side.
    """
    left, right = np.asarray(low)[..., None], np.asarray(high)[..., None]
    width = right - left
    x = left + width * (0.5 + 0.5 * NODES)
    x[..., :1] += np.minimum(np.maximum(2 * EPS * left, 1e-18 * width), 0.01 * width)
    x[..., -1:] = right - np.minimum(2 * EPS * right, 0.01 * width)
    return x


@vectorised
def _series(coefficients: Array, panel: int, t: float) -> float:
    """Clenshaw's sum of one panel's series at t in [-1, 1]."""
    last = before = 0.0
    for term in range(TERMS - 1, 0, -1):
        last, before = 2 * t * last + (coefficients[panel, term] - before), last
    return t * last + (coefficients[panel, 0] - before)


@compiled
def _value(breaks: Array, coefficients: Array, edge: float, power: float, x: float) -> float:
    if x < breaks[0]:
        return 0.0
    if x >= breaks[-1]:
        return 0.0 if edge == 0 else edge * (x / breaks[-1]) ** -power
    panel = int(np.searchsorted(breaks, x, side="right")) - 1
    return _series(coefficients, panel, 2 * (x - breaks[panel]) / (breaks[panel + 1] - breaks[panel]) - 1)


@compiled
def evaluate(breaks: Array, coefficients: Array, edge: float, power: float, x: Array) -> Array:
    """The function at each x. Past the last break it is edge * (x / last break) ** -power."""
    values = np.empty_like(x)
    for i in range(x.size):
        values[i] = _value(breaks, coefficients, edge, power, x[i])
    return values


@compiled
def shifted_sum(
    breaks: Array, coefficients: Array, edge: float, power: float, x: Array, shifts: Array, weights: Array
) -> Array:
    """The sum of weights[j] * f(x + shifts[j]), at each x."""
    total = np.zeros_like(x)
    for i in range(x.size):
        for j in range(shifts.size):
            total[i] += weights[j] * _value(breaks, coefficients, edge, power, x[i] + shifts[j])
    return total


Panels = tuple[Array, Array, Array]  # breaks, coefficients, and a bound on each panel's values


@vectorised
def _product(f: Panels, g: Panels, x: float, sign: int, high: float, total: float) -> float:
    """`total` plus the integral of f(s) g(x + sign s) over s < high, between the breaks of both."""
    (f_breaks, f_series, f_bound), (g_breaks, g_series, g_bound) = f, g
    near, far = (0, 1) if sign > 0 else (1, 0)
    s = max(f_breaks[0], sign * (g_breaks[-near] - x))
    high = min(high, f_breaks[-1], sign * (g_breaks[-far] - x))
    if s >= high:
        return total
    i = int(np.searchsorted(f_breaks, s, side="right")) - 1
    j = min(max(int(np.searchsorted(g_breaks, x + sign * s)) - 1, 0), g_bound.size - 1)
    while sign * (g_breaks[j + near] - x) > s:  # rounding in x + sign s can land a panel too far
        j -= sign
    while s < high:
        g_from, g_to = sign * (g_breaks[j + near] - x), sign * (g_breaks[j + far] - x)
        stop = min(f_breaks[i + 1], g_to, high)
        if stop > s:
            half = 0.5 * (stop - s)
            if f_bound[i] * g_bound[j] * half > 1e-19 * abs(total):
                f_step, g_step = 2 / (f_breaks[i + 1] - f_breaks[i]), 2 * sign / (g_to - g_from)
                f_middle, g_middle = (s - f_breaks[i] + half) * f_step - 1, (s - g_from + half) * g_step - sign
                part = 0.0
                for q in range(TERMS):
                    part += (
                        GAUSS_WEIGHTS[q]
                        * _series(f_series, i, f_middle + half * f_step * GAUSS_NODES[q])
                        * _series(g_series, j, g_middle + half * g_step * GAUSS_NODES[q])
                    )
                total += half * part
            s = stop
        i += f_breaks[i + 1] <= s
        j += sign * (g_to <= s)
    return total


@compiled
def convolution(f: Panels, g: Panels, x: Array) -> Array:
    """The integral of f(s) g(x - s) at each x.

    Each half is integrated in the argument that is small there, so that x can be 1e50 beside s = 1e-20.
    """
    total = np.empty_like(x)
    for i in range(x.size):
        total[i] = _product(g, f, x[i], -1, x[i] / 2, _product(f, g, x[i], -1, x[i] / 2, 0.0))
    return total


@compiled
def correlation(f: Panels, g: Panels, x: Array) -> Array:
    """The integral of f(s) g(x + s) at each x."""
    total = np.empty_like(x)
    for i in range(x.size):
        total[i] = _product(f, g, x[i], 1, np.inf, 0.0)
    return total


@vectorised
def convolution_matrix(kernel: Panels, offsets: Array) -> Array:
    """What a panel adds to its own convolution with the kernel, as a matrix on its values at the nodes.

    `offsets` are the distances of the nodes from the panel's left end.
    """
    breaks, series, bound = kernel
    matrix = np.zeros((TERMS, TERMS))
    sums, work = np.empty((TERMS, TERMS)), np.empty((TERMS, TERMS))
    t = np.empty(TERMS)
    for row in range(1, TERMS):
        sums[:] = 0.0
        for i in range(bound.size):
            half = 0.5 * (min(breaks[i + 1], offsets[row]) - breaks[i])
            if half <= 0:
                break
            if bound[i] * half <= 1e-19 * abs(sums[0, 0]):
                continue
            share = 2 * half / (breaks[i + 1] - breaks[i])
            for q in range(TERMS):
                t[q] = 2 * (offsets[row] - breaks[i] - half * (1 + GAUSS_NODES[q])) / offsets[-1] - 1
                work[0, q] = half * GAUSS_WEIGHTS[q] * _series(series, i, share * (1 + GAUSS_NODES[q]) - 1)
            for q in range(TERMS):
                work[1, q] = work[0, q] * t[q]
            for term in range(2, TERMS):
                for q in range(TERMS):
                    work[term, q] = 2 * t[q] * work[term - 1, q] - work[term - 2, q]
            for term in range(TERMS):
                for q in range(TERMS):
                    sums[term, q] += work[term, q]
        for term in range(TERMS):
            integral = sums[term].sum()
            for node in range(TERMS):
                matrix[row, node] += integral * TO_COEFFICIENTS[node, term]
    return matrix


@compiled
def laplace(f: Panels, s: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """The integral of exp(-s x) f(x) at each s, however fast the exponential turns or falls."""
    breaks, series, bound = f
    total = np.zeros_like(s)
    values = np.empty(FINE_NODES.size)
    for i in range(bound.size):
        half = 0.5 * (breaks[i + 1] - breaks[i])
        for q in range(values.size):
            values[q] = FINE_WEIGHTS[q] * _series(series, i, FINE_NODES[q])
        left = (series[i].reshape(TERMS, 1) * LEFT_DERIVATIVES).sum(axis=0)
        right = (series[i].reshape(TERMS, 1) * RIGHT_DERIVATIVES).sum(axis=0)
        moments = (values * _TAYLOR).sum(axis=1)
        for k in range(s.size):
            z, shift = s[k] * half, np.exp(-s[k] * breaks[i])
            if bound[i] * half * (abs(shift.real) + abs(shift.imag)) <= 1e-20 * abs(total[k].real):
                continue
            part, size = 0j, abs(z.real) + abs(z.imag)
            if size <= 1:
                for moment in moments[::-1]:
                    part = moment - z * part
                part *= np.exp(-z)
            elif abs(z) <= FINE_REACH:
                for q in range(values.size):
                    part += values[q] * np.exp(-z * (1 + FINE_NODES[q]))
            else:  # by parts, which ends because the panel is a polynomial
                across, inverse = np.exp(-2 * z), 1 / z
                for order in range(TERMS - 1, -1, -1):
                    part = (part + left[order] - across * right[order]) * inverse
            total[k] += half * shift * part
    return total


_TAYLOR = np.cumprod(np.vstack([np.ones_like(FINE_NODES), FINE_NODES / np.arange(1, 19)[:, None]]), axis=0)


@compiled
def discounted_sums(values: Array, factors: Array) -> Array:
    """The solution of sums[i] = values[i] + factors[i] * sums[i + 1], with a last entry of 0."""
    sums = np.zeros(values.size + 1)
    for i in range(values.size - 1, -1, -1):
        sums[i] = values[i] + factors[i] * sums[i + 1]
    return sums
