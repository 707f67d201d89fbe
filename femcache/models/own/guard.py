"""Telling a user's code from femcache's own."""

import inspect
from types import FunctionType

from femcache.support.reach import is_library, package_of, python_function


def own_classes(kind: type) -> list[type]:
    """A class and its bases, as far as a user wrote them."""
    ours = ("femcache", "pydantic")
    return [base for base in kind.__mro__ if package_of(base) not in ours and not is_library(base)]


def functions_of(space: object) -> dict[str, FunctionType]:
    """The functions that a class or a module holds, without their decorators."""
    found = {}
    for name, member in list(vars(space).items()):
        if isinstance(member, staticmethod | classmethod):
            member = member.__func__
        elif isinstance(member, property):
            member = member.fget
        if function := python_function(member):
            found[name] = inspect.unwrap(function)
    return {name: item for name, item in found.items() if isinstance(item, FunctionType)}
