"""Masses at a scheme's nodes, as a population to measure."""

from mpi4py import MPI

import numpy as np

from femcache.fem.explicit.scheme import Scheme
from femcache.fem.explicit.separable import separable_state, terms_of
from femcache.models import Array, State
from femcache.models.rules.population import Population
from femcache.models.rules.terms import Rules


def nodal_population(scheme: Scheme, time: Array, masses: np.ndarray, control: Array) -> Population:
    """The population at one instant, or at one for each index of a first axis.

    Args:
        control: A number, or an array like `masses` that may have the walls' rows too.
    """
    layers, by_layer = scheme.shape[0], masses.sum(axis=-1, keepdims=True)

    def total(terms: np.ndarray) -> np.ndarray:
        sums = terms.sum(axis=(-2, -1), keepdims=True)
        scheme.comm.Allreduce(MPI.IN_PLACE, sums)
        return np.asarray(sums)

    def along(plane: np.ndarray) -> np.ndarray:
        return by_layer * plane if plane.shape[-1] == 1 else masses @ np.swapaxes(plane, -1, -2)

    def mean(quantity: Array) -> np.ndarray:
        if terms := terms_of(quantity):
            return total(np.asarray(sum(line * along(plane) for line, plane in terms)))
        return total(masses * quantity)

    surplus: Array = 0.0
    if np.ndim(control) and control.shape[-2] > layers:  # these rows are 0 on ranks without a wall
        surplus = total(masses[..., [0, -1], :] * control[..., [layers + 1, layers + 3], :])
        control = control[..., :layers, :]
    state = separable_state(scheme.state)
    means = {"control": mean(control)} | dict(zip(State._fields, map(mean, state), strict=True))
    return Population(time, state, control, mean, means, surplus=surplus)


def reflection_rates(scheme: Scheme, rules: Rules) -> np.ndarray:
    """For a unit mass in each of a lattice's layers, the rate of `DiscreteGame.reflection`."""
    storage = scheme.state.storage
    diffusion = rules.motions["storage"](storage)[1] ** 2 / 2
    return np.asarray(
        np.isin(storage, scheme.axes["storage"][[0, -1]]) * diffusion / scheme.weights[0]
    )
