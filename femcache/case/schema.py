"""The tables of a case file."""

import functools
import hashlib
import json
import operator
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import PrivateAttr, model_validator

from femcache.case.catalogue import CatalogueTable
from femcache.case.price import Price
from femcache.case.states import AXES, States
from femcache.case.tables import Table, parameter, validate, with_overrides
from femcache.case.wording import headline, setting
from femcache.errors import InputError
from femcache.markup import card, listing
from femcache.text import visible

_STATIONARY_HORIZON = 5.0

# Keys that later releases added, with the values at which they change nothing. A hash leaves those
# out, so that checkpoints from before them still resume.
_NEUTRAL = {
    "mesh.refine": 0,
    "time.discount": 0,
    "time.stationary": False,
    "states.storage.walls": "reflect",
    "game": {"objective": "nash"},
}


class Time(Table):
    horizon: float = parameter(
        "Length of the game. A stationary game needs none; it is played for this long, or for 5.",
        "time",
        gt=0,
    )
    steps: int = parameter(
        "Least number of time steps; more are taken if stability needs them.",
        default=16,
        ge=1,
        le=10**12,
    )
    discount: float = parameter(
        "Rate at which later costs count for less.", "1/time", default=0.0, ge=0, le=1e30
    )
    stationary: bool = parameter("Solve the steady game, which never ends.", "", default=False)
    unit: str | None = parameter("The unit of time in figures.", "", default=None, min_length=1)

    @model_validator(mode="before")
    @classmethod
    def _endless(cls, table: Any) -> Any:
        if isinstance(table, dict) and table.get("stationary") is True:
            return {"horizon": _STATIONARY_HORIZON} | table
        return table


class Objective(Table):
    objective: Literal["nash", "social"] = parameter(
        "nash: each node minimises its own cost. social: one planner minimises the mean of all.",
        "",
        default="nash",
    )


class Mesh(Table):
    file: str | None = parameter(
        "A mesh file, relative to the case, in place of the generated one.",
        "",
        default=None,
    )
    simplices: bool = parameter("Split the cells into triangles or tetrahedra.", "", default=False)
    refine: int = parameter("Times to halve every edge of mesh.file.", default=0, ge=0, le=30)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.refine and self.file is None:
            raise ValueError(
                "refine applies to a mesh.file. Raise the cells of the states instead."
            )
        return self

    @property
    def unstructured(self) -> bool:
        return self.simplices or self.file is not None


class Solver(Table):
    method: Literal["lattice", "galerkin", "upwind"] | None = parameter(
        "The scheme: lattice, galerkin or upwind. By default lattice on a generated box, and "
        "galerkin on any other mesh.",
        "",
        default=None,
    )
    degree: int = parameter(
        "Degree of the Galerkin elements: 1, 2 or 3. With solver.accuracy the default is 2.",
        default=1,
        ge=1,
        le=3,
    )
    accuracy: float | None = parameter(
        "The relative error wanted in the cost. The solver then chooses the cells and the steps.",
        default=None,
        ge=1e-12,
        lt=1,
    )
    estimate_error: bool = parameter(
        "Estimate the cost's error, by solving on other meshes too.", "", default=True
    )
    check_stability: bool = parameter(
        "Find out whether the equilibrium is stable, on a coarse mesh.", "", default=True
    )
    tolerance: float = parameter(
        "The iteration stops once the residual of the aggregates is below this.",
        default=1e-6,
        gt=0,
        lt=1,
    )
    max_iterations: int = parameter("Most iterations on each mesh.", default=400, ge=1)
    coarse_start: bool = parameter("Start from solves on coarser meshes.", "", default=True)
    history: Literal["auto", "double", "single", "recompute"] = parameter(
        "How the control of every step is kept: auto, double, single or recompute.",
        "",
        default="auto",
    )
    petsc: str = parameter('PETSc options, such as "-pc_type lu".', "", default="")


class Output(Table):
    snapshots: int | None = parameter(
        "Number of evenly spaced times to store the fields at; 11 to 101 by mesh size if absent.",
        default=None,
        ge=2,
        le=10**6,
    )
    times: list[float] | None = parameter(
        "Exactly the times to store the fields at.", "time", default=None, min_length=1
    )


