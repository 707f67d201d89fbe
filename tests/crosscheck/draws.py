"""Seeded combinations of femcache's features, each as a small case."""

from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np

from femcache import read_case

OWN = Path(__file__).with_name("own_games.py")
COUNT = 200
AGENTS = range(COUNT, COUNT + 60)
"""The draws of agents, which follow those of models."""
FIELDS = range(AGENTS.stop, AGENTS.stop + 24)
"""Those of agents with fields, jumps, exits and policies."""

# The values of each feature, with their odds. The dear ones are rarer.
FEATURES = {
    "model": dict.fromkeys(["udcn", "fran", "pricing", "lq", "Battery", "Ageing"], 1),
    "scheme": {"lattice": 5, "galerkin-1": 2, "galerkin-2": 2, "simplices": 2},
    "discount": {False: 1, True: 1},
    "stationary": {False: 3, True: 2},
    "social": {False: 3, True: 2},
    "constrained": {False: 3, True: 2},
    "noise": {False: 1, True: 1},
    "catalogue": {"none": 6, "zipf": 1, "capacity": 1},
    "accuracy": {False: 3, True: 1},
    "axes": {1: 5, 2: 1},
}
AGENT_FEATURES = FEATURES | {
    "model": dict.fromkeys(["Shannon", "Bursty", "Steering", "Startup"], 1),
    "scheme": {"lattice": 3, "galerkin-1": 1, "galerkin-2": 1},
    "catalogue": {"none": 10, "listed": 1, "capacity": 1},
    "axes": {1: 3, 2: 1},
}
FIELD_FEATURES = AGENT_FEATURES | {
    "model": {"Overlapping": 2, "Evicted": 1, "Retiring": 1},
    "constrained": {False: 1},
    "policy": {False: 3, True: 1},
}
SCHEMES = {
    "lattice": {"solver.method": "lattice", "solver.degree": 1, "mesh.simplices": False},
    "galerkin-1": {"solver.method": "galerkin", "solver.degree": 1, "mesh.simplices": False},
    "galerkin-2": {"solver.method": "galerkin", "solver.degree": 2, "mesh.simplices": False},
    "simplices": {"solver.method": "galerkin", "solver.degree": 1, "mesh.simplices": True},
}


def pairs_of(features):
    return set(combinations(features.items(), 2))


def pairs_missing(count):
    """The pairs of features that are in none of the first so many draws."""
    values = [(name, value) for name, odds in FEATURES.items() for value in odds]
    pairs = {(a, b) for a, b in combinations(values, 2) if a[0] != b[0]}
    return pairs.difference(*(pairs_of(features_of(seed)) for seed in range(count)))


@cache
def features_of(seed):
    random = np.random.default_rng([seed, 0])
    # The last draws of models fill the gaps.
    missing = pairs_missing(seed) if COUNT - 10 <= seed < COUNT else None
    known = FIELD_FEATURES if seed in FIELDS else AGENT_FEATURES if seed in AGENTS else FEATURES
    while True:
        features = {
            name: list(odds)[
                random.choice(len(odds), p=np.divide([*odds.values()], sum(odds.values())))
            ]
            for name, odds in known.items()
        }
        if (not missing or missing & pairs_of(features)) and not is_refused(features):
            return features


def is_refused(features):
    capacity = features["catalogue"] == "capacity"
    return (
        (features["model"] == "Evicted" and features["scheme"] != "lattice")
        or (features["model"] == "Retiring" and (features["stationary"] or capacity))
        or (features.get("policy") and (features["social"] or capacity))
    )


