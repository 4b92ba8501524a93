"""Sphinx builds the site from the README, CONTRIBUTING.md and docs/, which stay plain Markdown."""

import re
from typing import Any

from torch_ch._cli.main import cli

project = "torch_ch"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "train/README.md", "docs/**"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

myst_heading_anchors = 3
highlight_language = "text"
default_role = "code"
smartquotes = False  # or --flags and "presets" could not be copied

add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
html_static_path = html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False

_ROW_OF_PAGES = re.compile(r"^\| \*\*(.+?)\*\* \|(.+)\|$", re.MULTILINE)
_LINK_TO_A_PAGE = re.compile(r"\[([^]]+)\]\(([^)#]+)\.md\)")
_LINK_TO_A_SCRIPT = re.compile(r"^\[`examples/.+`\]\((.+\.py)\)$", re.MULTILINE)


def _sidebar(readme: str) -> str:
    """One section for each row of the README's table of pages."""
    sections = []
    for caption, row in _ROW_OF_PAGES.findall(readme.partition("\n## Documentation\n")[2]):
        pages = "\n".join(f"{title} <{page}>" for title, page in _LINK_TO_A_PAGE.findall(row))
        sections.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n")
    return "".join(sections)


def _add_what_markdown_lacks(app: Any, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] += _sidebar(source[0])
    source[0] = _LINK_TO_A_SCRIPT.sub(
        r"\g<0>\n\n```{literalinclude} \1\n:language: python\n```", source[0]
    )


def _show_the_defaults_of_flags() -> None:
    """sphinx-click does not read that setting from the group of commands."""
    for command in cli.commands.values():
        for option in command.params:
            option.show_default = type(option.default) in (int, float, str)


def setup(app: Any) -> None:
    _show_the_defaults_of_flags()
    app.connect("source-read", _add_what_markdown_lacks)
