"""JSON records as a table: a list of them, one to a line, or a FHIR bundle."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from casp_keras.core.errors import CaspError, warn
from casp_keras.files.cells.columns import plain_name
from casp_keras.files.formats import fhir
from casp_keras.files.formats.detection import TextFile
from casp_keras.files.limits import check_size, check_unpacked

# The FHIR resources that are jobs.
_JOBS = ("Encounter", "Appointment", "Procedure")
_USUAL_NAMES = ("data", "records", "rows", "results", "items", "value", "hits")


def read_json(file: TextFile, wanted: Sequence[str]) -> pd.DataFrame:
    """Read the records, and number them from 1."""
    path = file.path
    try:
        records = _records(list(_documents(file.lines().read())), path, wanted)
        jobs = _jobs_among(records, path, wanted)
        if jobs and all("resourceType" in job for job in jobs.values()):
            fhir.tidy(list(jobs.values()), records)
        rows = {number: dict(_flattened(record)) for number, record in jobs.items()}
    except CaspError:
        raise
    except (ValueError, RecursionError, TypeError, AttributeError) as error:
        raise CaspError(f"{path} begins as JSON, but cannot be read as such ({error}). Write it again.") from error
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    check_size(path, rows=len(rows), columns=len(names))
    check_unpacked(path, cells=len(rows) * len(names))
    return pd.DataFrame({name: [row.get(name) for row in rows.values()] for name in names}, list(rows), dtype=object)


def _documents(text: str) -> Iterator[Any]:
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
    if all(isinstance(one, dict) and one.get("resourceType") == "Bundle" for one in documents):
        found = fhir.resources_of(documents, path)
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
    """Yield the lists of records in an object such as {"result": {"data": [...]}}, and any list of rows."""
    for key, value in wrapper.items():
        if isinstance(value, dict):
            yield from _lists(value, f"{name}{key}.")
        elif isinstance(value, list) and value and isinstance(value[0], dict | list):
            yield name + key, value


def _likeliest_list(lists: dict[str, list[Any]], path: Path, wanted: Sequence[str]) -> str:
    def rank(name: str) -> tuple[int, bool, int]:
        return _count_wanted(lists[name], wanted), name.split(".")[-1] in _USUAL_NAMES, len(lists[name])

    best = max(lists, key=rank)
    if others := [name for name in lists if name != best]:
        warn(f"Read the list {best!r} of {path}, and not {others}.")
    return best


def _jobs_among(records: list[dict[str, Any]], path: Path, wanted: Sequence[str]) -> dict[int, dict[str, Any]]:
    """Return the records by number. Of FHIR jobs, keep the kind with the most wanted columns, else the commonest."""
    kinds = [str(record.get("resourceType")) for record in records]
    of_kind = {kind: [one for one in records if one.get("resourceType") == kind] for kind in _JOBS if kind in kinds}
    best = max(of_kind, key=lambda kind: (_count_wanted(of_kind[kind], wanted), len(of_kind[kind])), default=None)
    if best is not None and (others := sorted(set(kinds) - {best})):
        warn(f"Read the {best} resources of {path}, and left out: {', '.join(others)}.")
    return {row + 1: record for row, record in enumerate(records) if best in (None, kinds[row])}


def _count_wanted(records: list[Any], wanted: Sequence[str]) -> int:
    columns = {plain_name(column) for record in records[:100] for column, _ in _flattened(record)}
    return len(columns & set(map(plain_name, wanted)))


def _flattened(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield nested values under dotted names. A list's first item has the list's name; later ones add their number.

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
