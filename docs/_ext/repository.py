"""Join the site to the rest of the repository: the tutorials become pages, and paths become links.

Every link is written as a relative path, so it also works for one who browses the repository.
"""

import re
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.osutil import copyfile
from sphinx.util.typing import ExtensionMetadata

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
TUTORIALS = ROOT / "tutorials"
COPIES = "start/tutorials"  # Sphinx reads only what lies under docs/.

LINK = re.compile(r"(?<!!)\[([^\[\]]+)\]\(([\w./-]+)(#[\w-]+)?\)")
PAGE_IN_DOCSTRING = re.compile(r"`?\bdocs/([\w/-]+)\.md\b`?")


def copy_name(tutorial: Path) -> str:
    """Where a file of tutorials/ stands in the site. Its README is the index."""
    return f"{COPIES}/{'index.md' if tutorial.suffix in ('', '.md') else tutorial.name}"


def copy_tutorials(app: Sphinx) -> None:
    (DOCS / COPIES).mkdir(parents=True, exist_ok=True)
    copies = {DOCS / copy_name(path): path for path in [TUTORIALS / "README.md", *TUTORIALS.glob("*.ipynb")]}
    for stale in set((DOCS / COPIES).iterdir()) - copies.keys():
        stale.unlink()
    for copy, original in copies.items():
        copyfile(original, copy, force=True)


def rewrite_links(app: Sphinx, docname: str, source: list[str]) -> None:
    """A link to a tutorial leads to its page, one to another file downloads it, and one to a folder is plain text."""
    folder = TUTORIALS if docname.startswith(f"{COPIES}/") else (DOCS / docname).parent

    def rewritten(link: re.Match[str]) -> str:
        text, path, anchor = link.groups(default="")
        target = (folder / path).resolve()
        if not target.exists():
            return link[0]  # Sphinx reports it.
        if target in (TUTORIALS, TUTORIALS / "README.md") or target.suffix == ".ipynb":
            return f"[{text}](/{copy_name(target)}{anchor})"
        if target.is_dir():
            return text
        if target.is_relative_to(DOCS):
            return f"[{text}](/{target.relative_to(DOCS).as_posix()}{anchor})"
        return f"{{download}}`{text.replace('`', '')} </../{target.relative_to(ROOT).as_posix()}>`"

    source[0] = LINK.sub(rewritten, source[0])
    if docname == f"{COPIES}/index":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\n*\n```\n"


def link_pages(app: Sphinx, what: str, name: str, member: object, options: object, lines: list[str]) -> None:
    """A docstring names a page by its path, such as docs/guides/bills.md, which `help()` can show too."""
    lines[:] = [PAGE_IN_DOCSTRING.sub(r":doc:`/\1`", line) for line in lines]


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("builder-inited", copy_tutorials)
    app.connect("source-read", rewrite_links)
    app.connect("autodoc-process-docstring", link_pages)
    return {"parallel_read_safe": True}
