"""The best policy of a general agent, given the value's differences at the vertices.

With upwind gradients, and vⱼ the value in mode j, the controls u minimise

    cost(u) + Σₖ [bₖ(u)⁺ ∂ₖ⁺v − bₖ(u)⁻ ∂ₖ⁻v] + Σⱼ rateⱼ(u) (vⱼ − v)

On a wall, agents may mix waiting and leaving, by the rule of `leaving_share`.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from femcache.fem.hamiltonian import leaving_share
from femcache.fem.minimiser import minimise
from femcache.problem.agent import Array, Controls, Crowd, GeneralAgent, Position

_BLOCK = 2**12  # vertices at a time: a scan that stays in cache against NumPy's calls
_SECANTS = 3  # to the control that holds still at a wall; one is exact for an affine drift

type Formula = Callable[[Position, Controls], Mapping[Any, Array]]


class Upwinding(NamedTuple):
    """The value's gradient along one axis."""

    mean: np.ndarray
    """Of the two one-sided ones."""
    gap: np.ndarray
    """Half their difference."""
    width: Array
    """The drift over which the corner between them is rounded, for Newton's method."""


class Hamiltonian:
    """The part that depends on the controls, as an `Objective`.

    Args:
        gradients: Along each axis that a control steers.
        gains: For each switch, what it changes the value by; 0 where it does not start.
    """

    def __init__(
        self,
        agent: GeneralAgent,
        crowd: Crowd,
        state: Position,
        gradients: Mapping[str, Upwinding],
        gains: Mapping[tuple[float, float], np.ndarray],
    ) -> None:
        self.agent, self.crowd, self.state, self._bounds = agent, crowd, state, agent.controls()
        self.gradients, self._gains = gradients, gains
        self.shape = np.broadcast_shapes(*map(np.shape, state.values()))

    def controls(self, shares: Any) -> dict[str, Array]:
        """The controls that lie at some shares of their ranges."""
        pairs = zip(self._bounds.items(), shares, strict=True)
        return {name: np.minimum(low + (high - low) * x, high) for (name, (low, high)), x in pairs}

    def __call__(self, shares: Any) -> np.ndarray:
        where = self.state, self.controls(shares), self.crowd
        terms = list(self.agent.costs(*where).values())
        drifts = self.agent.drift(*where) if self.gradients else {}
        for name, (mean, gap, width) in self.gradients.items():
            drift = drifts.get(name, 0.0)
            terms += [drift * mean, gap * (drift * drift / np.sqrt(drift * drift + width * width))]
        for switch, rate in (self.agent.switches(*where) if self._gains else {}).items():
            terms.append(rate * self._gains[switch])
        return np.asarray(sum(terms))

    def take(self, chosen: np.ndarray | slice) -> Self:
        """At some flat indices, or in a slice of the layers."""
        index = chosen if isinstance(chosen, slice) else np.unravel_index(chosen, self.shape)

        def part(array: Array) -> Array:
            if np.size(array) == 1 or (isinstance(index, slice) and len(array) == 1):
                return array if isinstance(index, slice) else np.reshape(array, ())
            return (
                np.broadcast_to(array, self.shape)[index] if type(index) is tuple else array[index]
            )

        other = copy.copy(self)
        other.state = {name: part(x) for name, x in self.state.items()}
        other.gradients = {name: Upwinding(*map(part, g)) for name, g in self.gradients.items()}
        other._gains = {switch: part(gain) for switch, gain in self._gains.items()}
        other.shape = np.broadcast_to(0, self.shape)[index].shape
        return other

    def with_gradients(self, gradients: Mapping[str, Upwinding]) -> Self:
        other = copy.copy(self)
        other.gradients = gradients
        return other


