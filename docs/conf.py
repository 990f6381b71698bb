"""Sphinx's settings, for `make docs`."""

import re

project = html_title = "level2"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True


def join_names(app, what, name, obj, options, lines):
    """Napoleon reads the entry `a, b: text` as a type and a name."""
    lines[:] = [re.sub(r"^ +\w+(, \w+)+:", lambda names: names[0].replace(", ", "/"), line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", join_names, priority=400)  # before Napoleon
