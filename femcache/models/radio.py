"""The SINR and rate of an ultra-dense network: equations (10) and (12) of Kim et al."""

import math

import numpy as np

from femcache.case.tables import Table, parameter
from femcache.models.base import Array


class Radio(Table):
    """A Poisson network. Lengths are in the distance at which path loss starts; the paper's is 1 km."""

    station_density: float = parameter("Density of base stations.", "1/length²", gt=0)
    user_density: float = parameter("Density of users.", "1/length²", gt=0)
    power_dbm: float = parameter("Transmit power.", "dBm", ge=-300, le=300)
    noise_dbm: float = parameter("Noise power.", "dBm", ge=-300, le=300)
    antennas: int = parameter("Antennas of a base station.", ge=1)
    path_loss: float = parameter("Path loss exponent.", gt=2, le=10)
    radius: float = parameter("Radius within which stations are heard.", "length", ge=1)

    @property
    def sinr(self) -> float:
        """The SINR at a channel of 1."""
        exponent = self.path_loss
        densification = self.station_density ** (exponent / 2)
        reach = 1 + (1 - self.radius ** (2 - exponent)) / (exponent - 2)
        users = (self.user_density * math.pi * self.radius) ** 2
        interference = users * reach / (math.sqrt(self.antennas) * densification)
        noise = 10 ** ((self.noise_dbm - self.power_dbm) / 10) / (self.antennas * densification)
        return 1 / (noise + interference)


def rayleigh_rate(sinr: Array) -> Array:
    """E ln(1 + sinr · g) for exponential g, which is e^(1/sinr) E₁(1/sinr)."""
    from scipy.special import exp1

    inverse = 1 / np.asarray(sinr)
    safe = np.minimum(inverse, 700.0)  # beyond it e^x overflows, and a series is exact to 1e-8
    series = (1 - (1 - 2 / inverse) / inverse) / inverse
    return np.where(inverse < 700, np.exp(safe) * exp1(safe), series)
