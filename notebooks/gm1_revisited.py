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
# # The G/M/1 queue revisited
#
# > I. Adan, O. Boxma and D. Perry, "The G/M/1 queue revisited". Our copy is a manuscript, marked as
# > received in December 2004, and names no journal.
#
# Many servers sleep when they have no work, and take time to wake: a machine warms up, or a cache refills.
# How much does that slow start delay the customers, when their arrivals do not form a Poisson process? The
# paper's method is to follow the **age** of the customer in service, which is the time since that customer
# arrived. While the server works, the age is a Markov process, even though the arrivals are not Poisson.
#
# We use the paper's numbers for sections, equations, theorems and remarks, so the numbers are not always in
# order. The [glossary](../docs/glossary.md) explains the standard terms of queueing theory.
#
# ## The rules
#
# In Kendall's notation, G/M/1 stands for general interarrival times, exponential ("memoryless") service
# times, and one server.
#
# - The interarrival times $S_1, S_2, \dots$ are independent. They have the distribution function $G$, the
#   mean $1/\lambda$, and the Laplace-Stieltjes transform (LST) $G^*(\alpha) = E\,e^{-\alpha S}$.
# - The service times are independent and exponential with rate $\mu$, and customers are served in order of
#   arrival. The load is $\rho = \lambda/\mu$, and we assume that $\rho < 1$ unless we say otherwise.
#
# We call this the **plain** queue. Its server alternates between *busy periods*, of length $T$, and *idle
# periods*, of length $I$. In the queue **with a set-up**, a customer who finds the system empty starts a
# set-up time $R$, and nobody is served until it is over. The set-up times are independent of each other and
# of everything else.
#
# We want the distribution of the *sojourn time*, which runs from a customer's arrival to its departure. It
# consists of the *waiting time* and the customer's own service time. The first figure below shows a related
# quantity, the *workload*. This is the time that the server needs to finish all the work that is present. If
# a set-up is running, the workload includes the rest of that set-up.
#
# This page is made from a notebook, and the next cell holds the parameters that you can change. A
# distribution is given as text: `"lognorm(0.7)"` is the lognormal distribution whose logarithm has mean 0 and
# standard deviation 0.7.

# %% tags=["parameters"]
# To run with other values, put them in a file: make gm1_revisited PARAMS=my.yaml
# If you save a change here instead, `make` will overwrite the committed figures.
from typing import Union

interarrival: Union[str, float] = "lognorm(0.7)"  # the distribution G
service_rate: float = 1.0
setup: Union[str, float, None] = None  # the distribution of R; None gives a mix of short and long set-ups
first_service: Union[str, float, None] = None  # used only in the table of three queues, near the end
customers: int = 1_000_000  # the length of each simulation
seed: int = 1

# %% tags=["hide-input"]
# Imports, and the figure of a sample path
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from scipy.integrate import fixed_quad
from scipy.optimize import brentq

import levelcross as lc
from levelcross.publishing import FORMULA, LIBRARY, Paper, literal, plot_estimate

paper = Paper("gm1_revisited", customers=customers)

# Ten customers for the sketches. The last interarrival time only ends the last idle period.
FEW_INTERARRIVALS = np.array([0.9, 1.2, 2.5, 2.1, 0.4, 1.3, 2.9, 0.6, 2.4, 2.9])
FEW_SERVICES = np.array([1.6, 1.1, 0.9, 1.3, 0.7, 1.5, 0.6, 1.2, 1.0, 0.8])
FEW_SETUP = 2.4


def sketch(delay: float) -> Any:
    """The sample path of the ten customers, with this set-up time."""
    model = lc.GM1(interarrival=lc.Empirical(FEW_INTERARRIVALS), service_rate=1, setup=delay)
    arrivals = FEW_INTERARRIVALS.cumsum() - FEW_INTERARRIVALS
    return lc.sample_path(model, arrivals=arrivals, sizes=FEW_SERVICES)


def draw_path() -> Figure:
    fig, ax = plt.subplots(figsize=(7.5, 2.3))
    without = sketch(0)
    delayed = sketch(FEW_SETUP)
    ax.fill_between(without.time, without.level, color="C6", alpha=0.35, linewidth=0, label="plain queue")
    ax.plot(delayed.time, delayed.level, linewidth=1.4, label="queue with a set-up")
    starts, ends = delayed.customers[["setup_start", "setup_end"]].dropna().to_numpy().T
    ax.hlines([-0.2] * len(starts), starts, ends, color="C4", linewidth=4, label="set-up in progress")
    ax.set(xlabel="time", ylabel="workload")
    ax.grid(False)
    fig.legend(loc="outside upper center", ncols=3)
    return fig


paper.figure(
    draw_path(),
    "path",
    "The same ten customers in both queues. A set-up raises the workload above that of the plain queue, and "
    "the difference shrinks only while the plain queue is idle.",
)

# %% [markdown]
# ## The answer
#
# A set-up delays not only the customer who starts it, but also every later customer until the system is empty
# again. We call a customer's extra delay the **lift**, because the paper says that a set-up lifts the sample
# path. You can see the lift in the figure above. Just after a customer arrives, the lift is the vertical
# distance between the blue line and the top of the grey area.
#
# <blockquote>
#
# **A set-up adds an independent delay** (Theorem 2 and Remark 4). In steady state, the sojourn time in the
# queue with a set-up is distributed as $A + L$, where $A$ and $L$ are independent.
#
# The term $A$ is the sojourn time of the plain queue. It is exponential, and its rate $\eta$ is the positive
# solution of $\eta = \mu\,[1 - G^*(\eta)]$. The term $L$ is the lift, and for $y \ge 0$
#
# $$
# P(L > y) = \frac{E\,[U(R - y);\ R > y]}{E\,U(R)}.
# $$
#
# To define $U(t)$, add up successive idle periods of the plain queue until their total exceeds $t$. Then
# $U(t)$ is the mean number of terms in that sum.
#
# </blockquote>
#
# The notation $E\,[Y;\ B]$ means the expectation of $Y$ times the indicator of the event $B$. Here is the
# formula in Python. The call `R.expect(g)` gives $E\,g(R)$, and `low=y` restricts that expectation to the
# event $R > y$. We will check this function once we have derived $U$.


# %%
def random_lift_tail(y: float, R: lc.Law, U: Callable[[float], float]) -> float:
    return R.expect(lambda x: U(x - y), low=y) / R.expect(U)


# %% [markdown]
# The theorem splits the sojourn time into independent parts. A result of this kind is called a *stochastic
# decomposition*. The paper works out the distribution of $L$ when the set-up time is constant, and when it
# has an *Erlang* distribution. (An Erlang time is a sum of independent exponential times with the same rate.)
# We [derive the general formula](#A-random-set-up:-long-ones-count-for-more) by the paper's method.
#
# The code imports this project's library, levelcross, as `lc`. Its model `lc.GM1` computes the distribution
# of the sojourn time. The input distributions of a model have the type `lc.Law`. The function `lc.parse_law`
# reads such a distribution from text, and `lc.Empirical` builds one from a list of values and their
# probabilities. The code also uses NumPy as `np`, and Python's own `math`, `Callable` and `replace`. We use
# `replace` to copy a model with some of its arguments changed.

# %%
plain = lc.GM1(interarrival=lc.parse_law(str(interarrival)), service_rate=service_rate)

short_or_long = lc.Empirical([1 / service_rate, 9 / service_rate], weights=[0.75, 0.25])
setup_time = short_or_long if setup is None else lc.parse_law(str(setup))
queue = replace(plain, setup=setup_time)

# %% tags=["hide-input"]
# Plot the distribution of the sojourn time, and check it by simulation
constant_setup = replace(plain, setup=setup_time.mean())
plain_mean = plain.sojourn.mean()
mean_lift = queue.sojourn.mean() - plain_mean
mean_lift_if_constant = constant_setup.sojourn.mean() - plain_mean
marks = queue.sojourn.ppf(0.99) * np.arange(0.07, 1, 0.12)
with paper.caveats() as cautions:
    run = lc.simulate(queue, customers=customers, seed=seed)
    simulated_tail = run.sojourn.sf(marks)
    simulated_means = [
        lc.simulate(plain, customers=customers, seed=seed).sojourn.mean(),
        run.sojourn.mean(),
        lc.simulate(constant_setup, customers=customers, seed=seed).sojourn.mean(),
    ]
# A run that happens to miss rare, long set-ups understates its standard error, and cannot detect that.
trusted = not cautions and setup_time.support()[1] < math.inf
if trusted:
    with paper.quiet():
        paper.compare("the tail of the sojourn time", queue.sojourn.sf(marks), simulated_tail)
        solved_means = plain_mean + np.array([0, mean_lift, mean_lift_if_constant])
        paper.compare("the mean sojourn times", solved_means, simulated_means)


def draw_answer() -> Figure:
    fig, (left, right) = plt.subplots(1, 2)
    t = queue.sojourn.ppf(0.99) * np.linspace(0.001, 1, 500)
    curves = [
        (plain, "C6", "plain queue"),
        (constant_setup, "C2", "constant set-up, same mean"),
        (queue, "C0", "chosen set-up"),
    ]
    for model, colour, name in curves:
        left.plot(t, model.sojourn.pdf(t), color=colour, label=name, **LIBRARY)
        right.plot(t, model.sojourn.sf(t), color=colour, **LIBRARY)
    plot_estimate(right, marks, simulated_tail, color="C0", label="simulation")
    left.set(xlabel="sojourn time $t$", ylabel="density", ylim=(0, None))
    right.set(xlabel="sojourn time $t$", ylabel="P(sojourn time $> t$)", yscale="log", ylim=(1e-3, 1.3))
    fig.legend(loc="outside upper center", ncols=4, columnspacing=1.2)
    return fig


DEFAULT_SETUP = "equals the mean service time with probability 3/4, and is nine times as long otherwise"
setup_text = DEFAULT_SETUP if setup is None else f"has the distribution {literal(setup)}"
paper.figure(
    draw_answer(),
    "sojourn",
    f"The sojourn time at load {plain.load:.3g}, when the interarrival times have the distribution "
    f"{literal(interarrival)}. The mean sojourn time in the plain queue is {plain_mean:.3g}. The chosen "
    f"set-up time {setup_text}. It adds {mean_lift:.3g} to the mean sojourn time, whereas a constant set-up "
    f"with the same mean adds {mean_lift_if_constant:.3g}. The density jumps at each value that the set-up "
    "time takes with positive probability. Here and below, circles are simulation estimates with 95% "
    "confidence intervals.",
)

# %% [markdown]
# The paper also finds the distribution of [the idle period](#The-idle-period), its
# [joint distribution with the busy period](#The-busy-and-idle-periods-together), and the distribution of
# [the longest sojourn time in a busy period](#The-longest-sojourn-time). We now derive all these results. A
# few of the printed formulas need a correction, and the [errata](#Errata) show both forms side by side.
#
# ## The age of the customer in service
#
# We start with the plain queue. Its workload is also called the *virtual waiting time*, because it is the
# time that a customer would have to wait if it arrived now. Unless the arrivals are Poisson, the workload is
# not a Markov process, because the time until the next arrival depends on how long ago the last one was. To
# obtain a Markov process, the paper follows the age $A(t)$ of the customer in service, which it calls the
# *attained waiting time*. We use the letter $A$ for both the age and the sojourn time, because they will turn
# out to have the same steady-state distribution.
#
# The age exists only while someone is in service. So we delete the idle periods and join the busy periods end
# to end, which is a *random time change*. The new clock measures **busy time**. In busy time, one exponential
# service follows another, so the number of departures $N(t)$ is a Poisson process with rate $\mu$. The age
# grows at speed 1. At a departure, the next customer enters service. That customer arrived one interarrival
# time after the departing customer did, so the age drops by that interarrival time. So during the first busy
# period the age equals
#
# $$
# X(t) = t - (S_1 + \dots + S_{N(t)}).
# $$
#
# When a drop takes $X$ below 0, the next customer has not yet arrived. The busy period is over, and **the
# depth of $X$ below 0 is the idle period** (Remark 1). When the next busy period begins, the age starts again
# from 0. We do not restart $X$, which simply continues from its negative value.
#
# The age is a Markov process, because its drops occur at the times of a Poisson process. The general
# distribution $G$ determines only the sizes of the drops.


# %% tags=["hide-input"]
# Plot the age beside the workload
def draw_ages(ax: Any, path: Any, **style: Any) -> np.ndarray:
    """Draw the age against busy time, and return the busy times of the departures."""
    departures = FEW_SERVICES.cumsum()
    sojourn = path.customers.after.to_numpy()
    time = np.column_stack([departures - FEW_SERVICES, departures, departures])
    age = np.column_stack([sojourn - FEW_SERVICES, sojourn, np.maximum(sojourn - FEW_INTERARRIVALS, 0)])
    ax.plot(time.ravel(), age.ravel(), linewidth=1.4, **style)
    return departures


def draw_two_views() -> Figure:
    fig, (top, bottom) = plt.subplots(2, figsize=(7.5, 3.9), height_ratios=[2.5, 4.5])
    path = sketch(0)
    idle = FEW_INTERARRIVALS - path.customers.after.to_numpy()
    empties = idle > 0
    idle_starts = path.customers.departure.to_numpy()[empties]
    idle_ends = idle_starts + idle[empties]
    top.plot(path.time, path.level, linewidth=1.4)
    top.hlines(np.zeros(empties.sum()), idle_starts, idle_ends, "C1", linewidth=4, label="idle period")
    departures = draw_ages(bottom, path)
    bottom.vlines(departures[empties], -idle[empties], 0, "C1", linewidth=4)
    bottom.axhline(0, color="C6", linewidth=0.6)
    top.set(xlabel="time", ylabel="workload", xlim=(-0.2, 17.5), ylim=(-0.3, 2.2), aspect=1)
    bottom.set(xlabel="busy time", ylabel="age $A$", xlim=(-0.2, 17.5), ylim=(-2.3, 2.2), aspect=1)
    fig.legend(loc="outside upper center")
    return fig


paper.figure(
    draw_two_views(),
    "age",
    "The workload and the age in the plain queue of the first figure, on the same scale. In both paths, the "
    "heights of the peaks are the sojourn times. Each idle period is a stretch of time in the upper panel, "
    "and a depth below 0 in the lower one.",
)

# %% [markdown]
# ### The example, and how we check the formulas
#
# We try each formula on a fixed example whose arrivals are much burstier than Poisson. With probability 0.8
# an interarrival time is exponential with rate 2.3, and otherwise it is exponential with rate 0.37. Such a
# mixture is called *hyperexponential*. The service rate is 1.7, so the load is about 2/3.

# %%
G = lc.Hyperexponential([0.8, 0.2], [2.3, 0.37])
mu = 1.7
example = lc.GM1(interarrival=G, service_rate=mu)

alpha = 0.9  # the argument at which we evaluate transforms
x = 2.6  # a level, or a constant set-up time
levels = np.array([0.4, 1.3, 2.1])

# %% [markdown]
# We chose this example because we can solve it in a second way, without using ages or lifts. At any moment,
# arrivals occur at one of the two rates, and the current rate changes as a Markov chain. The library's
# general solver `lc.Queue` can handle arrivals of this kind.
#
# In the code, `exact(R)` holds that solver's results when the set-up time is `R`. In particular, `exact(0)`
# describes the plain queue. The results include the distributions `workload`, `sojourn` and `idle`. They also
# include `mean_busy`, the mean length of a busy period without its set-up. Each distribution has the methods
# `pdf` for its density, `cdf` for its distribution function, `sf` for its tail, and `lst` for its LST.
#
# The call `check(place, value, reference)` compares the value of a formula with the result of an independent
# method, and raises an error if they disagree. Its first argument says where the formula is in the paper. The
# Python object `paper` shows and records the results of this notebook. We use its method `paper.compare` for
# formulas that are our own. A block that starts with `with paper.together(sentence)` prints that sentence,
# marked ✓, if all the checks in the block pass. Some of these blocks are in folded cells.
#
# A check evaluates a formula by running our code, so it would not notice a typing error in the displayed
# formula. We therefore put the code directly below each main formula, so that you can compare the two. The
# code of the intermediate steps is in the folded cells.

