import re
import shlex
from pathlib import Path

import pytest
import typer

import casp_keras
from casp_keras.cli.app import app
from tests.reference import run_python

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("saved_models/*/README.md"))]
MANUAL = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


def commands(page):
    lines = blocks(page, "sh").replace("\\\n", "").replace("make demo", "casp demo").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("casp ")]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_exported_name_has_a_docstring_and_is_in_the_manual():
    for name in casp_keras.__all__:
        assert getattr(casp_keras, name).__doc__
        assert f"`{name}" in MANUAL


def test_the_manual_has_every_flag_and_no_other():
    parameters = [one for command in typer.main.get_command(app).commands.values() for one in command.params]
    flags = {flag for one in parameters for flag in one.secondary_opts or one.opts if flag.startswith("--")}
    not_commands = {"--help", "--version", "--logdir", "--inplace"}
    assert set(re.findall(r"(?<![\w-])--[a-z]+(?:-[a-z]+)*(?![\w-])", MANUAL)) - not_commands == flags


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_pages_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") or commands(page)], ids=lambda page: page.name
)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, run_casp):
    monkeypatch.chdir(tmp_path)
    assert run_python(blocks(page, "python") + "\nprint('done')").endswith("done\n")
    for command in commands(page):
        code, _, complaint = run_casp(*command)
        assert code == 0, complaint
