"""The agents of the packaged examples: caching games that a `Model` cannot state."""

from typing import Any

import numpy as np

from femcache.case.tables import parameter
from femcache.models.general import Agent
from femcache.problem.formulas import Crowd
from femcache.problem.graph import Array

type Named = dict[str, Array]
type Ranges = dict[str, tuple[Array, Array]]
type Rates = dict[tuple[float, float], Array]


class DayCycle(Agent):
    """Popularity follows the time of day, and the caches fill ahead of its peak."""

    swing: float = parameter("Height of the daily wave of popularity.", default=0.2)
    congestion: float = parameter("Price of the crowd's downloads.", default=0.5)

    def controls(self) -> Ranges:
        return {"download": (-3.0, 3.0)}

    def drift(self, state: Any, control: Any, crowd: Crowd) -> Named:
        usual = 0.5 - self.swing * np.cos(2 * np.pi * self.time)  # type: ignore[attr-defined]
        return {
            "popularity": 3 * (usual - state.popularity),
            "storage": control.download - 0.5 * state.storage,
        }

    def volatility(self, state: Any) -> Named:
        return {"popularity": 0.2}

    def costs(self, state: Any, control: Any, crowd: Crowd) -> Named:
        backhaul = control.download * (control.download / 2 + self.congestion * crowd["download"])
        return {"backhaul": backhaul, "misses": 4 * (state.popularity - state.storage) ** 2}


class FlashCrowd(Agent):
    """A cell's demand switches between calm (0) and a flash crowd (1)."""

    onset: float = parameter("Rate at which a flash crowd begins.", default=0.8)
    ending: float = parameter("Rate at which it ends.", default=2.0)
    overlap: float = parameter(
        "Share of the neighbours' storage that a cache relies on.", default=0.3
    )

    def controls(self) -> Ranges:
        return {"download": (-3.0, 3.0)}

    def drift(self, state: Any, control: Any, crowd: Crowd) -> Named:
        return {"storage": control.download - 0.5 * state.storage}

    def volatility(self, state: Any) -> Named:
        return {"storage": 0.1}

    def switches(self, state: Any, control: Any, crowd: Crowd) -> Rates:
        return {(0, 1): self.onset, (1, 0): self.ending}

    def costs(self, state: Any, control: Any, crowd: Crowd) -> Named:
        wanted = 0.3 + 0.6 * state.flash - self.overlap * crowd["storage"]
        return {
            "backhaul": control.download**2 / 2,
            "misses": (2 + 4 * state.flash) * (wanted - state.storage) ** 2,
        }


class TwoTiers(Agent):
    """Small cells (0) and macro cells (1) are two populations that lean on each other."""

    leaning: float = parameter(
        "Share of the other tier's storage that a cache relies on.", default=0.8
    )

    def controls(self) -> Ranges:
        return {"download": (-3.0, 3.0)}

    def drift(self, state: Any, control: Any, crowd: Crowd) -> Named:
        return {"storage": (1 + state.tier) * control.download - 0.5 * state.storage}

    def volatility(self, state: Any) -> Named:
        return {"storage": 0.1 + 0.05 * state.tier}

    def aggregates(self, state: Any, control: Any) -> Named:
        return {"small": (1 - state.tier) * state.storage, "macro": state.tier * state.storage}

    def costs(self, state: Any, control: Any, crowd: Crowd) -> Named:
        others = np.where(state.tier == 1, crowd["small"], crowd["macro"])
        backhaul = control.download * (control.download / 2 + 0.3 * crowd["download"])
        return {
            "backhaul": backhaul,
            "misses": 3 * (0.8 - self.leaning * others - state.storage) ** 2,
        }


