# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Choosing a policy
#
# A server that runs fast keeps its backlog short and burns power. One that runs slowly, and speeds up only
# when work piles up, may do better on both counts. The five papers tell us how to evaluate such policies,
# but not which one to pick. Here we pick one for a recorded trace of requests, and ask in turn:
#
# 1. What is the least power at which each policy keeps a promise about the backlog, and with which settings?
# 2. How much of the saving is left if a change of speed takes time?
# 3. What would be lost if we capped the backlog instead?
# 4. Does the promise hold when the requests come in their recorded order, and if not, why not?
#
# The last section has [the answers](#the-answers). To get them for your own trace, copy
# `notebooks/parameters/choosing_a_policy.yaml`, name your CSV file and its two columns there, and run
# `make choosing_a_policy PARAMS=my.yaml`.

# %% tags=["parameters"]
trace: str = "data/azure_llm_conversation_2023.csv"
time_column: str = "TIMESTAMP"  # arrival times: timestamps, which count in seconds, or numbers
size_column: str = "GeneratedTokens"  # the work that each request brings
exponent: float = 3.0  # power is speed ** exponent
backlog_target: float | None = None  # for the 99th percentile, in the units of the sizes
load: float = 0.785  # with no target given, match a server of constant speed at this load
setup_time: float | None = None  # the mean delay of a speed-up; if none is given, five mean gaps
shuffles: int = 200
customers: int = 1_000_000
seed: int = 1

# %% tags=["hide-input"]
import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import optimize

import levelcross as lc
from levelcross.errors import integer, number
from levelcross.publishing import LIBRARY, SIMULATION, Paper, literal, plot_estimate

paper = Paper("choosing_a_policy", customers=customers)

# %% [markdown]
# ## The trace
#
# We treat the system as one server that works through its requests in order of arrival. The **backlog** $V$
# is the work that has arrived and is not yet done; the other notebooks call it the workload. The model keeps
# two facts from the trace, its mean arrival rate $\lambda$ and the law of the size $B$ of a request. It
# forgets the order: arrivals are Poisson and sizes are independent. Work is offered at the rate
# $r_0 = \lambda \mathrm{E}[B]$, and a server of constant speed $r$ has the load $r_0 / r$.

# %% tags=["hide-input"]
arrivals, sizes = lc.read_column(trace, time_column), lc.read_column(trace, size_column)
arrivals = arrivals - arrivals[0]
gaps = np.diff(arrivals, prepend=-arrivals[-1] / max(len(arrivals) - 1, 1))  # the first gets the mean gap

for row in np.flatnonzero(np.diff(arrivals) < 0):
    raise ValueError(f"time_column {time_column!r} must hold times in order, but falls at request {row + 2}")
if len(sizes) < 200:
    raise ValueError(f"trace must hold at least 200 requests to show a 99th percentile, not {len(sizes)}")
if not arrivals[-1] > 0:
    raise ValueError(f"time_column {time_column!r} must span some time, but all its values are equal")
if not sizes.any():
    raise ValueError(f"size_column {size_column!r} must hold some work, but all its values are 0")
if not 1 < exponent <= 10:
    raise ValueError(f"exponent must be above 1, or speed would be free, and at most 10, not {exponent}")
if not 0.05 <= load <= 0.98:
    raise ValueError(f"load must be from 0.05 to 0.98, not {load}")
shuffles = integer("shuffles", shuffles, least=20)

shipped = Path(trace).name == "azure_llm_conversation_2023.csv"
work_unit = "tokens" if "tokens" in size_column.lower() else "work units"
time_unit = "s" if shipped else "time unit"
speed_unit = f"{work_unit}/{time_unit}"


def rounded(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")


def shown(value: float, digits: int = 4) -> str:
    return f"{rounded(value, digits):,.12g}"


def duration(value: float) -> str:
    return f"{shown(value, 2)} {'s' if shipped else 'time units'}"


# %%
jobs = lc.Empirical(sizes)
arrival_rate = (len(arrivals) - 1) / arrivals[-1]
offered = arrival_rate * jobs.mean()

# %% tags=["hide-input"]
stretches = np.array_split(np.arange(1, len(sizes)), 12)
stretch_gap, stretch_size = (np.array([part[rows].mean() for rows in stretches]) for part in (gaps, sizes))
edges = [0, *(arrivals[rows[-1]] for rows in stretches)]
with np.errstate(divide="ignore", invalid="ignore"):  # a whole stretch may arrive at one instant
    stretch_rate, stretch_work = 1 / (arrival_rate * stretch_gap), stretch_size / (offered * stretch_gap)

paper.say(
    f"The file {literal(Path(trace).name)} holds {len(sizes):,} requests, with their times in "
    f"{literal(time_column)} and their sizes in {literal(size_column)}. "
    + "They went to a language model in Azure ([source and licence](data/README.md)). " * shipped
    + "Time and work keep the file's own units; timestamps count in seconds. " * (not shipped)
    + rf"Requests arrive at $\lambda$ = {shown(arrival_rate, 3)} per {time_unit} and bring "
    f"{shown(jobs.mean())} {work_unit} on average, so $r_0$ = {shown(offered)} {speed_unit}."
)

fig, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3), width_ratios=[2, 3])
left.hist(sizes, bins=np.linspace(0, 1.02 * sizes.max(), 41), log=True)
left.set(xlabel=f"size ({work_unit})", ylabel="requests")
drifts = {"arrival rate": stretch_rate, "mean size": stretch_size / jobs.mean(), "work offered": stretch_work}
for (label, drift), colour in zip(drifts.items(), ["C5", "C4", "black"], strict=True):
    right.stairs(
        np.where(np.isfinite(drift), drift, np.nan), edges, baseline=None, label=label, color=colour, lw=1.6
    )
right.set(xlabel=f"time ({time_unit})", ylabel="relative to the whole trace")
right.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1, handlelength=1.2)
paper.figure(
    fig,
    "trace",
    "Left: the sizes, which the model keeps. Right: how the traffic changes over twelve stretches of equally "
    "many requests. The model takes all three lines to be flat at 1.",
)

