"""Seeded random cases: long horizons, strong coupling, caches that fill or drain, and no noise."""

import numpy as np

from femcache import read_case


def random_case(seed, cells=(24, 96)):
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(random.uniform(low, high))

    def scale(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    name = ("udcn", "fran", "pricing", "lq")[seed % 4]
    model = {
        "udcn": {
            "backhaul": scale(0.5, 3),
            "discard_rate": between(0, 0.8),
            "storage_weight": between(0, 2),
            "terminal_weight": scale(0.5, 20),
            "neighbours": scale(1, 300),
            "sinr": scale(1, 100),
        },
        "fran": {
            "requests": scale(0.3, 15),
            "discard_base": between(0.02, 0.9),
            "threshold": between(0.2, 0.8),
            "sharpness": scale(3, 30),
            "neighbour_gain": scale(0.1, 2),
            "neighbour_share": between(0, 1.5),
            "fronthaul_rate": scale(1e7, 3e8),
            "quadratic_load": scale(2e7, 5e8),
        },
        "pricing": {
            "requests": scale(1, 40),
            "timeliness": between(0.9, 3),
            "threshold": between(0.3, 0.9),
            "sharpness": scale(3, 30),
            "price_slope": between(0, 1),
            "sharing_price": between(0, 2),
            "quadratic_cost": scale(0.2, 3),
            "sharing": bool(random.random() < 0.8),
        },
        "lq": {
            "control_cost": scale(0.3, 3),
            "congestion_cost": between(0, 5),
            "tracking_cost": scale(0.5, 20),
            "crowd_weight": between(-3, 0.95),
            "target": between(-0.3, 0.6),
        },
    }[name]
    dimension = random.choice([1, 2, 3], p=[0.7, 0.25, 0.05])
    overrides = {f"model.{key}": value for key, value in model.items()} | {
        "time.horizon": scale(0.3, 8),
        "states.storage.cells": int(random.integers(*cells)) // (1, 1, 2)[dimension - 1],
        "states.storage.volatility": 0.0 if random.random() < 0.6 else scale(0.01, 0.3),
        "states.storage.initial": {"mean": between(0.02, 0.98), "std": scale(0.01, 0.25)},
    }
    for axis in ("channel", "popularity")[3 - dimension :]:
        overrides[f"states.{axis}.cells"] = int(random.integers(6, 14))
        overrides[f"states.{axis}.reversion"] = scale(0.1, 10)
        overrides[f"states.{axis}.volatility"] = 0.0 if random.random() < 0.2 else scale(0.02, 0.4)
    if dimension == 1:
        overrides["states.popularity.value"] = between(0.03, 0.95)
    return read_case(f"{name}-{dimension}d", overrides)
