"""A model that is given as an object, written out as the table that makes it again.

A case then holds only plain data, so it is stored, hashed and changed by key like any other.
"""

import itertools
import pickle
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from femcache.case.tables import Table, validate
from femcache.support.errors import InputError
from femcache.support.reach import fingerprint

UNIMPORTABLE: dict[str, type] = {}
"""The classes of such models that no import would find, by the names that cases have for them."""

_OURS = ("_schedules", "_frozen", "_notes", "_time")  # what building a model sets


def written_out(tables: Mapping[str, Any], source: str) -> Mapping[str, Any]:
    """Tables or overrides, with a table in place of a "model" that is an instance."""
    model = tables.get("model") if isinstance(tables, Mapping) else None
    if isinstance(model, type) and issubclass(model, Table):
        raise InputError(
            f"{source}: model: give an instance, like {model.__name__}(…), not a class."
        )
    if not isinstance(model, Table):
        return tables
    kind, fields = type(model), type(model).model_fields
    table = {
        key: value
        for key, value in model.model_dump(by_alias=True, exclude_unset=True).items()
        if value is not None or key not in fields or fields[key].default is not None
    }
    again = validate(kind, table, source, "model")
    for name in (*fields, *kind.__private_attributes__):
        if name not in _OURS and not _same(getattr(model, name, None), getattr(again, name, None)):
            raise InputError(
                f"{source}: model: a case keeps only a model's parameters, and they do not give "
                f"this {kind.__name__}'s {name} again. Make that a parameter, which no validator "
                "changes a second time, or give the model as a table with its name."
            )
    for name, schedule in getattr(model, "_schedules", {}).items():
        table[fields[name].alias or name] = schedule.model_dump()
    return {**tables, "model": table | {"name": _name_of(kind)}}


def _name_of(kind: type) -> str:
    package, _, last = kind.__module__.rpartition(".")
    if package == "femcache.models":
        return last
    name, module = f"{kind.__module__}:{kind.__qualname__}", sys.modules.get(kind.__module__)
    if module and getattr(module, kind.__qualname__, None) is kind:
        from_file = kind.__module__.startswith("femcache_model_")  # as another case has named it
        return f"{module.__file__}:{kind.__qualname__}" if from_file else name
    # Every rank meets the classes in the same order, and so numbers them alike.
    names = (f"{name}#{number}" for number in itertools.count(1))
    return next(name for name in names if UNIMPORTABLE.setdefault(name, kind) is kind)


def _same(first: Any, second: Any) -> bool:
    with suppress(Exception):
        np.testing.assert_equal(first, second)
        return True
    with suppress(Exception):
        return pickle.dumps(first) == pickle.dumps(second)
    return callable(first) and fingerprint(first) == fingerprint(second)
