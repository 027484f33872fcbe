"""The ways in which a clinic may book with one model: whole lists, one caller at a time, or a template."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from casp_keras.core.errors import CaspError, check_choice, withholding_warnings
from casp_keras.files.cells.columns import get_column
from casp_keras.logs.log import Log
from casp_keras.policies.base import Policy
from casp_keras.policies.learned.scheduler import Scheduler
from casp_keras.policies.methods import WAYS
from casp_keras.policies.validation import Trial


@dataclass(frozen=True)
class Ways:
    """`rows` has the name under which each way is scored, first the one that the verdict is about."""

    rows: dict[str, str]
    template: Hashable | None

    @classmethod
    def of(
        cls, name: str, policy: Policy, log: Log, booking: str, template: Hashable | None, *, with_callers: bool
    ) -> "Ways":
        """For the first policy of a comparison."""
        check_choice("booking", booking, tuple(WAYS))
        if booking == "template" and template is None:
            raise CaspError("A template's slots differ by a feature, such as the visit. Give --template (template).")
        if template is not None and get_column(log.table, template).name not in policy.with_own_columns(log).features:
            raise CaspError(f"A template's slots differ by a feature, but {template!r} is none. Add it to them.")
        ways = [booking, "list", *["callers"] * with_callers, *["template"] * (template is not None)]
        if len(set(ways)) > 1 and not isinstance(policy, Scheduler):
            raise CaspError(f"Only a learned model books callers or templates, not {name!r}. Put ieo first.")
        return cls({way: name if way == "list" else f"{name}-{way}" for way in ways}, template)

    @property
    def chosen(self) -> str:
        return next(iter(self.rows))

    def booked(self, trial: Trial, way: str) -> Trial:
        """The trial's sessions, booked in this way. Their jobs keep the log's order, and none is refused."""
        scheduler, log = trial.policy, trial.log
        if way == "list" or not isinstance(scheduler, Scheduler):
            return trial
        with withholding_warnings():  # As in `Trial.of`.
            if way == "template":
                allowances = scheduler.book_log_by_kind(log, self.template)
                return Trial(scheduler, log, allowances, log.start_times(allowances))
            starts = scheduler.book_log_in_turn(log)
        # A job's allowance is the time until its server's next job, less any break or empty slot.
        servers, sessions = log.run.servers, log.sessions
        earlier, later = starts[:, :-servers], starts[:, servers:]
        steps = later - earlier - log.run.breaks_of(sessions).between(earlier, later)
        allowances = sessions.pad(trial.allowances, 0)
        allowances[:, :-servers] = np.where(sessions.real[:, servers:], steps, allowances[:, :-servers])
        holes = 0.0 if log.run.holes is None else log.run.holes
        return Trial(scheduler, log, np.maximum(sessions.unpad(allowances) - holes, 0.0), starts)
