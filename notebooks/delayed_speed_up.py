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
# # A server that is slow to speed up
#
# A server calls for a higher speed when its backlog passes a threshold. The extra power does not come at
# once: a machine must boot, or a second pump must be primed. How much work piles up, and what does the delay
# cost?
#
# **The paper** studies this rule in the M/G/1 queue, and calls it the $P_\lambda^M$ policy with a set-up
# time. Our copy of the paper shows neither a title nor authors, so we cannot cite it more exactly. We keep
# the paper's equation numbers, such as (1) and (A.1), although we take the equations in a different order.
# Our own equations are labelled with letters, such as (a). The [glossary](../docs/glossary.md) collects the
# terms of queueing theory that we use.
#
# ## The rules
#
# Jobs arrive at a single server according to a Poisson process with rate $\nu$. Each job brings a random
# amount of work $U$, which we call its size. The sizes are independent, with distribution function $G$, tail
# $\bar G = 1 - G$ and mean $m$. In Kendall's notation this is the M/G/1 queue: Markovian (Poisson) arrivals,
# generally distributed job sizes, and one server. The *load* $\rho = \nu m$ is the mean amount of work that
# arrives per unit of time.
#
# The *workload* is the amount of work that is still to be done, and a *level* is a value of the workload.
# The workload jumps up at each arrival, and between arrivals it falls at the speed of the server. A *busy
# period* begins when a job arrives at an empty system, and ends when the system is empty again. It has up to
# three stages.
#
# 1. **The normal stage.** The speed is 1, until the workload jumps above the threshold $\lambda$. (In this
#    paper, $\lambda$ is not the arrival rate.)
# 2. **The set-up.** The higher speed has been called for, but the speed stays at 1 during a set-up time $S$,
#    which is exponentially distributed with rate $\xi$. This time is the *delay* of the speed-up.
# 3. **The fast stage.** The speed is $M$ until the system is empty, even if the workload falls below the
#    threshold.
#
# When the system empties, the speed returns to 1, and a set-up that is still running is abandoned. A *cycle*
# consists of a busy period and the idle period after it, and we write $C$ for its length.
#
# For comparison we often use a *plain queue*, by which we mean an ordinary M/G/1 queue with the constant
# speed 1. Unless we say otherwise, it has the same arrival rate and job sizes as our queue.
#
# This page is made from a notebook, and the next cell holds the parameters that you can change. The default
# job size, `Erlang(2, 2.0)`, is the sum of two independent exponential times with rate 2, which are called
# *phases*.

# %% tags=["parameters"]
# To run with other values, put them in a file: make delayed_speed_up PARAMS=my.yaml
# If you save a change here instead, `make` will overwrite the committed figures.
from typing import Union

arrival_rate: float = 0.7  # nu
service: Union[str, float] = "Erlang(2, 2.0)"  # G, the distribution of the job size
threshold: float = 2.0  # lambda
fast_speed: float = 2.0  # M
setup_rate: float = 0.5  # xi, or inf for a speed-up without delay
speed: float = 1.0  # the normal speed, which is 1 in the formulas
customers: int = 1_000_000  # the number of jobs in the simulation
seed: int = 1

# %% tags=["hide-input"]
# Imports, a routine for integrals, and the figure of a sample path
# ruff: noqa: E741, E743 (the code keeps the formulas' symbols l and I)
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import FunctionType, SimpleNamespace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import integrate, stats

import levelcross as lc
from levelcross.publishing import FORMULA, LIBRARY, Paper, literal, plot_estimate, rounding_bound

paper = Paper("delayed_speed_up", customers=customers)
STAGES = {"normal": "C0", "set-up": "C4", "fast": "C3"}  # the stages and their colours


def integral(f: Callable, *breakpoints: float) -> float:
    """The integral of f from the first breakpoint to the last. Between breakpoints, f must be smooth."""
    return sum(integrate.fixed_quad(f, a, b, n=32)[0] for a, b in itertools.pairwise(breakpoints) if a < b)


def illustrative_path() -> Any:
    """The path of a few chosen jobs, in which one set-up is abandoned and the next is completed."""
    model = lc.DelayedSpeedUp(arrival_rate=0.7, service=1.3, threshold=2, fast_speed=2, setup_rate=0.5)
    arrivals = [0.7, 1.6, 4.3, 4.9, 9, 9.9, 11, 12.1, 13.3, 14.2, 17.4]
    sizes = [1.4, 0.7, 1.5, 1.6, 1.7, 1.6, 1.3, 1.6, 1.2, 1.5, 0.9]
    for attempt in itertools.count():
        path = lc.sample_path(model, arrivals=arrivals, sizes=sizes, seed=attempt)
        first, second = path.customers.dropna(subset="setup_start").head(2).itertuples()
        if first.setup_abandoned and 12.4 < second.setup_end < 13:
            return path


def draw_path() -> Figure:
    path = illustrative_path()
    fig, ax = plt.subplots(figsize=(7.5, 2.4))
    for stage, colour in STAGES.items():
        for count, at in enumerate(np.flatnonzero(path.mode[:-1] == stage)):
            piece = slice(at, at + 2)
            label = None if count else stage
            ax.fill_between(path.time[piece], path.level[piece], color=colour, alpha=0.5, lw=0, label=label)
    ax.plot(path.time, path.level, color="black", linewidth=1)
    ax.axhline(2, color="C6", linestyle=":", linewidth=1, label=r"threshold $\lambda$")
    jump = path.customers.dropna(subset="setup_start").iloc[1]
    ax.annotate("$Y$", (jump.setup_start, jump.after), (-11, 0), textcoords="offset points")
    at_switch = np.interp(jump.setup_end, path.time, path.level)
    ax.annotate("$Z$", (jump.setup_end, at_switch), (2, 4), textcoords="offset points")
    ax.plot([jump.setup_start, jump.setup_end], [jump.after, at_switch], "o", color="black", markersize=3.5)
    ax.set(xlabel="time", ylabel="workload")
    ax.grid(False)
    fig.legend(loc="outside upper center", ncols=4)
    return fig


paper.figure(
    draw_path(),
    "path",
    "A sample path with four busy periods. In the second, the system empties during the set-up, which is "
    "abandoned. In the third, the set-up starts at the level $Y$ and is completed at the level $Z$, where "
    "the fast stage begins.",
)

# %% [markdown]
# ## The answer
#
# The paper finds the **stationary distribution of the workload**, which tells us the long-run fraction of
# time for which the workload is below any given level. In words, the result is this. The probability of a
# narrow band of levels is the mean time that one cycle spends in that band, divided by the mean length of a
# cycle. The mean time in the band is a sum of three terms, one for each stage. Within one stage the speed is
# constant, so each term can be expressed through the workload distribution of an ordinary M/G/1 queue.
#
# To state this precisely, we need three ingredients.
#
# - **The occupation density of a stage.** Suppose that the stage spends the mean time $n(x)\,dx$ per cycle
#   between the levels $x$ and $x + dx$. Then $n$ is called its occupation density. The occupation densities
#   of the normal stage, the set-up and the fast stage are $n_1$, $n_S$ and $n_F$.
# - **The scale function** $H$. Take the stationary probability that the workload of the plain queue is at
#   most $x$, and divide it by the probability $1 - \rho$ that this queue is empty. The result is $H(x)$, so
#   $H(0) = 1$, and $H$ is 0 below 0. We also need $H_M$, the scale function of a queue that always has the
#   speed $M$. That queue has the same stationary workload as a plain queue with the arrival rate $\nu / M$.
# - **The levels at which the set-up starts and ends.** In a cycle that has a set-up, let $Y$ be the workload
#   when it starts, and $Z$ the workload when it ends, as in the figure. If the set-up is abandoned, then
#   $Z = 0$. Formulas (c) and (d) below give the distributions of $Y$ and $Z$ explicitly.
#
# The paper has no numbered theorem, so the following statement is our summary of its Section 2. We assume
# throughout that the job size has a density. The [errata](#Errata) explain how to adapt the formulas to other
# job sizes.
#
# <blockquote>
#
# **Theorem.** Let $\rho < 1$ and $M \ge 1$. In steady state, the system is empty with probability
# $1 / (\nu E[C])$, and at the levels $x > 0$ the workload has the density
#
# $$
# f(x) = \frac{n_1(x) + n_S(x) + n_F(x)}{E[C]} .
# $$
#
# The probability $q$ that the workload passes the threshold during a cycle is
#
# $$
# q = \frac{H'(\lambda)}{\nu H(\lambda)} .
# $$
#
# The three occupation densities are as follows. The formula for $n_1$ holds for $x \le \lambda$, and above
# the threshold $n_1$ is 0.
#
# $$
# \begin{aligned}
# n_1(x) &= H'(x) / \nu - q\,H(x), \\
# n_S(x) &= q\,E[H(x - Z) - H(x - Y)], \\
# n_F(x) &= \frac{q}{M}\,E[H_M(x) - H_M(x - Z)].
# \end{aligned}
# $$
#
# The mean length of a cycle is the sum of the mean times spent idle and in the three stages:
#
# $$
# \begin{aligned}
# E[C] &= \frac{1}{\nu} + \int_0^\lambda n_1(x)\,dx \\
# &\quad + q\,\frac{P\{Z > 0\}}{\xi} + q\,\frac{E[Z]}{M - \rho} .
# \end{aligned}
# $$
#
# </blockquote>
#
# Here is the theorem in Python. We test every formula on one *fixed example*, which has parameters of its
# own. So you can change the parameters at the top of the page without affecting the checks.
#
# In the code, `lam` is $\lambda$, our library is imported as `lc`, and NumPy as `np`. The call
# `integral(g, a, b)` integrates a function numerically from `a` to `b`. The call `integral(g, a, c, b)`
# computes the same integral, but splits the interval at `c` for better accuracy. The object
# `H = lc.ScaleFunction(nu, G)` can be called like a function, and `H.derivative(x)` is $H'(x)$. The type
# `ArrayLike` stands for a number or an array.
#
# Several of our functions take the distributions of $Y$ and $Z$ as their arguments `Y` and `Z`. The methods
# of a distribution are named as in SciPy: `Z.pdf(x)` is the density, `Z.cdf(x)` is $P\{Z \le x\}$, `Z.sf(x)`
# is $P\{Z > x\}$, and `Z.expect(g)` is $E[g(Z)]$.

# %%
nu = 0.59
G = lc.Erlang(3, 2.3)  # a job size is the sum of three exponential phases with rate 2.3
lam = 2.1
M = 1.7
xi = 0.37
rho = nu * G.mean()

H = lc.ScaleFunction(nu, G)
H_M = lc.ScaleFunction(nu / M, G)


def crossing_probability() -> float:
    return H.derivative(lam) / (nu * H(lam))


q = crossing_probability()


def n_1(x: ArrayLike) -> np.ndarray:
    return (H.derivative(x) / nu - q * H(x)) * (x <= lam)


def n_S(x: float, Y: lc.Distribution, Z: lc.Distribution) -> float:
    # H(x - z) jumps at z = x, and `kinks` tells the numerical integration so.
    return q * (Z.expect(lambda z: H(x - z), kinks=[x]) - Y.expect(lambda y: H(x - y), kinks=[x]))


def n_F(x: float, Z: lc.Distribution) -> float:
    return q / M * Z.expect(lambda z: H_M(x) - H_M(x - z), kinks=[x])


def mean_cycle(Z: lc.Distribution) -> float:
    return 1 / nu + integral(n_1, 0, lam) + q * Z.sf(0) / xi + q * Z.mean() / (M - rho)


def idle_probability(Z: lc.Distribution) -> float:
    return 1 / (nu * mean_cycle(Z))


def f(x: float, Y: lc.Distribution, Z: lc.Distribution) -> float:
    return (n_1(x) + n_S(x, Y, Z) + n_F(x, Z)) / mean_cycle(Z)


# %% [markdown]
# ### How the formulas are checked
#
# We compare most formulas with `lc.Queue`, a general numerical solver that is given only the rules of a queue
# and uses none of the paper's formulas. The function `check` makes this comparison. Its first argument is a
# label, such as the number of an equation. The other arguments are a description, the value of the formula,
# and the value from `lc.Queue`. The function stops the notebook unless the two values agree, and records the
# result in the [ledger](#Ledger) at the end. The option `extended=True` marks a result that goes beyond the
# paper.
#
# There are two variants of `check`. The variant `paper.check` compares a formula with a method other than
# `lc.Queue`. The variant `paper.compare` makes no entry in the ledger. The optional argument `against` names
# the method that we compare with.
#
# A line marked ✓ reports checks that have passed, and `paper.together` gathers several checks in one such
# line. The checks test the Python code and not the typeset formulas, so we show each formula with its code,
# and you can compare them.
#
# The next cell, which is folded, builds the fixed example under the name `example`, and solves it with
# `lc.Queue`. Our checks use the following results.
#
# | Name | Meaning |
# |---|---|
# | `X` | the stationary distribution of the workload |
# | `Y`, `Z` | the distributions of $Y$ and $Z$ |
# | `cycle.probability_of(stage)` | the probability that a cycle reaches the stage |
# | `cycle.mean_time(stage)` | the mean time per cycle in the stage, or in several stages together |
# | `cycle.occupation(x, stage)` | the occupation density of the stage, or of several stages together |

# %% tags=["hide-input"]
# Solve the example with lc.Queue, which gives the reference values
example = lc.DelayedSpeedUp(arrival_rate=nu, service=G, threshold=lam, fast_speed=M, setup_rate=xi)
check = partial(paper.check, against="lc.Queue")


