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
# # The G/M/1 queue with a two-stage service policy
#
# > Sunggon Kim, Jongwoo Kim and Eui Yong Lee, "Analysis on G/M/1 queue with two-stage service policy".
# > Our copy names no journal or year.
#
# A shop calls in help when its line grows long, and keeps the help until the line is gone. How long is the
# line, and how often is the help called? The number of customers alone does not tell us whether the help is
# there, so the usual analysis of a single-server queue does not apply. The paper overcomes this difficulty by
# cutting the sample path wherever the service rate changes. It then analyses each service rate on its own.
#
# Equations and theorems are numbered as in the paper. Section numbers also refer to the paper, which treats
# the two service rates in Sections 2.1 and 2.2 and combines the results in Section 2.3. The
# [glossary](../docs/glossary.md) collects the terms of queueing theory that we use.
#
# ## The rules
#
# Customers arrive at a single server according to a renewal process. That is, the *interarrival times* are
# independent and have a common distribution function $A$. Their mean is $a$, so the arrival rate is
# $\nu = 1/a$. The service times are exponentially distributed. In Kendall's notation this is the G/M/1 queue:
# general interarrival times, Markovian (exponential) service times, and one server.
#
# The *queue length* $X(t)$ is the number of customers present at time $t$, including the one in service. A
# *busy period* lasts from an arrival at an empty system until the system is empty again, and is followed by
# an *idle period*. Each busy period starts with the service rate $\mu_1$. If the queue length reaches the
# *threshold* $\lambda$, the server *switches* to the rate $\mu_2$ for the rest of that busy period. (In this
# paper, $\lambda$ is a number of customers and not the arrival rate.)
#
# We call $\mu_1$ the *first rate* and $\mu_2$ the *second rate*. The second is usually faster, but the
# analysis does not assume so. The *loads* at the two rates are $\rho_1 = \nu / \mu_1$ and
# $\rho_2 = \nu / \mu_2$. A queue is *stable* if its length settles to a long-run distribution. Here that
# requires $\rho_2 < 1$, because a long queue is always served at the second rate.
#
# The queue alternates between two *stages*, one for each service rate.
#
# - **Stage 1** has the service rate $\mu_1$. It lasts until the next switch. A busy period may end without
#   reaching the threshold, so this stage can contain many busy periods.
# - **Stage 2** has the service rate $\mu_2$. It starts at the switch, and consists of the rest of that busy
#   period and the idle period after it. Then a new stage 1 begins.
#
# Together, a stage 1 and the stage 2 that follows it form a *cycle*. We write $T_1$ and $T_2$ for the lengths
# of the two stages, and $T = T_1 + T_2$ for the length of the cycle. Each stage ends with an arrival: stage 1
# with the arrival that causes the switch, and stage 2 with an arrival at the empty system. When we count the
# arrivals in a stage, we include this final arrival.
#
# This page is made from a notebook, and you can change its parameters in the next cell. The default
# interarrival times have a gamma distribution with mean 1 and variance 2.

# %% tags=["parameters"]
# To run with other values, put them in a file: make two_stage PARAMS=my.yaml
# If you save a change here instead, `make` will overwrite the committed figures.
from typing import Union

interarrival: Union[str, float] = "gamma(0.5, 0, 2)"  # A, here with its shape, location and scale
service_rates: list[float] = [0.9, 1.6]  # mu_1 and mu_2
threshold: int = 8  # lambda
customers: int = 1_000_000  # the length of the simulation
seed: int = 1

# %% tags=["hide-input"]
# Import the libraries, and plot a sample path
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import optimize, stats

import levelcross as lc
from levelcross.publishing import FORMULA, LIBRARY, Paper, literal, plot_estimate

paper = Paper("two_stage", customers=customers)


def holding_times(path: Any, threshold: int) -> pd.DataFrame:
    """A row for each interval in which the queue length is constant, from the first arrival on.

    The stage is worked out from the queue lengths alone. The column "piece" numbers the successive stages.
    """
    moves = np.flatnonzero(np.diff(path.level)) + 1
    count = path.level[moves].astype(int)
    begins = np.select([count >= threshold, path.level[moves - 1] == 0], [2, 1], np.nan)
    table = pd.DataFrame({"count": count, "stage": pd.Series(begins).ffill().astype(int)})
    table["length"] = np.diff(path.time[moves], append=path.time[-1])
    table["ends_in_arrival"] = np.diff(count, append=1) > 0
    table["piece"] = table["stage"].diff().ne(0).cumsum()
    return table


def two_cycles() -> pd.DataFrame:
    sketch = lc.TwoStageGM1(interarrival=lc.Erlang(2, 2), service_rates=(0.9, 1.6), threshold=5)
    rng = np.random.default_rng(3615)  # a seed whose first two cycles are short enough to draw
    arrivals = sketch.interarrival.sample(40, rng).cumsum()
    sizes = rng.exponential(size=40)
    return holding_times(lc.sample_path(sketch, arrivals=arrivals, sizes=sizes), 5).query("piece <= 4")


def draw_pieces(ax: Axes, table: pd.DataFrame, jump_style: dict[str, Any]) -> None:
    """Lay the stages end to end, and draw the jump from each to the next in the given style."""
    pieces = [piece for _, piece in table.groupby("piece")]
    end = 0.0
    for piece, following in zip(pieces, pieces[1:] + pieces[:1], strict=True):
        stage = piece["stage"].iloc[0]
        colour = f"C{stage - 1}"
        edges = end + np.append(0, piece["length"].cumsum())
        end = edges[-1]
        ax.axvspan(edges[0], end, color=colour, alpha=0.08, linewidth=0)
        ax.stairs(piece["count"], edges, baseline=None, color=colour, linewidth=1.5, zorder=3)
        arrow = {"color": colour, "linewidth": 1.3, "shrinkA": 0, "shrinkB": 0, **jump_style}
        ax.annotate("", (end, following["count"].iloc[0]), (end, piece["count"].iloc[-1]), arrowprops=arrow)
        ax.text((edges[0] + end) / 2, 6.4, f"$T_{stage}$", ha="center", color=colour)
    ax.axhline(5, color="C6", linestyle=":", linewidth=1)
    ax.set(xlim=(0, 1.02 * end), ylim=(-0.3, 7.3))
    ax.set_yticks(range(7), [*"01234", r"$\lambda$ = 5", "6"])
    ax.grid(False)


def draw_path() -> Figure:
    fig, ax = plt.subplots(figsize=(7.5, 2.3))
    draw_pieces(ax, two_cycles(), {"arrowstyle": "-"})
    ax.set(xlabel="time $t$, in mean interarrival times", ylabel="queue length $X(t)$")
    return fig


paper.figure(
    draw_path(),
    "sample_path",
    "Two cycles of a queue with the threshold 5. Stage 1 (blue) can contain many idle periods. Stage 2 "
    "(orange) contains exactly one, at its end.",
)

# %% [markdown]
# ## The answer
#
# We want the *stationary distribution* of the queue length, which is the long-run fraction of time $p_j$
# during which $j$ customers are present. It is easier to look at the queue only when a customer arrives, so
# the paper does that first. Consider only the customers who arrive while the queue is in stage 1. The queue
# lengths that they find form a Markov chain, which is said to be *embedded at arrivals*. From this chain we
# can compute the mean length of stage 1, and also the distribution of the queue length during stage 1. We
# then do the same for stage 2. Finally we take a weighted average of the distributions for the two stages.
#
# <blockquote>
#
# **Theorem (the stationary queue length).** Let $\mu_1 > 0$, $\mu_2 > \nu$ and $\lambda \ge 2$. Let $s$ be 1
# or 2, and observe the queue over many cycles, but only while it is in stage $s$. Let $\pi_j^{(s)}$ be the
# long-run fraction of the arrivals that find $j$ customers, and let $p_j^{(s)}$ be the long-run fraction of
# the time with $j$ customers present. Then
#
# $$
# p_j = \frac{E[T_1]\,p_j^{(1)} + E[T_2]\,p_j^{(2)}}{E[T_1] + E[T_2]}.
# $$
#
# The mean lengths of the stages are $E[T_1] = a / \pi_{\lambda-1}^{(1)}$ and $E[T_2] = a / \pi_0^{(2)}$, and
# for $j \ge 1$,
#
# $$
# \begin{aligned}
# p_j^{(1)} &= \rho_1 \bigl(\pi_{j-1}^{(1)} - \pi_{\lambda-1}^{(1)}\,1_{2 \le j \le \lambda}\bigr), \\
# p_j^{(2)} &= \rho_2 \bigl(\pi_{j-1}^{(2)} + \pi_0^{(2)}\,1_{2 \le j \le \lambda}\bigr).
# \end{aligned}
# $$
#
# The indicator $1_{2 \le j \le \lambda}$ is 1 if $2 \le j \le \lambda$, and 0 otherwise. In stage 1 an
# arrival finds at most $\lambda - 1$ customers, so $\pi_j^{(1)} = 0$ for $j \ge \lambda$. In each stage, we
# obtain $p_0^{(s)}$ by subtracting the other probabilities from 1.
#
# </blockquote>
#
# Here is the theorem in Python, with NumPy as `np`. The name `lam` stands for $\lambda$, and `T_1` and `T_2`
# are the mean lengths of the stages. In the code, the suffixes `_1` and `_2` name the stage, so `pi_1` is the
# whole vector $\pi^{(1)}$. We check this function in [Combining the stages](#Combining-the-stages).


# %%
def stationary_queue_length(
    pi_1: np.ndarray, pi_2: np.ndarray, a: float, rho_1: float, rho_2: float, lam: int
) -> np.ndarray:
    T_1 = a / pi_1[lam - 1]
    T_2 = a / pi_2[0]
    j = np.arange(1, len(pi_2))
    pi_1 = np.pad(pi_1, (0, len(pi_2) - lam))  # it is 0 from lam on
    indicator = (j >= 2) & (j <= lam)
    p_1 = rho_1 * (pi_1[j - 1] - pi_1[lam - 1] * indicator)
    p_2 = rho_2 * (pi_2[j - 1] + pi_2[0] * indicator)
    p = (T_1 * p_1 + T_2 * p_2) / (T_1 + T_2)
    return np.append(1 - p.sum(), p)


# %% [markdown]
# There is one switch in each cycle, so switches occur at the rate $1 / (E[T_1] + E[T_2])$.
#
# The paper also gives $\pi^{(1)}$ and $\pi^{(2)}$ explicitly. In stage 1 the embedded chain has finitely many
# states, and each $\pi_j^{(1)}$ is a ratio of determinants. In stage 2, $\pi_j^{(2)}$ is a geometric sequence
# plus a correction that affects only the states $j < \lambda$.
#
# For comparison we use the *plain queue*, which is the ordinary G/M/1 queue that always serves at the rate
# $\mu_2$. Our model reduces to the plain queue when $\lambda = 1$, because every busy period then begins with
# a switch. In the two-stage queue, the probabilities $p_j$ decrease geometrically for $j > \lambda$, with the
# same ratio as in the plain queue.
#
# Our library, imported as `lc`, computes both queues. In the library, an input distribution has the type
# `lc.Law`. Below, `lc.parse_law` reads such a distribution from text, `replace` copies a model with some
# parameters changed, and `paper.say` shows a sentence.

# %%
queue = lc.TwoStageGM1(
    interarrival=lc.parse_law(str(interarrival)),
    service_rates=service_rates,
    threshold=threshold,
)
plain = replace(queue, threshold=1)
paper.say(
    f"The mean queue length is {queue.queue_length.mean():.3g}, compared with "
    f"{plain.queue_length.mean():.3g} in the plain queue. The mean time between "
    f"switches is {queue.mean_cycle:.3g}, compared with {plain.mean_cycle:.3g} "
    "in the plain queue, which switches at the start of every busy period."
)

# %% tags=["hide-input"]
# Check both queues, and plot the distribution of the queue length
last_count = max(queue.queue_length.ppf(0.999), 4)
simulated_counts = np.unique(np.linspace(0, last_count, 13).astype(int))
with paper.caveats() as cautions:
    run = lc.simulate(queue, customers=customers, seed=seed)
    simulated_tail = run.queue_length.sf(simulated_counts)
gm1 = lc.GM1(interarrival=queue.interarrival, service_rate=service_rates[1])
ANY_INPUT = {"atol": 1e-6, "rtol": 1e-6}  # the library's accuracy with recorded interarrival times
with paper.quiet():
    if not cautions:
        paper.compare("the tail of the queue length", queue.queue_length.sf(simulated_counts), simulated_tail)
    paper.compare(
        "the mean queue length and the mean cycle of the plain queue",
        [plain.queue_length.mean(), plain.mean_cycle],
        [gm1.queue_length.mean(), gm1.interarrival.mean() / gm1.queue_length_at_arrival.pmf(0)],
        **ANY_INPUT,
    )


