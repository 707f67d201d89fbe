"""One solved content."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from femcache import launcher
from femcache.case.wording import headline
from femcache.errors import InputError, suggest
from femcache.results.fields import StoredFields
from femcache.results.format import FIELDS, MANIFEST, damaged
from femcache.results.views.answer import brief
from femcache.results.views.cards import solution_card
from femcache.text import visible
from femcache.timeline import interpolate

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from femcache.case import Case
    from femcache.models import Model


class Solution(StoredFields):
    """The stored fields of one content, memory-mapped. Get one from `load` or `solve`.

    Attributes:
        path: The result's folder.
        case: The case that was solved, with its defaults filled in.
        summary: What `summary.json` holds.
        provenance: Versions, ranks, date and the hash of the case.
        warnings: What the solve warned about, as text.
        error_shares: The share of `cost_error` that each axis has, if they were measured apart.
        history: The level, nodes, residual and cost of each iteration.
        axes: The names of the axes that are not frozen.
        times: When the fields were stored; between them they are interpolated linearly. A
            stationary result has only 0, and gives the same at any time.
        points: The coordinates of the mesh's points, one column for each of `axes`.
        cells: The numbers of each cell's points, in VTK's order. Above degree 1 the cells are
            pieces of the elements, which join all the points.
        cell_type: line, quad, hexahedron, triangle or tetra.
    """

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        super().__init__(path, manifest)
        self.error_shares: dict[str, float] = manifest.get("error_shares", {})
        self._aggregate_errors: dict[str, float] = manifest.get("aggregate_errors", {})
        try:
            self.history: list[dict[str, float]] = manifest["history"]
        except KeyError:
            raise damaged(path / MANIFEST) from None
        self._built: tuple[Case, Model] | None = None
        self._spaces: list[tuple[Any, Any]] = []

    def __repr__(self) -> str:
        return visible(
            f"<Solution of {headline(self.case)}: {brief(self.summary)}; in {self._folder}>"
        )

    def _repr_html_(self) -> str:
        return solution_card(self)

    @property
    def model(self) -> "Model":
        """The cost model that was solved.

        For a user's own this runs its code: the user's files if they are unchanged, and else the
        result's copy of them. It raises `InputError` if neither gives the model that was solved.
        """
        return self._solved()[1]

    def _solved(self) -> "tuple[Case, Model]":
        from femcache.models.own.identity import model_hash
        from femcache.results.sources import solved_case

        # What a user's code reads can change while a program runs.
        wanted = self.provenance.get("model_hash")
        with suppress(InputError):
            if self._built and (not wanted or model_hash(*self._built) == wanted):
                return self._built
        self._built = solved_case(self)
        return self._built

    def value(self, time: ArrayLike, *, clamp: bool = False, **state: ArrayLike) -> Any:
        """Read the value: the cost that a node in a given state still has to pay.

        Args:
            time: One time or an array of times. Between stored times the field is linear.
            clamp: Move points outside the domain to its edge, in place of raising `InputError`.
            **state: The position on each of `axes`. Times and positions broadcast together.

        Returns:
            A number, or an array of the broadcast shape.

        Example:
            solution.value(0.5, storage=[0.2, 0.6], popularity=0.3)
        """
        return self._interpolate("value", time, state, clamp)

    def control(self, time: ArrayLike, *, clamp: bool = False, **state: ArrayLike) -> Any:
        """Read the policy: the best control for a node in a given state.

        Args:
            time, clamp, state: As for `value`.

        Returns:
            A number, or an array of the broadcast shape.
        """
        return self._interpolate("control", time, state, clamp)

    def density(self, time: ArrayLike, *, clamp: bool = False, **state: ArrayLike) -> Any:
        """Read the population's density over the axes that are not frozen.

        Args:
            time, clamp, state: As for `value`.

        Returns:
            A number, or an array of the broadcast shape.
        """
        return self._interpolate("density", time, state, clamp)

    def field(self, name: str, time: ArrayLike | None = None) -> np.ndarray:
        """Read a whole field.

        Args:
            name: "value", "control" or "density".
            time: One time or an array of times; by default, every stored time.

        Returns:
            An array whose last index runs over `points`, and the others over the times.
        """
        if name not in FIELDS:
            raise InputError(f"there is no field {name!r}. {suggest(name, FIELDS)}")
        return self._field(name, time)

    def function(self, name: str, time: float, comm: Any = None) -> Any:
        """A field as a DOLFINx function, on the mesh and at the degree of the solve.

        This needs DOLFINx, and every rank of `comm` must call it. The ranks need not be those of
        the solve. All functions of one solution and communicator share one function space.

        Args:
            name: "value", "control" or "density".
            time: Between two stored times, the field is interpolated linearly.
            comm: The mpi4py communicator to share the mesh over; by default, all ranks.

        Returns:
            A new `dolfinx.fem.Function`, whose coordinates are `axes`.

        Example:
            density = solution.function("density", 0.5)
            mass = dolfinx.fem.assemble_scalar(dolfinx.fem.form(density * ufl.dx))
        """
        if np.ndim(time) or time is None:
            raise InputError(f"time = {time!r}: a function holds one time. Give one number.")
        values = self.field(name, time)
        comm = launcher.world() if comm is None else comm
        from femcache.fem.functions import StoredSpace

        if (space := next((space for known, space in self._spaces if known is comm), None)) is None:
            space = StoredSpace(self._elements, comm)
            self._spaces.append((comm, space))
        return space.function(name, values[space.numbers])

    def marginal(self, axis: str, time: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Integrate the density over all axes but one.

        Args:
            axis: The axis to keep, one of `axes`.
            time: One time or an array of times; by default, every stored time.

        Returns:
            Points along the axis, and the density there, with one row for each time.
        """
        return self._grid.marginal(self.field("density", time), self._column(axis))

    def quantile(self, axis: str, share: ArrayLike, time: ArrayLike | None = None) -> Any:
        """The place along an axis below which a share of the population lies.

        The mass of a mesh point counts as spread over the length that the point stands for. So
        mass that is piled at a wall is found within half a cell of it.

        Args:
            axis: One of `axes`.
            share: One or several numbers from 0 to 1.
            time: One or several times; by default, the stored ones.

        Returns:
            The places, by share and then by time.

        Example:
            low, median, high = solution.quantile("storage", [0.05, 0.5, 0.95])
        """
        shares = np.asarray(share, dtype=float)
        if not np.all((shares >= 0) & (shares <= 1)):
            raise InputError(
                f"share = {share!r:.80}: give numbers from 0 to 1, like 0.5 for the median."
            )
        borders, below = self._cumulative(axis, time)
        places = [np.interp(shares, row, borders) for row in below.reshape(-1, len(borders))]
        return np.stack(places, axis=-1).reshape(shares.shape + below.shape[:-1])[()]

    def mean(self, axis: str, time: ArrayLike | None = None) -> Any:
        """Give the population's mean along an axis.

        Args:
            axis: "channel", "popularity" or "storage". It may be frozen.
            time: One time or an array of times; by default, every stored time.

        Returns:
            One number for each time.
        """
        return self._moments(axis, time)[0]

    def std(self, axis: str, time: ArrayLike | None = None) -> Any:
        """Give the population's standard deviation along an axis.

        Args:
            axis, time: As for `mean`.

        Returns:
            One number for each time.
        """
        return np.sqrt(np.maximum(self._moments(axis, time)[1], 0.0))

    def aggregates(self, time: ArrayLike | None = None) -> dict[str, Any]:
        """Give the aggregates: the population's means, which each node's cost depends on.

        Args:
            time: One time or an array of times; by default, the middle of every time step.
                Before the first middle and after the last, the means are those of that step.

        Returns:
            Arrays by name, such as "control" and "storage". Without `time`, "time" is among them.
        """
        table = self._arrays["aggregates"]
        columns = {name: np.array(table[name]) for name in table.dtype.names or ()}
        if time is None:
            return columns
        times, wanted = columns.pop("time"), self._when(time, 0, self.case.time.horizon)
        # Read from the case, as building the model may run a user's code.
        tables = (table for table in self.case.model.values() if isinstance(table, dict))
        knots = [knot for table in tables for knot in table.get("times", ())]
        return {name: interpolate(wanted, times, row, knots) for name, row in columns.items()}

    def plot(self, name: str = "overview") -> "Figure":
        """Draw one of the report's figures.

        Args:
            name: "overview", or a figure of the report, such as "density", "control" or "value".

        Returns:
            A Matplotlib figure. A notebook shows it, and its `savefig` writes it to a file.

        Example:
            solution.plot("control").savefig("policy.pdf")
        """
        from femcache.report.plots.sheets import draw

        return draw(self, name)

    def to_dataframe(self, table: str = "aggregates") -> "pd.DataFrame":
        """One of the result's tables, for pandas.

        Args:
            table: "aggregates" has a row for each time step, "history" one for each iteration,
                and "fields" one for each stored time and mesh point.

        Returns:
            A new data frame, indexed by time or by iteration.
        """
        from femcache.results.views.frames import solution_frame

        return solution_frame(self, table)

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
        from femcache.results.views.dataset import solution_dataset

        return solution_dataset(self, points)