class Case(Table):
    """Everything that defines a solve. Make one with `read_case`.

    Its attributes are the tables of a case file, as in `case.time.horizon`.
    """

    model: dict[str, Any] = parameter("The cost model: its name and its parameters.", "")
    time: Time = parameter("A table with the horizon.", "")
    states: States = parameter("Tables for channel, popularity and storage.", "")
    game: Objective = parameter("What is minimised.", "", default_factory=Objective)
    mesh: Mesh = parameter("The kind of mesh.", "", default_factory=Mesh)
    solver: Solver = parameter("Settings of the iteration.", "", default_factory=Solver)
    output: Output = parameter("When fields are stored.", "", default_factory=Output)
    catalogue: CatalogueTable | None = parameter("Many contents to solve.", "", default=None)
    price: Price | None = parameter("What a node pays for storage.", "", default=None)

    _source: str = PrivateAttr("case")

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
        if self.method == "upwind" and not self.mesh.unstructured:
            raise ValueError(
                'solver.method = "upwind" needs triangles or tetrahedra. Give mesh.file or '
                'mesh.simplices = true, or choose "lattice".'
            )
        if self.method != "galerkin" and self.solver.degree > 1:
            raise ValueError(
                f"solver.degree = {self.solver.degree}: the {self.method} scheme has degree 1. "
                'Set solver.method = "galerkin".'
            )
        if self.time.stationary and self.output.times:
            raise ValueError("output.times: a stationary game has no times. Remove the key.")
        if self.price and self.catalogue and self.catalogue.capacity is not None:
            raise ValueError("price: catalogue.capacity finds its own price. Remove one of them.")
        if self.price and self.time.stationary and not self.price.is_constant:
            raise ValueError("price: a stationary game has one price. Remove times and final.")
        lacking = {
            "time.stationary": self.time.stationary,
            'states.storage.walls = "constrain"': self.states.storage.walls == "constrain",
        }
        for key in filter(lacking.get, lacking if self.method == "upwind" else ()):
            raise ValueError(f'the upwind scheme cannot do {key}. Set solver.method = "galerkin".')
        if self.method == "galerkin" and self.solver.accuracy and not self._states_degree:
            vars(self.solver)["degree"] = 2  # it reaches nearly any accuracy with less work
        return self

    @property
    def _states_degree(self) -> bool:
        return "degree" in self.solver.model_fields_set

    def _stated(self, *without: str) -> dict[str, Any]:
        """The `tables` to make another case of. They leave the degree open if this case does."""
        tables = self.model_dump(exclude_none=True, exclude=set(without))
        if not self._states_degree:
            del tables["solver"]["degree"]
        return tables

    @classmethod
    def _from_tables(
        cls, tables: Mapping[str, Any], overrides: Mapping[str, Any], source: str
    ) -> Self:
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
            degree = self.solver.degree if self._states_degree else 1
            tables["solver"] |= {"method": self.method, "degree": degree}
        if self.solver.accuracy:
            tables["solver"]["accuracy"] = self.solver.accuracy
        idle = [key for key, value in _NEUTRAL.items() if _value_at(tables, key) == value]
        idle += [f"states.{axis}.{key}" for axis in AXES for key in ("label", "unit")]
        idle.append("time.unit")
        tables = with_overrides(tables, dict.fromkeys(idle))
        if self.mesh.file:  # what the file holds matters, and not where it is
            tables["mesh"]["file"] = _mesh_digest(Path(self.mesh.file))
        return hashlib.sha256(json.dumps(tables, sort_keys=True, default=str).encode()).hexdigest()


def _value_at(tables: Any, dotted: str) -> Any:
    return functools.reduce(operator.getitem, dotted.split("."), tables)


def mesh_files(path: Path) -> list[Path]:
    """A mesh file and, for XDMF, the HDF5 files that hold its numbers."""
    if path.suffix.lower() not in (".xdmf", ".xmf") or not path.is_file():
        return [path]
    named = re.findall(r">\s*([^<>:]+):[^<>]*</DataItem", path.read_text(errors="replace"))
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
    excluded = {
        "states.channel.value": "states.channel",
        "states.popularity.value": "states.popularity",
        "output.times": "output.snapshots",
        "output.snapshots": "output.times",
    }
    given = [key for key in excluded if overrides.get(key) is not None]
    return {excluded[key]: None for key in given} | dict(overrides)
