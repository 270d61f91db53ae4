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
# # Foundations: level crossing and the scale function
#
# A path that goes up through a level must come down through it before it can go up again. That remark is
# enough to solve the M/G/1 queue, and it keeps working where transforms do not: when the speed depends on
# the backlog, when work is turned away, when a threshold sets off a change. The five papers of this
# compendium all lean on it. We derive here, once, what they share. You need only know the M/G/1 queue.
#
# **What you will find.**
#
# - The crossing equation, and the Pollaczek-Khinchine formula in three lines from it.
# - The scale function $W$: which way the workload leaves a band, and where it spends its time until then.
# - Why a correct formula in $W$ can lose every digit on a computer, and a form that loses none.
# - The G/M/1 queue as a mirror image of the M/G/1 queue.
# - How far to trust the library's solver and its simulation, measured on cases with known answers.
#
# As a rule, a **formula** is drawn as black dashes, the **library's** answer as a solid line,
# and a **simulation** as open circles with 95% intervals. Each `compare` in the code stops the notebook if
# two routes disagree: beyond nine digits (six with recorded data), or five standard errors of a simulation.

# %% tags=["parameters"]
arrival_rate: float = 0.7
service: str | float = "Erlang(2, 2.0)"  # the work that a job brings, as lc.parse_law reads it
customers: int = 1_000_000
seed: int = 1

# %% tags=["hide-input"]
import decimal
import math
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, special, stats

import levelcross as lc
from levelcross.publishing import FORMULA, LIBRARY, Paper, literal, plot_estimate

paper = Paper("foundations", customers=customers)
rng = np.random.default_rng(seed)

# %% [markdown]
# ## Counting crossings
#
# Jobs arrive in a Poisson stream of rate $\lambda$. Each brings an amount of work $B$, with distribution
# function $G$, tail $\bar G = 1 - G$, mean $m$ and transform $\beta(s) = E\,e^{-sB}$. The *workload* $V(t)$
# is the work still to be done. It jumps up by $B$ at an arrival, and in between it falls at a speed $r(V)$
# until it is 0. In the **plain** queue the speed is 1, and the load is $\rho = \lambda m$. We often give a
# level in *mean jobs*, that is, in multiples of $m$. Each paper has its own letters for these things, and [a
# table](../docs/symbols.md) translates them.

# %%
jobs = lc.parse_law(str(service))
plain = lc.MG1(arrival_rate=arrival_rate, service=jobs)
plain.require_steady_state()
m, rho = jobs.mean(), plain.load

accuracy = 1e-6 if jobs.tail.rough else 1e-9  # a law with more than ten atoms is rough
compare = partial(paper.compare, atol=accuracy, rtol=accuracy)
paper.say(
    rf"Here the jobs have the law {literal(service)}, with mean $m$ = {m:.4g}, and $\rho$ = {rho:.4g}. "
    "Pictures of a single idea use a fixed **example**: Erlang-2 jobs of mean 1, at load 0.7."
)

# %% [markdown]
# Fix a level $x > 0$. The path *upcrosses* it by a jump from $x$ or below to above $x$, and *downcrosses* it
# by sliding through. Two facts hold on every path, with no probability in them.
#
# 1. Upcrossings and downcrossings alternate, so their numbers never differ by more than 1.
# 2. Each downcrossing spends the time $dx / r(x)$ in the thin band $(x, x + dx)$, and a jump spends none. So
#    **the time per unit of level at $x$ is the number of downcrossings of $x$, divided by the speed.**


# %%
def crossings(time: np.ndarray, level: np.ndarray, x: float) -> tuple[np.ndarray, np.ndarray]:
    """When a path, given by its corners, goes up through x, and when it comes down."""
    at = np.flatnonzero(np.diff(level > x))
    times = time[at] + (time[at + 1] - time[at]) * (x - level[at]) / (level[at + 1] - level[at])
    rising = level[at + 1] > x
    return times[rising], times[~rising]


example = lc.MG1(arrival_rate=0.7, service=lc.Erlang(2, 2.0))
path, x, dx = lc.sample_path(example, customers=16, seed=28), 1.5, 0.1
ups, downs = crossings(path.time, path.level, x)

clock, tick = np.linspace(0, path.time[-1], 10**6, retstep=True)
seen = np.interp(clock, path.time, path.level)
time_in_band = tick * np.count_nonzero((x < seen) & (seen < x + dx))
compare("upcrossings and downcrossings", len(ups), len(downs))
compare("the time in a band", len(downs) * dx, time_in_band, atol=len(downs) * tick)
paper.say(
    f"A short path of the example crosses the level {x} upwards {len(ups)} times, and downwards {len(downs)} "
    f"times. By the clock, it spends {time_in_band:.3f} time units in a band of width {dx} at that level."
)

# %% tags=["hide-input"]
fig, ax = plt.subplots()
ax.plot(path.time, path.level, linewidth=1.5)
ax.axhspan(x, x + dx, color="C6", alpha=0.25, linewidth=0, label="the band $(x, x + dx)$")
ax.plot(ups, np.full(len(ups), x), "^", color="C2", markersize=7, label="upcrossing")
ax.plot(downs, np.full(len(downs), x), "v", color="C1", markersize=7, label="downcrossing")
ax.set(xlabel="time $t$", ylabel="workload $V(t)$ (units of work)")
ax.grid(False)
fig.legend(loc="outside upper center", ncols=3)
paper.figure(
    fig,
    "path",
    "Upcrossings and downcrossings take turns. The path jumps across the band in no time, and slides back "
    "through it at speed 1, so it spends one width of the band there for each downcrossing.",
)

