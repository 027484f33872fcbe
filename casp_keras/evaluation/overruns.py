"""Lists as they are booked, in the words of whoever runs them: the answer, what to do, and the figures."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from casp_keras.booking.expecting.advice import LIKELY
from casp_keras.booking.expecting.expected import Expected, action_of, gain_of, percent, when
from casp_keras.evaluation.words import Words
from casp_keras.files.cells.columns import get_column, in_words

# Of more lists than this, those that are likeliest to overrun are shown.
MOST_LISTS = 40
_WORTH_SAYING = 0.1


@dataclass(frozen=True, eq=False)
class Overruns:
    """What is `expected`, with the `naming` columns by which people know a job."""

    expected: Expected
    naming: Sequence[Hashable]

    @cached_property
    def words(self) -> Words:
        return Words.of(self.expected.booked.table.columns, self.expected.booked.names.cells.columns)

    @cached_property
    def lists(self) -> pd.DataFrame:
        """`Expected.lists`, with each one's `name`."""
        lists = self.expected.lists
        parts = lists[["date", "title"] if lists["date"].nunique() > 1 else ["title"]].to_numpy()
        return lists.assign(name=[" ".join(own).strip() or f"The {self.words.session}" for own in parts])

    @property
    def has_closing(self) -> bool:
        return bool(self.lists["closing"].notna().any())

    @property
    def shown(self) -> pd.DataFrame:
        first = self.lists.sort_values("overtime_chance", ascending=False, kind="stable").head(MOST_LISTS)
        by_number = first["title"].str.replace(r"\d+", lambda digits: digits[0].zfill(9), regex=True)
        return first.iloc[np.lexsort((by_number, first["day"]))]

    @property
    def answer(self) -> str:
        lists = self.lists
        noun = self.words.session
        last = lists.loc[(lists["opening"].fillna(0) + lists["finish"]).idxmax()]
        if not self.has_closing:
            which = f"The {noun}" if len(lists) == 1 else f"The last of the {len(lists):,} {noun}s"
            finish, late = (when(last[name], last["opening"]) for name in ("finish", "p90_finish"))
            return f"{which} is expected to finish at {finish}, and nine times in ten by {late}."
        chances = lists["overtime_chance"].dropna()
        likely = lists["name"][lists["overtime_chance"] >= LIKELY].tolist()
        if len(lists) == 1:
            finish = when(last["finish"], last["opening"])
            verdict = "likely" if likely else "not likely"
            return f"The {noun} is {verdict} to overrun, at {percent(chances.item())}. It should end at {finish}."
        count = f"{len(likely):,}" if likely else "None"
        verb = "are" if len(likely) > 1 else "is"
        names = f": {in_words(likely)}" if 0 < len(likely) <= 5 else ""
        return (
            f"{count} of the {len(chances):,} {noun}s {verb} likely to overrun{names}. The share to expect is "
            f"{chances.mean():.0%}, with {lists['overtime'].sum():,.0f} minutes of overrun in all."
        )

    @property
    def steps(self) -> list[str]:
        """What to do about each of the lists that overrun most, and about a need that may be in two rooms at once."""
        expected = self.expected
        booked = expected.booked
        labels = booked.lists.labels
        steps = []
        for advice in expected.advice[:MOST_LISTS]:
            action = action_of(advice, booked, self.job(advice.row))
            steps.append(f"{self.lists['name'][labels[advice.row]]}: {action}. {gain_of(advice, expected.figures)}")
        if expected.clashes is not None and expected.clashes.max() >= _WORTH_SAYING:
            row = int(expected.clashes.argmax())
            steps.append(
                f"{self.lists['name'][labels[row]]}: Check {self.job(row)}. The chance is {expected.clashes[row]:.0%} "
                "that a person or a thing that it needs is wanted in another room at the same time."
            )
        return steps

    def job(self, row: int) -> str:
        details = filter(None, [self._name(row), f"row {self.expected.booked.table.index[row]}"])
        return f"the {self._booked_at(row)} {self.words.job} ({', '.join(details)})"

    def table(self) -> pd.DataFrame:
        """Return the shown lists' figures as text, under their headings."""
        lists = self.shown

        def times(name: str) -> list[str]:
            return [when(*own) if np.isfinite(own[0]) else "" for own in lists[[name, "opening"]].to_numpy()]

        columns = {self.words.session: lists["name"]}
        if self.has_closing:
            columns["chance of overrun"] = lists["overtime_chance"].map(percent, na_action="ignore")
            columns["overrun (min)"] = lists["overtime"].map("{:,.0f}".format, na_action="ignore")
        columns |= {"expected finish": times("finish"), "9 in 10 finish by": times("p90_finish")}
        columns |= {"closes": times("closing")} if self.has_closing else {}
        return pd.DataFrame(columns | {f"{self.words.job}s": lists["jobs"]}).fillna("")

    def jobs_of(self, number: int) -> pd.DataFrame:
        """Return one list's jobs with their waits as text, under their headings."""
        figures = self.expected.figures
        rows = self.expected.booked.lists[number : number + 1].jobs.tolist()
        columns = {self.words.job: [f"{self._booked_at(row)} {self._name(row)}" for row in rows]}
        for heading, waits in (("expected wait (min)", figures.wait), ("9 in 10 wait under (min)", figures.p90_wait)):
            columns[heading] = [f"{wait:,.0f}" for wait in waits[rows]]
        if self.expected.clashes is not None:
            columns["chance of a clash"] = [f"{chance:.0%}" for chance in self.expected.clashes[rows]]
        return pd.DataFrame(columns)

    def by_title(self) -> pd.DataFrame | None:
        """Return the share that overruns of each room's or doctor's lists, if some have several."""
        groups = self.lists.dropna(subset="overtime_chance").groupby("title", sort=False)
        if groups.ngroups < 2 or groups.size().max() < 2:
            return None
        means = groups[["overtime_chance", "overtime"]].mean().sort_values("overtime_chance", ascending=False)
        columns = {self.words.server: means.index, "share that overrun": means["overtime_chance"].map("{:.0%}".format)}
        columns |= {"mean overrun (min)": means["overtime"].map("{:,.0f}".format)}
        return pd.DataFrame(columns | {f"{self.words.session}s": groups.size()[means.index]})

    def _booked_at(self, row: int) -> str:
        return when(self.expected.booked.starts[row], None if self._openings is None else self._openings[row])

    @cached_property
    def _openings(self) -> np.ndarray | None:
        return self.expected.booked.openings

    def _name(self, row: int) -> str:
        cells = (get_column(self.expected.booked.table, name).iloc[row] for name in self.naming)
        return ", ".join(str(cell) for cell in cells if pd.notna(cell) and str(cell).strip())
