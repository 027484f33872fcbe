"""`casp fit`."""

import datetime as dt
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from casp_keras.cli import options
from casp_keras.cli.backend import start_strategy, use_fast_convolutions
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.log_columns import LogColumns
from casp_keras.cli.messages import count, say, show_table, show_topics
from casp_keras.cli.progress import epoch_reporter, progress
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.policies.methods import METHODS, NETWORKS, make_from_flags, reads_images

if TYPE_CHECKING:
    import pandas as pd

    from casp_keras.logs.log import Log
    from casp_keras.policies.base import Policy
    from casp_keras.policies.validation import Validation


@with_flag_groups
def fit(
    log: options.LogFile,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The folder to write the model to.")],
    columns: LogColumns,
    costs: options.CostFlags,
    rules: options.RuleFlags,
    file: options.FileFlags,
    method: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")] = "ieo",
    session_effects: options.SessionEffects = True,
    seed: options.Seed = 0,
    stream: Annotated[
        bool, typer.Option("--stream", help="LOG is a folder of Parquet or TFRecord shards, too large for memory.")
    ] = False,
    distribute: Annotated[
        bool, typer.Option("--distribute", help="Train on all GPUs, or on the workers that TF_CONFIG names.")
    ] = False,
) -> None:
    """Learn from a log how much time each job should get. If interrupted, run it again to resume."""
    columns.check_complete()
    if columns.booked is None and method == "booked":
        raise CaspError("--method booked needs the column of what was booked. Give --booked.")
    if not reads_images(method) and columns.image is not None:
        readers = ", ".join(filter(reads_images, METHODS))
        raise CaspError(f"--image needs one of the methods {readers}, but the method is {method}. Leave it out.")
    if (stream or distribute) and method not in NETWORKS:
        raise CaspError(f"--stream and --distribute need one of {', '.join(NETWORKS)}, but the method is {method}.")
    fit_and_save(
        log,
        columns,
        file,
        out,
        method,
        rules,
        stream=stream,
        distribute=distribute,
        costs=costs.read(has_closings=columns.rota is not None),
        seed=seed,
        session_effects=session_effects,
    )


def fit_and_save(
    log: Path,
    columns: LogColumns,
    file: options.FileFlags,
    out: Path,
    method: str,
    rules: Rules = NO_RULES,
    *,
    stream: bool = False,
    distribute: bool = False,
    **settings: Any,
) -> "Policy":
    from casp_keras.files.replacing import check_writable
    from casp_keras.files.rights import restrict
    from casp_keras.policies.learned.scheduler import Scheduler
    from casp_keras.policies.validation import validate
    from casp_keras.storage import folders as storage

    storage.check_destination(out)
    check_writable(out / "manifest.json")
    settings["log_dir"] = out / storage.LOGS / dt.datetime.now().strftime("%Y%m%d-%H%M%S")
    settings["checkpoint_dir"] = out / storage.CHECKPOINTS

    settings["unit"] = columns.durations.unit
    if stream:
        shards = file.shards(log)
        policy: Any = make_from_flags(method, **settings, **columns.arguments(shards.first_table(), rules))
        with progress() as show:
            show(f"Checking {count(len(shards.paths), 'shard')}")
            surveyed = policy.survey(shards, columns.durations)
        checked = surveyed.sample
        sessions, jobs, no_shows = surveyed.counts.sum()
    else:
        table, arguments = columns.read(log, file, rules)
        policy = make_from_flags(method, **settings, **arguments)
        checked = policy.read_log(table, columns.durations)
        surveyed = None
        sessions = len(checked.sessions)
        jobs = len(checked.table)
        no_shows = (~checked.served).sum()
    if any(settings["checkpoint_dir"].glob("*.npz")):
        say(f"An earlier fit left checkpoints in {out}. If it had this log and these flags, training resumes.")
    if columns.image is not None:
        use_fast_convolutions()
    strategy, is_chief = start_strategy() if distribute else (None, True)

    with progress() as show:
        if isinstance(policy, Scheduler):
            if is_chief:  # Before training writes its logs and checkpoints there.
                out.mkdir(parents=True, exist_ok=True)
                restrict(out)
            policy.fit_log(checked, callbacks=[epoch_reporter(show)], strategy=strategy, stream=surveyed)
            validation = policy.validation_
        else:
            show(f"Fitting {method}")
            policy.fit_log(checked)
            validation = validate(policy, checked)
    if not is_chief:
        say("This worker is done. The chief saves the model.")
        return policy
    if policy.can_be_saved:
        policy.save(out)
        storage.remove_checkpoints(out)

    say(_summary(sessions, jobs, no_shows, log, checked))
    if policy.forecast_ is not None and (features := policy.forecast_.encoder.features):
        say("The features were read as:")
        show_topics({f"  {feature.title}": feature.reading for feature in features})
    if (importances := getattr(policy, "importances_", None)) is not None and len(importances):
        _list_what_matters(importances, with_no_shows=checked.rules.no_show is not None)
    if not checked.features and columns.image is None and method == "ieo":
        say("With no --features, allowances depend only on a job's place in its session.")
    if (tuning := getattr(policy, "tuning_", None)) is not None:
        say(str(tuning))
    if validation is None:
        say("That is too few sessions to hold any out, so the model is unchecked.")
    else:
        _report(validation, checked, policy.costs, "learned schedule" if method == "ieo" else method)
    if columns.rota is not None:
        say("A model does not hold the rota, so give it again when you book.")
    if not policy.can_be_saved:
        say(f"{out} is left as it was: {method} holds fitted trees, which cannot be saved. Use it from Python.")
    elif isinstance(policy, Scheduler):
        say(f"Saved the model in {out}, with TensorBoard logs in {out / storage.LOGS}.")
    else:
        say(f"Saved the model in {out}.")
    return policy


