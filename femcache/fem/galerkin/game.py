"""A game in Galerkin's scheme."""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from femcache.case import Case
from femcache.fem.galerkin.census import Census
from femcache.fem.galerkin.domain import Domain
from femcache.fem.galerkin.equation import Equation
from femcache.fem.galerkin.points import state_at
from femcache.fem.galerkin.recording import axis_moments, record
from femcache.fem.galerkin.sizing import step_levels
from femcache.fem.galerkin.stepping import Step, step_back, step_forward
from femcache.fem.game import Aggregates, DiscreteGame, Fields, Flow, Response, resample
from femcache.fem.plan import Plan
from femcache.models import Crowd, Model

type Sweep = list[list[Step]]
"""The parts of each time step."""


class GalerkinGame(DiscreteGame):
    """The value of every stage is kept, and the forward sweep finds the policy again from it.

    Args:
        poll: Called now and then on every rank; it may raise to stop the work.
        indicators: For each adaptively graded axis, where vertices are wanted.
    """

    def __init__(
        self,
        case: Case,
        model: Model,
        plan: Plan,
        comm: MPI.Intracomm,
        poll: Callable[[], None],
        indicators: dict[str, np.ndarray],
    ) -> None:
        self.case, self.model, self._times, self._poll = case, model, plan.times, poll
        self._domain = domain = Domain(case, comm, indicators)
        self.nodes, self.levels = domain.nodes, step_levels(case, model, plan.steps)
        self._equation = Equation(case, domain)
        self._census = Census(self._equation, case.states)
        state = state_at(domain.local.points, case.states)
        self._terminal = model.at(case.time.horizon).terminal_cost(state) + 0 * state.storage
        self._sweep: Sweep = [[] for _ in range(self.steps)]
        self._densities = [self._equation.density(domain.initial)]

    def close(self) -> None:
        self._equation.destroy()

    def idle_aggregates(self) -> Aggregates:
        """Those of the initial density, at all times."""
        cells = self._equation.cells
        masses = np.maximum(cells.weights * (cells.values @ self._densities[0]), 0.0)
        masses /= self._domain.total(masses)
        control = np.clip(0.0, *self.model.control_range())
        means = self.model.aggregates(
            cells.state, control, lambda x: self._domain.total(masses * x)
        )
        return {name: np.full(self.steps, mean) for name, mean in means.items()}

    def respond(self, assumed: Aggregates) -> Response:
        self._assumed, self._equation.failed = assumed, False
        cost = self._answer(assumed, self._sweep)
        del self._densities[1:]
        rows, mass_error = [], 0.0
        for model, density, masses in self._populations():
            rows.append(self._census.aggregates(model))
            mass = self._domain.total(masses)
            mass_error = max(mass_error, abs(mass - 1))
            # The masses hold what the linear solves left over, and the density does not.
            own = self._domain.total(self._equation.volumes * density[: len(masses)])
            self._densities.append(density * (mass / (own or 1.0)))
        aggregates = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
        return Response(
            assumed, cost, Flow(aggregates, mass_error, np.nan), not self._equation.failed
        )

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        running, masses = [], self._domain.initial
        for n, (model, _, latest) in enumerate(self._populations()):
            running.append(self._census.cost(model, _crowd(faced, n)))
            masses = latest
        terminal = self._domain.total(masses * self._terminal[: len(masses)])
        obeying = float(np.diff(self.levels) @ running) + terminal
        return obeying, self._answer(faced, self._sweep.copy())

    def final_storage(self) -> tuple[float, float]:
        mean, variance = axis_moments(self._equation, self.case, self._densities[-1])[-1]
        return float(mean), float(variance**0.5)

    def fields(self, assumed: Aggregates) -> Fields:
        crowds = resample(assumed, self.midpoints, self._times, self.model.knots())
        values = [*(parts[-1].earlier for parts in self._sweep), self._terminal]
        history = (self.levels, values, self._densities)
        return record(self._equation, self.case, self.model, self._times, crowds, *history)

    def _answer(self, crowds: Aggregates, sweep: Sweep) -> float:
        """Sweep backward, replacing the steps of an earlier sweep, and give the best cost."""
        value, trend = self._terminal, np.zeros_like(self._terminal)
        for n in reversed(range(self.steps)):
            self._enter(n, crowds)
            length = self.levels[n + 1] - self.levels[n]
            sweep[n] = step_back(self._equation, value, length, sweep[n], trend)
            value, trend = sweep[n][-1].earlier, (sweep[n][-1].earlier - value) / length
        return self._domain.total(value[: self._domain.owned] * self._domain.initial)

    def _populations(self) -> Iterator[tuple[Model, np.ndarray, np.ndarray]]:
        """Sweep forward. After each step, the census holds it, and this gives its end."""
        masses = self._domain.initial
        for n, parts in enumerate(self._sweep):
            model, stages = self._enter(n, self._assumed), []
            for part in reversed(parts):
                density, masses, latest = step_forward(self._equation, masses, part)
                stages += latest
            self._census.count(stages, sum(part.length for part in parts))
            yield model, density, masses

    def _enter(self, step: int, crowds: Aggregates) -> Model:
        self._poll()
        model = self.model.at((self.levels[step] + self.levels[step + 1]) / 2)
        self._equation.face(model, _crowd(crowds, step))
        return model


def _crowd(aggregates: Aggregates, step: int) -> Crowd:
    return {name: values[step] for name, values in aggregates.items()}
