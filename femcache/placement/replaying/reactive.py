"""Caches of whole contents that change only upon a request: what they admit and evict."""

import heapq
import itertools
import math
import random
from collections import OrderedDict, deque
from itertools import pairwise

import numpy as np
import pandas as pd

from femcache.placement.replaying.accounts import Policy, Setting
from femcache.placement.replaying.network import Links
from femcache.placement.replaying.stream import Requests


class Cache:
    """One node's cache, first in and first out. The other rules change what it admits and evicts.

    Each request is a `hit` or a `miss`. To admit a content, the cache evicts one `victim` after
    another until there is room, and then lets the content `enter`.
    """

    def __init__(self, room: float) -> None:
        self.room, self.used = room, 0.0
        self.sizes: OrderedDict[int, float] = OrderedDict()  # as they were admitted

    def hit(self, content: int, count: float) -> None:
        """Note requests for a content that is held."""

    def miss(self, content: int, size: float) -> bool:
        """Whether to admit a content."""
        return True

    def victim(self) -> int:
        return next(iter(self.sizes))

    def enter(self, content: int) -> None:
        """Note a content that has been admitted."""

    def admit(self, content: int, size: float) -> list[int]:
        """Store a content, and return those that had to leave."""
        evicted = []
        self.used += size
        while self.sizes and self.used > self.room:
            evicted.append(self.victim())
            self.used -= self.sizes.pop(evicted[-1])
        self.sizes[content] = size
        self.enter(content)
        return evicted


class Lru(Cache):
    def hit(self, content: int, count: float) -> None:
        self.sizes.move_to_end(content)


class Lfu(Cache):
    """The fewest requests since admission go first; among equals, the least recently requested."""

    def __init__(self, room: float) -> None:
        super().__init__(room)
        self._clock = itertools.count()
        self._rank: dict[int, tuple[float, int]] = {}
        self._heap: list[tuple[tuple[float, int], int]] = []

    def enter(self, content: int) -> None:
        self._rank[content] = (1, next(self._clock))
        heapq.heappush(self._heap, (self._rank[content], content))

    def victim(self) -> int:
        # Ranks only rise, so an entry of the heap can wait to be corrected until it surfaces.
        rank, content = heapq.heappop(self._heap)
        while rank != self._rank[content]:
            rank, content = heapq.heappushpop(self._heap, (self._rank[content], content))
        del self._rank[content]
        return content

    def hit(self, content: int, count: float) -> None:
        self._rank[content] = (self._rank[content][0] + count, next(self._clock))


class Random(Cache):
    def __init__(self, room: float, rng: np.random.Generator) -> None:
        super().__init__(room)
        self._rng = rng
        self._held: list[int] = []

    def enter(self, content: int) -> None:
        self._held.append(content)

    def victim(self) -> int:
        held, victim = self._held, int(self._rng.random() * len(self._held))
        held[victim], held[-1] = held[-1], held[victim]
        return held.pop()


class Sieve(Cache):
    """Zhang et al., NSDI 2024. A hand moves from old to new, and spares what was hit."""

    def __init__(self, room: float) -> None:
        super().__init__(room)
        self._passed: deque[int] = deque()
        self._ahead: deque[int] = deque()
        self._visited: set[int] = set()

    def enter(self, content: int) -> None:
        self._ahead.append(content)

    def victim(self) -> int:
        while True:
            content = self._ahead.popleft()
            if spared := content in self._visited:
                self._visited.remove(content)
                self._passed.append(content)
            if not self._ahead:  # the hand returns to the oldest
                self._ahead, self._passed = self._passed, self._ahead
            if not spared:
                return content

    def hit(self, content: int, count: float) -> None:
        self._visited.add(content)


class _Queue:
    """Contents in order of arrival, with their sizes."""

    def __init__(self) -> None:
        self.sizes: OrderedDict[int, float] = OrderedDict()
        self.used = 0.0

    def push(self, content: int, size: float) -> None:
        self.sizes[content] = size
        self.used += size

    def pop(self, content: int | None = None) -> tuple[int, float]:
        """Take out a content, by default the oldest."""
        content = next(iter(self.sizes)) if content is None else content
        size = self.sizes.pop(content)
        self.used -= size
        return content, size