# %% tags=["hide-input"]
# Solve the example with lc.Queue, simulate it, and check Remark 1
STATEMENTS = {
    "Remark 1": "the idle period is the depth of $X$ below 0",
    "Section 2": "the age is distributed as the workload of a busy server",
    "(1), (2)": "the rate of downcrossings equals the density",
    "(3)": "the age is exponential",
    "(4)": r"the equation for the rate $\eta$",
    "Remark 2": "the sojourn time is exponential",
    "(5)": r"the mean relative growth rate of $e^{\alpha X}$",
    "(6), (7)": "the LST of the idle period, from the stopped martingale",
    "(8)": "the LST of the idle period, from the mean busy period",
    "Theorem 1": "the LST of the idle period",
    "Remark 3": "the density of the idle period",
    "Theorem 2": "the plain age and the lift are independent",
    "(9)": "the distribution of the lift",
    "Lemma 1": "the LST of the sojourn time with a constant set-up",
    "Remark 4": "the distribution of the lift with a random set-up",
    "Remark 5, (10)": "the LST of the sojourn time with a random set-up",
    "(11)": "the mean working time after a set-up",
    "(12)": "the stopped martingale after a set-up",
    "Lemma 2, (13)": "the LST of the idle period with a constant set-up",
    "Remark 6": "the LST of the idle period with a random set-up",
    "Section 6, transitions": "the probability that an idle period uses up $k$ phases",
    "Section 6, recursion": "the distribution of the number of phases in the lift",
    "Remark 7": "the number of phases in the lift with a mixed Erlang set-up",
    "(17)": "the integral equation for $k$",
    "(18), (19)": "the Laplace transform of the integral equation",
    "(20)": r"the value of $K$ at $\mu$",
    "Theorem 3, (16)": "the Laplace transform $K$",
    "Remark 8, (21)": "the inversion of $K$",
    "Remark 9": "the joint LST of the busy and idle periods of the plain queue",
    "Remark 9, busy cycle": "the LST of a busy period plus the next idle period",
    "(22)": "the joint LST with a hyperexponential first service",
    "(23)": "the joint LST with an Erlang first service",
    "(24)": "the all-time maximum, split at the end of the busy period",
    "Theorem 4": "the tail of the cycle maximum below load 1",
    "Lemma 3, (25)": "the probability that the dual queue empties before it exceeds a level",
    "(26)": "the LST of the workload of the dual queue",
    "(27)": "the probability that the dual queue empties before it exceeds its starting level",
    "Figure 1": "the duality of the two stopped paths",
    "(28)": "the probability that a dual busy period exceeds a level",
    "Lemma 4": "the probability that a record is the last one",
    "Theorem 5": "the cycle maximum of a finite busy period, in both forms",
    "Remark 10": "the tail of the cycle maximum above load 1",
    "Theorems 4 and 5": "the tail of the cycle maximum is $1/W$ at every load",
}
WRONG_AS_PRINTED = {"Remark 5, (10)", "(11)", "Lemma 2, (13)", "Section 6, recursion"}
INHERIT_AN_ERROR = {"Remark 6", "Remark 7", "Theorem 4"}
CARRIED_FURTHER = {"Remark 4", "Theorems 4 and 5"}


def check(place: str, value: Any, reference: Any, against: str = "") -> None:
    """Compare, and enter the outcome in the ledger. By default the reference is lc.Queue or a simulation."""
    paper.check(
        place,
        STATEMENTS[place],
        value,
        reference,
        against=against or ("simulation" if isinstance(reference, lc.Estimate) else "lc.Queue"),
        corrected=place in WRONG_AS_PRINTED | INHERIT_AN_ERROR,
        extended=place in CARRIED_FURTHER,
    )


def declare(jobs: dict[str, Any], *switches: lc.Switch, between: Any = G) -> lc.Queue:
    """An lc.Queue whose interarrival times have the hyperexponential distribution `between`.

    A mode is a state of the server together with the phase of the current interarrival time. For each
    state, `jobs` gives the work that an arrival brings: a distribution, or a list of pairs of a probability
    and a distribution. An arrival makes the server "busy". Nobody arrives in a state that `jobs` omits.
    """
    phases = range(len(between.rates))
    streams = [
        lc.Arrivals(between.rates[i] * weight * between.probabilities[j], size, f"{state} {i}", f"busy {j}")
        for state, work in jobs.items()
        for weight, size in (work if isinstance(work, list) else [(1, work)])
        for i in phases
        for j in phases
    ]
    changes = [
        replace(rule, source=[f"{state} {i}" for state in rule.source], target=f"{rule.target} {i}")
        for rule in switches
        for i in phases
    ]
    states = dict.fromkeys([*jobs, *(rule.target for rule in switches)])
    return lc.Queue(speeds={f"{state} {i}": 1 for state in states for i in phases}, rules=streams + changes)


def flow(model: lc.Queue, source: str, target: str) -> float:
    """The total rate of switches between the modes whose names start with `source` and with `target`."""
    rates = model.switch_rates.items()
    return sum(rate for (old, new), rate in rates if old.startswith(source) and new.startswith(target))


class Exact(NamedTuple):
    sojourn: lc.Distribution
    workload: lc.Distribution
    idle: lc.Law
    mean_busy: float  # without the set-up time


Z = lc.Exponential(mu)
EMPTIES = lc.Switch("busy", "idle", at_most=0)


@cache
def exact(delay: float | lc.Law) -> Exact:
    """Solve the example with a discrete set-up time, which counts as extra work for the first customer."""
    delay = lc.as_law(delay)
    first = [(weight, stats.expon(value, 1 / mu)) for value, weight in zip(*delay.atoms, strict=True)]
    model = declare({"idle": first, "busy": Z}, EMPTIES)
    endings = np.array([flow(model, "busy", f"idle {i}") for i in range(len(G.rates))])
    # An idle period is the rest of the interarrival time that is in progress when the queue empties.
    idle = lc.Hyperexponential(endings / endings.sum(), G.rates)
    mean_busy = model.workload.sf(0) / endings.sum() - delay.mean()
    return Exact(model.workload_after_arrival, model.workload, idle, mean_busy)


def sample_customers(count: int = 400_000) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(1)
    return G.sample(count, rng), Z.sample(count, rng)


MANY_INTERARRIVALS, MANY_SERVICES = sample_customers()


@cache
def sojourns(delay: float | lc.Law) -> np.ndarray:
    """The simulated sojourn times with this set-up time. The customers are the same in every call."""
    arrivals = MANY_INTERARRIVALS.cumsum() - MANY_INTERARRIVALS
    path = lc.sample_path(replace(example, setup=delay), seed=2, arrivals=arrivals, sizes=mu * MANY_SERVICES)
    return path.customers.after.to_numpy()


def average(values: np.ndarray) -> lc.Estimate:
    """The mean of consecutive observations, with a standard error from 64 batch means."""
    batches = [batch.mean(axis=0) for batch in np.array_split(values, 64)]
    return lc.Estimate(values.mean(axis=0), stats.sem(batches))


with paper.quiet():
    minima = np.minimum.accumulate(np.append(0, np.cumsum(FEW_SERVICES - FEW_INTERARRIVALS)))
    idle_times = (FEW_INTERARRIVALS.cumsum() - sketch(0).customers.departure).clip(lower=0)
    check("Remark 1", -np.diff(minima), idle_times, "a sample path")

# %% [markdown]
# ### The age and the workload
#
# The age and the workload turn out to have the same distribution while the server is busy. To see why,
# consider one customer. At its arrival, the workload jumps from that customer's waiting time to its sojourn
# time. During its service, the age climbs between the same two values. Now fix a level. In each busy period,
# the number of times that the age climbs through this level equals the number of times that the workload
# jumps over it. After each such jump, the workload must fall back through the level. So the age climbs
# through the level as often as the workload falls through it. Both move at speed 1, so they spend the same
# amount of time near the level. This gives the following result, for which the paper cites
# [Perry, Stadje and Zacks (1999)](#References).
#
# <blockquote>
#
# **The age and the workload** (Section 2). In steady state, the age $A$ has the same distribution as the
# workload $V$, given that the server is busy:
#
# $$
# P(A > x) = P(V > x \mid V > 0).
# $$
#
# </blockquote>


# %%
def age_tail(x: float) -> float:
    V = exact(0).workload
    return V.sf(x) / V.sf(0)


# %% tags=["hide-input"]
# Check the result of Section 2 against the ages in a simulation
time_above = np.clip(sojourns(0)[:, None] - levels, 0, MANY_SERVICES[:, None])
simulated_age_tail = average(time_above / MANY_SERVICES.mean())
with paper.together(
    f"The workload exceeds {levels[1]} for {age_tail(levels[1]):.0%} of the busy time, and so does the age."
):
    check("Section 2", age_tail(levels), simulated_age_tail)

# %% [markdown]
# ### The age is exponential
#
# We find the steady-state density $f_A$ of the age by a *level-crossing* argument, as in
# [Foundations](foundations.py): in the long run, a level $x$ is crossed upwards and downwards at the same
# rate. The age climbs at speed 1, so it crosses $x$ upwards at the rate $f_A(x)$. For a downward crossing, a
# customer of some age $w > x$ must leave, and the interarrival time that followed this customer must exceed
# $w - x$. Departures occur at the rate $\mu$, whatever the age. Writing $\bar G = 1 - G$ for the tail of the
# interarrival time, we get
#
# $$
# f_A(x) = \mu \int_x^\infty \bar G(w - x)\,f_A(w)\,dw \tag{1}
# $$
#
# or, with $y = w - x$,
#
# $$
# f_A(x) = \mu \int_0^\infty \bar G(y)\,f_A(x + y)\,dy. \tag{2}
# $$
#
# Differentiating (2) shows that $f_A'$ solves the same equation. The steady-state density is unique, and from
# this the paper concludes that $f_A'$ is a multiple of $f_A$, so that $f_A$ is exponential.
#
# We can also see from the sample path why the age is exponential. The age never jumps upwards, so whenever it
# rises above $x$, it starts from exactly $x$. From then until it drops below $x$ again, the excess $A(t) - x$
# behaves like the age during a new busy period. So, given that $A > x$, the excess $A - x$ has the same
# distribution as $A$. Only the exponential distribution is memoryless in this way, so for some rate $\eta$
#
# $$
# f_A(x) = \eta\,e^{-\eta x}. \tag{3}
# $$
#
# To find $\eta$, substitute (3) into (2). The integral is then the Laplace transform of $\bar G$ at $\eta$,
# which is $[1 - G^*(\eta)]/\eta$. Hence
#
# $$
# \eta = \mu\,[1 - G^*(\eta)]. \tag{4}
# $$
#
# The right side is a concave function of $\eta$. At $\eta = 0$ it has the value 0 and the slope $1/\rho > 1$,
# and it never reaches $\mu$. So (4) has exactly one root in $(0, \mu)$. Equivalently, $\eta$ is the positive
# zero of
#
# $$
# \varphi(\alpha) = \alpha - \mu\,[1 - G^*(\alpha)],
# $$
#
# a function that we shall use throughout. It is called the *Laplace exponent* of $X$, because
# $E\,e^{\alpha X(t)} = e^{t\,\varphi(\alpha)}$. In the code, SciPy's root finder `brentq` locates $\eta$.
# (Foundations writes $\theta$ for our $\eta$.)
#
# A sojourn time is the age just before a departure. In busy time the departures form a Poisson process, and a
# process that is observed at Poisson times shows its time-average distribution. This property is known as
# PASTA, for "Poisson arrivals see time averages". So **the sojourn time is also exponential with rate
# $\eta$** (Remark 2).


# %%
def phi(alpha: complex) -> complex:
    return alpha - mu * (1 - G.lst(alpha))


eta = brentq(phi, 0.01, mu)

with paper.together(f"In the example, the sojourn time is exponential with mean {1 / eta:.3f}."):
    check("(4)", eta, 1 / exact(0).sojourn.mean())
    check("Remark 2", np.exp(-eta * levels), exact(0).sojourn.sf(levels))


# %% tags=["hide-input"]
# Check (1) to (3), the distribution of the age
def downcrossing_rate(level: float) -> float:
    return mu * lc.fit(lambda y: G.sf(y) * eta * np.exp(-eta * (level + y))).integral()


with paper.quiet():
    check("(1), (2)", downcrossing_rate(x), exact(0).workload.pdf(x) / exact(0).workload.sf(0))
    check("(3)", np.exp(-eta * levels), simulated_age_tail)

# %% [markdown]
# ### The idle period
#
# The busy period ends at the time $T$, and the idle period is $I = -X(T)$. So we need the value of $X$ at the
# random time $T$. The time $T$ is a *stopping time*: we can tell that it has come without seeing the future.
# The usual tool for such a problem is a *martingale*, which is a process whose future changes have mean 0,
# whatever its past. The *optional stopping theorem* says that, under an integrability condition, a martingale
# has the same mean at a stopping time as at time 0.
#
# To construct a martingale, consider how $e^{\alpha X}$ changes in a short time $dt$. The climb of $X$
# multiplies it by $1 + \alpha\,dt$. With probability $\mu\,dt$ there is also a drop, which multiplies it by
# $e^{-\alpha S}$. So the mean change in $e^{\alpha X}$ is $\varphi(\alpha)\,e^{\alpha X}\,dt$. If we take the
# difference between the mean change and the actual change, we get a quantity whose mean is 0. Adding up these
# differences from time 0 to time $t$ therefore gives a martingale. It is known as the *Kella-Whitt
# martingale*:
#
# $$
# \mathcal M(t) = \varphi(\alpha) \int_0^t e^{\alpha X(s)}\,ds + e^{\alpha X(0)} - e^{\alpha X(t)}. \tag{5}
# $$
#
# We apply the optional stopping theorem with $0 < \alpha < \eta$. For such $\alpha$ the integral up to $T$
# has a finite mean, which we compute in (8) below, so the integrability condition holds. The theorem gives
# $E\,\mathcal M(T) = 0$, which is the paper's (6). Up to time $T$ the process $X$ is the age. Since $X$
# starts at 0 and ends at $-I$, we get
#
# $$
# E\,e^{-\alpha I} = 1 + \varphi(\alpha)\,E \int_0^T e^{\alpha A(s)}\,ds. \tag{7}
# $$


# %% tags=["hide-input"]
# Check (5) to (7) by simulation
def simulated_growth(rate: float, time: float = 1.9) -> lc.Estimate:
    """The mean change in exp(rate X) divided by its mean integral, where X may go below 0."""
    rng = np.random.default_rng(3)
    shape = (64, 2000, 20)  # batches, paths, and more departures than ever occur
    departures = np.minimum(rng.exponential(1 / mu, shape).cumsum(axis=2), time)
    climbs = np.diff(departures, prepend=0)
    drops = G.sample(departures.size, rng).reshape(shape) * (departures < time)
    peaks = np.exp(rate * ((climbs - drops).cumsum(axis=2) + drops))
    integrals = (peaks * -np.expm1(-rate * climbs) / rate).sum(axis=2)
    return average((peaks[..., -1] - 1).mean(axis=1) / integrals.mean(axis=1))


