"""Sphinx's settings. `make docs` runs assemble.py first, which gathers the pages."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "leastbias"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml"]

myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
default_role = "code"
autodoc_typehints = "none"  # the docstrings give the shapes, which say more
napoleon_use_ivar = True

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = html_copy_source = False
