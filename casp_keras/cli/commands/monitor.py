"""`casp monitor`."""

from pathlib import Path
from typing import Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.messages import say, show_table
from casp_keras.cli.reports import check_outputs, write_outputs
from casp_keras.core.errors import CaspError
from casp_keras.core.promise import Promise

# Exit code 1 is bad input, and 2 a wrong flag.
_EXIT_IF_STALE = 3


@with_flag_groups
def monitor(
    model: options.ModelFolder,
    log: Annotated[Path, typer.Argument(metavar="LOG", help="Jobs since the fit, with the columns of its log.")],
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page of plots over time.")] = None,
    json_file: Annotated[
        Path | None, typer.Option("--json", metavar="FILE", help="Write the checks and the verdict.")
    ] = None,
    target_wait: options.TargetWait = None,
    target_share: options.TargetShare = None,
    duration: Annotated[
        str | None, options.flag("Columns", "How long each job took, if not where the model's log had it.", "COL")
    ] = None,
    unit: Annotated[
        options.TimeUnit | None, options.flag("Columns", "The unit of numbers in --duration; minutes by default.", None)
    ] = None,
    refit: Annotated[bool, typer.Option(help="Try whether a new fit would be cheaper.")] = True,
    *,
    file: options.FileFlags,
) -> None:
    """Check whether a model still fits newer sessions. The exit code is 3 if it does not."""
    Promise.of(target_wait, target_share)
    if unit is not None and duration is None:
        raise CaspError("--unit is the unit of the numbers in --duration. Give --duration too.")

    from casp_keras.evaluation.monitoring.monitor import monitor as monitor_model
    from casp_keras.evaluation.monitoring.verdict import STALE
    from casp_keras.logs.log import DurationColumns
    from casp_keras.storage.folders import load_lazily

    check_outputs(log, report, json_file)
    policy = load_lazily(model)
    given = None if duration is None else DurationColumns(duration=duration, unit=str(unit or options.TimeUnit.minutes))
    source = given or policy.duration_source_
    table = file.read(log, [*policy.reader(as_fitted=True).columns_of_log(), *(source.names if source else ())])
    result = monitor_model(policy, table, given, target_wait=target_wait, target_share=target_share, refit=refit)

    summary = result.summary()
    show_table(list(summary.columns), summary.to_numpy().tolist(), text_columns=2)
    say("\n".join([*result.notes, result.verdict]))
    write_outputs(result, report, json_file)
    if result.status == STALE:
        raise typer.Exit(_EXIT_IF_STALE)
