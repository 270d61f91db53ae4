"""Which modes occur at which levels, and whether there is a steady state.

A mark is a level at which a threshold lies, or a speed or rate starts or stops being 0. A band is a mark, or the
stretch from one to the next. Within a band the same things can happen everywhere, so these are questions about a
finite graph.
"""

import math
from functools import cached_property, partial

import numpy as np

from levelcross.common.arrays import Array, Indices
from levelcross.common.errors import UnstableError
from levelcross.declared.process import Process
from levelcross.inputs.rates import Rate
from levelcross.laws import Law
from levelcross.numerics import chains, extent, resolution, stability
from levelcross.numerics.chains import Flags

MOST_ZEROS = 100  # a function that is 0 on more stretches than this is taken to be positive throughout
_SHARES = (np.arange(32) + 0.5) / 32  # of a band: where its functions are tried
_FADED = 1e-100  # of its largest value: a function that is this small beside a 0 has only underflowed
_FAR = 1e12  # times the last mark: a switch whose rate has faded by then does not hold the workload back


def _zero_edges(function: Rate, levels: Array) -> Array:
    """The last level of each stretch on which a function is 0, or is not."""
    if function.steps:
        return function.kinks[np.diff(function.steps.values > 0)]
    values = function.unchecked(levels)
    changes = np.flatnonzero(np.diff(values != 0) & (np.fmax(values[:-1], values[1:]) > _FADED * np.nanmax(values)))
    low, high, is_zero = levels[changes], levels[changes + 1], values[changes] == 0
    if len(changes) > MOST_ZEROS:
        return np.empty(0)
    while np.any(((middle := (low + high) / 2) > low) & (middle < high)):
        as_below = (function.unchecked(middle) == 0) == is_zero
        low, high = np.where(as_below, middle, low), np.where(as_below, high, middle)
    return low


