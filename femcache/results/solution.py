"""What `load` and `solve` give: one solved content or a catalogue, with figures and tables."""

import functools
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from femcache.case.schema import headline, model_name
from femcache.problem.formulas import Formulas
from femcache.results.answer import brief, catalogue_card, solution_card
from femcache.results.catalogue import StoredContents
from femcache.results.fields import StoredFields
from femcache.results.format import GRAPH, read_manifest
from femcache.results.graph import graph_text, restored
from femcache.results.sampling import lattice
from femcache.support import launcher
from femcache.support.errors import FemcacheWarning, InputError, suggest
from femcache.support.text import counted, visible

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from femcache.case import Case

_TABLES = ["aggregates", "history", "fields"]


class Solution(StoredFields):
    """The stored fields of one content, memory-mapped. Get one from `load` or `solve`.

    Attributes:
        path: The result's folder.
        case: The case that was solved, with its defaults filled in.
        summary: What `summary.json` holds.
        provenance: Versions, ranks, date and the hash of the case.
        warnings: What the solve warned about, as text.
        cost_parts: The named costs, with "terminal" and any "exit". They sum to the cost, within
            its error. A result of an earlier release may have none.
        error_shares: The share of `cost_error` that each axis has, if they were measured apart.
        history: The level, nodes, residual and cost of each iteration.
        axes: The names of the axes that are not frozen. A discrete one comes first.
        times: When the fields were stored; between them they are interpolated linearly. A
            stationary result has only 0, and gives the same at any time.
        points: The coordinates of the mesh's points, one column for each of `axes`.
        cells: The numbers of each cell's points, in VTK's order. Above degree 1 the cells are
            pieces of the elements, which join all the points.
        cell_type: line, quad, hexahedron, triangle or tetra.
    """

    def __init__(self, path: Path, manifest: dict[str, Any], trust: bool = False) -> None:
        super().__init__(path, manifest)
        self._trusted = trust
        # Read now, as a temporary folder may soon be gone.
        self._graph = graph_text(path / GRAPH) if GRAPH in manifest["files"] else None
        self._built: tuple[Case, Any] | None = None
        self._spaces: list[tuple[Any, Any]] = []

    def __repr__(self) -> str:
        return visible(
            f"<Solution of {headline(self.case)}: {brief(self.summary)}; in {self._folder}>"
        )

    def _repr_html_(self) -> str:
        return solution_card(self)

    @property
    def model(self) -> Any:
        """The `Model` or the `Agent` that was solved.

        For a user's own this runs its code: the user's files if they are unchanged, and else the
        result's copy of them. It raises `InputError` if neither gives the model that was solved.
        """
        return self._solved()[1]

    @functools.cached_property
    def _formulas(self) -> Formulas:
        """The stored graph, or else one from the model, if that is femcache's own or trusted."""
        from femcache.models.check import formulas_of
        from femcache.models.registry import build_model, is_packaged

        if self._graph is not None:
            means = self.aggregates().keys() - {"time"}
            return restored(self._graph, self.path / GRAPH, self.case, self._controls, means)
        name = str(self.case.model["name"])
        # A hash leads to the stored code, whatever the name.
        if not self._trusted and ("model_hash" in self.provenance or not is_packaged(name)):
            raise InputError(
                f"{self._folder}: this result has no complete graph of its formulas, so using it "
                f"would run the code of {visible(name)}. If you trust whoever made it, add "
                "--trust, or open it with femcache.load(path, trust=True)."
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(lies outside|nothing calls)")  # as the solve did
            return formulas_of(
                *self._solved() if self._trusted else (self.case, build_model(self.case))
            )

    def _crowd(self, time: ArrayLike, state: Mapping[str, Any]) -> dict[str, Any]:
        """What agents at some states read as the crowd."""
        fields = {name: self.crowd(name, time, clamp=True, **state) for name in self._felt}
        return {**self._formulas.crowd, **self.aggregates(time), **fields}

    def _guess(self) -> dict[str, np.ndarray]:
        """The aggregates with their times, and the fields whole, to start a solve from."""
        found, nodes = self.aggregates(), lattice(self) if self._felt else {}
        for name, axes in self._spans.items():
            lines = [nodes[axis] for axis in axes]
            state = dict(zip(axes, np.ix_(*lines), strict=True))
            found[name] = np.array(
                [self.crowd(name, t, clamp=True, **state) for t in found["time"]]
            )
        return found

    def _solved(self) -> "tuple[Case, Any]":
        from femcache.models.own.identity import model_hash
        from femcache.results.sources import solved_case

        # What a user's code reads can change while a program runs.
        wanted = self.provenance.get("model_hash")
        with suppress(InputError):
            if self._built and (not wanted or model_hash(*self._built) == wanted):
                return self._built
        self._built = solved_case(self)
        return self._built

    def function(self, name: str, time: float, comm: Any = None) -> Any:
        """A field as a DOLFINx function, on the mesh and at the degree of the solve.

        This needs DOLFINx, and every rank of `comm` must call it. The ranks need not be those of
        the solve. All functions of one solution and communicator share one function space.

        Args:
            name: As for `field`.
            time: Between two stored times, the field is interpolated linearly.
            comm: The mpi4py communicator to share the mesh over; by default, all ranks.

        Returns:
            A new `dolfinx.fem.Function`, whose coordinates are the continuous `axes`. With a
            discrete axis, it has one component for each mode.

        Example:
            density = solution.function("density", 0.5)
            mass = dolfinx.fem.assemble_scalar(dolfinx.fem.form(density * ufl.dx))
        """
        if not 1 <= len(self.case.states.meshed) <= 3:
            raise InputError(
                f"{self._folder}: function is not available for four axes or for no continuous "
                "one, as a DOLFINx mesh has one to three. Use to_xarray or field."
            )
        if np.ndim(time) or time is None:
            raise InputError(f"time = {time!r}: a function holds one time. Give one number.")
        values = self.field(name, time)
        comm = launcher.world() if comm is None else comm
        from femcache.solver.galerkin.domain import StoredSpace

        if (space := next((space for known, space in self._spaces if known is comm), None)) is None:
            space = StoredSpace(self._elements, comm, len(self._modes) or 1)
            self._spaces.append((comm, space))
        return space.function(name, values[space.numbers])

    def plot(self, name: str = "overview") -> "Figure":
        """Draw one of the report's figures.

        Args:
            name: "overview", or a figure of the report, such as "density", "control" or "value".

        Returns:
            A Matplotlib figure. A notebook shows it, and its `savefig` writes it to a file.

        Example:
            solution.plot("control").savefig("policy.pdf")
        """
        from femcache.results.plots.sheets import draw

        return draw(self, name)

    def to_dataframe(self, table: str = "aggregates") -> "pd.DataFrame":
        """One of the result's tables, for pandas.

        Args:
            table: "aggregates" has a row for each time step, "history" one for each iteration,
                and "fields" one for each stored time and mesh point.

        Returns:
            A new data frame, indexed by time or by iteration.
        """
        import pandas as pd

        _require_table(table, _TABLES)
        if table == "aggregates":
            return pd.DataFrame(self.aggregates()).set_index("time")
        if table == "history":
            iterations = pd.RangeIndex(1, len(self.history) + 1, name="iteration")
            return pd.DataFrame(self.history, index=iterations)
        times, points = self.times, self.points
        columns = dict(zip(self.axes, np.tile(points.T, len(times)), strict=True))
        columns |= {name: self.field(name).ravel() for name in self._fields}
        return pd.DataFrame(columns, index=pd.Index(times.repeat(len(points)), name="time"))

    def to_xarray(self, **points: ArrayLike) -> "xr.Dataset":
        """The value, control and density with named axes. This needs the extra `xarray`.

        Args:
            **points: Places along each of `axes` to interpolate at; by default, the mesh's own.
                A place that the mesh does not cover gets NaN.

        Returns:
            A dataset over "time" and `axes`, with the summary as its attributes. Where the mesh's
            points form no rows and columns, as in most files, "node" takes the place of the axes.
            At those points, a field times the coordinate "weight" sums to its integral.

        Example:
            solution.to_xarray().control.sel(time=0.5, method="nearest").plot()
        """
        from femcache.results.dataset import solution_dataset

        return solution_dataset(self, points)


class Catalogue(StoredContents[Solution]):
    """The solved contents by id, in the case's order. Equal contents share one `Solution`.

    Attributes:
        path: The result's folder.
        case: The case that was solved, with its defaults filled in.
        summary: What `summary.json` holds: totals, and each content's own under "by_content".
        provenance: Versions, ranks, date and the hash of the case.
        warnings: What the solve warned about, as text.
        skipped: The ids that were not solved, being neither stored nor requested.
    """

    def __init__(self, path: Path, manifest: dict[str, Any], trust: bool = False) -> None:
        super().__init__(path, manifest, functools.partial(Solution, trust=trust))

    def __repr__(self) -> str:
        subject = f"{counted(len(self), 'content')} of {model_name(self.case)}"
        return visible(f"<Catalogue with {subject}: {brief(self.summary)}; in {self._folder}>")

    def _repr_html_(self) -> str:
        return catalogue_card(self)

    def plot(self, name: str = "overview") -> "Figure":
        """Draw one of the report's figures across the contents.

        Args:
            name: "overview" has each content's cost, mean storage and mean control. Under
                `catalogue.capacity`, "capacity" has the price and who holds the space.

        Returns:
            A Matplotlib figure. A notebook shows it, and its `savefig` writes it to a file.
        """
        from femcache.results.plots.sheets import draw

        return draw(self, name)

    def to_dataframe(self, table: str = "summary") -> "pd.DataFrame":
        """A table of all solved contents, for pandas.

        Args:
            table: "summary" has a row for each content. The tables of `Solution.to_dataframe`
                are stacked.

        Returns:
            A new data frame, whose first index is the content's id.
        """
        import pandas as pd

        _require_table(table, ["summary", *_TABLES])
        if table == "summary" or not self:
            rows = [self.summary["by_content"][name] for name in self]
            return pd.DataFrame(rows, index=pd.Index(list(self), name="content"))
        frames = {name: solution.to_dataframe(table) for name, solution in self.items()}
        return pd.concat(frames, names=["content"])

    def to_xarray(self, **points: ArrayLike) -> "xr.Dataset":
        """The fields of all solved contents, with named axes. This needs the extra `xarray`.

        Args:
            **points: Places along each axis to interpolate at. Contents whose meshes differ need
                them.

        Returns:
            What `Solution.to_xarray` gives, with "content" as the first dimension.
        """
        from femcache.results.dataset import catalogue_dataset

        return catalogue_dataset(self, points)


def _require_table(table: str, known: list[str]) -> None:
    if table not in known:
        raise InputError(f"there is no table {table!r}. {suggest(str(table), known)}")


def open_result(folder: Path, trust: bool = False) -> Any:
    manifest = read_manifest(folder)
    return (Catalogue if manifest["kind"] == "catalogue" else Solution)(folder, manifest, trust)


def load(path: str | os.PathLike[str], *, trust: bool = False) -> Any:
    """Open a finished result, without MPI, PETSc or DOLFINx.

    Args:
        path: The output folder of a solve.
        trust: Let `play` and the knapsack run the model's code, if the result has no complete
            graph of its formulas. Without that they run none.

    Returns:
        A `Solution`, or a `Catalogue` if the case had one. It warns if the solve did not converge.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path = {path!r:.80}: give the output folder of femcache solve.")
    result = open_result(Path(path).absolute(), trust)
    if not result.summary["converged"]:
        message = f"{path}: the solve did not converge, so these fields are not an equilibrium."
        if result.summary.get("cost_error") is not None:
            message = f"{path}: the solve is not accurate enough; see its warnings."
        warnings.warn(message, FemcacheWarning, stacklevel=2)
    return result
