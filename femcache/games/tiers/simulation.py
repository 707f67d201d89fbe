"""A Monte Carlo of the network itself, which makes none of Theorem 1's approximations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femcache.games.tiers.combinations import Caching, Uniform, listed, marginals
from femcache.games.tiers.game import Array, Game
from femcache.games.tiers.general import cell_areas
from femcache.support.errors import InputError

MOST_NETWORKS = 10**7  # they give a standard error of 2e-4, and take minutes for each design
_BATCH = 5000  # compiled code cannot be interrupted, so it comes back often


class Estimate(NamedTuple):
    """Each tier's success probability, and the standard error of their sum."""

    tier_success: Array
    stderr: float

    @property
    def success(self) -> float:
        return float(self.tier_success.sum())


def require_networks(networks: int) -> None:
    if not (isinstance(networks, int | np.integer) and 1 <= networks <= MOST_NETWORKS):
        raise InputError(
            f"networks = {networks!r}: give a whole number from 1 to {MOST_NETWORKS:,} to "
            "simulate. For more, average over several seeds."
        )


def simulate(game: Game, cachings: Sequence[Caching], networks: int, seed: int = 0) -> Estimate:
    """Serve one request in each of many independent Poisson networks.

    Args:
        game, cachings: As for `general_success`.
        networks: The number of networks to draw.
        seed: Of the random numbers.

    Returns:
        The share of the requests that each tier served, and the standard error of their sum.
    """
    from femcache.games.tiers import poisson  # Numba is slow to import

    require_networks(networks)
    held = marginals(game, cachings)
    tiers = []
    for tier, (caching, size) in enumerate(zip(cachings, game.caches, strict=True)):
        if isinstance(caching, Uniform):
            caches, cumulative = np.arange(game.files)[None], np.empty(0)
        else:
            combinations = listed(caching, size)
            caches, cumulative = combinations.caches, np.cumsum(combinations.weights)
        stations = float(game.densities[tier]), game.reaches[tier], int(size)
        cells = cell_areas(game, tier, held)
        tiers.append(poisson.TierLaw(*stations, caches, cumulative, held[tier], cells))
    # Fewer than e⁻²⁰ of all requests succeed at a station with this many stronger ones in between.
    horizon = 20 / (game.interference(0, 1).floor * game.strengths[0] / game.strengths.sum())
    links = poisson.Links(
        path_loss=float(game.path_loss),
        noise=game.noise,
        thresholds=game.threshold(np.arange(max(game.caches) + 1)),
        requesters=game.popularity * (game.user_density or 0.0),
        saturated=game.user_density is None,
        strength=game.strengths.sum(),
        horizon=horizon,
    )
    rng, served = np.random.default_rng(seed), np.zeros(2)
    for done in range(0, networks, _BATCH):
        requests = rng.choice(game.files, min(_BATCH, networks - done), p=game.popularity)
        served += poisson.serve(requests, tuple(tiers), links, rng)
    success = served.sum() / networks
    return Estimate(served / networks, float(np.sqrt(success * (1 - success) / networks)))
