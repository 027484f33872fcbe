"""The errors of past jobs, from which each later forecast is corrected with only what was known in time."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from casp_keras.core.arrays import Bools, Floats, Ints
from casp_keras.forecast.columns import DURATION, NO_SHOW, SPREAD
from casp_keras.forecast.history.fading import running
from casp_keras.forecast.history.stages import EVERYONE, Search, Stage, following, ledger_of
from casp_keras.forecast.visits import Keys, VisitColumns, mixed

# How much of a job's overrun is left after the next job.
_CARRIED = 0.85
# The spread follows this power of the mean square. That is a little over its root, since a fading mean lags behind.
_RESPONSE = 0.65
# About twice the variance that chance gives its level.
_DOUBT_OF_SPREAD = 0.01
_NARROWEST = 0.75
_WIDEST = 2.0
_LEAST_SQUARE = 1e-6
# Days that are this many half-lives old no longer count.
_HALF_LIVES_KEPT = 40
_LATEST_JOBS = 200
_FORGOTTEN = np.iinfo(np.int32).min


class Seen(NamedTuple):
    """Past jobs beside their forecast without history, in the order of each session's jobs.

    Attributes:
        keys: Each group's key for each job.
        marks: Digests of all that tells a job from another, but for who it was for.
        sizes: The estimated minutes.
        errors, weights: (jobs, 3), in the columns of the estimates. The column of the spread is still empty.
    """

    days: Ints
    keys: list[Keys]
    marks: Keys
    sessions: Ints
    sizes: Floats
    errors: Floats
    weights: Floats

    def at(self, rows: Bools) -> "Seen":
        arrays = {name: values[rows] for name, values in self._asdict().items() if name != "keys"}
        return Seen(keys=[keys[rows] for keys in self.keys], **arrays)


@dataclass(frozen=True, eq=False)
class Records:
    """A row for each past job: its day, its mark, its key in each group, its error in each stage, and its weights."""

    days: np.ndarray
    marks: Keys
    keys: Keys
    errors: np.ndarray
    weights: np.ndarray

    def joined(self, other: "Records") -> "Records":
        return Records(*(np.concatenate([getattr(self, one.name), getattr(other, one.name)]) for one in fields(self)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Memory:
    """The `records` of past jobs, and the `stages` that turn them into corrections.

    The stages of durations add to a job's log estimate, and those of no-shows to a factor on its chance. That of the
    spread follows how far runs of jobs overran their forecast, which is what breaks a promise, and widens it to match.

    Attributes:
        centre: The mean error of the forecast without history.
        overrun: The mean square of those overruns in the log of the fit.
        groups: The groups whose keys are recorded: all jobs, each column of the history, and the features in use.
    """

    columns: VisitColumns
    lead: int
    centre: float
    overrun: float
    stages: list[Stage]
    groups: list[int]
    records: Records

    @classmethod
    def fit(cls, columns: VisitColumns, lead: int, centre: float, seen: Seen, judged: Bools) -> "Memory":
        """Choose the stages by the forward errors of the `judged` jobs, and record all."""
        named = len(columns.history)
        stages = []
        for target in (DURATION, NO_SHOW):
            errors = seen.errors[:, target]
            search = Search(target, seen.keys, named, seen.days, errors, seen.weights[:, target], judged, lead)
            stages += search.stages()
        spread = following(SPREAD, seen.days, 1.0)
        stages.append(replace(spread, half_life=max(2 * spread.half_life, 7.0), doubt=_DOUBT_OF_SPREAD))
        groups = sorted({*range(named + 1), *(stage.group for stage in stages)})
        nothing = Records(
            days=np.empty(0, np.int32),
            marks=np.empty(0, np.uint64),
            keys=np.empty((0, len(groups)), np.uint64),
            errors=np.empty((0, len(stages)), np.float32),
            weights=np.empty((0, 3), np.float32),
        )
        settings: dict[str, Any] = {"columns": columns, "lead": lead, "centre": centre, "groups": groups}
        return cls(**settings, overrun=np.nan, stages=stages, records=nothing).with_jobs(seen)

    def __len__(self) -> int:
        """Count the jobs that have been taken in, forgotten ones too."""
        return len(self.records.days)

    @property
    def forgotten(self) -> int:
        return int((self.records.days == _FORGOTTEN).sum())

    @property
    def last_day(self) -> int:
        """The latest day on record. A few that are a year later than the rest are mistyped, and do not count."""
        days = self.records.days
        first = max(len(days) - _LATEST_JOBS, 0)
        latest = np.partition(days, first)[first:]
        latest = latest[latest != _FORGOTTEN]
        return int(latest[latest < np.median(latest) + 360].max()) if len(latest) else 0

    def with_jobs(self, seen: Seen) -> "Memory":
        """Return this memory with these jobs on record too. Each stage records what those before it have left."""
        added = Records(
            days=seen.days.astype(np.int32),
            marks=seen.marks,
            keys=np.column_stack([seen.keys[group] for group in self.groups]),
            errors=np.zeros((len(seen.days), len(self.stages)), np.float32),
            weights=seen.weights.astype(np.float32),
        )
        memory = replace(self, records=self.records.joined(added))
        left = seen.errors.copy()
        for place, stage in enumerate(self.stages[:-1]):
            memory.records.errors[len(self) :, place] = left[:, stage.target]
            left[:, stage.target] -= memory.level(place, seen.keys, seen.days)

        places = [place for place, stage in enumerate(self.stages) if stage.target == DURATION]
        foretold = sum(memory.level(place, seen.keys, seen.days - self.lead) for place in places)
        forward = seen.errors[:, DURATION] - foretold
        came = seen.weights[:, DURATION] > 0
        squares = np.maximum(_overruns(forward, seen), 0) ** 2
        usual = max(float(squares[came].mean()), _LEAST_SQUARE) if np.isnan(self.overrun) else self.overrun
        memory.records.errors[len(self) :, -1] = squares / usual - 1
        memory.records.weights[len(self) :, SPREAD] = came
        return replace(memory, overrun=usual)

    def are_new(self, seen: Seen) -> Bools:
        """Mark the jobs that are not on record. Where several are alike, those beyond the recorded number are new."""
        alike = np.flatnonzero(pd.Series(self.records.marks).isin(seen.marks))
        marks = self.records.marks[alike]
        people = slice(1, len(self.columns.history) + 1)
        is_forgotten = self.records.days[alike] == _FORGOTTEN
        recorded = mixed(marks, *self.records.keys[alike, people].T)[~is_forgotten]
        is_new = _beyond(mixed(seen.marks, *seen.keys[people]), recorded)
        is_new[is_new] = _beyond(seen.marks[is_new], marks[is_forgotten])
        return is_new

    def places_in_time(self, seen: Seen) -> Ints:
        """Return the day of each job in a log without dates: that on record, or else one after all those."""
        is_new = self.are_new(seen)
        alike = pd.Series(self.records.marks).isin(seen.marks[~is_new]).to_numpy()
        recorded = pd.Series(self.records.days[alike].clip(0)).groupby(self.records.marks[alike]).min()
        days = recorded.reindex(seen.marks, fill_value=0).to_numpy(np.intp, copy=True)
        days[is_new] = max(self.records.days.max(), 0) + 1 + np.unique(seen.days[is_new], return_inverse=True)[1]
        return days

    def without(self, column: int, who: Keys) -> "Memory":
        """Erase the jobs that have one of these digests in a column of the history.

        Only their marks stay, so that a log that still has them does not bring them back.
        """
        erased = np.isin(self.records.keys[:, column + 1], who[who != 0])
        if not erased.any():
            return self
        records = Records(*(values.copy() for values in vars(self.records).values()))
        records.days[erased] = _FORGOTTEN
        for values in (records.keys, records.errors, records.weights):
            values[erased] = 0
        return replace(self, records=records)

    def level(self, place: int, keys: list[Keys], days: Ints) -> Floats:
        """Return one stage's level for each job, from the records up to and including its day."""
        stage = self.stages[place]
        records = self.records
        recorded = records.keys[:, self.groups.index(stage.group)]
        oldest = max(days.min() - _HALF_LIVES_KEPT * stage.half_life, _FORGOTTEN + 1)
        rows = np.flatnonzero((records.days >= oldest) & (records.days <= days.max()))
        if stage.group != EVERYONE:
            rows = rows[pd.Series(recorded[rows]).isin(keys[stage.group])]
        ledger = ledger_of(
            recorded[rows], records.days[rows], records.errors[rows, place], records.weights[rows, stage.target]
        )
        return stage.level(ledger, ledger.find(keys[stage.group], days))

    def recall(self, keys: list[Keys], days: Floats | Ints) -> Floats:
        """Return (jobs, 3) levels from what was known `lead` days before each job. A day of NaN gets all that is."""
        known = np.nan_to_num(days - self.lead, nan=self.last_day if np.isnan(days).any() else 0)
        levels = np.zeros((len(days), 3))
        for place, stage in enumerate(self.stages if len(days) else ()):
            levels[:, stage.target] += self.level(place, keys, known.astype(np.intp))
        return levels

    def to_config(self) -> dict[str, Any]:
        plain = {"columns": asdict(self.columns), "stages": [asdict(stage) for stage in self.stages]}
        return vars(self) | plain | {"records": vars(self.records)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Memory":
        settings = dict(config)
        settings["columns"] = VisitColumns(**config["columns"])
        settings["stages"] = [Stage(**stage) for stage in config["stages"]]
        settings["records"] = Records(**config["records"])
        return cls(**settings)


def corrected(estimates: Floats, levels: Floats) -> Floats:
    """Apply the `levels` of `Memory.recall` to estimates of log duration, spread, and any log odds of a no-show."""
    estimates = estimates.copy()
    estimates[:, DURATION] += levels[:, DURATION]
    estimates[:, SPREAD] *= np.clip(np.maximum(1 + levels[:, SPREAD], 0) ** _RESPONSE, _NARROWEST, _WIDEST)
    if estimates.shape[1] > NO_SHOW:
        chances = special.expit(estimates[:, NO_SHOW]) * np.maximum(1 + levels[:, NO_SHOW], 0.05)
        estimates[:, NO_SHOW] = special.logit(np.minimum(chances, 0.98))
    return estimates


def _overruns(errors: Floats, seen: Seen) -> Floats:
    """Return each job's error in minutes, with a fading share of those before it in its session, over their spread."""
    follows = np.diff(seen.sessions, prepend=-1) == 0
    weights = seen.weights[:, DURATION]
    minutes = seen.sizes * (weights > 0)
    variance = running((minutes**2 / np.maximum(weights, 1e-9))[:, None], _CARRIED**2 * follows)
    return (running((errors * minutes)[:, None], _CARRIED * follows) / np.sqrt(variance + 1e-12))[:, 0]


def _beyond(given: Keys, recorded: Keys) -> Bools:
    """Mark the `given` digests that are left when each recorded one has cancelled one."""
    digests = pd.Series(given)
    counts = pd.Series(recorded).value_counts().reindex(given, fill_value=0).to_numpy()
    return digests.groupby(digests).cumcount().to_numpy() >= counts
