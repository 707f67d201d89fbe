"""The initial density on a mesh of elements."""

import math
from typing import Any

import numpy as np

from femcache.mesh.elements import ElementMesh
from femcache.mesh.locate import ElementLocator
from femcache.problem.definition import Axis, Problem
from femcache.problem.formulas import Values
from femcache.support.errors import InputError

_REACH = 8.0  # deviations beyond which a normal density is taken to be 0
_WIDEST = 5.0  # deviations that a cell may span for Gauss's rule to see the density
_LOAD_SAMPLES, _CHUNK = 2**18, 2**13


def initial_loads(mesh: ElementMesh, problem: Problem, comm: Any, owned: int) -> np.ndarray:
    """By node and mode, a basis function's integral against the initial density. They sum to 1.

    Args:
        mesh: This rank's part, of which the first `owned` cells are its own. Each rank has a share
            of the integrals.
    """
    if problem.formulas.initial:
        loads = _stated_loads(mesh, problem, comm, owned)
    else:
        shares = next((x.initial for x in problem.modes.values()), 1.0)
        loads = np.outer(_normal_loads(mesh, list(problem.axes.values()), comm, owned), shares)
    if not (total := sum(comm.allgather(loads.sum()))):
        raise InputError(
            "the initial density lies outside the mesh of mesh.file, or is too narrow for the "
            "cells. Move the initial means of the states inside it, or give more cells."
        )
    return np.asarray(loads / total)


def _stated_loads(mesh: ElementMesh, problem: Problem, comm: Any, owned: int) -> np.ndarray:
    """Those of an agent's `initial_density`, up to a factor."""
    loads = np.zeros((len(mesh.points), problem.mode_count))
    each = (_LOAD_SAMPLES / sum(comm.allgather(owned))) ** (1 / len(problem.axes))
    for part in mesh.samples(int(np.clip(each, mesh.element.degree + 3, 32)), np.arange(owned)):
        state = {
            name: part.points[:, None, :, k].clip(*x.range)
            for k, (name, x) in enumerate(problem.axes.items())
        }
        state |= {name: np.array(x.values)[:, None] for name, x in problem.modes.items()}
        density = problem.formulas("initial", Values(0.0, state))["initial"]
        masses = part.weights[:, None] * np.maximum(density, np.zeros((problem.mode_count, 1)))
        np.add.at(loads, part.elements, (masses @ part.basis).swapaxes(1, 2))
    return loads


def _normal_loads(mesh: ElementMesh, axes: list[Axis], comm: Any, owned: int) -> np.ndarray:
    """Those of the axes' own normal densities, by node and up to a factor."""
    mean = np.array([x.initial.mean for x in axes])
    # A point and a flat density are the limits of a normal one.
    std = np.array([np.clip(x.initial.std, 1e-9 * x.span, 1e5 * x.span) for x in axes])
    # Rounding gives a cell the same figures on any rank.
    corners = ((mesh.points[mesh.corners[:owned]] - mean) / std).round(9)
    low, high = corners.min(axis=1), corners.max(axis=1)
    distances = np.linalg.norm(np.maximum(np.maximum(low, -high), 0), axis=1)
    widths = (high - low)[distances < 4]
    widest = max(comm.allgather(widths.max(initial=0)))

    loads = np.zeros(len(mesh.points))
    if widest <= _WIDEST:
        count = mesh.element.degree + 3 + int(1.5 * widest)
        for part in mesh.samples(count, np.flatnonzero(distances < _REACH)):
            masses = part.weights * np.exp(-0.5 * (((part.points - mean) / std) ** 2).sum(axis=2))
            np.add.at(loads, part.elements, masses @ part.basis)
        return loads

    # The cells' own points would miss so narrow a peak, so the points follow the density.
    typical = sum(comm.allgather(widths.sum(axis=0))) / sum(comm.allgather(len(widths)))
    wanted = np.maximum(32, 128 / typical)
    counts = (wanted * (_LOAD_SAMPLES / wanted.prod()) ** (1 / len(axes))).round(6)
    rules = map(_along, axes, std, counts.clip(32, 4096).astype(int))
    places, weights = zip(*rules, strict=True)
    sizes, locator = [len(each) for each in places], ElementLocator(mesh)
    for first in range(0, math.prod(sizes), _CHUNK):
        indices = np.unravel_index(np.arange(first, min(first + _CHUNK, math.prod(sizes))), sizes)
        cells, within, inside = locator(np.transpose(list(map(np.take, places, indices))))
        # Several ranks may find a point. It is left to a ghost only if it lies on a facet.
        claims = inside * np.where(cells < len(distances), 1.0, 1e-20)
        comm.Allreduce(claims, totals := np.empty_like(claims))
        masses = claims / (totals + 1e-300) * np.prod(list(map(np.take, weights, indices)), axis=0)
        np.add.at(loads, mesh.elements[cells], masses[:, None] * mesh.element.basis(within))
    return loads


def _along(axis: Axis, std: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About so many points of a composite Gauss rule on the density, and their masses."""
    mean = axis.initial.mean
    low, high = max(mean - 6.5 * std, axis.range[0]), min(mean + 6.5 * std, axis.range[1])
    edges = np.linspace(low, high, count // 4 + 1)
    x, w = np.polynomial.legendre.leggauss(4)
    places = (edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2).ravel()
    return places, np.tile(w, count // 4) * np.exp(-0.5 * ((places - mean) / std) ** 2)
