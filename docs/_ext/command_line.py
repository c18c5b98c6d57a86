"""The reference of `pp-bess-mpc`, written from its parser where a page has the line `<!-- commands -->`."""

import argparse

from generated import fill_in
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

from pp_bess_mpc.study.cli import build_parser

MARK = "<!-- commands -->"


def reference() -> str:
    """In Markdown: a section for each command, with its usage and its flags."""
    commands = next(action.choices for action in build_parser()._actions if action.dest == "command")
    parts = []
    for name, parser in commands.items():
        usage = " ".join(parser.format_usage().split()).removeprefix("usage: ").replace(" [-h]", "")
        parts += [f"## `{name}`", parser.description, f"```text\n{usage}\n```"]
        parts += [_entry(action) for action in parser._actions if action.dest != "help"]
    return "\n\n".join(parts)


def _entry(action: argparse.Action) -> str:
    written = " ".join(filter(None, [*action.option_strings, action.metavar])) or action.dest
    return f"`{written}`\n: {action.help[0].upper()}{action.help[1:]}."


def setup(app: Sphinx) -> ExtensionMetadata:
    return fill_in(app, MARK, reference)