# %% [markdown]
# ## The crossing equation
#
# In steady state let $V$ have the distribution function $F$, made of an atom $p_0$ at 0 and a density $f$.
# The share of time in $(x, x + dx)$ is $f(x)\,dx$, so by the second fact downcrossings come at the rate
# $r(x) f(x)$. Poisson arrivals see time averages, so jobs that find the level $y$ come at the rate
# $\lambda F(dy)$, and such a job upcrosses $x$ if it is larger than $x - y$. By the first fact the two rates
# are equal:
#
# $$
# r(x) f(x) = \lambda p_0 \bar G(x) + \lambda \int_0^x \bar G(x - y) f(y)\,dy . \tag{1}
# $$
#
# We write such an integral as a convolution, $(\bar G * f)(x)$. The right side needs $f$ only below $x$. So
# we can set $p_0 = 1$, **march upward** from 0, and divide by the total mass at the end.
#
# Other rules change only the count of upcrossings. If a job joins with a chance that depends on the level
# $y$ that it finds, that chance goes under the integral. If work above a capacity is lost, (1) is unchanged
# below the capacity, and the march stops there.
#
# Take a server that doubles its speed while the workload is above two mean jobs. In the library, `lc.march`
# solves any equation of the form $r f = \text{source} + \text{kernel} * f$. With $p_0 = 1$, both the source
# and the kernel of (1) are $\lambda \bar G$. Then `lc.normalise` divides by the total mass. To test the
# result we count downcrossings on a long simulated path.

# %%
speed = lc.Steps([2 * m], [1, 2])
upcrossings = arrival_rate * jobs.tail
workload = lc.normalise(lc.march(kernel=upcrossings, source=upcrossings, speed=speed), atom=1)

hurried = lc.MG1(arrival_rate=arrival_rate, service=jobs, speed=speed)
long_path = lc.sample_path(hurried, customers=min(customers, 200_000), seed=seed)


def downcrossings_per_job(x: float) -> lc.Estimate:
    """Counted on the long path, with a standard error from 64 equal stretches of time."""
    _, downs = crossings(long_path.time, long_path.level, x)
    counts, edges = np.histogram(downs, 64, (0, long_path.customers.arrival.max()))
    rates = counts / (arrival_rate * edges[1])
    return lc.Estimate(rates.mean(), stats.sem(rates))


marks = m * np.arange(0.15, 5, 0.4)
counted = [downcrossings_per_job(x) for x in marks]
if len(long_path.customers) * m**2 / jobs.moment(2) > 2000:
    compare("(1)", np.where(marks > 2 * m, 2, 1) * workload.pdf(marks) / arrival_rate, counted, atol=1e-4)
else:
    paper.say("> **Not checked with these parameters:** (1). The path holds too few of the largest jobs.")

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, sharex=True)
for low, high, r in ((0, 2, 1), (2, 5, 2)):
    sizes = np.linspace(low + 1e-9, high - 1e-9, 300)
    left.plot(sizes, m * workload.pdf(m * sizes), color="C0", **LIBRARY)
    (line,) = right.plot(sizes, r * workload.pdf(m * sizes) / arrival_rate, color="C0", **LIBRARY)
line.set_label(r"$r(x) f(x) / \lambda$ from (1)")
plot_estimate(right, marks / m, counted, color="C0", label="counted on a path")
left.vlines(0, 0, workload.cdf(0), color="C1")
left.plot(0, workload.cdf(0), "o", color="C1", label="atom $p_0$ (a probability)")
for ax, name in ((left, "density $f(x)$ (per mean job)"), (right, "downcrossings per arrival")):
    ax.axvline(2, color="C6", linestyle=":", linewidth=1)
    ax.set(xlabel="level $x$ (mean jobs)", ylabel=name, ylim=(0, None))
fig.legend(loc="outside upper center", ncols=3)
paper.figure(
    fig,
    "crossing_rates",
    "The speed doubles at the dotted line. The density halves there, because the path passes twice as fast. "
    "The rate of crossings does not halve: it is set by the jumps from below.",
)

# %% [markdown]
# ### Pollaczek and Khinchine
#
# At speed 1, integrate (1) over all $x$. The left side gives $1 - p_0$ and the right side $\rho$, so
# $p_0 = 1 - \rho$. Now take Laplace transforms. That of $\bar G$ is $(1 - \beta(s))/s$, and a convolution
# becomes a product, so $E\,e^{-sV} - p_0 = \lambda\,E\,e^{-sV} (1 - \beta(s))/s$. Hence
#
# $$
# E\,e^{-sV} = \frac{(1 - \rho)\,s}{\varphi(s)}, \qquad \varphi(s) = s - \lambda\,(1 - \beta(s)), \tag{2}
# $$
#
# and the slope at $s = 0$ gives $E[V] = \lambda E[B^2] / (2 (1 - \rho))$. The library finds the workload by
# marching, and not from (2), so each can check the other.


# %%
def phi(s: ArrayLike) -> np.ndarray:
    return s - arrival_rate * (1 - jobs.lst(s))


s = np.array([0.2, 1, 5]) / m
mean = arrival_rate * jobs.moment(2) / (2 * (1 - rho))
error = compare("(2)", (1 - rho) * s / phi(s), plain.workload.lst(s))
compare("the mean workload", mean / m, plain.workload.mean() / m)
amount = f"{mean:.6g}" if mean < math.inf else "infinite"
paper.say(f"The two transforms differ by {error:.0e}. By either route the mean workload is {amount}.")

