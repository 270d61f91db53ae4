"""What a notebook needs to be a paper: one style, captioned figures and tables, a ledger and errata.

It needs matplotlib and IPython, so ``import levelcross`` leaves it out.
"""

from .ledger import CheckFailed
from .markup import literal
from .paper import Paper
from .style import FORMULA, LIBRARY, SIMULATION, plot_estimate

__all__ = ["FORMULA", "LIBRARY", "SIMULATION", "CheckFailed", "Paper", "literal", "plot_estimate"]
