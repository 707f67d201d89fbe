"""A simulation of the Poisson network whose rate `Radio` approximates."""

from typing import NamedTuple

import numpy as np

from femcache.games.checks import require_whole
from femcache.games.population.estimates import Estimate
from femcache.memory import require_memory
from femcache.models.radio import Radio

_STATION_BYTES = 64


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
        A pair of `Estimate`: the `rate` in nat/s/Hz, and the `interference` over the transmit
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
