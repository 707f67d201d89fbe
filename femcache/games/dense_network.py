"""The ultra-dense network of Kim et al.: overlap, runs over many periods, and its radio links."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from femcache.case import CaseLike, read_case
from femcache.demand import chinese_restaurant, restaurant_means
from femcache.games.population.playing import Estimate, Outcome, play, require_whole
from femcache.games.population.policies import Policy, exported
from femcache.games.replanning import Solve, require_model, solved, starting_from
from femcache.models import Model, State
from femcache.models.radio import Radio
from femcache.models.udcn import Udcn
from femcache.problem.timeline import lengths_of
from femcache.results import Solution
from femcache.support.errors import InputError
from femcache.support.memory import require_memory

_STATION_BYTES = 64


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
        For each period, a pair of the contents' mean popularities and their outcomes.
    """
    case = read_case(case)
    require_model(case, Udcn)
    require_whole(1, periods=periods, contents=contents)
    require_whole(0, arrivals=arrivals, seed=seed)
    random, history = np.random.default_rng(seed), np.zeros(contents, np.int64)

    def advance(mean: float, start: State | None, stream: tuple[int, ...]) -> Outcome:
        if "popularity" in case.states.frozen:
            changes = {"states.popularity.value": mean}
        else:
            low, high = case.states.ranges["popularity"]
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


class Reception(NamedTuple):
    """What a user with at least one station in reach receives."""

    rate: Estimate
    """ln(1 + SINR), in nat/s/Hz."""
    interference: Estimate
    """Over the transmit power, as `Radio.interference` is."""


def simulate_network(radio: Radio, networks: int = 100_000, seed: int = 0) -> Reception:
    """Draw networks about a user, by (4), (5) and (11) of Kim et al.

    The nearest station serves. Each other one within the radius is active with probability
    1 − (1 + user_density / (3.5 station_density))^−3.5. Fading is Rayleigh, and the path gain is
    min(1, distance^−path_loss).

    Args:
        radio: The network's densities and powers.
        networks: The number of networks to draw.
        seed: Of the random numbers.

    Returns:
        An `Estimate` of the `rate` in nat/s/Hz, and one of the `interference` over the transmit
        power.
    """
    require_whole(1, networks=networks)
    require_whole(0, seed=seed)
    random, expected = np.random.default_rng(seed), radio.stations_in_reach
    active = -np.expm1(-3.5 * np.log1p(radio.user_density / (3.5 * radio.station_density)))
    require_memory(networks * _STATION_BYTES * int(2 + active * expected), "Lower networks.")

    def received(area: np.ndarray) -> np.ndarray:
        """The power from stations whose distance encloses these shares of the disc."""
        gain = np.maximum(radio.radius**2 * area, 1.0) ** (-radio.path_loss / 2)
        return gain * random.standard_exponential(len(area))

    # In enclosed area the stations are a Poisson process on a line, whose first gap is exponential.
    nearest = -np.log1p(random.random(networks) * np.expm1(-expected)) / expected
    network = np.repeat(np.arange(networks), random.poisson(active * expected * (1 - nearest)))
    interference = np.bincount(network, received(random.uniform(nearest[network], 1.0)), networks)
    rate = np.log1p(radio.link_sinr(received(nearest), interference))
    return Reception(Estimate.of(rate), Estimate.of(interference))
