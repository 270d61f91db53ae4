"""The turns of the fine grid and the mesh."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from levelcross.common.arrays import Array
from levelcross.declared.balance import PANEL
from levelcross.declared.cascades import NO_LEVELS, Cloud
from levelcross.declared.crossings import TO_SERIES
from levelcross.declared.elimination import Factorisation
from levelcross.declared.mesh import WEIGHTS, Mesh
from levelcross.declared.polish.grid import Grid, Spacing
from levelcross.declared.polish.sweeps import Sweeps
from levelcross.declared.review import Review
from levelcross.declared.solution import Solution
from levelcross.numerics import Measure, extent, kinks, resolution, stability
from levelcross.numerics.panels import TERMS

_MOST_FLOATS, _MOST_JOBS = 120_000_000, 300_000_000  # about a gigabyte; from slot to slot, in one sweep
_FLOATS_PER_SLOT, _FLOATS_PER_STATE = 50, 14  # and for each state in it
_JOBS_BEYOND = 2  # the grid goes on for this many of the longest jobs
_MARGIN = 100  # the cycles stop when they change the law by this much less than is promised
_TAIL_SLACK = resolution.ROUGH_ACCURACY / resolution.ACCURACY  # a tail is promised six digits
_MOST_CYCLES, _STALLED = 60, 0.8  # each must reduce the change to this share of the last but one


@dataclass
class Polished:
    """The masses [cell, slot, state] on a grid. Above its end, the mesh's `solution` holds."""

    grid: Grid
    masses: Array
    falling: Array  # [band, state]: the flux down to each mark
    work: float  # that is done on the grid, per unit of time
    solution: Solution
    errors: Array  # of the probabilities given each mode, and of all together

    @property
    def end(self) -> float:
        """The mesh's cells count from here on."""
        return _handover(self.grid, self.solution.mesh)

    def beyond(self, cloud: Cloud) -> Cloud:
        """What the grid does not hold of it."""
        is_beyond = cloud.levels > self.grid.end * (1 + kinks.SAME_LEVEL)
        return replace(cloud, table=cloud.table * is_beyond[:, None])

    @property
    def cloud(self) -> Cloud:
        """With an atom at each node, which is exact for integrals."""
        count, held = self.masses.shape[2], self.masses.any(axis=2)
        return Cloud(self.grid.levels[held], NO_LEVELS, self.masses[held], np.eye(count))

    def measure(self, pick: Array) -> Measure:
        """Weighted by a sum of rates [event, state]."""
        grid = self.grid
        masses = (grid.bands.process.tabulate(grid.levels)[1] @ pick * self.masses).sum(axis=2)
        held = masses[:, 0] > 0
        return Measure(grid.through(grid.densities(masses)), grid.edges[held], masses[held, 0])


def _handover(grid: Grid, mesh: Mesh) -> float:
    return grid.end * (1 - 2 * kinks.SAME_LEVEL) if grid.end < mesh.top else math.inf


def _grid_past(level: float, review: Review, spacing: Spacing) -> Grid | None:
    """Up to the top, or else to a step of the lattice that is no mark. There is none if it would be too large."""
    mesh, process, states = review.mesh, review.process, review.solution.states
    longest = max(law.measure.atoms[-1] for law in process.laws)
    origin, needed = mesh.low[0], level + _JOBS_BEYOND * longest
    ends = origin + spacing.step * (math.ceil((needed - origin) / spacing.step) + np.arange(len(mesh.points) + 1))
    ends = kinks.snapped(ends, mesh.points)
    grid = Grid(mesh.bands, spacing, origin, min(ends[~np.isin(ends, mesh.points)][0], mesh.top))
    has_own_tables = any(event.rate.opaque for event in process.events)
    tables = 4 * states.count * (2 * states.count + len(states.law)) * has_own_tables
    floats = grid.size * (_FLOATS_PER_SLOT + _FLOATS_PER_STATE * states.count + tables)
    jobs = grid.size * sum(len(process.laws[law].measure.atoms) for law in states.law)
    return grid if floats <= _MOST_FLOATS and jobs <= _MOST_JOBS else None


def polished(review: Review, spacing: Spacing, level: float) -> Polished | None:
    """A solution with the promised digits up to a level, if the cycles find one."""
    if not (grid := _grid_past(level, review, spacing)):
        return None
    cycles = _Cycles(grid, Factorisation(review.mesh.cut(np.array([grid.end])), review.solution.balances))
    changes, accuracy = [math.inf, math.inf], resolution.accuracy(review.process.rough)
    enough = accuracy / max(_MARGIN, stability.memory(review.mesh.bands.load, math.inf))
    for _ in range(_MOST_CYCLES):
        changes.append(float((errors := cycles.turn())[review.has_mass].max()))
        if changes[-1] < enough or changes[-1] > _STALLED * changes[-3]:
            break
    errors = np.maximum(errors, cycles.unresolved())
    return cycles.result(errors) if errors[review.has_mass].max() <= accuracy else None


