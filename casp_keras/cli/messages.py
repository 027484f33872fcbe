"""Output to the terminal. Users' text is never taken for markup or control codes."""

import io
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from casp_keras.core.errors import CaspWarning

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def print_any_text() -> None:
    """Make the console print a question mark for any character that it lacks, as a Windows pipe may."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")


def say(message: str = "") -> None:
    Console(soft_wrap=True).print(_plain(message))


def complain(message: str) -> None:
    Console(stderr=True, soft_wrap=True).print(_plain(message))


def warning_printer() -> Callable[..., None]:
    """Return a `warnings.showwarning` that prints each `CaspWarning` once. It hides others, meant for programmers."""
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if issubclass(category, CaspWarning) and str(message) not in shown:
            shown.add(str(message))
            complain(f"Warning: {message}")

    return show


def show_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 1, decimals: int = 1
) -> None:
    """Print a table whose first `text_columns` are aligned left."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(_plain(name), justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*(_plain(f"{cell:,.{decimals}f}" if isinstance(cell, float) else str(cell)) for cell in row))
    console = Console()
    # A pipe or a file has no edge to wrap at.
    (console if console.is_terminal else Console(width=200)).print(table)


def show_topics(topics: Mapping[str, str]) -> None:
    """Print text beside its headings."""
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for topic, text in topics.items():
        table.add_row(_plain(topic), _plain(text))
    if (console := Console()).is_terminal:
        console.print(table)
    else:  # In a pipe, each topic stays one line.
        width = max(map(len, topics))
        say("\n".join(f"{topic:{width}}  {text}" for topic, text in topics.items()))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _plain(text: str) -> Text:
    return Text(_CONTROL.sub("\ufffd", text))
