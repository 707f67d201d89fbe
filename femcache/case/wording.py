"""A case in words, for its `repr`, for notebooks and for the report."""

from pathlib import Path
from typing import TYPE_CHECKING

from femcache.case.states import Axis
from femcache.text import counted

if TYPE_CHECKING:
    from femcache.case.schema import Case


def model_name(case: "Case") -> str:
    """The model's name, without the folders of a user's file."""
    name = case.model.get("name")
    return Path(str(getattr(name, "__name__", name))).name


def with_unit(number: float, unit: str | None, spec: str = "g") -> str:
    return f"{number:{spec}} {unit or ''}".rstrip()


def or_noise(case: "Case") -> str:
    """A further cure for a search that fails. At a constrained wall it would change the game."""
    reflects = case.states.storage.walls == "reflect"
    return ", or add a little states.storage.volatility" * reflects


def headline(case: "Case") -> str:
    """The model, the axes and the variant of the game."""
    parts = [f"{model_name(case)} over {' × '.join(case.states.meshed)}", _timing(case)]
    return ", ".join(parts + ["social optimum"] * (case.game.objective == "social"))


def setting(case: "Case") -> dict[str, str]:
    """What is solved and how, by topic."""
    goal = "social optimum" if case.game.objective == "social" else "Nash equilibrium"
    topics = {"model": model_name(case), "game": f"{goal}, {_timing(case)}"}
    for name, axis in case.states:
        meshed = isinstance(axis, Axis)
        topics[name] = _axis(case, axis) if meshed else f"frozen at {axis.value:g}"
    if case.mesh.file:
        refined = f", refined {counted(case.mesh.refine, 'time')}" if case.mesh.refine else ""
        topics["mesh"] = Path(case.mesh.file).name + refined
    topics["scheme"] = case.method
    if case.method == "galerkin":
        topics["scheme"] = f"Galerkin, at degree {case.solver.degree}"
    if case.catalogue:
        topics["catalogue"] = _catalogue(case)
        if case.catalogue.capacity:
            topics["capacity"] = f"{case.catalogue.capacity:g}, kept by a price"
    if case.price:
        low, high = min(case.price.values), max(case.price.values)
        topics["price of storage"] = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
        if case.price.final:
            topics["price of storage"] += f", and {case.price.final:.3g} once at the horizon"
    return topics


def _timing(case: "Case") -> str:
    time = case.time
    span = "stationary" if time.stationary else f"horizon {with_unit(time.horizon, time.unit)}"
    return f"{span}, discount {time.discount:g}" if time.discount else span


def _axis(case: "Case", axis: Axis) -> str:
    low, high = axis.range
    parts = [axis.label, f"from {low:g} to {with_unit(high, axis.unit)}"]
    if not case.mesh.file:
        parts.append(counted(axis.cells, "graded cell" if axis.grading else "cell"))
    return ", ".join(filter(None, parts))


def _catalogue(case: "Case") -> str:
    assert case.catalogue
    if zipf := case.catalogue.zipf:
        return f"{counted(zipf.contents, 'content')} by Zipf's law, exponent {zipf.exponent:g}"
    if case.catalogue.fit:
        return f"the contents of {case.catalogue.fit}"
    return counted(len(case.catalogue.contents), "content")
