"""What `monitor` found."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from casp_keras.evaluation.monitoring.measure import CHANGED, Check
from casp_keras.files.rights import denying

_MOST_PLOTS = 16

# These topics can have dozens of checks, so each is shown only where it has changed.
_NUMEROUS = ("kind", "categories")


@dataclass(frozen=True, eq=False, repr=False)
class Monitoring:
    """Whether a model still suits newer sessions. `monitor` returns one.

    Attributes:
        status: "fits", "stale" or "too little data".
        verdict: What has changed, and what to do.
        due: "update" if `partial_fit` is enough, "refit" if it takes a new fit, and otherwise None.
        sessions, jobs: How many were looked at.
        waits_on_record: Whether the waits are the log's own. If not, its sessions were booked and replayed.
        notes: How the waits were found, and what was not checked.
    """

    status: str
    verdict: str
    due: str | None
    sessions: int
    jobs: int
    waits_on_record: bool
    notes: Sequence[str]
    _checks: Sequence[Check]
    _denied: int = 0

    @property
    def checks(self) -> pd.DataFrame:
        """A row for each check: its `status`, and what was `observed` and `expected` in the latest `sessions`."""
        return pd.DataFrame(self._records()).set_index("check")

    def to_dict(self) -> dict[str, Any]:
        """Return the status, the verdict and the checks, as plain data for JSON."""
        names = ("status", "verdict", "due", "sessions", "jobs", "waits_on_record")
        return {name: getattr(self, name) for name in names} | {"notes": [*self.notes], "checks": self._records()}

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write one HTML file with the verdict, the checks, and plots over time."""
        from casp_keras.evaluation.monitoring.plots import plot_over_time
        from casp_keras.evaluation.pages.writing import write_page

        shown = sorted(self._main_checks(), key=lambda check: check.status != CHANGED)[:_MOST_PLOTS]
        plots = [(check, plot_over_time(check, self.sessions)) for check in shown if check.jobs]
        with denying(self._denied):
            write_page("monitor.html", Path(path), result=self, checks=self._checks, plots=plots)

    def summary(self) -> pd.DataFrame:
        """Return the main checks and all that changed, as a table of text."""
        rows = [
            (one.measure.name, one.status, one.shown(one.observed), one.shown(one.expected), f"{one.sessions:,}")
            for one in self._main_checks()
        ]
        return pd.DataFrame(rows, columns=["check", "status", "observed", "expected", "last sessions"])

    def __repr__(self) -> str:
        table = self.summary().set_index("check").rename_axis(None).to_string()
        return "\n".join([table, *self.notes, self.verdict])

    def _main_checks(self) -> list[Check]:
        return [check for check in self._checks if check.measure.topic not in _NUMEROUS or check.status == CHANGED]

    def _records(self) -> list[dict[str, Any]]:
        return [
            {
                "check": check.measure.name,
                "topic": check.measure.topic,
                "status": check.status,
                "observed": check.observed if check.jobs else None,
                "expected": check.expected if check.jobs else None,
                "unit": check.measure.unit,
                "sessions": check.sessions,
            }
            for check in self._checks
        ]
