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
# # Queues with a restricted workload
#
# This notebook follows Jian-Qiang Hu and Michael A. Zazanis, *A sample path analysis of M/GI/1 queues with
# workload restrictions*. We keep the paper's symbols and equation numbers, although we take the equations in
# a different order. If the paper states a formula twice, we give both of its numbers. We assume one course in
# stochastic processes, and the [glossary](../docs/glossary.md) collects the terms of queueing theory that we
# use.
#
# A reservoir overflows when it is full, and a customer who sees a long line walks away. In both cases, a
# queue turns work away when it holds too much. Must each such system be solved from the beginning? The paper
# shows that a *cut-and-paste* argument often saves us that effort. Take a sample path of the unrestricted
# queue, cut out the stretches of time that the restriction would have prevented, and paste the remaining
# pieces together. The result is a sample path of the restricted queue. So if we know the workload
# distribution of the unrestricted queue, we can deduce the distribution for the restricted queue. The tool
# that makes this precise is called a *random time change*.
#
# ## The rules
#
# Jobs arrive according to a Poisson process with rate $\lambda$. Each job brings an amount of work $\sigma$,
# which we call its size. The sizes are independent, with distribution function $B$, tail $\bar B = 1 - B$ and
# mean $m$. In Kendall's notation this is the **M/G/1 queue**: Markovian (Poisson) arrivals, generally
# distributed job sizes, and one server. The paper writes M/GI/1, to stress that the sizes are independent.
#
# The *workload* $X_t$ is the amount of work that is still to be done at time $t$, and a *level* is a value
# that the workload can take. The workload jumps up by $\sigma$ at each arrival. Its value just before the
# jump is the workload that the job *finds*. Between arrivals the workload falls at the server's speed
# $r(X_t)$ until it reaches 0. The speed is positive and may depend on the level. We assume that, without
# arrivals, the queue would empty in a finite time. We call this model the **unrestricted** queue. The paper
# restricts it in two main ways.
#
# - A **finite dam** has a capacity $b$. A job that does not fit fills the dam up to $b$, and the rest of its
#   work is lost. This rule is also called *partial rejection*.
# - With **balking**, a job that finds a workload above a threshold $a$ does not join the queue. Any other job
#   joins with all its work, even if that takes the workload above $a$.
#
# Later we will meet two more restrictions. With *reneging*, every job joins, but it leaves if it has waited
# too long. With *complete rejection*, there is a capacity as in the dam, but a job that does not fit is
# turned away as a whole.
#
# The limits $b$ and $a$ are amounts of work. At speed 1, with service in order of arrival, the workload that
# a job finds is also its waiting time. At other speeds the waiting time differs from the workload. If the
# speed depends on the level, a job's waiting time even depends on later arrivals, because they raise the
# workload and so change the speed. Our Python library, `levelcross`, therefore keeps three distributions
# apart: `workload`, `waiting` and `sojourn`. The *sojourn time* runs from a job's arrival to its departure.
#
# The next cell holds the parameters that you can change.
#
# - `service` is the distribution $B$. The default is an *Erlang distribution*, which means that a job's size
#   is a sum of independent exponential variables, called *phases*. Here there are two phases, each with
#   rate 2.
# - `speed` is a number or a step function. We write a step function as `[breaks, values]`. The first list
#   gives the levels at which the function changes, and the second gives its values before, between and after
#   those levels.
# - `capacity` is $b$.
# - `patience` is the threshold $a$. It may also be a distribution, from which each job draws its own
#   threshold.
# - `join_probability` and `sojourn_patience` describe other kinds of balking, which we explain in
#   [What the parameters do](#What-the-parameters-do).
# - `customers` is the number of jobs to simulate.

# %% tags=["parameters"]
# To run with other values, put them in a file: make restricted_workload PARAMS=my.yaml
# If you save a change here instead, `make` will overwrite the committed figures.
from typing import Union

arrival_rate: float = 0.8
service: Union[str, float] = "Erlang(2, 2.0)"  # the distribution of the job sizes
speed: Union[float, list[list[float]]] = 1.0  # a number, or [breaks, values]
capacity: float = 4.0
patience: Union[str, float] = 2.5  # the threshold a, or a distribution of thresholds
join_probability: Union[float, list[list[float]]] = [[1, 3, 5], [1, 0.6, 0.3, 0]]
sojourn_patience: Union[str, float] = "Exponential(0.25)"
customers: int = 1_000_000
seed: int = 1

# %% tags=["hide-input"]
# Imports, and the figure of the two rules
import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import integrate, stats

import levelcross as lc
from levelcross.publishing import FORMULA, LIBRARY, Paper, literal, plot_estimate
from levelcross.publishing.rainfall import wet_days

paper = Paper("restricted_workload", customers=customers)

# The drawings of sample paths all use this short list of jobs, at speed 1.
SKETCH_JOBS = {
    "arrivals": [1.5, 4.4, 5.5, 6.8, 7.9, 8.35, 13.1, 16.5, 16.95, 17.3, 22.1],
    "sizes": [0.7, 0.9, 0.3, 1.45, 3.5, 1.7, 0.55, 2.65, 0.8, 0.6, 0.5],
}
SKETCH_QUEUE = {"arrival_rate": 0.5, "service": lc.Exponential(1)}
SKETCH_LIMIT = 2


def as_rate(name: str, rate: float | list[list[float]]) -> lc.Steps:
    try:
        return lc.Steps(*rate) if isinstance(rate, list) else lc.Steps([], [rate])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or [breaks, values], not {rate}: {error}") from None


def draw_rules() -> Figure:
    fig, axes = plt.subplots(1, 2, sharex=True, sharey=True, figsize=(7.5, 2.4))
    free = lc.sample_path(lc.MG1(**SKETCH_QUEUE), **SKETCH_JOBS)
    models = {
        "finite dam": lc.FiniteDam(**SKETCH_QUEUE, capacity=SKETCH_LIMIT),
        "balking": lc.Balking(**SKETCH_QUEUE, patience=SKETCH_LIMIT),
    }
    for ax, (title, model) in zip(axes, models.items(), strict=True):
        restricted = lc.sample_path(model, **SKETCH_JOBS)
        ax.plot(free.time, free.level, color="C6", linewidth=0.8, label="unrestricted")
        ax.plot(restricted.time, restricted.level, linewidth=1.5, label="restricted")
        ax.axhline(SKETCH_LIMIT, color="C1", linestyle=":", linewidth=1.2, label="the limit, $b$ or $a$")
        ax.set(title=title, xlabel="time $t$")
    axes[0].set_ylabel("workload $X_t$")
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return fig


paper.figure(
    draw_rules(),
    "rules",
    "The same jobs arrive under both rules. The dam accepts as much of a job as fits below $b$. With "
    "balking, a job is accepted either whole or not at all, depending on the workload that it finds.",
)

# %% [markdown]
# ## The answer
#
# We want the *stationary distribution* of the workload, which gives the long-run fraction of time that it
# spends in any range of levels. Suppose that the unrestricted queue is *stable*, which means that it has a
# stationary distribution. Let $F$ be its distribution function. The queue is empty with probability $F(0)$.
# Such a point mass is called an *atom*. At the positive levels, the distribution has a density $f$.
#
# The main result says that **below its limit, a dam or a queue with balking has the distribution $F$
# multiplied by a constant.**
#
# <blockquote>
#
# **The finite dam.** The stationary distribution function of the dam is
#
# $$
# F_b(x) = \frac{F(x)}{F(b)}, \qquad x \le b. \tag{1}
# $$
#
# **Balking (Theorem 2).** The stationary distribution function with balking is $F_a(x) = F(x)/C$ for
# $x \le a$, where $C$ is a normalising constant. At every level $x > 0$, including those above $a$, the
# density is
#
# $$
# f_a(x) = \frac{\lambda}{C\,r(x)} \int_{0-}^{x \wedge a} \bar B(x - y)\,F(dy). \tag{9}
# $$
#
# At a constant speed $v$ we have $C = 1 - \rho\,(1 - F(a))$, where $\rho = \lambda m / v$ is the *load*. For
# a general speed, $C$ is given by (11) in [The normalising constant](#The-normalising-constant).
#
# </blockquote>
#
# Here $x \wedge a$ is the smaller of $x$ and $a$. The lower limit $0-$ means that the integral includes the
# atom, which contributes $\bar B(x) F(0)$. On the positive levels, $F(dy)$ is $f(y)\,dy$.
#
# The next cell states the same results in Python. We import our library as `lc`, NumPy as `np`, pandas as
# `pd`, and `integrate` from SciPy. A distribution is an object with the methods `cdf`, `pdf` and `sf` (the
# tail). An input to a model, such as $B$, has the type `lc.Law`, and a result, such as $F$, has the type
# `lc.Distribution`. The name `lam` stands for $\lambda$. In the type annotations, `ArrayLike` is a number or
# an array, and `Callable` is a function.


# %%
def dam_cdf(x: ArrayLike, F: lc.Distribution, b: float) -> np.ndarray:
    """Equation (1)."""
    return F.cdf(x) / F.cdf(b)


def balking_density(
    x: float, F: lc.Distribution, a: float, C: float, lam: float, B: lc.Law, r: Callable
) -> float:
    """Equation (9)."""
    from_atom = B.sf(x) * F.cdf(0)
    from_density = integrate.quad(lambda y: B.sf(x - y) * F.pdf(y), 0, min(x, a))[0]
    return lam / (C * r(x)) * (from_atom + from_density)


def C_at_constant_speed(F: lc.Distribution, a: float, rho: float) -> float:
    return 1 - rho * (1 - F.cdf(a))


# %% [markdown]
# Formula (1) is due to Takács. The paper proves it for any speed by cutting and pasting, and then extends
# that proof to balking. We will derive and check both results below.
#
# First let us see what they look like, for the parameters above. The library calls the three queues `lc.MG1`
# (unrestricted), `lc.FiniteDam` and `lc.Balking`. For a dam, `lost_fraction` is the fraction of the work that
# overflows. With balking, `balking_probability` is the fraction of the jobs that balk.
#
# In the next cell, `lc.parse_law` turns a parameter into a distribution, and `as_rate` turns `speed` into a
# step function of the type `lc.Steps`. Theorem 2 needs a fixed threshold, so if `patience` is a distribution,
# we use its median here. The object `paper` shows this notebook's results and records its checks.

# %%
jobs = lc.parse_law(str(service))
patience_law = lc.parse_law(str(patience))
given = {"arrival_rate": arrival_rate, "service": jobs, "speed": as_rate("speed", speed)}
dam = lc.FiniteDam(**given, capacity=capacity)
balking = lc.Balking(**given, patience=patience_law.median())

overflow = dam.lost_fraction
balked = balking.balking_probability
paper.say(f"The dam loses {overflow:.1%} of the work. With balking, {balked:.1%} of the jobs are lost.")

# %% tags=["hide-input"]
# Check these losses, and plot the workload under each rule beside a simulation
unrestricted = lc.MG1(**given)
dam_reach, balking_reach = (X.ppf(1 - 0.01 * X.sf(0)) for X in (dam.workload, balking.workload))
reach = 1.2 * max(dam_reach, min(balking_reach, patience_law.median() + 4 * jobs.mean()))
simulated_levels = reach * (np.arange(9) + 0.382) / 9  # a round level might fall on an atom


def work_not_done(model: lc.Model) -> float:
    """The fraction of the arriving work that the server never does, from its mean speed."""
    steps = given["speed"]
    time_at_each_speed = np.diff([*model.workload.cdf([0, *steps.breaks]), 1])
    return 1 - time_at_each_speed @ steps.values / (arrival_rate * jobs.mean())


def simulated_tail(model: lc.Model) -> lc.Estimate:
    """The simulated tail. It is compared with the library, unless its standard errors are unreliable."""
    with paper.caveats() as cautions:
        tail = lc.simulate(model, customers, seed).workload.sf(simulated_levels)
    if not cautions:
        solved = model.workload.sf(simulated_levels)
        with paper.quiet():
            paper.compare(f"the tail of {type(model).__name__}", solved, tail, atol=1e-6)
    return tail


def draw_answer() -> Figure:
    fig, (left, right) = plt.subplots(1, 2)
    x = np.linspace(reach / 1000, reach, 700)
    try:
        left.plot(x, unrestricted.workload.pdf(x), color="C6", label="unrestricted", **LIBRARY)
        right.plot(x, unrestricted.workload.sf(x), color="C6", **LIBRARY)
    except lc.UnstableError:
        left.set_title("the unrestricted queue is unstable")
    for model, colour, name in ((dam, "C0", "finite dam"), (balking, "C1", "balking")):
        left.plot(x, model.workload.pdf(x), color=colour, label=name, **LIBRARY)
        right.plot(x, model.workload.sf(x), color=colour, **LIBRARY)
        label = "simulation" if model is balking else None
        plot_estimate(right, simulated_levels, simulated_tail(model), color=colour, label=label)
    left.set(xlabel="workload $x$", ylabel="density", ylim=(0, None))
    right.set(xlabel="workload $x$", ylabel="$P(X > x)$")
    fig.legend(loc="outside upper center", ncols=4)
    return fig


with paper.quiet():
    paper.compare("the dam's loss", overflow, work_not_done(dam), atol=1e-6)
    paper.compare("the loss by balking", balked, work_not_done(balking), atol=1e-6)
paper.figure(
    draw_answer(),
    "workload",
    f"The stationary workload for {literal(service)} job sizes at load {unrestricted.load:.3g}, with $b$ = "
    f"{capacity:g} and $a$ = {patience_law.median():.3g}. The left panel shows its density, and the right "
    "panel its tail. At levels below both $a$ and $b$, the three densities are proportional to each other. "
    "The dam's density ends at $b$. With balking the workload can exceed $a$, but only when a job joins "
    "below $a$ and jumps past it. Here and below, circles are simulated values with 95% confidence "
    "intervals.",
)

# %% [markdown]
# ### The example on which we check each step
#
# We check the derivation on a second queue, called the **example**, which does not change with the
# parameters. Round numbers can hide mistakes: at speed 1, a formula that forgot to divide by the speed would
# still pass its check. So we avoid such numbers, and let the speed be a smooth function that grows with the
# level. (The library accepts such speeds as well as step functions.) The job sizes again have an Erlang
# distribution.
#
# The library can compute a model's workload in two ways. The expression `model.workload` uses a solver that
# was written for that model. The expression `model.as_queue().workload` uses the general solver `lc.Queue`,
# which works numerically from the rules of the queue alone.
#
# We will also need the function $R(x) = \int_0^x du / r(u)$. If no job arrives, the workload takes the time
# $R(x) - R(y)$ to fall from $x$ to $y$.


