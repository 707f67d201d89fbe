"""The choices of a replay, checked alone and against its demand."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.case.tables import validate
from femcache.demand import Demand
from femcache.placement.replaying.network import MOST_NODES, FogNetwork
from femcache.placement.replaying.stream import Requests
from femcache.support.errors import FemcacheWarning, InputError, suggest
from femcache.support.launcher import require_solver

POLICIES = (
    *("lru", "fifo", "lfu", "random", "mpc", "mpc-recent", "mean-field"),
    *("s3-fifo", "sieve", "q-lru", "greedy", "priced", "belady"),
)

_PERIODIC = {"mpc", "mpc-recent", "mean-field"}
_SOLVING = ("mean-field", "priced")
_MOST_CELLS = 30_000_000  # nodes × contents


def check_options(
    capacity: float, slots: int, memory: float, goal: str, warmup: float, q: float | None
) -> None:
    """Refuse what is wrong whatever the demand."""
    if not 0 < capacity < math.inf:
        raise InputError(f"--capacity {capacity:g}: give a finite number above 0.")
    if not 1 <= slots <= 1000:
        raise InputError(f"--slots {slots}: give a number from 1 to 1000.")
    if not 1 <= memory <= 1e6:
        raise InputError(f"--memory {memory:g}: give a number of periods from 1 to 1e6.")
    if goal not in ("cost", "hits"):
        raise InputError(f"--goal {goal}: give cost or hits.")
    if not 0 <= warmup < 1:
        raise InputError(
            f"--warmup {warmup:g}: give a share of the requests from 0 to below 1, such as 0.2."
        )
    if q is not None and not 0 < q <= 1:
        raise InputError(f"--q {q:g}: give a probability above 0 and at most 1.")


def check_policies(policies: Iterable[str], q: float | None, own_solver: bool = False) -> list[str]:
    """The policies' names, each once."""
    given = [policies] if isinstance(policies, str) else policies
    names = list(dict.fromkeys(name.strip().lower() for name in given))
    for name in names or [""]:
        if name not in POLICIES:
            raise InputError(f"--policy {name}: no such policy. {suggest(name, POLICIES)}")
    if q is not None and "q-lru" not in names:
        raise InputError(f"--q {q:g} is for q-lru alone. Add --policy q-lru, or remove it.")
    solving = " and ".join(name for name in _SOLVING if name in names)
    if solving and not own_solver:
        try:
            require_solver()
        except InputError as error:
            raise InputError(f"{solving}: {error} Or choose the others with --policy.") from None
    return names


def check_network(keys: Mapping[str, Any] | None, demand: Demand) -> tuple[FogNetwork | None, int]:
    """The radio network, if there is one, and the number of nodes."""
    if demand.node is None:
        network = None if keys is None else validate(FogNetwork, keys, "replay", "network")
        return network, network.nodes if network else 1
    nodes = len(demand.nodes)
    if nodes > MOST_NODES:
        raise InputError(
            f"{demand.source}: the column of --node names {nodes:,} nodes, and the limit is "
            f"{MOST_NODES:,}. If they are clients, give the column as --user."
        )
    if keys is None:
        return None, nodes
    if keys.get("nodes", nodes) != nodes:
        raise InputError(
            f"--nodes {keys['nodes']}: the column of --node in {demand.source} names {nodes:,} "
            "nodes. Leave --nodes out."
        )
    network = validate(FogNetwork, {**keys, "nodes": nodes}, "replay", "network")
    users = nodes * math.ceil(network.users / nodes)
    return validate(FogNetwork, network.model_dump() | {"users": users}, "replay", "network"), nodes


def listed_sizes(case: Case, demand: Demand) -> dict[str, float]:
    """The sizes that the case's catalogue gives, in units of the model's."""
    listed = case.catalogue.contents if case.catalogue else []
    given = {each.id: each.size / case.model["file_size"] for each in listed if each.size}
    if given and demand.size is not None:
        raise InputError(
            f"{case.source}: catalogue.contents gives sizes, and so does --size. Remove one."
        )
    if unknown := sorted(given.keys() - set(demand.ids)):
        _warn(
            f"{case.source}: catalogue.contents gives the size of {len(unknown)} ids that "
            f"{demand.source} lacks, such as {unknown[0]!r}. Check their spelling."
        )
    return given


def check_requests(demand: Demand, requests: Requests, capacity: float, nodes: int) -> None:
    """Refuse demand that is too large, or of which nothing fits."""
    contents, size = int(requests.content.max()) + 1, requests.size
    if nodes * contents > _MOST_CELLS:
        raise InputError(
            f"{demand.source}: {nodes:,} nodes by {contents:,} contents exceed the limit of "
            f"{_MOST_CELLS:,}. Use fewer --nodes, or --group or --sample the demand."
        )
    if not size.any():
        raise InputError(f"{demand.source}: every size is 0. Check the column of --size.")
    if capacity < (least := size.min(where=size > 0, initial=np.inf)):
        unit = "" if demand.size is None else ", in the unit of --size"
        raise InputError(f"--capacity {capacity:g}: no content fits. Give {least:g} or more{unit}.")


def applicable(names: list[str], requests: Requests, network: FogNetwork | None) -> list[str]:
    """Where belady would be no bound, leave it out of the whole list, or else refuse it."""
    if "belady" not in names:
        return names
    if network and network.nodes > 1 and network.coverage != 1:
        reason = "neighbours can serve. Use one node, or --set network.coverage=1"
    elif np.ptp(requests.size):
        reason = "sizes differ. Leave the sizes out"
    elif np.any(requests.weight % 1):
        reason = "counts are fractions. Draw a log with --sample"
    else:
        return names
    if len(names) < len(POLICIES):
        raise InputError(f"--policy belady is no bound where {reason}, or leave belady out.")
    return [name for name in names if name != "belady"]


def warn_of_limits(
    demand: Demand, requests: Requests, names: list[str], nodes: int, slots: int
) -> None:
    """Say what would make the figures misleading."""
    if set(names) - _PERIODIC and demand.count.max() > 1:
        _warn(
            f"{demand.source}: a row's requests are replayed back to back, which flatters caches "
            "that admit every miss. --sample N draws a log in random order instead."
        )
    if set(names) & _PERIODIC and requests.slot[-1] < slots:
        _warn(
            f"{demand.source}: all requests fall in one period, so mpc and mean-field have no past "
            "to plan from and cache nothing. Give a shorter --period."
        )
    if empty := np.count_nonzero(requests.size == 0):
        _warn(
            f"{demand.source}: {empty:,} rows have a size of 0. A copy keeps the size that it was "
            "admitted with, so these take no room, which flatters every cache. Remove such rows, "
            "like the replies of status 304, from the log."
        )
    if demand.user is not None and nodes == 1:
        _warn("--user has no effect on one node. Give --nodes N to spread the users over N.")


def _warn(message: str) -> None:
    warnings.warn(message, FemcacheWarning, stacklevel=4)
