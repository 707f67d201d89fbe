"""One accounting for every policy: equations (7), (9) and (11) of Jiang et al."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from femcache.models import Array
from femcache.placement.replaying.fog_model import Fog
from femcache.placement.replaying.network import Layout, Links, choose_server
from femcache.placement.replaying.stream import Requests

_SUMS = ("hits", "local", "neighbour", "cloud", "delay", "load", "downloaded", "traffic")
_BYTES = ("bytes", "byte_hits")


class Setting(NamedTuple):
    """What all policies of a replay share. Sizes are in the unit of the capacity."""

    model: Fog
    layout: Layout
    sizes: np.ndarray
    """Of each content, at its first request."""
    fitting: np.ndarray
    """For each content, how many a node holds, as far as is known when that content appears."""
    capacity: float
    unit: float
    """The data in one unit of the capacity: `model.file_size`, or 1 if the log has sizes."""
    sized: bool
    """Whether the log or the case gives any size."""
    regional: bool
    """Whether the log decides which node a request comes to."""
    nodes: int
    slots: int
    periods: int
    memory: float
    goal: str

    @property
    def room(self) -> float:
        """The capacity, with the margin that lets whole contents of 0.1 and 0.2 fit into 0.3."""
        return self.capacity + min(1e-10 * self.capacity, 0.5)


class Accounts:
    """One policy's sums, by period."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._model = setting, setting.model
        self._files = setting.unit / setting.model.file_size  # in one unit of size
        names = _SUMS + _BYTES * setting.sized
        self._sums = {name: np.zeros(setting.periods) for name in names}

    def deliver(
        self, requests: Requests, links: Links, held: np.ndarray, kept: np.ndarray | None = None
    ) -> None:
        """Serve requests. The arrays have a row for each request, and a column for each node.

        Args:
            held: The fraction of the content that the node has as the request comes.
            kept: Whether the node then stores the whole content.
        """
        setting, rows, home = self._setting, np.arange(len(held)), requests.home
        has = (held >= self._model.threshold) & (held > 0)
        server = choose_server(has, links, home)
        stored, files = held[rows, server].astype(float), self._files * requests.size
        delay, load = self._model.delivery(links.rates[rows, server], stored)
        period, count, away = requests.slot // setting.slots, requests.weight, server != home
        # A node that fetched a content for a user has no need to fetch it again to keep it.
        reused = 0 if kept is None else (kept[rows, home] & ~away) * np.minimum(count, 1)
        self._add(
            period,
            hits=count * stored,
            local=count * has[rows, home],
            neighbour=count * away,
            cloud=count * ~has[rows, server],
            delay=count * files * delay,
            load=count * files * load,
            traffic=(count - reused) * files * load,
        )
        if setting.sized:
            data = count * requests.size * setting.unit
            self._add(period, bytes=data, byte_hits=data * stored)
        if kept is not None:
            self.download_whole(period, requests.size * kept.sum(axis=1))

    def download(self, period: Array, size: Array, control: Array, duration: float) -> None:
        """Charge downloads at a rate of `control`, by the model's own cost."""
        data = size * control * duration * self._setting.unit
        load = size * self._files * self._model.download_load(control) * duration
        self._add(period, load=load, downloaded=data, traffic=data)

    def download_whole(self, period: Array, size: Array) -> None:
        """Charge for whole contents what the game pays to fetch them at its greatest rate."""
        _, rate = self._model.control_range()
        self.download(period, size, rate, 1 / rate)

    def columns(self) -> dict[str, np.ndarray]:
        delay, load = self._sums["delay"], self._sums["load"]
        cost = self._model.delay_weight * delay + self._model.load_weight * load
        return {"cost": cost, **self._sums}

    def _add(self, period: Array, **amounts: Array) -> None:
        for name, amount in amounts.items():
            if np.ndim(period):
                self._sums[name] += np.bincount(period, amount, self._setting.periods)
            else:
                self._sums[name][period] += np.sum(amount)


class Policy(ABC):
    """The caches of all nodes, under one rule."""

    converged: Collection[bool] = ()
    """For each game that it has played, whether that converged."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.accounts = setting, Accounts(setting)

    @abstractmethod
    def serve(self, requests: Requests, links: Links) -> None:
        """Take the next requests, and charge for them."""