def draw_answer() -> Figure:
    fig, (left, right) = plt.subplots(1, 2)
    j = np.unique(np.linspace(0, last_count, 400).astype(int))
    for model, colour, name in ((plain, "C6", "plain queue"), (queue, "C2", "two-stage service")):
        left.plot(j, model.queue_length.pmf(j), drawstyle="steps-mid", color=colour, label=name, **LIBRARY)
        right.plot(j, model.queue_length.sf(j), color=colour, **LIBRARY)
    plot_estimate(right, simulated_counts, simulated_tail, color="C2", label="simulation, 95% intervals")
    for ax in (left, right):
        ax.xaxis.get_major_locator().set_params(integer=True)
        if threshold <= last_count:
            ax.axvline(threshold, color="C6", linestyle=":", linewidth=1, label="threshold" * (ax is left))
    left.set(xlabel="queue length $j$", ylabel="stationary probability $p_j$", ylim=(0, None))
    right.set_ylim(1e-4, 1.5)
    right.set(xlabel="queue length $j$", ylabel="tail probability $P(X > j)$", yscale="log")
    fig.legend(loc="outside upper center", ncols=4)
    return fig


paper.figure(
    draw_answer(),
    "queue_length",
    f"The stationary queue length $X$, for the interarrival distribution {literal(interarrival)} and the "
    f"service rates {service_rates[0]:g} and {service_rates[1]:g}. From the threshold of {threshold} on, "
    "the two curves in the right panel are parallel on the logarithmic scale."
    + " With the first rate alone, the queue would grow without bound."
    * bool(service_rates[0] < 1 / queue.interarrival.mean()),
)

# %% [markdown]
# We now derive the formula for the stationary queue length. The method applies to many other queues, and it
# has four steps.
#
# 1. **Cut and paste** the sample path, to obtain one process for each stage.
# 2. Solve the **embedded Markov chain** of each process.
# 3. Convert the distribution at arrivals into fractions of time. The tool for this step is **level
#    crossing**, which equates the rates at which the path crosses a level upwards and downwards.
# 4. Combine the two stages by the **renewal-reward theorem**, which weights each stage by its mean length.
#
# An earlier thesis by J. Kim solved this queue for Poisson arrivals, and the paper's contribution is to allow
# any interarrival distribution. The results below are the paper's, unless we say otherwise. The paper's
# condition for stability has [a misprint](#Errata). Once corrected, the condition says that both service
# rates exceed the arrival rate. We will need this only for $\mu_2$. The paper states its three theorems and
# its lemma without proof, so we supply proofs of our own.
#
# ## An example, and how the formulas are checked
#
# We check each formula on one fixed queue, which we call *the example*. It does not depend on the parameters
# at the top of this page. Its interarrival times have an Erlang distribution: each is the sum of three
# independent exponential times of rate 2.3, called *phases*. So $\nu = 2.3/3 \approx 0.767$. We avoid Poisson
# arrivals and round numbers, because either could hide a mistake. In the code, `lam` is $\lambda$, `A.shape`
# is the number of phases, and `A.rate` is their rate.

# %%
A = lc.Erlang(3, 2.3)
mu_1 = 0.83
mu_2 = 1.37
lam = 5
example = lc.TwoStageGM1(interarrival=A, service_rates=(mu_1, mu_2), threshold=lam)

a = A.mean()
nu = 1 / a
size = 150  # infinite vectors and matrices are truncated to this many states

# %% [markdown]
# Our checks rely mainly on two independent methods. The first is a simulation of the example with 500,000
# customers, and functions whose names begin with `simulated_` return its estimates. The second method is
# exact. Because the phases are exponential, the triple (stage, queue length, current phase) is a
# *continuous-time Markov chain* (CTMC), whose balance equations we can solve numerically. The next folded
# cell solves them, and stores the results for the two stages in `exact_1` and `exact_2`. For instance,
# `exact_1.pi` is $\pi^{(1)}$ and `exact_1.p` is $p^{(1)}$.
#
# The Python object `paper` shows and records this page's results. The call `paper.check` compares the value
# of a formula with an independent value, and stops the notebook if they disagree. Every check is recorded in
# the [ledger](#Ledger), a table of the checked statements at the end of this page. You will see these
# arguments in each call:
#
# - a place in the paper, such as an equation number;
# - a description of the quantity;
# - the value of our formula, and then the independent value.
#
# The optional argument `against` says which method gave the independent value. If it is absent, the method
# was a simulation. Many comparisons use the CTMC, so we define `check` as a shortcut for `paper.check` with
# `against="the CTMC"`. We add `extended=True` when our statement is more general than the paper's.
#
# A block that starts with `with paper.together(sentence)` groups several checks. If they all pass, the
# sentence is printed with a ✓, together with the largest difference that was found. A simulation has a random
# error, so a check accepts a simulated value that is within five standard errors of the formula.
#
# A check runs our Python code, so it cannot detect a mistake in a typeset formula. We therefore put the code
# directly below each formula, where you can compare the two. The code uses NumPy as `np`, and SciPy's modules
# `stats` and `optimize`.

# %% tags=["hide-input"]
# Solve the continuous-time Markov chain, and simulate a long sample path
State = tuple[int, int, int]


def solve_ctmc(first_rate: float, threshold: int) -> np.ndarray:
    """The stationary probabilities of the example with another first rate or threshold.

    The result is indexed by (stage, queue length, phase), each counted from 0.
    """
    rates = (first_rate, mu_2)

    def transitions(stage: int, count: int, phase: int) -> Iterator[tuple[State, float]]:
        if count and rates[stage]:
            yield (stage, count - 1, phase), rates[stage]
        if phase < A.shape - 1:
            yield (stage, count, phase + 1), A.rate
        else:  # the last phase ends with an arrival
            stays_in_stage_2 = stage == 1 and count > 0
            next_stage = int(stays_in_stage_2 or count + 1 == threshold)
            yield (next_stage, min(count + 1, size - 1), 0), A.rate

    states = [(1, threshold, 0)]
    for state in states:  # the list grows until it holds every state that can be reached
        states += [target for target, _ in transitions(*state) if target not in states]
    generator = np.zeros((len(states), len(states)))
    for row, state in enumerate(states):
        for target, rate in transitions(*state):
            generator[row, states.index(target)] += rate
            generator[row, row] -= rate
    probabilities = np.zeros((2, size, A.shape))
    # Adding 1 to every entry builds in the condition that the probabilities sum to 1.
    probabilities[*np.transpose(states)] = np.linalg.solve(generator.T + 1, np.ones(len(states)))
    return probabilities


class Stage(NamedTuple):
    pi: np.ndarray  # the distribution of the queue length that an arrival finds
    p: np.ndarray  # the long-run fraction of time at each queue length
    m: np.ndarray  # the mean time between arrivals that find i customers, for i < lam


def stage_of(time: np.ndarray) -> Stage:
    """The results for a stage, from the fraction of time that it spends in each (queue length, phase)."""
    arrivals = A.rate * time[:, -1]
    return Stage(arrivals / arrivals.sum(), time.sum(axis=1) / time.sum(), time.sum() / arrivals[:lam])


def exact_p(first_rate: float, threshold: int) -> np.ndarray:
    return solve_ctmc(first_rate, threshold).sum(axis=(0, 2))


ctmc = solve_ctmc(mu_1, lam)
exact_1 = stage_of(ctmc[0, :lam])
exact_2 = stage_of(ctmc[1])
exact_plain = stage_of(solve_ctmc(mu_2, 1)[1])
exact_f = ctmc[1, 1:].sum()
check = partial(paper.check, against="the CTMC")

long_path = holding_times(lc.sample_path(example, customers=500_000, seed=1), lam)
pasted = {stage: long_path[long_path["stage"] == stage] for stage in (1, 2)}
found = {stage: table["count"][table["ends_in_arrival"]].to_numpy() for stage, table in pasted.items()}


def long_run(amounts: ArrayLike, per: ArrayLike) -> lc.Estimate:
    """A ratio of two totals along a path, with a standard error by the method of batch means."""
    starts = np.arange(64) * len(amounts) // 64
    numerators = np.add.reduceat(np.asarray(amounts, float), starts)
    denominators = np.add.reduceat(np.asarray(per, float), starts)
    ratio = numerators.sum() / denominators.sum()
    return lc.Estimate(ratio, stats.sem(numerators - ratio * denominators) / denominators.mean())


def simulated_transitions(stage: int, states: int) -> list[list[lc.Estimate]]:
    """Among the arrivals that find i customers, the fraction that are followed by one that finds j."""
    now = found[stage][:-1]
    then = found[stage][1:]
    return [[long_run((now == i) & (then == j), now == i) for j in range(states)] for i in range(states)]


def simulated_crossings(stage: int, direction: str, levels: int) -> list[lc.Estimate]:
    """The crossings of j - 1/2 per unit of time in a stage, for j = 1, ..., levels."""
    count = pasted[stage]["count"].to_numpy()
    time = pasted[stage]["length"].to_numpy()[:-1]
    low, high = {"up": (count[:-1], count[1:]), "down": (count[1:], count[:-1])}[direction]
    return [long_run((low < j) & (j <= high), per=time) for j in range(1, levels + 1)]


def simulated_length(stage: int) -> lc.Estimate:
    lengths = pasted[stage].groupby("piece")["length"].sum()[:-1]  # the last may be cut short
    return lc.Estimate(lengths.mean(), lengths.sem())


# %% [markdown]
# ## Cutting the path in two
#
# To deal with one service rate at a time, we cut the sample path at the end of every stage. We paste all the
# pieces of stage 1 end to end to form a process $X_1(t)$, and all the pieces of stage 2 to form a process
# $X_2(t)$.
#
# Every stage ends at an arrival, because we included the final idle period in stage 2. So no interarrival
# time is cut in two, and each process still has independent interarrival times with the distribution $A$.
# Thus $X_1$ and $X_2$ behave as ordinary G/M/1 queues, except where two pieces meet. At such a point the
# queue length jumps back to the value with which the stage always begins. We call this jump a *reset*.
#
# - In $X_1$, an arrival that finds $\lambda - 1$ customers resets the queue length to 1.
# - In $X_2$, an arrival that finds the system empty resets the queue length to $\lambda$.
#
# What happens after a reset is independent of the past, and has the same distribution every time. A process
# that restarts in this way is called *regenerative*, and the moments at which it restarts are its
# *regeneration points*.


# %% tags=["hide-input"]
# Plot the sample path, cut and pasted by stage
def draw_pasted() -> Figure:
    fig, axes = plt.subplots(1, 2, figsize=(7.5, 2.5), sharey=True)
    for ax, (stage, table) in zip(axes, two_cycles().groupby("stage"), strict=True):
        draw_pieces(ax, table, {"arrowstyle": "-|>", "color": "black"})
        ax.set(title=rf"$X_{stage}(t)$, served at rate $\mu_{stage}$", xlabel=f"time in stage {stage}")
    axes[0].set_ylabel("queue length")
    return fig


paper.figure(
    draw_pasted(), "glued", "The sample path of the first figure, cut and pasted. The arrows mark the resets."
)
paper.derived("Sec. 2", "the two stages, and the processes $X_1$ and $X_2$ that are pasted from them")

# %% [markdown]
# ## Stage 1: a finite Markov chain
#
# ### The chain embedded at arrivals
#
# To get from one arrival to the next, we need to know how many customers leave in between. Since the service
# times are exponential, we may imagine that *potential departures* occur as a Poisson process with rate
# $\mu_1$, even when the system is empty. Each of them removes a customer if one is present, and otherwise has
# no effect.
#
# Let $q_k$ be the probability of exactly $k$ potential departures during an interarrival time, and let $r_n$
# be the probability of more than $n$ of them. Conditioning on the length $t$ of the interarrival time gives
#
# $$
# q_k = \int_0^\infty e^{-\mu_1 t}\,\frac{(\mu_1 t)^k}{k!}\,dA(t),
# $$
#
# and $r_n = 1 - (q_0 + \dots + q_n)$. The rest of the analysis depends on $A$ only through such probabilities
# and the mean $a$.
#
# The code computes the integral for $q_k$ with `A.expect`, which gives the mean of a function of the
# interarrival time. For the example there is also a closed form, which we use as a check. At any moment, the
# next event is either the end of a phase or a potential departure, and the probabilities of these two events
# are proportional to their rates. An interarrival time is over when its third phase ends. So the number of
# potential departures in it has a negative binomial distribution.


# %%
def departure_probabilities(A: lc.Law, mu: float) -> np.ndarray:
    def q(k: int) -> float:
        return A.expect(lambda t: stats.poisson.pmf(k, mu * t))

    return np.array([q(k) for k in range(size + 1)])


q_1 = departure_probabilities(A, mu_1)
negative_binomial = stats.nbinom(A.shape, A.rate / (A.rate + mu_1)).pmf(range(6))
with paper.together(f"With probability $q_0$ = {q_1[0]:.3f}, nobody leaves between two arrivals."):
    paper.check("Sec. 2.1", "the probabilities $q_k$", q_1[:6], negative_binomial, against="SciPy")