class Cycle:
    """Means per cycle by lc.Queue. A cycle begins in the first mode, with a job drawn from `start`."""

    def __init__(self, start: Any, speeds: dict[str, float], *rules: Any) -> None:
        first_job = lc.Arrivals(1, start, during="idle", then=next(iter(speeds)))
        self.queue = lc.Queue(speeds={"idle": 1, **speeds}, rules=[first_job, *rules])
        self.rate = self.queue.mode_fractions["idle"]  # cycles per unit of time, as an idle period has mean 1

    def workload_in(self, mode: str) -> lc.Distribution:
        return self.queue.workload_in(mode)

    def mean_time(self, *modes: str) -> float:
        return sum(self.queue.mode_fractions[mode] for mode in modes) / self.rate

    def occupation(self, x: ArrayLike, *modes: str) -> np.ndarray:
        return sum(self.mean_time(mode) * self.workload_in(mode).pdf(x) for mode in modes)

    def probability_of(self, mode: str) -> float:
        return sum(rate for (_, to), rate in self.queue.switch_rates.items() if to == mode) / self.rate


def cycle_of(model: lc.DelayedSpeedUp, first_job: float | None = None) -> Cycle:
    """A cycle of the model. If `first_job` is given, the cycle begins with a job of that size."""
    return Cycle(
        first_job or model.service,
        {"normal": 1, "set-up": 1, "fast": model.fast_speed},
        lc.Arrivals(model.arrival_rate, model.service, during=list(STAGES)),
        lc.Switch("normal", "set-up", above=model.threshold),
        lc.Switch("set-up", "fast", rate=model.setup_rate),
        lc.Switch(list(STAGES), "idle", at_most=0),
    )


def setup_levels(model: lc.DelayedSpeedUp) -> tuple[lc.Distribution, lc.Distribution]:
    """The distributions of Y and Z. The queue pauses at both levels, so that we can read them off."""
    pausing = Cycle(
        model.service,
        {"normal": 1, "at Y": 0, "set-up": 1, "at Z": 0, "emptying": 1},
        lc.Arrivals(model.arrival_rate, model.service, during=["normal", "set-up"]),
        lc.Switch("normal", "at Y", above=model.threshold),
        lc.Switch("at Y", "set-up", rate=1),
        lc.Switch("set-up", "at Z", rate=model.setup_rate),
        lc.Switch("set-up", "at Z", at_most=0),
        lc.Switch("at Z", "emptying", rate=1),
        lc.Switch(["normal", "emptying"], "idle", at_most=0),
    )
    return pausing.workload_in("at Y"), pausing.workload_in("at Z")


X = example.as_queue().workload
Y, Z = setup_levels(example)
cycle = cycle_of(example)

# %%
levels = np.array([0.4, 1.3, 2.6, 3.9])  # two below the threshold, and two above it

with paper.together(
    f"In the example, {q:.1%} of the cycles pass the threshold, a cycle lasts {mean_cycle(Z):.2f} time "
    f"units on average, and the server is idle {idle_probability(Z):.1%} of the time."
):
    check("Sec. 2", "the probability $q$", q, cycle.probability_of("set-up"))
    check("Sec. 2", "the mean cycle", mean_cycle(Z), 1 / nu + cycle.mean_time("normal", "set-up", "fast"))
    check("Sec. 2", "the idle probability", idle_probability(Z), X.cdf(0))
    for x in levels:
        by_stage = [cycle.occupation(x, stage) for stage in ("normal", "set-up", "fast")]
        check("Sec. 2", "the occupation densities", [n_1(x), n_S(x, Y, Z), n_F(x, Z)], by_stage)
        check("Sec. 2", "the density $f$", f(x, Y, Z), X.pdf(x))

# %% [markdown]
# ### What the distribution looks like
#
# The class `lc.DelayedSpeedUp` computes the workload distribution for any parameters. Here we leave the fixed
# example aside, and use the parameters at the top of the page. The function `lc.parse_law` turns the text in
# `service` into a distribution, the method `ppf` gives a percentile, and `paper.say` prints a sentence.

# %%
queue = lc.DelayedSpeedUp(
    arrival_rate=arrival_rate,
    service=lc.parse_law(str(service)),
    threshold=threshold,
    fast_speed=fast_speed,
    setup_rate=setup_rate,
    speed=speed,
)
fraction_fast = queue.fraction_fast
percentile = queue.workload.ppf(0.99)
paper.say(
    f"The server runs at the fast speed {fraction_fast:.1%} of the time, and the 99th percentile of the "
    f"workload is {percentile:.3g}."
)

# %% tags=["hide-input"]
# Plot the workload under three policies, checked against a simulation and lc.Queue
mean_job = queue.service.mean()
plain = lc.MG1(arrival_rate=arrival_rate, service=queue.service, speed=speed)
policies = {"plain": (plain, "C6")} if plain.load < 1 - 1e-9 else {}  # otherwise it has no steady state
policies |= {"no delay": (replace(queue, setup_rate=math.inf), "C2"), "delayed speed-up": (queue, "C0")}
idle_fractions = {name: model.workload.cdf(0) for name, (model, _) in policies.items()}
percentiles = {name: model.workload.ppf(0.99) for name, (model, _) in policies.items()}
far = max(percentile, 2 * mean_job)
# The solvers give six digits for recorded job sizes.
accuracy = 1e-6 if queue.service.tail.empirical else 1e-9


def check_quoted_numbers() -> None:
    quoted = [fraction_fast]
    with paper.caveats() as cautions:
        solved = {name: model.as_queue() for name, (model, _) in policies.items()}
        reference = [solved["delayed speed-up"].mode_fractions["fast"]]
        for name, rules in solved.items():
            quoted.append(idle_fractions[name])
            reference.append(rules.workload.cdf(0))
        for name, level in [*percentiles.items(), ("delayed speed-up", percentile)]:
            quoted.append(max(0.99, idle_fractions[name]))  # the percentile is 0 if the server is mostly idle
            reference.append(solved[name].workload.cdf(level))
    if not cautions:
        paper.compare("the quoted fractions and percentiles", quoted, reference, atol=accuracy, rtol=accuracy)


with paper.caveats() as cautions:
    run = lc.simulate(queue, customers=customers, seed=seed)
    simulated_levels = far * np.linspace(0.1, 1.3, 7)
    simulated_tail = run.workload.sf(simulated_levels)
with paper.quiet():
    check_quoted_numbers()
    if not cautions:
        paper.compare("the tail of the workload", queue.workload.sf(simulated_levels), simulated_tail)


def draw_answer() -> Figure:
    fig, (left, right) = plt.subplots(1, 2)
    x = far * np.linspace(0.001, 1.4, 500)
    for name, (model, colour) in policies.items():
        label = f"{name}, idle {idle_fractions[name]:.0%}"
        left.plot(x, model.workload.pdf(x), color=colour, label=label, **LIBRARY)
        right.plot(x, model.workload.sf(x), color=colour, **LIBRARY)
    plot_estimate(right, simulated_levels, simulated_tail, color="C0", label="simulation")
    left.set(xlabel="workload $x$", ylabel="density", ylim=(0, None))
    right.set(xlabel="workload $x$", ylabel="probability of exceeding $x$", yscale="log", ylim=(1e-4, 1))
    fig.legend(loc="outside upper center", ncols=4, columnspacing=1.2)
    return fig


if "plain" in policies:
    about_plain = f"In the plain queue it is {percentiles['plain']:.3g}."
else:
    about_plain = "The plain queue has no steady state at this load."
paper.figure(
    draw_answer(),
    "workload",
    f"The stationary density (left) and tail (right) of the workload, for the job sizes {literal(service)} "
    f'and the load {plain.load:.3g}. The curve "no delay" is for the same queue with the set-up time 0. '
    "The legend gives the probability that the system is empty. The workload's 99th "
    f"percentile is {percentiles['delayed speed-up']:.3g} with the delay and {percentiles['no delay']:.3g} "
    f"without it. {about_plain}",
)

# %% [markdown]
# This distribution also tells us what the jobs experience. Poisson arrivals see time averages, a property
# known as PASTA. So the workload that an arriving job finds has the stationary distribution too. That
# workload is not the job's waiting time, because the speed may change while the job waits. For the
# distribution of the response time, which is the waiting time plus the time in service, use `queue.sojourn`.
#
# The next section proves the theorem by a short argument. We then study
# [what the delay costs](#What-the-delay-costs), and try some variations as exercises. Two appendices can be
# left for a second reading: [the first](#Appendix-A.-The-derivation-in-the-paper) follows the paper's own,
# longer derivation, and [the second](#Appendix-B.-Accurate-computation-in-overload) explains how the library
# avoids large rounding errors.
#
# ## A short derivation
#
# We use the same two tools as the paper, regeneration and level crossing. The paper counts the crossings of
# a level with the help of known results on the M/G/1 queue. We instead balance the crossings within each
# stage, which is shorter, and which also works when the normal speed cannot keep up with the arrivals.
#
# ### Step 1. One cycle is enough
#
# The workload alone is not a Markov process, because the current speed depends on the past. However, every
# busy period begins in the same way, with one job and the normal speed, and so the cycles are independent and
# identically distributed. A process with this property is called *regenerative*.
#
# The renewal-reward theorem gives the long-run fraction of time that a regenerative process spends in a set
# of states. We take the mean time that one cycle spends in the set, and divide it by $E[C]$. An idle period
# is the wait for an arrival and has the mean $1 / \nu$, so the system is empty with probability
# $1 / (\nu E[C])$. Applying the same rule to the levels between $x$ and $x + dx$ gives the theorem's formula
# for $f(x)$. It remains to find the three occupation densities.
#
# ### Step 2. One crossing equation for each stage
#
# The workload *upcrosses* the level $x$ when it jumps from below $x$ to above it, and it *downcrosses* $x$
# when it drains through that level. Consider one stage, with the occupation density $n$. We can express the
# mean numbers of both kinds of crossing in terms of $n$.
#
# - **Downcrossings.** If the speed is $v$, then during each downcrossing the workload spends the time
#   $dx / v$ between $x$ and $x + dx$. The mean number of downcrossings per cycle is therefore $v\,n(x)$. This
#   is the basic fact of the level-crossing method, and [Foundations](foundations.py#Counting-crossings)
#   illustrates it.
# - **Upcrossings.** Jobs arrive at the rate $\nu$ whatever the workload is. A job that finds the workload at
#   $y < x$ causes an upcrossing if its size exceeds $x - y$, which has the probability $\bar G(x - y)$. The
#   mean number of upcrossings per cycle is therefore $\nu\,(\bar G * n)(x)$, where the star denotes the
#   convolution
#
# $$
# (\bar G * n)(x) = \int_0^x \bar G(x - y)\,n(y)\,dy .
# $$
#
# Upcrossings and downcrossings of $x$ alternate. So to count the downcrossings, we take the number of
# upcrossings, add 1 if the stage starts above $x$, and then subtract 1 if it ends above $x$. Taking means
# gives
#
# $$
# \begin{aligned}
# v\,n(x) &= \nu\,(\bar G * n)(x) \\
# &\quad + P\{\text{the stage starts above } x\} \\
# &\quad - P\{\text{the stage ends above } x\}.
# \end{aligned}
# $$
#
# We now find the two probabilities for each stage.
#
# - **The normal stage** starts above $x$ if the first job is larger than $x$, which has the probability
#   $\bar G(x)$. The stage ends either at 0 or above the threshold. So for $x \le \lambda$, it ends above $x$
#   with probability $q$. (If the first job is larger than $\lambda$, the stage ends as soon as it starts.)
# - **The set-up** takes place with probability $q$, and then runs from $Y$ to $Z$. So it starts above $x$
#   with probability $q\,P\{Y > x\}$, and ends above $x$ with probability $q\,P\{Z > x\}$.
# - **The fast stage** runs from $Z$ to 0. So it starts above $x$ with probability $q\,P\{Z > x\}$, and it
#   never ends above $x$.
#
# This gives one equation for each stage. The first holds for $x \le \lambda$, and the other two hold for all
# $x > 0$:
#
# $$
# \begin{aligned}
# n_1 &= \nu \bar G * n_1 + \bar G - q, \\
# n_S &= \nu \bar G * n_S + q\,P\{Y > x\} - q\,P\{Z > x\}, \\
# M n_F &= \nu \bar G * n_F + q\,P\{Z > x\}.
# \end{aligned} \tag{a}
# $$
#
# ### Step 3. The scale function solves all three
#
# An equation of the form $n = \nu \bar G * n + s$ is a *Volterra integral equation of the second kind*, and
# the given function $s$ is called its *source*. The equation has a unique solution, whose value at $x$
# depends only on the source at the levels up to $x$. The solution is also linear in the source. So we first
# solve the equation for a few simple sources, and then combine the results to solve (a).
#
# The simplest source is the constant 1. With this source, the solution is the scale function:
#
# $$
# H = \nu \bar G * H + 1 . \tag{b}
# $$
#
# To see why, note that the plain queue is empty with probability $1 - \rho$. By the definition of $H$, the
# workload of this queue has the density $(1 - \rho)\,H'$. In the long run, this queue downcrosses a level as
# often as it upcrosses it. We compute the two rates by the arguments of Step 2, equate them, and cancel the
# factor $1 - \rho$. This gives $H' = \nu \bar G * H' + \nu \bar G$, where the last term counts the jobs that
# find the queue empty. Integrating from 0 to $x$, with $H(0) = 1$, gives (b).
#
# [Foundations](foundations.py#The-scale-function) studies the scale function in detail, under the name $W$.
# Equation (b) has a solution at any load, so from now on we take it as the definition of $H$.
#
# The table gives the solutions for three sources. The first row restates (b). To get the second row, divide
# the equation $H' = \nu \bar G * H' + \nu \bar G$ by $\nu$. To get the third row, replace $x$ with $x - y$ in
# (b), and recall that $H$ is 0 at negative levels.
#
# | Source | Solution |
# |---|---|
# | 1 | $H(x)$ |
# | $\bar G(x)$ | $H'(x) / \nu$ |
# | 1 for $x \ge y$, and 0 below $y$ | $H(x - y)$ |
#
# **The normal stage** has the source $\bar G - q$, so the first two rows of the table give
# $n_1 = H' / \nu - q H$. It remains to find $q$. The speed in this stage is 1, so $n_1(\lambda)$ is the mean
# number of downcrossings of the threshold during the stage. There are no such downcrossings, because the
# stage ends as soon as the workload is above the threshold. So $n_1(\lambda) = 0$. That condition gives the
# formula for $q$.
#
# **The set-up** has a source that we can write as $q\,P\{Z \le x\} - q\,P\{Y \le x\}$. In the third row of
# the table, we replace $y$ by the random level $Z$ and take expectations. The source becomes $P\{Z \le x\}$,
# and the solution becomes $E[H(x - Z)]$. We do the same with $Y$ in place of $Z$. Subtracting the two
# solutions and multiplying by $q$ gives the theorem's $n_S$.
#
# **The fast stage** has the factor $M$ on the left side of its equation, so we first divide both sides by
# $M$. The arrival rate then becomes $\nu / M$, so $H_M$ takes the place of $H$. The source is
# $(q / M)(1 - P\{Z \le x\})$, and the first and third rows give the theorem's $n_F$.
#
# ### Step 4. The mean length of a cycle
#
# The normal stage takes the mean time $\int_0^\lambda n_1(x)\,dx$. Next consider a set-up, which runs until
# it is either completed or abandoned. While it runs, completion occurs at the constant rate $\xi$. So the
# probability of completion is $\xi$ times the mean running time. Since a set-up is completed with probability
# $P\{Z > 0\}$, its mean running time is $P\{Z > 0\} / \xi$.
#
# In the fast stage, work is done at the rate $M$ and arrives at the mean rate $\rho$, so the workload falls
# at the mean rate $M - \rho$. Wald's equation, in its continuous-time form, says that the mean total fall
# during the stage is $M - \rho$ times the mean duration of the stage. The workload falls from $Z$ to 0, so
# the stage takes the mean time $E[Z] / (M - \rho)$.
#
# Only a fraction $q$ of the cycles pass the threshold, so we multiply the mean times of the set-up and the
# fast stage by $q$. Adding the normal stage and the idle period gives the theorem's $E[C]$.
#
# This completes the proof. The argument requires only that the server can keep up with the arrivals at the
# fast speed, so **the theorem holds whenever** $\rho < M$, although the paper assumes $\rho < 1$. We call the
# case $\rho > 1$ *overload*. The policy is a natural choice in overload: the server runs cheaply most of the
# time, and the fast speed clears what has built up.


