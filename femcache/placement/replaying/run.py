"""Replaying demand against caching policies."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

import femcache
from femcache.case import Case, CaseLike
from femcache.case.tables import validate
from femcache.demand import Demand
from femcache.errors import FemcacheWarning, InputError, suggest
from femcache.launcher import require_solver
from femcache.placement.replaying import classic, stream
from femcache.placement.replaying.accounts import Setting
from femcache.placement.replaying.fog_model import fog_case, fog_model, replay_case
from femcache.placement.replaying.game_classes import GameClasses, WarmSolve
from femcache.placement.replaying.network import Channels, FogNetwork
from femcache.placement.replaying.periodic import MeanField, MostPopular
from femcache.placement.replaying.result import Replay

POLICIES = ("lru", "fifo", "lfu", "random", "mpc", "mpc-recent", "mean-field")

_MOST_CELLS = 30_000_000  # nodes × contents
_BLOCK = 2**19  # requests × nodes that are served at once


def replay(
    demand: Demand,
    capacity: float,
    policies: Iterable[str] = POLICIES,
    *,
    network: Mapping[str, Any] | None = None,
    case: CaseLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    period: str | float | None = None,
    slots: int = 5,
    memory: float = 10.0,
    seed: int = 0,
    solve: WarmSolve | None = None,
) -> Replay:
    """Run policies from empty caches, all on the same requests, users and channels.

    Args:
        demand: The requests, as from `read_demand` or a generator.
        capacity: Of each node, in contents of the size `model.file_size`.
        policies: Names from `POLICIES`.
        network: Keys of a fog network, like `{"nodes": 30}`. By default there is one node.
        case: A `fran` case: the costs, the game, and in its catalogue any other sizes.
        overrides: Values of the case by dotted key.
        period: A time, as for `Demand.bin`. For a log, the default is a number of requests.
        slots: Placements in a period, and states of the channels.
        memory: Periods over which mean-field and mpc-recent average demand; 1 is the last alone.
        seed: Of the network's layout and fading, the requests' users and random evictions.
        solve: Solves the games of mean-field, called as `solve(case, start=solution_or_none)`.
            By default it is `femcache.solve`.

    Returns:
        What each policy served and paid, by period.
    """
    names = check_options(capacity, policies, slots, memory, own_solver=solve is not None)
    stream.require_requests(demand)
    case = replay_case(case, overrides or {})
    fog = None if network is None else validate(FogNetwork, network, "replay", "network")
    game = fog_case(case, fog)
    layout, users, evictions = np.random.default_rng(seed).spawn(3)
    channels = Channels(fog, layout) if fog else None
    nodes = fog.nodes if fog else 1

    requests, contents, length = stream.arrange(demand, period, capacity, slots, channels, users)
    if nodes * len(contents) > _MOST_CELLS:
        raise InputError(
            f"{demand.source}: {nodes:,} nodes by {len(contents):,} contents exceed the limit of "
            f"{_MOST_CELLS:,}. Use fewer --nodes, or --group or --sample the demand."
        )
    sizes = _sizes(case, demand)[contents]
    if capacity < sizes.min():
        raise InputError(f"--capacity {capacity:g}: no content fits. Give {sizes.min():g} or more.")
    periods = int(requests.slot[-1]) // slots + 1
    threshold = fog.rate_threshold if fog else 0.0
    setting = Setting(fog_model(game), sizes, capacity, nodes, slots, periods, threshold)
    caches = {name: _policy(name, setting, game, memory, evictions, solve) for name in names}
    _warn_of_limits(demand, periods, caches.values())

    rows = max(_BLOCK // nodes, 1)
    for begin in range(0, len(requests.slot), rows):
        block = requests.rows(slice(begin, begin + rows))
        rates = _rates(block, channels, setting, game)
        for cache in caches.values():
            cache.serve(block, rates)

    mean_field = caches.get("mean-field")
    games = list(mean_field.games.converged.values()) if isinstance(mean_field, MeanField) else []
    if not all(games):
        message = (
            f"{games.count(False)} of {len(games)} games did not converge, and their best iterates "
            "were played. Raise solver.max_iterations, or add a little states.storage.volatility."
        )
        warnings.warn(message, FemcacheWarning, stacklevel=2)
    return Replay(
        requests=np.bincount(requests.slot // slots, requests.weight),
        policies={name: cache.accounts.columns() for name, cache in caches.items()},
        details={
            "contents": len(contents),
            "capacity": capacity,
            "nodes": nodes,
            "period": length,
            "slots": slots,
            "memory": memory,
            "seed": seed,
            "network": fog and fog.model_dump(),
            "games": len(games),
            "converged": all(games),
        },
    )


def check_options(
    capacity: float, policies: Iterable[str], slots: int, memory: float, own_solver: bool = False
) -> list[str]:
    """Refuse bad options, and return the policies' names, each once."""
    if not 0 < capacity < math.inf:
        raise InputError(f"--capacity {capacity:g}: give a finite number of contents above 0.")
    if not 1 <= slots <= 1000:
        raise InputError(f"--slots {slots}: give a number from 1 to 1000.")
    if not 1 <= memory <= 1e6:
        raise InputError(f"--memory {memory:g}: give a number of periods from 1 to 1e6.")
    given = [policies] if isinstance(policies, str) else policies
    names = list(dict.fromkeys(name.strip().lower() for name in given))
    for name in names or [""]:
        if name not in POLICIES:
            raise InputError(f"--policy {name}: no such policy. {suggest(name, POLICIES)}")
    if "mean-field" in names and not own_solver:
        try:
            require_solver()
        except InputError as error:
            raise InputError(f"mean-field: {error} Or choose the others with --policy.") from None
    return names


