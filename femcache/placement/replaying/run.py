"""Replaying demand against caching policies, which are built from their names."""

import functools
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import femcache
from femcache.case import Case, CaseLike
from femcache.case.schema import or_noise
from femcache.demand import Demand
from femcache.placement.replaying import options, reactive
from femcache.placement.replaying.accounts import Policy, Setting
from femcache.placement.replaying.fog_model import WarmSolve, fog_case, fog_model, replay_case
from femcache.placement.replaying.network import Apart, Channels, Layout, Links
from femcache.placement.replaying.options import Options
from femcache.placement.replaying.periodic import GameClasses, MeanField, MostPopular
from femcache.placement.replaying.priced.policy import ByWorth
from femcache.placement.replaying.reactive import LazyLru, Reactive
from femcache.placement.replaying.result import Replay
from femcache.placement.replaying.stream import Requests, arrange, cut_warmup, require_requests
from femcache.support.errors import FemcacheWarning

_BLOCK = 2**19  # requests × nodes that are served at once

Q_VALUES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)


def replay(
    demand: Demand,
    capacity: float,
    policies: Iterable[str] = options.POLICIES,
    *,
    network: Mapping[str, Any] | None = None,
    case: CaseLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    period: str | float | None = None,
    slots: int = 5,
    memory: float = 10.0,
    goal: str = "cost",
    warmup: float = 0.0,
    q: float | None = None,
    seed: int = 0,
    solve: WarmSolve | None = None,
) -> Replay:
    """Run policies from empty caches, all on the same requests, users and channels.

    Args:
        demand: The requests, as from `read_demand` or a generator. Any sizes, users and nodes
            that it has are used.
        capacity: Of each node, in the unit of the demand's sizes. If it has none, in contents of
            the size `model.file_size`.
        policies: Names from `POLICIES`. Of the whole list, belady runs only where it is a bound.
        network: Keys of a fog network, like `{"nodes": 30}`. By default there is one node, or the
            demand's own nodes, each of which serves only its own requests.
        case: A `fran` case: the costs, the game, and in its catalogue any other sizes.
        overrides: Values of the case by dotted key.
        period: A time, as for `Demand.bin`. For a log, the default is a number of requests.
        slots: Placements in a period, and states of the channels.
        memory: Periods over which mean-field and mpc-recent average demand; 1 is the last alone.
        goal: "cost" or "hits": what priced and greedy aim at, and what chooses q.
        warmup: The share of the requests that first fill the caches, and are not counted.
        q: The probability with which q-lru admits. By default the best of a few is reported.
        seed: Of the network's layout and fading, the requests' users and the caches' draws.
        solve: Solves the games of mean-field and priced, called as
            `solve(case, start=solution_or_none)`. By default it is `femcache.solve`.

    Returns:
        What each policy served and paid, by period.

    Example:
        result = replay(zipf_requests(), 10, ["s3-fifo", "priced"], goal="hits")
        result.summary()["policies"]["priced"]["hit_ratio"]
    """
    chosen = options.check_options(
        capacity,
        policies,
        slots=slots,
        memory=memory,
        goal=goal,
        warmup=warmup,
        q=q,
        own_solver=solve is not None,
    )
    require_requests(demand)
    case = replay_case(case, overrides or {})
    fog, nodes = options.check_network(network, demand)
    game = fog_case(case, fog)
    model = fog_model(game)
    for_layout, for_users, for_caches = np.random.default_rng(seed).spawn(3)
    layout = (
        Channels(fog, model.link_rate, for_layout, by_node=demand.node is not None)
        if fog
        else Apart(nodes, model.rate(game.states.frozen["channel"]))
    )

    listed = options.listed_sizes(case, demand)
    sizes = np.array([listed.get(name, 1.0) for name in demand.ids])
    stream = arrange(demand, sizes, capacity, period, slots, nodes, layout.home, for_users)
    options.check_stream(demand, stream, capacity, nodes)
    chosen = chosen._replace(policies=options.applicable(chosen.policies, stream, fog))
    requests, early = cut_warmup(stream.requests, warmup)
    counted = requests.rows(slice(early, None))
    setting = Setting(
        model=model,
        sizes=stream.sizes,
        fitting=stream.fitting,
        capacity=capacity,
        unit=model.file_size if demand.size is None else 1.0,
        sized=bool(listed) or demand.size is not None,
        nodes=nodes,
        slots=slots,
        periods=int(requests.slot[-1]) // slots + 1,
    )
    options.warn_of_limits(demand, stream, chosen.policies, nodes, setting.periods)

    regional = nodes > 1 and (demand.user is not None or demand.node is not None)
    solver = functools.partial(_solver, solve)
    entrants = Entrants(chosen, setting, game, layout, requests, regional, for_caches, solver)
    _serve(entrants.policies, requests.rows(slice(early)), layout, setting)
    for policy in entrants.policies:
        policy.accounts.clear()
    _serve(entrants.policies, counted, layout, setting)

    games = entrants.games()
    if not all(games):
        message = (
            f"{games.count(False)} of {len(games)} games did not converge, and their best iterates "
            f"were played. Raise solver.max_iterations{or_noise(game)}."
        )
        warnings.warn(message, FemcacheWarning, stacklevel=2)
    columns, best_q = entrants.results()
    return Replay(
        requests=np.bincount(counted.slot // slots, counted.weight),
        policies=columns,
        details={
            "contents": len(stream.sizes),
            "capacity": capacity,
            "nodes": nodes,
            "period": stream.period,
            "slots": slots,
            "memory": memory,
            "goal": goal,
            "warmup": warmup,
            "q": best_q,
            "seed": seed,
            "network": fog and fog.model_dump(),
            "reading": dict(demand.reading),
            "skipped": dict(demand.skipped),
            "games": len(games),
            "converged": all(games),
        },
    )


def _solver(solve: WarmSolve | None) -> WarmSolve:
    """The solver is part of the key under which its games are remembered, so it needs a hash."""
    if solve is None:
        return femcache.solve
    return solve if isinstance(solve, Hashable) else functools.partial(solve)


def _serve(policies: list[Policy], requests: Requests, layout: Layout, setting: Setting) -> None:
    rows = max(_BLOCK // setting.nodes, 1)
    for begin in range(0, len(requests.slot), rows):
        block = requests.rows(slice(begin, begin + rows))
        if isinstance(layout, Apart):
            links = layout.links(None, block.user)
        else:
            parts = (layout.links(k / setting.slots, block.user[run]) for k, run in block.by_slot())
            links = Links(*map(np.concatenate, zip(*parts, strict=True)))
        for policy in policies:
            policy.serve(block, links)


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
        of_node: dict[str, Callable[[int], reactive.Rule]] = {
            "lru": lambda _: reactive.Lru(),
            "fifo": lambda _: reactive.Fifo(),
            "lfu": lambda _: reactive.Lfu(),
            "random": lambda _: reactive.Random(self.rng),
            "s3-fifo": lambda _: reactive.S3Fifo(setting.room),
            "sieve": lambda _: reactive.Sieve(),
            "belady": lambda node: reactive.Belady(
                self.requests.content[self.requests.home == node]
            ),
        }
        return [Reactive(setting, [of_node[name](node) for node in range(setting.nodes)])]
