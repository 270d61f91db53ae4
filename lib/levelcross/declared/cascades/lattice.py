"""A cascade on a lattice, level by level. Nothing is subtracted, so its tail keeps all digits."""

from fractions import Fraction

import numpy as np

from levelcross.common.arrays import Array
from levelcross.declared.bands import Bands
from levelcross.declared.cascades.cloud import NO_LEVELS, Cloud
from levelcross.declared.cascades.landing import Flows, transfers
from levelcross.declared.states import States
from levelcross.numerics import kinks

MOST_LEVELS, _MOST_WORK = 150_000, 1_000_000_000  # and terms: a few seconds. The mesh gets the rest, and smears it
_LEVELS_AT_ONCE = 512
_ON_LATTICE = 1e-6  # of a step
_FINEST = 2**21  # steps to the median size. Rounding to less leaves no ripple that matters


def step_of(sizes: Array) -> float | None:
    """The largest unit of which all sizes are multiples, if there is one."""
    unit, parts = sizes[len(sizes) // 2], 1
    while len(off := (steps := sizes / unit * parts)[np.abs(steps - steps.round()) > _ON_LATTICE]):
        divisors = (Fraction(off[0]).limit_denominator(2**n).denominator for n in range(_FINEST.bit_length()))
        parts *= next((q for q in divisors if abs(off[0] * q - round(off[0] * q)) <= _ON_LATTICE), _FINEST + 1)
        if parts > _FINEST:
            return None
    return float(unit / parts)


def follow(bands: Bands, states: States, mark: float, sizes: Cloud, step: float) -> Flows:
    channels, chances, strides = len(states.law), sizes.table @ sizes.mix, np.round(sizes.atoms / step).astype(int)
    longest, most = strides[-1], min(MOST_LEVELS, _MOST_WORK // (chances.size * channels))
    levels = kinks.snapped(mark + step * np.arange(most + longest), bands.marks)
    sent = np.zeros((longest + len(levels), channels, channels))  # [level, first job, this job], after some room
    sent[longest], rows = np.eye(channels), []
    to_mesh = np.pad(np.eye(states.count)[states.target], [(0, 0), (states.count, channels)])
    for first in range(1, len(levels), _LEVELS_AT_ONCE):
        if sent[first : first + longest].sum() < bands.process.negligible:
            break
        kinds, parts = transfers(bands, states, levels[first : first + _LEVELS_AT_ONCE])
        joined = np.concatenate(parts, axis=2)
        for n, kind in enumerate(kinds.tolist(), first):
            landed = np.einsum("sfc,sc->fc", sent[longest + n - strides], chances)
            rows.append(landed @ (joined[kind] if n < most else to_mesh))
            sent[longest + n] = rows[-1][:, 2 * states.count :]
    tables = np.split(np.array(rows), [states.count, 2 * states.count], axis=2)
    at_rest, entering, later = (_as_cloud(levels[1 : len(rows) + 1], table) for table in tables)
    return Flows([at_rest], [entering], [later])


def _as_cloud(levels: Array, table: Array) -> Cloud:
    """With a column for each measure that has any mass."""
    held, used = table.any(axis=(1, 2)), table.any(axis=0)
    mix = np.zeros((used.sum(), *used.shape))
    mix[:, used] = np.eye(len(mix))
    return Cloud(levels[held], NO_LEVELS, table[held][:, used], mix)
