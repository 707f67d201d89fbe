"""A game on a mesh whose storage transport is explicit."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.explicit.coefficients import BASE, GAIN, HIGH, LOW
from femcache.fem.explicit.fpk import Fpk
from femcache.fem.explicit.history import ControlHistory
from femcache.fem.explicit.hjb import Hjb
from femcache.fem.explicit.nodal import nodal_population, reflection_rates
from femcache.fem.explicit.scheme import Scheme
from femcache.fem.explicit.stepping import Snapshots, Stepper
from femcache.fem.explicit.walls import wall_mixture
from femcache.fem.game import Aggregates, DiscreteGame, Fields, Flow, Poll, Response, resample
from femcache.fem.plan import Plan, step_count
from femcache.models import Model
from femcache.models.rules.population import Measure, Population
from femcache.models.rules.terms import Rules
from femcache.problem.timeline import middles
from femcache.support.errors import InputError

type Controls = Callable[[int], np.ndarray]
"""The control in each time step."""


class ExplicitGame(DiscreteGame):
    """The sweeps of the lattice and the upwind schemes."""

    def __init__(self, rules: Rules, plan: Plan, scheme: Scheme, poll: Poll) -> None:
        super().__init__(rules)
        self.scheme, self.nodes, self._times = scheme, scheme.nodes, plan.times
        self.levels = _stable_levels(self.case, self.model, scheme)
        self.stepper = Stepper(scheme, self.levels, self.case, poll)
        self.history = ControlHistory(self.stepper, rules, plan.itemsize, plan.recompute)
        self._fpk = Fpk(self.stepper, rules)
        self._weights = scheme.cost_weights()
        self._weights /= self._total(self._weights)
        layout = (plan.times, self.levels, scheme.shape)
        self._values, self._masses = Snapshots(*layout), Snapshots(*layout)

    def close(self) -> None:
        self.stepper.destroy()
        self.scheme.destroy()

    def follow(self, controls: Controls, assumed: Aggregates) -> Flow:
        """Move the population under any policy, against a crowd that the drift may read."""
        self._masses.reset()
        flow = self._fpk.sweep(controls, assumed, self._masses, self.history.hjb.slopes)
        if self.rules.tolls:
            flow.aggregates.update(
                self._constant(self.rules.measure_final(self.final_population()))
            )
        return flow

    def idle_aggregates(self) -> Aggregates:
        idle = np.clip(0.0, *self.model.at(self.midpoints).control_range()) * np.ones(self.steps)
        shape, dtype, crowd = self.scheme.shape, self.history.dtype, {}
        if self.rules.sample.in_drift:
            crowd = self._at_rest(nodal_population(self.scheme, 0.0, self._fpk.initial, idle[0]))
        return self.follow(lambda step: np.full(shape, idle[step], dtype), crowd).aggregates

    def respond(self, assumed: Aggregates) -> Response:
        self._assumed = assumed
        self._require_stable(assumed)
        self._values.reset()
        value = self.history.optimise(assumed, self.at_horizon(assumed), self._values)
        cost = self._total(value * self._weights)
        return Response(assumed, cost, self.follow(self.history, assumed))

    def costs(self, faced: Aggregates, obeyed: Controls | None = None) -> tuple[float, float]:
        hjb = Hjb(self.stepper, self.rules)
        # Without the walls' rows, the kernel heeds no constraint.
        rows = self.scheme.shape[0] + self.scheme.policy_rows * self.rules.constrained
        scratch = np.zeros((rows, self.scheme.shape[1]), self.history.dtype)

        def cost(controls: Controls, follow: bool) -> float:
            hjb.start(faced, self.at_horizon(faced))
            hjb.sweep(reversed(range(self.steps)), controls, follow)
            return self._total(hjb.value * self._fpk.initial)

        return cost(obeyed or self.history, True), cost(lambda _: scratch, False)

    def survey(self, measure: Measure) -> Aggregates:
        self._fpk.sweep(self.history, self._assumed, None, None, measure)
        return self._fpk.census.measured()

    def final_population(self) -> Population:
        horizon = self.levels[-1]
        idle = np.clip(0.0, *self.model.at(horizon).control_range())
        return nodal_population(self.scheme, horizon, self._fpk.mass, idle)

    def reflection(self) -> float:
        rates = self._fpk.census.layer_masses @ reflection_rates(self.scheme, self.rules)
        return self._total(np.diff(self.levels) @ rates)

    def storage_path(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        first = nodal_population(self.scheme, 0.0, self._fpk.initial, 0.0).means["storage"]
        # Noise acts between the two steps of a pair, so only their mean is of second order.
        pairs = flow.aggregates["storage"].reshape(-1, 2).mean(axis=1)
        times = np.hstack([0.0, self.levels[1::2], self.levels[-1]])
        return times, np.hstack([np.squeeze(first), pairs, self.final_storage()[0]])

    def fields(self, assumed: Aggregates) -> Fields:
        scheme = self.scheme
        negative = max(self._total(np.maximum(-masses, 0.0)) for masses in self._masses.fields)
        extras = (
            self._wall_mixture(assumed) if scheme.policy_rows and not self.rules.constrained else {}
        )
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
        drifts = self._fpk.drifts(assumed)
        mixture = wall_mixture(self.stepper, drifts, self.history, times, masses, cheapest)
        return {} if mixture is None else {"walls": mixture}

    def _require_stable(self, assumed: Aggregates) -> None:
        """The steps allow for the crowds at the corners of the ranges, and others may be faster."""
        if not self.rules.sample.in_drift:
            return
        tables = map(self._fpk.drifts(assumed).table, range(self.steps))
        speeds = [np.abs(t[BASE] + t[GAIN] * t[[LOW, HIGH]]).max() for t in tables]
        excess = np.max(np.multiply(speeds, self.stepper.lengths)) / self.scheme.reach
        if (excess := self.scheme.comm.allreduce(excess, MPI.MAX)) > 1.001:
            raise InputError(
                f"{self.case.source}: against this crowd, storage drifts too fast for the time "
                f"steps. Raise time.steps to {2 * excess * self.steps:.0f}, or set solver.method "
                '= "galerkin".'
            )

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
