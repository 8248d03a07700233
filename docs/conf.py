"""Builds the manual as a site: sphinx-build -W docs docs/_build"""

import re
from pathlib import Path

import pyrsm
from pyrsm.methods import tuning

project, release = "pyrsm", pyrsm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

myst_heading_anchors = 4  # so that page.md#heading leads to the same place on the site and in the repository
myst_enable_extensions = ["dollarmath"]

default_role = "literal"  # docstrings mark code as Markdown does
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", "pyrsm"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # so that most lines of code fit
html_show_copyright = html_copy_source = False


def table_of_constants():
    """A row for each field of `Tuning`, with its comment. A comment on a line of its own names a group."""
    rows = ["| constant | value | meaning |", "|---|---|---|"]
    for line in Path(tuning.__file__).read_text(encoding="utf-8").splitlines():
        if group := re.fullmatch(r"    # (.*)", line):
            rows.append(f"| **{group[1]}** | | |")
        elif field := re.fullmatch(r"    (\w+): .* = (.*?)(?:  # (.*))?", line):
            rows.append(f"| `{field[1]}` | {field[2]} | {field[3] or ''} |")
    return "\n".join(rows)


def setup(app):
    def fill_in(app, name, source):
        source[0] = source[0].replace("<!-- the table of constants -->", table_of_constants())

    app.connect("source-read", fill_in)
