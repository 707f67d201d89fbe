"""Agents at some points: where they are, what they do, and how much each weighs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from femcache.problem.formulas import NOTHING, Controls, Crowd, Move, Position, Values
from femcache.problem.graph import Array, Node, Program

type Mean = Callable[[Array], Array]
"""The population's mean of a quantity."""


class Ranks(NamedTuple):
    """The processes that share a population."""

    rank: int = 0
    size: int = 1
    summed: Callable[[np.ndarray], np.ndarray] = np.asarray
    """Adds up their arrays."""


class Minority(NamedTuple):
    """At some points, a share of the agents that act otherwise."""

    places: np.ndarray
    """The points' flat indices."""
    share: np.ndarray
    control: Controls
    costates: Mapping[Move, Array]


class Policy(NamedTuple):
    """What agents do at some points.

    Where two choices are nearly equally good, agents mix them. That keeps the population continuous
    in the aggregates, which the search for an equilibrium needs.
    """

    control: Controls
    """What most of them do."""
    costates: Mapping[Move, Array] = {}
    """The costates that the tolls need. On a wall, a gradient is less the wall's multiplier."""
    minority: Minority | None = None

    @classmethod
    def joined(cls, policies: Sequence["Policy"]) -> "Policy":
        """Policies at as many points each, as one at all of those in turn."""

        def by_name(parts: Sequence[Mapping[Any, Array]]) -> dict[Any, np.ndarray]:
            return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

        controls, costates, minorities = zip(*policies, strict=True)
        size, minority = np.size(next(iter(controls[0].values()))), None
        if few := [(x.places + k * size, *x[1:]) for k, x in enumerate(minorities) if x]:
            places, shares, *named = zip(*few, strict=True)
            minority = Minority(
                np.concatenate(places), np.concatenate(shares), *map(by_name, named)
            )
        return cls(by_name(controls), by_name(costates), minority)

    def expected(
        self, program: Program, given: Mapping[Node, Array], state: Position
    ) -> list[Array]:
        """At each point, the mean over its agents of some formulas."""

        def acting(
            state: Position, control: Controls, costates: Mapping[Move, Array]
        ) -> list[Array]:
            return program({**Values(0.0, state, control, {}, costates).by_symbol(), **given})

        found = acting(state, self.control, self.costates)
        if self.minority is None:
            return found
        places, share, control, costates = self.minority
        shape = np.shape(next(iter(self.control.values())))
        there = {name: np.broadcast_to(x, shape).flat[places] for name, x in state.items()}
        for k, other in enumerate(acting(there, control, costates)):
            usual = np.broadcast_to(found[k], shape)
            if np.any(change := share * (other - usual.flat[places])):
                found[k] = usual.copy()
                found[k].flat[places] += change
        return found

    def overridden(self, other: "Policy", where: np.ndarray) -> "Policy":
        """This policy's controls, with another's at some points, and only that one's minority."""
        where = where.copy()
        if other.minority:
            where.flat[other.minority.places] = True
        control = {n: np.where(where, other.control[n], x) for n, x in self.control.items()}
        return Policy(control, minority=other.minority)


class Population(NamedTuple):
    """Weighted agents at one instant."""

    time: float
    state: Position
    policy: Policy
    masses: np.ndarray
    """Those of this rank's agents."""
    mean: Mean
    signed_mean: Mean
    """A mean that keeps a quantity's sign, even where the density is negative."""
    means: dict[str, Array]
    """The means of the axes."""
    faced: Crowd = NOTHING
    """The aggregates that the agents answered."""
    penalty: float = 0.0
    """The mean cost of the smoothing, if that is in the value. Nobody pays it."""


type Measure = Callable[[Population], dict[str, Array]]
"""Takes some moments of a population."""


def circular(mean: Mean, x: Array, low: float, high: float) -> tuple[Array, Array]:
    """The mean and the standard deviation round a periodic axis (Mardia and Jupp, 2000).

    An even spread has no direction. It gets the mean `low`, and a deviation of about the range.
    """
    radius = (high - low) / (2 * np.pi)
    cosine, sine = (np.round(mean(f((x - low) / radius)), 9) for f in (np.cos, np.sin))
    length = np.clip(np.hypot(cosine, sine), 1e-9, 1)
    angle = np.arctan2(sine + 0.0, cosine + 0.0) % (2 * np.pi)
    return low + radius * angle, radius * np.sqrt(np.abs(2 * np.log(length)))