# %%
def r(x: ArrayLike) -> np.ndarray:
    return 0.8 + 0.35 * x


def R(x: ArrayLike) -> np.ndarray:
    return np.log(r(x) / r(0)) / 0.35


lam = 0.93
B = lc.Erlang(3, 2.3)  # three phases, each with rate 2.3
a = 2.1
b = 3.7
levels = np.array([0.4, 1.5, 2.6, 3.3])  # where we compare distributions

example = {"arrival_rate": lam, "service": B, "speed": r}
example_dam = lc.FiniteDam(**example, capacity=b)
example_balking = lc.Balking(**example, patience=a)
F = lc.MG1(**example).workload
F_b = example_dam.as_queue().workload
F_a = example_balking.as_queue().workload

# %% tags=["hide-input"]
# Helpers that simulate a model, estimate standard errors and integrate
check = partial(paper.check, against="lc.Queue")
compare = partial(paper.compare, against="lc.Queue")
PATH_LENGTH = 200_000  # the number of jobs in a sample path that we cut
RUN_LENGTH = 1_000_000  # the number of jobs in a simulation
SIMULATOR_ERROR = 1e-6  # the simulator interpolates a smooth speed, and its manual states this accuracy


def simulated(model: lc.Model) -> lc.Run:
    return lc.simulate(model, RUN_LENGTH, seed=1)


