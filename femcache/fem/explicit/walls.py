"""The mixture at the walls, in the form in which a node can follow it.

A crowd that leaves a wall bit by bit has no one control. Each node waits, and leaves at a rate.
"""

from collections.abc import Callable

import numpy as np

from femcache.fem.explicit.coefficients import BASE, GAIN, Coefficients
from femcache.fem.explicit.stepping import Stepper

_NOTICEABLE = 1e-3  # of the population, and of a drift


def wall_mixture(
    stepper: Stepper,
    drifts: Coefficients,
    controls: Callable[[int], np.ndarray],
    times: np.ndarray,
    masses: np.ndarray,
    cheapest: Callable[[int], np.ndarray],
) -> np.ndarray | None:
    """How nodes leave each wall, on every rank; nothing if hardly any of them mix.

    Args:
        controls: Those of each step, with the walls' rows.
        masses: At each of the `times`.
        cheapest: The control that costs least, given the index of a time.

    Returns:
        By time, wall, quantity and node of the wall: the integral so far of the rate of leaving,
        and the control while waiting.
    """
    scheme, comm = stepper.scheme, stepper.scheme.comm
    layers, plane = scheme.shape
    # The layer, the row of its drift, the inward direction, and whether this rank owns it.
    ends = ((0, layers, 1, comm.rank == 0), (-1, layers + 2, -1, comm.rank == comm.size - 1))
    walls = {side: end[:3] for side, end in enumerate(ends) if end[3]}
    held = np.zeros((len(times), 2, plane))
    for side, (layer, _, _) in walls.items():
        held[:, side] = masses[:, layer]
    held = comm.allreduce(held)
    if len(times) < 2 or held.sum(axis=2).max() < _NOTICEABLE:
        return None

    found, mixed = np.zeros((len(times), 2, 2, plane)), np.zeros_like(held)
    for step in range(stepper.steps):
        control, table = controls(step), drifts.table(step)
        # The part of the step that lies in the interval up to each time.
        spans = np.diff(times.clip(*stepper.levels[step : step + 2]), prepend=stepper.levels[step])
        into = np.flatnonzero(spans)
        for side, (layer, row, inward) in walls.items():
            speed = np.maximum(inward * control[row], 0.0)
            pure = inward * (table[BASE, layer] + table[GAIN, layer] * control[layer])
            left = spans[into, None] * speed / scheme.weights[0][layer]
            found[into, side, 0] += left
            mixed[into, side] += left * (pure < (1 - _NOTICEABLE) * speed)
    present = np.maximum(held[:-1], held[1:])
    if np.sum(present * -np.expm1(-comm.allreduce(mixed)[1:])) < _NOTICEABLE:
        return None
    found = found.cumsum(axis=0)
    for index in range(len(times)):
        control = cheapest(index)
        for side, (layer, _, _) in walls.items():
            found[index, side, 1] = control[layer]
    return np.asarray(comm.allreduce(found))
