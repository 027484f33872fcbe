"""JSON records as a table: a list of them, one to a line, or a FHIR bundle."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from casp_keras.core.errors import CaspError, warn
from casp_keras.data.limits import check_size, check_unpacked

# The FHIR resources that are jobs, the likeliest first.
_JOBS = ("Encounter", "Procedure", "Appointment")


def read_json(path: Path) -> pd.DataFrame:
    """Rows are numbered as the records are, from 1."""
    try:
        records = _records(list(_documents(path.read_bytes())), path)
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
                yield from [json.loads(line)] if line.strip() else []
            except json.JSONDecodeError as failure:
                raise ValueError(f"line {number}: {failure.msg}") from failure


def _records(documents: list[Any], path: Path) -> list[dict[str, Any]]:
    found = documents[0] if len(documents) == 1 else documents
    if isinstance(found, dict) and found.get("resourceType") == "Bundle":
        found = [entry.get("resource") if isinstance(entry, dict) else entry for entry in found.get("entry") or ()]
    elif isinstance(found, dict):
        # An object around the records, as {"data": [...]}, or else one record.
        lists = [value for value in found.values() if isinstance(value, list) and "resourceType" not in found]
        is_columns = len(found) > 0 and all(isinstance(value, dict) for value in found.values())
        found = max(lists, key=len) if lists else None if is_columns else [found]
    if not isinstance(found, list) or not all(isinstance(record, dict) for record in found):
        raise CaspError(
            f'JSON must have one object for each job, as in [{{"kind": "new"}}], but {path} has another shape. '
            'From pandas, write it with orient="records".'
        )
    return found


def _jobs_among(records: list[dict[str, Any]], path: Path) -> dict[int, dict[str, Any]]:
    kinds = [str(record.get("resourceType")) for record in records]
    wanted = next((kind for kind in _JOBS if kind in kinds), None)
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
