"""`casp monitor`."""

from pathlib import Path
from typing import Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.log_columns import NewerDurations
from casp_keras.cli.messages import say, show_table
from casp_keras.cli.reports import check_outputs, write_outputs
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
    rota: options.Rota = None,
    target_wait: options.TargetWait = None,
    target_share: options.TargetShare = None,
    refit: Annotated[bool, typer.Option(help="Try whether a new fit would be cheaper.")] = True,
    *,
    durations: NewerDurations,
    file: options.FileFlags,
) -> None:
    """Check whether a model still fits newer sessions. The exit code is 3 if it does not."""
    Promise.of(target_wait, target_share)

    from casp_keras.evaluation.monitoring.monitor import monitor as monitor_model
    from casp_keras.evaluation.monitoring.verdict import STALE
    from casp_keras.storage.folders import load_lazily

    check_outputs(log, report, json_file)
    policy = load_lazily(model)
    table, given = durations.read(log, policy, file)
    result = monitor_model(
        policy, table, given, rota=rota, target_wait=target_wait, target_share=target_share, refit=refit
    )

    summary = result.summary()
    show_table(list(summary.columns), summary.to_numpy().tolist(), text_columns=2)
    say("\n".join([*result.notes, result.verdict]))
    write_outputs(result, report, json_file)
    if result.status == STALE:
        raise typer.Exit(_EXIT_IF_STALE)
