"""Two tiers of stations and a library of files: Corollary 1 and its derivatives.

Tiers are numbered 0 and 1 here. Caching probabilities are an array of shape (2, files).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import beta, hyp2f1

from femcache.case.tables import validate, with_overrides
from femcache.games.tiers.schema import Deployment
from femcache.support.errors import InputError

type Array = NDArray[np.float64]


class Interference(NamedTuple):
    """θ₁, θ₂ and θ₃: a tier delivers a file with probability T / (θ₁ T + θ₂ T_other + θ₃)."""

    own: Any
    rival: Any
    floor: Any

    def background(self, other: ArrayLike) -> Array:
        """The part of the denominator that the tier cannot change."""
        return self.rival * other + self.floor

    def denominator(self, mine: ArrayLike, other: ArrayLike) -> Array:
        return self.own * mine + self.background(other)


def as_numbers(values: ArrayLike, name: str) -> Array:
    """A copy as floats, none of them negative, infinite or NaN."""
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: give numbers, in rows of one length.") from None
    if (bad := numbers[~(np.isfinite(numbers) & (numbers >= 0))]).size:
        raise InputError(f"{name}: found {bad[0]}. Give finite numbers that are not negative.")
    return numbers


def as_probabilities(values: ArrayLike, name: str) -> Array:
    numbers = as_numbers(values, name)
    if numbers.max(initial=0) > 1 + 1e-9:
        raise InputError(f"{name}: found {numbers.max()}. A probability is at most 1.")
    return numbers.clip(max=1)


def normalised(weights: ArrayLike, name: str) -> Array:
    numbers = as_numbers(weights, name)
    if numbers.ndim != 1 or not numbers.any():
        raise InputError(f"{name}: give one list of weights, at least one of them above 0.")
    numbers /= numbers.max()  # the sum could overflow
    return numbers / numbers.sum()


@dataclass(frozen=True, eq=False)
class Game:
    """A two-tier network. `dataclasses.replace` varies it.

    Args:
        popularity: One weight for each file, in any order and scale.
        caches: The files that a station of each tier holds.
        densities: Each tier's stations per m².
        powers_dbm: Each tier's transmit power.
        path_loss: The path-loss exponent.
        bandwidth: In Hz.
        rate: Of one file, in bit/s.
        noise_dbm: The noise over the whole band; by default there is none.
        user_density: Users per m². By default every station is asked for all its files.
    """

    popularity: Array
    caches: Sequence[int]
    densities: Sequence[float]
    powers_dbm: Sequence[float]
    path_loss: float
    bandwidth: float
    rate: float
    noise_dbm: float | None = None
    user_density: float | None = None

    def __post_init__(self) -> None:
        pairs = (self.caches, self.densities, self.powers_dbm)
        if any(np.shape(pair) != (2,) for pair in pairs):
            raise InputError("caches, densities and powers_dbm each take two values, one a tier.")
        keys = ("path_loss", "bandwidth", "rate", "noise_dbm", "user_density")
        tables = {
            "network": {key: getattr(self, key) for key in keys},
            "tiers": [
                {"cache": cache, "density": density, "power_dbm": power}
                for cache, density, power in zip(*pairs, strict=True)
            ],
        }
        validate(Deployment, with_overrides({}, tables), "Game")
        object.__setattr__(self, "popularity", normalised(self.popularity, "popularity"))
        for tier, cache in enumerate(self.caches):
            if cache >= self.files:
                raise InputError(
                    f"tiers.{tier}.cache = {cache}: a cache as large as the library "
                    f"({self.files} files) leaves nothing to choose. Use a smaller cache."
                )

    @property
    def files(self) -> int:
        """The number of files in the library."""
        return len(self.popularity)

    @cached_property
    def reaches(self) -> Array:
        """The distance at which each tier's mean received power is 1 mW."""
        return 10 ** (np.array(self.powers_dbm) / 10 / self.path_loss)

    @cached_property
    def strengths(self) -> Array:
        """The mean number of each tier's stations received above 1 mW, π λ P^(2/α)."""
        return np.pi * np.array(self.densities) * self.reaches**2

    @property
    def noise(self) -> float:
        """The noise power, in mW."""
        return 0.0 if self.noise_dbm is None else 10 ** (self.noise_dbm / 10)

    def threshold(self, load: ArrayLike) -> Array:
        """Find the SINR that a user needs.

        Args:
            load: The number of files that its station sends at once.

        Returns:
            The SINR, as a plain ratio.
        """
        return np.expm1(np.log(2) * np.asarray(load) * self.rate / self.bandwidth)

    def interference(self, tier: int, load: ArrayLike) -> Interference:
        """Evaluate equations (12) to (14) of Cui et al.

        With δ = 2/α and s the threshold, (12) is ∫₀¹ dv / (1 + s v^(−1/δ)). That form shows θ₁ > 0
        and, unlike the difference of beta integrals, keeps its digits when s is large.

        Args:
            tier: The serving tier, 0 or 1.
            load: The number of files that its station sends at once.

        Returns:
            The coefficients θ₁, θ₂ and θ₃.
        """
        delta, threshold = 2 / self.path_loss, self.threshold(load)
        own = delta / (1 + delta) / threshold * hyp2f1(1, 1 + delta, 2 + delta, -1 / threshold)
        ratio = self.strengths[1 - tier] / self.strengths[tier]
        floor = (1 + ratio) * delta * threshold**delta * beta(delta, 1 - delta)
        return Interference(own, ratio * own, floor)

    @cached_property
    def saturated(self) -> list[Interference]:
        """The interference of each tier when a station sends its whole cache."""
        return [self.interference(tier, cache) for tier, cache in enumerate(self.caches)]

    def success(self, probabilities: ArrayLike) -> Array:
        """Score caching probabilities without noise and at full load, by Corollary 1 of Cui et al.

        Args:
            probabilities: An array of shape (2, files).

        Returns:
            The probability that a request is served by each tier.
        """
        held = for_both_tiers(self, probabilities, "probabilities")
        return np.array([delivered(self, tier, held).sum() for tier in (0, 1)])


def for_both_tiers(game: Game, values: ArrayLike, name: str) -> Array:
    held = as_probabilities(values, name)
    if held.shape != (2, game.files):
        raise InputError(f"{name}: give shape (2, {game.files}), not {held.shape}.")
    return held


def delivered(game: Game, tier: int, held: Array) -> Array:
    """The terms of (17): the probability that a file is requested and this tier delivers it."""
    denominator = game.saturated[tier].denominator(held[tier], held[1 - tier])
    return game.popularity * held[tier] / denominator


def benefit(game: Game, tier: int, held: Array) -> Array:
    """The gradient of a tier's success in its own probabilities."""
    terms, other = game.saturated[tier], held[1 - tier]
    return game.popularity * terms.background(other) / terms.denominator(held[tier], other) ** 2


def harm(game: Game, tier: int, held: Array) -> Array:
    """How fast the other tier's success falls as this tier's probabilities rise."""
    terms, other = game.saturated[1 - tier], held[1 - tier]
    return game.popularity * terms.rival * other / terms.denominator(other, held[tier]) ** 2