# %% [markdown]
# ## Four policies and one cost
#
# Besides a constant speed we try three policies with the same three settings: a slow speed $r_1$, a fast
# speed $r_2$ and a threshold $K$. They differ only in when they switch.
#
# - [**Workload-dependent**](restricted_workload.py) speed is fast exactly while the backlog is above $K$.
# - [**Adaptable**](adaptable_speed.py) speed looks at the backlog just after each arrival, is fast if it is
#   above $K$, and keeps that speed until the next arrival.
# - [**Delayed**](delayed_speed_up.py) speed-up starts a set-up when the backlog passes $K$, and works on
#   meanwhile. The set-up takes an exponential time. Then the server is fast until it is empty.

# %%
CONSTANT, DEPENDENT, ADAPTABLE, DELAYED = RULES = "constant", "workload-dependent", "adaptable", "delayed"


class Policy(NamedTuple):
    rule: str
    slow: float
    fast: float
    threshold: float = math.nan
    setup: float = 0.0  # the mean set-up time


@cache
def queue(policy: Policy, law: lc.Law = jobs) -> lc.Model:
    """The model of a server under this policy, by default with the recorded sizes."""
    rule, slow, fast, threshold, setup = policy
    traffic = {"arrival_rate": arrival_rate, "service": law}
    if rule == CONSTANT:
        return lc.MG1(**traffic, speed=fast)
    if rule == DEPENDENT:
        return lc.MG1(**traffic, speed=lc.Steps([threshold], [slow, fast]))
    if rule == ADAPTABLE:
        return lc.AdaptableSpeed(**traffic, thresholds=[threshold], speeds=[slow, fast])
    rate = 1 / setup if setup else math.inf
    return lc.DelayedSpeedUp(**traffic, speed=slow, threshold=threshold, fast_speed=fast, setup_rate=rate)


# %% tags=["hide-input"]
COLOUR = dict(zip(RULES, ["C6", "C0", "C2", "C1"], strict=True))
burst = {"arrivals": [0.5, 1.5, 2.2, 3.4, 5.6, 6.8, 11], "sizes": [2, 1.5, 2.5, 3.5, 0.8, 1.5, 1.5]}

fig, axes = plt.subplots(1, 3, figsize=(8.5, 2.6), sharex=True, sharey=True)
for ax, rule in zip(axes, RULES[1:], strict=True):
    path = lc.sample_path(queue(Policy(rule, slow=0.8, fast=2, threshold=4, setup=4)), seed=3, **burst)
    ax.plot(path.time, path.level, color=COLOUR[rule])
    is_fast = (path.speed[:-1] == 2) & (np.diff(path.time) > 0)
    for start, stop in zip(path.time[:-1][is_fast], path.time[1:][is_fast], strict=True):
        ax.axvspan(start, stop, color=COLOUR[rule], alpha=0.18, lw=0)
    ax.axhline(4, color="black", lw=0.8, ls=":")
    ax.set(title=rule, xlabel="time (arbitrary units)")
axes[0].set(ylabel="backlog", yticks=[0, 4], yticklabels=["0", "$K$"])
paper.figure(
    fig,
    "rules",
    "The same seven requests under the three rules, shaded where the server is fast. The adaptable server "
    "stays fast below $K$ until the next arrival. The delayed one starts late and stays fast until it is "
    "empty.",
)

# %% [markdown]
# **The promise** is that the backlog exceeds a target at most 1% of the time. Poisson arrivals see time
# averages, so in the model that is also the share of requests that find more.
#
# **The cost** is the mean power. At speed $r$ the server draws $(r / r_0)^\alpha$, where $\alpha > 1$ is the
# parameter `exponent`, and when idle it draws nothing. (A fixed draw on top would change no choice.) Any
# policy must do work at the mean rate $r_0$, and power is convex in speed, so none can average less than 1.
# That floor belongs to a server that never idles and never changes speed, and its backlog has no bound.
#
# The mean power needs only one number from the model. Let $p_1$ and $p_2$ be the shares of time at work at
# the two speeds. The server is busy whenever there is a backlog, and all the work gets done:
#
# $$
# p_1 + p_2 = P(V > 0), \qquad p_1 r_1 + p_2 r_2 = r_0.
# $$
#
# These two equations give both shares, and the mean power is
#
# $$
# p_1 (r_1 / r_0)^\alpha + p_2 (r_2 / r_0)^\alpha. \tag{1}
# $$

# %%
TAIL = 0.01


def share_fast(policy: Policy, law: lc.Law = jobs) -> float:
    if policy.rule == CONSTANT:
        return 0.0
    return (offered - policy.slow * queue(policy, law).workload.sf(0)) / (policy.fast - policy.slow)


def draw(speed: np.ndarray | float) -> np.ndarray | float:
    return (speed / offered) ** exponent


def power(policy: Policy, law: lc.Law = jobs) -> float:
    busy, fast = queue(policy, law).workload.sf(0), share_fast(policy, law)
    return (busy - fast) * draw(policy.slow) + fast * draw(policy.fast)


def p99(policy: Policy) -> float:
    return queue(policy).workload.ppf(1 - TAIL)


# %%
today = Policy(CONSTANT, *2 * [rounded(offered / load)])
target = rounded(p99(today)) if backlog_target is None else number("backlog_target", backlog_target)
setup = rounded(5 / arrival_rate, 1) if setup_time is None else number("setup_time", setup_time, zero=True)

# %% tags=["hide-input"]
if backlog_target is not None and not 0.1 <= target / jobs.mean() <= 10_000:
    raise ValueError(
        f"backlog_target must be from 0.1 to 10,000 times the mean size, {jobs.mean():.4g}, not {target:.4g}"
    )
origin = (
    f"Suppose that the server runs today at a constant {shown(today.fast)} {speed_unit}, a load of "
    f"{offered / today.fast:.3g}. We ask every policy to match its 99th percentile. So the"
)
paper.say(
    f"{origin if backlog_target is None else 'The'} target is **{shown(target)} {work_unit}**, or "
    rf"{shown(target / jobs.mean(), 3)} mean requests. We take $\alpha = {exponent:g}$ and a mean set-up "
    f"time of {duration(setup)}."
)

