"""What holds for every command: no flag is lost by being repeated, and outputs are as private as the inputs."""

from collections import Counter
from pathlib import Path
from typing import Any

from typer.core import TyperCommand

from casp_keras.core.errors import CaspError, warn
from casp_keras.files.rights import denied_by, denying


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(given).items():
            if times > 1 and not option.multiple and not getattr(option, "is_flag", False):
                if "," in (form := option.metavar or "") and form != ".|,":
                    raise CaspError(f"{option.opts[0]} is given {times} times. Give it once, as {form}.")
                warn(f"{option.opts[0]} is given {times} times, and all but the last have no effect.")
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        inputs = [one.name for one in self.params if one.param_type_name == "argument" or one.name == "diary"]
        with denying(denied_by(Path(ctx.params[name]) for name in inputs if name and ctx.params[name])):
            return super().invoke(ctx)
