"""The loops of `kernels.c`, for arrays."""

import functools
from typing import Any

import cffi
import numpy as np

from femcache.solver.control.kernels import c_text, pointer
from femcache.support.native import library


@functools.cache
def _library() -> Any:
    (ffi := cffi.FFI()).cdef("""
        void add_at(double *, int *, double *, long);
        void cancel(double *, int *, double *, double *, double *, long, long, long);
    """)
    return library(ffi, c_text("control", "prelude.h") + c_text("galerkin", "kernels.c"))


def add_at(sums: np.ndarray, places: np.ndarray, terms: np.ndarray) -> None:
    """`numpy.add.at`, for tables of places and terms."""
    places, terms = np.ascontiguousarray(places, np.int32), np.ascontiguousarray(terms)
    _library().add_at(pointer(sums), pointer(places, "int"), pointer(terms), places.size)


def cancelled(
    coefficients: np.ndarray, nodes: np.ndarray, volumes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """After one pass, the masses by node and density, and each density's negative mass before."""
    masses, lacking = np.zeros_like(coefficients), np.zeros(coefficients.shape[1])
    arrays = pointer(coefficients), pointer(nodes, "int"), *map(pointer, (volumes, masses, lacking))
    _library().cancel(*arrays, *nodes.shape, len(lacking))
    return masses, lacking
