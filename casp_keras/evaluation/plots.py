"""Pictures of a `Comparison`. Each function returns a Matplotlib figure."""

from collections.abc import Sequence
from fractions import Fraction
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.drawing import BLUE, GREEN, GREY, ORANGE, RED, draw_session, name_servers
from casp_keras.core.errors import CaspError, check_choice
from casp_keras.evaluation.results import Results
from casp_keras.policies.methods import title

_SERIES = (BLUE, GREY, RED, GREEN, ORANGE)


def plot_trade_off(comparison: Results) -> Figure:
    """Plot waiting against idle time, for each ratio of idle cost to wait cost."""
    if comparison.trade_off is None:
        raise CaspError("The curve needs fits at other cost ratios. Call compare with trade_off=True.")
    figure, axes = _figure()
    for index, (name, points) in enumerate(comparison.trade_off.groupby("policy", sort=False)):
        axes.plot(points["idle"], points["mean_wait"], "o-", color=_SERIES[index], label=_label(str(name)))
        for point in points.itertuples() if index == 0 and len(points) > 1 else ():
            ratio = Fraction(point.idle_to_wait_cost).limit_denominator(10)
            place: dict = {"xytext": (-6, -5), "textcoords": "offset points", "ha": "right", "va": "top"}
            axes.annotate(str(ratio), (point.idle, point.mean_wait), color=BLUE, **place)
    axes.set(xlabel="Idle time per session (minutes)", ylabel="Mean wait per job (minutes)")
    axes.margins(0.09)
    axes.legend(frameon=False, title="Numbers: idle cost over wait cost", alignment="left")
    return figure


def plot_waiting_by_position(comparison: Results, policies: Sequence[str] | None = None) -> Figure:
    """Plot the mean wait of the first job, the second and so on; by default, for the headline and the baseline."""
    figure, axes = _figure()
    counts = comparison.served.sum(axis=0)
    # Positions that few sessions reach would show mostly noise.
    shown = np.flatnonzero(counts >= np.clip(counts.max(), 1, 5))
    for index, name in enumerate(_chosen(comparison, policies)):
        waits = comparison.outcomes[name].waiting.sum(axis=0)[shown] / counts[shown]
        axes.plot(shown + 1, waits, "o-", color=_SERIES[index % len(_SERIES)], label=_label(name))
    axes.set(xlabel="Position in the session", ylabel="Mean wait (minutes)")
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
    figure = Figure(figsize=(8, float(np.clip(2.2 + 0.17 * real.sum(), 3, 9))), layout="constrained")
    panels = figure.subplots(1, len(names), sharex=True, sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        outcome = comparison.outcomes[name]
        times = comparison.start_times[name], comparison.durations, outcome.waiting, outcome.idle, comparison.served
        began = outcome.began[session, real]
        draw_session(axes, *(values[session, real] for values in times), began=began)
        if (servers := comparison.servers[session]) > 1:
            jobs = outcome.began, comparison.durations, comparison.served
            name_servers(axes, servers, *(values[session, real] for values in jobs))
        _shade_breaks(axes, comparison, session)
        axes.set_title(f"{fill(_label(name), 24)}\ncost {outcome.cost[session]:,.0f}", fontsize=10)
        axes.label_outer()
        axes.set_xlabel("")
    figure.supxlabel("Time after opening (minutes)", fontsize=10)
    figure.legend(*panels[0].get_legend_handles_labels(), frameon=False, loc="outside upper center", ncols=3)
    return figure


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
