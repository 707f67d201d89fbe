"""A finite population that follows a policy and pays by its own aggregates, with error bars."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import NamedTuple, Self

import numpy as np

from femcache.games.population.census import run_mean
from femcache.games.population.dynamics import Dynamics, Frame, frame_times
from femcache.games.population.policies import Policy, baselines_of, exported
from femcache.models import Array, Mean, State
from femcache.problem.formulas import INNER, Values
from femcache.results import Solution
from femcache.support.errors import FemcacheWarning, InputError
from femcache.support.memory import require_memory

type Seed = int | Sequence[int]

_NODE_BYTES, _STEP_BYTES = 800, 1000  # at the peak, with three axes
_COMPARED_TIMES = 11


def require_whole(least: int, **numbers: object) -> None:
    """Refuse any of the named numbers that is not a whole number of at least `least`."""
    for name, number in numbers.items():
        if not isinstance(number, Integral) or int(number) < least:
            raise InputError(f"{name} = {number!r}: give a whole number of at least {least}.")


class Estimate(NamedTuple):
    """A mean from a simulation, with its error.

    Attributes:
        mean: The mean.
        stderr: Its standard error, which is NaN for a single sample.
    """

    mean: float
    stderr: float

    @classmethod
    def of(cls, samples: Array) -> Self:
        """Estimate a mean.

        Args:
            samples: Independent samples.

        Returns:
            Their mean and its standard error.
        """
        count = np.size(samples)
        spread = np.std(samples, ddof=1) if count > 1 else math.nan
        return cls(float(np.mean(samples)), float(spread / math.sqrt(count)))


def section_mean(nodes: int) -> Mean:
    """The mean over each node's section, one of about √nodes parts of the population."""
    sections = min(nodes, max(16, math.isqrt(nodes)))
    edges = np.arange(sections + 1) * nodes // sections
    sizes = np.diff(edges)

    def mean(quantity: Array) -> Array:
        if np.size(quantity) == 1:
            return quantity
        return np.repeat(np.add.reduceat(quantity, edges[:-1], axis=-1) / sizes, sizes, axis=-1)

    return mean


def estimate_cost(costs: np.ndarray) -> Estimate:
    """The mean of `costs[0]`, by run and node. A single run needs `costs[1]` as well.

    Nodes share their aggregates, so their costs are not independent. Runs are. Within one run, so
    are sections that each face their own aggregates, at which nodes pay `costs[1]`. How much that
    changes the spread between sections corrects the error of independent nodes.
    """
    _, runs, nodes = costs.shape
    if runs > 1:
        return Estimate.of(costs[0].mean(axis=-1))
    mean, stderr = Estimate.of(costs[0])
    together, apart = (np.std(section_mean(nodes)(each)) for each in costs)
    return Estimate(mean, float(stderr * apart / together) if together else stderr)


def histogram(solution: Solution, axis: str, values: np.ndarray) -> np.ndarray:
    """The share of nodes in each of some equal bins over an axis's range."""
    bins = int(np.clip(math.sqrt(values.size), 8, 40))
    low, high = solution.case.states.ranges[axis]
    return np.asarray(np.histogram(np.clip(values, low, high), bins, (low, high))[0] / values.size)


