"""Games played on exported fields: finite populations, the content market and two tiers.

    outcome = play(femcache.load("out/run"), nodes=20_000, seed=1)
    outcome.cost, outcome.stderr, outcome.parts

Nothing here needs DOLFINx: a study that must solve again takes the solver as an argument. The
two-tier game is in `femcache.games.tiers`.
"""

from femcache.games.dynamics import Policy
from femcache.games.estimates import Estimate
from femcache.games.gap import nash_gap
from femcache.games.ledger import Ledger
from femcache.games.market import run_market
from femcache.games.network import simulate_network
from femcache.games.overlap import overlap_per_storage, play_periods
from femcache.games.policies import baselines, exported, misinformed
from femcache.games.population import Outcome, play
from femcache.games.strategies import (
    Strategy,
    mean_field,
    most_popular,
    random_replacement,
    ultra_dense,
)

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
