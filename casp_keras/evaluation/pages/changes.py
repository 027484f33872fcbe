"""The opening of a comparison's report: what would change for people, and what to do next."""

from dataclasses import dataclass
from typing import NamedTuple

from casp_keras.evaluation.results import Results
from casp_keras.evaluation.verdict import end_of_session, minutes_later
from casp_keras.files.cells.times import format_shift
from casp_keras.policies.methods import METHODS, phrase

# Totals are over this many sessions if the log's dates do not show its pace.
_SOME_SESSIONS = 250
_COMMANDS = {"list": "casp schedule", "callers": "casp book", "template": "casp template"}


class Tile(NamedTuple):
    label: str
    figure: str
    context: str


@dataclass(frozen=True, eq=False)
class Changes:
    """What changes from the baseline to the schedule that the verdict is about."""

    result: Results

    @property
    def can_be_told(self) -> bool:
        return self.result.is_conclusive and self.result.has_two_sides and not self.result.doubts

    @property
    def lead(self) -> str:
        result = self.result
        ours, theirs = self._both("mean_wait")
        lead = (
            f"With the new times, each patient would have waited {ours:,.1f} minutes on average, instead of "
            f"{theirs:,.1f} with {phrase(result.baseline)}. Sessions would have ended {self._later}."
        )
        if result.saving is not None or result.promise is not None:
            return lead
        is_worse = result.difference(result.headline, result.baseline).low > 0
        return f"{lead} At your prices for waiting and idle time, that is {'worse' if is_worse else 'no clear gain'}."

    @property
    def tiles(self) -> list[Tile]:
        result = self.result
        sessions = self.result.sessions_a_year or _SOME_SESSIONS
        (wait, old_wait) = self._both("mean_wait")
        (finish, old_finish) = self._both("finish")
        waiting = (wait - old_wait) * result.served.sum(axis=1).mean() * sessions
        of_sessions = _hours((finish - old_finish) * sessions, "longer", "shorter")
        year = f"Over {'a year of ' if result.sessions_a_year else ''}{sessions:,.0f} such sessions"
        return [
            Tile("Waiting, for each patient", f"{wait:,.1f} minutes", f"instead of {old_wait:,.1f}"),
            Tile(
                f"A session ends {'after' if result.opening is None else 'at'}",
                end_of_session(result, finish),
                f"instead of {end_of_session(result, old_finish)}",
            ),
            Tile(year, _hours(waiting, "more", "less"), f"waiting, and sessions {of_sessions} in all"),
        ]

    @property
    def next_steps(self) -> list[str]:
        result = self.result
        if result.doubts:
            return ["Run casp check on the log, and compare again with the flags that it prints."]
        if not result.is_conclusive:
            return ["Compare again with --folds 5, or when the log has more sessions."]
        if not result.has_two_sides or (result.saving is None and result.promise is None):
            return ["Keep booking as you do. With more sessions or more telling features, compare again."]
        steps = []
        if result.is_only_a_trade:
            steps.append("Decide whether you want this trade: all that changes comes from the length of the day.")
        if result.groups and result.promise is None and result.groups.waiting_longer("priced"):
            steps.append("Some groups would wait longer than others. Consider a promise to all, with --target-wait.")
        method = result.ways.get("list", "ieo")
        fit = "casp fit and the flags of this comparison" + (f", and --method {method}" * (method != "ieo"))
        book = _COMMANDS[result.way]
        if (promise := result.promise) is not None:
            book += f" --target-wait {promise.wait:g}" + (f" --target-share {promise.share:g}" if promise.share else "")
        steps.append(f"Learn from the whole log, with {fit}." if method in METHODS else "Fit it on the whole log.")
        return [*steps, f"Book a few sessions with {book}.", "Check on newer sessions with casp monitor."]

    def _both(self, figure: str) -> tuple[float, float]:
        return self.result.table[figure][self.result.headline], self.result.table[figure][self.result.baseline]

    @property
    def _later(self) -> str:
        later = minutes_later(self.result)
        return format_shift(later) if later else "at the same time"


def _hours(minutes: float, more: str, less: str) -> str:
    hours = round(abs(minutes) / 60)
    return f"{hours:,} hour{'' if hours == 1 else 's'} {more if minutes > 0 else less}"
