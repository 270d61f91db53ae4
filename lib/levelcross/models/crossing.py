"""The crossing equation that `MG1`, `FiniteDam` and `Balking` share, and when it has a solution.

With F the law of the workload, f its density, r the speed, p the chance of joining and B a job,

    r(x) f(x) = arrival_rate * integral over [0, x] of p(y) P(B > x - y) F(dy).

It is marched from an atom of 1 at 0, and normalised last.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from levelcross.distributions import Distribution, Solved, with_atom_at_zero
from levelcross.errors import Array, UnstableError
from levelcross.models.base import PoissonModel
from levelcross.numerics.exponent import LOAD_ROUNDING
from levelcross.numerics.fitting import NEAREST
from levelcross.numerics.marching import CRITICAL_REACH, March
from levelcross.numerics.measure import Measure
from levelcross.numerics.piecewise import Piecewise, steps
from levelcross.rates import Rate, RateLike

PROBES_PER_OCTAVE = 16


@dataclass(frozen=True, kw_only=True, repr=False)
class CrossingModel(PoissonModel):
    """A model whose speed, and perhaps admission, depends on the workload alone."""

    speed: RateLike = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(speed=self._speed.given)

    @cached_property
    def _speed(self) -> Rate:
        return Rate(self.speed, "speed")

    @cached_property
    def _join(self) -> Rate:
        return Rate(1.0, "join_probability", probability=True)

    @property
    def _ceiling(self) -> float:
        """The workload is never above this."""
        return math.inf

    @cached_property
    def workload(self) -> Distribution:
        """The work in the system in steady state. Poisson arrivals find the same law."""
        self.require_steady_state()
        return Solved("workload", self._solve, self.service.scale, self._ceiling)

    def _load_at(self, x: Array) -> Array:
        speed, join = self._speed.unchecked(x), self._join.unchecked(x)
        underflows = np.any((speed > 0) & (speed < 1e-100))  # such a speed is an infinite load, not a bad argument
        self._speed(x[speed < 0 if underflows else speed <= 0])  # raises
        self._join(x[(join < 0) | (join > 1)])
        size = self.service.mean()
        if size == math.inf and not self._speed.steps:
            # A speed that grows can outrun such jobs, but it has to do so whatever share of them joins.
            size, join = self.service.tail.integral(x), np.ones_like(x)
        with np.errstate(all="ignore"):
            return np.where(size == math.inf, size, self.arrival_rate * join * size / speed)

    @cached_property
    def _survey(self) -> tuple[float, float]:
        """The load far out, and the last level at which it is above 1. A march must not stop before that level."""
        kinks = np.concatenate([self._speed.kinks, self._join.kinks[-1:]])
        top = 2.0**60 * max(self.service.scale, *kinks, 0)
        levels = np.geomspace(
            self.service.scale / 64, top, PROBES_PER_OCTAVE * int(math.log2(top / self.service.scale))
        )
        levels = np.append(levels[levels < self._ceiling], min(self._ceiling, top))
        loads = self._load_at(levels)
        levels, loads = levels[~np.isnan(loads)], loads[~np.isnan(loads)]  # a formula may overflow far out
        if not len(loads):
            self._speed(self.service.scale), self._join(self.service.scale)  # one of them raises
        window = min(PROBES_PER_OCTAVE, len(loads))
        averages = np.convolve(loads, np.full(window, 1 / window), "valid")
        kinks = kinks[kinks < self._ceiling]
        overloaded = np.append(levels[window - 1 :][averages > 1], kinks[self._load_at(kinks) > 1])
        return float(averages[-1]), float(overloaded.max(initial=0))

    @property
    def load(self) -> float:
        """The work that joins per unit of time over the speed, in the limit of a large workload."""
        if self._speed.constant and self._join.constant:
            return self._offered * self._join.constant / self._speed.constant
        return self._survey[0]

    @property
    def _is_critical(self) -> bool:
        return self._ceiling == math.inf and abs(self.load - 1) <= LOAD_ROUNDING

    def require_steady_state(self) -> None:
        if self._ceiling < math.inf or self._join(0.0) == 0:
            return
        if self._is_critical:
            # If the load nears 1 from below like c / x, the density falls like x ** -(2 c E B / E B^2).
            far = 1e6 * self.service.scale
            shortfall = far * (1 / self._load_at(np.array([far]))[0] - 1)
            if 2 * shortfall * self.service.mean() / self.service.moment(2) > 1 + 1e-4:
                return
        super().require_steady_state()

    def _march(self, start: float) -> March:
        kernel = self.arrival_rate * self.service.tail
        if self._speed.constant and self._join.constant:
            kernel *= self._join.constant / self._speed.constant
            return March(kernel, kernel, self.service.scale)
        kinks = np.concatenate([self._speed.kinks, self._join.kinks])
        source = kernel * float(self._join(start))
        return March(kernel, source, self.service.scale, start=start, speed=self._speed, weight=self._join, kinks=kinks)

    def _solve(self, negligible: float) -> tuple[Measure, float]:
        solver = self._march(self._start)
        measure = self._run(solver, negligible)
        return measure, self._gap(measure, solver)

    def _run(self, solver: March, negligible: float) -> Measure:
        if self._is_critical:
            density = solver.run(CRITICAL_REACH * self.service.scale, negligible=negligible)._continued()
        else:
            until = 0.0 if self._speed.constant and self._join.constant else self._survey[1]
            density = solver.run(self._ceiling, until=until, negligible=negligible)
        if density.integral() == math.inf:
            raise UnstableError(f"the workload has no steady state: its density falls like x^{-density.power:.3g}")
        if self._start > 0:
            return with_atom_at_zero(*self._with_start(density, solver.source_weight))
        return with_atom_at_zero(density, solver.source_weight if solver.start == 0 else 0.0)

    @cached_property
    def _start(self) -> float:
        """Where the march starts: 0, unless the speed vanishes there.

        Then all that lies below the start is lumped into the atom. The start is so low that a job cannot tell it
        from 0, or else that the workload is below it with a chance under exp(-100).
        """
        if self._speed.steps or self._speed(0.0) > 0:
            return 0.0
        levels = min(self.service.scale, self._ceiling / 2) * 2.0 ** np.arange(0, math.log2(NEAREST), -0.125)
        with np.errstate(all="ignore"):
            rates = self.arrival_rate * self._join(levels) * self.service.tail(levels) / self._speed.unchecked(levels)
        return float(levels[np.abs(np.cumsum(rates * levels / 12)) < 100].min(initial=levels[0]))

    def _with_start(self, density: Piecewise, lump: float) -> tuple[Piecewise, float]:
        """Split the lump below the start into its atom and the rest, taking the speed there as a power of x."""
        start = self._start
        slow, fast = self._speed([start, 2 * start])
        power = math.log2(fast / slow)
        time_to_empty = start / slow / (1 - power) if power < 1 - 1e-9 else math.inf
        escape_rate = self.arrival_rate * float(self._join(start) * self.service.tail(start))
        log_empty = -escape_rate * time_to_empty if escape_rate else 0.0
        below = steps(np.array([0, start]), np.array([-math.expm1(log_empty) * lump / start]))
        return density + below, lump * math.exp(log_empty)

    def _gap(self, workload: Measure, solver: March) -> float:
        """How far the work done is from the work admitted. The march does not impose this."""
        if not self._offered < math.inf:
            return 0.0
        if self._speed.constant:
            done = self._speed.constant * float(workload.above(0.0))
        else:
            done = workload.expect(self._speed, low=0)
        return abs(done - self._admitted(workload)) / self._offered

    def _admitted(self, workload: Measure) -> float:
        """The work that enters per unit of time."""
        return self._offered * (self._join.constant or workload.expect(self._join, self._join.kinks))
