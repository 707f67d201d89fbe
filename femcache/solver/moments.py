"""Taking the moments of a population, which every scheme hands over as weighted points."""

from mpi4py import MPI

import numpy as np

from femcache.problem.definition import Problem
from femcache.problem.formulas import Position
from femcache.problem.graph import Array
from femcache.problem.population import Policy, Population, Ranks

_LEAST_SHARE = 0.02  # of the oscillations: more biases a small mean, less lets it near 0


def total(comm: MPI.Intracomm, terms: Array) -> float:
    """The sum of an array over all ranks."""
    part = float(np.sum(terms))
    return part if comm.size == 1 else float(comm.allreduce(part))


def ranks_of(comm: MPI.Intracomm) -> Ranks:
    def summed(part: np.ndarray) -> np.ndarray:
        comm.Allreduce(MPI.IN_PLACE, whole := np.array(part, order="C"))
        return whole

    return Ranks(comm.rank, comm.size, summed)


def population(
    problem: Problem,
    comm: MPI.Intracomm,
    time: float,
    state: Position,
    policy: Policy,
    masses: np.ndarray,
    signed: bool = False,
) -> Population:
    """The agents at the points of a quadrature rule, which the ranks share.

    Args:
        masses: The density times the rule's weights.
        signed: Whether some masses may be negative. The means are then kept to what they can be.
    """

    def mean(quantity: Array) -> float:
        return total(comm, masses * quantity)

    def signed_mean(quantity: Array) -> float:
        """Where oscillations of the density swamp a mean, it keeps a share of their size."""
        parts = (masses * np.maximum(sign * np.asarray(quantity), 0.0) for sign in (1, -1))
        rising, falling = (max(total(comm, x), _LEAST_SHARE * total(comm, abs(x))) for x in parts)
        return rising - falling

    ranges = problem.bounds(time) if problem.absorbs else problem.ranges
    means = {name: min(max(mean(x), ranges[name][0]), ranges[name][1]) for name, x in state.items()}
    return Population(time, state, policy, masses, mean, signed_mean if signed else mean, means)
