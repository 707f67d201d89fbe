"""What figures call a result's axes, fields and aggregates, and their units."""

from collections.abc import Mapping
from typing import Any

from femcache.case import Case
from femcache.case.own_states import OwnStates
from femcache.case.schema import with_unit
from femcache.problem.formulas import FINAL_TOLL, INNER, TOLL
from femcache.results.answer import figures_of
from femcache.results.plots.style import literal


def axis_name(case: Case, axis: str) -> str:
    """The case's own label for an axis, or else its usual name."""
    return literal(getattr(case.states._table(axis), "label", None) or axis)


def axis_label(case: Case, axis: str) -> str:
    """That name, or "time", with the unit if the case gives one."""
    return labelled("time" if axis == "time" else axis_name(case, axis), _unit(case, axis))


def place(case: Case, axis: str, where: float) -> str:
    """Such as "time = 0.5 h"."""
    name, digits = ("time", ".4g") if axis == "time" else (axis_name(case, axis), ".3g")
    return f"{name} = {literal(with_unit(where, _unit(case, axis), digits))}"


def field_label(case: Case, field: str, over: tuple[str, ...] = ()) -> str:
    """A field's name. The unit of a density follows from the axes that it is taken `over`."""
    if field == "value" and case.time.stationary and not case.time.discount:
        return "relative value"
    units = [unit for axis in over if axis in case.states.meshed and (unit := _unit(case, axis))]
    return labelled(
        literal(field.rpartition(".")[2]),
        f"per {' · '.join(units)}" if units and field == "density" else None,
    )


def cost_label(case: Case) -> str:
    if case.time.stationary:
        return f"cost per {literal(case.time.unit or 'unit of time')}"
    return "discounted cost" if case.time.discount else "cost"


def aggregate_label(case: Case, name: str) -> str:
    if name in case.states.ranges:
        return f"mean {axis_label(case, name)}"
    if name == "control":
        return "mean control"
    for prefix, words in ((TOLL, "toll on"), (FINAL_TOLL, "final toll on")):
        if name.startswith(prefix):
            base = name.removeprefix(prefix)
            return f"{words} {axis_name(case, base) if base in case.states.ranges else _own(base)}"
    return "mean " * isinstance(case.states, OwnStates) + _own(name)


def summary_labels(case: Case, summary: Mapping[str, Any]) -> dict[str, str]:
    """The figures of a summary that studies compare, by key."""
    labels = {"cost": ("total " if case.catalogue else "") + cost_label(case)}
    when = "steady" if case.time.stationary else "final"
    for key in figures_of(summary)[1:]:
        name, _, kind = key.removesuffix("_final").rpartition("_")
        if not key.endswith("_final"):
            labels[key] = averaged(case, f"mean {literal(name)}")
        elif name in case.states.meshed or (name in case.states.discrete and kind == "mean"):
            kind = kind.replace("std", "deviation")
            labels[key] = averaged(case, f"{kind} of {when} {axis_label(case, name)}")
    return labels


def averaged(case: Case, label: str) -> str:
    """The label of a figure that a study of a catalogue averages."""
    return f"{label},\naveraged over contents" if case.catalogue else label


def labelled(name: str, unit: str | None) -> str:
    return f"{name} ({literal(unit)})" if unit else name


def _own(name: str) -> str:
    return literal(name.replace(INNER, "inner mean "))


def _unit(case: Case, axis: str) -> str | None:
    return case.time.unit if axis == "time" else getattr(case.states._table(axis), "unit", None)
