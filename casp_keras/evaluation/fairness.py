"""Sentences on whether a promise was kept and at what price, and on whether any group waits longer."""

from casp_keras.booking.promises import Price
from casp_keras.core.promise import Promise
from casp_keras.evaluation.groups import Groups
from casp_keras.evaluation.results import Results
from casp_keras.files.cells.times import format_shift
from casp_keras.policies.methods import PROMISE_SLOTS, phrase

_MOST_GAPS = 3
_NO_WAIT = 0.05


def promise_sentences(result: Results) -> list[str]:
    if result.promise is None:
        return []
    promise = result.promise
    ours = result.kept(result.headline)
    low, high = ours.interval()
    is_missed = not promise.is_kept(high if promise.share else low)
    outcome = "was not kept" if is_missed else "held" if promise.is_kept(ours.mean) else "held, to within chance"
    kept = (
        f"The promise that {promise} {outcome}. Among the jobs that could have to wait, it came to "
        f"{_figure(ours.mean, promise)} (95% interval: {_figure(low, promise)} to {_figure(high, promise)}), against "
        f"{_figure(result.kept(result.baseline).mean, promise)} with {phrase(result.baseline)}."
    )
    finish = result.table["finish"]
    jobs = float((result.durations >= 0).sum(axis=1).mean())
    price = Price(jobs, finish[result.headline], finish[result.priced]).in_words()
    later = finish[PROMISE_SLOTS] - finish[result.headline]
    slots = (
        f"Equal slots long enough for the promise came to {_figure(result.kept(PROMISE_SLOTS).mean, promise)}, "
        f"and end {format_shift(later)} than these times."
    )
    return [kept, " ".join(filter(None, [price, _jobs_that_fit(result), slots]))]


def _figure(score: float, promise: Promise) -> str:
    return f"{max(score, 0):,.1f} minutes" if promise.share is None else f"{min(score, 1):.0%}"


def _jobs_that_fit(result: Results) -> str:
    length = result.costs.session_length
    real = result.durations >= 0
    if length is None or result.table["finish"][result.headline] <= length:
        return ""
    ends = result.outcomes[result.headline].began + result.durations
    fit = (real & (ends <= length)).sum(axis=1).mean()
    return f"It cannot be kept within {length:g} minutes: on average, {fit:,.1f} jobs fit."


def group_sentences(result: Results) -> list[str]:
    groups = result.groups
    if groups is None:
        return []
    if not groups.judged:
        return [f"The groups of {groups.column!r} have too few held-out jobs to compare. Give --folds 5 (folds)."]
    gaps = groups.waiting_longer("priced")
    sentences = [_gap(result, groups, group) for group in gaps[:_MOST_GAPS]]
    if others := gaps[_MOST_GAPS:]:
        sentences.append(f"These wait longer too: {', '.join(repr(groups.names[group]) for group in others)}.")
    for group in groups.waiting_longer("promised") if result.promise else ():
        if group not in gaps:
            sentences.append(f"With the promise, {_longer(groups, 'promised', group)}. That is beyond chance.")
    return sentences or [f"No group of {groups.column!r} waits longer than the others, beyond what chance would give."]


def _longer(groups: Groups, schedule: str, group: int) -> str:
    own, others = groups.waits(schedule, group)
    share = f"{own.mean / others.mean - 1:.0%} " if others.mean >= _NO_WAIT else ""
    who = f"jobs whose {groups.column!r} is {groups.names[group]!r}"
    return f"{who} wait {share}longer than the others: {own.mean:,.1f} minutes against {others.mean:,.1f}"


def _gap(result: Results, groups: Groups, group: int) -> str:
    waits = {name: groups.waits(name, group) for name in groups.schedules}
    # As shares, since any promise that shortens all waits also shortens the minutes between them.
    gaps = {name: (own - others).mean / max(others.mean, _NO_WAIT) for name, (own, others) in waits.items()}
    figures = {name: f"{own.mean:,.1f} minutes against {others.mean:,.1f}" for name, (own, others) in waits.items()}
    sentences = [f"With {phrase(result.priced)}, {_longer(groups, 'priced', group)}. That is beyond chance."]
    own, others = groups.no_shows(group)
    if own > 1.25 * others:
        sentences.append(
            f"They also miss more often ({own:.0%} against {others:.0%}), and booking tighter around likely no-shows "
            "moves waiting onto those of them who come."
        )
    if result.priced != result.baseline:
        sentences.append(f"With {phrase(result.baseline)}, it is {figures['baseline']}.")
    effect = "narrows the gap" if gaps["promised"] < 0.75 * gaps["priced"] else "does not close the gap"
    if gaps["promised"] < gaps["priced"] / 2 and group not in groups.waiting_longer("promised"):
        effect = "closes the gap"
    return " ".join([*sentences, f"A promise that {groups.promise} {effect}: {figures['promised']}."])