# %% [markdown]
# ## Finding the best settings
#
# The promise uses up one of the three settings. Fix the threshold and the ratio $r_2 / r_1$, and scale both
# speeds together until $P(V > \text{target})$ is 1%. That tail falls roughly like $\exp(-c h)$, where $c$ is
# a constant and $h = r_2 - r_0$ is the *headroom*. So the *margin*
#
# $$
# \log \frac{\log P(V > \text{target})}{\log 0.01},
# $$
#
# which must be 0, is nearly a straight line of slope 1 in $\log h$.
#
# We round the speeds that solve this equation, to a fraction of a percent of the headroom. They are then
# numbers that one can write down, and do not depend on the last digits of a machine's arithmetic.


# %%
def scaled(policy: Policy, factor: float) -> Policy:
    return policy._replace(slow=factor * policy.slow, fast=factor * policy.fast)


def widened(policy: Policy, x: float) -> Policy:
    """The policy with its speeds scaled so that the headroom is exp(x) times as large."""
    return scaled(policy, (offered + (policy.fast - offered) * math.exp(x)) / policy.fast)


def margin(policy: Policy, target: float, law: lc.Law) -> float:
    tail = np.clip(queue(policy, law).workload.sf(target), 1e-12, 1 - 1e-12)
    return math.log(math.log(tail) / math.log(TAIL))


def tuned(policy: Policy, target: float, law: lc.Law = jobs) -> Policy:
    """The policy with its speeds scaled so that the 99th percentile of the backlog is the target."""

    def margin_at(x: float) -> float:
        return margin(widened(policy, x), target, law)

    x, step = 0.0, -math.copysign(np.clip(1.5 * abs(margin_at(0)), 1e-3, 0.5), margin_at(0))
    while margin_at(x) * margin_at(x + step) > 0:
        x, step = x + step, 1.5 * step
    return widened(policy, optimize.brentq(margin_at, x, x + step, xtol=1e-5))


def written_down(policy: Policy) -> Policy:
    finest = min((policy.fast - offered) / 200, (policy.fast - policy.slow) / 20 or math.inf)
    decimals = -math.floor(math.log10(finest))
    return policy._replace(slow=round(float(policy.slow), decimals), fast=round(float(policy.fast), decimals))


# %% [markdown]
# That leaves a search over two settings. We put them on a grid, the threshold in steps of 5% of the target
# and the boost $r_2 / r_1 - 1$ in powers of 1.2, and walk downhill in power until none of the eight
# neighbours is better. Two solves are enough for most points: one at the speeds of a neighbour, one after a
# step along the line of slope 1, and then we interpolate.
#
# The walk still takes hundreds of solves, and those with recorded sizes take longer than those with a smooth
# law. So it runs on a **stand-in** with the same mean: an Erlang law of about the same variance, or a
# mixture of two exponentials if the sizes vary more than one exponential does. The stand-in only proposes
# settings. Every power and percentile below is computed with the recorded sizes.


# %% tags=["hide-input"]
def stand_in_for(law: lc.Law) -> lc.Law:
    mean, second, third = law.mean(), *(law.moment(n) / law.mean() ** n / math.factorial(n) for n in (2, 3))
    if second < 1.05:
        phases = round(1 / max(2 * second - 1, 1 / 16))
        return lc.Erlang(phases, phases / mean)
    # Two exponentials match three moments, unless the third is too small: then come close to it.
    total = (max(third, 1.05 * second**2) - second) / (second - 1)
    long, short = sorted(np.roots([1, -total, total - second]), reverse=True)
    share = (1 - short) / (long - short)
    return lc.Hyperexponential([share, 1 - share], [1 / (long * mean), 1 / (short * mean)])


# %% tags=["hide-input"]
stand_in = stand_in_for(jobs)
THRESHOLD_STEP, BOOST_STEP = 0.05, 1.2


def priced(policy: Policy, target: float) -> tuple[float, Policy]:
    """Nearly `tuned` on the stand-in, but quicker: the power and the policy."""
    before = margin(policy, target, stand_in)
    trial = widened(policy, -np.clip(before, -1, 1))
    after = margin(trial, target, stand_in)
    if abs(after) >= min(abs(before) / 2, 0.03):
        policy = tuned(trial, target, stand_in)
        return power(policy, stand_in), policy
    weight = before / (before - after)
    cost = power(policy, stand_in) ** (1 - weight) * power(trial, stand_in) ** weight
    return cost, widened(policy, -weight * np.clip(before, -1, 1))


def proposed(start: Policy, target: float) -> Policy:
    """The best policy on the stand-in that a walk on the grid reaches from `start`."""
    if start.rule == CONSTANT:
        return tuned(start, target, stand_in)
    boost = start.fast / start.slow - 1
    here = round(start.threshold / target / THRESHOLD_STEP), round(math.log(boost, BOOST_STEP))
    guess, tried = start, {}
    while True:
        for i, j in product(*((centre, centre - 1, centre + 1) for centre in here)):
            if (i, j) not in tried and 1 <= i <= 30 and -40 <= j <= 12:
                fast = guess.fast * math.sqrt((1 + BOOST_STEP**j) * guess.slow / guess.fast)
                fast = max(fast, (offered + guess.fast) / 2)
                trial = Policy(
                    start.rule, fast / (1 + BOOST_STEP**j), fast, i * THRESHOLD_STEP * target, start.setup
                )
                tried[i, j] = priced(trial, target)
                guess = tried.get(here, (0, start))[1]
        best = min(
            tried, key=lambda point: rounded(tried[point][0], 7)
        )  # rounding error must not settle a tie
        if best == here:
            return tried[best][1]
        here, guess = best, tried[best][1]


def first_guess(rule: str) -> Policy:
    steady = proposed(today, target)
    if rule == CONSTANT:
        return steady
    idle = 1 - offered / steady.fast  # the more a constant server idles, the more a second speed can do
    slow, fast = steady.fast / (1 + idle), steady.fast * (1 + 0.7 * idle)
    return Policy(rule, slow, fast, 0.65 * target, setup * (rule == DELAYED))


proposals = {rule: proposed(first_guess(rule), target) for rule in RULES}
chosen = {rule: written_down(tuned(proposal, target)) for rule, proposal in proposals.items()}
saving = {rule: 1 - power(policy) / power(chosen[CONSTANT]) for rule, policy in chosen.items()}