# %% tags=["hide-input"]
# Check the theorem in overload
def formulas_at(nu: float = nu, G: lc.Law = G, lam: float = lam, **others: Any) -> SimpleNamespace:
    """Copies of the functions defined so far, which read other values for the example's parameters."""
    symbols = dict(globals())
    for name, function in globals().copy().items():
        if isinstance(function, FunctionType) and function.__globals__ is globals():
            symbols[name] = FunctionType(function.__code__, symbols, argdefs=function.__defaults__)
    symbols |= {"nu": nu, "G": G, "lam": lam, "rho": nu * G.mean(), "p": G.cdf(lam), **others}
    symbols["H"] = lc.ScaleFunction(nu, G)
    symbols["H_M"] = lc.ScaleFunction(nu / M, G)
    symbols["H_xi"] = lc.ScaleFunction(nu, G, killing_rate=xi)
    symbols["theta_0"] = symbols["H_xi"].root
    symbols["q"] = symbols["crossing_probability"]()
    return SimpleNamespace(**symbols)


heavy_rate = 1.07
overloaded = replace(example, arrival_rate=heavy_rate)


def check_overload() -> None:
    heavy = formulas_at(nu=heavy_rate)
    Y, Z = setup_levels(overloaded)
    rules = overloaded.as_queue()
    X = rules.workload
    work_done = X.sf(0) + (M - 1) * rules.mode_fractions["fast"]  # per unit of time
    idle = heavy.idle_probability(Z)
    with paper.together(
        f"The theorem still holds when we raise the example's load to {heavy.rho:.2f}. The server is then "
        f"idle {idle:.1%} of the time."
    ):
        paper.compare("the load", heavy.rho, work_done, against="lc.Queue")
        check("Sec. 2", "the theorem in overload", idle, X.cdf(0), extended=True)
        densities = [heavy.f(x, Y, Z) for x in levels]
        check("Sec. 2", "the theorem in overload", densities, X.pdf(levels), extended=True)


check_overload()

# %% [markdown]
# ## The two ends of the set-up
#
# So far we have taken the distributions of $Y$ and $Z$ from the numerical solver. We now derive them, which
# makes the theorem fully explicit.
#
# ### Where the set-up starts
#
# The amount $L = Y - \lambda$ by which the workload jumps over the threshold is called the *overshoot*. We
# write $r$ for its density, given that the cycle passes the threshold. The density of the job size is $G'$.
#
# There are two ways for the workload to jump over the threshold and land at the level $\lambda + l$. Either
# the first job of the busy period has the size $\lambda + l$, or a later job finds the workload at some
# $x \le \lambda$ and has the size $\lambda + l - x$. During the normal stage, the mean number of jobs that
# find the workload between $x$ and $x + dx$ is $\nu\,n_1(x)\,dx$. Together, these two ways account for the
# probability $q\,r(l)\,dl$ that a cycle has an overshoot between $l$ and $l + dl$. So
#
# $$
# \begin{aligned}
# q\,r(l) &= G'(\lambda + l) \\
# &\quad + \nu \int_0^\lambda n_1(x)\,G'(\lambda + l - x)\,dx .
# \end{aligned} \tag{c}
# $$


# %%
def r(l: float) -> float:
    later_job = nu * integral(lambda x: n_1(x) * G.pdf(lam + l - x), 0, lam)
    return (G.pdf(lam + l) + later_job) / q


# The density is negligible beyond 20.
mean_overshoot = integral(np.vectorize(lambda l: l * r(l)), 0, 5, 20)

with paper.together(
    f"The mean overshoot is {mean_overshoot:.2f}, while the mean job size is {G.mean():.2f}."
):
    check("Sec. 2.2", "the density $r$ of the overshoot, as (c)", r(0.6), Y.pdf(lam + 0.6))
    check("Sec. 2.2", "the density $r$ of the overshoot, as (c)", mean_overshoot, Y.mean() - lam)
    paper.compare("the mean job size", G.mean(), integral(G.sf, 0, 5, 20), against="integration")

# %% [markdown]
# ### Where the set-up ends
#
# Suppose that a set-up starts at the level $y$. Let $\alpha(y)$ be the probability that it is abandoned, and
# let $n$ be its occupation density. Since a running set-up is completed at the rate $\xi$, the level $Z$ has
# the density $\xi\,n(x)$ for $x > 0$. An abandoned set-up ends at 0, so $P\{Z = 0\} = \alpha(y)$.
#
# To find $n$, we use the second equation of (a). We put $Y = y$, and we drop the factor $q$, because we are
# now assuming that a set-up takes place. The equation then reads
# $n = \nu \bar G * n + P\{Z \le x\} - 1_{\{y \le x\}}$, where the last term is 1 if $y \le x$ and 0
# otherwise. The source now depends on the unknown $n$, because $Z$ has the density $\xi\,n$. We solve the
# equation with Laplace transforms, which turn a convolution into a product.
#
# Write $\hat n(\theta) = \int_0^\infty e^{-\theta x} n(x)\,dx$ for the Laplace transform of $n$, and
# $\tilde G(\theta) = E[e^{-\theta U}]$ for the *Laplace-Stieltjes transform* (LST) of the job size. The
# Laplace transform of $\bar G$ is $(1 - \tilde G(\theta)) / \theta$, and that of $P\{Z \le x\}$ is
# $(\alpha(y) + \xi\,\hat n(\theta)) / \theta$. We transform the equation, multiply it by $\theta$, and
# collect the terms in $\hat n$. With the abbreviation
# $\varphi(\theta) = \theta - \nu + \nu \tilde G(\theta)$, the result is
#
# $$
# (\varphi(\theta) - \xi)\,\hat n(\theta) = \alpha(y) - e^{-\theta y} .
# $$
#
# The function $\varphi$ is convex, starts at 0 and tends to infinity, so the equation $\varphi(\theta) = \xi$
# has exactly one positive root $\theta_0$. At this root, the factor $\varphi(\theta) - \xi$ on the left is 0.
# The factor $\hat n(\theta_0)$ is finite, because it is at most the mean length of the set-up,
# $\int_0^\infty n(x)\,dx$. So the right side is 0 too, and $\alpha(y) = e^{-\theta_0 y}$.
#
# We now know that $\hat n(\theta) = (\alpha(y) - e^{-\theta y}) / (\varphi(\theta) - \xi)$, and it remains to
# invert this transform. Let $H_\xi(x)$ be the function whose Laplace transform is
# $1 / (\varphi(\theta) - \xi)$, with $H_\xi(x) = 0$ for $x < 0$. Multiplying a transform by $e^{-\theta y}$
# shifts the function to the right by $y$. So $n(x) = \alpha(y)\,H_\xi(x) - H_\xi(x - y)$.
#
# The function $H_\xi$ generalises the scale function, because transforming (b) shows that $H$ has the
# transform $1 / \varphi(\theta)$. In the literature, $H_\xi$ is called the scale function of the queue
# *killed* at the rate $\xi$. "Killed" means that we stop watching the queue after an exponential time.
#
# To summarise, suppose that $Y = y$. Then $Z$ is 0 with probability $\alpha(y)$, and at $x > 0$ it has the
# density $k(y, x) = \xi\,n(x)$, where
#
# $$
# \begin{aligned}
# \alpha(y) &= e^{-\theta_0 y}, \\
# k(y, x) &= \xi\,(\alpha(y)\,H_\xi(x) - H_\xi(x - y)).
# \end{aligned} \tag{d}
# $$
#
# Averaging (d) over $Y$, whose density we know from (c), gives the distribution of $Z$.
#
# To check (d), we need a set-up that starts at a known level. So we let the first job of the cycle have a
# fixed size above the threshold. In the code, that size is called `high`. The helper `cycle_of` solves such a
# cycle with `lc.Queue`. We call the result `from_high`, and it has the same methods as `cycle`. The paper
# obtains $\alpha$ from its equation (A.6), so our check carries that label.

# %%
H_xi = lc.ScaleFunction(nu, G, killing_rate=xi)
theta_0 = H_xi.root  # the positive root of phi(theta) = xi


def alpha(y: float) -> float:
    return np.exp(-theta_0 * y)


def k(y: float, x: ArrayLike) -> np.ndarray:
    return xi * (alpha(y) * H_xi(x) - H_xi(x - y))


high = 3.3
from_high = cycle_of(example, first_job=high)
in_setup = from_high.occupation(levels, "set-up")

with paper.together(
    f"A set-up that starts at the level {high} is abandoned with probability {alpha(high):.3f}."
):
    check("(A.6)", "the probability of abandoning", alpha(high), 1 - from_high.probability_of("fast"))
    check("(d)", "the density of $Z$", k(high, levels), xi * in_setup, extended=True)

# %% tags=["hide-input"]
# Plot the overshoot, and the workload when the speed changes
at_switch = from_high.workload_in("set-up")  # an event with a constant rate sees the time average
below_at_switch = at_switch.cdf(lam)
with paper.quiet():
    by_formula = integral(lambda x: k(high, x), 0, lam) / (1 - alpha(high))
    paper.compare("the probability of a switch below the threshold", by_formula, below_at_switch)


def draw_overshoot_and_switch() -> Figure:
    fig, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3))
    x = np.linspace(1e-9, 4, 100)
    left.plot(x, G.pdf(x), color="C6", linewidth=1, label="job size")
    left.plot(x, Y.pdf(lam + x), color="C4", label="lc.Queue", **LIBRARY)
    left.plot(x, [r(excess) for excess in x], label="formulas (c) and (d)", **FORMULA)
    for x in (np.linspace(1e-9, high - 1e-9, 100), np.linspace(high + 1e-9, 8, 100)):
        right.plot(x, at_switch.pdf(x), color="C4", **LIBRARY)
        right.plot(x, k(high, x) / (1 - alpha(high)), **FORMULA)
    right.axvline(lam, color="C6", linestyle=":", linewidth=1, label=r"threshold $\lambda$")
    left.set(xlabel="overshoot $l$", ylabel="density $r(l)$", title="Where the set-up starts", ylim=(0, None))
    right.set(
        xlabel="workload $x$", ylabel="density of $Z$, given $Z > 0$", title="Where it ends", ylim=(0, None)
    )
    fig.legend(loc="outside upper center", ncols=4)
    return fig


paper.figure(
    draw_overshoot_and_switch(),
    "overshoot_and_switch",
    "The fixed example. Left: the density of the overshoot, with that of the job size in grey for "
    "comparison. For these Erlang job sizes, the overshoot tends to be smaller than a whole job. Right: "
    f"the workload at the end of a completed set-up that started at $y = {high}$. This density drops at "
    f"$y$, because the workload can get above $y$ only if new jobs arrive. In {below_at_switch:.0%} of "
    "these set-ups, the workload is already back below the threshold when the fast speed becomes "
    "available.",
)

# %% [markdown]
# ## What the parameters do
#
# We return to the queue with the parameters at the top of the page. The table gives its main performance
# measures, and the figure splits its density into the three terms of the theorem. In the normal stage the
# workload stays below the threshold, whereas in the other two stages it can be on either side.
#
# The figure has sliders if you run `make lab` and open this page as a notebook in JupyterLab. Lengthen the
# set-up, and you will see that large workloads become more likely. Then choose a load above 1 and a high
# threshold. The workload now climbs steadily to the threshold and falls steadily back, so its density is
# nearly flat below the threshold.


