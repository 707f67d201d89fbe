"""What each way of choosing the caches returns."""

from dataclasses import dataclass, field

import numpy as np

from femcache.games.tiers.game import Array, Game


@dataclass(frozen=True, eq=False)
class Design:
    """What both tiers cache.

    Attributes:
        game: The game that it is for.
        probabilities: Of shape (2, files): the probability that a station of a tier holds a file.
        history: For an iterative design, the total success at the start and after each iteration.
        residual: The relative first-order gain that was left when the iteration stopped.
        converged: Whether that is within the tolerance.
    """

    game: Game = field(repr=False)
    probabilities: Array
    history: tuple[float, ...] = field(default=(), repr=False)
    residual: float = 0.0
    converged: bool = True

    @property
    def tier_success(self) -> Array:
        """The probability that a request is served by each tier."""
        return self.game.success(self.probabilities)

    @property
    def success(self) -> float:
        """The probability that a request is served by either tier."""
        return float(np.sum(self.tier_success))

    @property
    def iterations(self) -> int:
        """The number of iterations that found the design."""
        return max(len(self.history) - 1, 0)
