"""What new jobs may do: how long they take and whether they come, from the errors on held-out jobs."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.errors import warn
from casp_keras.core.rules import Rules
from casp_keras.core.scale import DurationScale
from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD
from casp_keras.forecast.encoding import Encoded, FeatureEncoder, Readings
from casp_keras.forecast.estimation import seem_mistyped
from casp_keras.forecast.outlook import Outlook, no_show_chances
from casp_keras.forecast.sampling import to_quantiles
from casp_keras.logs.log import Log
from casp_keras.logs.run import Routine
from casp_keras.logs.sessions import Sessions

FOLDS = 10
MIN_SESSIONS_TO_SPLIT = 4
# A large error of a steady job, scaled to an erratic one, could give any duration.
_CEILING = 1.5
_MAX_CORRELATION = 0.9
# No honest feature explains so much of who comes.
_GIVEAWAY = 0.9
_AS_PLANNED = Routine()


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
    """

    encoder: FeatureEncoder
    bias: float
    errors: Floats
    correlation: float
    longest: float

    @classmethod
    def fit(
        cls, readings: Readings, log: Log, folds: Ints, effect: Floats | float = 0.0, *, boosted: bool = False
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
        errors = np.log(DurationScale.of(durations[used]).clip(durations[used])) - encoded[used, DURATION]
        spreads = np.exp(encoded[used, SPREAD])
        errors[seem_mistyped(np.abs(errors - np.median(errors)), encoder.spread * spreads)] = np.median(errors)
        standard = (errors - errors.mean()) / spreads
        correlation = _correlation(standard, log.sessions.labels[used])
        longest = _CEILING * DurationScale.of(log.durations[used]).longest
        return cls(encoder, float(errors.mean()), to_quantiles(standard).round(4), correlation, longest), encoded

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
        """Forecast these rows. `rules` has each row's amounts. Give the encoder's `estimates` if they are at hand."""
        estimates = self.encoder.estimates(readings) if estimates is None else estimates.copy()
        estimates[:, DURATION] += effect + self.bias
        placed = self.encoder.effects_of_layout(readings)
        chances = no_show_chances(estimates) if self.encoder.has_no_shows else None
        expected = replace(rules, no_show=chances)
        return Outlook(estimates, placed, expected, seed, self.errors, self.correlation, self.longest, routine=routine)

    def to_config(self, shared: FeatureEncoder | None) -> dict[str, Any]:
        """Return the fields to save. The encoder is left out if it is the `shared` one, which is the policy's own."""
        return vars(self) | {"encoder": None if self.encoder is shared else asdict(self.encoder)}

    @classmethod
    def from_config(cls, config: dict[str, Any], shared: Any) -> "Forecast":
        encoder = shared if config["encoder"] is None else FeatureEncoder.from_config(config["encoder"])
        return cls(encoder, config["bias"], np.array(config["errors"]), config["correlation"], config["longest"])


def _correlation(errors: Floats, sessions: Ints) -> float:
    """Estimate the errors' correlation, as the mean product of the normal scores of two jobs in one session."""
    scores = special.ndtri((stats.rankdata(errors) - 0.5) / len(errors))
    counts = np.bincount(sessions)
    products = (np.bincount(sessions, scores) ** 2).sum() - scores @ scores
    return float(np.clip(products / max(counts @ (counts - 1), 1), 0, _MAX_CORRELATION))
