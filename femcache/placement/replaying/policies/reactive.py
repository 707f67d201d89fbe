"""Caches of whole contents that change only upon a request."""

import random
from collections import OrderedDict
from itertools import pairwise

import numpy as np

from femcache.placement.replaying.accounts import Accounts, Setting
from femcache.placement.replaying.network import Links
from femcache.placement.replaying.policies.rules import Rule
from femcache.placement.replaying.stream import Requests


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