class _Cycles:
    """The mass that moves on the grid, and the mesh's solution, which are corrected together."""

    def __init__(self, grid: Grid, factorisation: Factorisation) -> None:
        self._grid, self._factorisation, self._solution = grid, factorisation, factorisation.solution
        mesh, states = self._solution.mesh, self._solution.states
        self._sweeps = Sweeps(grid, states, is_closed=grid.end == mesh.top)
        self._above = int(mesh.low.searchsorted(_handover(grid, mesh)))  # the first cell that is left to the mesh
        self._to_mesh = _lagrange_polynomials(grid, mesh)
        self._moving = self._on_grid(self._solution.masses)
        self._masses = np.zeros_like(self._moving)
        self._modes = np.column_stack([states.in_mode, np.ones(states.count)])

    def _on_grid(self, masses: Array) -> Array:
        """The part of the mesh's masses that moves."""
        grid, widths = self._grid, self._solution.mesh.widths
        densities = masses / (WEIGHTS * np.where(widths > 0, widths, np.inf)[:, None])[..., None]
        values = (self._to_mesh.T @ densities.reshape(-1, masses.shape[2])).reshape(self._sweeps.speeds.shape)
        return values * (grid.widths[:, None] * grid.weights)[..., None] * (self._sweeps.speeds > 0)

    def turn(self) -> Array:
        """Sweep, and correct. Returns how much the law given each mode has changed, and that of all together."""
        solution, sweeps, above = self._solution, self._sweeps, self._above
        is_open, widths = above < len(solution.masses), solution.mesh.widths
        from_above = PANEL.leave @ (solution.masses * solution.speeds)[above] / widths[above] if is_open else 0.0
        _, inflow, _ = sweeps.up(self._moving)
        moving = sweeps.down(inflow, np.asarray(from_above))
        at_rest, next_inflow, passing = sweeps.up(moving)
        sources = (self._to_mesh @ (next_inflow - inflow).reshape(-1, inflow.shape[2])).reshape(solution.masses.shape)
        if is_open:  # what passes the end must come back
            sources[above] += np.outer(WEIGHTS, from_above * (passing / (np.sum(from_above) or 1) - 1))
        before, self._masses, self._swept = self._masses, moving + at_rest, solution
        masses, jobs = self._factorisation.response(sources)
        self._moving = moving + self._on_grid(masses)
        self._solution = replace(solution, masses=solution.masses + masses, jobs=solution.jobs + jobs)
        return self._change(before)

    def _change(self, before: Array) -> Array:
        """Of all the mass, or of a tail if that is more beside the digits that it is promised."""
        moved = np.abs(self._masses - before * (self._masses.sum() / (before.sum() or 1)))
        moved, tails = ((each.sum(axis=1) @ self._modes)[::-1].cumsum(axis=0) for each in (moved, self._masses))
        totals = np.abs(tails[-1]) + resolution.UNDERFLOW
        if self._grid.bands.process.rough:
            return moved[-1] / totals
        return (moved / (_TAIL_SLACK * tails / totals).clip(_TAIL_SLACK * extent.TRUSTED_TAIL, 1)).max(axis=0) / totals

    def unresolved(self) -> float:
        """What the cells miss: of the density, and of the user's functions at the mesh's nodes, which follow those."""
        grid, solution, masses = self._grid, self._solution, self._masses.sum(axis=2)
        terms = np.abs(grid.densities(masses)[:, 1:] @ grid.to_series)
        misses = [(terms[:, -1] / np.maximum(terms[:, 0], masses.sum() / grid.bands.process.scale)).max()]
        nodes, masses = solution.mesh.nodes[: self._above], np.abs(solution.masses[: self._above]).sum(axis=2)
        masses = masses * (solution.mesh.widths[: self._above, None] > 0)
        for function in grid.bands.process.opaque:
            fitted, values = grid.through(function.unchecked(grid.levels))(nodes), function.unchecked(nodes)
            misses.append((np.abs(fitted - values) * masses).sum() / ((values * masses).sum() + resolution.UNDERFLOW))
        return max(misses)

    def result(self, errors: Array) -> Polished:
        grid, sweeps = self._grid, self._sweeps
        falling = np.zeros((len(grid.bands.low), self._masses.shape[2]))
        falling[grid.band[sweeps.on_marks, 0]] = sweeps.falling(self._masses)
        return Polished(grid, self._masses, falling, float((self._masses * sweeps.speeds).sum()), self._swept, errors)


def _lagrange_polynomials(grid: Grid, mesh: Mesh) -> sparse.csc_array:
    """Those of the mesh's nodes, at the grid's slots. An atom on an edge goes to the point there, or else below it."""
    levels, is_atom = grid.levels.ravel(), np.resize(grid.shares == 0, grid.levels.size)
    cells = np.where(is_atom, mesh.nudged_tops.searchsorted(levels), mesh.high.searchsorted(levels))
    cells = cells.clip(max=len(mesh.low) - 1)
    widths = mesh.widths[cells]
    values = chebyshev.chebvander(2 * (levels - mesh.low[cells]) / np.where(widths > 0, widths, 1) - 1, TERMS - 1)
    values = values @ TO_SERIES.T
    values[widths == 0] = np.eye(TERMS)[0]
    rows = (TERMS * cells[:, None] + np.arange(TERMS)).astype(np.int32)
    starts = TERMS * np.arange(len(levels) + 1, dtype=np.int32)
    return sparse.csc_array((values.ravel(), rows.ravel(), starts), shape=(mesh.nodes.size, len(levels)))
