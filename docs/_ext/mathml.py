"""Turn LaTeX into MathML while building, so that equations show with no script from the network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.typing import ExtensionMetadata
from sphinx.writers.html5 import HTML5Translator


def write(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    is_block = isinstance(node, nodes.math_block)
    latex = node.astext().replace("{aligned}", "{align*}")  # latex2mathml knows only the second.
    mathml = convert(latex, display="block" if is_block else "inline")
    if unknown := re.findall(r">(\\[a-zA-Z]+)<", mathml):
        logging.getLogger(__name__).warning("No MathML for %s", ", ".join(unknown), location=node)
    translator.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_html_math_renderer("mathml", inline_renderers=(write, None), block_renderers=(write, None))
    return {"parallel_read_safe": True}