class Policy(NamedTuple):
    """What agents do at the vertices. On the walls a share of them wait instead."""

    control: dict[str, np.ndarray]
    walls: tuple[np.ndarray, ...]
    """The indices of those vertices."""
    waiting: dict[str, np.ndarray]
    share: np.ndarray

    def expected(self, formula: Formula, state: Position) -> dict[Any, Array]:
        """At each vertex, the mean over its agents of some quantities."""
        found = dict(formula(state, self.control))
        if not self.share.size:
            return found
        shape = next(iter(self.control.values())).shape
        there = {name: np.broadcast_to(x, shape)[self.walls] for name, x in state.items()}
        for name, waiting in formula(there, self.waiting).items():
            found[name] = mixed = np.array(np.broadcast_to(found[name], shape), float)
            mixed[self.walls] += self.share * (waiting - mixed[self.walls])
        return found


def best_policy(hamiltonian: Hamiltonian, outward: Mapping[str, np.ndarray]) -> Policy:
    """Minimise at every vertex of a field of shape (layers, plane).

    Args:
        hamiltonian: With the inward gradient on both sides of a wall, as if it were not there.
        outward: For each steered axis, the direction of its wall at each vertex, or else 0.
    """
    (layers, plane), count = hamiltonian.shape, len(hamiltonian.agent.controls())
    length = max(1, _BLOCK // plane)
    blocks = (hamiltonian.take(slice(n, n + length)) for n in range(0, layers, length))
    best = np.concatenate([minimise(block, count) for block in blocks], axis=1)
    walls = np.nonzero(sum(map(np.abs, outward.values()), np.zeros(hamiltonian.shape)))
    waiting, share = np.empty((count, 0)), np.empty(0)
    if walls[0].size:
        there = hamiltonian.take(np.ravel_multi_index(walls, hamiltonian.shape))
        signs = {name: np.broadcast_to(x, hamiltonian.shape)[walls] for name, x in outward.items()}
        index = np.s_[:, walls[0], walls[1]]
        best[index], waiting, share = _at_walls(there, signs, best[index])
    mixed = share > 0
    controls = hamiltonian.controls(best), hamiltonian.controls(waiting[:, mixed])
    return Policy(controls[0], tuple(index[mixed] for index in walls), controls[1], share[mixed])


def _at_walls(
    unwalled: Hamiltonian, outward: Mapping[str, np.ndarray], free: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The controls of leaving and of waiting, and the share that waits.

    Leaving is best without the wall, and waiting is best if the drift is lost. Where either goes
    the wrong way, the control between them that holds still takes its place. That is exact for one
    control, or for quadratic costs with affine drifts. A corner heeds the wall that matters most.
    """
    gradients = {name: g.mean * np.abs(outward[name]) for name, g in unwalled.gradients.items()}
    stopped = unwalled.with_gradients(
        {name: g._replace(mean=g.mean - gradients[name]) for name, g in unwalled.gradients.items()}
    )
    idle = minimise(stopped, len(free))

    def pushes(shares: np.ndarray) -> np.ndarray:
        drifts = unwalled.agent.drift(unwalled.state, unwalled.controls(shares), unwalled.crowd)
        return np.array([sign * drifts.get(name, 0.0) for name, sign in outward.items()])

    worths = np.array([-sign * gradients[name] for name, sign in outward.items()])

    def total(shares: np.ndarray) -> np.ndarray:
        return np.asarray(stopped(shares) + (worths * np.maximum(-pushes(shares), 0)).sum(axis=0))

    ends = np.array([pushes(idle), pushes(free)])
    main = np.abs(worths * (ends[0] - ends[1])).argmax(axis=0), np.arange(free.shape[1])
    first, last = ends[:, *main]
    places, values = np.array([0 * first, 1 + 0 * last]), np.array([first, last])
    for _ in range(_SECANTS):  # of regula falsi
        change = values[0] - values[1]
        place = places[0] + np.diff(places, axis=0)[0] * values[0] / np.where(
            change, change, np.inf
        )
        still = idle + (place := place.clip(0, 1)) * (free - idle)
        push = pushes(still)[main]
        side = 1 * (push * values[0] <= 0), main[1]
        places[side], values[side] = place, push
    # With no change of sign, the end that comes nearer to holding still stands in.
    still = np.where(first * last < 0, still, np.where(np.abs(first) < np.abs(last), idle, free))
    leave, wait = np.where(last <= 0, free, still), np.where(first >= 0, idle, still)
    return leave, wait, 1 - leaving_share(total(wait), total(leave), total(still))[0]
