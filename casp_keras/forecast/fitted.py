"""What new jobs may do: how long they take and whether they come, from the errors on held-out jobs."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.errors import warn
from casp_keras.core.rules import Rules
from casp_keras.core.scale import DurationScale
from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD, moved
from casp_keras.forecast.draws import to_quantiles
from casp_keras.forecast.encoding import Encoded, FeatureEncoder, Readings
from casp_keras.forecast.estimation import seem_mistyped
from casp_keras.forecast.history.memory import Memory, corrected
from casp_keras.forecast.history.seen import keys_of, seen_in
from casp_keras.forecast.outlook import Outlook, no_show_chances
from casp_keras.forecast.visits import VisitColumns
from casp_keras.logs.log import Log
from casp_keras.logs.routine import Routine
from casp_keras.logs.sessions import Sessions

FOLDS = 10
MIN_SESSIONS_TO_SPLIT = 4
# A large error of a steady job, scaled to an erratic one, could give any duration.
_CEILING = 1.5
_MAX_CORRELATION = 0.9
# No honest feature explains so much of who comes.
_GIVEAWAY = 0.9
_AS_PLANNED = Routine()


class History(NamedTuple):
    """The `columns` by which earlier jobs count, and the `lead`: how many days before a job its time is set."""

    columns: VisitColumns
    lead: int


def session_folds(sessions: Sessions, seed: int) -> Ints:
    """Assign each row to a fold. A session stays in one fold, unless there are too few sessions."""
    rng = np.random.default_rng(seed)
    if len(sessions) < MIN_SESSIONS_TO_SPLIT:
        return rng.permutation(len(sessions.jobs)) % FOLDS
    return sessions.per_row(rng.permutation(len(sessions)) % FOLDS)


@dataclass(frozen=True, eq=False)
class Forecast:
    """A fitted forecast of durations and no-shows.

    A job's log duration is its estimate, plus `bias`, plus its relative spread times one of `errors`.

    Attributes:
        errors: Quantiles of the scaled errors on jobs that the estimates had not seen.
        correlation: The correlation between the errors of two jobs in one session, as on a slow day.
        longest: No duration is drawn above this.
        memory: What earlier jobs add to the estimates. With it, the errors are those that were made in advance.
    """

    encoder: FeatureEncoder
    bias: float
    errors: Floats
    correlation: float
    longest: float
    memory: Memory | None = None

    @classmethod
    def fit(
        cls,
        readings: Readings,
        log: Log,
        folds: Ints,
        effect: Floats | float = 0.0,
        *,
        boosted: bool = False,
        history: History | None = None,
    ) -> tuple["Forecast", Encoded]:
        """Fit a forecast, and return it with the log's cross-fitted encoding.

        `effect` is what else is known of each log duration, as from an image.
        """
        durations = log.durations / np.exp(effect)
        missed = log.rules.no_show
        encoder, encoded = FeatureEncoder.fit(readings, durations, folds, missed, boosted=boosted)
        if missed is not None and np.mean((encoded[:, NO_SHOW] - missed) ** 2) < (1 - _GIVEAWAY) * missed.var():
            warn("The features all but give away who did not come. Leave out any that is not known at booking.")

        used = (folds >= 0) & log.served
        logs = np.log(DurationScale.of(durations[used]).clip(durations[used]))
        memory = None
        if history is not None:
            visits = history.columns.read_log(log)
            readings = replace(readings, visits=visits)
            estimates = _decoded(encoded, encoder.has_no_shows)
            centre = float(np.mean(logs - encoded[used, DURATION]))
            seen = seen_in(log, history.columns, readings, moved(estimates, effect + centre), encoder.spread)
            memory = Memory.fit(*history, centre, seen, judged=(folds >= 0)[log.sessions.jobs])
            levels = memory.recall(keys_of(readings), visits.days)
            levels[:, SPREAD] = 0  # The errors are to show the spread before any widening.
            encoded = encoder.encode(readings, corrected(estimates, levels))
        errors = logs - encoded[used, DURATION]
        spreads = np.exp(encoded[used, SPREAD])
        errors[seem_mistyped(np.abs(errors - np.median(errors)), encoder.spread * spreads)] = np.median(errors)
        standard = (errors - errors.mean()) / spreads
        correlation = _correlation(standard, log.sessions.labels[used])
        longest = _CEILING * DurationScale.of(log.durations[used]).longest
        quantiles = to_quantiles(standard).round(4)
        return cls(encoder, float(errors.mean()), quantiles, correlation, longest, memory), encoded

    def read(self, table: pd.DataFrame, layout: tuple[Floats, ...]) -> Readings:
        """Read what the forecast needs of a list whose rows have this `Readings.layout`."""
        readings = Readings.laid_out(table, layout, self.encoder.features)
        return readings if self.memory is None else replace(readings, visits=self.memory.columns.read(table))

    def estimates(self, readings: Readings) -> Floats:
        """Return the encoder's estimates, with what earlier jobs add."""
        estimates = self.encoder.estimates(readings)
        if self.memory is None or readings.visits is None:
            return estimates
        return corrected(estimates, self.memory.recall(keys_of(readings), readings.visits.days))

    def outlook(
        self,
        readings: Readings,
        rules: Rules,
        seed: int,
        effect: Floats | float = 0.0,
        estimates: Floats | None = None,
        *,
        routine: Routine = _AS_PLANNED,
    ) -> Outlook:
        """Forecast these rows. `rules` has each row's amounts. Give the `estimates` if they are at hand."""
        estimates = self.estimates(readings) if estimates is None else estimates.copy()
        estimates[:, DURATION] += effect + self.bias
        chances = no_show_chances(estimates) if self.encoder.has_no_shows else None
        expected = replace(rules, no_show=chances)
        return Outlook(estimates, expected, seed, self.errors, self.correlation, self.longest, routine=routine)

    def to_config(self, shared: FeatureEncoder | None) -> dict[str, Any]:
        """Return the fields to save. The encoder is left out if it is the `shared` one, which is the policy's own."""
        memory = None if self.memory is None else self.memory.to_config()
        return vars(self) | {"encoder": None if self.encoder is shared else asdict(self.encoder), "memory": memory}

    @classmethod
    def from_config(cls, config: dict[str, Any], shared: Any) -> "Forecast":
        encoder = shared if config["encoder"] is None else FeatureEncoder.from_config(config["encoder"])
        memory = config.get("memory") and Memory.from_config(config["memory"])
        errors = np.array(config["errors"])
        return cls(encoder, config["bias"], errors, config["correlation"], config["longest"], memory)


def _decoded(encoded: Encoded, has_no_shows: bool) -> Floats:
    """Return the estimates with which an encoding begins."""
    log_odds = [special.logit(encoded[:, NO_SHOW].astype(float))] if has_no_shows else []
    return np.column_stack([encoded[:, DURATION], np.exp(encoded[:, SPREAD]), *log_odds]).astype(float)


def _correlation(errors: Floats, sessions: Ints) -> float:
    """Estimate the errors' correlation, as the mean product of the normal scores of two jobs in one session."""
    scores = special.ndtri((pd.Series(errors).rank().to_numpy() - 0.5) / len(errors))
    counts = np.bincount(sessions)
    products = (np.bincount(sessions, scores) ** 2).sum() - scores @ scores
    return float(np.clip(products / max(counts @ (counts - 1), 1), 0, _MAX_CORRELATION))
