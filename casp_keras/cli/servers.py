"""What the commands show of rooms, and of one server fewer or more."""

from collections.abc import Container, Mapping
from typing import TYPE_CHECKING

from casp_keras.cli.messages import say, show_table
from casp_keras.core.costs import Costs

if TYPE_CHECKING:
    import pandas as pd

    from casp_keras.core.arrays import Ints
    from casp_keras.logs.sessions import Sessions

# What to expect of a list, and its headings.
_TOTALS = {"cost": "cost", "mean_wait": "mean wait", "idle": "idle", "overtime": "overtime", "finish": "ends after"}


def shown_totals(costs: Costs, overtime: float) -> dict[str, str]:
    has_end = costs.session_length is not None or overtime > 0
    return {name: title for name, title in _TOTALS.items() if name != "overtime" or has_end}


def room_pages(booked: "pd.DataFrame", sessions: "Sessions") -> dict[str, "Ints"]:
    """Return the rows of each room that is used, sorted by session and then by time."""
    import numpy as np

    from casp_keras.booking.appointments import ROOM
    from casp_keras.booking.rooms.dealing import in_order_of_time

    order = in_order_of_time(booked["start_offset"].to_numpy(), booked["allowance"].to_numpy(), sessions.labels)
    rooms = booked[ROOM].fillna(0).to_numpy(int)[order]
    return {f"Room {room}" if room else "No room": order[rooms == room] for room in np.unique(rooms)}


def report_rooms(
    booked: "pd.DataFrame", pages: Mapping[str, "Ints"], added: Container[str], costs: Costs, *, is_one_session: bool
) -> None:
    if is_one_session:
        lasts = booked.iloc[[rows[-1] for rows in pages.values()]]
        time = "appointment"
        finish = "expected_finish"
        if time not in added:
            time = "start_offset"
            finish = "expected_finish_offset"
        columns = {"room": pages, "jobs": map(len, pages.values()), "last start": lasts[time]}
        if finish in added:
            columns["expected finish"] = lasts[finish]
        if "overtime_chance" in added:
            columns["chance of overtime"] = lasts["overtime_chance"].map("{:.0%}".format)
        show_table(list(columns), zip(*columns.values(), strict=True))
    if "clash_chance" in added:
        report_clashes(booked)
    if costs.session_length is None and "opens" not in booked:
        say("Without a closing time or a --session-length, the rooms need not finish at about the same time.")


def report_clashes(booked: "pd.DataFrame") -> None:
    chances = booked["clash_chance"]
    if chances.max() >= 0.005:
        say(
            f"By running late, a job may still meet another that it shares a need with. The chance is highest in row "
            f"{chances.idxmax()}, at {chances.max():.0%}: see clash_chance."
        )


def report_staffing(records: list[dict[str, float]], noun: str, costs: Costs) -> None:
    shown = shown_totals(costs, max(one["overtime"] for one in records))
    say("\nForecasts, with the list booked anew for each. Waits are minutes per job, and the rest per session.")
    show_table([noun, *shown.values()], ([one["servers"], *(one[name] for name in shown)] for one in records))
    say(f"The cost leaves out the price of having the {noun}, and their time after their last job.")