# %% [markdown]
# ## The scale function
#
# A policy with a threshold cuts the path into pieces, and within each piece the queue is plain. So we need
# to know how a plain path leaves a band $(0, b]$, at any load. (For a constant speed $r$, divide all rates
# by $r$.) We also let a clock of rate $\gamma \ge 0$ *kill* the path at an exponential time. In the papers
# that clock is the end of a set-up, or the moment at which we look. With $\gamma = 0$ it never rings.
#
# ### Which way out?
#
# Define the **scale function** by
#
# $$
# \frac{1}{W_\gamma(z)} = P(\text{the path falls by } z
# \text{ before it exceeds its starting level or is killed}) .
# $$
#
# Then $W_\gamma(0) = 1$, and we put $W_\gamma = 0$ below 0. Without killing we write $W$. The path has no
# downward jumps, so on its way from $b$ to 0 it must visit each $y$ between, and there it starts afresh.
# Thus $1/W_\gamma(b)$ is $1/W_\gamma(b - y)$ times the chance of the rest of the way, which gives
#
# $$
# P_y(\text{reach 0 before exceeding } b \text{ or being killed})
# = \frac{W_\gamma(b - y)}{W_\gamma(b)}, \qquad 0 \le y \le b. \tag{3}
# $$
#
# Here $P_y$ is for a path that starts at $y$. To find $W_\gamma$, follow the *headroom* $z = b - y$ for a
# time $dt$. It shrinks by $B$ with chance $\lambda\,dt$, the clock rings with chance $\gamma\,dt$, and
# otherwise it grows by $dt$. The chance in (3) is a multiple of $W_\gamma(z)$, and it is the average of the
# chances after these three outcomes, of which the second is 0. So
# $W_\gamma(z) = \lambda\,dt\,E\,W_\gamma(z - B) + (1 - (\lambda + \gamma)\,dt)\,W_\gamma(z + dt)$, that is,
#
# $$
# W_\gamma'(z) = (\lambda + \gamma)\,W_\gamma(z) - \lambda\,E\,W_\gamma(z - B). \tag{4}
# $$
#
# Integrate (4), or take its transform:
#
# $$
# W_\gamma = 1 + (\lambda \bar G + \gamma) * W_\gamma, \qquad
# \int_0^\infty e^{-sz}\,W_\gamma(z)\,dz = \frac{1}{\varphi(s) - \gamma}. \tag{5}
# $$
#
# The transform exists for $s > \theta$, where $\theta$ is the largest root of $\varphi(\theta) = \gamma$.
# Since $\varphi$ is convex and leaves 0 with slope $1 - \rho$, the root is positive if $\gamma > 0$ or
# $\rho > 1$, and 0 otherwise. When it is positive, **$W_\gamma$ grows like $e^{\theta z}$.**
#
# Now take $\gamma = 0$. For $\rho < 1$, (2) gives $F$ the transform
# $E\,e^{-sV} / s = (1 - \rho) / \varphi(s)$. So $F = (1 - \rho)\,W$: up to a constant, the scale function is
# the workload distribution. Substituting the first equation of (5) into itself again and again gives
# $W = \sum_{n \ge 0} \rho^n G_e^{*n}$. Here $G_e^{*n}$ is the distribution function of a sum of $n$ residual
# jobs, each with density $\bar G / m$. That series converges at any load, and some papers define $W$ by it.

# %%
b, gamma = 3 * m, 0.25 / m
W, W_gamma = lc.ScaleFunction(arrival_rate, jobs), lc.ScaleFunction(arrival_rate, jobs, killing_rate=gamma)

theta = W_gamma.root
s = theta + np.array([1, 2, 5]) / m
damped = lc.fit(W_gamma.damped, 40 * m, rough=jobs.tail.rough)  # exp(-theta z) W(z)
z = 1.3 * m
after_a_job = jobs.expect(lambda size: W_gamma(z - size), high=z, kinks=z - jobs.atoms[0])
compare(
    "(4)", m * ((arrival_rate + gamma) * W_gamma(z) - arrival_rate * after_a_job), m * W_gamma.derivative(z)
)
compare("the root", m * phi(theta), m * gamma)
compare("(5)", damped.transform(s - theta) * (phi(s) - gamma), 1)
compare("W and the workload", (1 - rho) * W(marks), plain.workload.cdf(marks))

n = np.arange(60)  # a sum of n residual exponential jobs has a gamma law
compare(
    "the series at load 1.5", 1.5**n @ special.gammainc(n, 3), lc.ScaleFunction(1.5, lc.Exponential(1))(3)
)
paper.say(rf"With a clock that rings after four mean jobs on average, $\theta$ = {theta:.4g}.")

# %% [markdown]
# ### Where does it spend its time?
#
# Let $N(y, x)$ be the mean number of downcrossings of $x$ by a path that starts at $y$, until it leaves
# $(0, b]$ or is killed. At speed 1 this is also its mean time per unit of level, the *occupation density*.
#
# Split the paths that reach 0, counted in (3), into two kinds. Some never exceed $x$, and (3) with $x$ for
# $b$ counts those. Each of the others has a last downcrossing of $x$. Any one downcrossing is the last, and
# leads on to 0, with chance $1/W_\gamma(x)$. That can happen only once, so the chances add up over the
# downcrossings, of which there are $N(y, x)$ on average. So
#
# $$
# \frac{W_\gamma(b - y)}{W_\gamma(b)} = \frac{W_\gamma(x - y)}{W_\gamma(x)} + \frac{N(y, x)}{W_\gamma(x)},
# $$
#
# and therefore
#
# $$
# N(y, x) = W_\gamma(x)\,\frac{W_\gamma(b - y)}{W_\gamma(b)} - W_\gamma(x - y). \tag{6}
# $$
#
# We test (3) and (6) in a band of three mean jobs, on simulated paths.


