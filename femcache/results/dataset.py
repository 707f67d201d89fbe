"""A result's fields as an xarray dataset, with a named dimension for each axis."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femcache.case.schema import model_name
from femcache.results.catalogue import StoredContents
from femcache.results.fields import StoredFields
from femcache.results.format import Stored
from femcache.results.sampling import lattice, sample
from femcache.support.errors import InputError

try:
    import xarray as xr
except ModuleNotFoundError:
    raise InputError(
        "to_xarray needs xarray, which is not installed. Run: pip install xarray"
    ) from None


def solution_dataset(solution: StoredFields, points: Mapping[str, ArrayLike]) -> xr.Dataset:
    dataset = _sampled(solution, points) if points else _stored(solution)
    dataset = dataset.assign_coords(time=solution.times)
    dataset["time"].attrs = _present(units=solution.case.time.unit)
    for name, axis in ((name, solution.case.states._table(name)) for name in solution.axes):
        dataset[name].attrs = _present(long_name=axis.label, units=axis.unit)
    return dataset.assign_coords(solution.case.states.frozen).assign_attrs(_attributes(solution))


def catalogue_dataset(
    catalogue: StoredContents[Any], points: Mapping[str, ArrayLike]
) -> xr.Dataset:
    if not catalogue:
        raise InputError(f"{catalogue.path}: every content was skipped, so there are no fields.")
    parts = {name: solution_dataset(solution, points) for name, solution in catalogue.items()}
    first, (name, *_) = next(iter(parts.values())), parts
    for other, part in parts.items():
        if part.sizes != first.sizes or not all(
            np.array_equal(part[key], first[key]) for key in first.coords if first[key].ndim
        ):
            raise InputError(
                f"contents {name!r} and {other!r} differ in their meshes or stored times. Give "
                "common points, as in to_xarray(storage=[…]), or take catalogue[id].to_xarray()."
            )
    joined = xr.concat(parts.values(), "content", coords="different", compat="equals", join="exact")
    joined.attrs = _attributes(catalogue)
    return joined.assign_coords(content=list(parts))


def _stored(solution: StoredFields) -> xr.Dataset:
    """The fields at the mesh's nodes: along each axis if those form a product, else by node."""
    coordinates: dict[str, Any] = lattice(solution)
    shape = {axis: len(nodes) for axis, nodes in coordinates.items()}
    order = np.lexsort(solution.points.T[::-1])
    if math.prod(shape.values()) != len(order):
        shape, order = {"node": len(order)}, np.arange(len(order))
        coordinates = {axis: ("node", solution._coordinate(axis).copy()) for axis in solution.axes}

    def arranged(array: np.ndarray) -> np.ndarray:
        return array[..., order].reshape(*array.shape[:-1], *shape.values())

    fields = {name: (("time", *shape), arranged(solution.field(name))) for name in solution._fields}
    weight = (tuple(shape), arranged(solution._grid.weights))
    return xr.Dataset(fields, coordinates | {"weight": weight})


def _sampled(solution: StoredFields, points: Mapping[str, ArrayLike]) -> xr.Dataset:
    if set(points) != set(solution.axes):
        raise InputError(
            f"points were given along {', '.join(points)}. Give them along exactly the axes of "
            f"this result, {', '.join(solution.axes)}, or along none."
        )
    along = {axis: solution._along(axis, points[axis]) for axis in solution.axes}
    if any(nodes.ndim != 1 or not nodes.size for nodes in along.values()):
        raise InputError("the points along an axis must be a flat list, like storage=[0.2, 0.4].")
    fields = {}
    for name in solution._fields:
        fields[name] = (("time", *along), sample(solution, name, solution.times, along, np.nan))
    return xr.Dataset(fields, along)


def _attributes(result: Stored) -> dict[str, Any]:
    """The summary in the types that NetCDF stores, which has no null and no truth values."""
    summary = {k: int(v) if isinstance(v, bool) else v for k, v in result.summary.items()}
    summary.pop("by_content", None)
    origin = {"model": model_name(result.case), "case_hash": result.provenance["case_hash"]}
    return _present(**origin, **summary)


def _present(**items: Any) -> dict[str, Any]:
    return {key: item for key, item in items.items() if item is not None}
