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
# # NOTEBOOK_TITLE
#
# How much extra work piles up when a server takes a vacation whenever it has nothing to do?
#
# This notebook follows AUTHORS, "TITLE", *JOURNAL* VOLUME (YEAR), PAGES.
# The equation numbers are the paper's.
#
# *Until you replace it, a textbook result stands in for your paper's, and the erratum is made up.
# [Writing a notebook](../docs/notebooks.md) explains each part.*
#
# ## The rules
#
# Jobs arrive according to a Poisson process with rate $\lambda$, and each brings an amount of work $B$. The
# server works at speed 1, so the load is $\rho = \lambda\,E[B]$. When no work is left, the server leaves for
# a vacation of length $U$. If no job has arrived when it returns, it leaves again at once.

# %% tags=["parameters"]
# To run with other values, put them in a file: make NOTEBOOK_NAME PARAMS=my.yaml
# If you save a change here instead, `make` will overwrite the committed figures.
from typing import Union

arrival_rate: float = 0.7
service: Union[str, float] = "Erlang(2, 1.7)"  # the distribution of the job size, as lc.parse_law reads it
vacation: str = "Erlang(3, 0.8)"  # the distribution of a vacation, which must be of phase type
customers: int = 1_000_000
seed: int = 1

# %%
import matplotlib.pyplot as plt

import levelcross as lc
from levelcross.publishing import Paper

paper = Paper("NOTEBOOK_NAME", customers=customers)


def vacation_queue(lam: float, B: lc.Law, U: lc.Law) -> lc.Queue:
    return lc.Queue(
        speeds={"away": 0, "working": 1},
        rules=[
            lc.Arrivals(lam, B),
            lc.Switch("away", "working", after=U),
            lc.Switch("working", "away", at_most=0),
        ],
    )


# %% [markdown]
# ## The answer
#
# <blockquote>
#
# **Theorem 1.** If $\rho < 1$, the stationary workload $V$ has the mean
#
# $$
# E[V] = \frac{\lambda\,E[B^2]}{2\,(1 - \rho)} + \rho\,\frac{E[U^2]}{2\,E[U]}. \tag{1}
# $$
#
# </blockquote>
#
# The first term is the mean workload without vacations. The second is the work that has arrived so far in a
# vacation that is in progress.
#
# We check (1) on a fixed example, so that the ledger does not depend on the parameters. The check tests the
# Python function below, and not the typeset formula.


# %%
def mean_workload(lam: float, B: lc.Law, U: lc.Law) -> float:
    rho = lam * B.mean()
    return lam * B.moment(2) / (2 * (1 - rho)) + rho * U.moment(2) / (2 * U.mean())


lam = 0.59
B = lc.Erlang(3, 2.3)
U = lc.Erlang(2, 0.7)
example = vacation_queue(lam, B, U)
example_run = lc.simulate(example, customers=1_000_000, seed=1)

mean = mean_workload(lam, B, U)
with paper.together(f"In the example, the mean workload is {mean:.3f}."):
    paper.check("(1)", "the mean workload", mean, example.workload.mean(), against="lc.Queue")
    paper.check("(1)", "the mean workload", mean, example_run.workload.mean())

# %% [markdown]
# ## What the parameters do

# %% tags=["hide-input"]
# Plot the tail of the workload, with and without vacations
jobs = lc.parse_law(str(service))
queue = vacation_queue(arrival_rate, jobs, lc.parse_law(vacation))
plain = lc.MG1(arrival_rate=arrival_rate, service=jobs)
run = lc.simulate(queue, customers=customers, seed=seed)

fig, ax = plt.subplots()
queue.workload.plot(ax, "sf", simulation=run.workload, label="with vacations")
plain.workload.plot(ax, "sf", label="without vacations")
ax.set(xlabel="workload $x$ (units of work)", ylabel="$P(V > x)$")
ax.legend()
paper.figure(fig, "tail", "The tail of the workload. The circles are simulated, with 95% intervals.")

# %% [markdown]
# ## Exercises
#
# ### Exercise 1. Time away
#
# What fraction of the time is the server on vacation?

# %% [markdown] tags=["solution"] jp-MarkdownHeadingCollapsed=true
# #### Solution

# %% [markdown] tags=["solution"]
# All the work gets done at speed 1, so the server works a fraction $\rho$ of the time. It is on vacation for
# the remaining fraction $1 - \rho$, however long the vacations are.

# %% tags=["solution"]
paper.compare("the fraction of time on vacation", 1 - lam * B.mean(), example_run.mode_fractions["away"])

# %% [markdown]
# ## Errata

# %% tags=["hide-input"]
# Compute the counterexample, and list the minor points
paper.errata_note(
    r"The example has the arrival rate $\lambda = 0.59$, job sizes $B$ that are Erlang(3, 2.3), and "
    "vacations $U$ that are Erlang(2, 0.7)."
)
paper.erratum(
    "(2)",
    printed=r"(This error is made up.) Vacations add $\rho\,E[U]/2$ to the mean workload.",
    corrected=r"They add $\rho\,E[U^2]/(2\,E[U])$, because a random instant favours long vacations.",
    counterexample="Take the increase of the mean workload in the example.",
    printed_value=lam * B.mean() * U.mean() / 2,
    true_value=example.workload.mean() - lc.MG1(arrival_rate=lam, service=B).workload.mean(),
)
# Each point is (place, kind, printed, corrected, whether it may come from the text extraction of your copy).
printed = r"(This is made up too.) The queue is stable if $\rho \le 1$."
paper.minor_points([("Theorem 1", "misprint", printed, "The inequality must be strict.", False)])

# %% [markdown]
# ## Ledger

# %% tags=["hide-input"]
# Show the ledger
paper.finish()

# %% [markdown]
# ## Limiting cases and their tests
#
# The paper states this limiting case.
#
# - As the vacations become short, the model tends to the ordinary M/G/1 queue
#   ([test](../tests/papers/test_NOTEBOOK_NAME.py#test_short_vacations_give_the_ordinary_queue)).
#
# A [test of normalisation](../tests/papers/test_NOTEBOOK_NAME.py#test_the_workload_has_total_probability_one)
# checks that the stationary workload has total probability 1.
#
# ## References
#
# - AUTHORS, TITLE, *JOURNAL* VOLUME (YEAR), PAGES.