# %%
def reaches_zero(W: lc.ScaleFunction, y: ArrayLike) -> np.ndarray:
    return W(b - y) / W(b)


def occupation(W: lc.ScaleFunction, y: float, x: ArrayLike) -> np.ndarray:
    return W(x) * reaches_zero(W, y) - W(x - y)


def follow(y: float, killing_rate: float, x: np.ndarray) -> lc.Estimate:
    """The mean number of downcrossings of each x by paths from y. To reach 0 is to downcross 0."""
    paths = max(min(customers, 10**6) // 25, 5000)
    counts, alive, level = np.zeros((paths, len(x))), np.arange(paths), np.full(paths, y)
    while len(alive):
        fallen = level - rng.exponential(1 / (arrival_rate + killing_rate), len(alive))
        counts[alive] += (fallen[:, None] <= x) & (x < level[:, None])
        level = fallen + jobs.sample(len(alive), rng)
        killed = rng.random(len(alive)) < killing_rate / (arrival_rate + killing_rate)
        goes_on = (fallen > 0) & (level <= b) & ~killed
        alive, level = alive[goes_on], level[goes_on]
    return lc.Estimate(counts.mean(axis=0), np.maximum(stats.sem(counts), 3 / paths))


inside, start = m * np.arange(0.17, 3, 0.38), 1.1 * m
cases = {}
for rate, scale in ((0, W), (gamma, W_gamma)):
    exits, visits = [follow(y, rate, np.zeros(1))[0] for y in inside], follow(start, rate, inside)
    compare("(3)", reaches_zero(scale, inside), exits)
    compare("(6)", occupation(scale, start, inside), visits)
    cases[f"$\\gamma$ = {rate * m:g} / $m$" if rate else "no killing"] = scale, exits, visits

# %% tags=["hide-input"]
fig, (left, middle, right) = plt.subplots(1, 3, figsize=(7.5, 3.1))
sizes = np.linspace(0, 3, 241)
for (label, (scale, exits, visits)), colour in zip(cases.items(), ("C0", "C1"), strict=True):
    left.plot(sizes, scale(m * sizes), color=colour, label=label, **LIBRARY)
    (dashes,) = middle.plot(sizes, reaches_zero(scale, m * sizes), **FORMULA)
    plot_estimate(middle, inside / m, exits, color=colour)
    for x in (np.linspace(0, start * (1 - 1e-9), 100), np.linspace(start, b, 200)):
        right.plot(x / m, occupation(scale, start, x), **FORMULA)
    plot_estimate(right, inside / m, visits, color=colour)
dashes.set_label("(3) and (6)")
right.axvline(start / m, color="C6", linestyle=":", linewidth=1)
left.set(xlabel="$z$ (mean jobs)", ylabel=r"scale function $W_\gamma(z)$", ylim=(0, None))
middle.set(xlabel="start $y$ (mean jobs)", ylabel="chance to reach 0", ylim=(0, None))
right.set(xlabel="level $x$ (mean jobs)", ylabel="downcrossings $N(y, x)$", ylim=(0, None))
fig.legend(loc="outside upper center", ncols=3)
paper.figure(
    fig,
    "band",
    "One function answers both questions. The chance to reach 0 (middle) is the scale function (left) read "
    "backwards. The occupation density (right) drops by 1 at the start $y$, the dotted line, because a level "
    "above the start must be upcrossed before it can be downcrossed.",
)

# %% [markdown]
# ## The growing exponential
#
# Take the ceiling away. As $b \to \infty$, (3) tends to $e^{-\theta y}$: this is the chance that the path
# ever falls by $y$ before it is killed. Then (6) becomes
#
# $$
# N(y, x) = e^{-\theta y}\,W_\gamma(x) - W_\gamma(x - y). \tag{7}
# $$
#
# This is correct, and of little use on a computer. Both terms grow like $e^{\theta x}$, while their
# difference does not grow at all. A float holds 16 digits, so even with a perfect $W_\gamma$ nothing is left
# once $e^{\theta x}$ reaches $10^{16}$, at $\theta x = 37$, or sooner if the difference itself is small.
# Several formulas in the papers have this shape.
#
# The cure is to count crossings once more. Each downcrossing of $x$ ends a stay above $x$. A stay that
# begins at the level $v$ gets down to $x$, unkilled, with chance $e^{-\theta (v - x)}$. So for a law $A$ of
# that level define the **downward pass**
#
# $$
# (DA)(x) = \int_{v > x} e^{-\theta (v - x)}\,A(dv).
# $$
#
# Now draw the start $y$ from $A$, and let $n(x)$ be the mean of $N(y, x)$. A stay above $x$ begins in one of
# two ways. It may begin at time 0, which gives $(DA)(x)$ downcrossings on average. Or it begins with a job
# that finds a level $w$ below $x$. On average $\lambda\,n(w)\,dw$ jobs find a level in $dw$, and each gives
# $(DG)(x - w)$ downcrossings. Therefore
#
# $$
# n = DA + k * n, \qquad k = \lambda\,DG. \tag{8}
# $$
#
# For $\theta = 0$ the kernel $k$ is $\lambda \bar G$, of mass $\rho \le 1$, and (8) is the crossing equation
# again. For $\theta > 0$ its mass is $\lambda (1 - \beta(\theta))/\theta = 1 - \gamma/\theta$. So at any load
# every term is positive and the mass is at most 1: nothing cancels, and nothing grows.
#
# Exponential jobs of mean 1 put both forms to the test. There $\varphi(s) = \gamma$ has two roots,
# $\theta$ and $\theta_- < 0$, and (5) inverts to
#
# $$
# W_\gamma(x) = \frac{(1 + \theta)\,e^{\theta x} - (1 + \theta_-)\,e^{\theta_- x}}{\theta - \theta_-}.
# $$
#
# For $x > y$ the growing terms in (7) cancel by hand, which gives the true value.

# %%
lam, clock_rate, y = 1.5, 0.25, 1.0
down, up = np.sort(np.roots([1, 1 - lam - clock_rate, -clock_rate]))
x = np.linspace(1.25, 60, 236)
true = (1 + down) * np.exp(down * x) * (np.exp(-down * y) - np.exp(-up * y)) / (up - down)


def W_exact(x: np.ndarray) -> np.ndarray:
    return ((1 + up) * np.exp(up * x) - (1 + down) * np.exp(down * x)) / (up - down)


by_7 = np.exp(-up * y) * W_exact(x) - W_exact(x - y)

overloaded = lc.ScaleFunction(lam, lc.Exponential(1), killing_rate=clock_rate)
from_start = lc.fit(lambda x: np.exp(-overloaded.root * (y - x)), end=y)  # DA, for a start at y
by_8 = lc.march(overloaded.kernel, from_start)(x)

compare("(7) at low levels", by_7[x < 5] / true[x < 5], 1)
error = compare("(8)", by_8 / true, 1)

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2)
left.plot(x, W_exact(x), color="C6", linewidth=1, label=r"$W_\gamma(x)$")
left.plot(x, by_8, label="the march, (8)", **LIBRARY)
left.plot(x[by_7 != 0], np.abs(by_7[by_7 != 0]), label="the difference, (7)", **FORMULA)
right.plot(x, np.maximum(np.abs(by_8 / true - 1), 1e-16), **LIBRARY)
right.plot(x[by_7 != 0], np.maximum(np.abs(by_7 / true - 1), 1e-16)[by_7 != 0], **FORMULA)
left.set(xlabel="level $x$ (mean jobs)", ylabel="size of $N(1, x)$", yscale="log")
right.set(xlabel="level $x$ (mean jobs)", ylabel="relative error", yscale="log")
fig.legend(loc="outside upper center", ncols=3)
paper.figure(
    fig,
    "cancellation",
    rf"Exponential jobs at load {lam}, killed at rate {clock_rate}, so that $\theta$ = {up:.3g}. From about "
    rf"{x[np.argmax(np.abs(by_7 / true - 1) > 1)]:.0f} mean jobs on, (7) returns only the rounding error of "
    rf"$W_\gamma$, or an exact 0, which is not drawn. The relative error of (8) stays within {error:.0e}.",
)