# %% [markdown]
# A Poisson process has no memory, so the queue lengths found by successive arrivals form a Markov chain. An
# arrival that finds $i$ customers raises the queue length to $i + 1$. The next arrival then finds $j \ge 1$
# customers if there are exactly $i + 1 - j$ potential departures in between, which has probability
# $q_{i+1-j}$. That arrival finds the system empty if there are more than $i$ potential departures, which has
# probability $r_i$.
#
# In the ordinary G/M/1 queue, these transition probabilities hold for every $i$. In our chain they hold
# unless the arrival causes a reset. After an arrival that finds $\lambda - 1$ customers, the queue length is
# 1, just as if that arrival had found none. So in the transition matrix on the states
# $0, \dots, \lambda - 1$, **the last row repeats the first**:
#
# $$
# P_1 = \begin{pmatrix}
# r_0 & q_0 & 0 & \cdots & 0 \\
# r_1 & q_1 & q_0 & \cdots & 0 \\
# \vdots & \vdots & \vdots & \ddots & \vdots \\
# r_{\lambda-2} & q_{\lambda-2} & q_{\lambda-3} & \cdots & q_0 \\
# r_0 & q_0 & 0 & \cdots & 0
# \end{pmatrix}.
# $$
#
# We compare this matrix with `simulated_transitions`, the relative frequencies of the transitions in the
# simulation.


# %%
def ordinary_chain(q: np.ndarray) -> np.ndarray:
    r = 1 - q.cumsum()
    i, j = np.indices((size, size))
    P = np.where(j <= i + 1, q[i + 1 - j], 0)
    P[:, 0] = r[:size]
    return P


def first_chain(q: np.ndarray, lam: int) -> np.ndarray:
    P = ordinary_chain(q)[:lam, :lam]
    P[-1] = P[0]
    return P


P_1 = first_chain(q_1, lam)
with paper.together(f"After a reset, the next arrival finds nobody with probability {P_1[-1, 0]:.3f}."):
    paper.check("Sec. 2.1", "the transition matrix $P_1$", P_1, simulated_transitions(1, lam))

# %% [markdown]
# The chain is finite and irreducible, so it has a unique stationary distribution. This is the row vector
# $\pi^{(1)}$ that sums to 1 and solves $\pi^{(1)} (I - P_1) = 0$, where $I$ is the identity matrix. The paper
# takes a formula for $\pi^{(1)}$ from Barlow and Proschan. For $i = 1, \dots, \lambda$, let $D_i$ be the
# determinant of $I - P_1$ with its $i$-th row and column removed. The states are numbered from 0, so the
# state $i$ corresponds to $D_{i+1}$, and
#
# $$
# \pi_i^{(1)} = \frac{D_{i+1}}{D_1 + \dots + D_\lambda}.
# $$


# %%
def stationary_distribution(P: np.ndarray) -> np.ndarray:
    I_minus_P = np.eye(len(P)) - P
    minors = [np.delete(np.delete(I_minus_P, i, 0), i, 1) for i in range(len(P))]
    D = np.linalg.det(minors)
    return D / D.sum()


pi_1 = stationary_distribution(P_1)
with paper.together(f"Of the arrivals in stage 1, {pi_1[-1]:.1%} cause a switch."):
    check("Sec. 2.1", r"the stationary distribution $\pi^{(1)}$", pi_1, exact_1.pi)

# %% [markdown]
# To see why the formula holds, form the matrix of cofactors of $I - P_1$, and let $C$ be its transpose. The
# matrix $C$ is called the *adjugate* of $I - P_1$, and its diagonal entries are the $D_i$. The product of a
# matrix and its adjugate, in either order, is the determinant times $I$, and the determinant of $I - P_1$
# is 0.
# From $C (I - P_1) = 0$ we see that each row of $C$ is a multiple of $\pi^{(1)}$. From $(I - P_1)\,C = 0$ we
# see that each column of $C$ is constant, because for an irreducible chain only constant vectors $x$ solve
# $P_1 x = x$. Column $i$ contains the diagonal entry $D_i$, so all its entries equal $D_i$. Hence every row
# of $C$ is the vector $(D_1, \dots, D_\lambda)$. This vector is therefore a multiple of $\pi^{(1)}$. It is
# not the zero vector, because $I - P_1$ has rank $\lambda - 1$ and so has a nonzero cofactor.
#
# ### The mean length of stage 1
#
# Stage 1 lasts from one reset of $X_1$ to the next, that is, from one visit of the chain to the state
# $\lambda - 1$ until the next visit.
#
# <blockquote>
#
# **Theorem 2.1.** In $X_1$, the mean time from an arrival that finds $i$ customers to the next such arrival
# is
#
# $$
# m_{ii}^{(1)} = a / \pi_i^{(1)}.
# $$
#
# In particular, $E[T_1] = a / \pi_{\lambda-1}^{(1)}$.
#
# </blockquote>
#
# The subscript $ii$ stands for a passage from the state $i$ back to $i$. The CTMC gives these mean return
# times as `exact_1.m`, and `simulated_length` estimates the mean length of a stage.


# %%
def mean_return_time(pi: np.ndarray, a: float) -> np.ndarray:
    return a / pi


m_1 = mean_return_time(pi_1, a)
T_1 = m_1[lam - 1]  # in the code, T_1 and T_2 are the mean lengths
with paper.together(f"Stage 1 lasts {T_1:.3g} units of time on average."):
    check("Theorem 2.1", "the mean return times in stage 1", m_1, exact_1.m)
    paper.check("Theorem 2.1", "the mean length of stage 1", T_1, simulated_length(1))

# %% [markdown]
# *Proof (ours).* The chain spends the fraction $\pi_i^{(1)}$ of its steps in the state $i$, so it returns
# there after $1 / \pi_i^{(1)}$ steps on average. Each step takes one interarrival time, whose mean is $a$. We
# would like to multiply these two means, but the number of steps is not independent of the interarrival
# times, since a long interarrival time tends to empty the queue. However, the number of steps is a stopping
# time: whether another step is needed is known before that step begins. Under this condition, Wald's identity
# says that the mean total time is indeed the mean number of steps times $a$. ∎
#
# ### From arrivals to time averages
#
# If the arrivals were Poisson, the fraction of them that find $j$ customers would equal the fraction of time
# with $j$ customers present. This property is called *PASTA*, for "Poisson arrivals see time averages". Our
# arrivals are not Poisson, so $p^{(1)}$ differs from $\pi^{(1)}$, and we need a link between the two.
#
# Level crossing provides that link. As [Foundations](foundations.py) explains, upcrossings and downcrossings
# of a level alternate, so in the long run they occur at the same rate. The queue length is an integer, so we
# take the level $j - \frac12$, which lies between the states $j - 1$ and $j$, for $1 \le j < \lambda$.
#
# The process $X_1$ can cross this level downwards in two ways.
#
# 1. A customer departs while $j$ customers are present. The potential departures form a Poisson process, so
#    we can apply PASTA to them: a fraction $p_j^{(1)}$ of them occur while $j$ customers are present. Such
#    departures therefore have the rate $\mu_1 p_j^{(1)}$.
# 2. An arrival finds $\lambda - 1$ customers, and resets the queue length to 1. This jump crosses the level
#    if $j \ge 2$. Arrivals occur at the rate $\nu$, and a fraction $\pi_{\lambda-1}^{(1)}$ of them cause a
#    reset.
#
# Adding the two rates, we find that the rate of downcrossings is
#
# $$
# \mu_1 p_j^{(1)} + \nu \pi_{\lambda-1}^{(1)} \quad \text{for } j \ge 2, \tag{2.1}
# $$
#
# $$
# \mu_1 p_1^{(1)} \quad \text{for } j = 1. \tag{2.2}
# $$
#
# An upcrossing happens only when an arrival finds $j - 1$ customers, so the rate of upcrossings is
#
# $$
# \nu \pi_{j-1}^{(1)}. \tag{2.3}
# $$
#
# We check each rate against `simulated_crossings`, which counts the crossings in the simulation. As we have
# not yet derived $p^{(1)}$, we take its values from the CTMC.


