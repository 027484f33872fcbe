"""The policies by name. This module imports none of them, so that the command line can list them at once."""

from typing import TYPE_CHECKING, Any, NamedTuple

import casp_keras
from casp_keras.core.errors import check_choice, warn

if TYPE_CHECKING:
    from casp_keras.policies.base import Policy


class Method(NamedTuple):
    title: str
    policy: str
    settings: dict[str, Any]
    uses_features: bool = True


_NO_IMAGES = {"image": None, "label": None}
METHODS = {
    "ieo": Method("Learned schedule", "Scheduler", {}),
    "ieo-no-images": Method("Learned without images", "Scheduler", _NO_IMAGES),
    "ieo-no-features": Method(
        "Learned without features", "Scheduler", {"features": [], "text": None, **_NO_IMAGES}, uses_features=False
    ),
    "paper-ieo": Method("The paper's IEO network", "Scheduler", {"form": "paper"}),
    "seo": Method("The paper's SEO network", "Scheduler", {"form": "paper", "loss": "absolute"}),
    "ridge-saa": Method("Ridge regression, then SAA", "RegressionSAA", {"regressor": "ridge"}),
    "boosting-saa": Method("Gradient boosting, then SAA", "RegressionSAA", {"regressor": "boosting"}),
    "forest-saa": Method("SAA weighted by a forest", "ForestSAA", {}),
    "neighbours-saa": Method("SAA on nearest neighbours", "NeighboursSAA", {}),
    "linear": Method("Linear decision rule", "LinearRule", {}),
    "category-mean": Method("Mean per category", "CategoryMean", {}),
    "saa": Method("SAA without features", "SAA", {}, uses_features=False),
    "dro": Method("DRO without features", "DRO", {}, uses_features=False),
    "bailey-welch": Method("Bailey-Welch", "BaileyWelch", {}, uses_features=False),
    "best-slots": Method("Equal slots of the best length", "EqualSlots", {"length": "best"}, uses_features=False),
    "mean-slots": Method("Equal slots of the mean duration", "EqualSlots", {"length": "mean"}, uses_features=False),
    "booked": Method("Times as booked", "BookedTimes", {}, uses_features=False),
}
# How a clinic may book, and how that reads after a method's title.
WAYS = {"list": "for whole lists", "callers": "one caller at a time", "template": "as a template"}
PROMISE_SLOTS = "promise-slots"
NETWORKS = [name for name, method in METHODS.items() if method.policy == "Scheduler"]
_SET_BY_FIT = ("log_dir", "checkpoint_dir")
_FLAGS = {"session_effects": "--no-session-effects"}
_PHRASES = {
    "ieo": "the learned schedule",
    "ieo-callers": "learned times for one caller at a time",
    "ieo-template": "a learned template",
    "ieo-no-images": "a schedule learned without images",
    "ieo-no-features": "a schedule learned without features",
    "best-slots": "equal slots of the best length",
    "booked": "the times as booked",
}


def make_policy(method: str, **settings: Any) -> "Policy":
    """Make the policy that the command line calls `method`, with `settings` for its constructor.

    >>> make_policy("mean-slots", session="date")
    EqualSlots(length='mean', session='date')
    """
    check_choice("method", method, tuple(METHODS))
    return getattr(casp_keras, METHODS[method].policy)(**settings | METHODS[method].settings)


def make_with_what_applies(method: str, **settings: Any) -> "Policy":
    """Call `make_policy`, leaving out the settings that this method does not have."""
    known = make_policy(method).get_params(deep=False)
    return make_policy(method, **{name: value for name, value in settings.items() if name in known})


def make_from_flags(method: str, **settings: Any) -> "Policy":
    """Make the policy that `casp fit` fits, and warn of each flag that was given and has no effect on it."""
    policy = make_with_what_applies(method, **settings)
    for flag, reason in _flags_without_effect(policy, METHODS[method], settings).items():
        warn(f"{flag} has no effect{reason or f' with --method {method}'}. Leave it out.")
    return policy


def _flags_without_effect(policy: "Policy", method: Method, settings: dict[str, Any]) -> dict[str, str]:
    """Return the flags that were given and have no effect, each with any reason other than the method."""
    own = policy.get_params(deep=False)
    defaults = make_policy("ieo").get_params(deep=False)
    given = [name for name in settings if name in defaults and name not in _SET_BY_FIT]
    given = [name for name in given if settings[name] not in (defaults[name], [])]
    unused = {name: "" for name in given if name not in own or own[name] != settings[name]}
    if not method.uses_features:
        unused |= {name: "" for name in given if name in ("features", "categories", "text")}
        if settings.get("features") == settings.get("categories"):  # --categories alone fills both.
            unused.pop("features", None)
    if "text" in given and own.get("form") == "paper":
        unused["text"] = " on the times of the paper's network, which reads whole texts as categories"
    if settings.get("image") is None:
        unused |= {name: " without --image" for name in given if name.startswith("image_")}
    return {_FLAGS.get(name, f"--{name.replace('_', '-')}"): reason for name, reason in unused.items()}


def reads_images(method: str) -> bool:
    check_choice("method", method, tuple(METHODS))
    return method in NETWORKS and "image" not in METHODS[method].settings


def title(name: str) -> str:
    """Return a method's name for people. A policy of the user's own keeps the name that it was given."""
    method, _, way = name.rpartition("-")
    if name == PROMISE_SLOTS:
        return "Equal slots for the promise"
    if way == "promise":
        return f"{title(method)}, with the promise"
    if method in METHODS and way in WAYS:
        return f"{METHODS[method].title}, {WAYS[way]}"
    return METHODS[name].title if name in METHODS else name


def phrase(name: str) -> str:
    """Return a method's name for use within a sentence."""
    if name.endswith("-promise"):
        return "the promise"
    return _PHRASES.get(name, f'"{title(name)}"')
