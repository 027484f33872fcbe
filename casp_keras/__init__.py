"""Appointment times learned from a log, by training a network on the cost of waiting and idle time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import wrapt

__version__ = "0.1.0"

if TYPE_CHECKING:
    from casp_keras.core.costs import Costs as Costs
    from casp_keras.core.errors import CaspError as CaspError
    from casp_keras.core.errors import CaspWarning as CaspWarning
    from casp_keras.core.errors import SolverError as SolverError
    from casp_keras.core.simulation import Outcome as Outcome
    from casp_keras.core.simulation import simulate as simulate
    from casp_keras.data.sessions import pad_sessions as pad_sessions
    from casp_keras.datasets.clinic import generate_clinic_log as generate_clinic_log
    from casp_keras.nn.loss import LindleyPinballLoss as LindleyPinballLoss
    from casp_keras.nn.metrics import MeanCost as MeanCost
    from casp_keras.nn.metrics import MeanIdle as MeanIdle
    from casp_keras.nn.metrics import MeanOvertime as MeanOvertime
    from casp_keras.nn.metrics import MeanWaiting as MeanWaiting
    from casp_keras.nn.model import ScheduleModel as ScheduleModel
    from casp_keras.policies.scheduler import Scheduler as Scheduler
    from casp_keras.policies.storage import load as load
    from casp_keras.solvers.dro import solve_dro as solve_dro
    from casp_keras.solvers.laws import fit_law as fit_law
    from casp_keras.solvers.laws import solve_newsvendor as solve_newsvendor
    from casp_keras.solvers.laws import solve_sampled_saa as solve_sampled_saa
    from casp_keras.solvers.moments import estimate_moments as estimate_moments
    from casp_keras.solvers.plan import Plan as Plan
    from casp_keras.solvers.plan import RobustPlan as RobustPlan
    from casp_keras.solvers.plan import SampledPlan as SampledPlan
    from casp_keras.solvers.saa import solve_saa as solve_saa

# Each name is imported on first use, since TensorFlow takes seconds to load.
_EXPORTS = {
    "core.costs": ["Costs"],
    "core.errors": ["CaspError", "CaspWarning", "SolverError"],
    "core.simulation": ["Outcome", "simulate"],
    "data.sessions": ["pad_sessions"],
    "datasets.clinic": ["generate_clinic_log"],
    "nn.loss": ["LindleyPinballLoss"],
    "nn.metrics": ["MeanCost", "MeanIdle", "MeanOvertime", "MeanWaiting"],
    "nn.model": ["ScheduleModel"],
    "policies.scheduler": ["Scheduler"],
    "policies.storage": ["load"],
    "solvers.dro": ["solve_dro"],
    "solvers.laws": ["fit_law", "solve_newsvendor", "solve_sampled_saa"],
    "solvers.moments": ["estimate_moments"],
    "solvers.plan": ["Plan", "RobustPlan", "SampledPlan"],
    "solvers.saa": ["solve_saa"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# A `.keras` file opens only once its classes are registered, so register them as soon as Keras is there.
wrapt.register_post_import_hook(lambda _: import_module(f"{__name__}.nn"), "keras")
