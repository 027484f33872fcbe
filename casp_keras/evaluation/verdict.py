"""A comparison in words. No saving is claimed that the replay of the log cannot support."""

import numpy as np

from casp_keras.evaluation.fairness import group_sentences, promise_sentences
from casp_keras.evaluation.results import NO_COST, WIDE_INTERVAL, Results
from casp_keras.files.cells.times import format_clock, format_shift, format_span
from casp_keras.policies.methods import METHODS, phrase, title
from casp_keras.policies.validation import ENOUGH_SESSIONS

# The strongest policies without features come first.
_YARDSTICKS = ("ieo-no-features", "saa", "best-slots")
_LEARNED = ("ieo", "ieo-no-images")
_BOOKING = {
    "list": "booking each whole list at once",
    "callers": "booking callers one at a time",
    "template": "a template with each session's own mix and order",
}


def verdict(result: Results) -> list[str]:
    """Return the verdict's sentences: the answer first, then what else the reader should know."""
    if result.doubts:
        return ["No saving is claimed, since the replay is not true of this log.", *result.doubts]
    if not result.is_conclusive:
        too_short = (
            f"The log is too short to tell: fewer than {ENOUGH_SESSIONS} sessions of two jobs or more were "
            "held out. Give --folds 5 (folds), or come back with more sessions."
        )
        return [too_short, _trust(result)]
    if result.promise is None:
        first = [_saving(result)]
        rest = [_other_ways, _use_of_images, _use_of_features, _better_rival]
    else:  # A promise does not aim at the costs, so they say little about it.
        first = [*promise_sentences(result), _in_peoples_terms(result)]
        rest = []
    sentences = [*first, _like_for_like(result), *group_sentences(result), *(part(result) for part in rest)]
    return [sentence for sentence in (*sentences, _trust(result)) if sentence]


def _saving(result: Results) -> str:
    if not result.has_two_sides:
        names = dict.fromkeys((result.headline, result.baseline))
        return " ".join(f"With {phrase(name)}, a session costs {result.table['cost'][name]:,.1f}." for name in names)
    mean, low, high = result.difference(result.headline, result.baseline, relative=True)
    ours = phrase(result.headline)
    theirs = phrase(result.baseline)
    if high < 0 or low > 0:
        near, far = sorted((abs(low), abs(high)))
        change = f"{abs(mean):.1%} {'less' if high < 0 else 'more'}"
        cost = f"With {ours}, sessions cost {change} than with {theirs} (95% interval: {near:.1%} to {far:.1%})."
    else:
        finding = "The log is too short to tell" if high - low > WIDE_INTERVAL else "There is no clear saving"
        cost = f"{finding}: with {ours}, sessions cost from {-low:.1%} less to {high:.1%} more than with {theirs}."
        if high - low > WIDE_INTERVAL and result.folds is None:
            return f"{cost} {_in_peoples_terms(result)} To test on every session, give --folds 5 (folds)."
    return f"{cost} {_in_peoples_terms(result)}"


def _in_peoples_terms(result: Results) -> str:
    ours, theirs = (result.table.loc[name] for name in (result.headline, result.baseline))
    waits = f"The mean wait is {ours['mean_wait']:,.1f} minutes instead of {theirs['mean_wait']:,.1f}"
    when = f"{'after' if result.opening is None else 'at'} {end_of_session(result, ours['finish'])}"
    if later := minutes_later(result):
        ends = f"{format_shift(later)}: {when} instead of {end_of_session(result, theirs['finish'])}"
    else:
        ends = f"as before, {when}"
    overruns = " {:.0%} of sessions overrun, against {:.0%}.".format(*result.overruns) if result.overruns else ""
    return f"{waits}, and a session ends {ends}.{overruns}"


def minutes_later(result: Results) -> float:
    """Return how much later sessions end than the baseline's, from the rounded ends so that a sentence adds up."""
    ours, theirs = np.floor((result.opening or 0) + result.table["finish"][[result.headline, result.baseline]] + 0.5)
    return float(ours - theirs)


def end_of_session(result: Results, finish: float) -> str:
    return format_span(finish) if result.opening is None else format_clock(np.array([result.opening + finish]))[0]


def _like_for_like(result: Results) -> str:
    if result.like_for_like is None:
        return ""
    ours = result.like_for_like.mean_wait
    theirs = result.table["mean_wait"][result.baseline]
    waits = (
        f"Like for like, scaled so that sessions end when they do with {phrase(result.baseline)}, the mean wait "
        f"is {ours:,.1f} minutes instead of {theirs:,.1f}."
    )
    if result.saving is None or not result.is_only_a_trade:
        return waits
    return f"{waits} So the saving comes only from trading waiting against the length of the day."


def _other_ways(result: Results) -> str:
    if len(result.ways) < 2 or not result.has_two_sides:
        return ""
    (chosen, _), *others = result.ways.items()
    sentences = [f"That is for {_BOOKING[chosen]}."]
    for way, name in others:
        mean, low, high = result.difference(name, result.baseline, relative=True)
        near, far = sorted((abs(low), abs(high)))
        change = f"{abs(mean):.1%} {'less' if high < 0 else 'more'} ({near:.1%} to {far:.1%})"
        clear = change if high < 0 or low > 0 else "neither clearly less nor more"
        sentences.append(f"For {_BOOKING[way]} (--booking {way}), sessions cost {clear}.")
    return " ".join(sentences)


def _trust(result: Results) -> str:
    if (agreement := result.agreement) is None:
        checked = "Without both appointment times and actual starts, the replay could not be checked against the log."
    else:
        checked = (
            f"Over the whole log, the booked times replay to a mean wait of {agreement.replayed_wait:,.1f} minutes, "
            f"and the log records {agreement.recorded_wait:,.1f}."
        )
        if result.saving and round(agreement.recorded_wait, 1) == 0 and not result.rules.turnover:
            checked += " With so few waits, a turnover would pass for idle time. If there is one, give --turnover."
    return " ".join([checked, *result.assumptions])


def _use_of_images(result: Results) -> str:
    if "ieo" not in result.image_readers or "ieo-no-images" not in result.outcomes:
        return ""
    mean, _, high = result.difference("ieo", "ieo-no-images", relative=True)
    return f"The images help: they cut the cost by {-mean:.1%}." if high < 0 else "The images do not measurably help."


def _use_of_features(result: Results) -> str:
    without = next((name for name in _YARDSTICKS if name in result.outcomes), None)
    users = [name for name in result.table.index if name not in METHODS or METHODS[name].uses_features]
    other_ways = [name for way, name in result.ways.items() if way != "list"]
    users = [name for name in users if name not in (*result.image_readers, *other_ways)]
    if not result.features or without is None or not users or result.table["cost"][without] < NO_COST:
        return ""
    using = next((name for name in _LEARNED if name in users), users[0])
    mean, _, high = result.difference(using, without, relative=True)
    if high >= 0:
        return f"The features do not measurably help: {phrase(using)} did not clearly beat {phrase(without)}."
    # Between any other two, the gain need not come from the features.
    alike = using in _LEARNED and without == "ieo-no-features"
    return f"The features help: they cut the cost by {-mean:.1%}." if alike else ""


def _better_rival(result: Results) -> str:
    best = str(result.table.index[0])
    if result.way != "list":  # The rivals see whole lists, which this clinic does not have.
        return ""
    if best == result.baseline or result.difference(best, result.headline).high >= 0:
        return ""
    share = 1 - result.table["cost"][best] / result.table["cost"][result.headline]
    return f"The cheapest of all on these sessions, by a further {share:.1%}, was: {title(best)}."