# %%
def crossings_in_stage_1(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    j = np.arange(1, lam)
    down = mu_1 * p[j] + nu * pi_1[lam - 1] * (j >= 2)
    up = nu * pi_1[j - 1]
    return down, up


down_1, up_1 = crossings_in_stage_1(exact_1.p)
seen_down = simulated_crossings(1, "down", levels=4)
seen_up = simulated_crossings(1, "up", levels=4)
with paper.together(f"In stage 1, the system empties {down_1[0]:.3f} times per unit of time."):
    paper.check("(2.1)", "the downcrossing rates in stage 1", down_1[1:], seen_down[1:])
    paper.check("(2.2)", "the downcrossing rate of the level 1/2", down_1[0], seen_down[0])
    paper.check("(2.3)", "the upcrossing rates in stage 1", up_1, seen_up)

# %% [markdown]
# Now we equate the rates of downcrossings and upcrossings, and divide by $\mu_1$. For $1 \le j < \lambda$,
# the result is
#
# $$
# p_j^{(1)} = \rho_1 \bigl(\pi_{j-1}^{(1)} - \pi_{\lambda-1}^{(1)}\,1_{j \ge 2}\bigr).
# $$
#
# To find $p_0^{(1)}$, we add up these probabilities and subtract the sum from 1. In the sum, the terms
# $\pi_{j-1}^{(1)}$ add up to $1 - \pi_{\lambda-1}^{(1)}$, and the indicator equals 1 for $\lambda - 2$ values
# of $j$. Therefore
#
# $$
# p_0^{(1)} = 1 - \rho_1 + \rho_1 (\lambda - 1)\,\pi_{\lambda-1}^{(1)}.
# $$
#
# A stable ordinary queue would be idle for the fraction $1 - \rho_1$ of the time. The process $X_1$ is idle
# for longer, because resets remove customers without serving them. A reset involves $\lambda$ customers,
# counting the one who has just arrived, and only one of them stays. So each reset saves $\lambda - 1$ service
# times, which explains the extra term in the formula.


# %%
def time_averages_1(pi: np.ndarray, rho: float, lam: int) -> np.ndarray:
    j = np.arange(1, lam)
    p_j = rho * (pi[j - 1] - pi[lam - 1] * (j >= 2))
    p_0 = 1 - rho + rho * (lam - 1) * pi[lam - 1]
    return np.append(p_0, p_j)


p_1 = time_averages_1(pi_1, nu / mu_1, lam)
with paper.together(
    f"In stage 1 the system is empty {p_1[0]:.1%} of the time, "
    f"whereas {pi_1[0]:.1%} of the arrivals find it empty."
):
    check("Sec. 2.1", "the time averages $p^{(1)}$", p_1, exact_1.p)
    check("Sec. 2.1", r"the stationary distribution $\pi^{(1)}$", pi_1[0], exact_1.pi[0])

# %% [markdown]
# ## Stage 2: a geometric distribution with a correction
#
# ### Its embedded chain
#
# Define $q'_k$ and $r'_n$ like $q_k$ and $r_n$, but with $\mu_2$ in place of $\mu_1$. The chain embedded at
# the arrivals of $X_2$ has the states $0, 1, 2, \dots$, and again it differs from that of the ordinary G/M/1
# queue in just one row. An arrival that finds the system empty resets the queue length to $\lambda$, just as
# if it had found $\lambda - 1$ customers. Write $P_2$ for the transition matrix of this chain. In $P_2$,
# **the row of the state 0 repeats the row of the state $\lambda - 1$**. In the code, `q_2` holds the
# probabilities $q'_k$.


# %%
def second_chain(q: np.ndarray, lam: int) -> np.ndarray:
    P = ordinary_chain(q)
    P[0] = P[lam - 1]
    return P


q_2 = departure_probabilities(A, mu_2)
P_2 = second_chain(q_2, lam)
with paper.together(f"With probability {P_2[0, 0]:.3f}, stage 2 lasts only one interarrival time."):
    paper.check("Sec. 2.2", "the transition matrix $P_2$", P_2[:8, :8], simulated_transitions(2, 8))


# %% tags=["hide-input"]
# Plot the transition matrices of the two embedded Markov chains
def draw_chains() -> Figure:
    fig, axes = plt.subplots(1, 2, figsize=(7.5, 3.3))
    panels = [(P_1, lam - 1, "Blues", "$P_1$"), (P_2[:8, :8], 0, "Oranges", "top left corner of $P_2$")]
    for ax, (P, reset, colours, title) in zip(axes, panels, strict=True):
        ax.imshow(P, cmap=colours, vmin=0, vmax=1.1)
        for (i, j), entry in np.ndenumerate(P):
            ax.text(j, i, f"{entry:.2f}"[1:] if entry else "", ha="center", va="center", fontsize=8)
        ax.add_patch(plt.Rectangle((-0.5, reset - 0.5), len(P), 1, fill=False, linewidth=1.5, clip_on=False))
        ax.set(xticks=range(len(P)), yticks=range(len(P)), title=title)
        ax.set(xlabel="customers found by the next arrival", ylabel="customers found by this arrival")
        ax.grid(False)
    return fig


paper.figure(
    draw_chains(),
    "chains",
    "The two transition matrices of the example. Each is the matrix of an ordinary G/M/1 queue, except for "
    "the boxed row, which belongs to the reset. Blank entries are 0.",
)

# %% [markdown]
# A chain with infinitely many states can drift off to infinity, so we must ask whether our chain is
# *ergodic*, that is, whether it converges to a stationary distribution. The paper's Theorem 2.2 says that the
# chain is ergodic if both service rates exceed the arrival rate. (This assumption is [misprinted](#Errata) in
# the paper.) We prove a stronger version, in which only the second rate matters.
#
# <blockquote>
#
# **Theorem 2.2.** The chain with the transition matrix $P_2$ is ergodic if and only if $\mu_2 > \nu$.
#
# </blockquote>
#
# *Proof (ours, by Pakes's lemma, as the paper suggests).* The *drift* in the state $i$ is the mean amount by
# which the chain changes in one step, when it starts from $i$. During one step, one customer arrives, and on
# average $\mu_2 a$ potential departures occur. When the queue is long, almost every potential departure
# removes a customer, so the drift tends to
#
# $$
# 1 - \mu_2 a.
# $$
#
# Pakes's lemma concerns an irreducible aperiodic chain whose drift is finite in every state. It says that
# such a chain is ergodic if there is an $\varepsilon > 0$ such that the drift is below $-\varepsilon$ in all
# sufficiently high states.
#
# Our chain is irreducible and aperiodic, because every $q'_k$ is positive. Its drift is finite, because only
# finitely many states can be reached in one step. If $\mu_2 > \nu$, the limit $1 - \mu_2 a$ of the drift is
# negative, so the lemma shows that the chain is ergodic.
#
# Now suppose that $\mu_2 \le \nu$. Until the chain reaches 0, it behaves like a random walk whose drift is
# not negative. The mean time to reach 0 is then infinite, so the chain is not ergodic. ∎
#
# We check the drift at two values of $\mu_2$, one below $\nu$ and one just above it. The function
# `simulated_drift` measures the drift in a simulation at each of these rates.


# %% tags=["hide-input"]
# Measure the drift in a simulation
def simulated_arrivals(first_rate: float, second_rate: float) -> pd.DataFrame:
    return lc.sample_path(replace(example, service_rates=(first_rate, second_rate)), 100_000, 1).customers


def simulated_drift(second_rate: float) -> lc.Estimate:
    """The mean step from 10 customers or more, from where the queue almost never empties in one step."""
    counts = simulated_arrivals(mu_1, second_rate)["found"].to_numpy()
    steps = np.diff(counts)[counts[:-1] >= 10]
    return lc.Estimate(steps.mean(), stats.sem(steps))


# %%
def drift(mu_2: float) -> float:
    return 1 - mu_2 * a


with paper.together(f"The drift is {drift(0.61):+.3f} at the rate 0.61, and {drift(0.87):+.3f} at 0.87."):
    paper.check("Theorem 2.2", "the drift", drift(0.61), simulated_drift(0.61), extended=True)
    paper.check("Theorem 2.2", "the drift", drift(0.87), simulated_drift(0.87), extended=True)

# %% [markdown]
# ### The geometric distribution of the plain queue
#
# Since $P_2$ is so close to the transition matrix of the plain queue, we first find the stationary
# distribution $g$ of the plain queue's chain, and correct $g$ afterwards. The chain moves from the state
# $j - 1 + k$ to the state $j$ if $k$ customers depart before the next arrival. So the balance equations of
# the plain queue are $g_j = \sum_{k \ge 0} g_{j-1+k}\,q'_k$ for $j \ge 1$. The equation for $j = 0$ follows
# from the others, because each row of the matrix sums to 1. If we try the geometric distribution
# $g_j = (1 - \alpha)\,\alpha^j$, every equation with $j \ge 1$ reduces to the same condition on the ratio
# $\alpha$:
#
# $$
# \alpha = \sum_{k \ge 0} q'_k\,\alpha^k.
# $$
#
# We assume from now on that $\mu_2 > \nu$. The right side of the equation is a convex function of $\alpha$.
# It is positive at 0, and at 1 it has the value 1 and the slope $\sum_k k\,q'_k = \mu_2 a > 1$. So the
# equation has exactly one root strictly between 0 and 1, and we take $\alpha$ to be that root. Textbooks
# write the right side as $E[e^{-\mu_2 (1 - \alpha) S}]$, where $S$ is an interarrival time. An expectation of
# the form $E[e^{-z S}]$ is called a *Laplace-Stieltjes transform*.
#
# We compare $g$ with `exact_plain`, the solution of the CTMC for the plain queue.


# %%
def geometric_ratio(q: np.ndarray) -> float:
    k = np.arange(len(q))
    return optimize.brentq(lambda x: q @ x**k - x, 0, 0.99, xtol=1e-16)


def geometric(alpha: float) -> np.ndarray:
    return (1 - alpha) * alpha ** np.arange(size)


alpha = geometric_ratio(q_2)
g = geometric(alpha)
with paper.together(rf"In the plain queue, an arrival has to wait with probability $\alpha$ = {alpha:.3f}."):
    check("Theorem 2.3", r"the geometric distribution with ratio $\alpha$", g[:8], exact_plain.pi[:8])

# %% [markdown]
# ### The correction
#
# The matrix $P_2$ differs from that of the plain queue only in the row of the state 0, so $g$ almost solves
# the balance equations of $P_2$. The *residual* of a row vector $x$ is $x P_2 - x$, which is 0 if $x$ solves
# the balance equations. Let $\eta$ be the residual of $g$, so that $g P_2 = g + \eta$. In the product
# $g P_2$, row 0 of the matrix is multiplied by $g_0 = 1 - \alpha$. So to find $\eta$, we subtract row 0 of
# the plain queue's matrix from row 0 of $P_2$, and multiply by $1 - \alpha$. The entries of $\eta$ for the
# states $0, \dots, \lambda$ are
#
# $$
# \eta = (1 - \alpha)\,\bigl(r'_{\lambda-1} - r'_0,\; q'_{\lambda-1} - q'_0,\;
# q'_{\lambda-2},\; \dots,\; q'_0\bigr),
# $$
#
# and all later entries are 0.


# %%
def residual(q: np.ndarray, lam: int) -> np.ndarray:
    alpha = geometric_ratio(q)
    r = 1 - q.cumsum()
    new_row = np.append(r[lam - 1], np.flip(q[:lam]))
    old_row = np.pad([r[0], q[0]], (0, lam - 1))
    return (1 - alpha) * (new_row - old_row)


eta = residual(q_2, lam)
with paper.together(
    "If the chain starts with the distribution $g$, one step lowers the probability of the state 0 by "
    f"{-eta[0]:.3f}, because the reset refills an empty system."
):
    paper.check("Theorem 2.3", r"the residual $\eta$", eta, (g @ P_2 - g)[: lam + 1], against="$g P_2 - g$")

# %% [markdown]
# Because the residual is confined to the states $0, \dots, \lambda$, we look for a correction on those states
# alone. That leads to a finite linear system. Its matrix $M$ is the top left corner of $I - P_2$, with
# $\lambda + 1$ rows and columns.
#
# <blockquote>
#
# **Lemma 2.1.** The matrix $M$ is invertible.
#
# </blockquote>
#
# *Proof (ours).* By the definition of $M$, the matrix $I - M$ is the top left corner of $P_2$. So the $n$-th
# power of $I - M$ contains the probabilities of moving from one state to another in $n$ steps without ever
# exceeding $\lambda$. From any state, the chain has a positive probability of exceeding $\lambda$, because
# any number of customers may arrive before the next departure. Hence these powers tend to 0 geometrically
# fast. The series $\sum_{n \ge 0} (I - M)^n$ therefore converges, and its sum is $M^{-1}$. ∎
#
# The series gives $M^{-1}$ a meaning. If the chain starts in the state $i$, then the entry $(i, j)$ of
# $M^{-1}$ is the mean number of visits to $j$ before the chain exceeds $\lambda$. So row $i$ of $M^{-1}$ sums
# to the mean number of steps until the chain exceeds $\lambda$. The function `simulated_passage_steps`
# estimates these means.


# %% tags=["hide-input"]
# Count the steps until the simulated chain exceeds the threshold
def simulated_passage_steps() -> list[lc.Estimate]:
    """From each state up to lam, the mean number of steps until an arrival in stage 2 finds more than lam."""
    above = np.flatnonzero(found[2] > lam)
    now = np.arange(above[-1])
    to_go = above[np.searchsorted(above, now)] - now
    return [long_run(to_go * (found[2][now] == i), per=found[2][now] == i) for i in range(lam + 1)]


# %%
def matrix_M(q: np.ndarray, lam: int) -> np.ndarray:
    return np.eye(lam + 1) - second_chain(q, lam)[: lam + 1, : lam + 1]


steps = np.linalg.inv(matrix_M(q_2, lam)).sum(axis=1)
with paper.together(rf"From the state 0, exceeding $\lambda$ takes {steps[0]:.3g} steps on average."):
    paper.check("Lemma 2.1", "the row sums of $M^{-1}$", steps, simulated_passage_steps())

# %% [markdown]
# The stationary distribution in stage 2 is the sum of two terms. The first is the *geometric term* $c\,g$,
# where $c$ is a constant. This term has the residual $c\,\eta$. The second is a *correction* $b$, which we
# choose so that it cancels this residual.
#
# <blockquote>
#
# **Theorem 2.3.** Let $\mathbf{1}$ be a column vector of ones. Define the constant
# $c = 1 / (1 + \eta M^{-1} \mathbf{1})$ and the row vector $(b_0, \dots, b_\lambda) = c\,\eta M^{-1}$, and
# put $b_j = 0$ for $j > \lambda$. Then
#
# $$
# \pi_j^{(2)} = b_j + c\,(1 - \alpha)\,\alpha^j.
# $$
#
# </blockquote>


# %%
def second_distribution(q: np.ndarray, lam: int) -> np.ndarray:
    alpha = geometric_ratio(q)
    eta = residual(q, lam)
    M_inverse = np.linalg.inv(matrix_M(q, lam))
    c = 1 / (1 + (eta @ M_inverse).sum())
    b = np.pad(c * (eta @ M_inverse), (0, size - lam - 1))
    j = np.arange(size)
    return b + c * (1 - alpha) * alpha**j


pi_2 = second_distribution(q_2, lam)
with paper.together(f"Of the arrivals in stage 2, {pi_2[0]:.1%} find the system empty and end the stage."):
    check("Theorem 2.3", r"the stationary distribution $\pi^{(2)}$", pi_2[:11], exact_2.pi[:11])

# %% [markdown]
# *Proof (ours).* Let $u = \eta M^{-1}$, and extend it with zeros beyond the state $\lambda$. We will show
# that $u P_2 = u - \eta$. Adding this equation to $g P_2 = g + \eta$ then shows that $g + u$ solves the
# balance equations.
#
# For the states $0, \dots, \lambda$, the equation $u P_2 = u - \eta$ is the same as $u M = \eta$, which holds
# by the definition of $u$. For the higher states, $u - \eta$ is 0, and we must show that $u P_2$ is 0 too.
# The chain can leave the set $\{0, \dots, \lambda\}$ only by a step from $\lambda$ to $\lambda + 1$, which
# has probability $q'_0$. So $u P_2$ is $u_\lambda q'_0$ at the state $\lambda + 1$, and 0 beyond it.
#
# To see that $u_\lambda q'_0 = 0$, add up all the equations in $u M = \eta$. The right sides sum to 0,
# because $\eta$ is a multiple of the difference between two probability distributions. To add up the left
# sides, we need the row sums of $M$. Row $i$ sums to the probability of leaving the set
# $\{0, \dots, \lambda\}$ in one step from $i$. This probability is $q'_0$ for $i = \lambda$, and 0 otherwise.
# So the left sides sum to $u_\lambda q'_0$, which must therefore be 0. We have now shown that $g + u$ solves
# the balance equations.
#
# The chain is ergodic by Theorem 2.2, so every summable solution $x$ of its balance equations is a multiple
# of the stationary distribution. (This holds even if $x$ has negative entries: in $x = x P_2^n$, let
# $n \to \infty$, so that every row of $P_2^n$ tends to $\pi^{(2)}$.) The solution $g + u$ is not the zero
# vector, since it equals $g$ above $\lambda$. Its entries sum to $1/c$, so $\pi^{(2)} = c\,(g + u)$. ∎
#
# The proof showed that $u_\lambda = 0$. Hence $b_\lambda = 0$, and so $\pi^{(2)}$ is already geometric from
# the state $\lambda$ on.


# %% tags=["hide-input"]
# Plot the geometric term and its correction
def draw_correction() -> Figure:
    j = np.arange(11)
    geometric_term = (pi_2[lam + 1] / g[lam + 1] * g)[j]
    with paper.quiet():
        paper.compare("the geometric term from the threshold on", geometric_term[lam:], exact_2.pi[j][lam:])
    fig, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3.3))
    term_label = r"geometric term $c\,(1 - \alpha)\,\alpha^j$"
    left.bar(j, geometric_term, color="C6", alpha=0.5, label=term_label)
    left.bar(j, pi_2[j] - geometric_term, color="C3", alpha=0.7, label="correction $b_j$")
    left.axhline(0, color="black", linewidth=0.6)
    left.set(title="the two terms of Theorem 2.3", ylabel=r"contribution to $\pi_j^{(2)}$")
    left.legend(loc="lower right")
    right.bar(j, pi_2[j], color="C1", alpha=0.6)
    right.plot(j, geometric_term, ".:", color="C6", linewidth=1.3)
    beside_the_curve = (lam - 0.4, 1.5 * pi_2.max())
    right.text(*beside_the_curve, "geometric term alone", color="C6")
    right.set(title="their sum", ylabel=r"probability $\pi_j^{(2)}$", ylim=(0, 2 * pi_2.max()))
    for ax in (left, right):
        ax.set(xlabel="number $j$ of customers that an arrival finds", xticks=j)
    return fig


