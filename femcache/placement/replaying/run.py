"""Replaying demand against caching policies, which are built from their names."""

import functools
import math
import warnings
from collections.abc import Hashable, Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np

import femcache
from femcache.case import Case, CaseLike
from femcache.case.schema import or_noise
from femcache.demand import Demand
from femcache.models import build_model
from femcache.placement.replaying import options
from femcache.placement.replaying.accounts import Accounts, Policy, Setting
from femcache.placement.replaying.fog_model import WarmSolve, fog_case, replay_case
from femcache.placement.replaying.network import Apart, Channels, Links
from femcache.placement.replaying.periodic import MeanField, MostPopular
from femcache.placement.replaying.reactive import RULES, Belady, LazyLru, Random, Reactive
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
    options.check_options(capacity, slots, memory, goal, warmup, q)
    names = options.check_policies(policies, q, own_solver=solve is not None)
    if not isinstance(solve, Hashable):  # games are remembered under their solver
        solve = functools.partial(solve)
    require_requests(demand)
    case = replay_case(case, overrides or {})
    fog, nodes = options.check_network(network, demand)
    game = fog_case(case, fog)
    model = build_model(game)
    for_layout, for_users, for_caches = np.random.default_rng(seed).spawn(3)
    layout = (
        Channels(fog, model.link_rate, for_layout, by_node=demand.node is not None)
        if fog
        else Apart(nodes, model.rate(game.states.frozen["channel"]))
    )

    listed = options.listed_sizes(case, demand)
    sizes = np.array([listed.get(name, 1.0) for name in demand.ids])
    requests, sizes, fitting, period = arrange(
        demand, sizes, capacity, period, slots, nodes, layout.home, for_users
    )
    options.check_requests(demand, requests, capacity, nodes)
    names = options.applicable(names, requests, fog)
    options.warn_of_limits(demand, requests, names, nodes, slots)
    requests, early = cut_warmup(requests, warmup)
    counted = requests.rows(slice(early, None))
    setting = Setting(
        model=model,
        layout=layout,
        sizes=sizes,
        fitting=fitting,
        capacity=capacity,
        unit=model.file_size if demand.size is None else 1.0,
        sized=bool(listed) or demand.size is not None,
        regional=nodes > 1 and (demand.user is not None or demand.node is not None),
        nodes=nodes,
        slots=slots,
        periods=int(requests.slot[-1]) // slots + 1,
        memory=memory,
        goal=goal,
    )

    tried = {name: _build(name, setting, game, solve, requests, q, for_caches) for name in names}
    entrants = list(chain(*tried.values()))
    _serve(entrants, requests.rows(slice(early)), setting)
    for policy in entrants:
        policy.accounts = Accounts(setting)  # the warm-up is not counted
    _serve(entrants, counted, setting)

    games = [converged for policy in entrants for converged in policy.converged]
    if not all(games):
        message = (
            f"{games.count(False)} of {len(games)} games did not converge, and their best iterates "
            f"were played. Raise solver.max_iterations{or_noise(game)}."
        )
        warnings.warn(message, FemcacheWarning, stacklevel=2)
    best = {name: min(variants, key=_loss) for name, variants in tried.items()}
    lazy = best.get("q-lru")
    return Replay(
        requests=np.bincount(counted.slot // slots, counted.weight),
        policies={name: policy.accounts.columns() for name, policy in best.items()},
        details={
            "contents": len(sizes),
            "capacity": capacity,
            "nodes": nodes,
            "period": period,
            "slots": slots,
            "memory": memory,
            "goal": goal,
            "warmup": warmup,
            "q": lazy.q if isinstance(lazy, LazyLru) else None,
            "seed": seed,
            "network": fog and fog.model_dump(),
            "reading": dict(demand.reading),
            "skipped": dict(demand.skipped),
            "games": len(games),
            "converged": all(games),
        },
    )


def _build(
    name: str,
    setting: Setting,
    game: Case,
    solve: WarmSolve | None,
    requests: Requests,
    q: float | None,
    rng: np.random.Generator,
) -> list[Policy]:
    """The policy of a name, or for q-lru one for each q. Only belady may look at the requests."""
    if name == "mean-field":
        return [MeanField(setting, game, solve or femcache.solve)]
    if name in ("mpc", "mpc-recent"):
        return [MostPopular(setting, math.inf if name == "mpc" else setting.memory)]
    if name in ("greedy", "priced"):
        from femcache.placement.replaying.priced.policy import ByWorth  # Numba is slow to import

        solver = (solve or femcache.solve) if name == "priced" else None
        return [ByWorth(setting, len(requests.home), solver)]
    if name == "q-lru":
        seed = int(rng.spawn(1)[0].integers(2**63))  # which leaves the draws of `random`
        return [LazyLru(setting, each, seed) for each in (Q_VALUES if q is None else [q])]
    room, nodes = setting.room, range(setting.nodes)
    if name == "belady":
        futures = (requests.content[requests.home == node] for node in nodes)
        return [Reactive(setting, [Belady(room, future) for future in futures])]
    if name == "random":
        return [Reactive(setting, [Random(room, rng) for _ in nodes])]
    return [Reactive(setting, [RULES[name](room) for _ in nodes])]


def _loss(policy: Policy) -> float:
    sums = policy.accounts.columns()
    return sums["cost"].sum() if policy.setting.goal == "cost" else -sums["hits"].sum()


def _serve(policies: list[Policy], requests: Requests, setting: Setting) -> None:
    layout, rows = setting.layout, max(_BLOCK // setting.nodes, 1)
    for begin in range(0, len(requests.slot), rows):
        block = requests.rows(slice(begin, begin + rows))
        if isinstance(layout, Apart):
            links = layout.links(None, block.user)
        else:
            parts = (layout.links(k / setting.slots, block.user[run]) for k, run in block.by_slot())
            links = Links(*map(np.concatenate, zip(*parts, strict=True)))
        for policy in policies:
            policy.serve(block, links)
