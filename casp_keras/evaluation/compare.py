"""Policies side by side on sessions that none of them was fitted on."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import KFold

from casp_keras.core.arrays import Bools
from casp_keras.core.booked_lists import BookedLists
from casp_keras.core.costs import Costs
from casp_keras.core.errors import CaspError, check_count, check_number
from casp_keras.core.promise import Promise, could_wait
from casp_keras.core.rules import NO_RULES, Rules
from casp_keras.core.terms import ALL_DAY
from casp_keras.evaluation.cancelled_rows import with_cancelled_rows
from casp_keras.evaluation.comparison import Comparison
from casp_keras.evaluation.groups import Groups
from casp_keras.evaluation.insight import Insight, sessions_a_year
from casp_keras.evaluation.like_for_like import like_for_like
from casp_keras.evaluation.results import WIDE_INTERVAL, paired_difference
from casp_keras.evaluation.trials import Trials, trade_off_curve
from casp_keras.evaluation.ways import Ways, slots_for_promise
from casp_keras.evaluation.weeks import shifts_of_week
from casp_keras.evaluation.words import Words
from casp_keras.files.cells.columns import get_column
from casp_keras.files.conventions import Conventions
from casp_keras.files.images.column import decoding_once
from casp_keras.forecast.fitted import MIN_SESSIONS_TO_SPLIT
from casp_keras.logs.assumptions import assumptions, usual_opening
from casp_keras.logs.inference import Agreement
from casp_keras.logs.log import Columns, Log, as_names
from casp_keras.logs.selection import Choice
from casp_keras.logs.sessions import in_time_order
from casp_keras.policies.base import Policy
from casp_keras.policies.learned.image_scores import read_images
from casp_keras.policies.learned.scheduler import Scheduler
from casp_keras.policies.methods import METHODS, PROMISE_SLOTS, make_with_what_applies
from casp_keras.policies.rivals.booked import BookedTimes
from casp_keras.policies.rivals.classic import MAX_DRO_JOBS
from casp_keras.policies.rivals.own import OwnEstimator
from casp_keras.policies.validation import ENOUGH_SESSIONS, Trial

_LATEST = 0.2
_FOLDS = 5
_LARGE_SAVING = 0.1


@decoding_once()
def compare(
    jobs: Any,
    durations: Any = None,
    *,
    costs: Costs = Costs(),  # noqa: B008 - it is frozen
    rules: Rules = NO_RULES,
    session: Columns = None,
    jobs_per_session: int | None = None,
    order: Hashable | None = None,
    features: Columns = None,
    categories: Columns = None,
    text: Columns = None,
    skip_bad_rows: bool = False,
    keep: Choice = None,
    drop: Choice = None,
    drop_repeats: Hashable | None = None,
    arrived: Hashable | None = None,
    start: Hashable | None = None,
    end: Hashable | None = None,
    history: Columns = None,
    date: Hashable | None = None,
    lead: int = 1,
    walk_ins: bool = False,
    rota: Any = None,
    image: Hashable | None = None,
    label: Hashable | None = None,
    image_size: int = 50,
    image_window: Sequence[float] | None = None,
    image_passes: int | None = None,
    booked: Hashable | None = None,
    booked_unit: str = "minutes",
    policies: str | Sequence[Any] | Mapping[str, Any] | None = None,
    booking: str = "list",
    template: Hashable | None = None,
    target_wait: float | None = None,
    target_share: float | None = None,
    group: Hashable | None = None,
    test_fraction: float | None = None,
    folds: int | None = None,
    session_effects: bool = True,
    trade_off: bool = False,
    seed: int = 0,
    progress: Callable[[str], object] | None = None,
) -> Comparison:
    """Fit each policy on some whole sessions of a log, and score it on the others.

    The arguments not listed are those of `Scheduler` and its `fit`.

    Args:
        history, date, lead: For "ieo", "ieo-no-images", "ridge-saa" and such policies of yours. Each held-out job
            is booked with what was known `lead` days before it, as after daily updates.
        image: Only the networks read images. Those given by name share what the first of them
            learns from the images on each split, since that is the slow part.
        booked: The column with the allowances or appointment times that were really booked. They
            are then the baseline, in place of equal slots of the best length. With appointment times and
            `start`, their replay is checked against the log before any saving is claimed.
        booked_unit: The unit of booked allowances.
        policies: Method names, "all", or a mapping from your own names to methods, policies or other estimators. The
            verdict is about the first. By default they are "ieo", "category-mean" ("ieo-no-images" with images),
            "best-slots", and "booked" or else "mean-slots". A policy of yours gets the costs and rules given here, and
            the features and images too unless it names its own. Any other estimator needs `fit(jobs, minutes)`, and
            `predict(jobs)` for the allowances.
        booking: The way of booking that the verdict is about: the whole "list" at once, "callers" one at a time,
            or a "template". The first policy gets a row for it, such as "ieo-callers". With the default
            `policies` or "all", lists and callers are both scored.
        template: The feature by which a template's slots differ. Each session gets one for its own mix and order.
        target_wait, target_share: A promise, as in `Scheduler.schedule`. The verdict is then about the first policy
            keeping it, as "ieo-promise", and "promise-slots" are the shortest equal slots that keep it.
        group: A column by whose values waits and double bookings are compared. It is a feature only if named as one.
        test_fraction: The share of sessions held out, which are the latest. By default it is a fifth, and if
            those are too few to tell whether there is a large saving, five folds are used instead.
        folds: Give this to cross-validate instead, so that every session is held out once.
        trade_off: Also book with the first policy at five cost ratios, for the waiting-idle curve. It is fitted
            again for each, unless it `takes_any_costs`.
        progress: Called with a line of text before each fit.
    """
    columns: dict[str, Any] = {"session": session, "jobs_per_session": jobs_per_session, "order": order}
    columns |= {"features": features, "categories": categories, "text": text}
    columns |= {"skip_bad_rows": skip_bad_rows, "keep": keep, "drop": drop, "drop_repeats": drop_repeats}
    columns |= {"booked": booked, "arrived": arrived, "start": start, "end": end, "walk_ins": walk_ins, "rota": rota}
    images: dict[str, Any] = {"image": image, "label": label}
    images |= {"image_size": image_size, "image_window": image_window, "image_passes": image_passes}
    promise = Promise.of(target_wait, target_share)
    recall: dict[str, Any] = {"history": history, "date": date, "lead": lead}
    log = Scheduler(costs=costs, rules=rules, seed=seed, **columns, **recall, **images).read_log(jobs, durations)
    by_group = None if group is None else get_column(log.table, group)
    if by_group is not None and features is None:
        log = replace(log, features=[name for name in log.features if name != by_group.name or name in log.text])
    if as_names(session):
        log = replace(log, sessions=in_time_order(log.sessions, log.table, [*as_names(session), *as_names(order)]))
    log = with_cancelled_rows(log, as_names(session))
    tests = _test_sessions(log, _LATEST if test_fraction is None else test_fraction, folds, seed)
    baseline = "best-slots" if booked is None else "booked"
    shared = {"seed": seed, "session_effects": session_effects, "booked": booked, "unit": booked_unit}
    named = _named(policies, log, baseline, with_images=image is not None)
    chosen = {name: _configured(policy, costs, rules, session, shared, images) for name, policy in named.items()}
    for name, policy in chosen.items():
        if policy.can_keep_history and named[name] != "ieo-no-features":
            _give_history(policy, session, recall)
    first = next(iter(chosen))
    ways = Ways.of(first, chosen[first], log, booking, template, with_callers=policies is None or _is_all(policies))
    if promise and isinstance(chosen[first], OwnEstimator):
        raise CaspError(f"A promise needs a forecast, but {first!r} gives only allowances. Put ieo first.")
    if (promise or group is not None) and isinstance(chosen[first], BookedTimes):
        raise CaspError("A promise and groups need a forecast, but the times as booked hold none. Put ieo first.")
    trials = Trials(log, tests, {name for name, policy in named.items() if isinstance(policy, str)})
    if image is not None:  # Bad files are named before anything slow is fitted.
        read_images(log.table, image, "default", image_size, image_window)
    findings = list(log.findings)
    if booked is not None:  # Its cells are checked before anything slow is fitted.
        as_read = replace(rules, turnover=log.rules.turnover)  # Without a fit, a learned turnover is the log's.
        findings += BookedTimes(booked=booked, unit=booked_unit, rules=as_read).check(log)
    report = progress or (lambda _: None)

    def tried(name: str) -> list[Trial]:
        of_splits = []
        for split in range(len(tests)):
            report(f"Fitting {name}" + (f", fold {split + 1} of {len(tests)}" if folds else ""))
            trial = trials.run(name, chosen[name], split)
            # Only the first policy is needed again, and a forest for each fold would fill the memory.
            of_splits.append(trial if name == first else trial._replace(policy=chosen[name]))
        return of_splits

    scored = {name: tried(name) for name in dict.fromkeys([first, baseline])}
    headline = [ways.booked(trial, ways.chosen) for trial in scored[first]]
    may_save = promise is None and not any(finding.is_doubt for finding in findings)
    if may_save and test_fraction is None and folds is None and _cannot_tell(headline[0], scored[baseline][0], seed):
        folds = _FOLDS
        tests = _test_sessions(log, _LATEST, folds, seed)
        trials = Trials(log, tests, trials.sharing)
        scored = {name: tried(name) for name in scored}
        headline = [ways.booked(trial, ways.chosen) for trial in scored[first]]
    scored = {name: scored.get(name) or tried(name) for name in chosen}
    fitted = scored[first]
    in_ways = {
        row: headline if way == ways.chosen else [ways.booked(trial, way) for trial in fitted]
        for way, row in ways.rows.items()
    }
    scored = in_ways | scored
    if promise is not None:
        promised = [ways.booked(trial, ways.chosen, promise) for trial in fitted]
        slots = [slots_for_promise(log.part(~test), trial, promise) for test, trial in zip(tests, fitted, strict=True)]
        scored = {f"{ways.rows[ways.chosen]}-promise": promised} | scored | {PROMISE_SLOTS: slots}
    held_out = replace(log, sessions=log.sessions[np.any(tests, axis=0)])
    starts = {name: trials.start_times(of_splits) for name, of_splits in scored.items()}
    result = Comparison(
        costs=costs,
        rules=rules,
        no_shows=held_out.sessions.pad(~log.served, False),
        baseline=baseline,
        ways=ways.rows,
        start_times=starts,
        durations=held_out.sessions.pad(log.durations),
        outcomes={name: held_out.replay(times, costs) for name, times in starts.items()},
        training_sessions=int((~tests[0]).sum()),
        folds=folds,
        features=list(log.features),
        image_readers=[name for name, policy in chosen.items() if getattr(policy, "image", None) is not None],
        trade_off=trade_off_curve(chosen, ways, trials, report) if trade_off else None,
        seed=seed,
        findings=findings,
        agreement=Agreement.of(log),
        assumptions=assumptions(log, costs),
        left_out=dict(log.reasons),
        opening=usual_opening(held_out),
        breaks=log.run.breaks_of(held_out.sessions),
        has_closing=log.has_closing(costs),
        can_overrun=_can_overrun(held_out, costs),
        words=Words.of(log.table.columns, as_names(session)),
        servers=log.run.servers_of(held_out.sessions),
        shifts=shifts_of_week(held_out, as_names(session)),
        promise=promise,
        insight=Insight.of(fitted),
        sessions_a_year=sessions_a_year(log, as_names(session)),
        _denied=Conventions.of(log.table).denied,
    )
    if by_group is not None:
        target = promise or _like_promise(result)
        kept = promised if promise else [ways.booked(trial, ways.chosen, target) for trial in fitted]
        times = {"priced": starts[result.priced], "promised": trials.start_times(kept), "baseline": starts[baseline]}
        result = replace(result, groups=Groups.of(by_group, log, held_out, target, times))
    if result.doubts or not result.has_two_sides:
        return result
    finish = float(result.outcomes[baseline].finish.mean())
    return replace(result, like_for_like=like_for_like(held_out, trials.allowances(scored[result.headline]), finish))


def _can_overrun(log: Log, costs: Costs) -> Bools:
    """Mark the sessions with an end to keep to. A rota may give one to only some."""
    lengths = log.run.conditions(log.sessions).lengths
    if lengths is None:
        return np.full(len(log.sessions), costs.session_length is not None)
    # Beside a rota, a length of all day only lets overtime have a price.
    return ~np.isnan(lengths) | (costs.session_length not in (None, ALL_DAY))


def _give_history(policy: Policy, session: Columns, recall: dict[str, Any]) -> None:
    """Give a policy the comparison's history, unless it has its own, and the session columns that order it."""
    if not policy.wants_history:
        policy.set_params(**recall)
    if policy.wants_history:
        policy.set_params(session=session)


