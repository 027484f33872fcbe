import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import casp_keras

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@each_notebook
def test_a_notebook_is_stored_with_its_figures_and_uses_only_public_names(path):
    notebook = nbformat.read(path, 4)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert figures(notebook) >= 2
    assert set(re.findall(r"\bcasp\.(\w+)", code)) <= set(casp_keras.__all__)
    assert not re.search(r"casp_keras\.|\._[a-z]", code)


@pytest.mark.release
@each_notebook
def test_a_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, 4)
    stored = figures(notebook)
    assert figures(NotebookClient(notebook, timeout=900).execute(cwd=tmp_path)) == stored