def busy_period_integrals(rate: float, delay: float) -> np.ndarray:
    """The integral of exp(rate * age) over each complete busy period of the simulation."""
    sojourn = sojourns(delay)
    so_far = np.cumsum(np.exp(rate * sojourn) * -np.expm1(-rate * MANY_SERVICES) / rate)
    return np.diff(so_far[sojourn <= MANY_INTERARRIVALS], prepend=0)


def idle_from_integral(rate: float, integral: Any, start: float = 0) -> Any:
    """The right side of (7), or of (12) if the age starts above 0."""
    return np.exp(rate * start) + phi(rate) * integral


SMALL_ALPHA = 0.09  # the integral has a finite variance only for alpha < eta / 2
growth = simulated_growth(alpha)
stopped = average(idle_from_integral(SMALL_ALPHA, busy_period_integrals(SMALL_ALPHA, delay=0)))
with paper.together(
    rf"The integral in (7) has a finite variance only if $\alpha < \eta / 2$. Since $\eta$ = {eta:.3f}, here "
    rf"we take $\alpha$ = {SMALL_ALPHA}. We estimate the mean of the integral from simulated busy periods. "
    f"Then (7) gives {stopped.value:.2f} for the LST of the idle period."
):
    check("(5)", phi(alpha), growth)
    check("(6), (7)", stopped, exact(0).idle.lst(SMALL_ALPHA))

# %% [markdown]
# It remains to compute the mean of the integral. The age is a *regenerative process*: its path consists of
# independent and identically distributed cycles, which are the busy periods. For such a process we can use
# the renewal-reward theorem. It says that the integral of $e^{\alpha A(s)}$ over one cycle has the mean
# $E\,T \cdot E\,e^{\alpha A}$, where $A$ is the steady-state age. So
#
# $$
# E\,e^{-\alpha I} = 1 + \varphi(\alpha) \cdot E\,T \cdot E\,e^{\alpha A}. \tag{8}
# $$
#
# We can compute both expectations on the right. By (3), $E\,e^{\alpha A} = \eta/(\eta - \alpha)$. Each cycle
# begins with a climb from level 0, and by level crossing there are $f_A(0) = \eta$ such climbs per unit of
# busy time. So $E\,T = 1/\eta$. Substituting both expectations into (8) gives the following result, for which
# the paper also cites [Prabhu (1965)](#References).
#
# <blockquote>
#
# **Theorem 1.** The idle period of the plain queue has the LST
#
# $$
# I^*(\alpha) = E\,e^{-\alpha I} = \frac{\eta - \mu\,[1 - G^*(\alpha)]}{\eta - \alpha}.
# $$
#
# </blockquote>


# %%
def idle_transform(alpha: complex) -> complex:
    return (eta - mu * (1 - G.lst(alpha))) / (eta - alpha)


# %% [markdown]
# The value of an LST has a direct meaning. Start an independent exponential timer with rate $\alpha$ when the
# idle period begins. Then $E\,e^{-\alpha I}$ is the probability that the idle period ends before the timer.

# %%
p_first = idle_transform(alpha)
with paper.together(f"An idle period ends before a timer of rate {alpha} with probability {p_first:.3f}."):
    check("Theorem 1", p_first, exact(0).idle.lst(alpha))

# %% [markdown]
# The proof assumed that $\alpha < \eta$. But both sides of Theorem 1 are analytic functions of $\alpha$, so
# the theorem holds for every $\alpha > 0$. At $\alpha = \eta$ the right side has the form $0/0$, so there we
# take its limit.
#
# Remark 3 gives a second derivation, which yields the density $f_I$ without inverting a transform. Let $A$ be
# a customer's sojourn time, and let $S$ be the time from its arrival to the next arrival. If $S > A$, the
# customer leaves an empty system behind, and $I = S - A$. Since $A$ is exponential and independent of $S$,
# the event $S > A$ has the probability $E\,[1 - e^{-\eta S}] = 1 - G^*(\eta)$, which equals $\eta/\mu$ by
# (4). To condition on this event, we divide the density of $S - A$ by $\eta/\mu$. The result is
#
# $$
# f_I(z) = \mu\,E\,[e^{-\eta (S - z)};\ S > z].
# $$
#
# In the code, `G.expect(f, low=z)` is $E\,[f(S);\ S > z]$. The routine `lc.fit` approximates the density by a
# piecewise polynomial on the interval from 0 to `end`. We call this approximation `f_I`. Then
# `f_I.integral(x)` is its integral from 0 to $x$, and `f_I.integral()` is its integral over the whole
# interval.


# %%
def idle_density(z: float) -> float:
    return mu * G.expect(lambda S: np.exp(-eta * (S - z)), low=z)


f_I = lc.fit(idle_density, end=90)

with paper.together(f"An idle period is longer than {x} with probability {1 - f_I.integral(x):.3f}."):
    check("Remark 3", idle_density(x), exact(0).idle.pdf(x))
    check("Remark 3", 1 - f_I.integral(x), exact(0).idle.sf(x))

# %% tags=["hide-input"]
# Check (8), and define two other arrival processes for the figures
with paper.quiet():
    paper.compare("the mean busy period", 1 / eta, exact(0).mean_busy)
    mean_integral = exact(0).mean_busy * eta / (eta - SMALL_ALPHA)
    check("(8)", idle_from_integral(SMALL_ALPHA, mean_integral), exact(0).idle.lst(SMALL_ALPHA))

arrival_processes = {  # all at the example's load
    "bursty arrivals (the example)": example,
    "Poisson arrivals": replace(example, interarrival=lc.Exponential(1 / G.mean())),
    "evenly spaced arrivals": replace(example, interarrival=G.mean()),
}
ARRIVAL_COLOURS = "C0", "C6", "C2"

# %% [markdown]
# ## Set-up times
#
# ### A constant set-up lifts the age
#
# Now let every set-up take the same time $x$. We again measure time only while a customer is in service, so
# we delete the set-ups as well as the idle periods. When service begins, the first customer already has the
# age $x$. So the age $A_x$ in this queue moves as before, but it starts each busy period from $x$ instead
# of 0.
#
# To compare this queue with the plain one, give both the same customers. We call the age in the plain queue
# the *plain age*. Let $I_1, I_2, \dots$ be the idle periods of the plain queue, which are independent and
# identically distributed.
#
# During the first busy period of the plain queue, $A_x$ equals the plain age plus $x$, so the lift is $x$. At
# the end of that busy period, the plain age drops to $-I_1$ and is put back to 0. The age $A_x$ drops by the
# same amount, to $x - I_1$. If this value is positive, $A_x$ is not put back, so the lift is now $x - I_1$.
# One busy period later the lift becomes $x - I_1 - I_2$, and so on.
#
# The graph of the lift is a staircase, and we call each flat part a **stair**. A stair lasts for one busy
# period of the plain queue. Eventually a plain idle period is longer than the remaining lift, and then the
# queue with the set-up empties too. The next customer starts a new set-up, so the lift returns to $x$ and the
# process regenerates. The staircase then starts again from the top. We call one descent of the staircase a
# **cycle**. A cycle lasts for one busy period of the queue with the set-up.


# %% tags=["hide-input"]
# Plot the staircase that a set-up adds to the age
def draw_staircase() -> Figure:
    fig, ax = plt.subplots(figsize=(7.5, 2.6))
    delayed = sketch(FEW_SETUP)
    departures = draw_ages(ax, delayed, label="age $A_x$")
    lift = delayed.customers.after - sketch(0).customers.after
    ax.stairs(lift, np.append(0, departures), fill=True, color="C4", alpha=0.4, label="lift $L$")
    ax.set(xlabel="busy time", ylabel="age", yticks=[0, 1, 2, FEW_SETUP, 3, 4])
    ax.set_yticklabels(["0", "1", "2", "$x$", "3", "4"])
    ax.grid(False)
    fig.legend(loc="outside upper center", ncols=2)
    return fig


paper.figure(
    draw_staircase(),
    "staircase",
    "The same ten customers with a set-up. The plain age of the previous figure now rides on a staircase. "
    "Each stair lasts for one busy period of the plain queue. The drop to the next stair equals the idle "
    "period that follows that busy period. Where the age falls to 0, a new cycle starts from $x$.",
)

# %% [markdown]
# During a busy period of the plain queue, the lift depends only on what happened before that period began,
# whereas the plain age depends only on what happens during the period. So the lift and the plain age are
# independent. This gives the following decomposition. [Doshi (1985)](#References) proved the corresponding
# result for sojourn times.
#
# <blockquote>
#
# **Theorem 2.** In steady state, $A_x$ is distributed as $A + L$, where the plain age $A$ and the lift $L$
# are independent.
#
# </blockquote>
#
# The departures are still Poisson in busy time, so by PASTA the sojourn time has the distribution of $A_x$.
#
# To find the distribution of $L$, we count stairs. The top stair has the height $x$, and the later ones have
# the heights $x - I_1$, $x - I_1 - I_2$, and so on. For $t \le x$, let us count the stairs that lie within a
# distance $t$ of the top. We count 1 for the top stair itself, and 1 for each partial sum $I_1 + \dots + I_n$
# that is at most $t$. If the mean number of these partial sums is $m(t)$, then the mean number of stairs is
# $U(t) = 1 + m(t)$. The same count gives the number of idle periods that we must add up to exceed $t$, so $U$
# is the function in [the answer](#The-answer). This function is called the *renewal function* of the idle
# periods.
#
# A cycle has $U(x)$ stairs on average, and $U(x - y)$ of them are higher than $y$. Every stair has the same
# mean length $1/\eta$, whatever its height. So the long-run fraction of busy time in which the lift exceeds
# $y$ equals the fraction of the stairs that are higher than $y$. For $0 \le y < x$,
#
# $$
# P(L > y) = \frac{U(x - y)}{U(x)}. \tag{9}
# $$
#
# Each cycle has one top stair, so $L$ has an atom (a point mass) at $x$, with $P(L = x) = 1/U(x)$. With
# Poisson arrivals the idle periods are exponential with rate $\lambda$. Then $U(t) = 1 + \lambda t$, and
# below the atom $L$ is uniformly distributed.
#
# For other arrivals we compute $U$ numerically. Conditioning on the first idle period shows that the renewal
# density $u = U'$ solves the *renewal equation* $u = f_I + f_I * u$, where $*$ denotes convolution. This is a
# Volterra equation of the second kind: it gives $u(t)$ in terms of the values of $u$ below $t$. So the solver
# `lc.march` can work from 0 upwards. It solves any equation of the form `u = source + kernel * u`, and here
# both `source` and `kernel` are $f_I$.

# %%
u = lc.march(kernel=f_I, source=f_I, end=90)


def U(t: float) -> float:
    return 1 + u.integral(t)


def lift_tail(y: float, x: float) -> float:
    return U(x - y) / U(x)


# %% tags=["hide-input"]
# Check (9) against lc.Queue, a simulation and the case of Poisson arrivals
def lift_tail_of(sojourn: lc.Distribution, rate: float, y: Any) -> Any:
    """P(L > y), where `sojourn` is the distribution of L plus an independent exponential with this rate."""
    return sojourn.sf(y) - sojourn.pdf(y) / rate


def exact_lift(y: Any, delay: float | lc.Law) -> Any:
    return lift_tail_of(exact(delay).sojourn, 1 / exact(0).sojourn.mean(), y)


with paper.together(
    f"With a set-up time of {x}, a cycle has {U(x):.2f} stairs on average, and {1 / U(x):.0%} of the "
    "customers are delayed by the whole set-up time."
):
    check("(9)", lift_tail(levels, x), exact_lift(levels, x))
    check("(9)", U(x), exact(x).mean_busy / exact(0).mean_busy)
    check("(9)", 1 / U(x), average(sojourns(x) - sojourns(0) > x - 1e-6))
with paper.quiet():
    poisson = replace(arrival_processes["Poisson arrivals"], setup=x)
    uniform_part = lift_tail_of(poisson.sojourn, poisson.decay_rate, levels)
    check("(9)", 1 - levels / (G.mean() + x), uniform_part, "lc.GM1, for Poisson arrivals")

# %% [markdown]
# If we simulate both queues with the same customers, a customer's lift is the difference between its two
# sojourn times. So we can test Theorem 2 directly. It says that the joint tail is a product:
#
# $$
# P(A > a,\ L > y) = e^{-\eta a}\,P(L > y).
# $$


# %%
def joint_tail(a: float, y: float, x: float) -> float:
    return np.exp(-eta * a) * lift_tail(y, x)


# %% tags=["hide-input"]
# Check Theorem 2 by simulation
def both_exceed(age: float, y: np.ndarray, delay: float | lc.Law) -> lc.Estimate:
    """The fraction of the simulated customers with a plain sojourn time above `age` and a lift above y."""
    lifts = sojourns(delay) - sojourns(0)
    return average((sojourns(0)[:, None] > age) & (lifts[:, None] > y))


with paper.together(
    f"For {joint_tail(1.9, levels[1], x):.0%} of the customers, the plain sojourn time exceeds 1.9 and the "
    f"lift exceeds {levels[1]}, as independence predicts."
):
    check("Theorem 2", joint_tail(1.9, levels, x), both_exceed(1.9, levels, x))

# %% [markdown]
# Counting stairs also gives the LST of $L$. The top stair has the height $x$. On average, $u(t)\,dt$ further
# stairs lie at a distance between $t$ and $t + dt$ below the top. So if we add up $e^{-\alpha L}$ over the
# stairs of one cycle, the sum has the mean
#
# $$
# C(\alpha, x) = e^{-\alpha x} + \int_0^x e^{-\alpha (x - t)}\,u(t)\,dt.
# $$
#
# Dividing $C(\alpha, x)$ by the mean number of stairs gives the LST of $L$. By Theorem 2, the LST of $A_x$ is
# the LST of $L$ times the LST of $A$, and the LST of $A$ is $\eta/(\eta + \alpha)$. (In the code, SciPy's
# `fixed_quad` computes the integral.)
#
# <blockquote>
#
# **Lemma 1.** With a constant set-up time $x$, the age and the sojourn time have the LST
#
# $$
# E\,e^{-\alpha A_x} = \frac{\eta}{\eta + \alpha} \cdot \frac{C(\alpha, x)}{U(x)}.
# $$
#
# </blockquote>


# %%
def C(alpha: complex, x: float) -> complex:
    integral, _ = fixed_quad(lambda t: np.exp(-alpha * (x - t)) * u(t), 0, x, n=40)
    return np.exp(-alpha * x) + integral


def age_transform(alpha: complex, x: float) -> complex:
    return eta / (eta + alpha) * C(alpha, x) / U(x)


# %% [markdown]
# Suppose that each customer has a deadline, which is independent of the queue and exponential with rate
# $\alpha$. Then the LST in Lemma 1 is the probability that the customer leaves in time.

# %%
with paper.together(
    f"The set-up lowers the probability of meeting a deadline of rate {alpha} "
    f"from {age_transform(alpha, 0):.3f} to {age_transform(alpha, x):.3f}."
):
    check("Lemma 1", age_transform(alpha, 0), exact(0).sojourn.lst(alpha))
    check("Lemma 1", age_transform(alpha, x), exact(x).sojourn.lst(alpha))

# %% [markdown]
# ### A random set-up: long ones count for more
#
# Now let each cycle draw its own set-up time $R$. The argument for Theorem 2 still applies, so the lift and
# the plain age are still independent (Remark 4). It is tempting to average (9) over $R$. But a long set-up
# makes a long cycle, and so it delays more customers. This effect is called *length bias*.
#
# The renewal-reward theorem tells us to take the means over a cycle first, and to divide afterwards. A cycle
# has $E\,U(R)$ stairs on average, and $E\,[U(R - y);\ R > y]$ of them are higher than $y$. Dividing the
# second mean by the first gives the formula in [the answer](#The-answer):
#
# $$
# P(L > y) = \frac{E\,[U(R - y);\ R > y]}{E\,U(R)}.
# $$
#
# In the same way, the LST of the sojourn time $A_R$ is a ratio of two means. The paper's equation (10), in
# Remark 5, takes the mean of the ratio $C(\alpha, R)/U(R)$, and so it misses the length bias. The correct
# equation is
#
# $$
# E\,e^{-\alpha A_R} = \frac{\eta}{\eta + \alpha} \cdot \frac{E\,C(\alpha, R)}{E\,U(R)}. \tag{10}
# $$
#
# We have already coded the tail of $L$, as the function `random_lift_tail` at the start of the page. The next
# cell adds (10). For the example, let the set-up time be 0.6 with probability 3/4, and 5.3 otherwise.


