"""Check a fitted model against newer sessions."""

import copy
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError, withholding_warnings
from casp_keras.core.promise import Promise
from casp_keras.evaluation.monitoring.forecasts import Durations, jobs_learned_from, new_categories, no_shows
from casp_keras.evaluation.monitoring.measure import RISKS, Check, Measure, Risk
from casp_keras.evaluation.monitoring.refit import SESSIONS_TO_REFIT, against_new_fit
from casp_keras.evaluation.monitoring.result import Monitoring
from casp_keras.evaluation.monitoring.verdict import Judgement, judge
from casp_keras.evaluation.monitoring.waits import Waits, are_on_record
from casp_keras.files.cells.columns import find_column, get_column
from casp_keras.files.cells.times import Times, kind_of_times
from casp_keras.files.conventions import Conventions
from casp_keras.forecast.updating import placed_in_time
from casp_keras.logs.column_names import is_named
from casp_keras.logs.log import Log, as_names, as_table
from casp_keras.logs.selection import describe_left_out
from casp_keras.logs.sessions import in_time_order, name_key
from casp_keras.policies.base import NotFitted, Policy
from casp_keras.policies.validation import ENOUGH_SESSIONS
from casp_keras.storage.folders import load

# Booking and fitting take time, so they get at most this many sessions, the latest.
_MOST_TO_BOOK = 300
# "Fits" is said only if durations longer by this ratio would have shown.
_MUST_SHOW = 1.15
_ON_RECORD = "The waits are those on record, beside what the model expects of the times as booked."
_REPLAYED = "The log has no waits on record, so the model booked its sessions, which were replayed as they ran."


def monitor(
    model: Policy | str | PathLike[str],
    log: Any,
    durations: Any = None,
    *,
    rota: Any = None,
    target_wait: float | None = None,
    target_share: float | None = None,
    refit: bool = True,
) -> Monitoring:
    """Check whether a model still suits sessions that came after its fit.

    Args:
        model: A fitted policy, or its folder.
        log: The newer jobs, as a table or a file with the columns of the model's own log.
        durations: Minutes, or a column's name. By default they are read as in the fit.
        rota: The hours of those sessions, in place of the policy's own.
        target_wait, target_share: A promise to check, as in `schedule`.
        refit: Also try whether a new fit would be cheaper, which takes as long as a fit.
    """
    promise = Promise.of(target_wait, target_share)
    policy = load(model) if isinstance(model, str | PathLike) else model
    if not isinstance(policy, Policy):
        raise CaspError(f"The model must be a fitted policy or its folder, but is {model!r:.60}. Give one of those.")
    if rota is not None:
        policy = copy.copy(policy).set_params(rota=rota)
    newer = _read(policy, log, durations)
    updated = copy.copy(policy)
    lacking = 0
    if policy.forecast_ is not None and policy.forecast_.memory is not None:
        newer = placed_in_time(policy.forecast_, newer)
        with withholding_warnings(), suppress(CaspError):  # The checks report what is wrong with these jobs.
            updated.take_in(newer)
        lacking = len(updated.memory()) - len(policy.memory())
    notes = [describe_left_out(newer.reasons)] if newer.reasons else []
    notes.append(_ON_RECORD if are_on_record(newer) else _REPLAYED)
    checks, judgement = _checked(policy, newer, promise, notes, refit=refit and not lacking)
    if lacking:
        with withholding_warnings():
            judgement = judgement.beside_update(_checked(updated, newer, promise, notes, refit=refit)[1], lacking)
    denied = policy.denied_ | Conventions.of(newer.table).denied
    return Monitoring(*judgement, len(newer.sessions), len(newer.table), are_on_record(newer), notes, checks, denied)


def _checked(
    policy: Policy, newer: Log, promise: Promise | None, notes: list[str], *, refit: bool
) -> tuple[list[Check], Judgement]:
    """Make all checks and judge them. What cannot be checked is added to the `notes`."""
    sessions = len(newer.sessions)
    outlook = policy.booker().outlook(newer.table, newer.sessions)
    forecast = policy.forecast_
    assert forecast is not None
    with withholding_warnings():  # Making the outlook has already given these warnings.
        timed = Durations.of(newer, forecast, outlook)
        measures = [timed.overall(), timed.ranges()]
        if outlook.rules.no_show is not None:
            measures.append(no_shows(newer, forecast, outlook.rules.no_show))
        latest = newer.part(np.arange(sessions) >= sessions - _MOST_TO_BOOK)
        learned_from = jobs_learned_from(forecast)
        measures.append(Waits.of(policy, latest).against_forecast(learned_from))
        if promise is not None:
            measures.append(Waits.of(policy, latest, promise).against_promise(promise, learned_from))
        if refit:
            measures += _try_new_fit(policy, latest, notes)
        measures += [*timed.kinds(), *new_categories(newer, forecast)]

    dates = _shared_dates(policy, newer)
    measures = [replace(measure, dates=dates) for measure in measures]
    sharing = Counter(measure.topic for measure in measures)
    checks = [measure.check(RISKS[measure.topic].times(1 / sharing[measure.topic])) for measure in measures]
    either_way = Risk(RISKS["durations"].rise, RISKS["durations"].rise)
    least_to_show = measures[0].check(either_way).margin * timed.deviation
    can_tell = sessions >= ENOUGH_SESSIONS and least_to_show <= np.log(_MUST_SHOW)
    return checks, judge(checks, sessions, can_tell=can_tell, on_record=are_on_record(newer))


def _shared_dates(policy: Policy, log: Log) -> Floats | None:
    """Return a label of each session's date, or None unless the log has several sessions on a date."""
    for name in (*as_names(policy.date), *as_names(policy.session), *as_names(policy.start)):
        cells = get_column(log.table, name).iloc[log.sessions.rows[:, 0]]
        if kind_of_times(cells) == "date":
            dates = Times.of(cells).first_days
        elif name == policy.date or is_named(name, "day"):
            dates = name_key(cells).astype(float)
        else:
            continue
        return dates if len(np.unique(dates)) < len(dates) else None
    return None


def _read(policy: Policy, jobs: Any, durations: Any) -> Log:
    """Read the newer log, with its earliest session first."""
    if not hasattr(policy, "features_"):
        raise NotFitted(f"This {type(policy).__name__} has learned nothing yet. Call fit first.")
    if durations is None and policy.duration_source_ is None and None in (policy.start, policy.end):
        raise CaspError("The model does not say where its log had the durations. Give --duration (durations).")
    if durations is None and (source := policy.duration_source_) is not None:
        jobs = as_table(jobs, [*policy.reader(as_fitted=True).columns_of_log(), *source.names])
        if source.duration is not None and find_column(jobs, source.duration) is None:
            raise CaspError(
                f"The model's log had its durations in {source.duration!r}, but this one has no such column. "
                "Give --duration (durations)."
            )
    log = policy.read_later_log(jobs, durations)
    if not (columns := as_names(policy.session)):
        return log
    return replace(log, sessions=in_time_order(log.sessions, log.table, [*columns, *as_names(policy.order)]))


def _try_new_fit(policy: Policy, log: Log, notes: list[str]) -> list[Measure]:
    """Return the measure against a new fit. If none can be tried, return no measure and add the reason to `notes`."""
    if len(log.sessions) < SESSIONS_TO_REFIT:
        notes.append(f"A new fit was not tried, since that needs {SESSIONS_TO_REFIT} sessions.")
        return []
    try:
        return [against_new_fit(policy, log)]
    except CaspError as error:
        notes.append(f"A new fit could not be tried. {error}")
        return []
