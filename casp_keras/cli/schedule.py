"""`casp schedule`."""

from collections.abc import Container
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from casp_keras.cli import options
from casp_keras.cli.messages import count, say, show_table
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import Rules

if TYPE_CHECKING:
    import pandas as pd

    from casp_keras.policies.base import Policy

_DECIMALS = {"start_offset": 3, "allowance": 3, "overtime_chance": 2, "no_show_chance": 2}
_DECIMALS |= dict.fromkeys(
    ("moved_by", "expected_start_offset", "expected_wait", "p90_wait", "expected_finish_offset"), 1
)
_SHOWN = {
    "allowance": "allowance",
    "moved_by": "moved by",
    "expected_start": "expected start",
    "expected_wait": "expected wait",
    "p90_wait": "90% wait",
}


@options.with_flag_groups
def schedule(
    model: options.ModelFolder,
    jobs: Annotated[Path, typer.Argument(metavar="JOBS", help="The jobs to book, in order, with their features.")],
    out: options.ListFile,
    opens: options.Opens = None,
    slot: options.Slot = None,
    breaks: options.Break = None,
    reorder: options.Reorder = False,
    pinned: options.Pinned = None,
    expect: options.Expect = False,
    show: options.Show = None,
    *,
    costs: options.ListCostFlags,
    file: options.FileFlags,
) -> None:
    """Give each job on a list its appointment time."""
    Rules(slot=slot, breaks=breaks or ())
    check_list_flags(opens, reorder, pinned)
    policy, table, priced = open_list(model, jobs, out, file, costs, show, pinned)
    booked = policy.schedule(
        table, opens=opens, slot=slot, reorder=reorder, pinned=pinned, expect=expect, breaks=breaks, **priced
    )
    sessions = len(policy.sessions_to_schedule(booked))
    report_list(booked, booked.columns[len(table.columns) :], out, show, is_one_session=sessions == 1)
    say(f"Scheduled {count(len(table), 'job')} in {count(sessions, 'session')}, and wrote {out}.")


def check_list_flags(opens: str | None, reorder: bool, pinned: str | None) -> None:
    from casp_keras.files.cells.times import clock_minutes

    if opens is not None:
        clock_minutes(opens)
    if pinned is not None and not reorder:
        raise CaspError("--pinned marks the jobs that --reorder leaves in place. Give --reorder too.")


def open_list(
    model: Path,
    jobs: Path,
    out: Path,
    file: options.FileFlags,
    costs: options.ListCostFlags,
    show: str | None,
    pinned: str | None = None,
) -> tuple["Policy", "pd.DataFrame", dict[str, Any]]:
    """The model, the list, and the arguments for its costs. Mistakes are reported before TensorFlow is loaded."""
    from casp_keras.files.cells.columns import get_column, split_names
    from casp_keras.files.writing import check_not_input, check_table_destination
    from casp_keras.logs.log import as_names
    from casp_keras.storage.folders import load_in_two_steps

    check_table_destination(out)
    check_not_input(out, jobs)
    outline, complete = load_in_two_steps(model)
    priced, wait_costs = costs.arguments(outline.costs), as_names(costs.wait_cost_column or outline.rules.wait_cost)
    table = file.read(jobs, [*outline.columns_to_schedule(), *wait_costs])
    features = outline.features_ if hasattr(outline, "encoder_") else ()
    for name in (*features, *wait_costs, *as_names(pinned), *split_names(table, show or "")):
        get_column(table, name)
    return complete(), table, priced


def write_schedule(booked: "pd.DataFrame", added: Container[str], out: Path) -> None:
    from casp_keras.files.writing import write_table

    own = [name for name in _DECIMALS if name in added and booked[name].dtype == float]
    write_table(booked.assign(**{name: booked[name].round(_DECIMALS[name]) + 0.0 for name in own}), out)


def report_list(
    booked: "pd.DataFrame", added: Container[str], out: Path, show: str | None, *, is_one_session: bool
) -> None:
    """Only the `added` columns are news. The list may have come with others of such names."""
    from casp_keras.files.cells.columns import split_names

    write_schedule(booked, added, out)
    if show:
        names = ["appointment" if "appointment" in added else "start_offset", *split_names(booked, show)]
        titles = {name: title for name, title in _SHOWN.items() if name in added}
        rows = booked[[*names, *titles]].astype(object).fillna("").itertuples(index=False)
        show_table([*map(str, names), *titles.values()], rows, text_columns=len(names))
    first = booked.iloc[0]
    if is_one_session and "expected_finish_offset" in added:
        finish = first["expected_finish_offset"]
        when = f"at {first['expected_finish']}" if "expected_finish" in added else f"after {finish:.0f} minutes"
        risk = f" The chance of overtime is {first['overtime_chance']:.0%}." if "overtime_chance" in added else ""
        say(f"The session is expected to finish {when}.{risk}")