# %%
def random_age_transform(alpha: float, R: lc.Law) -> float:
    return eta / (eta + alpha) * R.expect(lambda x: C(alpha, x)) / R.expect(U)


R = lc.Empirical([0.6, 5.3], weights=[0.75, 0.25])

# %% tags=["hide-input"]
# Check Remark 4 and (10), and plot the distribution of the lift
lift_tails = np.array([random_lift_tail(y, R, U) for y in levels])
in_long_cycles = R.expect(U, low=x) / R.expect(U)
with paper.together(
    f"Only a quarter of the set-ups are long, but their cycles contain {in_long_cycles:.0%} of the customers."
):
    check("Remark 4", lift_tails, exact_lift(levels, R))
    check("Remark 4", in_long_cycles, 0.25 * exact(5.3).mean_busy / exact(R).mean_busy)
    check("Remark 4", np.exp(-eta * 1.9) * lift_tails, both_exceed(1.9, levels, R))
    check("Remark 5, (10)", random_age_transform(alpha, R), exact(R).sojourn.lst(alpha))


def draw_lift() -> Figure:
    fig, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3.7), sharey=True)
    y = np.append(np.linspace(0, x - 1e-9, 100), [x + 1e-9, 1.15 * x])
    for (name, model), colour in zip(arrival_processes.items(), ARRIVAL_COLOURS, strict=True):
        tail = lift_tail_of(replace(model, setup=x).sojourn, model.decay_rate, y)
        left.plot(y, tail, color=colour, label=name, **LIBRARY)
    left.plot(y[:-2], lift_tail(y[:-2], x), label="formula (9)", **FORMULA)
    points = np.arange(0.2, x, 0.45)
    plot_estimate(left, points, both_exceed(0, points, x), color="C0", label="simulation")
    left.set(xlabel="delay $y$", ylabel="$P(L > y)$", title=f"Constant set-up time $x$ = {x}")
    left.legend(loc="lower left", fontsize="small")

    y = np.sort(np.concatenate([np.linspace(0.001, 6, 60), R.atoms[0] - 1e-9, R.atoms[0] + 1e-9]))
    right.plot(y, exact_lift(y, R), label="bursty arrivals (the example)", **LIBRARY)
    right.plot(
        y, [random_lift_tail(point, R, U) for point in y], label="correct: ratio of the means", **FORMULA
    )
    averaged = [R.expect(lambda r, point=point: lift_tail(point, r), low=point) for point in y]
    right.plot(y, averaged, ":", color="C1", label="wrong: (9) averaged over $R$")
    points = np.arange(0.3, 5.3, 0.8)
    plot_estimate(right, points, both_exceed(0, points, R), color="C0", label="simulation")
    right.set(xlabel="delay $y$", title="Random set-up time $R$: 0.6 or 5.3")
    right.legend(loc="upper right", fontsize="small")
    return fig


paper.figure(
    draw_lift(),
    "lift",
    "The probability that the lift $L$ exceeds $y$. Solid lines come from the library's solvers, and "
    "dashed lines from the formulas above. The left panel compares three arrival processes at the same "
    "load. The vertical drop at the end of each curve is the atom at $x$. This atom is large for bursty "
    "arrivals, because their long idle periods leave few stairs in a cycle. The right panel shows that "
    "averaging (9) over $R$ gives the long set-ups too little weight.",
)

# %% [markdown]
# ### The busy and idle periods after a set-up
#
# Let $T_x$ be the time for which the server works after a set-up of length $x$, and let $I_x$ be the idle
# period that follows. We first find the mean of $T_x$. A departure empties the queue if the departing
# customer's age is less than the time from its arrival to the next arrival. In busy time, such departures
# occur at the rate $\mu\,E\,\bar G(A_x)$. Each cycle has exactly one such departure, so
#
# $$
# E\,T_x = \frac{1}{\mu\,E\,\bar G(A_x)}. \tag{11}
# $$
#
# (Our copy of the paper misprints (11), with $\mu$ in the numerator.) The staircase gives a simpler form. A
# cycle has on average $U(x)$ stairs, each of mean length $1/\eta$, so $E\,T_x = U(x)/\eta$.
#
# To find the LST of $I_x$, we apply the optional stopping theorem to the martingale (5) again, with
# $\alpha < \eta$. The only change is that the age now starts from $x$:
#
# $$
# E\,e^{-\alpha I_x} = e^{\alpha x} + \varphi(\alpha)\,E \int_0^{T_x} e^{\alpha A_x(s)}\,ds. \tag{12}
# $$
#
# As in (8), the integral has the mean $E\,T_x \cdot E\,e^{\alpha A_x}$. Substituting this product into (12)
# gives the lemma below. Our copy of the paper wrongly divides by $E\,T_x$ instead of multiplying, both in the
# lemma and in equation (13) of its proof. In (12) and (13), the paper writes $-\alpha$ where we write
# $\alpha$.
#
# <blockquote>
#
# **Lemma 2**, corrected. With a constant set-up time $x$, the idle period has the LST
#
# $$
# E\,e^{-\alpha I_x} = e^{\alpha x} + \varphi(\alpha) \cdot E\,T_x \cdot E\,e^{\alpha A_x},
# $$
#
# where $E\,e^{\alpha A_x}$ is given by Lemma 1 with $-\alpha$ in place of $\alpha$. Like Theorem 1, the
# resulting formula holds for every $\alpha > 0$.
#
# </blockquote>


# %%
def mean_busy(x: float) -> float:
    return U(x) / eta


def idle_after(alpha: complex, x: float) -> complex:
    return np.exp(alpha * x) + phi(alpha) * mean_busy(x) * age_transform(-alpha, x)


with paper.together(
    f"After a set-up of {x}, the server works for {mean_busy(x):.2f} on average. The idle period that "
    f"follows ends before a timer of rate {alpha} with probability {idle_after(alpha, x):.3f}."
):
    check("(11)", mean_busy(x), exact(x).mean_busy)
    check("Lemma 2, (13)", idle_after(alpha, x), exact(x).idle.lst(alpha))


# %% tags=["hide-input"]
# Check (11), (12) and Remark 6
def probability_of_emptying(delay: float) -> float:
    """The probability that the next interarrival time exceeds a customer's sojourn time."""
    return G.expect(replace(example, setup=delay).sojourn.cdf, kinks=[delay])


with paper.quiet():
    check("(11)", 1 / (mu * probability_of_emptying(x)), exact(x).mean_busy)
    integrals = busy_period_integrals(SMALL_ALPHA, delay=x)
    check("(12)", average(idle_from_integral(SMALL_ALPHA, integrals, x)), exact(x).idle.lst(SMALL_ALPHA))
    check("Remark 6", R.expect(lambda r: idle_after(alpha, r)), exact(R).idle.lst(alpha))

# %% [markdown]
# For a random set-up time we may simply average Lemma 2 over $R$ (Remark 6). There is no length bias this
# time, because every cycle ends in exactly one idle period, however long the cycle lasts.
#
# The corrected Lemma 2 is exact, but it is a poor formula for computing. Its two terms have opposite signs,
# and each is about as large as $e^{\alpha x}$, although their sum is below 1. After a long set-up, rounding
# errors therefore destroy every digit. (The Foundations notebook discusses this difficulty in its section on
# [the growing exponential](foundations.py#The-growing-exponential).)
#
# The remedy is to cancel the large terms algebraically, before computing. Define
# $J(x) = 1 + \int_0^x e^{-\alpha t} u(t)\,dt$, so that $C(-\alpha, x) = e^{\alpha x} J(x)$, and rewrite the
# two terms of Lemma 2.
#
# - The Laplace transform of $u$ is $J(\infty) - 1$, so transforming the renewal equation gives
#   $[1 - I^*(\alpha)]\,J(\infty) = 1$. Hence the first term, $e^{\alpha x}$, equals
#   $[1 - I^*(\alpha)]\,e^{\alpha x} J(\infty)$.
# - Subtracting 1 from both sides of Theorem 1 gives $\varphi(\alpha)/(\eta - \alpha) = I^*(\alpha) - 1$. So,
#   by Lemma 1 and $E\,T_x = U(x)/\eta$, the second term equals $-[1 - I^*(\alpha)]\,e^{\alpha x} J(x)$.
#
# The two terms therefore add up to $[1 - I^*(\alpha)]\,e^{\alpha x}\,[J(\infty) - J(x)]$. The difference
# $J(\infty) - J(x)$ is the integral of $e^{-\alpha t} u(t)$ over $t > x$. When we replace $t$ by $x + t$ in
# this integral, the large number $e^{\alpha x}$ cancels, and we are left with
#
# $$
# E\,e^{-\alpha I_x} = [1 - I^*(\alpha)] \int_0^\infty e^{-\alpha t}\,u(x + t)\,dt.
# $$


# %%
def stable_idle_after(alpha: float, x: float) -> float:
    integral = lc.fit(lambda t: u(x + t), end=40).transform(alpha)  # the Laplace transform
    return (1 - idle_transform(alpha)) * integral


with paper.together(r"This form is accurate even at $x = 47$, where $e^{\alpha x}$ exceeds $10^{18}$."):
    paper.compare("a short set-up", stable_idle_after(alpha, x), exact(x).idle.lst(alpha), against="lc.Queue")
    paper.compare("a long one", stable_idle_after(alpha, 47), exact(47).idle.lst(alpha), against="lc.Queue")

# %% [markdown]
# ### An Erlang set-up: a small Markov chain in place of $U$
#
# The renewal function rarely has a closed form. When the set-up time is Erlang, Section 6 of the paper avoids
# this function altogether. Let $R$ be the sum of $n$ independent exponential times with rate $\nu$. These
# times are called the *phases* of the set-up.
#
# A cycle starts with the lift $R$, so picture the lift as $n$ phases laid end to end. Each idle period of the
# plain queue shortens the lift: it *uses up* some whole phases, and part of the next phase. By the memoryless
# property, what remains of the partly used phase is again exponential with rate $\nu$. So the lift always
# consists of a whole number of phases. That number, observed at the start of each stair, is an *embedded
# Markov chain* on the states $1, \dots, n$.
#
# Phases end at the rate $\nu$. So, given the idle period $I$, the number of phases that it can use up is
# Poisson with mean $\nu I$. Suppose that the chain is in state $i$, and that the idle period can use up $k$
# phases. If $k < i$, the chain moves to $i - k$. To find the probability of this move, we average the Poisson
# probability over $I$. The resulting transition probability is a multiple of the $k$th derivative of the LST
# in Theorem 1:
#
# $$
# p_{i,i-k} = E\left[e^{-\nu I}\,\frac{(\nu I)^k}{k!}\right] = \frac{(-\nu)^k}{k!}\,I^{*(k)}(\nu).
# $$
#
# If $k \ge i$, all the phases are used up, and a new cycle starts in state $n$.
#
# We compute the derivatives by Cauchy's integral formula. It says that $f^{(k)}(a)/k!$ is the average of
# $f(a + z)/z^k$ as $z$ goes round a circle about 0 in the complex plane. The code uses 48 points on a circle
# of radius $a/2$. This method suffers much less from rounding than finite differences do. It also never
# evaluates $f$ at $a$ itself, where a formula may be $0/0$.


# %%
def derivative(function: Callable[[complex], complex], at: float, order: int) -> float:
    """The derivative of this order. For order 0 it is the function's value, or its limit."""
    circle = at / 2 * np.exp(2j * np.pi * (np.arange(48) + 0.5) / 48)
    terms = [function(at + z) / z**order for z in circle]
    return math.factorial(order) * np.mean(terms).real


def p_down(k: int, nu: float) -> float:
    """The probability of a transition from i to i - k phases, for any i > k."""
    return (-nu) ** k / math.factorial(k) * derivative(idle_transform, nu, k)


nu = 1.3


# %% tags=["hide-input"]
# Check the transition probabilities against lc.Queue
def exact_p_down(k: int) -> float:
    """An idle period uses up k phases if it is longer than k of them, but not longer than k + 1."""
    longer = [1, *(lc.Erlang(count, nu).expect(exact(0).idle.sf) for count in range(1, k + 2))]
    return longer[k] - longer[k + 1]


with paper.together(
    f"With phases of rate {nu}, an idle period uses up no whole phase with probability "
    f"{p_down(0, nu):.3f}, and exactly three phases with probability {p_down(3, nu):.3f}."
):
    check("Section 6, transitions", [p_down(0, nu), p_down(3, nu)], [exact_p_down(0), exact_p_down(3)])

# %% [markdown]
# We need the stationary distribution of this chain. Let $v_k$ be the mean number of visits to state $k$
# between two successive visits to state $n$, and let $v_n = 1$. The chain can enter a state $k < n$ only from
# a higher state. Between two visits to $n$, the mean number of entries into $k$ is therefore
# $\sum_{l > k} v_l\,p_{l,k}$. After each entry the chain stays in $k$ for a geometric number of steps, with
# mean $1/(1 - p_{k,k})$. So $v_k$ is the mean number of entries times the mean length of a stay. Our copy of
# the paper leaves out this second factor. The correct recursion is
#
# $$
# v_k = \frac{1}{1 - p_{k,k}} \sum_{l = k + 1}^n v_l\,p_{l,k}.
# $$
#
# The chain is in state $k$ for a fraction $\pi_k = v_k/(v_1 + \dots + v_n)$ of the stairs, and all stairs
# have the same mean length. So, with probability $\pi_k$, the steady-state lift has the Erlang distribution
# with $k$ phases. For $n = 1$ there is nothing to compute: **if the set-up time is exponential, the lift has
# the same exponential distribution**, whatever the arrival process.
#
# For a check, `as_queue()` restates the model as an `lc.CountQueue`. That solver follows the number of
# customers. Like `lc.Queue`, it uses neither ages nor lifts.


# %%
def pi(n: int, nu: float) -> np.ndarray:
    """The probabilities that the lift has 1, ..., n phases."""
    v = {n: 1.0}
    for k in reversed(range(1, n)):
        entries = sum(v[higher] * p_down(higher - k, nu) for higher in v)
        v[k] = entries / (1 - p_down(0, nu))
    return np.array([v[k] for k in sorted(v)]) / sum(v.values())


mean_phases = pi(4, nu) @ [1, 2, 3, 4]
counted = replace(example, setup=lc.Erlang(4, nu)).as_queue()

with paper.together(f"If the set-up has 4 phases, the lift has {mean_phases:.2f} phases on average."):
    check("Section 6, recursion", 1 / eta + mean_phases / nu, counted.sojourn.mean(), "lc.CountQueue")

# %% [markdown]
# Any distribution of the set-up time can be approximated by a mixture of Erlang distributions with a common
# rate. So let the set-up have $k$ phases with probability $p_k$, for $k = 1, \dots, n$. We again want the
# probability $\pi_i$ that the lift has $i$ phases. We have just computed this probability for the case in
# which every set-up has $k$ phases. Call that result $\pi^k_i$.
#
# We cannot simply average these results with the weights $p_k$, because of length bias. Each $p_k$ must first
# be multiplied by the mean length of a cycle that starts in state $k$. We find that mean length by counting
# stairs. Suppose that every set-up has $k$ phases. Every cycle then starts in state $k$, and the chain stays
# there until an idle period uses up at least one phase. The mean number of steps that this takes does not
# depend on $k$. These steps make up the fraction $\pi^k_k$ of all the steps of the chain. The mean length of
# a cycle is therefore proportional to $1/\pi^k_k$. This gives Remark 7:
#
# $$
# \pi_i = \frac{\sum_k p_k\,\pi^k_i / \pi^k_k}{\sum_k p_k / \pi^k_k}.
# $$


