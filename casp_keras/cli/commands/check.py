"""`casp check`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
import typer.main

from casp_keras.cli import options
from casp_keras.cli.config import LOG, as_toml, check_replaceable, options_of
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.log_columns import LogColumns
from casp_keras.cli.messages import say, show_topics
from casp_keras.cli.outputs import check_output
from casp_keras.core.rules import LEARNED, NO_RULES, RULES
from casp_keras.core.shell import quote

if TYPE_CHECKING:
    from casp_keras.logs.first_look.checking import LogCheck

_FIRST = ("duration", "unit", "start", "end", "session", "jobs_per_session", "order", "features", "categories")
# For a list of jobs, these flags would mean something else.
_ONLY_OF_A_LOG = ("unit", "no-show", "sheet")


@with_flag_groups
def check(
    log: options.LogFile,
    columns: LogColumns,
    costs: options.CostFlags,
    rules: options.RuleFlags,
    file: options.FileFlags,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the proposal as a file for --config.")
    ] = None,
) -> None:
    """Say what a log shows, and propose the flags to fit it with. Columns that are not named are guessed."""
    columns.check_together()
    costs.read(has_closings=columns.rota is not None)
    if save is not None:
        check_output(save, log)
        check_replaceable(save)

    from casp_keras.files.cells.columns import find_column
    from casp_keras.logs.first_look.checking import check_log

    table = file.read(log, columns.names(rules))
    arguments = columns.of_log(table, rules)
    arguments["features"] = arguments["features"] or None
    # What an image shows is known in training only, so it must not be proposed as a feature.
    of_images = {find_column(table, name) for name in (columns.image, columns.label) if name is not None}
    named = {find_column(table, name) for name in replace(columns, image=None, label=None).names(rules)}
    table = table.drop(columns=list(of_images - named))
    result = check_log(table, columns.duration, unit=columns.unit and str(columns.unit), **arguments)

    settings = _settings(result)
    if result.guessed:
        say("These are guesses. Check them, and give the flag yourself where one is wrong:")
        for name in filter(result.guessed.__contains__, settings):
            say(f"  {' '.join(_flags(_key(name), _plain(settings[name])))}")
        if "history" in result.guessed:
            say("With --history, a model learns from earlier visits, and holds personal data: see docs/privacy.md.")
        say("Keep only features that are known at booking.\n" if "features" in result.guessed else "")
    show_topics(result.facts)
    for heading, findings in (("Settled by the flags below:", result.settled), ("To look into:", result.findings)):
        if findings:
            say(f"\n{heading}")
            show_topics({f"{number}.": finding.message for number, finding in enumerate(findings, 1)})
    if not result.settled and not result.findings:
        say("\nWith the flags below, nothing in this log gives cause for doubt.")
    if not result.is_borne_out:
        unsaved = "" if save is None else f", and {save} is not written"
        say(
            f"\nNo command is proposed{unsaved}, since the log does not bear the guesses out. "
            "Settle the above, and check again."
        )
        return
    if any(finding.is_doubt for finding in result.findings):
        say("Until that is settled, no saving will be claimed.")

    passed_on = _changed(vars(costs), vars(options.CostFlags())) | columns.of_images()
    passed_on |= _changed(vars(file), vars(options.FileFlags()))
    proposed = {_key(name): _plain(value) for name, value in settings.items()}
    proposed |= {name.replace("_", "-"): value for name, value in passed_on.items()}
    flags = [flag for key, value in proposed.items() for flag in _flags(key, value)]
    if save is not None:
        _save(proposed, set(map(_key, result.guessed)), save)
        flags = [f"--config {quote(save)}"]
    say("\nTo learn from the log, run this. With compare in place of fit, and without --out, it measures the saving.")
    say(f"  casp fit {quote(log)} {' '.join(flags)} --out model")


def _save(proposed: dict[str, Any], guessed: set[str], path: Path) -> None:
    from casp_keras.files.replacing import replacing_file

    single = typer.Typer(add_completion=False)
    single.command()(check)
    flags = options_of(typer.main.get_command(single))
    settings = {}
    comments = {}
    for key, value in proposed.items():
        own = f"{LOG}.{key}" if key in _ONLY_OF_A_LOG or value == LEARNED else key
        settings[own] = os.path.relpath(value, path.absolute().parent) if isinstance(value, Path) else value
        comments[own] = f"{flags[key].help}{' This is a guess.' if key in guessed else ''}"
    with replacing_file(path) as partial:
        partial.write_text(as_toml(settings, comments), encoding="utf-8")
    say(f"\nWrote these settings to {path}.")


def _settings(result: "LogCheck") -> dict[str, Any]:
    """Return each argument that is not at its default, in the order of the proposed command."""
    from casp_keras.logs.log import DurationColumns

    own = {name: value for name, value in result.settings.items() if name != "rules"}
    named = _changed(vars(result.durations), vars(DurationColumns())) | own
    named |= _changed(vars(result.settings.get("rules", NO_RULES)), vars(NO_RULES))
    return {name: named[name] for name in (*_FIRST, *named) if name in named}


def _changed(given: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if value != defaults[name]}


def _key(name: str) -> str:
    """Return the flag of a policy's argument or rule, without its dashes."""
    return RULES[name].flag if name in RULES else name.replace("_", "-")


def _plain(value: Any) -> Any:
    """Return an argument as a file of settings holds it. A tuple has an item for each use of a flag."""
    if isinstance(value, dict):
        return tuple(f"{column}={','.join(map(str, values))}" for column, values in value.items())
    return list(map(str, value)) if isinstance(value, list) else value


def _flags(key: str, value: Any) -> list[str]:
    from casp_keras.logs.finding import flag

    if isinstance(value, tuple):
        return [flag(key, one) for one in value]
    if isinstance(value, list):
        return [flag(key, ",".join(value))] if value else []
    if value is True:
        return [f"--{key}"]
    return [flag(key, f"{value:.15g}" if isinstance(value, float) else value)]
