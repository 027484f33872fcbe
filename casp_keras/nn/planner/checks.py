"""What the planner refuses, and which lists lie outside its training."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
from keras import ops

from casp_keras.core.errors import CaspError, warn
from casp_keras.core.quantiles import LEVELS
from casp_keras.nn.backend import refuse_if
from casp_keras.nn.planner.lists import PER_JOB, PER_SESSION, Lists, between, name_of_durations
from casp_keras.nn.tensors import Tensor, as_dense, is_tensor

_DURATIONS = ({"mean", "std"}, {"quantiles"})
_AXES = {"quantiles": ("sessions", "jobs", "levels")} | dict.fromkeys(PER_SESSION, ("sessions",))
# Rounding may make equal quantiles fall by this share.
_ROUNDING = 1e-6
MOST_JOBS = 240


def as_arrays(inputs: Any) -> dict[str, Tensor]:
    """Return the inputs as arrays, with their names and shapes checked. A number stands for all jobs or sessions."""
    if len(getattr(inputs, "shape", ())) == len(_AXES["quantiles"]):
        inputs = {"quantiles": inputs}
    if isinstance(inputs, Mapping):
        inputs = {name: values for name, values in inputs.items() if values is not None}
    if not isinstance(inputs, Mapping) or inputs.keys() - {*PER_JOB, *PER_SESSION} not in _DURATIONS:
        got = ", ".join(map(repr, inputs)) if isinstance(inputs, Mapping) else f"a {type(inputs).__name__}"
        raise CaspError(
            "The planner takes a dict with 'mean' and 'std', or with 'quantiles', and any of "
            f"{', '.join(map(repr, PER_JOB | PER_SESSION))}, but got {got or 'an empty one'}."
        )
    arrays = {name: _as_array(name, one) for name, one in inputs.items()}
    first = name_of_durations(inputs)
    whole = tuple(arrays[first].shape)
    if len(whole) < 2 or 0 in whole:
        raise CaspError(f"{first} must have a row for each session and a column for each job, but has shape {whole}.")
    for name, values in arrays.items():
        axes = _AXES.get(name, ("sessions", "jobs"))
        shape = tuple(values.shape)
        wanted = (*whole[:2], len(LEVELS))[: len(axes)]
        if shape == () and None not in wanted:
            arrays[name] = ops.broadcast_to(values, wanted) if is_tensor(values) else np.full(wanted, values)
        elif shape and not _fits(shape, wanted) and not (name in PER_SESSION and _fits(shape, (*wanted, 1))):
            raise CaspError(f"{name} must have shape ({', '.join(axes)}), which is {wanted} here, but has {shape}.")
    return arrays


def checked_lists(inputs: Mapping[str, Tensor], dtype: str) -> Lists:
    """Return the inputs as `Lists`, and refuse any that break a rule of `faults`."""
    lists = Lists.of(inputs, dtype)
    for (name, rule), broken in faults(lists, inputs).items():
        if len(places := np.argwhere(broken)):
            place = tuple(places[0][: 1 if name in PER_SESSION else 2].tolist())
            value = np.asarray(inputs[name])[place].round(6).tolist() if name in inputs else "not given"
            raise CaspError(f"{rule}, but {name}{list(place)} is {value}.")
    return lists


def check(inputs: Mapping[str, Tensor], dtype: str) -> None:
    """Refuse invalid inputs, and warn of lists outside the planner's training."""
    traits = first_excesses(checked_lists(inputs, dtype))
    for trait in filter(None, dict.fromkeys(traits)):
        others = f" and {traits.count(trait) - 1:,} more" if traits.count(trait) > 1 else ""
        warn(
            f"The planner is not made for lists with {trait}, as in session {traits.index(trait)}{others}, "
            "so its times may be far from the best. Use solve_saa, or plan, which falls back on it."
        )


def assert_valid(inputs: Mapping[str, Tensor], dtype: str) -> Tensor:
    """Do `check` in a SavedModel. That cannot warn, so return which (sessions,) lie within the planner's training."""
    lists = Lists.of(inputs, dtype)
    refuse_faults(lists, inputs)
    return ~reduce(ops.logical_or, excesses(lists).values())


def refuse_faults(lists: Lists, inputs: Mapping[str, Tensor], remedy: str = "") -> None:
    """Raise an error with the rule that the inputs break, also from inside a graph."""
    for (_, rule), broken in faults(lists, inputs).items():
        refuse_if(ops.any(broken), f"{rule}. {remedy}".strip())


def first_excesses(lists: Lists) -> list[str]:
    """Return the first of each session's `excesses`, or an empty string if it has none."""
    found = excesses(lists)
    return np.select([np.asarray(has_it) for has_it in found.values()], list(found), "").tolist()


