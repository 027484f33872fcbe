"""Flags that several commands share."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from inspect import Parameter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from casp_keras.cli.groups import with_flags
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.rules import NO_RULES, RULES, Rules
from casp_keras.core.terms import ALL_DAY

if TYPE_CHECKING:
    import pandas as pd

    from casp_keras.logs.shards import Shards

_OTHER_COSTS = "Costs, if not the model's"
_ROOMS = "Rooms and servers"
_WAIT_COST = "Cost of a minute that one job waits."
_IDLE_COST = "Cost of a minute that the server is idle."
_OVERTIME_COST = "Cost of a minute past closing, or --session-length."
_SESSION_LENGTH = "When overtime begins."


class TimeUnit(StrEnum):
    seconds = "seconds"
    minutes = "minutes"
    hours = "hours"


def flag(panel: str, text: str, metavar: str | None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


LogFile = Annotated[
    Path, typer.Argument(metavar="LOG", help="Past jobs, one per row: CSV, TSV, Excel, JSON or Parquet.")
]
ModelFolder = Annotated[Path, typer.Argument(metavar="MODEL", help="A folder written by casp fit.")]
ListFile = Annotated[Path, typer.Option(metavar="FILE", help="The .csv, .tsv or .xlsx file to write.")]
Slot = Annotated[float | None, typer.Option(metavar="MINUTES", help="Book on this grid, in place of the model's.")]
Break = Annotated[
    list[str] | None,
    typer.Option(
        "--break", metavar="HH:MM-HH:MM", help="Book around this break, in place of the model's. Repeat for more."
    ),
]
Servers = Annotated[
    int | None, typer.Option(metavar="N", help="Book for so many servers with one queue, in place of the model's.")
]
Show = Annotated[str | None, typer.Option(metavar="COL,COL", help="Also print the list, with these columns.")]
Opens = Annotated[str | None, typer.Option(metavar="HH:MM", help="When each session opens.")]
Rota = Annotated[Path | None, typer.Option(metavar="FILE", help="Each session's hours, and the days off.")]
Reorder = Annotated[bool, typer.Option("--reorder", help="Choose the order of the jobs too.")]
Pinned = Annotated[str | None, typer.Option(metavar="COL", help="Marks the jobs that --reorder leaves in place.")]
Expect = Annotated[bool, typer.Option("--expect", help="Add the waits, finish and overtime to expect.")]
SessionEffects = Annotated[bool, typer.Option(help="Let durations depend on a job's position and its session's size.")]
TargetWait = Annotated[
    float | None, flag("Promise", "Each job's mean wait, or the wait that --target-share stay within.", "MINUTES")
]
TargetShare = Annotated[float | None, flag("Promise", "The share seen within --target-wait, such as 0.9.", "0..1")]
Seed = Annotated[int, typer.Option(help="One seed gives one result.", metavar="N")]


@dataclass(frozen=True, kw_only=True)
class CostFlags:
    wait_cost: Annotated[float, flag("Costs", _WAIT_COST, "NUMBER")] = 1.0
    idle_cost: Annotated[float, flag("Costs", _IDLE_COST, "NUMBER")] = 1.0
    overtime_cost: Annotated[float, flag("Costs", _OVERTIME_COST, "NUMBER")] = 0.0
    session_length: Annotated[float | None, flag("Costs", _SESSION_LENGTH, "MINUTES")] = None

    def read(self, *, has_closings: bool) -> Costs:
        return SessionCostFlags(**vars(self)).instead_of(Costs(), has_closings=has_closings)


def _rules(**other_help: str) -> Any:
    """Make a flag for each of `RULES`. Its parameter has a prefix, since a cost is called wait_cost too."""
    flags = []
    for name, rule in RULES.items():
        option = flag("Rules", other_help.get(name, rule.help), rule.metavar, f"--{rule.flag}")
        default = None if (off := getattr(NO_RULES, name)) == () else off  # Typer has None for an empty list.
        annotation = Annotated[rule.kind, option]  # type: ignore[name-defined]
        flags.append(Parameter(f"rule_{name}", Parameter.KEYWORD_ONLY, default=default, annotation=annotation))
    return with_flags(lambda **given: Rules(**{name: _as_number(given[f"rule_{name}"], name) for name in RULES}), flags)


def _as_number(value: Any, rule: str) -> Any:
    """Convert a flag that takes a number or a word."""
    with suppress(ValueError):
        return float(value) if RULES[rule].kind is str else value
    return value


RuleFlags = Annotated[Rules, _rules()]
EstimatedRuleFlags = Annotated[Rules, _rules(no_show="Each job's chance of not coming: 0.1, or 10%.")]


@dataclass(frozen=True, kw_only=True)
class SessionCostFlags:
    """Costs in place of the model's."""

    wait_cost: Annotated[float | None, flag(_OTHER_COSTS, _WAIT_COST, "NUMBER")] = None
    idle_cost: Annotated[float | None, flag(_OTHER_COSTS, _IDLE_COST, "NUMBER")] = None
    overtime_cost: Annotated[float | None, flag(_OTHER_COSTS, _OVERTIME_COST, "NUMBER")] = None
    session_length: Annotated[float | None, flag(_OTHER_COSTS, _SESSION_LENGTH, "MINUTES")] = None

    def instead_of(self, own: Costs, *, has_closings: bool) -> Costs:
        """Return the costs. An overtime cost needs no session length if the sessions have closing times."""
        given: dict[str, Any] = {"wait": self.wait_cost, "idle": self.idle_cost, "overtime": self.overtime_cost}
        given["session_length"] = self.session_length
        if has_closings and self.overtime_cost and (self.session_length, own.session_length) == (None, None):
            given["session_length"] = ALL_DAY
        return replace(own, **{name: value for name, value in given.items() if value is not None})


