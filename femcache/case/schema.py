"""A case: its tables, the checks across them, its hash, and its description in words."""

import functools
import hashlib
import json
import re
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, Self

from pydantic import PrivateAttr, SerializeAsAny, ValidationInfo, field_validator, model_validator

from femcache.case.catalogue import CatalogueTable, Price
from femcache.case.instances import written_out
from femcache.case.own_states import OwnStates
from femcache.case.sections import Mesh, Objective, Output, Solver, Time
from femcache.case.states import Axis, Discrete, States
from femcache.case.tables import Table, parameter, validate, with_overrides
from femcache.support.errors import InputError
from femcache.support.text import card, counted, listing, visible

# Keys that later releases added, with the values at which they change nothing. A hash leaves those
# out, so that checkpoints from before them still resume.
_NEUTRAL = {
    "mesh.refine": 0,
    "time.discount": 0,
    "time.stationary": False,
    "states.storage.walls": "reflect",
    "game": {"objective": "nash"},
}


class Case(Table):
    """Everything that defines a solve. Make one with `read_case`.

    Its attributes are the tables of a case file, as in `case.time.horizon`.
    """

    model: dict[str, Any] = parameter(
        "The cost model: its name and its parameters. From Python, also an instance of one.", ""
    )
    time: Time = parameter("A table with the horizon.", "")
    states: SerializeAsAny[States] = parameter("A table for each axis, such as storage.", "")
    game: Objective = parameter("What is minimised.", "", default_factory=Objective)
    mesh: Mesh = parameter("The kind of mesh.", "", default_factory=Mesh)
    solver: Solver = parameter("Settings of the iteration.", "", default_factory=Solver)
    output: Output = parameter("When fields are stored.", "", default_factory=Output)
    catalogue: CatalogueTable | None = parameter("Many contents to solve.", "", default=None)
    price: Price | None = parameter("What a node pays for storage.", "", default=None)

    _source: str = PrivateAttr("case")

    @field_validator("states", mode="wrap")
    @classmethod
    def _of_an_agent(cls, table: Any, usual: Any, known: ValidationInfo) -> Any:
        """Reading a case runs no user's code, so only the keys can tell an agent's axes."""
        name = str(known.data.get("model", {}).get("name"))
        own = OwnStates.are_meant(table) and (
            ":" in name or "." in name or name in installed_models()
        )
        return OwnStates.model_validate(table) if own else usual(table)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.output.times and self.output.snapshots:
            raise ValueError("output: give times or snapshots, not both.")
        for time in self.output.times or []:
            if not 0 <= time <= self.time.horizon:
                raise ValueError(
                    f"output.times: {time} lies outside [0, {self.time.horizon}]. "
                    "Remove it or raise time.horizon."
                )
        if self.method == "lattice" and self.mesh.unstructured:
            raise ValueError(
                'solver.method = "lattice" needs a generated box. Remove mesh.file and '
                'mesh.simplices, or choose "galerkin".'
            )
        if self.method != "galerkin" and self.solver.degree > 1:
            raise ValueError(
                f"solver.degree = {self.solver.degree}: the {self.method} scheme has degree 1. "
                'Set solver.method = "galerkin".'
            )
        for key in ("catalogue", "price"):
            if getattr(self, key) and "storage" not in self.states.meshed:
                raise ValueError(
                    f"{key} needs a continuous axis called storage. Give an axis that name, or "
                    "vary the game with femcache study sweep."
                )
        if self.time.stationary and self.output.times:
            raise ValueError("output.times: a stationary game has no times. Remove the key.")
        if self.price and self.catalogue and self.catalogue.capacity is not None:
            raise ValueError("price: catalogue.capacity finds its own price. Remove one of them.")
        if self.price and self.time.stationary and not self.price.is_constant:
            raise ValueError("price: a stationary game has one price. Remove times and final.")
        self._check_combined()
        if self.method == "galerkin" and "degree" not in self.solver.model_fields_set:
            vars(self.solver)["degree"] = 2  # it reaches nearly any accuracy with less work
        return self

    def _check_combined(self) -> None:
        """Refuse the walls and the policy where they cannot go with the rest."""
        states, capacity = self.states, self.catalogue and self.catalogue.capacity is not None
        for name in states.walled("absorb"):
            if self.time.stationary:
                raise ValueError(
                    f"states.{name}.walls: nobody enters a stationary game, so it loses everyone "
                    "whom a wall can absorb. Give a time.horizon, or reset agents by a Jump."
                )
            if self.price or capacity:
                raise ValueError(
                    f"states.{name}.walls: nodes that leave can pay no price, and fill no "
                    "catalogue.capacity. Remove that, or let the wall reflect."
                )
        if self.method == "galerkin" and (states.walled("periodic") or not states.meshed):
            raise ValueError(
                "Galerkin's scheme needs a continuous axis, and has no periodic walls. Use "
                'solver.method = "lattice", without mesh.file and mesh.simplices.'
            )
        if self.game.policy and (self.game.objective == "social" or capacity):
            raise ValueError(
                'game.policy: nobody optimises, so neither objective = "social" nor the price of '
                "a catalogue.capacity can act. Remove one of them."
            )

    def _stated(self, *without: str) -> dict[str, Any]:
        """The `tables` to make another case of. They leave open what this case leaves open."""
        tables = self.model_dump(exclude_none=True, exclude=set(without))
        if "degree" not in self.solver.model_fields_set:
            del tables["solver"]["degree"]
        keys = ("time.steps" if name == "time" else f"states.{name}.cells" for name in self._open)
        return with_overrides(tables, dict.fromkeys(keys))

    @property
    def _open(self) -> list[str]:
        """The axes whose cells the case does not give, and "time" if it gives no steps."""
        axes = [n for n, axis in self.states.meshed.items() if "cells" not in axis.model_fields_set]
        return axes + ["time"] * ("steps" not in self.time.model_fields_set)

    @classmethod
    def _from_tables(
        cls, tables: Mapping[str, Any], overrides: Mapping[str, Any], source: str
    ) -> Self:
        tables, overrides = written_out(tables, source), written_out(overrides, source)
        case = validate(cls, with_overrides(tables, _displacing(overrides)), source)
        case._source = source
        return case

    def __repr__(self) -> str:
        kind = "Case of a catalogue" if self.catalogue else "Case"
        return visible(f"<{kind}: {headline(self)}; from {self.source}>")

    def _repr_html_(self) -> str:
        given = ", ".join(f"{key} = {item}" for key, item in self.model.items() if key != "name")
        return card("Case", listing(setting(self) | {"parameters": given, "source": self.source}))

    @property
    def source(self) -> str:
        """Where the case came from, for messages."""
        return self._source

    @property
    def method(self) -> str:
        """The scheme that solves the case, which is `solver.method` or its mesh's default."""
        return self.solver.method or ("galerkin" if self.mesh.unstructured else "lattice")

    def tables(self) -> dict[str, Any]:
        """Give the case as plain data.

        Returns:
            Nested dicts, with the defaults filled in. `read_case` takes them back.
        """
        return self.model_dump(exclude_none=True)

    def updated(self, overrides: Mapping[str, Any]) -> Self:
        """Change some keys, as `--set` does.

        Args:
            overrides: Values by dotted key, such as `{"time.horizon": 2.0}`. `None` removes a key.

        Returns:
            A checked copy. This case stays as it is.
        """
        return self._from_tables(self._stated(), overrides, self.source)

    def digest(self, model_hash: str | None = None) -> str:
        """A hash of what decides the answer, and so must not change when a run resumes.

        Args:
            model_hash: Of a user's model, as in a result's provenance. It stands for the name.

        Returns:
            The SHA-256, in hexadecimal.
        """
        tables = self.tables()
        if model_hash:
            tables["model"]["name"] = model_hash
        tables["solver"] = {"tolerance": self.solver.tolerance}
        if self.method == "galerkin":  # the mesh tells the other schemes apart
            tables["solver"] |= {"method": self.method, "degree": self.solver.degree}
        if self.solver.accuracy:
            tables["solver"]["accuracy"] = self.solver.accuracy
        elif not self.mesh.file and (chosen := [name for name in self._open if name != "time"]):
            tables["solver"]["chosen"] = chosen
        idle = [key for key, value in _NEUTRAL.items() if _value_at(tables, key) == value]
        idle += [f"states.{axis}.{key}" for axis in self.states.ranges for key in ("label", "unit")]
        idle.append("time.unit")
        tables = with_overrides(tables, dict.fromkeys(idle))
        if self.mesh.file:  # what the file holds matters, and not where it is
            tables["mesh"]["file"] = _mesh_digest(Path(self.mesh.file))
        return hashlib.sha256(json.dumps(tables, sort_keys=True, default=str).encode()).hexdigest()


