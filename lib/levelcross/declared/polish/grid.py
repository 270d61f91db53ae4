"""The fine grid: each step of the lattice is cut at the same places, so that every mark and kink is an edge."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from levelcross.common.arrays import Array, Indices
from levelcross.declared.bands import Bands
from levelcross.declared.cascades.lattice import step_of
from levelcross.declared.mesh import Mesh
from levelcross.declared.states import States
from levelcross.numerics import Piecewise, kinks, resolution
from levelcross.numerics.panels import TERMS

_LEAST_STEPS = 8  # to a free fall: a coarser unit is divided
_FALLS_PER_PANEL = 8
_SHORTEST_FALL = 1e-2  # of a job: with less, as where a speed vanishes, the sweeps gain too little
_LAST_TERM = 1 / 20  # of a cell's series, beside its first and the promised accuracy
_PACE_MARGIN = 4  # a density may vary this many times faster than events come


class Spacing(NamedTuple):
    """A unit of the sizes, and the shortest distance that the workload falls between events, on average."""

    step: float
    free_fall: float

    @staticmethod
    def of(bands: Bands, states: States) -> "Spacing | None":
        """If the jobs have only fixed sizes, with a common unit."""
        process = bands.process
        if any(law.measure.density for law in process.laws):
            return None
        sizes = np.unique(np.concatenate([law.measure.atoms for law in process.laws]))
        if not (unit := sizes.any() and step_of(sizes[sizes > 0], rough=False)):
            return None
        mesh = Mesh.first(bands, has_cascades=True)
        speeds, rates = process.tabulate(np.column_stack([np.nextafter(mesh.low, math.inf), mesh.nodes]))
        moves = bands.moves[mesh.band][:, None, states.mode] & (mesh.widths > 0)[:, None, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            falls = speeds[..., states.mode] / (rates @ states.moves.sum(axis=2))
        free_fall = float(falls.min(where=moves, initial=process.scale))
        if not free_fall > _SHORTEST_FALL * process.scale:
            return None
        return Spacing(unit / math.ceil(_LEAST_STEPS * unit / free_fall), free_fall)

    def terms(self, accuracy: float) -> int:
        """That a cell needs for an exponential at the pace of the events."""
        last = np.cumprod(_PACE_MARGIN * self.step / self.free_fall / 4 / np.arange(1, TERMS))
        return 2 + int(np.count_nonzero(2 * last > _LAST_TERM * accuracy))

    @property
    def finest_panel(self) -> float:
        """What a panel this narrow cannot resolve, a sweep damps about tenfold."""
        return _FALLS_PER_PANEL * self.free_fall


class Grid:
    """Cells from the level `origin` up to `end`. A cell has a slot for an atom at its bottom, and one for each node.

    Arrays are [cell, slot, ...]. The last cell is only the point at `end`.
    """

    def __init__(self, bands: Bands, spacing: Spacing, origin: float, end: float) -> None:
        self.bands, self.step, self.origin, self.end = bands, spacing.step, origin, end
        known = bands.known_levels
        self._known = np.union1d(known[(known >= origin) & (known < end)], end)
        offsets = [0.0]
        for level in self._known.tolist():
            offset = (level - origin) % self.step
            if np.abs(np.append(offsets, self.step) - offset).min() > kinks.SAME_LEVEL * level:
                offsets.append(offset)
        self._offsets = np.sort(offsets)
        self._nodes, weights = legendre.leggauss(spacing.terms(resolution.accuracy(bands.process.rough)))
        self.shares, self.weights = np.append(0, 1 + self._nodes) / 2, np.append(0, weights) / 2  # [slot]
        self.to_series = np.linalg.inv(chebyshev.chebvander(self._nodes, len(weights) - 1)).T  # from the nodes
        self.slots_per_step = len(offsets) * len(self.shares)

    @property
    def size(self) -> int:
        """About how many slots there are. This costs nothing, unlike the arrays."""
        return math.ceil((self.end - self.origin) / self.step) * self.slots_per_step

    @cached_property
    def edges(self) -> Array:
        starts = self.origin + self.step * np.arange(self.size // self.slots_per_step + 1)
        edges = kinks.snapped(np.add.outer(starts, self._offsets).ravel(), self._known)
        return np.append(edges[edges < self.end], self.end)

    @cached_property
    def widths(self) -> Array:
        return np.append(np.resize(np.diff(self._offsets, append=self.step), len(self.edges) - 1), 0)

    @cached_property
    def levels(self) -> Array:
        return self.edges[:, None] + self.widths[:, None] * self.shares

    @cached_property
    def band(self) -> Indices:
        """Of each slot."""
        tops = np.where(self.shares > 0, np.append(self.edges[1:], self.end)[:, None], self.edges[:, None])
        return self.bands.reached_of(self.edges[:, None], tops)

    def through(self, values: Array) -> Piecewise:
        """The function with these values [cell, slot] at the nodes."""
        series = np.zeros((len(values) - 1, TERMS))
        series[:, : len(self._nodes)] = values[:-1, 1:] @ self.to_series
        return Piecewise(self.edges, series, rough=self.bands.process.rough)

    def densities(self, masses: Array) -> Array:
        """From masses [cell, slot]. They are 0 for an atom."""
        lengths = self.widths[:, None] * self.weights
        return np.divide(masses, lengths, out=np.zeros_like(lengths), where=lengths > 0)