# %% tags=["hide-input"]
# Compare lc.DelayedSpeedUp with lc.Queue and with a simulation
def steady_state(source: Any, q: Any, cycle: Any, fast: Any) -> dict[str, Any]:
    return {
        "probability $q$ that a cycle passes the threshold": q,
        "mean length $E[C]$ of a cycle": cycle,
        "fraction of time at the speed $M$": fast,
        "fraction of time idle": source.workload.cdf(0),
        "fraction of time at or below the threshold": source.workload.cdf(threshold),
    }


def show_three_routes() -> None:
    exact = steady_state(queue, queue.crossing_probability, queue.mean_cycle, queue.fraction_fast)
    with paper.caveats() as cautions:
        simulated = steady_state(run, run.crossing_probability, run.mean_cycle, run.fraction_fast)
        rules = queue.as_queue()
        cycle = 1 / (arrival_rate * rules.workload.cdf(0))
        crossings = sum(rate for (before, _), rate in rules.switch_rates.items() if before == "normal")
        declared = steady_state(rules, crossings * cycle, cycle, rules.mode_fractions["fast"])
    table = pd.DataFrame({"quantity": list(exact), "lc.DelayedSpeedUp": exact.values()})
    table["lc.Queue"] = list(declared.values())
    table["simulation"] = [estimate.value for estimate in simulated.values()]
    table["standard error"] = [estimate.stderr for estimate in simulated.values()]
    if not cautions:
        with paper.quiet():
            computed = table["lc.DelayedSpeedUp"]
            paper.compare("the steady state", computed, list(simulated.values()))
            paper.compare("the two solvers", computed, table["lc.Queue"], atol=accuracy, rtol=accuracy)
    caption = (
        "The performance measures, computed by `lc.DelayedSpeedUp`, by the general solver `lc.Queue`, and by "
        "simulation. The simulated values all come from one run, so their errors are correlated. Our checks "
        "allow five standard errors."
    )
    paper.table(table, "three_routes", caption, markdown=["quantity"])


show_three_routes()


# %% tags=["hide-input"]
# Plot the density by stage, with sliders
def busy_fractions(rules: lc.Queue) -> dict[str, float]:
    """The long-run fraction of time in each stage. The mode "normal" of lc.Queue also holds the idle time."""
    fractions = {stage: rules.mode_fractions.get(stage, 0) for stage in STAGES}
    fractions["normal"] = max(fractions["normal"] - rules.workload.cdf(0), 0)
    return fractions


def check_busy_fractions() -> None:
    with paper.caveats() as cautions:
        rules = queue.as_queue()
        fractions = busy_fractions(rules)
        simulated = lc.simulate(rules, customers=customers, seed=seed).mode_fractions
    if not cautions:
        paper.compare("the time in all stages", sum(fractions.values()), queue.workload.sf(0), atol=accuracy)
        for stage in sorted(set(simulated) - {"normal"}):
            paper.compare(f"the time in the stage {stage}", fractions[stage], simulated[stage])


def draw_stages(
    load: float = plain.load,
    threshold: float = threshold / mean_job,
    fast_speed: float = fast_speed / speed,
    mean_setup: float = speed / (setup_rate * mean_job),
) -> Figure:
    model = replace(
        queue,
        arrival_rate=load * speed / mean_job,
        threshold=threshold * mean_job,
        fast_speed=fast_speed * speed,
        setup_rate=speed / (mean_setup * mean_job) if mean_setup else math.inf,
    )
    rules = model.as_queue()
    fractions = busy_fractions(rules)
    x = np.linspace(0.001, 1, 500) * max(model.workload.ppf(0.995), 2 * mean_job)
    fig, ax = plt.subplots(figsize=(7.5, 3))
    below = 0
    for stage, colour in STAGES.items():
        if (weight := rules.mode_fractions.get(stage, 0)) > 1e-9:
            above = below + mean_job * weight * rules.workload_in(stage).pdf(x)
            label = f"{stage}, {fractions[stage]:.0%}"
            ax.fill_between(x / mean_job, below, above, color=colour, alpha=0.5, linewidth=0, label=label)
            below = above
    ax.axvline(threshold, color="C6", linestyle=":", linewidth=1, label=r"threshold $\lambda$")
    ax.set(xlabel="workload, in mean job sizes", ylabel="density", xlim=(0, x[-1] / mean_job), ylim=(0, None))
    ax.legend(title=f"idle {model.workload.cdf(0):.0%} of the time")
    return fig


with paper.quiet():
    check_busy_fractions()
paper.sliders(
    draw_stages,
    "stages",
    "The density of the workload, with the contributions of the three stages stacked on each other. The "
    "legend gives the long-run fraction of time in each stage. The units are chosen so that the mean job "
    "size and the normal speed are 1.",
    load=(0.1, 1.9, 0.05),
    threshold=(0, 10, 0.25),
    fast_speed=(1, 4, 0.1),
    mean_setup=(0, 20, 0.5),
)

# %% [markdown]
# ### What the delay costs
#
# To see how the delay affects the mean workload, we take the fixed example and vary its mean set-up time at
# three loads. The function `lc.sweep` solves the model for every combination of the values in a grid.

# %%
delays = np.geomspace(0.03, 1000, 16)
loads = np.array([0.7, 1, 1.3])
grid = {"arrival_rate": loads / G.mean(), "setup_rate": 1 / delays}
by_delay = lc.sweep(example, grid, {"mean": lambda model: model.workload.mean()}, progress=False)

# %% tags=["hide-input"]
# Plot the mean workload against the set-up time, checked against a simulation and lc.Queue
means = by_delay["mean"].to_numpy().reshape(len(loads), len(delays))
slopes = np.log(means[:, -1] / means[:, -2]) / np.log(delays[-1] / delays[-2])


def example_at(load: float, delay: float) -> lc.DelayedSpeedUp:
    return replace(example, arrival_rate=load / G.mean(), setup_rate=1 / delay)


def check_slopes() -> None:
    for load, slope in zip(loads[1:], slopes[1:], strict=True):
        last_means = [example_at(load, delay).as_queue().workload.mean() for delay in delays[-2:]]
        line = stats.linregress(np.log(delays[-2:]), np.log(last_means))
        paper.compare("the slope at the right edge", slope, line.slope)


def draw_delay() -> Figure:
    fig, ax = plt.subplots()
    for load, row, colour in zip(loads, means, ["C0", "C2", "C1"], strict=True):
        ax.plot(delays, row, color=colour, label=rf"$\rho = {load:g}$", **LIBRARY)
        models = [example_at(load, delay) for delay in delays[2:9:3]]
        simulated = [lc.simulate(model, customers=400_000, seed=1).workload.mean() for model in models]
        with paper.quiet():
            paper.compare("the mean workloads", row[2:9:3], simulated)
        plot_estimate(ax, delays[2:9:3], simulated, color=colour)
    never_fast = lc.MG1(arrival_rate=loads[0] / G.mean(), service=G).workload.mean()
    with paper.quiet():
        pollaczek_khinchine = loads[0] * G.moment(2) / (2 * G.mean() * (1 - loads[0]))
        paper.compare("the mean workload of the plain queue", never_fast, pollaczek_khinchine)
    ax.axhline(
        never_fast, color="C6", linestyle=":", linewidth=1, label=rf"plain queue, $\rho = {loads[0]:g}$"
    )
    ax.set(xlabel=r"mean set-up time $1/\xi$", ylabel="mean workload", xscale="log", yscale="log")
    ax.legend()
    return fig


with paper.quiet():
    check_slopes()
paper.figure(
    draw_delay(),
    "delay",
    "The mean workload against the mean set-up time, on logarithmic axes. The lines are computed, and the "
    "circles are simulated. On these axes, a straight line with slope $a$ means that the mean workload "
    rf"grows like $(1/\xi)^a$. At the right edge, the curve for the load {loads[1]:g} has the slope "
    f"{slopes[1]:.2f}, and the curve for the load {loads[2]:g} has the slope {slopes[2]:.2f}.",
)

# %% [markdown]
# At a load below 1, the mean workload stays bounded: as the delay grows, our queue simply approaches the
# plain queue. At a load of 1 or more, the mean workload grows without limit as the set-up gets longer. At
# load 1, the workload moves like a random walk without drift during the set-up, so the mean workload grows
# like the square root of the set-up time. In overload the workload climbs steadily, so its mean grows in
# proportion to the set-up time. This is why the slope in the figure approaches 1/2 at load 1, and approaches
# 1 in overload.
#
# Can we make up for the delay by calling for the higher speed earlier? The next figure shows that a lower
# threshold helps only in part. Lowering the threshold also makes the server spend more time at the fast
# speed.


# %% tags=["hide-input"]
# Plot the trade-off that the threshold controls, checked against lc.Queue
def show_trade_off() -> None:
    fig, ax = plt.subplots()
    thresholds = [0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15]
    results = {"fast": lambda model: 100 * model.fraction_fast, "p99": lambda model: model.workload.ppf(0.99)}
    lowest = {}
    for delay, colour in ((0, "C2"), (2, "C0"), (8, "C1")):
        model = replace(example, setup_rate=1 / delay if delay else math.inf)
        rows = lc.sweep(model, {"threshold": thresholds}, results, progress=False)
        label = f"mean set-up time {delay}" if delay else "no delay"
        ax.plot(rows.fast, rows.p99, color=colour, label=label, **LIBRARY)
        lowest[delay] = rows.p99.iloc[0]
        for row in rows[rows.threshold.isin([0, 5])].itertuples():
            ax.plot(row.fast, row.p99, "s", color=colour, markersize=4)
            text = rf"$\lambda = {row.threshold:g}$"
            ax.annotate(text, (row.fast, row.p99), (2, 5), textcoords="offset points", color=colour)
            rules = replace(model, threshold=row.threshold).as_queue()
            paper.compare("the time at the fast speed", row.fast / 100, rules.mode_fractions["fast"])
            paper.compare("the percentile", rules.workload.cdf(row.p99), 0.99)
            if row.threshold == 0:
                paper.compare("the lowest percentile", rules.workload.cdf(lowest[delay]), 0.99)
    ax.set(xlabel="time at the fast speed (%)", ylabel="99th percentile of the workload", xlim=(0, 50))
    ax.legend()
    paper.figure(
        fig,
        "threshold",
        "The 99th percentile of the workload, plotted against the fraction of time at the fast speed, for "
        f"the fixed example (load {rho:.2f}). Along each curve, the threshold falls from {thresholds[-1]} "
        f"on the left to 0 on the right. At the threshold 0, the percentile is {lowest[0]:.1f} without a "
        f"delay. It is {lowest[2]:.1f} when the mean set-up time is 2, and {lowest[8]:.1f} when that time "
        "is 8. The largest backlogs build up while the set-up runs, and no choice of threshold shortens "
        "the set-up.",
    )


with paper.quiet():
    show_trade_off()

# %% [markdown]
# ## Exercises
#
# Each exercise changes the rules of the fixed example.
#
# ### Exercise 1. A restart
#
# Suppose that the server must be restarted to change its speed, so that it does no work during the set-up.
# Find the mean length of a cycle in terms of $n_1$, $q$ and $E[Y]$.

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# Nothing changes until the threshold is passed. The system can no longer empty during the set-up, so the
# set-up is never abandoned and has the mean length $1 / \xi$. The mean amount of work that arrives in that
# time is $\rho / \xi$, so $E[Z] = E[Y] + \rho / \xi$. As in Step 4,
#
# $$
# \begin{aligned}
# E[C] &= \frac{1}{\nu} + \int_0^\lambda n_1(x)\,dx \\
# &\quad + \frac{q}{\xi} + q\,\frac{E[Y] + \rho / \xi}{M - \rho} .
# \end{aligned}
# $$
#
# For the check, `example.as_queue()` gives the rules of the example as an `lc.Queue`, and `replace` makes a
# copy of them with the speed 0 during the set-up.


# %% tags=["solution"]
def mean_cycle_with_restart() -> float:
    return 1 / nu + integral(n_1, 0, lam) + q / xi + q * (Y.mean() + rho / xi) / (M - rho)


restarting = replace(example.as_queue(), speeds={"normal": 1, "set-up": 0, "fast": M})
longer_cycle = mean_cycle_with_restart()

with paper.together(f"The restart lengthens the mean cycle from {mean_cycle(Z):.2f} to {longer_cycle:.2f}."):
    paper.compare("the old mean cycle", mean_cycle(Z), 1 / (nu * X.cdf(0)), against="lc.Queue")
    paper.compare("the new one", longer_cycle, 1 / (nu * restarting.workload.cdf(0)), against="lc.Queue")

# %% [markdown]
# ### Exercise 2. A second server
#
# Suppose that the speed stays at 1, and that a second server comes to help when the set-up is completed. From
# that moment until our own server has no work left, each new job goes to the second server with probability
# 0.45. Which of the equations (a) changes? Find the stationary density of our server's workload.

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# Only the third equation changes. In the last stage the speed is now 1, and the jobs that stay with our
# server form a Poisson process with rate $0.55\,\nu$. The source is still $q\,P\{Z > x\}$. So the occupation
# density of this stage is $q\,E[H_2(x) - H_2(x - Z)]$, where $H_2$ is the scale function for the arrival rate
# $0.55\,\nu$. In the formula for $E[C]$, the denominator $M - \rho$ becomes $1 - 0.55\,\rho$.
#
# To check the answer, we *declare* the queue, that is, we describe it to `lc.Queue` by its rules. Each stage
# becomes a *mode* with its own speed. The rules `lc.Arrivals` say which jobs arrive in which modes, and the
# rules `lc.Switch` say when the mode changes.

# %% tags=["solution"]
H_2 = lc.ScaleFunction(0.55 * nu, G)


