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
# # A server that picks its speed at arrivals
#
# This notebook follows R. Bekker and O. J. Boxma, *An M/G/1 queue with adaptable service speed* (Eindhoven
# University of Technology and CWI; our copy names no journal or year). We keep most of the paper's symbols
# and its equation numbers, although we take the equations in a different order. Section numbers also refer to
# the paper. Equations labelled with a letter are ours.
#
# A server that speeds up when it is congested can run slowly, and cheaply, the rest of the time. In practice,
# however, a controller often learns the backlog only when a job comes in. So suppose that the server looks at
# its backlog just after each arrival, picks a speed, and keeps that speed until the next arrival.
# **How much work is in the system in the long run?**
#
# ## The rules
#
# The model is an M/G/1 queue: jobs arrive in a Poisson process of rate $\lambda$, their sizes are independent
# with a general distribution, and there is one server. The size $B$ of a job is the amount of work that it
# brings, and $\beta$ is its mean. The *workload* is the total unfinished work in the system.
#
# An arriving job finds a workload $W$ and raises it to $S = W + B$. The server then compares $S$ with a
# threshold $K$. Until the next arrival it works at the *slow* speed $r_1$ if $S \le K$, and at the *fast*
# speed $r_2$ if $S > K$.
#
# The load at speed $r_i$ is $\rho_i = \lambda \beta / r_i$. The queue is stable if $\rho_2 < 1$, whatever
# $\rho_1$ is, because a large workload is always served at the fast speed. If $\rho_1 > 1$, the slow speed
# cannot keep up with the arrivals, and we call it *overloaded*. We will often compare this model with the
# *ordinary* M/G/1 queue, whose server never changes its speed.
#
# The computations use this project's library, `levelcross`, which we import as `lc`. You can change the
# parameters below. (They also allow [more than two speeds](#Any-number-of-speeds), a case that we treat
# later.) The default job size is lognormal: its logarithm is normal, with mean 0 and standard deviation 0.8.
# With the default values, the slow speed is overloaded. The [glossary](../docs/glossary.md) explains the
# standard terms that we use.

# %% tags=["parameters"]
# To run with other values, put them in a file: make adaptable_speed PARAMS=my.yaml
# If you save a change here instead, `make` will overwrite the committed figures.
from typing import Union

arrival_rate: float = 0.9
service: Union[str, float] = "lognorm(0.8)"  # the distribution of the job size
thresholds: list[float] = [3.0]  # in increasing order; the list may be empty
speeds: list[float] = [1.0, 2.0]  # one more than the thresholds; the last may be inf (infinity)
customers: int = 1_000_000  # the number of jobs to simulate
seed: int = 1

# %%
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial

import levelcross as lc
from levelcross.publishing import Paper

paper = Paper("adaptable_speed", customers=customers)  # shows and records the results

# %% tags=["hide-input"]
# Import the plotting tools, and plot a sample path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy import interpolate, optimize

from levelcross.publishing import FORMULA, LIBRARY, literal, plot_estimate

THRESHOLD: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1}


def plot_path(ax: Axes, path: Any, slow: float, labels: tuple[str, str]) -> None:
    """Plot a sample path, with a second colour wherever the server works at a speed other than `slow`."""
    ax.plot(path.time, path.level, color="C0", linewidth=1.3, label=labels[0])
    starts = np.flatnonzero((path.speed[:-1] != slow) & (np.diff(path.level) < 0))
    corners = np.column_stack([starts, starts + 1, starts + 1])
    if len(starts):
        segments = path.level[corners] * [1, 1, np.nan]  # a NaN ends each segment
        ax.plot(path.time[corners].ravel(), segments.ravel(), color="C1", label=labels[1])
    ax.set(xlabel="time", ylabel="workload")
    ax.grid(False)


def draw_path() -> Figure:
    model = lc.AdaptableSpeed(arrival_rate=0.9, service=lc.Erlang(2, 1.5), thresholds=[3], speeds=[1, 2])
    path = lc.sample_path(model, customers=16, seed=1)
    fig, ax = plt.subplots(figsize=(7.5, 2.4))
    plot_path(ax, path, slow=1, labels=("slow speed $r_1$", "fast speed $r_2$"))
    label = "workload $S$ after an arrival"
    ax.plot(path.customers.arrival, path.customers.after, "o", color="black", markersize=3, label=label)
    ax.axhline(3, label="threshold $K$", **THRESHOLD)
    fig.legend(loc="outside upper center", ncols=4)
    return fig


paper.figure(
    draw_path(),
    "path",
    "A sample path of the workload. The height of each dot decides the speed until the next arrival. A "
    "fast server stays fast when the workload drops below the threshold, so the current workload alone "
    "does not tell us the current speed. Jumps and idle periods are drawn in the colour of the slow speed.",
)

# %% [markdown]
# ## The answer
#
# The paper finds the stationary distribution of the workload, for any distribution of the job sizes. In
# words, its theorem says the following.
#
# - **Below the threshold,** the workload's distribution function (cdf) has two terms. The first is a multiple
#   of the cdf in the ordinary queue at the *slow* speed. (We will see what replaces that cdf if the slow
#   speed is overloaded.) The second is a correction, which is needed because the server is sometimes fast
#   below the threshold.
# - **Above the threshold,** the first term is a multiple of the cdf in the ordinary queue at the *fast*
#   speed. The second term is again a correction, which is needed because the server does not always work at
#   the fast speed.
#
# Poisson arrivals see time averages, a property known as PASTA. So the workload $W$ that a job finds has the
# same distribution as the workload at a random time, and we write $W$ for both.
#
# Let us first look at this distribution, which the library computes as `queue.workload`. Its methods are
# named as in SciPy: `cdf`, `pdf` for the density, `sf` for the tail $P(W > x)$, and `ppf` for a quantile.

# %%
jobs = lc.parse_law(str(service))  # turns the text into a distribution, of the type lc.Law
queue = lc.AdaptableSpeed(
    arrival_rate=arrival_rate,
    service=jobs,
    thresholds=thresholds,
    speeds=speeds,
)
idle = queue.workload.cdf(0)
p99 = queue.workload.ppf(0.99)
paper.say(f"The system is empty {idle:.1%} of the time. The workload's 99th percentile is {p99:.3g}.")

# %% tags=["hide-input"]
# Plot the workload and tabulate the time at each speed, and check both by simulation
offered = arrival_rate * jobs.mean()
median, reach = queue.workload_after_arrival.ppf([0.5, 0.997])
heavy_tail = reach > 100 * median > 0
grid = np.geomspace(median / 10, reach, 301) if heavy_tail else np.linspace(0, reach or jobs.scale, 301)
marked = grid[25::50]
with paper.caveats() as cautions:
    run = lc.simulate(queue, customers=customers, seed=seed)
    simulated_tail = run.workload.sf(marked)
    simulated_fractions = run.speed_fractions
    simulated_summary = run.workload.sf([0, p99])
if not cautions:
    with paper.quiet():
        paper.compare("the tail of the workload", queue.workload.sf(marked), simulated_tail)
        paper.compare("the time at each speed", queue.speed_fractions, simulated_fractions)
        paper.compare("the idle time and the percentile", [1 - idle, min(0.01, 1 - idle)], simulated_summary)


def ordinary_path(arrivals: Any, sizes: Any, speed: float) -> tuple[list[float], list[float]]:
    """The times and levels of the corners in the ordinary queue's sample path, for the given jobs."""
    time = [0.0]
    level = [0.0]
    for arrival, size in zip(arrivals, sizes, strict=True):
        found = max(level[-1] - speed * (arrival - time[-1]), 0)
        time += [min(time[-1] + level[-1] / speed, arrival), arrival, arrival]
        level += [found, found, found + size]
    return time, level


def ordinary_tail(speed: float) -> np.ndarray:
    return lc.MG1(arrival_rate=arrival_rate, service=jobs, speed=speed).workload.sf(grid)


def plot_two_servers(ax: Axes) -> None:
    path = lc.sample_path(queue, customers=20, seed=seed)
    faster = f"at speed {speeds[-1]:g}" if len(speeds) == 2 else "at its other speeds"
    labels = (f"adaptable server, at speed {speeds[0]:g}", f"adaptable server, {faster}")
    plot_path(ax, path, speeds[0], labels)
    if speeds[0] < np.inf:
        corners = ordinary_path(path.customers.arrival, path.customers["size"], speeds[0])
        ax.plot(*corners, color="0.7", linewidth=1, zorder=1, label=f"constant speed {speeds[0]:g}")
    for index, level in enumerate(each for each in thresholds if each < 2 * path.level.max()):
        ax.axhline(level, label=None if index else "threshold", **THRESHOLD)
    ax.set(title="Two servers receive the same jobs", xlim=(0, path.customers.arrival.max()), ylim=(0, None))


def plot_tails(ax: Axes) -> None:
    ax.plot(grid, queue.workload.sf(grid), color="C0", label="adaptable server", **LIBRARY)
    plot_estimate(ax, marked, simulated_tail, color="C0", label="simulation, with 95% intervals")
    # An ordinary queue that is hardly ever empty is too near load 1 for a useful comparison.
    if thresholds and offered < np.inf and 1e-3 < idle < 1:
        average = offered / (1 - idle)
        if speeds[-1] < np.inf:
            with paper.quiet():
                by_fractions = np.average(speeds, weights=queue.speed_fractions)
                paper.compare("the average speed", average, by_fractions, rtol=1e-3)  # three digits are shown
        label = f"constant speed {average:.3g} (the average speed)"
        ax.plot(grid, ordinary_tail(average), color="0.35", linestyle="--", linewidth=1.3, label=label)
    if thresholds and speeds[-1] < np.inf:
        label = f"constant speed {speeds[-1]:g}"
        ax.plot(grid, ordinary_tail(speeds[-1]), color="0.15", linewidth=1, label=label)
    ax.set(title="The workload in the long run", xlabel="workload $x$", ylabel="$P(W > x)$", yscale="log")
    ax.set(xscale="log" if heavy_tail else "linear", ylim=(min(1e-3, (1 - idle) / 100 or 1), 1.5))


def draw_policy() -> Figure:
    fig, axes = plt.subplots(1, 2, figsize=(7.5, 3.8), gridspec_kw={"wspace": 0.08})
    plot_two_servers(axes[0])
    plot_tails(axes[1])
    for ax in axes:
        # Error bars are listed last by default, but belong next to the curve that they confirm.
        handles = sorted(
            ax.get_legend_handles_labels()[0],
            key=lambda handle: not handle.get_label().startswith(("adaptable", "simulation")),
        )
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(0, -0.2))
    return fig


paper.figure(
    draw_policy(),
    "policy",
    f"Jobs with the size distribution {literal(service)} bring {offered:.3g} units of work per unit of "
    "time. Left: the workload of the adaptable server, compared with that of a server that always works at "
    "the speed $r_1$. Right: the probability that the workload exceeds $x$, for the adaptable server and "
    "for ordinary queues. The circles are estimates from a simulation. The dashed curve is for an ordinary "
    "queue whose speed equals the adaptable server's average speed during busy periods.",
)
paper.table(
    pd.DataFrame(
        {
            "speed": speeds,
            "lc.AdaptableSpeed": queue.speed_fractions,
            "simulation": simulated_fractions.value,
            "standard error": simulated_fractions.stderr,
        }
    ),
    "speed_fractions",
    "The long-run fraction of time during which the server works at each speed. It is idle for the rest of "
    "the time. The standard error is that of the simulation.",
    digits=4,
)

# %% [markdown]
# With the default parameters, adapting the speed pays off. Large workloads are almost as rare as if the
# server were always fast. They are much rarer than in the queue of the dashed curve, whose server has the
# same average speed but never adapts.
#
# For convenience the paper calls $W$ the "waiting time" and $S$ the "sojourn time", but it points out that
# both are really amounts of work. The actual time that a job spends in the system is called its *response
# time*. It depends not only on $S$, but also on the speeds that later arrivals select. In the library,
# `queue.sojourn` is the distribution of the response time, and not the distribution of $S$.
#
# ### The theorem
#
# The main parts of the theorem are two functions and two constants. The functions come from ordinary M/G/1
# queues, and the constants are probabilities in our own queue.
#
# - $W_2(x)$ is the cdf of the workload in the ordinary queue at the fast speed.
# - $W_1(x)$ comes from the ordinary queue at the slow speed. We take the cdf of the workload in that queue
#   and divide it by $1 - \rho_1$, so that $W_1(0) = 1$. The result is called the
#   [scale function](foundations.py#The-scale-function). If $\rho_1 \ge 1$, the ordinary slow queue has no
#   steady state, but we will see that $W_1$ can still be defined.
# - $W(0)$ is the paper's notation for $P(W = 0)$, the probability that the system is empty.
# - $C_2$ is the probability that the system is empty and that the most recent arrival selected the fast
#   speed.
#
# We write $a_i = \lambda / r_i$ for the mean number of arrivals while one unit of work is done at speed
# $r_i$. A star denotes convolution: $(F * f)(x) = \int_0^x F(x - y) f(y)\,dy$.
#
# <blockquote>
#
# **Theorem** (Bekker and Boxma). Let $\rho_2 < 1$. In steady state, for $x \le K$,
#
# $$
# \begin{aligned}
# P(W \le x) = {} & W(0)\,W_1(x) \\
# & + \Big(1 - \frac{r_2}{r_1}\Big) C_2\,(W_1 * f)(x).
# \end{aligned} \tag{33}
# $$
#
# Here $f(x) = a_2 e^{a_2 x}$ up to $K$, and $f(x) = 0$ above $K$.
#
# Differentiating (33) gives the density of the workload below $K$. We split this density into two parts,
# according to the server's current speed. The *fast part* is $C_2 f(x)$. The rest is the *slow part*, which
# we call $\tilde s(x)$. Above $K$ the server is never slow, so there $\tilde s(x) = 0$.
#
# For $x > K$,
#
# $$
# \begin{aligned}
# P(W \le x) = {} & \frac{W(0)}{1 - \rho_2}\,W_2(x) \\
# & + \frac{1 - r_1/r_2}{1 - \rho_2}\,(W_2 * \tilde s)(x).
# \end{aligned}
# $$
#
# </blockquote>
#
# Here is the theorem in Python. `lc.fit(function, end)` approximates a function between 0 and `end` by
# polynomial pieces, and sets it to 0 above `end`. Such a fitted function has the type `lc.Piecewise`, and we
# can add, convolve and differentiate it. The method `between(a, b)` sets a fitted function to 0 outside the
# interval from `a` to `b`. The method `integral(x)` integrates it from 0 to `x`, and `integral()` integrates
# it over its whole range. The ordinary queue is `lc.MG1`, and `lc.ScaleFunction` computes $W_1$ from $a_1$
# and the job size distribution.


# %%
def workload_cdf(
    x: np.ndarray, lam: float, B: lc.Law, K: float, r1: float, r2: float, W0: float, C2: float
) -> np.ndarray:
    end = K + x.max()
    a2 = lam / r2
    rho2 = lam * B.mean() / r2
    W1 = lc.fit(lc.ScaleFunction(lam / r1, B), end)
    W2 = lc.fit(lc.MG1(arrival_rate=lam, service=B, speed=r2).workload.cdf, end)
    f = lc.fit(lambda y: a2 * np.exp(a2 * y), K)

    up_to_K = W0 * W1 + (1 - r2 / r1) * C2 * lc.convolve(W1, f)
    s_tilde = up_to_K.derivative().between(0, K) - C2 * f
    above_K = W0 * W2 + (1 - r1 / r2) * lc.convolve(W2, s_tilde)
    return np.where(x <= K, up_to_K(x), above_K(x) / (1 - rho2))


# %% [markdown]
# ### How the formulas are checked
#
# We try most formulas on one fixed example, which does not depend on the parameters above. Its job sizes have
# an Erlang distribution (a sum of three exponential phases). The reference values come from `lc.Queue`, a
# general numerical solver that is given only the rules of the model and uses none of the paper's formulas.
#
# In `lc.Queue` the server is always in some *mode*. Here there is one mode for each speed, and an idle server
# stays in the mode that it last had. The solver gives the fraction of time in each mode as `mode_fractions`,
# and the distribution of the workload in a given mode as `workload_in`. For now the solver also supplies the
# constants $W(0)$ and $C_2$, which we compute ourselves in the next section.
#
# The call `paper.compare` stops the notebook unless a value agrees with its reference. The function `check`,
# defined below, does the same and also records the result in the [ledger](#Ledger), a table of all the
# checked statements at the end of this notebook. In both calls, the argument `against` names the method that
# gave the reference value. (The method called *quadrature* is numerical integration.) `paper.together`
# reports several comparisons in one line marked ✓.
#
# The checks test the Python and not the typeset formula. To help you compare the two, we put the code below
# each formula and use the same symbols in both.

