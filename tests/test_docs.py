import re
import shlex
from pathlib import Path

import pytest

from tests.reference import run_python

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, run_casp):
    monkeypatch.chdir(tmp_path)
    assert run_python(blocks(page, "python") + "\nprint('done')").endswith("done\n")
    for command in blocks(page, "sh").replace("\\\n", "").splitlines() if page.name == "clinic.md" else ():
        assert run_casp(*shlex.split(command)[1:])[0] == 0, command
