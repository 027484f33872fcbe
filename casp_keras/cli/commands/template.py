"""`casp template`."""

import re
from typing import TYPE_CHECKING, Annotated

import typer

from casp_keras.cli import options
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.lists import promise_arguments, promise_column, report_promise
from casp_keras.cli.messages import count, say, show_table
from casp_keras.cli.outputs import check_table_output
from casp_keras.cli.servers import shown_totals
from casp_keras.core.errors import CaspError

if TYPE_CHECKING:
    from casp_keras.booking.templates.template import Template
    from casp_keras.core.costs import Costs

_KIND = r"(.*?):\s*(\d+)\s*(?:,|$)"


@with_flag_groups
def template(
    model: options.ModelFolder,
    mix: Annotated[
        str, typer.Option(metavar="COL=VALUE:N,VALUE:N", help="How many slots each value of a feature is to have.")
    ],
    out: options.ListFile,
    given: Annotated[
        list[str] | None,
        typer.Option(metavar="COL=VALUE", help="Make it for one doctor or weekday, say. Repeat for more."),
    ] = None,
    opens: options.Opens = None,
    rota: options.Rota = None,
    slot: Annotated[
        float | None, typer.Option(metavar="MINUTES", help="The grid. By default the model's, or else whole minutes.")
    ] = None,
    breaks: options.Break = None,
    servers: options.Servers = None,
    target_wait: options.TargetWait = None,
    target_share: options.TargetShare = None,
    *,
    costs: options.SessionCostFlags,
) -> None:
    """Make a template of slots for a booking system: their order and their lengths, for a mix of visit types."""
    from casp_keras.policies.templates import template_of
    from casp_keras.storage.folders import load_forecast

    check_table_output(out)
    counts = _read_mix(mix)
    common = _read_given(given or [])
    promised = promise_arguments(target_wait, target_share)
    policy = load_forecast(model)
    priced = costs.instead_of(policy.costs, has_closings=rota is not None)
    made = template_of(
        policy, counts, common, rota, slot, opens=opens, breaks=breaks, servers=servers, costs=priced, **promised
    )
    made.write(out)
    _print(made, priced, target_share)
    report_promise(target_wait, target_share, made.price and made.price._asdict())
    say(f"Wrote {count(len(made.slots), 'slot')} to {out}.")


def _read_mix(mix: str) -> dict[str, dict[str, int]]:
    """Parse --mix, such as visit=new:3,review:8. A value may hold commas and colons of its own."""
    column, _, kinds = mix.partition("=")
    if not column.strip() or not re.search(r":\s*\d+[\s,]*$", kinds):
        raise CaspError(f"--mix is a column and how many of each value, as in visit=new:3,review:8, but is {mix!r}.")
    counts: dict[str, int] = {}
    for value, number in re.findall(_KIND, kinds):
        counts[value.strip()] = counts.get(value.strip(), 0) + int(number)
    return {column.strip(): counts}


def _read_given(texts: list[str]) -> dict[str, str]:
    """Parse --given. One flag may hold several, as in doctor=Evans,weekday=Monday."""
    given = {}
    for text in (part for one in texts for part in re.split(r",(?=[^,=]+=)", one)):
        column, is_split, value = (part.strip() for part in text.partition("="))
        if not (is_split and column and value) or column in given:
            raise CaspError(f"--given gives a column one value, as in doctor=Evans, but is {text!r}.")
        given[column] = value
    return given


def _print(made: "Template", costs: "Costs", target_share: float | None) -> None:
    kind = made.slots.columns[0]
    time = "appointment" if "appointment" in made.slots else "start_offset"
    rows = ((when, what, f"{length:g}") for when, what, length in made.slots[[time, kind, "allowance"]].to_numpy())
    show_table([time, str(kind), "minutes"], rows, text_columns=2)
    shown = shown_totals(costs, made.costs["overtime"].max())
    say("\nWhat the model expects of this mix. Times are minutes; waits are per job, and the rest per session.")
    own = made.costs["cost"]["template"]
    each = made.costs["cost"].iloc[1:]
    against = ["", *(f"{cost / own - 1:+.1%}" if own > 0 else "" for cost in each)]
    table = made.costs[list(shown)].assign(against=against)
    last = "cost against the template"
    if made.price is not None:
        last, table["against"] = promise_column(made.costs["promise"], target_share)
    show_table(["way of booking", *shown.values(), last], table.itertuples())
    say(
        "Equal slots and callers' times take the jobs in the order of their calls. A time for each job keeps the "
        "template's order, and needs the whole list.\nThese are forecasts. To measure a saving on your log, run "
        f"casp compare with --template {kind}."
    )