# %%
lam = 0.83
B = lc.Erlang(3, 2.3)  # three phases, each of rate 2.3
K = 2.9
r1 = 1.27
r2 = 3.7
a1 = lam / r1
a2 = lam / r2
rho1 = lam * B.mean() / r1
rho2 = lam * B.mean() / r2

example = lc.AdaptableSpeed(arrival_rate=lam, service=B, thresholds=[K], speeds=[r1, r2])
reference = example.as_queue()  # the same rules, declared to lc.Queue
check = partial(paper.check, against="lc.Queue")
W = reference.workload
S = reference.workload_after_arrival

low = np.array([0.4, 1.6, 2.7])  # levels below K at which we compare
high = np.array([3.2, 4.4, 7.1])  # and levels above K
levels = np.append(low, high)


# %%
def empty_at_speed(solved: lc.Queue, j: int) -> float:
    """The probability that the system is empty and the j-th speed was chosen last."""
    return solved.mode_fractions[f"speed {j}"] * solved.workload_in(f"speed {j}").cdf(0)


W0 = W.cdf(0)
C2 = empty_at_speed(reference, 2)
by_theorem = workload_cdf(levels, lam, B, K, r1, r2, W0, C2)
with paper.together(f"For {by_theorem[2]:.1%} of the time, the workload is at most {levels[2]}."):
    check("(33)", "the cdf of $W$", by_theorem, W.cdf(levels))

# %% [markdown]
# We now derive the theorem twice. The first derivation, by level crossing, is short, and it carries over to
# other models. The second is the paper's, by transforms. The long calculations of constants are in the
# appendices, which you can skip on a first reading.
#
# ## A short derivation by level crossing
#
# This section is ours, and uses the method of [Foundations](foundations.py). The idea is that in the long run
# the workload crosses any level $x$ downwards as often as it crosses it upwards. Equating the two rates gives
# an equation for the density $w(x)$ of the workload.
#
# **Upcrossings.** An arrival takes the workload over the level $x$ if $W \le x < S$. Call the probability of
# this event $U(x)$, so that upcrossings occur at the rate $\lambda U(x)$. There are two cases. A job that
# finds the system empty causes an upcrossing if its size exceeds $x$. A job that finds a workload $y$ between
# 0 and $x$ does so if its size exceeds $x - y$. By PASTA, the workload that it finds is 0 with probability
# $W(0)$, and otherwise has the density $w$. With $\bar B(x) = P(B > x)$, this gives
#
# $$
# U(x) = W(0)\,\bar B(x) + (\bar B * w)(x).
# $$
#
# **Downcrossings.** The workload can come down through $x$ at either speed. So we split its density as
# $w = w_1 + w_2$, where $w_i(x)\,dx$ is the fraction of time during which the workload lies in $(x, x + dx)$
# and the speed is $r_i$. (Despite the notation, $w_i$ is not the derivative of $W_i$.) During one
# downcrossing at the speed $r_i$, the workload spends the time $dx / r_i$ in that interval. So such
# downcrossings occur at the rate $r_i w_i(x)$. The balance of the crossings is therefore
#
# $$
# r_1 w_1(x) + r_2 w_2(x) = \lambda U(x). \tag{A}
# $$
#
# This is one equation for two unknown functions, so we need a second equation. Above $K$ the server is always
# fast, so the second equation is simply $w_1 = 0$.
#
# Below $K$, the server can be fast only if the workload has come down through $K$ since the last arrival.
# Downcrossings of $K$ occur at the same rate as upcrossings, which is $\lambda p$ with $p = U(K)$. After such
# a downcrossing, the workload goes on to cross $x$ if no job arrives for a further time $(K - x)/r_2$.
# Interarrival times are memoryless, so the probability of no arrival in that time is $e^{-a_2 (K - x)}$.
# **This probability does not depend on how high the workload was at the last arrival.** Hence, for $x \le K$,
#
# $$
# r_2 w_2(x) = \lambda p\,e^{-a_2 (K - x)}. \tag{B}
# $$


# %%
def density_at_speed(solved: lc.Queue, j: int, x: np.ndarray) -> np.ndarray:
    """The density w_j(x), as lc.Queue computes it."""
    return solved.mode_fractions[f"speed {j}"] * solved.workload_in(f"speed {j}").pdf(x)


def U(x: np.ndarray) -> np.ndarray:
    return W.cdf(x) - S.cdf(x)  # P(W <= x < S)


def fast_density(x: np.ndarray) -> np.ndarray:  # (B)
    return lam * U(K) * np.exp(-a2 * (K - x)) / r2


w1 = partial(density_at_speed, reference, 1)
w2 = partial(density_at_speed, reference, 2)
with paper.together(f"(A) and (B) hold, and {U(K):.1%} of the jobs take the workload over $K$."):
    paper.compare("(A)", lam * U(levels), r1 * w1(levels) + r2 * w2(levels), against="lc.Queue")
    paper.compare("(B)", fast_density(low), w2(low), against="lc.Queue")


# %% tags=["hide-input"]
# Plot the density of the workload, split by the current speed
def draw_by_speed() -> Figure:
    fig, ax = plt.subplots(figsize=(7.5, 2.8))
    x = np.linspace(0.001, 6, 400)
    fast, slow = ax.stackplot(x, w2(x), w1(x), colors=["C1", "C0"], alpha=0.5)
    (formula,) = ax.plot(x[x <= K], fast_density(x[x <= K]), **FORMULA)
    ax.axvline(K, **THRESHOLD)
    ax.text(K - 0.05, 0.97, "threshold $K$", transform=ax.get_xaxis_transform(), ha="right", va="top")
    ax.set(xlabel="workload $x$", ylabel="density $w(x) = w_1(x) + w_2(x)$", xlim=(0, 6))
    labels = [
        "$w_1$: the server is slow",
        "$w_2$: the server is fast",
        "$w_2$ by the exponential formula (B)",
    ]
    ax.legend([slow, fast, formula], labels)
    return fig


paper.figure(
    draw_by_speed(),
    "by_speed",
    "The density of the workload in the example, with its slow part stacked on top of its fast part. Below "
    "the threshold the fast part is an exponential function, whatever the distribution of the job sizes. "
    "To compute that function we need only one number, $p$, and no other information about the workload "
    "above $K$.",
)

# %% [markdown]
# ### Solving the level-crossing equation
#
# We can now eliminate $w_1$ and $w_2$. Let $r(x)$ be $r_1$ for $x \le K$ and $r_2$ for $x > K$. Above $K$,
# the left side of (A) is simply $r_2 w$. Below $K$, we replace $w_1$ by $w - w_2$, and then substitute (B)
# for $w_2$. The result is the **level-crossing equation**
#
# $$
# \begin{aligned}
# r(x)\,w(x) = {} & \lambda W(0)\,\bar B(x) + \lambda (\bar B * w)(x) \\
# & - p\,(r_2 - r_1)\,g(x),
# \end{aligned} \tag{C}
# $$
#
# where $g(x) = a_2 e^{-a_2 (K - x)}$ for $x \le K$, and $g(x) = 0$ above $K$. The last term accounts for the
# extra downcrossings of a server that is still fast below $K$. Without that term, (C) would describe a server
# that monitors the workload continuously, and slows down as soon as the workload drops to $K$.
#
# An equation of the form $r w = \lambda \bar B * w + h$ is a **Volterra equation of the second kind**. The
# function $\lambda \bar B$ is called its *kernel*, and the given function $h$ its *source*. The equation
# expresses $w(x)$ through the values of $w$ below $x$, so it can be solved numerically from 0 upwards. The
# function `lc.march` does that. The source of (C) contains the unknown constants $W(0)$ and $p$, but the
# equation is linear, so we can proceed as follows.
#
# 1. Set $W(0) = 1$ for the moment. Let $u$ be the solution for the source $\lambda \bar B$, and $v$ the
#    solution for the source $(r_2 - r_1)\,g$. Then $w = u - p\,v$.
# 2. The functions $u$ and $v$ jump at $K$, and we write $u(K)$ and $v(K)$ for their limits from above. To
#    find $p$, we apply (A) just above $K$, where the server is always fast. Since $U(K) = p$, we get
#    $r_2\,(u(K) - p\,v(K)) = \lambda p$. Hence $p = u(K) / (a_2 + v(K))$.
# 3. The distribution consists of the density $w$ and an *atom* (a point mass) of size $W(0)$ at 0. Rescale
#    $W(0)$, $p$ and $w$ so that the total probability is 1. The function `lc.normalise` does this.
#
# From $p$ we also get the theorem's second constant, $C_2$. By PASTA, $C_2$ is the probability that a job
# finds the system empty and that the previous job selected the fast speed. For this event, two things must
# happen between the two arrivals. First, the workload must come down through $K$. This has the probability
# $p$, because such downcrossings occur at the rate $\lambda p$, and arrivals at the rate $\lambda$. Second,
# the workload must fall from $K$ to 0 before the next job arrives, which has the probability $e^{-a_2 K}$. So
# $C_2 = p\,e^{-a_2 K}$.


# %%
def solve_by_crossings(B: lc.Law, K: float) -> tuple[lc.Distribution, float]:
    """The distribution of the workload, and the constant C2."""
    kernel = lam * B.tail  # B.tail is the function P(B > x)
    r = lc.Steps([K], [r1, r2])  # the step function r(x)
    g = lc.fit(lambda x: a2 * np.exp(-a2 * (K - x)), K)
    u = lc.march(kernel, source=lam * B.tail, speed=r)
    v = lc.march(kernel, source=(r2 - r1) * g, speed=r)
    p = u(K) / (a2 + v(K))
    workload = lc.normalise(u - p * v, atom=1)
    return workload, workload.cdf(0) * p * np.exp(-a2 * K)


crossing_W, crossing_C2 = solve_by_crossings(B, K)
crossing_W0 = crossing_W.cdf(0)
with paper.together(f"Level crossing gives $W(0)$ = {crossing_W0:.4f} and $C_2$ = {crossing_C2:.4f}."):
    check("(C)", "the cdf by level crossing", crossing_W.cdf(levels), W.cdf(levels))
    paper.compare("the constants", [crossing_W0, crossing_C2], [W0, C2], against="lc.Queue")

# %% [markdown]
# ### From the crossings to the theorem
#
# Since $C_2 = p\,e^{-a_2 K}$, equation (B) says that $w_2 = C_2 f$ below $K$, as the theorem claims. The rest
# of the density is $w_1$, which the theorem calls $\tilde s$. We can now get two expressions for
# $w = w_1 + w_2$. Dividing (A) by $r_1$ gives the first line below, and dividing it by $r_2$ gives the
# second.
#
# $$
# \begin{aligned}
# w &= a_1 U + (1 - r_2/r_1)\,w_2, \\
# w &= a_2 U + (1 - r_1/r_2)\,w_1.
# \end{aligned}
# $$
#
# The ordinary queue has only one speed $r_i$, so its balance of crossings is $r_i w = \lambda U$, or
# $w = a_i U$. Each of our two equations is therefore the equation of an ordinary queue, with one extra term
# on the right. This is why the theorem consists of ordinary queues with corrections.
#
# To solve the first of these two equations, integrate it from 0 to $x$. Integrating is the same as convolving
# with the constant function 1, so we write the integral of $w_2$ as $1 * w_2$. Let $V(x) = P(W \le x)$. Then
# the integral of $w$ is $1 * w = V - W(0)$. By the formula for the upcrossings, the integral of $U$ is
# $\bar B * (W(0) + 1 * w) = \bar B * V$. So we get the Volterra equation
#
# $$
# V = a_1 \bar B * V + W(0) + (1 - r_2/r_1)\,(1 * w_2).
# $$
#
# The ordinary slow queue is empty with probability $1 - \rho_1$. So the same calculation shows that its cdf
# $V_1$ satisfies $V_1 = a_1 \bar B * V_1 + (1 - \rho_1)$. Dividing by $1 - \rho_1$, we find that the scale
# function satisfies $W_1 = a_1 \bar B * W_1 + 1$. This equation has a solution at any load, so from now on we
# take it as the definition of $W_1$.
#
# The equations for $V$ and $W_1$ have the same kernel, and differ only in their sources. Multiplying the
# equation for $W_1$ by $W(0)$ shows that $W(0)\,W_1$ is the solution when the source is $W(0)$. Convolving
# the equation for $W_1$ with $w_2$ shows that $W_1 * w_2$ is the solution when the source is $1 * w_2$. A
# Volterra equation has only one solution, so by linearity $V$ is a combination of these two solutions, and
# this gives (33).
#
# The second equation for $w$ gives the formula for $x > K$ in the same way, because the scale function at the
# fast speed is $W_2 / (1 - \rho_2)$. This completes the first derivation.
#
# ## The paper's derivation by transforms
#
# The paper studies the **Markov chain embedded at arrivals**. Suppose that the workload just after an arrival
# is $S$. The next job arrives after a time $A$ and has the size $B$. Write $x^+ = \max(x, 0)$. Then the
# workload just after that next arrival is
#
# $$
# S' = (S - r(S) A)^+ + B. \tag{1}
# $$
#
# The two terms on the right are independent, and a transform turns such a sum into a product. So the paper
# works with the **Laplace-Stieltjes transform** (LST) of $S$ in steady state,
#
# $$
# \phi(\omega) = E\,e^{-\omega S}. \tag{2}
# $$
#
# The LST of a job size is $\beta(\omega) = E\,e^{-\omega B}$, or `B.lst` in the code. (Without an argument,
# $\beta$ is still the mean.) The plan is to find equations for $\phi$, and then to invert them on each side
# of $K$.
#
# ### Two equations for the transform
#
# Suppose that the workload just after an arrival is $x$, and that the speed is $r$. With probability
# $e^{-\lambda x / r}$ the system empties before the next arrival. Otherwise the interarrival time $A$ has
# some value $y < x/r$, with density $\lambda e^{-\lambda y}$, and the next job finds the workload $x - ry$.
# Integrating over $y$ gives the LST of the workload that the next job finds:
#
# $$
# \begin{aligned}
# E\,e^{-\omega (x - rA)^+} = {} & e^{-\lambda x / r} \\
# & + \frac{\lambda\,(e^{-\lambda x / r} - e^{-\omega x})}{\omega r - \lambda}.
# \end{aligned} \tag{6}
# $$

# %%
omega = np.array([0.11, 0.46, 1.7])  # the arguments at which we compare transforms


def next_workload_lst(x: float, r: float) -> np.ndarray:  # (6)
    emptied = np.exp(-lam * x / r)
    return emptied + lam * (emptied - np.exp(-omega * x)) / (omega * r - lam)


# %% tags=["hide-input"]
# Check (6) by numerical integration, and enter (1) and (2) in the ledger
def next_workload_by_quadrature(x: float, r: float) -> list[float]:
    A = lc.Exponential(lam)
    return [A.expect(lambda y, s=s: np.exp(-s * np.maximum(x - r * y, 0)), kinks=[x / r]) for s in omega]


paper.derived("(1)", "the recursion for $S$")
paper.derived("(2)", "the LST of $S$")
with paper.quiet():
    paper.check(
        "(6)",
        "the LST of the workload that the next job finds",
        next_workload_lst(1.6, r1),
        next_workload_by_quadrature(1.6, r1),
        against="quadrature",
    )

# %% [markdown]
# Next we average (6) over the distribution of $S$. The speed depends on whether or not $S$ exceeds $K$, so we
# divide the possible values of $S$ into two *bands*. Band 1 is the interval $(0, K]$, and band 2 is
# $(K, \infty)$. We split $\phi$ in the same way, into $\phi_1(\omega) = E[e^{-\omega S};\ S \le K]$ and
# $\phi_2(\omega) = E[e^{-\omega S};\ S > K]$. The semicolon means that the expectation counts only the
# outcomes in the given event.
#
# The first term of (6) is the probability that the system empties, so its average is $W(0)$. If $S$ lies in
# band $j$, this term is $e^{-a_j S}$. So band $j$ contributes the amount $C_j = \phi_j(a_j)$ to the average.
# In words, $C_j$ is the probability that an arrival selects the speed $r_j$, and that the system then empties
# before the next arrival. Thus $C_2$ is the constant of the theorem. Adding the contributions of the two
# bands gives
#
# $$
# W(0) = C_1 + C_2. \tag{10}
# $$
#
# The second term of (6) comes from the case in which the next job finds the server busy. When we average this
# second term, band $j$ contributes
#
# $$
# L_j(\omega) = \frac{\lambda\,(C_j - \phi_j(\omega))}{\omega r_j - \lambda}.
# $$
#
# So $L_j$ describes the workload found by the jobs that arrive while the server works at speed $r_j$. By
# PASTA, $L_j$ is the Laplace transform $\int_0^\infty e^{-\omega x}\,w_j(x)\,dx$ of the density $w_j$ of the
# previous section.
#
# Adding the averages of the two terms of (6), we find that the LST of $W$ is $W(0) + L_1 + L_2$. The next job
# adds its size to $W$, so we multiply by $\beta(\omega)$ to get the LST of $S'$. In steady state, $S'$ has
# the same distribution as $S$. So
#
# $$
# \phi(\omega) = \beta(\omega)\,\big[W(0) + L_1(\omega) + L_2(\omega)\big]. \tag{7}
# $$

