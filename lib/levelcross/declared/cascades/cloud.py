"""Very many atoms: the heavy ones at their own levels, and the light ones spread evenly over narrow cells."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from levelcross.common.arrays import Array
from levelcross.numerics import Measure, kinks, steps
from levelcross.numerics.chains import Flags

NO_LEVELS = np.empty(0)
_NOISE = 1e-14  # in the table of a simplified cloud: a row or a column with less is rounding
_KNOT_MASS, _KNOT_RATIO = 2e-5, 1e-3  # a thinned cloud has at most this mass between two levels, and this ratio


@dataclass(frozen=True)
class Cloud:
    """An array of measures on the same levels. Each is a sum of the columns of `table`, with its weights in `mix`.

    The table has a row for each atom, and then one for each cell between the edges. A few columns serve many measures,
    as the phases of a timer differ only in how much they get.
    """

    atoms: Array
    edges: Array
    table: Array
    mix: Array  # [column, ...]

    @cached_property
    def levels(self) -> Array:
        """Of each row. A cell counts at its middle."""
        return np.append(self.atoms, (self.edges[:-1] + self.edges[1:]) / 2)

    @property
    def span(self) -> tuple[float, float]:
        ends = np.concatenate([self.atoms[:1], self.atoms[-1:], self.edges[:1], self.edges[-1:]])
        return ends.min(), ends.max()

    @property
    def cells(self) -> Array:
        return self.table[len(self.atoms) :]

    @property
    def masses(self) -> Array:
        return np.tensordot(self.table.sum(axis=0), self.mix, 1)

    @property
    def misses(self) -> Array:
        """How far each measure's cdf may be off for what is spread. A lone step between two cells is no miss."""
        widths = np.diff(self.edges)[:, None]
        rises = np.abs(np.diff(self.cells / widths, axis=0)) * np.minimum(widths[:-1], widths[1:])
        return np.tensordot(np.minimum(rises[:-1], rises[1:]).max(axis=0, initial=0), np.abs(self.mix), 1) / 2

    def above(self, x: Array) -> Array:
        """The mass [x, ...] above each level."""
        mass = _tails(self.table[: len(self.atoms)])[self.atoms.searchsorted(x, side="right")]
        return np.tensordot(mass + self.cells_above(x) if len(self.edges) else mass, self.mix, 1)

    def cells_above(self, x: Array) -> Array:
        """What the cells hold [x, column] above each level."""
        return np.column_stack([np.interp(x, self.edges, tail) for tail in _tails(self.cells).T])

    def without(self, dropped: Flags, cells: bool = True) -> "Cloud":
        """Less some of its atoms, and with or without its cells."""
        rows = np.append(~dropped, np.full(len(self.cells), cells))
        return Cloud(self.atoms[~dropped], self.edges if cells else NO_LEVELS, self.table[rows], self.mix)

    def cut(self, marks: Array) -> "Cloud":
        """With no cell across a mark, and the atoms that only rounding keeps off one moved onto it."""
        edges, cells = self.edges, self.cells
        for mark in marks[(marks > edges.min(initial=np.inf)) & (marks < edges.max(initial=0))]:
            if edges[after := edges.searchsorted(mark)] > mark:
                below = cells[after - 1] * (mark - edges[after - 1]) / (edges[after] - edges[after - 1])
                edges, cells = np.insert(edges, after, mark), np.insert(cells, after - 1, below, axis=0)
                cells[after] -= below
        return Cloud(
            kinks.snapped(self.atoms, marks), edges, np.vstack([self.table[: len(self.atoms)], cells]), self.mix
        )

    def simplified(self, units: Array | float = 1.0) -> "Cloud":
        """With the fewest columns and rows, and a table in these `units` [...] of the measures."""
        sizes = np.abs(self.table).sum(axis=0)
        used, shape = sizes > 0, self.mix.shape[1:]
        scaled = sizes[used, None] * (self.mix[used] / units).reshape(used.sum(), math.prod(shape))
        axes, lengths, _ = np.linalg.svd(scaled, full_matrices=False)
        axes, lengths = axes[:, lengths > _NOISE], lengths[lengths > _NOISE]
        table = self.table[:, used] @ (axes * lengths / sizes[used, None])
        mix = (axes.T @ scaled / lengths[:, None]).reshape(-1, *shape) * units
        at_atoms, in_cells = np.split(np.abs(table).sum(axis=1) > _NOISE, [len(self.atoms)])
        at_edges = (np.append(in_cells, False) | np.append(False, in_cells))[: len(self.edges)]
        rows = np.concatenate([np.flatnonzero(at_atoms), len(self.atoms) + np.flatnonzero(at_edges)[:-1]])
        return Cloud(self.atoms[at_atoms], self.edges[at_edges], table[rows], mix)

    def thinned(self, marks: Array) -> "Cloud":
        """A simplified cloud as fewer atoms, with the same mass and mean from each mark to the next."""
        if len(self.table) < 1 / _KNOT_MASS and not len(self.edges):
            return self
        order = self.levels.argsort(kind="stable")
        levels, table = self.levels[order], self.table[order]
        by_mass = np.diff(np.abs(table).sum(axis=1).cumsum() // _KNOT_MASS) > 0
        stretches = marks.searchsorted(levels) + marks.searchsorted(levels, side="right")
        apart = (np.diff(np.log(levels) // _KNOT_RATIO) > 0) | (np.diff(stretches) > 0)
        knots = np.unique(levels[np.append(True, by_mass | apart) | np.append(apart, True)])
        places = np.interp(levels, knots, np.arange(len(knots)))
        return Cloud(knots, NO_LEVELS, shared_out(places, table, len(knots)), self.mix)

    def single(self, masses: Array) -> "Cloud":
        """One measure on these levels."""
        return replace(self, table=masses[:, None], mix=np.ones(1))


def shared_out(places: Array, table: Array, count: int) -> Array:
    """A table on the whole numbers below `count`. Each row goes to the two beside its place, which keeps the mean."""
    below = places.astype(int)
    upper = table * (places - below)[:, None]
    return _totals(below, table - upper, count) + _totals(below + 1, upper, count)


def merged(levels: Array, table: Array) -> tuple[Array, Array]:
    """Atoms in order. Those that differ only by rounding become one."""
    order = levels.argsort(kind="stable")
    levels = levels[order]
    is_new = np.diff(levels, prepend=-np.inf) > kinks.SAME_LEVEL * levels
    return levels[is_new], _totals(is_new.cumsum() - 1, table[order], int(is_new.sum()))


def _tails(table: Array) -> Array:
    return np.vstack([table, np.zeros(table.shape[1])])[::-1].cumsum(axis=0)[::-1]


def _totals(rows: Array, table: Array, count: int) -> Array:
    return np.column_stack([np.bincount(rows, column, count)[:count] for column in table.T]).astype(float)


def as_measure(clouds: list[Cloud]) -> Measure:
    """The sum of clouds that are each a `single` measure."""
    atoms, weights = merged(
        np.concatenate([NO_LEVELS, *(cloud.atoms for cloud in clouds)]),
        np.vstack([np.empty((0, 1)), *(cloud.table[: len(cloud.atoms)] for cloud in clouds)]),
    )
    density, held = None, weights[:, 0] > 0
    if spread := [cloud for cloud in clouds if cloud.cells.any()]:
        edges = np.unique(np.concatenate([cloud.edges for cloud in spread]))
        heights = np.zeros(len(edges) - 1)
        for cloud in spread:
            places = edges.searchsorted(cloud.edges)
            heights[places[0] : places[-1]] += np.repeat(cloud.cells[:, 0] / np.diff(cloud.edges), np.diff(places))
        density = steps(edges, heights, rough=True)
    return Measure(density, atoms[held], weights[held, 0])
