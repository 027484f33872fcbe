"""A file of settings in TOML, whose keys are flags. It gives each command the defaults of the flags that it has."""

import difflib
import hashlib
import json
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from casp_keras.core.errors import CaspError

# The table for all commands that read a log. Any other table is named after one command.
LOG = "log"
_READ_A_LOG = ("check", "fit", "compare")
# A flag also overrules the keys that say the same thing in another way.
_ALSO_OVERRULES = {
    "duration": ("end", "unit"),
    "end": ("duration",),
    "session": ("jobs-per-session",),
    "jobs-per-session": ("session",),
    "quantiles": ("mean", "std"),
    "mean": ("quantiles",),
    "folds": ("test-fraction",),
    "test-fraction": ("folds",),
    "rooms": ("servers",),
    "servers": ("rooms",),
}
_HEADING = "# Give these settings to any casp command with --config. A flag overrules its key here.\n"


def key_of(option: Any) -> str:
    return str(option.opts[0].removeprefix("--"))


def options_of(command: Any) -> dict[str, Any]:
    return {key_of(one): one for one in command.params if one.param_type_name == "option" and one.name != "config"}


def read_defaults(path: Path, commands: Mapping[str, Any], command: str, given: Collection[str]) -> dict[str, Any]:
    """Return the defaults of one of the `commands`, by parameter. `given` has the keys of the flags that were typed."""
    try:
        settings = tomllib.loads(path.read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise CaspError(
            f'{path} must be TOML in UTF-8, with lines such as opens = "08:00", but is not: {error}.'
        ) from error
    known = {name: options_of(one).keys() for name, one in commands.items()}
    known[LOG] = dict.fromkeys(key for name in _READ_A_LOG for key in known[name]).keys()
    tables = {name: value for name, value in settings.items() if isinstance(value, dict)}
    _check_keys(tables, known, path, "table")
    common = {name: value for name, value in settings.items() if name not in tables}
    values = _check_keys(common, {key for keys in known.values() for key in keys}, path, "key")
    of_tables = {name: _check_keys(table, known[name], path, f"key of [{name}]") for name, table in tables.items()}
    for name in (LOG, command) if command in _READ_A_LOG else (command,):
        values |= of_tables.get(name, {})
    overruled = {other for key in given for other in _ALSO_OVERRULES.get(key, ())}
    options = options_of(commands[command])
    return {
        options[key].name: _as_typed(value, options[key], path)
        for key, value in values.items()
        if key in options.keys() - overruled
    }


def as_toml(settings: Mapping[str, Any], comments: Mapping[str, str]) -> str:
    """Spell the settings with a comment above each. A checksum at the top shows later whether they were edited."""
    lines = [
        f"\n# {comments[key]}\n{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in settings.items()
    ]
    return _signed("".join(lines))


def check_replaceable(path: Path) -> None:
    """Refuse to replace a file unless it is just as `as_toml` made it."""
    if (
        path.is_file()
        and (text := path.read_text("utf-8", errors="replace"))
        and text != _signed(text.split("\n", 2)[-1])
    ):
        raise CaspError(f"{path} has changes of yours, which would be lost. Choose another name, or remove it.")


def _signed(body: str) -> str:
    return f"{_HEADING}# Checksum: {hashlib.sha256(body.encode()).hexdigest()[:8]}\n{body}"


def _check_keys(settings: Mapping[str, Any], known: Collection[str], path: Path, what: str) -> dict[str, Any]:
    """Return the settings under their flags' spelling, if all are known."""
    spelt = {key.replace("_", "-"): value for key, value in settings.items()}
    for key in settings:
        if (own := key.replace("_", "-")) not in known:
            nearest = difflib.get_close_matches(own.lower(), known, 1, 0)[0]
            raise CaspError(f"{path} has {key!r}, which is no known {what}. Did you mean {nearest!r}?")
    if len(spelt) < len(settings):
        raise CaspError(f"{path} has a key twice, with - and with _. Remove one.")
    return spelt


def _as_typed(value: Any, option: Any, path: Path) -> str | list[str]:
    """Spell a value as its flag takes it, so that the flag's own checks apply. A path counts from the file's folder."""
    if isinstance(value, dict):
        items = [f"{name}={','.join(map(str, own)) if isinstance(own, list) else own}" for name, own in value.items()]
    else:
        items = list(map(str, value if isinstance(value, list) else [value]))
    if (option.metavar or "").startswith(("FILE", "DIR", "MODEL")):
        items = [str(path.parent / item) for item in items]
    return items if option.multiple else ",".join(items)
