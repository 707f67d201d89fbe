"""From the `[model]` table to a model: built in, installed, or the user's own."""

import re
from typing import Any

from femcache.case import Case
from femcache.case.instances import UNIMPORTABLE
from femcache.case.schema import installed_models
from femcache.case.states import Reverting, States
from femcache.case.tables import Table, parameter, validate
from femcache.models.agent import ModelAgent
from femcache.models.base import Model
from femcache.models.fran import Fran
from femcache.models.general import Agent
from femcache.models.lq import LinearQuadratic
from femcache.models.own.finding import NOT_SELF_CONTAINED, Found, find_class, found_as
from femcache.models.own.identity import Code, model_hash
from femcache.models.pricing import Pricing
from femcache.models.schedule import Schedule
from femcache.models.udcn import Udcn
from femcache.support.errors import InputError, describe_failure, suggest

BUILT_IN: dict[str, type[Model]] = {
    "udcn": Udcn,
    "fran": Fran,
    "pricing": Pricing,
    "lq": LinearQuadratic,
}


class _Space(Table):
    """Every content takes space under a price, even if its model's costs have no size."""

    file_size: float = parameter("The space that a whole copy takes.", "data", gt=0)


def build_model(case: Case) -> Any:
    """Make the model that a case names.

    Args:
        case: From `femcache.read_case`.

    Returns:
        The `Model` or the `Agent`, with its parameters checked.
    """
    found = _found(case)
    if issubclass(found.kind, Agent):
        _check_support(case)
    elif not isinstance(case.states, States):  # which explains what is wrong with them
        validate(States, case.tables()["states"], case.source, "states")
    try:
        if found.record:
            solved = Case._from_tables(found.record["case"], {}, case.source)
            if model_hash(solved, _built(found, solved)) != found.record["model_hash"]:
                raise InputError(
                    f"{case.source}: the stored code of {found.kind.__name__} does not give the "
                    "numbers that it gave in the solve, so something has changed. "
                    + NOT_SELF_CONTAINED
                )
        return _built(found, case)
    except InputError:
        raise
    except Exception as error:  # from a validator, say
        raise InputError(
            f"{case.source}: making {found.kind.__name__} raised {describe_failure(error)}. "
            "Fix the model's code."
        ) from error


def is_packaged(name: str) -> bool:
    """Whether a model's name leads to none but femcache's own code."""
    return name in BUILT_IN or bool(
        re.fullmatch(r"femcache\.(models|placement)(\.\w+)+(?<!\.py):\w+", name)
    )


def model_class(case: Case) -> type[Model] | type[Agent]:
    """The class that a case names."""
    return _found(case).kind


def _found(case: Case) -> Found:
    try:
        return _find(case.model.get("name"))
    except InputError as error:
        raise InputError(f"{case.source}: model.name: {error}") from None


def _built(found: Found, case: Case) -> Model | Agent:
    kind: Any = found.kind
    given = {key: value for key, value in case.model.items() if key != "name"}
    names = {field.alias or name: name for name, field in kind.model_fields.items()}
    if "file_size" in given.keys() - names and kind.model_config.get("extra") == "forbid":
        validate(_Space, {"file_size": given.pop("file_size")}, case.source, "model")
    schedules = {
        key: validate(Schedule, table, case.source, f"model.{key}")
        for key, table in given.items()
        if key in names and isinstance(table, dict) and table.keys() & {"times", "values"}
    }
    # A parameter that is valid at its own times is valid between them. Time 0 comes last.
    for time in [*(time for table in schedules.values() for time in table.times), 0.0]:
        values = given | {key: float(table(time)) for key, table in schedules.items()}
        model: Model | Agent = validate(kind, values, case.source, "model")
    model._schedules = {names[key]: table for key, table in schedules.items()}
    model._notes[Code] = found.code
    if isinstance(model, Model):
        model._frozen = case.states.filled.frozen
        try:
            ModelAgent(model).call("check_states", case.states.filled)
        except InputError as error:
            raise InputError(f"{case.source}: {error}") from error.__cause__
    if case.time.stationary and schedules:
        raise InputError(
            f"{case.source}: time.stationary needs a model that stays the same, and "
            f"model.{next(iter(schedules))} is a schedule. Give one value for all times, or a "
            "time.horizon in place of time.stationary."
        )
    return model


def _check_support(case: Case) -> None:
    """Refuse the keys that only a `Model` can use."""
    axes = case.states.meshed.items()
    if case.method == "galerkin" and len(axes) > 3:
        raise InputError(
            f"{case.source}: Galerkin's scheme takes up to three continuous axes, and there are "
            f'{len(axes)}. Freeze one, or use solver.method = "lattice" on a generated box.'
        )
    for name, axis in axes:
        if isinstance(axis, Reverting):
            raise InputError(
                f"{case.source}: states.{name}: an Agent states all motion in its methods. Remove "
                "mean, reversion and volatility."
            )
        if axis.volatility:
            raise InputError(
                f"{case.source}: states.{name}.volatility: an Agent states its noise in its "
                "volatility method. Remove the key."
            )


def _find(name: object) -> Found:
    if not isinstance(name, str):
        raise InputError(f"missing, or not text. Choose from: {', '.join(BUILT_IN)}.")
    if name in BUILT_IN:
        return Found(BUILT_IN[name])
    if kind := UNIMPORTABLE.get(name):
        return found_as(kind, kind.__module__, kind.__name__)
    installed = {} if ":" in name else installed_models()  # which reads every package's metadata
    path = installed.get(name, name)
    module, _, attribute = path.rpartition(":" if ":" in path else ".")
    if not module:
        raise InputError(
            f"no model is called {name!r}. {suggest(name, [*BUILT_IN, *installed])} "
            "Your own is named as 'package.module:Class' or 'file.py:Class'."
        )
    return find_class(module, attribute)
