"""What holds for every command: no flag is lost by being repeated, and outputs are as private as the inputs."""

from collections import Counter
from pathlib import Path
from typing import Any

from typer.core import TyperCommand

from casp_keras.core.errors import CaspError, warn
from casp_keras.files.rights import denied_by, denying

_OUTPUTS = ("out", "report", "json_file", "diary")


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
        names = [one.name for one in self.params if one.param_type_name == "argument" or one.name == "diary"]
        inputs = [Path(ctx.params[name]).resolve() for name in names if name and ctx.params[name]]
        outputs = [Path(ctx.params[name]).resolve() for name in _OUTPUTS if ctx.params.get(name)]
        # A private folder protects an input, but not an output that lies outside it.
        inputs = [path for path in inputs if path.exists()]
        left = {one for path in inputs for one in path.parents if any(one not in out.parents for out in outputs)}
        with denying(denied_by(inputs, left)):
            return super().invoke(ctx)