# %% tags=["hide-input"]
settings = pd.DataFrame(
    {
        "policy": rule,
        f"slow speed ({speed_unit})": policy.slow,
        f"fast speed ({speed_unit})": math.nan if rule == CONSTANT else policy.fast,
        f"threshold ({work_unit})": policy.threshold,
        "time fast (%)": math.nan if rule == CONSTANT else 100 * share_fast(policy),
        f"mean backlog ({work_unit})": queue(policy).workload.mean(),
        "power": power(policy),
        "saving (%)": 100 * saving[rule],
    }
    for rule, policy in chosen.items()
)
caption = f"The best settings found for a 99th percentile of {shown(target)} {work_unit}."
paper.table(settings, "best_settings", caption, digits=5)


def more_or_less(ratio: float) -> str:
    return f"{abs(ratio - 1):.0%} {'more' if ratio > 1 else 'less'}"


winner, runner_up, *_ = sorted(RULES, key=saving.get, reverse=True)
best, constant = chosen[winner], chosen[CONSTANT]
if winner == CONSTANT:
    paper.say("None of the two-speed policies that we found beats a constant speed at this target.")
else:
    paper.say(
        f"The **{winner}** policy is cheapest. It saves **{saving[winner]:z.1%}** of the power of a constant "
        f"speed, where the floor would save {1 - 1 / power(constant):.1%}. Its slow speed is "
        f"{best.slow / offered:.2f} $r_0$, and it idles {queue(best).workload.cdf(0):.0%} of the time where "
        f"the constant server idles {queue(constant).workload.cdf(0):.0%}. Its mean backlog, about which we "
        f"promised nothing, is {queue(best).workload.mean() / queue(constant).workload.mean():.2g} times as "
        f"large. Next comes the {runner_up} policy, which saves {saving[runner_up]:z.1%}."
    )

# %% [markdown]
# ### A check by simulation
#
# The simulator knows the rules and none of the equations. We let it run each chosen policy on Poisson
# arrivals and independent draws from the recorded sizes. To check (1) too, we meter the energy along a
# simulated path, piece by piece.


# %%
def energy(time: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """What each piece of a path uses."""
    return draw(speed[:-1]) * np.diff(time)


def metered_power(policy: Policy) -> lc.Estimate:
    """Mean power along a path, with a standard error from 64 batches after one of warm-up."""
    path = lc.sample_path(queue(policy), customers=min(customers, 250_000), seed=seed)
    ends = np.linspace(0, path.customers.arrival.max(), 66)[1:]
    batches = np.diff(np.interp(ends, path.time[1:], energy(path.time, path.speed).cumsum())) / np.diff(ends)
    return lc.Estimate(batches.mean(), batches.std(ddof=1) / 8)


# Like a random walk, the backlog takes about target**2 / E[B**2] requests to wander as far as the target.
long_enough = min(customers, 250_000) > 100 * target**2 / jobs.moment(2)
if not long_enough:
    paper.say("> **Not compared:** these simulations reach the target too seldom to judge the model.")

runs = {rule: lc.simulate(queue(policy), customers=customers, seed=seed) for rule, policy in chosen.items()}
rows = []
for rule, policy in chosen.items():
    with paper.caveats() as doubts:
        over, metered = runs[rule].workload.sf(target), metered_power(policy)
    if long_enough and not doubts:
        paper.compare(f"{rule}, share above the target", queue(policy).workload.sf(target), over)
        paper.compare(f"{rule}, power", power(policy), metered)
    rows.append([rule, 100 * over.value, 100 * over.stderr, power(policy), metered.value, metered.stderr])

columns = ["policy", "above the target (%)", "± s.e.", "power by (1)", "metered power", "± s.e. of power"]
caption = "Simulation should find 1% above the target, and the power of (1). Here s.e. is the standard error."
paper.table(pd.DataFrame(rows, columns=columns), "simulation", caption, digits=3)

# %% tags=["hide-input"]
levels = np.linspace(0, 1.5 * target, 301)
fig, ax = plt.subplots()
for offset, (rule, policy) in enumerate(chosen.items()):
    marks = levels[8 * offset :: 32]
    marks = marks[queue(policy).workload.sf(marks) > 100 / customers]
    ax.plot(levels, queue(policy).workload.sf(levels), color=COLOUR[rule], label=rule, **LIBRARY)
    with paper.caveats():
        plot_estimate(ax, marks, runs[rule].workload.sf(marks), color=COLOUR[rule])
ax.plot(target, TAIL, "k+", markersize=14, markeredgewidth=1.5, zorder=5, label="the promise")
ax.set(xlabel=f"backlog $x$ ({work_unit})", ylabel="$P(V > x)$", yscale="log", ylim=(1e-4, 1.3))
ax.legend(loc="lower left")
paper.figure(
    fig,
    "tails",
    "Four ways to keep one promise: the model (lines) and its simulation (circles, with 95% bars). A "
    "two-speed policy can let the backlog grow while that is harmless, and bear down on it near the target.",
)

# %% [markdown]
# ## The frontiers
#
# Would another target change the ranking? We repeat the search for tighter and looser ones, each time
# starting from the settings of the one before. Here we leave out the last tuning, and plot each proposal at
# the percentile and power that it has with the recorded sizes.


# %%
def frontier(rule: str) -> list[Policy]:
    found = {1.0: proposals[rule]}
    for last, share in [(1.0, 1.5), (1.0, 0.7), (0.7, 0.5), (0.5, 0.35)]:
        start = found[last]._replace(threshold=found[last].threshold * share / last)
        found[share] = written_down(proposed(start, share * target))
    return sorted((found | {1.0: chosen[rule]}).values(), key=p99)


frontiers = {rule: frontier(rule) for rule in RULES}


# %% tags=["hide-input"]
curves = {rule: np.array([[p99(p), power(p)] for p in frontiers[rule]]).T for rule in RULES}
fig, ax = plt.subplots(figsize=(7.5, 3.8))
for rule, curve in curves.items():
    ax.plot(*curve, marker=".", markersize=8, color=COLOUR[rule], label=rule, **LIBRARY)
ax.axvline(target, color="black", lw=0.8, ls=":", label="target")
ax.set(xlabel=f"99th percentile of the backlog ({work_unit})", ylabel="mean power (floor = 1)")
ax.set(yscale="log" if curves[CONSTANT][1].max() > 10 else "linear")
ax.set_ylim(bottom=1)
fig.legend(loc="outside upper center", ncols=5)
paper.figure(
    fig,
    "frontiers",
    "The least power found for each backlog; lower is better. The gap between a curve and that of the "
    "constant speed is what the policy saves. A tighter promise costs more under every rule.",
)


def ranking(backlog: float) -> str:
    cost = {rule: math.exp(np.interp(backlog, x, np.log(y))) for rule, (x, y) in curves.items()}
    return ", ".join(f"{rule} ({cost[rule]:.3g})" for rule in sorted(cost, key=cost.get))


tight, loose = max(x[0] for x, _ in curves.values()), min(x[-1] for x, _ in curves.values())
paper.say(
    f"Read off the curves, from the cheapest up:\n\n- at {shown(tight, 3)} {work_unit}: {ranking(tight)};\n"
    f"- at {shown(loose, 3)} {work_unit}: {ranking(loose)}."
)

table = pd.DataFrame(
    [rule, p99(policy), power(policy), policy.slow, policy.fast, policy.threshold]
    for rule, policies in frontiers.items()
    for policy in policies
)
table.columns = ["policy", "99th percentile", "power", "slow speed", "fast speed", "threshold"]
caption = f"The points of the figure, with backlogs in {work_unit} and speeds in {speed_unit}."
paper.table(table, "frontiers", caption, digits=4)

# %% [markdown]
# ## What a set-up delay costs
#
# Starting another machine or waking a core takes time. We vary the mean set-up time of the delayed policy
# and ask two questions. What if we tune it as if there were no delay? And what saving is left if we know
# the delay and tune for it?

# %%
delays = [share * (setup or rounded(5 / arrival_rate, 1)) for share in (0, 0.25, 1, 4)]
aware = [
    chosen[DELAYED]
    if delay == setup
    else written_down(tuned(proposed(proposals[DELAYED]._replace(setup=delay), target), target))
    for delay in delays
]
unaware = [aware[0]._replace(setup=delay) for delay in delays]

# %% tags=["hide-input"]
delay_saving = [1 - power(policy) / power(constant) for policy in aware]
columns = {
    f"mean set-up ({time_unit})": delays,
    "99th percentile if ignored": [p99(policy) for policy in unaware],
    "retuned slow speed": [policy.slow for policy in aware],
    "retuned fast speed": [policy.fast for policy in aware],
    "retuned threshold": [policy.threshold for policy in aware],
    "saving (%)": 100 * np.array(delay_saving),
}
caption = f"The delayed policy at four set-up times, with backlogs in {work_unit} and speeds in {speed_unit}."
paper.table(pd.DataFrame(columns), "setup", caption, digits=4)

fig, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3), sharex=True)
style = {"marker": ".", "markersize": 8, "color": COLOUR[DELAYED], "label": DELAYED, **LIBRARY}
left.plot(delays, columns["99th percentile if ignored"], **style)
left.axhline(target, color="black", lw=0.8, ls=":", label="target")
left.set(title="Delay ignored", ylabel=f"99th percentile ({work_unit})")
right.plot(delays, columns["saving (%)"], **style)
right.axhline(100 * saving[DEPENDENT], color=COLOUR[DEPENDENT], label=DEPENDENT)
right.axhline(0, color=COLOUR[CONSTANT], label=CONSTANT)
right.set(title="Retuned to the target", ylabel="power saved (%)")
fig.supxlabel(f"mean set-up time ({time_unit})", fontsize="medium")
fig.legend(handles=[*right.lines, left.lines[1]], loc="outside upper center", ncols=4)
paper.figure(fig, "setup", "A delay is paid for in backlog if it is ignored, and in power if it is not.")

