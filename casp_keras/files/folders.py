"""The files of a log in a folder that another tool wrote: Spark, pandas, TFDS or a file manager."""

import glob
import re
from collections import Counter
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from casp_keras.core.errors import CaspError, warn

_LITTER = re.compile(r"(?i)\.ds_store|\._.*|\.directory|\.localized|desktop\.ini|(eh)?thumbs\.db|icon\r")
# A leading underscore hides a name, as in _SUCCESS, but not a partition, as in _site=north.
_HIDDEN = re.compile(r"\..*|_[^=]*|~\$.*|.*_\$folder\$|(?i:readme|license|.*\.(json|txt|md|crc|ya?ml))")
_UNFINISHED = re.compile(
    r"(?i)_temporary|\.spark-staging.*|(.*\.)?incomplete[._]?\w.*|.*(~|\.(te?mp|part|partial|crdownload|_copying_|in-?progress.*))"
)
_SPLIT = re.compile(r"(?:^|[-_./]|split=)(train(?:ing)?|test(?:ing)?|val(?:id|idation)?|dev|eval|holdout)(?=[-_./]|$)")
_TFDS_SPLIT = re.compile(r"-(\w+)\.(?:tfrecord|parquet)-\d+-of-\d+$")
_TABLE_LOGS = ("_delta_log", ".hoodie", "metadata/*.metadata.json")
_NUMBERED = re.compile(r"(.*)-\d+-of-(\d+)")


def is_litter(path: Path) -> bool:
    """Tell whether a file is one that file managers leave behind, such as .DS_Store."""
    return _LITTER.fullmatch(path.name) is not None


def find_files(source: str | Path) -> list[Path]:
    """List one file, or the finished files of a folder or a pattern. A folder with splits gives its training split."""
    if Path(source).is_file():
        return [Path(source)]
    if Path(source).is_dir():
        root = Path(source)
        files = _training_split(_finished(sorted(root.rglob("*")), root), root)
    else:
        root = Path(*takewhile(lambda part: glob.escape(part) == part, Path(source).parts))
        files = _finished(sorted(map(Path, glob.glob(str(source)))), root)  # noqa: PTH207
    if not files:
        raise CaspError(f"There are no files in or matching {source}. Check the name and the folder.")
    return files


def with_partitions(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Add to a file's table the columns that only its folders' names give."""
    return table.assign(**{name: value for name, value in partitions(path).items() if name not in table.columns})


def partitions(path: Path) -> dict[str, str | None]:
    """Return the columns and values that the names of a file's folders give it.

    >>> partitions(Path("log/site=New%20York/room=__HIVE_DEFAULT_PARTITION__/0.parquet"))
    {'site': 'New York', 'room': None}
    """
    folders = [*takewhile(lambda name: "=" in name[1:], reversed(path.parent.parts))]
    pairs = [[unquote(half) for half in name.split("=", 1)] for name in reversed(folders)]
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}


def _finished(paths: list[Path], root: Path) -> list[Path]:
    if any(any(folder.glob(log)) for folder in (root, root.absolute().parent) for log in _TABLE_LOGS):
        raise CaspError(f"{root} is a Delta, Hudi or Iceberg table, whose files hold deleted rows. Export it first.")
    names = {path: path.relative_to(root).parts for path in paths if path.is_file() and not is_litter(path)}
    shown = [path for path in names if not any(map(_HIDDEN.fullmatch, names[path]))]
    unfinished = {path for path in names if any(map(_UNFINISHED.fullmatch, names[path]))}
    unfinished |= {path for path in shown if not path.stat().st_size}
    if unfinished:
        warn(f"Left out {len(unfinished):,} unfinished or empty file(s), such as {min(unfinished)}.")
    return [path for path in shown if path not in unfinished]


def _training_split(files: list[Path], root: Path) -> list[Path]:
    if len(sets := {path.parent for path in files if (path.parent / "dataset_info.json").exists()}) > 1:
        raise CaspError(f"A log is one data set, but {root} holds {len(sets)}. Name one, such as {max(sets)}.")
    splits = {path: _split_of(path.relative_to(root)) for path in files}
    others = sorted(set(splits.values()) - {"train", "training", ""})
    if others and {"train", "training"} & set(splits.values()):
        warn(f"Read only the training split of {root}, and not {others}. For more, name the files.")
        files = [path for path in files if splits[path] not in others]
    numbered = Counter(match.groups() for path in files if (match := _NUMBERED.match(str(path))))
    for (name, total), found in numbered.items():
        if found < int(total):
            raise CaspError(f"Only {found:,} of the {int(total):,} files of {name} are there. Add the others.")
    return files


def _split_of(path: Path) -> str:
    # In a folder such as visit=test, the word is a column's value and names no split.
    plain = "/".join(part for part in path.parts if "=" not in part or part.startswith("split=")).lower()
    match = _TFDS_SPLIT.search(plain) or _SPLIT.search(plain)
    return match[1] if match else ""
