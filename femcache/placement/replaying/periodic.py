"""Policies that plan each period from the earlier ones: Algorithm 1 of Jiang et al., and MPC."""

import functools
import json
from abc import abstractmethod

import numpy as np

from femcache.case import Case, read_case
from femcache.models import State
from femcache.placement.knapsack import Tables, tabulate
from femcache.placement.replaying.accounts import Policy, Setting
from femcache.placement.replaying.fog_model import WarmSolve
from femcache.placement.replaying.network import Links
from femcache.placement.replaying.stream import Requests, requests_per_period
from femcache.placement.slot import settle
from femcache.results import Solution

# Requests in a period. Beyond the last, the control is at its limits and the value only scales.
_RATES = 2.0 ** np.arange(-5, 5)
_STARTS = np.array([0.0, 0.5, 1.0])  # centres of the population's storage as a period begins
_SPREAD = 0.15

_FORGOTTEN = 0.05  # a faded count below this is dropped, which keeps the work bounded


class Periodic(Policy):
    """Each node counts its own users' requests, and old counts fade by 1/`memory` a period."""

    def __init__(self, setting: Setting, memory: float) -> None:
        super().__init__(setting)
        self.storage = np.zeros((setting.nodes, len(setting.sizes)))
        self._counts = np.zeros(self.storage.shape)
        self._keep = 1 - 1 / memory
        self._periods = 0.0  # how many the counts stand for
        self._remembered = np.zeros(0, int)
        self._pending: list[Requests] = []
        self._slot = -1
        self._contents = np.zeros(0, int)  # those that the last plan gave any room

    @abstractmethod
    def plan(self, period: int, requested: np.ndarray) -> None:
        """Begin a period, given the contents that were requested in the last."""

    def place(self, period: int, slot: int) -> None:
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

    def plan(self, period: int, requested: np.ndarray) -> None:
        # Only a request can lift a content above those that are held.
        contents = np.union1d(self._contents, requested)
        sizes, before = self.setting.sizes[contents], self.storage[:, contents]
        counts = self._counts[:, contents]
        order = np.lexsort((-before, -counts))  # a tie is not worth a download
        wanted = np.take_along_axis(counts + before > 0, order, axis=1)
        after = np.empty(before.shape)
        np.put_along_axis(after, order, _pack(sizes[order], wanted, self.setting.room), axis=1)
        self.accounts.download_whole(period, sizes * (after > before))
        self.storage[:, contents] = after
        self._contents = contents[after.any(axis=0)]


def _pack(sizes: np.ndarray, wanted: np.ndarray, room: float) -> np.ndarray:
    """Take the wanted items of each row in turn, passing over those that no longer fit."""
    taken, left = np.zeros_like(wanted), np.full((len(sizes), 1), room)
    while (wanted := wanted & ~taken & (sizes <= left)).any():
        taken |= wanted & ((sizes * wanted).cumsum(axis=1) <= left)
        left = room - (sizes * taken).sum(axis=1, keepdims=True)
    return taken


class MeanField(Periodic):
    """Each slot, a node solves a knapsack over what its contents' games would download.

    A game stands for a rate of requests and, where neighbours matter, how much the network holds.
    """

    def __init__(self, setting: Setting, case: Case, solve: WarmSolve) -> None:
        super().__init__(setting, setting.memory)
        self._solve, self._times = solve, np.linspace(0.0, 1.0, setting.slots + 1)
        self._case = case if case.time.stationary else case.updated({"output.times": self._times})
        self._starts = _STARTS if setting.model.reach else _STARTS[:1]
        points = np.linspace(0.0, 1.0, case.states.storage.cells + 1)
        # The game after the last stays 0, for contents that are not worth solving.
        self._unsolved = len(self._starts) * len(_RATES)
        fields = np.zeros((2, self._unsolved + 1, setting.slots, len(points)))
        self._tables = Tables(points, *fields)
        self._loaded: dict[int, bool] = {}
        self.converged = self._loaded.values()

    def plan(self, period: int, requested: np.ndarray) -> None:
        stored = self._contents[self.storage[:, self._contents].any(axis=0)]
        contents = np.union1d(stored, self._remembered)
        storage, rate = self.storage[:, contents], self._counts[:, contents] / self._periods
        most = requests_per_period(self.setting.fitting[contents.max(initial=0)])
        rate /= np.maximum(rate.sum(axis=1, keepdims=True) / most, 1.0)
        game, scale = self._classify(rate, storage.mean(axis=0))
        model = self.setting.model.model_copy(update={"requests": rate})
        base, gain = model.drift(State(channel=1.0, popularity=1.0, storage=storage))
        # Most contents are absent and would not outrun their discard, so they need no slot's time.
        rises = base + gain * self._tables.controls[:, :, 0].max(axis=1)[game] > 0
        moves = ((storage > 0) | rises).any(axis=0)
        self._contents, self._sizes = contents[moves], self.setting.sizes[contents[moves]]
        self._game, self._drift = game[:, moves], (base[:, moves], gain)
        self._scale = scale[:, moves] * self._sizes

    def place(self, period: int, slot: int) -> None:
        if not self._contents.size:
            return
        storage, duration = self.storage[:, self._contents], 1 / self.setting.slots
        offer = self._tables.offer(slot, self._game, storage, duration, self._drift)
        offer = offer._replace(worth=offer.worth * self._scale)
        storage, control = settle(offer, storage, self._sizes, self.setting.capacity)
        self.storage[:, self._contents] = storage
        self.accounts.download(period, self._sizes, control, duration)

    def _classify(self, rate: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The game of each node and content, now solved, and the factor on that game's value."""
        level = np.searchsorted(_RATES / np.sqrt(2), rate) - 1
        start = np.abs(held[:, None] - self._starts).argmin(axis=1)
        game = np.where(level < 0, self._unsolved, start * len(_RATES) + level)
        for number in np.flatnonzero(np.bincount(game.ravel())[: self._unsolved]).tolist():
            if number not in self._loaded:
                self._load(number)
        return game, rate / _RATES[level]

    def _load(self, number: int) -> None:
        start, level = divmod(number, len(_RATES))
        initial = {"mean": self._starts[start], "std": _SPREAD}
        tables = self._case.updated({"states.storage.initial": initial}).tables()
        solution = _solved(self._solve, json.dumps(tables), level)
        points, controls, values = self._tables
        controls[number], values[number] = tabulate(solution, self._times, points)
        self._loaded[number] = solution.summary["converged"]


@functools.lru_cache(maxsize=2 * len(_STARTS) * len(_RATES))
def _solved(solve: WarmSolve, tables: str, level: int) -> Solution:
    """Each game starts from the one below it, so no answer depends on the order of asking."""
    case = read_case(json.loads(tables), {"model.requests": _RATES[level]})
    return solve(case, start=_solved(solve, tables, level - 1) if level else None)
