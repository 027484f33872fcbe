"""Models that were compiled with a loss, a metric or an optimiser of the user's, which would not open elsewhere."""

import warnings
from collections.abc import Iterator
from typing import Any


def without_own_code(model: Any) -> Any:
    """Return the model, or if it was compiled with code of the user's, a copy that is not compiled."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Keras warns of each lambda.
            has_own_code = names_own_code(model.get_compile_config())
    except (TypeError, NotImplementedError):  # Keras can describe all of its own objects.
        has_own_code = True
    return copy_uncompiled(model) if has_own_code else model


def copy_uncompiled(model: Any) -> Any:
    copied = model.from_config(model.get_config())
    copied.build_from_config(model.get_build_config())
    copied.set_weights(model.get_weights())
    return copied


def names_own_code(config: Any) -> bool:
    """Return whether a config has anything but plain data, and objects of Keras's or of this package's."""
    return any(
        str(part["module"]).partition(".")[0] not in ("keras", "casp_keras")
        if "module" in part
        else part.get("class_name") == "__lambda__"
        for part in dicts_in(config)
    )


def dicts_in(config: Any) -> Iterator[dict[str, Any]]:
    """Yield every dict in a nest of dicts and lists."""
    if isinstance(config, dict):
        yield config
        config = list(config.values())
    if isinstance(config, list | tuple):
        for part in config:
            yield from dicts_in(part)
