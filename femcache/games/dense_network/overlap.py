"""The studies of Kim et al. that go beyond one play: overlap, and runs over many periods."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from femcache.case import CaseLike, read_case
from femcache.demand import chinese_restaurant, restaurant_means
from femcache.errors import InputError
from femcache.games.checks import require_whole
from femcache.games.population.dynamics import Policy
from femcache.games.population.playing import Outcome, play
from femcache.games.population.policies import exported
from femcache.games.replanning import Solve, require_model, solved, starting_from
from femcache.models import Model, State, build_model
from femcache.models.udcn import Udcn
from femcache.results import Solution
from femcache.timeline import lengths_of


class Period(NamedTuple):
    """One period of a catalogue. Each field has an entry for each content."""

    means: np.ndarray
    """The mean popularities, which sum to 1."""
    outcomes: list[Outcome]


def overlap_per_storage(model: Model, outcome: Outcome) -> float:
    """Measure how much of what nodes cache is also cached by their neighbours.

    Args:
        model: The model of a `udcn` result.
        outcome: What `play` gave for that result.

    Returns:
        The mean overlap over the mean cached fraction, both over time; 0 if nothing overlaps.
    """
    if not isinstance(model, Udcn):
        raise InputError("only the udcn model has an overlap. Pass the model of a udcn result.")
    times, crowd = outcome.times, outcome.aggregates
    weights = np.pad(lengths_of(times[1:-1]), 1)
    overlap = np.mean(model.at(times).overlap(crowd["control"]) @ weights)
    return float(overlap and overlap / np.mean(crowd["storage"] @ weights))


def play_periods(
    case: CaseLike,
    solve: Solve,
    *,
    periods: int = 3,
    contents: int = 20,
    nodes: int = 1000,
    arrivals: int = 100,
    concentration: float = 1.0,
    discount: float = 0.5,
    policy: Callable[[Solution], Policy] = exported,
    seed: int = 0,
    steps: int | None = None,
) -> list[Period]:
    """Play a catalogue period after period, with mean popularities from a Chinese restaurant.

    Before each period the restaurant takes `arrivals` more requests, and each content is solved
    for its new mean from where its nodes stand. The nodes keep their states. Popularity starts at
    its first mean, or at the nearest wall.

    Args:
        case: One content of the `udcn` model; its horizon is the period.
        solve: A function from a case to its solution, such as `femcache.solve`.
        periods: The number of periods.
        contents: The number of contents.
        nodes: The size of the population.
        arrivals: The requests that the restaurant takes before each period.
        concentration, discount: The parameters θ and ν of the Chinese restaurant process.
        policy: Makes a period's policy from its solution.
        seed: Gives every policy the same demand.
        steps: Time steps in a period, as for `play`.

    Returns:
        For each period, a pair: the contents' mean popularities, and their outcomes.
    """
    case = read_case(case)
    require_model(case, "udcn", isinstance(build_model(case), Udcn))
    require_whole(1, periods=periods, contents=contents)
    require_whole(0, arrivals=arrivals, seed=seed)
    random, history = np.random.default_rng(seed), np.zeros(contents, np.int64)

    def advance(mean: float, start: State | None, stream: tuple[int, ...]) -> Outcome:
        if "popularity" in case.states.frozen:
            changes = {"states.popularity.value": mean}
        else:
            low, high = case.states.popularity.range
            first = min(max(mean, low), high)
            changes = {"states.popularity.mean": mean, "states.popularity.initial.mean": first}
        own = case.updated(changes)
        solution = solved(solve, own.updated(starting_from(own, start)) if start else own)
        return play(solution, nodes, stream, policy=policy(solution), steps=steps, start=start)

    played: list[Period] = []
    starts: list[State | None] = [None] * contents
    for period in range(periods):
        history = chinese_restaurant(arrivals, concentration, discount, random, history=history)
        means = restaurant_means(history, concentration, discount)
        outcomes = [advance(means[k], starts[k], (seed, period, k)) for k in range(contents)]
        starts = [outcome.final for outcome in outcomes]
        played.append(Period(means, outcomes))
    return played