class TwoContents(Agent):
    """Two contents share a cache and its backhaul. `taste` is the first one's share of demand."""

    crowding: float = parameter("Cost of filling more than the cache holds.", default=2.0)

    def controls(self) -> Ranges:
        return {"fetch_news": (-2.5, 2.5), "fetch_film": (-2.5, 2.5)}

    def drift(self, state: Any, control: Any, crowd: Crowd) -> Named:
        return {
            "taste": 2 * (0.6 - state.taste),
            "news": control.fetch_news - state.news,
            "film": control.fetch_film - 0.2 * state.film,
        }

    def volatility(self, state: Any) -> Named:
        return {"taste": 0.15}

    def costs(self, state: Any, control: Any, crowd: Crowd) -> Named:
        total, others = (
            control.fetch_news + control.fetch_film,
            crowd["fetch_news"] + crowd["fetch_film"],
        )
        return {
            "backhaul": (control.fetch_news**2 + control.fetch_film**2) / 2
            + total * (total / 4 + 0.3 * others),
            "misses": 2 * (state.taste - state.news) ** 2 + 2 * (1 - state.taste - state.film) ** 2,
            "space": self.crowding * (state.news + state.film - 0.8) ** 2,
        }


class Harvesting(Agent):
    """Four axes. One control fills the cache and drains a battery, and the other buys energy."""

    drain: float = parameter("Energy for each unit downloaded.", default=0.6)
    tariff: float = parameter(
        "Rise of the price of energy with the crowd's purchases.", default=0.5
    )

    def controls(self) -> Ranges:
        return {"download": (-2.5, 2.5), "buy": (-2.0, 2.0)}

    def drift(self, state: Any, control: Any, crowd: Crowd) -> Named:
        return {
            "channel": 1.0 - state.channel,
            "popularity": 2 * (0.6 - state.popularity),
            "storage": control.download - 0.5 * state.storage,
            "battery": control.buy - self.drain * control.download - 0.2 * (1.5 - state.channel),
        }

    def volatility(self, state: Any) -> Named:
        return {"channel": 0.2, "popularity": 0.15, "battery": 0.1}

    def costs(self, state: Any, control: Any, crowd: Crowd) -> Named:
        return {
            "backhaul": control.download**2 / 2,
            "energy": control.buy * (control.buy / 2 + self.tariff * crowd["buy"]),
            "misses": 3 * (state.popularity - 0.2 * crowd["storage"] - state.storage) ** 2,
        }

    def terminal_cost(self, state: Any, crowd: Crowd) -> Array:
        return (state.battery - 0.6) ** 2


class Delivery(Agent):
    """A cache sends its queue at Shannon's rate, and the others' power interferes."""

    arrivals: float = parameter("Rate at which requests join the queue.", default=0.8)
    interference: float = parameter(
        "Share of the crowd's received power that interferes.", default=0.4
    )

    def controls(self) -> Ranges:
        return {"power": (0.0, 2.0)}

    def aggregates(self, state: Any, control: Any) -> Named:
        return {"received": control.power * state.channel**2}

    def drift(self, state: Any, control: Any, crowd: Crowd) -> Named:
        sinr = control.power * state.channel**2 / (0.2 + self.interference * crowd["received"])
        return {"channel": 1.0 - state.channel, "queue": self.arrivals - np.log2(1 + sinr)}

    def volatility(self, state: Any) -> Named:
        return {"channel": 0.3, "queue": 0.3}

    def costs(self, state: Any, control: Any, crowd: Crowd) -> Named:
        return {"energy": control.power, "delay": 2 * state.queue**2}


class Freshness(Agent):
    """A copy goes stale (1) at random. It is refreshed at a chosen rate, which congestion slows."""

    ageing: float = parameter("Rate at which a copy goes stale.", default=1.5)

    def controls(self) -> Ranges:
        return {"refresh": (0.0, 4.0)}

    def drift(self, state: Any, control: Any, crowd: Crowd) -> Named:
        return {"popularity": 2 * (0.5 - state.popularity)}

    def volatility(self, state: Any) -> Named:
        return {"popularity": 0.3}

    def switches(self, state: Any, control: Any, crowd: Crowd) -> Rates:
        return {(0, 1): self.ageing, (1, 0): control.refresh / (1 + 0.5 * crowd["refresh"])}

    def costs(self, state: Any, control: Any, crowd: Crowd) -> Named:
        return {
            "backhaul": 0.2 * control.refresh**2,
            "staleness": 5 * state.popularity * state.stale,
        }
