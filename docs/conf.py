"""The manual's settings: sphinx-build -W docs build/manual"""

import ecpanel

project = "ecpanel"
author = "the ecpanel developers"
copyright = f"2026, {author}"
release = ecpanel.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"ecpanel {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
