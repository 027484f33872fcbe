"""`casp book`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from casp_keras.cli import options
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.lists import has_closings, promise_arguments, report_promise, write_schedule
from casp_keras.cli.messages import complain, count, say, show_table
from casp_keras.cli.outputs import check_not_input, check_table_output
from casp_keras.core.errors import CaspError

if TYPE_CHECKING:
    import pandas as pd

    from casp_keras.policies.estimator import Estimator

_FULL = "When a session is full"
_MOST_TO_SHOW = 20
_CHANCE = "If one more job would make overtime more likely than this."
_VALUE = "If it would add overtime that costs more than this. By default, the cost of as much idle time as it has work."


@with_flag_groups
def book(
    model: options.ModelFolder,
    callers: Annotated[Path, typer.Argument(metavar="CALLERS", help="Who called, in order, with their features.")],
    out: options.ListFile,
    diary: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The bookings so far. The new ones are added to this file.")
    ] = None,
    opens: options.Opens = None,
    rota: options.Rota = None,
    earliest: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="Offer nothing before this date, or date and time.")
    ] = None,
    status: Annotated[
        str | None, typer.Option(metavar="COL", help="Marks the diary's cancellations, if not 'status' or 'cancelled'.")
    ] = None,
    slot: options.Slot = None,
    breaks: options.Break = None,
    servers: options.Servers = None,
    show: Annotated[str | None, typer.Option(metavar="COL,COL", help="Print these columns beside the times.")] = None,
    overtime_chance: Annotated[float, options.flag(_FULL, _CHANCE, "0..1")] = 0.5,
    job_value: Annotated[float | None, options.flag(_FULL, _VALUE, "COST")] = None,
    target_wait: options.TargetWait = None,
    target_share: options.TargetShare = None,
    *,
    costs: options.ListCostFlags,
    file: options.FileFlags,
) -> None:
    """Give each caller a time, from the diary so far. Nobody's time moves, and later callers play no part."""
    from casp_keras.files.cells.columns import split_names
    from casp_keras.solvers.next_time import Limits
    from casp_keras.storage.folders import load_forecast

    is_diary = diary is not None and out.resolve() == diary.resolve()
    if diary is not None:
        check_not_input(diary, callers)
    if not is_diary:
        check_table_output(out, callers, diary)
    policy = load_forecast(model)
    is_new = diary is not None and not diary.exists()
    table = file.read(callers, policy.booker().reader.columns, diary)
    shown = split_names(table, show or "")
    priced = costs.instead_of(policy.costs, has_closings=has_closings(rota, table))
    rules: dict[str, Any] = {"slot": slot, "breaks": breaks, "servers": servers, "wait_cost": costs.wait_cost_column}
    terms = policy.terms_of_call(opens, costs=priced, **promise_arguments(target_wait, target_share), **rules)
    booked = policy.calls(terms, Limits(overtime_chance, job_value), earliest, status, rota).book(table, diary)
    timed = int(booked["start_offset"].notna().sum())
    into = "" if diary is None or not timed else f" into {'the new diary ' if is_new else ''}{diary}"
    which = f"{timed:,} of {count(len(booked), 'caller')}" if timed < len(booked) else count(timed, "caller")
    try:
        _print(booked, policy, shown)
        if not is_diary:
            write_schedule(booked, ["start_offset"], out)
    except (OSError, CaspError, KeyboardInterrupt):
        if into:
            complain(f"Booked {which}{into}, and those times stand, but {out} was not written.")
        raise
    say(f"Booked {which}{into}{'' if is_diary else f', and wrote {out}'}.")
    report_promise(target_wait, target_share, price := booked.attrs.get("promise"))
    if price is not None and price["jobs_that_fit"] is not None and price["jobs_that_fit"] < price["jobs"]:
        say(f"With the promise, about {count(price['jobs_that_fit'], 'typical job')} fit into a session.")
    if priced.session_length is None and rota is None:
        say("Without a closing time or a --session-length, a session takes callers until its day is over.")


def _print(booked: "pd.DataFrame", policy: "Estimator", shown: list) -> None:
    from casp_keras.booking.appointments import REASON
    from casp_keras.files.cells.columns import find_column, list_rows
    from casp_keras.logs.log import as_names

    timed = booked[booked["start_offset"].notna()]
    if len(timed) and (shown or len(timed) <= _MOST_TO_SHOW):
        session = filter(None, (find_column(booked, name) for name in as_names(policy.session)))
        names = list(dict.fromkeys([*shown, *session, "appointment" if "appointment" in booked else "start_offset"]))
        rows = timed[names].astype(object).fillna("").itertuples()
        show_table(["row", *map(str, names)], rows, text_columns=len(names) + 1)
    for reason, refused in list(booked[booked[REASON] != ""].groupby(REASON, sort=False))[:_MOST_TO_SHOW]:
        say(f"No time for {list_rows(refused.index)}. {reason}")
