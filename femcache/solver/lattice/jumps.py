"""Where jumps end on the lattice, as matrices that interpolate a value there.

Their transposes move the masses. Interpolation is linear, so the order is 2, no mass becomes
negative, and only an exit takes any.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from femcache.problem.equations import Equations
from femcache.problem.fields import corners
from femcache.problem.formulas import Move
from femcache.problem.graph import Array, Node
from femcache.solver import compat
from femcache.solver.lattice.scheme import LatticeScheme


class Landing(NamedTuple):
    """Where a jump takes this rank's vertices."""

    columns: np.ndarray
    """By corner and vertex, a PETSc row."""
    weights: np.ndarray
    out: np.ndarray
    """The vertices that it takes past an absorbing wall. Their weights are 0."""
    paid: np.ndarray
    """Their exit costs."""


class Jumps:
    """Some of a game's jumps. `destroy` it after use.

    Attributes:
        landings, matrices: By jump.
        outdated: Whether those are yet to be made, or read the time or the crowd.
        fields, vectors: What a matrix is applied to and what that gives, as arrays and for PETSc.
    """

    def __init__(self, scheme: LatticeScheme, equations: Equations, jumps: list[Any]) -> None:
        self._scheme, self._equations, self._jumps = scheme, equations, jumps
        ends = [x for (jump, _), x in equations.problem.formulas.targets.items() if jump in jumps]
        ends += equations.problem.formulas.exits.values()
        self._moving = any(len(x.reads) > len(x.names("state")) for x in ends)
        self.landings: dict[Move, Landing] = {}
        self.matrices: dict[Move, Any] = {}
        self.outdated = bool(jumps)
        self.fields = np.zeros((2, math.prod(scheme.shape) if jumps else 0))
        self.vectors = [
            PETSc.Vec().createWithArray(x, comm=scheme.comm) for x in self.fields if jumps
        ]

    def face(self, given: Mapping[Node, Array]) -> bool:
        """Take the symbols of a time, and say whether that has made the `landings` anew."""
        if not self.outdated:
            return False
        while self.matrices:
            self.matrices.popitem()[1].destroy()
        scheme, problem = self._scheme, self._equations.problem
        found = self._equations.at("targets", given, scheme.state)
        targets = dict(zip(problem.formulas.targets, found, strict=True))
        rows, size = scheme.block.numbers(), math.prod(scheme.shape)
        for jump in self._jumps:
            ends = {name: targets.get((jump, name), scheme.state[name]) for name in scheme.axes}
            for name, axis in problem.axes.items():
                ends[name] = axis.wrapped(ends[name])
            ends = {
                n: np.broadcast_to(np.nan_to_num(x), scheme.shape).ravel() for n, x in ends.items()
            }
            near, out = corners(scheme.axes.values(), ends.values()), problem.past_exits(ends)
            columns = np.array([scheme.block.numbers_at(indices) for indices, _ in near])
            weights, out = np.array([weight * ~out for _, weight in near]), np.flatnonzero(out)
            walls = {name: x[out].clip(*problem.ranges[name]) for name, x in ends.items()}
            paid = sum(self._equations.at("exit", given, walls), np.zeros(len(out)))
            self.landings[jump] = Landing(columns, weights, out, paid)
            matrix = compat.coo_matrix(
                scheme.comm, size, np.tile(rows, len(near)), columns.flatten()
            )
            compat.set_entries(matrix, weights.ravel())
            self.matrices[jump] = matrix
        self.outdated = self._moving
        return True

    def at_end(self, jump: Move, value: np.ndarray) -> np.ndarray:
        """A value at the jump's end, until the next call."""
        self.fields[0] = value.ravel()
        self.matrices[jump].mult(*self.vectors)
        return self.fields[1].reshape(value.shape)

    def destroy(self) -> None:
        for item in (*self.matrices.values(), *self.vectors):
            item.destroy()