# %%
far = 60  # the probability above this level is negligible
density_of_S = lc.fit(S.pdf, far, kinks=[K])  # an lc.Piecewise, which may have a corner at K
band1 = density_of_S.between(0, K)  # its Laplace transform, band1.transform, is phi_1
band2 = density_of_S.between(K, far)
C1 = band1.transform(a1)


def busy_transform(band: lc.Piecewise, r: float) -> np.ndarray:  # L_j
    C = band.transform(lam / r)
    return lam * (C - band.transform(omega)) / (omega * r - lam)


L1 = busy_transform(band1, r1)
L2 = busy_transform(band2, r2)
with paper.together(f"A fraction $C_1 / W(0)$ = {C1 / W0:.0%} of the busy periods end at the slow speed."):
    check("(10)", "the probability of an empty system", C1 + band2.transform(a2), W0)
    check("(7)", "the stationary equation for the LST", B.lst(omega) * (W0 + L1 + L2), S.lst(omega))

# %% [markdown]
# We would like to eliminate one of the unknown functions $L_1$ and $L_2$ from (7). Rewrite the definition of
# $L_j$ as $\omega r_j L_j = \lambda\,(C_j + L_j - \phi_j)$, and sum over $j$. By (7) and (10),
#
# $$
# \omega\,(r_1 L_1 + r_2 L_2) = \lambda\,\big(\phi / \beta(\omega) - \phi\big).
# $$
#
# (This equation is the transform of the level-crossing balance (A), because
# $U(x) = P(W \le x) - P(S \le x)$.)
#
# We can now eliminate either $L_1$ or $L_2$ from (7). The lemma below states the two equations that result.
# They contain the functions $F_1$ and $F_2$, which are defined by the **Pollaczek-Khinchine formula** (3). If
# $\rho_i < 1$, then $F_i$ is the LST of $S$ in the ordinary queue with the speed $r_i$. We will return to the
# case $\rho_1 \ge 1$ when we invert the transforms.
#
# $$
# F_i(\omega) = \frac{(1 - \rho_i)\,r_i \omega \beta(\omega)}
# {\omega r_i - \lambda + \lambda \beta(\omega)}. \tag{3}
# $$
#
# <blockquote>
#
# **Lemma 2.1.** For $\operatorname{Re} \omega \ge 0$, the LST of $S$ satisfies both of the equations
#
# $$
# \phi = \frac{F_2}{1 - \rho_2} \Big[W(0) + \Big(1 - \frac{r_1}{r_2}\Big) L_1\Big], \tag{4}
# $$
#
# $$
# \phi = \frac{F_1}{1 - \rho_1} \Big[W(0) + \Big(1 - \frac{r_2}{r_1}\Big) L_2\Big]. \tag{5}
# $$
#
# </blockquote>


# %%
def F(r: float) -> np.ndarray:  # (3)
    rho = lam * B.mean() / r
    beta = B.lst(omega)
    return (1 - rho) * r * omega * beta / (omega * r - lam + lam * beta)


def phi_by_lemma() -> tuple[np.ndarray, np.ndarray]:
    by_4 = F(r2) / (1 - rho2) * (W0 + (1 - r1 / r2) * L1)
    by_5 = F(r1) / (1 - rho1) * (W0 + (1 - r2 / r1) * L2)
    return by_4, by_5


slow_W = lc.MG1(arrival_rate=lam, service=B, speed=r1).workload
with paper.together("Given $W(0)$, either $L_1$ or $L_2$ is enough to compute the LST of $S$."):
    check("(3)", "the ordinary queue's LST", F(r1), slow_W.lst(omega) * B.lst(omega), against="lc.MG1")
    check("(4)", "the LST from the lower band", phi_by_lemma()[0], S.lst(omega))
    check("(5)", "the LST from the upper band", phi_by_lemma()[1], S.lst(omega))


# %% tags=["hide-input"]
# Check the paper's (8) and (9), which are (4) and (5) written out in full
def phi_written_out() -> tuple[np.ndarray, np.ndarray]:
    slow = omega * r1 - lam
    fast = omega * r2 - lam
    bracket_8 = r1 / r2 * fast * C1 + lam * (r1 / r2 - 1) * band1.transform(omega) + slow * C2
    bracket_9 = fast * C1 - lam * (1 - r2 / r1) * band2.transform(omega) + r2 / r1 * slow * C2
    return F(r2) / ((1 - rho2) * slow) * bracket_8, F(r1) / ((1 - rho1) * fast) * bracket_9


with paper.quiet():
    check("(8)", "(4) written out", phi_written_out()[0], S.lst(omega))
    check("(9)", "(5) written out", phi_written_out()[1], S.lst(omega))

# %% [markdown]
# ### The four steps
#
# The lemma looks circular. To use (4), we must already know the distribution of $S$ in the lower band. To use
# (5), we must already know it in the upper band. The paper breaks the circle with the following observation,
# which it credits to Gaver and Miller and to Cohen. A product of transforms corresponds to a convolution, and
# the value of a convolution at $x$ depends only on the values of the two functions up to $x$. So if one of
# the functions is 0 below $K$, the convolution is also 0 below $K$, and we need to know nothing else about
# that function. We say that such a function, or its transform, has *no mass below* $K$. This leads to four
# steps.
#
# 1. Rewrite (5) so that its only unknown function has no mass below $K$.
# 2. Invert the transform for $x \le K$, where that function plays no part.
# 3. Now that the distribution of $S$ is known up to $K$, invert (4) for $x > K$.
# 4. Determine the remaining constants.
#
# ### Step 1: split the transform at the threshold
#
# Suppose that $S > K$ just after an arrival. The server then works at the speed $r_2$, so it can do $r_2 A$
# units of work before the next arrival. This amount is exponential with rate $a_2$. So the workload that the
# next job finds has the density $a_2 e^{-a_2 (S - x)}$, for $0 < x < S$. Fix $x \le K$, and average over $S$.
# The result is $E[a_2 e^{-a_2 (S - x)};\ S > K] = C_2 f(x)$, where
#
# $$
# f(x) = a_2 e^{a_2 x} \ \text{ on } (0, K], \tag{13}
# $$
#
# and $f = 0$ above $K$. We have thus found the fast part of the density again, as in (B). The Laplace
# transform of $f$ is $\hat f(\omega) = a_2 (1 - e^{(a_2 - \omega) K}) / (\omega - a_2)$. The workloads up to
# $K$ thus contribute $C_2 \hat f$ to $L_2$. The rest of $L_2$ comes from the workloads above $K$, where the
# server is always fast. Hence in (5) we may substitute
#
# $$
# L_2 = C_2 \hat f(\omega) + E[e^{-\omega W};\ W > K]. \tag{11}
# $$
#
# The last term is unknown, but it has no mass below $K$, as we wanted.


# %%
def exponential_up_to(K: float, a: float) -> lc.Piecewise:  # f, by (13)
    return lc.fit(lambda x: a * np.exp(a * x), K)


def f_hat(K: float, a: float) -> np.ndarray:
    return a * (1 - np.exp((a - omega) * K)) / (omega - a)


def transform_above(K: float, density: Callable) -> np.ndarray:
    return lc.fit(density, far, kinks=[K]).between(K, far).transform(omega)


f = exponential_up_to(K, a2)
split_L2 = C2 * f_hat(K, a2) + transform_above(K, W.pdf)  # (11)
with paper.together(f"The server works fast below the threshold for {C2 * f.integral():.1%} of the time."):
    check("(13)", "the fast density below $K$", C2 * f(low), w2(low))
    check("(13)", "the transform of $f$", f_hat(K, a2), f.transform(omega), against="quadrature")
    check("(11)", "the transform split at $K$", split_L2, L2)

# %% [markdown]
# ### Step 2: invert below the threshold
#
# To invert (5) we must first invert $F_1$. That is, we need the function $S_1(x)$ for which
# $F_1(\omega) = \int_0^\infty e^{-\omega x}\,dS_1(x)$. If $\rho_1 < 1$, this function is simply the cdf of
# $S$ in the ordinary queue at the slow speed. In that queue the workload has the cdf $(1 - \rho_1)\,W_1$, and
# $S$ is the workload plus a job size. So
#
# $$
# \frac{S_1(x)}{1 - \rho_1} = E[W_1(x - B);\ B \le x].
# $$
#
# Our formulas will need only the quotient $S_1 / (1 - \rho_1)$. If $\rho_1 \ge 1$, we define this quotient by
# the equation above, and $S_1$ is no longer a cdf. At any load, the quotient solves the same Volterra
# equation as $W_1$, except that the source 1 is replaced by the cdf of a job size.
#
# Our code solves these Volterra equations numerically. The paper instead writes $W_1$ as a series. The series
# uses the *residual* job size. Suppose that we inspect an ordinary queue at a random time, and find it busy.
# The residual size is then the unfinished part of the job in service. Let $H$ be the cdf of a residual size.
# By renewal theory, its density $H'$ is $\bar B / \beta$. Let $H^{n*}$ be the cdf of a sum of $n$ independent
# residual sizes, with $H^{0*} = 1$.
#
# To get the LST of $W_1$, we divide (3) by $(1 - \rho_1)\,\beta(\omega)$. The result is
# $1 / (1 - \rho_1 h(\omega))$, where $h(\omega)$ is the LST of $H$. Expanding this fraction as a geometric
# series and inverting each term gives $W_1 = \sum_{n \ge 0} \rho_1^n H^{n*}$. So the derivative $W_1'$ is the
# sum, over $n \ge 1$, of the $n$-fold convolutions of the function $\rho_1 H'$.
#
# The series converges at any load, but if $\rho_1 > 1$, then $W_1$ grows exponentially. The paper follows
# Cohen and removes this growth by *exponential tilting*. Choose the rate $\delta_1 > 0$ so that
# $e^{-\delta_1 x} \rho_1 H'(x)$ is a probability density. The $n$-fold convolutions of this density add up to
# $e^{-\delta_1 x} W_1'(x)$, from which we can recover $W_1$. By renewal theory, $W_1$ grows like
# $e^{\delta_1 x}$, so the LST of $S_1$ converges only for $\omega > \delta_1$. When we invert (5), we
# therefore take $\omega$ in that range.
#
# Now substitute (11) in (5) and invert term by term. The product $F_1 \hat f$ is the LST of $S_1 * f$. The
# unknown term of (11) has no mass below $K$, so it contributes nothing there. So for $x \le K$
#
# $$
# \begin{aligned}
# P(S \le x) = {} & \frac{W(0)}{1 - \rho_1}\,S_1(x) \\
# & + \frac{1 - r_2/r_1}{1 - \rho_1}\,C_2\,(S_1 * f)(x).
# \end{aligned} \tag{24}
# $$

# %%
end = 14  # we need no function above this level
job_cdf = lc.fit(B.cdf, end)
S1 = (1 - rho1) * lc.march(a1 * B.tail, source=job_cdf, end=end)


def cdf_of_S_up_to_K(x: np.ndarray) -> np.ndarray:  # (24)
    return (W0 * S1(x) + (1 - r2 / r1) * C2 * lc.convolve(S1, f)(x)) / (1 - rho1)


with paper.together(f"By (24), {cdf_of_S_up_to_K(K):.1%} of the arrivals select the slow speed."):
    check("(24)", "the cdf of $S$ up to $K$", cdf_of_S_up_to_K(np.append(low, K)), S.cdf([*low, K]))

# %% tags=["hide-input"]
# Check the tilted series for W1 in overload, and that S1 has the transform F1
overloaded_r1 = 0.74  # a slow speed that cannot keep up with the arrivals
overloaded_W1 = lc.ScaleFunction(lam / overloaded_r1, B)


def tilted_series(a: float) -> np.ndarray:
    """The scale function at the levels `low`, built as the paper builds it in overload."""
    delta = optimize.brentq(lambda s: a * B.tail.transform(s) - 1, 0, a, xtol=1e-15)
    tilted = lc.fit(lambda y: np.exp(-delta * y) * a * B.sf(y), K)
    series = lc.march(tilted, tilted, K)
    return 1 + lc.fit(lambda y: np.exp(delta * y) * series(y), K).integral(low)


with paper.quiet():
    paper.check(
        "Section 4, Step 2",
        "$W_1$ in overload",
        tilted_series(lam / overloaded_r1),
        overloaded_W1(low),
        against="lc.ScaleFunction",
    )
    paper.check(
        "Section 4, Step 2",
        "$S_1$ has the LST $F_1$",
        2.6 * S1.transform(2.6),  # at so large an argument, the levels above `end` do not count
        slow_W.lst(2.6) * B.lst(2.6),
        against="lc.MG1",
    )

# %% [markdown]
# ### Step 3: invert above the threshold
#
# Equation (4) needs $L_1$, which describes what the next job finds after an arrival has selected the slow
# speed. When we averaged (6) over $S$, band 1 contributed $C_1 + L_1$. So
#
# $$
# L_1 = E[e^{-\omega (S - r_1 A)^+};\ S \le K] - C_1. \tag{26}
# $$
#
# Subtracting $C_1$ leaves out the jobs that find the system empty. For the other jobs we argue as in Step 1:
# the workload that they find has the density $a_1 e^{-a_1 (S - x)}$, for $0 < x < S$. So $L_1$ is the
# transform of the density
#
# $$
# \tilde s(x) = E[a_1 e^{-a_1 (S - x)};\ x < S \le K].
# $$
#
# This is the slow part of the workload's density, and we can compute it because Step 2 gave the distribution
# of $S$ up to $K$. Let $S_2(x)$ be the cdf of $S$ in the ordinary queue at the fast speed. Its LST is $F_2$.
# Inverting (4) gives, for $x > K$,
#
# $$
# \begin{aligned}
# P(S \le x) = {} & \frac{W(0)}{1 - \rho_2}\,S_2(x) \\
# & + \frac{1 - r_1/r_2}{1 - \rho_2}\,(S_2 * \tilde s)(x).
# \end{aligned} \tag{27}
# $$


# %%
def found_density(band: lc.Piecewise, a: float) -> lc.Piecewise:
    """The density s_tilde, from the density of S in one band."""
    # band.end is the top of the band, and the tail of a function is its integral from x upwards.
    integral_above = lc.fit(lambda y: np.exp(-a * y) * band(y), band.end).tail
    return lc.fit(lambda x: a * np.exp(a * x) * integral_above(x), band.end)


s_tilde = found_density(band1, a1)
S2 = (1 - rho2) * lc.march(a2 * B.tail, source=job_cdf, end=end)


def cdf_of_S_above_K(x: np.ndarray) -> np.ndarray:  # (27)
    return (W0 * S2(x) + (1 - r1 / r2) * lc.convolve(S2, s_tilde)(x)) / (1 - rho2)


tail = 1 - cdf_of_S_above_K(high[1])
with paper.together(f"By (27), {tail:.1%} of the arrivals have $S$ greater than {high[1]}."):
    check("(26)", "the transform of the slow density", L1, lc.fit(w1, K).transform(omega))
    check("before (27)", r"the slow density $\tilde s$", s_tilde(low), w1(low))
    check("(27)", "the cdf of $S$ above $K$", cdf_of_S_above_K(high), S.cdf(high))

# %% [markdown]
# ### Step 4: the constants, and the theorem
#
# Formulas (24) and (27) still contain the constants $W(0)$ and $C_2$. The paper finds them from a small
# system of linear equations, one of which says that the total probability is 1.
# [Appendix B](#Appendix-B.-The-constants-in-closed-form) solves that system, and gives the closed forms (31)
# and (32).
#
# It remains to go from $S$ back to $W$. Since $S$ is the sum of the independent terms $W$ and $B$, we obtain
# the LST of $W$ by dividing the LST of $S$ by $\beta(\omega)$. In (24), this division turns
# $S_1 / (1 - \rho_1)$ into $W_1$. In (27), it turns $S_2$ into $W_2$. The results are the two formulas of the
# theorem.

