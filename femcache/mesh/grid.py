"""Which mesh a method uses; the vertices along one axis, and what lives on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from femcache.problem.definition import Axis, Normal

_SAMPLES = 4097
_AT_PEAKS = 0.25  # of the cells: with more, a finer mesh that is fitted would gain little elsewhere


class Grading(NamedTuple):
    """Where the vertices along an axis cluster."""

    at: tuple[float, ...]
    """With no such points the grading is adaptive."""
    ratio: float
    """The widest cell over the narrowest, at most."""
    width: float
    """How far round each point it reaches, as a share of the range."""


@dataclass(frozen=True)
class Grid:
    """A box of so many cells along each axis, or else a file's mesh mapped onto the box.

    Attributes:
        simplices: Whether the cells are split into triangles or tetrahedra.
        refinements: How often every edge of the file's mesh is halved.
        fitted: The axes whose vertices follow peaks and thresholds, as those of a graded one do.
        dual: Whether a scheme's cells lie round the vertices, and not between them.
    """

    cells: Mapping[str, int]
    gradings: Mapping[str, Grading] = field(default_factory=dict)
    simplices: bool = False
    file: Path | None = None
    refinements: int = 0
    fitted: frozenset[str] = frozenset()
    dual: bool = False

    @property
    def unstructured(self) -> bool:
        return self.simplices or self.file is not None

    @property
    def adaptive(self) -> list[str]:
        """The axes whose vertices follow the solution."""
        return [name for name, grading in self.gradings.items() if not grading.at]

    def vertices(
        self, axes: Mapping[str, Axis], indicators: Mapping[str, np.ndarray] | None = None
    ) -> dict[str, np.ndarray]:
        """The vertices of the box along each axis, with the `indicators` of `axis_vertices`."""
        lines = {}
        for name, axis in axes.items():
            grading, wanted = self.gradings.get(name), (indicators or {}).get(name)
            lines[name] = axis_vertices(axis.range, self.cells[name], grading, wanted)
            if axis.peaks and (grading or name in self.fitted):
                lines[name] = _crowded(lines[name], axis.peaks)
            if axis.thresholds and (grading or name in self.fitted):
                lines[name] = _fitted(lines[name], axis.thresholds, self.dual)
        return lines


def _crowded(vertices: np.ndarray, peaks: Sequence[tuple[float, float]]) -> np.ndarray:
    """Vertices moved towards some peaks, so that cells shrink with their distance from one.

    This is the stretching by sinh of Tavella and Randall (Pricing Financial Instruments, 2000).
    """
    places, widths = np.array(peaks).T[:, :, None]
    first, last = np.arcsinh((vertices[[0, -1], None, None] - places) / widths)
    shares = np.linspace(0, 1, _SAMPLES // len(peaks))[1:-1]
    x = places + widths * np.sinh(first + (last - first) * shares)
    x, even = np.union1d(vertices, x), np.linspace(0, 1, len(vertices))
    near = (np.arcsinh((x - places) / widths) - first).sum(axis=0) / (last - first).sum()
    return np.interp(even, _AT_PEAKS * near + (1 - _AT_PEAKS) * np.interp(x, vertices, even), x)


def _fitted(vertices: np.ndarray, thresholds: Sequence[float], dual: bool) -> np.ndarray:
    """Vertices moved so that each threshold lies on one or, if `dual`, halfway between two.

    A jump within a cell leaves an error of first order, whose size is a matter of chance. On a
    border it leaves one of second order. Too few cells for all the thresholds stay as they are.
    """
    numbers, last = np.arange(len(vertices)), len(vertices) - 1
    places, gaps = np.array(thresholds), 2 * np.arange(len(thresholds))
    if 2 * len(places) >= last:
        return vertices
    # Each gets an inner edge of its own, which begins at the vertex `firsts`.
    present = np.interp(places, vertices, numbers)
    nearest = np.rint(present - dual / 2).astype(int) - gaps
    firsts = gaps + np.maximum.accumulate(nearest).clip(1, last - 2 - gaps[-1])
    warped = np.interp(numbers, [0, *(firsts + dual / 2), last], [0, *present, last])
    moved = np.interp(warped, numbers, vertices)
    if dual:
        half = np.minimum(places - moved[firsts], moved[firsts + 1] - places)
        moved[firsts], moved[firsts + 1] = places - half, places + half
    return moved


def axis_vertices(
    ends: tuple[float, float],
    cells: int,
    grading: Grading | None = None,
    indicator: np.ndarray | None = None,
) -> np.ndarray:
    """Even vertices, or ones that give each cell an equal share of a wanted density.

    Args:
        indicator: For adaptive grading, that density at evenly spaced points. Without it such an
            axis is uniform.
    """
    low, high = ends
    if grading is None or (not grading.at and indicator is None):
        return np.linspace(low, high, cells + 1)
    x = np.linspace(low, high, _SAMPLES)
    width = grading.width * (high - low)
    if indicator is None:
        wanted = np.exp(-0.5 * ((x[:, None] - grading.at) / width) ** 2).sum(axis=1)
    else:
        # Second order needs the spacing to change smoothly.
        centres = np.linspace(low, high, len(indicator))
        kernel = np.exp(-2 * ((x[:, None] - centres) / width) ** 2)
        wanted = kernel @ indicator / kernel.sum(axis=1).clip(1e-300)
    density = 1 + (grading.ratio - 1) * wanted / max(np.max(wanted), 1e-300)
    share = np.concatenate([[0.0], np.cumsum(density[1:] + density[:-1])])
    return np.interp(np.linspace(0, share[-1], cells + 1), share, x)


def dual_lengths(nodes: np.ndarray) -> np.ndarray:
    """Each node's share of the axis: the lumped mass of degree-1 elements."""
    edges = np.diff(nodes, prepend=nodes[0], append=nodes[-1])
    return (edges[:-1] + edges[1:]) / 2


def spacing_at(nodes: np.ndarray, point: float) -> float:
    """The length of the cell that holds a point."""
    cell = np.clip(np.searchsorted(nodes, point), 1, len(nodes) - 1)
    return float(nodes[cell] - nodes[cell - 1])


def normal_weights(nodes: np.ndarray, normal: Normal) -> np.ndarray:
    """As `normal_masses`, but of either sign, so that a narrow peak keeps its variance too."""
    return normal_masses(nodes, normal, min(4, len(nodes)))


def normal_masses(nodes: np.ndarray, normal: Normal, width: int = 2) -> np.ndarray:
    """Nodal masses of a normal density cut to the axis. The mean of a narrow one is kept."""
    if normal.std >= 0.6 * spacing_at(nodes, normal.mean):
        masses = dual_lengths(nodes) * np.exp(-0.5 * ((nodes - normal.mean) / normal.std) ** 2)
        return masses / masses.sum()
    # The nodes would miss so narrow a peak: interpolate at its points, from `width` nodes each.
    z = np.linspace(-8, 8, _SAMPLES)
    x = normal.mean + normal.std * z
    weights = np.exp(-0.5 * z**2) * ((nodes[0] <= x) & (x <= nodes[-1]))
    first = np.clip(np.searchsorted(nodes, x) - width // 2, 0, len(nodes) - width)
    near = first + np.arange(width)[:, None]
    masses = np.zeros(len(nodes))
    for k, own in enumerate(near):
        others = nodes[np.delete(near, k, axis=0)]
        shares = np.prod((x - others) / (nodes[own] - others), axis=0)
        masses += np.bincount(own, weights * shares, len(nodes))
    return masses / masses.sum()
