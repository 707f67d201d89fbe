"""Caches of whole contents that change only upon a request: what they admit and evict."""

import heapq
import itertools
import math
import random
from abc import ABC, abstractmethod
from collections import OrderedDict, deque
from itertools import pairwise

import numpy as np
import pandas as pd

from femcache.placement.replaying.accounts import Accounts, Setting
from femcache.placement.replaying.network import Links
from femcache.placement.replaying.stream import Requests


class Rule(ABC):
    """Each request is a `hit` or a `miss`. After a miss come any evictions, and then `admit`."""

    def hit(self, content: int, count: float) -> None:  # noqa: B027
        """Note requests for a content that is held."""

    def miss(self, content: int, size: float, crowded: bool) -> bool:
        """Whether to admit a content. `crowded` says that this would evict another."""
        return True

    @abstractmethod
    def evict(self) -> int: ...

    @abstractmethod
    def admit(self, content: int) -> None: ...


class Fifo(Rule):
    def __init__(self) -> None:
        self._queue: deque[int] = deque()

    def admit(self, content: int) -> None:
        self._queue.append(content)

    def evict(self) -> int:
        return self._queue.popleft()


class Lru(Rule):
    def __init__(self) -> None:
        self._queue: OrderedDict[int, None] = OrderedDict()

    def admit(self, content: int) -> None:
        self._queue[content] = None

    def evict(self) -> int:
        return self._queue.popitem(last=False)[0]

    def hit(self, content: int, count: float) -> None:
        self._queue.move_to_end(content)


class Lfu(Rule):
    """The fewest requests since admission go first; among equals, the least recently requested."""

    def __init__(self) -> None:
        self._clock = itertools.count()
        self._rank: dict[int, tuple[float, int]] = {}
        self._heap: list[tuple[tuple[float, int], int]] = []

    def admit(self, content: int) -> None:
        self._rank[content] = (1, next(self._clock))
        heapq.heappush(self._heap, (self._rank[content], content))

    def evict(self) -> int:
        # Ranks only rise, so an entry of the heap can wait to be corrected until it surfaces.
        rank, content = heapq.heappop(self._heap)
        while rank != self._rank[content]:
            rank, content = heapq.heappushpop(self._heap, (self._rank[content], content))
        del self._rank[content]
        return content

    def hit(self, content: int, count: float) -> None:
        self._rank[content] = (self._rank[content][0] + count, next(self._clock))


class Random(Rule):
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._held: list[int] = []

    def admit(self, content: int) -> None:
        self._held.append(content)

    def evict(self) -> int:
        held, victim = self._held, int(self._rng.random() * len(self._held))
        held[victim], held[-1] = held[-1], held[victim]
        return held.pop()


class Sieve(Rule):
    """Zhang et al., NSDI 2024. A hand moves from old to new, and spares what was hit."""

    def __init__(self) -> None:
        self._passed: deque[int] = deque()
        self._ahead: deque[int] = deque()
        self._visited: set[int] = set()

    def admit(self, content: int) -> None:
        self._ahead.append(content)

    def evict(self) -> int:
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


class S3Fifo(Rule):
    """Yang et al., SOSP 2023. Newcomers wait in a small queue, and two hits move them to the main.

    A ghost queue remembers those that left without, and they return straight to the main queue.
    """

    def __init__(self, room: float) -> None:
        self._room, self._small_room = room, room // 10 or room / 10
        self._small, self._main, self._ghost = _Queue(), _Queue(), _Queue()
        self._hits: dict[int, float] = {}
        self._least, self._filling = math.inf, True
        self._size, self._returning = 0.0, False  # of the content that has just missed

    def hit(self, content: int, count: float) -> None:
        self._hits[content] = min(self._hits[content] + count, 3)

    def miss(self, content: int, size: float, crowded: bool) -> bool:
        self._size, self._returning = size, content in self._ghost.sizes
        if self._returning:
            self._ghost.pop(content)
        # However small the cache, its small queue holds one of the smallest contents.
        self._least = min(self._least, size or math.inf)
        return size < self._small_room or size <= self._least

    def evict(self) -> int:
        self._filling = False
        while self._small.sizes and self._main.used <= self._room - self._small_room:
            if (victim := self._evict_small()) is not None:
                return victim
        while True:
            content, size = self._main.pop()
            if self._hits[content] < 1:
                del self._hits[content]
                return content
            self._hits[content] -= 1
            self._main.push(content, size)

    def _evict_small(self) -> int | None:
        while self._small.sizes:
            content, size = self._small.pop()
            if self._hits.pop(content) < 2:
                self._ghost.push(content, size)
                while self._ghost.sizes and self._ghost.used > 0.9 * self._room:
                    self._ghost.pop()
                return content
            self._hits[content] = 0
            self._main.push(content, size)
        return None

    def admit(self, content: int) -> None:
        direct = self._returning or (self._filling and self._small.used >= self._small_room)
        (self._main if direct else self._small).push(content, self._size)
        self._hits[content] = 0


