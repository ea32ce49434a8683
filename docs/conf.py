"""The settings of `make docs`."""

import inspect
import logging

from sphinx.util.inspect import stringify_signature

project = html_title = "pimc-sampler"
html_show_copyright = False
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
# The tests run the notebook, and it is stored with its output.
nb_execution_mode = "off"
autodoc_typehints = "none"
napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True
napoleon_custom_sections = ["Returns"]

# These would tell of every setting as they are imported.
for library in ("arviz", "pytensor"):
    logging.getLogger(library).setLevel(logging.WARNING)


def signature_of_init(app, what, name, public, options, signature, returned):
    """Sphinx would show that of a step's `__new__`, which only passes the options on."""
    if what == "class" and "**options" in (signature or ""):
        return stringify_signature(inspect.signature(public), show_annotation=False), None
    return None


def setup(app):
    app.connect("autodoc-process-signature", signature_of_init)
