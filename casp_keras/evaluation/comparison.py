"""What `compare` returns: the figures, and their forms in words, as JSON and as a report."""

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from casp_keras.evaluation.groups import Groups
from casp_keras.evaluation.results import Results
from casp_keras.evaluation.verdict import verdict
from casp_keras.files.rights import denying


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Results):
    """The result of `compare`. Arrays are (held-out sessions, jobs) in minutes, earliest session first.

    Attributes:
        baseline: The name of the policy that differences are taken from.
        ways: For each way of booking with the first policy, its name here. The verdict is about the first.
        start_times: Each policy's schedule.
        durations: What the jobs really took, padded with -1.
        no_shows: The jobs that did not come, whose durations are 0.
        outcomes: Each policy's `Outcome`.
        trade_off: Waiting and idle time at several cost ratios, if asked for.
        image_readers: The policies that saw the images. The others ignored them.
        findings: What the log's checks found, each with its `kind`, its `message` and whether it `is_doubt`.
        agreement: The booked times as replayed, beside what the whole log records, if it has those and the starts.
        assumptions: What the replay takes for granted.
        like_for_like: The first policy's mean wait when it is scaled to the baseline's mean finish.
        left_out: How many of the table's rows were not used, by reason.
        opening: The clock time at which the sessions open, in minutes, if they have much the same.
        can_overrun: The sessions that have a closing time or a length. If there are any, the table's column
            `overrun_share` has the share of them that end after it.
        promise: The promised `wait` and `share`, if asked for. The table's column `promise` then has the share of
            waits within the target, or without a share their mean, among the jobs that could have to wait.
        groups: The groups, if asked for. Their `table` has each one's waits and double bookings, with 95% intervals.
        insight: The first policy's `importances`, and how its forecast's `ranges` held on the held-out jobs.
        sessions_a_year: How many sessions a year has at the log's pace, if the log has dates.
    """

    _denied: int = 0

    @cached_property
    def verdict(self) -> list[str]:
        """The saving, the waits and the finish in a sentence or two, then what else the reader should know."""
        return verdict(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the figures and the verdict, as plain values for JSON."""
        return {
            "costs": asdict(self.costs),
            "rules": asdict(self.rules),
            "baseline": self.baseline,
            "ways": self.ways,
            "training_sessions": self.training_sessions,
            "held_out_sessions": len(self.durations),
            "folds": self.folds,
            "image_readers": self.image_readers,
            "verdict": self.verdict,
            "saving": self.saving,
            "doubts": self.doubts,
            "findings": [{"kind": one.kind, "message": one.message, "is_doubt": one.is_doubt} for one in self.findings],
            "agreement": self.agreement and asdict(self.agreement),
            "assumptions": self.assumptions,
            "like_for_like": self.like_for_like and self.like_for_like._asdict(),
            "left_out": self.left_out,
            "opening": self.opening,
            "promise": self.promise and asdict(self.promise),
            "groups": self.groups and _groups_as_dict(self.groups),
            "importances": self.insight and json.loads(self.insight.importances.to_json(orient="index")),
            "ranges": self.insight and json.loads(self.insight.ranges.to_json(orient="index")),
            "sessions_a_year": self.sessions_a_year,
            "policies": json.loads(self.table.to_json(orient="index")),
            "trade_off": None if self.trade_off is None else json.loads(self.trade_off.to_json(orient="records")),
        }

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page."""
        from casp_keras.evaluation.pages.report import write_report

        with denying(self._denied):
            write_report(self, Path(path))

    def __repr__(self) -> str:
        return "\n".join([self.table.round(2).to_string(), *self.verdict])


def _groups_as_dict(groups: Groups) -> dict[str, Any]:
    longer = {one: [groups.names[group] for group in groups.waiting_longer(one)] for one in groups.schedules}
    return {
        "column": groups.column,
        "promise": asdict(groups.promise),
        "waiting_longer": longer,
        "table": json.loads(groups.table.reset_index().to_json(orient="records")),
    }
