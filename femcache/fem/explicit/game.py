"""A game on a mesh whose storage transport is explicit."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.explicit.fpk import Fpk
from femcache.fem.explicit.history import ControlHistory
from femcache.fem.explicit.hjb import Hjb
from femcache.fem.explicit.scheme import Scheme
from femcache.fem.explicit.stepping import Snapshots, Stepper
from femcache.fem.explicit.walls import wall_mixture
from femcache.fem.game import Aggregates, DiscreteGame, Fields, Flow, Response, resample
from femcache.fem.plan import Plan, step_count
from femcache.models import Model
from femcache.timeline import middles

type Controls = Callable[[int], np.ndarray]
"""The control in each time step."""


class ExplicitGame(DiscreteGame):
    """The sweeps of the lattice and the upwind schemes.

    Args:
        poll: Called now and then on every rank; it may raise to stop the work.
    """

    def __init__(
        self, case: Case, model: Model, plan: Plan, scheme: Scheme, poll: Callable[[], None]
    ) -> None:
        self.case, self.model, self._times = case, model, plan.times
        self.scheme, self.nodes = scheme, scheme.nodes
        self.levels = _stable_levels(case, model, scheme)
        self.stepper = Stepper(scheme, self.levels, case.solver.petsc, poll)
        self.history = ControlHistory(self.stepper, model, plan.itemsize, plan.recompute)
        self._fpk = Fpk(self.stepper, model)
        self._weights = scheme.cost_weights()
        self._weights /= self._total(self._weights)
        layout = (plan.times, self.levels, scheme.shape)
        self._values, self._masses = Snapshots(*layout), Snapshots(*layout)

    def close(self) -> None:
        self.stepper.destroy()
        self.scheme.destroy()

    def follow(self, controls: Controls) -> Flow:
        """Move the population under any policy."""
        self._masses.reset()
        return self._fpk.sweep(controls, self._masses)

    def idle_aggregates(self) -> Aggregates:
        idle = np.clip(0.0, *self.model.at(self.midpoints).control_range()) * np.ones(self.steps)
        shape, dtype = self.scheme.shape, self.history.dtype
        return self.follow(lambda step: np.full(shape, idle[step], dtype)).aggregates

    def respond(self, assumed: Aggregates) -> Response:
        self._values.reset()
        cost = self._total(self.history.optimise(assumed, self._values) * self._weights)
        return Response(assumed, cost, self.follow(self.history))

    def costs(self, faced: Aggregates, obeyed: Controls | None = None) -> tuple[float, float]:
        hjb = Hjb(self.stepper, self.model)
        scratch = np.zeros(self.scheme.shape, self.history.dtype)

        def cost(controls: Controls, follow: bool) -> float:
            hjb.start(faced)
            hjb.sweep(reversed(range(self.steps)), controls, follow)
            return self._total(hjb.value * self._fpk.initial)

        return cost(obeyed or self.history, True), cost(lambda _: scratch, False)

    def final_storage(self) -> tuple[float, float]:
        mass, storage = self._fpk.mass, self.scheme.state.storage
        mean = self._total(mass * storage)
        return mean, max(self._total(mass * (storage - mean) ** 2), 0.0) ** 0.5

    def fields(self, assumed: Aggregates) -> Fields:
        scheme = self.scheme
        negative = max(self._total(np.maximum(-masses, 0.0)) for masses in self._masses.fields)
        extras = self._wall_mixture(assumed) if scheme.policy_rows else {}
        arrays = {k: scheme.in_input_order(v) for k, v in self.owned_fields(assumed).items()}
        figures = {"negative_mass": negative, "limited_mass": 0.0}
        return Fields(scheme.part(), arrays, scheme.axes, extras, figures)

    def owned_fields(self, assumed: Aggregates) -> dict[str, np.ndarray]:
        """As `fields`, in the scheme's shape.

        The history makes room, and the masses become densities in place.
        """
        hjb = self.history.hjb
        del self.history
        values, densities = self._values.fields, self._masses.fields
        densities /= np.multiply(*self.scheme.weights)
        faced = resample(assumed, self.midpoints, self._times, self.model.knots())
        controls = hjb.controls(self._times, values, faced)
        return {"value": values, "control": controls, "density": densities}

    def _wall_mixture(self, assumed: Aggregates) -> dict[str, np.ndarray]:
        times, flat = self._times, np.zeros((1, *self.scheme.shape))
        faced = resample(assumed, self.midpoints, times, self.model.knots())

        def cheapest(index: int) -> np.ndarray:
            crowd = {name: row[index, None] for name, row in faced.items()}
            return np.asarray(self.history.hjb.controls(times[index, None], flat, crowd)[0])

        masses = self._masses.fields
        mixture = wall_mixture(self.stepper, self.model, self.history, times, masses, cheapest)
        return {} if mixture is None else {"walls": mixture}

    def _total(self, array: np.ndarray) -> float:
        return float(self.scheme.comm.allreduce(array.sum()))


def _stable_levels(case: Case, model: Model, scheme: Scheme) -> np.ndarray:
    """Pairs of steps, each short enough for the drift at every node in the middle of every step."""
    pairs, speed = 0, 0.0
    # Shorter steps have other middles, at which the drift may be faster still.
    while (needed := step_count(case, model, scheme.reach, speed) // 2) > pairs:
        pairs, ends = needed, model.time_levels(case.time.horizon, needed)
        levels = np.insert(ends, np.arange(1, len(ends)), middles(ends))
        own = model.top_speed(case.states, scheme.state, np.union1d(levels, middles(levels)))
        speed = scheme.comm.allreduce(own, MPI.MAX)
    return levels
