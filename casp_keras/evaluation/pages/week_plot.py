"""Each doctor's or room's week as a picture: its sessions' hours, their breaks, and the waits to expect."""

from statistics import mode

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.evaluation.results import Results
from casp_keras.files.cells.days import WEEKDAYS
from casp_keras.files.cells.times import format_clock

MOST_WEEKS = 30
_COLOURS = colormaps["Oranges"]
_ROW_INCHES = 0.24


def usual_weeks(comparison: Results) -> pd.DataFrame:
    """Return a row for each `who`, `weekday` and `part`, with its usual hours and the `wait` under the headline."""
    assert comparison.shifts is not None
    outcome = comparison.outcomes[comparison.headline]
    sessions = comparison.shifts.assign(waiting=outcome.waiting.sum(axis=1), came=comparison.served.sum(axis=1))
    sessions["finish"] = sessions["first"] + outcome.finish
    sessions["wait"] = sessions["waiting"] / sessions["came"].clip(1)
    weeks = sessions.groupby(["who", "weekday", "part"], as_index=False).agg(
        sessions=("came", "size"),
        variance=("wait", "var"),
        opens=("opens", mode),
        closes=("closes", lambda own: mode(own.dropna()) if own.count() else np.nan),
        finish=("finish", "mean"),
        breaks=("breaks", mode),
        waiting=("waiting", "sum"),
        came=("came", "sum"),
    )
    return weeks.assign(closes=weeks["closes"].fillna(weeks["finish"]), wait=_steady_waits(weeks))


def _steady_waits(weeks: pd.DataFrame) -> pd.Series:
    """Shrink each mean wait towards that of its `who`, as far as chance explains how such means differ."""
    own = weeks["waiting"] / weeks["came"]
    totals = weeks.groupby("who")[["waiting", "came"]].transform("sum")
    usual = totals["waiting"] / totals["came"]
    noise = weeks["variance"].mean() / weeks["sessions"]
    real = max(((own - usual) ** 2 - noise).mean(), 0.0)
    return usual + ((own - usual) * real / (real + noise)).fillna(0)


def plot_weeks(weeks: pd.DataFrame) -> Figure:
    """Plot the `usual_weeks` of the busiest, one under another, on one clock and one scale of colour."""
    busiest = weeks.groupby("who")["came"].sum().nlargest(MOST_WEEKS).index
    weeks = weeks[weeks["who"].isin(busiest)]
    weekdays = np.unique(np.r_[np.arange(5), weeks["weekday"]])
    figure = Figure(figsize=(8, len(busiest) * (_ROW_INCHES * len(weekdays) + 0.6)), layout="constrained")
    panels = figure.subplots(len(busiest), squeeze=False)[:, 0]
    shade = Normalize(0, 1.6 * max(weeks["wait"].max(), 1.0))
    span = 60 * np.floor(weeks["opens"].min() / 60), 60 * np.ceil(weeks["closes"].max() / 60)
    for axes, (who, own) in zip(panels, weeks.groupby("who"), strict=True):
        for session in own.itertuples():
            _draw_session(axes, session, int(np.searchsorted(weekdays, session.weekday)), shade)
        axes.set_title(str(who), loc="left", fontsize=11, fontweight="bold", parse_math=False)
        axes.set_yticks(range(len(weekdays)), [WEEKDAYS[day][:3] for day in weekdays], fontsize=9)
        axes.set(xlim=span, ylim=(len(weekdays) - 0.5, -0.5), axisbelow=True)
        axes.xaxis.set_major_locator(MultipleLocator(60 * np.ceil(np.ptp(span) / 60 / 6)))
        axes.xaxis.set_major_formatter(lambda minutes, _: format_clock(np.r_[minutes % MINUTES_PER_DAY])[0])
        axes.xaxis.set_minor_locator(MultipleLocator(60))
        axes.grid(axis="x", which="both", color="#eeeeee")
        axes.tick_params(which="both", length=0, labelsize=9)
        axes.spines[:].set_visible(False)
    return figure


def _draw_session(axes: Axes, session: pd.Series, row: int, shade: Normalize) -> None:
    """Draw a session as bars between its breaks, with its wait on the longest."""
    minutes = np.arange(round(session.opens), round(session.closes))
    is_open = np.full(len(minutes), True)
    for window in session.breaks:
        is_open &= (minutes - window.begins) % MINUTES_PER_DAY >= window.length
    begins, ends = round(session.opens) + np.flatnonzero(np.diff(np.r_[0, is_open, 0])).reshape(-1, 2).T
    if not len(begins):
        return
    colour = _COLOURS(0.1 + shade(np.nan_to_num(session.wait)))
    axes.barh(row, ends - begins, left=begins, height=0.8, color=colour, edgecolor="#999999", linewidth=0.5)
    longest = np.argmax(ends - begins)
    label = "" if np.isnan(session.wait) else f"{session.wait:.0f}"
    axes.text((begins[longest] + ends[longest]) / 2, row, label, ha="center", va="center_baseline", fontsize=9)
