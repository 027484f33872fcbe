"""`casp update`."""

from pathlib import Path
from typing import Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.log_columns import NewerDurations
from casp_keras.cli.messages import count, say
from casp_keras.core.errors import CaspError


@with_flag_groups
def update(
    model: options.ModelFolder,
    log: Annotated[
        Path | None, typer.Argument(metavar="[LOG]", help="Newer jobs, with the columns of the model's log.")
    ] = None,
    forget: Annotated[
        list[str] | None, typer.Option(metavar="COL=VALUE", help="Erase this person from the model's history.")
    ] = None,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Leave out rows with no usable duration, such as coming bookings.")
    ] = False,
    *,
    durations: NewerDurations,
    file: options.FileFlags,
) -> None:
    """Take newer jobs into a model's history, without a new fit. Jobs that it has already count once."""
    if log is None and not forget:
        raise CaspError("An update takes in a LOG, or erases somebody with --forget. Give either.")
    people: dict[str, list[str]] = {}
    for text in forget or ():
        column, is_split, value = text.partition("=")
        if not is_split:
            raise CaspError("--forget names a column and a value, as in --forget patient=P123. Add the column.")
        people.setdefault(column.strip(), []).append(value)

    from casp_keras.storage.folders import updating

    with updating(model) as policy:
        before = policy.memory()
        policy.skip_bad_rows |= skip_bad_rows
        table, source = (None, None) if log is None else durations.read(log, policy, file)
        after = policy.partial_fit(table, source, forget=people).memory()
    if log is not None:
        new = len(after) - len(before)
        say(f"Took in {count(new, 'new job')} from {log}." if new else f"The model already has all jobs in {log}.")
    if erased := after.forgotten - before.forgotten:
        say(f"Erased {count(erased, 'job')} from {model}. Copies of that folder still have them.")
