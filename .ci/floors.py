"""Print each requirement of pyproject.toml that has a lower bound, pinned to that bound."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [one for requirements in project["optional-dependencies"].values() for one in requirements]
for requirement in project["dependencies"] + extras:
    if floor := re.fullmatch(r"([\w.\[\]-]+)>=([\w.]+)(,<[\w.]+)?", requirement):
        print(f"{floor[1]}=={floor[2]}")
    elif requirement in project["dependencies"] or re.search("[<>=~]", requirement):
        sys.exit(f"pyproject.toml: write {requirement!r} as name>=floor, so that its floor can be tested.")
