"""A measure over time. No user's text is drawn, so none can be taken for a formula."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from casp_keras.core.drawing import BLUE, GREY, RED
from casp_keras.evaluation.monitoring.measure import CHANGED, Check

_MOST_POINTS = 20
_UNITS = {"minutes": "Minutes", "share": "Share of jobs", "cost": "Cost"}
_EXPECTED = {"promise": "Promised", "refit": "A new fit"}


def plot_over_time(check: Check, sessions: int) -> Figure:
    """Plot the observed and expected values, a few sessions to a point. `sessions` is the number in the whole log."""
    measure = check.measure
    length = len(check.measure.sums)
    numbers = np.arange(sessions - length, sessions) + 1
    step = -(-length // _MOST_POINTS)
    # Counted from the end, so that the latest point is a whole one.
    blocks = measure.sums.assign(number=numbers, sessions=1).groupby((numbers - sessions - 1) // step).sum()
    blocks = blocks[blocks["jobs"] > 0]
    middles = blocks["number"] / blocks["sessions"]
    observed, expected = measure.in_units(blocks[["observed", "expected"]].to_numpy().T / blocks["jobs"].to_numpy())

    figure = Figure(figsize=(8, 2.7), layout="constrained")
    axes = figure.subplots()
    axes.plot(middles, observed, "o-", color=BLUE, markersize=4, label="Observed")
    axes.plot(middles, expected, "--", color=GREY, label=_EXPECTED.get(measure.topic, "Expected"))
    if check.status == CHANGED:
        axes.axvspan(sessions - check.sessions + 0.5, sessions + 0.5, color=RED, alpha=0.1, lw=0, label="Changed")
    pooled = f" ({step} to a point)" if step > 1 else ""
    axes.set(xlabel=f"Session, earliest first{pooled}", ylabel=_UNITS[measure.unit])
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if measure.unit == "share":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#eeeeee")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, columnspacing=1)
    return figure
