"""What to do after a comparison: each step for the manager, and how the analyst takes it."""

from typing import NamedTuple

from casp_keras.evaluation.results import Results
from casp_keras.policies.methods import METHODS

_COMMANDS = {"list": "casp schedule", "callers": "casp book", "template": "casp template"}


class Step(NamedTuple):
    advice: str
    how: str


def next_steps(result: Results) -> list[Step]:
    return [Step(result.words.reword(advice), how) for advice, how in _to_wait(result) or _to_change(result)]


def _to_wait(result: Results) -> list[Step]:
    """Return the one step that there is if the comparison gives no ground for a change."""
    if result.doubts:
        advice = "Ask your analyst to settle the doubts in the last section, and to repeat this test."
        how = "Run casp check on the log, and compare again with the flags that it prints."
    elif not result.is_conclusive:
        advice = "Ask your analyst to repeat this test on more sessions."
        how = "Compare again with --folds 5, or when the log has more sessions."
    elif not result.has_two_sides or (result.saving is None and result.promise is None):
        advice = "Repeat this test when more sessions are on record, or more is known of each job at booking."
        how = "Compare again with a longer log, or with more telling --features."
    else:
        return []
    return [Step(f"Keep booking as you do. {advice}", how)]


def _to_change(result: Results) -> list[Step]:
    method = result.ways.get("list", "ieo")
    fit = "casp fit and the flags of this comparison" + (f", and --method {method}" * (method != "ieo"))
    fit = f"Learn from the whole log, with {fit}." if method in METHODS else "Fit it on the whole log."
    book = _COMMANDS[result.way]
    if (promise := result.promise) is not None:
        book += f" --target-wait {promise.wait:g}" + (f" --target-share {promise.share:g}" if promise.share else "")
    return [
        *_decisions(result),
        Step("Try the new times on a few sessions, with the same jobs in the same order.", f"{fit} Book with {book}."),
        Step(
            "After a few weeks, check that waits and finishes are as shown here, before you change the rest.",
            "Check on newer sessions with casp monitor.",
        ),
    ]


def _decisions(result: Results) -> list[Step]:
    steps = []
    loosen = "loosen --target-wait" if result.promise else ""
    if result.is_only_a_trade:
        advice = "Decide whether you want this trade: all that changes comes from the length of the day."
        steps.append(Step(advice, f"For a shorter day with longer waits, {loosen or 'raise --idle-cost'}."))
    if result.overruns and round(result.overruns[0], 2) > round(result.overruns[1], 2):
        advice = (
            "Decide whether more sessions may overrun. If not, book fewer jobs in the fullest, or accept more waiting."
        )
        steps.append(Step(advice, f"For fewer overruns, {loosen or 'raise --overtime-cost'} and compare again."))
    if result.groups and result.promise is None and result.groups.waiting_longer("priced"):
        advice = (
            "Some groups would wait longer than others. Decide whether to promise all jobs the same limit on waiting."
        )
        steps.append(Step(advice, "To try a promise to all, compare again with --target-wait."))
    return steps
