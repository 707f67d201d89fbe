"""The policies priced and greedy, which admit and evict by worth. Compiled by Numba.

A copy's *rate* is the requests that it alone would serve, per request to the network and per unit
of size. Worth rises with the rate, so the copy of least rate is the one to evict."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femcache.placement.replaying.accounts import Policy, Setting
from femcache.placement.replaying.fog_model import WarmSolve
from femcache.placement.replaying.network import Links
from femcache.placement.replaying.priced.game import Valuation, game_valuation
from femcache.placement.replaying.priced.popularity import (
    SCALES,
    Popularity,
    blank,
    focus,
    inline,
    kernel,
    observe,
    rate,
)
from femcache.placement.replaying.stream import Requests
from femcache.support.jit import EXACT, compile_on_call

_BLOCK = 2**20  # links that are looked at at once

_CANDIDATES = 32  # looked at for each eviction, however many a node holds
_OFFERS = 8  # nodes in reach that are offered one request's content, at most
_PRICE_MEMORY = 200  # decisions that the marginal rate averages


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


def _find_areas(setting: Setting) -> Areas:
    """Group the users by their home and their reach, with every channel at its mean."""
    layout, nodes, model = setting.layout, setting.nodes, setting.model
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
    weight = model.delay_weight / model.miss_cost() if setting.goal == "cost" else 0.0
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


class Caches(NamedTuple):
    """A node's copies fill the first `length` of its slots, in no order."""

    room: float
    for_hits: bool
    """Hits count alike whatever their size, and are fetched only on a miss."""
    held: np.ndarray
    """By content and node, as are the next two."""
    added: np.ndarray
    """The shares of all requests that a copy would add: of any user, and of its node's own."""
    reckoned: np.ndarray
    """Whether `added` is up to date."""
    slots: np.ndarray
    """By node and slot, as are the next two."""
    sizes: np.ndarray
    leaving: np.ndarray
    length: np.ndarray
    """By node, as are the next five."""
    used: np.ndarray
    hand: np.ndarray
    """The slot at which the next search for a victim goes on."""
    suspect: np.ndarray
    """The slot that had the least rate in the last search."""
    marginal: np.ndarray
    """The running mean of that least rate, which sets the price of the node's room."""
    crowded: np.ndarray
    """How many times the node has lacked room."""
    victims: np.ndarray
    lens: np.ndarray


def _empty(contents: int, nodes: int, room: float, for_hits: bool) -> Caches:
    """Memory that is never written to is never taken, so the slots cost only what is held."""
    return Caches(
        room=float(room),
        for_hits=for_hits,
        held=np.zeros((contents, nodes), bool),
        added=np.zeros((contents, nodes, 2), np.float32),
        reckoned=np.zeros((contents, nodes), bool),
        slots=np.zeros((nodes, contents), np.int32),
        sizes=np.zeros((nodes, contents)),
        leaving=np.zeros((nodes, contents), bool),
        length=np.zeros(nodes, int),
        used=np.zeros(nodes),
        hand=np.zeros(nodes, int),
        suspect=np.zeros(nodes, int),
        marginal=np.zeros(nodes),
        crowded=np.zeros(nodes, int),
        victims=np.zeros(contents, int),
        lens=np.zeros((2, 2, SCALES)),
    )


class ByWorth(Policy):
    """Each node holds what is worth most for each byte.

    Args:
        rows: How many rows of requests will come.
        solve: Solves the game that values a copy. Without it the policy is greedy.
    """

    def __init__(self, setting: Setting, rows: int, solve: WarmSolve | None) -> None:
        super().__init__(setting)
        model, contents, nodes = setting.model, len(setting.sizes), setting.nodes
        download = model.download_cost() if setting.goal == "cost" else 0.0
        if solve is None:
            # Look ahead for as long as the marginal content would need to repay a download.
            self._valuation = Valuation(download, patience=download)
        else:
            self._valuation, converged = game_valuation(download, solve)
            self.converged = [converged]
        self._areas = _find_areas(setting)
        self._known = blank(contents, nodes if setting.regional else 0, rows)
        self._caches = _empty(contents, nodes, setting.room, setting.goal == "hits")

    def serve(self, requests: Requests, links: Links) -> None:
        held, kept = np.zeros((2, *links.reach.shape), bool)
        # Copies of one type each, so that the kernel is compiled once.
        rows = requests._replace(
            weight=requests.weight.astype(float),
            size=requests.size.astype(float),
            user=requests.user.astype(int),
        )
        state = self._caches, self._known, self._areas, self._valuation
        _compiled_serve(*state, rows, np.ascontiguousarray(links.reach), held, kept)
        self.accounts.deliver(requests, links, held, kept)


