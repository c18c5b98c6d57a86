"""The layout and the docs say what the code does."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ORDER = [
    "_arrays",
    "_recent",
    "errors",
    "profiles",
    "results",
    "report",
    "result",
    "physics",
    "solvers",
    "devices",
    "mpc",
    "grid",
    "forecasting",
    "simulation",
    "control",
    "planning",
    "cases",
    "study",
]
SOURCES = sorted((ROOT / "pp_bess_mpc").glob("*/**/*.py"))
READMES = [ROOT / "README.md", *sorted(ROOT.glob("[!.]*/README.md"))]
"""Sphinx checks the links of the manual."""


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way():
    for path in SOURCES:
        package = path.relative_to(ROOT).parts[1]
        for top, *rest in imports(path):
            if top == "pp_bess_mpc":
                assert rest and rest[0] in ["__version__", *ORDER[: ORDER.index(package) + 1]], (path, rest)
            if top == "pandapower":
                assert ORDER.index(package) >= ORDER.index("grid"), path
                assert path.name == "internals.py" or not re.search(r"^_|pypower|pd2ppc", " ".join(rest[-1:] + rest)), (
                    path
                )
            assert package != "physics" or top not in ("pandas", "cvxpy", "casadi"), path
            assert package != "solvers" or rest[:1] != ["physics"], path
            assert package != "results" or top != "matplotlib", path


def test_no_import_runs_in_a_circle():
    paths = {path.relative_to(ROOT).with_suffix("").parts: path for path in SOURCES}
    modules = {parts[:-1] if parts[-1] == "__init__" else parts: path for parts, path in paths.items()}
    needs = {
        module: {tuple(name) if tuple(name) in modules else tuple(name[:-1]) for name in imports(path)} & modules.keys()
        for module, path in modules.items()
    }
    assert sum(map(len, needs.values())) > len(needs)
    graphlib.TopologicalSorter(needs).prepare()


def test_nothing_reads_a_stack_frame():
    readers = [
        path.name for path in SOURCES if re.search(r"_getframe|inspect\.(stack|currentframe)", path.read_text("utf-8"))
    ]
    assert readers == []


def test_the_equation_map_names_what_exists():
    table = (ROOT / "docs/method/paper.md").read_text("utf-8").split("## Equations")[1].split("## Departures")[0]
    code = "".join(path.read_text(encoding="utf-8") for path in [*SOURCES, *(ROOT / "tests").glob("*/*.py")])
    names = [name for name in re.findall(r"`([^`]+)`", table) if not name.endswith("/")]
    assert len(names) > 40
    for name in names:
        if name.endswith(".py"):
            assert (ROOT / "pp_bess_mpc" / name).exists() or (ROOT / "tests" / name).exists(), name
        else:
            assert re.search(rf"(def|class) {name.split('.')[-1]}\b", code), name


def test_the_map_of_the_code_names_what_exists():
    page = (ROOT / "docs/method/development.md").read_text("utf-8")
    paths = [path.as_posix() for folder in ("pp_bess_mpc", "tests") for path in (ROOT / folder).rglob("*.py")]
    code = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "pp_bess_mpc").rglob("*.py"))
    defined = set(re.findall(r"^ *(?:def |class )?(\w+)[(:]", code, re.MULTILINE))
    files, names = re.findall(r"`([\w/]+\.py)`", page), re.findall(r"`([A-Z][a-z][\w.]+)`", page)
    assert files and names
    assert [file for file in files if not any(path.endswith(f"/{file}") for path in paths)] == []
    assert [name for name in names if name.split(".")[-1] not in defined] == []


@pytest.mark.parametrize("page", READMES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
