"""Describing in words what a replay takes from a log, and what it assumes."""

import numpy as np

from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.costs import Costs
from casp_keras.core.queue import QUEUES
from casp_keras.files.cells.columns import in_words
from casp_keras.files.cells.times import format_shift
from casp_keras.logs.log import Log


def assumptions(log: Log, costs: Costs) -> list[str]:
    run = log.run
    turnover = log.rules.turnover
    several = f"{run.servers} servers with one queue, all there from the opening"
    if np.ptp(run.servers_of(log.sessions)):
        several = "the rota's servers, with one queue in each session"
    assumed = ["one server" if run.servers == 1 else several]
    if run.lateness is None:
        assumed += ["punctual jobs"]
    if run.shifts is None:
        assumed += [f"no break but {in_words(list(run.breaks))}" if run.breaks else "no breaks"]
    else:
        assumed += [in_words(["the rota's hours and breaks", *run.breaks])]
    if run.turnovers is None:
        assumed += [f"a turnover of {turnover:g} min" if turnover else "no turnover"]
    sentences = [f"The replay assumes {in_words(assumed)}."]

    parts = {
        "arrivals": run.lateness,
        "late openings": run.late_opening,
        "turnover": run.turnovers,
        "walk-ins": run.walk_ins,
    }
    if taken := [name for name, values in parts.items() if values is not None]:
        sentences.append(f"It takes the {in_words(taken)} from the log, as if other times would not change them.")
    if run.lateness is not None:
        sentences.append(f"The server {describe_habits(log)}.")
    if run.walk_ins is not None:
        sentences.append(describe_walk_ins(log) + " Their waiting is part of the cost." * bool(costs.wait))
    if run.holes is not None:
        minutes = run.holes[log.sessions.jobs].sum() / len(log.sessions)
        sentences.append(f"Slots that stood empty, {minutes:,.1f} minutes a session, stay empty under every method.")
    if any(finding.kind == "giveaway" for finding in log.findings):
        sentences.append("A feature all but gives the durations away, and is assumed to be known at booking.")
    return sentences


def describe_habits(log: Log) -> str:
    """Describe the server's habits, as in "keeps to the booked order, and begins no job before its appointment"."""
    habits = log.run.habits
    early = "may begin a job" if habits.starts_early else "begins no job"
    return f"{QUEUES[habits.queue]}, and {early} before its appointment"


def describe_walk_ins(log: Log) -> str:
    """Say when walk-ins have their turn, and what is assumed of their arrivals."""
    after = log.run.habits.walk_ins_after
    turn = (
        f"have the turn of a job booked {format_shift(after)} than they came"
        if after
        else "have their turn as they come"
    )
    if abs(after) >= MINUTES_PER_DAY:
        turn = "are seen when no booked job is waiting" if after > 0 else "are seen next"
    assert log.run.walk_ins is not None
    if log.run.walk_ins.has_arrivals:
        return f"Walk-ins {turn}."
    return (
        f"Walk-ins {turn}, and are taken to have come {'at random' if log.timeline.start is None else 'as they began'}."
    )


def usual_opening(log: Log) -> float | None:
    """Return the mean clock time at which sessions open, or None unless they do so at much the same time."""
    if log.run.opening is None:
        return None
    openings = log.run.opening[log.sessions.rows[:, 0]]
    return float(openings.mean()) if np.ptp(np.quantile(openings, [0.1, 0.9])) <= 60 else None
