"""The setting of the figures of Jiang et al., and statistics over seeds.

The paper gives the disc, the radio, 100 users and the costs; these are the defaults of a replay.
It has 0.1 requests a slot, here taken for each user over 100 slots a period. The 100 contents and
the 30 access points are ours.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from femcache.demand import zipf_requests
from femcache.placement import replay
from femcache.report import policy_style

CONTENTS, REQUESTS, NODES = 100, 1000, 30
# The paper estimates demand from the last period alone; the default averages ten.
PAPER, DEFAULT = "mean-field, memory 1", "mean-field"
_ROUGH = {"states.storage.cells": 16, "solver.tolerance": 0.02}

type Runs = dict[str, dict[str, np.ndarray]]
"""By policy and quantity, the amount for each request: seeds by periods."""


def simulate(
    small: bool,
    baselines: Sequence[str],
    *,
    exponent: float,
    capacity: float = 10,
    nodes: int = NODES,
    drift: float = 0.0,
    overrides: Mapping[str, Any] | None = None,
) -> Runs:
    """Replay the same demand on the same network for each policy, over some seeds."""
    seeds, periods = (2, 4) if small else (10, 20)
    case = {**(overrides or {}), **(_ROUGH if small else {})}
    rows: dict[str, list[dict[str, np.ndarray]]] = {}
    for seed in range(seeds):
        demand = zipf_requests(
            contents=CONTENTS,
            exponent=exponent,
            periods=periods,
            requests=REQUESTS,
            drift=drift,
            seed=seed,
        )
        run = partial(
            replay, demand, capacity, network={"nodes": nodes}, period=1, slots=10, seed=seed
        )
        paper = run("mean-field", overrides=case, memory=1)
        others = run([*baselines, DEFAULT], overrides=case)
        for name, sums in (others.policies | {PAPER: paper.policies["mean-field"]}).items():
            rows.setdefault(name, []).append(sums)
    return {
        name: {key: np.array([row[key] for row in each]) / REQUESTS for key in each[0]}
        for name, each in rows.items()
    }


def settled(values: np.ndarray) -> np.ndarray:
    """The mean over periods, without the first quarter, in which the empty caches fill."""
    return values[..., values.shape[-1] // 4 :].mean(axis=-1)


def saving(runs: Runs, policy: str, baseline: str, quantity: str = "cost") -> np.ndarray:
    """In per cent, seed by seed."""
    return 100 * (1 - settled(runs[policy][quantity]) / settled(runs[baseline][quantity]))


def interval(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over seeds (the first axis), and half the width of its 95% Student interval."""
    return values.mean(axis=0), stats.sem(values) * stats.t.ppf(0.975, len(values) - 1)


def stated(values: np.ndarray, digits: int = 1) -> str:
    mean, half = interval(values)
    return f"{mean:.{digits}f} ± {half:.{digits}f}"


def band(axes: Axes, x: Sequence[float] | np.ndarray, values: np.ndarray, policy: str) -> None:
    """A policy's curve with its interval; `values` is seeds by `x`."""
    style = policy_style(DEFAULT if policy == PAPER else policy)
    if policy == PAPER:
        style |= {"label": "mean field, memory 1", "linestyle": "--", "color": "0.4"}
    mean, half = interval(values)
    axes.plot(x, mean, linewidth=1, **style)
    axes.fill_between(x, mean - half, mean + half, color=style["color"], alpha=0.12, linewidth=0)
