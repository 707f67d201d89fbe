"""What an `Agent` states its fields and its jumps with."""

from collections.abc import Callable
from typing import Any

from femcache.problem.graph import Array


class StatedField:
    """An aggregate that varies along some axes. `crowd` has it at an agent's own state."""

    kind: str
    kernel: Callable[[Any, Any], Array] | None = None

    def __init__(self, quantity: Array, *axes: str) -> None:
        self.quantity, self.axes = quantity, axes


class Density(StatedField):
    """The population's density along some axes, for `Agent.aggregates`.

    Args:
        *axes: The names of up to two continuous axes, and of the discrete one.
        weight: What each agent counts for.

    Example:
        return {"here": Density("x", "y"), "flow": Density("x", "y", weight=control.speed)}
    """

    kind = "density"

    def __init__(self, *axes: str, weight: Array = 1.0) -> None:
        super().__init__(weight, *axes)


class Conditional(StatedField):
    """A quantity's mean among the agents at the same place on some axes, for `Agent.aggregates`.

    Args:
        quantity: What to take the mean of.
        *axes: As for `Density`.

    Example:
        return {"load": Conditional(control.download, "place")}
    """

    kind = "conditional"


class Nonlocal(StatedField):
    """The mean over the other agents of a kernel times a quantity, for `Agent.aggregates`.

    Args:
        quantity: That of the other agent.
        *axes: As for `Density`.
        kernel: A function of `here` and `there`, which have those axes as attributes. It is fastest
            if it reads the continuous ones only as differences, such as `here.x - there.x`.

    Example:
        def heard(here, there):
            return np.abs(here.place - there.place) < self.reach

        return {"nearby": Nonlocal(state.storage, "place", kernel=heard)}
    """

    kind = "nonlocal"

    def __init__(self, quantity: Array, *axes: str, kernel: Callable[[Any, Any], Array]) -> None:
        super().__init__(quantity, *axes)
        self.kernel = kernel


class Jump:
    """A sudden change of the state, for `Agent.jumps`.

    Args:
        rate: How often it happens, for each unit of time.
        **ends: The new value of some axes. The others stay. A value beyond a wall ends on it, and
            the agent leaves if that wall absorbs.

    Example:
        return {"refresh": Jump(control.attempts, age=0.0)}
    """

    def __init__(self, rate: Array, **ends: Array) -> None:
        self.rate, self.ends = rate, ends
