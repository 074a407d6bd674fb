"""The manual's site, which `make docs` builds."""

import fpcontrol

project = "fpcontrol"
author = "The fpcontrol maintainers"
release = fpcontrol.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_show_copyright = False
html_static_path = ["_static"]
# Browsers draw MathML themselves, so the site needs no fonts from another server.
katex_options = "output: 'mathml',"
katex_css_path = "site.css"
