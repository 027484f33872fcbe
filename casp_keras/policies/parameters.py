"""The fields of `Costs` and `Rules` as scikit-learn's nested parameters, such as `costs__idle`."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, Self

from sklearn.base import BaseEstimator

from casp_keras.core.costs import check_costs
from casp_keras.core.errors import check_choice
from casp_keras.core.rules import check_rules

_GROUPS = {"costs": check_costs, "rules": check_rules}


class NestedParameters(BaseEstimator):
    """For an estimator with `costs` and `rules`. They are frozen and may be shared, so a change makes a copy."""

    def get_params(self, deep: bool | None = None) -> dict[str, Any]:
        """The settings. With `deep=True`, as searches and pipelines ask, also each field of the costs and the rules.

        A plain call leaves those out, so that its result can be edited and handed to a constructor.
        """
        params = super().get_params(deep=deep is None or deep)
        for group in _GROUPS:
            if deep and is_dataclass(value := params[group]):
                params |= {f"{group}__{field.name}": getattr(value, field.name) for field in fields(value)}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change settings, or single fields: `set_params(costs__idle=5, rules__turnover=2)`."""
        for group, check in _GROUPS.items():
            prefix = f"{group}__"
            changes = {name.removeprefix(prefix): params.pop(name) for name in list(params) if name.startswith(prefix)}
            if changes:
                value: Any = check(params.get(group, getattr(self, group)))
                for name in changes:
                    check_choice(f"A field of {group}", name, tuple(field.name for field in fields(value)))
                # All at once, since an overtime cost is valid only with a session length.
                params[group] = replace(value, **changes)
        return super().set_params(**params)
