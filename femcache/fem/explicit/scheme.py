"""What the sweeps need from a discretisation of the state space."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import common, la

from femcache.fem.explicit.linear.diffusion import Generator
from femcache.fem.game import MeshPart
from femcache.models import State

type Family = Any
"""A subclass of `ControlCost`, for which kernels are compiled."""


class Field:
    """Nodal values with ghosts. `owned` has the scheme's shape and starts `ghosted`."""

    def __init__(self, index_map: common.IndexMap, block: int, shape: tuple[int, int]) -> None:
        self._vector = la.vector(index_map, block)
        self._alone = index_map.size_local == index_map.size_global and index_map.comm.size == 1
        self.ghosted = self._vector.array.reshape(-1, block)
        self.owned = self.ghosted[: index_map.size_local].reshape(shape)

    def update_ghosts(self) -> None:
        if not self._alone:
            self._vector.scatter_forward()


class Scheme(ABC):
    """A mesh with its operators.

    Attributes:
        shape: (layers, plane) of the nodes that this rank owns.
        state: Their coordinates, as arrays of shape (layers, 1), (1, plane) or (1, 1).
        weights: The lumped mass matrix, as the product of a line and a plane.
        nodes: The number of nodes on all ranks.
        reach: The furthest that storage may drift in one stable step.
        axes: The nodes along each axis of a generated mesh; empty for an unstructured one.
        generators: The parts of the motion that no control affects, taken implicitly in turn.
        transports: The parts of it that are explicit; each takes (field, dt, adjoint).
        policy_rows: Rows that a control array may have beyond `shape`, for the scheme's own use.
    """

    comm: MPI.Intracomm
    shape: tuple[int, int]
    state: State
    weights: tuple[np.ndarray, np.ndarray]
    nodes: int
    reach: float
    axes: dict[str, np.ndarray]
    generators: list[Generator]
    transports: Sequence[Callable[[np.ndarray, float, bool], None]] = ()
    policy_rows = 0

    @abstractmethod
    def field(self) -> Field:
        """A new field of zeros."""

    @abstractmethod
    def initial_mass(self) -> np.ndarray:
        """The initial density times the weights, up to a constant factor."""

    def cost_weights(self) -> np.ndarray:
        """Weights that take a value's mean over the initial density, up to a constant factor."""
        return self.initial_mass()

    @abstractmethod
    def value_stage(
        self,
        source: Field,
        target: np.ndarray,
        control: np.ndarray,
        family: Family,
        table: np.ndarray,
        cost: np.ndarray,
        dt: float,
        keep: float,
        follow: bool,
    ) -> None:
        """target ← keep · target + (1 − keep) · (source + dt · (Hamiltonian + cost)).

        The best control is blended into `control` alike; with `follow`, `control` is obeyed.
        """

    @abstractmethod
    def steer(self, table: np.ndarray, control: np.ndarray) -> None:
        """Set the drift that `mass_stage` moves with."""

    @abstractmethod
    def mass_stage(self, source: Field, target: np.ndarray, dt: float, keep: float) -> None:
        """target ← keep · target + (1 − keep) · (source, moved along storage for dt)."""

    @abstractmethod
    def part(self) -> MeshPart:
        """This rank's share of the mesh to write."""

    @abstractmethod
    def in_input_order(self, fields: np.ndarray) -> np.ndarray:
        """Fields of shape (times, layers, plane) as (times, nodes of `part`)."""

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for generator in self.generators:
            generator.matrix.destroy()
