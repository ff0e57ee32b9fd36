"""The settings of `make docs`. Its source is the whole clone, so links work as they do in git."""

import re

import jaxsynth

project, release = "jaxsynth", jaxsynth.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**", "notebooks/*", "benchmarks/README.md"]
exclude_patterns = ["docs/conf.py", "notebooks/execute.py"]

html_theme, html_title = "furo", f"jaxsynth {release}"
html_show_copyright = False
myst_heading_anchors = 4
# `make notebooks` has run them, and saved their outputs.
nb_execution_mode = "off"

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
napoleon_use_rtype = False


def as_written(app, what, name, value, options, lines):
    """Docstrings write shapes as (*levels) and distances as |a − b|, which are not markup."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = re.sub(r"`[^`]*`|\*+\w[\w ]*\*+(?!\w)|[*|]", _escaped, line)


def _escaped(found):
    return found[0] if len(found[0]) > 1 else "\\" + found[0]


def setup(app):
    # Before Napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", as_written, priority=100)
