"""Caches of limited capacity: the knapsack over solved games, and policies replayed on demand.

Only the policies mean-field and priced solve games. `replay` takes its solver as an argument, and
needs DOLFINx only for the default one.

Example:
    Knapsack(catalogue, capacity).step(slot, storage)    # any model's exported fields
    replay(demand, capacity, ["lru", "priced"], network={"nodes": 30}).summary()
"""

from femcache.placement.knapsack import Knapsack
from femcache.placement.replaying.options import POLICIES
from femcache.placement.replaying.result import Replay
from femcache.placement.replaying.run import replay
from femcache.placement.replaying.sampling import sample_requests
from femcache.placement.slot import Slot, fractional_knapsack

__all__ = [
    "POLICIES",
    "Knapsack",
    "Replay",
    "Slot",
    "fractional_knapsack",
    "replay",
    "sample_requests",
]