# %%
def mixed_pi(p: list[float], nu: float) -> np.ndarray:
    numerators = np.zeros(len(p))
    for k, p_k in enumerate(p, start=1):
        pi_k = pi(k, nu)
        numerators[:k] += p_k * pi_k / pi_k[-1]
    return numerators / numerators.sum()  # the numerators add up to the denominator


# %% tags=["hide-input"]
# Check the distribution of the number of phases against lc.Queue
def exact_pi(p: Sequence[float]) -> np.ndarray:
    """The LST of the lift is a polynomial in nu / (nu + alpha), and these are its coefficients."""
    count = len(p)
    generator = np.diag([-mu] + [-nu] * count) + nu * np.eye(count + 1, k=-1)
    model = declare({"idle": lc.PhaseType([0, *p], generator), "busy": Z}, EMPTIES)
    points = nu * np.geomspace(0.1, 3, count)
    lift = model.workload_after_arrival.lst(points) / exact(0).sojourn.lst(points)
    return np.linalg.solve((nu / (nu + points[:, None])) ** np.arange(1, count + 1), lift)


MIXTURE = [0.43, 0.07, 0.19, 0.31]
with paper.quiet():
    check("Section 6, recursion", pi(4, nu), exact_pi([0, 0, 0, 1]))
with paper.together(
    f"If the set-up has 1, 2, 3 or 4 phases with the probabilities {', '.join(map(str, MIXTURE))}, then the "
    f"corresponding probabilities for the lift are {', '.join(f'{p:.2f}' for p in mixed_pi(MIXTURE, nu))}."
):
    check("Remark 7", mixed_pi(MIXTURE, nu), exact_pi(MIXTURE))

# %% [markdown]
# ## The busy and idle periods together
#
# With Poisson arrivals, an idle period is independent of the busy period before it. With other arrivals the
# two periods may be dependent, so we want their joint distribution. The paper finds this distribution for a
# queue with an **exceptional first service**: there is no set-up, but the first service time $Z_1$ of each
# busy period has its own distribution. This model covers a set-up too, since a set-up acts like a first
# service that is longer by $R$. When we model a set-up in this way, it counts as part of the busy period $T$.
#
# For $\alpha_1, \alpha_2 \ge 0$, let $k(x)$ be the joint LST of $T$ and $I$ when the first service takes the
# time $x$. To interpret $k(x)$, give the busy period an exponential timer with rate $\alpha_1$, and give the
# idle period one with rate $\alpha_2$. Then $k(x)$ is the probability that both periods end before their
# timers do. Let $K$ be the Laplace transform of $k$:
#
# $$
# k(x) = E\,[e^{-\alpha_1 T - \alpha_2 I} \mid Z_1 = x], \tag{14}
# $$
#
# $$
# K(s) = \int_0^\infty e^{-sx}\,k(x)\,dx. \tag{15}
# $$
#
# The method has three steps, and is used throughout queueing theory. We condition on the first event to get
# an integral equation, solve it by Laplace transforms up to an unknown constant, and find that constant from
# a zero of the denominator.
#
# **Step 1: condition on the first interarrival time,** and call it $t$. If $t \ge x$, the first customer is
# the only one, so $T = x$ and $I = t - x$. If $t < x$, the second customer arrives during the first service.
# It brings a service time $Z$, and so raises the workload to $x - t + Z$. From then on, the queue behaves as
# if a new busy period had begun with a first service of length $x - t + Z$. Hence
#
# $$
# \begin{aligned}
# k(x) = {} & \int_x^\infty e^{-\alpha_1 x - \alpha_2 (t - x)}\,dG(t) \\
# & + \int_0^x e^{-\alpha_1 t}\,E\,k(x - t + Z)\,dG(t).
# \end{aligned} \tag{17}
# $$
#
# **Step 2: take Laplace transforms in $x$.** The first term of (17) has the transform
#
# $$
# H(s) = \frac{G^*(\alpha_1 + s) - G^*(\alpha_2)}{\alpha_2 - \alpha_1 - s}.
# $$
#
# The second term of (17) is the convolution of $e^{-\alpha_1 t}\,dG(t)$ with the function
# $y \mapsto E\,k(y + Z)$, so we multiply their transforms. The transform of $e^{-\alpha_1 t}\,dG(t)$ is
# $G^*(\alpha_1 + s)$. Exchanging the order of integration shows that the transform of $E\,k(y + Z)$ is
# $\mu\,[K(s) - K(\mu)]/(\mu - s)$. With the abbreviation $c(s) = \mu\,G^*(\alpha_1 + s)/(\mu - s)$, we get
#
# $$
# K(s) = H(s) + c(s)\,[K(s) - K(\mu)]. \tag{18}
# $$
#
# Collecting the terms in $K(s)$ gives
#
# $$
# K(s)\,[1 - c(s)] = H(s) - c(s)\,K(\mu). \tag{19}
# $$
#
# **Step 3: find the constant $K(\mu)$.** The factor $1 - c(s)$ is zero when
# $\varphi(\alpha_1 + s) = \alpha_1$. This equation has exactly one positive root $\hat s$. To see why,
# suppose first that $\alpha_1 > 0$. At $s = 0$ we then have $\varphi(\alpha_1 + s) < \alpha_1$, because
# $G^*(\alpha_1) < 1$. The function $\varphi$ is convex and grows without bound, so $\varphi(\alpha_1 + s)$
# reaches $\alpha_1$ exactly once as $s$ increases. If $\alpha_1 = 0$, the positive root is $\eta$.
#
# The transform $K(\hat s)$ is finite, because $k \le 1$. So the left side of (19) is zero at $\hat s$, and
# the right side must be zero too. Because $c(\hat s) = 1$, this means that
#
# $$
# K(\mu) = H(\hat s). \tag{20}
# $$
#
# Substituting (20) into (19) completes the solution.
#
# <blockquote>
#
# **Theorem 3.** The joint LST $k(x)$ of the busy and idle periods has the Laplace transform
#
# $$
# K(s) = \frac{H(s) - c(s)\,H(\hat s)}{1 - c(s)}. \tag{16}
# $$
#
# </blockquote>

# %%
alpha_1 = 0.23
alpha_2 = 0.57
s_hat = brentq(lambda s: phi(alpha_1 + s) - alpha_1, 0, mu)


def H(s: complex) -> complex:
    return (G.lst(alpha_1 + s) - G.lst(alpha_2)) / (alpha_2 - alpha_1 - s)


def c(s: complex) -> complex:
    return mu * G.lst(alpha_1 + s) / (mu - s)


def K(s: complex) -> complex:
    return (H(s) - c(s) * H(s_hat)) / (1 - c(s))


# %% [markdown]
# We can check these formulas by linear algebra, because in the example the number of customers and the
# current arrival rate form a continuous-time Markov chain. The checks in this section use $\alpha_1 = 0.23$
# and $\alpha_2 = 0.57$.

# %% tags=["hide-input"]
# Check (16) to (20) against a Markov chain
paper.derived("(14), (15)", "the definitions of $k$ and $K$")
CHAIN = "a Markov chain"


class Chain:
    """The example as a Markov chain on (number of customers, phase of the interarrival time)."""

    SIZE = 200  # the truncation level, far above any queue length that matters

    def __init__(self, busy_discount: float, idle_discount: float) -> None:
        p = np.array(G.probabilities)
        rates = np.array(G.rates)
        up, same, down = (np.eye(self.SIZE, k=step) for step in (1, 0, -1))
        arrivals = np.kron(up, np.outer(rates, p)) - np.kron(same, np.diag(rates))
        generator = arrivals + mu * np.kron(down - same, np.eye(2))
        # The joint LST from each state. In an empty queue, the idle period is the rest of the current phase.
        empty = rates / (rates + idle_discount)
        discounted = busy_discount * np.eye(2 * self.SIZE) - generator
        busy = np.linalg.solve(discounted, mu * np.kron(same[0], empty))
        values = np.append(empty, busy[:-2])
        # During the first service there are only arrivals. Uniformisation steps that chain at Poisson times.
        self.discount = busy_discount
        self.rate = rates.max()
        self.after_steps = []
        for _ in range(self.SIZE):
            self.after_steps.append(p @ values[:2])
            values = values + arrivals @ values / self.rate

    def k(self, first: Any) -> Any:
        steps = stats.poisson.pmf(np.arange(self.SIZE), self.rate * np.expand_dims(first, -1))
        return np.exp(-self.discount * first) * (steps @ self.after_steps)

    def joint(self, first: lc.Law) -> float:
        """The joint LST when the first service time has this distribution."""
        return first.expect(self.k)

    def K(self, s: float) -> float:
        return self.joint(lc.Exponential(s)) / s


chain = Chain(alpha_1, alpha_2)


def by_first_arrival(first: float) -> float:
    """The right side of (17), with the chain's k."""
    alone = G.expect(lambda t: np.exp(-alpha_1 * first - alpha_2 * (t - first)), low=first)
    z, weights = np.polynomial.laguerre.laggauss(40)
    joined = G.expect(
        lambda t: np.exp(-alpha_1 * t) * (chain.k(first - t[:, None] + z / mu) @ weights), high=first
    )
    return alone + joined


with paper.together(
    "In the plain queue, both the busy period and the idle period end before their timers with probability "
    f"{mu * H(s_hat):.3f}. The next section explains how this number follows from $K$."
):
    check("(17)", by_first_arrival(x), chain.k(x), CHAIN)
    check("(18), (19)", H(2.9) + c(2.9) * (chain.K(2.9) - chain.K(mu)), chain.K(2.9), CHAIN)
    check("(20)", H(s_hat), chain.K(mu), CHAIN)
    check("Theorem 3, (16)", K(2.9), chain.K(2.9), CHAIN)

# %% [markdown]
# ### From the transform to a given first service
#
# For a random first service time, the joint LST of $T$ and $I$ is $E\,k(Z_1)$. If $Z_1$ is made of
# exponential phases, we can get this LST directly from $K$, with no inversion (Remark 9). For example, let
# $Z_1$ be exponential with rate $\nu$. Its density is $\nu e^{-\nu x}$, so (15) shows that
# $E\,k(Z_1) = \nu K(\nu)$. The plain queue is the case $\nu = \mu$, so it has the joint LST
# $\mu K(\mu) = \mu H(\hat s)$, as [Prabhu (1988)](#References) found.
#
# Remark 9 also treats the **busy cycle**, which is a busy period together with the idle period after it. The
# LST of its length $T + I$ is the joint LST at $\alpha_1 = \alpha_2 = \alpha$. So let $\hat s$ be the
# positive root of $\varphi(\alpha + s) = \alpha$. For the plain queue, we then have
#
# $$
# E\,e^{-\alpha (T + I)} = \mu\,\frac{G^*(\alpha) - G^*(\alpha + \hat s)}{\hat s}.
# $$


# %%
def busy_cycle_transform(alpha: float) -> float:
    s_hat = brentq(lambda s: phi(alpha + s) - alpha, 0, mu)
    return mu * (G.lst(alpha) - G.lst(alpha + s_hat)) / s_hat


# %% tags=["hide-input"]
# Check Remark 9, the joint LST and the busy cycle of the plain queue
if_independent = example.busy_idle_lst(alpha, 0) * idle_transform(alpha)
with paper.together(
    rf"At $\alpha$ = {alpha}, the LST of the busy cycle is {busy_cycle_transform(alpha):.3f}. It would be "
    f"{if_independent:.3f} if $T$ and $I$ were independent."
):
    check("Remark 9", mu * derivative(K, mu, 0), chain.joint(Z), CHAIN)
    check("Remark 9, busy cycle", busy_cycle_transform(alpha), Chain(alpha, alpha).joint(Z), CHAIN)
    by_chains = Chain(alpha, 0).joint(Z) * Chain(0, alpha).joint(Z)
    paper.compare("the product of the two LSTs", if_independent, by_chains, against=CHAIN)

# %% [markdown]
# Next, let the first service time be hyperexponential, so that it is exponential with rate $\nu_i$ with
# probability $p_i$. The joint LST is then a weighted average:
#
# $$
# E\,k(Z_1) = \sum_i p_i\,\nu_i\,K(\nu_i). \tag{22}
# $$
#
# Finally, let the first service time be Erlang, with $n$ phases of rate $\nu$. Its density contains the
# factor $x^{n-1}$. We can produce this factor by differentiating (15), because each differentiation
# multiplies the integrand by $-x$. So
#
# $$
# E\,k(Z_1) = \frac{\nu\,(-\nu)^{n-1} K^{(n-1)}(\nu)}{(n - 1)!}. \tag{23}
# $$


# %%
def hyperexponential_joint(p: np.ndarray, nu: np.ndarray) -> float:
    return sum(p * nu * K(nu))


def erlang_joint(n: int, nu: float) -> float:
    return nu * (-nu) ** (n - 1) * derivative(K, nu, n - 1) / math.factorial(n - 1)


# %% [markdown]
# For other distributions of $Z_1$ we need $k$ itself, so we must invert $K$ (Remark 8). For large $s$ we have
# $\vert c(s) \vert < 1$, and (16) expands into a geometric series:
#
# $$
# K(s) = [H(s) - c(s)\,H(\hat s)] \sum_{j \ge 0} c(s)^j. \tag{21}
# $$
#
# Each term is a product of known transforms, so its inverse is a convolution of known functions. If $G$ is
# smooth, it is easier to invert (16) numerically. We do so with the library's function `lc.invert_laplace`.


# %%
def k(x: float) -> float:
    return lc.invert_laplace(K, x)


# %% tags=["hide-input"]
# Check (21) to (23), and the numerical inversion
def by_series(s: float) -> float:
    return (H(s) - c(s) * H(s_hat)) * (c(s) ** np.arange(60)).sum()


two_phases = np.array([0.3, 0.7]), np.array([0.41, 3.1])
with paper.together(
    f"The joint LST is {k(x):.3f} if the first service always takes {x}, and {erlang_joint(4, nu):.3f} if it "
    f"is Erlang with four phases of rate {nu}."
):
    check("(22)", hyperexponential_joint(*two_phases), chain.joint(lc.Hyperexponential(*two_phases)), CHAIN)
    check("(23)", erlang_joint(4, nu), chain.joint(lc.Erlang(4, nu)), CHAIN)
    check("Remark 8, (21)", by_series(2.9), chain.K(2.9), CHAIN)
    check("Remark 8, (21)", k(x), chain.k(x), CHAIN)

# %% [markdown]
# Does a short busy period tend to be followed by a short idle period? If $T$ and $I$ were independent, their
# joint LST would be the product of their separate LSTs. The figure shows the ratio of the joint LST to that
# product. An LST gives the most weight to small values, so a ratio above 1 means that short busy periods and
# short idle periods tend to occur together.


# %% tags=["hide-input"]
# Plot the dependence between the busy and idle periods
def draw_dependence() -> Figure:
    fig, ax = plt.subplots(figsize=(7.5, 2.9))
    arguments = np.geomspace(0.03, 30, 19)
    for (name, model), colour in zip(arrival_processes.items(), ARRIVAL_COLOURS, strict=True):
        product = model.busy_idle_lst(arguments, 0) * model.idle_period.lst(alpha_2)
        ax.plot(arguments, model.busy_idle_lst(arguments, alpha_2) / product, colour, label=name, **LIBRARY)
    ax.set(xlabel=r"$\alpha_1$ (large values emphasise short busy periods)", xscale="log")
    ax.set(ylabel="joint LST / product of LSTs")
    fig.legend(loc="outside upper center", ncols=3)
    return fig