def mesh_keys(scheme, axes):
    """The keys of a scheme, on 49 unknowns along storage and 13 along popularity."""
    degree = SCHEMES[scheme]["solver.degree"]
    cells = {"states.storage.cells": 48 // degree, "states.popularity.cells": 12 // degree}
    return SCHEMES[scheme] | dict(list(cells.items())[:axes])


def case_of(seed):
    features, random = features_of(seed), np.random.default_rng([seed, 1])

    def between(low, high):
        return float(random.uniform(low, high))

    name = features["model"]
    if seed >= COUNT:
        return agent_case(features, between)
    parameters = {
        "udcn": {"terminal_weight": between(1, 3), "neighbours": between(5, 60)},
        "fran": {"requests": between(1, 5), "sharpness": between(4, 10)},
        "pricing": {"requests": between(4, 15), "price_slope": between(0.1, 0.6)},
        "lq": {"congestion_cost": between(0, 1), "crowd_weight": between(-1, 0.7)}
        | {"popularity_weight": between(0, 0.8), "max_control": 1.5},
        "Battery": {"charging": between(0.2, 0.5), "reward": between(2, 6), "most": 2.0},
        "Ageing": {"congestion": between(0, 1.5), "churn": between(0, 1)},
    }[name]
    own, start = name[0].isupper(), between(0.25, 0.5)
    keys = {"model": {"name": f"{OWN}:{name}"}} if own else {}
    keys |= {f"model.{key}": value for key, value in parameters.items()}
    keys |= mesh_keys(features["scheme"], features["axes"]) | {
        "time.horizon": between(0.5, 1.5),
        "time.discount": between(0.2, 2) * features["discount"],
        "time.stationary": features["stationary"],
        "game.objective": "social" if features["social"] else "nash",
        "states.storage.range": [0.0, 1.0],
        "states.storage.walls": "constrain" if features["constrained"] else "reflect",
        "states.storage.volatility": between(0.05, 0.25) * features["noise"],
        "states.storage.initial": {"mean": start, "std": between(0.07, 0.12)},
        "solver.accuracy": 1e-2 if features["accuracy"] else None,
    }
    if features["axes"] == 2:
        keys["states.popularity.initial"] = {"mean": 0.4, "std": 0.12}
    if features["catalogue"] != "none":
        keys["catalogue.zipf"] = {"contents": 2, "exponent": between(0.3, 1)}
    if features["catalogue"] == "capacity":
        keys["catalogue.capacity"] = 2 * start * between(1.1, 1.4) * (1e8 if name == "fran" else 1)
    return read_case(f"{'udcn' if own else name}-{features['axes']}d", keys)


def agent_case(features, between):
    start, noise = between(0.25, 0.5), between(0.05, 0.25) * features["noise"]
    model = {"name": f"{OWN.with_name('own_agents.py')}:{features['model']}", "noise": noise}
    model |= {"weight": between(2, 6), "crowding": between(0, 1)}
    walls = "constrain" if features["constrained"] else "reflect"
    walls = [walls, "absorb"] if features["model"] == "Retiring" else walls
    states = {
        "popularity": {"range": [0, 1], "initial": {"mean": 0.4, "std": 0.12}},
        "storage": {"range": [0, 1], "initial": {"mean": start, "std": 0.1}, "walls": walls},
    }
    states |= {"popularity": {"value": 0.4}} if features["axes"] == 1 else {}
    if features["model"] == "Bursty":
        states["down"] = {"values": [0, 1], "initial": [0.8, 0.2]}
    keys = mesh_keys(features["scheme"], features["axes"]) | {
        "time.horizon": between(0.5, 1.5),
        "time.discount": between(0.2, 2) * features["discount"],
        "time.stationary": features["stationary"],
        "game.objective": "social" if features["social"] else "nash",
        "solver.accuracy": 1e-2 if features["accuracy"] else None,
        "game.policy": "follow" if features.get("policy") else None,
    }
    if features["catalogue"] != "none":
        keys["catalogue.contents"] = [{"id": "a"}, {"id": "b", "model": {"weight": between(1, 2)}}]
    if features["catalogue"] == "capacity":
        keys["catalogue.capacity"] = 2 * start * between(1.1, 1.4)
    return read_case({"model": model, "states": states}, keys)
