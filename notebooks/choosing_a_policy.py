# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Choosing a policy
#
# A fast server answers quickly, but it draws a lot of power. A server that speeds up only when work piles up
# may keep its worst delays just as short with much less power. This notebook takes a log of requests, finds a
# cheap way to keep a promise about those delays, and tests it on unseen requests.
#
# ## The problem
#
# One server works through the requests in order of arrival. Each request has a **size**, which is the work
# that it brings, such as the number of tokens (pieces of words) that a language model must write. The
# server's **speed** is the work that it does per unit of time. The **backlog** $V$, or workload, is the work
# that has arrived and is not yet done. A request's **response time** $T$ runs from its arrival to its
# departure.
#
# A **policy** consists of a rule for choosing the speed, and the rule's **settings**. We compare a
# **constant** speed with three rules whose settings are a slow speed $r_1$, a fast speed $r_2$ and a
# threshold $K$. Each link below leads to the notebook on the paper that analyses the rule.
#
# - The [**workload-dependent**](restricted_workload.py) policy is fast exactly while the backlog exceeds $K$.
# - The [**adaptable**](adaptable_speed.py) policy looks at the backlog just after each arrival. It chooses
#   the fast speed if the backlog exceeds $K$, and it keeps its choice until the next arrival.
# - The [**delayed**](delayed_speed_up.py) policy starts a set-up when the backlog passes $K$. The server
#   stays slow for an exponentially distributed set-up time, and then runs fast until the backlog is zero.
#
# The **promise** is that at most 1% of the requests have a response time above a **target**. In other words,
# the 99th percentile of $T$ must not exceed the target. You can instead make the same promise about the
# backlog that a request finds when it arrives.
#
# The cost of a policy is its mean **power**. Let $r_0$ be the mean rate at which work arrives. At speed $r$
# the server draws the power $(r / r_0)^\alpha$, where $\alpha > 1$ is the parameter `exponent`, and when it
# is idle it draws nothing. A server that just keeps up, and is never idle, therefore draws a power of 1.
# Because power is convex in speed, no policy can draw less in the long run (Jensen's inequality).
#
# We judge a policy in two ways. A **replay**, or trace-driven simulation, applies it to the logged arrival
# times and sizes, which are called the **trace** or the **record**. The **Poisson model** is an M/G/1 queue
# with the same arrival rate and distribution of sizes, but with Poisson arrivals and independent sizes.

# %% tags=["parameters"]
# To run with other values, put them in a file: make choosing_a_policy PARAMS=my.yaml
# If you save a change here instead, `make` will overwrite the committed figures.
from typing import Optional, Union

trace: Optional[str] = None  # a log, as CSV or JSON lines; if none is given, one is made up
time_column: Union[str, int] = "TIMESTAMP"  # arrival times: timestamps, which count in seconds, or numbers
size_column: Union[str, int] = "GeneratedTokens"  # the work that each request brings
where: Optional[dict[str, str]] = None  # read only the rows with these values in these columns
exponent: float = 3.0  # power is speed ** exponent
# Set the target with one of the next three. If you give none, the target is a response time of 2.5 s.
# With your own log or parameter file, however, the default is `load: 0.785`.
response_target: Optional[float] = None  # for the response time, in the log's unit of time
backlog_target: Optional[float] = None  # for the backlog, in the unit of the sizes
load: Optional[float] = None  # the target is the 99th percentile of the M/G/1 backlog at speed r0 / load
setup_time: Optional[float] = None  # the mean delay of a speed-up; by default, five mean interarrival times
shuffles: int = 200  # how many times the requests are shuffled, to test the model
# The next five are options of lc.read_trace. Give one only if a message asks for it.
decimal: Optional[str] = None  # the decimal mark
dayfirst: Optional[bool] = None  # whether a date has its day before its month
durations: Optional[bool] = None  # whether the times are elapsed times
date: Union[str, int, None] = None  # the column of dates, if time_column has only times of day
one_day: bool = False  # whether times of day all belong to one day
customers: int = 1_000_000  # the number of requests in a simulation
seed: int = 1

# %% tags=["hide-input"]
# Imports, and the set-up of the notebook
import math
import os
from dataclasses import replace
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from IPython.display import Markdown, display
from matplotlib.figure import Figure

import levelcross as lc
from levelcross.common.checks import integer, number
from levelcross.inputs.options import Options
from levelcross.inputs.reading import load_trace
from levelcross.policies.in_model import SCALING_REQUESTS, cheapest_in_model, forecast
from levelcross.policies.on_record import (
    Record,
    cheapest_on,
    percentile_99,
    promised_values,
    replayed,
    sped_up,
)
from levelcross.policies.problem import (
    ADAPTABLE,
    BACKLOG,
    CONSTANT,
    DELAYED,
    DEPENDENT,
    RESPONSE_TIME,
    RULES,
    TAIL,
    Policy,
    Problem,
    Promise,
    rounded,
)
from levelcross.publishing import Paper, literal

paper = Paper("choosing_a_policy", customers=customers)
recommendation = display(Markdown("*The recommendation appears here once it is found.*"), display_id=True)

# %% [markdown]
# To use your own log, copy `notebooks/parameters/choosing_a_policy.yaml` to `my.yaml`, enter the log's name,
# its two columns and your target, and run `make choosing_a_policy PARAMS=my.yaml`. To try a log of real
# requests, leave the copy unchanged and run `make trace` first.
#
# ## The trace
#
# If you give no log, we make up a trace in which calm spells alternate with bursts. If $\lambda$ is the
# arrival rate and $B$ is the size of a request, then $r_0 = \lambda \mathrm{E}[B]$.


