"""Flags that several commands share, and the log that they describe."""

import functools
import inspect
from collections.abc import Callable, Hashable, Iterable
from dataclasses import asdict, dataclass, is_dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import Rules

if TYPE_CHECKING:
    import pandas as pd

    from casp_keras.logs.log import DurationColumns
    from casp_keras.logs.shards import Shards

_IMAGES = ("image", "label", "image_size", "image_window", "image_passes")
_SINGLES = ("order", "booked", "arrived", "start", "end", "drop_repeats")
_LISTS = ("session", "features", "categories", "text")
_OTHER_COSTS = "Costs, if not the model's"
_WAIT_COST, _IDLE_COST = "Cost of a minute that one job waits.", "Cost of a minute that the server is idle."
_OVERTIME_COST, _SESSION_LENGTH = "Cost of a minute past --session-length.", "When overtime begins."
_WAIT_COST_COLUMN = "A job's own --wait-cost, where filled in."
_SAY_HOW_LONG = "Say how long the jobs took: give either --duration, or both --start and --end."
_SAY_WHICH = "Say which jobs belong together: give either --session or --jobs-per-session."


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each field of a dataclass parameter as a flag of its own, since it has no shared groups."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: one.annotation for name, one in own.items() if is_dataclass(one.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(**flags: Any) -> None:
        built = {name: group(**{flag: flags.pop(flag) for flag in members[name]}) for name, group in groups.items()}
        command(**flags, **built)

    flat = [flag for name, one in own.items() for flag in members.get(name, {name: one}).values()]
    run.__signature__ = inspect.Signature([flag.replace(kind=flag.KEYWORD_ONLY) for flag in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flat}
    return run


class TimeUnit(StrEnum):
    seconds = "seconds"
    minutes = "minutes"
    hours = "hours"


def _flag(panel: str, text: str, metavar: str | None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def _column(text: str, metavar: str = "COL") -> Any:
    return _flag("Columns", text, metavar)


LogFile = Annotated[
    Path, typer.Argument(metavar="LOG", help="Past jobs, one per row: CSV, TSV, Excel, JSON or Parquet.")
]
ModelFolder = Annotated[Path, typer.Argument(metavar="MODEL", help="A folder written by casp fit.")]
ListFile = Annotated[Path, typer.Option(metavar="FILE", help="The .csv, .tsv or .xlsx file to write.")]
Slot = Annotated[float | None, typer.Option(metavar="MINUTES", help="Book on this grid, whatever the model's is.")]
Break = Annotated[
    list[str] | None, typer.Option("--break", metavar="HH:MM-HH:MM", help="Book around this, whatever the model's are.")
]
Show = Annotated[str | None, typer.Option(metavar="COL,COL", help="Also print the list, with these columns.")]
Opens = Annotated[str | None, typer.Option(metavar="HH:MM", help="When each session opens.")]
Reorder = Annotated[bool, typer.Option("--reorder", help="Choose the order of the jobs too.")]
Pinned = Annotated[str | None, typer.Option(metavar="COL", help="Marks the jobs that --reorder leaves in place.")]
Expect = Annotated[bool, typer.Option("--expect", help="Add the waits, finish and overtime to expect.")]
SessionEffects = Annotated[bool, typer.Option(help="Let durations depend on a job's position and its session's size.")]
Seed = Annotated[int, typer.Option(help="One seed gives one result.", metavar="N")]


@dataclass(frozen=True, kw_only=True)
class CostFlags:
    wait_cost: Annotated[float, _flag("Costs", _WAIT_COST, "NUMBER")] = 1.0
    idle_cost: Annotated[float, _flag("Costs", _IDLE_COST, "NUMBER")] = 1.0
    overtime_cost: Annotated[float, _flag("Costs", _OVERTIME_COST, "NUMBER")] = 0.0
    session_length: Annotated[float | None, _flag("Costs", _SESSION_LENGTH, "MINUTES")] = None

    def checked(self) -> Costs:
        return Costs(self.wait_cost, self.idle_cost, overtime=self.overtime_cost, session_length=self.session_length)


@dataclass(frozen=True, kw_only=True)
class ListCostFlags:
    """Costs for one list, in place of the model's."""

    wait_cost: Annotated[float | None, _flag(_OTHER_COSTS, _WAIT_COST, "NUMBER")] = None
    idle_cost: Annotated[float | None, _flag(_OTHER_COSTS, _IDLE_COST, "NUMBER")] = None
    overtime_cost: Annotated[float | None, _flag(_OTHER_COSTS, _OVERTIME_COST, "NUMBER")] = None
    session_length: Annotated[float | None, _flag(_OTHER_COSTS, _SESSION_LENGTH, "MINUTES")] = None
    wait_cost_column: Annotated[str | None, _flag(_OTHER_COSTS, _WAIT_COST_COLUMN, "COL")] = None

    def arguments(self, own: Costs) -> dict[str, Any]:
        """For `schedule` or `replan` of a model with its `own` costs."""
        given: dict[str, Any] = {"wait": self.wait_cost, "idle": self.idle_cost, "overtime": self.overtime_cost}
        given["session_length"] = self.session_length
        costs = replace(own, **{name: value for name, value in given.items() if value is not None})
        return {"costs": costs, "wait_cost_column": self.wait_cost_column}


@dataclass(frozen=True, kw_only=True)
class RuleFlags:
    no_show: Annotated[str | None, _flag("Rules", "Marks the jobs that did not come.", "COL")] = None
    wait_cost_column: Annotated[str | None, _flag("Rules", _WAIT_COST_COLUMN, "COL")] = None
    turnover: Annotated[float, _flag("Rules", "Time between two jobs, which is not idle time.", "MINUTES")] = 0.0
    slot: Annotated[float | None, _flag("Rules", "Start times are multiples of this.", "MINUTES")] = None
    breaks: Annotated[
        list[str] | None,
        _flag("Rules", "A time of day without appointments. Repeat for more.", "HH:MM-HH:MM", "--break"),
    ] = None
    servers: Annotated[int, _flag("Rules", "How many jobs are served at once, from one queue.", "N")] = 1

    def checked(self) -> Rules:
        return Rules(
            no_show=self.no_show,
            wait_cost=self.wait_cost_column,
            turnover=self.turnover,
            slot=self.slot,
            breaks=self.breaks or (),
            servers=self.servers,
        )


@dataclass(frozen=True, kw_only=True)
class EstimatedRuleFlags(RuleFlags):
    no_show: Annotated[str | None, _flag("Rules", "Each job's chance of not coming: 0.1, or 10%.", "COL")] = None


@dataclass(frozen=True, kw_only=True)
class FileFlags:
    """What a file may leave open."""

    sheet: Annotated[str | None, _flag("File", "The workbook's sheet that holds the table.", "NAME")] = None
    encoding: Annotated[str | None, _flag("File", "The code page of a file that is not UTF-8.", "NAME")] = None
    decimal: Annotated[str | None, _flag("File", "The decimal mark, for numbers such as 1,250.", ".|,")] = None
    date_order: Annotated[str | None, _flag("File", "For dates such as 03/04/2025.", "dmy|mdy|ymd")] = None
    timezone: Annotated[str | None, _flag("File", "For UTC times and clock changes: Europe/Zurich, say.", "NAME")] = (
        None
    )

    def read(self, path: Path, columns: Iterable[Hashable]) -> "pd.DataFrame":
        from casp_keras.files.reading import read_table

        return read_table(path, columns=columns, **asdict(self))

    def shards(self, source: Path) -> "Shards":
        from casp_keras.files.conventions import Conventions
        from casp_keras.logs.shards import Shards

        if (self.sheet, self.encoding) != (None, None):
            raise CaspError("Shards have neither sheets nor a code page. Leave out --sheet and --encoding.")
        conventions = Conventions(decimal=self.decimal, date_order=self.date_order, timezone=self.timezone)
        return replace(Shards.find(source), conventions=conventions)


@dataclass(frozen=True, kw_only=True)
class LogColumns:
    """The flags that name a log's columns and choose its rows."""

    duration: Annotated[str | None, _column("How long each job took: a number, H:MM or H:MM:SS.")] = None
    unit: Annotated[
        TimeUnit | None, _flag("Columns", "The unit of numbers in --duration; minutes by default.", None)
    ] = None
    start: Annotated[str | None, _column("When each job began. With --end, it replaces --duration.")] = None
    end: Annotated[str | None, _column("When each job ended.")] = None
    session: Annotated[str | None, _column("What names a session. A timestamp counts by its date.", "COL[,COL]")] = None
    jobs_per_session: Annotated[int | None, _column("For a log without sessions: how many rows make one.", "N")] = None
    order: Annotated[
        str | None, _column("What orders a session's jobs. By default the rows do, unless its times differ.")
    ] = None
    features: Annotated[str | None, _column("What is known at booking. No other column is used.", "COL,COL")] = None
    categories: Annotated[str | None, _column("Features that are codes, though they look like numbers.", "COL,COL")] = (
        None
    )
    text: Annotated[str | None, _column("Features to read by their words, such as a procedure's name.", "COL,COL")] = (
        None
    )
    booked: Annotated[str | None, _column("What was really booked: allowances in --unit, or appointment times.")] = None
    arrived: Annotated[str | None, _column("When each job arrived. It needs --booked times.")] = None
    keep: Annotated[list[str] | None, _flag("Rows", "Use only the rows with one of these values.", "COL=V,V")] = None
    drop: Annotated[list[str] | None, _flag("Rows", "Leave out the rows with one of these values.", "COL=V,V")] = None
    drop_repeats: Annotated[
        str | None, _flag("Rows", "Count rows once that agree in this, and in session, times and duration.", "COL")
    ] = None
    skip_bad_rows: Annotated[
        bool, _flag("Rows", "Leave out rows with no usable duration, session or order.", None, "--skip-bad-rows")
    ] = False
    image: Annotated[str | None, _flag("Images", "Paths of PNG, JPEG or DICOM files, from the table.", "COL")] = None
    label: Annotated[str | None, _flag("Images", "What each image shows. It is used in training only.", "COL")] = None
    image_size: Annotated[int, _flag("Images", "Images are scaled to a square of this side.", "PIXELS")] = 50
    image_window: Annotated[str | None, _flag("Images", "DICOM values of black and white.", "LOW,HIGH")] = None
    image_passes: Annotated[int | None, _flag("Images", "How often training sees each image.", "N")] = None

    def check_together(self) -> None:
        """Refuse flags that contradict each other."""
        if self.duration is not None and (self.end is not None or self.start == self.duration):
            raise CaspError(_SAY_HOW_LONG)
        if self.session is not None and self.jobs_per_session is not None:
            raise CaspError(_SAY_WHICH)
        if self.image is None and (self.label, self.image_window, self.image_passes) != (None, None, None):
            raise CaspError("--label, --image-window and --image-passes are about images. Give --image too.")

    def check_complete(self) -> None:
        """Also refuse flags that leave out the durations or the sessions."""
        self.check_together()
        if self.duration is None and None in (self.start, self.end):
            raise CaspError(f"{_SAY_HOW_LONG} casp check proposes the columns.")
        if self.session is None and self.jobs_per_session is None:
            raise CaspError(f"{_SAY_WHICH} casp check proposes the columns.")

    @property
    def durations(self) -> "DurationColumns":
        from casp_keras.logs.log import DurationColumns

        return DurationColumns(
            duration=self.duration, unit=str(self.unit or TimeUnit.minutes), start=self.start, end=self.end
        )

    def read(self, path: Path, file: FileFlags, rules: Rules) -> tuple["pd.DataFrame", dict[str, Any]]:
        """The log's table, and the arguments that tell a policy its columns."""
        table = file.read(path, self.names(rules))
        return table, self.arguments(table, rules)

    def names(self, rules: Rules) -> list[str]:
        """Every column that the flags may mean, by which the table is found in its file."""
        from casp_keras.files.cells.columns import possible_names
        from casp_keras.logs.selection import names_in_choice

        listed = [name for flag in _LISTS for name in possible_names(getattr(self, flag) or "")]
        chosen_by = [name for text in (*(self.keep or ()), *(self.drop or ())) for name in names_in_choice(text)]
        return [*self._singles(rules), *listed, *chosen_by]

    def arguments(self, table: "pd.DataFrame", rules: Rules) -> dict[str, Any]:
        from casp_keras.files.images.windows import check_window

        images = {name: getattr(self, name) for name in _IMAGES}
        images["image_window"] = self.image_window and check_window(self.image_window.split(","))
        return self.of_log(table, rules) | images

    def of_log(self, table: "pd.DataFrame", rules: Rules) -> dict[str, Any]:
        """The arguments that all policies have."""
        from casp_keras.files.cells.columns import get_column, split_names
        from casp_keras.logs.selection import split_choice

        for name in self._singles(rules):
            get_column(table, name)
        names = {flag: split_names(table, getattr(self, flag) or "") for flag in _LISTS}
        arguments = {name: getattr(self, name) for name in (*_SINGLES, "jobs_per_session", "skip_bad_rows")} | names
        arguments["session"] = names["session"] or None
        arguments["text"] = names["text"] or None
        arguments["features"] = list(dict.fromkeys(names["features"] + names["categories"]))
        arguments |= {name: split_choice(table, getattr(self, name) or ()) for name in ("keep", "drop")}
        return arguments | {"rules": rules}

    def of_images(self) -> dict[str, Any]:
        """The image flags that were given."""
        return {name: getattr(self, name) for name in _IMAGES if getattr(self, name) != getattr(LogColumns, name)}

    def _singles(self, rules: Rules) -> list[str]:
        names = (getattr(self, flag) for flag in ("duration", *_SINGLES, "image", "label"))
        return [*filter(None, names), *rules.per_job.values()]
