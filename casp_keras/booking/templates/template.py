"""Making a `Template` from a mix of kinds of job."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from casp_keras.booking.callers.timing import Timing
from casp_keras.booking.promises import Price
from casp_keras.booking.templates.given import GivenSession
from casp_keras.booking.templates.pricing import costs_of_ways
from casp_keras.booking.templates.search import SlotSearch
from casp_keras.core.arrays import Ints
from casp_keras.core.errors import CaspError, check_count, warn
from casp_keras.core.layout import DECIMALS
from casp_keras.core.terms import Terms
from casp_keras.core.threads import one_blas_thread
from casp_keras.files.cells.times import format_clock
from casp_keras.files.rights import denying
from casp_keras.files.writing import write_table
from casp_keras.forecast.forecaster import Forecaster
from casp_keras.solvers.order import MAX_JOBS


@dataclass(frozen=True, eq=False, repr=False)
class Template:
    """The result of `Scheduler.template`. Times are minutes.

    Attributes:
        slots: A row for each slot, in order: its kind of job, its `start_offset`, its length as `allowance`, and with
            an opening time, its `appointment`.
        costs: A row for each way to book the same mix, with a session's `cost`, `idle`, `overtime` and `finish`, and
            a job's `mean_wait`. These are expectations under the model's forecast, and no replay of the log. The rows
            are the `template`; `equal slots` of the best length and `a time for each caller`, both in the order of the
            calls; and `a time for each job` of a list in the template's order. With a promise, all aim at it, and
            the column `promise` has the share of waits within the target, or without a share their mean.
        price: With a promise: the template's expected `finish`, its `finish_without` it, and the `jobs_that_fit`.
    """

    slots: pd.DataFrame
    costs: pd.DataFrame
    price: Price | None = None
    _denied: int = 0

    def write(self, path: str | PathLike[str]) -> None:
        """Write the slots as CSV, TSV or an xlsx sheet that is ready to print."""
        with denying(self._denied):
            write_table(self.slots, Path(path))

    def __repr__(self) -> str:
        return f"{self.slots.to_string(index=False)}\n\n{self.costs.round(1).to_string()}"


def _read_mix(mix: object) -> tuple[pd.Series, Ints]:
    """Return the feature's values, under its name, and for each slot the place of its value among them."""
    if not (isinstance(mix, Mapping) and len(mix) == 1 and isinstance(next(iter(mix.values())), Mapping)):
        raise CaspError(f"mix is one feature with a count of its values, as {{'visit': {{'new': 3}}}}, not {mix!r}.")
    ((name, counts),) = mix.items()
    numbers = [check_count(f"The number of slots for {value!r}", count, least=0) for value, count in counts.items()]
    if not 2 <= sum(numbers) <= MAX_JOBS:
        raise CaspError(f"A template has from 2 to {MAX_JOBS} slots, but the mix has {sum(numbers):,}.")
    return pd.Series(list(counts), dtype=object, name=name), np.repeat(np.arange(len(numbers)), numbers)


@one_blas_thread
def make_template(mix: object, forecaster: Forecaster, terms: Terms, session: GivenSession) -> Template:
    """Make a template as `Policy.template` describes. The terms must have a slot grid."""
    values, kinds = _read_mix(mix)
    mixture = forecaster.mixture(values, terms, session.features(forecaster.forecast), must_be_known=True)
    if (rate := forecaster.routine.walk_ins) is not None:
        mixture = replace(mixture, busyness=float(rate.busyness(session.as_list())[0]))
    search = SlotSearch(mixture, terms)
    order = search.best_order(kinds)
    starts, allowances = search.times(order)
    times: dict[str, Any] = {"start_offset": starts.round(DECIMALS), "allowance": allowances.round(DECIMALS)}
    if terms.opening is not None:
        times["appointment"] = format_clock(terms.opening + starts)
    slots = values.iloc[order].reset_index(drop=True).to_frame().assign(**times)
    template = Template(slots, costs_of_ways(search, Timing.of(forecaster, terms), order, starts, allowances[-1]))
    late = (starts + 0.5 >= (terms.costs.session_length or np.inf)).sum()
    if late and (terms.promise is None or terms.closes):
        warn(
            f"Not all slots fit into the session's {terms.costs.session_length:g} minutes: "
            f"the last {late} begin after it closes."
        )
    if terms.promise is None:
        return template
    priced, _ = replace(search, terms=replace(terms, promise=None)).times(order)
    price = Price.of(search.draw(order), starts, priced, terms.costs)
    return replace(template, price=Price.of_all([price], [terms.costs.session_length]))