class Bands:
    """Band 2i is the mark i, and band 2i + 1 the stretch above it. `jumps` are known steps of the user's functions."""

    def __init__(self, process: Process, jumps: Array | None = None) -> None:
        self.process, self.jumps = process, np.empty(0) if jumps is None else jumps
        capacity = process.capacity
        tried = [extent.witnesses(process.scale, math.inf), self.jumps, np.nextafter(self.jumps, math.inf)]
        tried.append(process.scale * np.array([resolution.THIN]))
        levels = np.unique(np.concatenate(tried).clip(max=capacity))
        marks = np.concatenate([process.thresholds, *(_zero_edges(f, levels) for f in process.functions)])
        self.marks = np.unique(np.append(marks, capacity).clip(max=capacity))
        ends = np.repeat(self.marks, 2)[: None if capacity < math.inf else -1]
        self.marks, self.low, self.high = self.marks[self.marks < math.inf], ends[:-1], ends[1:]
        self.settled = np.array([process.settled(level) for level in self.high])

    def of(self, low: Array, high: Array) -> Indices:
        """The band of each cell."""
        return self.marks.searchsorted(low, side="right") + self.marks.searchsorted(high) - 1

    @cached_property
    def possible(self) -> tuple[Flags, Flags]:
        """Whether each mode moves [band, mode], and whether each event can happen [band, event]."""
        widths = np.where(self.high < math.inf, self.high - self.low, 0.0)
        levels = self.low[:, None] + widths[:, None] * _SHARES
        if self.high[-1] == math.inf:
            levels[-1] += (self.low[-1] + self.process.scale) * np.geomspace(_SHARES[0], _FAR, len(_SHARES))
        moves, happens = ((values > 0).max(axis=1) for values in self.process.tabulate(levels, far_out=True))
        moves[0] = False
        return moves, happens

    def _landings(self, law: Law) -> Flags:
        """Whether a job from one band may land in another."""
        least, most = law.support()
        shortest, longest = self.low - self.high[:, None], self.high - self.low[:, None]
        on_mark = (least <= longest) & (most >= shortest) & bool(len(law.measure.atoms))
        lands = np.where(self.low == self.high, on_mark, (least < longest) & (most > shortest))
        if self.process.capacity < math.inf:
            lands[:, -1] = most >= shortest[:, -1]
        return np.triu(lands)

    @cached_property
    def _links(self) -> Flags:
        """What can follow what, among the pairs of a band and a mode."""
        (moves, happens), settled, process = self.possible, self.settled, self.process
        links, bands = np.zeros(settled.shape * 2, dtype=bool), np.arange(len(settled))
        band, mode = np.nonzero(moves)
        links[band, mode, band - 1, settled[band - 1, mode]] = True
        for source, timer in process.timers.items():
            links[bands, source, bands, settled[:, timer.target]] = True
        landings = {id(law): self._landings(law) for law in process.laws}
        for event, where in zip(process.events, happens.T, strict=False):
            lands = landings[id(event.size)] if event.size else np.eye(len(bands), dtype=bool)
            start, end = np.nonzero(lands & where[:, None])
            links[start, event.source, end, settled[end, event.target]] = True
        return links.reshape(settled.size, -1)

    @cached_property
    def _reached(self) -> Flags:
        return chains.reached(self._links, self.settled[0, 0])

    @cached_property
    def live(self) -> Flags:
        """Whether a mode occurs in a band in steady state. Raises if there is none, or more than one."""
        process, count = self.process, len(self.process.modes)
        if process.capacity == math.inf:
            self._require_stable()
        closed = [members for members, is_closed in chains.classes(self._links, self._reached) if is_closed]
        if len(closed) > 1:
            first, second = (process.named(members % count) for members in closed[:2])
            raise ValueError(
                f"the steady state depends on chance: the queue can end up for good in {first}, or else in {second}"
            )
        if (lowest := closed[0][0] // count) % 2:
            raise ValueError(
                f"the steady state depends on chance: in {process.named(closed[0] % count)} the workload stays for "
                f"good wherever it is, above {self.low[lowest]:g}"
            )
        return np.isin(np.arange(self.settled.size), closed[0]).reshape(self.settled.shape)

    @cached_property
    def rests(self) -> Flags:
        """Whether a mode occurs in a band, and stands still there."""
        return self.live & ~self.possible[0]

    @property
    def resting_end(self) -> float:
        """The workload never stands still above this."""
        return float(self.high[self.rests.any(axis=1)].max(initial=0))

    def _far_flows(self, x: Array) -> tuple[Array, Array, Array]:
        """In the last band: the rates among the modes [x, from, to], and the work that comes and goes [x, mode]."""
        process, settled = self.process, self.settled[-1]
        speeds, intensities = process.tabulate(x, far_out=True)
        rates, work, restarts = np.zeros((*speeds.shape, len(settled))), np.zeros_like(speeds), np.zeros_like(speeds)
        for (source, target, _, size), rate in zip(process.events, intensities.T, strict=False):
            rates[:, source, settled[target]] += rate
            restarts[:, source] += rate * (target != source)
            if size:  # a speed that grows can outrun jobs of infinite mean
                work[:, source] += rate * (size.mean() if size.mean() < math.inf else size.tail.integral(x))
        for source, (target, law) in process.timers.items():
            # An exponential timer with this rate wins as often against the other ways out, and takes as long.
            rivals, places = np.unique(np.nan_to_num(restarts[:, source]), return_inverse=True)
            lasts = np.where(rivals > 0, law.tail.transform(rivals), law.mean())
            rates[:, source, settled[target]] += (law.lst(rivals) / lasts)[places]
        return rates, work, speeds

    def _load_at(self, modes: Indices, x: Array) -> Array:
        rates, work, speeds = self._far_flows(x)
        with np.errstate(all="ignore"):
            shares = chains.stationary(rates[:, modes][:, :, modes])
            return (shares * work[:, modes]).sum(axis=1) / (shares * speeds[:, modes]).sum(axis=1)

    @cached_property
    def far_loads(self) -> list[tuple[Indices, stability.Survey]]:
        """Each set of modes that a long queue can get into and never leaves, with its load."""
        process = self.process
        far = np.array([min(_FAR * (self.marks[-1] + process.scale), process.capacity)])
        (rates,), (work,), (speeds,) = self._far_flows(far)
        fades = (work + speeds)[:, None] / far if process.opaque and process.capacity == math.inf else 0.0
        links, found = ~(rates <= fades), []
        for modes, is_closed in chains.classes(links, self._reached[-len(speeds) :]):
            if is_closed and process.opaque:
                load_at, kinks = partial(self._load_at, modes), np.concatenate([f.kinks for f in process.functions])
                survey = stability.survey(load_at, process.scale, np.append(kinks, self.marks), process.capacity)
                found.append((modes, survey))
            elif is_closed:
                found.append((modes, stability.Survey(float(self._load_at(modes, far)[0]), 0.0)))
        return found

    @property
    def load(self) -> float:
        return max((survey.load for _, survey in self.far_loads if survey.load > 0), default=0.0)

    def _require_stable(self) -> None:
        process, occurs = self.process, self._reached.reshape(self.settled.shape)
        for event, where in zip(process.events, self.possible[1].T, strict=False):
            endless = event.size and event.size.mean() == math.inf and (where & occurs[:, event.source]).any()
            if endless and not any(speed.opaque for speed in process.speeds):
                raise UnstableError(
                    f"Queue has no steady state: its load is inf, as the jobs in {process.named([event.source])} "
                    "have an infinite mean"
                )
        for modes, (load, *_) in self.far_loads:
            # How slowly a load may tend to 1 is known only for one mode with one law.
            load_at = partial(self._load_at, modes) if len(modes) == len(process.laws) == 1 else None
            if not (math.isnan(load) or stability.is_stable(load, load_at, process.laws[0].measure, process.scale)):
                raise UnstableError(
                    f"Queue has no steady state: at a large workload it can stay in {process.named(modes)}, "
                    f"where the load is {load:.6g}, not below 1"
                )
