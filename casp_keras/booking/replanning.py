"""A session that is under way: what to expect of the rest, and new times for those who can still be moved."""

from dataclasses import replace
from typing import Any

import numpy as np

from casp_keras.booking.expectations import Expectations, offset_and_clock
from casp_keras.booking.progress import Progress
from casp_keras.booking.walk_ins import with_room
from casp_keras.core.arrays import Floats
from casp_keras.core.breaks import MINUTES_PER_DAY
from casp_keras.core.costs import Costs
from casp_keras.core.errors import check_number
from casp_keras.core.layout import lay_out
from casp_keras.core.queue import Conditions
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.core.scenarios import Scenarios
from casp_keras.core.terms import Terms
from casp_keras.files.cells.times import format_clock
from casp_keras.forecast.outlook import Outlook
from casp_keras.forecast.sampling import best_allowances

# Appointments move only to save more than this share of the movable ones' cost. Even without news, the forecast
# would move a network's times for about 2%.
_LEAST_GAIN = 0.03
# A job that has outlasted all but this many scenarios is taken to overrun in proportion, as those do.
_TAIL = 40


def replan(progress: Progress, outlook: Outlook, terms: Terms, notice: float) -> dict[str, Any]:
    """Return the columns of the new schedule."""
    old, rest = rest_of_session(progress, outlook, terms)
    begun = len(progress.running)
    horizon = max(progress.now + check_number("notice", notice), 0.0)
    new = _move(old, rest, terms, max(int((old <= horizon).sum()), begun), horizon)

    expected = Expectations.of(rest, new, terms.costs)
    waiting = progress.unfinished[begun:]

    def of_waiting(values: Floats) -> Floats:
        column = np.full(len(progress.starts), np.nan)
        column[waiting] = values[begun:]
        return column

    starts = progress.starts.copy()
    starts[waiting] = new[begun:]
    of_session = {name: np.full(len(starts), values[0]) for name, values in vars(expected).items()}
    of_jobs = {name: of_waiting(getattr(expected, name)) for name in ("start", "wait", "p90_wait")}
    of_list = Expectations(**of_session | of_jobs)
    columns: dict[str, Any] = {"start_offset": starts}
    if progress.opening is not None:
        columns["appointment"] = format_clock(progress.opening + starts)
    columns["moved_by"] = starts - progress.starts
    columns |= offset_and_clock("expected_start", of_list.start, progress.opening)
    return columns | of_list.columns(terms.opening)


def rest_of_session(progress: Progress, outlook: Outlook, terms: Terms) -> tuple[Floats, Scenarios]:
    """Return the start times and scenarios of the unfinished jobs, of which the running ones lead.

    Each server is free from now, or from when its running job began.
    """
    running = -np.sort(-progress.running)
    rows = progress.unfinished.copy()
    rows[: len(running)] = rows[np.argsort(-progress.running, kind="stable")]
    starts = progress.starts[rows]
    drawn = outlook.draw(rows, _until_its_end(terms, progress, outlook))
    durations = drawn.durations
    rules = drawn.rules
    conditions = drawn.conditions
    here = starts <= progress.now  # Whoever was due by now, and is not marked, is here.
    free = np.full((len(durations), min(conditions.servers, len(rows))), max(progress.now, 0.0))
    free[:, : len(running)] -= running
    # These have begun, whenever they were due. As if due long ago, they come first, and no break puts them off.
    here[: len(running)] = True
    starts[: len(running)] = min(starts.min(), 0.0) - MINUTES_PER_DAY
    for job, minutes in enumerate(running):
        durations[:, job] = minutes + _time_left(outlook.quantiles(rows[job]), minutes, durations[:, job])
    if not len(running) and len(rows) == len(progress.starts) and conditions.late_opening is not None:
        free[:] = np.maximum(conditions.late_opening, progress.now)[:, None]
    if (lateness := conditions.lateness) is not None:
        lateness = np.where(here, 0.0, np.maximum(lateness, progress.now - starts))
    if rules.no_show is not None:
        rules = replace(rules, no_show=rules.no_show & ~here)
    # Walk-ins who have come by now are on the list, as add-ons.
    walk_ins = conditions.walk_ins and conditions.walk_ins.between(progress.now, np.inf)
    return starts, Scenarios(
        durations, rules, replace(conditions, lateness=lateness, late_opening=free, walk_ins=walk_ins)
    )