# %% tags=["hide-input"]
# Check the theorem (33) against a simulation, and plot it
theorem = partial(workload_cdf, lam=lam, B=B, K=K, r1=r1, r2=r2, W0=crossing_W0, C2=crossing_C2)
example_run = lc.simulate(example, customers=1_000_000, seed=1)
simulated = example_run.workload.cdf(levels)
routes = pd.DataFrame(
    {
        "$x$": levels,
        "the theorem": theorem(levels),
        "lc.AdaptableSpeed": example.workload.cdf(levels),
        "simulation": simulated.value,
        "standard error": simulated.stderr,
    }
)
time_fast = example.speed_fractions[1]
with paper.quiet():
    paper.check("(33)", "the cdf of $W$", routes["the theorem"], simulated)
    paper.check("(C)", "the cdf by level crossing", crossing_W.cdf(levels), simulated)
    paper.compare("the library's cdf", routes["lc.AdaptableSpeed"], routes["the theorem"])
    paper.compare("the time at the fast speed", time_fast, reference.mode_fractions["speed 2"] - C2)


def draw_four_steps() -> Figure:
    fig, ax = plt.subplots()
    x = np.linspace(0, 7.5, 301)
    cdf = theorem(x)
    fast_W = lc.MG1(arrival_rate=lam, service=B, speed=r2).workload
    ax.plot(x, fast_W.cdf(x), color="0.15", linewidth=1, label="ordinary queue at the fast speed")
    ax.plot(x[x <= K], cdf[x <= K], color="C0", label="the theorem up to $K$ (Step 2)")
    ax.plot(x[x >= K], cdf[x >= K], color="C1", label="the theorem above $K$ (Step 3)")
    ax.plot(x, slow_W.cdf(x), color="0.6", label="ordinary queue at the slow speed")
    plot_estimate(ax, levels, simulated, color="black", label="simulation")
    ax.axvline(K, **THRESHOLD)
    ax.set(xlabel="workload $x$", ylabel=r"$P(W \leq x)$", ylim=(0, 1.03))
    ax.legend(loc="lower right")
    return fig


paper.figure(
    draw_four_steps(),
    "four_steps",
    "The two formulas of the theorem meet at the threshold (dotted). In the example the server is fast only "
    f"{time_fast:.0%} of the time, yet large workloads are far rarer than in the ordinary slow queue.",
)
paper.table(
    routes,
    "three_routes",
    r"$P(W \le x)$ computed in three ways: by the theorem, by `lc.AdaptableSpeed`, and by simulation. The "
    "theorem uses the constants that we found by level crossing. The standard error is that of the "
    "simulation.",
    digits=4,
)

# %% [markdown]
# ## Special cases and extensions
#
# ### Exponential and phase-type job sizes
#
# For exponential job sizes (the M/M/1 case), every step can be done explicitly. The density of the workload
# is then a combination of two exponential functions below $K$, and a single exponential function above $K$.
# [Appendix A](#Appendix-A.-Exponential-job-sizes) gives the formulas.
#
# Something similar holds whenever the LST of the job size is a rational function. Examples are the Erlang and
# other *phase-type* distributions, which are built from exponential phases. The density in an ordinary queue
# is then a sum of exponential terms, possibly multiplied by powers of $x$. The density in our queue is also
# such a sum. Below $K$, it contains the terms that appear in the ordinary slow queue, and one more term,
# $e^{a_2 x}$. Above $K$, it contains the terms that appear in the ordinary fast queue.
# [Appendix C](#Appendix-C.-Job-sizes-with-a-rational-transform) shows why.
#
# ### An infinite speed: the clearing model
#
# Section 5.2 of the paper lets $r_2 \to \infty$. A job that takes the workload above $K$ then empties the
# system at once. This is called a *clearing* model, or a queue with *disasters*, and it is stable at any
# load. The workload $W$ never exceeds $K$. The sum $S = W + B$ can still exceed $K$, and in that case $S$
# units of work are cleared.
#
# In this limit, the parts of our formulas change as follows.
#
# - Both $a_2$ and $\rho_2$ become 0.
# - The ordinary fast queue is always empty, so $S_2$ becomes the cdf of a job size, which we write as $B(x)$.
# - Every arrival that selects the fast speed empties the system, so $C_2 = P(S > K)$.
# - The factor $(1 - r_2/r_1) f(x)$ equals $(a_2 - a_1) e^{a_2 x}$, so it tends to $-a_1$.
#
# So (33) and (27) turn into the following formulas, the first for $x \le K$ and the second for $x > K$:
#
# $$
# \begin{aligned}
# P(W \le x) &= W(0)\,W_1(x) - a_1 C_2 \int_0^x W_1(y)\,dy, \\
# P(S \le x) &= W(0)\,B(x) + (B * \tilde s)(x).
# \end{aligned}
# $$
#
# `lc.Queue` does not accept an infinite speed, so here the reference values and the constants come from
# `lc.AdaptableSpeed`, which solves the level-crossing equation.

# %%
clearing = replace(example, speeds=[r1, np.inf])  # a copy with other speeds
clearing_S = clearing.workload_after_arrival
clearing_W0 = clearing.workload.cdf(0)
clearing_C2 = clearing_S.sf(K)


def clearing_cdf_of_W(x: np.ndarray) -> np.ndarray:
    W1 = lc.fit(lc.ScaleFunction(a1, B), K)
    return clearing_W0 * W1(x) - a1 * clearing_C2 * W1.integral(x)


def clearing_cdf_of_S(x: np.ndarray) -> np.ndarray:
    s_tilde = found_density(lc.fit(clearing_S.pdf, K), a1)
    return clearing_W0 * job_cdf(x) + lc.convolve(job_cdf, s_tilde)(x)


check_clearing = partial(paper.check, "Section 5.2", against="lc.AdaptableSpeed")
with paper.together(f"With an infinite fast speed, {clearing_C2:.1%} of the jobs clear the system."):
    check_clearing("the cdf of $W$", clearing_cdf_of_W(low), clearing.workload.cdf(low))
    check_clearing("the cdf of $S$ above $K$", clearing_cdf_of_S(high), clearing_S.cdf(high))

# %% tags=["hide-input"]
# Plot the density as the fast speed grows (Appendix A checks these curves)
by_fast_speed = {
    speed: replace(example, service=lc.Exponential(0.77), speeds=[r1, speed]).workload
    for speed in (1.9, r2, 11, np.inf)
}


def draw_clearing() -> Figure:
    fig, ax = plt.subplots(figsize=(7.5, 2.8))
    x = np.linspace(0, 6, 301)
    for speed, workload in by_fast_speed.items():
        name = speed if speed < np.inf else r"\infty"
        ax.plot(x, workload.pdf(x), label=f"$r_2 = {name}$: empty {workload.cdf(0):.0%} of the time")
    ax.axvline(K, **THRESHOLD)
    ax.set(xlabel="workload $x$", ylabel="density $w(x)$")
    ax.legend()
    return fig


paper.figure(
    draw_clearing(),
    "clearing",
    "The density of the workload for exponential job sizes, as the fast speed grows. Workloads above the "
    "threshold (dotted) become rarer, and the system is empty more often. In the clearing model the density "
    "falls to 0 at $K$.",
)

# %% [markdown]
# ### Any number of speeds
#
# Section 5.3 of the paper allows $N$ speeds. Band $j$ is now the interval $(K_{j-1}, K_j]$, with $K_0 = 0$
# and $K_N = \infty$, and an arrival selects the speed $r_j$ if $S$ lies in band $j$. Stability requires only
# that $\rho_N < 1$. The symbols $a_j$, $C_j$, $L_j$, $F_j$ and $S_j$ are defined as before, but now for
# $j = 1, \dots, N$.
#
# Equation (7) now has $N$ terms $L_j$, and we may eliminate any one of them, say $L_i$. This gives $N$
# versions of Lemma 2.1, one for each $i$. With the weights $\kappa_{ij} = 1 - r_j / r_i$, the $i$-th version
# is
#
# $$
# \phi = \frac{F_i}{1 - \rho_i} \Big[W(0) + \sum_{j \ne i} \kappa_{ij} L_j\Big]. \tag{34}
# $$
#
# Equation (10) becomes
#
# $$
# W(0) = C_1 + \dots + C_N. \tag{35}
# $$
#
# Our example for this section has three speeds, and the slowest one cannot keep up with the arrivals. In the
# code the bands are counted from 0, so `C[0]` is $C_1$.

# %%
N = 3
r = np.array([0.74, 1.9, 3.7])
edges = [0, 1.45, 4.1, far]  # K_0 to K_N
a = lam / r
rho = a * B.mean()
kappa = np.array([[1 - r[j] / r[i] for j in range(N)] for i in range(N)])

three = replace(example, thresholds=edges[1:-1], speeds=r).as_queue()
three_S = three.workload_after_arrival
three_W0 = three.workload.cdf(0)
three_density = lc.fit(three_S.pdf, far, kinks=edges[1:-1])
bands = [three_density.between(edges[j], edges[j + 1]) for j in range(N)]
C = np.array([bands[j].transform(a[j]) for j in range(N)])
L = np.array([busy_transform(bands[j], r[j]) for j in range(N)])


def phi_without_band(i: int) -> np.ndarray:  # (34)
    return F(r[i]) / (1 - rho[i]) * (three_W0 + kappa[i] @ L)  # @ sums over j, and kappa[i, i] is 0


three_phi = [three_S.lst(omega)] * N
with paper.together(f"With three speeds, the system is empty {C.sum():.1%} of the time."):
    check("(34)", "$N$ versions of the lemma", [phi_without_band(i) for i in range(N)], three_phi)
    check("(35)", "the probability of an empty system", C.sum(), three_W0)

# %% [markdown]
# **Step 1.** We want the distribution of $S$ in band $i$. For each higher band $j > i$, we split $L_j$ into
# two parts, as we split $L_2$ in (11). One part comes from the workloads up to $K_i$, and the other from the
# workloads above $K_i$. Let $f_{i,j}(x) = a_j e^{a_j x}$ on $(0, K_i]$. The argument that gave (13) shows
# that $w_j = C_j f_{i,j}$ below $K_i$. Write $\hat f_{i,j}$ for the transform of $f_{i,j}$.
#
# The bracket in (34) is then the sum of four terms:
#
# $$
# \begin{aligned}
# \text{I} &= W(0), \\
# \text{II} &= E\big[(1 - r/r_i)\,e^{-\omega W};\ W > K_i\big], \\
# \text{III} &= \textstyle\sum_{j > i} \kappa_{ij} C_j \hat f_{i,j}, \\
# \text{IV} &= \textstyle\sum_{j < i} \kappa_{ij} L_j.
# \end{aligned} \tag{36}
# $$
#
# Terms II and III come from splitting the $L_j$ with $j > i$, and Term IV contains the $L_j$ with $j < i$.
# The expectation in Term II is over the state that an arriving job finds, that is, over the workload $W$ and
# the current speed $r$. We have corrected the paper's Terms II and IV, as the [errata](#Errata) explain. In
# the code, `corrected=True` tells the ledger that we have corrected a formula.


# %%
def four_terms(i: int) -> list[np.ndarray]:  # (36)
    K_i = edges[i + 1]
    higher = range(i + 1, N)
    above = {j: transform_above(K_i, partial(density_at_speed, three, j + 1)) for j in higher}
    second = sum((1 - r[j] / r[i]) * above[j] for j in higher)
    third = sum(kappa[i, j] * C[j] * f_hat(K_i, a[j]) for j in higher)
    fourth = sum(kappa[i, j] * L[j] for j in range(i))
    return [three_W0, second, third, fourth]


by_terms = [F(r[i]) / (1 - rho[i]) * sum(four_terms(i)) for i in range(N)]
with paper.together("For each of the three bands, the corrected terms give the LST of $S$."):
    check("(36)", "(34) in four terms", by_terms, three_phi, corrected=True)

# %% [markdown]
# **Steps 2 and 3.** We find the distribution of $S$ in one band at a time, from the lowest upwards. Term II
# has no mass below $K_i$, so it plays no part in band $i$. In Term IV, each $L_j$ is the transform of the
# density $\tilde s_j(x) = E[a_j e^{-a_j (S - x)};\ S > x,\ S \text{ in band } j]$. Since $j < i$, we already
# know the distribution of $S$ in band $j$, and can compute this density. So, for $x$ in band $i$,
#
# $$
# \begin{aligned}
# & (1 - \rho_i)\,P(S \le x) = W(0)\,S_i(x) \\
# & \quad + \sum_{j > i} \kappa_{ij} C_j\,(S_i * f_{i,j})(x) \\
# & \quad + \sum_{j < i} \kappa_{ij}\,(S_i * \tilde s_j)(x).
# \end{aligned} \tag{38}
# $$
#
# The paper's (37) is the case $i = 1$. To compute $\tilde s_j$, the code needs the density of $S$ and not its
# cdf. So it uses the derivative of (38). This is the same formula with each $S_i$ replaced by its derivative
# $s_i$.


# %%
def density_by_band(W0: float, C: np.ndarray) -> list[lc.Piecewise]:  # (38)
    solved: list[lc.Piecewise] = []
    for i in range(N):
        K_i = min(edges[i + 1], end)
        s_i = (1 - rho[i]) * lc.march(a[i] * B.tail, source=lc.fit(B.pdf, end), end=end)
        total = W0 * s_i
        for j in range(i + 1, N):
            total += kappa[i, j] * C[j] * lc.convolve(s_i, exponential_up_to(K_i, a[j]))
        for j in range(i):
            total += kappa[i, j] * lc.convolve(s_i, found_density(solved[j], a[j]))
        solved.append(1 / (1 - rho[i]) * total.between(edges[i], K_i))
    return solved


solved_bands = density_by_band(three_W0, C)
three_cdf = sum(band.integral(levels) for band in solved_bands)
with paper.together(f"By (38), {solved_bands[0].integral():.1%} of the arrivals select the slowest speed."):
    check("(37) and (38)", "the cdf of $S$", three_cdf, three_S.cdf(levels))


# %% tags=["hide-input"]
# Check the statements that Section 5.3 makes between its numbered formulas
def higher_bands_split(i: int) -> np.ndarray:
    below = sum(C[j] * f_hat(edges[i + 1], a[j]) for j in range(i + 1, N))
    return transform_above(edges[i + 1], three.workload.pdf) + below


def after_downcrossing(j: int, x: float) -> float:
    """The probability of a downcrossing of K_1 at speed r[j], times the density of the next W."""
    return np.exp(a[j] * edges[1]) * C[j] * lc.Exponential(a[j]).pdf(edges[1] - x)


with paper.quiet():
    check(
        "5.3, Step 1",
        "the split at $K_i$",
        [higher_bands_split(i) for i in range(N - 1)],
        [L[i + 1 :].sum(axis=0) for i in range(N - 1)],
    )
    check(
        "5.3, Step 2",
        "the meaning of $f_{i,j}$",
        after_downcrossing(1, 0.4),
        density_at_speed(three, 2, 0.4),
        corrected=True,
    )
    check(
        "5.3, Step 3",
        r"the density $\tilde s_j$ of a middle band",
        found_density(bands[1], a[1])(levels),
        density_at_speed(three, 2, levels),
    )

# %% [markdown]
# **Step 4,** which determines the constants, is at the end of
# [Appendix B](#Appendix-B.-The-constants-in-closed-form).
#
# ## What the parameters do
#
# We return to the queue with the parameters at the top of the notebook. If the slow speed can keep up with
# the arrivals, the fast speed is needed only now and then, and low workloads are the most likely. If the slow
# speed is overloaded, the workload drifts towards the threshold from both sides. As we lower the slow speed,
# the upward drift below the threshold gets stronger. So the peak of the density moves gradually towards the
# threshold, and the system is empty less often.


# %% tags=["hide-input"]
# Plot the density, with sliders for the slow speeds and the thresholds
def draw_slow_speed(slow_factor: float = 1.0, threshold_factor: float = 1.0) -> Figure:
    fig, ax = plt.subplots(figsize=(7.5, 3))
    moved = [threshold_factor * level for level in thresholds]
    x = np.linspace(0, 2.5 * max([median or jobs.scale, *moved]), 401)[1:]
    for factor in slow_factor * np.array([2, 1, 0.5] if thresholds else [1]):
        changed = [factor * speed for speed in speeds[:-1]] + speeds[-1:]
        model = replace(queue, thresholds=moved, speeds=changed)
        empty = model.workload.cdf(0)
        with paper.quiet():  # to the digits of the legend
            paper.compare("the idle time", empty, 1 - model.speed_fractions.sum(), atol=5e-4)
        label = f"$r_1$ = {changed[0]:.3g}: empty {empty:.1%} of the time"
        ax.plot(x, model.workload.pdf(x), label=label, **LIBRARY)
    for level in moved:
        ax.axvline(level, **THRESHOLD)
    ax.set(xlabel="workload $x$", ylabel="density $w(x)$", xlim=(0, x[-1]), ylim=(0, None))
    ax.legend(loc="upper right")
    return fig


