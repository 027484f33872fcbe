"""The opening of a comparison's report: what would change for people."""

from dataclasses import dataclass
from typing import NamedTuple

from casp_keras.evaluation.pages.prices import priced_parts
from casp_keras.evaluation.results import Results
from casp_keras.evaluation.verdict import end_of_session, minutes_later
from casp_keras.files.cells.times import format_shift
from casp_keras.policies.methods import phrase

# Totals are over this many sessions if the log's dates do not show its pace.
_SOME_SESSIONS = 250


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
        return result.words.reword(self._change if self.can_be_told else self._no_answer)

    @property
    def _no_answer(self) -> str:
        result = self.result
        if result.doubts:
            return "No saving is claimed: this test does not run your sessions as your records show that they ran."
        if not result.is_conclusive:
            return "It is too early to tell whether new times would help: too few sessions could be tested."
        wait = self._both("mean_wait")[1]
        overruns = f" {result.overruns[1]:.0%} of sessions overrun." if result.overruns else ""
        return (
            f"This test shows nothing to gain over {phrase(result.baseline)}, with which each job waits "
            f"{wait:,.1f} minutes on average.{overruns}"
        )

    @property
    def _change(self) -> str:
        result = self.result
        ours, theirs = self._both("mean_wait")
        lead = (
            f"With the new times, each job would have waited {ours:,.1f} minutes on average, instead of "
            f"{theirs:,.1f} with {phrase(result.baseline)}. Sessions would have ended {self._later}"
        )
        lead += ", and {:.0%} would have overrun, against {:.0%}.".format(*result.overruns) if result.overruns else "."
        if result.promise is not None:
            return lead
        is_worse = result.difference(result.headline, result.baseline).low > 0
        judgement = "a clear gain" if result.saving is not None else "worse" if is_worse else "no clear gain"
        return f"{lead} At your prices for {priced_parts(result)}, that is {judgement}."

    @property
    def tiles(self) -> list[Tile]:
        result = self.result
        sessions = self.result.sessions_a_year or _SOME_SESSIONS
        (wait, old_wait) = self._both("mean_wait")
        (finish, old_finish) = self._both("finish")
        waiting = (wait - old_wait) * result.served.sum(axis=1).mean() * sessions
        of_sessions = _hours((finish - old_finish) * sessions, "longer", "shorter")
        year = f"Over {'a year of ' if result.sessions_a_year else ''}{sessions:,.0f} such sessions"
        tiles = [
            Tile("Wait for each job", f"{wait:,.1f} minutes", f"instead of {old_wait:,.1f}"),
            Tile(
                f"A session ends {'after' if result.opening is None else 'at'}",
                end_of_session(result, finish),
                f"instead of {end_of_session(result, old_finish)}",
            ),
            Tile(year, _hours(waiting, "more", "less"), f"waiting, and sessions {of_sessions} in all"),
        ]
        if result.overruns:
            ours, theirs = result.overruns
            tiles.insert(1, Tile("Sessions that overrun", f"{ours:.0%}", f"against {theirs:.0%}"))
        return [Tile(*map(result.words.reword, tile)) for tile in tiles]

    def _both(self, figure: str) -> tuple[float, float]:
        return self.result.table[figure][self.result.headline], self.result.table[figure][self.result.baseline]

    @property
    def _later(self) -> str:
        later = minutes_later(self.result)
        return format_shift(later) if later else "at the same time"


def _hours(minutes: float, more: str, less: str) -> str:
    hours = round(abs(minutes) / 60)
    return f"{hours:,} hour{'' if hours == 1 else 's'} {more if minutes > 0 else less}"
