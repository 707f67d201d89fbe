"""Time levels that land on the times at which a model's parameters jump or bend."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np


def time_levels(horizon: float, steps: int, knots: Iterable[float]) -> np.ndarray:
    """Levels at most horizon / steps apart, evenly spaced from each knot to the next."""
    ends, least = [0.0], 1e-12 * horizon
    for knot in sorted(knots):
        if ends[-1] + least < knot < horizon - least:
            ends.append(knot)
    spans = (
        np.linspace(start, stop, int(np.ceil(steps * (stop - start) / horizon * (1 - 1e-9))) + 1)
        for start, stop in pairwise([*ends, horizon])
    )
    return np.concatenate([[0.0], *(span[1:] for span in spans)])
