"""`casp demo`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from casp_keras.cli.commands.fit import fit_and_save
from casp_keras.cli.config import as_toml, check_replaceable
from casp_keras.cli.lists import write_schedule
from casp_keras.cli.log_columns import LogColumns
from casp_keras.cli.messages import count, say, show_table
from casp_keras.cli.options import CostFlags, FileFlags
from casp_keras.cli.outputs import check_table_output
from casp_keras.core.errors import CaspError
from casp_keras.core.shell import quote

_SESSION = ["date", "doctor", "part"]
# Each flag's value, and its comment in the file of settings.
_SETTINGS: dict[str, tuple[Any, str]] = {
    "duration": ("minutes", "How long each visit took."),
    "session": (",".join(_SESSION), "One doctor's morning or afternoon."),
    "features": ("visit,age,interpreter", "What is known at booking."),
    "booked": ("booked", "The appointment times that were given."),
    "arrived": ("arrived", "When each patient came."),
    "start": ("began", "When each was seen."),
    "walk-ins": (True, "Those who came without an appointment."),
    "rota": ("rota.csv", "Each session's hours, and the days off. The path counts from this file."),
    "overtime-cost": (3, "A minute after closing costs as much as three of waiting, or of idling."),
}


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to leave the example.")] = Path("casp-demo"),
) -> None:
    """Generate a practice's log and rota, learn from them and book a week. Needs no file."""
    from casp_keras.datasets.practice import generate_practice
    from casp_keras.files.reading import read_table
    from casp_keras.files.writing import write_table

    log, week, rota = generate_practice()
    morning = week[(week[_SESSION] == week[_SESSION].iloc[0]).all(axis=1)]
    by_visit = log.groupby("visit")["minutes"].agg(["mean", "std"]).round().astype(int)
    examples = {
        out / "log.csv": log,
        out / "rota.csv": rota,
        out / "week.csv": week,
        out / "tomorrow.csv": morning,
        out / "estimates.csv": morning[["patient", "visit"]].join(by_visit, on="visit"),
    }
    config = out / "casp.toml"
    check_table_output(out / "schedule.csv", is_schedule=True)
    check_replaceable(config)
    for path, table in examples.items():
        if path.exists() and read_table(path).fillna("").to_numpy().tolist() != table.astype(str).to_numpy().tolist():
            raise CaspError(f"The demo replaces only its own files, but {path} differs. Choose another --out.")
    for path, table in examples.items():
        write_table(table, path)
    values, comments = ({key: both[part] for key, both in _SETTINGS.items()} for part in (0, 1))
    config.write_text(as_toml(values, comments), encoding="utf-8")

    say("Generated the log and the rota of a made-up practice. Learning from them:")
    flags: dict[str, Any] = {key.replace("-", "_"): value for key, value in values.items()}
    costs = CostFlags(overtime_cost=flags.pop("overtime_cost")).read(has_closings=True)
    flags["rota"] = out / flags["rota"]
    columns = LogColumns(**flags)
    booked = fit_and_save(out / "log.csv", columns, FileFlags(), out / "model", "ieo", costs=costs).schedule(week)
    write_schedule(booked, booked.columns, out / "schedule.csv")

    say(f"\nBooked {count(len(week), 'patient')} into the next week. Its first session is Monday morning:")
    shown = booked.loc[morning.index, ["appointment", "patient", "visit", "interpreter", "age", "allowance"]]
    show_table([*shown.columns[:-1], "allowance (min)"], shown.itertuples(index=False), text_columns=4)
    say("\nThese two commands do the same. Change the files to suit your own practice:")
    for command in (
        ["fit", out / "log.csv", "--config", config, "--out", out / "model"],
        ["schedule", out / "model", out / "week.csv", "--config", config, "--out", out / "schedule.csv"],
    ):
        say(f"  casp {quote(*command)}")
