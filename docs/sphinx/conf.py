"""The manual as a site. Its source is the repository itself, so that every link holds in both."""

import sys
from pathlib import Path

from gfra_torch import __version__

sys.path.append(str(Path(__file__).parent))

project = "gfra_torch"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "reference", "notebooks"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*/*.md", "*/README.md"]
exclude_patterns = [".*", "build", "results", "runs", "tests"]
default_role = "literal"
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
napoleon_custom_sections = [("Attributes", "params_style")]
python_use_unqualified_type_names = True
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_extra_path = ["index.html"]
