"""What each way of choosing the caches returns."""

from dataclasses import dataclass, field

import numpy as np

from femcache.games.tiers.game import Array, Game


@dataclass(frozen=True, eq=False)
class Design:
    """Caching probabilities of shape (2, files), with the files in the game's order.

    An iterative design also holds its total success at the start and after each iteration, and the
    relative first-order gain that was left when it stopped.
    """

    game: Game = field(repr=False)
    probabilities: Array
    history: tuple[float, ...] = field(default=(), repr=False)
    residual: float = 0.0
    converged: bool = True

    @property
    def tier_success(self) -> Array:
        return self.game.success(self.probabilities)

    @property
    def success(self) -> float:
        return float(np.sum(self.tier_success))

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)
