"""`casp demo`."""

from pathlib import Path
from typing import Annotated

import typer

from casp_keras.cli.commands.fit import fit_and_save
from casp_keras.cli.lists import write_schedule
from casp_keras.cli.log_columns import LogColumns
from casp_keras.cli.messages import say, show_table
from casp_keras.cli.options import FileFlags
from casp_keras.cli.outputs import check_table_output
from casp_keras.core.errors import CaspError
from casp_keras.core.shell import quote

_FEATURES = "visit,age,interpreter"
_OPENS = "08:00"


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to leave the example.")] = Path("casp-demo"),
) -> None:
    """Generate a clinic's log, learn from it and book a morning. Needs no file."""
    import pandas as pd

    from casp_keras.datasets.clinic import generate_clinic_log
    from casp_keras.files.reading import read_table
    from casp_keras.files.writing import write_table

    log_file = out / "log.csv"
    jobs_file = out / "tomorrow.csv"
    model = out / "model"
    generated = generate_clinic_log(201)
    is_tomorrow = generated["date"] == generated["date"].iloc[-1]
    tomorrow = generated[is_tomorrow].drop(columns="minutes")
    by_visit = generated[~is_tomorrow].groupby("visit")["minutes"].agg(["mean", "std"]).round().astype(int)
    examples: dict[Path, pd.DataFrame] = {
        log_file: generated[~is_tomorrow],
        jobs_file: tomorrow,
        out / "estimates.csv": tomorrow[["patient", "visit"]].join(by_visit, on="visit"),
    }
    check_table_output(out / "schedule.csv", is_schedule=True)
    for path, table in examples.items():
        if path.exists() and read_table(path).to_numpy().tolist() != table.astype(str).to_numpy().tolist():
            raise CaspError(f"The demo replaces only its own files, but {path} differs. Choose another --out.")
    for path, table in examples.items():
        write_table(table, path)

    say("Generated the log of a made-up clinic. Learning from it:")
    columns = LogColumns(duration="minutes", session="date", features=_FEATURES)
    booked = fit_and_save(log_file, columns, FileFlags(), model, "ieo").schedule(tomorrow, opens=_OPENS)
    write_schedule(booked, booked.columns, out / "schedule.csv")

    say("\nTomorrow's appointments:")
    shown = booked[["appointment", "patient", "visit", "interpreter", "age", "allowance"]]
    show_table([*shown.columns[:-1], "allowance (min)"], shown.itertuples(index=False), text_columns=4)
    say("\nThese two commands do the same. Change them to suit your own log:")
    flags = ["--duration", "minutes", "--session", "date", "--features", _FEATURES]
    for command in (
        ["fit", log_file, *flags, "--out", model],
        ["schedule", model, jobs_file, "--opens", _OPENS, "--out", out / "schedule.csv"],
    ):
        say(f"  casp {quote(*command)}")
