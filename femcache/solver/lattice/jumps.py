"""Where jumps end on the lattice, as matrices that interpolate a value there.

Their transposes move the masses. Interpolation is linear, so the order is 2, no mass becomes
negative, and only an exit takes any.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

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
        landings: By jump.
        moving: Whether any end, or the exit cost, reads the time or the crowd.
    """

    def __init__(self, scheme: LatticeScheme, equations: Equations, jumps: list[Any]) -> None:
        self._scheme, self._equations, self._jumps = scheme, equations, jumps
        ends = [x for (jump, _), x in equations.problem.formulas.targets.items() if jump in jumps]
        ends += equations.problem.formulas.exits.values()
        self.moving = any(len(x.reads) > len(x.names("state")) for x in ends)
        self.landings: dict[Move, Landing] = {}
        self._matrices: dict[Move, Any] = {}
        self._vectors: tuple[Any, ...] = ()

    def face(self, given: Mapping[Node, Array]) -> bool:
        """Take the symbols of a time, and say whether that has made the `landings` anew."""
        if not self._jumps or (self.landings and not self.moving):
            return False
        self.destroy()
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
            self._matrices[jump] = matrix
        self._vectors = matrix.createVecs()
        return True

    def carry(self, jump: Move, field: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """A value at the jump's end or, if `adjoint`, where some masses land."""
        source, target = self._vectors
        source.array[:] = field.ravel()
        matrix = self._matrices[jump]
        (matrix.multTranspose if adjoint else matrix.mult)(source, target)
        return np.array(target.array_r.reshape(field.shape))

    def destroy(self) -> None:
        for item in (*self._matrices.values(), *self._vectors):
            item.destroy()
        self._matrices, self._vectors = {}, ()
