"""Sphinx's settings. The site's source is the whole checkout, so links work there as on disk."""

import transcribe

project, release = "transcribe", transcribe.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_external_toc"]
# The order of the pages is in a file of its own, so that they stay plain Markdown.
external_toc_path = "docs/contents.yml"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*", "notebooks/*.ipynb"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks keep their outputs, and the tests run them.
nb_execution_mode = "off"

autodoc_member_order = "bysource"
# The docstrings give each type in words.
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_use_rtype = False
napoleon_use_ivar = True
default_role = "py:obj"

html_theme, html_title = "furo", "transcribe"
html_static_path, html_css_files = ["static"], ["notebooks.css"]
html_show_copyright = html_show_sourcelink = False
