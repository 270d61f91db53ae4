"""One look for every figure, and one convention for formula, library and simulation."""

from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.rcsetup import cycler
from numpy.typing import ArrayLike

FORMULA: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 3)), "linewidth": 1.1, "zorder": 3}
LIBRARY: dict[str, Any] = {"linestyle": "-", "linewidth": 2.0}
SIMULATION: dict[str, Any] = {"linestyle": "none", "marker": "o", "markerfacecolor": "white", "zorder": 4}

# Okabe and Ito's palette for colour-blind readers, without its yellow, and with grey for its black.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666"]
STYLE: dict[str, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.formatter.use_mathtext": True,
    "errorbar.capsize": 2,
    "figure.figsize": (7.5, 3.4),
    "figure.constrained_layout.use": True,
    "font.size": 9.5,
    "grid.color": "#EBEBEB",
    "image.cmap": "cividis",
    "legend.frameon": False,
    "lines.linewidth": 2.0,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,
    "savefig.dpi": 150,
}


def use_style() -> None:
    """Start from matplotlib's defaults, so that a user's matplotlibrc cannot change a figure."""
    matplotlib.style.use(["default", STYLE])


def plot_estimate(ax: Axes, x: ArrayLike, estimate: Any, **style: Any) -> None:
    """Draw a simulation's estimate (or a list of them, one for each x) as open circles with 95% bars."""
    parts = estimate if isinstance(estimate, list | tuple) else [estimate]
    value = np.hstack([part.value for part in parts])
    low, high = np.hstack([np.reshape(part.interval(0.95), (2, -1)) for part in parts])
    ax.errorbar(x, value, np.abs([value - low, high - value]), **{**SIMULATION, "elinewidth": 1, **style})
