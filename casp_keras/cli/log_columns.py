"""The flags that describe a log, and the arguments of a policy that they stand for."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from casp_keras.cli.options import FileFlags, Rota, TimeUnit, flag
from casp_keras.core.errors import CaspError, warn
from casp_keras.core.rules import Rules

if TYPE_CHECKING:
    import pandas as pd

    from casp_keras.logs.log import DurationColumns
    from casp_keras.policies.base import Policy

_IMAGES = ("image", "label", "image_size", "image_window", "image_passes")
_SINGLES = ("order", "booked", "arrived", "start", "end", "drop_repeats", "date")
_LISTS = ("session", "features", "categories", "text", "history")
_SAY_HOW_LONG = "Say how long the jobs took: give either --duration, or both --start and --end."
_SAY_WHICH = "Say which jobs belong together: give either --session or --jobs-per-session."


def _column(text: str, metavar: str = "COL") -> Any:
    return flag("Columns", text, metavar)


_Unit = Annotated[TimeUnit | None, flag("Columns", "The unit of numbers in --duration; minutes by default.", None)]


@dataclass(frozen=True, kw_only=True)
class LogColumns:
    """The flags that name a log's columns and choose its rows."""

    duration: Annotated[str | None, _column("How long each job took: a number, H:MM or H:MM:SS.")] = None
    unit: _Unit = None
    start: Annotated[str | None, _column("When each job began. With --end, it replaces --duration.")] = None
    end: Annotated[str | None, _column("When each job ended.")] = None
    session: Annotated[str | None, _column("What names a session. A timestamp counts by its date.", "COL[,COL]")] = None
    jobs_per_session: Annotated[int | None, _column("For a log without sessions: how many rows make one.", "N")] = None
    order: Annotated[
        str | None, _column("What orders a session's jobs. By default the rows do, unless they run against its times.")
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
    walk_ins: Annotated[bool, flag("Columns", "Those who came without a --booked time are walk-ins.", None)] = False
    rota: Rota = None
    history: Annotated[
        str | None, flag("History", "Learn from earlier jobs with the same value, such as the patient.", "COL,COL")
    ] = None
    date: Annotated[str | None, flag("History", "Each job's day, so that recent jobs count for more.", "COL")] = None
    lead: Annotated[int, flag("History", "How many days before a job its time is set.", "DAYS")] = 1
    keep: Annotated[list[str] | None, flag("Rows", "Use only the rows with one of these values.", "COL=V,V")] = None
    drop: Annotated[list[str] | None, flag("Rows", "Leave out the rows with one of these values.", "COL=V,V")] = None
    drop_repeats: Annotated[
        str | None, flag("Rows", "Count rows once if they share this column, their session, times and duration.", "COL")
    ] = None
    skip_bad_rows: Annotated[
        bool, flag("Rows", "Leave out rows with no usable duration, session or order.", None, "--skip-bad-rows")
    ] = False
    image: Annotated[
        str | None, flag("Images", "Paths of PNG, JPEG or DICOM files, relative to the table's folder.", "COL")
    ] = None
    label: Annotated[str | None, flag("Images", "What each image shows. It is used in training only.", "COL")] = None
    image_size: Annotated[int, flag("Images", "Images are scaled to a square of this side.", "PIXELS")] = 50
    image_window: Annotated[str | None, flag("Images", "DICOM values of black and white.", "LOW,HIGH")] = None
    image_passes: Annotated[int | None, flag("Images", "How often training sees each image.", "N")] = None

    def check_together(self) -> None:
        """Refuse flags that contradict each other."""
        if self.duration is not None and (self.end is not None or self.start == self.duration):
            raise CaspError(_SAY_HOW_LONG)
        if self.session is not None and self.jobs_per_session is not None:
            raise CaspError(_SAY_WHICH)
        if self.unit is not None and self.end is not None and self.booked is None:
            warn("--unit has no effect, since the durations are the time from --start to --end.")
        if self.image is None and (self.label, self.image_window, self.image_passes) != (None, None, None):
            raise CaspError("--label, --image-window and --image-passes are about images. Give --image too.")

    def check_complete(self) -> None:
        """Refuse flags that contradict each other, or that leave out the durations or the sessions."""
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
        """Return the log's table, and the arguments that tell a policy its columns."""
        table = file.read(path, self.names(rules))
        return table, self.arguments(table, rules)

    def names(self, rules: Rules) -> list[str]:
        """Return every column name that the flags may mean. They serve to find the table in its file."""
        from casp_keras.files.cells.columns import possible_names
        from casp_keras.logs.selection import names_in_choice

        listed = [name for option in _LISTS for name in possible_names(getattr(self, option) or "")]
        chosen_by = [name for text in (*(self.keep or ()), *(self.drop or ())) for name in names_in_choice(text)]
        return [*self._singles(rules), *listed, *chosen_by]

    def arguments(self, table: "pd.DataFrame", rules: Rules) -> dict[str, Any]:
        from casp_keras.files.images.windows import check_window

        images = {name: getattr(self, name) for name in _IMAGES}
        images["image_window"] = self.image_window and check_window(self.image_window.split(","))
        return self.of_log(table, rules) | images

    def of_log(self, table: "pd.DataFrame", rules: Rules) -> dict[str, Any]:
        """Return the arguments that describe the log and that all policies take, so none about images."""
        from casp_keras.files.cells.columns import get_column, split_names
        from casp_keras.logs.selection import split_choice

        for name in self._singles(rules):
            get_column(table, name)
        names = {option: split_names(table, getattr(self, option) or "") for option in _LISTS}
        arguments = {
            name: getattr(self, name) for name in (*_SINGLES, "jobs_per_session", "skip_bad_rows", "walk_ins", "rota")
        } | names
        arguments["history"] = names["history"] or None
        arguments["lead"] = self.lead
        arguments["session"] = names["session"] or None
        arguments["text"] = names["text"] or None
        arguments["features"] = list(dict.fromkeys(names["features"] + names["categories"]))
        arguments |= {name: split_choice(table, getattr(self, name) or ()) for name in ("keep", "drop")}
        return arguments | {"rules": rules}

    def of_images(self) -> dict[str, Any]:
        """Return the image flags that differ from their defaults."""
        return {name: getattr(self, name) for name in _IMAGES if getattr(self, name) != getattr(LogColumns, name)}

    def _singles(self, rules: Rules) -> list[str]:
        names = (getattr(self, option) for option in ("duration", *_SINGLES, "image", "label"))
        return [*filter(None, names), *rules.per_job.values()]


@dataclass(frozen=True, kw_only=True)
class NewerDurations:
    """The flags for a newer log whose durations are not where the model's log had them."""

    duration: Annotated[str | None, _column("How long each job took, if not where the model's log had it.")] = None
    unit: _Unit = None

    def __post_init__(self) -> None:
        if self.unit is not None and self.duration is None:
            raise CaspError("--unit is the unit of the numbers in --duration. Give --duration too.")

    def read(self, log: Path, policy: "Policy", file: FileFlags) -> tuple["pd.DataFrame", "DurationColumns | None"]:
        """Return the log's table, and the columns of its durations if the flags name them."""
        given = None if self.duration is None else LogColumns(**vars(self)).durations
        source = given or policy.duration_source_
        columns = [*policy.reader(as_fitted=True).columns_of_log(), *(source.names if source else ())]
        return file.read(log, columns), given