paper.figure(
    draw_correction(),
    "explicit_solution",
    rf"The distribution $\pi^{{(2)}}$ in the example. From $\lambda$ = {lam} on, it equals the geometric "
    "term. Below the threshold, the geometric term is far too large, and the correction cancels most of it. "
    "The left panel shows the two terms. The right panel shows their sum, on a magnified vertical scale.",
)

# %% [markdown]
# ### The mean length and the time averages of stage 2
#
# The proof of Theorem 2.1 applies to $X_2$ as well, and gives the mean return times
# $m_{ii}^{(2)} = a / \pi_i^{(2)}$. A reset now occurs whenever an arrival finds the system empty, so
# $E[T_2] = a / \pi_0^{(2)}$.

# %%
m_2 = mean_return_time(pi_2[:lam], a)
T_2 = m_2[0]
with paper.together(f"Stage 2 lasts {T_2:.3g} units of time on average."):
    check("Sec. 2.2", "the mean return times in stage 2", m_2, exact_2.m)
    paper.check("Sec. 2.2", "the mean length of stage 2", T_2, simulated_length(2))

# %% [markdown]
# We find the time averages by level crossing, as before. This time the reset jumps upwards, so only a
# departure can cross the level $j - \frac12$ downwards. Applying PASTA to the potential departures again, we
# find that the rate of downcrossings is
#
# $$
# \mu_2 p_j^{(2)}. \tag{2.4}
# $$
#
# The process crosses the level upwards when an arrival finds $j - 1$ customers. If $j \le \lambda$, it also
# does so at each reset from 0 to $\lambda$. The case $j = 1$ is special, because an arrival that finds 0
# customers is the same event as a reset. To avoid counting that event twice, we add the resets only for
# $j \ge 2$. So the rate of upcrossings is
#
# $$
# \nu \bigl(\pi_{j-1}^{(2)} + \pi_0^{(2)}\,1_{2 \le j \le \lambda}\bigr). \tag{2.5}
# $$


