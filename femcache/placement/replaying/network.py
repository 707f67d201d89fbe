"""Who can serve a user, and how fast: equations (1), (2) and (8) of Jiang et al."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator
from scipy.spatial import KDTree

from femcache.case.tables import Table, parameter
from femcache.demand import ornstein_uhlenbeck_step

_DEEPEST_FADE = 0.1  # of the amplitude; towards 0 the mean delay has no bound
_MOST_LINKS = 10**7
_RATE_THRESHOLD = 5e6
MOST_NODES = 10_000

type LinkRate = Callable[[np.ndarray], np.ndarray]
"""From a link's SINR to its rate."""


class FogNetwork(Table):
    """Access points and users, uniform in a disc. Every access point transmits at all times."""

    nodes: int = parameter("Access points.", default=30, ge=1, le=MOST_NODES)
    users: int = parameter("Places that requests come from.", default=100, ge=1)
    radius: float = parameter("Radius of the disc.", "m", default=600.0, ge=1, le=1e5)
    power_dbm: float = parameter("Transmit power.", "dBm", default=30.0, ge=-100, le=100)
    noise_dbm: float = parameter("Noise power.", "dBm", default=-77.0, ge=-200, le=100)
    path_loss: float = parameter("Path loss exponent, from 1 m on.", default=4.0, ge=2, le=10)
    fading: float = parameter("Standard deviation of an amplitude.", default=0.2, ge=0, le=10)
    reversion: float = parameter("Of an amplitude to 1.", "1/period", default=5.0, ge=0, le=1e6)
    rate_threshold: float = parameter(
        "Least rate at which a neighbour serves.", "data/time", default=_RATE_THRESHOLD, ge=0
    )
    coverage: float | None = parameter(
        "Mean number of nodes in a user's reach, the nearest included.", default=None, ge=1
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.nodes * self.users > _MOST_LINKS:
            raise ValueError(f"nodes × users exceeds {_MOST_LINKS:,} links. Lower one of them.")
        if self.coverage and self.coverage > self.nodes:
            raise ValueError(
                f"coverage = {self.coverage:g} exceeds the number of nodes, {self.nodes}. "
                "Lower it, or raise --nodes."
            )
        if self.coverage and self.rate_threshold != _RATE_THRESHOLD:
            raise ValueError("coverage and rate_threshold both decide who may serve. Give one.")
        return self


class Links(NamedTuple):
    """From every node (columns) to some users (rows)."""

    rates: np.ndarray
    reach: np.ndarray
    """Whether the node may serve the user. The nearest always may."""


class Apart:
    """Nodes that serve only their own users, all at one rate."""

    def __init__(self, nodes: int, rate: float) -> None:
        self.home, self._rate = np.arange(nodes), rate

    def links(self, time: float | None, users: np.ndarray) -> Links:
        reach = users[:, None] == self.home
        return Links(np.broadcast_to(self._rate, reach.shape), reach)


class Channels:
    """One draw of a network, and its channels as they fade.

    With `by_node`, every node is the nearest of equally many users, who are listed node by node.
    """

    def __init__(
        self, network: FogNetwork, rate: LinkRate, rng: np.random.Generator, by_node: bool = False
    ) -> None:
        self._network, self._rate, self._rng, self._time = network, rate, rng, 0.0
        self.nodes = self._scatter(network.nodes)
        self.users = self._scatter_by_node() if by_node else self._scatter(network.users)
        distance = np.abs(self.users[:, None] - self.nodes)
        self.home = distance.argmin(axis=1)
        power = 10 ** ((network.power_dbm - network.noise_dbm) / 10)
        self._snr = power * np.maximum(distance, 1.0) ** -network.path_loss
        self.amplitude = rng.normal(1.0, network.fading, distance.shape)
        self._covered = _cover(distance, network.coverage) if network.coverage else None

    def _scatter(self, count: int) -> np.ndarray:
        """Points of the disc, as complex numbers."""
        area, turn = self._rng.random((2, count))
        return self._network.radius * np.sqrt(area) * np.exp(2j * np.pi * turn)

    def _scatter_by_node(self) -> np.ndarray:
        """Points that are uniform in each node's cell: the first ones of the disc to fall there."""
        nodes = len(self.nodes)
        each, tree = self._network.users // nodes, KDTree(self.nodes[:, None].view(float))
        points, homes = np.zeros(0, complex), np.zeros(0, int)
        while len(points) < each * nodes:
            drawn = self._scatter(4 * each * nodes)
            points = np.r_[points, drawn]
            homes = np.r_[homes, tree.query(drawn[:, None].view(float))[1]]
            order = np.argsort(homes, kind="stable")
            place = np.arange(len(order)) - np.searchsorted(homes[order], homes[order])
            points, homes = points[order[place < each]], homes[order[place < each]]
        return points

    def sinr(self, time: float | None, users: np.ndarray) -> np.ndarray:
        """From every node to some users. `time` is in periods, and never goes back.

        With no time, every amplitude is at its mean.
        """
        received = self._snr[users]
        if time is not None:
            self._fade_until(time)
            received = received * np.maximum(self.amplitude[users], _DEEPEST_FADE) ** 2
        return received / (1 + (received.sum(axis=1, keepdims=True) - received))

    def _fade_until(self, time: float) -> None:
        fading, reversion = self._network.fading, self._network.reversion
        if fading and time > self._time:
            volatility, step = fading * math.sqrt(2 * reversion), time - self._time
            self.amplitude = ornstein_uhlenbeck_step(
                self.amplitude, 1.0, reversion, volatility, step, self._rng
            )
        self._time = time

    def links(self, time: float | None, users: np.ndarray) -> Links:
        """Arguments as for `sinr`."""
        sinr, nearest = self.sinr(time, users), (np.arange(len(users)), self.home[users])
        if self._covered is not None:
            # Within a cell's range, one node serves as well as another.
            rates = np.broadcast_to(self._rate(sinr[nearest])[:, None], sinr.shape)
            return Links(rates, self._covered[users])
        rates = self._rate(sinr)
        reach = rates >= self._network.rate_threshold
        reach[nearest] = True
        return Links(rates, reach)


type Layout = Apart | Channels


def _cover(distance: np.ndarray, coverage: float) -> np.ndarray:
    """Each user's nearest node, and the others within the range that gives this mean number."""
    beyond = np.where(distance == distance.min(axis=1, keepdims=True), 0.0, distance)
    links = round(coverage * len(distance))
    return beyond <= np.partition(beyond.ravel(), links - 1)[links - 1]


def choose_server(has: np.ndarray, links: Links, home: np.ndarray) -> np.ndarray:
    """Who serves each request (row): its home, unless only a neighbour in reach has the content."""
    rows = np.arange(len(home))
    able = has & links.reach
    best = np.where(able, links.rates, -1.0).argmax(axis=1)
    return np.where(able[rows, best] & ~has[rows, home], best, home)