# %% [markdown]
# The scale function itself comes from the same kernel. Start with one job, so that $A = G$, and put
# $u = \lambda n$. Then (8) reads $u = k + k * u$. Averaging (7) over that job gives
# $u(x) = \lambda \beta(\theta)\,W_\gamma(x) - \lambda\,E\,W_\gamma(x - B)$. By (4) and
# $\varphi(\theta) = \gamma$ this is $W_\gamma' - \theta W_\gamma$, and integrating gives
#
# $$
# W_\gamma(x) = e^{\theta x} \left(1 + \int_0^x e^{-\theta v}\,u(v)\,dv\right). \tag{9}
# $$
#
# This is how `lc.ScaleFunction` works. It keeps the factor $e^{\theta x}$ apart, so that a ratio such as (3)
# can be formed without overflow. Its `root`, `kernel` and `renewal` are $\theta$, $k$ and $u$, and `damped`
# is the bracket in (9).

# %%
error = compare("(9)", overloaded(x), W_exact(x))
paper.say(rf"For the exponential jobs above, (9) follows $W_\gamma$ to a relative error of {error:.0e}.")

# %% [markdown]
# ## The mirror image: G/M/1
#
# Now let the *gaps* between arrivals have the law $G$, and let services be exponential with rate $\mu$.
# Watch the *age* of the customer in service, the time since that customer came. It climbs at speed 1. At
# rate $\mu$ a customer leaves and the age drops by a gap, since the next one is that much younger. If it
# drops below 0 the next customer has not yet come: the busy period is over, and the depth below 0 is the
# idle period.
#
# That is just how the headroom $b - V$ moved, with $\mu$ for $\lambda$. That M/G/1 queue has the load $\mu m$
# and ours has $1/(\mu m)$, so a stable G/M/1 queue mirrors an overloaded M/G/1 queue. Take $W$, $N$, $\theta$
# and $k$ from the overloaded queue, with $\gamma = 0$, and we can read off three results.
#
# - **The longest sojourn time** $M$ of a busy period is the highest age. The age climbs from 0 to $x$
#   without dropping below 0 with chance $P(M > x) = 1/W(x)$, by the very definition of $W$.
# - **The sojourn time.** A busy period starts at age 0, which is the level $b$. So its mean time per unit of
#   age at $a$ is $N(b, b - a) = W(b - a)/W(b)$, which tends to $e^{-\theta a}$ as $b \to \infty$. A sojourn
#   time is the age at a departure. While the server is busy, departures are Poisson and see this time
#   average, so the sojourn time is exponential with rate $\theta$. In [G/M/1 revisited](gm1_revisited.py)
#   that rate is $\eta$.
# - **The idle period** is $i$ when a gap of $a + i$ ends the busy period from the age $a$. A busy period has
#   on average $\mu e^{-\theta a}\,da$ departures at ages in $da$, and summing over $a$ gives the density
#   $\mu\,(DG)(i) = k(i)$.

# %%
mu = 1.25 / m
mirror, W_mirror = lc.GM1(interarrival=jobs, service_rate=mu), lc.ScaleFunction(mu, jobs)
run = lc.simulate(mirror, customers=max(customers, 200_000), seed=seed)

