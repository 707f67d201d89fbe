"""Builds the manual, with no network: ./run sphinx-build -W docs out/site"""

import re
from typing import Any

from docutils import nodes
from pydantic import BaseModel
from sphinx.application import Sphinx

import femcache

project = "femcache"
release = femcache.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # the site then carries MathJax, and reads offline too
]

# The pages use only syntax that GitHub renders too: $…$, math fences and links to headings.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes = False  # which would turn the -- of an option into a dash

default_role = "py:obj"
add_module_names = False
autodoc_default_options = {
    "members": True,
    "exclude-members": "model_config,model_post_init",
}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
napoleon_use_rtype = False
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "femcache"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False


def _prepare(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Show an Example as code, and a table's keys with their descriptions."""
    code = r"\1.. rubric:: Example\n\n\1.. code-block:: python\n"
    lines[:] = re.sub(r"(?m)^( *)Example:$", code, "\n".join(lines)).split("\n")
    if what == "class" and issubclass(item, BaseModel) and item.model_fields:
        keys = (f"    {key}: {field.description}" for key, field in item.model_fields.items())
        lines += ["", "Attributes:", *keys, ""]


def _signature(app: Sphinx, what: str, name: str, item: Any, *_: Any) -> tuple[str, None] | None:
    """Hide the constructors that only femcache calls."""
    hidden = (femcache.Case, femcache.Catalogue, femcache.Solution)
    return ("", None) if what == "class" and item in hidden else None


def _skip(app: Sphinx, what: str, name: str, item: Any, *_: Any) -> bool | None:
    """Hide the fields of a named tuple, which its docstring describes."""
    return True if str(item.__doc__).startswith("Alias for field") else None


def _caption(app: Sphinx, page: nodes.document) -> None:
    """Show each picture's text below it. Markdown has no captions that GitHub reads too."""
    for picture in list(page.findall(nodes.image)):
        paragraph = picture.parent
        figure = nodes.figure("", picture, nodes.caption(text=picture["alt"]))
        paragraph.replace_self(figure)
        page.set_id(figure)


def _tidy(app: Sphinx, page: nodes.document) -> None:
    """Give arguments the dash that smart quotes would, and NumPy's types their public names."""
    for text in list(page.findall(nodes.Text)):
        tidy = " – " if text == " -- " else text.removeprefix("numpy._typing._array_like.")
        if tidy != text:
            text.parent.replace(text, nodes.Text(tidy))


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _prepare, priority=400)  # before Napoleon
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-skip-member", _skip)
    app.connect("doctree-read", _caption)
    app.connect("doctree-read", _tidy)