def _cannot_tell(ours: Trial, theirs: Trial, seed: int) -> bool:
    """Tell whether the trial leaves open if the saving is large. A large saving on so few sessions is often luck."""
    if (ours.log.sessions.lengths > 1).sum() < ENOUGH_SESSIONS:
        return False
    mean, low, high = paired_difference(ours.replay().cost, theirs.replay().cost, seed, relative=True)
    return low < -_LARGE_SAVING < high and (high - low > WIDE_INTERVAL or mean < -_LARGE_SAVING)


def _like_promise(result: Comparison) -> Promise:
    """Return a promise to try on groups if the user gave none: each job's mean wait is at most the overall mean."""
    waits = result.outcomes[result.priced].waiting[could_wait(result.served, result.servers)]
    return Promise(max(round(float(waits.mean()), 1), 0.1) if len(waits) else 1.0)


def _test_sessions(log: Log, test_fraction: float, folds: int | None, seed: int) -> list[Bools]:
    """Return a mask of the held-out sessions for each split."""
    count = len(log.sessions)
    if count < (least := max(MIN_SESSIONS_TO_SPLIT, 0 if folds is None else check_count("folds", folds, least=2))):
        raise CaspError(f"The log is too short to tell: comparing needs {least} sessions, but it has {count}.")
    if folds is not None:
        parts = KFold(folds, shuffle=True, random_state=seed).split(np.arange(count))
        tests = [np.isin(np.arange(count), test) for _, test in parts]
    elif check_number("test_fraction", test_fraction, positive=True) < 1:
        tests = [np.arange(count) >= np.clip(round(count * (1 - test_fraction)), 1, count - 1)]
    else:
        raise CaspError(f"test_fraction must be below 1, but is {test_fraction:g}.")
    if any(log.sessions.lengths[~test].max() < 2 for test in tests):
        raise CaspError("The log is too short to tell: the sessions left to learn from have one job each.")
    return tests