paper.sliders(
    draw_slow_speed,
    "slow_speed",
    "The density of the workload when the slow speed $r_1$ is doubled, left as it is, or halved. (If there "
    "are more than two speeds, all but the last are scaled in this way.) "
    f"A speed below {offered:.3g} cannot keep up with the arrivals. Dotted lines mark the thresholds.",
    slow_factor=(0.2, 2, 0.05),
    threshold_factor=(0.25, 4, 0.25),
)

# %% [markdown]
# ### The price of looking only at arrivals
#
# How much do we lose by adapting the speed only at arrivals? Let us compare our server with one that monitors
# the workload continuously, and slows down as soon as the workload drops to $K$. If both use the same
# threshold, our server has the smaller workload, but only because it stays fast for longer. In a fair
# comparison, both servers should be fast for *the same fraction of the time*. So we vary each server's
# threshold, and plot the mean workload against that fraction. The jobs and speeds are those of the fixed
# example.


# %% tags=["hide-input"]
# Compare with a server that monitors the workload continuously, and check the result with lc.Queue
def at_arrivals(K: float) -> tuple[float, float]:
    """The fraction of time at the fast speed, and the mean workload."""
    model = replace(example, thresholds=[K])
    return model.speed_fractions[1], model.workload.mean()


def continuously(K: float) -> tuple[float, float]:
    workload = lc.MG1(arrival_rate=lam, service=B, speed=lc.Steps([K], [r1, r2])).workload
    return workload.sf(K), workload.mean()


tried = 14 * np.linspace(0.01, 1, 30) ** 2
our_fraction, our_work = np.transpose([at_arrivals(level) for level in tried])
their_fraction, their_work = np.transpose([continuously(level) for level in tried])
excess = our_work / interpolate.CubicSpline(their_fraction[::-1], their_work[::-1])(our_fraction) - 1


def fraction_and_work(model: Any) -> tuple[float, float]:
    """The same two results by lc.Queue. The fraction follows from the conservation of work."""
    workload = model.as_queue().workload
    return (lam * B.mean() - r1 * workload.sf(0)) / (r2 - r1), workload.mean()


def check_largest_excess() -> None:
    """Repeat the comparison at its peak, with root finding in place of interpolation."""

    def monitoring(level: float) -> tuple[float, float]:
        return fraction_and_work(lc.MG1(arrival_rate=lam, service=B, speed=lc.Steps([level], [r1, r2])))

    peak = np.argmax(excess)
    fraction, work = fraction_and_work(replace(example, thresholds=[tried[peak]]))
    paper.compare("our server", [our_fraction[peak], our_work[peak]], [fraction, work])
    paper.compare("the monitoring server", [their_fraction[peak], their_work[peak]], monitoring(tried[peak]))
    matching = optimize.brentq(lambda level: monitoring(level)[0] - fraction, 0.01, tried[peak], xtol=1e-6)
    paper.compare("the largest excess", excess.max(), work / monitoring(matching)[1] - 1, atol=1e-4)


with paper.quiet():
    check_largest_excess()