t = 0.6 * m
results = {
    "longest sojourn time": (1 / W_mirror(t), run.cycle_maximum.sf(t)),
    "sojourn time": (np.exp(-W_mirror.root * t), run.sojourn.sf(t)),
    "idle period": (W_mirror.kernel.tail(t), run.idle_period.sf(t)),
}
for name, (formula, simulated) in results.items():
    compare(name, formula, simulated)
paper.table(
    pd.DataFrame(
        [(name, formula, seen.value, seen.stderr) for name, (formula, seen) in results.items()],
        columns=["quantity", "from the scale function", "simulated", "standard error"],
    ),
    "mirror",
    "The G/M/1 queue at load 0.8, with our law of the jobs for its gaps: the chance that each quantity "
    "exceeds 0.6 mean gaps.",
    digits=4,
)

# %% [markdown]
# ## How the solver works
#
# Equations (1), (5) and (8) have one shape: the unknown at $x$ is a known term plus an integral of the
# unknown below $x$. The library has one solver for that shape. It cuts the levels into *panels*, and on each
# it holds a function as a polynomial of degree 15. The polynomial is written as a Chebyshev series, whose
# coefficients fall quickly where a function is smooth. A kernel is fitted once, halving each panel until its
# last two coefficients are below $10^{-12}$ of its values. The march then finds the unknown a panel at a
# time, by *collocation*: it asks that the equation hold at 16 points, which is a small linear system. The
# points include both ends, which ties each panel to the one before. A panel whose last coefficients do not
# vanish is tried again narrower, and an easy one lets the next be wider. Panels end wherever the solution is
# known to have a kink: at thresholds, and at sums of the atoms of $G$.
#
# Small coefficients do not prove an answer right. So a model also tests an identity that the march did not
# impose, such as that the work done equals the work admitted. The worse of the two measures is the result's
# `error`, and if that misses the stated accuracy the result gives an `AccuracyWarning`.

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2)
shown = {"jobs of size 1": lc.Deterministic(1), "Lomax jobs, tail $(1 + x)^{-2}$": lc.as_law(stats.lomax(2))}
for ax, (title, law), end in zip(axes, shown.items(), (16, 1e8), strict=True):
    density = 0.2 * lc.march(0.8 * law.tail, 0.8 * law.tail, end)
    for index, (low, high) in enumerate(zip(density.breaks, density.breaks[1:], strict=False)):
        x = np.linspace(low, high, 50)[:-1]
        ax.plot(x, density(x), color=("C0", "C4")[index % 2], solid_capstyle="butt", **LIBRARY)
    ax.set(xlabel="level $x$ (mean jobs)", ylabel="density $f(x)$ (per mean job)", yscale="log")
    ax.set_title(f"{title}: {len(density.breaks) - 1} panels")
axes[1].set_xscale("symlog", linthresh=1)
axes[1].set(xlim=(0, None), xticks=[0, 1, 1e2, 1e4, 1e6, 1e8])
paper.figure(
    fig,
    "panels",
    "The workload density at load 0.8, with the solver's panels in alternate colours. For jobs of one size "
    "they end at its first multiples, where the density has a jump and then ever milder kinks. For a "
    "heavy tail they widen with the level, so that each further decade costs only a few more.",
)

# %% [markdown]
# ### Its error, where the answer is known
#
# The library states an absolute error of $10^{-10}$ for probabilities, and a relative error of $10^{-6}$ in
# tails down to $10^{-13}$. We measure that on $P(V > x)$, against formulas that share nothing with the
# march. The jobs have mean 1, so $\lambda = \rho$.
#
# **Phase-type jobs**, with initial vector $\alpha$ and generator $T$. The workload is phase-type too:
# $P(V > x) = \nu\,e^{(T - T \mathbf 1 \nu) x}\,\mathbf 1$, with $\nu = -\lambda \alpha T^{-1}$ and
# $\mathbf 1$ a column of ones. For exponential jobs this is $\rho\,e^{-(1 - \rho) x}$.
#
# **Jobs of size 1.** Expand (5) in powers of $\beta(s) = e^{-s}$ and invert each term. This gives Erlang's
# formula, whose terms alternate and grow, so we sum it with 100 digits:
#
# $$
# F(x) = (1 - \rho) \sum_{0 \le j \le x} \frac{(\rho\,(j - x))^j}{j!}\,e^{\rho\,(x - j)}.
# $$


# %%
def phase_type(x: np.ndarray, rho: float, alpha: ArrayLike, T: np.ndarray) -> np.ndarray:
    nu = -rho * np.linalg.solve(T.T, alpha)
    return (nu @ linalg.expm(np.multiply.outer(x, T - np.outer(T.sum(axis=1), nu)))).sum(axis=1)


@np.vectorize
def erlang(x: float, rho: float) -> float:
    with decimal.localcontext(prec=100):
        z, load = decimal.Decimal(x), decimal.Decimal(rho)
        terms = (
            (load * (j - z)) ** j / math.factorial(j) * (load * (z - j)).exp() for j in range(math.ceil(z))
        )
        return float(1 - (1 - load) * sum(terms))


