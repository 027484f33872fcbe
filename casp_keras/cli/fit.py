"""`casp fit`."""

import datetime as dt
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from casp_keras.cli import options
from casp_keras.cli.backend import use_fast_convolutions
from casp_keras.cli.messages import count, say, show_table
from casp_keras.cli.progress import epoch_reporter, progress
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.policies.methods import METHODS, make_with_what_applies, reads_images

if TYPE_CHECKING:
    from casp_keras.policies.base import Policy
    from casp_keras.policies.validation import Validation


@options.with_flag_groups
def fit(
    log: options.LogFile,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The folder to write the model to.")],
    columns: options.LogColumns,
    costs: options.CostFlags,
    rules: options.RuleFlags,
    file: options.FileFlags,
    method: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")] = "ieo",
    session_effects: options.SessionEffects = True,
    seed: options.Seed = 0,
) -> None:
    """Learn from a log how much time each job should get. If interrupted, run it again to resume."""
    if (columns.booked is None) == (method == "booked"):
        raise CaspError("--booked and --method booked need each other. Give both or neither.")
    if not reads_images(method) and columns.image is not None:
        readers = ", ".join(filter(reads_images, METHODS))
        raise CaspError(f"--image needs one of the methods {readers}, but the method is {method}. Leave it out.")
    fit_and_save(
        log,
        columns,
        file,
        out,
        method,
        rules.checked(),
        costs=costs.checked(),
        seed=seed,
        session_effects=session_effects,
    )


def fit_and_save(
    log: Path,
    columns: options.LogColumns,
    file: options.FileFlags,
    out: Path,
    method: str,
    rules: Rules = NO_RULES,
    **settings: Any,
) -> "Policy":
    from casp_keras.policies import storage
    from casp_keras.policies.scheduler import Scheduler
    from casp_keras.policies.validation import validate

    storage.check_destination(out)
    table, minutes, arguments = columns.read(log, file, rules)
    settings["log_dir"] = out / storage.LOGS / dt.datetime.now().strftime("%Y%m%d-%H%M%S")
    settings["checkpoint_dir"] = out / storage.CHECKPOINTS
    policy = make_with_what_applies(method, unit=str(columns.unit), **settings, **arguments)
    checked = policy.read_log(table, minutes)
    if any(settings["checkpoint_dir"].glob("*.npz")):
        say(f"An earlier fit left checkpoints in {out}. If it had this log and these flags, training resumes.")
    if columns.image is not None:
        use_fast_convolutions()

    with progress() as show:
        if isinstance(policy, Scheduler):
            validation = policy._fit_log(checked, callbacks=[epoch_reporter(show)]).validation_
        else:
            show(f"Fitting {method}")
            policy._fit_log(checked)
            validation = validate(policy, checked)
    if policy.can_be_saved:
        policy.save(out)
        storage.remove_checkpoints(out)

    skipped = f", and skipped {count(len(table) - len(checked.table), 'row')}" if columns.skip_bad_rows else ""
    say(f"Read {count(len(checked.sessions), 'session')} and {count(len(checked.table), 'job')} from {log}{skipped}.")
    if rules.no_show is not None:
        say(f"Of those, {(~checked.served).sum():,} ({1 - checked.served.mean():.0%}) did not come.")
    if not checked.features and columns.image is None and method == "ieo":
        say("With no --features, allowances depend only on a job's place in its session.")
    if validation is None:
        say("That is too few sessions to hold any out, so the model is unchecked.")
    else:
        _report(validation, policy.costs, "learned schedule" if method == "ieo" else method)
    if not policy.can_be_saved:
        say(f"{out} is left as it was: {method} holds fitted trees, which cannot be saved. Use it from Python.")
    elif isinstance(policy, Scheduler):
        say(f"Saved the model in {out}, with TensorBoard logs in {out / storage.LOGS}.")
    else:
        say(f"Saved the model in {out}.")
    return policy


def _report(validation: "Validation", costs: Costs, label: str) -> None:
    from casp_keras.policies.validation import ENOUGH_SESSIONS

    learned, equal = validation.learned.means(), validation.equal_slots.means()
    names = ["cost", "waiting", "idle", *([] if costs.session_length is None else ["overtime"])]
    say(f"Per session, on {count(len(validation.learned.cost), 'validation session')}:")
    show_table(
        ["", "cost", *(f"{name} (min)" for name in names[1:])],
        [
            [label, *(learned[name] for name in names)],
            [f"best equal slots ({validation.slot_length:.1f} min)", *(equal[name] for name in names)],
        ],
    )
    if len(validation.learned.cost) < ENOUGH_SESSIONS:
        say("That is too few sessions to tell which is better. casp compare --folds 5 uses them all.")
    elif learned["cost"] < 0.995 * equal["cost"] and equal["cost"] >= 0.05:
        say(f"This schedule costs {1 - learned['cost'] / equal['cost']:.0%} less than equal slots.")
    else:
        say("This schedule does no better than equal slots on these sessions.")