def density_with_help(x: float) -> float:
    helped = q * Z.expect(lambda z: H_2(x) - H_2(x - z), kinks=[x])
    length = 1 / nu + integral(n_1, 0, lam) + q * Z.sf(0) / xi + q * Z.mean() / (1 - 0.55 * rho)
    return (n_1(x) + n_S(x, Y, Z) + helped) / length


sharing = lc.Queue(
    speeds={"normal": 1, "set-up": 1, "helped": 1},
    rules=[
        lc.Arrivals(nu, G, during=["normal", "set-up"]),
        lc.Arrivals(0.55 * nu, G, during="helped"),
        lc.Switch("normal", "set-up", above=lam),
        lc.Switch("set-up", "helped", rate=xi),
        lc.Switch(["set-up", "helped"], "normal", at_most=0),
    ],
)
with_help = [density_with_help(x) for x in levels]

with paper.together(
    f"At the level {levels[-1]}, the density is {with_help[-1]:.4f} with the second server, compared with "
    f"{f(levels[-1], Y, Z):.4f} with the fast speed."
):
    paper.compare("the density", with_help, sharing.workload.pdf(levels), against="lc.Queue")
    paper.compare("the original density", f(levels[-1], Y, Z), X.pdf(levels[-1]), against="lc.Queue")

# %% [markdown]
# ### Exercise 3. No wasted set-ups
#
# Suppose that a set-up is never abandoned, but runs to its end even if the system empties. If the set-up ends
# while the server is idle, then the next busy period is fast from its start. Why does Step 1 of the
# derivation fail? Declare the rules as an `lc.Queue`, as in the solution of Exercise 2, and find how much the
# mean workload falls.

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# A busy period can now begin in any of the three stages, depending on how the previous one ended. So our
# cycles are no longer independent, and the process does not regenerate at the start of every busy period.
#
# The solver `lc.Queue` does not rely on cycles. We give it a fourth mode, "ready", which the queue enters
# whenever a set-up is completed. If there is work at that moment, the queue moves on to the fast stage at
# once. Otherwise it stays in the mode "ready" until the next job arrives. In the code, `mode_fractions` gives
# the fraction of time in each mode.
#
# The mean workload falls by a small percentage, which we call the *gain*. We check the new mean workload by
# simulation. However, the simulation cannot measure the gain itself precisely. So we check the gain with the
# renewal-reward theorem. That theorem still applies, because the process regenerates whenever a busy period
# starts in the normal stage. The function `gain_by_regeneration`, in the folded cell below, does this
# calculation.


# %% tags=["solution", "hide-input"]
# Compute the gain by the renewal-reward theorem
def gain_by_regeneration() -> float:
    # The busy periods of these models start in the normal stage, in the set-up and in the fast stage.
    models = [example, replace(example, threshold=0), replace(example, threshold=0, setup_rate=math.inf)]
    # For the first two kinds, we need the probability that the set-up outlasts the busy period.
    from_normal = q * Z.cdf(0)
    from_setup = setup_levels(models[1])[1].cdf(0)
    # The next busy period then starts in the set-up if a job arrives first, and otherwise it is fast.
    job_first = nu / (nu + xi)
    # Between two regenerations, we count these outlasted busy periods, and the busy periods of each kind.
    outlasted = from_normal / (1 - job_first * from_setup)
    counts = np.array([1, outlasted * job_first, outlasted * (1 - job_first)])
    times = counts * [model.mean_cycle for model in models]
    return 1 - np.average([model.workload.mean() for model in models], weights=times) / X.mean()


# %% tags=["solution"]
never_abandoning = lc.Queue(
    speeds={"normal": 1, "set-up": 1, "ready": M, "fast": M},
    rules=[
        lc.Arrivals(nu, G),
        lc.Switch("normal", "set-up", above=lam),
        lc.Switch("set-up", "ready", rate=xi),
        lc.Switch("ready", "fast", above=0),
        lc.Switch("fast", "normal", at_most=0),
    ],
)
gain = 1 - never_abandoning.workload.mean() / example.workload.mean()
ready = never_abandoning.mode_fractions["ready"]
simulation = lc.simulate(never_abandoning, customers=2_000_000, seed=1)

with paper.together(
    f"The change gains little: the mean workload falls by {gain:.1%}. The queue spends {ready:.2%} of its "
    "time in the new mode."
):
    paper.compare("the gain", gain, gain_by_regeneration(), against="the renewal-reward theorem")
    paper.compare("the new mean workload", (1 - gain) * X.mean(), simulation.workload.mean())
    paper.compare("the fraction of time spent ready", ready, simulation.mode_fractions["ready"])

# %% [markdown]
# ## Appendix A. The derivation in the paper
#
# This appendix is for readers who have the paper beside them. It follows the paper's argument and checks its
# formulas. As in the paper, we assume that $\rho < 1$.
#
# ### The plan
#
# The paper cuts a busy period in two, at the moment when the workload passes the threshold.
#
# - **The first part** is our normal stage. A cycle has a first part only if its first job is at most
#   $\lambda$, which has the probability $p = G(\lambda)$. We write $C_1$ for the length of the first part in
#   such a cycle. If we join the first parts of all cycles end to end, we get a new process. Let $F_1$ be the
#   stationary distribution function of that process, and let $f_1$ be its density.
# - **The second part** consists of the set-up and the fast stage, and occurs with probability $q$. We define
#   $C_2$, $F_2$ and $f_2$ for it in the same way.
#
# By the renewal-reward theorem, the stationary distribution function $F$ of the workload is a weighted
# average of three distribution functions. There is one for each of the two parts, and one for the idle
# period. Each is weighted by the corresponding mean time per cycle. During the idle period the workload is 0,
# so its distribution function equals 1 for all $x \ge 0$. Thus
#
# $$
# F(x) = \frac{p\,E[C_1]\,F_1(x) + q\,E[C_2]\,F_2(x) + 1 / \nu}{E[C]} ,
# $$
#
# $$
# E[C] = p\,E[C_1] + q\,E[C_2] + 1 / \nu .
# $$
#
# In the notation of the theorem, $p\,E[C_1]\,f_1$ is $n_1$, and $q\,E[C_2]\,f_2$ is $n_S + n_F$. The paper
# finds these functions by counting downcrossings in the plain queue.
#
# ### The scale function as a series
#
# Let $G_e$ be the *equilibrium distribution* of the job size, which has the density $\bar G / m$. Let
# $G_e^{*n}$ be the distribution function of a sum of $n$ independent variables with that distribution. The
# paper writes $H_\rho$ for $H$, and defines it for $x \ge 0$ by the series
#
# $$
# H(x) = \sum_{n \ge 0} \rho^n G_e^{*n}(x).
# $$
#
# To obtain this series, write $\nu \bar G$ as $\rho\,G_e'$ in (b), and then substitute (b) into itself
# repeatedly.
#
# In the code, `G.tail` is the function $\bar G$, and `lc.convolve` computes the convolution of two functions.
# The method `integral(x)` integrates a function over the interval $[0, x]$, and the method `between(0, x)`
# sets a function to 0 outside that interval.
#
# The variable `high` still holds the value 3.3, which is a level above the threshold. The object `from_high`
# still holds the solver's results for a cycle that starts at that level. The function `replace` copies a
# model with some parameters changed, and the method `as_queue` turns a model into an `lc.Queue`.


# %%
def H_by_series(x: float) -> float:
    total = 1  # the term n = 0
    term = nu * G.tail  # the density of the term n = 1
    for _ in range(20):  # later terms are negligible at the level that we check
        total = total + term.integral(x)
        term = lc.convolve(term, nu * G.tail).between(0, x)
    return total


series = H_by_series(high)
at_most_high = (1 - rho) * series
plain_workload = replace(example, fast_speed=1).as_queue().workload  # with M = 1 the queue is plain

with paper.together(
    f"The series gives the probability {at_most_high:.3f} that the plain queue's workload is at most {high}."
):
    paper.compare("the fraction of time", at_most_high, plain_workload.cdf(high), against="lc.Queue")
    paper.check("Sec. 2", "$H$ as a series", series, H(high), against="lc.ScaleFunction")

# %% [markdown]
# The scale function also tells us how the workload leaves an interval. If the plain queue starts at
# $y \le \lambda$, then the probability that it empties before it exceeds $\lambda$ is
# $H(\lambda - y) / H(\lambda)$. This is known as the *two-sided exit formula*. It holds at any load, and
# with any level in place of $\lambda$. [Foundations](foundations.py#The-scale-function) derives it.
#
# We also need an identity for $H'$. The convolution $(\bar G * H)(x)$ has the derivative
# $H(x) - E[H(x - U)]$, where $U$ is a job size. So differentiating (b) and rearranging gives
#
# $$
# E[H(x - U)] = H(x) - H'(x) / \nu . \tag{e}
# $$
#
# ### Downcrossings below the threshold
#
# Take two levels $x$ and $y$ in the interval $(0, \lambda]$, and start the plain queue at $y$. Let $P(y, x)$
# be the probability that the workload downcrosses $x$ before it leaves the interval. The paper writes
# $P_{0\lambda;yx}$ for this probability.
#
# To find it, consider the event that the queue empties without exceeding $\lambda$. This can happen in two
# ways. In the first, the workload never exceeds $x$. In the second, it downcrosses $x$ without having
# exceeded $\lambda$, and then goes from $x$ to 0 without exceeding $\lambda$. Applying the exit formula to
# the whole event and to each of the two ways gives
#
# $$
# \frac{H(\lambda - y)}{H(\lambda)} = \frac{H(x - y)}{H(x)} + P(y, x)\,\frac{H(\lambda - x)}{H(\lambda)} .
# $$
#
# Solving for $P(y, x)$ gives a formula that the paper quotes from Bae et al.:
#
# $$
# P(y, x) = \frac{H(\lambda - y)}{H(\lambda - x)} - \frac{H(\lambda)\,H(x - y)}{H(\lambda - x)\,H(x)} .
# \tag{A.1}
# $$
#
# After each downcrossing the path is just below $x$, and so it makes another one with probability $P(x, x)$.
# The probability of exactly $n \ge 1$ downcrossings is therefore $P(y, x)\,P(x, x)^{n - 1}\,(1 - P(x, x))$,
# and the mean number of downcrossings is $P(y, x) / (1 - P(x, x))$. We call this mean $N_\lambda(y, x)$; the
# paper writes $E[D_{0\lambda;yx}]$. When we substitute (A.1) and use $H(0) = 1$, the mean simplifies to
#
# $$
# N_\lambda(y, x) = H(x)\,\frac{H(\lambda - y)}{H(\lambda)} - H(x - y). \tag{A.2}
# $$


# %%
def P(y: float, x: ArrayLike) -> np.ndarray:
    return H(lam - y) / H(lam - x) - H(lam) * H(x - y) / (H(lam - x) * H(x))


def probability_of_count(n: int, y: float, x: ArrayLike) -> np.ndarray:
    return P(y, x) * P(x, x) ** (n - 1) * (1 - P(x, x))


def N_lam(y: ArrayLike, x: ArrayLike) -> np.ndarray:
    return H(x) * H(lam - y) / H(lam) - H(x - y)


# %% tags=["hide-input"]
# Check (A.1) and (A.2) against simulated paths and lc.Queue
def count_downcrossings(y: float, x: ArrayLike, ceiling: float = math.inf) -> np.ndarray:
    """One row of counts for each simulated path, which runs from y until it leaves (0, ceiling]."""
    rng = np.random.default_rng(1)
    paths = 100_000
    counts = np.zeros((paths, np.size(x)))
    running = np.arange(paths)
    level = np.full(paths, y)
    while len(running):
        before_arrival = level - rng.exponential(1 / nu, len(running))
        counts[running] += (before_arrival[:, None] <= x) & (x < level[:, None])
        level = before_arrival + G.sample(len(running), rng)
        goes_on = (before_arrival > 0) & (level <= ceiling)
        running = running[goes_on]
        level = level[goes_on]
    return counts


def average(rows: np.ndarray) -> lc.Estimate:
    return lc.Estimate(rows.mean(axis=0), stats.sem(rows.astype(float)))


low = 0.9
inside = np.array([0.4, 1.3, 1.9])  # levels below the threshold
counts = count_downcrossings(low, inside, ceiling=lam)
from_low = cycle_of(example, first_job=low)

with paper.together(
    f"A normal stage that starts at {low} downcrosses the level {inside[1]} with probability "
    f"{P(low, inside[1]):.3f}, and does so {N_lam(low, inside[1]):.3f} times on average."
):
    paper.check("(A.1)", "the probability of a downcrossing", P(low, inside), average(counts > 0))
    twice = probability_of_count(2, low, inside)
    paper.check("App. A.1", "the distribution of the number of downcrossings", twice, average(counts == 2))
    check(
        "(A.2)", "the mean number of downcrossings", N_lam(low, inside), from_low.occupation(inside, "normal")
    )

# %% [markdown]
# ### Averaging over the first job
#
# A busy period starts at the level $U$, the size of its first job. By the exit formula, the probability that
# the plain queue stays at or below $x$ throughout a busy period is $E[H(x - U)] / H(x)$. Let $D_x$ be the
# number of downcrossings of $x$ in this busy period. Staying at or below $x$ is the same as $D_x = 0$, so (e)
# gives
#
# $$
# P\{D_x = 0\} = 1 - \frac{H'(x)}{\nu H(x)} . \tag{A.4}
# $$
#
# Our queue behaves like the plain queue until it passes the threshold, so $P\{D_\lambda = 0\} = 1 - q$.
#
# The first part runs at the speed 1, so its occupation density equals its mean number of downcrossings. We
# obtain that number by averaging (A.2) over the size of the first job. To turn it into a probability density,
# we divide by $p\,E[C_1]$:
#
# $$
# f_1(x) = \frac{1}{p\,E[C_1]} \int_0^\lambda N_\lambda(y, x)\,dG(y) .
# $$
#
# By (e), the integral is $H'(x) / \nu - q\,H(x)$, which is the theorem's $n_1(x)$. The density $f_1$ must
# integrate to 1 over $(0, \lambda]$, and this determines
#
# $$
# E[C_1] = \frac{1}{\nu p}
# \left( H(\lambda) - 1 - \frac{H'(\lambda)}{H(\lambda)} \int_0^\lambda H(x)\,dx \right).
# $$

