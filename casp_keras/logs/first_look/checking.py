"""A first look at a log: its columns guessed, its findings settled one after another, and what it then shows."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from casp_keras.core.errors import CaspError, warn, withholding_warnings
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.files.cells.columns import get_column
from casp_keras.files.cells.durations import SKIP_HINT
from casp_keras.logs.column_names import is_named
from casp_keras.logs.finding import Finding, FindingError
from casp_keras.logs.first_look.facts import facts
from casp_keras.logs.first_look.usefulness import Usefulness, turnover_differs
from casp_keras.logs.guessing import Guesser, holds_times
from casp_keras.logs.log import DurationColumns, Log, as_names, as_table
from casp_keras.logs.reader import DEFAULT_JOBS_PER_SESSION, Reader
from casp_keras.logs.rota.reading import read_rota
from casp_keras.logs.rota.rota import Rota
from casp_keras.logs.selection import check_choice_of_rows, choose_rows

_ROUNDS = 8
_RULES = [one.name for one in fields(Rules)]
# These doubts leave the columns and the sessions as they are. Any other means that a guess may be wrong.
_HARMLESS = ("replay-differs", "side-by-side", "default-ends", "booked-without-turnover")
_ESSENTIALS = {"duration", "start", "end", "booked", "session", "jobs_per_session"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LogCheck:
    """The result of `check_log`. To act on it: `Scheduler(**check.settings).fit(log, check.durations)`.

    Attributes:
        facts: What the log shows under the `settings`, by topic.
        settled: The findings that the settings take care of.
        findings: The findings that are left to the user.
        guessed: The names of the arguments that are guesses.
        settings: Arguments for a policy or for `compare`.
        durations: The columns that hold the durations, for `fit` or `compare` to read.
        is_borne_out: Whether the log supports the guesses. If not, settle the `findings` before using the settings.
    """

    facts: dict[str, str]
    settled: list[Finding]
    findings: list[Finding]
    guessed: list[str]
    settings: dict[str, Any]
    durations: DurationColumns
    is_borne_out: bool = True

    def __repr__(self) -> str:
        lines = [f"{topic}: {text}" for topic, text in self.facts.items()]
        lines += [finding.message for finding in (*self.settled, *self.findings)]
        guesses = f" ({', '.join(self.guessed)} are guesses)" if self.guessed else ""
        heading = "Settings" if self.is_borne_out else "The log does not bear out these settings"
        shown = {name: "..." if isinstance(one, pd.DataFrame) else one for name, one in self.settings.items()}
        return "\n".join([*lines, f"{heading}{guesses}: {shown}"])


def check_log(
    jobs: Any, duration: Hashable | None = None, *, unit: str | None = None, rules: Rules = NO_RULES, **columns: Any
) -> LogCheck:
    """Say what a log shows, and find the arguments under which a replay matches what it records.

    Where the log leaves open which column holds the durations, or their unit, a `CaspError` names the candidates.

    Args:
        jobs: A table or a file.
        duration: The column of durations, as numbers of the `unit`: "seconds", "minutes" or "hours".
        rules, columns: As in `Scheduler`, from `session` to `rota`. Columns that are not given are guessed.

    >>> from casp_keras import generate_clinic_log
    >>> check_log(generate_clinic_log()).settings["features"]
    ['visit', 'interpreter', 'age']
    """
    given = Reader(rules=rules, **columns)
    table = as_table(jobs, [*given.columns_of_log(), *as_names(duration)])
    rota = read_rota(given.rota, table)
    source, reader = _guess(table, given, duration, unit, rota)
    guessed = [name for name, value in _flat(reader).items() if value != _flat(given)[name]]
    if duration is None and source.duration is not None:
        guessed.append("duration")
    if unit is None and source.unit != "minutes":
        guessed.append("unit")

    settled: list[Finding] = []
    log, warnings, reader = _settle(table, source, replace(reader, rota=rota), settled)
    usefulness = Usefulness.of(log, [get_column(table, name).name for name in _taken(reader, source)])
    if given.features is None and usefulness.features:
        codes = [name for name in usefulness.features if name in usefulness.codes]
        categories = list(dict.fromkeys([*as_names(given.categories), *codes]))
        reader = replace(reader, features=usefulness.features, categories=categories or given.categories)
        guessed += ["features", "categories"] if codes else ["features"]
    # A column may tell the turnover, though not the duration.
    others = [name for name in usefulness.others if given.features is None and not holds_times(log.table[name])]
    if not rules.turnover and (differs := turnover_differs(log, [*as_names(reader.features), *others])):
        settled = [one for one in settled if one.kind != "turnover"] + [differs]
        features = list(dict.fromkeys([*as_names(reader.features), *differs.remedy["features"]]))
        guessed += ["features"] * (given.features is None and "features" not in guessed)
        log, warnings, reader = _settle(table, source, _with(reader, {**differs.remedy, "features": features}), settled)
    if given.history is None and (returning := usefulness.history(log)) is not None:
        reader = replace(reader, history=[returning])
        guessed.append("history")
    for message in warnings:
        warn(message)
    # Only a replay that matches the log shows that servers share one queue.
    has_guessed_queue = reader.rules.servers != rules.servers
    doubts = [one for one in log.findings if one.is_doubt and (has_guessed_queue or one.kind not in _HARMLESS)]
    defaults = vars(Reader())
    settings = {name: value for name, value in vars(reader).items() if value != defaults[name]}
    return LogCheck(
        facts=facts(log, usefulness, reader.seed),
        settled=settled,
        findings=list(log.findings),
        guessed=guessed,
        settings=settings if rota is None else settings | {"rota": given.rota},
        durations=source,
        is_borne_out=not doubts or not (has_guessed_queue or _ESSENTIALS & set(guessed)),
    )


def _guess(
    table: pd.DataFrame, given: Reader, duration: Hashable | None, unit: str | None, rota: Rota | None
) -> tuple[DurationColumns, Reader]:
    chosen, _ = choose_rows(table, given.keep, given.drop)
    rows = table[chosen] if chosen.any() else table
    guesser = Guesser(rows)
    roles = ("booked", "arrived", "start", "end")
    named = {role: get_column(table, name).name for role in roles if (name := getattr(given, role)) is not None}
    stated = DurationColumns(duration=duration, start=named.get("start"), end=named.get("end"))
    is_stated = duration is not None or {"start", "end"} <= named.keys()
    source = stated if is_stated else guesser.durations(named, unit)
    source = replace(source, unit=unit or source.unit)

    def guess(role: str, name: Hashable | None) -> None:
        if name is not None:
            named.setdefault(role, name)

    guess("start", guesser.start([*named.values(), source.duration]) if source.start is None else source.start)
    guess("end", source.end)
    # Rows that are cut into sessions by count may be of many servers. Only starts could bear their appointments out.
    if given.jobs_per_session is None or "start" in named:
        guess("booked", guesser.booked([*named.values(), source.duration], named.get("start")))
    if "booked" in named:
        guess("arrived", guesser.arrived(named.values(), named.get("start")))
    reader = replace(given, **named, features=as_names(given.features))
    if not as_names(given.session) and given.jobs_per_session is None:
        session = guesser.session(named.get("booked", named.get("start")), has_starts="start" in named)
        if session and rota is not None:
            own = rota.session_columns(table)
            session = [*(name for name in session if name not in own), *own]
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
                skipping = {"skip_bad_rows": True} if SKIP_HINT in str(error) else {}
                refusal = Finding("bad-rows", str(error), remedy=skipping)
                remedies = _untried([error.finding if isinstance(error, FindingError) else refusal], reader)
                if not remedies or not rounds_left:
                    raise
            else:
                remedies = _untried(log.findings, reader)
        if not remedies or not rounds_left:
            break
        for finding in remedies:
            reader = _with(reader, finding.remedy)
        settled += remedies
    messages = [finding.message for finding in log.findings]
    return log, [message for message in warnings if message not in messages], reader


def _untried(findings: Iterable[Finding], reader: Reader) -> list[Finding]:
    return [one for one in findings if _flat(_with(reader, one.remedy)) != _flat(reader)]


def _with(reader: Reader, remedy: Mapping[str, Any]) -> Reader:
    changes = {name: value for name, value in remedy.items() if name not in _RULES}
    if "drop" in remedy:
        before = check_choice_of_rows("drop", reader.drop)
        more = {name: list(dict.fromkeys([*before.get(name, ()), *values])) for name, values in remedy["drop"].items()}
        changes["drop"] = before | more
    rules = replace(reader.rules, **{name: value for name, value in remedy.items() if name in _RULES})
    return replace(reader, rules=rules, **changes)


def _flat(reader: Reader) -> dict[str, Any]:
    own = {name: value for name, value in vars(reader).items() if name not in ("rules", "rota")}
    return own | vars(reader.rules) | {"features": as_names(reader.features)}


def _taken(reader: Reader, source: DurationColumns) -> list[Hashable]:
    """List the columns with a role. Of the session's, only staff may be features too, so that rooms can be chosen."""
    session = [name for name in as_names(reader.session) if not is_named(name, "staff")]
    others = replace(reader, features=[], session=session, drop_repeats=None)
    return [*others.columns_of_log(), *source.names]
