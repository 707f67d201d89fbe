"""The plain tables of a case file: time, game, mesh, solver and output."""

from typing import Any, Literal, Self

from pydantic import model_validator

from femcache.case.tables import Table, parameter

_STATIONARY_HORIZON = 5.0


class Time(Table):
    horizon: float = parameter(
        "Length of the game. If stationary, it is only how long play runs, and 5 by default.",
        "time",
        gt=0,
    )
    steps: int = parameter(
        "Least number of time steps. Without it, they are refined until their error is small.",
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
    policy: str | None = parameter(
        "A rule that every node follows, in place of optimising: a baseline, or one of an agent's "
        "policies.",
        "",
        default=None,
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
    # Only the case of a stored result has "upwind", and solving refuses it.
    method: Literal["lattice", "galerkin", "upwind"] | None = parameter(
        "The scheme: lattice or galerkin. By default lattice on a generated box, and galerkin on "
        "any other mesh.",
        "",
        default=None,
    )
    degree: int = parameter(
        "Degree of the Galerkin elements: 1, 2 or 3; by default 2. The lattice has degree 1.",
        default=1,
        ge=1,
        le=3,
    )
    accuracy: float | None = parameter(
        "The relative error wanted in the cost; the means may have ten times as much. The solver "
        "then chooses all cells and the steps.",
        default=None,
        ge=1e-12,
        lt=1,
    )
    estimate_error: bool = parameter(
        "Estimate the errors, by solving on other meshes too. Without that nothing is refined.",
        "",
        default=True,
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
        "How the policy of every step is kept: auto, double, single or recompute.",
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