def batch_means(statistic: Callable, table: pd.DataFrame) -> lc.Estimate:
    """A statistic of a table, with a standard error from 64 consecutive batches of its rows."""
    batches = np.array(
        [statistic(part) for _, part in table.groupby(np.arange(len(table)) * 64 // len(table))]
    )
    return lc.Estimate(batches.mean(axis=0), stats.sem(batches))


def estimate_at_levels(statistic: Callable, table: pd.DataFrame) -> lc.Estimate:
    """The batch means of statistic(table, x), for each x in `levels`."""
    return batch_means(lambda part: [statistic(part, x) for x in levels], table)


def empirical_cdf(values: ArrayLike) -> lc.Estimate:
    return estimate_at_levels(lambda part, x: (part.value <= x).mean(), pd.DataFrame({"value": values}))


def integral(function: Callable, start: float) -> float:
    """The integral from `start` to infinity. It stops at 50, since the example has no visible mass beyond."""
    return integrate.quad(function, start, 50, points=[a, 2 * a, 4 * a], epsabs=1e-11)[0]


with paper.quiet():
    paper.compare("the time to fall", R(b) - R(a), integrate.quad(lambda x: 1 / r(x), a, b)[0])

# %% [markdown]
# A line marked ✓ reports that a formula agrees with a method that does not use the cut-and-paste argument.
# Usually that method is a simulation, or the solver `lc.Queue`. In the code above, `lc.Queue` computed `F_b`
# and `F_a` without using `F`, so these two distributions give an independent test of our formulas. When
# either side of a comparison is estimated by simulation, the ✓ line gives the difference in *standard
# errors*. A standard error is the typical size of the simulation's random error, so a difference of one or
# two is to be expected.
#
# A check can only run the Python version of a formula. We therefore show the Python after the typeset
# formula, so that you can compare the two. For intermediate steps, the Python is sometimes in a folded cell.
#
# The function `check` takes four arguments. The first says where the formula is in the paper, and the second
# describes it. The last two are the value of our formula and the value from `lc.Queue`. If the two values
# disagree, the notebook stops. Otherwise the outcome goes into the [ledger](#Ledger) at the end of this page.
# We add `corrected=True` where we had to correct the paper's statement. The checks inside a `paper.together`
# block are reported in one line.
#
# ## Cutting and pasting a dam
#
# The whole idea can be seen in one picture. Take a sample path of the unrestricted queue, delete all the time
# that it spends above the capacity $b$, and close the holes by shifting the later pieces to the left. Call
# the pasted path $Y$. The paper credits this construction to Asmussen.


# %% tags=["hide-input"]
# Define the cut, and draw how it turns the unrestricted queue into a dam
def as_table(model: lc.Model, **jobs: Any) -> pd.DataFrame:
    """A path with a row for each job, the `interarrival` time that follows it, and the level at its `end`."""
    table = lc.sample_path(model, **jobs).customers
    return table.assign(interarrival=table.arrival.diff().shift(-1), end=table.found.shift(-1)).iloc[:-1]


def time_below(path: pd.DataFrame, level: ArrayLike, R: Callable = R) -> pd.Series:
    """The part of each interarrival time that is spent at or below a level."""
    time_above = R(np.maximum(path.after, level)) - R(np.maximum(path.end, level))
    return (path.interarrival - time_above).clip(lower=0)


def cut(path: pd.DataFrame, resume: ArrayLike, R: Callable = R) -> pd.DataFrame:
    """Delete the time that the path spends above the level `resume` after each arrival.

    The new columns are the time that is `kept` before the next arrival, the job's arrival time on the new
    `clock`, and whether the job `survives`, which means that it arrives outside the deleted stretches.
    """
    kept = time_below(path, resume, R)
    clock = path.arrival.iloc[0] + kept.cumsum().shift(fill_value=0)
    survives = (path.end <= resume).shift(fill_value=True)
    return path.assign(resume=resume, kept=kept, clock=clock, survives=survives)


def time_to_empty(pasted: pd.DataFrame, t: np.ndarray, R: Callable = R) -> np.ndarray:
    """R(Y) at the times t of the new clock. At speed 1 that is Y itself."""
    latest = pasted.iloc[np.searchsorted(pasted.clock, t, side="right") - 1]
    return np.maximum(R(latest.resume) - (t - latest.clock), 0).to_numpy()


def draw_cut(resume: ArrayLike, limit: str) -> Figure:
    """The short sample path with its deleted stretches, and below it the pasted path."""
    path = cut(sketch, resume, R=np.positive)  # at speed 1, R is the identity
    whole = cut(sketch, sketch.after, R=np.positive)
    fig, (top, bottom) = plt.subplots(2, 1, sharex=True, sharey=True, figsize=(7.5, 4.4))
    t = np.linspace(path.arrival.iloc[0], path.arrival.iloc[-1] + path.interarrival.iloc[-1], 8000)
    new_t = t[t < path.clock.iloc[-1] + path.kept.iloc[-1]]
    X = time_to_empty(whole, t, R=np.positive)
    Y = time_to_empty(path, new_t, R=np.positive)
    deleted = path.resume.to_numpy()[np.searchsorted(path.arrival, t, side="right") - 1] + 1e-9 < X
    top.plot(np.r_[0, t[0], t], np.r_[0, 0, np.where(deleted, np.nan, X)], linewidth=1.5, label="kept")
    top.plot(t, np.where(deleted, X, np.nan), color="C1", linewidth=1.5, label="deleted")
    bottom.plot(np.r_[0, t[0], new_t], np.r_[0, 0, Y], linewidth=1.5)
    for n, job in enumerate(path[path.survives & (path.resume < path.after)].itertuples(), start=1):
        start = job.arrival
        stop = t[(t > start) & ~deleted][0]
        top.vlines(start, job.found, job.resume, color="C0", linewidth=1.5)
        top.vlines(start, job.resume, job.after, color="C1", linewidth=1.5)
        top.axvspan(start, stop, color="C1", alpha=0.1, linewidth=0)
        for time, name in ((start, "Q"), (stop, "V")):
            top.text(time, 1.02, f"${name}_{n}$", ha="center", transform=top.get_xaxis_transform())
        label = "pasted here" if n == 1 else None
        bottom.plot(job.clock, job.resume, "v", color="C1", markersize=6, label=label)
    for ax, name, clock in ((top, "X", "original time"), (bottom, "Y", "time without the deleted stretches")):
        label = limit if ax is bottom else None
        ax.axhline(SKETCH_LIMIT, color="C6", linestyle=":", linewidth=1.2, label=label)
        ax.set(xlabel=clock, ylabel=f"workload ${name}$")
        ax.tick_params(labelbottom=True)
    fig.legend(loc="outside upper center", ncols=4)
    return fig


def check_cut(place: str, pasted: pd.DataFrame, model: lc.Model, corrected: bool = False) -> None:
    """Check that the surviving jobs reproduce the pasted path in `model`, and are a fair sample."""
    survivors = pasted[pasted.survives]
    first = survivors.iloc[:2000]
    replayed = lc.sample_path(model, arrivals=first.clock, sizes=first["size"]).customers
    row = partial(paper.check, place, "the pasted path belongs to the restricted queue", corrected=corrected)
    row(first.resume, replayed.after, against="a replay", atol=SIMULATOR_ERROR, rtol=SIMULATOR_ERROR)
    row = partial(row, against="the original distributions")
    row(empirical_cdf(survivors.clock.diff().iloc[1:]), lc.Exponential(lam).cdf(levels))
    row(empirical_cdf(survivors["size"]), B.cdf(levels))


sketch = as_table(lc.MG1(**SKETCH_QUEUE), **SKETCH_JOBS)
path = as_table(lc.MG1(**example), customers=PATH_LENGTH, seed=1)
paper.figure(
    draw_cut(np.minimum(sketch.after, SKETCH_LIMIT), "capacity $b$"),
    "cut_dam",
    "The paper's Figure 1, redrawn. At the top, the unrestricted workload $X$ jumps above $b$ at the times "
    "$Q_n$ and comes back down to $b$ at the times $V_n$. Deleting each stretch from $Q_n$ to $V_n$ leaves "
    "the path $Y$ at the bottom.",
)

# %% [markdown]
# Why is $Y$ a sample path of the dam? First, it obeys the dam's rules. A jump across $b$ now ends at $b$,
# because $Y$ resumes at the moment when the unrestricted path has come back to that level. Second, the jobs
# of $Y$ still arrive as a Poisson process, even though we have removed those that arrived during the deleted
# stretches. The reason is that the Poisson process is memoryless: the time from $V_n$ to the next arrival is
# again exponential with rate $\lambda$. The size of that next job is also independent of the past. Thus $Y$
# has the same distribution as the dam's workload. (We claim equality only in distribution. A dam that
# received all the original jobs, at their original times, would follow a different path.)
#
# We can test this argument on a long simulation of the unrestricted example. The table `path` has a row for
# each job. Its columns give the job's `size`, the level that it `found`, and the level `after` its jump.
#
# The function `cut` does the cutting. Its argument `resume` holds one level for each job. The function
# deletes the path from each job's arrival until the workload has fallen to the job's value of `resume`. If a
# jump ends above $b$, we let the path resume at $b$. If the jump ends lower, we let the path resume at the
# top of the jump, so that nothing is deleted.
#
# The function `check_cut` then takes the jobs that survive the cut, and feeds them into a dam at their new
# arrival times. We call this a *replay*. The check passes if the dam reproduces the pasted path, and if the
# surviving jobs have the original distributions of interarrival times and sizes.

# %%
dam_cut = cut(path, resume=np.minimum(path.after, b))
with paper.together("The pasted path obeys the dam's rules, and its arrivals are still Poisson."):
    check_cut("§3, Figure 1", dam_cut, example_dam)

# %% [markdown]
# Formula (1) can now be read from the picture. Over a long time $t$, the unrestricted path spends about
# $t F(x)$ at or below a level $x \le b$, and none of that time is deleted. The pasted path has a total length
# of about $t F(b)$. So it spends the fraction $F(x)/F(b)$ of its time at or below $x$.
#
# ## Random time changes
#
# To make that argument precise, and to use it for other restrictions, the paper describes the cut by a second
# clock. The new clock runs during the stretches that we keep, and stands still during those that we delete.
# More generally, let the new clock run at a rate $\alpha_t \ge 0$. We assume that this rate is bounded and
# not always 0, and that it depends only on the past. For the dam, $\alpha_t = \mathbf 1(X_t \le b)$, where
# the indicator $\mathbf 1(\cdot)$ is 1 if its condition holds and 0 otherwise. At the original time $t$, the
# new clock shows
#
# $$
# \varphi(t) = \int_0^t \alpha_u\,du. \tag{2}
# $$
#
# Let $Y_s$ be the workload when the new clock shows $s$. If the clock stands still at $s$ for a while, we
# take the workload at the end of that pause. The process $Y$ is called a **random time change** of $X$. If
# $\alpha$ takes only the values 0 and 1, then $Y$ is a pasted path like the one in the picture.
#
# To find the stationary distribution of $Y$, we split the path into independent pieces. Let
# $S_0 < S_1 < \dots$ be the arrival times of the jobs that find the queue empty. We assume that the pair
# $(X, \alpha)$ restarts at each of these times: its future is independent of its past, and has the same
# distribution every time. Such a process is called **regenerative**, and the piece from $S_n$ to $S_{n+1}$ is
# a *regeneration cycle*.
#
# The piece of $Y$ from $\varphi(S_n)$ to $\varphi(S_{n+1})$ is made from a single cycle of $X$. So the
# successive pieces of $Y$ are also independent and identically distributed. In other words, $Y$ is
# regenerative too, which is the paper's **Lemma 1**. The cycles of $Y$ have the mean length
# $L = E[\varphi(S_1) - \varphi(S_0)]$. This mean is finite, because the cycles of a stable queue have a
# finite mean length and $\alpha$ is bounded.
#
# By the renewal-reward theorem, the long-run fraction of time that a regenerative process spends in a set is
# the mean time that it spends there in one cycle, divided by the mean cycle length. These fractions of time
# form the stationary distribution. (The paper instead takes the limit of the distribution of $Y_s$ as
# $s \to \infty$. The result is the same, unless all the cycle lengths are multiples of one number.)
#
# Inside a probability or an expectation, we omit the time subscript to indicate the stationary distribution.
# In this notation, the renewal-reward theorem says that
#
# $$
# P(Y \le x) = \frac1L\,E \int_{\varphi(S_0)}^{\varphi(S_1)} \mathbf 1(Y_s \le x)\,ds. \tag{5}
# $$
#
# We know $X$ and not $Y$, so we return to the original clock by substituting $s = \varphi(u)$. Then
# $ds = \alpha_u\,du$ and $Y_s = X_u$, so
#
# $$
# P(Y \le x) = \frac1L\,E \int_{S_0}^{S_1} \mathbf 1(X_u \le x)\,\alpha_u\,du. \tag{3}
# $$
#
# By (2), the denominator $L$ is also the mean of an integral over one cycle, namely
# $E \int_{S_0}^{S_1} \alpha_u\,du$. Now divide both the numerator and the denominator of (3) by
# $E[S_1 - S_0]$. By the renewal-reward theorem again, the numerator becomes the stationary mean of
# $\mathbf 1(X \le x)\,\alpha$, and the denominator becomes the stationary mean of $\alpha$.
#
# <blockquote>
#
# **Theorem 1.** A random time change weights the stationary distribution by the rate of the new clock. If $X$
# and $\alpha$ have their joint stationary distribution, then
#
# $$
# P(Y \le x) = \frac{E[\mathbf 1(X \le x)\,\alpha]}{E[\alpha]}. \tag{4}
# $$
#
# </blockquote>
#
# When the clock's rate is a function $\alpha(X)$ of the workload, (4) tells us to multiply the density and
# the atom by that function. We then divide the result by its total mass. In the code, `lc.fit` approximates a
# function by piecewise polynomials, and `lc.normalise` does the division.


# %%
def time_changed_cdf(x: ArrayLike, alpha: Callable) -> np.ndarray:
    """Equation (4)."""
    weighted_density = lc.fit(lambda y: alpha(y) * F.pdf(y))
    return lc.normalise(weighted_density, atom=alpha(0) * F.cdf(0)).cdf(x)


# %% [markdown]
# The theorem applies to any rate $\alpha$, and not only to the values 0 and 1. So we test it on a clock that
# never stops, with $\alpha(x) = 0.3 + 0.6\,e^{-0.8x}$. An interval $dt$ on the original clock lasts only
# $\alpha\,dt$ on the new clock, so all rates are divided by $\alpha$. Hence $Y$ is a queue with speed
# $r/\alpha$ and arrival rate $\lambda/\alpha$, both of which depend on the level. The solver `lc.Queue` can
# handle such a queue directly. We also check Lemma 1, (3) and (5) on the simulated path that we cut above.


# %% tags=["hide-input"]
# Check Theorem 1 on a smooth clock, and Lemma 1, (3) and (5) on the pasted path
def smooth_rate(x: ArrayLike) -> np.ndarray:
    return 0.3 + 0.6 * np.exp(-0.8 * x)


def cdf_by_original_clock(pasted: pd.DataFrame, x: float) -> float:
    """Equation (3): the fraction of the kept time that X spends at or below x."""
    return time_below(pasted, np.minimum(pasted.resume, x)).sum() / pasted.kept.sum()


def cdf_by_new_clock(pasted: pd.DataFrame, x: float) -> float:
    """Equation (5): the fraction of the ticks of the new clock at which Y is at or below x."""
    ticks = np.arange(pasted.clock.iloc[0], pasted.clock.iloc[-1])
    return np.mean(time_to_empty(pasted, ticks) <= R(x))


paper.derived("(2)", "the definition of the new clock")
time_changed = lc.Queue(
    speeds={"on": lambda x: r(x) / smooth_rate(x)}, rules=[lc.Arrivals(lambda x: lam / smooth_rate(x), B)]
).workload
with paper.together(
    "This clock runs fastest at low levels, so it gives them more weight: "
    rf"$P(Y \le {levels[1]})$ is {time_changed.cdf(levels[1]):.3f}, whereas $P(X \le {levels[1]})$ is "
    f"{F.cdf(levels[1]):.3f}."
):
    check(
        "(4)",
        "the distribution after a random time change",
        time_changed_cdf(levels, smooth_rate),
        time_changed.cdf(levels),
    )
    compare("the unrestricted cdf", F.cdf(levels), lc.MG1(**example).as_queue().workload.cdf(levels))

cycles = dam_cut.clock[dam_cut.found == 0].diff().dropna().to_frame("length")
mean_cycle = 1 / (lam * F_b.cdf(0))
with paper.together(
    "The cycle lengths of the pasted path are uncorrelated, and their mean agrees with the dam's mean cycle "
    f"length, {mean_cycle:.2f}. Both (3) and (5) give the dam's distribution."
):
    check(
        "Lemma 1",
        "the cycles of $Y$ are uncorrelated, and as long on average as the dam's",
        batch_means(lambda part: [part.length.autocorr(), part.length.mean()], cycles),
        [0, mean_cycle],
    )
    for place, clock, cdf in (("(3)", "original", cdf_by_original_clock), ("(5)", "new", cdf_by_new_clock)):
        statement = f"the distribution of $Y$, measured by the {clock} clock"
        check(place, statement, estimate_at_levels(cdf, dam_cut), F_b.cdf(levels))

# %% [markdown]
# ### Back to the dam
#
# With $\alpha = \mathbf 1(X \le b)$ and $x \le b$, the numerator of (4) is $F(x)$ and the denominator is
# $F(b)$. This proves (1): the dam's workload is distributed as the unrestricted workload, conditioned on
# being at most $b$.
#
# The proof works for any speed. It also works if the path that we cut comes from a larger dam, with capacity
# $c$ and stationary distribution function $F_c$. In that case it gives
#
# $$
# F_b(x) = \frac{F_c(x)}{F_c(b)}, \qquad x \le b < c. \tag{6}
# $$

# %%
F_c = lc.FiniteDam(**example, capacity=4.9).workload
with paper.together(f"Both (1) and (6) give the dam's distribution, with $F_b(1.5)$ = {F_b.cdf(1.5):.3f}."):
    check("(1)", "the dam's distribution", dam_cdf(levels, F, b), F_b.cdf(levels))
    check("(6)", "the same from a larger dam", dam_cdf(levels, F_c, b), F_b.cdf(levels))

# %% [markdown]
# Formula (1) needs the unrestricted queue to be stable. That queue is stable if the server's speed at high
# levels exceeds the rate at which work arrives. More precisely, it is enough that
# $\lambda m < \liminf_{x \to \infty} r(x)$. We cannot allow equality here, because the M/M/1 queue (which has
# exponential job sizes) is unstable at load 1. A dam, on the other hand, is always stable, because its
# workload is bounded. So (6) holds even if work arrives faster than the server can remove it. Once you have
# solved the largest dam that interests you, you have solved all the smaller ones.


# %% tags=["hide-input"]
# Check (1) by simulation, and the condition for stability
def empty_at_critical_speed(capacity: ArrayLike, slow: float, step: float, m: float) -> np.ndarray:
    """P(empty) for a dam with exponential jobs of mean m, whose speed rises from `slow` to lam * m at `step`.

    Above that level the density is constant, so the probability tends to 0 as the capacity grows.
    """
    growth = lam / slow - 1 / m
    mass_below = lam / slow * np.expm1(growth * step) / growth
    density_above = np.exp(growth * step) / m
    return 1 / (1 + mass_below + density_above * (capacity - step))


critical = {"arrival_rate": lam, "service": lc.Exponential(1 / 1.3), "speed": lc.Steps([a], [0.8, lam * 1.3])}
large = np.array([7, 70, 700])
paper.derived(
    "§3, stability", r"the queue is stable if its speed at high levels exceeds $\lambda m$ (quoted)"
)
with paper.quiet():
    paper.check(
        "(1)", "the dam's distribution", dam_cdf(levels, F, b), simulated(example_dam).workload.cdf(levels)
    )
    paper.check(
        "§3, stability",
        "equality is not enough: at load 1, a very large dam is almost never empty",
        empty_at_critical_speed(large, slow=0.8, step=a, m=1.3),
        [lc.FiniteDam(**critical, capacity=size).workload.cdf(0) for size in large],
        against="lc.FiniteDam",
        corrected=True,
    )

# %% [markdown]
# ## Balking
#
# ### The cut for balking
#
# Balking needs a different cut, because the workload may now exceed the limit. Let $Q_1$ be the first time at
# which an arriving job finds a workload above $a$. That job should have balked, so we must undo its jump. Let
# $V_1$ be the first time at which the path returns to *the level that this job found*. We delete the stretch
# from $Q_1$ to $V_1$. Then we let $Q_2$ be the first time after $V_1$ at which a job finds a workload above
# $a$, and so on. (Our copy of the paper misprints the definitions of these times: see the [errata](#Errata).)
#
# Each deleted stretch begins and ends at the same level, so the pasted path shows no trace of the job that
# balked. As before, the arrivals after the stretch form a Poisson process that is independent of the past.
# Hence the pasted path $Y$ is a sample path of the queue with balking.
#
# To test this, we must tell `cut` where the path resumes after each arrival. In the code, `balks` marks the
# jobs that would balk. The variable `target` holds the level at which the current deleted stretch will end.
# Outside the deleted stretches, we set `target` to infinity.


# %%
def resume_levels(path: pd.DataFrame, balks: pd.Series) -> np.ndarray:
    """For each job, the level at which the path resumes after its arrival."""
    targets = []
    target = np.inf
    for found, would_balk in zip(path.found, balks, strict=True):
        if found <= target:  # this job arrives outside the deleted stretches
            target = found if would_balk else np.inf
        targets.append(target)
    return np.minimum(path.after, targets)


balking_cut = cut(path, resume_levels(path, balks=path.found > a))
with paper.together("The pasted path obeys the rule for balking, and its arrivals are still Poisson."):
    check_cut("§4, Figure 2", balking_cut, example_balking, corrected=True)

# %% tags=["hide-input"]
# Draw the cut for balking
paper.figure(
    draw_cut(resume_levels(sketch, sketch.found > SKETCH_LIMIT), "threshold $a$"),
    "cut_balking",
    "The paper's Figure 2, redrawn from the same path as before. A deleted stretch starts at $Q_n$, when a "
    "job finds a workload above $a$. It ends at $V_n$, when the path is back at the level that this job "
    "found. A jump that starts below $a$ is kept whole.",
)

# %% [markdown]
# ### Counting level crossings
#
# The picture shows that the time above $a$ is partly kept and partly deleted. So the clock's rate is no
# longer a function of the workload, and (4) is hard to evaluate. We use a *level-crossing argument* instead,
# which finds the density at $x$ from how often the path crosses $x$.
#
# An *upcrossing* of $x$ is a jump from a level at most $x$ to a level above it, and a *downcrossing* occurs
# when the path falls through $x$. Which upcrossings survive the cut? Every deleted stretch lies above $a$, so
# every job that finds a workload of at most $a$ is kept. If a job finds more than $a$, its jump is deleted
# and does not appear in $Y$.
#
# Now consider one cycle of the unrestricted path. Suppose that its $i$th job finds the workload $y_i$ and has
# the size $\sigma_i$. Then the number of times that $Y$ upcrosses $x$ during this cycle is
#
# $$
# U_a(x) = \sum_i \mathbf 1(y_i \le x \wedge a,\ y_i + \sigma_i > x). \tag{7}
# $$
#
# A cycle starts and ends at 0, so it has as many downcrossings of $x$ as upcrossings. During each
# downcrossing, the path spends the time $dx / r(x)$ between $x$ and $x + dx$, because it falls at the speed
# $r(x)$. (Our introductory notebook, [Foundations](foundations.py), explains this in detail.) So in one
# cycle, $Y$ spends the mean time $E[U_a(x)]\,dx / r(x)$ in that interval. Dividing by the mean cycle length
# $L$ gives the fraction of time that $Y$ spends there, which is $f_a(x)\,dx$. This is the paper's
# **Lemma 2**:
#
# $$
# f_a(x) = \frac{E[U_a(x)]}{r(x)\,L}. \tag{8, 12}
# $$
#
# On a simulated path we can count over all the cycles at once, and divide by the total time that is kept.


# %%
def U_a(path: pd.DataFrame, x: float) -> int:
    """Equation (7), summed over all the cycles of a path."""
    return np.sum((path.found <= min(x, a)) & (path.found + path["size"] > x))


def counted_density(pasted: pd.DataFrame, x: float) -> float:
    """Equation (8). The column `kept` holds the time that is kept after each arrival."""
    return U_a(pasted, x) / (r(x) * pasted.kept.sum())


# %% tags=["hide-input"]
# Check Lemma 2, with (7), (8) and (12)
opening = balking_cut.head(5000)
retraced = lc.sample_path(
    example_balking, arrivals=opening.clock[opening.survives], sizes=opening["size"][opening.survives]
)
with paper.together(
    f"Of the first {len(opening)} jobs of the unrestricted path, {U_a(opening, levels[2])} cause an "
    f"upcrossing of the level {levels[2]} in the pasted path. This count agrees with (7), and (8) turns "
    "such counts into the correct density."
):
    paper.check(
        "Lemma 2, (7)",
        "the number of upcrossings that are kept",
        [U_a(opening, x) for x in levels],
        [np.sum(np.diff(np.sign(retraced.level - x)) > 0) for x in levels],
        against="a replay",
        corrected=True,
    )
    check(
        "Lemma 2, (8), (12)",
        "the density from the number of upcrossings",
        estimate_at_levels(counted_density, balking_cut),
        F_a.pdf(levels),
    )

# %% [markdown]
# Equation (7) is useful because it involves only the unrestricted path, whose distribution we know. Poisson
# arrivals see time averages, a property known as **PASTA**: the workload that an arriving job finds has the
# stationary distribution $F$. So jobs that find a workload between $y$ and $y + dy$ arrive at the rate
# $\lambda F(dy)$. Such a job jumps across $x$ if its size exceeds $x - y$, which has probability
# $\bar B(x - y)$. Per unit of the *original* time, the upcrossings that are kept therefore occur at the rate
#
# $$
# u_a(x) = \lambda \int_{0-}^{x \wedge a} \bar B(x - y)\,F(dy).
# $$
#
# If $a = \infty$, nothing is deleted, and Lemma 2 becomes the *level-crossing equation* for the unrestricted
# density:
#
# $$
# f(x) = u_\infty(x) / r(x). \tag{17}
# $$
#
# This equation says that the rate $r(x) f(x)$ of downcrossings equals the rate $u_\infty(x)$ of upcrossings.
#
# The integral in $u_a$ is a convolution, which `lc.convolve` computes for all $x$ at once. In the code,
# `B.tail` is the function $\bar B$. Both `B.tail` and the result of `lc.fit` have the type `lc.Piecewise`.
# The library can add, convolve and integrate functions of this type. With the argument `end=a`, `lc.fit`
# returns a function that is 0 above $a$.


# %%
def upcrossing_rate(F: lc.Distribution, a: float) -> lc.Piecewise:
    from_atom = F.cdf(0) * B.tail
    from_density = lc.convolve(lc.fit(F.pdf, end=a), B.tail)
    return lam * (from_atom + from_density)


u_a = upcrossing_rate(F, a)
u_inf = upcrossing_rate(F, np.inf)


def unrestricted_density(x: ArrayLike) -> np.ndarray:
    """Equation (17)."""
    return u_inf(x) / r(x)


# %% tags=["hide-input"]
# Check (17), the density of the unrestricted queue
cdf_by_crossings = F.cdf(0) + lc.fit(unrestricted_density, end=b).integral(levels)
with paper.together(
    "Integrating the density (17) and adding the atom gives the unrestricted distribution, with "
    f"$F({levels[3]})$ = {cdf_by_crossings[3]:.3f}."
):
    paper.check(
        "(17)",
        "the unrestricted density, integrated to a distribution function",
        cdf_by_crossings,
        simulated(lc.MG1(**example)).workload.cdf(levels),
    )

# %% [markdown]
# ### The normalising constant
#
# The rate $u_a(x) = E[U_a(x)] / E[S_1 - S_0]$ is per unit of the original time, whereas Lemma 2 needs a rate
# per unit of the new time. To convert one into the other, we divide by the long-run fraction of time that is
# kept,
#
# $$
# C = L / E[S_1 - S_0]. \tag{13}
# $$
#
# So (8) becomes $f_a(x) = u_a(x) / (C\,r(x))$, which is (9). (The paper repeats it as (14).) Below the
# threshold we have $u_a = u_\infty$, and so $f_a = f/C$ there, by (17). The atom is scaled in the same way,
# because we never delete time during which the queue is empty:
#
# $$
# F_a(0) = F(0) / C. \tag{10, 15}
# $$
#
# It remains to find $C$. Since the atom and the density must have total probability 1,
#
# $$
# C = F(0) + \int_0^\infty \frac{u_a(x)}{r(x)}\,dx. \tag{16}
# $$
#
# If we replaced $u_a$ by $u_\infty$, the right side would be the total probability of $F$, which is 1. The
# difference $u_\infty - u_a$ is the rate of upcrossings by the jobs that find a workload above $a$. This
# difference is 0 below $a$, so
#
# $$
# C = 1 - \int_a^\infty \frac{u_\infty(x) - u_a(x)}{r(x)}\,dx. \tag{18}
# $$
#
# The integral in (18) adds up the deleted upcrossings level by level. It becomes simpler if we add them up
# job by job instead. A job that finds the workload $y$ jumps across all the levels from $y$ to $y + \sigma$,
# and the integral of $1/r$ over those levels is $R(y + \sigma) - R(y)$. Write
# $D(y) = E[R(y + \sigma) - R(y)]$ for the mean of this integral. Jobs that find the workload $y$ arrive at
# the rate $\lambda F(dy)$, so
#
# $$
# C = 1 - \lambda \int_{y > a} D(y)\,F(dy). \tag{11, 19}
# $$
#
# This completes the proof of Theorem 2. In the code, `integral(function, start)` integrates from `start` to
# infinity, and `B.expect` takes the mean of a function of the job size.


# %%
def balking_cdf(x: ArrayLike, C: float) -> np.ndarray:
    """The distribution function up to the threshold. At x = 0 this is (10)."""
    return F.cdf(x) / C


def C_by_total_probability() -> float:
    """Equation (16)."""
    return F.cdf(0) + integral(lambda x: u_a(x) / r(x), start=0)


def C_by_levels() -> float:
    """Equation (18)."""
    return 1 - integral(lambda x: (u_inf(x) - u_a(x)) / r(x), start=a)


def D(y: float) -> float:
    return B.expect(lambda sigma: R(y + sigma) - R(y))


def C_by_jobs() -> float:
    """Equation (11)."""
    return 1 - lam * integral(lambda y: D(y) * F.pdf(y), start=a)


C = C_by_jobs()
f_a = [balking_density(x, F, a, C, lam, B, r) for x in levels]
with paper.together(f"Theorem 2 holds in the example, where the fraction of time that is kept is {C:.3f}."):
    check("(11), (19)", "the constant $C$", C, F.cdf(a) / F_a.cdf(a))
    check("(9), (14)", "the density with balking", f_a, F_a.pdf(levels))
    check("(10), (15)", "the atom is $F(0)/C$", balking_cdf(0, C), F_a.cdf(0))

# %% tags=["hide-input"]
# Check (13), (16) and (18), and tabulate the constant
C_solved = F.cdf(a) / F_a.cdf(a)
C_measured = batch_means(lambda part: part.kept.sum() / part.interarrival.sum(), balking_cut)
routes = {"by (11)": C, "by (16)": C_by_total_probability(), "by (18)": C_by_levels()}
routes |= {"by the library": C_solved, "by (13), simulated": C_measured.value, "± s.e.": C_measured.stderr}
finding_more = F.sf(a)
balking_jobs = 1 - F.cdf(a) / C
with paper.quiet():
    low = levels[levels <= a]
    check("end of §4", "below the threshold the distribution is $F/C$", balking_cdf(low, C), F_a.cdf(low))
    check("(13)", "$C$ is the fraction of time that is kept", C_measured, C_solved)
    check("(16)", "$C$ from the total probability", routes["by (16)"], C_solved)
    check("(18)", "$C$ from the upcrossings that are deleted", routes["by (18)"], C_solved)
paper.table(
    pd.DataFrame([{"speed": f"$r = {r(0):g} + {r(1) - r(0):g}x$", r"$\lambda$": lam, **routes}]),
    "kept_share",
    "Five ways to find $C$ in the example. The first three are our formulas. The fourth is $F(a)/F_a(a)$, "
    "as computed by the library. The last is the fraction of time that is kept when we cut the simulated "
    "path, and it comes with its standard error (s.e.).",
    markdown=["speed"],
    digits=4,
)
with paper.together(
    f"In the unrestricted example, $1 - F(a)$ = {finding_more:.1%} of the jobs find a workload above $a$. "
    f"With balking, that fraction is only $1 - F_a(a)$ = {balking_jobs:.1%}. It is lower because the jobs "
    "that balk add no work, so that later jobs find a lower workload."
):
    paper.compare("the jobs that find more", finding_more, batch_means(lambda p: np.mean(p.found > a), path))
    paper.compare("the jobs that balk", balking_jobs, simulated(example_balking).balking_probability)

# %% [markdown]
# Formula (11) has a simple meaning if the server always works on the newest job (preemptive last come, first
# served). This order of service does not change the workload. Consider the jobs that find a workload above
# $a$. **The deleted time is exactly the time that the server spends serving them.** To see this, take one
# such job, and suppose that it finds the workload $y$. Its service takes the workload down from $y + \sigma$
# to $y$. Later arrivals may interrupt this service, but it always resumes at the level where it stopped. So
# the server spends the mean time $D(y)$ on this job, and (11) adds up these times.
#
# ### At a constant speed
#
# At a constant speed $v$, everything is explicit. The mean service time is $D(y) = m/v$ at every level, so
# (11) becomes $C = 1 - \rho\,(1 - F(a))$ with the load $\rho = \lambda m / v$, as stated in Theorem 2. The
# distribution $F$ itself is given by the *Pollaczek-Khinchine formula*,
#
# $$
# F(x) = (1 - \rho) \sum_{k \ge 0} \rho^k B_e^{*k}(x).
# $$
#
# Here $B_e$ is the distribution with density $\bar B / m$, called the *equilibrium distribution* of the job
# size. We write $B_e^{*k}$ for the distribution function of a sum of $k$ independent variables with
# distribution $B_e$. A sum of no variables is 0, so $B_e^{*0}(x) = 1$.
#
# To try these formulas, we change the example's speed to the constant $v = 1.7$. We compare the series with
# the distribution `F_v`, which `lc.Queue` computes. We will need the series only for $x \le b$. In the code,
# `between(0, b)` sets a function to 0 above $b$, and `term.integral(x)` integrates `term` from 0 to $x$.

# %%
v = 1.7
m = B.mean()
rho = lam * m / v
constant_speed = example | {"speed": v}  # the example, with its speed replaced
F_v = lc.MG1(**constant_speed).as_queue().workload


def pollaczek_khinchine_cdf(x: ArrayLike) -> np.ndarray:
    """The series for x <= b. On a bounded range its terms shrink factorially, so 20 are enough."""
    first_term = (rho / m * B.tail).between(0, b)  # rho times the density of B_e
    term = first_term
    total = 1  # the term k = 0
    for _ in range(20):
        total += term.integral(x)
        term = lc.convolve(term, first_term).between(0, b)
    return (1 - rho) * total


# %% tags=["hide-input"]
# Check the Pollaczek-Khinchine formula, and Theorem 2 at a constant speed
constant_speed_balking = lc.Balking(**constant_speed, patience=a)
C_v = C_at_constant_speed(F_v, a, rho)
with paper.together(f"At the constant speed {v}, the fraction of time that is kept is {C_v:.3f}."):
    check("§4", "the Pollaczek-Khinchine formula", pollaczek_khinchine_cdf(levels), F_v.cdf(levels))
    check(
        "Theorem 2",
        "$C$ at a constant speed",
        C_v,
        (1 - rho) / constant_speed_balking.as_queue().workload.cdf(0),
    )

# %% [markdown]
# ### Reneging
#
# At the constant speed $v$, with service in order of arrival, a job that finds the workload $x$ waits for the
# time $x/v$. So balking above $a$ means refusing to wait longer than $a/v$. Suppose instead that every job
# joins, but leaves if its service has not begun after the time $a/v$. This is called **reneging**. A job that
# will renege receives no service, and therefore delays nobody. For the other jobs, it makes no difference
# whether this job leaves at once or later. So Theorem 2 covers reneging too, provided that we count as
# workload only the jobs that will be served.
#
# We add a corollary about the waiting time $W$ of the jobs that are served. An arriving job is served if it
# finds a workload of at most $a$, which by PASTA has probability $F(a)/C$. Likewise, for $t \le a/v$, an
# arriving job begins service within the time $t$ with probability $F(vt)/C$. To condition on the job being
# served, we divide the second probability by the first, and $C$ cancels. Hence **the jobs that are served
# wait as if they had arrived at a dam of capacity $a$**:
#
# $$
# P(W \le t) = \frac{F(vt)}{F(a)}, \qquad t \le a/v.
# $$


# %%
def waiting_cdf(t: float) -> float:
    return pollaczek_khinchine_cdf(v * t) / pollaczek_khinchine_cdf(a)


# %% tags=["hide-input"]
# Simulate a queue with reneging, and compare it with balking
def waits_with_reneging(jobs: pd.DataFrame) -> list[float]:
    """Each job's waiting time, or infinity if it reneges. This simulation never computes the workload."""
    arrival = jobs.arrival.tolist()
    size = jobs["size"].tolist()
    events = [(time, "arrives", n) for n, time in enumerate(arrival)]
    events = sorted(events + [(time + a / v, "reneges", n) for time, _, n in events])
    line = []
    busy = False
    waits = [math.inf] * len(jobs)
    while events:
        now, what, n = heapq.heappop(events)
        if what == "arrives":
            line.append(n)
        elif what == "departs":
            busy = False
        elif n in line:
            line.remove(n)
        if line and not busy:
            first = line.pop(0)
            busy = True
            waits[first] = now - arrival[first]
            heapq.heappush(events, (now + size[first] / v, "departs", first))
    return waits


offered = lc.sample_path(constant_speed_balking, customers=60_000, seed=1).customers
waits = pd.DataFrame({"wait": waits_with_reneging(offered)})
short_wait = waiting_cdf(0.6)
with paper.together(
    "In a simulation with reneging, every job is served or lost exactly as it is with balking. Of the jobs "
    f"that are served, {short_wait:.1%} wait for at most 0.6."
):
    paper.check(
        "§1 (ii)",
        "reneging serves the same jobs after the same waiting times",
        waits.wait,
        (offered.service_start - offered.arrival).fillna(math.inf),
        against="the balking queue",
    )
    paper.check(
        "Theorem 2",
        "the waiting time of the jobs that are served",
        short_wait,
        batch_means(lambda part: (part.wait <= 0.6).mean(), waits[waits.wait < math.inf]),
        extended=True,
    )
    paper.compare(
        "the waiting time", short_wait, constant_speed_balking.waiting.cdf(0.6), against="lc.Balking"
    )

# %% [markdown]
# ## Balking at random
#
# Real customers do not all have the same threshold. So let a job that finds the workload $x$ join with
# probability $p(x)$, and call the resulting stationary distribution $F_p$, with density $f_p$. The same cut
# still works. We toss a coin for each job, and if the job balks, we delete the path until it is back at the
# level that the job found.
#
# By analogy with (9), the paper then states that
#
# $$
# f_p(x) = \frac{\lambda}{K\,r(x)} \int_{0-}^x p(y)\,\bar B(x - y)\,F(dy), \tag{20}
# $$
#
# where the atom is $F(0)/K$, and the constant $K$ makes the total probability 1. **This formula is wrong in
# general**, because it counts upcrossings that the cut has removed.
#
# To see the problem, compare the two kinds of balking. With a threshold, the jobs that arrive during a
# deleted stretch all find a workload above $a$, so the integral in (9) correctly leaves them out. With random
# balking, a job that arrives during a deleted stretch may be one that would join. The cut removes this job,
# but the integral in (20) still counts its upcrossings. So we can no longer use $F$ to count the upcrossings
# of $Y$.
#
# Instead we count the upcrossings in $Y$ itself. The jobs that arrive in $Y$, including those that balk,
# still form a Poisson process. So by PASTA, the workload that they find has the distribution $F_p$. Equating
# the rates of downcrossings and upcrossings of $x$ gives the correct equation,
#
# $$
# r(x) f_p(x) = \lambda \int_{0-}^x p(y)\,\bar B(x - y)\,F_p(dy). \tag{20*}
# $$
#
# The unknown distribution appears on both sides, so this is not an explicit formula. It is a *Volterra
# integral equation of the second kind*, in which the density at $x$ is determined by the distribution below
# $x$. One way to solve it is *successive substitution*:
#
# 1. Put a guess for $F_p$ into the right side, to get a new density.
# 2. Take the atom $F_p(0)$ from the guess.
# 3. Normalise, so that the atom and the new density have total probability 1.
# 4. Use the result as the next guess, and repeat.
#
# The paper's (20) is exactly the first round of this method, with $F$ as the guess. We try the method with
# $p(x) = e^{-0.45x}$.


# %%
def substitute(p: Callable, guess: lc.Distribution) -> lc.Distribution:
    """Put a guess into the right side of (20*). With the guess F, this is (20)."""
    joining = lc.fit(lambda y: p(y) * guess.pdf(y), end=50)  # the mass beyond 50 is negligible
    crossing = p(0) * guess.cdf(0) * B.tail + lc.convolve(joining, B.tail)
    density = lc.fit(lambda x: lam * crossing(x) / r(x), end=50)
    return lc.normalise(density, atom=guess.cdf(0))


def solve_by_substitution(p: Callable) -> lc.Distribution:
    guess = F
    for _ in range(18):
        guess = substitute(p, guess)
    return guess


def solve_by_library(p: Callable) -> lc.Distribution:
    return lc.Balking(**example, join_probability=p).as_queue().workload


def p(x: ArrayLike) -> np.ndarray:
    return np.exp(-0.45 * x)


F_p = solve_by_library(p)
f_p = solve_by_substitution(p).pdf(levels)
with paper.together("After 18 rounds, successive substitution has converged to the true density."):
    check("(20)", "the density, by substitution in (20*)", f_p, F_p.pdf(levels), corrected=True)


# %% tags=["hide-input"]
# Check the cut for random balking, and tabulate (20) beside the true values
def printed_by_quadrature(p: Callable, x: float) -> tuple[float, float]:
    """The atom and the density at x by (20), computed without `substitute`. K is found job by job."""
    K = F.cdf(0) + lam * (p(0) * D(0) * F.cdf(0) + integral(lambda y: p(y) * D(y) * F.pdf(y), start=0))
    from_density = integrate.quad(lambda y: p(y) * B.sf(x - y) * F.pdf(y), 0, x, points=[a])[0]
    return F.cdf(0) / K, lam * (p(0) * B.sf(x) * F.cdf(0) + from_density) / (K * r(x))


def compare_join_probabilities() -> Iterator[tuple[Any, ...]]:
    choices = {"$0.6$": lc.Steps([], [0.6]), "$e^{-0.45x}$": p, "1 up to $a$, then 0": lc.Steps([a], [1, 0])}
    for name, choice in choices.items():
        printed = substitute(choice, F)
        repeated = solve_by_substitution(choice)
        true = solve_by_library(choice)
        row = printed.cdf(0), repeated.cdf(0), true.cdf(0), printed.pdf(3), true.pdf(3)
        atom, density = printed_by_quadrature(choice, 3)
        by_other_routes = atom, true.cdf(0), repeated.cdf(0), density, repeated.pdf(3)
        with paper.quiet():
            paper.compare(f"(20) repeated, for {name}", repeated.cdf(levels), true.cdf(levels), atol=1e-7)
            paper.compare(f"the row for {name}", row, by_other_routes, atol=1e-7)
        yield name, *row


coins = np.random.default_rng(1).random(len(path))
with paper.quiet():
    check(
        "§5, the cut",
        "cutting out the jobs that balk at random leaves the distribution $F_p$",
        estimate_at_levels(cdf_by_original_clock, cut(path, resume_levels(path, p(path.found) < coins))),
        F_p.cdf(levels),
        corrected=True,
    )
paper.table(
    pd.DataFrame(
        compare_join_probabilities(),
        columns=[
            "$p(x)$",
            "$F_p(0)$ by (20)",
            "$F_p(0)$ by substitution",
            "$F_p(0)$ by the library",
            "$f_p(3)$ by (20)",
            "$f_p(3)$ by the library",
        ],
    ),
    "join_probability",
    "For each join probability, three columns give the probability that the queue is empty: by (20), by "
    "successive substitution, and by the library's solver. The last two columns give the density at 3, by "
    "(20) and by that solver. The paper's (20) is right only in the last row, where jobs balk at a "
    "threshold. In that case jobs join only below the threshold, where $F_p$ is a multiple of $F$.",
    markdown=["$p(x)$"],
    digits=4,
)

# %% [markdown]
# ### Random patience and complete rejection
#
# A join probability arises naturally if each job has its own random threshold $\zeta$, called its *patience*.
# Write $H$ for the distribution function of $\zeta$. The job joins if it finds a workload of at most $\zeta$.
# If $H$ is continuous, this gives $p(x) = 1 - H(x)$. At speed 1, the patience is the longest time that the
# job is willing to wait.
#
# A job might instead limit its *sojourn time* (also called its response time). This is its waiting time plus
# its own service time. At speed 1, a job that finds the workload $y$ then joins if $y + \sigma \le \zeta$.
# When $\zeta$ is a constant capacity, this is the rule of **complete rejection**: a job is accepted only if
# all of it fits. At other speeds, the waiting time no longer equals $y$, and the sojourn time no longer
# equals $y + \sigma$. For simplicity, we will still say "limit on the waiting time" for a limit on $y$, and
# "limit on the sojourn time" for a limit on $y + \sigma$.
#
# The paper models both kinds of limit by a join probability $p(y)$, which depends only on the workload that a
# job finds. This is right for a limit on the waiting time, but wrong for a limit on the sojourn time. When
# the sojourn time is limited, a job's decision to join depends on its size, so **the jobs that join tend to
# be smaller than the jobs that arrive**, and their sizes no longer have the distribution $B$. The paper
# ignores this bias. That is its second error of substance, after (20).
#
# A job now causes an upcrossing only if it is both large enough to cross $x$ and small enough to join. So in
# (20\*) we must replace $p(y)\,\bar B(x - y)$ by
#
# $$
# P(x < y + \sigma \le \zeta).
# $$
#
# We can see the effect explicitly if the patience is exponential with rate $\eta$. A job of size $\sigma$
# that finds the workload $y$ then joins with probability $e^{-\eta y} e^{-\eta \sigma}$. Averaged over the
# sizes, this is $e^{-\eta y} E[e^{-\eta \sigma}]$, where the expectation is the *Laplace-Stieltjes transform*
# of $B$ at $\eta$, or `B.lst(eta)` in the code.
#
# The sizes of the jobs that join have a density proportional to $e^{-\eta \sigma} B'(\sigma)$. If $B$ is
# Erlang, this new distribution is Erlang too. It has the same number of phases as $B$, and the rate of each
# phase is larger by $\eta$. (In the code, `B.shape` is the number of phases of $B$, and `B.rate` is their
# rate.)
#
# We now know the arrival rate and the sizes of the jobs that join, so we can describe these jobs to
# `lc.Queue` with the rule `lc.Arrivals(rate, size)`. That solver allows a server to have several *modes*,
# each with its own speed. Here there is only one mode, which we name "on".

# %%
eta = 0.27
H = lc.Exponential(eta)


def with_waiting_limit() -> lc.Distribution:
    return solve_by_library(lambda y: 1 - H.cdf(y))


def with_sojourn_limit(speed: Callable | float) -> lc.Distribution:
    smaller = lc.Erlang(B.shape, B.rate + eta)
    joining = lc.Arrivals(lambda y: lam * np.exp(-eta * y) * B.lst(eta), smaller)
    return lc.Queue(speeds={"on": speed}, rules=[joining]).workload


# %% tags=["hide-input"]
# Check and plot the limits on the waiting time and the sojourn time
def ignoring_sizes(y: ArrayLike) -> np.ndarray:
    """The paper's join probability for a limit on the sojourn time, with 1 - H in place of H."""
    return H.sf(y) * B.lst(eta)


waiting_limited = with_waiting_limit()
sojourn_limited = with_sojourn_limit(r)
waiting_run = simulated(lc.Balking(**example, patience=H)).workload
sojourn_run = simulated(lc.Balking(**example, sojourn_patience=H)).workload
with paper.together(
    rf"If the patience limits the waiting time, then $P(X \le {levels[1]})$ = "
    f"{waiting_limited.cdf(levels[1]):.3f}. If it limits the sojourn time, more work is turned away, and "
    f"this probability rises to {sojourn_limited.cdf(levels[1]):.3f}."
):
    for time, solved, run in (
        ("waiting", waiting_limited, waiting_run),
        ("sojourn", sojourn_limited, sojourn_run),
    ):
        paper.check("§5", f"a limit on the {time} time", solved.cdf(levels), run.cdf(levels), corrected=True)


def draw_random_balking() -> Figure:
    fig, axes = plt.subplots(1, 2, sharey=True)
    x = np.linspace(0, 7, 141)
    spots = x[10::20]
    coin_run = simulated(lc.Balking(**example, join_probability=p)).workload
    panels = {
        "join probability $e^{-0.45x}$": (substitute(p, F), F_p, coin_run),
        "exponential limit on the sojourn time": (
            solve_by_library(ignoring_sizes),
            sojourn_limited,
            sojourn_run,
        ),
    }
    for ax, (title, (printed, corrected, run)) in zip(axes, panels.items(), strict=True):
        ax.plot(x, printed.sf(x), color="C1", linestyle="-.", label="as in the paper")
        ax.plot(x, corrected.sf(x), label="corrected", **LIBRARY)
        plot_estimate(ax, spots, run.sf(spots), color="C0", label="simulation")
        ax.set(title=title, xlabel="workload $x$")
        with paper.quiet():
            paper.compare(f"the tail with a {title}", corrected.sf(spots), run.sf(spots))
    axes[0].set(ylabel="$P(X > x)$", yscale="log")
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return fig


paper.figure(
    draw_random_balking(),
    "random_balking",
    "In the example, each of the paper's two errors makes the workload too large. Left: the dash-dotted "
    "curve is (20). It assumes that jobs find the workload of the unrestricted queue, which is higher than "
    "the real workload. Right: the dash-dotted curve is the exact solution of the paper's model for a "
    "limit on the sojourn time, once a misprint in its join probability is corrected. In that model, large "
    "jobs join as readily as small ones.",
)

# %% [markdown]
# ## The transient distribution
#
# So far we have studied the long run. Formula (1) also has a *transient* version, again due to Takács, which
# describes the dam at a finite time. Write $X^b_t$ for the dam's workload. Start both the dam and the
# unrestricted queue at the level $b$, and observe them at an independent random time $T$ that is exponential
# with rate $\gamma$.
#
# <blockquote>
#
# **The dam at an exponential time.** For $x \le b$,
#
# $$
# P(X_T^b \le x) = \frac{P(X_T \le x)}{P(X_T \le b)}. \tag{21, 22}
# $$
#
# </blockquote>
#
# The code estimates the right side by simulating many paths of the unrestricted queue. The table `ends` has
# one row for each path, and its column `level` holds the value of $X_T$. In the example we take
# $\gamma = 0.62$.


# %%
def conditioned_cdf(ends: pd.DataFrame, x: float) -> float:
    """The right side of (22)."""
    return np.mean(ends.level <= x) / np.mean(ends.level <= b)


gamma = 0.62

# %% [markdown]
# An exponential time is less artificial than it may seem. Since
# $P(X_T \le x) = \gamma \int_0^\infty e^{-\gamma t} P(X_t \le x)\,dt$, the probability at the time $T$ is
# $\gamma$ times the Laplace transform of the function $t \mapsto P(X_t \le x)$. So if we know this
# probability for every $\gamma$, we can recover the distribution at any fixed time. The paper's (21) states
# the result in terms of Laplace transforms, and its (22) is the form that we have given.
#
# To prove (22), give both queues the same jobs. Their paths agree until the time $Q_1$ at which the dam first
# overflows. At that moment the dam is full, as it was at the start. So the dam *regenerates* at $Q_1$: from
# then on it behaves like a new dam that starts full, independently of the past. Moreover, if $T > Q_1$, the
# time that remains until $T$ is again exponential with rate $\gamma$. Thus conditioning on $T > Q_1$ does not
# change the distribution of $X_T^b$. In the other case, $T \le Q_1$, the dam and the unrestricted queue have
# the same workload at the time $T$. Adding the contributions of the two cases gives
#
# $$
# P(X_T^b \le x) = P(T > Q_1)\,P(X_T^b \le x) + P(X_T \le x,\ T \le Q_1).
# $$
#
# Collecting the two terms that contain $P(X_T^b \le x)$, we obtain
#
# $$
# P(X_T^b \le x)\,P(T \le Q_1) = P(X_T \le x,\ T \le Q_1). \tag{23}
# $$
#
# The unrestricted queue regenerates later, at the time $V_1$ when it returns to $b$. Between $Q_1$ and $V_1$
# its workload is above $b$, so the event $X_T \le x$ cannot occur if $T$ falls in that interval. Repeating
# the argument with $V_1$ as the regeneration point therefore gives
#
# $$
# P(X_T \le x)\,P(T \le V_1) = P(X_T \le x,\ T \le Q_1). \tag{24}
# $$
#
# The right sides of (23) and (24) are equal, so the two distribution functions are proportional on $[0, b]$.
# Since $P(X_T^b \le b) = 1$, the constant of proportionality must be $1/P(X_T \le b)$, which proves (22). No
# step of this proof needs the queue to be stable.


# %% tags=["hide-input"]
# Simulate unrestricted paths that start at b, and check (21) to (24)
def simulate_from_b(horizons: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """One path for each horizon: its level at that time, and whether that is before Q_1 and before V_1."""
    X = np.full(len(horizons), b)
    time_left = horizons.copy()
    running = np.arange(len(horizons))
    overflowed, returned = np.zeros((2, len(horizons)), dtype=bool)
    slope = r(1) - r(0)
    while running.size:
        step = np.minimum(rng.exponential(1 / lam, running.size), time_left[running])
        X[running] = np.maximum((r(X[running]) * np.exp(-slope * step) - r(0)) / slope, 0)
        returned[running] |= overflowed[running] & (X[running] <= b)
        time_left[running] -= step
        running = running[time_left[running] > 0]
        X[running] += B.sample(running.size, rng)
        overflowed[running] |= X[running] > b
    return pd.DataFrame({"level": X, "before_Q": ~overflowed, "before_V": ~returned})


def ends_at_exponential_time(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    return simulate_from_b(rng.exponential(1 / gamma, PATH_LENGTH), rng)


def until_overflow(ends: pd.DataFrame, x: float) -> float:
    """The dam's distribution function by (23)."""
    return np.mean((ends.level <= x) & ends.before_Q) / np.mean(ends.before_Q)


def until_return(ends: pd.DataFrame, x: float) -> float:
    """The unrestricted distribution function by (24)."""
    return np.mean((ends.level <= x) & ends.before_Q) / np.mean(ends.before_V)


ends = ends_at_exponential_time(seed=1)
conditioned_at_T = estimate_at_levels(conditioned_cdf, ends)
dam_at_T = example_dam.workload_at_exponential_time(gamma).cdf(levels)
with paper.together(
    f"A dam that starts full is at or below {levels[1]} at the time $T$ with probability {dam_at_T[1]:.3f}. "
    "Simulated unrestricted paths confirm (22), (23) and (24)."
):
    paper.check(
        "(21), (22)", "the dam at an exponential time", conditioned_at_T, dam_at_T, against="lc.FiniteDam"
    )
    paper.check(
        "(23)",
        "the dam regenerates at its first overflow",
        estimate_at_levels(until_overflow, ends),
        dam_at_T,
        against="lc.FiniteDam",
    )
    paper.check(
        "(24)",
        "the unrestricted queue regenerates at its return to $b$",
        estimate_at_levels(until_return, ends),
        empirical_cdf(ends_at_exponential_time(seed=2).level),
    )

# %% [markdown]
# The paper stops here. To compute the distribution of $X_T^b$ without simulating, we express it as the
# stationary distribution of another dam. Imagine that the dam is refilled to $b$ at the events of an
# independent Poisson process with rate $\gamma$. In the long run, the time since the last refill is
# distributed as $T$, so the dam with refills has a stationary workload that is distributed as $X_T^b$. Call
# its distribution function $G$ and its density $g$. A refill crosses the level $x < b$ if it finds the
# workload below $x$. So refills add $\gamma\,G(x)$ to the rate of upcrossings. The level-crossing equation
# becomes
#
# $$
# r(x) g(x) = \int_{0-}^x \left[\lambda \bar B(x - y) + \gamma\right] G(dy).
# $$
#
# This is another Volterra equation, and the function in brackets is called its *kernel*. The solver
# `lc.march`, which [Foundations](foundations.py) introduces, computes the density level by level, starting
# from 0. We do not yet know the atom $G(0)$, so we set it to 1 and normalise afterwards.
#
# The solver takes two functions. The first is the kernel, written as a function of the difference
# $z = x - y$, so it is $\lambda \bar B(z) + \gamma$. The second is the atom's contribution to the integral,
# which is $G(0)\,[\lambda \bar B(x) + \gamma]$. Since we set $G(0) = 1$, these two functions are the same,
# and the code passes `kernel` twice.


# %%
def dam_at_exponential_time() -> lc.Distribution:
    one = lc.fit(np.ones_like, end=b)  # the constant function 1
    kernel = lam * B.tail + gamma * one
    return lc.normalise(lc.march(kernel, kernel, end=b, speed=r), atom=1)


# %% tags=["hide-input"]
# Check this equation, and plot the dam at an exponential time and at a fixed time
def draw_transient() -> Figure:
    fig, axes = plt.subplots(1, 2, sharey=True)
    t = 0.8
    x = np.linspace(0, b, 600)
    spots = np.arange(0.15, b, 0.25)
    dam_at_t = example_dam.workload_at(t)
    ends_at_t = simulate_from_b(np.full(PATH_LENGTH, t), np.random.default_rng(1))
    panels = {
        f"at an exponential time with rate {gamma}": (G, ends),
        f"at the fixed time {t}": (dam_at_t, ends_at_t),
    }
    for ax, (title, (workload, sample)) in zip(axes, panels.items(), strict=True):
        ax.plot(x, example_dam.workload.cdf(x), color="C6", linewidth=1, label="stationary dam")
        ax.plot(x, workload.cdf(x), label="dam that starts full", **LIBRARY)
        conditioned = batch_means(lambda part: [conditioned_cdf(part, spot) for spot in spots], sample)
        plot_estimate(ax, spots, conditioned, color="C1", label="unrestricted queue, given $X \\leq b$")
        ax.set(title=title, xlabel="workload $x$")
    axes[0].set_ylabel("distribution function")
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    with paper.quiet():
        run = lc.simulate(example_dam, PATH_LENGTH, seed=1)
        paper.compare("the dam at a fixed time", dam_at_t.cdf(levels), run.workload_at(t).cdf(levels))
    return fig


G = dam_at_exponential_time()
with paper.together("The distribution $G$ of the dam with refills equals the right side of (22)."):
    paper.check("(21)", "the same by a Volterra equation", G.cdf(levels), conditioned_at_T, extended=True)
paper.figure(
    draw_transient(),
    "transient",
    "Both queues start at $b$. At an exponential time (left), the dam's workload has the same distribution "
    "as the unrestricted workload, conditioned on being at most $b$. At a fixed time (right) the two "
    "distributions differ, so some circles lie off the thick curve. The proof fails for a fixed time, "
    "because it needs the time of observation to be memoryless. The thick curve in the right panel has a "
    "jump, because all the paths on which no job has yet arrived are at the same level.",
)

# %% [markdown]
# ## When cut and paste fails
#
# The cut for the dam rests on one fact: **when the unrestricted path comes back down to $b$, the system is in
# the same state as a dam that has just overflowed.** You should verify this condition before you use (1) for
# a new model. It can fail when the future depends on more than the present workload, as the three cases below
# show. The analysis in this section is ours and not the paper's.
#
# ### Vacations
#
# The paper remarks that its results remain the same if the server takes *vacations*, but it does not define
# such a model. Whether the remark holds depends on what we count as work. Let the server have the constant
# speed $v$. Whenever it finds no work, it takes a vacation, whose length is exponential with rate $\nu$. If
# there is still no work when it returns, it takes another.
#
# Suppose first that we count the remaining vacation as work. A vacation of length $\tau$ then makes the
# workload jump from 0 to $v \tau$. In the dam, this jump stops at $b$ like any other, which may shorten the
# vacation. The future still depends only on the present workload, so (1) holds, as the paper says.
#
# The level-crossing equation (17), however, needs an extra term, because vacations cause upcrossings too.
# Jobs take up the fraction $\rho$ of the server's time and vacations take the rest, so vacations occur at the
# rate $(1 - \rho)\,\nu$. The jump at the start of a vacation crosses $x$ with probability $e^{-\nu x/v}$. We
# therefore add $(1 - \rho)\,\nu\,e^{-\nu x/v}$ to $u_\infty(x)$.
#
# Now suppose that only jobs count as work. A difficulty arises when the workload jumps above $b$ during a
# vacation. The real dam then stays full until the vacation ends. The cut, however, deletes the rest of the
# vacation, because the unrestricted path cannot come back to $b$ until the server has returned. So the pasted
# path no longer behaves like the dam.
#
# To repair the argument, we do not delete the rest of the vacation. We keep that time, and hold the pasted
# path at $b$ during it. The new clock thus runs if $X \le b$, and also if the server is away. Let $F$ be the
# distribution function of the unrestricted queue with vacations. Holding the path at $b$ does not affect the
# time that it spends below $b$. So for $x < b$, Theorem 1 gives
#
# $$
# F_b(x) = \frac{F(x)}{F(b) + P(X > b,\ \text{away})}.
# $$
#
# The right side stays below 1 as $x$ approaches $b$. The remaining probability is an atom at $b$, which is
# the fraction of time for which the dam is full.
#
# In the code, the server has the two modes "on" and "away", and an `lc.Switch` is a rule for changing the
# mode. The attribute `mode_fractions` gives the fraction of time in each mode, and `workload_in(mode)` gives
# the distribution of the workload while the server is in that mode.

# %%
nu = 0.41
leaves = lc.Switch("on", "away", at_most=0)  # when the workload reaches 0
returns = lc.Switch("away", "on", rate=nu)
vacations = lc.Queue(speeds={"away": 0, "on": v}, rules=[lc.Arrivals(lam, B), leaves, returns])


def vacation_dam_cdf(x: ArrayLike) -> np.ndarray:
    F = vacations.workload
    above_and_away = vacations.mode_fractions["away"] * vacations.workload_in("away").sf(b)
    return F.cdf(x) / (F.cdf(b) + above_and_away)


# %% tags=["hide-input"]
# Check the remark of Section 3 on vacations, for both ways to count the work
# A vacation that counts as work is modelled as a job that arrives at an empty queue. We leave out the time
# spent waiting for that job, so its arrival rate does not matter.
counting = lc.Queue(
    speeds={"empty": 0, "on": v},
    rules=[
        lc.Arrivals(lam, B, during="on"),
        lc.Arrivals(5.3, lc.Exponential(nu / v), during="empty", then="on"),
        lc.Switch("on", "empty", at_most=0),
    ],
)
F_counting = counting.workload_in("on")
u_counting = upcrossing_rate(F_counting, math.inf)


def density_with_vacations(x: ArrayLike) -> np.ndarray:
    """Equation (17) with the upcrossings by vacations, which start at the rate (1 - rho) nu."""
    return (u_counting(x) + (1 - rho) * nu * np.exp(-nu * x / v)) / v


with paper.together("If a vacation counts as work, (1) holds unchanged, and (17) holds with the extra term."):
    paper.check(
        "§3, vacations",
        "(1) holds if a vacation counts as work",
        dam_cdf(levels, F_counting, b),
        simulated(replace(counting, capacity=b)).workload_in("on").cdf(levels),
    )
    paper.check(
        "§3, vacations",
        "(17) then gains a term for the upcrossings by vacations",
        lc.fit(density_with_vacations, end=b).integral(levels),
        simulated(counting).workload_in("on").cdf(levels),
        extended=True,
    )

vacation_run = simulated(replace(vacations, capacity=b)).workload
standing_full = 1 - vacation_dam_cdf(b)
with paper.together(
    f"If only jobs count, the new formula holds. The dam then stays full for {standing_full:.1%} of the "
    "time, which (1) would miss."
):
    paper.check(
        "§3, vacations",
        "(1) needs another constant if only jobs count as work",
        vacation_dam_cdf(levels),
        vacation_run.cdf(levels),
        extended=True,
    )
    paper.compare("the atom at the capacity", standing_full, vacation_run.sf(b - 1e-6))

# %% [markdown]
# ### Processor sharing
#
# Besides the dam, the paper's introduction mentions another queue whose workload is bounded. Under *processor
# sharing*, the server divides its speed $v$ equally among all the jobs that are present. Give each job a
# deadline, at the time $b/v$ after its arrival. A job that is not finished by then leaves, and the rest of
# its work is lost. Define the workload as the work that the server would still do if no more jobs arrived.
# All the jobs that are present leave within the time $b/v$, so this workload never exceeds $b$.
#
# If the jobs were served in order of arrival, a queue with these deadlines would be exactly the dam. A job
# that finds the workload $y$ would wait for the time $y/v$, so the server could do at most $b - y$ of that
# job's work before the deadline. Under processor sharing, however, a new job slows down the others, which
# then lose more work at their deadlines. So the future depends on how the workload is divided among the jobs,
# and (1) does not apply.


# %% tags=["hide-input"]
# Simulate processor sharing with deadlines, in two independent ways
def share_server(present: list[tuple[float, float]], duration: float) -> list[tuple[float, float]]:
    """The jobs that remain after `duration`, each as (service time still needed, time to its deadline)."""
    while present and duration > 0:
        n = len(present)
        step = min(duration, *(min(n * need, left) for need, left in present))
        present = [(need - step / n, left - step) for need, left in present if min(n * need, left) > step]
        duration -= step
    return present


def finds_it_idle(jobs: pd.DataFrame, deadline: float) -> Iterator[bool]:
    """For each job, whether it finds the server idle."""
    present: list[tuple[float, float]] = []
    interarrivals = np.diff(jobs.arrival, prepend=0).tolist()
    for interarrival, size in zip(interarrivals, jobs["size"].tolist(), strict=True):
        present = share_server(present, interarrival)
        yield not present
        present.append((size / v, deadline))


def finds_it_idle_by_virtual_time(jobs: pd.DataFrame) -> Iterator[bool]:
    """The same from the virtual time, which is the work that a job would have received if always present."""
    now = virtual_time = 0.0
    finishes: dict[float, float] = {}  # from a job's deadline to the virtual time at which it is finished
    for arrival, size in zip(jobs.arrival.tolist(), jobs["size"].tolist(), strict=True):
        while finishes and now < arrival:
            rate = v / len(finishes)
            departures = {due: min(due, now + (end - virtual_time) / rate) for due, end in finishes.items()}
            first = min(departures, key=departures.get)
            until = min(departures[first], arrival)
            virtual_time += rate * (until - now)
            now = until
            if until < arrival:
                del finishes[first]
        yield not finishes
        now = arrival
        finishes[arrival + b / v] = virtual_time + size


stream = lc.sample_path(lc.MG1(**constant_speed), customers=PATH_LENGTH, seed=1).customers
idle_shared = batch_means(lambda part: part.idle.mean(), pd.DataFrame({"idle": finds_it_idle(stream, b / v)}))
idle_dam = dam_cdf(0, F_v, b)
paper.derived("§1 (i)", "under processor sharing, a deadline bounds the workload")
few = stream.head(3000)
with paper.quiet():
    # With no deadline, the order of service cannot change which jobs find the server idle.
    paper.compare("sharing with no deadline", list(finds_it_idle(few, math.inf)), few.found == 0)
    # Jobs that are too long to finish all stay until their deadlines.
    endless = list(finds_it_idle(few.assign(size=2 * b), b / v))
    paper.compare("sharing among long jobs", endless, np.diff(few.arrival, prepend=-math.inf) > b / v)
with paper.together(
    f"In a simulation of the example at the speed {v}, the shared server is idle with probability "
    f"{idle_shared:.3f}. The dam's idle probability is only {idle_dam:.3f}, so the dam gets more "
    "work done."
):
    paper.compare(
        "the idle probability under processor sharing",
        idle_shared.value,
        np.mean(list(finds_it_idle_by_virtual_time(stream))),
        against="a second simulator on the same jobs",
    )
    compare(
        "the dam's idle probability",
        idle_dam,
        lc.FiniteDam(**constant_speed, capacity=b).as_queue().workload.cdf(0),
    )

# %% [markdown]
# ### Real rain
#
# The cut-and-paste argument also needs Poisson arrivals. To see how much that matters, take a tank that
# drains 5 mm a day, and feed it with the rain that fell in Seattle from 2012 to 2015 (NOAA data). How much of
# the rain does a tank of a given capacity lose? We treat each wet day as a job, whose size is that day's
# rainfall, and first pretend that the wet days form a Poisson process.
#
# The tank is a dam with a capacity $b$ and the speed $v$ = 5 mm a day. The load $\rho$ is below 1, so the
# unrestricted queue has a stationary distribution function $F$. By (1), the tank is empty with probability
# $F(0)/F(b)$, and at all other times it drains at the speed $v$. So on average it drains $v\,(1 - F(0)/F(b))$
# a day. The mean daily rainfall is $\lambda m = v \rho$, and whatever does not drain must overflow. Hence the
# fraction of the rain that overflows is $1 - (1 - F(0)/F(b))/\rho$, and a single unrestricted queue gives the
# answer for every capacity. In the code, `wet_days()` reads the data, and `lc.Empirical` is the distribution
# of the recorded amounts.

# %%
wet = wet_days()
all_days = 4 * 365 + 1
showers = {"arrival_rate": len(wet) / all_days, "speed": 5}
rain = lc.MG1(**showers, service=lc.Empirical(wet.rain))


def overflow_fraction(b: ArrayLike) -> np.ndarray:
    F = rain.workload
    return 1 - (1 - F.cdf(0) / F.cdf(b)) / rain.load


# %% tags=["hide-input"]
# Check (1) on the recorded rainfall, and plot the overflow
def tank(size: float) -> lc.FiniteDam:
    return lc.FiniteDam(**showers, service=rain.service, capacity=size)


def overflow_day_by_day(daily: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The fraction of the rain that tanks of these sizes lose, by bookkeeping that needs no library."""
    level = np.zeros(len(sizes))
    lost = np.zeros(len(sizes))
    for amount in daily:
        level = np.maximum(level - showers["speed"], 0) + amount
        lost += np.maximum(level - sizes, 0)
        level = np.minimum(level, sizes)
    return lost / daily.sum()


def replayed_overflow(daily: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The same fraction from the library's replay, which is compared with that bookkeeping."""
    days = np.flatnonzero(daily)
    lost = np.array([lc.replay(tank(size), days, daily[days]).lost_fraction.value for size in sizes])
    with paper.quiet():
        paper.compare("the replayed overflow", lost, overflow_day_by_day(daily, sizes))
    return lost


def shuffled(daily: np.ndarray, block: int, copies: int = 40) -> np.ndarray:
    """Copies of the record, end to end, with the days of each block in a random order."""
    rng = np.random.default_rng(1)
    blocks = np.split(daily, range(block, len(daily), block))
    return np.concatenate([rng.permutation(days) for days in blocks * copies])


record = np.bincount(wet.day, weights=wet.rain, minlength=all_days)


def draw_rain() -> Figure:
    fig, ax = plt.subplots(figsize=(7.5, 3.2))
    sizes = np.arange(20, 241, 10)
    for daily, colour, label in (
        (record, "C0", "the real dates"),
        (shuffled(record, 30), "C2", "shuffled within 30 days"),
        (shuffled(record, len(record)), "C1", "all days shuffled"),
    ):
        ax.plot(sizes, 100 * replayed_overflow(daily, sizes), color=colour, label=label)
    ax.plot(sizes, 100 * overflow_fraction(sizes), label="Poisson arrivals, by (1)", **FORMULA)
    ax.set(xlabel="capacity $b$ (mm)", ylabel="rain that overflows (%)", ylim=(0, None))
    ax.legend()
    return fig


with paper.together(
    f"If the wet days formed a Poisson process, a tank of 40 mm would lose {overflow_fraction(40):.1%} of "
    "the rain."
):
    for tank_size in (40, 100):
        paper.check(
            "(1)",
            "the fraction of the rain that a tank loses, with Poisson arrivals",
            overflow_fraction(tank_size),
            simulated(tank(tank_size)).lost_fraction,
            extended=True,
        )
paper.figure(
    draw_rain(),
    "rainfall",
    "The dashed curve is the Poisson model. The solid curves replay the recorded rain through the tank, "
    "either on its real dates or with the days shuffled. The model is far too optimistic: it predicts "
    f"that a tank of 100 mm loses {overflow_fraction(100):.1%} of the rain, but with the real dates the loss "
    f"is {replayed_overflow(record, np.array([100]))[0]:.1%}.",
)

# %% [markdown]
# The model uses the real amounts of rain, but it ignores the order in which wet and dry days occur. If we
# destroy that order by shuffling all the days, the tank loses far less. It even loses less than the model
# predicts, because the shuffled record has at most one job a day, whereas a Poisson process can bring
# several.
#
# Next we shuffle only within blocks of 30 days. This breaks up runs of wet days but keeps the seasons. A
# large tank then loses almost as much as it does with the real dates. So it is the wet *months* that fill the
# tank. An overflow is a sign of a wet season, so more rain is likely to follow. The cut-and-paste argument
# fails for real rain because it assumes that future arrivals are independent of the past.
#
# ## What the parameters do
#
# We now return to the parameters at the top of the notebook. Three of them describe different kinds of
# balking.
#
# - `join_probability` is the function $p$. By default, $p(x)$ is 1 at low levels. It drops to 0.6 at $x = 1$,
#   to 0.3 at $x = 3$, and to 0 at $x = 5$.
# - `patience` is a limit on the waiting time. A job balks if the workload that it finds exceeds this limit.
# - `sojourn_patience` is a limit on the sojourn time. A job balks if its own size plus the workload that it
#   finds exceeds this limit.


# %% tags=["hide-input"]
# Tabulate the three kinds of balking, and check them by simulation
def kinds_of_balking() -> Iterator[tuple[Any, ...]]:
    kinds = {
        "join_probability": as_rate("join_probability", join_probability),
        "patience": patience_law,
        "sojourn_patience": lc.parse_law(str(sojourn_patience)),
    }
    for rule, value in kinds.items():
        model = lc.Balking(**given, **{rule: value})
        solved = model.workload.cdf(0), model.balking_probability
        with paper.caveats() as cautions:
            run = lc.simulate(model, customers, seed)
            observed = run.workload.cdf(0), run.balking_probability
        if not cautions:
            with paper.quiet():
                paper.compare(f"balking by {rule}", solved, observed, atol=1e-6)
        events = "the queue is empty", "a job is lost"
        for event, probability, estimate in zip(events, solved, observed, strict=True):
            yield rule.replace("_", " "), event, probability, estimate.value, estimate.stderr


paper.table(
    pd.DataFrame(kinds_of_balking(), columns=["rule", "event", "library", "simulation", "± s.e."]),
    "balking",
    "For each kind of balking, the probability that the queue is empty and the probability that an arriving "
    "job is lost, as computed by the library and as simulated.",
    digits=4,
)

# %% [markdown]
# Every restriction keeps the workload low at the cost of losing work. Which one loses least? The figure below
# compares three rules: partial rejection (the dam), balking, and complete rejection. Its left panel gives all
# three the same limit. Balking loses least, but the comparison is unfair, because only balking lets the
# workload exceed the limit. In the right panel, we therefore compare limits that lead to the same 99th
# percentile of the workload. With the default job sizes the dam is then the best, although the differences
# are small when the limit is high.
#
# If you run this notebook in JupyterLab, the figure has two sliders: `load` sets $\rho$, and `widest_limit`
# sets the highest limit that is plotted. Try raising the load above 1. The server can then do at most the
# fraction $1/\rho$ of the work, so the loss is at least $1 - 1/\rho$, whatever the limit. Once the loss is
# close to this bound, a higher limit does little except add delay.


# %% tags=["hide-input"]
# Compute, check and plot the lost work, with sliders
def lost_on_arrival(model: lc.FiniteDam | lc.Balking, limit: float) -> float:
    """The fraction of the work that is lost, from what happens to an arriving job."""
    if isinstance(model, lc.FiniteDam):
        return model.lost_fraction
    if model.sojourn_patience is None:
        return model.balking_probability
    accepted = jobs.expect(lambda size: size * model.workload.cdf(limit - size), kinks=[limit])
    return 1 - accepted / jobs.mean()


def loss_and_percentile(model: lc.FiniteDam | lc.Balking, limit: float, load: float) -> tuple[float, float]:
    """The percentage of the work that is lost, and the workload's 99th percentile in mean job sizes."""
    workload = model.workload
    lost = 100 * (1 - workload.sf(0) / load)
    percentile = workload.ppf(0.99) / jobs.mean()
    with paper.quiet():
        paper.compare("the lost work", lost / 100, lost_on_arrival(model, limit), atol=1e-6)
        below = workload.cdf(percentile * jobs.mean())
        paper.compare("the 99th percentile", below, max(0.99, workload.cdf(0)), atol=1e-6)
    return lost, percentile


def draw_lost_work(load: float = unrestricted.load, widest_limit: float = 8.0) -> Figure:
    fig, (left, right) = plt.subplots(1, 2, sharey=True)
    offered = {"arrival_rate": load / jobs.mean(), "service": jobs}
    multiples = np.linspace(1, widest_limit, 8)
    restrictions = {
        "partial rejection (dam)": lambda limit: lc.FiniteDam(**offered, capacity=limit),
        "balking": lambda limit: lc.Balking(**offered, patience=limit),
        "complete rejection": lambda limit: lc.Balking(**offered, sojourn_patience=limit),
    }
    for (name, restrict), marker in zip(restrictions.items(), "os^", strict=True):
        points = [loss_and_percentile(restrict(limit), limit, load) for limit in multiples * jobs.mean()]
        lost, percentiles = np.transpose(points)
        left.plot(multiples, lost, marker=marker, label=name)
        right.plot(percentiles, lost, marker=marker)
    if load > 1:
        left.axhline(100 * (1 - 1 / load), color="C6", linestyle=":", linewidth=1, label=r"$1 - 1/\rho$")
    left.set(title=f"load {load:.3g}", xlabel="limit / $m$", ylabel="work lost (%)", ylim=(0, None))
    right.set(xlabel="99th percentile of the workload / $m$")
    fig.legend(loc="outside upper center", ncols=4)
    return fig


paper.sliders(
    draw_lost_work,
    "lost_work",
    f"The work that each restriction loses, for {literal(service)} job sizes at a constant speed. Levels are "
    "in units of the mean job size $m$.",
    load=(0.3, 2, 0.05),
    widest_limit=(3, 20, 1),
)

# %% [markdown]
# ## Exercises
#
# Each exercise is a variant of the example, with the constant speed $v = 1.7$. In each one, the task is to
# relate the distribution below the limit to the unrestricted distribution. In the solutions, `compare` works
# like `check` but adds no row to the ledger, and `replace` copies a model with some of its arguments changed.
#
# ### Exercise 1. A spillway
#
# Suppose that no work is lost, but that the speed rises from $v$ to $w = 2.9$ while the workload is above
# $b$, as if a spillway had opened. Find the distribution below $b$ in terms of the distribution $F$ of the
# queue whose speed is always $v$. What happens as $w \to \infty$?

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# The spillway changes the queue's behaviour only above $b$. So if we delete the time above $b$, we get the
# same dam with or without the spillway. Hence, below $b$, the queue with the spillway has the distribution
# function $F/K$ for some constant $K$.
#
# To find $K$, we balance the work. Since all the work gets done, the rate at which work arrives equals the
# mean speed of the server. The speed is $v$ while $0 < X \le b$, and $w$ while $X > b$, so
#
# $$
# \lambda m = v\,\frac{F(b) - F(0)}{K} + w \left(1 - \frac{F(b)}{K}\right).
# $$
#
# Solving this gives $K$. As $w \to \infty$ we find $K \to F(b)$, so a dam behaves like a queue that is
# infinitely fast above its capacity.


# %% tags=["solution"]
def spillway_cdf(x: ArrayLike, w: float) -> np.ndarray:
    K = (w * F_v.cdf(b) - v * (F_v.cdf(b) - F_v.cdf(0))) / (w - lam * m)
    return F_v.cdf(x) / K


spillway = lc.MG1(arrival_rate=lam, service=B, speed=lc.Steps([b], [v, 2.9]))
F_w = spillway.as_queue().workload
with paper.together(f"The spillway is in use for {F_w.sf(b):.1%} of the time."):
    compare("the distribution", spillway_cdf([*levels, b], w=2.9), F_w.cdf([*levels, b]))

# %% [markdown]
# ### Exercise 2. Balking and vacations
#
# Consider the unrestricted queue with [vacations](#Vacations), in which only jobs count as work. In the code
# it is called `vacations`. Let $F$ be its stationary distribution function. We saw that (1) fails if we give
# this queue a capacity. Suppose instead that jobs balk above $a$. Is the distribution function below $a$
# still $F/C$, with $C = 1 - \rho\,(1 - F(a))$?

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# Yes. In the unrestricted queue, call a job a *priority job* if it finds a workload above $a$, and an
# *ordinary job* otherwise. The order of service affects neither the workload nor the vacations, so we may let
# priority jobs interrupt ordinary ones (*preemptive priority*). Now delete all the time that the server
# spends on priority jobs. The vacations are left intact, because the server serves nobody during them.
#
# Call the unfinished work of the ordinary jobs the *ordinary work*. We claim that the ordinary work exceeds
# $a$ whenever a priority job is present. To see this, consider a priority job that arrives when no other
# priority job is present. The workload that it finds exceeds $a$, and is all ordinary work. The server does
# no ordinary work until all the priority jobs have left, so the claim follows.
#
# The claim has two consequences. First, we delete no time during which the workload is at most $a$. Second, a
# job is ordinary if and only if it finds at most $a$ units of ordinary work. So on the pasted path, the
# ordinary work behaves exactly like the workload of the queue with balking.
#
# It remains to find how much time we delete. Priority jobs arrive at the rate $\lambda\,(1 - F(a))$, and each
# needs the mean service time $m/v$. So we delete the fraction $\rho\,(1 - F(a))$ of the time, and
# $C = 1 - \rho\,(1 - F(a))$ as before.


# %% tags=["solution"]
def vacation_balking_cdf(x: ArrayLike) -> np.ndarray:
    F = vacations.workload
    return F.cdf(x) / C_at_constant_speed(F, a, rho)


joining_up_to_a = lc.Arrivals(lc.Steps([a], [lam, 0]), B)
F_both = replace(vacations, rules=[joining_up_to_a, leaves, returns]).workload
with paper.together(f"With these vacations, {F_both.sf(a):.1%} of the jobs balk."):
    compare("the distribution", vacation_balking_cdf([1.5, a]), F_both.cdf([1.5, a]))

# %% [markdown]
# ### Exercise 3. A pump that fails
#
# The pump that drains a dam breaks down at the rate 0.07, whether it is busy or not, and a repair takes an
# exponential time with rate $\nu = 0.41$. Jobs keep arriving during a repair. Let $F$ be the stationary
# distribution function of the same queue with unlimited capacity. What must replace $F(b)$ in (1)? Hint: for
# how long does the dam stay full after an overflow?

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# As with vacations, the difficulty is an overflow that happens while the pump is being repaired. The real dam
# then stays full until the repair ends. So whenever the unrestricted path upcrosses $b$ during a repair, we
# keep the rest of that repair, and hold the pasted path at $b$ during it. We delete all other time above $b$.
#
# How much time does this add to the pasted path? Some upcrossings of $b$ happen during repairs. Let $u$ be
# their long-run rate, so that a path of length $t$ contains about $u t$ of them. Repair times are memoryless,
# so each of these upcrossings adds a mean time of $1/\nu$. The pasted path therefore has the length
# $t\,(F(b) + u/\nu)$, and we must replace $F(b)$ by $F(b) + u/\nu$. The code computes $u$ with the function
# `upcrossing_rate`, which we wrote for balking.
#
# By analogy with vacations, you might have expected the denominator to be
# $F(b) + P(X > b,\ \text{pump broken})$. That denominator is too large. The pump can also break down when the
# workload is already above $b$, and we delete those repairs entirely.

# %% tags=["solution"]
fails = lc.Switch("up", "down", rate=0.07)
is_repaired = lc.Switch("down", "up", rate=nu)
pump = lc.Queue(speeds={"up": v, "down": 0}, rules=[lc.Arrivals(lam, B), fails, is_repaired])


def failing_dam_cdf(x: ArrayLike) -> np.ndarray:
    rate_while_down = upcrossing_rate(pump.workload_in("down"), b)
    u = pump.mode_fractions["down"] * rate_while_down(b)
    return pump.workload.cdf(x) / (pump.workload.cdf(b) + u / nu)


F_pump = replace(pump, capacity=b).workload
with paper.together(f"The dam with a failing pump is empty for {F_pump.cdf(0):.1%} of the time."):
    compare("the distribution", failing_dam_cdf([0, *levels]), F_pump.cdf([0, *levels]))

# %% [markdown]
# ## Errata
#
# Theorems 1 and 2 are correct, and so are the formulas (1) and (21) for the dam. We found two errors of
# substance, both in the paper's Section 5 on random balking. Our copy is text that was extracted from a PDF,
# and it may differ from the published paper.

# %% tags=["hide-input"]
# Compute and check the counterexamples to the two errors of Section 5
constant_p = lc.Steps([], [0.6])
empty_as_printed = substitute(constant_p, F).cdf(0)
empty_in_truth = lc.MG1(**example | {"arrival_rate": 0.6 * lam}).workload.cdf(0)
mean_as_printed = lc.Balking(**constant_speed, join_probability=ignoring_sizes).workload.mean()
mean_in_truth = lc.Balking(**constant_speed, sojourn_patience=H).workload.mean()
with paper.quiet():
    paper.compare("the atom by (20)", empty_as_printed, printed_by_quadrature(constant_p, 3)[0])
    compare("the true atom", empty_in_truth, solve_by_library(constant_p).cdf(0))
    printed_integral = [B.expect(lambda size, x=x: H.sf(x + size)) for x in levels]
    paper.compare("the paper's join probability", ignoring_sizes(levels), printed_integral)
    printed_rules = [lc.Arrivals(lambda x: lam * ignoring_sizes(x), B)]
    printed_model = lc.Queue(speeds={"on": v}, rules=printed_rules)
    compare("the mean with a join probability", mean_as_printed, printed_model.workload.mean())
    compare("the true mean", mean_in_truth, with_sojourn_limit(v).mean())

paper.errata_note(
    "The counterexamples use the queue on which we checked the derivation. **The example** is an M/G/1 "
    rf"queue with arrival rate $\lambda$ = {lam}. A job's size $\sigma$ is Erlang, with {B.shape} phases of "
    rf"rate {B.rate:g}. It has the distribution function $B$, the tail $\bar B$ and the mean $m$. At the "
    f"workload $x$, the server's speed is $r(x) = {r(0):g} + {r(1) - r(0):g} x$, unless a constant speed is "
    "given."
)
paper.erratum(
    "(20)",
    printed="If a job that finds the workload $y$ joins with probability $p(y)$, the stationary density is "
    r"proportional to $r(x)^{-1} \int_{0-}^x p(y) \bar B(x - y) F(dy)$, where $F$ is the stationary "
    "distribution of the unrestricted queue.",
    corrected="The distribution $F_p$ of the restricted queue must replace $F$ in the integral, which turns "
    "the formula into an equation to be solved. The printed form is exact for balking at a threshold.",
    counterexample="In the example, let $p = 0.6$ at every level. The model is then simply the "
    r"unrestricted queue with the arrival rate $0.6 \lambda$. Compute the probability that "
    "it is empty.",
    printed_value=empty_as_printed,
    true_value=empty_in_truth,
)
paper.erratum(
    "§5, sojourn times",
    printed=r"Suppose that a job balks if its sojourn time would exceed a patience $\zeta$ with "
    "distribution function $H$. Then the queue is the same as one in which jobs join with the "
    r"probability $p(x) = \int_0^\infty H(x + y) \, dB(y)$.",
    corrected="The integral should contain $1 - H$ in place of $H$, and it is then the probability that a "
    "job joins. But even this $p$ gives the wrong queue, because the jobs that join tend to be "
    "smaller than the jobs that arrive. A job that finds the workload $y$ causes an upcrossing "
    r"of $x$ with probability $P(x < y + \sigma \le \zeta)$. The paper's model uses "
    r"$p(y) \bar B(x - y)$ instead. The two expressions do agree if all jobs have the same size.",
    counterexample=f"Take the example at the speed {v}, and let the patience be an amount of work that is "
    f"exponential with rate {eta}. Compute the mean workload, using $1 - H$ in place of $H$ "
    "in the printed formula.",
    printed_value=mean_as_printed,
    true_value=mean_in_truth,
)

# %% [markdown]
# The remaining points are minor. The first two concern the paper's remarks on vacations and on processor
# sharing. We found in [When cut and paste fails](#When-cut-and-paste-fails) that (1) does not always extend
# to these two models. We do not count the two remarks as errors, because the paper analyses neither model.
# All the other points are misprints whose intended meaning is clear. None of the minor points affects
# Theorem 2.

# %% tags=["hide-input"]
# List the minor points
paper.errata_note(
    "In the minor points, $Q_n$ and $V_n$ are the start and the end of the $n$th deleted stretch, and "
    r"$\alpha$ is the rate of the new clock. With random balking, the paper draws a uniform random number "
    r"$\xi_i$ for job $i$, to decide whether that job joins."
)
paper.minor_points(
    [
        (
            "§3, vacations",
            "scope",
            "The paper says that its analysis and results remain the same for queues with vacations.",
            "The paper defines no model with vacations. Formula (1) holds if a vacation counts as work, "
            "but needs a different constant if only jobs count. The formulas (9) and (17) for the density "
            "must be adapted in both cases.",
            False,
        ),
        (
            "§1 (i)",
            "scope",
            "The paper names processor sharing with a time limit, alongside the dam, as an example of a "
            "queue with a bounded workload.",
            "The workload is indeed bounded, and the paper does not analyse this queue. But (1) does not "
            "apply to this queue, because the future depends on more than the present workload.",
            False,
        ),
        (
            "§3, stability",
            "misprint",
            r"The paper says that the queue is stable if $\lambda m \le \liminf r(x)$.",
            "The inequality must be strict, because the M/M/1 queue is not stable at load 1.",
            True,
        ),
        (
            "§4 and §5, the end of a stretch",
            "misprint",
            "Section 4 defines $V_n$ as the supremum of the times after $Q_n$ at which the path is above "
            "$a$. Section 5 defines it as the supremum of the times at which the path has the same level "
            "as at $Q_n$.",
            "In both sections, $V_n$ should be the first time at which the path returns to the level that "
            "it had just before $Q_n$.",
            False,
        ),
        (
            "§4, the first stretch",
            "misprint",
            "The paper starts the first deleted stretch at $Q_1 = 0$.",
            "It should start when the first job balks.",
            False,
        ),
        (
            "§4, the new clock",
            "misprint",
            r"The paper gives the new clock the rate $\alpha = 1$ from $Q_n$ to $V_n$.",
            r"The rate should be $\alpha = 0$, because this stretch is deleted.",
            False,
        ),
        (
            "§5, the start of a stretch",
            "misprint",
            "In defining $Q_1$, the paper says that job $i$ balks if its join probability $p$ satisfies "
            r"$p < \xi_i$. In defining the later $Q_n$, it says that the job balks if $p > \xi_i$.",
            r"The condition should be $p < \xi_i$ in both places.",
            False,
        ),
        (
            "(7)",
            "misprint",
            "The paper's sum is over the jobs that arrive while the new clock is running.",
            "The sum should be over the jobs that find a workload of at most $a$, as the paper's proof "
            "says. The printed sum wrongly includes each job that starts a deleted stretch, because the "
            "clock is still running when that job arrives.",
            False,
        ),
        (
            "(20), denominator",
            "misprint",
            "The paper writes out the normalising constant $K$. Its expression contains an integral over "
            r"$y$ with the upper limit $\infty$.",
            "The upper limit should be $x$, as in the numerator of (20).",
            True,
        ),
        (
            "§5, patience",
            "misprint",
            "For a patience with the distribution function $H$, the paper gives the join probability "
            "$p(x) = H(x)$.",
            "It should be $p(x) = 1 - H(x)$.",
            True,
        ),
        (
            "(22)",
            "misprint",
            r"The printed right side contains the dam's workload, which the paper calls $\tilde X$.",
            "It should contain the unrestricted workload $X$, as in (21).",
            True,
        ),
    ]
)

# %% [markdown]
# ## Ledger

# %% tags=["hide-input"]
# Show the ledger
paper.finish()

# %% [markdown]
# ## Limiting cases and their tests
#
# The paper states these special cases. Each links to the test that checks it, which `make test-all` runs.
#
# - At speed 1, the unrestricted workload is given by the Pollaczek-Khinchine formula (Section 4)
#   ([test](../tests/papers/test_restricted_workload.py#test_section_4_pollaczek_khinchine_gives_the_atom_mean_and_transform)).
# - At speed 1, the constant of Theorem 2 is $C = 1 - \rho\,(1 - F(a))$
#   ([test](../tests/papers/test_restricted_workload.py#test_theorem_2_scales_the_distribution_below_the_threshold)).
# - A dam can be obtained from any larger dam, by (6)
#   ([test](../tests/papers/test_restricted_workload.py#test_equation_6_a_larger_dam_gives_a_smaller_one_at_any_load)).
# - Random balking includes balking at a threshold, where $p$ drops from 1 to 0 (Section 5)
#   ([test](../tests/papers/test_restricted_workload.py#test_a_join_probability_that_steepens_to_a_step_gives_the_threshold)).
# - A random patience with the distribution function $H$ is equivalent to the join probability $p = 1 - H$
#   (Section 5, with its misprint corrected)
#   ([test](../tests/papers/test_restricted_workload.py#test_patience_is_the_join_probability_one_minus_h_and_balances_the_work)).
#
# We also test some limits that the paper does not state.
#
# - As the capacity grows, the dam tends to the unrestricted M/G/1 queue
#   ([test](../tests/papers/test_restricted_workload.py#test_an_infinite_capacity_gives_mg1)), and so does the
#   queue with balking as its threshold grows
#   ([test](../tests/papers/test_restricted_workload.py#test_an_infinite_patience_gives_mg1)).
# - With the threshold $a = 0$, a job joins only if the queue is empty, so the model is a single server with
#   no waiting room, known as Erlang's loss system
#   ([test](../tests/papers/test_restricted_workload.py#test_a_vanishing_threshold_gives_erlangs_loss_system)).
# - A constant join probability $p$ gives the M/G/1 queue with arrival rate $p \lambda$
#   ([test](../tests/papers/test_restricted_workload.py#test_a_constant_join_probability_thins_the_arrivals)).
# - As $\gamma \to 0$, the transient formula (21) tends to the stationary formula (1)
#   ([test](../tests/papers/test_restricted_workload.py#test_equation_21_tends_to_equation_1_as_the_rate_vanishes)).
#
# A [test of normalisation](../tests/papers/test_normalisation.py#test_density_and_atoms_have_mass_one) checks
# that each stationary distribution of these models has total probability 1.
#
# ## References
#
# - J.-Q. Hu and M. A. Zazanis, *A sample path analysis of M/GI/1 queues with workload restrictions*. Our copy
#   names no journal or year. Theorems 1 and 2, the cuts for balking, and the proof of (21) are theirs.
#
# The works below are cited by the paper. We have not opened them, and give credit as the paper does.
#
# - S. Asmussen, *Applied Probability and Queues*, Wiley, 1987, pages 297-298, sketches the cut-and-paste
#   argument for the dam.
# - D. V. Barrer, Queueing with impatient customers and indifferent clerks, *Operations Research* 5 (1957),
#   650-656, was the first to study queues with balking based on the workload. The paper seems to have
#   miscopied this reference. Liu, Kumar and Mookerjee (*Information Systems Research* 23, 2012) cite the
#   article under the name D. Y. Barrer, with the pages 644-649.
# - J. W. Cohen, Single server queue with uniformly bounded virtual waiting time, *Journal of Applied
#   Probability* 5 (1968), 93-122, gives an overview of the early results.
# - P. Franken, D. König, U. Arndt and V. Schmidt, *Queues and Point Processes*, Wiley, 1982, is the source
#   for the stability condition and for (17). It also obtains (1) for a server with "warm-up periods". Hu and
#   Zazanis call these periods vacations.
# - J. Gani and N. U. Prabhu, Continuous time treatment of a storage problem, *Nature* 182 (1958), 39-40,
#   solves the dam for jobs of one fixed size.
# - M. Miyazawa, The intensity conservation law for queues with randomly changed service rate, *Journal of
#   Applied Probability* 22 (1985), 408-418, justifies the step from (7) to (8).
# - L. Takács, A single server queue with limited virtual waiting time, *Journal of Applied Probability* 11
#   (1974), 612-617, establishes (1) and (21).
#
# The following parts of this notebook are not in the paper. We derived them here, and do not claim that they
# are new.
#
# - The distribution of the waiting time.
# - Equation (20\*), and its version for a limit on the sojourn time.
# - The Volterra equation for the dam at an exponential time.
# - The section "When cut and paste fails", and the exercises.