# %%
def crossings_in_stage_2(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    j = np.arange(1, 9)
    down = mu_2 * p[j]
    up = nu * (pi_2[j - 1] + pi_2[0] * ((j >= 2) & (j <= lam)))
    return down, up


down_2, up_2 = crossings_in_stage_2(exact_2.p)
with paper.together(f"In stage 2, the system empties {down_2[0]:.3f} times per unit of time."):
    paper.check("(2.4)", "the downcrossing rates in stage 2", down_2, simulated_crossings(2, "down", 8))
    paper.check("(2.5)", "the upcrossing rates in stage 2", up_2, simulated_crossings(2, "up", 8))


# %% tags=["hide-input"]
# Plot the rate at which each level is crossed
def draw_crossings() -> Figure:
    fig, axes = plt.subplots(1, 2, figsize=(7.5, 3.2), sharey=True)
    ordinary_arrivals = np.append(0, nu * pi_2[1:8])  # an arrival that finds nobody is a reset
    panels = [
        (1, "down", "departures", mu_1 * p_1[1:], down_1),
        (2, "up", "other arrivals", ordinary_arrivals, up_2),
    ]
    with paper.quiet():
        resets_1 = (np.arange(1, lam) >= 2) / exact_1.m[-1]
        resets_2 = (np.arange(1, 9) <= lam) / exact_2.m[0]
        for (*_, single_steps, total), resets in zip(panels, (resets_1, resets_2), strict=True):
            paper.compare("the crossings by resets", total - single_steps, resets)
    for ax, (stage, direction, cause, single_steps, total) in zip(axes, panels, strict=True):
        j = 1 + np.arange(len(total))
        colour = f"C{stage - 1}"
        ax.bar(j, single_steps, color=colour, alpha=0.45, label=cause)
        ax.bar(j, total - single_steps, bottom=single_steps, color="C6", alpha=0.3, label="resets")
        plot_estimate(ax, j, simulated_crossings(stage, direction, len(j)), color=colour, label="simulation")
        ax.set(title=f"{direction}crossings in stage {stage}", xlabel="$j$, for the level $j - 1/2$")
        ax.set_xticks(j)
        ax.legend(loc="upper right", reverse=True)
    axes[0].set(ylabel="crossings per unit of time", ylim=(0, 1.4 * max(down_1.max(), up_2.max())))
    return fig


paper.figure(
    draw_crossings(),
    "crossings",
    "The crossing rates in the example, split by their cause. A reset jumps down in stage 1, so the left "
    "panel shows downcrossings. It jumps up in stage 2, so the right panel shows upcrossings. The resets "
    "add the same rate at every level that they jump over.",
)

# %% [markdown]
# We equate the rates of downcrossings and upcrossings, and divide by $\mu_2$. For $j \ge 1$, the result is
#
# $$
# p_j^{(2)} = \rho_2 \bigl(\pi_{j-1}^{(2)} + \pi_0^{(2)}\,1_{2 \le j \le \lambda}\bigr). \tag{2.6}
# $$
#
# Again we find the probability of an empty system by subtracting the sum over $j$ from 1. The terms
# $\pi_{j-1}^{(2)}$ add up to 1, and the indicator equals 1 for $\lambda - 1$ values of $j$. Therefore
#
# $$
# p_0^{(2)} = 1 - \rho_2 - \rho_2 (\lambda - 1)\,\pi_0^{(2)}.
# $$
#
# The last term is negative here, because each reset brings $\lambda - 1$ extra customers, whose service
# reduces the idle time.


# %%
def time_averages_2(pi: np.ndarray, rho: float, lam: int) -> np.ndarray:
    j = np.arange(1, size)
    p_j = rho * (pi[j - 1] + pi[0] * ((j >= 2) & (j <= lam)))
    p_0 = 1 - rho - rho * (lam - 1) * pi[0]
    return np.append(p_0, p_j)


p_2 = time_averages_2(pi_2, nu / mu_2, lam)
with paper.together(f"The final idle period takes up {p_2[0]:.1%} of the time in stage 2."):
    check("(2.6)", "the time averages $p^{(2)}$", p_2[1:12], exact_2.p[1:12])
    check("Sec. 2.2", "the idle fraction of stage 2", p_2[0], exact_2.p[0])

# %% [markdown]
# ## Combining the stages
#
# At each switch there are exactly $\lambda$ customers, and a new interarrival time begins. So the original
# process $X(t)$ is regenerative too, with the switches as its regeneration points. The interval between two
# successive regeneration points is called a *regeneration cycle*. The *renewal-reward theorem* says that the
# long-run fraction of time in a state equals the mean time in that state during one regeneration cycle,
# divided by the mean length of that cycle. For $X$, a regeneration cycle consists of a stage 2 followed by a
# stage 1, so its mean length is $E[T_1] + E[T_2]$.
#
# The same theorem applies to $X_1$ and $X_2$. It shows that, per cycle, the mean time in stage 1 with $j$
# customers present is $E[T_1]\,p_j^{(1)}$. For stage 2, the corresponding mean time is $E[T_2]\,p_j^{(2)}$.
# Adding these two mean times and dividing by $E[T_1] + E[T_2]$ gives [the answer](#The-answer):
#
# $$
# p_j = \frac{E[T_1]\,p_j^{(1)} + E[T_2]\,p_j^{(2)}}{E[T_1] + E[T_2]}.
# $$
#
# The function `mixture` below computes this weighted average. We check it, and we also check the function
# `stationary_queue_length` from the start of the page. The function `exact_p` computes the same distribution
# from the CTMC, for a given first rate and threshold.


# %%
def mixture(T_1: float, p_1: np.ndarray, T_2: float, p_2: np.ndarray) -> np.ndarray:
    p_1 = np.pad(p_1, (0, size - len(p_1)))  # stage 1 spends no time at lam or above
    return (T_1 * p_1 + T_2 * p_2) / (T_1 + T_2)


p = mixture(T_1, p_1, T_2, p_2)
by_the_theorem = stationary_queue_length(pi_1, pi_2, a, nu / mu_1, nu / mu_2, lam)
with paper.together(f"The system is empty {p[0]:.1%} of the time."):
    check("Sec. 2.3", "the stationary queue length", p, exact_p(mu_1, lam))
    check("Sec. 2.3", "the stationary queue length", by_the_theorem, exact_p(mu_1, lam))


# %% tags=["hide-input"]
# Check the mixture against the library and the simulation, and plot it
def draw_mixture() -> Figure:
    j = np.arange(11)
    library = example.queue_length.pmf(j)
    simulated = [long_run(long_path["length"] * (long_path["count"] == n), long_path["length"]) for n in j]
    from_stage_1 = np.pad(T_1 * p_1 / (T_1 + T_2), (0, len(j) - lam))
    at_arrivals = mixture(T_1, pi_1, T_2, pi_2)
    exact = stage_of(ctmc.sum(axis=0))
    with paper.quiet():
        paper.check("Sec. 2.3", "the stationary queue length", p[j], library, against="lc.TwoStageGM1")
        paper.check("Sec. 2.3", "the stationary queue length", p[j], simulated)
        paper.compare("the contribution of stage 1", from_stage_1, ctmc[0, j].sum(axis=1))
        check("Sec. 2.3", "the queue length that arrivals find", at_arrivals[j], exact.pi[j], extended=True)
    fig, ax = plt.subplots(figsize=(7.5, 2.9))
    ax.bar(j, from_stage_1, color="C0", alpha=0.45, label="stage 1")
    ax.bar(j, p[j] - from_stage_1, bottom=from_stage_1, color="C1", alpha=0.45, label="stage 2")
    plot_estimate(ax, j, simulated, color="black", label="simulation")
    ax.set(xlabel="queue length $j$", ylabel="stationary probability $p_j$", xticks=j)
    ax.legend()
    return fig


in_stage_2 = T_2 / (T_1 + T_2)
below_threshold = p_2[:lam].sum()
with paper.quiet():
    paper.compare("the fraction of time in stage 2", in_stage_2, ctmc[1].sum())
    paper.compare("the part of stage 2 below the threshold", below_threshold, exact_2.p[:lam].sum())
paper.figure(
    draw_mixture(),
    "mixture",
    "The stationary distribution of the example, split by stage. The queue is in stage 2 for "
    rf"{in_stage_2:.0%} of the time. Queue lengths of $\lambda$ = {lam} or more occur only in stage 2. Even "
    f"so, that stage spends {below_threshold:.0%} of its time below the threshold.",
)

# %% [markdown]
# The paper defines $p_j$ as the limit of $P(X(t) = j)$ as $t \to \infty$. That limit equals the long-run
# fraction of time, unless the interarrival times have a *lattice* distribution, which means that they are all
# multiples of one length. In that case $P(X(t) = j)$ can oscillate for ever, and $p_j$ is its average over
# time.
#
# The paper does not give the distribution that arrivals see in the original queue, but we can find it too.
# Stage $s$ contains $E[T_s]/a$ arrivals on average. So the distribution that arrivals see is the weighted
# average of $\pi^{(1)}$ and $\pi^{(2)}$, again with weights proportional to $E[T_1]$ and $E[T_2]$.
#
# ### Three more cases
#
# The method also covers three cases that the paper does not analyse. Suppose that **the first rate cannot
# keep up with the arrivals**. Switching matters most in this case, but the paper's
# [corrected condition](#Errata) for stability requires $\mu_1 > \nu$. Our derivation never used that
# inequality, because a finite irreducible chain always has a stationary distribution. The next function
# carries out the whole calculation, and we try it with $\mu_1 = 0.43$.


# %%
def solve_by_the_paper(model: lc.TwoStageGM1) -> tuple[np.ndarray, float]:
    """The stationary distribution p, and the mean length of a cycle."""
    A = model.interarrival
    a = A.mean()
    mu_1, mu_2 = model.service_rates
    lam = model.threshold
    pi_1 = stationary_distribution(first_chain(departure_probabilities(A, mu_1), lam))
    pi_2 = second_distribution(departure_probabilities(A, mu_2), lam)
    T_1 = mean_return_time(pi_1[lam - 1], a)
    T_2 = mean_return_time(pi_2[0], a)
    p_1 = time_averages_1(pi_1, 1 / (a * mu_1), lam)
    p_2 = time_averages_2(pi_2, 1 / (a * mu_2), lam)
    return mixture(T_1, p_1, T_2, p_2), T_1 + T_2


slow = replace(example, service_rates=(0.43, mu_2))
slow_p, slow_T = solve_by_the_paper(slow)
with paper.together(
    f"With this slower first rate, a cycle lasts {slow_T:.3g} units of time on average, "
    f"compared with {T_1 + T_2:.3g} in the example."
):
    check("Sec. 2.3", "a slow first rate", slow_p, exact_p(0.43, lam), extended=True)
    check("Sec. 2.3", "a slow first rate", slow_T, slow.mean_cycle, against="lc.TwoStageGM1", extended=True)

# %% [markdown]
# Next, suppose that **the first rate is 0**, so that the server waits for $\lambda$ customers before it
# starts. This is the *N-policy* with $N = \lambda$. Yadin and Naor introduced it, and Zhang and Tian analysed
# it for the G/M/1 queue. The formula for $p^{(1)}$ fails, because $\rho_1$ is infinite, but we do not need
# that formula. Stage 1 simply spends one interarrival time at each of the queue lengths
# $1, \dots, \lambda - 1$. Stage 2 is unchanged, since it does not depend on $\mu_1$.
#
# Finally, suppose that **the threshold is 1**. Stage 1 then takes no time, so $p = p^{(2)}$, and we recover
# the plain queue.


# %%
def n_policy_distribution() -> np.ndarray:
    T_1 = (lam - 1) * a
    p_1 = (np.arange(lam) > 0) / (lam - 1)
    return mixture(T_1, p_1, T_2, p_2)


n_policy_p = n_policy_distribution()
plain_p = time_averages_2(second_distribution(q_2, 1), nu / mu_2, 1)
with paper.together(
    f"The system is empty {n_policy_p[0]:.1%} of the time under the N-policy, "
    f"and {plain_p[0]:.1%} of the time in the plain queue."
):
    check("Sec. 2.3", "the N-policy", n_policy_p, exact_p(0, lam), extended=True)
    check("Sec. 2.3", "a threshold of 1", plain_p, exact_plain.p, extended=True)

# %% [markdown]
# ## Avoiding rounding errors
#
# The formulas are exact, but a computer works with about 16 significant digits. At a high threshold, the
# formulas for both stages subtract nearly equal numbers, and this *catastrophic cancellation* can destroy
# every digit. We give a remedy for each stage, which computes its mean length accurately. The remedies are
# not in the paper.
#
# We test the remedies at $\lambda = 70$ with Poisson arrivals, because the mean lengths of the stages are
# then known in closed form. We take $\nu = 0.77$, $\mu_1 = 1.37$ and $\mu_2 = 2.9$. For this queue, the next
# folded cell computes the probabilities $q_k$ and $q'_k$ as `poisson_q_1` and `poisson_q_2`. It also computes
# `true_1` and `true_2`, the exact mean numbers of arrivals in the two stages, which are $E[T_1]/a$ and
# $E[T_2]/a$.


# %% tags=["hide-input"]
# Compute the exact mean lengths of the stages for Poisson arrivals
def poisson_lengths(lam: int) -> tuple[float, float]:
    """E[T_1] and E[T_2] for Poisson arrivals at rate 0.77, and the service rates 1.37 and 2.9."""
    climbs = np.cumsum((1.37 / 0.77) ** np.arange(lam)) / 0.77  # the mean time from j to j + 1 in M/M/1
    return climbs[1:].sum(), lam / (2.9 - 0.77) + 1 / 0.77


poisson = lc.Exponential(0.77)
poisson_q_1 = departure_probabilities(poisson, 1.37)
poisson_q_2 = departure_probabilities(poisson, 2.9)
true_1, true_2 = np.array(poisson_lengths(70)) / poisson.mean()

# %% [markdown]
# **Stage 1.** If $\mu_1 > \nu$, the queue rarely reaches a high threshold. The determinant $D_\lambda$ is
# then tiny compared with the sum of all the determinants, and it is computed from differences of much larger
# numbers. We can avoid these differences by applying level crossing to the embedded chain itself. Let $v_j$
# be the mean number of visits to the state $j$ per cycle, so that $v$ is a multiple of $\pi^{(1)}$. Then
# $v_{\lambda-1} = 1$, because a visit to $\lambda - 1$ ends the stage. By Wald's identity, $E[T_1]$ is $a$
# times the mean number of arrivals, so $E[T_1] = a \sum_j v_j$.
#
# The chain moves up by at most one state per step, so it can leave the set $\{0, \dots, j\}$ only from the
# state $j$. In the long run, the chain leaves this set as often as it enters it. Write $P_{ik}$ for the
# transition probabilities in $P_1$. Then this balance reads
#
# $$
# v_j\,P_{j,j+1} = \sum_{i > j} v_i \sum_{k \le j} P_{ik}.
# $$
#
# Working downwards from $j = \lambda - 2$, we obtain each $v_j$ as a sum of positive terms.


# %%
def visits(P: np.ndarray) -> np.ndarray:
    v = np.ones(len(P))
    for j in reversed(range(len(P) - 1)):
        v[j] = v[j + 1 :] @ P[j + 1 :, : j + 1].sum(axis=1) / P[j, j + 1]
    return v


arrivals_1 = visits(first_chain(poisson_q_1, 70)).sum()
closed_form = {"against": "the closed form", "extended": True}
with paper.together(
    f"At this threshold, stage 1 contains about $10^{{{np.log10(arrivals_1):.0f}}}$ arrivals on average."
):
    paper.check("Theorem 2.1", "$E[T_1]/a$ at the threshold 70", arrivals_1, true_1, **closed_form)

# %% [markdown]
# **Stage 2.** Here the trouble is that the constant $c$ of Theorem 2.3 becomes huge. To see why, we estimate
# $\pi_\lambda^{(2)}$. Just after the switch, $\lambda$ customers are present. With probability $q'_0$, the
# next arrival still finds all of them. So the chain visits the state $\lambda$ in at least a fraction $q'_0$
# of the cycles. Stage 2 contains on the order of $\lambda$ arrivals, because the queue drifts down at a
# constant rate. Hence $\pi_\lambda^{(2)}$ is at least of the order of $1/\lambda$. But we also know that
# $\pi_\lambda^{(2)} = c\,(1 - \alpha)\,\alpha^\lambda$, and $\alpha^\lambda$ is tiny. Hence $c$ must be huge.
# In the low states, the correction $b_j$ then has to cancel a huge geometric term. The figure after Theorem
# 2.3 shows a mild case of this cancellation.
#
# The remedy is to use the geometric term only from $\lambda$ on, where it needs no correction. We merge the
# states $\lambda, \lambda + 1, \dots$ into a single state. Given that an arrival finds at least $\lambda$
# customers, it finds exactly $\lambda + k$ with probability $g_k = (1 - \alpha)\,\alpha^k$. So to form the
# row of the merged state, we multiply row $\lambda + k$ of $P_2$ by $g_k$, and sum over $k \ge 0$. The result
# is a finite chain with the same stationary probabilities below $\lambda$. Solving this finite chain gives
# $\pi_0^{(2)}$, and hence $E[T_2] = a / \pi_0^{(2)}$. Because $\pi_0^{(2)}$ is not tiny, we can safely use
# the formula with determinants.


# %%
def aggregated_chain(q: np.ndarray, lam: int) -> np.ndarray:
    g = geometric(geometric_ratio(q))
    P = second_chain(q, lam)[:, :lam]
    P = np.vstack([P[:lam], g[:-lam] @ P[lam:]])
    return np.column_stack([P, 1 - P.sum(axis=1)])


arrivals_2 = 1 / stationary_distribution(aggregated_chain(poisson_q_2, 70))[0]
with paper.together(f"Stage 2 contains only {arrivals_2:.3g} arrivals on average."):
    paper.check("Theorem 2.3", "$E[T_2]/a$ at the threshold 70", arrivals_2, true_2, **closed_form)


# %% tags=["hide-input"]
# Plot the rounding error, with and without the remedies
def arrivals_as_printed(lam: int) -> list[float]:
    with np.errstate(all="ignore"):  # a denominator can come out as 0
        first = 1 / stationary_distribution(first_chain(poisson_q_1, lam))[-1]
        second = 1 / second_distribution(poisson_q_2, lam)[0]
    return [first, second]


def arrivals_with_remedies(lam: int) -> list[float]:
    first = visits(first_chain(poisson_q_1, lam)).sum()
    second = 1 / stationary_distribution(aggregated_chain(poisson_q_2, lam))[0]
    return [first, second]


def draw_rounding() -> Figure:
    levels = range(2, 71, 4)
    true = np.array([poisson_lengths(n) for n in levels]) / poisson.mean()
    printed = np.array([arrivals_as_printed(n) for n in levels])
    remedied = np.array([arrivals_with_remedies(n) for n in levels])
    models = [lc.TwoStageGM1(interarrival=poisson, service_rates=(1.37, 2.9), threshold=n) for n in levels]
    with paper.quiet():
        paper.compare("the printed formulas at low thresholds", printed[:2], true[:2])
        paper.compare("the remedies", remedied, true)
        paper.compare("the library", [m.mean_cycle for m in models], poisson.mean() * true.sum(axis=1))
    fig, axes = plt.subplots(1, 2, figsize=(7.5, 3), sharey=True)
    for lengths, label, style in ((printed, "paper's formula", FORMULA), (remedied, "our remedy", LIBRARY)):
        errors = np.clip(np.nan_to_num(np.abs(lengths / true - 1), nan=1), 1e-16, 1)
        for ax, error in zip(axes, errors.T, strict=True):
            ax.semilogy(levels, error, label=label, **style)
    axes[0].set(title="$E[T_1]$", xlabel=r"threshold $\lambda$", ylabel="relative error")
    axes[1].set(title="$E[T_2]$", xlabel=r"threshold $\lambda$")
    axes[0].legend()
    return fig


paper.figure(
    draw_rounding(),
    "rounding",
    "The rounding error in the mean lengths of the stages, for the queue with Poisson arrivals. The higher "
    "the threshold, the more digits the paper's formulas (dashed) lose. The remedies stay accurate. An "
    "error of 1 means that no digit is correct, and larger errors are drawn at 1.",
)

# %% [markdown]
# A very small $\mu_1$ also causes cancellation. The load $\rho_1$ is then huge, so the formula for
# $p_0^{(1)}$ subtracts one huge term from another. The library stays accurate both for a small $\mu_1$ and
# for a high threshold, because it never forms these differences.
#
# We now return to the parameters at the top of this page, and compare the library's results with the paper's
# formulas and with a simulation.


# %% tags=["hide-input"]
# Tabulate the formulas beside the library and a simulation
def main_results(result: Any) -> list[Any]:
    count = result.queue_length
    return [count.pmf(0), count.sf(threshold - 1), count.mean(), result.mean_cycle]


def formulas_apply() -> bool:
    """Whether the queue is in the paper's scope, fits in `size` states, and loses fewer than six digits."""
    mean_interarrival = queue.interarrival.mean()
    first_rate, second_rate = queue.service_rates
    if not (2 <= threshold < size and mean_interarrival < np.inf):
        return False
    alpha = 1 - gm1.decay_rate / second_rate
    smallest = min(alpha**threshold, mean_interarrival / queue.mean_cycle, first_rate * mean_interarrival)
    return alpha ** (size - threshold) < 1e-10 and smallest > 1e-6


def three_routes() -> pd.DataFrame:
    by_library = main_results(queue)
    by_formula = [np.nan] * 4
    with paper.caveats() as warned:
        simulated = main_results(run)
    with paper.quiet():
        if formulas_apply():
            p, cycle = solve_by_the_paper(queue)
            by_formula = [p[0], p[threshold:].sum(), np.arange(size) @ p, cycle]
            paper.compare("the formulas", by_formula, by_library, **ANY_INPUT)
        if not (warned or cautions):
            paper.compare("the simulation", by_library, simulated)
    return pd.DataFrame(
        {
            "quantity": ["$p_0$", r"$P(X \ge \lambda)$", r"$\mathrm{E}[X]$", r"$\mathrm{E}[T]$"],
            "formula": by_formula,
            "library": by_library,
            "simulation": [estimate.value for estimate in simulated],
            "simulation's standard error": [estimate.stderr for estimate in simulated],
        }
    )


LEFT_OUT = (
    " The formulas are left out, because for these parameters they do not apply, lose at least six digits, "
    f"or need more than {size} states."
)
paper.table(
    three_routes(),
    "three_routes",
    f"Four results by three methods, for the interarrival distribution {literal(interarrival)}."
    + ("" if formulas_apply() else LEFT_OUT),
    markdown=["quantity"],
)

# %% [markdown]
# ## What the parameters do
#
# Suppose that the second rate is the faster one. Raising the threshold then makes switches rarer, but it
# makes the queue longer. The size of both effects depends on whether the queue tends to grow or to shrink
# during stage 1, that is, on whether $\mu_1$ is below or above the arrival rate $\nu$.
#
# We check the results of this section against `lc.CountQueue`, the library's
# [general solver for G/M/1 queues](../docs/count_queues.md). It is given only the rules of a queue, and uses
# none of the paper's formulas.


# %% tags=["hide-input"]
# Plot the effect of the threshold, checked against the general solver
def check_study(study: pd.DataFrame) -> None:
    for row in study.query("threshold in (2, 10, 30)").itertuples():
        by_rules = replace(example, service_rates=row.service_rates, threshold=row.threshold).as_queue()
        expected = [by_rules.queue_length.mean(), nu / by_rules.switch_rates["first", "second"]]
        with paper.quiet():
            paper.compare("the effect of the threshold", [row.mean, row.cycle], expected)


def draw_thresholds() -> Figure:
    study = lc.sweep(
        example,
        {"service_rates": [(k * nu, mu_2) for k in (0, 0.8, 1, 1.15)], "threshold": [1, *range(2, 31, 2)]},
        {"mean": lambda model: model.queue_length.mean(), "cycle": lambda model: model.mean_cycle / a},
        progress=False,
    )
    check_study(study)
    fig, (left, right) = plt.subplots(1, 2)
    for (rate, _), rows in study.groupby("service_rates"):
        left.plot(rows["threshold"], rows["mean"], label=rf"$\mu_1 / \nu$ = {rate / nu:.3g}", **LIBRARY)
        right.loglog(rows["threshold"], rows["cycle"], **LIBRARY)
    left.set(xlabel=r"threshold $\lambda$", ylabel="mean queue length $E[X]$", ylim=(0, None))
    right.set(xlabel=r"threshold $\lambda$", ylabel="mean arrivals per cycle $E[T]/a$")
    right.set_xticks([1, 2, 5, 10, 30], ["1", "2", "5", "10", "30"])
    fig.legend(loc="outside upper center", ncols=4)
    return fig


paper.figure(
    draw_thresholds(),
    "thresholds",
    r"The effect of the threshold for four values of $\mu_1$, with the arrivals and the second rate of the "
    r"example. If $\mu_1 < \nu$, the queue drifts up to the threshold, so the mean length of a cycle grows "
    r"linearly for large $\lambda$. If $\mu_1 = \nu$, the queue is like a random walk without drift, and "
    r"the mean length of a cycle grows quadratically. If $\mu_1 > \nu$, switches become exponentially rare, "
    r"and the mean queue length approaches that of an ordinary G/M/1 queue with the rate $\mu_1$. Both axes "
    "of the right panel are logarithmic, so a power of the threshold appears as a straight line.",
)

# %% [markdown]
# ### What the second rate costs
#
# If faster service were free, we would always use it. The paper does not consider costs, so we introduce
# three of our own.
#
# - Each customer in the system costs 1 per unit of time.
# - Serving at the second, faster rate costs $c_f$ per unit of time.
# - Each switch costs $c_s\,a$. Thus a switch costs as much as keeping $c_s$ customers in the system for one
#   mean interarrival time.
#
# We call $c_f$ and $c_s$ the *prices*. There is one switch per cycle, so the long-run cost per unit of time
# is
#
# $$
# E[X] + c_f\,f + c_s\,a / E[T],
# $$
#
# where $f$ is the long-run fraction of time during which the server is busy at the rate $\mu_2$.
#
# To find $f$, let $B$ be the length of stage 2 without its idle period. By the renewal-reward theorem,
# $f = E[B] / E[T]$. The distribution of $B$ does not depend on $\mu_1$, so we may compute $E[B]$ for
# $\mu_1 = 0$, that is, under the N-policy. Under that policy every customer is served at the rate $\mu_2$.
# Customers arrive at the rate $\nu$ and have the mean service time $1/\mu_2$, so the server is busy for the
# fraction $\nu / \mu_2 = \rho_2$ of the time. Write $T_N$ for the length of a cycle under the N-policy. Then
# $E[B] = \rho_2\,E[T_N]$, and
#
# $$
# f = \rho_2\,E[T_N] / E[T].
# $$
#
# The CTMC gives this fraction as `exact_f`. The paper does not contain our formula for $f$, so we check it
# with `paper.compare`, which works like `paper.check` but makes no entry in the ledger.


# %%
def fast_fraction(model: lc.TwoStageGM1) -> float:
    mu_2 = model.service_rates[1]
    rho_2 = 1 / (model.interarrival.mean() * mu_2)
    n_policy = replace(model, service_rates=(0, mu_2))
    return rho_2 * n_policy.mean_cycle / model.mean_cycle


def cost_terms(model: lc.TwoStageGM1, c_f: float, c_s: float) -> list[float]:
    a = model.interarrival.mean()
    return [model.queue_length.mean(), c_f * fast_fraction(model), c_s * a / model.mean_cycle]


f = fast_fraction(example)
with paper.together(f"In the example, the server works at the second rate {f:.1%} of the time."):
    paper.compare("the fraction of time at the second rate", f, exact_f, against="the CTMC")

# %% tags=["hide-input"]
# Check the costs against the general solver, and plot them with sliders
FAST_PRICE = 8.0
SWITCH_PRICE = 35.0
CANDIDATES = np.arange(1, 21)
priced = queue if queue.interarrival.mean() < np.inf else example  # the costs need a finite mean


@cache
def unit_costs(interarrival: lc.Law, first_rate: float, second_rate: float) -> np.ndarray:
    """The three terms of the cost at unit prices, with a row for each of the CANDIDATES.

    The service rates are given as multiples of the arrival rate.
    """
    rates = np.array([first_rate, second_rate]) / interarrival.mean()
    models = [lc.TwoStageGM1(interarrival=interarrival, service_rates=rates, threshold=n) for n in CANDIDATES]
    return np.array([cost_terms(model, 1, 1) for model in models])


def priced_terms(
    interarrival: lc.Law, rates: ArrayLike, fast_price: float = FAST_PRICE, switch_price: float = SWITCH_PRICE
) -> np.ndarray:
    return unit_costs(interarrival, *rates) * [1, fast_price, switch_price]


def relative_rates(model: lc.TwoStageGM1) -> np.ndarray:
    return np.array(model.service_rates) * model.interarrival.mean()


def cost_by_rules(model: lc.TwoStageGM1) -> float:
    """The cost at the default prices, from the time in each mode and the rate of switches of a CountQueue."""
    by_rules = model.as_queue()
    switch_cost = SWITCH_PRICE * model.interarrival.mean()
    return (
        by_rules.queue_length.mean()
        + FAST_PRICE * by_rules.mode_fractions["second"]
        + switch_cost * by_rules.switch_rates["first", "second"]
    )


def check_costs(model: lc.TwoStageGM1) -> None:
    """Check the cost at the lowest, the best and the highest threshold."""
    cost = pd.Series(priced_terms(model.interarrival, relative_rates(model)).sum(axis=1), index=CANDIDATES)
    for n in (CANDIDATES[0], cost.idxmin(), CANDIDATES[-1]):
        expected = cost_by_rules(replace(model, threshold=n))
        paper.compare(f"the cost at the threshold {n}", cost[n], expected, **ANY_INPUT)


with paper.quiet():
    check_costs(example)  # its mean interarrival time is not 1, so a missing factor would show
    check_costs(priced)
FIRST_RATE, SECOND_RATE = relative_rates(priced).tolist()


def draw_cost(
    first_rate: float = FIRST_RATE,
    second_rate: float = SECOND_RATE,
    fast_price: float = FAST_PRICE,
    switch_price: float = SWITCH_PRICE,
) -> Figure:
    costs = priced_terms(priced.interarrival, (first_rate, second_rate), fast_price, switch_price)
    fig, ax = plt.subplots(figsize=(7.5, 3.2))
    labels = ("customers in the system", "service at the second rate", "switches")
    for n, (cost, label, colour) in enumerate(zip(costs.T, labels, ("C0", "C1", "C6"), strict=True)):
        ax.bar(CANDIDATES, cost, bottom=costs[:, :n].sum(axis=1), color=colour, alpha=0.55, label=label)
    total = costs.sum(axis=1)
    cheapest = (CANDIDATES[total.argmin()], total.min())
    ax.annotate("cheapest", cheapest, (0, 22), "data", "offset points", {"arrowstyle": "->"}, ha="center")
    ax.set(xlabel=r"threshold $\lambda$", ylabel="cost per unit of time", xticks=CANDIDATES)
    ax.margins(y=0.2)
    ax.set_title(rf"$\mu_1 / \nu$ = {first_rate:.3g} and $\mu_2 / \nu$ = {second_rate:.3g}")
    fig.legend(loc="outside upper center", ncols=3)
    return fig


def cost_caption(fast_price: float, switch_price: float, **rates: float) -> str:
    distribution = (
        f"{literal(interarrival)}, chosen at the top of this page" if priced is queue else "of the example"
    )
    return (
        f"The three parts of the cost, for the interarrival distribution {distribution}. The prices are "
        f"$c_f$ = {fast_price:g} and $c_s$ = {switch_price:g}. A low threshold incurs more fast service and "
        "more switches, while a high one keeps more customers waiting. The arrow marks the cheapest of the "
        "thresholds shown."
    )


paper.sliders(
    draw_cost,
    "cost",
    cost_caption,
    first_rate=(0, 2, 0.05),
    second_rate=(1.1, 4, 0.1),
    fast_price=(0, 40, 1),
    switch_price=(0, 100, 5),
)

# %% [markdown]
# The paper allows any interarrival distribution. Does the best threshold depend on this distribution? We
# compare three distributions with mean 1: constant, exponential and gamma. We give the gamma distribution the
# variance 4, which makes the arrivals bursty.


# %% tags=["hide-input"]
# Tabulate and check the best threshold for three interarrival distributions
def compare_distributions() -> None:
    texts = {"constant": "1", "exponential": "Exponential(1)", "bursty": "gamma(0.25, scale=4)"}
    distributions = {name: lc.parse_law(text) for name, text in texts.items()}
    rates = (0.8, 2)
    cost = pd.DataFrame(
        {name: priced_terms(distributions[name], rates).sum(axis=1) for name in distributions},
        index=CANDIDATES,
    )
    poisson_best = cost["exponential"].idxmin()
    table = pd.DataFrame(
        {
            "interarrival times": list(distributions),
            "variance": [round(distribution.var(), 9) for distribution in distributions.values()],
            r"best $\lambda$": cost.idxmin().to_numpy(),
            "its cost": cost.min().to_numpy(),
            rf"cost at $\lambda$ = {poisson_best}": cost.loc[poisson_best].to_numpy(),
            r"cost at $\lambda$ = 2": cost.loc[2].to_numpy(),
        }
    )
    caption = (
        "The best threshold for three distributions of the interarrival time. The service rates are "
        f"{rates[0]} and {rates[1]}, and the prices are $c_f$ = {FAST_PRICE:g} and $c_s$ = "
        f"{SWITCH_PRICE:g}. The last two columns give the cost at two fixed thresholds. The threshold "
        f"{poisson_best} is the best one for Poisson arrivals, and the threshold 2 shows the cost of "
        "switching too early."
    )
    paper.table(table, "best_threshold", caption, digits=5)

    @cache
    def expected(name: str, n: int) -> float:
        model = lc.TwoStageGM1(interarrival=distributions[name], service_rates=rates, threshold=n)
        return cost_by_rules(model)

    def least_expected(name: str) -> float:
        best = cost[name].idxmin()
        return min(expected(name, n) for n in (best - 1, best, best + 1))

    excess = (cost.loc[poisson_best] / cost.min() - 1).max()
    burst_effect = cost["bursty"].min() / cost["constant"].min() - 1
    compare = partial(paper.compare, against="lc.CountQueue")
    with paper.together(
        "Here the distribution has little effect on the best threshold. If we wrongly assume Poisson "
        f"arrivals when we choose the threshold, we pay at most {excess:.1%} more than we need to. The "
        f"distribution has a larger effect on the minimum cost. This cost is {burst_effect:.0%} higher with "
        "bursty arrivals than with constant interarrival times."
    ):
        for name, _, best, *costs in table.itertuples(index=False):
            compare(f"the costs ({name})", costs, [expected(name, n) for n in (best, poisson_best, 2)])
            compare(f"the least cost ({name})", costs[0], least_expected(name))
        ratios = [expected(name, poisson_best) / least_expected(name) for name in distributions]
        compare("the excess cost", 1 + excess, max(ratios))
        burst_ratio = least_expected("bursty") / least_expected("constant")
        compare("the effect of bursts", 1 + burst_effect, burst_ratio)


compare_distributions()

# %% [markdown]
# ## Exercises
#
# Each exercise changes one rule of the example.
#
# ### Exercise 1. A small shop
#
# Suppose that the shop has room for only 6 customers, and that an arrival who finds it full is lost. What
# fraction of the arrivals is lost?

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# Stage 1 ends when the queue length reaches the threshold of 5, so no customer is lost in that stage, and its
# analysis is unchanged. In stage 2, an arrival that finds 6 customers is lost. The queue length is then 6,
# just as if the arrival had found 5. So in $P_2$ the row of the state 6 repeats that of the state 5, and the
# embedded chain becomes finite. Let $\pi$ be its stationary distribution.
#
# On average, stage 2 contains $1/\pi_0$ arrivals and $\pi_6/\pi_0$ losses. Stage 1 adds $E[T_1]/a$ arrivals
# to the cycle, and loses none. By the renewal-reward theorem, the lost fraction is the mean number of losses
# in a cycle divided by the mean number of arrivals. To check the result, we convert the example to an
# `lc.CountQueue` with the method `as_queue`, and set its `capacity` to 6.


# %% tags=["solution"]
def lost_fraction(capacity: int) -> float:
    P = second_chain(q_2, lam)[: capacity + 1, : capacity + 1]
    P[capacity] = P[capacity - 1]
    pi = stationary_distribution(P)
    return (pi[capacity] / pi[0]) / (1 / pi[0] + T_1 / a)


shop = replace(example.as_queue(), capacity=6)
with paper.together(f"The shop loses {lost_fraction(6):.2%} of its customers."):
    paper.compare("the lost fraction", lost_fraction(6), shop.lost_fraction, against="lc.CountQueue")

# %% [markdown]
# ### Exercise 2. A third rate
#
# Add a second threshold at 7. When the queue length reaches 7, the service rate becomes 1.9 for the rest of
# the busy period. What fraction of the time does the queue spend in this third stage, including the idle
# period at its end?

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# We can analyse the new stage 3 exactly as we analysed stage 2 above, using the rate 1.9 and the threshold 7.
# Stage 2, however, has changed. It now ends either when an arrival finds the system empty, or when an arrival
# finds 6 customers. In the pasted process $X_2$, both of these arrivals reset the queue length to $\lambda$.
# So the embedded chain has the states $0, \dots, 6$, and the rows of the states 0 and 6 repeat the row of the
# state $\lambda - 1$. Let $\pi$ be the stationary distribution of this chain. Stage 2 then has the mean
# length $a / (\pi_0 + \pi_6)$, and it is followed by stage 3 with probability $\pi_6 / (\pi_0 + \pi_6)$. The
# answer is the mean time in stage 3 per cycle, divided by the mean length of a cycle.
#
# To check the answer, we declare the rules as an `lc.CountQueue`. In that model the server is always in one
# of several *modes*, each with its own name and service rate. An `lc.Switch` is a rule that changes the mode
# as soon as the queue length is `above` a given number, or `at_most` a given number. The attribute
# `mode_fractions` holds the long-run fraction of time in each mode.
#
# Stage 3 consists of a busy part and an idle part, which we represent by the modes "third" and "third, idle".
# The answer is the total fraction of time in these two modes.


# %% tags=["solution"]
def third_stage_fraction(mu_3: float, second_threshold: int) -> float:
    P = second_chain(q_2, lam)[:second_threshold, :second_threshold]
    P[-1] = P[0]
    pi = stationary_distribution(P)
    T_2 = a / (pi[0] + pi[-1])
    T_3 = a / second_distribution(departure_probabilities(A, mu_3), second_threshold)[0]
    time_in_third = pi[-1] / (pi[0] + pi[-1]) * T_3
    return time_in_third / (T_1 + T_2 + time_in_third)


three_rates = lc.CountQueue(
    interarrival=A,
    service_rates={"first": mu_1, "second": mu_2, "third": 1.9, "third, idle": 0},
    rules=[
        lc.Switch("first", "second", above=lam - 1),
        lc.Switch("second", "first", at_most=0),
        lc.Switch("second", "third", above=6),
        lc.Switch("third", "third, idle", at_most=0),
        lc.Switch("third, idle", "first", above=0),
    ],
)
third = third_stage_fraction(1.9, 7)
third_by_rules = three_rates.mode_fractions["third"] + three_rates.mode_fractions["third, idle"]
with paper.together(f"The queue spends {third:.2%} of the time in stage 3."):
    paper.compare("the fraction of time in stage 3", third, third_by_rules, against="lc.CountQueue")

# %% [markdown]
# ### Exercise 3. A threshold on the workload
#
# Let each customer bring an exponentially distributed amount of work with mean 1, and regard $\mu_1$ and
# $\mu_2$ as the speeds at which the server works. The *workload* is the total amount of work that remains to
# be done. Suppose that the server can observe the workload, and switches when the workload exceeds a level
# $K$. Under the paper's rule, the server works at the second speed for the fraction $f$ of the time. Choose
# $K$ so that the new rule gives the same fraction. Which rule gives the smaller mean workload? (No formula
# above covers the new rule. You can simulate it, or declare it as an `lc.Queue`, the library's general model
# for rules that depend on the workload.)

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# The paper's rule depends only on the number of customers. Each customer's work is exponentially distributed,
# and therefore memoryless. So under that rule the remaining work of each customer present has mean 1, and the
# mean workload equals $E[X]$.
#
# We declare the new rule as an `lc.Queue`. In that model the server is always in one of several *modes*, and
# a rule `lc.Switch` moves it from one mode to another. Each mode has its own speed. An `lc.Queue` accepts
# only Poisson arrivals, so we must build each Erlang interarrival time from its three exponential phases. So
# we use six modes, one for each combination of a speed and a phase, and we need three kinds of rule.
#
# - An `lc.Switch` with a `rate` ends each of the first two phases after an exponential time.
# - The third phase ends when `lc.Arrivals` brings a customer. The option `then=` of that rule sends the queue
#   back to the first phase.
# - One more `lc.Switch` raises the speed when the workload is `above` $K$, and another lowers it when the
#   workload is `at_most` 0.


# %% tags=["solution"]
SLOW = ["slow 1", "slow 2", "slow 3"]
FAST = ["fast 1", "fast 2", "fast 3"]


def workload_rule(K: float) -> lc.Queue:
    rules = []
    for one, two, three in (SLOW, FAST):
        rules.append(lc.Switch(one, two, rate=A.rate))
        rules.append(lc.Switch(two, three, rate=A.rate))
        rules.append(lc.Arrivals(A.rate, lc.Exponential(1), three, then=one))
    for low, high in zip(SLOW, FAST, strict=True):
        rules.append(lc.Switch(low, high, above=K))
        rules.append(lc.Switch(high, low, at_most=0))
    speeds = dict.fromkeys(SLOW, mu_1) | dict.fromkeys(FAST, mu_2)
    return lc.Queue(speeds=speeds, rules=rules)


def fast_time(K: float) -> float:
    fractions = workload_rule(K).mode_fractions
    return sum(fractions[mode] for mode in FAST)


K = optimize.brentq(lambda K: fast_time(K) - f, 3, 8, xtol=1e-6)
new_mean = workload_rule(K).workload.mean()
old_mean = example.queue_length.mean()
new_run = lc.simulate(workload_rule(K), customers=1_000_000, seed=1)
with paper.together(
    f"With $K$ = {K:.3g} the mean workload is {new_mean:.3g}, "
    f"compared with {old_mean:.3g} under the paper's rule."
):
    paper.compare("the time at the second speed", fast_time(K), exact_f, against="the CTMC", atol=1e-6)
    paper.compare("the paper's rule", old_mean, np.arange(size) @ exact_p(mu_1, lam), against="the CTMC")
    paper.compare("the new rule", new_mean, new_run.workload.mean())

# %% [markdown] tags=["solution"]
# Observing the workload helps. A server that only counts customers switches when five are present, even if
# they bring little work. It does not switch when three are present, even if they bring a lot.

# %% [markdown]
# ## Errata
#
# We found no error of substance in this paper, and none of the minor points below affects its final formulas.
# We worked from a copy that was converted from PDF to text, and the published paper may differ from it.
#
# The condition for stability is printed as $\max(\mu_1, \mu_2) < 1/a$. The authors clearly mean
# $\max(\rho_1, \rho_2) < 1$, which says that both service rates exceed the arrival rate. All the paper's
# results hold under the corrected condition. In fact it is enough that $\mu_2 > \nu$, because a long queue is
# always served at the rate $\mu_2$. If $\mu_2 < \nu$, the queue grows by $\nu - \mu_2$ customers per unit of
# time, whatever $\mu_1$ is. The next table confirms this growth rate by simulation.


# %% tags=["hide-input"]
# Check the condition for stability, and list the minor points
def growth_rate(second_rate: ArrayLike) -> np.ndarray:
    return np.maximum(nu - second_rate, 0)


def simulated_growth(first_rate: float, second_rate: float) -> lc.Estimate:
    arrivals = simulated_arrivals(first_rate, second_rate)
    return long_run(np.diff(arrivals["found"]), per=np.diff(arrivals["arrival"]))


def simulated_departures() -> list[lc.Estimate]:
    """The fraction of the departures in stage 1 that leave j - 1 customers behind, for 1 <= j < lam."""
    departs = ~pasted[1]["ends_in_arrival"]
    return [long_run(departs & (pasted[1]["count"] == j), per=departs) for j in range(1, lam)]


pairs = pd.DataFrame(
    [(0.43, 0.61), (1.37, 0.61), (mu_1, mu_2), (0.43, mu_2)], columns=[r"$\mu_1$", r"$\mu_2$"]
)
growth = [simulated_growth(*rates) for rates in pairs.to_numpy()]
predicted = growth_rate(pairs[r"$\mu_2$"].to_numpy())
left_behind = p_1[1:] / (1 - p_1[0])
with paper.quiet():
    paper.check(
        "Sec. 1", r"the queue grows if $\mu_2 < \nu$, for any $\mu_1$", predicted, growth, corrected=True
    )
    paper.check(
        "Sec. 2.1", "the queue length after a departure", left_behind, simulated_departures(), corrected=True
    )

paper.table(
    pairs.assign(
        predicted=predicted,
        simulated=[rate.value for rate in growth],
        **{"standard error": [rate.stderr for rate in growth]},
    ),
    "growth",
    "The growth of the queue length per unit of time, for four pairs of service rates. The arrival rate is "
    rf"$\nu$ = {nu:.3g}, as in the example. The service rates in the first row satisfy the printed "
    "condition, and yet the queue grows.",
    digits=3,
)
paper.errata_note(
    r"Here are all the minor points. Recall that $a$ is the mean interarrival time, $\lambda$ is the "
    r"threshold, and $\rho_s = 1/(a \mu_s)$ is the load at the service rate $\mu_s$. The distribution of "
    "the queue length in stage 1 is $p^{(1)}$."
)
paper.minor_points(
    [
        (
            "Sec. 1",
            "misprint",
            r"The paper gives the condition for stability as $\max(\mu_1, \mu_2) < 1/a$.",
            r"The condition should be $\max(\rho_1, \rho_2) < 1$. In fact $\rho_2 < 1$ is enough.",
            False,
        ),
        (
            "Sec. 2.1",
            "wording",
            "The paper says that a departure leaves $j - 1$ customers behind with probability $p_j^{(1)}$.",
            "The probability is $p_j^{(1)} / (1 - p_0^{(1)})$, because customers depart only while the "
            "system is not empty. The crossing rates (2.1) and (2.2) are not affected.",
            False,
        ),
        (
            "Theorem 2.3",
            "misprint",
            "The printed formulas contain $q_k$ and $r_n$.",
            "They should contain $q'_k$ and $r'_n$, which belong to the second rate.",
            True,
        ),
        (
            "Theorem 2.3",
            "wording",
            r"The paper says that the equation for $\alpha$ has a unique solution.",
            "The number 1 is also a solution. The solution is unique only if we require that "
            r"$0 < \alpha < 1$.",
            False,
        ),
        (
            "(2.5)",
            "misprint",
            r"The printed formula has three cases, and the last is $j > \lambda + 1$.",
            r"The last case should be $j \ge \lambda + 1$, as in (2.6).",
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
# Each case below has a link to the test that checks it, and `make test-all` runs all of these tests. The
# paper names two special cases in its introduction.
#
# - As $\mu_1$ tends to 0, the policy becomes the N-policy with $N = \lambda$
#   ([test](../tests/papers/test_two_stage.py#test_a_vanishing_first_rate_gives_the_n_policy)).
#   With Poisson arrivals, the queue length is then that of the M/M/1 queue with the service rate $\mu_2$,
#   plus an independent number that is uniform on $0, \dots, N - 1$
#   ([test](../tests/papers/test_two_stage.py#test_the_poisson_n_policy_adds_a_uniform_count_to_the_mm1_queue)).
# - With Poisson arrivals, the model is the M/M/1 queue with two-stage service, which J. Kim's thesis treats
#   ([test](../tests/papers/test_two_stage.py#test_poisson_arrivals_give_the_two_stage_mm1_queue)).
#   By PASTA, arrivals then find the stationary distribution
#   ([test](../tests/papers/test_two_stage.py#test_poisson_arrivals_see_time_averages_by_pasta)).
#
# We add three cases in which the model must reduce to an ordinary G/M/1 queue.
#
# - With $\mu_1 = \mu_2$, a switch changes nothing
#   ([test](../tests/papers/test_two_stage.py#test_equal_rates_give_gm1)).
# - With $\lambda = 1$, every customer is served at the rate $\mu_2$
#   ([test](../tests/papers/test_two_stage.py#test_threshold_one_gives_gm1_at_the_second_rate)).
# - If $\mu_1 > \nu$ and $\lambda$ tends to infinity, almost every customer is served at the rate $\mu_1$
#   ([test](../tests/papers/test_two_stage.py#test_an_infinite_threshold_gives_gm1_at_a_first_rate_that_keeps_up)).
#
# A [test of normalisation](../tests/papers/test_normalisation.py#test_density_and_atoms_have_mass_one)
# checks that each stationary distribution of this model has total probability 1.
#
# ## References
#
# These references come from the paper's own list. We have not read them, so each description follows what the
# paper says about the work.
#
# - J. Bae, J. Kim and E. Y. Lee, An optimal service rate in a Poisson arrival queue with two-stage service
#   policy, *Mathematical Methods of Operations Research* 58 (2003), 477-482. It shows that there is an
#   optimal service rate.
# - R. Barlow and F. Proschan, *Mathematical Theory of Reliability*, Wiley, 1965, page 129. It gives the
#   stationary distribution of a finite chain as a ratio of determinants.
# - J. Kim, *Poisson Arrival Queue with Two-Stage Service Policy*, Ph.D. thesis, POSTECH, 2004. It solves the
#   M/M/1 case.
# - A. G. Pakes, Some conditions for ergodicity and recurrence of Markov chains, *Operations Research* 17
#   (1969), 1058-1061. It contains the lemma behind Theorem 2.2.
# - S. M. Ross, *Stochastic Processes*, second edition, Wiley, 1996, page 133. It states the renewal-reward
#   theorem.
# - M. Yadin and P. Naor, Queueing systems with a removable service station, *Operational Research Quarterly*
#   14 (1963), 393-405. It introduces the N-policy.
# - Z. G. Zhang and N. Tian, The N threshold policy for the GI/M/1 queue, *Operations Research Letters* 32
#   (2004), 77-84. It solves the case $\mu_1 = 0$.
