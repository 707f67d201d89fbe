"""A population as a scheme hands it over to be measured."""

from collections.abc import Callable
from typing import NamedTuple

from femcache.models.base import Array, Crowd, Mean, State


class Population(NamedTuple):
    """Weighted nodes. Arrays may hold several instants, with one mean for each."""

    time: Array
    state: State
    control: Array
    mean: Mean
    means: dict[str, Array]
    """Those of the control and of the three axes."""
    slope: Array = 0.0
    """The value's derivative along storage, if the rules need it; 0 where a wall stops a node."""
    surplus: Array = 0.0
    """The mean cost of mixing two controls at a wall, beyond that of `control`."""
    signed_mean: Mean | None = None
    """For a density that can be negative: a mean that keeps a quantity's sign."""
    faced: Crowd | None = None
    """The aggregates that the nodes answered, if `slope` is given."""


type Measure = Callable[[Population], dict[str, Array]]
