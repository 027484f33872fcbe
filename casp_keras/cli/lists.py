"""What the commands that write a list share: opening it, writing it and showing it."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from casp_keras.cli import options
from casp_keras.cli.messages import count, say, show_table
from casp_keras.cli.outputs import check_table_output
from casp_keras.cli.servers import report_rooms, report_staffing, room_pages
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.promise import Promise

if TYPE_CHECKING:
    import pandas as pd

    from casp_keras.core.arrays import Ints
    from casp_keras.logs.sessions import Sessions
    from casp_keras.policies.base import Policy

Pages = Mapping[str, "Ints"]

_DECIMALS = {"start_offset": 3, "allowance": 3, "overtime_chance": 2, "no_show_chance": 2, "clash_chance": 2}
_DECIMALS |= dict.fromkeys(
    ("moved_by", "expected_start_offset", "expected_wait", "p90_wait", "expected_finish_offset"), 1
)
_DECIMALS |= dict.fromkeys(("p90_finish_offset", "expected_overtime", "minutes_saved"), 1)
_SHOWN = {
    "allowance": "allowance",
    "moved_by": "moved by",
    "expected_start": "expected start",
    "expected_wait": "expected wait",
    "p90_wait": "90% wait",
}


def check_list_flags(
    opens: str | None, reorder: bool, pinned: str | None, servers: int | None, rooms: options.RoomFlags
) -> None:
    from casp_keras.booking.rooms.dealing import check_rooms
    from casp_keras.files.cells.times import clock_minutes

    if opens is not None:
        clock_minutes(opens)
    check_rooms(rooms.rooms, servers, has_ties=bool(rooms.columns or rooms.needs), has_pins=pinned is not None)
    if pinned is not None and not reorder:
        raise CaspError("--pinned marks the jobs that --reorder leaves in place. Give --reorder too.")


def promise_arguments(wait: float | None, share: float | None) -> dict[str, Any]:
    Promise.of(wait, share)
    return {"target_wait": wait, "target_share": share}


def report_promise(wait: float | None, share: float | None, price: dict[str, Any] | None) -> None:
    from casp_keras.booking.promises import Price

    if wait is not None and price is not None:
        say(f"The times are the tightest at which {Promise.of(wait, share)}. {Price(**price).in_words()}")


def promise_column(scores: "pd.Series", share: float | None) -> tuple[str, "pd.Series"]:
    """Return the heading and the cells of a table's promise column. A cell is empty where no job could wait."""
    if share is None:
        heading = "mean wait after the first"
        form = "{:,.1f}"
    else:
        heading = "seen within the target"
        form = "{:.0%}"
    return heading, scores.map(form.format).where(scores.notna(), "")


def open_list(
    model: Path,
    jobs: Path,
    out: Path,
    file: options.FileFlags,
    costs: options.ListCostFlags,
    show: str | None,
    rota: Path | None,
    columns: Sequence[str] = (),
    filled_in: str | None = None,
) -> tuple["Policy", "pd.DataFrame", dict[str, Any]]:
    """Return the model, the list, and the arguments for its costs. Mistakes are reported before TensorFlow loads."""
    from casp_keras.files.cells.columns import get_column
    from casp_keras.storage.folders import load_lazily

    check_table_output(out, jobs, is_schedule=True)
    policy = load_lazily(model)
    amounts = replace(policy.rules, wait_cost=costs.wait_cost_column or policy.rules.wait_cost).amounts.values()
    table = file.read(jobs, [*policy.booker().reader.columns, *amounts])
    priced = costs.arguments(policy.costs, has_closings=has_closings(rota, table))
    features = policy.features_ if policy.encoder_ else ()
    for name in (*features, *amounts, *columns):
        get_column(table, name)
    check_shown(table, show, filled_in)
    return policy, table, priced


def has_closings(rota: Path | None, table: "pd.DataFrame") -> bool:
    from casp_keras.files.cells.columns import find_column

    return rota is not None or find_column(table, "closes") is not None


def check_shown(table: "pd.DataFrame", show: str | None, filled_in: str | None) -> None:
    """Check that the table has the columns to `show`, except one that is still to be `filled_in`."""
    from casp_keras.files.cells.columns import split_names

    split_names(table if filled_in is None else table.assign(**{filled_in: 0}), show or "")


def write_schedule(booked: "pd.DataFrame", added: Container[str], out: Path, pages: Pages | None = None) -> None:
    from casp_keras.files.writing import write_table

    own = [name for name in _DECIMALS if name in added and booked[name].dtype == float]
    write_table(booked.assign(**{name: booked[name].round(_DECIMALS[name]) + 0.0 for name in own}), out, pages)


def report_booked(
    booked: "pd.DataFrame",
    table: "pd.DataFrame",
    sessions: "Sessions",
    out: Path,
    show: str | None,
    rooms: options.RoomFlags,
    costs: Costs,
) -> None:
    """Write and show what `schedule` or `plan` made of the `table`."""
    added = booked.columns[len(table.columns) :]
    if rooms.rooms is None:
        report_list(booked, added, out, show, is_one_session=len(sessions) == 1)
    else:
        write_schedule(booked, added, out, pages := room_pages(booked, sessions))
        for title, rows in pages.items() if show else ():
            say(title)
            _show(booked.iloc[rows], added, show)
            say()
        report_rooms(booked, pages, added, costs, is_one_session=len(sessions) == 1)
    if (untimed := booked["start_offset"].isna().sum()) > 0:
        say(f"{count(untimed, 'job')} got no time: see why_no_time.")
    if rooms.compare_servers:
        report_staffing(booked.attrs["servers"], "servers" if rooms.rooms is None else "rooms", costs)


def report_list(
    booked: "pd.DataFrame", added: Container[str], out: Path, show: str | None, *, is_one_session: bool
) -> None:
    """Write and show a booked list. Only `added` columns are results, since the input may use the same names."""
    write_schedule(booked, added, out)
    if show:
        _show(booked, added, show)
    first = booked.iloc[0]
    if is_one_session and "expected_finish_offset" in added:
        finish = first["expected_finish_offset"]
        when = f"at {first['expected_finish']}" if "expected_finish" in added else f"after {finish:.0f} minutes"
        risk = f" The chance of overtime is {first['overtime_chance']:.0%}." if "overtime_chance" in added else ""
        say(f"The session is expected to finish {when}.{risk}")


def _show(booked: "pd.DataFrame", added: Container[str], show: str | None) -> None:
    from casp_keras.files.cells.columns import split_names

    names = ["appointment" if "appointment" in added else "start_offset", *split_names(booked, show or "")]
    titles = {name: title for name, title in _SHOWN.items() if name in added}
    rows = booked[[*names, *titles]].astype(object).fillna("").itertuples(index=False)
    show_table([*map(str, names), *titles.values()], rows, text_columns=len(names))
