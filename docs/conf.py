"""Sphinx's settings for the manual. ``make docs`` builds it into site/."""

import re

import aoi_gym

project = "aoi-gym"
release = aoi_gym.__version__
html_title = f"{project} {release}"
html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_show_sourcelink = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
# Headings get the anchors that GitHub gives them, so a link works in both places.
myst_heading_anchors = 3

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
# The docstrings explain each argument, and the types would only lengthen the signatures.
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
# The manual builds without the extra train.
autodoc_mock_imports = ["torch", "stable_baselines3", "sb3_contrib"]
napoleon_use_ivar = True
napoleon_attr_annotations = False
# As plain prose: otherwise the words before a colon would be read as a type.
napoleon_custom_sections = ["Returns"]
toc_object_entries_show_parents = "hide"


def add_contents(app, page, source):
    """Make the sidebar from the tables of index.md, so that the pages are listed only once."""
    if page != "index":
        return
    for heading, section in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
        pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\.\w+\)", section, re.MULTILINE))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{pages}\n```\n"


def keep_intervals_whole(app, page, source):
    """A table's cell should not break between the two ends of an interval."""
    source[0] = re.sub(r"(\d \[−?\d+\.\d+,) ", "\\1\N{NO-BREAK SPACE}", source[0])


def from_markdown(app, kind, name, member, options, lines):
    """Turn the Markdown headings and tables of a docstring into reStructuredText."""

    def as_table(match):
        rows = [
            line.strip("| ").split(" | ") for line in match[0].splitlines() if "---" not in line
        ]
        items = ["   * - " + "\n     - ".join(cells) for cells in rows]
        return "\n".join([".. list-table::", "   :header-rows: 1", "", *items, ""])

    text = re.sub(r"^## (.*)", r".. rubric:: \1\n", "\n".join(lines), flags=re.MULTILINE)
    lines[:] = re.sub(r"^\|.*\n\|---.*\n(\|.*\n)+", as_table, text, flags=re.MULTILINE).split("\n")


def without_private_parameters(app, kind, name, member, options, signature, returned):
    return signature and re.sub(r", _\w+(=[^,)]*)?", "", signature), returned


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("source-read", keep_intervals_whole)
    app.connect("autodoc-process-signature", without_private_parameters)
    app.connect("autodoc-process-docstring", from_markdown)
