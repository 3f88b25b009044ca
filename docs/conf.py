"""Sphinx's settings, for ``make docs``."""

project, author, copyright = "scbf", "The scbf contributors", "The scbf contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
html_theme, html_title, html_copy_source = "furo", "scbf", False
