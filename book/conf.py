"""Sphinx settings for `make book`. The source folder is the top of the repository.

Pages are built where they lie, so the same relative links work here and in JupyterLab.
"""

import re
import sys
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx

BOOK = Path(__file__).resolve().parent
sys.path.insert(0, str(BOOK))

from notebook_pages import as_page  # noqa: E402

project = "agemodels"
author = "the agemodels contributors"
project_copyright = author

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = [
    "README.md",
    "book/api.rst",
    "docs/*.md",
    "notebooks/*.ipynb",
    "paper_reproductions/*.ipynb",
]
exclude_patterns = [".*"]

# The committed outputs are shown; `make test` checks that they are current.
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
myst_enable_extensions = ["amsmath", "dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
html_extra_path = ["index.html"]
html_static_path = ["tables.css"]
html_css_files = ["tables.css"]
html_copy_source = False


def complete_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Add the README's contents, the API page's papers, and a notebook's notes and descriptions."""
    if app.env.doc2path(name).suffix == ".ipynb":
        source[0] = as_page(source[0])
    if name == root_doc:
        source[0] += "\n" + (BOOK / "contents.md").read_text("utf-8")
    if name == "book/api":
        for path in sorted(BOOK.parent.glob("agemodels/papers/[!_]*.py")):
            module = f"agemodels.papers.{path.stem}"
            source[0] += f"\n{module}\n{'-' * len(module)}\n\n"
            source[0] += f".. automodule:: {module}\n   :members:\n"
    elif name == root_doc or name.startswith("docs/"):
        # A folder has no page on the site, so a link to one keeps only its text.
        source[0] = re.sub(r"\[([^\]\n]+)\]\([\w./-]+/\)", r"\1", source[0])


def keep_tags(app: Sphinx, page: nodes.document) -> None:
    """Sphinx wraps an equation of several lines in `split`, where MathJax refuses a tag."""
    for equation in page.findall(nodes.math_block):
        if r"\tag" in equation.astext() and not equation.get("no-wrap", equation.get("nowrap")):
            equation[:] = [nodes.Text(rf"\[{equation.astext()}\]")]
            equation["no-wrap"] = True


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete_page)
    app.connect("doctree-read", keep_tags)
