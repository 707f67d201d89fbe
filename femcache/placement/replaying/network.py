"""A fog radio access network: equations (1), (2) and (8) of Jiang et al."""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from femcache.case.tables import Table, parameter
from femcache.demand import ornstein_uhlenbeck_step

_DEEPEST_FADE = 0.1  # of the amplitude; towards 0 the mean delay has no bound
_MOST_LINKS = 10**7


class FogNetwork(Table):
    """Access points and users, uniform in a disc. Every access point transmits at all times."""

    nodes: int = parameter("Access points.", default=30, ge=1, le=10_000)
    users: int = parameter("Users; each request comes from one at random.", default=100, ge=1)
    radius: float = parameter("Radius of the disc.", "m", default=600.0, ge=1, le=1e5)
    power_dbm: float = parameter("Transmit power.", "dBm", default=30.0, ge=-100, le=100)
    noise_dbm: float = parameter("Noise power.", "dBm", default=-77.0, ge=-200, le=100)
    path_loss: float = parameter("Path loss exponent, from 1 m on.", default=4.0, ge=2, le=10)
    fading: float = parameter("Standard deviation of an amplitude.", default=0.2, ge=0, le=10)
    reversion: float = parameter("Of an amplitude to 1.", "1/period", default=5.0, ge=0, le=1e6)
    rate_threshold: float = parameter(
        "Least rate at which a neighbour serves.", "data/time", default=5e6, ge=0
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.nodes * self.users > _MOST_LINKS:
            raise ValueError(f"nodes × users exceeds {_MOST_LINKS:,} links. Lower one of them.")
        return self


class Channels:
    """One draw of a network, and its channels as they fade."""

    def __init__(self, network: FogNetwork, rng: np.random.Generator) -> None:
        self._network, self._rng, self._time = network, rng, 0.0
        self.nodes, self.users = self._scatter(network.nodes), self._scatter(network.users)
        distance = np.abs(self.users[:, None] - self.nodes)
        self.home = distance.argmin(axis=1)
        power = 10 ** ((network.power_dbm - network.noise_dbm) / 10)
        self._snr = power * np.maximum(distance, 1.0) ** -network.path_loss
        self.amplitude = rng.normal(1.0, network.fading, distance.shape)

    def _scatter(self, count: int) -> np.ndarray:
        """Points of the disc, as complex numbers."""
        area, turn = self._rng.random((2, count))
        return self._network.radius * np.sqrt(area) * np.exp(2j * np.pi * turn)

    def sinr(self, time: float, users: np.ndarray) -> np.ndarray:
        """From every node to some users. `time` is in periods, and never goes back."""
        fading, reversion = self._network.fading, self._network.reversion
        if fading and time > self._time:
            volatility, step = fading * math.sqrt(2 * reversion), time - self._time
            self.amplitude = ornstein_uhlenbeck_step(
                self.amplitude, 1.0, reversion, volatility, step, self._rng
            )
        self._time = time
        received = self._snr[users] * np.maximum(self.amplitude[users], _DEEPEST_FADE) ** 2
        return received / (1 + (received.sum(axis=1, keepdims=True) - received))


def choose_server(
    has: np.ndarray, rates: np.ndarray, home: np.ndarray, rate_threshold: float
) -> np.ndarray:
    """Who serves each request (row): its home, unless only a good neighbour has the content."""
    rows = np.arange(len(home))
    able = has & (rates >= rate_threshold)
    best = np.where(able, rates, -1.0).argmax(axis=1)
    return np.where(able[rows, best] & ~has[rows, home], best, home)
