"""The policies that take part in a replay, built from their names."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femcache.case import Case
from femcache.placement.replaying.accounts import Policy, Setting
from femcache.placement.replaying.fog_model import WarmSolve
from femcache.placement.replaying.network import Layout
from femcache.placement.replaying.options import Options
from femcache.placement.replaying.policies import rules
from femcache.placement.replaying.policies.game_classes import GameClasses
from femcache.placement.replaying.policies.periodic import MeanField, MostPopular
from femcache.placement.replaying.policies.reactive import LazyLru, Reactive
from femcache.placement.replaying.priced.policy import ByWorth
from femcache.placement.replaying.stream import Requests

Q_VALUES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)


@dataclass
class Entrants:
    """Each name enters one policy, except q-lru, which enters one for each q."""

    options: Options
    setting: Setting
    game: Case
    layout: Layout
    requests: Requests
    """All of them, which only belady may see."""
    regional: bool
    """Whether the log decides which node a request comes to."""
    rng: np.random.Generator
    solver: Callable[[], WarmSolve]
    """Called only if a policy has games, since the default solver loads DOLFINx."""

    def __post_init__(self) -> None:
        self._named = {name: self._build(name) for name in self.options.policies}
        self.policies = [policy for tried in self._named.values() for policy in tried]

    def games(self) -> list[bool]:
        """For each game that was played, whether it converged."""
        found: list[bool] = []
        for policy in self.policies:
            if isinstance(policy, MeanField):
                found += policy.games.converged.values()
            elif isinstance(policy, ByWorth):
                found += policy.games
        return found

    def results(self) -> tuple[dict[str, dict[str, np.ndarray]], float | None]:
        """The sums of each name's best entrant, and the q that was best."""

        def loss(policy: Policy) -> float:
            sums = policy.accounts.columns()
            return sums["cost"].sum() if self.options.goal == "cost" else -sums["hits"].sum()

        best = {name: min(tried, key=loss) for name, tried in self._named.items()}
        lazy = best.get("q-lru")
        columns = {name: policy.accounts.columns() for name, policy in best.items()}
        return columns, lazy.q if isinstance(lazy, LazyLru) else None

    def _build(self, name: str) -> list[Policy]:
        setting, (_, memory, goal, q) = self.setting, self.options
        if name == "mean-field":
            return [
                MeanField(setting, memory, GameClasses(self.game, setting.slots, self.solver()))
            ]
        if name in ("mpc", "mpc-recent"):
            return [MostPopular(setting, math.inf if name == "mpc" else memory)]
        if name in ("greedy", "priced"):
            pairs = self.regional * min(len(self.requests.home), setting.nodes * len(setting.sizes))
            solve = self.solver() if name == "priced" else None
            return [ByWorth(setting, self.layout, goal, pairs, solve)]
        if name == "q-lru":
            seed = int(self.rng.spawn(1)[0].integers(2**63))  # which leaves the draws of `random`
            return [LazyLru(setting, each, seed) for each in (Q_VALUES if q is None else [q])]
        of_node: dict[str, Callable[[int], rules.Rule]] = {
            "lru": lambda _: rules.Lru(),
            "fifo": lambda _: rules.Fifo(),
            "lfu": lambda _: rules.Lfu(),
            "random": lambda _: rules.Random(self.rng),
            "s3-fifo": lambda _: rules.S3Fifo(setting.room),
            "sieve": lambda _: rules.Sieve(),
            "belady": lambda node: rules.Belady(self.requests.content[self.requests.home == node]),
        }
        return [Reactive(setting, [of_node[name](node) for node in range(setting.nodes)])]
