"""The best control for given slopes of the value, in NumPy, so that one form serves every model."""

from typing import NamedTuple

import numpy as np

from femcache.fem.walls import RELUCTANCE
from femcache.models import Array
from femcache.models.rules.terms import Terms


class Choice(NamedTuple):
    """What nodes do at some points."""

    control: np.ndarray
    drift: np.ndarray
    """Of storage."""


class Mixture(NamedTuple):
    """What nodes do at a wall: a share of them leave, and the rest wait."""

    waiting: np.ndarray
    leaving: np.ndarray
    share: np.ndarray
    drift: np.ndarray
    """The mean drift, less what the wall stops."""
    cost: np.ndarray
    """The mean cost of the control, with the surplus."""
    surplus: np.ndarray
    """A small cost of leaving, which makes the share continuous in the slope."""


class Options:
    """The model at some points, at one time and against one crowd."""

    def __init__(self, terms: Terms, constrained: bool) -> None:
        self._base, self._gain, self._low, self._high, self._cost, self._toll, self.rest = terms
        self._constrained, self._tolled = constrained, bool(np.any(self._toll))

    def cost(self, control: Array) -> Array:
        """What a control costs, with any toll on it."""
        return self._cost(control) + self._toll * control if self._tolled else self._cost(control)

    def best(self, slopes: Array) -> Choice:
        """The control that minimises cost + drift · slope."""
        slopes = self._gain * slopes + self._toll if self._tolled else self._gain * slopes
        control = self._cost.minimiser(slopes, *self._cost.coefficients)
        control = np.minimum(np.maximum(control, self._low), self._high)
        return Choice(control, self._base + self._gain * control)

    def at_wall(self, slopes: np.ndarray, free: np.ndarray, outward: np.ndarray) -> Mixture:
        """The best that nodes can do where drift in the direction `outward` is lost.

        Args:
            free: The best control without the wall.
        """
        gain = np.where(self._gain == 0, 1e-100, self._gain)
        still = np.minimum(np.maximum(-self._base / gain, self._low), self._high)
        cheapest, pushing = self.best(0 * slopes).control, outward * np.sign(gain)
        waiting = np.where(
            (pushing * (cheapest - still) > 0) & (not self._constrained), cheapest, still
        )
        leaving = np.where(pushing * (free - still) < 0, free, still)

        controls = np.array([waiting, leaving, still + 0 * slopes])
        drifts = self._base + self._gain * controls
        drifts[outward * drifts > 0] = 0.0
        costs = self.cost(controls)
        wait, leave, rest = costs + drifts * slopes
        reluctance = RELUCTANCE * np.maximum(rest - wait, 0.0)
        share = np.minimum(np.maximum(wait - leave, 0.0), reluctance + 1e-300) / (
            reluctance + 1e-300
        )
        surplus = reluctance * share**2 / 2
        cost, drift = (both[0] + share * (both[1] - both[0]) for both in (costs, drifts))
        return Mixture(waiting, leaving, share, drift, cost + surplus, surplus)
