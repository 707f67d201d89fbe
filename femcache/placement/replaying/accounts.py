"""One accounting for every policy: equations (7), (9) and (11) of Jiang et al."""

from typing import NamedTuple

import numpy as np

from femcache.models import Array
from femcache.placement.replaying.fog_model import Fog
from femcache.placement.replaying.network import choose_server
from femcache.placement.replaying.stream import Requests

_SUMS = ("hits", "local", "neighbour", "cloud", "delay", "load", "downloaded", "traffic")


class Setting(NamedTuple):
    """What all policies of a replay share. Sizes and capacity are in units of `model.file_size`."""

    model: Fog
    sizes: np.ndarray
    capacity: float
    nodes: int
    slots: int
    periods: int
    rate_threshold: float

    @property
    def room(self) -> float:
        """The capacity, with the margin that lets whole contents of 0.1 and 0.2 fit into 0.3."""
        return self.capacity * (1 + 1e-10)


class Accounts:
    """One policy's sums, by period."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._model = setting, setting.model
        self._sums = {name: np.zeros(setting.periods) for name in _SUMS}

    def deliver(
        self, requests: Requests, rates: np.ndarray, held: np.ndarray, admitted: Array
    ) -> None:
        """Serve requests. For each, `rates` and `held` give every node's link and cached fraction.

        `admitted` marks the requests upon which the home node stores the content.
        """
        setting, rows, home = self._setting, np.arange(len(held)), requests.home
        has = (held >= self._model.threshold) & (held > 0)
        server = choose_server(has, rates, home, setting.rate_threshold)
        stored, size = held[rows, server], setting.sizes[requests.content]
        delay, load = self._model.delivery(rates[rows, server], stored)
        period, count, away = requests.slot // setting.slots, requests.weight, server != home
        self._add(
            period,
            hits=count * stored,
            local=count * has[rows, home],
            neighbour=count * away,
            cloud=count * ~has[rows, server],
            delay=count * size * delay,
            load=count * size * load,
            # A node that fetched a content for a user has no need to fetch it again to keep it.
            traffic=(count - (admitted & ~away) * np.minimum(count, 1)) * size * load,
        )
        self.download_whole(period, size * admitted)

    def download(self, period: Array, size: Array, control: Array, duration: float) -> None:
        """Charge downloads at a rate of `control`, by the model's own cost."""
        data = size * control * duration * self._model.file_size
        load = size * self._model.download_load(control) * duration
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
