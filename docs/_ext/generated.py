"""Put text that is made from the code into a page."""

from collections.abc import Callable

from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata


def fill_in(app: Sphinx, mark: str, text: Callable[[], str]) -> ExtensionMetadata:
    """Replace `mark` by what `text` returns, in each page that has it."""

    def replace(app: Sphinx, docname: str, source: list[str]) -> None:
        if mark in source[0]:
            app.env.note_reread()  # The code may have changed, though the page has not.
            source[0] = source[0].replace(mark, text())

    app.connect("source-read", replace)
    return {"parallel_read_safe": True}