# %% tags=["hide-input"]
# Read the log of requests, or make one up
def made_up_trace(column: str | int) -> tuple[np.ndarray, np.ndarray]:
    """Calm spells of about 200 requests, and between them bursts of about 60 that come five times as fast."""
    medians = {"generatedtokens": 150, "contexttokens": 900}
    if str(column).lower() not in medians:
        raise ValueError(f"size_column is {column!r}, but no trace is given: name your log as `trace`")
    rng = np.random.default_rng(2)
    rates = np.repeat(np.tile([4, 20], 100), rng.geometric(1 / np.tile([200, 60], 100)))[:6000]
    times = np.cumsum(rng.exponential(1 / rates))
    return (times - times[0]).round(3), np.ceil(medians[str(column).lower()] * rng.lognormal(0, 0.7, 6000))


def shown(value: float, digits: int = 4) -> str:
    return f"{rounded(value, digits):,.12g}"


def span(percentages: pd.Series) -> str:
    least = f"{percentages.min():.1f}%"
    most = f"{percentages.max():.1f}%"
    return least if least == most else f"{least} to {most}"


if trace:
    how = Options(
        where=where, decimal=decimal, dayfirst=dayfirst, durations=durations, date=date, one_day=one_day
    )
    arrivals, sizes, in_seconds = load_trace(trace, time_column, size_column, how)
elif where:
    raise ValueError(f"where is {where!r}, but no trace is given: name your log as `trace`")
else:
    arrivals, sizes = made_up_trace(size_column)
    in_seconds = True
if len(sizes) < 200:
    raise ValueError(f"trace must hold at least 200 requests to show a 99th percentile, not {len(sizes)}")
if not arrivals[-1] > 0:
    raise ValueError(f"time_column {time_column!r} must span some time, but all its values are equal")
if not sizes.any():
    raise ValueError(f"size_column {size_column!r} must hold some work, but all its values are 0")
if not 1 < exponent <= 10:
    raise ValueError(f"exponent must be above 1, or speed would be free, and at most 10, not {exponent}")
integer("shuffles", shuffles, least=20)

source = literal(Path(trace).name) if trace else "a made-up trace"
work_unit = "tokens" if "tokens" in str(size_column).lower() else "work units"
time_unit = "s" if in_seconds else "time unit"
time_units = "s" if in_seconds else "time units"
speed_unit = f"{work_unit}/{time_unit}"

# %% [markdown]
# The arrays `arrivals` and `sizes` now hold the trace, with the first arrival at time 0. A `Record` keeps
# them together for a replay. For the Poisson model, our library `lc` gives `jobs`, the empirical distribution
# of the sizes.

# %%
record = Record(arrivals, sizes)
jobs = lc.Empirical(sizes)
arrival_rate = (len(arrivals) - 1) / arrivals[-1]
r0 = arrival_rate * jobs.mean()


