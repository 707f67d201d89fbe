"""What agents choose at some points. So one compiled form serves every agent."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from femcache.problem.equations import Equations
from femcache.problem.formulas import Crowd, Move, Position
from femcache.problem.graph import Array
from femcache.problem.population import Policy
from femcache.solver.control.kernels import Costates, Kernels, Outcome


class Group(NamedTuple):
    """A share of the agents at each point, what they do, and the costates for the tolls."""

    share: Array
    control: Mapping[str, np.ndarray]
    costates: Mapping[Move, np.ndarray]
    places: np.ndarray | slice = slice(None)
    """The points, if it is only at some."""


class Choice(NamedTuple):
    """The best that agents can do. `cost` and `moves` are means over them."""

    cost: Array
    """With the penalty."""
    penalty: Array
    moves: Mapping[Move, Array]
    groups: Callable[[], list[Group]]
    speeds: Mapping[Move, Array]
    """The size of the drift along an axis with exits."""


class Options:
    """The choices at some points, as the game's kernels find them.

    Args:
        outward: By axis, the direction of its wall at each point, or else 0.

    Attributes:
        spreads: By axis, how far the value's gradient changes near each point.
    """

    def __init__(self, equations: Equations, state: Position, outward: Mapping[str, Array]) -> None:
        self.kernels = Kernels(equations, state, equations.structure.varying, outward)
        self.spreads: dict[str, np.ndarray] = {}

    def face(self, time: float, crowd: Crowd) -> None:
        """Take a time and its crowd."""
        self._tables = self.kernels.tabulate(time, crowd)

    def best(
        self,
        costates: Mapping[Move, np.ndarray],
        walled: bool = False,
        exits: Mapping[str, tuple[np.ndarray, np.ndarray]] = {},
    ) -> Choice:
        """The best choice, as if there were no walls, or else with them.

        Args:
            exits: For an axis whose walls absorb, the gradients that a fall and a rise meet.
        """
        kernels, outcome = self.kernels, Outcome(self.kernels, costates, exits)
        below, above = ({name: pair[k] for name, pair in exits.items()} for k in (0, 1))
        met = Costates(kernels, {**costates, **below}, above, self.spreads)  # type: ignore[dict-item]
        kernels.choose(self._tables, met, outcome, walled)
        outcome.cost += (penalty := kernels.penalties.copy())
        groups = partial(_groups, kernels.read())
        return Choice(outcome.cost, penalty, outcome.moves, groups, outcome.speeds)


def _groups(policy: Policy) -> list[Group]:
    if not (few := policy.minority):
        return [Group(1.0, policy.control, policy.costates)]
    share = np.ones_like(next(iter(policy.control.values())))
    share[few.places] -= few.share
    most = Group(share, policy.control, policy.costates)
    return [most, Group(few.share, few.control, few.costates, few.places)]
