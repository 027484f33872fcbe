"""`casp compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.backend import use_fast_convolutions
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.lists import promise_column
from casp_keras.cli.log_columns import LogColumns
from casp_keras.cli.messages import count, say, show_table
from casp_keras.cli.progress import progress
from casp_keras.cli.reports import check_outputs, write_outputs
from casp_keras.core.errors import warn
from casp_keras.policies.methods import METHODS, WAYS

if TYPE_CHECKING:
    from casp_keras.evaluation.comparison import Comparison
    from casp_keras.evaluation.groups import Groups

_FRACTION_HELP = (
    "The share of sessions, the latest, to hold out. By default a fifth, or five folds if that cannot tell."
)
_METHODS_HELP = f"all, or some of {', '.join(METHODS)}. Four by default; the verdict is about the first."


@with_flag_groups
def compare(
    log: options.LogFile,
    columns: LogColumns,
    costs: options.CostFlags,
    rules: options.RuleFlags,
    file: options.FileFlags,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a report with plots.")] = None,
    json_file: Annotated[
        Path | None, typer.Option("--json", metavar="FILE", help="Write the figures and the verdict.")
    ] = None,
    methods: Annotated[str | None, typer.Option(metavar="NAME,NAME", help=_METHODS_HELP)] = None,
    booking: Annotated[
        str, typer.Option(metavar="|".join(WAYS), help="The way of booking that the verdict is about.")
    ] = "list",
    template: Annotated[
        str | None, typer.Option(metavar="COL", help="Also score a template whose slots differ by this feature.")
    ] = None,
    target_wait: options.TargetWait = None,
    target_share: options.TargetShare = None,
    group: Annotated[
        str | None,
        typer.Option(metavar="COL", help="Compare waits by this column, which is made no feature."),
    ] = None,
    test_fraction: Annotated[float | None, typer.Option(metavar="0..1", help=_FRACTION_HELP)] = None,
    folds: Annotated[int | None, typer.Option(metavar="N", help="Cross-validate, in place of --test-fraction.")] = None,
    session_effects: options.SessionEffects = True,
    seed: options.Seed = 0,
) -> None:
    """Measure what each method would have saved on sessions that it has not seen."""
    columns.check_complete()
    if folds is not None and test_fraction is not None:
        warn("--test-fraction has no effect, since --folds scores all sessions.")

    from casp_keras.evaluation.compare import compare as compare_policies

    check_outputs(log, report, json_file)
    table, arguments = columns.read(log, file, rules)
    if columns.image is not None:
        use_fast_convolutions()
    with progress() as show:
        result = compare_policies(
            table,
            columns.durations,
            costs=costs.read(has_closings=columns.rota is not None),
            booked_unit=columns.durations.unit,
            policies=None if methods is None else [name.strip() for name in methods.split(",")],
            booking=booking,
            template=template,
            target_wait=target_wait,
            target_share=target_share,
            group=group,
            test_fraction=test_fraction,
            folds=folds,
            session_effects=session_effects,
            trade_off=report is not None,
            seed=seed,
            progress=show,
            **arguments,
        )
    if columns.of_images() and not result.image_readers:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in columns.of_images())
        warn(f"{flags} has no effect, since no method read an --image.")
    _print(result)
    write_outputs(result, report, json_file)


def _print(result: "Comparison") -> None:
    from casp_keras.logs.selection import describe_left_out

    if result.left_out:
        say(describe_left_out(result.left_out))
    held_out = count(len(result.durations), "session")
    how = f"all {held_out}, in {result.folds} folds" if result.folds else f"the last {held_out}"
    say(f"Scored on {how}. Times are minutes; waits are per job, and the rest per session.")
    shown = {"cost": "cost", "mean_wait": "mean wait", "p90_wait": "90% wait", "idle": "idle"}
    if "walk_in_wait" in result.table:
        shown["walk_in_wait"] = "walk-in wait"
    if result.has_closing:
        shown["overtime"] = "overtime"
    shown["finish"] = "ends after"
    header = ["method", *shown.values()]
    rows = [[name, *row[list(shown)]] for name, row in result.table.iterrows()]
    if result.overruns:
        header.append("overrun")
        rows = [[*cells, f"{share:.0%}"] for cells, share in zip(rows, result.table["overrun_share"], strict=True)]
    if not result.doubts:
        title = f"against {result.baseline}"
        difference = "{difference:+,.1f}"
        if result.is_conclusive:
            title = f"{title} (95%)"
            difference = difference + " ({low:+,.1f} to {high:+,.1f})"
        header.append(title)
        for cells, (name, row) in zip(rows, result.table.iterrows(), strict=True):
            cells.append("" if name == result.baseline else difference.format(**row))
    if result.promise is not None:
        title, cells_of_promise = promise_column(result.table["promise"], result.promise.share)
        header = [*header, title]
        rows = [[*cells, cell] for cells, cell in zip(rows, cells_of_promise, strict=True)]
    show_table(header, rows)
    if result.groups is not None and result.groups.names and not result.doubts:
        _print_groups(result.groups, "priced" if result.promise is None else "promised", result.headline)
    if result.image_readers:
        say(f"The images were used by {', '.join(result.image_readers)}.")
    say("\n".join(result.verdict))


def _print_groups(groups: "Groups", schedule: str, name: str) -> None:
    from casp_keras.evaluation.groups import with_interval

    rows = []
    for group, row in groups.table.loc[schedule].iterrows():
        figures = (" ".join(with_interval(row, figure)) for figure in ("mean_wait", "double_booked"))
        rows.append([group, f"{row['jobs']:,.0f}", f"{row['no_shows']:.0%}", *figures])
    say(f"By group, with {name}:")
    show_table([groups.column, "jobs", "no-shows", "mean wait (95%)", "double-booked (95%)"], rows)
