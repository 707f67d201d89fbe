"""From the `[model]` table to a model: built in, installed, or the user's own."""

import functools
import importlib
import importlib.metadata
import importlib.util
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from femcache.case import Case
from femcache.case.tables import validate
from femcache.errors import InputError, suggest
from femcache.models.base import Model
from femcache.models.fran import Fran
from femcache.models.lq import LinearQuadratic
from femcache.models.own.guard import describe_failure, guard
from femcache.models.pricing import Pricing
from femcache.models.schedule import Schedule
from femcache.models.udcn import Udcn

BUILT_IN: dict[str, type[Model]] = {
    "udcn": Udcn,
    "fran": Fran,
    "pricing": Pricing,
    "lq": LinearQuadratic,
}


def build_model(case: Case) -> Model:
    """The model that a case names, with its parameters checked."""
    given = dict(case.model)
    try:
        kind = _find(given.pop("name", None))
    except InputError as error:
        raise InputError(f"{case.source}: model.name: {error}") from None

    guard(kind)
    try:
        return _built(kind, given, case)
    except InputError:
        raise
    except Exception as error:  # from a validator, say
        raise InputError(
            f"{case.source}: making {kind.__name__} raised {describe_failure(error)}. "
            "Mend the model's code."
        ) from error


def _built(kind: type[Model], given: dict[str, Any], case: Case) -> Model:
    names = {field.alias or name: name for name, field in kind.model_fields.items()}
    schedules = {
        key: validate(Schedule, table, case.source, f"model.{key}")
        for key, table in given.items()
        if key in names and isinstance(table, dict) and table.keys() & {"times", "values"}
    }
    # A parameter that is valid at its own times is valid between them. Time 0 comes last.
    for time in [*(time for table in schedules.values() for time in table.times), 0.0]:
        values = given | {key: float(table(time)) for key, table in schedules.items()}
        model = validate(kind, values, case.source, "model")
    model._schedules = {names[key]: table for key, table in schedules.items()}
    model._frozen = case.states.frozen
    try:
        model.check_states(case.states)
    except InputError as error:
        raise InputError(f"{case.source}: {error}") from None
    return model


def _find(name: object) -> type[Model]:
    if not isinstance(name, str):
        raise InputError(f"missing, or not text. Choose from: {', '.join(BUILT_IN)}.")
    if name in BUILT_IN:
        return BUILT_IN[name]
    installed = importlib.metadata.entry_points(group="femcache.models")
    path = installed[name].value if name in installed.names else name
    module, _, attribute = path.rpartition(":" if ":" in path else ".")
    if not module:
        raise InputError(
            f"no model is called {name!r}. {suggest(name, [*BUILT_IN, *installed.names])} "
            "Your own is named as 'package.module:Class' or 'file.py:Class'."
        )
    kind = getattr(_import(module), attribute, None)
    if not (isinstance(kind, type) and issubclass(kind, Model)):
        raise InputError(f"{module} has no subclass of femcache.models.Model named {attribute!r}.")
    if inspect.isabstract(kind):
        raise InputError(
            f"{attribute} must also define {', '.join(sorted(kind.__abstractmethods__))}."
        )
    return kind


def _import(module: str) -> ModuleType:
    try:
        if not module.endswith(".py"):
            return importlib.import_module(module)
        return _run_file(Path(module), Path(module).stat().st_mtime_ns)
    except Exception as error:
        raise InputError(
            f"cannot import {module} ({describe_failure(error)}). "
            "Check the name, the code, and that PYTHONPATH reaches it."
        ) from None


@functools.cache
def _run_file(path: Path, _modified: int) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"femcache_model_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