# %%
p = G.cdf(lam)


def never_exceeds(x: float) -> float:
    return 1 - H.derivative(x) / (nu * H(x))


def mean_C1() -> float:
    area = lc.fit(H, end=lam).integral()  # lc.fit approximates a function by a piecewise polynomial
    return (H(lam) - 1 - H.derivative(lam) / H(lam) * area) / (nu * p)


def f_1(x: float) -> float:
    # The keyword `high` is the upper limit of the integral.
    return G.expect(lambda y: N_lam(y, x), high=lam, kinks=[x]) / (p * mean_C1())


with paper.together(
    f"In the cycles that have a first part, that part lasts {mean_C1():.2f} time units on average."
):
    check("(A.4)", "the probability of no crossing", never_exceeds(lam), 1 - cycle.probability_of("set-up"))
    check("Sec. 2.1", "$E[C_1]$", mean_C1(), cycle.mean_time("normal") / p)
    for level in levels[levels < lam]:
        solved_density = cycle.occupation(level, "normal") / cycle.mean_time("normal")
        check("Sec. 2.1", "the density $f_1$", f_1(level), solved_density)

# %% [markdown]
# ### The tail of the overshoot
#
# Recall that the overshoot $L$ is the amount by which the workload jumps over the threshold. The paper quotes
# its tail $P\{L > l\}$ from Bae et al., and differentiates that tail to obtain the density $r$. We derive the
# tail here. Suppose that a normal stage starts at the level $t \le \lambda$, and let $Q(l, t)$ be the
# probability that it ends with an overshoot of more than $l$. (The paper writes $P(l, t)$.)
#
# While the workload is at $x$, jumps that land above $\lambda + l$ occur at the rate
# $\nu \bar G(\lambda + l - x)$. The first such jump ends the stage, so the stage contains at most one. The
# probability $Q(l, t)$ therefore equals the mean number of such jumps during the stage:
#
# $$
# Q(l, t) = \nu \int_0^\lambda N_\lambda(t, x)\,\bar G(\lambda + l - x)\,dx .
# $$
#
# We substitute (A.2) for $N_\lambda$, and define $I_l(z) = \nu \int_0^z H(z - u)\,\bar G(u + l)\,du$. With
# $u = \lambda - x$, the first term of (A.2) contributes a multiple of $I_l(\lambda)$ to $Q(l, t)$, and the
# second contributes $-I_l(\lambda - t)$.
#
# The paper gives $I_l$ in another form, which uses the equilibrium distribution $G_e$. Let $J_l(x)$ be the
# probability that $G_e$ assigns to the interval from $l$ to $l + x$. Then the paper's formulas are
#
# $$
# \begin{aligned}
# J_l(x) &= G_e(x + l) - G_e(l), \\
# I_l(z) &= \rho\,J_l(z) + \rho \int_0^z J_l(z - u)\,H'(u)\,du, \\
# Q(l, t) &= \frac{I_l(\lambda)}{H(\lambda)}\,H(\lambda - t) - I_l(\lambda - t).
# \end{aligned}
# $$
#
# To see that the second line agrees with our definition of $I_l$, note that $J_l$ has the derivative
# $\bar G(x + l) / m$, and integrate by parts. In the paper's own notation, $I_l$ is $\rho\,(H_\rho * J_l)$,
# and the ratio $I_l(\lambda) / H(\lambda)$ is $c_l$. The paper's star differs from ours: it denotes an
# integral with respect to $dH$, which includes the jump of $H$ at 0.
#
# Finally, the threshold is passed either by the first job or by a later one, so
#
# $$
# q\,P\{L > l\} = \bar G(\lambda + l) + \int_0^\lambda Q(l, t)\,dG(t).
# $$


# %%
def G_e(x: ArrayLike) -> np.ndarray:
    return G.tail.integral(x) / G.mean()


def J(l: float, x: ArrayLike) -> np.ndarray:
    return G_e(x + l) - G_e(l)


def I(l: float, z: float) -> float:
    return rho * J(l, z) + rho * integral(lambda u: J(l, z - u) * H.derivative(u), 0, z)


def Q(l: float, t: float) -> float:
    return I(l, lam) / H(lam) * H(lam - t) - I(l, lam - t)


def overshoot_tail(l: float) -> float:
    later_job = integral(np.vectorize(lambda t: Q(l, t) * G.pdf(t)), 0, lam)
    return (G.sf(lam + l) + later_job) / q


large_overshoot = overshoot_tail(0.6)
with paper.together(f"The overshoot exceeds 0.6 with probability {large_overshoot:.3f}."):
    check("Sec. 2.2", "the tail of the overshoot", large_overshoot, Y.sf(lam + 0.6))
    first_form = nu * integral(lambda u: H(lam - u) * G.sf(u + 0.6), 0, lam)
    paper.check("Sec. 2.2", "the convolution with $J_l$", I(0.6, lam), first_form, against="integration")

# %% [markdown]
# ### The time until the plain queue empties
#
# A set-up that starts at the level $y$ is abandoned if the system empties first. So we need the time $T_y$
# that the plain queue takes to empty from $y$. This time does not depend on the order of service, and we may
# choose a convenient order. We serve the initial work $y$, but interrupt it whenever a job arrives. We then
# serve the new job and all later arrivals, and return to the initial work only when no other work is left.
#
# The initial work takes the time $y$ in all, so the number $A$ of interruptions is Poisson with mean $\nu y$.
# Their lengths $B_1, B_2, \dots$ are independent, and each is distributed as a busy period of the plain
# queue. With $\overset{D}{=}$ for equality in distribution,
#
# $$
# T_y \overset{D}{=} y + B_1 + \dots + B_A . \tag{A.5}
# $$
#
# A busy period has the mean $m / (1 - \rho)$, and we write $\tilde B$ for its LST. The standard formulas for
# a compound Poisson sum give the LST and the mean of $T_y$:
#
# $$
# \tilde T_y(\theta) = e^{-(\theta + \nu - \nu \tilde B(\theta))\,y}, \tag{A.6}
# $$
#
# $$
# E[T_y] = y / (1 - \rho). \tag{A.7}
# $$
#
# The set-up time exceeds $t$ with probability $e^{-\xi t}$, so the set-up is abandoned with probability
# $E[e^{-\xi T_y}] = \tilde T_y(\xi)$. This is our $\alpha(y)$.
#
# Formula (A.6) thus gives $\alpha(y) = e^{-b y}$ with $b = \xi + \nu - \nu \tilde B(\xi)$, whereas (d) gives
# $e^{-\theta_0 y}$. The two formulas agree, because $b = \theta_0$. To see this, recall that a busy period
# starts at the level $U$. Its length is therefore $T_U$, and $\tilde B(\xi) = E[e^{-b U}] = \tilde G(b)$.
# Substituting this in the definition of $b$ gives $\varphi(b) = \xi$, which is the equation for $\theta_0$.
#
# In the code, `B` is the distribution of a busy period, and the method `lst` gives the LST of a distribution.
# To check (A.7), we make a copy of the example with $M = 1$. In that copy the speed is always 1, so the
# set-up and the fast stage together take the time $T_y$.

# %%
B = lc.MG1(arrival_rate=nu, service=G).busy_period


def lst_T(y: float, theta: float) -> float:
    return np.exp(-(theta + nu - nu * B.lst(theta)) * y)


def mean_T(y: float) -> float:
    return y / (1 - rho)


never_fast = cycle_of(replace(example, fast_speed=1), first_job=high)

with paper.together(
    f"From the level {high}, the plain queue empties in {mean_T(high):.1f} time units on average."
):
    check("(A.6)", "the LST of $T_y$", lst_T(high, xi), 1 - from_high.probability_of("fast"))
    check("(A.7)", "$E[T_y]$", mean_T(high), never_fast.mean_time("set-up", "fast"))

# %% [markdown]
# ### The plain queue at an exponential time
#
# Let $W(t)$ be the workload of the plain queue at time $t$. We do not stop this process when the queue
# empties, so later arrivals raise it again. We write $E_z$ for an expectation when $W(0) = z$. Recall that
# the set-up time $S$ is exponential with rate $\xi$. We need the LST of $W(S)$, which the paper quotes from
# Boxma et al. We derive this LST here, and check it numerically at the end of the next section.
#
# Consider how the quantity $e^{-\theta W(t)}$ changes in a short time $dt$. With probability $\nu\,dt$ a job
# arrives, and the quantity is multiplied by $e^{-\theta U}$, a factor with the mean $\tilde G(\theta)$.
# Unless the queue is empty, the server also lowers the workload by $dt$, which multiplies the quantity by
# $e^{\theta\,dt} \approx 1 + \theta\,dt$. So the function $g(t) = E_z[e^{-\theta W(t)}]$ satisfies
#
# $$
# g'(t) = \varphi(\theta)\,g(t) - \theta\,P\{W(t) = 0\}.
# $$
#
# The LST of $W(S)$ is $E[g(S)]$, so we multiply this equation by the density $\xi e^{-\xi t}$ of $S$ and
# integrate over $t$. Integration by parts on the left side gives
#
# $$
# (\xi - \varphi(\theta))\,E[g(S)] = \xi e^{-\theta z} - \theta\,P\{W(S) = 0\}.
# $$
#
# At $\theta = \theta_0$ the left side is 0, which determines the unknown probability on the right. Therefore
#
# $$
# E_z[e^{-\theta W(S)}] = \frac{\xi}{\xi - \varphi(\theta)}
# \left( e^{-\theta z} - \frac{\theta e^{-\theta_0 z}}{\theta_0} \right). \tag{3}
# $$


# %%
def phi(theta: np.ndarray) -> np.ndarray:
    return theta - nu + nu * G.lst(theta)


def lst_W_at_S(z: float, theta: np.ndarray) -> np.ndarray:
    return xi / (xi - phi(theta)) * (np.exp(-theta * z) - theta * np.exp(-theta_0 * z) / theta_0)


# %% [markdown]
# ### The workload when the speed changes
#
# Suppose that a set-up starts at the level $y$ and is completed. Let $W_y$ be the workload at its end. Thus
# $W_y$ is distributed as $W(S)$, conditioned on the event that the queue has not emptied by the time $S$.
# This event has the probability $1 - \alpha(y)$. The expectation $E_y[e^{-\theta W(S)}]$ averages over all
# sample paths, including those on which the queue has emptied. Let $R$ be the contribution of the paths that
# have emptied. Subtracting $R$ and dividing by $1 - \alpha(y)$ gives
#
# $$
# E[e^{-\theta W_y}] = \frac{E_y[e^{-\theta W(S)}] - R}{1 - \alpha(y)} . \tag{1}
# $$
#
# A path that has emptied starts again from 0, and by the memoryless property the rest of $S$ is again
# exponential with rate $\xi$. So
#
# $$
# R = \alpha(y)\,E_0[e^{-\theta W(S)}] . \tag{2}
# $$
#
# Substituting (2) and (3) into (1) gives the paper's explicit formula:
#
# $$
# E[e^{-\theta W_y}] =
# \frac{\xi \left\{ \theta_0 e^{-\theta y} - \theta e^{-\theta_0 y} - \alpha(y)\,(\theta_0 - \theta) \right\}}
# {\theta_0\,(\xi - \varphi(\theta))\,(1 - \alpha(y))} .
# $$
#
# The paper stops here, because the LST determines the distribution function $K_y$ of $W_y$. Our formula (d)
# inverts the transform: $K_y$ has the density $k(y, x) / (1 - \alpha(y))$.


# %%
def R(y: float, theta: np.ndarray) -> np.ndarray:
    return alpha(y) * lst_W_at_S(0, theta)


def lst_W_y(y: float, theta: np.ndarray) -> np.ndarray:
    return (lst_W_at_S(y, theta) - R(y, theta)) / (1 - alpha(y))


def explicit_lst_W_y(y: float, theta: np.ndarray) -> np.ndarray:
    braces = theta_0 * np.exp(-theta * y) - theta * np.exp(-theta_0 * y) - alpha(y) * (theta_0 - theta)
    return xi * braces / (theta_0 * (xi - phi(theta)) * (1 - alpha(y)))


# %% tags=["hide-input"]
# Check (1), (2), (3) and the explicit transform against lc.Queue
until_S = Cycle(  # the plain queue until the time S, with a mode that records whether it has emptied
    high,
    {"not emptied": 1, "emptied": 1, "after S": 1},
    lc.Arrivals(nu, G, during=["not emptied", "emptied"]),
    lc.Switch("not emptied", "emptied", at_most=0),
    lc.Switch(["not emptied", "emptied"], "after S", rate=xi),
    lc.Switch("after S", "idle", at_most=0),
)
thetas = np.array([0.19, 0.47, 1.4])  # on both sides of the root theta_0


def solved_lst_at_S(*modes: str) -> np.ndarray:
    """The contribution to E[exp(-theta W(S))] of the paths that are in one of these modes at the time S."""
    return sum(xi * until_S.mean_time(mode) * until_S.workload_in(mode).lst(thetas) for mode in modes)


