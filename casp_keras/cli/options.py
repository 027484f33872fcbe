"""Flags that several commands share, and the log that they describe."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from casp_keras.core.errors import CaspError

if TYPE_CHECKING:
    import pandas as pd


class TimeUnit(StrEnum):
    seconds = "seconds"
    minutes = "minutes"
    hours = "hours"


def _column(text: str, metavar: str = "COL") -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Columns", show_default=False)


def _image(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Images")


def _cost(text: str, metavar: str = "NUMBER") -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Costs")


LogFile = Annotated[Path, typer.Argument(metavar="LOG", help="Past jobs, one per row.")]
ModelFolder = Annotated[Path, typer.Argument(metavar="MODEL", help="A folder written by casp fit.")]
Duration = Annotated[str | None, _column("How long each job took.")]
Unit = Annotated[TimeUnit, typer.Option(help="The unit of --duration.", rich_help_panel="Columns")]
Start = Annotated[str | None, _column("When each job began; with --end, in place of --duration.")]
End = Annotated[str | None, _column("When each job ended.")]
Session = Annotated[str | None, _column("What names a session. A timestamp counts by its date.", "COL[,COL]")]
JobsPerSession = Annotated[int | None, _column("For a log without sessions: how many rows make one.", "N")]
Order = Annotated[str | None, _column("What orders a session's jobs. By default the rows do.")]
Features = Annotated[str | None, _column("What is known at booking. No other column is used.", "COL,COL")]
Sheet = Annotated[str | None, _column("The workbook's sheet that holds the table.", "NAME")]
Image = Annotated[str | None, _image("Paths of PNG, JPEG or DICOM files, relative to the table.", "COL")]
Label = Annotated[str | None, _image("What each image shows. It is used in training only.", "COL")]
ImageSize = Annotated[int, _image("Images are scaled to a square of this side.", "PIXELS")]
ImageWindow = Annotated[str | None, _image("DICOM values of black and white. For CT: -1000,400.", "LOW,HIGH")]
ImagePasses = Annotated[int | None, _image("How often training sees each image. Fewer is quicker.", "N")]
WaitCost = Annotated[float, _cost("Cost of a minute that one job waits.")]
IdleCost = Annotated[float, _cost("Cost of a minute that the server is idle.")]
OvertimeCost = Annotated[float, _cost("Cost of a minute past --session-length.")]
SessionLength = Annotated[float | None, _cost("When overtime begins.", "MINUTES")]
SessionEffects = Annotated[bool, typer.Option(help="Let durations depend on a job's position and its session's size.")]
Booked = Annotated[str | None, _column("What was really booked: allowances in --unit, or appointment times.")]
Seed = Annotated[int, typer.Option(help="One seed gives one result.", metavar="N")]


@dataclass(frozen=True, kw_only=True)
class LogColumns:
    """The column flags, checked against each other."""

    duration: str | None = None
    unit: TimeUnit = TimeUnit.minutes
    start: str | None = None
    end: str | None = None
    session: str | None = None
    jobs_per_session: int | None = None
    order: str | None = None
    features: str | None = None
    sheet: str | None = None
    image: str | None = None
    label: str | None = None
    image_size: int = 50
    image_window: str | None = None
    image_passes: int | None = None

    def __post_init__(self) -> None:
        given = [flag is not None for flag in (self.duration, self.start, self.end)]
        if given not in ([True, False, False], [False, True, True]):
            raise CaspError("Say how long the jobs took: give either --duration, or both --start and --end.")
        if (self.session is None) == (self.jobs_per_session is None):
            raise CaspError("Say which jobs belong together: give either --session or --jobs-per-session.")
        if self.image is None and (self.label, self.image_window, self.image_passes) != (None, None, None):
            raise CaspError("--label, --image-window and --image-passes are about images. Give --image too.")

    @classmethod
    def among(cls, flags: Mapping[str, Any]) -> LogColumns:
        """Pick the column flags out of all of a command's."""
        return cls(**{field.name: flags[field.name] for field in fields(cls)})

    def read(self, path: Path) -> tuple[pd.DataFrame, pd.Series, dict[str, Any]]:
        """The log's table, its durations in minutes, and the arguments that tell a policy its columns."""
        import pandas as pd

        from casp_keras.data.cells import get_column, split_names
        from casp_keras.data.durations import durations_between, read_durations
        from casp_keras.data.pixels import check_window
        from casp_keras.data.reading import read_table

        table = read_table(path, sheet=self.sheet)
        if self.duration is None:
            answer = get_column(table, self.end)
            minutes = durations_between(get_column(table, self.start), answer)
        else:
            answer = get_column(table, self.duration)
            minutes = read_durations(answer, self.unit)
        columns = {
            "session": None if self.session is None else split_names(table, self.session),
            "jobs_per_session": self.jobs_per_session,
            "order": self.order,
            "features": split_names(table, self.features) if self.features else [],
            "image_window": self.image_window and check_window(self.image_window.split(",")),
            **{name: getattr(self, name) for name in ("image", "label", "image_size", "image_passes")},
        }
        return table, pd.Series(minutes, index=table.index, name=answer.name), columns