def _serve(
    caches: Caches,
    known: Popularity,
    areas: Areas,
    valuation: Valuation,
    requests: Requests,
    reach: np.ndarray,
    held: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Take requests, and fill in `held` and `kept`."""
    nodes = len(caches.used)
    for row in range(len(held)):
        content, count, size = requests.content[row], requests.weight[row], requests.size[row]
        area = areas.of_user[requests.user[row]]
        home, missed = areas.servers[areas.first_server[area]], True
        for node in range(nodes):
            held[row, node] = caches.held[content, node]
            missed &= not (held[row, node] and reach[row, node])
        observe(known, content, home, count)
        areas.requests[area] += 1
        turn = known.tally[0]
        if turn & (turn - 1) == 0:  # a power of 2
            _reckon_shares(areas, caches)
        if size > caches.room or (caches.for_hits and not missed):
            continue
        # Any node may fetch ahead of its own users' requests, and they take turns to consider it.
        ahead, offers = -1 if caches.for_hits else turn % nodes, 0
        for step in range(-1, nodes):
            node = home if step < 0 else (turn + step) % nodes
            if caches.held[content, node] or (step >= 0 and node == home):
                continue
            if node == ahead or (reach[row, node] and offers < _OFFERS):
                offers += 1
                kept[row, node] = _offer(caches, known, areas, valuation, node, content, size)


@kernel
def _offer(
    caches: Caches,
    known: Popularity,
    areas: Areas,
    valuation: Valuation,
    node: int,
    content: int,
    size: float,
) -> bool:
    """Store a content if its worth, less its download, exceeds that of the room that it takes."""
    horizon = _horizon(caches, known, areas, valuation, node)
    focus(known, 0, horizon, caches.lens[0])
    if len(known.weight) > 1:
        own = known.clock[1 + node] / known.clock[0]
        focus(known, 1 + node, horizon * own, caches.lens[1])
    marginal, free = caches.marginal[node], min(caches.room - caches.used[node], size)
    wanted = _rate(caches, known, areas, node, content, size)
    if not size:  # it takes no room, so it is never evicted and needs no slot
        _place(caches, node, content, wanted > 0)
        return wanted > 0
    gain = _worth(valuation, wanted, marginal, horizon) - valuation.download
    surplus = free * (gain - _worth(valuation, 0.0, marginal, horizon))
    lacking, victims = size - free, 0
    while lacking > 0 and victims < caches.length[node]:
        slot, least = _least(caches, known, areas, node)
        if not victims:
            caches.crowded[node] += 1
            memory = min(caches.crowded[node], _PRICE_MEMORY)
            caches.marginal[node] += (max(least, 0.0) - marginal) / memory
        better = gain - _worth(valuation, least, marginal, horizon)
        if surplus + lacking * better <= 0:  # and the next victims would be worth more
            surplus = 0.0
            break
        surplus += min(lacking, caches.sizes[node, slot]) * better
        lacking -= caches.sizes[node, slot]
        caches.leaving[node, slot], caches.victims[victims] = True, slot
        victims += 1
    if surplus <= 0:
        for victim in range(victims):
            caches.leaving[node, caches.victims[victim]] = False
        return False
    _evict(caches, node, victims)
    slot = caches.length[node]
    caches.slots[node, slot], caches.sizes[node, slot] = content, size
    caches.length[node] += 1
    caches.used[node] += size
    _place(caches, node, content, True)
    return True


@kernel
def _horizon(
    caches: Caches, known: Popularity, areas: Areas, valuation: Valuation, node: int
) -> float:
    """How far a node looks ahead. While room is free, the log is taken to last as long again."""
    if not caches.marginal[node] > 0:
        return known.clock[0]
    turnover = 0.5 * caches.length[node] / areas.reached[node]
    return min(turnover + valuation.patience / caches.marginal[node], known.clock[0])


@kernel
def _worth(valuation: Valuation, rate: float, marginal: float, horizon: float) -> float:
    """Of a copy for each unit of its size, in misses."""
    rates, worths = valuation.rates, valuation.worths
    if not (len(rates) and marginal > 0):
        return rate * horizon
    popularity = valuation.threshold * rate / marginal
    high = 1 + np.searchsorted(rates[1:-1], popularity, side="right")
    low = high - 1
    slope = (worths[high] - worths[low]) / (rates[high] - rates[low])
    return worths[low] + slope * (popularity - rates[low])


@kernel
def _least(caches: Caches, known: Popularity, areas: Areas, node: int) -> tuple[int, float]:
    """The slot of least rate, and that rate, among the last suspect and the next few."""
    length, found, least = caches.length[node], -1, np.inf
    looked = 0
    while looked <= min(length, _CANDIDATES) or found < 0:
        if looked:
            caches.hand[node] = caches.hand[node] + 1 if caches.hand[node] + 1 < length else 0
        slot = caches.hand[node] if looked else caches.suspect[node]
        looked += 1
        if slot < length and not caches.leaving[node, slot]:
            content, size = caches.slots[node, slot], caches.sizes[node, slot]
            own = _rate(caches, known, areas, node, content, size)
            if own < least or found < 0:
                found, least = slot, own
    caches.suspect[node] = found
    return found, least


@inline
def _rate(
    caches: Caches, known: Popularity, areas: Areas, node: int, content: int, size: float
) -> float:
    if not caches.reckoned[content, node]:
        _reckon_added(caches, areas, node, content)
    found = caches.added[content, node, 0] * rate(known, 0, np.int64(content), caches.lens[0])
    if len(known.weight) > 1 and known.local_row[content, node]:
        own = rate(known, 1 + node, np.int64(known.local_row[content, node]), caches.lens[1])
        found += caches.added[content, node, 1] * own
    # Every cost grows with the size, so per unit of size only a hit favours small contents.
    return found / size if caches.for_hits and size else found


@kernel
def _reckon_added(caches: Caches, areas: Areas, node: int, content: int) -> None:
    """What this node's copy saves its areas beyond the copy that would serve them without it."""
    for_all = for_own = 0.0
    for area in areas.areas[areas.first_area[node] : areas.first_area[node + 1]]:
        saving, behind = 0.0, False
        for link in range(areas.first_server[area], areas.first_server[area + 1]):
            if areas.servers[link] == node:
                saving, behind = areas.savings[link], True
            elif caches.held[content, areas.servers[link]]:
                saving -= behind * areas.savings[link]
                break
        # A first copy can slow its neighbours' users. Were that counted, no node would be first,
        # though all gain once they have followed.
        saving = max(saving, 0.0)
        for_all += areas.share[area] * saving
        for_own += areas.share[area] * saving * (areas.servers[areas.first_server[area]] == node)
    caches.added[content, node, 0], caches.added[content, node, 1] = for_all, for_own
    caches.reckoned[content, node] = True


@kernel
def _reckon_shares(areas: Areas, caches: Caches) -> None:
    total = areas.requests.sum()
    areas.reached[:] = 0.0
    for area in range(len(areas.share)):
        areas.share[area] = areas.requests[area] / total
        for link in range(areas.first_server[area], areas.first_server[area + 1]):
            areas.reached[areas.servers[link]] += areas.share[area]
    caches.reckoned[:] = False


@kernel
def _evict(caches: Caches, node: int, victims: int) -> None:
    """Empty the slots that are leaving, and fill them from the end."""
    for slot in caches.victims[:victims]:
        _place(caches, node, caches.slots[node, slot], False)
        caches.used[node] -= caches.sizes[node, slot]
    last = caches.length[node] - 1
    caches.length[node] -= victims
    for slot in caches.victims[:victims]:
        if slot < caches.length[node]:
            while caches.leaving[node, last]:
                last -= 1
            caches.slots[node, slot] = caches.slots[node, last]
            caches.sizes[node, slot] = caches.sizes[node, last]
            last -= 1
    for slot in caches.victims[:victims]:
        caches.leaving[node, slot] = False
    caches.suspect[node] = caches.length[node]  # where the newcomer goes


@kernel
def _place(caches: Caches, node: int, content: int, held: bool) -> None:
    caches.held[content, node] = held
    caches.reckoned[content, :] = False


_compiled_serve = compile_on_call(_serve, EXACT)
