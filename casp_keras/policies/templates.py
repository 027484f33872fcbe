"""A policy's template of slots."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from casp_keras.booking.templates.given import GivenSession
from casp_keras.booking.templates.template import Template, make_template
from casp_keras.logs.log import as_names
from casp_keras.logs.rota.reading import read_rota
from casp_keras.policies.estimator import Estimator


def template_of(
    policy: Estimator,
    mix: Mapping[Any, Mapping[Any, int]],
    given: Mapping[Any, Any] | None,
    rota: Any,
    slot: float | None,
    **call: Any,
) -> Template:
    """Make the template for a `mix`, by default in whole minutes. `call` is as for `Estimator.terms_of_call`."""
    terms = policy.terms_of_call(slot=(policy.rules.slot or 1.0) if slot is None else slot, **call)
    forecaster = policy.forecaster()
    hours = read_rota(policy.rota_or_own(rota))
    session = GivenSession.of(given or {}, as_names(policy.session), forecaster.forecast, has_rota=hours is not None)
    return replace(make_template(mix, forecaster, session.terms(terms, hours), session), _denied=policy.denied_)
