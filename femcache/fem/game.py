"""One case on one mesh: the map from assumed aggregates to those that the best answer makes."""

from collections import UserDict
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.explicit.coefficients import Aggregates
from femcache.fem.explicit.fpk import Flow, Fpk
from femcache.fem.explicit.history import Policy
from femcache.fem.explicit.hjb import Hjb
from femcache.fem.explicit.scheme import Scheme
from femcache.fem.explicit.stepping import Snapshots, Stepper
from femcache.fem.lattice.scheme import Lattice
from femcache.fem.plan import Plan, step_count
from femcache.mesh.spacing import axis_nodes
from femcache.models import Array, Model, State


class Response(NamedTuple):
    assumed: Aggregates
    cost: float
    flow: Flow


class _Watched(UserDict[str, Array]):
    """Aggregates that note which of them are read."""

    def __init__(self, aggregates: dict[str, Array]) -> None:
        super().__init__(aggregates)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return super().__getitem__(name)


class Game:
    """Use it in a `with closing(...)` block, which frees its PETSc objects.

    Args:
        poll: Called now and then on every rank; it may raise to stop the work.
        indicators: For each adaptively graded axis, where nodes are wanted.
    """

    def __init__(
        self,
        case: Case,
        model: Model,
        plan: Plan,
        comm: MPI.Intracomm,
        poll: Callable[[], None] = lambda: None,
        indicators: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.case, self.model, self._times = case, model, plan.times
        self.scheme = _create_scheme(case, comm, indicators or {})
        steps = step_count(case, model, self.scheme.reach)
        self.stepper = Stepper(self.scheme, case.time.horizon, steps, case.solver.petsc, poll)
        self.policy = Policy(self.stepper, model, plan.itemsize, plan.recompute)
        self._fpk = Fpk(self.stepper, model)
        layout = (plan.times, self.stepper.dt, steps, self.scheme.shape)
        self._values, self._masses = Snapshots(*layout), Snapshots(*layout)

    def close(self) -> None:
        self.stepper.destroy()
        self.scheme.destroy()

    def follow(self, controls: Callable[[int], np.ndarray]) -> Flow:
        """Move the population under any policy."""
        self._masses.reset()
        return self._fpk.sweep(controls, self._masses)

    def coupling(self) -> list[str]:
        """The aggregates that the costs read. The rest are outputs, with nothing to converge."""
        state = State(*(axis[0, 0] for axis in self.scheme.state))
        crowd = _Watched(self.model.aggregates(state, self.model.control_range()[0]))
        self.model.control_cost(state, crowd)
        self.model.state_costs(state, crowd)
        return [name for name in crowd if name in crowd.read] or ["storage"]

    def idle_aggregates(self) -> Aggregates:
        """The aggregates when every node takes the control nearest to 0."""
        low, high = self.model.control_range()
        control = np.full(self.scheme.shape, np.clip(0.0, low, high), self.policy.dtype)
        return self.follow(lambda _: control).aggregates

    def respond(self, assumed: Aggregates) -> Response:
        """One backward and one forward sweep."""
        self._values.reset()
        cost = self._total(self.policy.optimise(assumed, self._values) * self._fpk.initial)
        return Response(assumed, cost, self.follow(self.policy))

    def exploitability(self, controls: Callable[[int], np.ndarray], realised: Aggregates) -> float:
        """What a node gains by leaving `controls`, relative to the size of the best cost."""
        obeying, best = self.costs(controls, realised)
        return (obeying - best) / (abs(best) or 1.0)

    def costs(
        self, controls: Callable[[int], np.ndarray], faced: Aggregates
    ) -> tuple[float, float]:
        """The costs of obeying `controls` and of the best answer, both by the same scheme."""
        hjb, scratch = Hjb(self.stepper, self.model), np.zeros(self.scheme.shape, self.policy.dtype)

        def cost(policy: Callable[[int], np.ndarray], follow: bool) -> float:
            hjb.start(faced)
            hjb.sweep(reversed(range(self.stepper.steps)), policy, follow)
            return self._total(hjb.value * self._fpk.initial)

        return cost(controls, True), cost(lambda _: scratch, False)

    def final_storage(self) -> tuple[float, float]:
        """The mean and the standard deviation of storage at the end of the last forward sweep."""
        mass, storage = self._fpk.mass, self.scheme.state.storage
        mean = self._total(mass * storage)
        return mean, max(self._total(mass * (storage - mean) ** 2), 0.0) ** 0.5

    def fields(self, assumed: Aggregates) -> dict[str, np.ndarray]:
        """The owned value, control and density of the last response, at the plan's times.

        This ends the game's use: the history makes room, and the masses become densities in place.
        """
        hjb = self.policy.hjb
        del self.policy
        values, densities = self._values.fields, self._masses.fields
        densities /= np.multiply(*self.scheme.weights)
        crowd = resample(assumed, self.stepper.midpoints, self._times)
        controls = hjb.controls(self._times, values, crowd)
        return {"value": values, "control": controls, "density": densities}

    def _total(self, array: np.ndarray) -> float:
        return float(self.scheme.comm.allreduce(array.sum()))


def resample(aggregates: Aggregates, times: np.ndarray, wanted: np.ndarray) -> Aggregates:
    """Aggregates given at some times, at others."""
    return {name: np.interp(wanted, times, values) for name, values in aggregates.items()}


def _create_scheme(case: Case, comm: MPI.Intracomm, indicators: dict[str, np.ndarray]) -> Scheme:
    if case.mesh.unstructured:
        from femcache.fem.upwind.scheme import Simplicial

        return Simplicial(case, comm)
    meshed = case.states.meshed
    axes = {name: axis_nodes(axis, indicators.get(name)) for name, axis in meshed.items()}
    return Lattice(case.states, axes, comm)