def draw_threshold() -> Figure:
    fig, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3), sharex=True)
    left.plot(our_fraction, our_work, label="adapts at arrivals", **LIBRARY)
    left.plot(their_fraction, their_work, color="C2", linewidth=1.3, label="adapts continuously")
    right.plot(our_fraction, excess, **LIBRARY)
    left.set(xlabel="fraction of time at the fast speed", ylabel="mean workload", ylim=(0, None))
    right.set(xlabel="fraction of time at the fast speed", ylabel="increase in the mean workload")
    for axis in (left.xaxis, right.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    left.legend()
    return fig


paper.figure(
    draw_threshold(),
    "threshold",
    "Left: each point on a curve belongs to one threshold, and lower thresholds lie further to the right. "
    "With a lower threshold the server is fast more often, and the mean workload is smaller. Right: for "
    "the same fraction of time at the fast speed, adapting only at arrivals makes the mean workload up to "
    f"{excess.max():.0%} larger.",
)

# %% [markdown]
# ## Exercises
#
# Each exercise changes one rule of the fixed example.
#
# ### Exercise 1. Fast until empty
#
# Suppose that once the server is fast, it stays fast until the system is empty. Use level crossing to find
# the probability that the system is empty.

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# A fast server now stays fast when a job arrives, even if the workload is low. So (B) no longer holds.
# Instead, we balance the crossings for each speed separately. Set $W(0) = 1$ for the moment, and let
# $\lambda p$ be the rate at which fast periods begin.
#
# **The slow density** $w_1$ is 0 above $K$, so take a level $x \le K$. Consider the upcrossings of $x$ by
# jobs that find the server slow or idle. They occur at the rate $\lambda \bar B + \lambda \bar B * w_1$.
# After such an upcrossing, the workload either comes back down through $x$ without exceeding $K$, or it
# exceeds $K$ and so starts a fast period. The first outcome is a downcrossing at the slow speed, and has the
# rate $r_1 w_1$. The second outcome has the rate $\lambda p$. So
#
# $$
# r_1 w_1 + \lambda p = \lambda \bar B + \lambda \bar B * w_1.
# $$
#
# This is a Volterra equation for $w_1$. Let $u$ be its solution for the source $\lambda \bar B$, and let $v$
# be its solution for the constant source $\lambda$. Then $w_1 = u - p\,v$. The workload never comes down
# through $K$ at the slow speed, so $w_1(K) = 0$. This condition determines $p$.
#
# **The fast density** $w_2$ follows from the fact that every fast period ends with an empty system. Consider
# the workload just after the arrival that starts a fast period. If this workload is at most $x$, the period
# contains as many downcrossings of $x$ as upcrossings. If it is above $x$, the period contains one extra
# downcrossing. Let $h(x)$ be the rate at which fast periods start with a workload above $x$. Then
#
# $$
# r_2 w_2 = \lambda \bar B * w_2 + h.
# $$
#
# All fast periods begin above $K$, so $h = \lambda p$ for $x \le K$. For $x > K$, a fast period begins above
# $x$ whenever a job finds the server slow or idle and takes the workload over $x$. So there
# $h = \lambda \bar B + \lambda \bar B * w_1$.
#
# To check the result, we declare the model as an `lc.Queue`, by giving the speed in each mode and a list of
# rules. The rule `lc.Switch` changes the mode as soon as the workload meets the given condition.


# %% tags=["solution"]
def idle_if_fast_until_empty() -> float:
    kernel = lam * B.tail
    one = lc.fit(np.ones_like, end)
    u = lc.march(kernel, source=lam * B.tail, end=end, speed=r1)
    v = lc.march(kernel, source=lam * one, end=end, speed=r1)
    p = u(K) / v(K)
    w1 = (u - p * v).between(0, K)
    h = lam * p * one.between(0, K) + (kernel + lc.convolve(kernel, w1)).between(K, far)
    w2 = lc.march(kernel, source=h, speed=r2)
    return lc.normalise(w1 + w2, atom=1).cdf(0)


until_empty = lc.Queue(
    speeds={"slow": r1, "fast": r2},
    rules=[
        lc.Arrivals(lam, B),
        lc.Switch("slow", "fast", above=K),
        lc.Switch("fast", "slow", at_most=0),
    ],
)
new_idle = idle_if_fast_until_empty()
with paper.together(f"The system is now empty {new_idle:.1%} of the time, up from {W0:.1%}."):
    paper.compare("the idle time", new_idle, until_empty.workload.cdf(0), against="lc.Queue")

# %% [markdown]
# ### Exercise 2. A finite buffer
#
# Suppose that the system holds at most 4.6 units of work, and that the part of a job that does not fit is
# lost. (This is called partial rejection.) Find the distribution of the workload without solving any new
# equation.

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# Consider any level below the capacity. A job that overflows crosses this level just as it would without the
# buffer's limit. The job also selects the fast speed, because the capacity lies above $K$. So (A) and (B) are
# unchanged below the capacity, and only the normalisation is new. The workload has the distribution of the
# original $W$, conditioned on $W \le 4.6$.

# %% tags=["solution"]
buffered = replace(reference, capacity=4.6).workload
factor = 1 / W.cdf(4.6)
with paper.together(f"The buffer multiplies each probability below the capacity by {factor:.4f}."):
    paper.compare("the cdf", factor * W.cdf(low), buffered.cdf(low), against="lc.Queue")

# %% [markdown]
# ### Exercise 3. A job of unknown size
#
# Suppose that the server cannot see the size of the new job. It sees only the workload $W$ that the job
# finds, and selects the fast speed if $W > K$. Declare this model as an `lc.Queue`, like the one in the
# solution of Exercise 1. By how much does the mean workload increase?
#
# Hint: the rate of `lc.Arrivals` may be a step function of the workload, given as `lc.Steps`. The argument
# `then=` of `lc.Arrivals` names the mode that follows an arrival.

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# We use two arrival streams. The first is active while the workload is at most $K$, and its jobs select the
# slow speed. The second is active while the workload exceeds $K$, and its jobs select the fast speed. A large
# job that finds little work is now served slowly, so the slow speed is also used above $K$.

# %% tags=["solution"]
size_unknown = lc.Queue(
    speeds={"slow": r1, "fast": r2},
    rules=[
        lc.Arrivals(lc.Steps([K], [lam, 0]), B, then="slow"),
        lc.Arrivals(lc.Steps([K], [0, lam]), B, then="fast"),
    ],
)
increase = size_unknown.workload.mean() / W.mean() - 1
simulated_mean = lc.simulate(size_unknown, customers=500_000, seed=1).workload.mean()
with paper.together(f"The mean workload increases by {increase:.0%}."):
    # To test the percentage itself, we rebuild the new mean from it.
    paper.compare("the mean workload", (1 + increase) * example.workload.mean(), simulated_mean)

# %% [markdown]
# ## Appendix A. Exponential job sizes
#
# For exponential job sizes with mean $1/\mu$, Section 3 of the paper carries out Steps 2 to 4 of
# [the derivation by transforms](#The-four-steps) explicitly. We keep the other parameters of the example, and
# write $f_S$ for the density of $S$.
#
# **Step 2.** Now $F_1$ is the transform of the density $s_1(x) = \mu (1 - \rho_1) e^{(a_1 - \mu) x}$. When we
# substitute (11) in (5), the product $F_1 \hat f$ appears. This product is the paper's (12), and it is the
# transform of $s_1 * f$. The convolution of two exponential functions is a linear combination of the two, so
# for $x \le K$
#
# $$
# \begin{aligned}
# f_S &= \frac{W(0)\,s_1 + (1 - r_2/r_1)\,C_2\,s_1 * f}{1 - \rho_1} \\
# &= Q_1 e^{(a_1 - \mu) x} + Q_2 e^{a_2 x}.
# \end{aligned} \tag{14}
# $$
#
# Let $d = \lambda (r_1 - r_2) + r_1 r_2 \mu$. (We assume that $d \ne 0$ and $\rho_1 \ne 1$, to avoid dividing
# by 0.) Since $W(0) = C_1 + C_2$, the two weights are
#
# $$
# Q_1 = \mu C_1 + r_1 r_2 \mu^2 C_2 / d, \tag{15}
# $$
#
# $$
# Q_2 = \lambda \mu (r_1 - r_2)\,C_2 / d. \tag{16}
# $$

# %%
mu = 0.77
mm1 = replace(example, service=lc.Exponential(mu)).as_queue()
f_S = lc.fit(mm1.workload_after_arrival.pdf, far, kinks=[K])
mm1_C = [empty_at_speed(mm1, 1), empty_at_speed(mm1, 2)]
s1 = lc.fit(lambda x: (mu - a1) * np.exp((a1 - mu) * x))  # since rho1 = a1 / mu


def density_as_convolution(x: np.ndarray, C1: float, C2: float) -> np.ndarray:  # (14)
    return ((C1 + C2) * s1(x) + (1 - r2 / r1) * C2 * lc.convolve(s1, f)(x)) / (1 - a1 / mu)


def lower_weights(C1: float, C2: float) -> tuple[float, float]:
    d = lam * (r1 - r2) + r1 * r2 * mu
    Q1 = mu * C1 + r1 * r2 * mu**2 * C2 / d  # (15)
    Q2 = lam * mu * (r1 - r2) * C2 / d  # (16)
    return Q1, Q2


Q1, Q2 = lower_weights(*mm1_C)
two_exponentials = Q1 * np.exp((a1 - mu) * low) + Q2 * np.exp(a2 * low)
with paper.together(f"Below $K$, the exponentials have the weights $Q_1$ = {Q1:.4f} and $Q_2$ = {Q2:.4f}."):
    check("(14)", "the density as a convolution", density_as_convolution(low, *mm1_C), f_S(low))
    check("(15) and (16)", "the weights of the two exponentials in (14)", two_exponentials, f_S(low))

# %% [markdown]
# **Step 3.** To use (4) we need $L_1$, and to compute $L_1$ we need $\phi_1$. So we multiply (14) by
# $e^{-\omega x}$, and integrate from 0 to $K$:
#
# $$
# \begin{aligned}
# \phi_1(\omega) = {} & Q_1 \frac{1 - e^{(a_1 - \mu - \omega) K}}{\omega + \mu - a_1} \\
# & + Q_2 \frac{1 - e^{(a_2 - \omega) K}}{\omega - a_2}.
# \end{aligned} \tag{17}
# $$
#
# The right side of (4) is a product of two factors. The first, $F_2 / (1 - \rho_2)$, is a multiple of the
# transform of an exponential density. The second is the bracket, which is the transform of an atom at 0 plus
# a density on $(0, K]$. Inverting the product gives a convolution. So $f_S$ is a weighted sum of copies of
# the exponential density, each shifted to the right by at most $K$. Shifting an exponential function only
# multiplies it by a constant, so there is a constant $Q_3$ such that, for $x > K$,
#
# $$
# f_S(x) = Q_3 e^{(a_2 - \mu) x}. \tag{18}
# $$


# %%
def phi1() -> np.ndarray:  # (17)
    first = Q1 * (1 - np.exp((a1 - mu - omega) * K)) / (omega + mu - a1)
    second = Q2 * (1 - np.exp((a2 - omega) * K)) / (omega - a2)
    return first + second


Q3 = f_S(K) / np.exp((a2 - mu) * K)  # for now, we get Q3 from the density at K
with paper.together(f"Above the threshold, the density decays at the rate {mu - a2:.4f}."):
    check("(17)", "the transform of the lower band", phi1(), f_S.between(0, K).transform(omega))
    check("(18)", "one exponential above $K$", Q3 * np.exp((a2 - mu) * high), f_S(high))

# %% [markdown]
# **Step 4.** Recall that $C_j = \phi_j(a_j)$. To compute $C_2$, we multiply (18) by $e^{-a_2 x}$ and
# integrate over $x > K$. This gives $C_2 = Q_3 e^{-\mu K} / \mu$. To compute $C_1$, we put $\omega = a_1$ in
# (17). When we substitute these values of $C_1$ and $C_2$ into (15) and (16), we can solve for $Q_1$ and
# $Q_2$ in terms of $Q_3$:
#
# $$
# Q_2 = Q_3\,\lambda (r_1 - r_2)\,e^{-\mu K} / d, \tag{19}
# $$
#
# $$
# Q_1 = Q_3\,r_1 r_2 \mu\,e^{(a_2 - a_1) K} / d. \tag{20}
# $$
#
# Finally, the integrals of (14) and (18) must add up to 1. With the abbreviation $b_i = \lambda - r_i \mu$,
# this condition gives (21) below. Our copy of the paper has a [misprinted sign](#Errata) in the second
# integral, but it states (21) correctly.
#
# $$
# \begin{aligned}
# \frac{1}{Q_3} = {} & \Big(\frac{r_2}{b_1} - \frac{r_2}{b_2}\Big) e^{(a_2 - \mu) K} \\
# & - \frac{r_1^2 r_2 \mu}{d\,b_1}\,e^{(a_2 - a_1) K} \\
# & - \frac{r_2 (r_1 - r_2)}{d}\,e^{-\mu K}.
# \end{aligned} \tag{21}
# $$


# %%
def weights(mu: float, K: float, r2: float) -> tuple[float, float, float]:
    a2 = lam / r2
    d = lam * (r1 - r2) + r1 * r2 * mu
    b1 = lam - r1 * mu
    b2 = lam - r2 * mu
    Q3 = 1 / (  # (21)
        (r2 / b1 - r2 / b2) * np.exp((a2 - mu) * K)
        - r1**2 * r2 * mu / (d * b1) * np.exp((a2 - a1) * K)
        - r2 * (r1 - r2) / d * np.exp(-mu * K)
    )
    Q2 = Q3 * lam * (r1 - r2) * np.exp(-mu * K) / d  # (19)
    Q1 = Q3 * r1 * r2 * mu * np.exp((a2 - a1) * K) / d  # (20)
    return Q1, Q2, Q3


with paper.together(f"The closed forms give the same $Q_1$ and $Q_2$ as above, and $Q_3$ = {Q3:.4f}."):
    check("(19) to (21)", "the three weights", weights(mu, K, r2), [Q1, Q2, Q3])

# %% [markdown]
# To go from $S = W + B$ back to $W$, we divide the LST by $\beta(\omega) = \mu / (\mu + \omega)$. This gives
# $\phi + \omega \phi / \mu$. Since $W$ has no atom at $K$, the density $f_S$ of $W + B$ is continuous there.
# Integration by parts then shows that $\omega \phi$ is $f_S(0)$ plus the transform of $f_S'$. So the
# distribution of $W$ has an atom $f_S(0) / \mu$ at 0 and a density $f_S + f_S' / \mu$. Therefore
#
# $$
# W(0) = (Q_1 + Q_2) / \mu, \tag{22}
# $$
#
# and the density $w(x)$ of the workload is
#
# $$
# \begin{aligned}
# & Q_1 \rho_1 e^{(a_1 - \mu) x} + Q_2 (1 + \rho_2) e^{a_2 x}, && x \le K, \\
# & Q_3 \rho_2 e^{(a_2 - \mu) x}, && x > K.
# \end{aligned} \tag{23}
# $$


# %%
def exponential_idle(mu: float, K: float, r2: float) -> float:  # (22)
    Q1, Q2, _ = weights(mu, K, r2)
    return (Q1 + Q2) / mu


def exponential_density(x: np.ndarray, r2: float) -> np.ndarray:  # (23)
    Q1, Q2, Q3 = weights(mu, K, r2)
    a2 = lam / r2
    rho1 = a1 / mu
    rho2 = a2 / mu
    up_to_K = Q1 * rho1 * np.exp((a1 - mu) * x) + Q2 * (1 + rho2) * np.exp(a2 * x)
    return np.where(x <= K, up_to_K, Q3 * rho2 * np.exp((a2 - mu) * x))


mm1_idle = exponential_idle(mu, K, r2)
with paper.together(f"With exponential job sizes, the system is empty {mm1_idle:.1%} of the time."):
    check("(22)", "the probability of an empty system", mm1_idle, mm1.workload.cdf(0))
    check("(23)", "the density of $W$", exponential_density(levels, r2), mm1.workload.pdf(levels))

# %% [markdown]
# If $K = 0$ or $r_1 = r_2$, only one speed is ever used, and the formulas reduce to those of the ordinary
# M/M/1 queue (the paper's Remark 3.1). As $r_2 \to \infty$, they tend to those of the clearing model. Remark
# 5.1 says that the formulas for the clearing model agree with a theorem of Boxma, Perry and Stadje.

# %% tags=["hide-input"]
# Check (12), the unnumbered equations of Step 4, Remarks 3.1 and 5.1, and the figure of the clearing model
VERY_FAST = 5e4  # a larger speed would lose digits, since terms of this size cancel in (21)


def convolution_term() -> np.ndarray:
    return (1 - a1 / mu) * r1 * mu / (r1 * (omega + mu) - lam) * f_hat(K, a2)


def equation_for_Q1() -> float:
    """The right side of (15), with C1 and C2 written out by (14) and (18)."""
    from_Q2 = r1 * r2 * mu / (lam * (r1 - r2)) * np.expm1((a2 - a1) * K)
    from_Q3 = r1 * r2 * mu / (lam * (r1 - r2) + r1 * r2 * mu) * np.exp(-mu * K)
    return Q1 * (1 - np.exp(-mu * K)) + Q2 * from_Q2 + Q3 * from_Q3


def masses_of_bands() -> tuple[float, float]:
    below = Q1 * r1 * np.expm1((a1 - mu) * K) / (lam - r1 * mu) + Q2 * r2 * np.expm1(a2 * K) / lam
    return below, Q3 * r2 * np.exp((a2 - mu) * K) / (r2 * mu - lam)


def ordinary_mm1_density(r: float) -> np.ndarray:
    rate = mu * (1 - lam / (mu * r))
    return rate * np.exp(-rate * low)


def one_speed_densities() -> list[np.ndarray]:
    """The density of S by (18) with K = 0, and by (14) with equal speeds."""
    exponentials = np.exp(np.outer([a1 - mu, a1], low))
    return [weights(mu, 0, r2)[2] * np.exp((a2 - mu) * low), weights(mu, K, r1)[:2] @ exponentials]


def idle_and_density(speed: float) -> np.ndarray:
    """(22) and (23). The error at a large speed is of order 1 / speed, so we extrapolate to infinity."""
    if speed == np.inf:
        return 2 * idle_and_density(2 * VERY_FAST) - idle_and_density(VERY_FAST)
    return np.append(exponential_idle(mu, K, speed), exponential_density(levels, speed))


plotted = {speed: [each.cdf(0), *each.pdf(levels)] for speed, each in by_fast_speed.items()}
with paper.together("The formulas have the limits that Remarks 3.1 and 5.1 state."):
    one_speed = [ordinary_mm1_density(r2), ordinary_mm1_density(r1)]
    check("Remark 3.1", "one speed gives M/M/1", one_speed, one_speed_densities(), against="the closed form")
    limit = idle_and_density(np.inf)
    check("Remark 5.1", "the limit of (22) and (23)", limit, plotted[np.inf], against="lc.AdaptableSpeed")
with paper.quiet():
    convolved = lc.convolve(s1, f).transform(omega)
    check("(12)", "the transform of $s_1 * f$", convolution_term(), convolved, against="quadrature")
    check("before (20)", "the equation for $Q_1$", equation_for_Q1(), Q1)
    check("before (21)", "the density integrates to 1", sum(masses_of_bands()), 1, corrected=True)
    paper.compare("the plotted curves", list(plotted.values()), [idle_and_density(each) for each in plotted])

# %% [markdown]
# ## Appendix B. The constants in closed form
#
# This appendix finds the constants for general job sizes, which is Step 4 of the derivation by transforms. We
# return to the fixed example, with its Erlang job sizes. We assume that $\rho_1 \ne 1$, since the formulas
# would otherwise give 0/0. Four numbers are unknown: $W(0)$, $C_1$, $C_2$ and $P(S \le K)$. We need four
# equations for them, and (10) is the first.
#
# The second equation says that the total probability is 1. By (26) at $\omega = 0$, the integral of
# $\tilde s$ is $P(S \le K) - C_1$. So letting $x \to \infty$ in (27) gives
#
# $$
# W(0) = 1 - \rho_2 - \Big(1 - \frac{r_1}{r_2}\Big) \big(P(S \le K) - C_1\big). \tag{29}
# $$
#
# The other two equations contain the integrals $f_i = \int_0^K a_i e^{a_i (K - y)} S_1(y)\,dy$, for $i = 1$
# and $i = 2$. Unlike the function $f$, these are numbers, and $f_2$ is the value of $S_1 * f$ at $K$. So
# putting $x = K$ in (24) gives the third equation:
#
# $$
# P(S \le K) = \frac{W(0)\,S_1(K) + (1 - r_2/r_1)\,C_2 f_2}{1 - \rho_1}. \tag{30}
# $$
#
# To get the fourth equation, we compute $C_1 = E[e^{-a_1 S};\ S \le K]$. The paper does not show this
# calculation. Let $\epsilon = e^{-a_1 K}$. Integration by parts gives
#
# $$
# C_1 = \epsilon\,P(S \le K) + \int_0^K a_1 e^{-a_1 x}\,P(S \le x)\,dx.
# $$
#
# We substitute (24) for both probabilities. The convolution in (24) then produces a double integral, which we
# evaluate by changing the order of integration. The result is
#
# $$
# C_1 = \epsilon\,\frac{W(0)\,(S_1(K) + f_1) + C_2\,(f_2 - f_1)}{1 - \rho_1}.
# $$

# %%
eps = np.exp(-a1 * K)
f1 = lc.convolve(S1, exponential_up_to(K, a1))(K)
f2 = lc.convolve(S1, exponential_up_to(K, a2))(K)


def right_sides() -> tuple[float, float, float]:
    of_29 = 1 - rho2 - (1 - r1 / r2) * (S.cdf(K) - C1)
    of_30 = (W0 * S1(K) + (1 - r2 / r1) * C2 * f2) / (1 - rho1)
    for_C1 = eps * (W0 * (S1(K) + f1) + C2 * (f2 - f1)) / (1 - rho1)
    return of_29, of_30, for_C1


with paper.together(f"(29) and (30) hold, and the fourth equation gives $C_1$ = {right_sides()[2]:.4f}."):
    check("(29)", "$W(0)$ by normalisation", right_sides()[0], W0)
    check("(30)", r"$P(S \le K)$ from $f_2$", right_sides()[1], S.cdf(K))
    check("before (31)", "$C_1$ from (24)", right_sides()[2], empty_at_speed(reference, 1))

# %% [markdown]
# Substituting $C_1 = W(0) - C_2$ in the fourth equation gives (32) below. Equations (29) and (30) then leave
# a single equation for $W(0)$, whose solution is (31):
#
# $$
# W(0) = \frac{(1 - \rho_1)(1 - \rho_2)(D_1 + \epsilon f_2)}{D}, \tag{31}
# $$
#
# $$
# C_2 = W(0)\,\frac{D_1 - \epsilon\,S_1(K)}{D_1 + \epsilon f_2}. \tag{32}
# $$
#
# Here we have used the abbreviations $q = r_1 / r_2$ and
#
# $$
# \begin{aligned}
# D_1 &= 1 - \rho_1 - \epsilon f_1, \\
# D_2 &= D_1 + \epsilon\,(f_2 / q - (1 - \rho_1)), \\
# D_3 &= D_1 \big(1 - \rho_1 + (1 - q)(1 - 1/q) f_2\big), \\
# D &= (1 - q)\,S_1(K) D_2 + D_3 + (1 - \rho_1)\,q\,\epsilon f_2.
# \end{aligned}
# $$


# %%
def constants(B: lc.Law, K: float) -> tuple[float, float]:
    rho1 = a1 * B.mean()
    rho2 = a2 * B.mean()
    q = r1 / r2
    eps = np.exp(-a1 * K)
    S1 = (1 - rho1) * lc.march(a1 * B.tail, source=lc.fit(B.cdf, 2 * K), end=2 * K)
    f1 = lc.convolve(S1, exponential_up_to(K, a1))(K)
    f2 = lc.convolve(S1, exponential_up_to(K, a2))(K)

    D1 = 1 - rho1 - eps * f1
    D2 = D1 + eps * (f2 / q - (1 - rho1))
    D3 = D1 * (1 - rho1 + (1 - q) * (1 - 1 / q) * f2)
    D = (1 - q) * S1(K) * D2 + D3 + (1 - rho1) * q * eps * f2
    W0 = (1 - rho1) * (1 - rho2) * (D1 + eps * f2) / D  # (31)
    C2 = W0 * (D1 - eps * S1(K)) / (D1 + eps * f2)  # (32)
    return W0, C2


with paper.together(f"The closed forms give $W(0)$ = {W0:.4f} and $C_2$ = {C2:.4f}, as level crossing did."):
    check("(31) and (32)", "the two constants", constants(B, K), [W0, C2])

# %% [markdown]
# ### Rounding errors in the closed form
#
# Formula (31) is correct, but for a high threshold it subtracts nearly equal numbers and so loses its digits.
# The constant $D_1$ is $1 - \rho_1$ minus $\epsilon f_1 = \int_0^K a_1 e^{-a_1 y} S_1(y)\,dy$. As $K$ grows,
# this integral tends to $F_1(a_1)$, which by (3) is exactly $1 - \rho_1$. So $D_1$ is a tiny difference of
# two much larger numbers, and few of its digits are correct. The error in $D_1$ reaches $W(0)$ mainly through
# the denominator $D$, in which $D_1$ is multiplied by $f_2$. If the slow speed is heavily overloaded, the
# terms of $D$ also nearly cancel each other, and $W(0)$ loses several more digits.
#
# The level-crossing equation (C) avoids this cancellation, because its constant $p = u(K) / (a_2 + v(K))$ is
# computed from positive numbers without any subtraction. The figure shows the errors of both methods, and of
# the library's `lc.AdaptableSpeed`. The job sizes are exponential, so that (22) gives the true value.


# %% tags=["hide-input"]
# Plot the rounding error of the closed form
def idle_by_each_method(mu: float, K: float) -> list[float]:
    sizes = lc.Exponential(mu)
    library = replace(example, service=sizes, thresholds=[K]).workload.cdf(0)
    return [constants(sizes, K)[0], solve_by_crossings(sizes, K)[0].cdf(0), library]


def draw_rounding() -> Figure:
    fig, axes = plt.subplots(1, 2, sharey=True)
    exponents = np.arange(2.0, 51, 4)
    for ax, rate in zip(axes, (mu, 0.26), strict=True):
        true = np.array([exponential_idle(rate, each / a1, r2) for each in exponents])
        with np.errstate(divide="ignore", invalid="ignore"):  # (31) can come to 0/0
            found = np.transpose([idle_by_each_method(rate, each / a1) for each in exponents])
        with paper.quiet():
            paper.compare("the closed form at a low threshold", found[0, 0], true[0], atol=0)
            paper.compare("the library at high thresholds", found[2], true, atol=0)
            if rate == mu:
                paper.compare("level crossing at high thresholds", found[1], true, atol=0)
        closed_form, crossings, library = np.abs(found / true - 1).clip(1e-16)
        ax.plot(exponents, closed_form, label="the closed form (31)", **FORMULA)
        ax.plot(exponents, crossings, color="C2", linewidth=3.5, label="the level-crossing equation (C)")
        ax.plot(exponents, library, color="C0", linewidth=1.3, label="lc.AdaptableSpeed")
        ax.set(title=rf"$\rho_1$ = {a1 / rate:.2g}", xlabel="scaled threshold $a_1 K$", yscale="log")
    axes[0].set(ylabel="relative error of $W(0)$")
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return fig


paper.figure(
    draw_rounding(),
    "rounding",
    "The closed form loses its digits as the threshold rises. If the slow speed can keep up with the "
    "arrivals (left), the solution by level crossing stays accurate. If the slow speed is heavily "
    "overloaded (right), that solution loses digits too, although it loses fewer than the closed form. Any "
    "error below $10^{-16}$ is rounded up to $10^{-16}$.",
)

# %% [markdown]
# The loss of digits in the right panel comes from the one subtraction that remains in our solution,
# $w = u - p\,v$. If the slow speed is overloaded, $u$ and $v$ grow like the scale function. They are
# therefore of the order of $e^{\delta_1 x}$, where $\delta_1$ is the growth rate that we met in
# [Step 2](#Step-2:-invert-below-the-threshold).
#
# How quickly can the density $w$ itself grow? At 0 we have $w(0) > w_2(0)$. At $K$ we have $w(K) = w_2(K)$,
# because only a fast server comes down through $K$. By (B), $w_2$ grows by the factor $e^{a_2 K}$ between
# these two levels, so $w$ grows by less than that factor. Hence, if $\delta_1 > a_2$, then $w$ is a small
# difference of two large functions, and digits are lost.
#
# The library avoids the loss by removing the growing exponential from (C) before it solves the equation, as
# [Foundations](foundations.py#The-growing-exponential) explains.
#
# ### The constants of the clearing model
#
# Let $D_4 = 1 - \rho_1 - a_1 \int_0^K S_1(y)\,dy$. As $r_2 \to \infty$, the constants (31) and (32) tend to
#
# $$
# \begin{aligned}
# W(0) &= \frac{(1 - \rho_1) D_1}{S_1(K) (D_1 - \epsilon D_4) + D_1 D_4}, \\
# C_2 &= W(0)\,(D_1 - \epsilon\,S_1(K)) / D_1.
# \end{aligned}
# $$
#
# Since $C_2 = P(S > K)$ in this limit, (10) and (29) both say that $W(0) = C_1 + P(S > K)$.


# %%
def clearing_constants() -> tuple[float, float]:
    D1 = 1 - rho1 - eps * f1
    D4 = 1 - rho1 - a1 * S1.integral(K)
    W0 = (1 - rho1) * D1 / (S1(K) * (D1 - eps * D4) + D1 * D4)
    C2 = W0 * (D1 - eps * S1(K)) / D1
    return W0, C2


clearing_C1 = lc.fit(clearing_S.pdf, K).transform(a1)
with paper.together(f"With Erlang job sizes, the clearing model is empty {clearing_W0:.1%} of the time."):
    check_clearing("the two constants", clearing_constants(), [clearing_W0, clearing_C2])
    check_clearing("(10) and (29) in the limit", clearing_C1 + clearing_S.sf(K), clearing_W0)

# %% [markdown]
# ### The constants for any number of speeds
#
# Let $\pi_j$ be the probability that $S$ lies in band $j$. Letting $x \to \infty$ in (38), with $i = N$,
# gives
#
# $$
# W(0) = 1 - \rho_N - \sum_{j < N} \kappa_{Nj}\,(\pi_j - C_j). \tag{39}
# $$
#
# There are $2N$ unknowns. They are $W(0)$, the $N$ constants $C_j$, and the $N - 1$ probabilities
# $P(S \le K_i)$ for $i < N$. For each $i < N$, formula (38) lets us compute both $P(S \le K_i)$ and $C_i$,
# which gives two equations. Together with (35) and (39), we have $2N$ linear equations.
#
# The code solves these equations for the example with three speeds. The *residual* of an equation is the
# difference between its two sides, and the function `residuals` computes all $2N$ of them for given values of
# the unknowns. The residuals are linear in the unknowns. So if we increase the $k$th unknown by 1, the
# changes in the residuals form the $k$th column of the system's matrix.


# %%
def idle_by_normalisation(C: np.ndarray, up_to: np.ndarray) -> float:  # (39)
    pi = np.diff(up_to, prepend=0)  # up_to holds P(S <= K_i)
    return 1 - rho[-1] - kappa[-1, :-1] @ (pi - C[:-1])


def residuals(unknowns: np.ndarray) -> np.ndarray:
    W0 = unknowns[0]
    C = unknowns[1 : N + 1]
    up_to = unknowns[N + 1 :]
    solved = density_by_band(W0, C)
    new_up_to = np.cumsum([solved[i].integral() for i in range(N - 1)])
    new_C = np.array([solved[i].transform(a[i]) for i in range(N - 1)])
    return np.hstack([C.sum() - W0, idle_by_normalisation(C, up_to) - W0, new_up_to - up_to, new_C - C[:-1]])


guess = np.ones(2 * N)
at_guess = residuals(guess)
matrix = np.transpose([residuals(guess + unit) - at_guess for unit in np.eye(2 * N)])
found_constants = guess - np.linalg.solve(matrix, at_guess)

three_up_to = three_S.cdf(edges[1:-1])
true_constants = np.hstack([three_W0, C, three_up_to])
with paper.together(f"With three speeds, the $2N$ equations give $W(0)$ = {found_constants[0]:.4f}."):
    check("(39)", "$W(0)$ by normalisation", idle_by_normalisation(C, three_up_to), three_W0)
    check("5.3, Step 4", "the $2N$ constants", found_constants, true_constants)

# %% tags=["hide-input"]
# Tabulate the constants for three speeds
paper.table(
    pd.DataFrame(
        {
            "constant": ["$W(0)$", "$C_1$", "$C_2$", "$C_3$", r"$P(S \le K_1)$", r"$P(S \le K_2)$"],
            "linear equations": found_constants,
            "lc.Queue": true_constants,
            "error": np.abs(found_constants - true_constants),
        }
    ),
    "constants",
    "The constants for three speeds, from the $2N$ linear equations and from `lc.Queue`. Any error below "
    "$10^{-10}$ is rounded up to $10^{-10}$.",
    markdown=["constant"],
)

# %% [markdown]
# ## Appendix C. Job sizes with a rational transform
#
# Section 5.1 of the paper assumes that $\beta(\omega) = \beta_1(\omega) / \beta_2(\omega)$, where $\beta_2$
# is a polynomial of degree $n$ and $\beta_1$ is a polynomial of lower degree. (These two subscripts do not
# refer to speeds.) Every phase-type distribution has such an LST. Multiplying the numerator and the
# denominator of (3) by $\beta_2 / \omega$ turns $F_i$ into a ratio of polynomials too:
#
# $$
# \begin{aligned}
# F_i &= (1 - \rho_i)\,r_i \beta_1 / P_i, \\
# P_i &= r_i \beta_2 - \lambda\,(\beta_2 - \beta_1) / \omega.
# \end{aligned}
# $$
#
# Since $\beta(0) = 1$, the difference $\beta_2 - \beta_1$ is divisible by $\omega$. So $P_i$ is a polynomial,
# of degree $n$. The paper locates the zeros of $P_i$ with Rouché's theorem from complex analysis. If
# $\rho_i < 1$, none of them has a positive real part. If $\rho_i > 1$, the scale function at the speed $r_i$
# grows like $e^{\delta_i x}$ for some $\delta_i > 0$, and no zero has a real part greater than $\delta_i$.
#
# We invert $F_i / (1 - \rho_i)$ by partial fractions. A simple zero $z$ of $P_i$ contributes the term
# $c\,e^{zx}$ to the inverse transform, where $c = r_i \beta_1(z) / P_i'(z)$. A zero of multiplicity $m$
# contributes the terms $x^k e^{zx}$ for $k = 0, \dots, m - 1$ (the paper has a [misprint](#Errata) here).
# Complex zeros come in conjugate pairs, and each pair gives a damped oscillation. For the Erlang job sizes of
# our example we have $n = 3$, and each of $P_1$ and $P_2$ has one real zero and one complex pair.


# %%
def partial_fractions(beta1: Polynomial, beta2: Polynomial, r: float) -> tuple[np.ndarray, np.ndarray]:
    """The zeros z of P, and their coefficients c."""
    P = r * beta2 - lam * (beta2 - beta1) // Polynomial([0, 1])  # divides by omega
    z = P.roots()
    return z, r * beta1(z) / P.deriv()(z)


beta1 = Polynomial([B.rate**B.shape])  # B.shape is the number of phases
beta2 = Polynomial([B.rate, 1]) ** B.shape
z1, c1 = partial_fractions(beta1, beta2, r1)
z2, c2 = partial_fractions(beta1, beta2, r2)

summed = (1 - rho1) * (np.exp(np.outer(low, z1)) @ c1).real
# In a time unit that makes the slow speed 1, the arrival rate is a1 and S is the sojourn time.
slow_S = lc.MG1(arrival_rate=a1, service=B).sojourn
with paper.together("Three exponential terms make up the density of $S$ in the ordinary slow queue."):
    check("Section 5.1", "simple zeros", summed, slow_S.pdf(low), against="lc.MG1")

# %% [markdown]
# The same exponential terms appear in the adaptable queue. Let $f_S$ be the density of $S$ in that queue.
#
# - **Below $K$,** we use (24). The convolution of $e^{zx}$ with $f$ is
#   $a_2 (e^{zx} - e^{a_2 x}) / (z - a_2)$. So $f_S$ contains the $n$ terms of the ordinary slow queue, and
#   also the term $e^{a_2 x}$.
# - **Above $K$,** we use (27). It shows that $f_S$ is a weighted sum of shifted copies of the density in the
#   ordinary fast queue. So $f_S$ contains the $n$ terms of that queue.
#
# Suppose that all the zeros are simple, and that none of them equals $a_2$. Then the $2n + 1$ terms have the
# following weights.
#
# | Term | Weight |
# |---|---|
# | $e^{zx}$, for a zero $z$ of $P_1$ | $c\,\big[W(0) + \frac{a_2 - a_1}{z - a_2}\,C_2\big]$ |
# | $e^{a_2 x}$ | $(a_2 - a_1)\,C_2 \sum \frac{c}{a_2 - z}$, summed over the zeros of $P_1$ |
# | $e^{zx}$, for a zero $z$ of $P_2$ | $c\,\big[W(0) + (1 - r_1/r_2)\,L_1(z)\big]$ |
#
# We cannot evaluate these expressions yet, because they contain the unknowns $W(0)$, $C_2$ and $L_1(z)$.
# However, these unknowns are integrals of $f_S$, so they are linear functions of the weights. Thus the table
# is a system of linear equations for the weights. This system determines the weights up to a common factor,
# and we choose that factor so that $f_S$ integrates to 1. (The paper describes this method, but does not
# write out the table.)

# %%
lower_exponents = np.append(z1, a2)


def rational_weights() -> tuple[np.ndarray, np.ndarray]:
    """The weights below K and above K."""

    # An integral of f_S is a linear combination of the 2n + 1 weights. We store its coefficients.
    def phi1(s: complex) -> np.ndarray:
        integrals = (np.exp((lower_exponents - s) * K) - 1) / (lower_exponents - s)
        return np.append(integrals, np.zeros_like(z2))

    def phi2(s: complex) -> np.ndarray:
        return np.append(np.zeros_like(lower_exponents), np.exp((z2 - s) * K) / (s - z2))

    def L1(s: complex) -> np.ndarray:
        return lam * (phi1(a1) - phi1(s)) / (s * r1 - lam)

    C2 = phi2(a2)
    W0 = phi1(a1) + C2
    table = [c * (W0 + (a2 - a1) / (z - a2) * C2) for z, c in zip(z1, c1, strict=True)]
    table += [(a2 - a1) * C2 * np.sum(c1 / (a2 - z1))]
    table += [c * (W0 + (1 - r1 / r2) * L1(z)) for z, c in zip(z2, c2, strict=True)]

    equations = np.vstack([table - np.eye(len(table)), phi1(0) + phi2(0)])
    right_side = np.append(np.zeros(len(table)), 1)
    solution = np.linalg.lstsq(equations, right_side)[0]  # 2n + 2 equations, of which one is redundant
    return solution[: len(lower_exponents)], solution[len(lower_exponents) :]


def rational_terms(x: np.ndarray) -> np.ndarray:
    """One row for each term of f_S, which is 0 outside the term's band."""
    lower, upper = rational_weights()
    below = lower[:, None] * np.exp(np.outer(lower_exponents, x)) * (x <= K)
    above = upper[:, None] * np.exp(np.outer(z2, x)) * (x > K)
    return np.vstack([below, above]).real


with paper.together("Seven exponential terms make up the density of $S$ in the example."):
    rational_density = rational_terms(levels).sum(axis=0)
    check("Section 5.1", "the density from $2n + 1$ weights", rational_density, S.pdf(levels))


# %% tags=["hide-input"]
# Check the partial fractions for hyperexponential job sizes, and plot the terms of the example
def check_hyperexponential_jobs() -> None:
    """For Erlang job sizes beta_1 is a constant, which could hide a mistake. Here it is not."""
    sizes = lc.Hyperexponential([0.35, 0.65], [0.6, 2.2])
    long = Polynomial([0.6, 1])
    short = Polynomial([2.2, 1])
    z, c = partial_fractions(0.35 * 0.6 * short + 0.65 * 2.2 * long, long * short, r1)
    model = lc.MG1(arrival_rate=a1, service=sizes)
    summed = (1 - model.load) * np.exp(np.outer(low, z)) @ c
    check("Section 5.1", "simple zeros", summed, model.sojourn.pdf(low), against="lc.MG1")


with paper.quiet():
    check_hyperexponential_jobs()


def draw_rational() -> Figure:
    fig, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3), width_ratios=[1, 1.5])
    left.plot(z1.real, z1.imag, "o", color="C0", label="zeros of $P_1$")
    left.plot(z2.real, z2.imag, "s", color="C1", label="zeros of $P_2$")
    left.plot(a2, 0, "D", color="C2", label="$a_2$")
    left.set(xlabel="real part", ylabel="imaginary part")
    left.legend(loc="upper right", frameon=True, framealpha=1)  # without a frame its markers look like zeros
    x = np.linspace(0, 6, 601)
    terms = rational_terms(x)
    is_complex = np.abs(np.append(lower_exponents, z2).imag) > 1e-9
    right.plot(x, S.pdf(x), color="0.6", label="density of $S$", **LIBRARY)
    for chosen, colour, name in ((~is_complex, "C4", "real terms"), (is_complex, "C3", "complex pairs")):
        for side, label in ((x <= K, name), (x > K, None)):
            right.plot(x[side], terms[chosen].sum(axis=0)[side], color=colour, linewidth=1.3, label=label)
    right.plot(x, terms.sum(axis=0), label="their sum", **FORMULA)
    right.axvline(K, **THRESHOLD)
    right.set(xlabel="workload $x$", ylabel="density")
    right.legend(loc="lower right")
    return fig