def _summary(sessions: int, jobs: int, no_shows: int, path: Path, log: "Log") -> str:
    from casp_keras.logs.selection import describe_left_out

    lines = [f"Read {count(sessions, 'session')} and {count(jobs, 'job')} from {path}."]
    if log.rules.no_show is not None:
        lines.append(f"Of those, {no_shows:,} ({no_shows / jobs:.0%}) did not come.")
    if log.run.walk_ins is not None:
        lines.append(f"Besides them came {count(log.run.walk_ins.count(log.sessions), 'walk-in')}.")
    if log.sorted_by is not None:
        lines.append(f"The rows run against {log.sorted_by!r}, so the jobs were put in its order.")
    return "\n".join(filter(None, [*lines, describe_left_out(log.reasons)]))


def _list_what_matters(importances: "pd.DataFrame", *, with_no_shows: bool) -> None:
    found = importances[importances["matters"]]
    if found.empty:
        say("No feature matters much to the forecast.")
        return
    say("The features that matter, and how far another job's value moves the forecast on average:")
    columns = {"feature": found.index, "minutes": found["minutes"]}
    if with_no_shows:
        columns["chance of a no-show"] = found["no_show"].map("{:.0%}".format)
    show_table(list(columns), zip(*columns.values(), strict=True))


def _report(validation: "Validation", log: "Log", costs: Costs, label: str) -> None:
    from casp_keras.logs.assumptions import assumptions
    from casp_keras.policies.validation import ENOUGH_SESSIONS

    learned, equal = (
        outcome.means() | {"ends after": outcome.finish.mean()}
        for outcome in (validation.learned, validation.equal_slots)
    )
    names = ["cost", "waiting", "idle", *(["overtime"] if log.has_closing(costs) else []), "ends after"]
    say(f"Per session, on {count(len(validation.learned.cost), 'validation session')}:")
    show_table(
        ["", "cost", *(f"{name} (min)" for name in names[1:])],
        [
            [label, *(learned[name] for name in names)],
            [f"best equal slots ({validation.slot_length:.1f} min)", *(equal[name] for name in names)],
        ],
    )
    if any(finding.is_doubt for finding in log.findings):
        say("No saving is claimed, since the replay is not true of this log. See the warnings, or run casp check.")
        return
    if len(validation.learned.cost) < ENOUGH_SESSIONS:
        say("That is too few sessions to tell which is better. casp compare --folds 5 uses them all.")
    elif learned["cost"] < 0.995 * equal["cost"] and equal["cost"] >= 0.05:
        say(f"This schedule costs {1 - learned['cost'] / equal['cost']:.0%} less than equal slots.")
    else:
        say("This schedule does no better than equal slots on these sessions.")
    say(" ".join(assumptions(log, costs)))
