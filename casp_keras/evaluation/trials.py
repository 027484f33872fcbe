"""Policies fitted and tried on the splits of a log, also at other costs."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.costs import Costs
from casp_keras.evaluation.results import summarise
from casp_keras.evaluation.ways import Ways
from casp_keras.logs.log import Log
from casp_keras.policies.base import Policy
from casp_keras.policies.rivals.rules_of_thumb import EqualSlots
from casp_keras.policies.validation import Trial, fit_and_try

_TRADE_OFF_RATIOS = (1 / 8, 1 / 3, 1.0, 3.0, 8.0)


@dataclass(frozen=True, eq=False)
class Trials:
    """Fits policies on a log's splits.

    On each split, a policy learns from the images only once, and the policies named in `sharing` share one network.
    """

    log: Log
    tests: list[Bools]
    sharing: set[str]
    _first_fits: dict[str, Policy] = field(default_factory=dict)
    _networks: dict[tuple[str | None, int], Any] = field(default_factory=dict)

    def run(self, name: str, policy: Policy, split: int) -> Trial:
        key = (None if name in self.sharing else name), split
        reads = getattr(policy, "image", None) is not None
        if reads and key in self._networks:
            policy = clone(policy).set_params(image_encoder=self._networks[key])
        trial = fit_and_try(policy, self.log, self.tests[split])
        if reads:
            self._networks.setdefault(key, trial.policy.model_)
        if split == 0:
            self._first_fits.setdefault(name, trial.policy)
        return trial

    def start_times(self, of_splits: list[Trial]) -> Floats:
        """Return the (held-out sessions, jobs) start times, from one trial on each split."""
        times = np.zeros(self.log.sessions.rows.shape)
        tested = np.any(self.tests, axis=0)
        for test, trial in zip(self.tests, of_splits, strict=True):
            times[test, : trial.starts.shape[1]] = trial.starts
        return times[tested, : self.log.sessions.lengths[tested].max()]

    def allowances(self, of_splits: list[Trial]) -> Floats:
        """Return the allowance of each row of the log, or 0 if it was never held out."""
        allowances = np.zeros(len(self.log.table))
        for test, trial in zip(self.tests, of_splits, strict=True):
            allowances[self.log.sessions[test].jobs] = trial.allowances
        return allowances

    def at_costs(self, name: str, policy: Policy, costs: Costs, report: Callable[[str], object]) -> Trial:
        """Try the policy at these `costs` on the first split, without another fit if it needs none."""
        fitted = self._first_fits.get(name)
        if fitted is not None and (fitted.takes_any_costs or fitted.costs == costs):
            return Trial.of(copy.copy(fitted).set_params(costs=costs), self.log.part(self.tests[0]))
        report(f"Fitting {name} with idle time at {costs.idle / costs.wait:.2g} times the cost of waiting")
        return self.run(name, clone(policy).set_params(costs=costs), 0)


def trade_off_curve(
    policies: dict[str, Policy], ways: Ways, trials: Trials, report: Callable[[str], object]
) -> pd.DataFrame:
    """Score the first policy and equal slots at several cost ratios, and booked times as they are, on one split."""
    first = next(iter(policies))
    costs = policies[first].costs
    rules = policies[first].rules
    served = trials.log.sessions[trials.tests[0]].pad(trials.log.served, False)
    wait = costs.wait or costs.idle
    rows = []

    def add(name: str, policy: Policy, ratio: float | None) -> None:
        at_ratio = costs if ratio is None else replace(costs, wait=wait, idle=wait * ratio)
        way, row = (ways.chosen, ways.rows[ways.chosen]) if name == first else ("list", name)
        outcome = ways.booked(trials.at_costs(name, policy, at_ratio, report), way).replay()
        rows.append({"policy": row, "idle_to_wait_cost": ratio, **summarise(outcome, served)})

    for name, policy in {first: policies[first], "best-slots": EqualSlots(rules=rules)}.items():
        for ratio in _TRADE_OFF_RATIOS if name != "booked" else ():
            add(name, policy, ratio)
    if "booked" in policies:
        add("booked", policies["booked"], None)
    return pd.DataFrame(rows).drop(columns="cost")