@dataclass(frozen=True, kw_only=True)
class ListCostFlags(SessionCostFlags):
    wait_cost_column: Annotated[str | None, flag(_OTHER_COSTS, RULES["wait_cost"].help, "COL")] = None

    def arguments(self, own: Costs, *, has_closings: bool) -> dict[str, Any]:
        """Return the cost arguments for `schedule`, `book` or `replan`, given the model's `own` costs."""
        return {"costs": self.instead_of(own, has_closings=has_closings), "wait_cost_column": self.wait_cost_column}


@dataclass(frozen=True, kw_only=True)
class CaseFlags:
    """The columns that tie a case down, named as the arguments of `schedule`, `plan` and `expect`."""

    allowed_rooms: Annotated[str | None, flag(_ROOMS, "A job's rooms: 2, or 1;3, or empty for any.", "COL")] = None
    needs: Annotated[str | None, flag(_ROOMS, "Who or what cannot be in two rooms at once.", "COL,COL")] = None
    earliest: Annotated[str | None, flag(_ROOMS, "The earliest time at which a job may start.", "COL")] = None
    latest: Annotated[str | None, flag(_ROOMS, "The latest time at which a job may start.", "COL")] = None

    @property
    def columns(self) -> list[str]:
        """The columns that are named, other than those of --needs, whose commas only a table can tell."""
        return [name for name in (self.allowed_rooms, self.earliest, self.latest) if name is not None]

    def arguments(self, table: "pd.DataFrame") -> dict[str, Any]:
        from casp_keras.files.cells.columns import split_names

        return asdict(self) | {"needs": split_names(table, self.needs or "")}


@dataclass(frozen=True, kw_only=True)
class RoomFlags(CaseFlags):
    rooms: Annotated[int | None, flag(_ROOMS, "Deal the jobs into so many rooms, each with its own list.", "N")] = None
    together: Annotated[str | None, flag(_ROOMS, "Jobs of one value, such as a surgeon, share a room.", "COL")] = None
    compare_servers: Annotated[
        bool, flag(_ROOMS, "Also show one server or room fewer, and one more.", None, "--compare-servers")
    ] = False

    @property
    def filled_in(self) -> str | None:
        """The room column if the command chooses the rooms, or else None. It then names no session."""
        from casp_keras.booking.appointments import ROOM

        return None if self.rooms is None else ROOM

    @property
    def columns(self) -> list[str]:
        return [*super().columns, *filter(None, [self.together])]


@dataclass(frozen=True, kw_only=True)
class FileFlags:
    """The flags that say how to read a file, where the file itself leaves that open."""

    sheet: Annotated[str | None, flag("File", "The workbook's sheet that holds the table.", "NAME")] = None
    encoding: Annotated[str | None, flag("File", "The code page of each text file that is not UTF-8.", "NAME")] = None
    decimal: Annotated[str | None, flag("File", "The decimal mark, for numbers such as 1,250.", ".|,")] = None
    date_order: Annotated[str | None, flag("File", "For dates such as 03/04/2025.", "dmy|mdy|ymd")] = None
    timezone: Annotated[str | None, flag("File", "For UTC times and clock changes: Europe/Zurich, say.", "NAME")] = None

    def read(self, path: Path, columns: Iterable[Hashable], diary: Path | None = None) -> "pd.DataFrame":
        """Read a table. The flags also hold for the `diary` that its rows are to be added to."""
        from casp_keras.files.formats.detection import binary_format
        from casp_keras.files.reading import read_table

        table = read_table(path, columns=columns, **asdict(self))
        has_text_diary = diary is not None and diary.suffix.lower() in (".csv", ".tsv")
        if self.encoding is not None and (path.is_dir() or binary_format(path)) and not has_text_diary:
            warn(f"--encoding has no effect, since {path} is no text file.")
        return table

    def shards(self, source: Path) -> "Shards":
        from casp_keras.datasets.records import record_blocks
        from casp_keras.files.conventions import Conventions
        from casp_keras.logs.shards import Shards

        if (self.sheet, self.encoding) != (None, None):
            raise CaspError("Shards have neither sheets nor a code page. Leave out --sheet and --encoding.")
        conventions = Conventions(decimal=self.decimal, date_order=self.date_order, timezone=self.timezone)
        return replace(Shards.find(source, record_blocks), conventions=conventions.checked())
