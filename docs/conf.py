"""Sphinx's settings. `scripts/docs` builds the site from the repository's root."""

import re
from typing import Any

from sktdpc_scale import __version__

project, release = "sktdpc-scale", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
root_doc = "README"
include_patterns = ["*.md", "docs/*"]
exclude_patterns = [".*", "site"]
html_theme, html_title, html_show_copyright = "furo", project, False
default_role, highlight_language, smartquotes = "literal", "none", False
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints, napoleon_use_ivar = "bysource", "none", True


def _add_contents(_: Any, name: str, source: list[str]) -> None:
    """The site's pages are those in the README's tables, under the heading of each first column."""
    if name == root_doc:
        tables = re.findall(r"(?m)^\| (.+) \| \|\n((?:\|.*\n)+)", source[0])
        for caption, table in tables:
            pages = "\n".join(re.findall(r"(?m)^\| \[.+?\]\((.+?)\.\w+\)", table))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app: Any) -> None:
    app.connect("source-read", _add_contents)
