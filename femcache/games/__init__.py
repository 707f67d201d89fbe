"""Games played on exported fields: finite populations, the content market and two tiers.

Nothing here needs DOLFINx: a study that must solve again takes the solver as an argument. The
two-tier game is in `femcache.games.tiers`.

Example:
    outcome = play(femcache.load("out/run"), nodes=20_000, seed=1)
    outcome.cost, outcome.stderr, outcome.parts
"""

from femcache.games.dense_network import overlap_per_storage, play_periods, simulate_network
from femcache.games.market import (
    Ledger,
    Strategy,
    mean_field,
    most_popular,
    random_replacement,
    run_market,
    ultra_dense,
)
from femcache.games.population.playing import Estimate, Outcome, play
from femcache.games.population.policies import Policy, baselines, exported, misinformed
from femcache.games.population.summary import nash_gap

__all__ = [
    "Estimate",
    "Ledger",
    "Outcome",
    "Policy",
    "Strategy",
    "baselines",
    "exported",
    "mean_field",
    "misinformed",
    "most_popular",
    "nash_gap",
    "overlap_per_storage",
    "play",
    "play_periods",
    "random_replacement",
    "run_market",
    "simulate_network",
    "ultra_dense",
]