paper.figure(
    draw_rational(),
    "rational",
    "Left: the seven exponents of the example in the complex plane. Right: their contributions to the "
    "density of $S$. The complex pairs are damped so strongly that less than one oscillation is visible. "
    "At $x = 0$ the terms cancel, because an Erlang job size has the density 0 there. The terms from the "
    "zeros of $P_2$ contribute only above the threshold (dotted).",
)

# %% [markdown]
# ## Appendix D. The formulas as sums of probabilities
#
# The paper also writes each of (24) and (27) as a weighted sum of two probabilities.
#
# **Below the threshold.** The probability that the workload crosses $K$ downwards between two arrivals is
# $P_{\downarrow K} = e^{a_2 K} C_2$, which we called $p$ in the derivation by level crossing. After such a
# downcrossing, the next job finds the workload $Y = (K - r_2 A)^+$, which has the atom $e^{-a_2 K}$ at 0 and
# the density $e^{-a_2 K} f$.
#
# Suppose that $\rho_1 < 1$, and let $\hat S_1$ be a random variable that has the cdf $S_1$ and is independent
# of $Y$. The cdf of $\hat S_1 + Y$ is then $e^{-a_2 K} (S_1 + S_1 * f)$. We would like this cdf to appear in
# (24), but the second term of (24) contains $S_1 * f$ without $S_1$. So we move a suitable multiple of $S_1$
# from the first term to the second. With $Q = C_1 + (r_2/r_1)\,C_2$, the result for $x \le K$ is
#
# $$
# \begin{aligned}
# & (1 - \rho_1)\,P(S \le x) = Q\,P(\hat S_1 \le x) \\
# & \quad + \Big(1 - \frac{r_2}{r_1}\Big) P_{\downarrow K}\,P(\hat S_1 + Y \le x).
# \end{aligned} \tag{25}
# $$
#
# To interpret (25), the paper considers the periods during which the workload stays between 0 and $K$. It
# attributes the first term to the periods that start from an empty system, and the second term to those that
# start with a downcrossing of $K$. This interpretation is only a loose one, because $r_2 > r_1$ makes the
# second term negative.
#
# If $\rho_1 \ge 1$, there is no such random variable $\hat S_1$. Consider instead a *finite dam*, which is an
# ordinary queue at speed $r_1$ that loses all work above the level $K$. Below $K$, the dam has the same
# level-crossing equation as the ordinary queue, so the dam's workload has the cdf $W_1(x) / W_1(K)$ at any
# load. Formula (25) then holds with two changes. The variable $\hat S_1$ becomes the sum of the dam's
# workload and a job size, and the factor $1 - \rho_1$ becomes $1 / W_1(K)$.


# %%
def right_side_of_25(x: np.ndarray, S1: lc.Piecewise, r1: float, C1: float, C2: float) -> np.ndarray:
    Q = C1 + r2 / r1 * C2
    P_down = np.exp(a2 * K) * C2
    cdf_with_Y = np.exp(-a2 * K) * (S1 + lc.convolve(S1, f))
    return Q * S1(x) + (1 - r2 / r1) * P_down * cdf_with_Y(x)


with paper.together("The two probabilities in (25) give the same distribution as (24)."):
    check("(25)", "(24) as two probabilities", right_side_of_25(low, S1, r1, C1, C2) / (1 - rho1), S.cdf(low))


# %% tags=["hide-input"]
# Check the ingredients of (25), and its version for an overloaded slow speed
def lst_of_Y() -> np.ndarray:
    return lam / (r2 * omega - lam) * (np.exp(-a2 * K) - np.exp(-omega * K)) + np.exp(-a2 * K)


def check_with_a_dam() -> None:
    overloaded = replace(example, speeds=[overloaded_r1, r2]).as_queue()
    dam = lc.FiniteDam(arrival_rate=lam, service=B, capacity=K, speed=overloaded_r1).workload
    dam_plus_job = lc.convolve(lc.fit(dam.cdf, K), lc.fit(B.pdf, K))
    emptied = [empty_at_speed(overloaded, j) for j in (1, 2)]
    cdf = overloaded_W1(K) * right_side_of_25(low, dam_plus_job, overloaded_r1, *emptied)
    check(
        "after (25)", "(25) with a finite dam, in overload", cdf, overloaded.workload_after_arrival.cdf(low)
    )