# %% tags=["hide-input"]
# Plot the sizes and the timing of the requests
def draw_trace() -> Figure:
    fig, (left, right) = plt.subplots(1, 2, figsize=(7.5, 2.8), width_ratios=[1, 2])
    left.hist(sizes, bins=np.linspace(0, 1.02 * sizes.max(), 41), log=True)
    left.set(xlabel=f"size ({work_unit})", ylabel="requests")
    poisson = np.random.default_rng(seed).uniform(0, arrivals[-1], len(sizes))
    for times, label, colour in [(arrivals, "the record", "black"), (poisson, "Poisson arrivals", "C5")]:
        work, edges = np.histogram(times, min(100, len(sizes) // 20), (0, arrivals[-1]), weights=sizes)
        right.stairs(work / work.mean(), edges, baseline=None, label=label, color=colour, lw=1.2)
    right.set(xlabel=f"time ({time_unit})", ylabel="rate of arriving work / $r_0$", ylim=(0, None))
    right.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return fig


paper.say(
    rf"Requests arrive at the rate $\lambda$ = {shown(arrival_rate, 3)} per {time_unit}, "
    f"and they bring work at the rate $r_0$ = {shown(r0)} {speed_unit}."
)
paper.figure(
    draw_trace(),
    "trace",
    f"The {len(sizes):,} requests of {source}. The left panel shows their sizes. The right panel shows the "
    "rate at which they bring work, beside the rate that Poisson arrivals would give.",
)

# %% [markdown]
# ## The promise and the policies
#
# The next cell stores the target in `promise`, and the mean set-up time in `setup`. Set-up times are random,
# so we pool several replays of the delayed policy. Their number is `draws`, which is at most 20.

# %% tags=["hide-input"]
# Turn the parameters into a promise, and name the columns of the tables
EXAMPLE_TARGET = 2.5  # seconds, for the made-up trace
DEFAULT_LOAD = 0.785
has_parameter_file = os.environ.get("LEVELCROSS_PARAMETERS") == "user"  # make sets this


def chosen_promise() -> Promise:
    if load is not None and not 0.05 <= load <= 0.98:
        raise ValueError(f"load must be from 0.05 to 0.98, not {load}")
    if response_target is not None:
        if backlog_target is not None or load is not None:
            other = "load" if backlog_target is None else "backlog_target"
            raise ValueError(f"response_target and {other} make different promises, so give only one of them")
        if not 1e-4 <= response_target * arrival_rate <= 10_000:
            raise ValueError(
                "response_target must be from 0.0001 to 10,000 times the mean interarrival time, which is "
                f"{1 / arrival_rate:.4g} {time_units}, not {response_target:.4g}"
            )
        return Promise(RESPONSE_TIME, response_target)
    if backlog_target is not None:
        if not 0.1 <= backlog_target / sizes.mean() <= 10_000:
            raise ValueError(
                "backlog_target must be from 0.1 to 10,000 times the mean size, which is "
                f"{sizes.mean():.4g}, not {backlog_target:.4g}"
            )
        return Promise(BACKLOG, backlog_target)
    if load is None and not trace and not has_parameter_file:
        return Promise(RESPONSE_TIME, EXAMPLE_TARGET)
    baseline_load = load or DEFAULT_LOAD
    paper.say(
        "No target is given, so we take the 99th percentile of the backlog in the Poisson model, for a "
        f"constant speed at a load of {baseline_load}. To promise a response time, set `response_target`."
    )
    baseline = lc.MG1(arrival_rate=arrival_rate, service=jobs, speed=rounded(r0 / baseline_load))
    return Promise(BACKLOG, rounded(baseline.workload.ppf(1 - TAIL)))


promise = chosen_promise()
target = promise.target
usual_setup = rounded(5 / arrival_rate, 1)
setup = usual_setup if setup_time is None else number("setup_time", setup_time, zero=True)
draws = int(np.clip(200_000 // len(sizes), 1, 20))  # a long record holds enough set-ups by itself

on_backlog = promise.quantity == BACKLOG
target_unit = work_unit if on_backlog else time_units
exceed = f"{'find a backlog' if on_backlog else 'have a response time'} above {shown(target)} {target_unit}"
SETTINGS = [f"slow speed ({speed_unit})", f"fast speed ({speed_unit})", f"threshold ({work_unit})"]
ABOVE = "requests above the target (%)"
NEEDED = "speed factor needed"
THEN = "power then"


def settings(policy: Policy) -> dict[str, float]:
    fast = math.nan if policy.rule == CONSTANT else policy.fast
    return dict(zip(SETTINGS, [policy.slow, fast, policy.threshold], strict=True))


paper.say(
    f"**The promise is that at most 1% of the requests {exceed}.** "
    f"The delayed policy has a mean set-up time of {shown(setup)} {time_units}."
)

# %% [markdown]
# A `Problem` collects the traffic, the promise and the cost for the searches, whose code is in
# `lib/levelcross/policies/`.

# %%
problem = Problem(arrival_rate, jobs, promise, exponent, setup, seed, draws)

# %% [markdown]
# As the figure shows, the speed can change while a request waits. Its response time therefore depends on
# later arrivals, as well as on the backlog that it finds.

# %% tags=["hide-input"]
# Plot the rules of the three policies with two speeds
COLOUR = dict(zip(RULES, ["C6", "C0", "C2", "C1"], strict=True))
TARGET_LINE = {"color": "black", "lw": 0.8, "ls": ":"}


def draw_rules() -> Figure:
    burst = {"arrivals": [0.5, 1.5, 2.2, 3.4, 5.6, 6.8, 11], "sizes": [2, 1.5, 2.5, 3.5, 0.8, 1.5, 1.5]}
    fig, axes = plt.subplots(1, 3, figsize=(7.5, 2.3), sharex=True, sharey=True)
    for ax, rule in zip(axes, RULES[1:], strict=True):
        policy = Policy(rule, slow=0.8, fast=2, threshold=4, setup=1)
        path = lc.sample_path(problem.queue(policy), seed=3, **burst)
        ax.plot(path.time, path.level, color=COLOUR[rule])
        ax.fill_between(path.time, 8 * (path.speed == 2), step="post", color=COLOUR[rule], alpha=0.18, lw=0)
        ax.axhline(4, **TARGET_LINE)
        ax.set(title=rule, xlabel="time", xticks=[], ylim=(0, 8))
    axes[0].set(ylabel="backlog", yticks=[0, 4], yticklabels=["0", "$K$"])
    return fig


paper.figure(
    draw_rules(),
    "rules",
    "The same seven requests under three policies. Shading marks the fast speed. On the right, it is only "
    "by chance that the set-up ends with the backlog near $K$.",
)

# %% [markdown]
# ## The model's answer
#
# We begin with the Poisson model, where the mean power follows from one stationary probability. Let $p_1$ and
# $p_2$ be the long-run fractions of time that the server works at the slow and at the fast speed. The server
# is busy whenever there is a backlog, and in the long run it does all the work that arrives. Therefore
#
# $$
# p_1 + p_2 = P(V > 0), \qquad p_1 r_1 + p_2 r_2 = r_0.
# $$
#
# These two equations determine $p_1$ and $p_2$, and the mean power is then
#
# $$
# p_1 (r_1 / r_0)^\alpha + p_2 (r_2 / r_0)^\alpha. \tag{1}
# $$
#
# In the code, `problem.queue(policy)` is the Poisson model under a given `Policy`, and its `workload.sf(0)`
# is $P(V > 0)$.


# %%
def mean_power(policy: Policy) -> float:
    r1 = policy.slow
    r2 = policy.fast
    busy = problem.queue(policy).workload.sf(0)
    p2 = (r0 - r1 * busy) / (r2 - r1) if r2 != r1 else 0.0
    p1 = busy - p2
    return p1 * (r1 / r0) ** exponent + p2 * (r2 / r0) ** exponent


# %% [markdown]
# The tuple `RULES` holds the names of the four rules. For each of them, the function `cheapest_in_model`
# minimises this power subject to the promise. Its method depends on what is promised.
#
# - The distribution of the **response time** takes too long to compute hundreds of times. So the function
#   simulates one long stream of Poisson arrivals, and tunes every policy on it, by the search that is
#   [described below](#Choosing-on-the-record). The settings therefore carry a sampling error, and they meet
#   the target only approximately.
# - The distribution of the **backlog** is quick to compute. Because Poisson arrivals see time averages
#   (PASTA), the promise is that $P(V > \text{target}) \le 0.01$, and `scipy.optimize` minimises the power
#   under that constraint.

# %%
by_model = {rule: cheapest_in_model(problem, rule) for rule in RULES}
model_power = {rule: mean_power(policy) for rule, policy in by_model.items()}


# %% tags=["hide-input"]
# Tabulate the model's cheapest policies
def saving(power: float) -> float:
    """The percentage of the constant speed's power that is saved."""
    return round(100 * (1 - power / model_power[CONSTANT]), 2)


def model_row(rule: str) -> dict[str, str | float]:
    solved = forecasts[rule]
    return {
        "policy": rule,
        **settings(by_model[rule]),
        "time at fast speed (%)": math.nan if rule == CONSTANT else rounded(100 * solved.fraction_fast),
        f"mean backlog ({work_unit})": rounded(solved.backlog.mean()),
        "power": rounded(model_power[rule], 5),
        "saving (%)": saving(model_power[rule]),
    }


forecasts = {rule: forecast(problem, policy) for rule, policy in by_model.items()}
paper.table(
    pd.DataFrame(map(model_row, RULES)),
    "best_settings",
    "The cheapest settings found in the Poisson model. The saving is relative to the constant speed.",
    digits=5,
)

# %% [markdown]
# A new simulation, which uses none of the equations, checks these settings. Its power should agree with (1)
# to within a few standard errors (s.e.). The fraction of requests above the target may lie further from 1%,
# because the s.e. leaves out any error in the settings themselves.

# %% tags=["hide-input"]
# Check the model's policies by simulation
metered_customers = min(customers, 250_000)  # a whole path is kept in memory
model_speed = by_model[CONSTANT].fast
JUMP = 1.15  # in an exponential tail, the quantile 0.991 is only 1.044 times the quantile 0.989


def long_enough(promise: Promise) -> bool:
    """Whether the runs can judge a promise. The backlog takes about x**2 / E[B**2] requests to reach x."""
    return metered_customers > 100 * promise.backlog_limit(model_speed) ** 2 / jobs.moment(2)


def metered(policy: Policy, batches: int = 64) -> tuple[lc.Estimate, lc.Estimate]:
    """The mean power and the fraction of time at the fast speed on a simulated path, by batch means."""
    path = lc.sample_path(problem.queue(policy), customers=metered_customers, seed=seed)
    ends = np.linspace(0, path.customers.arrival.max(), batches + 2)[1:]  # after one batch of warm-up

    def time_average(values: np.ndarray) -> lc.Estimate:
        integral = np.cumsum(values[:-1] * np.diff(path.time))
        means = np.diff(np.interp(ends, path.time[1:], integral)) / np.diff(ends)
        return lc.Estimate(means.mean(), means.std(ddof=1) / math.sqrt(batches))

    return time_average(problem.power_at(path.speed)), time_average(path.speed > policy.slow)


def check_percentile(name: str, run: lc.Run, promise: Promise) -> None:
    """Check that the target is the 99th percentile in a run, up to the rounding of the settings."""
    with paper.caveats() as cautions:
        percentiles = promise.distribution(run).ppf(1 - TAIL * np.array([1.1, 1, 0.9]))
    if cautions:
        return
    lower, middle, upper = percentiles.value
    if upper > JUMP * lower:
        # The distribution has a gap near its 99th percentile, so a run may land on either side of it.
        simulated = np.clip(promise.target, lower, upper)
    else:
        # Settings that were tuned on simulated requests have a sampling error of their own.
        inflation = 1 if on_backlog else math.sqrt(1 + run.customers / SCALING_REQUESTS)
        simulated = lc.Estimate(middle, inflation * percentiles.stderr[1])
    paper.compare(f"{name}, the 99th percentile", promise.target, simulated, against="simulation", rtol=0.02)


def check_tail(name: str, policy: Policy, run: lc.Run, level: float) -> None:
    """Check the fraction of a run's requests that exceed a level against the solution of the model."""
    with paper.caveats() as cautions:
        simulated = promise.distribution(run).sf(level)
        try:
            solved = promise.distribution(problem.queue(policy)).sf(level)
        except ValueError as refusal:
            paper.say(f"> **Not checked with these parameters:** {name}. Reason: {literal(refusal)}.")
            return
    if not cautions:
        paper.compare(f"{name}, the fraction above {shown(level)}", solved, simulated)


def simulation_row(rule: str) -> list[str | float]:
    run = runs[rule]
    power, fraction_fast = metered(by_model[rule])
    with paper.caveats() as cautions:
        above = promise.distribution(run).sf(target)
        mean_backlog = run.workload.mean()
    if long_enough(promise) and not cautions:
        paper.compare(f"{rule}, the power", model_power[rule], power)
        paper.compare(f"{rule}, the time fast", forecasts[rule].fraction_fast, fraction_fast)
        paper.compare(f"{rule}, the mean backlog", forecasts[rule].backlog.mean(), mean_backlog)
        check_percentile(rule, run, promise)
        check_tail(rule, by_model[rule], run, target)
    percentages = [100 * above.value, 100 * above.stderr]
    return [rule, *percentages, rounded(model_power[rule], 5), power.value, power.stderr]


runs = {rule: lc.simulate(problem.queue(policy), customers, seed) for rule, policy in by_model.items()}
best_saving = saving(min(model_power.values()))
with paper.together(f"In the Poisson model, using two speeds saves up to {best_saving:.0f}% of the power."):
    # A server of constant speed r is busy for the fraction r_0 / r of the time.
    by_load = r0 / model_speed * problem.power_at(model_speed)
    paper.compare("the constant power", model_power[CONSTANT], by_load, against="a closed form", rtol=1e-4)
    simulated = pd.DataFrame(
        [simulation_row(rule) for rule in RULES],
        columns=[
            "policy",
            "above the target (%)",
            "± s.e.",
            "power by (1)",
            "simulated power",
            "± s.e. of power",
        ],
    )
paper.table(simulated, "simulation", "The model's policies, simulated with Poisson arrivals.", digits=4)
if not long_enough(promise):
    paper.say("**These simulations are too short for so high a target,** so they do not check the settings.")

# %% [markdown]
# ## Does the model's answer hold on the record?
#
# Real requests often come in bursts, which the Poisson model leaves out. So we replay the model's settings on
# the record, from an empty server until the last request has left. The function `replayed` gives the fraction
# of the requests above the target, the 99th percentiles, and the power, which is $\lambda$ times the mean
# energy per request.

# %%
as_given = {rule: replayed(problem, policy, record) for rule, policy in by_model.items()}


# %% tags=["hide-input"]
# Tabulate the replays, and speed each policy up until it keeps the promise
def check_replay(policy: Policy, record: Record) -> None:
    """Check one replay: its percentiles against lc.replay, and its power against the argument behind (1)."""
    result = replayed(replace(problem, draws=1), policy, record)
    queue = problem.queue(policy)
    requests = lc.sample_path(queue, seed=seed, arrivals=record.arrivals, sizes=record.sizes).customers
    busy = (requests.departure - requests.service_start).sum()
    extra_speed = policy.fast - policy.slow
    time_fast = (record.sizes.sum() - policy.slow * busy) / extra_speed if extra_speed else 0.0
    energy = (busy - time_fast) * (policy.slow / r0) ** exponent + time_fast * (policy.fast / r0) ** exponent
    power = arrival_rate * energy / len(requests)
    rounding = 1e-9 * problem.power_at(policy.fast)  # time_fast is a difference of nearly equal numbers
    run = lc.replay(queue, *record, seed=seed)
    ours = [result.backlog_p99, result.response_p99]
    theirs = [run.workload.ppf(1 - TAIL).value, run.sojourn.ppf(1 - TAIL).value]
    with paper.quiet():
        paper.compare(f"{policy.rule}, the replayed power", result.power, power, rtol=1e-6, rounding=rounding)
        paper.compare(f"{policy.rule}, the replayed percentiles", ours, theirs, rtol=1e-6)


def repair(policy: Policy | None, record: Record) -> dict[str, float]:
    """The factor by which a policy must be sped up on a record, and its power then. Blank if none will do."""
    safe = sped_up(problem, policy, record) if policy else None
    if not safe:
        return {NEEDED: math.nan, THEN: math.nan}
    check_replay(safe, record)
    return {NEEDED: safe.fast / policy.fast, THEN: replayed(problem, safe, record).power}


def replay_row(rule: str) -> dict[str, float]:
    check_replay(by_model[rule], record)
    result = as_given[rule]
    percentile = result.backlog_p99 if on_backlog else result.response_p99
    return {
        f"99th percentile ({target_unit})": percentile,
        "percentile / target": percentile / target,
        ABOVE: 100 * result.above,
        "power": result.power,
        **repair(by_model[rule], record),
    }


replays = pd.DataFrame(map(replay_row, RULES), pd.Index(RULES, name="policy"))
paper.table(
    replays,
    "replay",
    "The model's settings, replayed on the record. The last two columns give the factor by which both speeds "
    "must be raised, in steps of 0.5%, to keep the promise, and the power at those speeds.",
    digits=5,
)

# %% [markdown]
# ### Is the model a guide to this trace?
#
# A finite record can miss the target by bad luck alone. So we compare ours with many Poisson records of the
# same length, all replayed at the model's constant speed. A permutation test then looks for the cause of any
# difference. We shuffle the sizes, the interarrival times, or both, and if the mean wait changes, then
# their order matters. Shuffling as pairs keeps each size with the interarrival time before it.

# %% tags=["hide-input"]
# Shuffle the trace, to see which of the model's assumptions fails
POISSON = "Poisson arrivals, sizes shuffled"
SHUFFLED = "interarrival times and sizes shuffled"
# The first request gets the mean interarrival time.
interarrivals = np.diff(arrivals, prepend=-1 / arrival_rate)
repeats = min(shuffles, max(20, 5_000_000 // len(sizes)))  # a long trace needs fewer


def lindley(interarrivals: np.ndarray, sizes: np.ndarray, speed: float) -> tuple[np.ndarray, np.ndarray]:
    """The backlogs found and the response times at a constant speed, by Lindley's recursion.

    In closed form, a backlog is the height of a random walk above its lowest point so far.
    """
    walk = np.cumsum(np.append(0, sizes[:-1] - speed * interarrivals[1:]))
    found = walk - np.minimum.accumulate(walk)
    return found, (found + sizes) / speed


def wait_and_p99(interarrivals: np.ndarray, sizes: np.ndarray) -> dict[str, float]:
    found, response_times = lindley(interarrivals, sizes, model_speed)
    return {"wait": found.mean() / model_speed, "p99": percentile_99(found if on_backlog else response_times)}


def shuffled_records(rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    mixed = rng.permutation
    makers = {
        POISSON: lambda: (rng.exponential(1 / arrival_rate, len(sizes)), mixed(sizes)),
        SHUFFLED: lambda: (mixed(interarrivals), mixed(sizes)),
        "shuffled as pairs": lambda: np.stack([interarrivals, sizes])[:, mixed(len(sizes))],
        "only interarrival times shuffled": lambda: (mixed(interarrivals), sizes),
        "only sizes shuffled": lambda: (interarrivals, mixed(sizes)),
    }
    return {
        name: pd.DataFrame(wait_and_p99(*make()) for _ in range(repeats)) for name, make in makers.items()
    }


def waits_table() -> pd.DataFrame:
    exact = {"model": pollaczek_khinchine, "recorded order": recorded["wait"]}
    rows = [[name, wait, math.nan, math.nan] for name, wait in exact.items()]
    for name, results in experiments.items():
        rows.append([name, results.wait.mean(), *results.wait.quantile([0.025, 0.975])])
    columns = ["experiment", f"mean wait ({time_unit})", "2.5% quantile", "97.5% quantile"]
    return pd.DataFrame(rows, columns=columns)


def model_verdict() -> tuple[str, str]:
    """How good a guide the model is, and the evidence."""
    p99 = recorded["p99"]
    poisson = experiments[POISSON].p99
    shuffled = experiments[SHUFFLED].p99.mean()
    low, high = poisson.quantile([0.025, 0.975])
    evidence = (
        f"At the model's constant speed, the record's 99th percentile is {p99 / target:.2f} times the "
        f"target. For 95% of the Poisson records, this ratio is {low / target:.2f} to {high / target:.2f}."
    )
    if low / 1.1 <= p99 <= 1.1 * high:  # a miss of a tenth is no reason to drop a model
        return "a fair guide", evidence
    far_above = p99 > poisson.max() and as_given[CONSTANT].above > 0.1
    far_below = p99 < min(poisson.min(), target / 2)
    order_matters_most = abs(p99 - shuffled) > abs(shuffled - poisson.mean())
    cause = "order of the requests" if order_matters_most else "distribution of the interarrival times"
    evidence += f" Our record differs from them mainly because of the {cause}."
    return "no guide" if far_above or far_below else "only a rough guide", evidence


pollaczek_khinchine = arrival_rate * jobs.moment(2) / (2 * model_speed * (model_speed - r0))
recorded = wait_and_p99(interarrivals, sizes)
experiments = shuffled_records(np.random.default_rng(seed))
with paper.quiet():
    solved_wait = forecasts[CONSTANT].backlog.mean() / model_speed
    paper.compare("the model's mean wait", pollaczek_khinchine, solved_wait, rtol=1e-4)
    replayed_wait = lc.replay(problem.queue(by_model[CONSTANT]), *record).waiting.mean().value
    paper.compare("the record's mean wait", recorded["wait"], replayed_wait, rtol=1e-6)
    paper.compare("the record's 99th percentile", recorded["p99"], replays.iloc[0, 0], rtol=1e-6)
paper.table(
    waits_table(),
    "shuffles",
    "The mean waiting time at the model's constant speed. The first row is the Pollaczek-Khinchine formula. "
    f"Each random experiment is repeated {repeats} times, and the quantiles are those of its results.",
    digits=3,
)
verdict, evidence = model_verdict()
paper.say(evidence)

# %% [markdown]
# ## Choosing on the record
#
# A replay is so quick that we can tune the policies on the record itself. If we fix the threshold and the
# ratio $r_2 / r_1$, then bisection finds the least $r_1$ that keeps the promise. So `cheapest_on` need only
# search a grid of thresholds and ratios. It computes the power at nine points spread over the grid, and at
# the point nearest to the model's settings. From the best of those, it moves to a cheaper neighbour until
# there is none. This method is called compass search.

# %%
by_record = {rule: cheapest_on(problem, rule, record, start=by_model[rule]) for rule in RULES}


# %% tags=["hide-input"]
# Tabulate the cheapest policies on the record, and check them
def outcome(policy: Policy | None, record: Record) -> dict[str, float]:
    """A row of a table, which is blank if there is no policy."""
    if not policy:
        return dict.fromkeys([*SETTINGS, "power", ABOVE], math.nan)
    check_replay(policy, record)
    result = replayed(problem, policy, record)
    return settings(policy) | {"power": result.power, ABOVE: 100 * result.above}


def check_constant_speed(policy: Policy) -> None:
    result = replayed(problem, policy, record)
    found, response_times = lindley(interarrivals, sizes, policy.fast)
    sentence = (
        f"The least constant speed that keeps the promise is {shown(policy.fast / r0, 3)} times $r_0$, "
        f"so the server is idle for {1 - r0 / policy.fast:.0%} of the time."
    )
    with paper.together(sentence):
        power = (policy.fast / r0) ** (exponent - 1)
        paper.compare("its power", result.power, power, against="a closed form", rtol=1e-6)
        percentiles = [percentile_99(found), percentile_99(response_times)]
        ours = [result.backlog_p99, result.response_p99]
        paper.compare("its percentiles", ours, percentiles, against="Lindley's recursion", rtol=1e-6)


on_record = pd.DataFrame([outcome(by_record[rule], record) for rule in RULES], pd.Index(RULES, name="policy"))
paper.table(
    on_record, "on_the_record", "The cheapest settings found that keep the promise on the record.", digits=5
)
if by_record[CONSTANT]:
    check_constant_speed(by_record[CONSTANT])

# %% [markdown]
# The next table compares the response times under all the settings so far. It also gives the backlog, which
# is the other quantity that you can promise to limit.


# %% tags=["hide-input"]
# Tabulate the 99th percentile of the response time under each policy
def percentile_row(rule: str) -> list[float]:
    with paper.caveats():
        in_model = runs[rule].sojourn.ppf(1 - TAIL).value
    row = [rounded(in_model, 3), as_given[rule].response_p99]
    if not by_record[rule]:
        return [*row, math.nan, math.nan]
    result = replayed(problem, by_record[rule], record)
    promised = result.backlog_p99 if on_backlog else result.response_p99
    with paper.quiet():
        paper.compare(f"{rule}, the promise on the record", max(promised, target), target, rtol=1e-6)
    return [*row, result.response_p99, result.backlog_p99]


RESPONSE = f"record's settings, replayed ({time_units})"
percentiles = pd.DataFrame(
    map(percentile_row, RULES),
    pd.Index(RULES, name="policy"),
    [
        f"model's settings, Poisson arrivals ({time_units})",
        f"model's settings, replayed ({time_units})",
        RESPONSE,
        f"backlog with the record's settings ({work_unit})",
    ],
)
paper.table(
    percentiles,
    "response_times",
    "The 99th percentiles of the response time and, in the last column, of the backlog that a request finds. "
    "The record's settings are those tuned on the record.",
    digits=4,
)

# %% tags=["hide-input"]
# Plot the replay of the cheapest policy, with sliders for its settings
winner = on_record.power.idxmin() if any(by_record.values()) else DEPENDENT


def draw_replay(slow_by: float = 1.0, fast_by: float = 1.0, threshold_by: float = 1.0) -> Figure:
    _, slow, fast, threshold, delay = by_record[winner] or by_model[winner]
    moved = Policy(winner, slow * slow_by, fast * fast_by, threshold * threshold_by, delay)
    titles = ["Chosen in the model", "Chosen on the record" if by_record[winner] else "No speed is enough"]
    fig, axes = plt.subplots(2, figsize=(7.5, 3.8), sharex=True, sharey=True)
    for ax, policy, title in zip(axes, [by_model[winner], moved], titles, strict=True):
        path = lc.sample_path(problem.queue(policy), seed=seed, arrivals=arrivals, sizes=sizes)
        ax.plot(arrivals, promised_values(problem, path), color=COLOUR[winner], lw=0.6)
        ax.axhline(target, **TARGET_LINE)
        result = replayed(problem, policy, record)
        ax.set(title=f"{title}: {result.above:.2%} above the target, at a power of {shown(result.power, 3)}")
    ax.set(xlabel=f"arrival time ({time_unit})", xlim=(0, arrivals[-1]))
    fig.supylabel(f"{promise.quantity} ({target_unit})", fontsize="medium")
    return fig


paper.sliders(
    draw_replay,
    "replay",
    f"The {'backlog found by' if on_backlog else 'response time of'} each request under the {winner} policy. "
    "The dotted line is the target.",
    **dict.fromkeys(["slow_by", "fast_by", "threshold_by"], (0.5, 1.5, 0.05)),
)

# %% [markdown]
# ## What is the promise worth on unseen requests?
#
# The settings that we chose on the record are bound to keep the promise there, but they may be overfitted to
# its worst bursts. A fair test is two-fold cross-validation: we tune each policy on one half of the requests,
# and replay it on the other half. This search does not start from the model's answer, because the model was
# fitted to both halves.

# %%
first, second = record.halves()
by_first_half = {rule: cheapest_on(problem, rule, first) for rule in RULES}
by_second_half = {rule: cheapest_on(problem, rule, second) for rule in RULES}


# %% tags=["hide-input"]
# Replay each policy on the half that it was not tuned on
def unseen_rows(rule: str) -> list[dict[str, str | float]]:
    folds = [("first half", by_first_half[rule], second), ("second half", by_second_half[rule], first)]
    return [
        {"policy": rule, "tuned on": name, **outcome(policy, unseen), **repair(policy, unseen)}
        for name, policy, unseen in folds
    ]


halves = pd.DataFrame([row for rule in RULES for row in unseen_rows(rule)])
paper.table(
    halves,
    "unseen_halves",
    "Each policy, tuned on one half and replayed on the other. The last two columns give the factor by which "
    "both speeds must be raised to keep the promise on the unseen half, and the power at those speeds.",
    digits=4,
)


# %% tags=["hide-input"]
# Write the recommendation at the top of the notebook
def instructions(policy: Policy) -> str:
    slow, fast, threshold = (shown(setting, 6) for setting in (policy.slow, policy.fast, policy.threshold))
    limit = f"{threshold} {work_unit}"
    switch = {
        CONSTANT: "",
        DEPENDENT: f", and at {fast} while the backlog is above {limit}",
        ADAPTABLE: f", and at {fast} from each arrival that leaves a backlog above {limit} until the next",
        DELAYED: f", ask for {fast} when the backlog passes {limit}, and keep that speed until it is gone",
    }
    return f"**Use the {policy.rule} policy: run at {slow} {speed_unit}{switch[policy.rule]}.**"


def choice() -> str:
    requests = f"the {len(sizes):,} requests of {source}"
    if not by_record[winner]:
        return (
            f"**No policy keeps the promise.** Over 1% of {requests} {exceed}, even at a thousand times the "
            "least speed that could be enough."
        )
    power = on_record.power
    rival = "" if winner == CONSTANT else f", whereas a constant speed needs {shown(power[CONSTANT], 3)}"
    text = (
        f"{instructions(by_record[winner])} In a replay, at most 1% of {requests} then {exceed}. "
        f"The 99th percentile of the response time is {shown(percentiles.loc[winner, RESPONSE], 4)} "
        f"{time_units}. The mean power is **{shown(power[winner], 3)}**{rival}."
    )
    if by_record[winner].setup:
        text += " Set-up times are random, so a single replay may do a little better or worse than this."
    if power[winner] < 1:
        text += " **A power below 1 cannot last,** so this record is too short to judge such a target."
    if not in_seconds:
        text += " The time unit is that of the numbers in the log's column of times."
    return text


def worth() -> str:
    both = halves[halves.policy == winner]
    if both[NEEDED].isna().any():
        return "Too many requests arrive at almost the same time. Raise the target, or log finer times."
    forwards, backwards = both[ABOVE]
    text = (
        "New requests may be harder to serve. When this policy is tuned on the first half of the requests, "
        f"it leaves **{forwards:.1f}%** of the second half above the target. With the halves exchanged, it "
        f"leaves **{backwards:.1f}%**."
    )
    worse = both.loc[both[NEEDED].idxmax()]
    if worse[NEEDED] > 1:
        text += (
            f" **Leave a margin.** In the worse of these two tests, keeping the promise took "
            f"{worse[NEEDED] - 1:,.1%} more speed, which raised the power on the unseen half from "
            f"{shown(worse.power, 3)} to {shown(worse[THEN], 3)}."
        )
    else:
        text += " So it keeps the promise in both tests."
    if len(sizes) < 2000:
        text += " The record is short, so 1% of it is fewer than twenty requests."
    return text


def model_advice() -> str:
    text = (
        f"**The Poisson model is {verdict} to this trace.** The settings that it suggests leave "
        f"{span(replays[ABOVE])} of the recorded requests above the target."
    )
    if replays[THEN].notna().any():
        least = shown(replays[THEN].min(), 3)
        text += f" With enough speed to keep the promise, the model's best policy draws a power of {least}."
    if verdict == "a fair guide":
        text += " The model's settings are a sound choice too, because they are not fitted to any one burst."
    return text


recommendation.update(Markdown("\n\n".join(["## The recommendation", choice(), worth(), model_advice()])))

# %% [markdown]
# ## More from the model
#
# The model can also answer questions about changes to the system. These answers assume Poisson arrivals, so
# they apply to the trace only as far as the model is a guide to it.
#
# ### Other targets
#
# A tighter promise costs more power. To see how much, we repeat the search at 0.5 and 1.5 times the target.


# %% tags=["hide-input"]
# Tabulate the least power for three targets, and check each row by simulation
def retuned(changed: Problem, rule: str) -> tuple[Policy, float]:
    """The model's cheapest policy for a changed problem, and its power, both checked by simulation."""
    if changed == problem:
        return by_model[rule], model_power[rule]
    policy = cheapest_in_model(changed, rule)
    power = mean_power(policy)
    if long_enough(changed.promise):
        with paper.quiet():
            check_percentile(rule, lc.simulate(problem.queue(policy), customers, seed), changed.promise)
            paper.compare(f"{rule}, the power", power, metered(policy)[0], rtol=0.01)
    return policy, power


def frontier_table() -> pd.DataFrame:
    rows = []
    for rule, level in product(RULES, [target / 2, target, 1.5 * target]):
        policy, power = retuned(problem.with_target(level), rule)
        rows.append([rule, level, rounded(power), *settings(policy).values()])
    columns = ["policy", "target", "power", "slow speed", "fast speed", "threshold"]
    return pd.DataFrame(rows, columns=columns)


paper.table(
    frontier_table(),
    "frontiers",
    f"The least power found at three targets for the {promise.quantity} ({target_unit}).",
    digits=5,
)

# %% [markdown]
# ### Other set-up times
#
# If we tune the delayed policy as though it could speed up at once, then the 99th percentile rises above the
# target. If we tune it for the true set-up time, then it saves less power.


# %% tags=["hide-input"]
# Tabulate the effect of the set-up time
def percentile_in_model(policy: Policy) -> float:
    """The 99th percentile of the promised quantity, on which a simulation and the solver must agree."""
    run = lc.simulate(problem.queue(policy), customers, seed)
    with paper.caveats():
        if on_backlog:
            percentile = rounded(problem.queue(policy).workload.ppf(1 - TAIL))
        else:
            percentile = rounded(run.sojourn.ppf(1 - TAIL).value, 3)
    if long_enough(promise._replace(target=percentile)):
        with paper.quiet():
            check_tail("the delayed policy", policy, run, percentile)
    return percentile


def setup_table() -> pd.DataFrame:
    delays = [0.0, setup or usual_setup, 4 * (setup or usual_setup)]
    tuned = {delay: retuned(replace(problem, setup=delay), DELAYED) for delay in delays}
    instant, _ = tuned[0.0]
    rows = []
    for delay, (policy, power) in tuned.items():
        if_ignored = percentile_in_model(instant._replace(setup=delay))
        rows.append([delay, if_ignored, *settings(policy).values(), saving(power)])
    new_settings = ["retuned slow speed", "retuned fast speed", "retuned threshold"]
    columns = [f"mean set-up ({time_unit})", "percentile without retuning", *new_settings, "saving (%)"]
    return pd.DataFrame(rows, columns=columns)


paper.table(
    setup_table(),
    "setup",
    "The delayed policy with three mean set-up times. The second column is the 99th percentile of the "
    f"{promise.quantity} ({target_unit}) under the settings of the first row. The saving is relative to "
    "the constant speed.",
    digits=5,
)

# %% [markdown]
# ### Shedding work instead
#
# Instead of speeding up, a server of constant speed can limit its backlog by refusing work. If the target is
# a response time, we multiply it by the speed to get the limit. If the target is a backlog, it is itself the
# limit. The server can refuse work in [three ways](restricted_workload.py).
#
# - A buffer that truncates drops the part of a request that does not fit (partial rejection).
# - A buffer that rejects turns a request away unless all of it fits (complete rejection).
# - Admission control turns a request away if the backlog that it finds is above the limit (balking).
#
# We try the model's constant speed, and then a lower one. At the lower speed, a server that refused nothing
# would draw the same power as the model's workload-dependent policy.

# %% tags=["hide-input"]
# Tabulate the work and the requests that a limit sheds
SHEDDERS = {
    "buffer that truncates": (lc.FiniteDam, "capacity", "lost_fraction"),
    "buffer that rejects": (lc.Balking, "sojourn_patience", "balking_probability"),
    "admission control": (lc.Balking, "patience", "balking_probability"),
}


def shedding_row(speed: float, kind: str) -> list[str | float]:
    model, limit, result = SHEDDERS[kind]
    server = model(
        arrival_rate=arrival_rate, service=jobs, speed=speed, **{limit: promise.backlog_limit(speed)}
    )
    with paper.caveats() as cautions:
        solved = getattr(server, result)
        simulated = getattr(lc.simulate(server, customers, seed), result)
        on_the_record = getattr(lc.replay(server, *record, seed=seed), result)
    if long_enough(promise) and not cautions:
        with paper.quiet():
            paper.compare(f"{kind}, the fraction shed", solved, simulated)
    return [speed, kind, 100 * rounded(solved, 3), 100 * simulated.value, 100 * on_the_record.value]


frugal_speed = rounded(r0 * model_power[DEPENDENT] ** (1 / (exponent - 1)))
paper.table(
    pd.DataFrame(
        [shedding_row(speed, kind) for speed, kind in product([model_speed, frugal_speed], SHEDDERS)],
        columns=[f"speed ({speed_unit})", "limit", "model (%)", "simulation (%)", "recorded order (%)"],
    ),
    "shedding",
    "The percentage of the requests that are refused. For the buffer that truncates, it is the percentage of "
    "the work. The last column is from a replay.",
    digits=4,
)

# %% [markdown]
# ## What this leaves out
#
# The two halves of a log come from the same stretch of time, so try the settings on another day's log before
# you rely on them. We have assumed that a change of speed costs no energy, and we have allowed only two
# speeds. The searches are local, so cheaper settings may exist. Finally, a single server that takes one
# request at a time is a model that we have imposed on the trace. It does not describe the system that wrote
# the log.

# %% tags=["hide-input"]
# Finish the notebook
paper.finish()