with paper.together(
    rf"For $y = {high}$ and $\theta = {thetas[1]}$, the LST of $W(S)$ is {lst_W_at_S(high, thetas)[1]:.3f}, "
    f"of which the paths that have emptied contribute {R(high, thetas)[1]:.3f}. Conditioning on the paths "
    f"that have not emptied gives {lst_W_y(high, thetas)[1]:.3f} for the LST of $W_y$."
):
    check("(3)", "the LST of $W(S)$", lst_W_at_S(high, thetas), solved_lst_at_S("not emptied", "emptied"))
    check(
        "(2)", "the contribution of the paths that have emptied", R(high, thetas), solved_lst_at_S("emptied")
    )
    check("(1)", "the LST of $W_y$", lst_W_y(high, thetas), at_switch.lst(thetas))
    check("Sec. 2.2", "the explicit LST of $W_y$", explicit_lst_W_y(high, thetas), at_switch.lst(thetas))

# %% [markdown]
# ### The length of the second part
#
# Let $C_2(y)$ be the length of a second part that starts at the level $y$. By Step 4 of the short derivation,
# its set-up runs for the mean time $(1 - \alpha(y)) / \xi$. To find the mean length of its fast stage, we
# need $E[W_y]$. We get this mean by computing in two ways how far the workload falls during the set-up. The
# workload falls at the mean rate $1 - \rho$, so by Wald's equation the mean fall is
# $(1 - \rho)(1 - \alpha(y)) / \xi$. On the other hand, the workload starts at $y$. It ends at $W_y$ if the
# set-up is completed, and at 0 otherwise. So the mean fall is also $y - (1 - \alpha(y))\,E[W_y]$. Equating
# these two expressions gives
#
# $$
# E[W_y] = \frac{y}{1 - \alpha(y)} - \frac{1 - \rho}{\xi} .
# $$
#
# If we take $1 / M$ as the unit of time, the fast stage becomes a plain queue with the load $\rho / M$. We
# apply (A.7) to that queue and convert back to the original unit of time. This shows that the stage has the
# mean length $E[W_y] / (M - \rho)$. The fast stage takes place with probability $1 - \alpha(y)$, so
#
# $$
# E[C_2(y)] = (1 - \alpha(y)) \left( \frac{1}{\xi} + \frac{E[W_y]}{M - \rho} \right).
# $$


# %%
def mean_W_y(y: float) -> float:
    return y / (1 - alpha(y)) - (1 - rho) / xi


def mean_C2_from(y: float) -> float:
    return (1 - alpha(y)) * (1 / xi + mean_W_y(y) / (M - rho))


fast_stage = from_high.mean_time("fast") / from_high.probability_of("fast")

with paper.together(
    f"From the level {high}, the system empties in {mean_C2_from(high):.1f} time units on average, whereas "
    f"the plain queue needs {mean_T(high):.1f}."
):
    check("Sec. 2.2", "the mean length of the fast stage", mean_W_y(high) / (M - rho), fast_stage)
    check("Sec. 2.2", "$E[C_2(y)]$", mean_C2_from(high), from_high.mean_time("set-up", "fast"))
    paper.compare("the plain queue", mean_T(high), never_fast.mean_time("set-up", "fast"), against="lc.Queue")

# %% [markdown]
# ### The occupation density of the second part
#
# Suppose first that the speed never changes. Start the plain queue at the level $y$, and let $D_{yx}$ be the
# number of times that it downcrosses $x$ before it empties. There is now no upper boundary, so we let
# $\lambda \to \infty$ in (A.1), and use the fact that $H(\lambda)$ tends to $1 / (1 - \rho)$. In the limit,
# $P(y, x) = 1 - H(x - y) / H(x)$ is the probability of at least one downcrossing. After each downcrossing the
# path is just below $x$, and the probability that it makes no further one is $1 - P(x, x) = 1 / H(x)$. So for
# $n \ge 1$,
#
# $$
# P\{D_{yx} = n\} = \left( 1 - \frac{H(x - y)}{H(x)} \right) \left( 1 - \frac{1}{H(x)} \right)^{n - 1}
# \frac{1}{H(x)} . \tag{A.3}
# $$
#
# The mean of this distribution is $N(y, x) = H(x) - H(x - y)$.


# %%
def distribution_of_D(n: np.ndarray, y: float, x: float) -> np.ndarray:
    return (1 - H(x - y) / H(x)) * (1 - 1 / H(x)) ** (n - 1) / H(x)


def N(y: float, x: ArrayLike) -> np.ndarray:
    return H(x) - H(x - y)


# %% tags=["hide-input"]
# Check (A.3) against simulated paths, and its mean against lc.Queue
numbers = np.arange(1, 6)
frequencies = average(count_downcrossings(low, 1.9) == numbers)

with paper.together(
    f"On its way from {high} to 0, the plain queue downcrosses the level {levels[1]} on average "
    f"{N(high, levels[1]):.2f} times."
):
    paper.check("(A.3)", "the distribution of $D_{yx}$", distribution_of_D(numbers, low, 1.9), frequencies)
    check("(A.3)", "the mean of $D_{yx}$", N(high, levels), never_fast.occupation(levels, "set-up", "fast"))

# %% [markdown]
# Now we correct for the change of speed. Suppose that the speed changes when the workload is $w$. If the
# speed had stayed at 1, the rest of the busy period would have had the occupation density $H(x) - H(x - w)$.
# So we subtract this function from $N(y, x)$. In its place we add the occupation density of the fast stage.
# That stage downcrosses $x$ on average $H_M(x) - H_M(x - w)$ times, and dividing this number by the speed $M$
# gives its occupation density. (The paper writes $H_{\rho'}$ for $H_M$.)
#
# With the abbreviation $\Delta = H_M / M - H$, the correction is $\Delta(x) - \Delta(x - w)$. The speed
# changes with probability $1 - \alpha(y)$, and then $w$ has the distribution $K_y$. So a second part that
# starts at $y$ has the occupation density
#
# $$
# \begin{aligned}
# n_2(y, x) &= N(y, x) \\
# &\quad + (1 - \alpha(y)) \left( \Delta(x) - \int_0^x \Delta(x - w)\,dK_y(w) \right).
# \end{aligned} \tag{5}
# $$


# %%
def Delta(x: ArrayLike) -> np.ndarray:
    return H_M(x) / M - H(x)


def n_2(y: float, x: float) -> float:
    def integrand(w: np.ndarray) -> np.ndarray:
        return Delta(x - w) * k(y, w) / (1 - alpha(y))

    # The density of K_y jumps at y, so we split the integral there.
    return N(y, x) + (1 - alpha(y)) * (Delta(x) - integral(integrand, 0, min(x, y), x))


second_part = [n_2(high, x) for x in levels]

with paper.together(
    f"For a second part that starts at {high}, the occupation density at the level {levels[1]} is "
    f"{second_part[1]:.2f}. Without the speed-up it would be {N(high, levels[1]):.2f}."
):
    check("(5)", "the occupation density", second_part, from_high.occupation(levels, "set-up", "fast"))
    without_speed_up = never_fast.occupation(levels, "set-up", "fast")
    paper.compare("the plain queue", N(high, levels), without_speed_up, against="lc.Queue")

# %% [markdown]
# ### Putting the parts together
#
# It remains to average over the starting level $Y$, which has the density $r(y - \lambda)$:
#
# $$
# E[C_2] = \int_\lambda^\infty E[C_2(y)]\,r(y - \lambda)\,dy ,
# $$
#
# $$
# f_2(x) = \frac{1}{E[C_2]} \int_\lambda^\infty n_2(y, x)\,r(y - \lambda)\,dy . \tag{4}
# $$
#
# We now know every term in the formula for $F(x)$ at [the start of this appendix](#The-plan). The next cell
# computes the density $F'$. Our code for the theorem took the distributions of $Y$ and $Z$ from `lc.Queue`,
# but this cell uses only formulas.


# %%
def average_over_Y(g: Callable, kink: float = 0) -> float:
    weighted = np.vectorize(lambda y: g(y) * r(y - lam))
    return integral(weighted, lam, max(lam, kink), 20)  # r is negligible beyond 20


def mean_C2() -> float:
    return average_over_Y(mean_C2_from)


def f_2(x: float) -> float:
    return average_over_Y(lambda y: n_2(y, x), kink=x) / mean_C2()


def mean_C() -> float:
    return p * mean_C1() + q * mean_C2() + 1 / nu


def density_by_parts(x: float) -> float:
    first_part = p * mean_C1() * f_1(x) if x <= lam else 0
    return (first_part + q * mean_C2() * f_2(x)) / mean_C()


# %% tags=["hide-input"]
# Check these formulas against lc.Queue, for the example and in overload
def check_density() -> None:
    time_after = cycle.mean_time("set-up", "fast")
    density_after = cycle.occupation(levels, "set-up", "fast") / time_after
    either_side = levels[1::2]  # one level below the threshold, and one above it
    check("Sec. 2.2", "$E[C_2]$", mean_C2(), time_after / cycle.probability_of("set-up"))
    check("(4)", "the density $f_2$", [f_2(x) for x in levels], density_after)
    check("Sec. 2", "$E[C]$ as a sum over the parts", mean_C(), 1 / (nu * X.cdf(0)))
    check("Sec. 2", "the density $F'$", [density_by_parts(x) for x in either_side], X.pdf(either_side))

    heavy = formulas_at(nu=heavy_rate)
    solved = cycle_of(overloaded, first_job=high).occupation(levels, "set-up", "fast")
    check(
        "(5)",
        "the occupation density in overload",
        [heavy.n_2(high, x) for x in levels],
        solved,
        extended=True,
    )
    solved = overloaded.as_queue().workload.pdf(1.3)
    check("Sec. 2", "the density $F'$ in overload", heavy.density_by_parts(1.3), solved, extended=True)


with paper.together(
    f"The paper's formulas give the same density as the theorem, and the same mean cycle of {mean_C():.2f}. "
    "The paper's final formulas also hold in overload, although its derivation does not cover that case."
):
    check_density()

# %% [markdown]
# ## Appendix B. Accurate computation in overload
#
# In overload the formulas are correct, but they subtract nearly equal numbers and so lose their digits. This
# effect is called *catastrophic cancellation*. For $\rho > 1$, the equation $\varphi(\theta) = 0$ has a
# positive root $\theta_*$. The transform $1 / \varphi$ of $H$ has a pole there, so $H(x)$ grows like
# $e^{\theta_* x}$. The occupation densities do not grow, so $n_1$ and $n_S$ are small differences of huge
# terms. A floating-point number holds about 16 digits, and all of them are lost when $e^{\theta_* x}$ reaches
# $10^{16}$.
#
# Solving the Volterra equations (a) numerically does not help. The source of the first equation has the
# positive term $\bar G$ and the negative term $-q$. The source of the second equation also has one term of
# each sign. Each term alone would give a solution that grows like $e^{\theta_* x}$, so again two huge numbers
# must cancel. The remedy, which [Foundations](foundations.py#The-growing-exponential) explains, is to count
# the upcrossings in a different way.
#
# In overload, the workload of the plain queue drifts upwards and may never come back down. What is the
# probability that it ever falls by a distance $h$? We can read the answer from (d), which says that the
# workload falls from $h$ to 0 during a set-up with probability $e^{-\theta_0 h}$. If we let $\xi \to 0$, the
# set-up becomes infinitely long, and $\theta_0$ tends to $\theta_*$. So the answer is $e^{-\theta_* h}$.
#
# Now fix a level, and suppose that a job arrives when the workload is a distance $h$ below it. The job causes
# an upcrossing if $U > h$, and the workload must then fall by $U - h$ to return to the level. The probability
# that both of these things happen is
#
# $$
# d(h) = E[e^{-\theta_* (U - h)}\,1_{\{U > h\}}].
# $$
#
# If we count only the upcrossings after which the workload returns, we get new crossing equations, which
# contain $d$ instead of $\bar G$. In the new equations, no term of the source produces exponential growth. To
# see why, write a crossing equation as $n = s + \kappa * n$. The given function $\kappa$ is called the
# *kernel*. The term $\kappa * n$ is a weighted sum of the values of $n$ at lower levels, and the total weight
# cannot exceed the integral of $\kappa$. So if the source $s$ is bounded, $n$ can grow exponentially only if
# the integral of the kernel exceeds 1. The old kernel $\nu \bar G$ has the integral $\rho > 1$. The new
# kernel $\nu d$ has the integral $\nu\,(1 - \tilde G(\theta_*)) / \theta_*$, which is 1 because
# $\varphi(\theta_*) = 0$.
#
# ### The normal stage
#
# Let $u(x)$ be the mean number of downcrossings of $x$ in a busy period of the plain queue. (In overload, a
# busy period may never end.) Since the speed is 1, $u$ is also the occupation density of the busy period. To
# count the downcrossings of $x$, we count the upcrossings after which the workload returns to $x$. The mean
# number of these upcrossings is $d(x)$ for the first job, plus $\nu\,(d * u)(x)$ for the later jobs. So
# $u = d + \nu d * u$.
#
# To obtain $n_1$ from $u$, we must subtract the downcrossings of $x$ that occur after the workload has passed
# the threshold. To get from above the threshold to a level $x < \lambda$, the workload must first downcross
# $\lambda$, and a busy period has $u(\lambda)$ such downcrossings on average. After each of them, the
# workload stays in the interval $(0, \lambda]$ for a while. By (A.2) with $y = \lambda$, it downcrosses $x$
# on average $H(x) / H(\lambda)$ times before it leaves that interval. (We may use (A.2) in overload, because
# we derived it from the exit formula, which holds at any load.) So
#
# $$
# n_1(x) = u(x) - u(\lambda)\,\frac{H(x)}{H(\lambda)} . \tag{f}
# $$
#
# This is still a difference, but neither term is large. In the code, `H.kernel` is $\nu d$, and
# `lc.march(kernel, source)` solves the Volterra equation with that kernel and source, from the level 0
# upwards. The solution is an `lc.Piecewise`, a function that is stored as a piecewise polynomial.
#
# We test (f) on the queue `overloaded`, which is the example with its arrival rate raised to `heavy_rate`. We
# choose a threshold so high that the paper's formula for $E[C_1]$ loses all its digits to rounding errors.


