"""JSON records as a table: a list of them, one to a line, or a FHIR bundle."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from casp_keras.core.errors import CaspError, warn
from casp_keras.files.cells.columns import plain_name
from casp_keras.files.limits import check_size, check_unpacked

# The FHIR resources that are jobs.
_JOBS = ("Encounter", "Appointment", "Procedure")
_USUAL_NAMES = ("data", "records", "rows", "results", "items", "value", "hits")


def read_json(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    """Rows are numbered as the records are, from 1."""
    try:
        records = _records(list(_documents(path.read_bytes())), path, wanted)
        rows = {number: dict(_flattened(record)) for number, record in _jobs_among(records, path).items()}
    except CaspError:
        raise
    except (ValueError, RecursionError) as error:
        raise CaspError(f"{path} begins as JSON, but cannot be read as such ({error}). Write it again.") from error
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    check_size(path, rows=len(rows), columns=len(names))
    check_unpacked(path, cells=len(rows) * len(names))
    return pd.DataFrame({name: [row.get(name) for row in rows.values()] for name in names}, list(rows), dtype=object)


def _documents(raw: bytes) -> Iterator[Any]:
    text = raw.decode(json.detect_encoding(raw))
    try:
        yield json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        for number, line in enumerate(text.split("\n"), 1):
            try:
                if line.strip():
                    yield json.loads(line)
            except json.JSONDecodeError as failure:
                raise ValueError(f"line {number}: {failure.msg}") from failure


def _records(documents: list[Any], path: Path, wanted: Sequence[str]) -> list[dict[str, Any]]:
    found = documents[0] if len(documents) == 1 else documents
    if isinstance(found, dict) and found.get("resourceType") == "Bundle":
        found = [entry.get("resource") if isinstance(entry, dict) else entry for entry in found.get("entry") or ()]
    elif isinstance(found, dict) and "resourceType" not in found and (lists := dict(_lists(found))):
        found = lists[_likeliest_list(lists, path, wanted)]
    elif isinstance(found, dict) and not all(isinstance(value, dict | list) for value in found.values()):
        found = [found]
    if not isinstance(found, list) or not all(isinstance(record, dict) for record in found):
        raise CaspError(
            f'JSON must have one object for each job, as in [{{"kind": "new"}}], but {path} has another shape. '
            'From pandas, write it with orient="records".'
        )
    return found


def _lists(wrapper: dict[str, Any], name: str = "") -> Iterator[tuple[str, list[Any]]]:
    """The lists of records in an object such as {"result": {"data": [...]}}, and any list of rows."""
    for key, value in wrapper.items():
        if isinstance(value, dict):
            yield from _lists(value, f"{name}{key}.")
        elif isinstance(value, list) and value and isinstance(value[0], dict | list):
            yield name + key, value


def _likeliest_list(lists: dict[str, list[Any]], path: Path, wanted: Sequence[str]) -> str:
    def rank(name: str) -> tuple[int, bool, int]:
        columns = {plain_name(column) for column, _ in _flattened(lists[name][0])}
        return len(columns & set(map(plain_name, wanted))), name.split(".")[-1] in _USUAL_NAMES, len(lists[name])

    best = max(lists, key=rank)
    if others := [name for name in lists if name != best]:
        warn(f"Read the list {best!r} of {path}, and not {others}.")
    return best


def _jobs_among(records: list[dict[str, Any]], path: Path) -> dict[int, dict[str, Any]]:
    kinds = [str(record.get("resourceType")) for record in records]
    wanted = max((kind for kind in _JOBS if kind in kinds), key=kinds.count, default=None)
    if wanted is not None and (others := sorted(set(kinds) - {wanted})):
        warn(f"Read the {wanted} resources of {path}, and left out: {', '.join(others)}.")
    return {row + 1: record for row, record in enumerate(records) if wanted in (None, kinds[row])}


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Nested values under dotted names. A list's first item has the list's name, and later ones their number.

    >>> dict(_flattened({"period": {"start": "9:00"}, "type": [{"text": "new"}, {"text": "urgent"}]}))
    {'period.start': '9:00', 'type.text': 'new', 'type.2.text': 'urgent'}
    """
    if isinstance(value, dict):
        for key, part in value.items():
            yield from _flattened(part, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for number, part in enumerate(value, 1):
            yield from _flattened(part, name if number == 1 else f"{name}.{number}")
    else:
        yield name, value.encode(errors="replace").decode() if isinstance(value, str) else value
