"""Taking the moments of a population, which every scheme hands over as weighted points."""

from mpi4py import MPI

import numpy as np

from femcache.problem.agent import Array, Population, Position
from femcache.problem.definition import Problem
from femcache.problem.general import Policy
from femcache.solver.separable import terms_of

_LEAST_SHARE = 0.02  # of the oscillations: more biases a small mean, less lets it near 0


def total(comm: MPI.Intracomm, terms: Array) -> float:
    """The sum of an array over all ranks."""
    part = float(np.sum(terms))
    return part if comm.size == 1 else float(comm.allreduce(part))


def population(
    problem: Problem,
    comm: MPI.Intracomm,
    time: Array,
    state: Position,
    control: Array,
    masses: np.ndarray,
    signed: bool = False,
) -> Population:
    """The agents at the points of a quadrature rule, which the ranks share.

    Args:
        masses: The density times the rule's weights. With three dimensions, the first runs over
            instants, and each has its own means.
        signed: Whether some masses may be negative. The means are then kept to what they can be.
    """

    def summed(terms: Array) -> Array:
        if masses.ndim < 3:
            return total(comm, terms)
        sums = terms.sum(axis=(1, 2), keepdims=True)
        comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def mean(quantity: Array) -> Array:
        if signed or not (terms := terms_of(quantity)):
            return summed(masses * quantity)
        return summed(sum(line * along(plane) for line, plane in terms))

    def along(plane: np.ndarray) -> np.ndarray:
        return by_layer * plane if plane.shape[-1] == 1 else masses @ np.swapaxes(plane, -1, -2)

    def signed_mean(quantity: Array) -> Array:
        """Where oscillations of the density swamp a mean, it keeps a share of their size."""
        parts = (masses * np.maximum(sign * np.asarray(quantity), 0.0) for sign in (1, -1))
        rising, falling = (max(summed(p), _LEAST_SHARE * summed(np.abs(p))) for p in parts)
        return rising - falling

    by_layer = masses.sum(axis=-1, keepdims=True)
    own = state if isinstance(control, Policy) else {"control": control, **state}
    means = {name: mean(x) for name, x in own.items()}
    if signed:
        bounds = problem.bounds(time)
        means = {name: min(max(x, bounds[name][0]), bounds[name][1]) for name, x in means.items()}
    return Population(time, state, control, mean, signed_mean if signed else mean, means)
