"""What figures call a result's axes, fields and aggregates, and their units."""

from femcache.case import Case
from femcache.case.schema import with_unit
from femcache.case.states import AXES
from femcache.problem.tolls import FINAL_TOLL, INNER, TOLL
from femcache.results.plots.style import literal


def axis_name(case: Case, axis: str) -> str:
    """The case's own label for an axis, or else its usual name."""
    return literal(getattr(getattr(case.states, axis), "label", None) or axis)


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
    units = [unit for axis in over if (unit := _unit(case, axis))]
    return labelled(field, f"per {' · '.join(units)}" if units and field == "density" else None)


def cost_label(case: Case) -> str:
    if case.time.stationary:
        return f"cost per {literal(case.time.unit or 'unit of time')}"
    return "discounted cost" if case.time.discount else "cost"


def aggregate_label(case: Case, name: str) -> str:
    if name in AXES:
        return f"mean {axis_label(case, name)}"
    if name == "control":
        return "mean control"
    for prefix, words in ((TOLL, "toll on"), (FINAL_TOLL, "final toll on")):
        if name.startswith(prefix):
            base = name.removeprefix(prefix)
            return f"{words} {axis_name(case, base) if base in AXES else _own(base)}"
    return _own(name)


def summary_labels(case: Case) -> dict[str, str]:
    """The figures of a summary that studies compare, by key."""
    storage = f"{'steady' if case.time.stationary else 'final'} {axis_label(case, 'storage')}"
    means = {
        "storage_mean_final": f"mean of {storage}",
        "storage_std_final": f"deviation of {storage}",
        "control_mean": "mean control",
    }
    cost = ("total " if case.catalogue else "") + cost_label(case)
    return {"cost": cost} | {key: averaged(case, label) for key, label in means.items()}


def averaged(case: Case, label: str) -> str:
    """The label of a figure that a study of a catalogue averages."""
    return f"{label},\naveraged over contents" if case.catalogue else label


def labelled(name: str, unit: str | None) -> str:
    return f"{name} ({literal(unit)})" if unit else name


def _own(name: str) -> str:
    return literal(name.replace(INNER, "inner mean "))


def _unit(case: Case, axis: str) -> str | None:
    return case.time.unit if axis == "time" else getattr(getattr(case.states, axis), "unit", None)