paper.say(
    f"With no delay this policy saves {delay_saving[0]:z.1%}, against {saving[DEPENDENT]:z.1%} for the "
    "workload-dependent one, which need not stay fast until it is empty. A set-up of "
    f"{duration(delays[2])} leaves {delay_saving[2]:z.1%}, and one of {duration(delays[3])} leaves "
    f"{delay_saving[3]:z.1%}. Ignoring a set-up of {duration(delays[2])} gives a percentile of "
    f"{p99(unaware[2]) / target:.2f} times the target."
)

# %% [markdown]
# ## Shedding work instead
#
# A server of constant speed can also hold its backlog down by refusing work. Give it a limit $L$, in one of
# three ways ([restricted workload](restricted_workload.py) derives them):
#
# - A **buffer that truncates** takes what fits under $L$ and drops the rest of the request.
# - A **buffer that rejects** turns a request away unless all of it fits.
# - **Admission control** turns a request away if it finds more than $L$, whatever its size.
#
# The first sheds a share of the work and the other two a share of the requests. (The buffer that rejects
# picks on large requests, so its share of the work is at least as large.) We try them at the constant
# speed that meets the target, and at a *frugal* one that has the power of the workload-dependent policy. At
# speed $r$ the server is busy $r_0 / r$ of the time, so its power is $(r / r_0)^{\alpha - 1}$, less what it
# saves by shedding.

# %%
SHEDDERS = {
    "buffer that truncates": (lc.FiniteDam, "capacity", "lost_fraction"),
    "buffer that rejects": (lc.Balking, "sojourn_patience", "balking_probability"),
    "admission control": (lc.Balking, "patience", "balking_probability"),
}


def shed(kind: str, speed: float, limit: float, run: Callable = lambda model: model) -> float | lc.Estimate:
    """The share that is shed: in the model, or in what `run` makes of it."""
    model, argument, result = SHEDDERS[kind]
    return getattr(
        run(model(arrival_rate=arrival_rate, service=jobs, speed=speed, **{argument: limit})), result
    )


def replayed(model: lc.Model) -> lc.Run:
    return lc.replay(model, arrivals, sizes, seed=seed)


frugal = rounded(offered * power(chosen[DEPENDENT]) ** (1 / (exponent - 1)))
limits = target * np.array([0.25, 0.5, 1, 1.5])
cases = list(product([constant.fast, frugal], SHEDDERS))
shares = {(speed, kind): [shed(kind, speed, limit) for limit in limits] for speed, kind in cases}

