"""Sample paths, for figures."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from levelcross.common.arrays import Array
from levelcross.common.checks import integer
from levelcross.models import GM1, AdaptableSpeed, Balking, DelayedSpeedUp, Model, TwoStageGM1
from levelcross.simulation.loop import Jobs, Steps
from levelcross.simulation.plans import Plan, plan_for
from levelcross.simulation.process import Process, Record, Stretch, generator

if TYPE_CHECKING:
    import pandas as pd

MOST_CUSTOMERS = 2 * 10**6  # such a path takes about 1 GB,
MOST_STEPS = 10**7  # and so does this
CURVE_POINTS = 40_000  # about as many draw the curves of a path, with from 4 to 32 for a step
FEWEST_PIECES, MOST_PIECES = 4, 32


@dataclass(frozen=True, eq=False)
class SamplePath:
    """The corners of a path: `ax.plot(path.time, path.level)` draws it, jumps included.

    `speed` is the speed or service rate from each point on, and 0 while the queue is empty. `mode` is the name of the
    mode from each point on. `customers` has a row for each arrival, with NaN for what never happened to it.
    """

    time: Array
    level: Array
    speed: Array
    customers: "pd.DataFrame"
    mode: NDArray[np.str_]

    def __repr__(self) -> str:
        columns = ", ".join(self.customers.columns)
        return f"<sample path up to time {self.time[-1]:.4g}: {len(self.customers):,} customers with {columns}>"


def sample_path(
    model: Model,
    customers: int = 20,
    seed: int = 0,
    *,
    arrivals: ArrayLike | None = None,
    sizes: ArrayLike | None = None,
) -> SamplePath:
    """One path of a model at any load, from an empty queue at time 0 until it empties after the last arrival.

    The level is the workload (in `GM1` a time, set-up included), or for `TwoStageGM1` the number present.
    If the queue can no longer empty, or gets no more arrivals, the path ends where it comes to rest.
    With `arrivals` and `sizes` the path follows that record, as `replay` does, and `customers` is not used.

    The table of customers has `arrival`, `size`, the level `found` and the level `after`, `service_start`
    and `departure`. Where the model has them it adds `joined`, `patience`, `lost` (work), `speed`, and
    `setup_start` and `setup_end` in the row of the customer who caused the set-up.

    Examples
    --------
    >>> from levelcross import FiniteDam
    >>> path = sample_path(FiniteDam(arrival_rate=1, service=1, capacity=3), arrivals=[1, 2], sizes=[2, 4])
    >>> path.time.tolist(), path.level.tolist()
    ([0.0, 1.0, 1.0, 2.0, 2.0, 5.0], [0.0, 0.0, 2.0, 1.0, 3.0, 0.0])
    >>> path.customers.lost.tolist()
    [0.0, 2.0]
    """
    import pandas as pd  # slow to import, and solving a model does not need it

    rng = generator(integer("seed", seed, least=0))
    if (arrivals is None) != (sizes is None):
        raise TypeError(f"arrivals and sizes go together, but {'sizes' if sizes is None else 'arrivals'} is None")
    record = None if arrivals is None else Record.of(arrivals, sizes)
    plan = plan_for(model, rng, record=len(record.sizes) if record else 0)
    count = len(record.sizes) if record else integer("customers", customers, most=MOST_CUSTOMERS)
    process = Process(plan.rules, rng, count)
    if record is None:
        gaps, work = process.draw(count)
        record = Record(np.cumsum(gaps), gaps, work)
    path = _whole_path(process, record)
    steps, jobs = path.steps, path.jobs
    times, work = record.times, record.sizes
    if plan.rules.gaps is None:
        times, work = np.cumsum((steps.since + steps.duration)[jobs.step]), jobs.size

    # When each step starts, and the last ends. Counting from the latest arrival keeps a record's times as they are.
    latest = np.searchsorted(jobs.step, np.arange(len(steps.start)))
    starts = np.minimum(np.append(0.0, times)[latest] + steps.since, np.append(times, math.inf)[latest])
    clock = np.append(starts, starts[-1])
    start, departure = _service(plan, path, times, clock)
    columns: dict[str, Any] = {"found": jobs.found, "after": jobs.after, "service_start": start, "departure": departure}
    if isinstance(model, TwoStageGM1):
        found = path.served.found.astype(int)
        columns.update(found=found, after=found + 1)
        time, level, modes, speed = _count_corners(path, times, departure[: len(path.served.step)], model)
    else:
        time, level, modes, speed = _workload_corners(path, clock)
    table = pd.DataFrame({"arrival": times, "size": work, **columns, **_own_columns(plan, path, times, clock, start)})
    return SamplePath(np.maximum.accumulate(time), level, speed, table, np.array(process.modes)[modes])


def _whole_path(process: Process, record: Record) -> Stretch:
    """All stretches as one."""
    parts, length = [], 0
    for part in process.replay(record):
        jobs = part.jobs._replace(step=part.jobs.step + length)
        parts.append([column.copy() for column in (*part.steps, *jobs, part.notes)])
        if (length := length + len(part.steps.start)) > MOST_STEPS:
            raise ValueError(f"this path has over {MOST_STEPS:,} corners; use fewer customers, from time 0")
    *columns, notes = map(np.concatenate, zip(*parts, strict=True))
    split = len(Steps._fields)
    return Stretch(Steps(*columns[:split]), Jobs(*columns[split:]), notes, process.table, True, [np.zeros(0)])


def _service(plan: Plan, path: Stretch, times: Array, clock: Array) -> tuple[Array, Array]:
    """When each customer starts and leaves."""
    steps, jobs, step, left = path.steps, path.jobs, path.served.step, path.served.left
    high, at, low = (path.table.straightened(steps.mode[step], x) for x in (steps.start[step], left, steps.end[step]))
    early = np.divide(at - low, high - low, out=np.ones(len(step)), where=high > low)
    departure = np.full(len(times), math.nan)
    leaves = np.maximum(clock[step + 1] - early * (clock[step + 1] - clock[step]), clock[step])
    departure[: len(step)] = np.maximum.accumulate(leaves)
    # A customer at the head of the queue waits until the speed is positive.
    ready, falls = np.maximum(times, np.append(0.0, departure[:-1])), np.flatnonzero(steps.end < steps.start)
    resumes = np.append(clock[falls], math.nan)[np.searchsorted(clock[falls + 1], ready, "right")]
    start = np.fmin(np.maximum(ready, resumes), departure)
    if isinstance(plan.model, Balking):
        start[jobs.over] = departure[jobs.over] = math.nan
    return start, departure


def _workload_corners(path: Stretch, clock: Array) -> tuple[Array, Array, NDArray[np.int64], Array]:
    """A row for each step holds the foot of the jump before it, its start, and points along its curve."""
    steps, table = path.steps, path.table
    curved = table.cells["curved"][steps.mode, np.searchsorted(table.points[0], steps.start)] & (steps.duration > 0)
    pieces = np.clip(CURVE_POINTS // len(curved), FEWEST_PIECES, MOST_PIECES) if curved.any() else 1
    shares = np.append(0, np.arange(pieces) / pieces)[:, None]
    levels, times = path.level_after(shares), clock[:-1] + shares * np.diff(clock)
    levels[:2] = steps.start
    speeds = table.speed(steps.mode, levels)
    levels[0, path.jobs.step + 1] = path.jobs.found
    shown = np.tile(curved, (len(shares), 1))
    shown[0] = False
    shown[0, path.jobs.step + 1] = True
    bends = np.append(True, (speeds[1, 1:] != speeds[1, :-1]) | (steps.mode[1:] != steps.mode[:-1]))
    shown[1] = shown[0] | curved | bends
    shown[1, -1] = True
    modes = np.broadcast_to(steps.mode, shown.shape)
    return times.T[shown.T], levels.T[shown.T], modes.T[shown.T], speeds.T[shown.T]


def _count_corners(path: Stretch, times: Array, departures: Array, model: TwoStageGM1) -> tuple[Any, ...]:
    """The number present before and after each arrival and departure."""
    order = np.argsort(np.append(path.served.step, path.jobs.step), kind="stable")
    changes = np.append(np.full(len(departures), -1.0), np.ones(len(times)))[order]
    counts, modes = np.cumsum(changes), path.steps.mode[np.append(path.served.step, path.jobs.step + 1)[order]]
    modes = modes * (counts > 0)
    rates = np.array(model.service_rates)[modes] * (counts > 0)
    levels = np.column_stack([counts - changes, counts]).ravel()
    corners = np.repeat(np.append(departures, times)[order], 2), levels, np.repeat(modes, 2), np.repeat(rates, 2)
    return tuple(np.append(0, column) for column in corners)


def _own_columns(plan: Plan, path: Stretch, times: Array, clock: Array, start: Array) -> dict[str, Any]:
    model, jobs, modes = plan.model, path.jobs, path.steps.mode
    if isinstance(model, AdaptableSpeed):
        return {"speed": np.array(model.speeds)[modes[jobs.step + 1]]}
    if isinstance(model, DelayedSpeedUp):
        normal, setting_up = (np.array(list(plan.rules.speeds))[modes] == mode for mode in ("normal", "set-up"))
        causes, others = normal[jobs.step] & ~normal[jobs.step + 1], np.flatnonzero(~setting_up)
        ends = others[np.searchsorted(others, jobs.step + 1)]
        begun, ended = (np.where(causes, moments, math.nan) for moments in (times, clock[ends]))
        return {"setup_start": begun, "setup_end": ended, "setup_abandoned": causes & normal[ends]}
    if isinstance(model, GM1) and model.setup and model.setup.support()[1] > 0:
        begun = np.where(jobs.over, math.nan, times)
        ended = begun + path.notes
        return {"setup_start": begun, "setup_end": ended, "service_start": np.where(jobs.over, start, ended)}
    if isinstance(model, Balking):
        return ({"patience": path.notes} if model.join_probability is None else {}) | {"joined": ~jobs.over}
    return {"lost": path.lost} if plan.rules.capacity < math.inf else {}
