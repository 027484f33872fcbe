"""`casp check`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from casp_keras.cli import options
from casp_keras.cli.groups import with_flag_groups
from casp_keras.cli.log_columns import LogColumns
from casp_keras.cli.messages import say, show_topics
from casp_keras.core.costs import Costs
from casp_keras.core.rules import NO_RULES, RULES
from casp_keras.core.shell import quote

if TYPE_CHECKING:
    from casp_keras.logs.first_look.checking import LogCheck

_FIRST = ("duration", "unit", "start", "end", "session", "jobs_per_session", "order", "features", "categories")


@with_flag_groups
def check(
    log: options.LogFile,
    columns: LogColumns,
    costs: options.CostFlags,
    rules: options.RuleFlags,
    file: options.FileFlags,
) -> None:
    """Say what a log shows, and propose the flags to fit it with. Columns that are not named are guessed."""
    columns.check_together()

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
            say(f"  {' '.join(_flags(name, settings[name]))}")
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
        say("\nNo command is proposed, since the log does not bear the guesses out. Settle the above, and check again.")
        return
    if any(finding.is_doubt for finding in result.findings):
        say("Until that is settled, no saving will be claimed.")

    passed_on = _changed(costs.as_arguments(), Costs().as_arguments()) | columns.of_images()
    passed_on |= _changed(vars(file), vars(options.FileFlags()))
    flags = [
        flag for name, value in settings.items() for flag in _flags(RULES[name].flag if name in RULES else name, value)
    ]
    flags += [flag for name, value in passed_on.items() for flag in _flags(name, value)]
    say("\nTo learn from the log, run this. With compare in place of fit, and without --out, it measures the saving.")
    say(f"  casp fit {quote(log)} {' '.join(flags)} --out model")


def _settings(result: "LogCheck") -> dict[str, Any]:
    """Return each argument that is not at its default, in the order of the proposed command."""
    from casp_keras.logs.log import DurationColumns

    own = {name: value for name, value in result.settings.items() if name != "rules"}
    named = _changed(vars(result.durations), vars(DurationColumns())) | own
    named |= _changed(vars(result.settings.get("rules", NO_RULES)), vars(NO_RULES))
    return {name: named[name] for name in (*_FIRST, *named) if name in named}


def _changed(given: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if value != defaults[name]}


def _flags(name: str, value: Any) -> list[str]:
    from casp_keras.logs.finding import choice_flag, flag

    if isinstance(value, tuple):
        return [flag(name, one) for one in value]
    if isinstance(value, dict):
        return [choice_flag(name, column, values) for column, values in value.items()]
    if isinstance(value, list):
        return [flag(name, ",".join(map(str, value)))] if value else []
    if value is True:
        return [f"--{name.replace('_', '-')}"]
    return [flag(name, f"{value:.15g}" if isinstance(value, float) else value)]
