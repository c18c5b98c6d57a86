"""How Sphinx builds the manual: `sphinx-build -W docs docs/_build`. It needs no network."""

import sys
from pathlib import Path

import pp_bess_mpc

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "pp_bess_mpc"
release = pp_bess_mpc.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    # Our own, in _ext/
    "command_line",
    "listings",
    "mathml",
    "repository",
    "study_keys",
]
exclude_patterns = ["_build", "_ext"]

myst_enable_extensions = ["colon_fence", "deflist", "dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # The notebooks are stored with their outputs.
nb_merge_streams = True

default_role = "py:obj"  # In a docstring, `name` is code, and a link if the reference has that name.
nitpicky = True  # Any other link to a Python name must lead somewhere.
nitpick_ignore_regex = [("py:obj", ".*"), ("py:exc", "LoadflowNotConverged")]
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # The docstrings say in words what an argument may be.
autosummary_generate = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # Arguments that share a description stay on one line.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
