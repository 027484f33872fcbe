"""Taking newer jobs into a forecast's memory."""

from dataclasses import replace
from typing import cast

import numpy as np

from casp_keras.core.arrays import Floats
from casp_keras.core.errors import CaspError
from casp_keras.forecast.columns import DURATION, moved
from casp_keras.forecast.encoding import Readings
from casp_keras.forecast.fitted import Forecast
from casp_keras.forecast.history.memory import Memory, Seen
from casp_keras.forecast.history.seen import seen_in
from casp_keras.forecast.visits import PLACE_IN_TIME
from casp_keras.logs.log import Log

_JOBS_TO_TELL = 3
_OTHER_UNIT = 10.0


def with_log(forecast: Forecast, log: Log, effect: Floats | float) -> Forecast:
    """Return the forecast with the log's jobs in its memory, but for those that are there already."""
    memory = cast(Memory, forecast.memory)
    seen, estimates = _seen(forecast, placed_in_time(forecast, log), effect)
    if not (is_new := memory.are_new(seen)).any():
        return forecast
    _refuse_other_unit(log.durations[log.served] / np.exp(estimates[log.served, DURATION]))
    return replace(forecast, memory=memory.with_jobs(seen.at(is_new)))


def placed_in_time(forecast: Forecast, log: Log) -> Log:
    """Give a log that has no dates the column that says where its jobs stand among those in the memory."""
    if forecast.memory is None or forecast.memory.columns.date is not None or PLACE_IN_TIME in log.table:
        return log
    days = np.empty(len(log.table))
    days[log.sessions.jobs] = forecast.memory.places_in_time(_seen(forecast, log, 0.0)[0])
    return replace(log, table=log.table.assign(**{PLACE_IN_TIME: days}))


def as_foreseen(forecast: Forecast | None, log: Log) -> Log:
    """Keep the jobs of a log without dates from their own outcomes, if the memory has them already."""
    if forecast is None or forecast.memory is None or (placed := placed_in_time(forecast, log)) is log:
        return log
    days = placed.table[PLACE_IN_TIME]
    return replace(log, table=log.table.assign(**{PLACE_IN_TIME: days.where(days <= forecast.memory.last_day)}))


def _seen(forecast: Forecast, log: Log, effect: Floats | float) -> tuple[Seen, Floats]:
    memory = cast(Memory, forecast.memory)
    readings = Readings.of(log.table, log.sessions, forecast.encoder.features)
    readings = replace(readings, visits=memory.columns.read_log(log))
    estimates = moved(forecast.encoder.estimates(readings), effect + memory.centre)
    return seen_in(log, memory.columns, readings, estimates, forecast.encoder.spread), estimates


def _refuse_other_unit(ratios: Floats) -> None:
    """Refuse durations that are so far from their estimates that they cannot be in the log's unit."""
    if len(ratios) >= _JOBS_TO_TELL and not 1 / _OTHER_UNIT < (ratio := np.median(ratios)) < _OTHER_UNIT:
        raise CaspError(
            f"Newer jobs must be in the log's unit, but these took {ratio:.3g} times as long as forecast, so none was "
            "taken in. Check their unit. If it is right, fit the model again."
        )