def faults(lists: Lists, inputs: Mapping[str, Tensor]) -> dict[tuple[str, str], Tensor]:
    """Map each input's name and rule to the (sessions, jobs) or (sessions, 1) places that break the rule."""

    def outside(values: Tensor, most: float = np.inf) -> Tensor:
        return ~((values >= 0) & (values <= most) & (values < np.inf))

    first = name_of_durations(inputs)
    if first == "mean":
        std = ops.convert_to_tensor(inputs["std"], lists.mean.dtype)
        durations = {
            ("mean", "A mean must be finite and 0 or more, or NaN or -1 for padding"): outside(lists.mean),
            ("std", "A deviation must be finite and 0 or more"): lists.real & outside(std),
            ("std", "A job with a mean of 0 has no deviation"): lists.real & (lists.mean == 0) & (std > 0),
        }
    else:
        falls = ops.min(ops.diff(lists.quantiles), axis=-1) < -_ROUNDING * lists.mean
        durations = {
            ("quantiles", "Quantiles must be finite and 0 or more, or all NaN or -1 for padding"): (
                outside(lists.quantiles[:, :, 0]) | outside(lists.mean)
            ),
            ("quantiles", "Quantiles must not fall from one level to the next"): falls,
        }
    return durations | {
        (first, "Padding must come before or after all jobs"): ~lists.real & between(lists.real),
        ("no_show", "The chance of a no-show must be from 0 to 1"): outside(lists.no_show, 1),
        ("wait_cost", "A wait cost must be finite and 0 or more"): outside(lists.wait_cost),
        ("idle_cost", "The idle cost must be finite and 0 or more"): outside(lists.idle_cost),
        ("overtime_cost", "The overtime cost must be finite and 0 or more"): outside(lists.overtime_cost),
        ("session_length", "An overtime cost needs a finite session length of 0 or more"): (
            (lists.overtime_cost > 0) & outside(lists.session_length)
        ),
        ("correlation", "The correlation must be from 0 to 1"): outside(lists.correlation, 1),
    }


def excesses(lists: Lists) -> dict[str, Tensor]:
    """Map each trait that training covered too little to the (sessions,) that have it. A lone job needs no plan."""
    real = ops.cast(lists.real, lists.mean.dtype)
    jobs = ops.sum(real, axis=1)
    waits = lists.wait_cost * ops.cast(ops.cumsum(real, axis=1) > 1, real.dtype)
    wait = ops.sum(waits, axis=1) / ops.maximum(jobs - 1, 1)  # The first job never waits.
    idle = lists.idle_cost[:, 0]
    overtime = lists.overtime_cost[:, 0]
    found = {
        f"over {MOST_JOBS} jobs": jobs > MOST_JOBS,
        "no idle cost": idle == 0,
        "no wait cost": wait == 0,
        "idle time over 40 times as dear as waiting": idle > 40 * wait,
        "waiting over 60 times as dear as idle time": wait > 60 * idle,
        "a job whose waiting is over 200 times as dear as idle time": ops.max(waits, axis=1) > 200 * idle,
        "overtime over 100 times as dear as waiting": overtime > 100 * wait,
        "overtime over 150 times as dear as idle time": overtime > 150 * idle,
        "over 60 jobs, an overtime cost and a correlation at once": (
            (jobs > 60) & (overtime > 0) & (lists.correlation[:, 0] > 0)
        ),
        "a chance of a no-show above 90%": ops.max(lists.no_show, axis=1) > 0.9 + _ROUNDING,
        "a correlation above 0.9": lists.correlation[:, 0] > 0.9 + _ROUNDING,
        "a job that may take over 15 times its mean": ops.any(lists.quantiles[:, :, -1] > 15 * lists.mean, axis=1),
    }
    return {trait: has_it & (jobs > 1) for trait, has_it in found.items()}


def within_range(inputs: dict[str, Any]) -> dict[str, Any]:
    """Clip the inputs' idle and overtime costs to what `excesses` allows. Times at those costs are near enough."""
    wait = float(np.mean(inputs["wait_cost"])) or inputs["idle_cost"] / 40 or 1.0
    idle = float(np.clip(inputs["idle_cost"], wait / 60, 40 * wait))
    return inputs | {"idle_cost": idle, "overtime_cost": min(inputs["overtime_cost"], 100 * wait, 150 * idle)}


def _as_array(name: str, values: Any) -> Tensor:
    if is_tensor(values):
        return as_dense(values, np.nan)
    try:
        if np.asarray(values).dtype.kind not in "mM":  # Timedeltas would each lose their own unit.
            return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise CaspError(
        f"{name} must be a rectangular array of numbers, but is {values!r:.60}. "
        "Give times as plain numbers in one unit, and pad shorter sessions with NaN."
    )


def _fits(shape: tuple[int | None, ...], wanted: tuple[int | None, ...]) -> bool:
    sizes = zip(shape, wanted, strict=True)
    return len(shape) == len(wanted) and all(None in (size, other) or size == other for size, other in sizes)
