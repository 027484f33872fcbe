"""Same-day add-ons: rows of a list that is under way, and that have no time yet."""

from dataclasses import replace

import numpy as np

from casp_keras.booking.progress import Progress
from casp_keras.booking.replanning import rest_of_session
from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.layout import DECIMALS, clear_of, up_to_grid
from casp_keras.core.terms import Terms
from casp_keras.forecast.outlook import Outlook

# The times to try in each place: those by which the server is free with these chances.
_CHANCES = (0.4, 0.6, 0.8)


def place_add_ons(progress: Progress, outlook: Outlook, terms: Terms) -> Progress:
    """Give each add-on in turn the place and the time that cost least, while all others keep their times."""
    begun = len(progress.running)
    add_ons = [row for row in progress.unfinished[begun:] if np.isnan(progress.starts[row])]
    progress = replace(progress, unfinished=progress.unfinished[~np.isin(progress.unfinished, add_ons)])
    for row in add_ons:
        places = range(begun, len(progress.unfinished) + 1)
        _, progress = min((_in_place(progress, row, place, outlook, terms) for place in places), key=lambda one: one[0])
    return progress


def in_new_order(progress: Progress, add_ons: Ints) -> Ints:
    """Return the list's rows, with each add-on moved to just before the job that follows it."""
    rows = [row for row in range(len(progress.starts)) if row not in add_ons]
    following = None
    for row in reversed(progress.unfinished.tolist()):
        if row in add_ons:
            rows.insert(len(rows) if following is None else rows.index(following), row)
        following = row
    return np.array(rows)


def _in_place(progress: Progress, row: int, place: int, outlook: Outlook, terms: Terms) -> tuple[float, Progress]:
    """Return the cost with the add-on in this place among the unfinished jobs, and the session with it there."""
    starts = progress.starts.copy()
    waiting = starts[progress.unfinished[len(progress.running) :]]
    among_waiting = place - len(progress.running)
    starts[row] = earliest = max(progress.now, 0.0, *waiting[:among_waiting])
    placed = replace(progress, starts=starts, unfinished=np.insert(progress.unfinished, place, row))
    times, rest = rest_of_session(placed, outlook, terms)
    began = rest.replay(times, terms.costs).began[rest.served[:, place], place]
    slot = terms.rules.slot
    best = up_to_grid(np.maximum(np.quantile(began, _CHANCES), earliest), slot)
    candidates = clear_of(terms.breaks, best, rest.durations[:, place].mean(), slot).round(DECIMALS)
    latest = min(waiting[among_waiting:], default=np.inf)

    def cost(time: Floats) -> float:
        own = np.where(np.arange(len(times)) == place, time, times)
        return float(rest.replay(own, terms.costs).cost.mean()) if time <= latest else np.inf

    starts[row] = min(np.unique(candidates), key=cost)
    return cost(starts[row]), placed