rows = []
for speed, kind in cases:
    with paper.caveats() as doubts:
        simulated = shed(kind, speed, target, lambda model: lc.simulate(model, customers, seed))
    if long_enough and not doubts:
        paper.compare(f"share shed by {kind}", shares[speed, kind][2], simulated)
    recorded = shed(kind, speed, target, replayed)
    rows.append([speed, kind, 100 * shares[speed, kind][2], 100 * simulated.value, 100 * recorded.value])

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(7.5, 3.1), sharey=True)
for ax, speed in zip(axes, [constant.fast, frugal], strict=True):
    for kind, unit, colour in zip(
        SHEDDERS, ["work", "requests", "requests"], ["C5", "C4", "C3"], strict=True
    ):
        label = f"{kind} ({unit})"
        ax.plot(limits, shares[speed, kind], marker=".", markersize=8, color=colour, label=label, **LIBRARY)
    ax.axvline(target, color="black", lw=0.8, ls=":", label="target")
    ax.set(title=f"At {shown(speed)} {speed_unit}", xlabel=f"limit $L$ ({work_unit})", yscale="log")
axes[0].set(ylabel="share shed")
fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
paper.figure(
    fig,
    "shedding",
    "What a limit sheds, at the speed that meets the target (left) and at the frugal one (right). Where a "
    "line is straight, each step in the limit divides the loss by the same factor.",
)

columns = [f"speed ({speed_unit})", "limit", "model (%)", "simulation (%)", "recorded order (%)"]
shedding = pd.DataFrame(rows, columns=columns)
caption = "The share shed with the limit at the target. The next section explains the last column."
paper.table(shedding, "shedding", caption, digits=4)
refused = [shares[speed, "admission control"][2] for speed in (constant.fast, frugal)]
paper.say(
    f"Admission control at the target turns away {100 * refused[0]:.2g}% of the requests, although 1% would "
    "have found more than that without it: each refusal shortens the backlog for those who follow. At the "
    f"frugal {shown(frugal)} {speed_unit} it turns away {100 * refused[1]:.2g}%. For about that power the "
    "workload-dependent policy serves everyone."
)

# %% [markdown]
# ## The trace in its recorded order
#
# So far every number has come from the model, and the simulation shared its assumptions. `lc.replay` drops
# them: it applies the same rules to the recorded times and sizes, starting empty. It measures the backlog
# that the requests find. Only set-up times are still random, so we average the delayed policy over 20 draws.
#
# Power is here the energy per request times $\lambda$. (It counts the work left after the last arrival, which
# is done at leisure, so a short record can dip below the floor.) If a policy breaks the promise on the
# record, we also look for a factor on both its speeds that keeps it, by bisection in steps of 0.5%.


# %%
class Outcome(NamedTuple):
    p99: float
    above: float
    power: float


def seeds_for(policy: Policy) -> range:
    return range(seed, seed + (20 if policy.setup else 1))


def backlogs(policy: Policy) -> list:
    return [lc.replay(queue(policy), arrivals, sizes, seed=each).workload for each in seeds_for(policy)]


def share_above(policy: Policy) -> float:
    return np.mean([backlog.sf(target).value for backlog in backlogs(policy)])


def on_record(policy: Policy) -> Outcome:
    paths = (
        lc.sample_path(queue(policy), seed=each, arrivals=arrivals, sizes=sizes) for each in seeds_for(policy)
    )
    used = np.mean([energy(path.time, path.speed).sum() for path in paths])
    percentile = np.mean([backlog.ppf(1 - TAIL).value for backlog in backlogs(policy)])
    return Outcome(percentile, share_above(policy), used * arrival_rate / len(sizes))


def speed_up_needed(policy: Policy) -> float:
    """The factor on the speeds that keeps the promise on the record; NaN if 100 is too little."""
    if share_above(policy) <= TAIL:
        return 1.0
    factors = 1.005 ** np.arange(925)
    first = bisect_left(factors, True, key=lambda factor: share_above(scaled(policy, factor)) <= TAIL)
    return factors[first] if first < len(factors) else math.nan


outcome = {rule: on_record(policy) for rule, policy in chosen.items()}
needed = {rule: speed_up_needed(policy) for rule, policy in chosen.items()}
repaired = {
    rule: on_record(scaled(chosen[rule], factor)).power if factor > 0 else math.nan
    for rule, factor in needed.items()
}

# %% tags=["hide-input"]
table = pd.DataFrame(
    {
        "policy": rule,
        f"99th percentile ({work_unit})": outcome[rule].p99,
        "times the target": outcome[rule].p99 / target,
        "requests above the target (%)": 100 * outcome[rule].above,
        "power": outcome[rule].power,
        "speed factor needed": needed[rule],
        "power then": repaired[rule],
    }
    for rule in RULES
)
caption = f"The chosen policies on the record. The model promised {shown(target)} {work_unit} for each."
paper.table(table, "replay", caption, digits=4)

fig, axes = plt.subplots(4, figsize=(7.5, 5), sharex=True, sharey=True)
for ax, (rule, policy) in zip(axes, chosen.items(), strict=True):
    found = lc.sample_path(queue(policy), seed=seed, arrivals=arrivals, sizes=sizes).customers.found
    ax.plot(arrivals, found, color=COLOUR[rule], lw=0.6)
    ax.axhline(target, color="black", lw=0.8, ls=":")
    ax.set(title=rule, xlim=(0, arrivals[-1]))
axes[-1].set(xlabel=f"time ({time_unit})")
fig.supylabel(f"backlog found ({work_unit})", fontsize="medium")
paper.figure(
    fig,
    "replay",
    "The backlog that each recorded request finds. By the model 1% are above the dotted target; see how far "
    "and for how long each policy lets a burst rise above it.",
)


def extra_speed(rule: str) -> str:
    return f"{needed[rule] - 1:.1%} more speed" if needed[rule] > 1 else "no more speed"


