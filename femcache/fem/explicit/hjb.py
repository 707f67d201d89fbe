"""The Hamilton-Jacobi-Bellman equation, solved backward in time against given aggregates.

−∂v/∂t = min over c of [cost + (base + gain · c) ∂v/∂s] + L v, with L the generator.
"""

from collections.abc import Callable, Iterable

import numpy as np

from femcache.fem.explicit.coefficients import Coefficients
from femcache.fem.explicit.stepping import Snapshots, Stepper
from femcache.fem.game import Aggregates
from femcache.models import Model


class Hjb:
    """A value function on its way back from the horizon."""

    def __init__(self, stepper: Stepper, model: Model) -> None:
        self._stepper, self._scheme, self._model = stepper, stepper.scheme, model
        self._value, self._stage = self._scheme.field(), self._scheme.field()
        self._cost = np.zeros(self._scheme.shape)
        self.value = self._value.owned

    def start(self, aggregates: Aggregates, snapshots: Snapshots | None = None) -> None:
        """Go to the horizon, to face these aggregates."""
        stepper, state, model = self._stepper, self._scheme.state, self._model
        self._coefficients = Coefficients(model, state, stepper.midpoints, aggregates)
        crowd = {name: values[0] for name, values in aggregates.items()}
        self._family = type(model.at(stepper.midpoints[0]).control_cost(state, crowd))
        self.value[:] = model.at(stepper.levels[-1]).terminal_cost(state)
        stepper.arrive(stepper.steps, self.value, False, snapshots)

    def sweep(
        self,
        steps: Iterable[int],
        controls: Callable[[int], np.ndarray],
        follow: bool = False,
        snapshots: Snapshots | None = None,
    ) -> None:
        """Take steps, latest first. `controls(step)` receives the best control, or is followed."""
        stepper, stage, value = self._stepper, self._stage, self._value
        for step in steps:
            self._coefficients.state_cost(step, self._cost)
            table = self._coefficients.table(step)
            terms = (controls(step), self._family, table, self._cost, stepper.lengths[step])
            self._scheme.value_stage(value, stage.owned, *terms, 0.0, follow)
            self._scheme.value_stage(stage, value.owned, *terms, 0.5, follow)
            stepper.arrive(step, value.owned, False, snapshots)

    def controls(self, times: np.ndarray, values: np.ndarray, aggregates: Aggregates) -> np.ndarray:
        """The best control for a value and the aggregates at each of some times."""
        coefficients = Coefficients(self._model, self._scheme.state, times, aggregates)
        controls = np.zeros_like(values)
        for index, control in enumerate(controls):
            self.value[:] = values[index]
            terms = (control, self._family, coefficients.table(index), self._cost, 0.0)
            self._scheme.value_stage(self._value, self._stage.owned, *terms, 0.0, False)
        return controls