def _until_its_end(terms: Terms, progress: Progress, outlook: Outlook) -> Terms:
    """Let walk-ins come for as long as they would to the whole list, if the session has no closing time."""
    rate = outlook.routine.walk_ins
    if terms.closes or rate is None:
        return terms
    length = rate.open_per_job * len(progress.starts)
    return replace(terms, closes=True, costs=replace(terms.costs, session_length=length))


def _free_after(starts: Floats, work: Floats, conditions: Conditions) -> Floats:
    """Return the (scenarios, servers) times at which each server is done with these jobs, if they are punctual."""
    free = np.asarray(conditions.late_opening)
    if not len(starts):
        return free
    punctual = Scenarios(work, NO_RULES, replace(conditions, lateness=None, turnovers=None, walk_ins=None))
    ends = punctual.replay(starts, Costs()).began + work
    # Each job took the earliest of these times, and put a later one in its place.
    return np.sort(np.c_[free, ends], axis=1)[:, -free.shape[1] :]


def _time_left(quantiles: Floats, running: float, draws: Floats) -> Floats:
    """Return scenarios of a `running` job's remaining time, in the same ranks as the `draws` of its whole duration."""
    longer = quantiles[quantiles > running]
    if len(longer) < _TAIL:
        longer = quantiles[-_TAIL:] * running / quantiles[-_TAIL]
    ranks = np.argsort(np.argsort(draws, kind="stable"))
    return longer[ranks * len(longer) // len(draws)] - running


def _move(starts: Floats, rest: Scenarios, terms: Terms, fixed: int, horizon: float) -> Floats:
    """Find the best start times that keep the first `fixed`, and put no other before the `horizon` or in a break."""
    costs = terms.costs
    workload = rest.workload(costs)
    breaks = rest.conditions.breaks
    slot = rest.rules.slot
    if fixed == len(starts):
        return starts
    # To the movable jobs, the fixed ones are one job for each server, which begins at the horizon.
    origin = float(breaks.resume(horizon))
    origin = origin if slot is None else slot * np.ceil(origin / slot - 1e-9)
    backlog = np.maximum(_free_after(starts[:fixed], workload.work[:, :fixed], rest.conditions) - origin, 0.0)
    closing = None if costs.session_length is None else max(costs.session_length - origin, 0.0)
    prices = workload.every_price(costs)
    servers = backlog.shape[1]
    rules = Rules(wait_cost=np.c_[0 * backlog, prices[:, fixed:]], slot=slot, servers=servers)
    means = np.r_[backlog.mean(axis=0), rest.durations[:, fixed:].mean(axis=0)]
    movable = Scenarios(np.c_[backlog, workload.work[:, fixed:]], rules)
    allowances, cost = best_allowances(movable, replace(costs, session_length=closing), means)

    def laid_out(own: Floats) -> Floats:
        later = lay_out(own, servers=servers, breaks=replace(breaks, opening=breaks.opening + origin), slot=slot)
        return np.c_[np.tile(starts[:fixed], (len(own), 1)), origin + later[:, servers:]]

    moved = laid_out(with_room(allowances, rest, terms, laid_out)[None])[0]
    gain = rest.replay(starts, costs).cost.mean() - rest.replay(moved, costs).cost.mean()
    in_break = (breaks.resume(starts[fixed:]) > starts[fixed:] + 1e-3).any()
    return moved if in_break or gain > _LEAST_GAIN * cost + 1e-9 else starts
