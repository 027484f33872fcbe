"""What holds for every command: it takes --config, loses no repeated flag, and writes as privately as it reads."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from casp_keras.cli.config import key_of, read_defaults
from casp_keras.cli.groups import with_flags
from casp_keras.cli.outputs import check_not_input
from casp_keras.core.errors import CaspError, warn
from casp_keras.files.rights import denied_by, denying

_OUTPUTS = ("out", "report", "json_file", "diary", "save")
_Config = Annotated[Path | None, typer.Option(metavar="FILE", help="Take flags from this file of settings.")]


def with_config(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flag --config, which `Command` reads before the others."""

    @functools.wraps(command)
    def run(config: Path | None, **flags: Any) -> None:
        command(**flags)

    flag = inspect.Parameter("config", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_Config)
    return with_flags(run, [*inspect.signature(command).parameters.values(), flag])


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(given).items():
            if times > 1 and not option.multiple and not getattr(option, "is_flag", False):
                if "," in (form := option.metavar or "") and form != ".|,":
                    raise CaspError(f"{option.opts[0]} is given {times} times. Give it once, as {form}.")
                warn(f"{option.opts[0]} is given {times} times, and all but the last have no effect.")
        if isinstance(config := values.get("config"), str):
            typed = [key_of(one) for one in given if one.param_type_name == "option"]
            ctx.default_map = read_defaults(Path(config), ctx.parent.command.commands, str(self.name), typed)
        try:
            return super().parse_args(ctx, args)
        except typer.BadParameter as error:
            if error.param and error.param.name in (ctx.default_map or ()) and error.param not in given:
                raise CaspError(f"In {config}, {key_of(error.param)!r} is not valid: {error.message}") from error
            raise

    def invoke(self, ctx: Any) -> Any:
        names = [one.name for one in self.params if one.param_type_name == "argument" or one.name == "diary"]
        inputs = [Path(ctx.params[name]).resolve() for name in names if name and ctx.params[name]]
        outputs = [Path(ctx.params[name]).resolve() for name in _OUTPUTS if ctx.params.get(name)]
        # casp check may replace the settings that it has read, if it wrote them itself.
        settings = [ctx.params.get("rota"), None if ctx.params.get("save") else ctx.params["config"]]
        for out in outputs:
            check_not_input(out, *map(Path, filter(None, settings)))
        # A private folder protects an input, but not an output that lies outside it.
        inputs = [path for path in inputs if path.exists()]
        left = {one for path in inputs for one in path.parents if any(one not in out.parents for out in outputs)}
        with denying(denied_by(inputs, left)):
            return super().invoke(ctx)
