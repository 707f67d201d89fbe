"""A mean-field game: its axes, its agent, its time and its objective.

Each axis x follows dx = b dt + σ dW between reflecting walls. The agent's control c changes the
drifts, and the rates of switching along a discrete axis. With a(t) the aggregates of the
population, the value v and the density m solve the coupled Hamilton-Jacobi-Bellman (HJB) and
Fokker-Planck equations

    −∂v/∂t + ρ v = min over c of [cost(t, x, c, a) + L(c) v],     ∂m/∂t = L(c)* m,

where L(c) is the generator of the motion and ρ the discount (Lasry and Lions, Japan. J. Math. 2,
2007). An equilibrium is an a that its own m reproduces.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femcache.problem.agent import AffineAgent, Array, BaseAgent, Position, Watched
from femcache.problem.control import Linear, stated_cost
from femcache.problem.timeline import at_horizon, middles, phases


class Normal(NamedTuple):
    """A normal density, cut to the range of its axis."""

    mean: float
    std: float


class Axis(NamedTuple):
    """One coordinate of an agent's state."""

    range: tuple[float, float]
    initial: Normal
    coefficients: Callable[[np.ndarray], tuple[Array, Array]] = lambda _: (0.0, 0.0)
    """The drift b and the volatility σ that no control affects. A general agent states its own."""
    constrained: bool = False
    """Whether the walls forbid the controls that push into them, rather than stop the drift."""

    @property
    def span(self) -> float:
        return self.range[1] - self.range[0]

    def points(self, count: int) -> np.ndarray:
        """Evenly spaced points of the range."""
        return np.linspace(*self.range, count)

    def motion(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The drift and the volatility, in the shape of x."""
        drift, volatility = self.coefficients(np.array(x, dtype=float))
        return drift + np.zeros(np.shape(x)), np.abs(volatility) + np.zeros(np.shape(x))

    def rates(self) -> tuple[float, float]:
        """How fast the drift draws agents together, and how fast the noise crosses the range."""
        drift, volatility = self.motion(self.points(33))
        gathering = max(np.ptp(drift), np.abs(drift).min()) / self.span
        return float(gathering), float((volatility.max() / self.span) ** 2)


class Modes(NamedTuple):
    """A discrete axis."""

    values: tuple[float, ...]
    """In rising order."""
    initial: tuple[float, ...]
    """The population's share of each."""

    @property
    def range(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]


class Multiplier(NamedTuple):
    """A Lagrange multiplier on the mean of an axis, which agents pay as a price."""

    axis: str
    rates: Callable[[np.ndarray], np.ndarray]
    """Gives its mean in each step between some time levels."""
    final: float
    """The atom at the horizon."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The mathematics of a game, with no mesh and no solver.

    Attributes:
        name: What messages call it.
        states: Each coordinate of the state: an axis, or the value that it is frozen at. An
            affine agent's control moves the last one. Only a general agent may have `Modes`.
        horizon: When the game ends. A stationary game does not, and only labels its one step so.
        social: Whether one planner minimises the mean cost, in place of a Nash equilibrium.
    """

    name: str
    states: Mapping[str, Axis | Modes | float]
    agent: BaseAgent
    horizon: float
    discount: float = 0.0
    stationary: bool = False
    social: bool = False
    multiplier: Multiplier | None = None

    @functools.cached_property
    def axes(self) -> dict[str, Axis]:
        """The continuous coordinates, which a mesh covers."""
        return {name: axis for name, axis in self.states.items() if isinstance(axis, Axis)}

    @property
    def controlled(self) -> str:
        """The name of the last axis, which an affine agent's control moves."""
        return list(self.axes)[-1]

    @property
    def priced(self) -> str:
        """The name of the axis whose mean the multiplier bounds."""
        return self.multiplier.axis if self.multiplier else self.controlled

    @property
    def modes(self) -> dict[str, Modes]:
        """The discrete axis, if there is one."""
        return {name: axis for name, axis in self.states.items() if isinstance(axis, Modes)}

    @property
    def mode_values(self) -> tuple[float, ...]:
        """The discrete axis's values, or none."""
        return next((modes.values for modes in self.modes.values()), ())

    @property
    def mode_count(self) -> int:
        return len(self.mode_values) or 1

    @property
    def affine(self) -> AffineAgent:
        """The agent, for a scheme that relies on its form."""
        assert isinstance(self.agent, AffineAgent)
        return self.agent

    @property
    def controlled_axis(self) -> Axis:
        return self.axes[self.controlled]

    @functools.cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of every coordinate."""
        return {n: x.range if isinstance(x, tuple) else (x, x) for n, x in self.states.items()}

    @functools.cached_property
    def sample(self) -> "Sample":
        return Sample(self)

    def bounds(self, time: Array) -> dict[str, tuple[Array, Array]]:
        """The range of every control and of every coordinate, and so of their means."""
        return self.agent.at(time).controls() | self.ranges

    def position(self, coordinates: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Some points of a mesh, with the frozen coordinates filled in."""
        shape = (1,) * coordinates[self.controlled].ndim
        return {
            name: coordinates[name] if name in coordinates else np.full(shape, low)
            for name, (low, _) in self.ranges.items()
        }

    def top_speed(self, cells: Mapping[str, int]) -> float:
        """The fastest controlled drift at the corners of so many even cells along each axis."""
        *others, last = (
            np.linspace(*ends, min(cells.get(name, 0), 4096) + 1)
            for name, ends in self.ranges.items()
        )
        corners = (*(x.reshape(1, -1) for x in np.meshgrid(*others)), last[:, None])
        return self.affine.top_speed(dict(zip(self.states, corners, strict=True)))

    def payment(self, levels: np.ndarray, means: np.ndarray) -> float:
        """What the multiplier charges, given its axis's mean in each time step."""
        assert self.multiplier
        rates, times = self.multiplier.rates(levels), middles(levels)
        if self.stationary:
            return float(rates @ means)
        running = (rates * np.diff(levels) * np.exp(-self.discount * times)) @ means
        final = self.multiplier.final * np.exp(-self.discount * levels[-1])
        return float(running + final * at_horizon(levels, means))


class Sample:
    """What an affine agent reads and how large its costs are, seen at a few states and times.

    Attributes:
        names: The aggregates, in the agent's order.
        in_drift, in_costs, in_terminal: Those that each of its formulas reads.
        linear: Whether the control's cost is ever linear.
        cost_scale: How far the running cost varies.
        state_scale, terminal_scale: How far the other two costs vary along the controlled axis.
        gain: The largest size of the gain.
        rate: The characteristic rate, that of the slowest axis. Its inverse is a unit of time.
    """

    def __init__(self, problem: Problem) -> None:
        agent, controlled = problem.affine, problem.controlled
        lines = {name: np.linspace(*ends, 17)[None, :] for name, ends in problem.ranges.items()}
        self._along = lines[controlled].T
        self.state: Position = lines | {controlled: self._along}
        self.names: dict[str, None] = {}
        self.in_drift, self.in_costs, self.in_terminal = set[str](), set[str](), set[str]()
        self.linear, self.cost_scale, self.state_scale, self.gain = False, 0.0, 0.0, 0.0
        # An agent may leave out a term while its weight is 0, so every phase is asked.
        for time in phases(agent.time_levels(problem.horizon, 8), agent.varies):
            with np.errstate(all="ignore"):
                self._ask(agent.at(time))
        self.terminal_scale = 0.0
        if not problem.stationary:
            crowd = self._crowd(last := agent.at(problem.horizon))
            self.terminal_scale = self._variation(last.terminal_cost(self.state, crowd))
            self.in_terminal = crowd.read

        rates = {name: max(axis.rates()) for name, axis in problem.axes.items()}
        speed = agent.top_speed(self.state) / problem.controlled_axis.span
        rates[controlled] = max(rates[controlled], speed)
        self.rate = float(min(filter(None, rates.values()), default=1.0))

    def _ask(self, agent: AffineAgent) -> None:
        state, (low, high) = self.state, agent.control_range()
        crowd = self._crowd(agent)
        self.gain = max(self.gain, float(np.abs(agent.drift(state, crowd)[1]).max()))
        self.in_drift |= crowd.read
        crowd = self._crowd(agent)
        cost = stated_cost(agent.control_cost(state, crowd))
        rest = sum(agent.state_costs(state, crowd).values())
        self.in_costs |= crowd.read
        self.linear |= isinstance(cost, Linear)
        self.state_scale = max(self.state_scale, self._variation(rest))
        effort = np.abs(cost((low + high) / 2) - cost(low)).max()
        self.cost_scale = max(self.cost_scale, self.state_scale + float(effort))

    def _crowd(self, agent: AffineAgent) -> Watched:
        crowd = Watched(agent.aggregates(self.state, np.mean(agent.control_range())))
        self.names |= dict.fromkeys(crowd)
        return crowd

    def _variation(self, costs: Array) -> float:
        return float(np.ptp(costs + 0 * self._along, axis=0).max())
