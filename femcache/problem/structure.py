"""What a general agent's formulas depend on, which decides how a scheme may treat them.

Dependence is read from shapes and not from values: one coordinate is given as a row, and all else
as a column. An elementwise formula whose result has no rows cannot depend on any of the rest.
"""

import functools
from collections.abc import Callable, Container, Iterable, Mapping

import numpy as np

from femcache.problem.agent import (
    AffineAgent,
    Array,
    Controls,
    Crowd,
    GeneralAgent,
    Position,
    Watched,
)
from femcache.problem.definition import Axis, Modes, Problem, Sample
from femcache.problem.timeline import phases

type Move = str | tuple[float, float]
"""A way in which the state changes: along an axis, or by a switch from one mode to another."""

_SAMPLES = 257  # of the states and the controls: surer scales against the time to plan


def moves_of(
    agent: GeneralAgent, problem: Problem, state: Position, control: Controls, crowd: Crowd
) -> dict[Move, Array]:
    """The drift along each axis, and the rate of each switch, which is 0 in the other modes."""
    drifts = agent.drift(state, control, crowd)
    moves: dict[Move, Array] = {name: drifts.get(name, 0.0) for name in problem.axes}
    for name in problem.modes:
        for switch, rate in agent.switches(state, control, crowd).items():
            moves[switch] = rate * (state[name] == switch[0])
    return moves


def quantities_of(agent: GeneralAgent, state: Position, control: Controls) -> dict[str, Array]:
    """Those whose means are the aggregates."""
    return {**control, **state, **agent.aggregates(state, control)}