def density_distance(solution: Solution, axis: str, time: float, values: np.ndarray) -> float:
    """The Wasserstein-1 distance of nodes from the solved marginal, as a share of the range.

    Unlike a histogram it needs no bins, and mass that piles up at a wall does not upset it. Along
    a discrete axis it is the share of the nodes that would have to change their mode.
    """
    if axis in solution.case.states.discrete:
        modes, shares = solution.marginal(axis, time)
        shares = shares / shares.sum()
        return float(
            np.abs((values[..., None] == modes).mean(axis=-2) - shares).sum(axis=-1).mean() / 2
        )
    borders, below = solution._cumulative(axis, time)
    low, high = solution.case.states.meshed[axis].range
    probes = low + (high - low) * (np.arange(2048) + 0.5) / 2048
    wanted = np.interp(probes, borders, below)
    found = (np.searchsorted(run, probes) / len(run) for run in np.sort(values))
    return float(np.mean([np.abs(each - wanted).mean() for each in found]))


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a population did and paid. Costs are means over its nodes and runs.

    Attributes:
        cost: The mean cost of a node.
        stderr: Its standard error; NaN for one run of one node.
        parts: The model's named costs, the terminal one, and any `exit`. They sum to `cost`.
        distances: For each axis, the Wasserstein-1 distance between the nodes and the solved
            density, as a share of the range and averaged over time.
        times: The times at which the nodes were scored.
        paid: The cost so far at each of `times`.
        aggregates: The nodes' own aggregates, each by run and time.
        final: The nodes' states at the horizon, by run and node. One that has left is on its wall.
    """

    cost: float
    stderr: float
    parts: dict[str, float]
    distances: dict[str, float]
    times: np.ndarray = field(repr=False)
    paid: np.ndarray = field(repr=False)
    aggregates: dict[str, np.ndarray] = field(repr=False)
    final: State = field(repr=False)
    _costs: np.ndarray = field(repr=False)
    _histograms: dict[str, dict[float, np.ndarray]] = field(repr=False, default_factory=dict)
    """By axis, at the times that `distances` compares."""

    def minus(self, other: "Outcome") -> Estimate:
        """Subtract another outcome's cost. With the same seed, the noise that both met cancels.

        Args:
            other: An outcome with as many nodes and runs.

        Returns:
            The difference, with its standard error.
        """
        if self._costs.shape != other._costs.shape:
            raise InputError("the outcomes differ in nodes or runs. Play both with the same.")
        return estimate_cost(self._costs - other._costs)


def play(
    solution: Solution,
    nodes: int = 1000,
    seed: Seed = 0,
    *,
    policy: Policy | None = None,
    runs: int = 1,
    steps: int | None = None,
    start: State | None = None,
) -> Outcome:
    """Let nodes play a solved game. Each faces the means of them all, itself included.

    Costs are discounted as in the solve. In a stationary game the nodes are drawn from the solved
    density, and follow the exported policy until they have settled. Their cost is a mean per unit
    of time over the `time.horizon` after that.

    Args:
        solution: The solved game.
        nodes: The size of the population.
        seed: Decides the initial states and the noise, whatever the policy.
        policy: What every node follows; by default, the exported policy, or the case's
            `game.policy`. For an `Agent` with several controls, it returns a dict of them.
        runs: Independent populations of `nodes` each.
        steps: Time steps; by default 200, or more for fast dynamics. A jump in time adds its own.
        start: The `final` states of an earlier outcome, in place of the initial density. They are
            scored at once, in a stationary game too.

    Returns:
        What the nodes did and paid.

    Example:
        outcome = play(femcache.solve("fran-1d"), nodes=2000, seed=1)
        print(outcome.cost, outcome.stderr)
    """
    if not isinstance(solution, Solution):
        raise InputError("play takes one Solution from femcache.load. Pick one with catalogue[id].")
    case = solution.case
    dynamics = Dynamics(case, solution._formulas, solution)
    steps = dynamics.steps if steps is None else steps
    require_whole(1, nodes=nodes, runs=runs, steps=steps)
    for word in seed if isinstance(seed, Sequence) else [seed]:
        require_whole(0, seed=word)
    require_memory(
        runs * (nodes * _NODE_BYTES + steps * _STEP_BYTES), "Lower nodes, runs or steps."
    )
    noise, choices, unscored = np.random.default_rng(seed).spawn(3)
    if case.time.stationary:
        state = dynamics.steady(solution, (runs, nodes), noise)
    else:
        state = dynamics.initial((runs, nodes), noise)
    if start is not None:
        if any(np.shape(getattr(start, axis, 0)) != (runs, nodes) for axis in solution.axes[-1:]):
            raise InputError(f"start does not hold {runs} runs of {nodes} nodes. Make them agree.")
        state = state._replace(**{axis: getattr(start, axis) for axis in solution.axes})
    elif case.time.stationary:
        state = dynamics.settled(_solved(solution), state, unscored)
    levels = dynamics.levels(steps)
    frames = dynamics.walk(policy or _solved(solution), state, levels, noise, choices)
    outcome = _score(solution, dynamics, frames, frame_times(levels), (runs, nodes))
    if not np.isfinite(outcome.cost):
        raise InputError(
            f"{solution.path}: the nodes' cost is {outcome.cost}. Check that the policy and the "
            f"model's costs and aggregates are finite for a population of {nodes}."
        )
    _warn_if_off_mesh(solution, outcome.final)
    return outcome


def _solved(solution: Solution) -> Policy:
    rule = solution.case.game.policy
    return baselines_of(solution._formulas)[rule] if rule else exported(solution)


def _score(
    solution: Solution,
    dynamics: Dynamics,
    frames: Iterator[Frame],
    times: np.ndarray,
    shape: tuple[int, int],
) -> Outcome:
    (runs, nodes), formulas = shape, dynamics.formulas
    costs, in_section = np.zeros((2, runs, nodes)), section_mean(nodes)
    parts: dict[str, float] = defaultdict(float)
    crowds, rates, compared = [], [], _compared_times(solution, times)
    distances = dict.fromkeys(solution.axes, 0.0)
    histograms: dict[str, dict[float, np.ndarray]] = {
        axis: {} for axis in solution.case.states.meshed
    }
    game = solution.case.time

    def charge(group: str, weight: Array, agents: Values, apart: Values) -> float:
        """Add some costs to the nodes' accounts, and give their mean."""
        named = {n: np.where(weight, weight * x, 0.0) for n, x in formulas(group, agents).items()}
        costs[0] += sum(named.values())
        if runs == 1:
            costs[1] += np.where(weight, weight * sum(formulas(group, apart).values()), 0.0)
        for name, part in named.items():
            parts[name] += float(np.mean(part))
        return float(np.mean(sum(named.values())))

    before: Array = 1.0
    for time, span, state, control, present in frames:
        worth = 1 / game.horizon if game.stationary else np.exp(-game.discount * time)
        apart = agents = dynamics.values(time, state, control, present)
        if runs == 1:
            apart = agents._replace(crowd=dynamics.census(agents, present, in_section))
        crowds.append(
            {**agents.crowd} | {n: run_mean(present * agents.crowd[n]) for n in formulas.fields}
        )
        rates.append(charge("costs", span * worth * present, agents, apart))
        if formulas.exits:
            rates[-1] += charge("exits", worth * (1.0 * before - present), agents, apart)
        before = present
        for axis in solution.axes if time in compared and np.any(present) else ():
            places = getattr(state, axis)
            places = places[present][None] if np.ndim(present) else places
            distances[axis] += density_distance(solution, axis, compared[time], places) / len(
                compared
            )
            if axis in histograms:
                histograms[axis][compared[time]] = histogram(solution, axis, places)

    terminal = charge("terminal", worth * present * (not game.stationary), agents, apart)
    paid = np.cumsum(rates) - np.divide(rates, 2)
    paid[-1] += terminal
    aggregates = {
        name: np.hstack([np.broadcast_to(crowd[name], (runs, 1)) for crowd in crowds])
        for name in dict.fromkeys([*formulas.lows, *crowds[0]])
        if not name.startswith(INNER)
    }
    cost, stderr = estimate_cost(costs)
    return Outcome(
        cost, stderr, dict(parts), distances, times, paid, aggregates, state, costs, histograms
    )


def _warn_if_off_mesh(solution: Solution, state: State) -> None:
    try:
        solution.control(solution.times[0], **{a: getattr(state, a) for a in solution.axes})
    except InputError:
        warnings.warn(
            f"{solution.path}: nodes left the mesh, which does not fill its bounding box. They "
            "meet only the walls of that box, so their cost may differ from the solved one.",
            FemcacheWarning,
            stacklevel=3,
        )


def _compared_times(solution: Solution, times: np.ndarray) -> dict[float, float]:
    """The frames nearest to some stored times, each with the time to read the density at."""
    stored = times if solution.case.time.stationary else solution.times
    chosen = stored[np.linspace(0, len(stored) - 1, _COMPARED_TIMES).round().astype(int)]
    nearest = times[np.abs(times - chosen[:, None]).argmin(axis=1)]
    return dict(zip(nearest, np.clip(nearest, stored[0], stored[-1]), strict=True))
