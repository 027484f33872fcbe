"""A first look at a log: its columns guessed, its findings settled one after another, and what it then shows."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from casp_keras.core.errors import CaspError, warn, withholding_warnings
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.files.cells.columns import get_column
from casp_keras.files.cells.durations import SKIP_HINT
from casp_keras.logs.finding import Finding
from casp_keras.logs.first_look.facts import facts
from casp_keras.logs.first_look.usefulness import Usefulness
from casp_keras.logs.guessing import Guesser
from casp_keras.logs.log import DurationColumns, Log, as_names, as_table
from casp_keras.logs.reader import DEFAULT_JOBS_PER_SESSION, Reader
from casp_keras.logs.selection import check_choice_of_rows, choose_rows

_ROUNDS = 8
_RULES = [one.name for one in fields(Rules)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LogCheck:
    """The result of `check_log`. To act on it: `Scheduler(**check.settings).fit(log, check.durations)`.

    Attributes:
        facts: What the log shows under those settings, by topic.
        settled: The findings that the settings take care of.
        findings: Those that are left to the user.
        guessed: The names of the arguments that are guesses.
        settings: Arguments for a policy or for `compare`.
        durations: Where they are, for `fit` or `compare` to read.
    """

    facts: dict[str, str]
    settled: list[Finding]
    findings: list[Finding]
    guessed: list[str]
    settings: dict[str, Any]
    durations: DurationColumns

    def __repr__(self) -> str:
        lines = [f"{topic}: {text}" for topic, text in self.facts.items()]
        lines += [finding.message for finding in (*self.settled, *self.findings)]
        guesses = f" ({', '.join(self.guessed)} are guesses)" if self.guessed else ""
        return "\n".join([*lines, f"Settings{guesses}: {self.settings}"])


def check_log(
    jobs: Any, duration: Hashable | None = None, *, unit: str | None = None, rules: Rules = NO_RULES, **columns: Any
) -> LogCheck:
    """Say what a log shows, and find the arguments under which a replay matches what it records.

    Args:
        jobs: A table or a file.
        duration: The column of durations, as numbers of the `unit`: "seconds", "minutes" or "hours".
        rules, columns: As in `Scheduler`, from `session` to `end`. Columns that are not given are guessed.

    >>> from casp_keras import generate_clinic_log
    >>> check_log(generate_clinic_log()).settings["features"]
    ['visit', 'interpreter', 'age']
    """
    given = Reader(rules=rules, **columns)
    table = as_table(jobs, [*given.columns_of_log(), *as_names(duration)])
    source, reader = _guess(table, given, duration, unit)
    guessed = [name for name, value in _flat(reader).items() if value != _flat(given)[name]]
    if duration is None and source.duration is not None:
        guessed.append("duration")
    if unit is None and source.unit != "minutes":
        guessed.append("unit")

    settled: list[Finding] = []
    log, warnings, reader = _settle(table, source, reader, settled)
    usefulness = Usefulness.of(log, [get_column(table, name).name for name in _taken(reader, source)])
    if given.features is None and usefulness.features:
        reader = replace(reader, features=usefulness.features)
        guessed.append("features")
    for message in warnings:
        warn(message)
    defaults = vars(Reader())
    return LogCheck(
        facts=facts(log, usefulness, reader.seed),
        settled=settled,
        findings=list(log.findings),
        guessed=guessed,
        settings={name: value for name, value in vars(reader).items() if value != defaults[name]},
        durations=source,
    )


def _guess(
    table: pd.DataFrame, given: Reader, duration: Hashable | None, unit: str | None
) -> tuple[DurationColumns, Reader]:
    chosen, _ = choose_rows(table, given.keep, given.drop)
    rows = table[chosen] if chosen.any() else table
    guesser = Guesser(rows)
    roles = ("booked", "arrived", "start", "end")
    named = {role: get_column(table, name).name for role in roles if (name := getattr(given, role)) is not None}
    stated = DurationColumns(duration=duration, start=named.get("start"), end=named.get("end"))
    source = stated if duration is not None or {"start", "end"} <= named.keys() else guesser.durations(named)
    if source is None:
        raise CaspError(
            "No column looks like the jobs' durations. Name one with --duration, or two with --start and --end. "
            f"The columns are {', '.join(map(repr, table.columns[:40]))}."
        )
    source = replace(source, unit=unit or source.unit)

    def guess(role: str, name: Hashable | None) -> None:
        if name is not None:
            named.setdefault(role, name)

    guess("start", guesser.start([*named.values(), source.duration]) if source.start is None else source.start)
    guess("end", source.end)
    guess("booked", guesser.booked(named.values()))
    if "booked" in named:
        guess("arrived", guesser.arrived(named.values(), named.get("start")))
    reader = replace(given, **named, features=as_names(given.features))
    if not as_names(given.session) and given.jobs_per_session is None:
        session = guesser.session(named.get("booked", named.get("start")), has_starts="start" in named)
        reader = replace(reader, session=session, jobs_per_session=None if session else DEFAULT_JOBS_PER_SESSION)
    with withholding_warnings(), suppress(CaspError):  # Reading the log will report these.
        if statuses := guesser.statuses(source.minutes(rows, "coerce").to_numpy() > 0):
            if statuses.others:
                reader = _with(reader, {"drop": {statuses.column: statuses.others}})
            if statuses.has_no_shows and given.rules.no_show is None:
                reader = _with(reader, {"no_show": statuses.column})
    return source, reader


def _settle(
    table: pd.DataFrame, source: DurationColumns, reader: Reader, settled: list[Finding]
) -> tuple[Log, list[str], Reader]:
    """Read the log again with each finding's remedy, until none is left. Also returns the other warnings."""
    for rounds_left in reversed(range(_ROUNDS)):
        with withholding_warnings() as warnings:
            try:
                log = reader.read_log(table, source)
            except CaspError as error:
                if SKIP_HINT not in str(error) or reader.skip_bad_rows or not rounds_left:
                    raise
                remedies = [Finding("bad-rows", str(error), remedy={"skip_bad_rows": True})]
            else:
                remedies = [one for one in log.findings if _flat(_with(reader, one.remedy)) != _flat(reader)]
        if not remedies or not rounds_left:
            break
        for finding in remedies:
            reader = _with(reader, finding.remedy)
        settled += remedies
    messages = [finding.message for finding in log.findings]
    return log, [message for message in warnings if message not in messages], reader


def _with(reader: Reader, remedy: Mapping[str, Any]) -> Reader:
    changes = {name: value for name, value in remedy.items() if name not in _RULES}
    if "drop" in remedy:
        before = check_choice_of_rows("drop", reader.drop)
        more = {name: list(dict.fromkeys([*before.get(name, ()), *values])) for name, values in remedy["drop"].items()}
        changes["drop"] = before | more
    rules = replace(reader.rules, **{name: value for name, value in remedy.items() if name in _RULES})
    return replace(reader, rules=rules, **changes)


def _flat(reader: Reader) -> dict[str, Any]:
    own = {name: value for name, value in vars(reader).items() if name != "rules"}
    return own | vars(reader.rules) | {"features": as_names(reader.features)}


def _taken(reader: Reader, source: DurationColumns) -> list[Hashable]:
    """The columns with a role. A room may be a feature too, but the first session column is the day."""
    others = replace(reader, features=[], session=as_names(reader.session)[:1], drop_repeats=None)
    return [*others.columns_of_log(), *source.names]
