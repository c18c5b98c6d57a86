"""The tutorials run, and the outputs stored with them are fit to publish."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))
ABSOLUTE_PATH = re.compile(r"(?<![\w.<:/])/[\w.-]+/[\w.-]|\b[A-Za-z]:\\")

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]


def outputs(path):
    return [output for cell in code_cells(path) for output in cell.outputs]


def plots(path):
    return sum("image/png" in output.get("data", {}) for output in outputs(path))


def complaints(path):
    return [output for output in outputs(path) if output.output_type == "error" or output.get("name") == "stderr"]


def test_the_index_lists_all_eight():
    index = (ROOT / "tutorials" / "README.md").read_text(encoding="utf-8")
    assert len(NOTEBOOKS) == 8
    assert all(f"({path.name})" in index for path in NOTEBOOKS)


@pytest.mark.slow
@each_notebook
def test_it_runs_and_plots_and_leaves_no_files(path, tmp_path):
    if "simbench" in path.stem:
        pytest.importorskip("simbench")
    shutil.copytree(ROOT / "networks", tmp_path / "networks")
    copy = tmp_path / "tutorials" / path.name
    copy.parent.mkdir()
    blank = nbformat.read(path, as_version=4)
    for cell in blank.cells:
        if cell.cell_type == "code":
            cell.outputs = []
    nbformat.write(blank, copy)
    files = set(tmp_path.rglob("*"))

    run = subprocess.run([sys.executable, ROOT / "tutorials" / "execute.py", copy], capture_output=True, text=True)

    assert run.returncode == 0, run.stderr
    assert not complaints(copy)
    assert plots(copy) == plots(path) > 0
    assert set(tmp_path.rglob("*")) == files


@each_notebook
def test_the_stored_outputs_are_one_clean_run(path):
    cells = code_cells(path)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not any("execution" in cell.metadata for cell in cells)
    assert plots(path) > 0
    assert not complaints(path)
    for output in outputs(path):
        texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
        assert not ABSOLUTE_PATH.search("\n".join([output.get("text", ""), *texts]))


@each_notebook
def test_its_links_lead_somewhere(path):
    prose = "\n".join(cell.source for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "markdown")
    assert [link for link in re.findall(r"\]\((?!https?:)([^)#]+)", prose) if not (path.parent / link).exists()] == []
