"""`casp expect`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from casp_keras.cli import options
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.lists import write_schedule
from casp_keras.cli.messages import say, show_table
from casp_keras.cli.outputs import check_output, check_table_output
from casp_keras.core.shell import quote


@with_flag_groups
def expect(
    model: options.ModelFolder,
    jobs: Annotated[Path, typer.Argument(metavar="JOBS", help="Lists as they are booked, with their features.")],
    booked: Annotated[
        str | None, typer.Option(metavar="COL", help="The appointment times, if not where the model's log had them.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the jobs with their figures.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page for a manager.")] = None,
    opens: Annotated[
        str | None, typer.Option(metavar="HH:MM", help="When each list opens, if not with its first appointment.")
    ] = None,
    session_length: Annotated[
        float | None, typer.Option(metavar="MINUTES", help="When a list overruns, in place of the model's.")
    ] = None,
    rota: options.Rota = None,
    breaks: options.Break = None,
    servers: options.Servers = None,
    show: Annotated[
        str | None, typer.Option(metavar="COL,COL", help="Also print each job's wait, and name it by these columns.")
    ] = None,
    *,
    cases: options.CaseFlags,
    file: options.FileFlags,
) -> None:
    """Forecast lists as they are booked: their finish and overrun, each job's wait, and which job to move."""
    from casp_keras.evaluation.overruns import Overruns
    from casp_keras.files.cells.columns import get_column, split_names
    from casp_keras.storage.folders import load_lazily

    if out is not None:
        check_table_output(out, jobs, is_schedule=True)
    if report is not None:
        check_output(report, jobs)
    policy = load_lazily(model)
    named = [*filter(None, [booked]), *cases.columns]
    table = file.read(jobs, [*policy.booker().reader.columns, *named])
    for name in named:
        get_column(table, name)
    features = [get_column(table, name) for name in policy.features_ if policy.encoder_]
    wordiest = sorted(features, key=lambda cells: -cells.astype(str).str.count("[^\\W\\d]").mean())[:1]
    naming = split_names(table, show or "") or [cells.name for cells in wordiest]
    costs = policy.costs if session_length is None else replace(policy.costs, session_length=session_length)
    arguments: dict[str, Any] = cases.arguments(table) | {"breaks": breaks, "servers": servers, "costs": costs}
    expected = policy.expected(table, booked=booked, opens=opens, rota=rota, **arguments)
    overruns = Overruns(expected, naming)

    for number, name in overruns.lists["name"].items() if show else ():
        say(name)
        show_table(list((waits := overruns.jobs_of(number)).columns), waits.itertuples(index=False))
        say()
    show_table(list((lists := overruns.table()).columns), lists.itertuples(index=False))
    if len(lists) < len(overruns.lists):
        say(f"These are the {len(lists)} that are likeliest to overrun. --out writes them all.")
    for sentence in (overruns.answer, *overruns.steps):
        say(sentence)
    if not overruns.has_closing:
        say("For the chance of an overrun, give --rota, or --opens and --session-length.")
    if out is not None:
        write_schedule(expected.table, expected.added, out)
        say(f"Wrote {out}.")
    if report is not None:
        from casp_keras.evaluation.pages.overruns import write_overruns

        given: dict[str, Any] = {"booked": booked, "opens": opens, "session-length": session_length, "servers": servers}
        given |= {"rota": rota and rota.name, **{name.replace("_", "-"): one for name, one in vars(cases).items()}}
        pairs = [*given.items(), *(("break", one) for one in breaks or ())]
        flags = [word for name, value in pairs if value is not None for word in (f"--{name}", value)]
        write_overruns(overruns, report, f"casp expect {quote(model.name, jobs.name, *flags)}")
        say(f"Wrote {report}.")
