"""Distributions that are given by a formula for their tail."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from levelcross.common.arrays import Array, Complex, Function
from levelcross.numerics import Piecewise, convolution, follow, refine, resolution, steps
from levelcross.numerics.panels import EPS
from levelcross.results.accuracy import vouch
from levelcross.results.distribution import Distribution

_MOST_EXACT = 3000  # panels: under an integral, a function with more gives way to its stand-in
_LEAST_PANELS = 64  # below a capacity. A wider one can pass for smooth, and hide kinks that a transform feels


class FromTail(Distribution):
    """A distribution given by `tail(x)` = P(x < X < inf) and its density, which are computed from the `parents`."""

    def __init__(
        self,
        name: str,
        tail: Function,
        density: Function,
        scale: float,
        parents: Sequence[Piecewise],
        *,
        escape: float = 0.0,
        gap: float = 0.0,
        upper: float = math.inf,
    ) -> None:
        self.name, self.scale, self.escape, self.upper = name, scale, escape, upper
        self._tail, self._density, self._parents = tail, density, parents
        self.error = vouch(f"the {name}", max(gap, EPS, *(parent.error for parent in parents)), *parents)

    @cached_property
    def _fitted(self) -> Piecewise:
        kinks = np.concatenate([parent.kinks for parent in self._parents])
        fitted = follow(self._tail, self.scale, kinks, *self._parents)
        if fitted.error > self.error:
            vouch(f"a moment or transform of the {self.name}", resolution.MISS_IN_INTEGRAL * fitted.error, fitted)
        return fitted

    def _sf(self, x: Array) -> Array:
        return self.escape + self._tail(x)

    def _pdf(self, x: Array) -> Array:
        return self._density(x)

    def _moment(self, order: int) -> float:
        return order * self._fitted.moment(order - 1)

    def _variance(self) -> float:
        # About the mean, so that a narrow law far from 0 keeps its digits.
        mean, tail = self.mean(), self._fitted
        if mean == 0:
            return 0.0
        below = tail.between(0, mean).moment(1, mean) + mean**2 / 2
        return 2 * (below + tail.between(mean, math.inf).moment(1, mean))

    def _lst(self, s: Complex) -> Complex:
        return 1 - self.escape - s * self._fitted.transform(s)


class CutSum(FromTail):
    """A workload plus a job, cut at a capacity. `terms` are the chances and the tails of each pair in `uncut`."""

    def __init__(
        self, uncut: Distribution, terms: Sequence[tuple[float, Piecewise, Piecewise]], capacity: float
    ) -> None:
        self._terms = [(chance, one.between(0, capacity), other.between(0, capacity)) for chance, one, other in terms]
        parents = [steps([0, capacity], [1]), *(tail for term in self._terms for tail in term[1:])]
        super().__init__(
            uncut.name,
            lambda x: uncut.sf(x) * (x < capacity),
            uncut.pdf,
            min(uncut.scale, capacity),
            parents,
            gap=uncut.error,
            upper=capacity,
        )

    @cached_property
    def _fitted(self) -> Piecewise:
        """With recorded data the tail has too many jumps to fit. Its integral from x on has none."""
        if not any(parent.rough for parent in self._parents):
            return super()._fitted

        def exact(tail: Piecewise) -> Piecewise:
            return replace(tail, rough=len(tail.series) > _MOST_EXACT)

        terms = [(chance, exact(one), exact(other)) for chance, one, other in self._terms]

        def excess(x: Array) -> Any:
            return sum(p * (one.tail(x) + other.tail(x) + convolution(one, other, x)) for p, one, other in terms)

        octaves = self.upper / 2.0 ** np.arange(2 + math.log2(self.upper / self.scale))
        floor = resolution.ROUGH_TOLERANCE * self.scale / len(octaves)
        breaks = np.union1d(np.linspace(0, self.upper, _LEAST_PANELS + 1), octaves)
        return -1 * refine(excess, breaks, *self._parents, floor=floor).derivative()
