"""Pictures of a `Comparison`. Each function returns a Matplotlib figure."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import cycle
from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.drawing import BLUE, GREEN, GREY, RED, draw_session, name_servers
from casp_keras.core.errors import CaspError, check_choice
from casp_keras.evaluation.results import Results
from casp_keras.policies.methods import title

# Orange is not among them, since it stands for waiting.
_SERIES: list[ColorType] = [BLUE, GREY, GREEN, "#cc79a7", RED, "#56b4e9", *map(colormaps["tab20b"], range(0, 20, 2))]
# The room that a point's number needs on a phone, as shares of the axes' width and height.
_NUMBER_SIZE = (0.075, 0.075)


def plot_trade_off(comparison: Results) -> Figure:
    """Plot waiting against idle time, for each ratio of idle cost to wait cost."""
    if comparison.trade_off is None:
        raise CaspError("The curve needs fits at other cost ratios. Call compare with trade_off=True.")
    figure, axes = _figure()
    colours = _colours(comparison)
    curves = list(comparison.trade_off.groupby("policy", sort=False))
    for name, points in curves:
        axes.plot(points["idle"], points["mean_wait"], "o-", color=colours[str(name)], label=_label(str(name)))
    words = comparison.words
    axes.set(xlabel=f"Idle time per {words.session} (minutes)", ylabel=f"Mean wait per {words.job} (minutes)")
    axes.margins(0.12)
    name, points = curves[0]
    _number_points(axes, points.dropna(subset="idle_to_wait_cost"), colours[str(name)])
    figure.legend(frameon=False, loc="outside upper left", title="Numbers: idle cost over wait cost", alignment="left")
    return figure


def _number_points(axes: Axes, points: pd.DataFrame, colour: ColorType) -> None:
    """Write each point's ratio, the curve's ends first, unless it would run into one that is written."""
    room = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1) * _NUMBER_SIZE
    places = points[["idle", "mean_wait"]].to_numpy()
    written: list[int] = []
    for index in np.roll(np.arange(len(points)), 1).tolist():
        if (np.abs(places[written] - places[index]) >= room).any(axis=1).all():
            written.append(index)
            ratio = Fraction(points["idle_to_wait_cost"].iloc[index]).limit_denominator(10)
            beside: dict = {"xytext": (-4, -5), "textcoords": "offset points", "ha": "right", "va": "top"}
            axes.annotate(str(ratio), places[index], color=colour, **beside)


def plot_waiting_by_position(comparison: Results, policies: Sequence[str] | None = None) -> Figure:
    """Plot the mean wait of the first job, the second and so on; by default, for the headline and the baseline."""
    figure, axes = _figure()
    counts = comparison.served.sum(axis=0)
    # Positions that few sessions reach would show mostly noise.
    shown = np.flatnonzero(counts >= np.clip(counts.max(), 1, 5))
    for name in _chosen(comparison, policies):
        waits = comparison.outcomes[name].waiting.sum(axis=0)[shown] / counts[shown]
        axes.plot(shown + 1, waits, "o-", color=_colours(comparison)[name], label=_label(name))
    axes.set(xlabel=f"Position in the {comparison.words.session}", ylabel="Mean wait (minutes)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(frameon=False, loc="outside upper left")
    return figure


def plot_timeline(comparison: Results, session: int | None = None, policies: Sequence[str] | None = None) -> Figure:
    """Plot one held-out session, planned against actual; by default, the one with the median saving."""
    if session is None:
        saving = comparison.outcomes[comparison.baseline].cost - comparison.outcomes[comparison.headline].cost
        several = np.flatnonzero(comparison.durations[:, 1:].max(axis=1, initial=-1) >= 0)
        session = int(several[np.argsort(saving[several])[len(several) // 2]]) if len(several) else 0
    if not 0 <= session < len(comparison.durations):
        raise CaspError(f"session must be from 0 to {len(comparison.durations) - 1}, but is {session}.")
    real = comparison.durations[session] >= 0
    names = _chosen(comparison, policies)
    figure = Figure(figsize=(8, float(np.clip(2.6 + 0.17 * real.sum(), 3.4, 9))), layout="constrained")
    panels = figure.subplots(1, len(names), sharex=True, sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        outcome = comparison.outcomes[name]
        times = comparison.start_times[name], comparison.durations, outcome.waiting, outcome.idle, comparison.served
        began = outcome.began[session, real]
        draw_session(axes, *(values[session, real] for values in times), began=began)
        for bar in axes.containers[0]:
            bar.set_facecolor(_colours(comparison)[name])
        if (servers := comparison.servers[session]) > 1:
            jobs = outcome.began, comparison.durations, comparison.served
            name_servers(axes, servers, *(values[session, real] for values in jobs))
        _shade_breaks(axes, comparison, session)
        axes.set_title(f"{fill(_label(name), 20)}\ncost {outcome.cost[session]:,.0f}", fontsize=10)
        axes.set_ylabel(comparison.words.reword(axes.get_ylabel()))
        axes.label_outer()
        axes.set_xlabel("")
    figure.supxlabel("Time after opening (minutes)", fontsize=10)
    handles, labels = panels[0].get_legend_handles_labels()
    # The key to the jobs' bars shows the colour of each panel.
    bars = tuple(axes.containers[0][0] for axes in panels)
    keys: list = [bars if handle is panels[0].containers[0] else handle for handle in handles]
    figure.legend(
        keys,
        [comparison.words.reword(label) for label in labels],
        handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
        frameon=False,
        loc="outside upper center",
        ncols=3,
        columnspacing=1,
        handlelength=1.4,
    )
    return figure


def _colours(comparison: Results) -> dict[str, ColorType]:
    """Give each policy one colour, whichever plot it is in and whichever others are beside it."""
    curves = [] if comparison.trade_off is None else comparison.trade_off["policy"]
    names = dict.fromkeys([comparison.headline, comparison.baseline, *curves, *comparison.outcomes])
    return dict(zip(names, cycle(_SERIES)))


def _shade_breaks(axes: Axes, comparison: Results, session: int) -> None:
    breaks = comparison.breaks.at(session)
    finish = max(outcome.finish[session] for outcome in comparison.outcomes.values())
    for index, window in enumerate(one for one in breaks.windows if one.length):
        for day, begins in enumerate(
            np.arange((window.begins - breaks.opening) % MINUTES_PER_DAY, finish, MINUTES_PER_DAY)
        ):
            label = None if index or day else "Break"
            axes.axvspan(begins, begins + window.length, color=GREEN, alpha=0.15, linewidth=0, label=label)


def _figure() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#eeeeee")
    return figure, axes


def _chosen(comparison: Results, policies: Sequence[str] | None) -> list[str]:
    names = list(dict.fromkeys(policies or (comparison.headline, comparison.baseline)))
    for name in names:
        check_choice("A policy", name, tuple(comparison.outcomes))
    return names


def _label(name: str) -> str:
    """Return a policy's title with dollar signs escaped, since Matplotlib reads text between them as a formula."""
    return title(name).replace("$", r"\$")
