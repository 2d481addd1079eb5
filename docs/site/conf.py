"""Sphinx's settings for the manual. `make docs` builds it."""

import sys
from pathlib import Path

from osmoscale.version import VERSION

sys.path.insert(0, str(Path(__file__).parent))

project = "osmoscale"
release = VERSION
html_title = "osmoscale"
html_show_copyright = False
smartquotes = False  # which would turn the docstrings' --flags and "strings" into what no shell or Python takes

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
extensions += ["quantities", "typesetting"]  # ours, from this folder
exclude_patterns = ["site"]

# The pages use only what GitHub also shows: dollars for mathematics, and links to headings.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_class_signature = "separated"
autodoc_typehints = "none"  # they name internal types; the docstrings say what each argument is
autodoc_default_options = {"exclude-members": "__init__, __new__"}
napoleon_use_ivar = True
default_role = "literal"  # the docstrings put names in single backticks

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "ziamath"
copybutton_exclude = ".linenos, .gp, .go"