misses = {rule: outcome[rule].p99 / target for rule in RULES}
broken = sum(outcome[rule].above > TAIL for rule in RULES)
kept = [rule for rule in RULES if repaired[rule] > 0]
how_many = ["none of the", "one of the", "two of the", "three of the", "all"]
verdict = (
    f"On the record {how_many[broken]} four policies "
    f"{'breaks' if broken < 2 else 'break'} the promise. Their percentiles are {min(misses.values()):.2f} "
    f"({min(misses, key=misses.get)}) to {max(misses.values()):.2f} ({max(misses, key=misses.get)}) times "
    "the target. "
)
if CONSTANT not in kept:
    verdict += "The requests come in such clumps that even 100 times the constant speed does not keep it."
elif broken:
    survivor = min(kept, key=repaired.get)
    verdict += f"To keep it, the constant server needs {extra_speed(CONSTANT)}"
    verdict += (
        f". The cheapest way is the {survivor} policy with {extra_speed(survivor)}, which then uses "
        f"{more_or_less(repaired[survivor] / repaired[CONSTANT])} power than the constant server."
        if survivor != CONSTANT
        else ", and no other policy is then cheaper."
    )
paper.say(verdict)

# %% [markdown]
# ## How far is the model off, and why?
#
# Take the simplest case, the mean wait at constant speed, where the model is the Pollaczek-Khinchine formula
# $\lambda \mathrm{E}[B^2] / (2 r (r - r_0))$. It could miss for three reasons: the record is short, the gaps
# are not exponential, or the order matters. Shuffling tells them apart, because it destroys the order and
# keeps every gap and every size. One shuffle is as noisy as one record, so we repeat each many times.

