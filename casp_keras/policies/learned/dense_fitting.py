"""The stages of a fit that trains `ScheduleModel.dense` in place of the forecast and the planner."""

from dataclasses import replace
from typing import Any

from casp_keras.core.arrays import Floats, Ints
from casp_keras.core.costs import Costs
from casp_keras.core.rules import Rules
from casp_keras.forecast.columns import DURATION
from casp_keras.forecast.encoding import Encoded, FeatureEncoder
from casp_keras.forecast.fitted import Forecast
from casp_keras.forecast.outlook import Outlook
from casp_keras.logs.log import Log
from casp_keras.logs.sessions import Sessions
from casp_keras.nn.model import DenseModel, FeatureModel
from casp_keras.nn.training.run import Training
from casp_keras.policies.learned.fitting import Encoding, Fitting
from casp_keras.policies.learned.image_scores import ImageScores
from casp_keras.policies.planned_sessions import learned


class DenseFitting(Fitting):
    """A fit in which the dense network learns to turn the forecast's estimates into allowances, at the fit's costs."""

    _training = Training

    @property
    def _rules(self) -> Rules:
        """The rules of training. The absolute loss has one server, since a duration is the same for any number."""
        return replace(self.log.rules, servers=1) if self.settings.loss == "absolute" else self.log.rules

    def _model(self, encoder: FeatureEncoder, durations: Floats) -> FeatureModel:
        costs = self.settings.costs
        model = self._dense(
            encoder,
            durations + self._rules.common.extra_work,  # It learns what the rules add, so its ceiling must allow that.
            session_length=costs.session_length if costs.overtime else None,
            servers=self._rules.servers,
        )
        if self.settings.form == "paper":
            return model
        wait_costs = self._rules.wait_cost
        changes: dict[str, Any] = {
            "reader": None,
            "penalty": self._penalty,
            "no_shows": encoder.has_no_shows,
            "wait_cost": None if wait_costs is None else float(wait_costs.mean()),
        }
        return DenseModel(**model.get_config() | changes)

    def _adapt(self, model: FeatureModel, forecast: Forecast) -> None:
        """Do nothing, since the network holds no part of the forecast."""

    def _corrected(self, model: FeatureModel, encoded: Encoded, outlook: Outlook) -> Outlook:
        return outlook

    def _book(
        self, model: FeatureModel, encoded: Encoded, sessions: Sessions, outlook: Outlook, costs: Costs
    ) -> Floats:
        return learned(model, encoded, sessions, lambda: outlook)


class PaperFitting(DenseFitting):
    """A fit of the paper's form, which sees the columns alone: neither estimates nor wait costs."""

    def _encode(self, folds: Ints, scores: ImageScores, *, with_wait_costs: bool = False) -> Encoding:
        forecast, estimates = self._forecast(folds, scores, boosted=False)
        encoder = forecast.encoder.without_estimates()
        return Encoding(scores.join(encoder.encode(self.readings)), encoder, forecast, estimates[:, DURATION].copy())

    def _with_wait_costs(self, encoder: FeatureEncoder, encoded: Encoded, log: Log) -> Encoded:
        return encoded
