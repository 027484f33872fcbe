"""`casp plan`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.lists import (
    check_list_flags,
    check_shown,
    has_closings,
    promise_arguments,
    report_booked,
    report_promise,
)
from casp_keras.cli.messages import count, say
from casp_keras.cli.outputs import check_table_output
from casp_keras.core.errors import CaspError

_LEVEL = r"\s*(\d*\.?\d+)\s*(%?)\s*="


@with_flag_groups
def plan(
    jobs: Annotated[Path, typer.Argument(metavar="JOBS", help="The jobs to book, in order, with their estimates.")],
    out: options.ListFile,
    mean: Annotated[
        str | None, typer.Option(metavar="COL", help="Each job's mean duration: a number, H:MM or H:MM:SS.")
    ] = None,
    std: Annotated[
        str | None, typer.Option(metavar="COL", help="Its standard deviation; 0 for a job of fixed length.")
    ] = None,
    quantiles: Annotated[
        str | None,
        typer.Option(metavar="LEVEL=COL,...", help="In place of those, its quantiles: 0.1=low,0.5=median,0.9=high."),
    ] = None,
    unit: Annotated[
        options.TimeUnit, typer.Option(help="The unit of numbers in those columns.")
    ] = options.TimeUnit.minutes,
    session: Annotated[
        str | None, typer.Option(metavar="COL[,COL]", help="What names a session. Without it, the list is one.")
    ] = None,
    correlation: Annotated[
        float, typer.Option(metavar="NUMBER", help="How far a session's jobs run long together, from 0 to 1.")
    ] = 0.0,
    opens: options.Opens = None,
    rota: options.Rota = None,
    reorder: options.Reorder = False,
    pinned: options.Pinned = None,
    expect: options.Expect = False,
    show: options.Show = None,
    target_wait: options.TargetWait = None,
    target_share: options.TargetShare = None,
    seed: options.Seed = 0,
    *,
    rooms: options.RoomFlags,
    costs: options.CostFlags,
    rules: options.EstimatedRuleFlags,
    file: options.FileFlags,
) -> None:
    """Give appointment times from each job's estimated duration. Needs no log and no model."""
    from casp_keras.files.cells.columns import possible_names, split_names
    from casp_keras.forecast.given import forecast_columns
    from casp_keras.logs.log import as_names
    from casp_keras.logs.sessions import group_by_columns
    from casp_keras.policies.learned import planning

    check_list_flags(opens, reorder, pinned, rules.servers, rooms)
    check_table_output(out, jobs, is_schedule=True)
    promised = promise_arguments(target_wait, target_share)
    levels = None if quantiles is None else _read_levels(quantiles)
    names = forecast_columns(mean, std, levels).names
    table = file.read(jobs, [*names, *possible_names(session or ""), *rules.per_job.values(), *rooms.columns])
    check_shown(table, show, rooms.filled_in)
    session_columns = as_names(split_names(table, session or ""), but=rooms.filled_in)
    priced = costs.read(has_closings=has_closings(rota, table))
    booked = planning.plan(
        table,
        mean=mean,
        std=std,
        quantiles=levels,
        unit=str(unit),
        session=session_columns,
        correlation=correlation,
        costs=priced,
        rules=rules,
        opens=opens,
        rota=rota,
        reorder=reorder,
        pinned=pinned,
        expect=expect,
        seed=seed,
        **rooms.arguments(table),
        **promised,
    )
    sessions = group_by_columns(booked, session_columns, None)
    report_booked(booked, table, sessions, out, show, rooms, priced)
    report_promise(target_wait, target_share, booked.attrs.get("promise"))
    say(
        f"Planned {count(booked['start_offset'].count(), 'job')} in {count(len(sessions), 'session')}, and wrote {out}."
    )


def _read_levels(text: str) -> dict[float, str]:
    """Read "0.1=low,90%=high". A column's name may hold a comma."""
    before, *parts = re.split(f"(?:^|,){_LEVEL}", text)
    columns = {
        float(number) / (100 if percent else 1): name.strip()
        for number, percent, name in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
    }
    if before or 3 * len(columns) != len(parts) or not all(columns.values()):
        raise CaspError(f"--quantiles gives each level one column, as in 0.1=low,0.5=median,0.9=high, but is {text!r}.")
    return columns