# %%
rng, server, requests = np.random.default_rng(seed), queue(constant), len(sizes)
repeats = min(shuffles, max(20, 5_000_000 // requests))  # a long trace needs fewer


def mean_wait(gaps: np.ndarray, sizes: np.ndarray) -> float:
    """Lindley's recursion in closed form: a wait is the rise of this walk above its lowest point so far."""
    walk = np.cumsum(np.append(0, sizes[:-1] / constant.fast - gaps[1:]))
    return np.mean(walk - np.minimum.accumulate(walk))


def waits(rearranged: Callable[[], tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    return np.array([mean_wait(*rearranged()) for _ in range(repeats)])


def in_order(order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The requests in another order, each with the gap that came before it."""
    return gaps[order], sizes[order]


model_wait, recorded_wait = server.waiting.mean(), replayed(server).waiting.mean().value
formula = arrival_rate * np.mean(sizes**2) / (2 * constant.fast * (constant.fast - offered))
paper.compare("mean wait", model_wait / formula, 1, rtol=1e-6)
paper.compare("replayed wait", mean_wait(gaps, sizes) / model_wait, recorded_wait / model_wait, atol=1e-6)

mixed = rng.permutation
experiments = {
    "Poisson arrivals, sizes shuffled": waits(
        lambda: (rng.exponential(1 / arrival_rate, requests), mixed(sizes))
    ),
    "gaps and sizes shuffled": waits(lambda: (mixed(gaps), mixed(sizes))),
    "shuffled as pairs": waits(lambda: in_order(mixed(requests))),
    "only gaps shuffled": waits(lambda: (mixed(gaps), sizes)),
    "only sizes shuffled": waits(lambda: (gaps, mixed(sizes))),
}


# %% tags=["hide-input"]
def spread(values: np.ndarray) -> np.ndarray:
    """The mean, and the range that holds 95% of the values."""
    return np.array([values.mean(), *np.quantile(values, [0.025, 0.975])])


def reference_lines(line: Callable) -> None:
    line(model_wait, color="C0", label="model", **LIBRARY)
    line(recorded_wait, color="black", lw=1.2, label="recorded order")


summary = pd.DataFrame(
    [[name, *spread(values)] for name, values in experiments.items()],
    columns=["experiment", f"mean wait ({time_unit})", "2.5% point", "97.5% point"],
)
ends = pd.DataFrame([["model", model_wait], ["recorded order", recorded_wait]], columns=summary.columns[:2])
caption = f"The mean wait at {shown(constant.fast, 6)} {speed_unit}. Each shuffle is done {repeats} times."
paper.table(pd.concat([ends, summary], ignore_index=True), "shuffles", caption, digits=3)

poisson, both, pairs, only_gaps, only_sizes = (values.mean() for values in experiments.values())
_, chance_low, chance_high = spread(experiments["Poisson arrivals, sizes shuffled"])
_, order_low, order_high = spread(experiments["gaps and sizes shuffled"])
by_chance = chance_low <= recorded_wait <= chance_high
order_matters = not np.isclose(
    np.clip(recorded_wait, order_low, order_high) / model_wait, recorded_wait / model_wait
)
causes = {
    "the length of the record": poisson - model_wait,
    "the law of the gaps": both - poisson,
    "the order of the requests": recorded_wait - both,
}
cause = max(causes, key=lambda name: causes[name] * np.sign(recorded_wait - model_wait))
diagnosis = (
    f"The model gives a mean wait of {duration(model_wait)} and the record {duration(recorded_wait)}, "
    f"which is {more_or_less(recorded_wait / model_wait)}. "
    + (
        "That is within the noise of a record of this length."
        if by_chance
        else f"The largest part of the difference comes from **{cause}**: with gaps and sizes shuffled the "
        f"record gives {duration(both)}."
    )
)
paper.say(
    f"{diagnosis}\n\n"
    f"- **Chance.** With Poisson arrivals and these sizes in random order, a record of this length gives "
    f"{duration(poisson)} on average, and between {shown(chance_low, 2)} and {duration(chance_high)} in 95% "
    f"of the trials. Ours is {'inside' if by_chance else 'outside'} that range.\n"
    f"- **The law of the gaps.** Their variance is {gaps[1:].var() * arrival_rate**2:.3g} times that of "
    f"exponential gaps. Using them, shuffled, in place of Poisson arrivals gives {duration(both)}.\n"
    f"- **The order.** Keeping each size with the gap before it gives {duration(pairs)}, and putting the "
    f"pairs back in their order gives {duration(recorded_wait)}. That is "
    f"{'outside' if order_matters else 'inside'} the range that holds 95% of the full shuffles."
)

if order_matters and min(only_gaps, only_sizes) > max(recorded_wait, order_high):
    together = np.corrcoef(stretch_gap, stretch_size)[0, 1]
    paper.say(
        f"Shuffling only one of the two makes the wait *longer* than on the record: "
        f"{duration(only_gaps)} for the gaps and {duration(only_sizes)} for the sizes. So each has a pattern "
        "of its own, and in the record the two partly cancel."
        + (
            f" The first figure shows how. Over its twelve stretches the mean gap and the mean size have a "
            f"correlation of {together:.2f}: when requests come faster they are also smaller. A study of the "
            "arrival times alone, or of the sizes alone, would overstate the trouble."
        )
        * bool(together > 0.5)
    )

# %% [markdown]
# ### Over what span does the order matter?
#
# Cut the trace into blocks of consecutive requests. Shuffling **whole blocks** keeps the patterns that are
# shorter than a block and destroys the longer ones. Shuffling **within blocks** does the opposite. As the
# blocks grow, the first goes from a full shuffle of the pairs to the record, and the second goes back. Where
# they cross lies the span that matters.


# %%
def block_numbers(length: int) -> np.ndarray:
    return (np.arange(requests) + rng.integers(length)) // length  # the cuts move from shuffle to shuffle


def whole_blocks(length: int) -> np.ndarray:
    return np.argsort(mixed(requests // length + 2)[block_numbers(length)], kind="stable")


def within_blocks(length: int) -> np.ndarray:
    return np.argsort(block_numbers(length) + rng.random(requests))


lengths = np.unique(np.geomspace(1, requests / 2, 7).round().astype(int))
by_length = {
    name: np.array([spread(waits(lambda n=n, shuffle=shuffle: in_order(shuffle(n)))) for n in lengths])
    for name, shuffle in {
        "whole blocks shuffled": whole_blocks,
        "shuffled within blocks": within_blocks,
    }.items()
}

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.5), sharey=True)
middle, low, high = summary.iloc[:, 1:].to_numpy().T
left.vlines(range(5), low, high, color="C6", lw=1)
left.plot(range(5), middle, color="C6", **SIMULATION)
left.set_xticks(range(5), ["Poisson", "both", "pairs", "only\ngaps", "only\nsizes"])
left.set(xlabel="what is shuffled", ylabel=f"mean wait ({time_unit})", xlim=(-0.5, 4.5))
for ax in (left, right):
    reference_lines(ax.axhline)
for (name, values), colour in zip(by_length.items(), ["C4", "C3"], strict=True):
    right.fill_between(lengths, values[:, 1], values[:, 2], color=colour, alpha=0.18, lw=0)
    right.plot(lengths, values[:, 0], color=colour, label=name, **SIMULATION | {"linestyle": "-", "lw": 1})
right.set(xlabel="block length (requests)", xscale="log")
fig.legend(*right.get_legend_handles_labels(), loc="outside upper center", ncols=4)
paper.figure(
    fig,
    "shuffles",
    "The mean wait after each kind of shuffle. Circles are averages; bars and bands hold 95% of the "
    "single shuffles, so they show what chance can do to one record.",
)


def overloaded_share(order: np.ndarray, window: int) -> float:
    surplus = np.cumsum((sizes - constant.fast * gaps)[order])
    return np.mean(surplus[window:] > surplus[:-window])


lead = np.subtract(*(values[:, 0] for values in by_length.values()))
crossed = np.flatnonzero(lead * lead[0] < 0)
span = ""
if order_matters and len(crossed):
    before, after = crossed[0] - 1, crossed[0]
    weight = lead[before] / (lead[before] - lead[after])
    crossing = lengths[before] * (lengths[after] / lengths[before]) ** weight
    span = (
        f" The patterns that matter span roughly {shown(crossing, 1)} requests, or "
        f"{duration(rounded(crossing / arrival_rate, 1))}."
    )
    window = int(rounded(crossing, 1))
    overload = overloaded_share(np.arange(requests), window)
    overload_shuffled = np.mean([overloaded_share(mixed(requests), window) for _ in range(repeats)])
    paper.say(
        f"{span.strip()} Of all runs of {window:,} consecutive requests, {overload:.1%} bring more work than "
        f"the server can do while they arrive. After a shuffle of the pairs {overload_shuffled:.1%} do."
        + " So the record has surges of overload that a model of the average traffic does not expect."
        * bool(overload > 1.2 * overload_shuffled and recorded_wait > both)
    )
else:
    paper.say("These shuffles do not single out a span over which the order matters.")

# %% [markdown]
# ## The answers

# %% tags=["hide-input"]
choice = (
    f"run at {shown(best.slow, 6)} {speed_unit}, and at {shown(best.fast, 6)} past a backlog of "
    f"{shown(best.threshold)} {work_unit}, by the {winner} rule. That saves {saving[winner]:z.0%} against a "
    f"constant {shown(constant.fast, 6)} {speed_unit}"
    if winner != CONSTANT
    else f"run at a constant {shown(constant.fast, 6)} {speed_unit}"
)
paper.say(
    f"1. **The policy.** By the model, for a 99th percentile of {shown(target)} {work_unit}, {choice}.\n"
    f"2. **Set-up.** The delayed policy saves {delay_saving[0]:z.0%} with no set-up, {delay_saving[2]:z.0%} "
    f"with one of {duration(delays[2])}, and {delay_saving[3]:z.0%} with one of {duration(delays[3])}.\n"
    f"3. **Shedding.** At the constant speed, admission control at the target turns away "
    f"{100 * refused[0]:.2g}% of the requests by the model, and {shedding.iloc[2, -1]:.2g}% on the record.\n"
    f"4. **The record.** {verdict}\n"
    f"5. **The model's error.** {diagnosis}{span * (not by_chance)}"
)

# %% [markdown]
# The model is the tool for searching, because its answers have no noise; let the replay have the last word
# on the margin. Bear in mind what both leave out. The margin is fitted to one record, whose percentile rests
# on its few worst bursts, so try it on another before you rely on it. A change of speed costs no energy
# here. The search is local and has two speeds only. And a single server that takes requests one at a time
# is a model that we have put on the trace, not a description of the system that produced it.

# %% tags=["hide-input"]
paper.finish()
