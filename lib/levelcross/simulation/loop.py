"""The one compiled loop that runs every queue, and those that follow the customers along its path."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross.common.arrays import Array, Indices
from levelcross.common.compiled import inlined, lean
from levelcross.simulation.tables import BREAKS, JOINING, Table

# Decimals do not add up exactly: 0.1 + 0.2 > 0.3. So the loop keeps a bound on the workload's rounding error, its
# slack, and takes a workload that is within it of a threshold, of a patience or of 0 to be on it.
STEP_ROUNDING = 4 * sys.float_info.epsilon  # what one step adds to the slack, relative to the workload
MOST_SLACK = 1e-7  # relative to the workload; or it would grow for ever in a queue that never empties
TIE = 1e-11  # elsewhere, numbers are equal if they differ by less than this share: the rounding of 100,000 sums
LEFT_AT_THE_END = 0.01  # of the last workload, at a speed such as r(x) = x, which takes for ever to empty the queue

DONE, FULL, ABOVE_THE_TABLE, AT_REST, GOING_ROUND = range(5)  # why the loop returns
EXPONENTIALS, UNIFORMS = -2, -1  # the last two pools of draws; the others are those of the events
INDEX = 2**31 - 1  # a mask that shows the compiler that an index is not negative, which saves a third of the code


class State(NamedTuple):
    """Where a run stands, and what `Steps` carries from one row to the next."""

    level: float = 0.0
    slack: float = 0.0
    mode: int = 0
    before: int = -1
    timer: float = math.nan  # the time left on it, or NaN if the mode has just been entered
    since: float = 0.0
    age: float = math.nan
    peak: float = 0.0
    last_after: float = 0.0
    job: int = 0  # how many customers of the chunk have come


class Steps(NamedTuple):
    """The stretches of a path from one event to the next."""

    start: Array  # the workload falls from here
    end: Array
    duration: Array
    since: Array  # the time from the latest arrival to the start
    age: Array  # the same from the latest arrival that found the queue empty; NaN before the first
    peak: Array  # the largest workload in that time
    mode: Indices
    before: Indices  # the mode of the latest step that took time


class Jobs(NamedTuple):
    """What happened to each customer."""

    found: Array
    after: Array
    size: Array  # before any cut by the capacity
    step: Indices  # which ends with its arrival
    over: NDArray[np.bool_]  # whether it found more than its limit


class Customers(NamedTuple):
    """One who finds at most its limit brings its size, and otherwise its other size."""

    sizes: Array
    limits: Array = np.zeros(0)  # or none has a limit
    others: Array = np.zeros(0)
    notes: Array = np.zeros(0)  # what the model drew for each, such as its patience


class Given(NamedTuple):
    """Customers who come at given times."""

    gaps: Array  # before each, and inf after the last; the loop counts them down
    customers: Customers
    then: int  # the mode that a customer leads to, or -1
    then_over: int  # the same for one who finds more than its limit
    by_chance: bool  # whether the limits are uniform numbers, to hold against the table's chance to join
    blur: float  # the rounding error of a gap
    alone: bool  # whether only these count as customers, and not the jobs of the streams
    drains: bool  # whether the path goes on after the last, until the workload is at rest


class Served(NamedTuple):
    """A path in numbers of customers."""

    counts: Array  # each number present,
    stays: Array  # and how long it lasts at a steady speed
    found: Array  # by each arrival
    step: Indices  # of each departure,
    left: Array  # and the workload that it leaves


@inlined
def _search(table: Table, row: Any, x: float) -> int:
    """`searchsorted(table.points[row], x)`, from the bucket that the leading bits of x name."""
    bucket = ((np.float64(x).view(np.int64) - 1) >> table.shift) - table.first
    cell = table.starts[row, max(min(bucket, table.starts.shape[1] - 1), 0)] & INDEX
    while table.points[row, cell] < x:
        cell = cell + 1 & INDEX
    return cell


@inlined
def _locate(table: Table, level: float, slack: float, cell: int) -> tuple[int, float]:
    """The cell of a workload that was last in `cell`. One within its slack above a break is put on that break."""
    # One test for both ends: which of them a workload has passed is a toss-up that the processor would guess at.
    if min(level - slack - table.points[BREAKS, max(cell - 1, 0)], table.points[BREAKS, cell] - level) <= 0:
        cell = _search(table, BREAKS, level)
        if level <= table.points[BREAKS, max(cell - 1, 0)] + slack and level < table.points[BREAKS, cell]:
            return cell - 1 & INDEX, table.points[BREAKS, cell - 1]
    return cell, level


@inlined
def _fall(table: Table, mode: int, cell: int, level: float, slack: float, time: float) -> tuple[float, float, bool]:
    """The workload after this time, the time taken, and whether it stopped early on the floor of its band."""
    here, straight = table.cells[mode, cell], level
    if here.curved:
        straight = table.points[1 + mode, cell] - (table.points[BREAKS, cell] - level) * here.stretch
    end = straight - here.pace * time
    if not end > here.floor + slack:
        return here.floor, time if end >= here.floor - slack else (straight - here.floor) / here.pace, True
    if here.curved:
        below = _search(table, 1 + mode, end) & INDEX
        end = table.points[BREAKS, below] - (table.points[1 + mode, below] - end) * table.cells[mode, below].shrink
    return end if time > 0 else level, time, False


@inlined
def _rate(table: Table, event: Any, cell: int, level: float) -> float:
    return table.rates[event, cell, 0] - table.rates[event, cell, 1] * (table.points[BREAKS, cell] - level)


@lean
def advance(
    state: State, table: Table, given: Given, pools: Array, used: Indices, steps: Steps, jobs: Jobs
) -> tuple[int, int, Any]:
    """Write steps until all `jobs` have come, or there is no more room.

    A step ends at the floor of its band, at a given arrival, when the timer runs out, or at a chance of an event.
    Chances come at the band's bound on the total rate, and the true rates decide which event it is, if any.
    A step takes at most one draw from each pool. Gives why it returned, the number of steps, and the new state.
    """
    level, slack, mode, before, timer, since, age, peak, last_after, job = state
    cells, targets, timers, wanted = table.cells, table.targets, table.timers, len(jobs.found)
    (sizes, limits, others, _), why, step, cell = given.customers, FULL, 0, 0
    while why == FULL and step < len(steps.start):
        # The threshold rules fire until none applies.
        if level > table.top:
            why = ABOVE_THE_TABLE
            break
        cell, level = _locate(table, level, slack, cell & INDEX)
        hops, mode, cell, job, step = 0, mode & INDEX, cell & INDEX, job & INDEX, step & INDEX
        while cells[mode, cell].next_mode != mode and hops <= len(timers):
            mode, timer, hops = cells[mode, cell].next_mode & INDEX, math.nan, hops + 1
        if hops > len(timers) or (job == wanted and not given.drains):
            why = GOING_ROUND if hops > len(timers) else DONE
            break
        if math.isnan(timer):
            timer = math.inf
            if timers[mode] >= 0:
                timer = pools[timers[mode], used[timers[mode]]]
                used[timers[mode]] += 1

        # How long until something happens?
        mode &= INDEX
        here, gap = cells[mode, cell], given.gaps[job]
        if abs(timer - gap) <= given.blur + TIE * min(timer, gap):
            timer = gap
        duration = min(gap, timer)
        if here.bound > 0:
            duration = min(duration, pools[EXPONENTIALS, used[EXPONENTIALS]] / here.bound)
            used[EXPONENTIALS] += 1
        if gap == math.inf and not (here.can_arrive and job < wanted):
            lingers = here.curved and cells[mode, 1].pace == 0 and cells[mode, 2].pace > 0
            if not here.can_fall or (job == wanted and lingers and level <= LEFT_AT_THE_END * last_after):
                why, duration = AT_REST, 0.0

        # The workload falls until then.
        end, lands = level, False
        if here.pace > 0 and why != AT_REST:
            slack = min(slack + STEP_ROUNDING * level, MOST_SLACK * level)
            if given.blur > 0 and here.pace < math.inf:
                slack = max(slack, given.blur * here.pace)
            end, duration, lands = _fall(table, mode, cell, level, slack, duration)
        before, peak = mode if before < 0 else before, max(peak, level)
        steps.start[step], steps.end[step], steps.duration[step] = level, end, duration
        steps.since[step], steps.age[step], steps.peak[step] = since, age, peak
        steps.mode[step], steps.before[step] = mode, before
        level, before, step = end, mode if duration > 0 else before, step + 1
        since, age, timer, given.gaps[job] = since + duration, age + duration, timer - duration, gap - duration
        if lands or why == AT_REST:
            continue  # so at a tie, a departure or a threshold comes before an arrival or a timer

        # The event happens: it may lead to another mode, and bring a job.
        target, size, over, is_customer = mode, math.nan, False, True
        if timer == 0:
            target = targets[mode, timers[mode]]
        elif duration == gap:
            size, target = sizes[job], given.then
            if len(limits):
                over = level > limits[job] + slack
                if given.by_chance:
                    cell, level = _locate(table, level, slack, cell)
                    over = limits[job] >= _rate(table, JOINING, cell, level)
                size, target = (others[job], given.then_over) if over else (size, target)
        else:
            cell, level = _locate(table, level, slack, cell)
            draw = pools[UNIFORMS, used[UNIFORMS]] * here.bound
            used[UNIFORMS] += 1
            for event in range(0 if job < wanted else table.streams, targets.shape[1]):
                draw -= _rate(table, event, cell, level) if targets[mode, event] >= 0 else 0.0
                if draw < 0:
                    target = targets[mode, event]
                    if event < table.streams:
                        size, is_customer = pools[event, used[event]], not given.alone
                        used[event] += 1
                    break
        if target >= 0 and target != mode:
            mode, timer = target, math.nan
        if size >= 0:
            if level == 0:
                age, peak, slack = 0.0, 0.0, 0.0
            slack += STEP_ROUNDING * (level + size)
            last_after = min(level + size, table.capacity)
            jobs.found[job], jobs.after[job], jobs.size[job] = level, last_after, size
            jobs.step[job], jobs.over[job] = step - 1, over
            level, since, job = last_after, 0.0, job + is_customer
    return why, step, (level, slack, mode, before, timer, since, age, peak, last_after, job)


@lean
def follow(steps: Steps, arrivals: Indices, work: Array, served: Served) -> tuple[int, int]:
    """Serve the customers in order of arrival. `work` is what those present brought, and then what the others bring.

    Gives the numbers of stays and of departures that it wrote.
    """
    counts, stays = served.counts, served.stays
    head, tail, job, stay = 0, len(work) - len(arrivals), 0, 0
    behind = 0.0  # the head leaves when only the work behind it is left
    for waiting in range(1, tail):
        behind += work[waiting]
    for step in range(len(steps.start)):
        head, tail, job, stay = head & INDEX, tail & INDEX, job & INDEX, stay & INDEX
        level, end, time = steps.start[step], steps.end[step], steps.duration[step]
        slowness, tie = time / (level - end) if level > end else 0.0, TIE * level
        while head < tail and (behind >= end - tie or end == 0):
            left = end if behind <= end + tie else min(behind, level)
            counts[stay], stays[stay] = tail - head, time if left == end and level > end else (level - left) * slowness
            served.step[head], served.left[head] = step, left
            level, time, head, stay = left, time - stays[stay], head + 1, stay + 1
            behind = behind - work[head] if tail - head > 1 else 0.0
        counts[stay], stays[stay] = tail - head, time
        stay += time > 0
        if job < len(arrivals) and arrivals[job] == step:
            behind += work[tail] if head < tail else 0.0
            served.found[job] = tail - head
            tail, job = tail + 1, job + 1
    return stay, head


@lean
def moving_sums(work: Array, sums: Array) -> float:
    """For each of the last `len(sums)` customers, sum the work of as many before it as the first has. Gives all work.

    Each sum is a difference of two running totals. With `np.cumsum` they would take a tenth of a run's time.
    """
    ahead, leading, trailing = len(work) - len(sums), 0.0, 0.0
    for i in range(ahead):
        leading += work[i]
    for i in range(len(sums)):
        sums[i] = leading - trailing
        leading, trailing = leading + work[i + ahead & INDEX], trailing + work[i]
    return leading