paper.figure(
    draw_dependence(),
    "joint_transform",
    "The joint LST of $T$ and $I$ divided by the product of their separate LSTs, in three plain queues at "
    rf"load {example.load:.3g}. The argument $\alpha_2$ is fixed at {alpha_2}. With evenly spaced arrivals, "
    "a short busy period ends long before the next arrival. So it is followed by a long idle period, and "
    "the ratio is below 1. With bursty arrivals, a short busy period is likely to end within a burst, so "
    "the idle period is short too.",
)

# %% [markdown]
# ## The longest sojourn time
#
# We return to the plain queue. The **cycle maximum** $M$ is the highest age in a busy period, which is the
# longest sojourn time in that period. It is also the highest workload, since the age and the workload have
# the same peaks. If every customer wants to leave within the time $x$, then $P(M > x)$ is the fraction of the
# busy periods in which at least one customer is late.
#
# ### Below load 1
#
# The idea is to relate $M$ to the all-time maximum of the process $X$, so we first find the distribution of
# that maximum. Recall that $X$ climbs and drops like the age, but is never put back to 0. Each time that $X$
# reaches a new minimum, a busy period ends and the age restarts from 0. So $A(t)$ is the height of $X(t)$
# above the lowest point of $X$ so far. In other words, $A(t)$ is the largest value of $X(t) - X(t - s)$ for
# $0 \le s \le t$.
#
# Now fix $t$, and consider $X(t) - X(t - s)$ as a function of $s$. It consists of the same independent steps
# as the path of $X$, taken in the opposite order. So it has the same distribution as the process $X(s)$. So
# $A(t)$ is distributed as the maximum of $X$ up to time $t$. Letting $t$ grow, we see that the steady-state
# age is distributed as the all-time maximum of $X$. By (3), the probability that $X$ ever exceeds $x$ is
# therefore $e^{-\eta x}$.
#
# We now compute the same probability in a second way. The first busy period ends at time $T$, and $X$ can
# exceed $x$ before $T$, after $T$, or both.
#
# - The probability that $X$ exceeds $x$ before $T$ is $P(M > x)$.
# - Since $X(T) = -I$, the process must rise by $x + I$ in order to exceed $x$ after $T$. Such a rise has the
#   probability $E\,e^{-\eta (x + I)}$.
# - To exceed $x$ both before and after $T$, the process must first pass $x$ during the busy period. It never
#   jumps upwards, so at that moment it equals $x$. By the strong Markov property, the rest of that busy
#   period is like a busy period after a set-up of length $x$. So the busy period ends with $X$ at $-I_x$, and
#   from there $X$ must rise by $x + I_x$. The probability that $X$ exceeds $x$ both before and after $T$ is
#   therefore $P(M > x)\,E\,e^{-\eta (x + I_x)}$.
#
# By inclusion and exclusion, we add the first two probabilities and subtract the third:
#
# $$
# \begin{aligned}
# e^{-\eta x} = {} & P(M > x) + e^{-\eta x}\,E\,e^{-\eta I} \\
# & - P(M > x)\,e^{-\eta x}\,E\,e^{-\eta I_x}.
# \end{aligned} \tag{24}
# $$
#
# We solve (24) for $P(M > x)$. Theorem 1 and the corrected Lemma 2 give the two LSTs. We need them at
# $\alpha = \eta$, where the factor $1/(\eta - \alpha)$ leaves both formulas undefined, so we take their
# limits. By Cauchy's integral formula, each limit is the average of the formula over a circle around $\eta$.
# Our function `derivative` computes this average when its argument `order` is 0.
#
# <blockquote>
#
# **Theorem 4.** For $\rho < 1$, the cycle maximum has the tail
#
# $$
# P(M > x) = \frac{e^{-\eta x}\,(1 - E\,e^{-\eta I})}{1 - e^{-\eta x}\,E\,e^{-\eta I_x}}.
# $$
#
# </blockquote>


# %%
def maximum_tail(x: float) -> float:
    lst_I = derivative(idle_transform, eta, 0)
    lst_I_x = derivative(lambda alpha: idle_after(alpha, x), eta, 0)
    return np.exp(-eta * x) * (1 - lst_I) / (1 - np.exp(-eta * x) * lst_I_x)


# %% tags=["hide-input"]
# Check (24) and Theorem 4 against lc.Queue
def fraction_exceeding(level: float, first: Any, job: lc.Law, between: Any) -> float:
    """The fraction of the busy periods in which the workload exceeds a level.

    Once it does, arrivals stop until the queue is empty. So there is a steady state at any load.
    """
    goes_over = lc.Switch("busy", "over", above=level)
    clears = lc.Switch(["busy", "over"], "idle", at_most=0)
    model = declare({"idle": first, "busy": job}, goes_over, clears, between=between)
    return flow(model, "over", "idle") / flow(model, "", "idle")


def exceeds(level: float, rate: float, first: float | None = None) -> float:
    """The probability that a busy period exceeds a level, in the example with this service rate."""
    job = lc.Exponential(rate)
    return fraction_exceeding(level, first or job, job, between=G)


def ever_exceeds(level: float) -> float:
    """The right side of (24), with the cycle maximum and the idle periods from lc.Queue."""
    early = exceeds(level, mu)
    from_zero = np.exp(-eta * level)
    return early + from_zero * exact(0).idle.lst(eta) - early * from_zero * exact(level).idle.lst(eta)


with paper.together(f"In {maximum_tail(x):.1%} of the busy periods, some sojourn time exceeds {x}."):
    check("(24)", np.exp(-eta * x), ever_exceeds(x))
    check("Theorem 4", maximum_tail(x), exceeds(x, mu))

# %% [markdown]
# ### Above load 1: a dual queue
#
# Now slow the server down until $\rho > 1$. Equation (4) then has no positive root, and a busy period may
# never end, so we need another method. Exchange the roles of the interarrival and service times: let jobs
# arrive in a Poisson process with rate $\mu$, and let their sizes have the distribution $G$. This **dual**
# M/G/1 queue has the load $1/\rho < 1$. So its workload has a steady-state distribution function $F$, whose
# LST is given by the Pollaczek-Khinchine formula:
#
# $$
# F^*(\alpha) = \frac{(1 - 1/\rho)\,\alpha}{\alpha - \mu\,[1 - G^*(\alpha)]}. \tag{26}
# $$
#
# While the dual queue is busy, its workload moves like $-X$. So the dual workload is the height of $-X$ above
# the lowest point of $-X$ so far, just as the age is the height of $X$ above the lowest point of $X$. By the
# same time reversal as for the age, the steady-state dual workload is distributed as the all-time maximum of
# $-X$. Thus $F(x)$ is the probability that $-X$ never rises more than $x$ above its starting point.
#
# Now start the process $-X$ at a level $a > 0$. Its mean drift is negative and it never jumps down, so it is
# certain to hit 0. We want the probability that it hits 0 before it exceeds the level $a + x$. The paper
# writes $\theta_a(0, a + x)$ for this probability.
#
# We find it by considering the event that the process never exceeds $a + x$. Since the process starts at $a$,
# this event has the probability $F(x)$. The event occurs if and only if two things happen. First, the process
# hits 0 before it exceeds $a + x$, which has the probability $\theta_a(0, a + x)$. Second, after starting
# again from 0, it never rises by more than $a + x$, which has the probability $F(a + x)$. Hence
# $F(x) = \theta_a(0, a + x)\,F(a + x)$. (In the code, `lc.MG1` is the library's M/G/1 queue.)
#
# <blockquote>
#
# **Lemma 3.** If the dual queue starts with the workload $a$, the probability that it empties before its
# workload exceeds $a + x$ is
#
# $$
# \theta_a(0, a + x) = \frac{F(x)}{F(a + x)}. \tag{25}
# $$
#
# </blockquote>

# %%
mu_slow = 0.71
dual = lc.MG1(arrival_rate=mu_slow, service=G)
rho = 1 / dual.load
F = dual.workload.cdf


def theta(a: float, x: float) -> float:
    """The left side of (25): the queue starts at a, and the upper level is a + x."""
    return F(x) / F(a + x)


# %% [markdown]
# The dual queue has the load $1/\rho$, so it is empty with probability $F(0) = 1 - 1/\rho$. Taking $x = 0$ in
# (25), we find that the queue empties without ever exceeding its starting level with probability
#
# $$
# \theta_a(0, a) = \frac{1 - 1/\rho}{F(a)}. \tag{27}
# $$


# %% tags=["hide-input"]
# Check (25) to (27) against lc.Queue
def dual_exceeds(level: float, first: Any = G) -> float:
    """The probability that a busy period of the dual queue exceeds a level."""
    return fraction_exceeding(level, first, G, between=lc.Hyperexponential([1], [mu_slow]))


def dual_transform(s: float) -> float:
    return (1 - 1 / rho) * s / (s - mu_slow * (1 - G.lst(s)))


with paper.together(
    "If the dual queue starts with the workload 1.4, the probability that it empties before its workload "
    f"exceeds {1.4 + x:g} is {theta(1.4, x):.3f}."
):
    check("Lemma 3, (25)", theta(1.4, x), 1 - dual_exceeds(1.4 + x, first=1.4))
    check("(26)", dual_transform(alpha), dual.as_queue().workload.lst(alpha))
    check("(27)", (1 - 1 / rho) / F(x), 1 - dual_exceeds(x, first=x))

# %% [markdown]
# We now return to the overloaded G/M/1 queue. A *record* is a workload that is higher than any earlier one in
# the same busy period. If the busy period ends, its last record is $M$. Suppose that an arrival has just set
# a record $x$. Let $q(x)$ be the probability that this record is the last one, which means that the queue
# empties before the workload exceeds $x$. (The paper writes $P(T_x^- < T_x^+)$.)
#
# To express $q(x)$ in terms of the dual queue, we transform the sample path in two steps. First turn the path
# upside down, so that the levels 0 and $x$ change places. Then replace each sloping segment by a jump, and
# each jump by a sloping segment, so that every piece still rises or falls by the same amount. The new path
# starts at 0, jumps up by interarrival times and falls for exponential times, so it is the workload of the
# dual queue.


# %% tags=["hide-input"]
# Plot the construction of the dual queue
def draw_duality() -> Figure:
    record = 3
    moves = np.array([-1.3, 0.7, -0.9, 1.1, -0.6, 0.4, -1.1, 0.5, -1.8])
    heights = record + np.append(0, moves.cumsum())
    time_falling = np.append(0, np.maximum(-moves, 0).cumsum())
    time_rising = np.append(0, np.maximum(moves, 0).cumsum())
    panels = {
        "(a) G/M/1 workload": (time_falling, heights),
        "(b) upside down": (time_falling, record - heights),
        "(c) dual workload": (time_rising, record - heights),
    }
    fig, axes = plt.subplots(1, 3, figsize=(7.5, 2.8), sharey=True, width_ratios=[6, 6, 4])
    for ax, (title, (time, level)) in zip(axes, panels.items(), strict=True):
        pieces = [ax.plot(time[i : i + 2], level[i : i + 2], color=f"C{i % 2}")[0] for i in range(len(moves))]
        ax.axhline(record, color="C6", linestyle=":", linewidth=1)
        ax.set(title=title, xlabel="time")
    # The rest of the last interarrival time.
    axes[2].plot([time_rising[-1]] * 2, [record, record + 0.5], color="C0")
    axes[0].set(ylabel="level", yticks=[0, record], yticklabels=["0", "$x$"])
    names = ["G/M/1 interarrival time", "G/M/1 service time"]
    fig.legend(pieces[:2], names, loc="outside upper center", ncols=2)
    return fig


paper.figure(
    draw_duality(),
    "duality",
    "The construction of the paper's Figure 1. Each piece of the path has the same colour in all three "
    "panels. The last piece is cut short in (a) and (b), which stop when the queue empties, but it is "
    "drawn in full in (c). The workload in (a) reaches 0 before it exceeds $x$ if and only if the dual "
    "workload in (c) exceeds $x$ before it returns to 0.",
)

# %% [markdown]
# A fall to 0 in panel (a) corresponds to a jump over $x$ in panel (c). So $q(x)$ is the probability that the
# dual workload exceeds $x$ before its busy period ends. To compute this probability, we condition on the size
# $a$ of the first job in that busy period. If $a > x$, the workload exceeds $x$ at once. If $a \le x$, we can
# apply Lemma 3. So
#
# $$
# q(x) = \bar G(x) + \int_0^x [1 - \theta_a(0, x)]\,dG(a). \tag{28}
# $$
#
# Substitute $\theta_a(0, x) = F(x - a)/F(x)$, and write $F * G(x)$ for $\int_0^x F(x - a)\,dG(a)$. (Here $*$
# convolves distribution functions, and not densities.) This convolution has a meaning in the dual queue. A
# job's sojourn time is the workload that it finds plus its own size. By PASTA, the workload that it finds has
# the distribution function $F$. So $F * G$ is the distribution function of the sojourn time.
#
# <blockquote>
#
# **Lemma 4.** A record of height $x$ is the last one in its busy period with probability
#
# $$
# q(x) = 1 - \frac{F * G(x)}{F(x)}.
# $$
#
# </blockquote>


# %%
def q(x: float) -> float:
    return 1 - dual.sojourn.cdf(x) / F(x)


# %% tags=["hide-input"]
# Check Figure 1, (28) and Lemma 4 against lc.Queue
def by_first_job(level: float) -> float:
    """The right side of (28)."""
    return G.sf(level) + G.expect(lambda a: 1 - theta(a, level - a), high=level)


is_last_record = 1 - exceeds(x, mu_slow, first=x)
with paper.together(f"At load {rho:.3g}, a record of height {x} is the last with probability {q(x):.3f}."):
    check("Figure 1", dual_exceeds(x), is_last_record)
    check("(28)", by_first_job(x), dual_exceeds(x))
    check("Lemma 4", q(x), is_last_record)

# %% [markdown]
# Service times are memoryless, so each record exceeds the previous one by an exponential amount with rate
# $\mu$. So if $M > x$, the probability that some record lies in $(x, x + dx)$ is $\mu\,dx$. Such a record is
# the last one with probability $q(x)$. In other words, $M$ has the *hazard rate* $\mu\,q(x)$, and so
# $P(M > x) = \exp(-\mu \int_0^x q(y)\,dy)$.
#
# The integral of $q$ has a closed form. The dual workload falls through a level $x$ at the rate $F'(x)$. It
# jumps over $x$ when a job arrives, finds a workload of at most $x$, and raises it above $x$. Equating the
# two rates gives the level-crossing equation $F' = \mu\,(F - F * G)$. By Lemma 4, then, $\mu\,q = F'/F$,
# whose integral is $\ln F(x) - \ln F(0)$. Together with (27), this gives the paper's Remark 10:
#
# $$
# P(M > x) = \frac{1 - 1/\rho}{F(x)} = \theta_x(0, x).
# $$
#
# As $x$ grows, this probability tends to $1 - 1/\rho$. The limit is the probability that $M$ is infinite. Now
# $M$ is infinite if and only if the busy period never ends, since an endless busy period contains arbitrarily
# long services. So $P(T = \infty) = 1 - 1/\rho$. To condition on a finite busy period, we divide $P(M \le x)$
# by $P(T < \infty) = 1/\rho$.
#
# <blockquote>
#
# **Theorem 5.** For $\rho > 1$, the cycle maximum of a finite busy period has the distribution function
#
# $$
# \begin{aligned}
# P(M \le x \mid T < \infty) &= \rho \left[1 - e^{-\mu \int_0^x q(y)\,dy}\right] \\
# &= \rho - \frac{\rho - 1}{F(x)}.
# \end{aligned}
# $$
#
# </blockquote>