with paper.quiet():
    check("before (25)", "the probability of a downcrossing of $K$", np.exp(a2 * K) * C2, U(K))
    check(
        "before (25)", "the LST of $Y$", lst_of_Y(), next_workload_by_quadrature(K, r2), against="quadrature"
    )
    check_with_a_dam()

# %% [markdown]
# **Above the threshold.** If $S \le K$, the next job finds the workload $Z = (S - r_1 A)^+$. When we count
# only the outcomes with $S \le K$, the distribution of $Z$ has the atom $C_1$ at 0 and the density
# $\tilde s$. Let $\hat S_2$ be a random variable that has the cdf $S_2$ and is independent of $S$ and $Z$.
# Since $W(0) = (r_1/r_2)\,Q + (1 - r_1/r_2)\,C_1$, we can write (27) as
#
# $$
# \begin{aligned}
# & (1 - \rho_2)\,P(S \le x) = \frac{r_1}{r_2}\,Q\,P(\hat S_2 \le x) \\
# & \quad + \Big(1 - \frac{r_1}{r_2}\Big) P(\hat S_2 + Z \le x,\ S \le K).
# \end{aligned} \tag{28}
# $$
#
# We have corrected the last probability, so that it counts only the outcomes with $S \le K$. The paper's
# version also counts the outcomes with $S > K$, for which it sets $Z = 0$. The [errata](#Errata) show the
# effect.


# %%
def right_side_of_28(x: np.ndarray) -> np.ndarray:
    Q = C1 + r2 / r1 * C2
    cdf_with_Z = C1 * S2(x) + lc.convolve(S2, s_tilde)(x)
    return r1 / r2 * Q * S2(x) + (1 - r1 / r2) * cdf_with_Z


with paper.together("The two probabilities in the corrected (28) give the same distribution as (27)."):
    check(
        "(28)", "(27) as two probabilities", right_side_of_28(high) / (1 - rho2), S.cdf(high), corrected=True
    )

# %% [markdown]
# ## Errata
#
# We found one error and six minor points, and none of them affects the theorem. The error is in (36), where a
# missing weight makes the transform wrong. The minor points are slips whose intended meaning is plain from
# the surrounding text. Our copy of the paper is text extracted from a PDF, and may differ from the published
# version.

# %% tags=["hide-input"]
# The counterexample to Term II of (36), and the minor points
paper.errata_note(
    "We illustrate most of the corrections with one of two queues. *The example* has the arrival rate "
    rf"$\lambda$ = {lam}, Erlang job sizes with {B.shape} phases of rate {B.rate}, the threshold $K$ = {K}, "
    f"and the speeds $r_1$ = {r1} and $r_2$ = {r2}. The *three-speed example* has the same jobs, the "
    f"thresholds $K_1$ = {edges[1]} and $K_2$ = {edges[2]}, and the speeds {r[0]}, {r[1]} and {r[2]}. A job "
    r"finds the workload $W$ and raises it to $S$, whose Laplace-Stieltjes transform is $\phi(\omega)$. The "
    "next interarrival time is $A$, and $r(S)$ is the speed during it. So the next job finds the workload "
    "$S - r(S) A$, unless the system has emptied."
)


def phi_with_printed_term_2() -> float:
    """(36) for the lowest band at omega[1], without the weight in Term II."""
    first, _, third, _ = four_terms(0)
    factor = F(r[0]) / (1 - rho[0])
    printed = factor * (first + transform_above(edges[1], three.workload.pdf) + third)
    # Omitting the weight adds E[(r / r_1) exp(-omega W); W > K_1], which (A) gives by another route.
    added = a[0] * transform_above(edges[1], lambda x: three_S.sf(x) - three.workload.sf(x))
    paper.compare("Term II as printed", printed, three_S.lst(omega) + factor * added)
    return printed[1]


with paper.quiet():
    printed_phi = phi_with_printed_term_2()
    true_phi = three_S.lst(omega[1])
    paper.compare("the true transform", true_phi, by_terms[0][1])
paper.erratum(
    "(36), Term II",
    printed=r"Term II contains $E[e^{-\omega (S - r(S) A)};\ S - r(S) A > K_i]$, without a weight.",
    corrected="The expectation needs the weight $1 - r(S)/r_i$, as in (34). With or without the weight, "
    "Term II has no mass below $K_i$. So the results (37) and (38) are not affected.",
    counterexample=rf"In the three-speed example, compute $\phi({omega[1]})$ from (36) with $i = 1$. The "
    "transform of a probability distribution must lie between 0 and 1.",
    printed_value=printed_phi,
    true_value=true_phi,
)
paper.minor_points(
    [
        (
            "(2) onwards",
            "scope",
            "The paper writes the distribution of $S$ as $P(S < x)$, with a strict inequality.",
            r"This is right if the job size distribution has no atom. In general we need $P(S \le x)$, "
            "because the server is still slow when $S$ equals $K$.",
            False,
        ),
        (
            "before (21)",
            "misprint",
            r"The printed formula for $P(S > K)$ has the denominator $\lambda - r_2 \mu$.",
            r"The denominator should be $r_2 \mu - \lambda$. The paper's (21) is correct.",
            True,
        ),
        (
            "(28)",
            "wording",
            r"The paper multiplies the workload $(S - r_1 A)^+$ by the indicator of $S \le K$. The same "
            r"product appears before (27), in the definition of a cdf $\tilde S$.",
            "The product treats the outcomes with $S > K$ as workloads of 0, but these outcomes should be "
            "left out altogether. The authors evidently meant to leave them out, because they state that "
            r"$\tilde S(0) = C_1$.",
            False,
        ),
        (
            "Section 5.1",
            "misprint",
            r"The paper says that a zero $z$ of multiplicity $m \ge 2$ gives the terms $x^k e^{zx}$, for "
            r"$k = 1, \dots, m$.",
            "The terms should be $x^{k-1} e^{zx}$ throughout that section. The paper calls them Erlang "
            "densities, and the Erlang density with $k$ phases contains the factor $x^{k-1}$.",
            False,
        ),
        (
            "(36), Term IV",
            "misprint",
            "The printed weight is $1 - r_i/r_j$.",
            "The weight should be $1 - r_j/r_i$, as in (34).",
            True,
        ),
        (
            "5.3, Step 2",
            "misprint",
            r"The paper states that $P^j_{\downarrow K_i} f_{i,j} = C_j\,h$, where $h$ is the density of "
            r"$(K_i - r_j A)^+$. The constant $P^j_{\downarrow K_i}$ is the probability that the workload "
            "comes down through $K_i$ at the speed $r_j$ between two arrivals.",
            r"The two constants must change places, so that $C_j f_{i,j} = P^j_{\downarrow K_i}\,h$.",
            False,
        ),
    ]
)

# %% [markdown]
# How much would each slip matter to a reader who took it literally? The table at the end of this section
# shows the effect of each slip on one quantity. Three of the slips matter only for special job sizes, which
# we choose as follows.
#
# - The strict inequality, which the paper uses from (2) onwards, matters only if $S$ can equal $K$. So we
#   give every job the size $K$. We then compute $W(0)$ from (29), using $S < K$ wherever the correct formula
#   has $S \le K$.
# - The misprint before (21) concerns exponential job sizes, so we use the queue of Appendix A.
# - The misprint in Section 5.1 matters only if the polynomial $P_i$ of Appendix C has a multiple zero. To
#   produce one, let a job have three exponential phases with probability 7/48, and two phases otherwise. Each
#   phase has the rate $\nu = 1.3$. In an ordinary queue with $\lambda / r = 3 \nu / 8$, the polynomial then
#   has a double zero at $-5 \nu / 4$ and a simple zero at $-\nu / 8$. We compute the density of $S$ at
#   $x = 0$. In the printed formula, both terms from the double zero contain a factor $x$, so they wrongly
#   vanish there.


# %% tags=["hide-input"]
# Compute each formula as printed and as corrected, and check both values by a second route
def table_row(
    labels: tuple[str, str, str], printed: float, printed_again: float, corrected: float, true: float
) -> tuple:
    """The place, the queue and the quantity, and the three values, once each has been confirmed."""
    paper.compare(f"{labels[0]} as printed", printed, printed_again)
    paper.compare(f"{labels[0]} as corrected", corrected, true)
    # Rounding, and adding 0.0, show a true 0 in the same way on every machine.
    return *labels, *(round(float(value), 9) + 0.0 for value in (printed, corrected, true))


def strict_inequality_row() -> tuple:
    # The lower band holds only the atom W(0) at K, so (29) can be solved for W(0).
    without_atom = 1 - a2 * K
    return table_row(
        ("(29)", "jobs of size K", "$W(0)$"),
        printed=without_atom,
        printed_again=lc.MG1(arrival_rate=lam, service=K, speed=r2).workload.cdf(0),
        corrected=without_atom / (1 + (1 - r1 / r2) * (1 - np.exp(-a1 * K))),
        true=replace(example, service=K).workload.cdf(0),
    )


def sign_row() -> tuple:
    below, above = masses_of_bands()
    return table_row(
        ("before (21)", "exponential jobs", "integral of $f_S$"),
        printed=below - above,
        printed_again=1 - 2 * mm1.workload_after_arrival.sf(K),
        corrected=below + above,
        true=1,
    )


def indicator_row() -> tuple:
    # As x grows, the last probability of (28) tends to 1 as printed, and to P(S <= K) as corrected.
    first = r1 / r2 * (C1 + r2 / r1 * C2)
    return table_row(
        ("(28)", "the example", r"limit of $P(S \le x)$"),
        printed=(first + (1 - r1 / r2)) / (1 - rho2),
        printed_again=1 + (1 - r1 / r2) * S.sf(K) / (1 - rho2),
        corrected=(first + (1 - r1 / r2) * (C1 + s_tilde.integral())) / (1 - rho2),
        true=1,
    )


def double_zero_row() -> tuple:
    nu = 1.3
    phases = lc.PhaseType([7 / 48, 41 / 48, 0], nu * (np.eye(3, k=1) - np.eye(3)))
    speed = lam / (3 / 8 * nu)
    x = np.linspace(0.1, 2.8, 12)

    def density(speeds: list[float], x: Any) -> Any:
        return replace(example, service=phases, speeds=speeds).as_queue().workload_after_arrival.pdf(x)

    def terms(x: np.ndarray) -> list[np.ndarray]:
        return [np.exp(-5 / 4 * nu * x), x * np.exp(-5 / 4 * nu * x), np.exp(-nu / 8 * x)]

    def fitted_weights(terms: list[np.ndarray], values: np.ndarray) -> np.ndarray:
        """Fit the terms to the density by least squares, and check that the fit is exact."""
        found = np.linalg.lstsq(np.transpose(terms), values)[0]
        check("Section 5.1", "a multiple zero", found @ terms, values, corrected=True)
        return found

    fitted_weights([*terms(x), np.exp(a2 * x)], density([speed, r2], x))
    fitted_weights(terms(K + x), density([r1, speed], K + x))
    double, _, simple = fitted_weights(terms(x), density([speed, speed], x))
    at_zero, far_out = density([speed, speed], [0, 30])
    return table_row(
        ("Section 5.1", "a double zero", "$f_S(0)$"),
        printed=simple,
        printed_again=far_out / np.exp(-nu / 8 * 30),  # far out, only the simple zero's term is left
        corrected=double + simple,
        true=at_zero,
    )


def term_4_row() -> tuple:
    factor = F(r[-1])[1] / (1 - rho[-1])
    at_each_speed = [transform_above(0, partial(density_at_speed, three, j))[1] for j in (1, 2, 3)]
    return table_row(
        ("(36), Term IV", "three speeds", rf"$\phi({omega[1]})$, $i = 3$"),
        printed=factor * (three_W0 + (1 - r[-1] / r) @ L[:, 1]),
        printed_again=true_phi + factor * (r / r[-1] - r[-1] / r) @ at_each_speed,
        corrected=by_terms[-1][1],
        true=true_phi,
    )


def swapped_constants_row() -> tuple:
    P_down = np.exp(a[1] * edges[1]) * C[1]
    printed_f = C[1] * lc.Exponential(a[1]).pdf(edges[1] - 0.4) / P_down
    true = density_at_speed(three, 2, 0.4)
    return table_row(
        ("5.3, Step 2", "three speeds", "$w_2(0.4)$"),
        printed=C[1] * printed_f,
        printed_again=true * np.exp(-2 * a[1] * edges[1]),
        corrected=after_downcrossing(1, 0.4),
        true=true,
    )


with paper.quiet():
    effects = [strict_inequality_row(), sign_row(), indicator_row(), double_zero_row()]
    effects += [term_4_row(), swapped_constants_row()]
paper.table(
    pd.DataFrame(effects, columns=["place", "queue", "quantity", "as printed", "as corrected", "true"]),
    "misprints",
    "The effect of each minor point. Each row gives one quantity, computed with the printed formula, with "
    "the corrected formula, and with an independent method.",
    markdown=["quantity"],
    digits=4,
)

# %% [markdown]
# ## Ledger

# %% tags=["hide-input"]
# Show the ledger
paper.finish()

# %% [markdown]
# ## Limiting cases and their tests
#
# The paper states these limiting and special cases. Each links to the test that checks it, which
# `make test-all` runs.
#
# - With exponential job sizes, the density of $S$ has the closed form of Section 3
#   ([test](../tests/papers/test_adaptable_speed.py#test_exponential_jobs_give_the_closed_form_of_section_3)).
# - If the job sizes are exponential, and either $K = 0$ or $r_1 = r_2$, the model is the ordinary M/M/1 queue
#   at speed $r_2$ (Remark 3.1)
#   ([test](../tests/papers/test_adaptable_speed.py#test_remark_3_1_threshold_zero_or_equal_speeds_give_mm1)).
#   With general job sizes, the same two cases give the ordinary M/G/1 queue
#   ([test](../tests/papers/test_adaptable_speed.py#test_remark_3_1_extends_to_pollaczek_khinchine_for_any_distribution)).
# - For job sizes with a rational transform, the density above $K$ has only the exponential terms of the
#   ordinary fast queue (Section 5.1)
#   ([test](../tests/papers/test_adaptable_speed.py#test_section_5_1_above_the_threshold_only_the_zeros_at_the_last_speed_remain)).
# - As $r_2 \to \infty$, the model tends to the clearing model (Section 5.2)
#   ([test](../tests/papers/test_adaptable_speed.py#test_section_5_2_a_growing_last_speed_tends_to_clearing)).
# - With exponential job sizes, that limit is the M/M/1 clearing model (Remark 5.1)
#   ([test](../tests/papers/test_adaptable_speed.py#test_remark_5_1_an_infinite_last_speed_gives_the_mm1_clearing_model)).
# - If the speed changes at only one of the thresholds, the model with $N$ speeds reduces to the model with
#   two speeds (Section 5.3)
#   ([test](../tests/papers/test_adaptable_speed.py#test_section_5_3_a_threshold_between_equal_speeds_changes_nothing)).
#
# A [test of normalisation](../tests/papers/test_normalisation.py#test_density_and_atoms_have_mass_one)
# checks that each stationary distribution of this model has total probability 1.
#
# ## References
#
# The numbered results are Bekker and Boxma's. We have added the following material:
#
# - the level-crossing equations (A) to (C), and the derivation that uses them;
# - the proof of Lemma 2.1 with the functions $L_j$;
# - the fourth equation of Appendix B, and the study of rounding errors;
# - the table of weights in Appendix C;
# - the comparison with a server that adapts its speed continuously.
#
# The works below come from the paper's own list of references, and we have not opened them.
#
# - D. P. Gaver and R. G. Miller, Limiting distributions for some storage problems, in *Studies in Applied
#   Probability and Management Science* (1962), 110-126. It treats a two-speed server that adapts
#   continuously.
# - J. W. Cohen, On the optimal switching level for an M/G/1 queueing system, *Stochastic Processes and Their
#   Applications* 4 (1976), 297-316. It treats the same model as Gaver and Miller, and uses the inversion
#   technique on which the four steps build.
# - J. W. Cohen, *The Single Server Queue*, North-Holland, 1982. The paper cites it for the finite dam, and
#   for the zeros in the case of a rational transform.
# - O. J. Boxma, D. Perry and W. Stadje, Clearing models for M/G/1 queues, *Queueing Systems* 38 (2001),
#   287-306. It treats queues with disasters.
# - H. C. Tijms and F. A. van der Duyn Schouten, Inventory control with two switch-over levels for a class of
#   M/G/1 queueing systems with variable arrival and service rate, *Stochastic Processes and Their
#   Applications* 6 (1978), 213-222. It treats rules that switch back at a lower level, as in Exercise 1.
