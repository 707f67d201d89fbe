"""Games played on exported fields: finite populations, the content market and two tiers.

    outcome = play(femcache.load("out/run"), nodes=20_000, seed=1)
    outcome.cost, outcome.stderr, outcome.parts

Nothing here needs DOLFINx: a study that must solve again takes the solver as an argument. The
two-tier game is in `femcache.games.tiers`.
"""

from femcache.games.dense_network.overlap import overlap_per_storage, play_periods
from femcache.games.dense_network.reception import simulate_network
from femcache.games.market.epochs import run_market
from femcache.games.market.ledger import Ledger
from femcache.games.market.strategies import (
    Strategy,
    mean_field,
    most_popular,
    random_replacement,
    ultra_dense,
)
from femcache.games.population.dynamics import Policy
from femcache.games.population.estimates import Estimate
from femcache.games.population.gap import nash_gap
from femcache.games.population.playing import Outcome, play
from femcache.games.population.policies import baselines, exported, misinformed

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