class Belady(Rule):
    """Knows all the requests that its cache will see, and keeps those needed soonest."""

    def __init__(self, contents: np.ndarray) -> None:
        rows = pd.Series(np.arange(len(contents)))
        self._never = len(contents)
        self._next_rows = iter(rows.groupby(contents).shift(-1, fill_value=self._never).to_numpy())
        self._next = self._never  # of the content that has just missed
        self._needed: dict[int, int] = {}
        self._heap: list[tuple[int, int]] = []

    def hit(self, content: int, count: float) -> None:
        self._next = int(next(self._next_rows))
        self.admit(content)

    def miss(self, content: int, size: float, crowded: bool) -> bool:
        self._next = int(next(self._next_rows))
        return self._next < (-self._heap[0][0] if crowded else self._never)

    def evict(self) -> int:
        content = heapq.heappop(self._heap)[1]
        del self._needed[content]
        return content

    def admit(self, content: int) -> None:
        self._needed[content] = self._next
        heapq.heappush(self._heap, (-self._next, content))
        # A hit leaves an entry for a row that is past. Those never surface, but they pile up.
        if len(self._heap) > 2 * len(self._needed):
            self._heap = [(-row, held) for held, row in self._needed.items()]
            heapq.heapify(self._heap)


class Reactive:
    """Each node runs its own rule on its own users' requests, whoever serves them."""

    def __init__(self, setting: Setting, rules: list[Rule]) -> None:
        self.accounts = Accounts(setting)
        self.storage = np.zeros((setting.nodes, len(setting.sizes)), bool)
        self._rules, self._room, self._used = rules, setting.room, [0.0] * setting.nodes
        self._sizes: list[dict[int, float]] = [{} for _ in rules]  # as they were admitted

    def serve(self, requests: Requests, links: Links) -> None:
        held, kept = np.zeros((2, *links.reach.shape), bool)
        columns = (requests.home, requests.content, requests.weight, requests.size)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for row, (node, content, count, size) in enumerate(rows):
            held[row] = self.storage[:, content]
            rule = self._rules[node]
            if content in self._sizes[node]:
                rule.hit(content, count)
            elif size <= self._room and rule.miss(
                content, size, self._used[node] + size > self._room
            ):
                self._admit(node, content, size)
                kept[row, node] = True
        self.accounts.deliver(requests, links, held, kept)

    def _admit(self, node: int, content: int, size: float) -> None:
        rule, sizes = self._rules[node], self._sizes[node]
        self._used[node] += size
        while sizes and self._used[node] > self._room:
            victim = rule.evict()
            self.storage[node, victim] = False
            self._used[node] -= sizes.pop(victim)
        rule.admit(content)
        sizes[content] = size
        self.storage[node, content] = True


class LazyLru:
    """Lazy q-LRU, after Leonardi and Neglia (2018).

    If no node in the user's reach has the content, each admits it with probability q. A hit
    refreshes a copy only if it is the only one in reach, so copies that add nothing age and leave.
    """

    def __init__(self, setting: Setting, q: float, seed: int) -> None:
        self.accounts, self.q = Accounts(setting), q
        self._caches: list[OrderedDict[int, float]] = [OrderedDict() for _ in range(setting.nodes)]
        self._room, self._used = setting.room, [0.0] * setting.nodes
        self._draw = random.Random(seed).random

    def serve(self, requests: Requests, links: Links) -> None:
        held, kept = np.zeros((2, *links.reach.shape), bool)
        reachable = np.nonzero(links.reach)[1].tolist()
        runs = pairwise([0, *links.reach.sum(axis=1).cumsum().tolist()])
        columns = (requests.content, requests.weight, requests.size)
        rows = zip(runs, *(column.tolist() for column in columns), strict=True)
        for row, ((begin, end), content, count, size) in enumerate(rows):
            nodes = reachable[begin:end]
            holders = [node for node in nodes if content in self._caches[node]]
            for node in holders:
                held[row, node] = True
            if len(holders) == 1:
                self._caches[holders[0]].move_to_end(content)
            elif not holders and size <= self._room:
                for node in nodes:
                    if self._draw() >= (1 - self.q) ** count:
                        self._admit(node, content, size)
                        kept[row, node] = True
        self.accounts.deliver(requests, links, held, kept)

    def _admit(self, node: int, content: int, size: float) -> None:
        cache = self._caches[node]
        self._used[node] += size
        while cache and self._used[node] > self._room:
            self._used[node] -= cache.popitem(last=False)[1]
        cache[content] = size