class Structure:
    """A look at a general agent, at points all over its states, its controls and its horizon.

    Attributes:
        sizes: The range that was seen of each quantity whose mean is an aggregate.
        in_drift, in_costs, in_terminal: The aggregates that its moves and its two costs read.
        chosen: The aggregates whose quantities depend on a control.
        speeds: The largest drift or rate that was seen of each move.
        reaches: For each move that depends on a control, how far the controls change it.
        own_drifts, own_volatilities: For each axis on which nothing else has a bearing, that
            coefficient as a function of its coordinate.
        quadratic: Whether the costs are quadratic in the controls, and the moves affine.
        linear: The controls in which, somewhere, the costs and the moves are all affine.
        cost_scale, state_scale, terminal_scale, rate: As in `Sample`, over all axes.
    """

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.agent, GeneralAgent)
        times = phases(problem.agent.time_levels(problem.horizon, 8), problem.agent.varies)
        random, shape = np.random.default_rng(0), (max(_SAMPLES, len(times)), 1)

        def drawn(low: Array, high: Array) -> np.ndarray:
            return np.asarray(low + (high - low) * random.uniform(-0.1, 1.1, shape).clip(0, 1))

        self._problem, self._now = problem, problem.agent.at(np.resize(times, shape))
        now, bounds = self._now, self._now.controls()
        control, other = ({name: drawn(*ends) for name, ends in bounds.items()} for _ in range(2))
        self._state = state = {
            name: random.choice(x.values, shape) if isinstance(x, Modes) else drawn(*ends)
            for (name, ends), x in zip(problem.ranges.items(), problem.states.values(), strict=True)
        }
        state |= {name: np.array([[x]]) for name, x in problem.states.items() if type(x) is float}
        quantities = quantities_of(now, state, control)
        self.sizes = {name: float(np.ptp(x)) or 1.0 for name, x in quantities.items()}
        self._crowd = crowd = {name: np.full(shape, np.mean(x)) for name, x in quantities.items()}

        in_drift, in_costs, in_terminal = (Watched(crowd) for _ in range(3))
        moves = moves_of(now, problem, state, control, in_drift)
        self.cost_scale = float(np.ptp(sum(now.costs(state, control, in_costs).values())))
        last = problem.agent.at(problem.horizon)
        terminal = 0.0 if problem.stationary else last.terminal_cost(state, in_terminal)
        self.in_drift, self.in_costs = in_drift.read, in_costs.read
        self.in_terminal, self.terminal_scale = in_terminal.read, float(np.ptp(terminal))
        idle = {name: np.clip(0.0, *ends) for name, ends in bounds.items()}
        self.state_scale = float(np.ptp(sum(now.costs(state, idle, crowd).values())))
        self.speeds = {move: float(np.abs(x).max()) for move, x in moves.items()}

        shares = np.linspace(0, 1, 9)
        line = {name: x * (1 - shares) + other[name] * shares for name, x in control.items()}
        along = quantities_of(now, state, line)
        self.chosen = {name for name, x in along.items() if np.shape(x)[-1:] == shares.shape}
        self.reaches = {
            move: float(np.ptp(x, axis=-1).max())
            for move, x in moves_of(now, problem, state, line, crowd).items()
            if np.shape(x)[-1:] == shares.shape
        }
        self.quadratic = bool(self._is_polynomial(line, 2).all())
        self.linear = [name for name in bounds if self._is_linear(control, name, *bounds[name])]
        self.own_drifts = self._own(lambda state: now.drift(state, control, crowd))
        self.own_volatilities = self._own(now.volatility)

        noise = now.volatility(state)
        rates = [
            max(self.speeds[name] / axis.span, (np.abs(noise.get(name, 0)).max() / axis.span) ** 2)
            for name, axis in problem.axes.items()
        ]
        rates.append(max((self.speeds[switch] for switch in self.switches), default=0.0))
        self.rate = float(min(filter(None, rates), default=1.0))

    @property
    def switches(self) -> list[tuple[float, float]]:
        return [move for move in self.speeds if not isinstance(move, str)]

    @property
    def varying(self) -> list[Move]:
        """The switches, and the axes whose drift or noise depends on more than the axis."""
        own = self.own_drifts.keys() & self.own_volatilities.keys()
        return [move for move in self.speeds if move not in own]

    def own_axes(self, drifting: Container[str]) -> dict[str, Axis]:
        """The axes with their own volatilities as coefficients, and some with their own drifts."""

        def own(name: str, axis: Axis) -> Axis:
            drift = self.own_drifts[name] if name in drifting else np.zeros_like
            noise = self.own_volatilities.get(name, np.zeros_like)
            return axis._replace(coefficients=lambda x: (drift(x), noise(x)))

        return {name: own(name, axis) for name, axis in self._problem.axes.items()}

    def _is_polynomial(self, line: Controls, degree: int) -> np.ndarray:
        """Along each row of evenly spaced controls: costs of this degree, and affine moves."""
        now, state, problem = self._now, self._state, self._problem
        paid = [*now.costs(state, line, self._crowd).values()]
        paid += now.aggregates(state, line).values() if problem.social else ()
        moves = moves_of(now, problem, state, line, self._crowd).values()
        shape = np.broadcast_shapes(*map(np.shape, line.values()))

        def vanishes(terms: Iterable[Array], order: int) -> list[np.ndarray]:
            rows = (np.broadcast_to(term, shape) for term in terms)
            return [np.abs(np.diff(x, order)).max(1) <= 1e-11 * np.abs(x).max(1) for x in rows]

        return np.asarray(np.all(vanishes(paid, degree + 1) + vanishes(moves, 2), axis=0))

    def _is_linear(self, control: Controls, name: str, low: Array, high: Array) -> bool:
        short = control[name] * 0.9 + 0.1 * (low + (high - low) * np.linspace(0, 1, 3))
        # On a wall a coefficient may vanish, and with it a curvature that is there elsewhere.
        inside = [~np.isin(self._state[n], x.range) for n, x in self._problem.axes.items()]
        affine = self._is_polynomial({**control, name: short}, 1)
        return bool(np.all([affine, *map(np.ravel, inside)], axis=0).any())

    def _own(
        self, formula: Callable[[Position], Mapping[str, Array]]
    ) -> dict[str, Callable[[np.ndarray], Array]]:
        axes = self._problem.axes

        def along(name: str) -> Callable[[np.ndarray], Array]:
            def coefficient(x: np.ndarray) -> Array:
                row = np.clip(x, *axes[name].range).reshape(1, -1)
                return np.squeeze(formula(self._state | {name: row}).get(name, 0.0) + 0 * row)

            return coefficient

        found = {name: along(name) for name in axes}
        return {n: f for n, f in found.items() if f(axes[n].points(3)).shape == (3,)}


@functools.lru_cache(8)
def structure_of(problem: Problem) -> Structure:
    with np.errstate(all="ignore"):
        return Structure(problem)


def scales_of(problem: Problem) -> Sample | Structure:
    """What either kind of agent reads, and the sizes of its costs and its rates."""
    return problem.sample if isinstance(problem.agent, AffineAgent) else structure_of(problem)
