"""Settings of the manual's site: `sphinx-build -W docs build/site`."""

import re

from sphinx.application import Sphinx

project = "jaxadareg"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
html_show_copyright = False


def keep_formulas(app: Sphinx, what: str, name: str, obj: object, _: object, lines: list) -> None:
    """The | and * of a formula are not markup. Code and examples are left as they are."""
    for k, line in enumerate(lines):
        if line.startswith(">>>"):
            return
        lines[k] = re.sub(r"(`[^`]*`)|([|*])", lambda found: found[1] or f"\\{found[2]}", line)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", keep_formulas, priority=400)  # before napoleon
