"""`Policy`, the scikit-learn estimator that every method is."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from casp_keras.core.errors import CaspError
from casp_keras.files.rights import denying, restrict
from casp_keras.policies.bookings import Bookings
from casp_keras.policies.parameters import nested_parameters, with_whole_groups


class NotFitted(CaspError, NotFittedError):
    """The error for a policy that is used before `fit`."""


@dataclass(kw_only=True, repr=False, eq=False)
class Policy(Bookings, BaseEstimator):
    """An estimator that books lists, callers and templates. See `Scheduler` for the arguments."""

    _not_fitted = NotFitted

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the settings, and if `deep`, each field of the costs and the rules too."""
        params = super().get_params(deep=deep)
        return params | nested_parameters(params) if deep else params

    def set_params(self, **params: Any) -> Self:
        """Change settings, or single fields: `set_params(costs__idle=5, rules__turnover=2)`."""
        return super().set_params(**with_whole_groups(params, self.get_params(deep=False)))

    @property
    def can_be_saved(self) -> bool:
        """False for policies that hold trees or an estimator of yours, since model folders hold no code."""
        return self._saved is not None

    def save(self, path: str | PathLike[str]) -> None:
        """Write a model folder that `casp_keras.load` and the command line open."""
        from casp_keras.storage.folders import save

        self._check_fitted()
        if not self.can_be_saved:
            raise CaspError(f"A model folder holds only data, but {self!r} holds fitted trees or code.")
        with denying(self.denied_):
            save(self, Path(path))
            restrict(Path(path))

    def __sklearn_clone__(self) -> Self:
        copied = super().__sklearn_clone__()
        copied._costs_when_cloned = self.costs  # noqa: SLF001
        return copied
