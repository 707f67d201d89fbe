"""The users of a network, in areas that have the same nodes in reach."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femcache.placement.replaying.fog_model import Fog
from femcache.placement.replaying.network import Layout

_BLOCK = 2**20  # links that are looked at at once


class Areas(NamedTuple):
    """Area a's servers are `servers[first_server[a]:first_server[a + 1]]`, and a node's alike."""

    of_user: np.ndarray
    first_server: np.ndarray
    servers: np.ndarray
    """In the order in which they would serve: the home, and then the fastest first."""
    savings: np.ndarray
    """What a request that each of those serves saves, in misses. A slow link can make it a loss."""
    first_area: np.ndarray
    areas: np.ndarray
    requests: np.ndarray
    """How many have come from each area so far."""
    share: np.ndarray
    """Each area's share of the requests, as last reckoned."""
    reached: np.ndarray
    """For each node, the share of the requests that are in its reach."""


def find_areas(layout: Layout, nodes: int, model: Fog, goal: str) -> Areas:
    """Group the users by their home and their reach, with every channel at its mean."""
    numbers: dict[tuple[int, bytes], int] = {}
    members: list[list[np.ndarray]] = []
    servers: list[np.ndarray] = []
    of_user = np.empty(len(layout.home), int)
    for users in np.array_split(np.arange(len(of_user)), 1 + len(of_user) * nodes // _BLOCK):
        for user, rates, reach in zip(users, *layout.links(None, users), strict=True):
            home, able = layout.home[user], np.flatnonzero(reach)
            of_user[user] = area = numbers.setdefault((home, able.tobytes()), len(numbers))
            if area == len(servers):
                servers.append(able[np.lexsort((-rates[able], able != home))])
                members.append([])
            members[area].append(rates[servers[area]])
    with np.errstate(divide="ignore", invalid="ignore"):
        delays = [np.mean(model.file_size / np.array(rates), axis=0) for rates in members]
        later = np.nan_to_num(np.concatenate([delay - delay[0] for delay in delays]), posinf=1e30)
    weight = model.delay_weight / model.miss_cost() if goal == "cost" else 0.0
    first, listed = np.cumsum([0, *map(len, servers)]), np.concatenate(servers)
    by_node = sparse.csr_array((np.ones(len(listed)), listed, first), (len(servers), nodes)).tocsc()
    return Areas(
        of_user=of_user,
        first_server=first,
        servers=listed,
        savings=1 - weight * later,
        first_area=by_node.indptr.astype(int),
        areas=by_node.indices.astype(int),
        requests=np.bincount(of_user) * (len(servers) / len(of_user)),  # a guess to begin with
        share=np.zeros(len(servers)),
        reached=np.zeros(nodes),
    )
