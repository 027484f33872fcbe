"""The `casp` command. Each command imports what it needs when it runs, so that `--help` is instant."""

import warnings
from typing import Annotated

import typer

from casp_keras import __version__
from casp_keras.cli.backend import (
    collect_garbage_seldom,
    file_errors_as_python_errors,
    keep_tensorflow_quiet,
    use_tensorflow,
)
from casp_keras.cli.command import Command, with_config
from casp_keras.cli.commands import (
    book,
    check,
    compare,
    demo,
    expect,
    export,
    fit,
    monitor,
    plan,
    replan,
    reproduce,
    schedule,
    template,
    update,
)
from casp_keras.cli.messages import complain, print_any_text, say, warning_printer
from casp_keras.core.errors import CaspError, CaspWarning

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    check.check,
    fit.fit,
    update.update,
    schedule.schedule,
    expect.expect,
    book.book,
    template.template,
    plan.plan,
    replan.replan,
    compare.compare,
    monitor.monitor,
    export.export,
    reproduce.reproduce,
):
    app.command(cls=Command)(with_config(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        say(f"casp {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Turn a log of past appointments into appointment times that keep waiting and idle time low."""


def main(args: list[str] | None = None) -> None:
    if args is None:  # This process is the command's own.
        collect_garbage_seldom()
    use_tensorflow()
    keep_tensorflow_quiet()
    print_any_text()
    with warnings.catch_warnings():
        warnings.simplefilter("default", CaspWarning)
        warnings.showwarning = warning_printer()
        try:
            with file_errors_as_python_errors():
                app(args, prog_name="casp")
        except CaspError as error:
            complain(f"Error: {error}")
            raise SystemExit(1) from error
        except MemoryError as error:
            complain("Error: The machine ran out of memory. Use a shorter log, or fewer features.")
            raise SystemExit(1) from error
        except OSError as error:
            complain(f"Error: {error.filename or 'A file'} cannot be read or written: {error.strerror or error}.")
            raise SystemExit(1) from error
