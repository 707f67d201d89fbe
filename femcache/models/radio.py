"""The SINR and rate of an ultra-dense network: equations (10) and (12) of Kim et al.

They are stated as printed. `femcache.games.simulate_network` measures the network that they
stand for, and docs/validation/papers.md says how far the two differ.
"""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from femcache.case.tables import Table, parameter
from femcache.problem.graph import Array


class Radio(Table):
    """A Poisson network. The unit of length is where path loss starts: 1 km in the paper."""

    station_density: float = parameter("Density of base stations.", "1/length²", gt=0)
    user_density: float = parameter("Density of users.", "1/length²", gt=0)
    power_dbm: float = parameter("Transmit power.", "dBm", ge=-300, le=300)
    noise_dbm: float = parameter("Noise power.", "dBm", ge=-300, le=300)
    antennas: int = parameter("Antennas of a base station.", ge=1)
    path_loss: float = parameter("Path loss exponent.", gt=2, le=10)
    radius: float = parameter("Radius within which stations are heard.", "length", ge=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            usable = 0 < self.sinr < math.inf
        except ArithmeticError:
            usable = False
        if not usable:
            raise ValueError("its SINR is 0 or overflows. Check the units of densities and radius.")
        return self

    @property
    def noise(self) -> float:
        """The noise power over the transmit power."""
        return 10 ** ((self.noise_dbm - self.power_dbm) / 10)

    @property
    def stations_in_reach(self) -> float:
        """The mean number of stations within the radius."""
        return self.station_density * math.pi * self.radius**2

    @property
    def interference(self) -> float:
        """The mean interference of (10) over the transmit power, before it is normalised."""
        reach = 1 + (1 - self.radius ** (2 - self.path_loss)) / (self.path_loss - 2)
        return (self.user_density * math.pi * self.radius) ** 2 * reach

    @property
    def sinr(self) -> float:
        """The SINR of (12) at a channel of 1, served from a distance of 1/√station_density."""
        return self.link_sinr(self.station_density ** (self.path_loss / 2), self.interference)

    def link_sinr(self, signal: Array, interference: Array) -> Array:
        """Evaluate equation (5) of Kim et al., in which beams thin the interference.

        Args:
            signal: The received power of the serving station, over the transmit power.
            interference: That of all others, likewise.

        Returns:
            The SINR, as a plain ratio.
        """
        return self.antennas * signal / (self.noise + math.sqrt(self.antennas) * interference)


def rayleigh_rate(sinr: Array) -> Array:
    """Average a link's rate over Rayleigh fading.

    Args:
        sinr: The mean SINR, as a plain ratio.

    Returns:
        E ln(1 + sinr · g) for exponential g, in nat/s/Hz. That is e^(1/sinr) E₁(1/sinr).
    """
    from scipy.special import exp1

    inverse = np.divide(1, sinr)
    safe = np.minimum(inverse, 700.0)  # beyond it e^x overflows, and a series is exact to 2e-8
    large = np.maximum(inverse, 700.0)
    series = (1 - (1 - 2 / large) / large) / large
    return np.where(inverse < 700, np.exp(safe) * exp1(safe), series)
