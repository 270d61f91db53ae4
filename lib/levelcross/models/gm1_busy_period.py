"""The busy period of the G/M/1 queue, when it starts with a set-up or an exceptional first service.

Both start with a stretch Z in which nobody leaves. After it, the age of the customer in service is Z (set-up), or Z
less an interarrival time S (first service), and the busy period ends when that age first drops to 0 or below.
"""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.polynomial import Polynomial

from levelcross.blocks import ScaleFunction
from levelcross.distributions import ACCURACY
from levelcross.errors import Array, warn
from levelcross.laws import Law
from levelcross.models.busy_period import BusyPeriod
from levelcross.numerics.exponent import Complex, Exponent
from levelcross.numerics.fitting import convolve, kink_sums, refine
from levelcross.numerics.inversion import FEWEST_TERMS, frequencies, horizons, term_weights
from levelcross.numerics.marching import renewal
from levelcross.numerics.measure import Measure
from levelcross.numerics.panels import EPS, FINE_REACH
from levelcross.numerics.piecewise import Function, Piecewise, correlation, steps

_JUST_BELOW = 1 - 2 * EPS  # if S = Z the departure comes first, and ends the busy period


class GM1BusyPeriod(BusyPeriod):
    """The plain queue is the case of a set-up of 0."""

    def __init__(self, interarrival: Law, service_rate: float, start: Law, is_service: bool) -> None:
        super().__init__(Exponent(service_rate, interarrival._measure), 1 / service_rate)
        self._gaps, self._start, self._is_service, self._least = (interarrival, start, is_service, start.support()[0])
        self._end = 1.01 * start.tail.end
        self._gap_series = cache(
            lambda *series: 1 - (s := frequencies(*series)) * self._exponent.jumps.tail_transform(s)
        )
        # Where the busy period from a given age is not smooth in that age. At 0, S may have a singular density.
        kinks = () if interarrival.tail.rough else interarrival.tail._kinks
        self._kinks = np.append(kink_sums([0], kinks, math.inf, 6)[:60], interarrival.scale / 8.0 ** np.arange(10))
        atoms, weights = start.atoms
        if is_service:
            self._atoms = Measure(None, atoms, weights * (1 - self._goes_on(atoms)))
        if start.support()[1] > 0:
            self._most_terms = FEWEST_TERMS * (8 if start._measure.density or start._measure.rough else 128)

    def _goes_on(self, z: Array) -> Array:
        """The chance that the busy period outlasts a start of length z."""
        return self._gaps.cdf(z * _JUST_BELOW) * (z > 0) if self._is_service else np.ones_like(z)

    def _after_start(self, function: Piecewise, z: Array) -> Array:
        """The mean of a function of the age, after a start of length z, counting 0 if the busy period is over."""
        return self._exponent.jumps.convolved(function, z * _JUST_BELOW) * (z > 0) if self._is_service else function(z)

    def _alone_density(self, x: Array) -> Array:
        if self._is_service:
            return self._start.pdf(x) * self._gaps.sf(x)
        return self._exponent.rate * self._start.cdf(x) * self._gaps.sf(x)

    def _expect(self, function: Piecewise, weight: Function) -> float:
        """The mean of weight(Z) times the function of the age after Z."""
        start, gaps, total = self._start._measure, self._exponent.jumps, 0.0
        if self._is_service and gaps.rough and (density := start.density):
            # Over Z first, which smooths the many atoms of S.
            weighted = refine(
                lambda z: weight(z) * density(z), density.breaks, density, slack=1e-14 * start.expect(weight)
            )
            total, start = gaps.expect(lambda s: correlation(function, weighted, s)), replace(start, density=None)
        kinks = np.concatenate([function._smooth._kinks, self._gaps.tail._smooth._kinks])
        return total + start.expect(lambda z: weight(z) * self._after_start(function, z), kinks, rough=function.rough)

    def _from_age(self, kernel: Piecewise, source: Piecewise) -> Piecewise:
        return renewal(kernel, source, self._gaps.scale, self._end).between(0, self._end)

    def joint_transform(self, busy: float, idle: float) -> float:
        """E exp(-busy T - idle I). From age y it solves a renewal equation over the plain busy periods in between."""
        killed = ScaleFunction(self._exponent.rate, self._gaps, busy)
        if self._start.support()[1] == 0 and not self._is_service:
            return float(killed.kernel.transform(idle))
        total = self._expect(
            self._from_age(killed.kernel, Measure(killed.kernel).downward(idle)), lambda z: np.exp(-busy * z)
        )
        if self._is_service:
            alone, zero_gap = self._exponent.jumps.downward(idle), self._gaps.cdf(0)
            total += self._start.expect(
                lambda z: np.exp(-busy * z) * (alone(z * _JUST_BELOW) + zero_gap * (z == 0)), kinks=alone._kinks
            )
        return total

    def _moment(self, order: int) -> float:
        """The same renewal equation, order by order in a power series."""
        if self._start.moment(order) == math.inf:
            return math.inf
        plain = ScaleFunction(self._exponent.rate, self._gaps)
        shift, passes = -Polynomial(self._exponent.root_series(order)), [plain.kernel]
        kernels: list[Piecewise] = []
        solutions: list[Piecewise] = []
        total = self._start.moment(order) / math.factorial(order)
        for n in range(1, order + 1):
            passes.append(Measure(passes[-1]).downward(plain.root))
            terms = [(-1) ** n * np.append((shift**j).coef, np.zeros(n))[n] * passes[j] for j in range(1, n + 1)]
            kernels.append(sum(terms[1:], terms[0]))
            source = steps(np.array([0, self._end]), np.array([kernels[-1].integral()]))
            for kernel, solution in zip(kernels, solutions[::-1], strict=False):
                source += convolve(kernel.between(0, min(kernel.end, self._end)), solution).between(0, self._end)
            solutions.append(self._from_age(plain.kernel, source))
            total += self._expect(solutions[-1], partial(pow, exp=order - n)) / math.factorial(order - n)
        return total * math.factorial(order)

    def _tail_transform(self, a: Complex, roots: Complex, end: float, terms: int) -> Complex:
        """The transform of P(T - least > t) at a, as far as starts up to `end` go. `roots` solve phi = a.

        From age y that transform is c(y), known only by its own transform in y. So it is inverted in y at the nodes
        of a quadrature rule for Z, less its value 1 / root at y = 0, which would make it jump.
        """
        start, rate, column = self._start._measure, self._exponent.rate, a[:, None]
        waves = np.abs(a.imag).max() * (end - self._least) / (2 * FINE_REACH)
        z, weights = start.quadrature(
            np.append(np.linspace(self._least, end, 2 + int(min(waves, 2000))), self._kinks), end
        )
        z, weights = z[weights > 0], weights[weights > 0]
        delays = np.exp(-column * (z - self._least))
        total = (1 - delays @ weights) / a + delays @ (weights * self._goes_on(z)) / roots
        matters = np.flatnonzero(self._start.cdf(z) * self._goes_on(z) * np.minimum(rate * z, 1) > 1e-13)
        ends = horizons(z[matters], self.scale)
        for horizon in np.unique(ends):
            nodes, s = matters[ends == horizon], frequencies(horizon, terms)
            gaps = self._gap_series(horizon, terms)
            factors = term_weights(horizon, terms) * (gaps if self._is_service else 1) / s
            for sign in (np.asarray, np.conj):  # c is complex, so the series needs both halves
                both, exponent = sign(s), sign(s - rate * (1 - gaps))
                waves_at_nodes = np.exp(np.outer(both, z[nodes])) * sign(factors)[:, None] / 2
                for rows in np.array_split(np.arange(len(a)), 1 + len(a) * terms // 2**16):
                    ratios = (roots[rows, None] - both) / (column[rows] - exponent) - 1
                    total[rows] += ((ratios @ waves_at_nodes) * delays[rows][:, nodes]) @ weights[nodes] / roots[rows]
        return total

    def _tail_series(self, horizon: float, terms: int) -> Complex:
        a = frequencies(horizon, terms)
        # Longer starts change nothing up to the horizon.
        tail = self._tail_transform(a, self._roots(horizon, terms), self._least + 1.5 * horizon, terms)
        return tail - Measure(None, self._atoms.atoms - self._least, self._atoms.weights).tail_transform(a)

    def _lst(self, s: Complex) -> Complex:
        return np.array([self.joint_transform(a.real, 0.0) if a.imag == 0 else self._complex_lst(a) for a in s])

    def _complex_lst(self, s: complex) -> complex:
        a = np.array([s])
        roots, end = self._exponent.roots(a), self._start.support()[1]
        if self._start._measure.density:
            end = min(float(self._start.ppf(1 - 1e-15)), self._least + 35 / max(s.real, 1e-300))
        sums = [self._tail_transform(a, roots, end, FEWEST_TERMS)[0]]
        while len(sums) < 2 or (abs(s * (sums[-1] - sums[-2])) > ACCURACY and len(sums) < 7):
            sums.append(self._tail_transform(a, roots, end, FEWEST_TERMS * 2 ** len(sums))[0])
        error = abs(s * (sums[-1] - sums[-2])) + self._start.sf(self._least + 4000 * FINE_REACH / abs(s.imag)) * (
            s.real < 1e-3 * abs(s)
        )
        if error > (self.error if self._exponent.jumps.rough else ACCURACY):
            warn(f"the busy period's transform may be off by {error:.0e} at {s}")
        return complex(np.exp(-s * self._least) * (1 - s * sums[-1]))
