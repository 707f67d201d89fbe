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
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femcache.problem.clock import Clock
from femcache.problem.formulas import Formulas, Values
from femcache.problem.graph import Array
from femcache.problem.timeline import at_horizon, middles


class Normal(NamedTuple):
    """A normal density, cut to the range of its axis."""

    mean: float
    std: float


class Axis(NamedTuple):
    """One coordinate of an agent's state."""

    range: tuple[float, float]
    initial: Normal
    coefficients: Callable[[np.ndarray], tuple[Array, Array]] = lambda _: (0.0, 0.0)
    """The drift and the volatility that a scheme takes apart, as they read only this axis."""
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
        states: Each coordinate of the state: an axis, or the value that it is frozen at.
        horizon: When the game ends. A stationary game does not, and only labels its one step so.
        social: Whether one planner minimises the mean cost, in place of a Nash equilibrium.
    """

    name: str
    states: Mapping[str, Axis | Modes | float]
    formulas: Formulas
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
    def last(self) -> str:
        """The name of the last continuous axis."""
        return list(self.axes)[-1]

    @property
    def priced(self) -> str:
        """The name of the axis whose mean the multiplier bounds."""
        return self.multiplier.axis if self.multiplier else self.last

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

    @functools.cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of every coordinate."""
        return {n: x.range if isinstance(x, tuple) else (x, x) for n, x in self.states.items()}

    def sample(self, count: int, times: Iterable[float] = ()) -> Values:
        """A column of agents all over the states and the controls, at some times or at any."""
        random, shape = np.random.default_rng(0), (count, 1)

        def drawn(low: Array, high: Array) -> np.ndarray:
            return np.asarray(low + (high - low) * random.uniform(-0.1, 1.1, shape).clip(0, 1))

        listed = np.array(list(times))
        when = random.choice(listed, shape) if len(listed) else drawn(0.0, self.horizon)
        control = {name: drawn(*ends) for name, ends in self.formulas.bounds(when).items()}
        state = {
            name: random.choice(x.values, shape) if isinstance(x, Modes) else drawn(*ends)
            for (name, ends), x in zip(self.ranges.items(), self.states.values(), strict=True)
        }
        return Values(when, state, control, self.formulas.crowd)

    @functools.cached_property
    def clock(self) -> Clock:
        with np.errstate(all="ignore"):
            return Clock(self.formulas, self.horizon, self.sample(4))

    @property
    def knots(self) -> list[float]:
        """The times at which a formula jumps or has a corner."""
        return self.clock.knots

    def bounds(self, time: Array) -> dict[str, tuple[Array, Array]]:
        """The range of every control and of every coordinate, and so of their means."""
        return self.formulas.bounds(time) | self.ranges

    def position(self, coordinates: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Some points of a mesh, with the frozen coordinates filled in."""
        shape = (1,) * coordinates[self.last].ndim
        return {
            name: coordinates[name] if name in coordinates else np.full(shape, low)
            for name, (low, _) in self.ranges.items()
        }

    def payment(self, levels: np.ndarray, means: np.ndarray) -> float:
        """What the multiplier charges, given its axis's mean in each time step."""
        assert self.multiplier
        rates, times = self.multiplier.rates(levels), middles(levels)
        if self.stationary:
            return float(rates @ means)
        running = (rates * np.diff(levels) * np.exp(-self.discount * times)) @ means
        final = self.multiplier.final * np.exp(-self.discount * levels[-1])
        return float(running + final * at_horizon(levels, means))