def installed_models() -> dict[str, str]:
    """The models and agents that other packages have registered: where each is, by its name."""
    return {each.name: each.value for each in metadata.entry_points(group="femcache.models")}


def _value_at(tables: Any, dotted: str) -> Any:
    return functools.reduce(lambda table, key: table.get(key, {}), dotted.split("."), tables)


def mesh_files(path: Path) -> list[Path]:
    """A mesh file and, for XDMF, the HDF5 files that hold its numbers."""
    if path.suffix.lower() not in (".xdmf", ".xmf") or not path.is_file():
        return [path]
    named = re.findall(r">\s*([^<>:]+):[^<>]*</DataItem", path.read_text("utf-8", "replace"))
    others = dict.fromkeys([path.with_suffix(".h5"), *(path.parent / name for name in named)])
    return [path, *filter(Path.is_file, others)]


def _mesh_digest(path: Path) -> str:
    digest = hashlib.sha256()
    try:
        for file in mesh_files(path):
            digest.update(file.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check mesh.file.") from None
    return digest.hexdigest()


def _displacing(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Overrides that first clear the keys which they exclude."""
    frozen = (key for key in overrides if re.fullmatch(r"states\.\w+\.value", key))
    excluded = {key: key.removesuffix(".value") for key in frozen}
    excluded |= {
        "output.times": "output.snapshots",
        "output.snapshots": "output.times",
    }
    given = [key for key in excluded if overrides.get(key) is not None]
    return {excluded[key]: None for key in given} | dict(overrides)


def model_name(case: Case) -> str:
    """The model's name, without the folders of a user's file."""
    name = case.model.get("name")
    return Path(str(getattr(name, "__name__", name))).name


def with_unit(number: float, unit: str | None, spec: str = "g") -> str:
    return f"{number:{spec}} {unit or ''}".rstrip()


def or_noise(case: Case) -> str:
    """A further cure for a search that fails. At a constrained wall it would change the game."""
    reflects = isinstance(case.states, States) and not case.states.walled("constrain")
    return ", or add a little states.storage.volatility" * reflects


def headline(case: Case) -> str:
    """The model, the axes and the variant of the game."""
    parts = [
        f"{model_name(case)} over {' × '.join(case.states.discrete | case.states.meshed)}",
        _timing(case),
    ]
    return ", ".join(parts + [_goal(case)] * bool(case.game.model_dump(exclude_defaults=True)))


def _goal(case: Case) -> str:
    if case.game.policy:
        return f"policy {case.game.policy}"
    return "social optimum" if case.game.objective == "social" else "Nash equilibrium"


def setting(case: Case) -> dict[str, str]:
    """What is solved and how, by topic."""
    topics = {"model": model_name(case), "game": f"{_goal(case)}, {_timing(case)}"}
    for name, axis in case.states:
        if isinstance(axis, Discrete):
            shown = [f"{value:g}" for value in axis.values]
            shown[10:-1] = ["…"] if len(shown) > 12 else shown[10:-1]
            topics[name] = f"one of {', '.join(shown)}"
        elif axis:
            topics[name] = (
                _axis(case, axis) if isinstance(axis, Axis) else f"frozen at {axis.value:g}"
            )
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


def _timing(case: Case) -> str:
    time = case.time
    span = "stationary" if time.stationary else f"horizon {with_unit(time.horizon, time.unit)}"
    return f"{span}, discount {time.discount:g}" if time.discount else span


def _axis(case: Case, axis: Axis) -> str:
    low, high = axis.range
    parts = [axis.label, f"from {low:g} to {with_unit(high, axis.unit)}"]
    if {"absorb", "periodic"} & {*axis.sides}:
        parts.append(f"walls {' and '.join(dict.fromkeys(axis.sides))}")
    if not case.mesh.file:
        parts.append(counted(axis.cells, "graded cell" if axis.grading else "cell"))
    return ", ".join(filter(None, parts))


def _catalogue(case: Case) -> str:
    assert case.catalogue
    if zipf := case.catalogue.zipf:
        return f"{counted(zipf.contents, 'content')} by Zipf's law, exponent {zipf.exponent:g}"
    if case.catalogue.fit:
        return f"the contents of {case.catalogue.fit}"
    return counted(len(case.catalogue.contents), "content")