class S3Fifo(Cache):
    """Yang et al., SOSP 2023. Newcomers wait in a small queue, and two hits move them to the main.

    A ghost queue remembers those that left without, and they return straight to the main queue.
    """

    def __init__(self, room: float) -> None:
        super().__init__(room)
        self._small_room = room // 10 or room / 10
        self._small, self._main, self._ghost = _Queue(), _Queue(), _Queue()
        self._hits: dict[int, float] = {}
        self._least, self._filling = math.inf, True
        self._returning = False  # of the content that has just missed

    def hit(self, content: int, count: float) -> None:
        self._hits[content] = min(self._hits[content] + count, 3)

    def miss(self, content: int, size: float) -> bool:
        self._returning = content in self._ghost.sizes
        if self._returning:
            self._ghost.pop(content)
        # However small the cache, its small queue holds one of the smallest contents.
        self._least = min(self._least, size or math.inf)
        return size < self._small_room or size <= self._least

    def victim(self) -> int:
        self._filling = False
        if self._main.used <= self.room - self._small_room:
            while self._small.sizes:
                content, size = self._small.pop()
                if self._hits.pop(content) < 2:
                    self._ghost.push(content, size)
                    while self._ghost.sizes and self._ghost.used > 0.9 * self.room:
                        self._ghost.pop()
                    return content
                self._hits[content] = 0
                self._main.push(content, size)
        while True:
            content, size = self._main.pop()
            if self._hits[content] < 1:
                del self._hits[content]
                return content
            self._hits[content] -= 1
            self._main.push(content, size)

    def enter(self, content: int) -> None:
        direct = self._returning or (self._filling and self._small.used >= self._small_room)
        (self._main if direct else self._small).push(content, self.sizes[content])
        self._hits[content] = 0


class Belady(Cache):
    """Knows all the requests that its cache will see, and keeps those needed soonest."""

    def __init__(self, room: float, contents: np.ndarray) -> None:
        super().__init__(room)
        rows = pd.Series(np.arange(len(contents)))
        self._never = len(contents)
        following = rows.groupby(contents).shift(-1, fill_value=self._never).to_numpy()
        self._rows = enumerate(map(int, following))
        self._now = self._next = 0  # the latest request's row, and the next row for its content
        self._heap: list[tuple[int, int]] = []

    def hit(self, content: int, count: float) -> None:
        self._now, self._next = next(self._rows)
        self.enter(content)

    def miss(self, content: int, size: float) -> bool:
        self._now, self._next = next(self._rows)
        crowded = self.used + size > self.room
        return self._next < (-self._heap[0][0] if crowded else self._never)

    def victim(self) -> int:
        return heapq.heappop(self._heap)[1]

    def enter(self, content: int) -> None:
        heapq.heappush(self._heap, (-self._next, content))
        # A hit leaves an entry for a row that is past. Those never surface, but they pile up.
        if len(self._heap) > 2 * len(self.sizes):
            self._heap = [entry for entry in self._heap if -entry[0] > self._now]
            heapq.heapify(self._heap)


RULES = {"fifo": Cache, "lru": Lru, "lfu": Lfu, "sieve": Sieve, "s3-fifo": S3Fifo}


class Reactive(Policy):
    """Each node runs its own rule on its own users' requests, whoever serves them."""

    def __init__(self, setting: Setting, caches: list[Cache]) -> None:
        super().__init__(setting)
        self.storage = np.zeros((setting.nodes, len(setting.sizes)), bool)
        self._caches = caches

    def serve(self, requests: Requests, links: Links) -> None:
        held, kept = np.zeros((2, *links.reach.shape), bool)
        columns = (requests.home, requests.content, requests.weight, requests.size)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for row, (node, content, count, size) in enumerate(rows):
            held[row] = self.storage[:, content]
            cache = self._caches[node]
            if content in cache.sizes:
                cache.hit(content, count)
            elif size <= cache.room and cache.miss(content, size):
                self._admit(node, content, size)
                kept[row, node] = True
        self.accounts.deliver(requests, links, held, kept)

    def _admit(self, node: int, content: int, size: float) -> None:
        for victim in self._caches[node].admit(content, size):
            self.storage[node, victim] = False
        self.storage[node, content] = True


class LazyLru(Policy):
    """Lazy q-LRU, after Leonardi and Neglia (2018).

    If no node in the user's reach has the content, each admits it with probability q. A hit
    refreshes a copy only if it is the only one in reach, so copies that add nothing age and leave.
    """

    def __init__(self, setting: Setting, q: float, seed: int) -> None:
        super().__init__(setting)
        self.q, self._draw = q, random.Random(seed).random
        self._caches = [Lru(setting.room) for _ in range(setting.nodes)]

    def serve(self, requests: Requests, links: Links) -> None:
        held, kept = np.zeros((2, *links.reach.shape), bool)
        reachable = np.nonzero(links.reach)[1].tolist()
        runs = pairwise([0, *links.reach.sum(axis=1).cumsum().tolist()])
        columns = (requests.content, requests.weight, requests.size)
        rows = zip(runs, *(column.tolist() for column in columns), strict=True)
        for row, ((begin, end), content, count, size) in enumerate(rows):
            nodes = reachable[begin:end]
            holders = [node for node in nodes if content in self._caches[node].sizes]
            for node in holders:
                held[row, node] = True
            if len(holders) == 1:
                self._caches[holders[0]].hit(content, count)
            elif not holders and size <= self._caches[0].room:
                for node in nodes:
                    if self._draw() >= (1 - self.q) ** count:
                        self._caches[node].admit(content, size)
                        kept[row, node] = True
        self.accounts.deliver(requests, links, held, kept)
