"""The settings of `make docs`."""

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
