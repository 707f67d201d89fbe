"""Caches of whole contents that admit every miss, and differ in what they evict."""

import heapq
import itertools
from abc import ABC, abstractmethod
from collections import OrderedDict, deque

import numpy as np

from femcache.placement.replaying.accounts import Accounts, Setting
from femcache.placement.replaying.stream import Requests


class Rule(ABC):
    """The order in which one node evicts."""

    @abstractmethod
    def admit(self, content: int) -> None: ...

    @abstractmethod
    def evict(self) -> int: ...

    def hit(self, content: int, count: float) -> None:  # noqa: B027
        """Note requests for a content that is held."""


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


class Reactive:
    """Each node runs its own rule on its own users' requests, whoever serves them."""

    def __init__(self, setting: Setting, rules: list[Rule]) -> None:
        self.accounts = Accounts(setting)
        self.storage = np.zeros((setting.nodes, len(setting.sizes)), bool)
        self._rules, self._sizes = rules, setting.sizes.tolist()
        self._room, self._used = setting.room, [0.0] * setting.nodes

    def serve(self, requests: Requests, rates: np.ndarray) -> None:
        held, admitted = np.empty(rates.shape), np.zeros(len(rates), bool)
        columns = (requests.home.tolist(), requests.content.tolist(), requests.weight.tolist())
        for row, (node, content, count) in enumerate(zip(*columns, strict=True)):
            held[row] = self.storage[:, content]
            if self.storage[node, content]:
                self._rules[node].hit(content, count)
            elif self._sizes[content] <= self._room:
                self._admit(node, content)
                admitted[row] = True
        self.accounts.deliver(requests, rates, held, admitted)

    def _admit(self, node: int, content: int) -> None:
        rule = self._rules[node]
        self._used[node] += self._sizes[content]
        while self._used[node] > self._room:
            victim = rule.evict()
            self.storage[node, victim] = False
            self._used[node] -= self._sizes[victim]
        rule.admit(content)
        self.storage[node, content] = True
