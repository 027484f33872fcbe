"""`casp fit`."""

import datetime as dt
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from casp_keras.cli import options
from casp_keras.cli.messages import count, say, show_table
from casp_keras.core.costs import Costs

if TYPE_CHECKING:
    from casp_keras.policies.scheduler import Scheduler, Validation


def fit(
    log: options.LogFile,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The folder to write the model to.")],
    duration: options.Duration = None,
    unit: options.Unit = options.TimeUnit.minutes,
    start: options.Start = None,
    end: options.End = None,
    session: options.Session = None,
    jobs_per_session: options.JobsPerSession = None,
    order: options.Order = None,
    features: options.Features = None,
    sheet: options.Sheet = None,
    wait_cost: options.WaitCost = 1.0,
    idle_cost: options.IdleCost = 1.0,
    overtime_cost: options.OvertimeCost = 0.0,
    session_length: options.SessionLength = None,
    session_effects: options.SessionEffects = True,
    seed: options.Seed = 0,
) -> None:
    """Learn from a log how much time each job should get."""
    costs = Costs(wait_cost, idle_cost, overtime=overtime_cost, session_length=session_length)
    columns = options.LogColumns(
        duration=duration,
        unit=unit,
        start=start,
        end=end,
        session=session,
        jobs_per_session=jobs_per_session,
        order=order,
        features=features,
        sheet=sheet,
    )
    fit_and_save(log, columns, costs, out, seed=seed, session_effects=session_effects)


def fit_and_save(
    log: Path, columns: options.LogColumns, costs: Costs, out: Path, **settings: Any
) -> "Scheduler":
    from casp_keras.policies import storage
    from casp_keras.policies.scheduler import Scheduler

    storage.check_destination(out)
    table, minutes, arguments = columns.read(log)
    log_dir = out / storage.LOGS / dt.datetime.now().strftime("%Y%m%d-%H%M%S")
    scheduler = Scheduler(costs=costs, log_dir=log_dir, **settings, **arguments)
    sessions = scheduler.read_log(table, minutes).sessions

    from casp_keras.cli.progress import training_progress

    with training_progress() as progress:
        scheduler.fit(table, minutes, callbacks=[progress])
    scheduler.save(out)

    say(f"Read {count(len(sessions), 'session')} and {count(len(table), 'job')} from {log}.")
    if not scheduler.features_:
        say("With no --features, allowances depend only on a job's place in its session.")
    if scheduler.validation_ is None:
        say("That is too few sessions to hold any out, so the model is unchecked.")
    else:
        _report(scheduler.validation_, costs)
    say(f"Saved the model in {out}, with TensorBoard logs in {out / storage.LOGS}.")
    return scheduler


def _report(validation: "Validation", costs: Costs) -> None:
    learned, equal = validation.learned.means(), validation.equal_slots.means()
    names = ["cost", "waiting", "idle", *([] if costs.session_length is None else ["overtime"])]
    say(f"Per session, on {count(len(validation.learned.cost), 'validation session')}:")
    show_table(
        ["", "cost", *(f"{name} (min)" for name in names[1:])],
        [
            ["learned schedule", *(learned[name] for name in names)],
            [f"best equal slots ({validation.slot_length:.1f} min)", *(equal[name] for name in names)],
        ],
    )
    if learned["cost"] < 0.995 * equal["cost"] and equal["cost"] >= 0.05:
        say(f"The learned schedule costs {1 - learned['cost'] / equal['cost']:.0%} less than equal slots.")
    else:
        say("The learned schedule does no better than equal slots on these sessions.")
