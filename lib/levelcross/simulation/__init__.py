"""Simulation of each model from its rules alone. Nothing here uses a solver or a model's results.

`loops` holds the rules, `tables` the rate functions that they read, and `queues` feeds the loops and names
what comes out. `estimates` and `samples` turn that into numbers with standard errors. `runs` and `paths`
are what a user calls.
"""

from levelcross.simulation.estimates import Estimate
from levelcross.simulation.paths import sample_path
from levelcross.simulation.runs import Run, replay, simulate

__all__ = ["Estimate", "Run", "replay", "sample_path", "simulate"]
