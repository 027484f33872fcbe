"""What to expect of booked lists, as one HTML page that needs no other file."""

from pathlib import Path
from textwrap import shorten

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from casp_keras.booking.expecting.advice import LIKELY
from casp_keras.core.drawing import BLUE, RED
from casp_keras.evaluation.overruns import MOST_LISTS, Overruns
from casp_keras.evaluation.pages.writing import write_page
from casp_keras.files.cells.times import format_clock


def write_overruns(overruns: Overruns, path: Path, command: str) -> None:
    """Write the page. It ends with the `command` that made it."""
    write_page("overruns.html", path, overruns=overruns, command=command, plot=_plot_finishes, most=MOST_LISTS)


def _plot_finishes(lists: pd.DataFrame) -> Figure:
    """Plot each list from its first appointment to its expected finish, with its 90% finish and its closing time."""
    figure = Figure(figsize=(8, 0.3 * len(lists) + 1.5), layout="constrained")
    axes = figure.subplots()
    has_clock = lists["opening"].notna().all()
    hours = lists[["first", "finish", "p90_finish", "closing"]].add(lists["opening"].fillna(0), axis=0) / 60
    rows = np.arange(len(lists))
    is_likely = (lists["overtime_chance"] >= LIKELY).to_numpy()
    for some, colour, label in ((~is_likely, BLUE, "Until the expected finish"), (is_likely, RED, "Likely to overrun")):
        if some.any():
            own = hours[some]
            axes.barh(rows[some], own["finish"] - own["first"], 0.6, own["first"], color=colour, label=label)
    axes.hlines(rows, hours["finish"], hours["p90_finish"], color="#555555", label="9 in 10 finish by")
    if hours["closing"].notna().any():
        axes.vlines(hours["closing"], rows - 0.5, rows + 0.5, color="black", linewidth=2, label="Closing time")
    axes.set_yticks(
        rows, [shorten(name, 26, placeholder="...") for name in lists["name"]], fontsize=9, parse_math=False
    )
    axes.set(ylim=(len(lists) - 0.5, -0.5), xlabel="" if has_clock else "Hours after the opening", axisbelow=True)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 4, 6, 10], integer=True))
    if has_clock:
        axes.xaxis.set_major_formatter(lambda hour, _: format_clock(np.r_[hour % 24 * 60])[0])
    axes.grid(axis="x", color="#eeeeee")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.legend(frameon=False, loc="outside upper left", ncols=2, fontsize=9)
    return figure