# %%
def maximum_cdf_if_finite(x: float) -> tuple[float, float]:
    """Both forms of Theorem 5."""
    integral = lc.fit(q, end=x).integral()
    return rho * (1 - np.exp(-mu_slow * integral)), rho - (rho - 1) / F(x)


# %% tags=["hide-input"]
# Check Theorem 5 and Remark 10 against lc.Queue
def overloaded_tail(level: Any) -> Any:
    return (1 - 1 / rho) / F(level)


is_finite = 1 - exceeds(160, mu_slow)  # from so high a level, the queue almost never empties
with paper.together(
    f"At load {rho:.3g}, {1 / rho:.0%} of the busy periods end. In {maximum_cdf_if_finite(x)[1]:.0%} of "
    f"those, no sojourn time exceeds {x}."
):
    check("Remark 10", overloaded_tail(x), exceeds(x, mu_slow))
    check("Theorem 5", 1 / rho, is_finite)
    check("Theorem 5", maximum_cdf_if_finite(x), (1 - exceeds(x, mu_slow)) / is_finite)

# %% [markdown]
# ### One formula for every load
#
# Theorems 4 and 5 look unrelated, and neither covers load 1. We can replace both by a single formula. Let $W$
# be the function whose Laplace transform is $1/\varphi$. It is called the
# [scale function](foundations.py#The-scale-function) of the dual queue, and the library computes it as
# `lc.ScaleFunction`. The scale function exists even if the dual queue has no steady state.
#
# Suppose that the dual workload starts at $x$. Foundations shows that it then reaches 0 before it exceeds $x$
# with probability $1/W(x)$. Now turn this path upside down, by subtracting it from $x$. The new path starts
# at 0 and moves like the age. So $1/W(x)$ is also the probability that the age climbs from 0 to $x$ before it
# drops below 0. Hence, at any load,
#
# $$
# P(M > x) = \frac{1}{W(x)}.
# $$
#
# Above load 1, this formula agrees with our earlier result. Dividing the LST in (26) by $\alpha$ shows that
# $F$ has the Laplace transform $(1 - 1/\rho)/\varphi$. So $F = (1 - 1/\rho)\,W$, and we recover Remark 10.
#
# At load 1, every busy period ends. To see why, slow the server down slightly, to a load $\rho > 1$. This can
# only lengthen the busy period. Even so, the longer busy period is infinite only with probability
# $1 - 1/\rho$, which we can make as small as we like.
#
# Although $M$ is finite at load 1, its mean is infinite. The proof uses the fact that $X$ now has no drift,
# and so is a martingale. Stop $X$ as soon as it reaches $x$, or when the busy period ends, whichever comes
# first. We may apply the optional stopping theorem, because both the stopping time and the size of a drop
# have finite means. (The stopping time has a finite mean because any service that lasts longer than $x$ takes
# the age past $x$, and we need not wait long for such a service.)
#
# The stopped process equals $x$ if $M > x$, and $-I$ otherwise. Its mean is 0, so
#
# $$
# x\,P(M > x) = E\,[I;\ M \le x].
# $$
#
# As $x$ grows, the right side increases to $E\,I > 0$. So $P(M > x)$ falls no faster than $1/x$. The mean of
# $M$ is the integral of $P(M > x)$, and is therefore infinite.


# %%
def maximum_tail_at_any_load(x: float, mu: float) -> float:
    W = lc.ScaleFunction(mu, G)
    return 1 / W(x)


# %% tags=["hide-input"]
# Check that formula at three loads, and plot the tail of the cycle maximum
service_rates = [mu, 1 / G.mean(), mu_slow]
three_loads = [replace(example, service_rate=rate) for rate in service_rates]
three_tails = [maximum_tail_at_any_load(x, rate) for rate in service_rates]
with paper.together(
    f"Some sojourn time exceeds {x} in {three_tails[0]:.0%} of the busy periods at load {example.load:.3g}, "
    f"in {three_tails[1]:.0%} at load 1, and in {three_tails[2]:.0%} at load {rho:.3g}."
):
    check("Theorems 4 and 5", three_tails, [exceeds(x, rate) for rate in service_rates])


def draw_maximum() -> Figure:
    fig, ax = plt.subplots()
    y = np.linspace(0, 16, 65)
    points = np.arange(1, 16, 2)
    for model, colour in zip(reversed(three_loads), ("C1", "C2", "C0"), strict=True):
        tail = maximum_tail_at_any_load(y, model.service_rate)
        ax.plot(y, tail, color=colour, label=f"$1/W$ at load {model.load:.3g}", **LIBRARY)
        plot_estimate(ax, points, lc.simulate(model, 500_000, seed=1).cycle_maximum.sf(points), color=colour)
    ax.plot(y[::2], [maximum_tail(level) for level in y[::2]], label="Theorem 4, Remark 10", **FORMULA)
    ax.plot(y, overloaded_tail(y), **FORMULA)
    ax.axhline(1 - 1 / rho, color="C1", linestyle=":", linewidth=1, label=r"$1 - 1/\rho$")
    ax.set(xlabel="level $x$", ylabel="$P(M > x)$", yscale="log")
    fig.legend(loc="outside right upper")
    return fig


paper.figure(
    draw_maximum(),
    "cycle_maximum",
    "The tail of the cycle maximum in the example, at three service rates. Below load 1 it eventually decays "
    "exponentially, and at load 1 it falls like $1/x$. Above load 1 it levels off at the probability that "
    "the busy period never ends. The dashes show Theorem 4 on the lowest curve, and Remark 10 on the "
    "highest. The circles come from simulations.",
)

# %% [markdown]
# ## What the parameters do
#
# So far we have worked with the fixed example. We now return to the interarrival times and the service rate
# that were set at the top of the page. The mean lift $E\,L$ is the amount that set-ups add to the mean
# sojourn time. The staircase gives us $E\,L$ in two extreme cases.
#
# - After a very short set-up, the server catches up in a single plain idle period. Each staircase then has
#   only one stair, so every customer is delayed by a whole set-up time, and $E\,L$ is close to $E\,R$.
# - After a very long set-up, the server catches up in many small steps, so $U(t)$ is nearly proportional to
#   $t$. Then $P(L > y)$ is close to $E\,[R - y;\ R > y]/E\,R$, and integrating over $y$ shows that $E\,L$ is
#   close to $E\,[R^2]/(2\,E\,R)$. In renewal theory this ratio is called the mean residual time of $R$.
#
# For an Erlang set-up time with $n$ phases, the mean residual time is $(1 + 1/n)/2$ times $E\,R$. This factor
# is 1 for an exponential set-up time ($n = 1$). It tends to $1/2$ as $n$ grows and the set-up time becomes
# nearly constant. So **a long constant set-up causes about half the delay of an exponential one with the same
# mean**.


# %% tags=["hide-input"]
# Plot the effect of a set-up, with sliders
def with_erlang_setup(mean_setup: float, phases: int, speed: float) -> lc.GM1:
    erlang = lc.Erlang(phases, phases * service_rate / mean_setup)
    return replace(plain, service_rate=speed * service_rate, setup=erlang)


def relative_lift(model: lc.GM1) -> float:
    """The mean lift divided by the mean set-up time."""
    return (model.sojourn.mean() - 1 / model.decay_rate) / model.setup.mean()


def draw_cost(mean_setup: float = 8.0, phases: int = 4, speed: float = 1.0) -> Figure:
    model = with_erlang_setup(mean_setup, phases, speed)
    without = replace(model, setup=None)
    fig, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3))

    y = np.linspace(0, model.setup.ppf(0.995), 100)
    lift = lift_tail_of(model.sojourn, model.decay_rate, y)
    left.plot(service_rate * y, model.setup.sf(y), color="C4", label="set-up time $R$", **LIBRARY)
    left.plot(service_rate * y, lift, color="C0", label="lift $L$", **LIBRARY)
    left.set(xlabel="$y$ (in mean service times)", ylabel="probability of exceeding $y$")
    left.set(title=f"$E\\,L$ is {relative_lift(model):.0%} of $E\\,R$")
    left.legend()

    t = np.linspace(0, model.sojourn.ppf(0.99), 150)
    for shown, colour, name in ((without, "C6", "plain queue"), (model, "C0", "with the set-up")):
        right.plot(service_rate * t, shown.sojourn.pdf(t) / service_rate, color=colour, label=name, **LIBRARY)
    right.set(xlabel="sojourn time (in mean service times)", ylabel="density", title=f"load {model.load:.3g}")
    right.legend()
    return fig


def cost_caption(mean_setup: float, phases: int, speed: float) -> str:
    return (
        f"The set-up time is Erlang with mean {mean_setup:g} and $n$ = {phases} phases. The server's speed, "
        f"which multiplies the service rate, is {speed:g}. The left panel compares the set-up time with the "
        "lift; with one phase the two curves coincide. The right panel shows the sojourn time. The unit of "
        "time is the mean service time at speed 1."
    )


# The lift is a difference of two means, so it loses digits. Very close to load 1 it would lose too many.
if plain.load <= 0.99:
    first_shown = with_erlang_setup(mean_setup=8, phases=4, speed=1)
    with paper.caveats(), paper.quiet():
        counted_lift = first_shown.as_queue().sojourn.mean() - plain.as_queue().sojourn.mean()
        counted_ratio = counted_lift / first_shown.setup.mean()
        paper.compare("the mean lift", relative_lift(first_shown), counted_ratio, rtol=1e-4)

paper.sliders(
    draw_cost, "setup_cost", cost_caption, mean_setup=(0.5, 40, 0.5), phases=(1, 12, 1), speed=(0.8, 3, 0.05)
)

# %% [markdown]
# The model `lc.GM1` accepts any distribution for the set-up time or the first service time. The table below
# compares three queues: the plain one, one with a set-up, and one with an exceptional first service. The
# column "library" gives the mean values that `lc.GM1` computes. The column "simulation" gives estimates,
# which may differ from the exact means by two or three standard errors.
#
# For the plain queue we also have formulas. Its sojourn time and its busy period both have the mean $1/\eta$.
# The server is busy for the fraction $\rho$ of the time, so the mean busy cycle is $1/(\rho\,\eta)$, and the
# mean idle period is $(1 - \rho)/(\rho\,\eta)$.


# %%
def plain_means(rho: float, eta: float) -> dict[str, float]:
    return {"sojourn": 1 / eta, "busy_period": 1 / eta, "idle_period": (1 - rho) / (rho * eta)}


# %% tags=["hide-input"]
# Tabulate the three queues, and check the formulas and the simulation against the library
if first_service is None:
    first_time = lc.Erlang(4, 4 * service_rate / 3)
    first_text = "is Erlang with four phases, and lasts three mean service times on average"
else:
    first_time = lc.parse_law(str(first_service))
    first_text = f"has the distribution {literal(first_service)}"


def three_queues() -> pd.DataFrame:
    models = {"plain": plain, "set-up": queue, "first service": replace(plain, first_service=first_time)}
    rows = []
    for name, model in models.items():
        observed = run if model is queue else lc.simulate(model, customers=customers, seed=seed)
        for result, formula in plain_means(plain.load, plain.decay_rate).items():
            estimate = getattr(observed, result).mean()
            rows.append(
                {
                    "queue": name,
                    "quantity": "mean " + result.replace("_", " "),
                    "formula": formula if model is plain else math.nan,
                    "library": getattr(model, result).mean(),
                    "simulation": estimate.value,
                    "standard error": estimate.stderr,
                }
            )
    return pd.DataFrame(rows)


with paper.caveats() as table_cautions:
    table = three_queues()
with paper.quiet():
    plain_rows = table[table["queue"] == "plain"]
    # With recorded interarrival times, the library promises six digits.
    paper.compare("the means of the plain queue", plain_rows["formula"], plain_rows["library"], rtol=1e-6)
    if trusted and first_service is None and not table_cautions:
        estimates = lc.Estimate(table["simulation"], table["standard error"])
        paper.compare("the means", table["library"], estimates)
paper.table(
    table,
    "three_queues",
    f"The set-up time {setup_text}. The exceptional first service {first_text}. Here a busy period includes "
    "its set-up or its first service.",
    digits=4,
)

# %% [markdown]
# ## Exercises
#
# Each exercise changes the rules of the example. The solutions are checked with `lc.CountQueue`. In Exercises
# 2 and 3 we describe the queue to that solver by its rules. The server has several states, called *modes*,
# and each mode has a service rate. An `lc.Switch` moves the server from one mode to another. With the
# argument `above=0`, the move happens as soon as a customer is present. With `at_most=0`, it happens as soon
# as the queue is empty. With a `rate`, it happens after an exponential time.
#
# ### Exercise 1. Arrivals in groups
#
# Customers arrive in groups: after each arrival, another customer arrives at the same instant with
# probability $p = 0.23$. The times between groups have the distribution $G$, and there is no set-up. Find the
# mean sojourn time.

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# Within a group, the interarrival times are 0. So this is still a G/M/1 queue, and its interarrival times
# have the LST $p + (1 - p)\,G^*$. Equation (4) becomes $\eta = \mu\,(1 - p)\,[1 - G^*(\eta)]$, and the mean
# sojourn time is $1/\eta$.
#
# The total service time of a group is exponential with rate $\mu\,(1 - p)$, so we get the same equation if we
# treat each group as a single customer. So the mean sojourn time of a customer equals the mean time that a
# whole group spends in the system. This is surprising, because a group leaves only when its last member does.
# The explanation is that two effects cancel. A randomly chosen customer need not be the last of its group,
# which shortens its sojourn time. But by length bias it tends to belong to a large group, which lengthens its
# sojourn time. For geometric group sizes, these two effects are exactly equal.
#
# In the code, `lc.replay` simulates the queue from given arrival times and job sizes. A service time is a
# size divided by $\mu$, so the sizes have mean 1.


# %% tags=["solution"]
def sojourn_in_groups(p: float) -> float:
    return 1 / brentq(lambda s: s - mu * (1 - p) * (1 - G.lst(s)), 0.01, mu)


rng = np.random.default_rng(4)
starts_a_group = rng.random(400_000) > 0.23
arrival_times = np.cumsum(G.sample(400_000, rng) * starts_a_group)
each_customer = lc.replay(example, arrival_times, sizes=rng.exponential(size=400_000))
whole_groups = replace(example, service_rate=mu * (1 - 0.23)).as_queue()

in_groups = sojourn_in_groups(0.23)
with paper.together(f"The mean sojourn time is {in_groups:.2f}, for a customer and for a whole group."):
    paper.compare("a customer", in_groups, each_customer.sojourn.mean())
    paper.compare("a group", in_groups, whole_groups.sojourn.mean(), against="lc.CountQueue")

# %% [markdown]
# ### Exercise 2. A server that stays warm
#
# The set-up time is exponential with rate $\nu = 1.3$. After the queue empties, the server stays warm for an
# exponential time with rate $\gamma = 0.47$. It needs no set-up if a customer arrives while it is still warm.
# Find the mean sojourn time.

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# We use the embedded Markov chain of the section on Erlang set-ups. An exponential set-up has a single phase,
# and a busy period that starts with a warm server has no lift at all. So the chain has two states, 0 and 1,
# which count the phases of the lift. It makes one step during each idle period $I$ of the plain queue.
#
# The chain moves from 0 to 1 if the server cools down during $I$. This happens with probability
# $1 - I^*(\gamma)$.
#
# The chain moves from 1 to 0 if two things happen. First, the phase is used up at some time $t < I$, and at
# that time the queue with the set-up empties too. Second, the server stays warm for the remaining time
# $I - t$. So this transition has the probability
#
# $$
# E \int_0^I \nu e^{-\nu t}\,e^{-\gamma (I - t)}\,dt = \nu\,\frac{I^*(\gamma) - I^*(\nu)}{\nu - \gamma}.
# $$
#
# If state 1 has the stationary probability $\pi_1$, then the mean lift is $\pi_1/\nu$. So the mean sojourn
# time is $1/\eta + \pi_1/\nu$.


