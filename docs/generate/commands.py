"""The reference of commands, as Markdown, read from the built command line."""

import html
import re
from collections import defaultdict

import typer

from casp_keras.cli.app import app


def reference():
    commands = typer.main.get_command(app).commands
    rows = [f"| [`casp {name}`](#casp-{name}) | {_prose(command.help)} |" for name, command in commands.items()]
    overview = "\n".join(["| command | what it does |", "|---|---|", *rows])
    return "\n\n".join([overview, *(_section(name, command) for name, command in commands.items())])


def _section(name, command):
    context = typer.Context(command)
    needed, panels = [], defaultdict(list)
    for parameter in command.params:
        if parameter.hidden:
            continue
        spelling = _spelling(parameter, context)
        if parameter.required:
            needed.append(spelling)
        panel = "Required" if parameter.required else parameter.rich_help_panel or "Options"
        panels[panel].append(f"| {_code(spelling)} | {_prose(parameter.help)}{_notes(parameter)} |")

    parts = [f"## casp {name}", _prose(command.help), f"```text\n{' '.join(['casp', name, *needed])} [OPTIONS]\n```"]
    for panel in sorted(panels, key=lambda panel: (panel != "Required", panel != "Options")):
        table = "\n".join([f"| {panel} | meaning |", "|---|---|", *panels[panel]])
        parts.append(f'<div class="flags" markdown>\n\n{table}\n\n</div>')
    return "\n\n".join(parts)


def _spelling(parameter, context):
    """As `--help` shows it, such as `--slot MINUTES`."""
    if parameter.param_type_name == "argument" and parameter.metavar:
        return parameter.metavar
    spelling, _ = parameter.get_help_record(context)
    if parameter.param_type_name == "argument":
        return spelling.split()[-1]
    return spelling


def _notes(parameter):
    default, notes = parameter.default, ""
    if parameter.secondary_opts:
        default = parameter.opts[0] if default else parameter.secondary_opts[0]
    if default is not None and default is not False:
        notes += f" Default: `{f'{default:g}' if isinstance(default, float) else default}`."
    if parameter.envvar:
        notes += f" Default: the environment variable `{parameter.envvar}`."
    return notes


def _code(spelling):
    """HTML, since a bar would end a Markdown table's cell."""
    return " or ".join(f"<code>{html.escape(one).replace('|', '&#124;')}</code>" for one in spelling.split(" / "))


def _prose(text):
    one_line = html.escape(" ".join(text.split()), quote=False).replace("|", "&#124;")
    return re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", one_line)
