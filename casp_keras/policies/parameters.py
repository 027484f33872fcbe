"""The fields of `Costs` and `Rules` as scikit-learn's nested parameters, such as `costs__idle`."""

from dataclasses import fields, is_dataclass, replace
from typing import Any

from casp_keras.core.costs import check_costs
from casp_keras.core.errors import check_choice
from casp_keras.core.rules import check_rules

_GROUPS = {"costs": check_costs, "rules": check_rules}


def nested_parameters(params: dict[str, Any]) -> dict[str, Any]:
    """Return each field of the costs and the rules among these parameters."""
    groups = {group: params[group] for group in _GROUPS if is_dataclass(params[group])}
    return {f"{group}__{name}": one for group, value in groups.items() for name, one in vars(value).items()}


def with_whole_groups(changes: dict[str, Any], params: dict[str, Any]) -> dict[str, Any]:
    """Replace changes to single fields by changed copies, since costs and rules are frozen and may be shared."""
    changes = dict(changes)
    for group, check in _GROUPS.items():
        prefix = f"{group}__"
        own = {name.removeprefix(prefix): changes.pop(name) for name in list(changes) if name.startswith(prefix)}
        if own:
            value: Any = check((params | changes)[group])
            for name in own:
                check_choice(f"A field of {group}", name, tuple(field.name for field in fields(value)))
            # All at once, since an overtime cost is valid only with a session length.
            changes[group] = replace(value, **own)
    return changes
