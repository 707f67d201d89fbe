"""A mean-field game: its axes, its agent, its time and its objective.

Each axis x follows dx = b dt + σ dW between its walls. The agent's control c changes the drifts,
and the rates at which the state jumps. With a(t) the aggregates of the population, the value v and
the density m solve the coupled Hamilton-Jacobi-Bellman (HJB) and Fokker-Planck equations

    −∂v/∂t + ρ v = min over c of [cost(t, x, c, a) + L(c) v],     ∂m/∂t = L(c)* m,

where L(c) is the generator of the motion and ρ the discount (Lasry and Lions, Japan. J. Math. 2,
2007). An equilibrium is an a that its own m reproduces.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femcache.problem.clock import Clock
from femcache.problem.formulas import Formulas, Position, Values
from femcache.problem.graph import ZERO, Array, Node
from femcache.problem.quadrature import cell_means
from femcache.problem.timeline import at_horizon, middles
from femcache.support.errors import InputError

_BINS = 2**16  # of an initial density, for its mean and its width: a narrow one against time
_OSCILLATION = 2e-3  # of the mass: so much of an earlier solution's density may be negative


class Normal(NamedTuple):
    """A normal density, cut to its axis or wrapped round it. It may be a point, or flat."""

    mean: float
    std: float


class Axis(NamedTuple):
    """One coordinate of an agent's state."""

    range: tuple[float, float]
    initial: Normal
    coefficients: Callable[[np.ndarray], tuple[Array, Array]] = lambda _: (0.0, 0.0)
    """The drift and the volatility that a scheme takes apart, as they read only this axis."""
    walls: tuple[str, str] = ("reflect", "reflect")
    """What the lower and the upper wall do. One that does "reflect" stops the drift, "constrain"
    forbids the controls that push into it, "absorb" ends an agent's game, and "periodic" leads to
    the other."""
    thresholds: tuple[float, ...] = ()
    """Where a formula jumps, in rising order. A mesh may put the borders of cells there."""
    peaks: tuple[tuple[float, float], ...] = ()
    """The place and the half-width of each narrow peak of a formula. A mesh may crowd there."""

    @property
    def periodic(self) -> bool:
        return "periodic" in self.walls

    def wrapped(self, x: Array) -> Array:
        """Places taken round a periodic axis into its range."""
        return self.range[0] + (x - self.range[0]) % self.span if self.periodic else x

    def facing(self, outward: Array, *kinds: str) -> Array:
        """Some directions of walls, −1 or 1, with 0 in place of those that are of other kinds."""
        lower, upper = (wall in kinds for wall in self.walls)
        return outward * np.where(outward < 0, lower, upper)

    def absorbs(self, overshoot: Array) -> Array:
        """Whether agents leave who pass a wall by so much. It is negative at the lower one."""
        return np.abs(self.facing(overshoot, "absorb")) > 1e-12 * self.span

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
        policy: The name of a rule that everyone follows, in place of the best controls.
    """

    name: str
    states: Mapping[str, Axis | Modes | float]
    formulas: Formulas
    horizon: float
    discount: float = 0.0
    stationary: bool = False
    social: bool = False
    multiplier: Multiplier | None = None
    policy: str | None = None

    @functools.cached_property
    def axes(self) -> dict[str, Axis]:
        """The continuous coordinates, which a mesh covers."""
        return {name: axis for name, axis in self.states.items() if isinstance(axis, Axis)}

    @property
    def last(self) -> str:
        """The name of the last continuous axis, or else of the discrete one."""
        return [*self.modes, *self.axes][-1]

    @property
    def periodic(self) -> list[str]:
        return [name for name, axis in self.axes.items() if axis.periodic]

    @functools.cached_property
    def absorbs(self) -> bool:
        return any("absorb" in axis.walls for axis in self.axes.values())

    @property
    def ends_in_a_corner(self) -> bool:
        """Whether the value has one on the walls at the horizon, which wants shorter last steps."""
        return self.absorbs or bool(self.formulas.terminal["terminal"].names("state"))

    @property
    def rule(self) -> list[Node]:
        """The formula of each control under the `policy`, if there is one. "idle" has none."""
        controls = self.formulas.lows if self.policy else ()
        return [self.formulas.policies.get((self.policy, name), ZERO) for name in controls]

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

    @property
    def mode_steps(self) -> int:
        """The jumps that crossing the discrete axis may take; at least one."""
        return max(self.mode_count - 1, 1)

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
            return Clock([*self.formulas.running, *self.rule], self.horizon, self.sample(4))

    @property
    def knots(self) -> list[float]:
        """The times at which a formula jumps or has a corner."""
        return self.clock.knots

    def bounds(self, time: Array) -> dict[str, tuple[Array, Array]]:
        """The range of the mean of every control and every coordinate. Leavers count as 0."""
        ranges = self.formulas.bounds(time) | self.ranges
        if not self.absorbs:
            return ranges
        return {
            n: (np.minimum(low, 0.0), np.maximum(high, 0.0)) for n, (low, high) in ranges.items()
        }

    def past_exits(self, state: Mapping[str, Array]) -> np.ndarray:
        """Which of some states lie beyond an absorbing wall."""
        past = np.zeros(np.shape(state[self.last]), bool)
        for name, axis in self.axes.items():
            past |= axis.absorbs(state[name] - np.clip(state[name], *axis.range))
        return past

    def initial_masses(
        self, borders: Mapping[str, np.ndarray], cells: int, whole: float | None = None
    ) -> np.ndarray:
        """The agent's own initial density times the volume, in a box of cells.

        Args:
            borders: Those of the cells along each continuous axis.
            cells, whole: If there are further boxes, the cells and the mass of all together.

        Returns:
            An array by mode, and then by cell along each continuous axis.
        """

        def density(state: Position) -> Array:
            wrapped = {name: axis.wrapped(state[name]) for name, axis in self.axes.items()}
            return self.formulas("initial", Values(0.0, {**state, **wrapped}))["initial"]

        modes = {name: np.array(x.values) for name, x in self.modes.items()}
        means = cell_means(density, modes, borders, (1, cells), whole)
        return means * math.prod(np.ix_(*map(np.diff, borders.values())))

    def even_cells(self, count: int) -> dict[str, np.ndarray]:
        """The borders of about so many equal cells, along each continuous axis."""
        each = round(count ** (1 / (len(self.axes) or 1)))
        return {name: axis.points(each + 1) for name, axis in self.axes.items()}

    @functools.cached_property
    def histogram(self) -> np.ndarray:
        """The `initial_masses` of some `even_cells`."""
        return self.initial_masses(self.even_cells(_BINS // self.mode_count), _BINS)

    @functools.cached_property
    def start(self) -> dict[str, Normal]:
        """Roughly where along each axis the population starts, and a width that is not 0."""
        found = {name: axis.initial for name, axis in self.axes.items()}
        if self.formulas.initial:
            masses, borders = self.histogram, self.even_cells(_BINS // self.mode_count)
            if not -masses.clip(max=0).sum() < _OSCILLATION * masses.sum() < np.inf:
                raise InputError(
                    f"{self.name}: initial_density is negative or not finite somewhere, or 0 "
                    "everywhere. Give a density that is at least 0, and positive in some region."
                )
            for k, (name, x) in enumerate(borders.items(), 1):
                shares = masses.clip(0).swapaxes(0, k).reshape(len(x) - 1, -1).sum(axis=1)
                mean = np.average(middles(x), weights=shares)
                found[name] = Normal(
                    mean, np.average((middles(x) - mean) ** 2, weights=shares) ** 0.5
                )
        for name, (mean, std) in found.items():
            span = self.axes[name].span
            found[name] = Normal(mean, span / 12**0.5 if std == np.inf else std or span / 32)
        return found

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