# %% [markdown]
# **A density that is infinite at 0.** For gamma jobs of shape $\frac12$, (5) is rational in
# $\sqrt{1 + 2s}$. Partial fractions give a sum over the two roots of $z^2 + z = 2\rho$, in which
# $\operatorname{erfcx}(v) = e^{v^2} \operatorname{erfc}(v)$:
#
# $$
# P(V > x) = \tfrac12 \operatorname{erfc} \sqrt{x/2} + (1 - \rho)\,e^{-x/2}
# \sum_z \frac{z^2 \operatorname{erfcx}(-z \sqrt{x/2})}{(1 - z)(1 + 2z)}.
# $$
#
# **A tail with infinite variance.** For Lomax jobs, $\bar G(x) = (1 + x)^{-2}$, the transform has a cut along
# the negative axis. Wrap the inversion integral around it. With $\operatorname{Ei}$ the exponential integral,
#
# $$
# P(V > x) = \int_0^\infty \frac{\rho\,(1 - \rho)\,e^{-(1 + x) t}\,dt}
# {(1 - \rho + \rho\,t e^{-t} \operatorname{Ei}(t))^2 + (\pi \rho\,t e^{-t})^2}.
# $$
#
# **A speed $r(x) = x$**, with exponential jobs. The queue never empties, and (1) says that $g = e^x f$
# solves $x g(x) = \lambda \int_0^x g$. So $g$ is a multiple of $x^{\lambda - 1}$: the workload has a gamma
# law of shape $\lambda$.


# %%
def half_gamma(x: np.ndarray, rho: float) -> np.ndarray:
    root = np.sqrt(x / 2)
    terms = (z**2 * special.erfcx(-z * root) / ((1 - z) * (1 + 2 * z)) for z in np.roots([1, 1, -2 * rho]))
    return special.erfc(root) / 2 + (1 - rho) * np.exp(-x / 2) * sum(terms)


def lomax(x: np.ndarray, rho: float) -> np.ndarray:
    t = np.exp(np.arange(-80, 4, 1 / 32))  # the trapezoidal rule in log t
    weight = rho * t * np.exp(-t)
    below = (1 - rho + weight * special.expi(t)) ** 2 + (np.pi * weight) ** 2
    return (1 - rho) * np.exp(-np.outer(x, t)) @ (weight / below) / 32


four_phases = partial(phase_type, alpha=[1, 0, 0, 0], T=4 * (np.eye(4, k=1) - np.eye(4)))
two_rates = partial(phase_type, alpha=[0.9, 0.1], T=-np.diag([9, 1 / 9]))
known = {  # the jobs, their arrival rate, the speed, and the true tail
    "exponential, load 0.999": (lc.Exponential(1), 0.999, 1, lambda x, rho: rho * np.exp((rho - 1) * x)),
    "Erlang-4": (lc.Erlang(4, 4), 0.8, 1, four_phases),
    "hyperexponential": (lc.Hyperexponential([0.9, 0.1], [9, 1 / 9]), 0.8, 1, two_rates),
    "size 1": (1, 0.8, 1, erlang),
    "gamma, shape 1/2": (stats.gamma(0.5, scale=2), 0.8, 1, half_gamma),
    "Lomax": (stats.lomax(2), 0.8, 1, lomax),
    "exponential, speed x": (lc.Exponential(1), 0.8, lambda x: x, stats.gamma.sf),
}
measured, rows = {}, []
for name, (law, rate, r, tail) in known.items():
    solved = lc.MG1(arrival_rate=rate, service=law, speed=r).workload
    x = solved.ppf(1 - np.geomspace(0.75, 1e-13, 40))
    true, miss = tail(x, rate), np.abs(solved.sf(x) - tail(x, rate))
    paper.compare(f"{name}, absolute", solved.sf(x), true, atol=1e-10, rtol=0)
    paper.compare(f"{name}, relative", solved.sf(x), true, atol=0, rtol=1e-6)
    measured[name] = true, miss / true
    rows.append((name, solved.error, miss.max(), (miss / true).max()))

# %% tags=["hide-input"]
paper.table(
    pd.DataFrame(rows, columns=["jobs", "estimated error", "absolute error", "relative error"]),
    "solver_errors",
    "The solver's estimate of its error, and its largest measured errors in $P(V > x)$ at 40 levels, down "
    "to a tail of $10^{-13}$. The arrival rate is 0.8 unless stated. The errors include the formulas' own.",
)
fig, ax = plt.subplots()
for (name, (true, miss)), marker in zip(measured.items(), "osD^v<>", strict=True):
    ax.plot(true, np.maximum(miss, 1e-16), marker=marker, markersize=3, linewidth=0.8, label=name)
tails = np.geomspace(1, 1e-13, 14)
ax.plot(tails, np.minimum(1e-10 / tails, 1e-6), color="black", linestyle=":", label="stated accuracy")
ax.set(xlabel="tail probability $P(V > x)$", ylabel="relative error", xscale="log", yscale="log")
ax.invert_xaxis()
fig.legend(loc="outside right upper")
paper.figure(
    fig,
    "solver_errors",
    "Far into the tail the solver keeps its relative accuracy, because it only adds positive terms. The "
    f"worst relative error is {max(row[-1] for row in rows):.0e}. "
    "The rise at the right end is the cost of stopping the march once the mass ahead is negligible.",
)

# %% [markdown]
# ## How far to trust a simulation
#
# Where no formula is known, the check is `lc.simulate`, which follows a model's rules and uses no solver. It
# has two things to get right. A run starts empty, so its first customers wait too little: it drops a
# *warm-up* of one sixteenth of its length. And neighbouring customers wait alike, so it takes its standard
# errors from the means of 64 long *batches*, which are nearly independent.
#
# Is that enough? For the example we follow the mean wait of the $n$th customer over many fresh starts. Then
# we make 200 runs, and count how often the 95% interval for the mean wait covers the true value.

# %%
true_wait, length = example.waiting.mean(), 100_000

waits, approach = np.zeros(20_000), []
for _ in range(150):
    approach.append(lc.Estimate(waits.mean(), stats.sem(waits)))
    gaps = rng.exponential(1 / example.arrival_rate, len(waits))
    waits = np.maximum(waits + example.service.sample(len(waits), rng) - gaps, 0)