# %%
def normal_stage(nu: float, lam: float) -> lc.Piecewise:
    H = lc.ScaleFunction(nu, G)
    d = H.kernel * (1 / nu)
    u = lc.march(nu * d, source=d, end=2 * lam)  # (f) needs u up to lam, so any later end will do
    return lc.fit(lambda x: u(x) - u(lam) * H(x) / H(lam), end=lam)


high_threshold = 130.0
demanding = replace(overloaded, threshold=high_threshold)
normal_time = normal_stage(heavy_rate, high_threshold).integral()

with paper.together(
    f"With the threshold {high_threshold:g}, a cycle spends {normal_time:.1f} time units in the normal stage "
    "on average."
):
    check("(f)", "the normal stage", normal_time, cycle_of(demanding).mean_time("normal"), extended=True)

# %% [markdown]
# ### The set-up
#
# During the set-up, we count an upcrossing of a level only if the workload returns to that level before the
# set-up is completed. The probability that the workload falls by a distance $h$ while the set-up is still
# running is $\alpha(h) = e^{-\theta_0 h}$. So we replace $\theta_*$ by $\theta_0$ in the definition of $d$,
# and call the new function $d_\xi$. The crossing equation for the set-up is then
#
# $$
# n_S = s + \nu d_\xi * n_S . \tag{g}
# $$
#
# The source $s(x)$ is the probability that, in a given cycle, a set-up starts above $x$ and is still running
# when the workload comes down to $x$. There are two cases.
#
# - For $x \ge \lambda$, the job that starts the set-up must jump over $x$. It is either the first job of the
#   cycle or a later job of the normal stage, so $s = d_\xi + \nu d_\xi * n_1$.
# - For $x < \lambda$, the workload must first come down to $\lambda$, and then fall by a further
#   $\lambda - x$. So $s(x) = s(\lambda)\,e^{-\theta_0 (\lambda - x)}$.
#
# ### The fast stage
#
# The third equation of (a) has no negative term, so we can solve it as it stands. Its source is
# $q\,P\{Z > x\}$. A running set-up is completed at the rate $\xi$, so this source equals
# $\xi \int_x^\infty n_S(y)\,dy$. The argument `speed` of `lc.march` is the factor $M$ on the left side of the
# equation.
#
# Finally, we must turn the occupation densities into a distribution. The stationary workload equals 0 with
# positive probability, so its distribution has an *atom* at 0. The function `lc.normalise` takes two
# arguments: the function $n_1 + n_S + n_F$, and the mean idle time $1 / \nu$ as `atom`. It divides both
# arguments by $E[C] = 1 / \nu + \int_0^\infty (n_1 + n_S + n_F)\,dx$.
#
# The class `lc.DelayedSpeedUp` uses the method of this appendix. We check (g) on the fixed example, and the
# whole method on the overloaded queue with the high threshold.


# %%
def setup_stage(nu: float, lam: float) -> lc.Piecewise:
    H_xi = lc.ScaleFunction(nu, G, killing_rate=xi)
    d_xi = H_xi.kernel * (1 / nu)
    s_above = d_xi + lc.convolve(nu * d_xi, normal_stage(nu, lam))
    s_below = lc.fit(lambda x: s_above(lam) * np.exp(-H_xi.root * (lam - x)), end=lam)
    return lc.march(nu * d_xi, source=s_below + s_above.between(lam, np.inf))


def workload_by_stages(nu: float, lam: float) -> lc.Distribution:
    setup = setup_stage(nu, lam)
    fast = lc.march(nu * G.tail, source=xi * setup.tail, speed=M)  # setup.tail integrates from x to infinity
    return lc.normalise(normal_stage(nu, lam) + setup + fast, atom=1 / nu)


by_stages = workload_by_stages(heavy_rate, high_threshold)
wide_levels = np.array([1.3, 70, high_threshold, 134, 150])

with paper.together(
    f"In overload with the threshold {high_threshold:g}, the workload is above the threshold for "
    f"{by_stages.sf(high_threshold):.1%} of the time."
):
    solved_setup = cycle.occupation(levels, "set-up")
    check("(g)", "the set-up stage", setup_stage(nu, lam)(levels), solved_setup, extended=True)
    solved_tail = demanding.as_queue().workload.sf(wide_levels)
    check("(a)", "the tail of the workload", by_stages.sf(wide_levels), solved_tail, extended=True)

# %% tags=["hide-input"]
# Plot the rounding error of the paper's formula
heavy_H = lc.ScaleFunction(heavy_rate, G)
rise_per_digit = math.log(10) / heavy_H.root


def draw_rounding() -> Figure:
    thresholds = np.linspace(10, high_threshold, 13)
    true = np.array(
        [cycle_of(replace(overloaded, threshold=level)).mean_time("normal") for level in thresholds]
    )
    cases = [formulas_at(nu=heavy_rate, lam=level) for level in thresholds]
    printed = np.array([case.p * case.mean_C1() for case in cases])
    stable = np.array([normal_stage(heavy_rate, level).integral() for level in thresholds])
    term = heavy_H(thresholds) / heavy_rate  # the size of the two terms that cancel
    bound = rounding_bound(term, term, accuracy=1e-12)
    with paper.quiet():
        paper.compare("the paper's formula, within its rounding error", printed, true, rounding=bound)
        paper.compare("formula (f)", stable, true)
        growth = heavy_H(high_threshold + rise_per_digit) / heavy_H(high_threshold)
        paper.compare("the growth of the terms that cancel", growth, 10)

    fig, (left, right) = plt.subplots(1, 2)
    left.axhspan(1, 1e6, color="C6", alpha=0.12, linewidth=0)
    left.text(12, 30, "no correct digit")
    left.plot(thresholds, np.maximum(abs(printed / true - 1), 1e-16), label="the paper's formula", **FORMULA)
    left.plot(
        thresholds, np.maximum(abs(stable / true - 1), 1e-16), label="the method of this appendix", **LIBRARY
    )
    left.set(xlabel=r"threshold $\lambda$", ylabel=r"relative error of $p\,E[C_1]$", yscale="log")
    left.set_ylim(5e-17, 1e6)
    x = np.linspace(0.01, 1.2 * high_threshold, 600)
    right.plot(x, by_stages.pdf(x), **LIBRARY)
    right.axvline(high_threshold, color="C6", linestyle=":", linewidth=1, label=r"threshold $\lambda$")
    right.set(xlabel="workload $x$", ylabel="density", ylim=(0, None))
    fig.legend(loc="outside upper center", ncols=3)
    return fig


paper.figure(
    draw_rounding(),
    "rounding",
    f"The example at the load {heavy_rate * G.mean():.2f}. Left: the error in the mean time of the normal "
    "stage, measured against `lc.Queue`. Formula (f) stays accurate, but the paper's formula loses one "
    f"more digit each time the threshold rises by {rise_per_digit:.1f}. Right: the density of the workload "
    f"for the threshold {high_threshold:g}. Below the threshold the density is nearly flat, because the "
    "workload climbs and falls at steady rates.",
)

# %% [markdown]
# ## Errata

# %% tags=["hide-input"]
# List the minor points, and check the formulas for jobs of a constant size
paper.errata_note(
    "We found no error in the paper's formulas, and only one slip of wording. However, the paper makes two "
    r"assumptions that it does not state. The first is that $G(\lambda) > 0$, so that not every job exceeds "
    r"the threshold $\lambda$. The second is that the distribution $G$ of the job size has a density. This "
    "second assumption fails if $G$ has an *atom*, which is a single value with positive probability. For "
    "example, it fails if all jobs have the same size. The table below shows how to adapt the formulas "
    "when either assumption fails."
)
paper.errata_note(
    "The table uses the following notation. The function $H$ is the scale function, and $q$ is the "
    "probability that a cycle passes the threshold. The first part of a busy period is the normal stage, "
    "and has the length $C_1$. The second part consists of the set-up and the fast stage, and has the "
    "length $C_2$. The workload has the densities $f_1$ and $f_2$ during these two parts."
)
paper.minor_points(
    [
        (
            "Sec. 2.2, (4)",
            "scope",
            "The formulas for $E[C_2]$ and $f_2$ average over the overshoot $L$ by integrating with its "
            "density $r$.",
            r"If $G$ has an atom above $\lambda$, then $L$ has an atom too. The averages must then include "
            "that atom.",
            False,
        ),
        (
            "Sec. 2, 2.1, (A.4)",
            "scope",
            r"The formulas for $q$ and $E[C_1]$ contain the derivative $H'(\lambda)$.",
            r"If $G$ has an atom at $\lambda$, then $H$ has a corner there, and we must take the "
            "derivative from the right.",
            False,
        ),
        (
            "Sec. 2.1",
            "scope",
            r"The formulas for $E[C_1]$ and $f_1$ have $p = G(\lambda)$ in the denominator.",
            r"If $p = 0$, no cycle has a first part. We then put $p\,E[C_1] = 0$ and $q = 1$.",
            False,
        ),
        (
            "before (5)",
            "wording",
            "The paper says that the fast stage starts at the level $y$.",
            "The level $y$ is where the set-up starts. The fast stage starts at the level $W_y$, where "
            "the set-up ends. Formula (5) itself is correct.",
            False,
        ),
    ]
)


def check_constant_jobs() -> None:
    # A job of size lambda does not pass the threshold, unless a second job arrives during its service.
    at_threshold = formulas_at(G=lc.Deterministic(lam))
    second_job = -math.expm1(-nu * lam)
    found = [at_threshold.q, at_threshold.mean_C1()]
    statement = r"$q$ and $E[C_1]$ for jobs of size $\lambda$"
    paper.check(
        "Sec. 2.1",
        statement,
        found,
        [second_job, second_job / nu],
        against="a direct argument",
        extended=True,
    )

    # With larger jobs, p = 0 and Y is the job size. H then has kinks, which lc.fit finds.
    size = 2.3
    either_side = np.array([1.3, 3.9])
    large = formulas_at(G=lc.Deterministic(size), integral=lambda g, *ends: lc.fit(g, ends[-1]).integral())
    occupation = np.array([large.n_1(x) + large.q * large.n_2(size, x) for x in either_side])
    density = occupation / (large.q * large.mean_C2_from(size) + 1 / nu)
    solved = replace(example, service=size).as_queue().workload.pdf(either_side)
    check(
        "Sec. 2.2", r"the density for jobs of a constant size above $\lambda$", density, solved, extended=True
    )


with paper.together(
    "We checked these corrections on two queues whose jobs have a constant size. In one the size equals "
    "the threshold, and in the other it is larger."
):
    check_constant_jobs()

# %% [markdown]
# ## Ledger
#
# The ledger lists the paper's statements and our extensions of them. Each row starts with a section or
# equation of the paper, or with the letter of one of our formulas. Our formulas (a), (d), (f) and (g) go
# beyond the paper, so they have the verdict "extended".

# %% tags=["hide-input"]
# Enter the steps that no code checks, and show the ledger
paper.derived("(A.5)", "$T_y$ as $y$ plus busy periods; (A.6) and (A.7) test its LST and its mean")
paper.derived("Sec. 2.2", "$C_2(y)$ as a set-up followed by a fast stage")
paper.finish()

# %% [markdown]
# ## Limiting cases and their tests
#
# The paper states no limiting cases of its final result, so the list below is ours. Each case links to the
# test that checks it, which `make test-all` runs.
#
# - With $M = 1$, which Section 1 of the paper allows, the model is the ordinary M/G/1 queue
#   ([test](../tests/papers/test_delayed_speed_up.py#test_equal_speeds_give_mg1)).
# - If $\rho < 1$ and the threshold $\lambda$ tends to infinity, the model tends to the ordinary M/G/1 queue.
#   The paper takes this limit to obtain (A.3)
#   ([test](../tests/papers/test_delayed_speed_up.py#test_an_infinite_threshold_gives_mg1)).
# - As the mean set-up time grows, the model also tends to the ordinary M/G/1 queue if $\rho < 1$
#   ([test](../tests/papers/test_delayed_speed_up.py#test_an_infinite_setup_time_gives_mg1_below_load_one)).
#   In overload, the mean workload grows in proportion to the mean set-up time
#   ([test](../tests/papers/test_delayed_speed_up.py#test_in_overload_the_workload_grows_like_the_setup_time)).
# - As the mean set-up time tends to 0, the model tends to the $P_\lambda^M$ policy without a delay
#   ([test](../tests/papers/test_delayed_speed_up.py#test_a_vanishing_setup_time_gives_an_immediate_speed_up)).
# - Without a delay and with $\lambda \to 0$, the model tends to the M/G/1 queue with the constant speed $M$
#   ([test](../tests/papers/test_delayed_speed_up.py#test_no_setup_and_a_vanishing_threshold_give_mg1_at_the_fast_speed)).
#
# A [test of normalisation](../tests/papers/test_normalisation.py#test_density_and_atoms_have_mass_one)
# checks that the stationary distribution of this model has total probability 1.
#
# ## References
#
# Our copy of the paper lacks its list of references, so we can give only the authors that its text names, and
# the results that it attributes to them. We have not read these works. The paper quotes (3), (A.1) and the
# distribution of the overshoot without proof, so the proofs on this page are ours.
#
# - Brill and Posner, and Cohen, for the level-crossing argument.
# - Bae et al., for the probability (A.1) and the distribution of the overshoot.
# - Boxma et al., for the transform (3).
# - Ross, for the renewal-reward theorem and Wald's equation.
# - Wolff, for the LST of a busy period.
#
# [Two-stage service](two_stage.py) studies a related but different policy in the G/M/1 queue. Its server also
# keeps a second speed until the system is empty. However, its threshold applies to the number of customers
# and not to the workload, and the speed changes without a set-up time.
