"""How often the simulation's 95% intervals hold the true value."""

import math
import warnings
from typing import Any

import pandas as pd
from scipy import stats
from tqdm import tqdm

import levelcross as lc

LOAD = 0.8


def models_at_load() -> list[tuple[Any, str]]:
    """Each model with the name of its main result. The law is lognormal with mean 1 and sigma 1.

    Where a model has two speeds, the load is that at the faster, which decides stability.
    """
    law = stats.lognorm(1, scale=math.exp(-0.5))
    jobs: dict[str, Any] = {"arrival_rate": LOAD, "service": law}
    return [
        (lc.MG1(**jobs), "workload"),
        (lc.DelayedSpeedUp(**jobs, threshold=3, speed=0.7, fast_speed=1, setup_rate=0.5), "workload"),
        (lc.AdaptableSpeed(**jobs, thresholds=[3], speeds=[0.7, 1]), "workload"),
        (lc.TwoStageGM1(interarrival=law, service_rates=(0.7 / LOAD, 1 / LOAD), threshold=4), "queue_length"),
        (lc.FiniteDam(**jobs, capacity=10), "workload"),
        (lc.Balking(**jobs, patience=lc.Exponential(0.1)), "workload"),
        (lc.GM1(interarrival=law, service_rate=1 / LOAD, setup=1), "sojourn"),
    ]


def coverage(seeds: int = 200, customers: int = 10**6) -> pd.DataFrame:
    """The share of seeds whose 95% interval covers the model's own value, for a mean and a tail probability.

    The tail is that above the 95th percentile. `warned` is the share of runs that gave an `AccuracyWarning`.
    There is a row for each model, and a last row for all of them. Each model has seeds of its own.
    """
    rows = []
    for index, (model, name) in enumerate(tqdm(models_at_load(), desc="coverage", leave=False, disable=None)):
        exact = getattr(model, name)
        level = exact.ppf(0.95)
        mean, tail = exact.mean(), exact.sf(level)
        for seed in range(index * seeds, (index + 1) * seeds):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", lc.AccuracyWarning)
                observed = getattr(lc.simulate(model, customers=customers, seed=seed), name)
                hits = covers(observed.mean(), mean), covers(observed.sf(level), tail)
            rows.append((type(model).__name__, *hits, bool(caught)))
    runs = pd.DataFrame(rows, columns=["model", "mean", "tail", "warned"])
    pooled = pd.concat([runs, runs.assign(model="pooled")])
    return pooled.groupby("model", sort=False, as_index=False).mean()


def covers(estimate: lc.Estimate, truth: float) -> bool:
    low, high = estimate.interval(0.95)
    return low <= truth <= high


if __name__ == "__main__":
    print(coverage().to_string(index=False))
