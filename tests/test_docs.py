import re
import shlex
import warnings
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
import typer

import casp_keras
from casp_keras.cli.app import app
from docs.generate import commands, python_names
from tests.support.reference import run_python

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("saved_models/*/README.md"))]
GENERATED = {
    ROOT / "docs/reference/commands.md": commands.reference,
    ROOT / "docs/reference/python.md": python_names.reference,
}
# Its Python edits a file between two commands.
RECEPTION = ROOT / "docs/guides/reception.md"
FLAG = r"(?<![\w-])--[a-z]+(?:[-_][a-z]+)*"
OF_OTHER_PROGRAMS = {"--inplace", "--logdir", "--model_base_path", "--model_name", "--rest_api_port", "--strict"}


def read(path):
    return path.read_text(encoding="utf-8")


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", read(page), re.DOTALL))


def casp_commands(page):
    return commands_in(blocks(page, "sh"))


def commands_in(script):
    lines = script.replace("\\\n", "").replace("make demo", "casp demo").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("casp ")]


def has_examples(page):
    return page != RECEPTION and bool(blocks(page, "python") or casp_commands(page))


def anchors(page):
    text = read(page) + "\n" + (GENERATED[page]() if page in GENERATED else "")
    titles = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", text, flags=re.DOTALL), re.MULTILINE)
    given = re.findall(r"{ #(\S+)", text)
    return {*given, *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)}


def all_flags():
    program = typer.main.get_command(app)
    parameters = [one for command in program.commands.values() for one in command.params]
    return {flag for one in parameters for flag in (*one.opts, *one.secondary_opts) if flag.startswith("--")}


def test_a_generated_or_inherited_docstring_does_not_count_as_written():
    class Written:
        """Some words."""

    class Inherited(Written):
        pass

    @dataclass
    class Generated(Written):
        field: int

    assert [python_names.written_docstring(one) for one in (Written, Inherited, Generated)] == ["Some words.", "", ""]


def test_every_exported_name_and_every_member_in_the_reference_has_a_written_docstring():
    things = {name: getattr(casp_keras, name) for name in casp_keras.__all__}
    for owner, members in python_names.MEMBERS.items():
        things |= {f"{owner}.{member}": getattr(things[owner], member) for member in members}
    assert [name for name, thing in things.items() if not python_names.written_docstring(thing)] == []


def test_the_python_reference_has_every_exported_name_and_nothing_internal():
    reference = python_names.reference()
    assert sorted(re.findall(r"^### casp_keras\.(\w+)", reference, re.MULTILINE)) == sorted(casp_keras.__all__)
    assert set(re.findall(r"casp_keras\.(\w+)", reference)) == set(casp_keras.__all__)
    members = set(re.findall(r"^#### (\S+)", reference, re.MULTILINE))
    assert {"Scheduler.schedule", "Scheduler.export", "ScheduleModel.dense"} <= members
    assert not {"Scheduler.sessions_to_schedule", "ScheduleModel.compile"} & members


def test_the_command_reference_has_every_flag():
    first_cells = "\n".join(re.findall(r"^\| (<code>.*?) \|", commands.reference(), re.MULTILINE))
    assert set(re.findall(FLAG, first_cells)) == all_flags()


def test_the_manual_names_no_flag_or_python_name_that_does_not_exist():
    flags, names = {"--help", "--version", *all_flags(), *OF_OTHER_PROGRAMS}, {*casp_keras.__all__}
    for page in PAGES:
        assert set(re.findall(FLAG, read(page))) <= flags, name_of(page)
        assert set(re.findall(r"\bcasp\.(\w+)", read(page))) <= names, name_of(page)


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=name_of)
def test_a_pages_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([\w.-]*)\)", read(page)):
        target = (page.parent / path).resolve() if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_pages_that_the_package_names_exist():
    named = {page for source in ROOT.glob("casp_keras/**/*.py") for page in re.findall(r"docs/\S+\.md", read(source))}
    assert [page for page in named if not (ROOT / page).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=name_of)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, run_casp):
    """Its Python comes first, since that writes the files for its commands. They may warn only as the page shows."""
    monkeypatch.chdir(tmp_path)
    assert run_python(blocks(page, "python") + "\nprint('done')").endswith("done\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", casp_keras.CaspWarning)
        for command in casp_commands(page):
            code, _, complaint = run_casp(*command)
            assert code == 0, complaint
    given = {str(one.message) for one in caught if one.category is casp_keras.CaspWarning}
    assert given == set(re.findall(r"^Warning: (.*)", blocks(page, "text"), re.MULTILINE))


@pytest.mark.slow
def test_the_reception_desks_week_goes_as_its_guide_tells(tmp_path, monkeypatch, run_casp):
    monkeypatch.chdir(tmp_path)
    for language, block in re.findall(r"```(\w+)\n(.*?)```", read(RECEPTION), re.DOTALL):
        if language == "python":
            run_python(block)
        elif language == "sh":
            code, printed, complaint = run_casp(*commands_in(block)[0])
            assert code == 0, complaint
        else:  # On another processor a figure may differ, so the words have to agree.
            assert sorted(re.findall("[A-Za-z]+", printed)) == sorted(re.findall("[A-Za-z]+", block))
    diary = pd.read_csv("diary.csv").set_index("patient")
    assert diary["appointment"]["P70412"] == diary["appointment"][diary["status"] == "cancelled"].item()
