"""How often the simulation's 95% intervals hold the true value."""

import warnings

import pandas as pd
from cases import models, verdict
from tqdm import tqdm

import levelcross as lc


def coverage(seeds: int = 200, customers: int = 10**6) -> pd.DataFrame:
    """For a mean, and for the tail above the 95th percentile. Each model has seeds of its own."""
    runs = []
    for index, (name, (model, result)) in enumerate(tqdm(models().items(), leave=False, disable=None)):
        exact = getattr(model, result)
        level = exact.ppf(0.95)
        mean, tail = exact.mean(), exact.sf(level)
        for seed in range(index * seeds, (index + 1) * seeds):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", lc.AccuracyWarning)
                observed = getattr(lc.simulate(model, customers=customers, seed=seed), result)
                hits = _covers(observed.mean(), mean), _covers(observed.sf(level), tail)
            runs += [(name, *hits, bool(caught))]
    runs += [("Pooled", *run[1:]) for run in runs]
    rows = []
    for name, (mean, tail, warned) in pd.DataFrame(runs).groupby(0, sort=False).mean().iterrows():
        low, high = (0.93, 0.97) if name == "Pooled" else (0.90, 0.99)
        goal = f"{low:.0%} to {high:.0%}: {verdict(low <= min(mean, tail) and max(mean, tail) <= high)}"
        rows.append((name, f"{mean:.1%}", f"{tail:.1%}", f"{warned:.1%}", goal))
    return pd.DataFrame(rows, columns=["Model", "Mean covered", "Tail covered", "Runs that warned", "Target"])


def _covers(estimate: lc.Estimate, truth: float) -> bool:
    low, high = estimate.interval(0.95)
    return low <= truth <= high
