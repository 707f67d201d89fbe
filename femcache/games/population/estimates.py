"""What a sample of interacting nodes says, and how surely."""

import math
from typing import NamedTuple, Self

import numpy as np

from femcache.models import Array, Mean
from femcache.results import Solution


class Estimate(NamedTuple):
    """A mean from a simulation, with its error.

    Attributes:
        mean: The mean.
        stderr: Its standard error, which is NaN for a single sample.
    """

    mean: float
    stderr: float

    @classmethod
    def of(cls, samples: Array) -> Self:
        """Estimate a mean.

        Args:
            samples: Independent samples.

        Returns:
            Their mean and its standard error.
        """
        count = np.size(samples)
        spread = np.std(samples, ddof=1) if count > 1 else math.nan
        return cls(float(np.mean(samples)), float(spread / math.sqrt(count)))


def run_mean(quantity: Array) -> Array:
    """The mean over each run's nodes, which lie along the last axis."""
    return np.atleast_1d(quantity).mean(axis=-1, keepdims=True)


def section_mean(nodes: int) -> Mean:
    """The mean over each node's section, one of about √nodes parts of the population."""
    sections = min(nodes, max(16, math.isqrt(nodes)))
    edges = np.arange(sections + 1) * nodes // sections
    sizes = np.diff(edges)

    def mean(quantity: Array) -> Array:
        if np.size(quantity) == 1:
            return quantity
        return np.repeat(np.add.reduceat(quantity, edges[:-1], axis=-1) / sizes, sizes, axis=-1)

    return mean


def estimate_cost(costs: np.ndarray) -> Estimate:
    """The mean of `costs[0]`, by run and node. A single run needs `costs[1]` as well.

    Nodes share their aggregates, so their costs are not independent. Runs are. Within one run, so
    are sections that each face their own aggregates, at which nodes pay `costs[1]`. How much that
    changes the spread between sections corrects the error of independent nodes.
    """
    _, runs, nodes = costs.shape
    if runs > 1:
        return Estimate.of(costs[0].mean(axis=-1))
    mean, stderr = Estimate.of(costs[0])
    together, apart = (np.std(section_mean(nodes)(each)) for each in costs)
    return Estimate(mean, float(stderr * apart / together) if together else stderr)


def histogram(solution: Solution, axis: str, values: np.ndarray) -> np.ndarray:
    """The share of nodes in each of some equal bins over an axis's range."""
    bins = int(np.clip(math.sqrt(values.size), 8, 40))
    low, high = solution.case.states.ranges[axis]
    return np.asarray(np.histogram(np.clip(values, low, high), bins, (low, high))[0] / values.size)


def density_distance(solution: Solution, axis: str, time: float, values: np.ndarray) -> float:
    """The Wasserstein-1 distance of nodes from the solved marginal, as a share of the range.

    Unlike a histogram it needs no bins, and mass that piles up at a wall does not upset it.
    """
    borders, below = solution._cumulative(axis, time)
    low, high = solution.case.states.meshed[axis].range
    probes = low + (high - low) * (np.arange(2048) + 0.5) / 2048
    wanted = np.interp(probes, borders, below)
    found = (np.searchsorted(run, probes) / len(run) for run in np.sort(values))
    return float(np.mean([np.abs(each - wanted).mean() for each in found]))
