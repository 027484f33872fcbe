"""The reference of Python names, as Markdown, read from the docstrings of what `casp_keras` exports."""

import inspect
import re
import textwrap
from dataclasses import is_dataclass

import casp_keras

# A name's section follows from the package's folder that defines it.
SECTIONS = {
    "policies": "Policies",
    "storage": "Policies",
    "booking": "Policies",
    "core": "Costs, rules and errors",
    "evaluation": "Comparisons",
    "files": "Tables and logs",
    "logs": "Tables and logs",
    "nn": "Keras",
    "solvers": "Solvers",
    "datasets": "Example data",
}
FIRST = ("Scheduler", "ScheduleModel", "LindleyPinballLoss", "Costs", "Rules", "compare", "solve_saa")

# Classes also have members that serve other layers of the package, and those of Keras. Only these are shown.
OF_ALL_POLICIES = (
    "fit",
    "partial_fit",
    "schedule",
    "expect",
    "replan",
    "book",
    "offers",
    "template",
    "predict",
    "predict_quantiles",
    "simulate",
    "score",
    "save",
    "read_log",
    "get_params",
    "set_params",
    "takes_any_costs",
    "can_be_saved",
    "n_features_in_",
    "feature_names_in_",
)
MEMBERS = {
    "Scheduler": (*OF_ALL_POLICIES, "fit_stream", "encode", "export"),
    "ScheduleModel": ("dense", "cnn", "pretrained", "export"),
    "SchedulePlots": ("timeline", "allowances_by_position"),
    "Comparison": ("table", "verdict", "saving", "doubts", "is_conclusive", "difference", "to_dict", "write_report"),
    "Monitoring": ("checks", "summary", "to_dict", "write_report"),
    "Template": ("write",),
    "Costs": ("total",),
    "Rules": ("stack",),
    "Outcome": ("means",),
    "Plan": ("start_times",),
    "Patches": ("load", "save", "split", "generate_log"),
}
# Users get these from a function or a class method, so their constructors are not shown.
NOT_CONSTRUCTED = (
    "ScheduleModel",
    "Comparison",
    "Monitoring",
    "Template",
    "Outcome",
    "Plan",
    "OrderedPlan",
    "RobustPlan",
    "SampledPlan",
)

_WIDTH = 80
_LONGEST_DEFAULT = 40


def reference():
    sections = {title: [] for title in SECTIONS.values()}
    for name in sorted(casp_keras.__all__, key=_rank):
        folder = getattr(casp_keras, name).__module__.split(".")[1]
        sections[SECTIONS[folder]].append(name)

    rows = [f"| {title} | {', '.join(map(_link, names))} |" for title, names in sections.items()]
    parts = ["\n".join(["| section | names |", "|---|---|", *rows])]
    for title, names in sections.items():
        parts += [f"## {title}", *map(_entry, names)]
    return "\n\n".join(parts)


def written_docstring(thing):
    """What somebody wrote for this very thing: neither inherited, nor the signature that `dataclass` fills in."""
    text = vars(thing).get("__doc__") if inspect.isclass(thing) else thing.__doc__
    if not text or (inspect.isclass(thing) and text.startswith(f"{thing.__name__}(")):
        return ""
    return inspect.cleandoc(text)


def _rank(name):
    return FIRST.index(name) if name in FIRST else len(FIRST), name


def _link(name):
    return f"[`{name}`](#casp_keras.{name})"


def _entry(name):
    thing = getattr(casp_keras, name)
    parts = [f'### casp_keras.{name} {{ #casp_keras.{name} data-toc-label="{name}" }}']
    is_rival = name != "Scheduler" and hasattr(thing, "replan")
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    if name not in NOT_CONSTRUCTED and not is_error:
        parts.append(_signature(f"casp_keras.{name}", thing, hidden=_shared_arguments() if is_rival else ()))
    parts.append(_markdown(written_docstring(thing)))
    if is_error:
        parts.append(f"A subclass of `{thing.__base__.__name__}`.")
    if is_rival:
        parts.append(_as_scheduler(thing))
    if inspect.isfunction(thing):
        parts.append(_result(thing))
    methods_first = sorted(MEMBERS.get(name, ()), key=lambda member: not callable(getattr(thing, member)))
    parts += [_member(name, member) for member in methods_first]
    return "\n\n".join(filter(None, parts))


def _shared_arguments():
    """Those that every policy takes. `SAA` has no others."""
    return tuple(inspect.signature(casp_keras.SAA).parameters)


def _as_scheduler(policy):
    first, *_, last = _shared_arguments()
    methods = [name for name in OF_ALL_POLICIES if inspect.isfunction(getattr(policy, name))]
    links = ", ".join(f"[`{name}`](#casp_keras.Scheduler.{name})" for name in methods)
    return f"It shares the arguments from `{first}` to `{last}` with {_link('Scheduler')}, and the methods {links}."


def _result(function):
    """A result of a class that is not exported has no entry of its own, so it is described here."""
    result = inspect.signature(function).return_annotation
    if not is_dataclass(result) or inspect.isabstract(result) or result.__name__ in casp_keras.__all__:
        return ""
    return f"**Returns** a `{result.__name__}`. {_markdown(written_docstring(result))}"


def _member(owner, name):
    member, path = getattr(getattr(casp_keras, owner), name), f"{owner}.{name}"
    parts = [f'#### {path} {{ #casp_keras.{path} data-toc-label="{name}" }}']
    text = _markdown(written_docstring(member))
    if callable(member):
        return "\n\n".join([*parts, _signature(path, member), text])
    return "\n\n".join([*parts, f"*Property.* {text}"])


def _signature(path, thing, hidden=()):
    arguments, has_star = [], False
    for one in inspect.signature(thing).parameters.values():
        if one.name == "self" or one.name in hidden:
            continue
        if one.kind is one.KEYWORD_ONLY and not has_star:
            arguments.append("*")
        has_star = has_star or one.kind in (one.KEYWORD_ONLY, one.VAR_POSITIONAL)
        stars = {one.VAR_POSITIONAL: "*", one.VAR_KEYWORD: "**"}.get(one.kind, "")
        arguments.append(stars + one.name + ("" if one.default is one.empty else f"={_default(one.default)}"))
    if hidden:
        arguments.append("**shared")
    line = f"{path}({', '.join(arguments)})"
    lines = textwrap.wrap(line, _WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(["```python", *lines, "```"])


def _default(value):
    if is_dataclass(value) and value == type(value)():
        return f"{type(value).__name__}()"
    text = repr(value)
    return "..." if len(text) > _LONGEST_DEFAULT or text.startswith("<") else text


def _markdown(docstring):
    """Google-style sections become tables, and examples become code. The rest is Markdown already."""
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        title, _, body = paragraph.partition("\n")
        if title in ("Args:", "Attributes:"):
            paragraphs.append(_table("argument" if title == "Args:" else "attribute", body))
        elif title.startswith(">>>"):
            paragraphs.append(f"```pycon\n{paragraph}\n```")
        elif title.startswith("    "):
            paragraphs.append(f"```text\n{textwrap.dedent(paragraph)}\n```")
        else:
            paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def _table(kind, body):
    rows = [f"| {kind} | meaning |", "|---|---|"]
    # An item goes on until the next line that is not indented.
    for item in re.split(r"\n(?=\S)", textwrap.dedent(body)):
        names, _, meaning = " ".join(item.split()).partition(": ")
        rows.append(f"| `{names.replace(', ', '`, `')}` | {meaning.replace('|', '&#124;')} |")
    return "\n".join(rows)
