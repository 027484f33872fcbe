import re
import shutil
import warnings
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import pytest
import typer

import casp_keras
from casp_keras.cli.app import app
from docs import examples
from docs.generate import commands, python_names
from tests.support.manual import Block, blocks_in, commands_in, prose_of, shows

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [*MANUAL, ROOT / "SECURITY.md", *sorted(ROOT.glob("saved_models/*/README.md"))]
GENERATED = {
    ROOT / "docs/reference/commands.md": commands.reference,
    ROOT / "docs/reference/python.md": python_names.reference,
}
MOST_WORDS = 20_000
FLAG = r"(?<![\w-])--[a-z]+(?:[-_][a-z]+)*"
OF_OTHER_PROGRAMS = {"--inplace", "--logdir", "--model_base_path", "--model_name", "--rest_api_port", "--times"}

# A formula, a file's contents, a request or a change to the source. Blocks of `text` are outputs, which are compared.
LANGUAGES_NOT_RUN = {"formula", "csv", "json", "diff"}
# These install, run the tests themselves, or need TensorFlow Serving.
COMMANDS_NOT_RUN = ("make install", "source .venv/bin/activate", "make test", "tensorflow_model_server", "curl")
COMMANDS_RUN = ("casp ", "make demo", "python docs/examples.py ", "cd ")


def read(path):
    return path.read_text(encoding="utf-8")


def name_of(page):
    return str(page.relative_to(ROOT))


def has_examples(page):
    return any(block.language in ("python", "sh") for block in blocks_in(read(page)))


def unchecked_in(markdown):
    """Return the code that is neither run, compared nor plainly not runnable."""
    unchecked = re.findall(r"\n\n(?: {4}|\t)(.*)|(~~~.*)", prose_of(markdown))
    for before, block in pairwise([Block("", ""), *blocks_in(markdown)]):
        if block.language == "sh":
            lines = map(" ".join, commands_in(block.text))
            unchecked += [line for line in lines if not line.startswith(COMMANDS_RUN + COMMANDS_NOT_RUN)]
        elif block.language == "text":
            if before.language != "sh":
                unchecked.append(block.text)
        elif block.language not in {"python", *LANGUAGES_NOT_RUN}:
            unchecked.append(block.text)
    return unchecked


def anchors(page):
    text = read(page) + "\n" + (GENERATED[page]() if page in GENERATED else "")
    titles = re.findall(r"^#+ (.*)", prose_of(text), re.MULTILINE)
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
    flags = {"--help", "--version", *all_flags(), *OF_OTHER_PROGRAMS}
    names = set(casp_keras.__all__)
    for page in PAGES:
        assert set(re.findall(FLAG, read(page))) <= flags, name_of(page)
        assert set(re.findall(r"\bcasp\.(?!toml)(\w+)", read(page))) <= names, name_of(page)


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=name_of)
def test_a_pages_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([\w.-]*)\)", prose_of(read(page))):
        target = (page.parent / path).resolve() if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_pages_that_the_package_names_exist():
    named = {page for source in ROOT.glob("casp_keras/**/*.py") for page in re.findall(r"docs/\S+\.md", read(source))}
    assert [page for page in named if not (ROOT / page).exists()] == []


def test_the_manual_keeps_to_its_word_limit():
    assert sum(len(read(page).split()) for page in MANUAL) <= MOST_WORDS


def test_the_changelog_and_the_citation_have_the_packages_version():
    assert re.search(r"^## (\d\S+)", read(ROOT / "CHANGELOG.md"), re.MULTILINE)[1] == casp_keras.__version__
    assert f"\nversion: {casp_keras.__version__}\n" in read(ROOT / "CITATION.cff")


def test_the_guide_for_contributors_names_only_files_that_exist():
    paths = re.findall(r"`(\w+/[\w/.]*)`", read(ROOT / "CONTRIBUTING.md"))
    assert [path for path in paths if not (ROOT / path).exists() and not (ROOT / "casp_keras" / path).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_code_block_is_run_or_plainly_not_runnable(page):
    assert unchecked_in(read(page)) == []


@pytest.mark.parametrize(
    "markdown",
    [
        "```\ncasp demo\n```",
        "```bash\ncasp demo\n```",
        "```sh\npython other.py\n```",
        "```text\ncasp demo\n```",
        "Run this:\n\n    casp demo",
        "1. Run this:\n   ```py\n   print()\n   ```",
    ],
)
def test_code_that_would_not_be_run_is_noticed(markdown):
    assert unchecked_in(markdown)


@pytest.mark.parametrize(
    ("shown", "is_true"),
    [
        ("Ann 08:00 1.5\nBob 08:10 2.5\nDone.", True),
        ("...\nBob  08:10\n2.6\n...", True),
        ("Ann 08:00 1.5\n...", True),
        ("Ann 08:00 1.5", False),
        ("Bob 08:10 2.5\nDone.", False),
        ("...\nBob 08:15 2.5\n...", False),
        ("...\nBob 08:10 2.7\n...", False),
        ("...\nBob\n...\nAnn\n...", False),
    ],
)
def test_an_output_is_compared_in_its_order_its_times_and_its_figures(shown, is_true):
    assert shows(shown, "Ann   08:00   1.5\nBob   08:10   2.5\nDone.\n") == is_true


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual") / "examples"
    examples.write_all(folder)
    return folder


@pytest.fixture
def run_command(run_casp, monkeypatch):
    """Run one of the manual's commands in this process, and return what it printed."""

    def run(words):
        match words:
            case ["casp", *arguments]:
                code, printed, complaint = run_casp(*arguments)
                assert code == 0, complaint
                return printed
            case ["make", "demo"]:
                return run(["casp", "demo"])
            case ["python", "docs/examples.py", *arguments]:
                examples.main(arguments)
            case ["cd", folder]:
                monkeypatch.chdir(folder)
            case _:
                assert " ".join(words).startswith(COMMANDS_NOT_RUN)
        return ""

    return run


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=name_of)
def test_a_pages_examples_run_and_print_what_it_shows(page, example_files, tmp_path, monkeypatch, run_command, capsys):
    """The blocks run in order, among the example files. They may warn only as the page shows."""
    shutil.copytree(example_files, tmp_path, dirs_exist_ok=True)
    (tmp_path / "saved_models").symlink_to(ROOT / "saved_models")
    monkeypatch.chdir(tmp_path)
    variables = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", casp_keras.CaspWarning)
        for block in blocks_in(read(page)):
            if block.language == "python":
                exec(compile(block.text, name_of(page), "exec"), variables)
                capsys.readouterr()  # Or it would count as the next command's output.
            elif block.language == "sh":
                printed = [run_command(words) for words in commands_in(block.text)][-1]
            elif block.language == "text":
                assert shows(re.sub(r"(?m)^Warning: .*", "", block.text), printed), f"It printed:\n{printed}"
            elif block.language == "csv":
                assert block.text in map(read, example_files.glob("*.csv"))
    given = {str(one.message) for one in caught if one.category is casp_keras.CaspWarning}
    assert given == set(re.findall(r"^Warning: (.*)", read(page), re.MULTILINE))
