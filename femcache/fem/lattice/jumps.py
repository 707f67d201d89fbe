"""The best rates at which to jump to the next storage layer, up and down.

Central differences are used where they leave both rates positive, and upwind ones elsewhere. The
Hamiltonian is then linear in the drift on three pieces, and is minimised on each.
"""

from typing import NamedTuple

import numpy as np

from femcache.fem.walls import RELUCTANCE
from femcache.mesh.spacing import dual_lengths
from femcache.models.rules.terms import Terms


class Jumps(NamedTuple):
    """A policy at the nodes of a slab."""

    down: np.ndarray
    up: np.ndarray
    control: np.ndarray
    cost: np.ndarray
    """Of the control, with any toll on it."""
    slope: np.ndarray
    """The value's derivative that multiplies the drift."""


class Jumper:
    """The storage axis of a slab.

    Args:
        nodes, diffusion: The whole axis, and σ²/2 on it.
        layers: This rank's part of it.
    """

    def __init__(
        self, nodes: np.ndarray, diffusion: np.ndarray, layers: range, constrained: bool
    ) -> None:
        per_edge = 1 / np.diff(nodes, prepend=-np.inf, append=np.inf)
        lines = (per_edge[:-1], per_edge[1:], 1 / dual_lengths(nodes), diffusion)
        self._per_down, self._per_up, self._per_dual, self._diffusion = (
            line[layers, None] for line in lines
        )
        self._lower, self._upper = self._per_down == 0, self._per_up == 0
        first, last = -2 * self._diffusion * self._per_up, 2 * self._diffusion * self._per_down
        # The drifts at which the pieces end.
        least = np.where(self._lower & constrained, 0.0, -np.inf)
        most = np.where(self._upper & constrained, 0.0, np.inf)
        self._ends = [least, np.maximum(first, least), np.minimum(last, most), most]

    def options(
        self, terms: Terms, below: np.ndarray, above: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best `Jumps` on each piece as one array, and their Hamiltonians.

        Args:
            below, above: The value in the next layer, less that in this one; 0 beyond a wall.
        """
        central = (above - below) * self._per_dual / 2
        slopes = (-below * self._per_down, central, above * self._per_up)
        gain = np.where(terms.gain == 0, 1e-100, terms.gain)
        found = np.empty((3, len(Jumps._fields), *below.shape))
        for piece, slope in enumerate(slopes):
            ends = [(end - terms.base) / gain for end in self._ends[piece : piece + 2]]
            control = terms.cost.minimiser(gain * slope + terms.toll, *terms.cost.coefficients)
            control = np.clip(control, np.minimum(*ends), np.maximum(*ends))
            control = np.clip(control, terms.low, terms.high)
            cost = terms.cost(control) + terms.toll * control
            found[piece] = *self._rates(terms.base + terms.gain * control), control, cost, slope
        return found, found[:, 3] + found[:, 0] * below + found[:, 1] * above

    def best(self, options: np.ndarray, hamiltonians: np.ndarray) -> Jumps:
        """The policy that the value follows."""
        return Jumps(*np.take_along_axis(options, hamiltonians.argmin(axis=0)[None, None], 0)[0])

    def shared(self, options: np.ndarray, hamiltonians: np.ndarray, tie: float) -> Jumps:
        """The policy that the population follows, which is continuous in the value.

        Where going up and going down both beat resting, a node's mass is shared between them.

        Args:
            tie: A gain too small to move all of a node's mass.
        """
        down, up = (np.maximum(hamiltonians[1] - hamiltonians[k], 0.0) for k in (0, 2))
        # A wall holds mass for long, so there only a clear gain makes nodes leave.
        for wall, leave, wait in ((self._lower, up, down), (self._upper, down, up)):
            rows = wall[:, 0]
            gain, saving = leave[rows] - wait[rows], wait[rows]
            total = np.maximum(np.maximum(leave[rows], saving), 0.0)
            share = np.clip(gain / (RELUCTANCE * saving + 1e-300), 0.0, 1.0)
            leave[rows], wait[rows] = share * total, (1 - share) * total
        moved = np.maximum(down + up, tie)
        shares = np.array([down / moved, np.maximum(1 - (down + up) / moved, 0.0), up / moved])
        return Jumps(*np.einsum("p...,pf...->f...", shares, options))

    def _rates(self, drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def rate(per_edge: np.ndarray, towards: np.ndarray) -> np.ndarray:
            central = (self._diffusion * per_edge + (per_edge > 0) * towards / 2) * self._per_dual
            return np.maximum(np.maximum(central, towards * per_edge), 0.0)

        return rate(self._per_down, -drift), rate(self._per_up, drift)