# %% tags=["solution"]
def sojourn_if_warm(gamma: float) -> float:
    up = 1 - idle_transform(gamma)
    down = nu * (idle_transform(gamma) - idle_transform(nu)) / (nu - gamma)
    return 1 / eta + up / (up + down) / nu


stays_warm = lc.CountQueue(
    interarrival=G,
    service_rates={"cold": 0, "set-up": 0, "on": mu, "warm": 0},
    rules=[
        lc.Switch("cold", "set-up", above=0),
        lc.Switch("set-up", "on", rate=nu),
        lc.Switch("on", "warm", at_most=0),
        lc.Switch("warm", "on", above=0),
        lc.Switch("warm", "cold", rate=0.47),
    ],
)

with paper.together(f"The mean sojourn time is {sojourn_if_warm(0.47):.3f}."):
    paper.compare("the mean", sojourn_if_warm(0.47), stays_warm.sojourn.mean(), against="lc.CountQueue")

# %% [markdown]
# ### Exercise 3. Crashes
#
# There is no set-up, but a working server crashes at the rate $\gamma = 0.11$, and then loses all its
# customers. What fraction of the busy periods end in a crash?

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# Until the crash, the queue behaves like the plain queue. So a busy period ends without a crash with
# probability $E\,e^{-\gamma T}$. By Remark 9, this is $\mu H(\hat s)$ with $\alpha_1 = \gamma$ and
# $\alpha_2 = 0$. The equation for $\hat s$ says that $\mu\,[1 - G^*(\gamma + \hat s)] = \hat s$, so
# $\mu H(\hat s)$ simplifies to $\hat s/(\gamma + \hat s)$. The fraction of the busy periods that end in a
# crash is therefore $\gamma/(\gamma + \hat s)$.
#
# To check this answer, we need only know whether a busy period contains a crash, and not what happens
# afterwards. So in the code a crash removes no customers. It only moves the server to the mode "marked", in
# which it goes on working. The solver's result `switch_rates` says how often per unit of time the server
# moves from one given mode to another. We divide the rate of switches into "marked" by the rate at which busy
# periods begin.


# %% tags=["solution"]
def crash_fraction(gamma: float) -> float:
    s_hat = brentq(lambda s: phi(gamma + s) - gamma, 0, mu)
    return gamma / (gamma + s_hat)


switch_rates = lc.CountQueue(
    interarrival=G,
    service_rates={"idle": 0, "busy": mu, "marked": mu},
    rules=[
        lc.Switch("idle", "busy", above=0),
        lc.Switch("busy", "marked", rate=0.11),
        lc.Switch(["busy", "marked"], "idle", at_most=0),
    ],
).switch_rates
marked = switch_rates["busy", "marked"] / switch_rates["idle", "busy"]

with paper.together(f"A crash ends {crash_fraction(0.11):.1%} of the busy periods."):
    paper.compare("the fraction", crash_fraction(0.11), marked, against="lc.CountQueue")

# %% [markdown]
# ## Errata
#
# These corrections concern our copy, which is a text extracted from the manuscript of December 2004. The
# published version may differ. None of the corrections affects the paper's methods.

# %% tags=["hide-input"]
# Define the example, and give the counterexample to Remark 5 and (10)
paper.errata_note(
    rf"**The example** has the service rate $\mu$ = {mu}. With probability 0.8 an interarrival time is "
    "exponential with rate 2.3, and otherwise it is exponential with rate 0.37. The true values below come "
    r"from `lc.Queue`. We also recall the notation. An interarrival time has the tail $\bar G$ and the "
    r"Laplace-Stieltjes transform (LST) $G^*$, and $\varphi(\alpha) = \alpha - \mu\,[1 - G^*(\alpha)]$. "
    "After a constant set-up time $x$, the server works for the time $T_x$ and is then idle for the time "
    "$I_x$. The sojourn time is $A_x$ for a constant set-up time $x$, and $A_R$ for a random set-up time "
    "$R$. The lift is the amount that set-ups add to a sojourn time. For a constant set-up time, its LST "
    r"is $C(\alpha, x)/U(x)$."
)
mean_of_ratio = R.expect(lambda r: age_transform(alpha, r))
with paper.quiet():
    unweighted = sum(weight * exact(r).sojourn.lst(alpha) for r, weight in zip(*R.atoms, strict=True))
    paper.compare("the printed (10)", mean_of_ratio, unweighted)
paper.erratum(
    "Remark 5, (10)",
    printed=r"The LST of the lift is $E\,[C(\alpha, R)/U(R)]$, the mean of the ratio in Lemma 1.",
    corrected=r"It is $E\,C(\alpha, R)/E\,U(R)$, the ratio of the means, because a long set-up makes a long "
    "cycle and so delays more customers.",
    counterexample="Let the set-up time be 0.6 with probability 3/4, and 5.3 otherwise. Compute "
    rf"$E\,e^{{-\alpha A_R}}$ at $\alpha = {alpha}$.",
    printed_value=mean_of_ratio,
    true_value=exact(R).sojourn.lst(alpha),
)

# %% tags=["hide-input"]
# The counterexample to Lemma 2 and (13)
printed_idle = idle_from_integral(SMALL_ALPHA, age_transform(-SMALL_ALPHA, x) / mean_busy(x), start=x)
true_idle = exact(x).idle.lst(SMALL_ALPHA)
with paper.quiet():
    # Dividing instead of multiplying makes the second term too small by the square of the mean.
    first_term = np.exp(SMALL_ALPHA * x)
    second_term = (true_idle - first_term) / exact(x).mean_busy ** 2
    paper.compare("the printed Lemma 2", printed_idle, first_term + second_term)
    paper.compare("the corrected Lemma 2", idle_after(SMALL_ALPHA, x), true_idle)
paper.erratum(
    "Lemma 2, (13)",
    printed=r"The term $\varphi(\alpha)\,E\,e^{\alpha A_x}$ is divided by $E\,T_x$. This happens in the "
    "lemma, in (13), and in the unnumbered formula after (12).",
    corrected=r"That term must be multiplied by $E\,T_x$, as in the paper's own (8).",
    counterexample=rf"Compute $E\,e^{{-\alpha I_x}}$ for $x = {x}$ and $\alpha = {SMALL_ALPHA}$, with the "
    r"true value of $E\,T_x$. Since this is an LST, the result should be at most 1.",
    printed_value=printed_idle,
    true_value=true_idle,
)

# %% tags=["hide-input"]
# The counterexample to the recursion in Section 6
printed_pi_1 = p_down(1, nu) / (p_down(1, nu) + 1)
true_pi_1, true_pi_2 = exact_pi([0, 1])
with paper.quiet():
    # The printed recursion counts the entries into state 1, whose rate equals the rate of leaving it.
    entry_rate = true_pi_1 * (1 - exact_p_down(0))
    paper.compare("the printed recursion", printed_pi_1, entry_rate / (entry_rate + true_pi_2))
    paper.compare("the corrected recursion", pi(2, nu)[0], true_pi_1)
paper.erratum(
    "Section 6, recursion",
    printed="For an Erlang set-up, the mean number of visits to the state with $k$ phases is "
    r"$v_k = \sum_{l > k} v_l\,p_{l,k}$, where the $p_{l,k}$ are the transition probabilities.",
    corrected="That sum counts only the entries into state $k$. It must be divided by $1 - p_{k,k}$, to "
    "count all the steps that the chain spends there.",
    counterexample=rf"Let the set-up have two phases of rate {nu}. Compute the probability $\pi_1$ that the "
    "lift has one phase.",
    printed_value=printed_pi_1,
    true_value=true_pi_1,
)

# %% [markdown]
# The remaining points are minor. Some are slips whose meaning is clear. Others are results that are wrong
# only because they rely on an incorrect formula.

# %% tags=["hide-input"]
# The minor points
printed_busy = mu / probability_of_emptying(x)
with paper.quiet():
    paper.compare("the printed (11)", printed_busy, mu**2 * exact(x).mean_busy)
paper.minor_points(
    [
        (
            "(11)",
            "misprint",
            r"The paper gives the mean working time as $E\,T_x = \mu / E\,\bar G(A_x)$.",
            rf"It should be $1 / (\mu\,E\,\bar G(A_x))$, as the paper's proof says. For $x = {x}$, the "
            f"correct value is {exact(x).mean_busy:.4g}, whereas the printed formula gives "
            f"{printed_busy:.4g}.",
            False,
        ),
        (
            "Remark 6",
            "inherited error",
            "For a random set-up time, the paper obtains the LST of the idle period by averaging (13).",
            "The result is right once (11) and (13) are corrected.",
            False,
        ),
        (
            "Remark 7",
            "inherited error",
            r"For a mixture of Erlang set-up times, the paper writes $\pi_i$ as a weighted average of the "
            r"probabilities $\pi^k_i$.",
            "The result is right if those probabilities are computed with the corrected recursion for $v_k$.",
            False,
        ),
        (
            "Theorem 4",
            "inherited error",
            "The paper computes the tail of the cycle maximum with the LST from Lemma 2.",
            "The result is right once (11) and (13) are corrected.",
            False,
        ),
        (
            "Section 6, transitions",
            "wording",
            "The paper gives one transition probability for using up no phase, and another for using up "
            "all the phases and restarting in state $n$.",
            "From state $n$, both cases lead back to state $n$. So we must add the two formulas, which "
            r"gives $p_{n,n} = I^*(\nu) + P(I > R)$.",
            False,
        ),
        (
            "before (3)",
            "misprint",
            r"The paper says that the density of the age satisfies $f_A' = \eta f_A$.",
            r"A minus sign is missing: $f_A' = -\eta f_A$.",
            False,
        ),
        (
            "definition of $A_x(t)$",
            "misprint",
            "The paper defines the age in the queue with a set-up as "
            r"$A_x(t) = x + X(t) - \min_{s < t}\,(x + X(s))$.",
            "This formula does not depend on $x$, because $x$ cancels. The intended process moves like "
            "$X$, and restarts from $x$ whenever it falls below 0.",
            False,
        ),
        (
            r"the root $\hat s$",
            "wording",
            r"The paper says that the root lies in the right half of the $\alpha_1$-plane.",
            "It lies in the right half of the $s$-plane.",
            False,
        ),
        (
            "Lemma 4, proof",
            "wording",
            "The paper describes $T_x^- < T_x^+$ as the event that the workload exceeds $x$ before it "
            "reaches 0.",
            "The order is the opposite: the workload reaches 0 before it exceeds $x$.",
            False,
        ),
    ]
)

# %% [markdown]
# ## Ledger
#
# The ledger lists the paper's statements, and says how we checked each one. The rows for (7) and (12) show
# larger differences from `lc.Queue` than most other rows, because we estimate the integrals in those formulas
# by simulation.

# %% tags=["hide-input"]
# Show the ledger
paper.finish()

# %% [markdown]
# ## Limiting cases and their tests
#
# The paper states these special and limiting cases. Each links to the test that checks it, which
# `make test-all` runs.
#
# - With Poisson arrivals and a constant set-up time, the lift is uniformly distributed apart from its atom
#   ([test](../tests/papers/test_gm1_revisited.py#test_poisson_arrivals_make_the_lift_uniform_with_an_atom)).
# - A set-up is a special case of an exceptional first service (Section 7)
#   ([test](../tests/papers/test_gm1_revisited.py#test_setup_is_a_first_service_longer_by_an_ordinary_one)).
# - If the first service time is exponential with rate $\mu$, the model is the plain queue (Remark 9)
#   ([test](../tests/papers/test_gm1_revisited.py#test_exponential_first_service_at_the_usual_rate_gives_gm1)).
# - At $\alpha_1 = \alpha_2$, the joint LST is the LST of the busy cycle (Remark 9)
#   ([test](../tests/papers/test_gm1_revisited.py#test_joint_transform_with_equal_arguments_is_that_of_the_busy_cycle)).
# - Above load 1, a busy period ends with probability $1/\rho$ (Theorem 5)
#   ([test](../tests/papers/test_gm1_revisited.py#test_overloaded_cycle_maximum_follows_from_the_dual_workload)).
#
# The following cases are not stated in the paper, but follow from it.
#
# - As the set-up time falls to 0, the model tends to the plain queue
#   ([test](../tests/papers/test_gm1_revisited.py#test_vanishing_setup_gives_gm1)).
# - If the set-up time is exponential, the lift has the same distribution as the set-up time
#   ([test](../tests/papers/test_gm1_revisited.py#test_exponential_setup_adds_its_own_distribution_to_the_sojourn_time)).
# - The mean lift is close to $E\,R$ for short set-ups, and to $E\,[R^2]/(2\,E\,R)$ for long ones
#   ([test](../tests/papers/test_gm1_revisited.py#test_mean_lift_is_the_mean_of_a_short_setup_and_the_mean_residual_of_a_long_one)).
# - With Poisson arrivals, the idle period is exponential and independent of the busy period
#   ([test](../tests/papers/test_gm1_revisited.py#test_poisson_arrivals_make_the_idle_period_exponential_and_independent)).
# - Theorems 4 and 5 have the same limit at load 1
#   ([test](../tests/papers/test_gm1_revisited.py#test_theorems_4_and_5_meet_at_load_1)).
#
# A [test of normalisation](../tests/papers/test_normalisation.py#test_density_and_atoms_have_mass_one) checks
# that each stationary distribution of this model has total probability 1.
#
# ## References
#
# The theorems, lemmas and remarks, and their proofs, are those of Adan, Boxma and Perry, told in our words.
# We have added the corrections and the exercises, as well as the following results:
#
# - the arguments from sample paths for Section 2 and for (3);
# - the tail of the lift for a random set-up time, and the two limits of the mean lift;
# - the formula $E\,T_x = U(x)/\eta$, and the numerically stable form of Lemma 2;
# - the formula $P(M > x) = 1/W(x)$, which covers both Theorem 4 and Theorem 5, and the arguments for load 1.
#
# The works below come from the paper's list of references. We have not read them, so each description follows
# what the paper says about the work.
#
# - J. W. Cohen, *The Single Server Queue*, North-Holland, 1982. It shows that the sojourn time is
#   exponential, and that the root $\hat s$ exists. It also gives a contour integral for the cycle maximum
#   when $\rho \le 1$, and another route to Lemmas 3 and 4.
# - B. T. Doshi, A note on stochastic decomposition in a GI/G/1 queue with vacations or set-up times, *Journal
#   of Applied Probability* 22 (1985), 419-428. It proves the decomposition of the sojourn time.
# - O. Kella and W. Whitt, Useful martingales for stochastic storage processes with Lévy input, *Journal of
#   Applied Probability* 29 (1992), 396-403. It introduces the martingale (5).
# - D. Perry, W. Stadje and S. Zacks, Contributions to the theory of first-exit times of some compound
#   processes in queueing theory, *Queueing Systems* 33 (1999), 369-379. It links the age to the workload.
# - D. Perry and W. Stadje, Duality of dams via mountain processes, *Operations Research Letters* 31 (2003),
#   451-458. It gives the construction behind Lemma 4.
# - N. U. Prabhu, *Queues and Inventories*, Wiley, 1965. It contains Theorem 1.
# - N. U. Prabhu, *Stochastic Storage Processes*, Springer, 1988. It gives the joint LST of the busy and idle
#   periods in the plain queue.