def _sizes(case: Case, demand: Demand) -> np.ndarray:
    """The size of each content, in units of the model's."""
    listed = case.catalogue.contents if case.catalogue else []
    given = {each.id: each.size / case.model["file_size"] for each in listed if each.size}
    if unknown := sorted(given.keys() - set(demand.ids)):
        message = (
            f"{case.source}: catalogue.contents gives the size of {len(unknown)} ids that "
            f"{demand.source} lacks, such as {unknown[0]!r}. Check their spelling."
        )
        warnings.warn(message, FemcacheWarning, stacklevel=3)
    return np.array([given.get(name, 1.0) for name in demand.ids])


def _policy(
    name: str,
    setting: Setting,
    game: Case,
    memory: float,
    rng: np.random.Generator,
    solve: WarmSolve | None,
) -> classic.Reactive | MostPopular | MeanField:
    if name == "mean-field":
        games = GameClasses(game, setting.slots, femcache.solve if solve is None else solve)
        return MeanField(setting, memory, games)
    if name in ("mpc", "mpc-recent"):
        return MostPopular(setting, math.inf if name == "mpc" else memory)
    rules: dict[str, Callable[[], classic.Rule]] = {
        "lru": classic.Lru,
        "fifo": classic.Fifo,
        "lfu": classic.Lfu,
        "random": lambda: classic.Random(rng),
    }
    return classic.Reactive(setting, [rules[name]() for _ in range(setting.nodes)])


def _rates(
    block: stream.Requests, channels: Channels | None, setting: Setting, game: Case
) -> np.ndarray:
    """The rate from every node to the user of each request."""
    if channels is None:
        return np.full((len(block.slot), 1), setting.model.rate(game.states.frozen["channel"]))
    sinr = [channels.sinr(slot / setting.slots, block.user[rows]) for slot, rows in block.by_slot()]
    return setting.model.link_rate(np.concatenate(sinr))


def _warn_of_limits(demand: Demand, periods: int, caches: Iterable[object]) -> None:
    reactive = {isinstance(cache, classic.Reactive) for cache in caches}
    if True in reactive and demand.count.max() > 1:
        message = (
            f"{demand.source}: a row's requests are replayed back to back, which flatters caches "
            "that admit every miss. --sample N draws a log in random order instead."
        )
        warnings.warn(message, FemcacheWarning, stacklevel=3)
    if False in reactive and periods == 1:
        message = (
            f"{demand.source}: all requests fall in one period, so mpc and mean-field have no past "
            "to plan from and cache nothing. Give a shorter --period."
        )
        warnings.warn(message, FemcacheWarning, stacklevel=3)
