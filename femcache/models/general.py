"""The interface for stating any game: an agent with its own axes, controls, fields and jumps."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from femcache.models.schedule import Parameters
from femcache.problem.formulas import Crowd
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


class Agent(Parameters):
    """A game as its paper states it. Its fields are the keys of the `[model]` table.

    The case's `[states]` name its axes. `state` has an attribute for each of those, and `control`
    one for each control. `crowd` maps every axis, control and aggregate to its mean. All arrive as
    arrays, as does `self.time`, so write formulas with operators and NumPy's elementwise functions.
    """

    @abstractmethod
    def controls(self) -> dict[str, tuple[Array, Array]]:
        """Name the controls.

        Returns:
            The least and the greatest value of each, for one to three names.
        """

    @abstractmethod
    def drift(self, state: Any, control: Any, crowd: Crowd) -> dict[str, Array]:
        """State how the continuous axes move.

        Args:
            state: Where the agents are.
            control: What they do.
            crowd: The population's means.

        Returns:
            The drift by axis. An axis that is left out has none.

        Example:
            return {"queue": self.arrivals - np.log2(1 + control.power * state.channel**2)}
        """

    @abstractmethod
    def costs(self, state: Any, control: Any, crowd: Crowd) -> dict[str, Array]:
        """State the running cost. It need not be convex in the controls.

        Args:
            state, control, crowd: As for `drift`.

        Returns:
            Costs per unit of time, under names of your choice. They are added up.
        """

    def volatility(self, state: Any) -> dict[str, Array]:
        """State the strength of the noise, which is independent from axis to axis.

        Args:
            state: As for `drift`.

        Returns:
            The volatility by axis, in Itô's sense; by default none.
        """
        return {}

    def terminal_cost(self, state: Any, crowd: Crowd) -> Array:
        """State what an agent pays at the horizon.

        Args:
            state, crowd: As for `drift`.

        Returns:
            The cost; by default 0.
        """
        return 0.0

    def switches(self, state: Any, control: Any, crowd: Crowd) -> dict[tuple[float, float], Array]:
        """State how agents switch between the values of the discrete axis.

        Args:
            state, control, crowd: As for `drift`.

        Returns:
            The rate for each pair (from, to). By default none, so each value is a population.

        Example:
            return {(0, 1): self.ageing, (1, 0): control.refresh}
        """
        return {}

    def jumps(self, state: Any, control: Any, crowd: Crowd) -> dict[str, Jump]:
        """State how the state jumps. A rate may read the controls, and where a jump ends may not.

        Args:
            state, control, crowd: As for `drift`.

        Returns:
            A `Jump` for each name of your choice; by default none.
        """
        return {}

    def exit_cost(self, state: Any, crowd: Crowd) -> Array:
        """State what an agent pays when a wall absorbs it.

        Args:
            state, crowd: As for `drift`.

        Returns:
            The cost; by default 0.
        """
        return 0.0

    def initial_density(self, state: Any) -> Array:
        """State the joint density at time 0, in place of the axes' `initial`.

        Args:
            state: As for `drift`.

        Returns:
            The density, up to a factor. By default None, which leaves it to the case.
        """
        return None

    def policies(self, state: Any, crowd: Crowd) -> dict[str, dict[str, Array]]:
        """State rules to compare the equilibrium with, for `game.policy` and for `play`.

        Args:
            state, crowd: As for `drift`.

        Returns:
            For each rule's name, the value of every control. That is clipped to its range.

        Example:
            return {"top-up": {"download": 1 - state.storage}}
        """
        return {}

    def aggregates(self, state: Any, control: Any) -> dict[str, Array]:
        """State what else the methods can read from `crowd`. This may take `crowd` too.

        Args:
            state, control: As for `drift`.

        Returns:
            By name, quantities to take the means of, and fields: a `Density`, a `Conditional` or a
            `Nonlocal`. By default none.
        """
        return {}
