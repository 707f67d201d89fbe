"""One user at the origin of a Poisson network, compiled.

The network has no window: stations are drawn outwards from the user, and other users outwards from
the serving station, as far as each question needs. Points are complex numbers. A station's
remoteness is its distance over its tier's reach, so that its mean power is remoteness^(−α).
"""

import cmath
import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from femcache.games.tiers.combinations import EMPTY
from femcache.games.tiers.game import Array
from femcache.support.jit import ALLOCATING, compile_on_call, helper

_helper = functools.partial(helper, options=ALLOCATING)


class TierLaw(NamedTuple):
    density: float
    reach: float
    size: int
    caches: np.ndarray  # for uniform caching, one row of all files
    cumulative: Array  # of the rows' weights; empty for uniform caching
    held: Array  # caching probability, by file
    cells: Array  # mean area of a cell, by file


class Links(NamedTuple):
    path_loss: float
    noise: float
    thresholds: Array  # by load
    requesters: Array  # density, by file
    saturated: bool
    strength: float  # strength · r² stations have a remoteness below r, on average
    horizon: float  # the mean number of stations after which the search for a server ends


class Stations(NamedTuple):
    """The stations of one tier that have been drawn, nearest first, and their files end to end."""

    law: TierLaw
    places: list[complex]
    files: list[int]


type Tiers = tuple[Stations, Stations]


def _serve(requests: np.ndarray, laws: tuple[TierLaw, ...], links: Links, rng: Generator) -> Array:
    """How many of the requests each tier delivers, each request in a network of its own."""
    served = np.zeros(2)
    drawn = (Stations(laws[0], [0j], [0]), Stations(laws[1], [0j], [0]))
    for file in requests:
        for stations in drawn:
            stations.places.clear()
            stations.files.clear()
        serving, index, remoteness = -1, -1, math.sqrt(links.horizon / links.strength)
        # The likelier holder goes first, which cuts short the search in the other tier.
        first = int(laws[1].held[file] > laws[0].held[file])
        for j in (first, 1 - first):
            found = _holder(drawn[j], file, 0j, remoteness, -1, rng)
            if found >= 0:
                serving, index, remoteness = j, found, abs(drawn[j].places[found]) / laws[j].reach
        if serving < 0:
            continue
        sinr = _sinr(drawn, links, serving, index, remoteness, rng)
        size = laws[serving].size
        load = size if links.saturated else 1
        # The other users matter only while the outcome is open.
        for slot in range(size):
            if not links.thresholds[load] <= sinr < links.thresholds[size]:
                break
            other = drawn[serving].files[index * size + slot]
            if other != file and other != EMPTY:
                load += _is_asked(drawn, links, serving, index, other, rng)
        served[serving] += sinr >= links.thresholds[load]
    return served


@_helper
def _next_point(distance: float, density: float, rng: Generator) -> complex:
    """The nearest point of a Poisson process beyond a distance from the origin."""
    radius = math.sqrt(distance**2 - math.log1p(-rng.random()) / (math.pi * density))
    return cmath.rect(radius, 2 * math.pi * rng.random())


@_helper
def _draw(stations: Stations, rng: Generator) -> None:
    """Add the next station outwards, with its cache."""
    tier, places, files = stations
    caches = tier.caches
    places.append(_next_point(abs(places[-1]) if len(places) else 0.0, tier.density, rng))
    row = 0
    if len(tier.cumulative):
        row = int(np.searchsorted(tier.cumulative[:-1], rng.random()))
    else:
        for slot in range(tier.size):
            pick = slot + int(rng.random() * (caches.shape[1] - slot))
            caches[0, slot], caches[0, pick] = caches[0, pick], caches[0, slot]
    for slot in range(tier.size):
        files.append(caches[row, slot])


@_helper
def _holder(
    tier: Stations, file: int, user: complex, limit: float, skip: int, rng: Generator
) -> int:
    """The first station but `skip` that holds a file within a remoteness of a user, or −1."""
    law, places, files = tier
    if law.held[file] == 0:
        return -1
    radius, index = limit * law.reach, 0
    while True:
        if index == len(places):
            _draw(tier, rng)
        place = places[index]
        if abs(place) > abs(user) + radius:
            return -1
        if index != skip and abs(place - user) < radius:
            for slot in range(index * law.size, (index + 1) * law.size):
                if files[slot] == file:
                    return index
        index += 1


@_helper
def _sinr(
    drawn: Tiers, links: Links, serving: int, server: int, remoteness: float, rng: Generator
) -> float:
    """Equation (3) with Rayleigh fading. The far field, whose variance is slight, adds its mean."""
    edge, exponent = math.sqrt(4 * remoteness**2 + 64 / links.strength), links.path_loss
    far = 2 * links.strength * edge**2 * (remoteness / edge) ** exponent / (exponent - 2)
    unwanted = far + links.noise * remoteness**exponent
    for j in range(2):
        places, reach = drawn[j].places, drawn[j].law.reach
        while len(places) == 0 or abs(places[-1]) < edge * reach:
            _draw(drawn[j], rng)
        for index in range(len(places)):
            other = abs(places[index]) / reach
            if other < edge and (j != serving or index != server):
                unwanted -= math.log1p(-rng.random()) * (remoteness / other) ** exponent
    return -math.log1p(-rng.random()) / unwanted


@_helper
def _is_asked(
    drawn: Tiers, links: Links, serving: int, server: int, file: int, rng: Generator
) -> bool:
    """Whether some user wants a file, and hears no station that holds it better than the server."""
    if links.requesters[file] == 0:
        return False
    centre, tier = drawn[serving].places[server], drawn[serving].law
    # A user this far away belongs to the cell with a chance below e⁻¹².
    limit = 2 * abs(centre) + math.sqrt(12 * tier.cells[file] / math.pi)
    offset = 0j
    while True:
        offset = _next_point(abs(offset), links.requesters[file], rng)
        if abs(offset) > limit:
            return False
        user, remoteness, other = centre + offset, abs(offset) / tier.reach, 1 - serving
        if (
            _holder(drawn[serving], file, user, remoteness, server, rng) < 0
            and _holder(drawn[other], file, user, remoteness, -1, rng) < 0
        ):
            return True


serve = compile_on_call(_serve, ALLOCATING)
