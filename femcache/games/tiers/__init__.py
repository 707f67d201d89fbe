"""Joint and competitive caching in a two-tier multicast network (Cui et al., 2018).

Example:
    game = read_game("tiers-paper")             # or Game(popularity, caches=(55, 35), ...)
    design = nash(game)                         # or joint, most_popular, iid, hybrid, uniform
    design.success, design.probabilities        # Corollary 1; one row for each tier
    general_success(game, design.probabilities) # Theorem 1, which simulate checks
"""

from femcache.games.tiers.combinations import Combinations, Uniform, sample_caches
from femcache.games.tiers.comparison import Comparison, compare, read_game
from femcache.games.tiers.designs import Design, hybrid, iid, most_popular, uniform
from femcache.games.tiers.game import Game
from femcache.games.tiers.general import general_success
from femcache.games.tiers.optimisation import convergence_condition, joint, nash, remaining_gains
from femcache.games.tiers.simulation import simulate

__all__ = [
    "Combinations",
    "Comparison",
    "Design",
    "Game",
    "Uniform",
    "compare",
    "convergence_condition",
    "general_success",
    "hybrid",
    "iid",
    "joint",
    "most_popular",
    "nash",
    "read_game",
    "remaining_gains",
    "sample_caches",
    "simulate",
    "uniform",
]