def _is_all(policies: Any) -> bool:
    return not isinstance(policies, Mapping) and as_names(policies) == ["all"]


def _named(policies: Any, log: Log, baseline: str, *, with_images: bool) -> dict[str, Any]:
    """Return the policies asked for, by name, and then the baseline."""
    if policies is None:
        simpler = "ieo-no-images" if with_images else "category-mean"
        policies = ["ieo", simpler, "best-slots", "booked" if baseline == "booked" else "mean-slots"]
    elif _is_all(policies):
        lists = BookedLists.of(log.sessions.rows, log.run.holes, log.run.cancelled)
        unfit = {
            "booked": True,
            "ieo-no-images": not with_images,
            "ieo-no-features": not log.features,
            "dro": lists.rows.shape[1] > MAX_DRO_JOBS,
        }
        policies = [name for name in METHODS if not unfit.get(name)]
    if not isinstance(policies, Mapping):
        if others := [one for one in as_names(policies) if not isinstance(one, str | Policy)]:
            raise CaspError(f"An estimator needs a name, but {others[0]!r:.60} has none. Give {{'mine': estimator}}.")
        policies = {name: name for name in as_names(policies)}
    if policies.get(baseline, baseline) != baseline:
        raise CaspError(f"{baseline!r} is the baseline's name, but was given to another policy. Rename that.")
    return {str(name): policy for name, policy in policies.items()} | {baseline: baseline}


def _configured(
    policy: Any, costs: Costs, rules: Rules, session: Columns, shared: dict[str, Any], images: dict[str, Any]
) -> Policy:
    if isinstance(policy, str):
        return make_with_what_applies(policy, costs=costs, rules=rules, **shared, **images)
    if not isinstance(policy, Policy):
        if isinstance(policy, type) or not (hasattr(policy, "fit") and hasattr(policy, "predict")):
            raise CaspError(f"A policy is a method's name, or has fit and predict, but one is {policy!r:.60}.")
        return OwnEstimator(estimator=policy, costs=costs, rules=rules, session=session, seed=shared["seed"])
    own = clone(policy).set_params(costs=costs, rules=rules)
    if isinstance(own, Scheduler) and own.image is None and images["image"] is not None:
        unset = Scheduler()
        own.set_params(**{name: value for name, value in images.items() if getattr(own, name) == getattr(unset, name)})
    return own
