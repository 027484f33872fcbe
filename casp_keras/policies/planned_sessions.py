"""Allowances from each job's quantiles: by the planner, or by SAA for a list unlike those of its training."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.layout import per_server
from casp_keras.core.quantiles import LEVELS, SHARES
from casp_keras.forecast.encoding import Encoded
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.sessions import Sessions
from casp_keras.solvers.saa.solve import solve_saa

# Each call of the planner has a fixed cost, and takes memory in proportion to its jobs.
_JOBS_PER_CALL = 70_000
_JOBS_PER_CALL_IN_ONE_QUEUE = 20_000
# TensorFlow keeps the memory of its largest call.
_JOBS_PER_FORECAST = 25_000
_JOBS_PER_SEARCH_CALL = 10_000


def as_model_expects(model: Any, encoded: Encoded, outlook: Outlook) -> Outlook:
    """Return the regressions' `outlook`, corrected by what the model has learned in tuning."""
    predicted = map(model.predict_jobs, np.split(encoded, range(_JOBS_PER_FORECAST, len(encoded), _JOBS_PER_FORECAST)))
    quantiles, chances = (np.concatenate(parts, dtype=float) for parts in zip(*predicted, strict=True))
    return outlook.corrected(quantiles, chances)


@cache
def shipped_planner(servers: int, *, is_precise: bool = False) -> Any:
    """Return the planner: if it `is_precise`, in float64, which JAX has only as an option."""
    from casp_keras.nn.backend import IS_TENSORFLOW
    from casp_keras.nn.model import ScheduleModel

    return ScheduleModel.pretrained(servers=servers, dtype="float64" if is_precise and IS_TENSORFLOW else "float32")


def planner_of(model: Any, servers: int) -> Any:
    """Return the model's planner if it is for this many servers, and otherwise the shipped one."""
    return model.planner if model.servers == servers else shipped_planner(servers)


def learned(model: Any, encoded: Encoded, sessions: Sessions, outlook: Callable[[], Outlook]) -> Floats:
    """Return (sessions, jobs) allowances from a model that has no planner."""
    steps = np.zeros(sessions.rows.shape)
    for some in sessions.in_batches():  # `predict` would compile anew for each length of session.
        part = sessions[some].pad(encoded, np.nan)
        steps[some, : part.shape[1]] = model.allowances(part)
    if model.servers == 1:
        return steps
    return per_server(steps, sessions.pad(outlook().means(), 0), model.servers, real=sessions.real)


def planned(model: Any, sessions: Sessions, outlook: Outlook, costs: Costs) -> Floats:
    """Return (sessions, jobs) allowances from the model's planner, also for overlong lists, where SAA needs minutes."""
    from casp_keras.nn.planner.checks import MOST_JOBS

    quantiles = outlook.at_levels(np.array(LEVELS))
    planner = planner_of(model, outlook.rules.servers)
    allowances, _ = plan_sessions(planner, quantiles, quantiles @ SHARES, sessions, outlook, costs, MOST_JOBS)
    return allowances


def plan_sessions(
    planner: Any,
    quantiles: Floats,
    means: Floats,
    sessions: Sessions,
    outlook: Outlook,
    costs: Costs,
    longest_for_saa: float = np.inf,
) -> tuple[Floats, Counter[str]]:
    """Return (sessions, jobs) allowances from each row's forecast, and how many sessions each trait left to SAA."""
    from casp_keras.nn.planner.checks import first_excesses
    from casp_keras.nn.planner.lists import Lists

    allowances = np.zeros(sessions.rows.shape)
    unusual = Counter[str]()
    servers = outlook.rules.servers
    for some in sessions.in_batches(_JOBS_PER_CALL if servers == 1 else _JOBS_PER_CALL_IN_ONE_QUEUE):
        part = sessions[some]
        lists = Lists.of(_inputs(quantiles, part, outlook, costs), planner.precision)
        traits = np.where(part.lengths > longest_for_saa, "", first_excesses(lists)).tolist()
        if not all(traits):
            allowances[some, : part.rows.shape[1]] = planner.plan(lists, servers)
        for session, rows, trait in zip(some, part.each(), traits, strict=True):
            if trait:
                allowances[session, : len(rows) - 1] = _by_saa(rows, outlook, costs)
        unusual.update(filter(None, traits))
    steps = np.where(sessions.followed, allowances, sessions.pad(means, 0))
    return per_server(steps, sessions.pad(means, 0), servers, real=sessions.real), unusual


def list_planner(outlook: Outlook, costs: Costs) -> Callable[[Ints], Floats]:
    """Make a function from (lists, jobs) rows to their allowances, for a search that prices thousands at a time."""
    from casp_keras.nn.planner.checks import within_range

    quantiles = outlook.at_levels(np.array(LEVELS))
    planner = _compiled_planner()

    def plan(lists: Ints) -> Floats:
        parts = np.array_split(lists, lists.size // _JOBS_PER_SEARCH_CALL + 1)
        inputs = (within_range(_inputs(quantiles, Sessions(rows), outlook, costs)) for rows in parts)
        return np.concatenate([planner(**one) for one in inputs])

    return plan


@cache
def _compiled_planner() -> Callable[..., Floats]:
    """Return the planner as a graph for lists of any shape, which does not check their values."""
    from casp_keras.nn.planner.export import compiled

    return compiled(shipped_planner(1))


def _inputs(quantiles: Floats, sessions: Sessions, outlook: Outlook, costs: Costs) -> dict[str, Any]:
    """Return the planner's input. Every job's quantiles include its extra work, and the session's length the last's."""
    rules = outlook.rules
    extra = sessions.pad(np.broadcast_to(rules.extra_work, len(quantiles)), 0)
    of_last_jobs = extra[np.arange(len(sessions)), sessions.lengths - 1]
    return {
        "quantiles": sessions.pad(quantiles, np.nan) + extra[:, :, None],
        "no_show": 0.0 if rules.no_show is None else sessions.pad(rules.no_show, 0),
        "wait_cost": costs.wait if rules.wait_cost is None else sessions.pad(rules.wait_cost, 0),
        "idle_cost": costs.idle,
        "overtime_cost": costs.overtime,
        "session_length": (costs.session_length or 0.0) + of_last_jobs,
        "correlation": outlook.correlation,
    }


def _by_saa(rows: Ints, outlook: Outlook, costs: Costs) -> Floats:
    drawn = outlook.draw(rows)
    return solve_saa(drawn.durations, costs, rules=replace(drawn.rules, slot=None), tolerance=1e-4).allowances
