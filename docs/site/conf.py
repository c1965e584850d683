"""Sphinx's settings. `build.py` writes the pages that they apply to."""

import re
import tomllib
from pathlib import Path
from typing import Any

_package = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
project = _package["project"]["name"]
release = _package["project"]["version"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
myst_heading_anchors = 4
default_role = "code"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # The docstrings give the types in words.
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"index": [], "gallery": [], "reference": []}


def _keep_absolute_values(*event: Any) -> None:
    """Escape the bars of ``|z|``, which reStructuredText takes for a substitution."""
    lines = event[-1]
    lines[:] = [re.sub(r"\|(\w+)\|", r"\\|\1\\|", line) for line in lines]


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _keep_absolute_values)
