"""Policies that plan each period from the earlier ones: Algorithm 1 of Jiang et al., and MPC."""

from abc import ABC, abstractmethod

import numpy as np

from femcache.models import State
from femcache.placement.knapsack.slot import settle
from femcache.placement.replaying.accounts import Accounts, Setting
from femcache.placement.replaying.network import Links
from femcache.placement.replaying.policies.game_classes import GameClasses
from femcache.placement.replaying.stream import Requests, requests_per_period

_FORGOTTEN = 0.05  # a faded count below this is dropped, which keeps the work bounded


class Periodic(ABC):
    """Each node counts its own users' requests, and old counts fade by 1/`memory` a period."""

    def __init__(self, setting: Setting, memory: float) -> None:
        self.setting, self.accounts = setting, Accounts(setting)
        self.storage = np.zeros((setting.nodes, len(setting.sizes)))
        self._counts = np.zeros(self.storage.shape)
        self._keep = 1 - 1 / memory
        self._periods = 0.0  # how many the counts stand for
        self._remembered = np.zeros(0, int)
        self._pending: list[Requests] = []
        self._slot = -1

    @abstractmethod
    def plan(self, period: int, requested: np.ndarray) -> None:
        """Begin a period, given the contents that were requested in the last."""

    def place(self, period: int, slot: int) -> None:  # noqa: B027
        """Begin a slot."""

    def serve(self, requests: Requests, links: Links) -> None:
        held = np.empty(links.reach.shape)
        for wanted, rows in requests.by_slot():
            while self._slot < wanted:
                self._slot += 1
                period, slot = divmod(self._slot, self.setting.slots)
                if period and not slot:
                    self.plan(period, self._learn())
                if period:
                    self.place(period, slot)
            held[rows] = self.storage[:, requests.content[rows]].T
            self._pending.append(requests.rows(rows))
        self.accounts.deliver(requests, links, held)

    def _learn(self) -> np.ndarray:
        """Take in the period that has ended, and return its contents."""
        past, self._pending = self._pending, []
        requested = np.unique(np.concatenate([np.zeros(0, int), *(rows.content for rows in past)]))
        if self._keep < 1:
            faded = self._keep * self._counts[:, self._remembered]
            faded[faded < _FORGOTTEN] = 0.0
            self._counts[:, self._remembered] = faded
            self._remembered = np.union1d(self._remembered[faded.any(axis=0)], requested)
        for rows in past:
            np.add.at(self._counts, (rows.home, rows.content), rows.weight)
        self._periods = self._keep * self._periods + 1
        return requested


class MostPopular(Periodic):
    """Each period, a node holds the whole contents with the highest counts, as far as they fit."""

    def __init__(self, setting: Setting, memory: float) -> None:
        super().__init__(setting, memory)
        self._held = np.zeros(0, int)

    def plan(self, period: int, requested: np.ndarray) -> None:
        # Only a request can lift a content above those that are held.
        contents = np.union1d(self._held, requested)
        sizes, before = self.setting.sizes[contents], self.storage[:, contents]
        counts = self._counts[:, contents]
        order = np.lexsort((-before, -counts))  # a tie is not worth a download
        wanted = np.take_along_axis(counts + before > 0, order, axis=1)
        after = np.empty(before.shape)
        np.put_along_axis(after, order, _pack(sizes[order], wanted, self.setting.room), axis=1)
        self.accounts.download_whole(period, sizes * (after > before))
        self.storage[:, contents] = after
        self._held = contents[after.any(axis=0)]


def _pack(sizes: np.ndarray, wanted: np.ndarray, room: float) -> np.ndarray:
    """Take the wanted items of each row in turn, passing over those that no longer fit."""
    taken, left = np.zeros_like(wanted), np.full((len(sizes), 1), room)
    while (wanted := wanted & ~taken & (sizes <= left)).any():
        taken |= wanted & ((sizes * wanted).cumsum(axis=1) <= left)
        left = room - (sizes * taken).sum(axis=1, keepdims=True)
    return taken


class MeanField(Periodic):
    """Each slot, a node solves a knapsack over what its contents' games would download."""

    def __init__(self, setting: Setting, memory: float, games: GameClasses) -> None:
        super().__init__(setting, memory)
        self.games = games
        self._contents = np.zeros(0, int)

    def plan(self, period: int, requested: np.ndarray) -> None:
        stored = self._contents[self.storage[:, self._contents].any(axis=0)]
        contents = np.union1d(stored, self._remembered)
        storage, rate = self.storage[:, contents], self._counts[:, contents] / self._periods
        most = requests_per_period(self.setting.fitting[contents.max(initial=0)])
        rate /= np.maximum(rate.sum(axis=1, keepdims=True) / most, 1.0)
        game, scale = self.games.classify(rate, storage.mean(axis=0))
        model = self.setting.model.model_copy(update={"requests": rate})
        base, gain = model.drift(State(channel=1.0, popularity=1.0, storage=storage))
        # Most contents are absent and would not outrun their discard, so they need no slot's time.
        rises = base + gain * self.games.tables.most_control_when_empty()[game] > 0
        moves = ((storage > 0) | rises).any(axis=0)
        self._contents, self._sizes = contents[moves], self.setting.sizes[contents[moves]]
        self._game, self._drift = game[:, moves], (base[:, moves], gain)
        self._scale = scale[:, moves] * self._sizes

    def place(self, period: int, slot: int) -> None:
        if not self._contents.size:
            return
        storage, duration = self.storage[:, self._contents], 1 / self.setting.slots
        offer = self.games.tables.offer(slot, self._game, storage, duration, self._drift)
        offer = offer._replace(worth=offer.worth * self._scale)
        storage, control = settle(offer, storage, self._sizes, self.setting.capacity)
        self.storage[:, self._contents] = storage
        self.accounts.download(period, self._sizes, control, duration)
