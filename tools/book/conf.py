"""Sphinx's settings. The book must work from a folder, with no network."""

from docutils import nodes
from sphinx.application import Sphinx

project = html_title = "levelcross"
author = "The levelcross developers"
extensions = ["myst_nb", "sphinx-mathjax-offline", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

nb_execution_mode = "off"
nb_render_markdown_format = "myst"  # or the maths and tables in computed prose stay raw text
nb_code_prompt_show = "Show the code"
nb_code_prompt_hide = "Hide the code"
myst_enable_extensions = ["dollarmath", "amsmath"]
myst_dmath_double_inline = True
myst_dmath_allow_labels = False
myst_heading_anchors = 4
# Without "noundefined" an unknown command is an error, which the browser test can find.
mathjax3_config = {"tex": {"packages": {"[-]": ["noundefined"]}}}

default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_theme_options = {"use_download_button": False, "use_fullscreen_button": False, "navbar_persistent": []}
html_context = {"default_mode": "light"}
html_static_path = ["static"]
html_css_files = ["book.css"]
html_copy_source = False
html_show_copyright = False


def display_as_written(app: Sphinx, doctree: nodes.document) -> None:
    r"""Sphinx wraps a display of several lines in ``split``, where ``\tag`` is an error."""
    for node in doctree.findall(nodes.math_block):
        if not (node.get("nowrap") or node.get("no-wrap") or "amsmath" in node["classes"]):
            node["nowrap"] = node["no-wrap"] = True
            node[:] = [nodes.Text(rf"\[{node.astext()}\]")]


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", display_as_written)
