"""Every public function and class documents its arguments and its result."""

import functools
import importlib
import inspect
import re
from typing import Any

from conftest import ROOT
from pydantic import BaseModel

import femcache

REFERENCE = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.rst"))
MODULES = re.findall(r"automodule:: (\S+)", REFERENCE)
OPENED_BY_LOAD = (femcache.Solution, femcache.Catalogue)  # so users call no constructor


def public():
    """Each function, class, method and property of the API reference, by its full name."""
    for module in map(importlib.import_module, MODULES):
        own = [n for n, v in vars(module).items() if inspect.getmodule(v) is module and n[0] != "_"]
        for name in getattr(module, "__all__", own):
            item, title = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(item) or inspect.isclass(item):
                yield title, item
            if inspect.isclass(item):
                yield from ((f"{title}.{key}", member) for key, member in members(item))


def members(kind):
    """What a class defines or inherits within femcache, but for what its base already declares."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("femcache")]
    declared = {key for base in ours[1:] for key in inspect.get_annotations(base)}
    for key in {key for base in ours for key in vars(base)} - declared - set(dir(BaseModel)):
        member = getattr(kind, key)
        readable = isinstance(member, property | functools.cached_property)
        if key[0] != "_" and (readable or inspect.isfunction(member) or inspect.ismethod(member)):
            yield key, member


def described(text):
    """The names that have an entry under Args or Attributes."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", text, re.MULTILINE)
    entries = re.findall(r"^    ([\w*, ]+):\s+\S", "".join(sections), re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def lacking(item):
    """What a docstring leaves out."""
    text = inspect.cleandoc(item.__doc__ or "")
    if not text:
        return ["a docstring"]
    if not callable(item):  # Sphinx takes all before a colon for a property's type
        return ["a first line without a colon"] * (":" in text.splitlines()[0])
    if item in OPENED_BY_LOAD:
        return []
    if inspect.isclass(item) and issubclass(item, BaseModel):
        return [name for name, field in item.model_fields.items() if not field.description]
    if inspect.isclass(item) and issubclass(item, Exception) and "__init__" not in vars(item):
        return []
    signature = inspect.signature(item)
    names = [n for n in signature.parameters if n != "self" and n[0] != "_"]
    missing = [name for name in names if name not in described(text)]
    returns = not inspect.isclass(item) and signature.return_annotation not in (None, "None")
    if returns and not re.search(r"^(Returns|Yields):\n    \S", text, re.MULTILINE):
        missing.append("the result")
    return missing


def test_arguments_and_results_are_documented():
    found = {name: lacking(item) for name, item in public()}
    assert "femcache.Solution.control" in found
    assert not [f"{name} lacks {', '.join(gaps)}" for name, gaps in sorted(found.items()) if gaps]


def test_a_thin_docstring_is_noticed():
    def thin(first: int, second: int, *rest: int) -> Any:
        """Mention second in passing.

        Args:
            first: Described.
        """

    assert lacking(thin) == ["second", "rest", "the result"]


def test_the_reference_has_every_package_whose_names_are_promised():
    promised = (ROOT / "tests" / "release" / "interface.py").read_text()
    packages = re.findall(r'"(.*?)"', re.search(r"PACKAGES = \((.*?)\)", promised, re.DOTALL)[1])
    assert {f"femcache{package}" for package in packages} <= set(MODULES)


def test_sphinx_can_see_the_names_that_are_imported_on_first_use():
    for module in map(importlib.import_module, MODULES):
        assert set(getattr(module, "__all__", ())) <= set(dir(module)), module.__name__
