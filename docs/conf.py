"""Sphinx's settings for the manual. ``make docs`` builds it into site/."""

import inspect
import re
from pathlib import Path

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


def anchor_terms(app, page, source):
    """Each term of the glossary is a link to itself, such as glossary.html#term-gap."""

    def as_link(term):
        anchor = "term-" + term[1].lower().replace(" ", "-")
        return f'<a id="{anchor}" href="#{anchor}"><strong>{term[1]}</strong></a>'

    if page == "glossary":
        source[0] = re.sub(r"\*\*(.*?)\*\*", as_link, source[0])


def link_scripts(app, page, source):
    """A link to an example script leads to its page, where Sphinx would offer a download."""

    def as_link(link):
        text = re.sub(r"`(.*)`", r"<code>\1</code>", link[1])
        return f'<a href="scripts/{link[2]}.html">{text}</a>'

    source[0] = re.sub(r"\[([^\]]*)\]\(\.\./agents/(\w+)\.py\)", as_link, source[0])


def script_pages(app):
    for script in sorted(Path(app.srcdir).parent.glob("agents/*.py")):
        title = f"agents/{script.name}"
        code = app.builder.highlighter.highlight_block(script.read_text("utf-8"), "python")
        yield (
            f"scripts/{script.stem}",
            {"title": title, "body": f"<h1>{title}</h1>{code}"},
            "page.html",
        )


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


def public_signature(app, kind, name, member, options, signature, returned):
    if kind == "class" and signature == "(*args, **kwargs)":
        # That is the signature of a mocked base class, and not of this one.
        own = inspect.signature(member.__init__).parameters.values()
        parameters = [each.replace(annotation=each.empty) for each in own]
        signature = str(inspect.Signature(parameters[1:]))
    return signature and re.sub(r", _\w+(=[^,)]*)?", "", signature), returned


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("source-read", keep_intervals_whole)
    app.connect("source-read", anchor_terms)
    app.connect("source-read", link_scripts)
    app.connect("html-collect-pages", script_pages)
    app.connect("autodoc-process-signature", public_signature)
    app.connect("autodoc-process-docstring", from_markdown)
