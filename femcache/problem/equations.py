"""A game's formulas as a scheme evaluates them: against a crowd, and over a population."""

import functools
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np

from femcache.problem.calculus import NoRule
from femcache.problem.corners import hides_a_gain
from femcache.problem.definition import Problem
from femcache.problem.fields import FieldGrid, Gridded
from femcache.problem.formulas import Crowd, Position, Values
from femcache.problem.graph import Array, Node, Program, symbol
from femcache.problem.landmarks import SAMPLES
from femcache.problem.population import Policy, Population, Ranks
from femcache.problem.structure import structure_of
from femcache.problem.timeline import extrapolate, middles
from femcache.problem.variants import BASE, PRICE, game_of
from femcache.support.errors import InputError

_WITNESSES = 32  # agents at which a crowd is tried
_HUGE = 4  # times a formula's size for a crowd that barely acts: less is no sign of a pole
_TRACE = 1e-9  # of the assumed crowd: enough to keep a divisor finite, and no more
_NEAR = 1e-6  # of a range: where the noise at a wall is read, well clear of rounding


class Equations:
    """A problem's equations on some time levels.

    Args:
        smoothing: The share of its terms' sizes within which a choice counts as a tie.
        lines: For the fields' grids, the points along each axis.

    Attributes:
        grids: That of each field.
        obeying: Whether agents follow the problem's `policy`.
    """

    def __init__(
        self,
        problem: Problem,
        levels: np.ndarray,
        smoothing: float,
        lines: Mapping[str, np.ndarray] = {},
        ranks: Ranks = Ranks(),  # noqa: B008
    ) -> None:
        self.problem, self._levels, self.smoothing = problem, levels, smoothing
        self.game, self.structure = game_of(problem), structure_of(problem)
        self._prices = problem.multiplier.rates(levels) if problem.multiplier else None
        self.obeying, self.grids = bool(problem.policy), dict[str, FieldGrid]()
        for name, field in self.game.fields.items():
            own, kernel = {axis: lines[axis] for axis in field.axes}, self.game.kernels.get(name)
            self.grids[name] = FieldGrid(own, problem.modes, problem.periodic, kernel, ranks)

    @contextmanager
    def optimising(self) -> Iterator[None]:
        """For a while, let agents take the best controls, whatever the problem's `policy`."""
        obeying, self.obeying = self.obeying, False
        try:
            yield
        finally:
            self.obeying = obeying

    def given(self, time: Array, crowd: Crowd) -> dict[Node, Array]:
        """The symbols that are the same for all agents."""
        fields = {
            n: Gridded(x, crowd[n]) for n, x in self.grids.items() if np.ndim(crowd.get(n, 0))
        }
        found = Values(time, crowd={**self.game.usual, **crowd, **fields}).by_symbol()
        if self._prices is not None:
            found[PRICE] = self._prices[np.searchsorted(self._levels[1:-1], time, side="right")]
        return found

    def diffusion(self, time: float, state: Position, name: str) -> Array:
        """σ²/2 along an axis."""
        return np.square(self.game.program(f"noise {name}")(Values(time, state).by_symbol())[0]) / 2

    def wall_pull(self, time: float, state: Position, name: str, outward: Array) -> Array:
        """The least drift away from a wall that keeps the noise from reaching it.

        It is σ²/2 over the distance, as that falls to 0 (Feller, Ann. Math. 54, 1951). Noise that
        is in proportion to the distance never gets there.
        """
        gap = _NEAR * self.problem.axes[name].span
        near, further = (
            self.diffusion(time, {**state, name: state[name] - outward * k * gap}, name)
            for k in (1, 2)
        )
        return near / gap * (further < 3.9 * near)

    def at(self, group: str, given: Mapping[Node, Array], state: Position) -> list[Array]:
        """The formulas of a group that reads no control, for the symbols that are `given`."""
        return self.game.program(group)({**Values(0.0, state).by_symbol(), **given})

    def idle(self, time: float) -> Policy:
        """The controls nearest to 0."""
        return Policy(self.problem.formulas.idle(time), dict.fromkeys(self.structure.speeds, 0.0))

    def terminal(self, state: Position, crowd: Crowd) -> Array:
        """What an agent pays at the horizon."""
        problem = self.problem
        given = self.given(problem.horizon, crowd)
        given[PRICE] = problem.multiplier and problem.multiplier.final
        return self.at("charged terminal", given, state)[0]

    def unusable(self, times: np.ndarray, crowds: Crowd) -> np.ndarray:
        """At which of some times a formula is not finite for the crowd, or a rate is negative."""
        found = np.zeros(len(times), bool)
        if self.game.groups["delicate"]:
            for values in self.game.program("delicate")(
                self._witnesses | self.given(times, crowds)
            ):
                found |= ~np.isfinite(np.atleast_2d(values)).all(axis=0)
        return found

    def is_singular(self, times: np.ndarray, crowds: Crowd) -> bool:
        """Whether a crowd is at a pole of some formula, even one that a guard keeps finite."""
        program, agents = self.game.program("delicate"), self.problem.sample(_WITNESSES).by_symbol()
        own, usual = (program(agents | self.given(times, each)) for each in (crowds, {}))
        sizes = (map(np.median, map(np.abs, pair)) for pair in zip(own, usual, strict=True))
        return any(y > 0 and not x < _HUGE * y for x, y in sizes)

    def blame(self, times: np.ndarray, crowds: Crowd) -> InputError:
        """The error for crowds that are `unusable`. It names the aggregates that make them so."""
        step, usual = int(self.unusable(times, crowds).argmax()), self.game.usual
        crowd = {name: crowds[name][step] for name in self.game.coupling}
        alone = [n for n, x in crowd.items() if self.unusable(times[[step]], {**usual, n: x}).any()]
        ranges = {name: np.unique([np.min(x), np.max(x)]) for name, x in crowd.items()}
        means = " and ".join(
            f"{name} = {' to '.join(f'{x:.4g}' for x in ranges[name])}" for name in alone or crowd
        )
        return InputError(
            f"{self.problem.name}: a rate is negative, or a formula overflows or is NaN where the "
            f"crowd has {means}, which the population reaches. Guard the formula, or narrow the "
            "ranges."
        )

    def measure(self, agents: Population) -> dict[str, Array]:
        """The means that `Game.measured` and `Game.relative` name."""
        own = self.problem.formulas.quantities.keys() - self.problem.formulas.lows.keys()
        found = agents.means | self._means("measured", agents, agents.faced, own)
        if self.game.relative:
            found |= self._means("relative", agents, self.realised(agents.faced, found), own)
        return found

    def realised(self, assumed: Crowd, measured: Crowd) -> Crowd:
        """A crowd with the measured means of the axes. A trace of it keeps them off 0."""
        found, bounds = dict(assumed), self.problem.bounds(0.0)
        for name in self.problem.states:
            trace = _TRACE * (assumed.get(name, self.game.usual[name]) - measured[name])
            found[name] = np.clip(measured[name] + trace, *bounds[name])
        return found

    def completed(self, times: Array, means: Crowd) -> dict[str, Array]:
        """What has been measured, with what follows from it, and controls kept to their ranges."""
        bounds, controls = self.problem.bounds(times), self.problem.formulas.lows
        found = self._finished(means) | {n: np.clip(means[n], *bounds[n]) for n in controls}
        derived = self.game.program("derived")(self.given(times, found))
        found |= dict(zip(self.game.groups["derived"], derived, strict=True))
        return {name: found[name] for name in (*self.problem.formulas.quantities, *found)}

    def measure_final(self, agents: Population) -> dict[str, Array]:
        """The tolls at the horizon, if there are any."""
        agents = agents._replace(time=self.problem.horizon)
        return self._finished(self._means("final tolls", agents, agents.faced))

    def running_mean(self, agents: Population, crowd: Crowd) -> float:
        """The mean running cost against a crowd, with any toll."""
        return float(self._means("charged", agents, crowd)[""])

    def terminal_mean(self, agents: Population) -> float:
        """The mean terminal cost of the population at the horizon, without a toll."""
        return float(self._means("terminal", agents, agents.faced)["terminal"])

    def itemise(self, agents: Population) -> dict[str, Array]:
        """The mean of each of the named running costs."""
        return self._means("costs", agents, agents.faced)

    def cost_size(
        self, weights: np.ndarray, times: np.ndarray, crowds: Crowd, deviations: Crowd | None = None
    ) -> float:
        """How large the cost would be if its terms did not cancel, and nobody moved.

        Args:
            weights: What the running cost at each of the times counts for.
            deviations: With those along the axes at these times, agents are where the crowd is.
        """
        problem, some = self.problem, slice(None, None, max(len(times) // 64, 1))
        crowd = {name: row[some] for name, row in crowds.items()}
        places = {n: (crowd[n], x[some]) for n, x in (deviations or {}).items()} or problem.start
        running, terminal = self.typical_means("sizes", times[some], crowd, places)
        whole = np.nansum(running * np.add.reduceat(weights, np.arange(len(times))[some]))
        return float(whole + np.nanmean(terminal) * np.exp(-problem.discount * problem.horizon))

    def typical_means(self, group: str, times: Array, crowd: Crowd, places: Crowd) -> Array:
        """At some times, the means of a group's formulas over `_typical` agents, but for NaNs."""
        found = self.game.program(group)(self._typical(times, crowd, places))
        terms = np.array(np.broadcast_arrays(*found, np.zeros((_WITNESSES, len(times))))[:-1])
        with np.errstate(invalid="ignore"):
            return np.nansum(terms, axis=1) / np.sum(terms == terms, axis=1)

    def sampling_error(self, crowds: Crowd, deviations: Crowd) -> float:
        """The cost's error from reading formulas in the middles of the steps, and not throughout.

        That is of first order if one jumps as an aggregate passes a threshold, and twice the steps
        may make just the same error. A move's relative error is taken to be the cost's.
        """
        problem, levels = self.problem, self._levels
        if problem.stationary or not (tipping := self.structure.tipping):
            return 0.0

        def integrals(parts: int) -> np.ndarray:
            ends = np.interp(np.arange(parts * len(levels[1:]) + 1) / parts, *numbered)
            read = partial(extrapolate, middles(ends), middles(levels), knots=problem.knots)
            crowd = {name: read(row) for name, row in crowds.items() if row.ndim == 1}
            places = {name: (crowd[name], read(row)) for name, row in deviations.items()}
            found = tipping(self._typical(middles(ends), crowd, places))
            terms = np.array([x + np.zeros((_WITNESSES, len(ends) - 1)) for x in found])
            return np.nan_to_num([terms, np.abs(terms)]).mean(axis=2) @ np.diff(ends)

        numbered = np.arange(len(levels)), levels
        (coarse, _), (fine, size) = integrals(1), integrals(max(SAMPLES // len(levels), 8))
        return float(np.max(np.abs(coarse - fine) / (size + 1e-300)) * size[0])

    def require_priced(self, times: np.ndarray, crowds: Crowd, deviations: Crowd) -> None:
        """Refuse a planner's answer that lies by a jump, which its tolls know nothing of."""
        if not self.game.tolled:
            return
        places = {name: (crowds[name], 2 * x) for name, x in deviations.items()}
        typical = self._typical(times, crowds, places)
        for name in self.game.tolled:
            mean = symbol("crowd", name)
            agents = typical | {mean: Program([self.game.read(name)])(typical)[0]}
            with np.errstate(all="ignore"), suppress(NoRule):
                if hides_a_gain(self.problem, mean, agents):
                    raise InputError(
                        f'{self.problem.name}: game.objective = "social" cannot price a jump that '
                        f"the aggregate {name!r} moves. Make it a steep ramp, with np.tanh."
                    )

    def _typical(self, times: np.ndarray, crowd: Crowd, places: Crowd) -> dict[Node, Array]:
        """Agents who take the mean controls, and lie about a mean by a deviation on each axis."""
        state, random = dict(self.problem.sample(_WITNESSES).state), np.random.default_rng(0)
        for name, (mean, std) in places.items():
            drawn = mean + std * random.normal(size=(_WITNESSES, 1))
            state[name] = drawn.clip(*self.problem.ranges[name])
        control = {name: crowd[name] for name in self.problem.formulas.lows}
        return Values(0.0, state, control).by_symbol() | self.given(times, crowd)

    @functools.cached_property
    def _witnesses(self) -> dict[Node, Array]:
        sample = self.problem.sample(_WITNESSES)
        return sample._replace(control=self.problem.formulas.idle(self._levels[0])).by_symbol()

    def _finished(self, measured: Crowd) -> dict[str, Array]:
        """With fields in place of their deposits."""
        found, quantities = dict(measured), self.problem.formulas.quantities
        for name in (name for name in self.grids if name in found):
            amounts = found[name]
            if name in quantities and not quantities[name].reads:  # its sign cannot change
                amounts = np.where(amounts * amounts.sum() < 0, 0.0, amounts)
            found[name] = self.grids[name].finished(amounts, found.pop(BASE + name, None))
        return found

    def _means(
        self, group: str, agents: Population, crowd: Crowd, signed: Container[str] = ()
    ) -> dict[str, Array]:
        """Those of a group's formulas. For what makes a field, the deposits."""
        given, found = self.given(agents.time, crowd), {}
        expected = agents.policy.expected(self.game.program(group), given, agents.state)
        for name, x in zip(self.game.groups[group], expected, strict=True):
            if name in self.game.deposited and group != "costs":
                grid = self.grids[self.game.deposited[name]]
                found[name] = grid.deposit(agents.state, agents.masses * x)
            else:
                found[name] = agents.signed_mean(x) if name in signed else agents.mean(x)
        return found
