"""The stationary game in Galerkin's scheme.

The value is w + gain / discount, where w has a mean of 0. Newton's method takes ever longer
implicit steps, until w no longer changes. Each step renews the viscosity.
"""

import numpy as np

from femcache.fem.galerkin.game import ElementGame
from femcache.fem.galerkin.recording import record
from femcache.fem.galerkin.stepping import Stage
from femcache.fem.game import Aggregates, Fields, Flow, Response
from femcache.fem.steady import SETTLING, solved_discount
from femcache.models.rules.population import Measure

_FIRST, _LONGEST, _GROWTH = 0.25, 1e3, 4.0  # steps, in the game's own unit of time
_MOST_STEPS = 400
_PATIENCE = 3  # steps without progress, after which the viscosity is renewed half as fast
_MARGIN = 1e-2  # of the value's last change below the tolerance of the equilibrium


class SteadyGalerkin(ElementGame):
    _value: np.ndarray | None = None
    _gain, _length = 0.0, _FIRST

    def respond(self, assumed: Aggregates) -> Response:
        equation, domain = self._equation, self._domain
        value, sound = self._optimise(assumed)
        self._answered = value, self._gain
        equation.begin(value, SETTLING / self.rules.sample.pace)
        decisions = equation.steer(value)
        first = equation.adjoint(domain.initial, slack=1e3)[1]
        density, masses = equation.adjoint(first, slack=1e3)
        del self._densities[1:]
        mass_error = self._arrive(density, masses)
        nodes = self._census.count(0.0, [Stage(decisions, self._densities[-1])], 1.0)
        self._nodes = nodes._replace(faced={name: row[0] for name, row in assumed.items()})
        moving = domain.total(np.abs(masses - first)) / 2
        flow = Flow(self._at_rest(self._nodes), mass_error, np.nan, moving)
        return Response(
            assumed, sum(self.cost_parts().values()), flow, sound and not equation.failed
        )

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        # Under its own steady density, a policy's mean value is its mean cost over the discount.
        obeying = self._census.cost(self._nodes, {name: row[0] for name, row in faced.items()})
        value = self._optimise(faced)[0]
        return obeying, self._gain + self._discount * self._steady_mean(value)

    def survey(self, measure: Measure) -> Aggregates:
        return self._constant(measure(self._nodes))

    def fields(self, assumed: Aggregates) -> Fields:
        (value, gain), discount = self._answered, self.case.time.discount
        value = value + (gain / discount if discount else -self._steady_mean(value))
        history = (self.levels, [value] * 2, [self._densities[-1]] * 2)
        return record(self._equation, self.rules, self._times, assumed, *history)

    @property
    def _discount(self) -> float:
        return solved_discount(self.rules)

    def _optimise(self, aggregates: Aggregates) -> tuple[np.ndarray, bool]:
        """The value against a crowd, found from the last one, and whether that succeeded."""
        equation, domain, sample = self._equation, self._domain, self.rules.sample
        equation.face(0.0, {name: row[0] for name, row in aggregates.items()})
        value = np.zeros(len(domain.local.points)) if self._value is None else self._value
        wanted = _MARGIN * min(self.case.solver.tolerance, 1e-6) * (sample.stakes or 1.0)
        renewal, longest, least, stalled = 1.0, _LONGEST, np.inf, 0
        for step in range(_MOST_STEPS):
            self._poll(self.nodes, step / (step + 10) * 0.8)
            inertia, equation.failed = sample.pace / self._length, False
            rate = inertia + self._discount
            equation.begin(value, 1 / rate, renewal)
            change = equation.solve((inertia * value - self._gain) / rate, value) - value
            if equation.failed:
                self._length, longest = self._length / _GROWTH**2, self._length / _GROWTH
                continue
            level = domain.total(change[: domain.owned] * domain.initial)
            self._value = value = value + change - level
            self._gain += rate * level
            size = max(domain.comm.allgather(np.abs(change - level).max()))
            size *= max(inertia, sample.pace) / renewal
            if size <= wanted:
                return value, True
            # The viscosity lags a step behind the value, and the two can chase each other.
            least, stalled = (size, 0) if size < 0.95 * least else (least, stalled + 1)
            if stalled >= _PATIENCE / renewal**0.5:
                renewal, least, stalled = renewal / 2, np.inf, 0
            longest = min(1.2 * longest, _LONGEST)
            self._length = min(_GROWTH * self._length, longest)
        return value, False

    def _steady_mean(self, field: np.ndarray) -> float:
        masses = self._equation.masses(self._densities[-1])
        return self._domain.total(masses * field[: len(masses)])
