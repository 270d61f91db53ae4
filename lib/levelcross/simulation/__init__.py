"""Simulation of each model from its rules alone. Nothing here uses a solver or a model's results.

One compiled `loop` runs every model. It reads the rules from `tables`, and a `process` feeds it with customers and
draws. `plans` declares each model, and each result as an observation of the path. `estimates` tallies those, `samples`
makes distributions of them, and `trust` says how far they hold. `runs` and `paths` are what a user calls.
"""

from levelcross.simulation.estimates import Estimate
from levelcross.simulation.paths import sample_path
from levelcross.simulation.runs import Run, replay, simulate

__all__ = ["Estimate", "Run", "replay", "sample_path", "simulate"]
