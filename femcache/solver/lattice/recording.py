"""From the lattice's sweeps to the fields that are stored."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from femcache.solver.control.hamiltonian import BASE, GAIN
from femcache.solver.lattice.coefficients import Coefficients
from femcache.solver.lattice.splitting import Stepper
from femcache.solver.lattice.sweeps import Action, Hjb
from femcache.solver.moments import total
from femcache.solver.recording import Record, Recorder, Snapshots

_NOTICEABLE = 1e-3  # of the population, and of a drift: less stores mixtures that change no play


class Recording:
    """Stores the value, the control and the density of one best response.

    A crowd that leaves a wall bit by bit has no one control. Each agent waits, and leaves at a
    rate. If that matters, "walls" is stored too. By time, wall, quantity and vertex of the wall, it
    has the integral so far of the rate of leaving, and the control while waiting.

    Args:
        terms: Those at the `times`.
        mixes: Whether the controls have the walls' rows, and agents may wait there.

    Attributes:
        values, masses: For the two sweeps to add to.
    """

    def __init__(
        self,
        recorder: Recorder,
        stepper: Stepper,
        hjb: Hjb,
        times: np.ndarray,
        terms: Coefficients,
        mixes: bool,
    ) -> None:
        self._recorder, self._stepper, self._scheme = recorder, stepper, stepper.scheme
        self._hjb, self._times, self._terms, self._negative = hjb, times, terms, 0.0
        self.values = Snapshots(times, stepper.levels, self._take_value)
        self.masses = Snapshots(times, stepper.levels, self._take_masses)
        self._mixes, (layers, plane) = mixes and len(times) > 1, self._scheme.shape
        # The layer, the row of its drift and the inward direction, of each wall that this rank has.
        ends = ((0, layers, 1), (-1, layers + 2, -1))
        self._walls = [ends[side] for side in self._scheme.walls if self._mixes]
        self._held, self._left, self._mixed = np.zeros((3, len(times), len(self._walls), plane))

    def watching(
        self, actions: Callable[[int], Action], drifts: Coefficients
    ) -> Callable[[int], Action]:
        """The actions, for a forward sweep that also adds up what leaves the walls."""
        levels, ends = self._stepper.levels, self._times
        starts, firsts = np.append(0.0, ends[:-1]), np.searchsorted(ends, levels).tolist()

        def watched(step: int) -> Action:
            control, table = (action := actions(step)).control, drifts.table(step)
            # The part of the step that lies in the interval up to each time.
            into = slice(firsts[step], firsts[step + 1] + 1)
            spans = np.minimum(ends[into], levels[step + 1]) - np.maximum(
                starts[into], levels[step]
            )
            for wall, (layer, row, inward) in enumerate(self._walls):
                speed = np.maximum(inward * control[row], 0.0)
                pure = inward * (table[BASE, layer] + table[GAIN, layer] * control[layer])
                left = spans[:, None] * speed / self._scheme.weights[0][layer]
                self._left[into, wall] += left
                self._mixed[into, wall] += left * (pure < (1 - _NOTICEABLE) * speed)
            return action

        return watched if self._walls else actions

    def finish(self) -> Record:
        scheme = self._scheme
        if self._mixes and self._is_mixed():
            layers, flat = [layer for layer, _, _ in self._walls], np.zeros(scheme.shape)
            waiting = [
                self._hjb.control(self._terms, row, flat)[layers] for row in range(len(self._times))
            ]
            mixture = np.stack([self._left.cumsum(axis=0), waiting], axis=2)
            self._recorder.array("walls", scheme.wall_piece(mixture))
        figures = {"negative_mass": self._negative, "limited_mass": 0.0}
        return Record(scheme.record_mesh(self._recorder), scheme.axes, figures)

    def _is_mixed(self) -> bool:
        comm, held = self._scheme.comm, self._held
        by_wall = np.zeros((len(held), 2))
        by_wall[:, list(self._scheme.walls)] = held.sum(axis=2)
        comm.Allreduce(MPI.IN_PLACE, by_wall)
        mixed = total(comm, np.maximum(held[:-1], held[1:]) * -np.expm1(-self._mixed[1:]))
        return bool(min(by_wall.max(), mixed) >= _NOTICEABLE)

    def _take_value(self, row: int, value: np.ndarray) -> None:
        self._recorder.field("value", row, self._scheme.piece(value))
        control = self._hjb.control(self._terms, row, value)
        self._recorder.field("control", row, self._scheme.piece(control))

    def _take_masses(self, row: int, masses: np.ndarray) -> None:
        scheme = self._scheme
        self._negative = max(self._negative, total(scheme.comm, -masses[masses < 0]))
        self._held[row] = masses[[layer for layer, _, _ in self._walls]]
        self._recorder.field("density", row, scheme.piece(scheme.density(masses)))