compare("the wait after a warm-up", true_wait, approach[-1])

runs = [lc.simulate(example, customers=length, seed=200 * seed + i).waiting.mean() for i in range(200)]
covered = np.array([low < true_wait < high for low, high in (run.interval(0.95) for run in runs)])
compare("coverage", 0.95, lc.Estimate(covered.mean(), math.sqrt(0.95 * 0.05 / len(runs))))

naive = 1.96 * example.waiting.std() / math.sqrt(length)  # if customers were independent
naive_coverage = np.mean([abs(run.value - true_wait) < naive for run in runs])

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2)
plot_estimate(left, np.arange(1, 151, 6), approach[::6], color="C2")
for hit, colour, label in ((True, "C0", "an interval that covers it"), (False, "C1", "one that misses it")):
    if len(chosen := np.flatnonzero(covered[:40] == hit)):
        plot_estimate(right, chosen + 1, [runs[i] for i in chosen], color=colour, label=label)
left.axhline(true_wait, color="C6", label="the true mean wait", **LIBRARY)
right.axhline(true_wait, color="C6", **LIBRARY)
left.set(xlabel="customer $n$, from an empty start", ylabel="mean wait (time units)")
right.set(xlabel="run (the first 40)", ylabel="mean wait (time units)")
fig.legend(loc="outside upper center", ncols=3)
paper.figure(
    fig,
    "simulation",
    f"Left: the empty start is forgotten within about a hundred customers, and a run of {length:,} drops "
    f"{length // 16:,}. Right: of {len(runs)} such runs, {covered.mean():.1%} have an interval that covers "
    f"the true value. With customers taken as independent, only {naive_coverage:.1%} would.",
)

# %% [markdown]
# A queue's memory grows like $1/(1 - \rho)^2$, and the run must grow with it. A run whose batches are still
# correlated warns that it is too short. [The manual](../docs/simulation.md) lists the other warnings.
#
# ## A recorded trace
#
# The compendium ships 7,500 consecutive requests to a language-model service (Azure LLM inference trace
# 2023, [CC BY 4.0](data/README.md)), and each paper's notebook runs its model on them. Here the size of a job
# is the number of tokens in an answer, and one server generates 1,600 tokens a second. The crossing equation
# needs no fitted law: $\bar G(x)$ is the share of recorded answers longer than $x$. We solve that model and
# simulate it. We also *replay* the record: the same server gets the requests at their recorded times, with
# their recorded sizes.

# %%
trace = "data/azure_llm_conversation_2023.csv"
arrivals, tokens = lc.read_column(trace, "TIMESTAMP"), lc.read_column(trace, "GeneratedTokens")
rate, tokens_per_second = (len(arrivals) - 1) / arrivals[-1], 1600
recorded = lc.MG1(arrival_rate=rate, service=lc.Empirical(tokens), speed=tokens_per_second)

seconds = tokens / tokens_per_second
mean_wait = rate * np.mean(seconds**2) / (2 * (1 - rate * seconds.mean()))
paper.compare("the mean wait on the trace", mean_wait, recorded.waiting.mean(), rtol=1e-6)

marks = np.arange(0.1, 3, 0.25)
simulated = lc.simulate(recorded, customers=4_000_000, seed=seed).waiting.sf(marks)
paper.compare("the wait on the trace", recorded.waiting.sf(marks), simulated)
replayed = lc.replay(recorded, arrivals, tokens).waiting

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, width_ratios=[2, 3])
left.hist(tokens, np.arange(0, 1021, 20), color="C6")
left.set(xlabel="job size (tokens)", ylabel="requests in a bin of 20 tokens")
t = np.linspace(0, 3, 301)
right.plot(t, recorded.waiting.sf(t), label="M/G/1 with the recorded sizes", **LIBRARY)
plot_estimate(right, marks, simulated, color="C0", label="simulation of M/G/1")
right.plot(t, replayed.sf(t).value, color="C1", linewidth=1.2, label="replay in the recorded order")
right.set(xlabel="time $t$ (seconds)", ylabel="$P($wait $> t)$", yscale="log")
fig.legend(loc="outside upper center", ncols=3)
paper.figure(
    fig,
    "trace",
    f"The recorded sizes take {len(np.unique(tokens))} values, in two sharp humps. The "
    "solver and the simulation agree on the model. The replay shows how far the model is from the record.",
)
paper.say(
    f"At {rate:.2f} requests a second the load is {recorded.load:.3f}. By the formula of Pollaczek and "
    f"Khinchine, and by the solver, the mean wait is {mean_wait:.3f} s. Fed the requests at their recorded "
    f"times and in their recorded order, the same server gives {replayed.mean().value:.3f} s."
)

# %% [markdown]
# So a right answer to the model is not yet a right answer about the system: the record is not a Poisson
# stream of independent jobs. [Choosing a policy](choosing_a_policy.py) looks into that gap.
#
# ## Where each idea is used
#
# | Notebook | What it takes from here |
# |---|---|
# | [Restricted workloads](restricted_workload.py) | (1) with work turned away, and $W_\gamma$ for a dam |
# | [Delayed speed-up](delayed_speed_up.py) | (3) and (6) below a threshold; a set-up as the clock |
# | [Adaptable speed](adaptable_speed.py) | $W$ for a slow speed that may be overloaded |
# | [G/M/1 revisited](gm1_revisited.py) | the mirror image |
# | [Two-stage service](two_stage.py) | the balance of crossings, for a count of customers |
#
# To take these tools to a model of your own, see [adding a paper](../docs/extending.md).
