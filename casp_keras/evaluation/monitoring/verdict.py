"""The checks as one status, and in a few sentences."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from casp_keras.evaluation.monitoring.measure import CHANGED, TOO_LITTLE, Check
from casp_keras.files.cells.columns import in_words

FITS = "fits"
STALE = "stale"
_MOST_KINDS = 3
_FIT_AGAIN = "Fit it again with casp fit, on the sessions since the change."
_LOOK_AT_THE_DAY = (
    "Durations show no change that explains it, so a new fit may not help. Run casp check on this log, "
    "to see how the sessions ran."
)


class Judgement(NamedTuple):
    """A status, the verdict in words, and what is `due`: "update", "refit" or None."""

    status: str
    verdict: str
    due: str | None = None

    def beside_update(self, updated: "Judgement", jobs: int) -> "Judgement":
        """Judge a model that lacks this many `jobs`, given the judgement of one that was kept up to date."""
        if updated.status == STALE:
            return updated._replace(verdict=f"{updated.verdict} An update alone would not have been enough.")
        remedy = f"Its history lacks {jobs:,} of these jobs. Take them in with casp update."
        if self.status != STALE:
            return Judgement(self.status, f"{self.verdict} {remedy}", "update")
        told = self.verdict.removesuffix(_FIT_AGAIN).removesuffix(_LOOK_AT_THE_DAY)
        return Judgement(STALE, f"{told}Kept up to date, it would have shown no clear change. {remedy}", "update")


def judge(checks: Sequence[Check], sessions: int, *, can_tell: bool, on_record: bool) -> Judgement:
    """Sum the checks up. `can_tell` is whether a change of 15% in all durations would have shown."""
    counted = f"{sessions:,} session{'' if sessions == 1 else 's'}"
    if changed := [check for check in checks if check.status == CHANGED]:
        topics = {check.measure.topic for check in changed}
        advice = _LOOK_AT_THE_DAY if on_record and topics <= {"waits", "promise"} else _FIT_AGAIN
        told = _sentences(_worth_telling(changed, checks), sessions)
        if on_record and topics == {"promise"}:  # The times on record may never have been booked with it.
            advice = "Book with the same --target-wait and --target-share. If that was done, fit the model again."
            return Judgement(STALE, " ".join([*told, advice]))
        verdict = " ".join(["The model no longer fits.", *told, advice])
        return Judgement(STALE, verdict, "refit" if advice == _FIT_AGAIN else None)
    if not can_tell:
        return Judgement(
            TOO_LITTLE,
            f"There is too little data to tell. Nothing stands out in {counted}, but jobs could take 15% longer "
            "without it showing. Run this again with more sessions; a model fitted on a short log needs a new fit too.",
        )
    judged = {check.measure.topic for check in checks if check.status != TOO_LITTLE}
    subjects = in_words([topic for topic in ("durations", "no-shows", "waits") if topic in judged])
    promise = ", and the promise is not clearly broken" if "promise" in judged else ""
    verdict = f"The model still fits. Over {counted}, {subjects} show no clear change{promise}. Keep using it."
    return Judgement(FITS, verdict)


def _worth_telling(changed: Sequence[Check], checks: Sequence[Check]) -> list[Check]:
    """Choose the changes to report. One in all jobs shows in every kind and in the ranges too, and is told once."""
    overall = next(check for check in checks if check.measure.topic == "durations")
    kinds = [check for check in changed if check.measure.topic == "kind"]
    if overall.status == CHANGED:
        kinds = [kind for kind in kinds if _stands_out(kind, overall)]
    kinds = sorted(kinds, key=lambda kind: -abs(kind.gap) / kind.margin)[:_MOST_KINDS]
    left_out = {"kind", "ranges"} if kinds or overall.status == CHANGED else {"kind"}
    return [*kinds, *(check for check in changed if check.measure.topic not in left_out)]


def _stands_out(kind: Check, overall: Check) -> bool:
    """Tell whether a kind of job has moved further than the same sessions' others, by over three standard errors."""
    own, whole = (check.measure.sums.iloc[-kind.sessions :].sum() for check in (kind, overall))
    others = whole["jobs"] - own["jobs"]
    if others < 1:
        return False
    lead = np.sign(kind.gap) * (kind.gap - (whole["gap"] - own["gap"]) / others)
    learned = kind.measure.learned_from, max(overall.measure.learned_from - kind.measure.learned_from, 1)
    return bool(lead > 3 * np.sqrt(sum(1 / jobs for jobs in (own["jobs"], others, *learned))))


def _sentences(checks: Sequence[Check], sessions: int) -> list[str]:
    """Return a sentence for each check. It names its sessions, unless they are those of the sentence before."""
    sentences = []
    stretch = sessions
    for check in checks:
        words = _in_words(check)
        if check.sessions != stretch:
            words = f"in {'all' if check.sessions == sessions else 'the last'} {check.sessions:,} sessions, {words}"
        sentences.append(f"{words[0].upper()}{words[1:]}.")
        stretch = check.sessions
    return sentences


def _in_words(check: Check) -> str:
    observed = check.shown(check.observed)
    expected = check.shown(check.expected)
    detail = check.measure.detail
    ratio = check.observed / check.expected if check.expected else 1.0
    took = f"{abs(ratio - 1):.0%} {'longer' if ratio > 1 else 'less time'} than forecast"
    return {
        "durations": f"jobs as a whole took {took} (typically {observed}, against {expected})",
        "kind": f"jobs where {detail} took {took} (typically {observed}, against {expected})",
        "ranges": f"{observed} of durations fell inside their forecast range, where {expected} should",
        "no-shows": f"no-shows were {observed} of bookings, where {expected} was expected",
        "waits": f"the mean wait was {observed}, where {expected} was expected",
        "promise": f"the promise that {detail} was not kept: it was {observed}",
        "categories": f"{observed} of jobs had a value of {detail}",
        "refit": f"a new fit would have cost {1 - 1 / ratio if ratio else 0:.0%} less",
    }[check.measure.topic]
