"""The Hamilton-Jacobi-Bellman equation, solved backward in time against given aggregates.

−∂v/∂t = min over c of [cost + (base + gain · c) ∂v/∂s] + L v − discount · v, with L the generator.
"""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from femcache.fem.explicit.coefficients import BASE, Coefficients
from femcache.fem.explicit.stepping import Snapshots, Stepper
from femcache.fem.game import Aggregates
from femcache.models.rules.terms import Rules


class Hjb:
    """A value function on its way back from the horizon.

    Attributes:
        slopes: If the rules need them, the value's slope in the middle of each step.
    """

    def __init__(self, stepper: Stepper, rules: Rules, slopes: bool = False) -> None:
        self._stepper, self._scheme, self._rules = stepper, stepper.scheme, rules
        self._value, self._stage = self._scheme.field(), self._scheme.field()
        self._cost = np.zeros(self._scheme.shape)
        self.value = self._value.owned
        self.slopes = np.zeros((stepper.steps, *self._scheme.shape)) if slopes else None

    def start(
        self, aggregates: Aggregates, final: Mapping[str, float], snapshots: Snapshots | None = None
    ) -> None:
        """Go to the horizon, to face these aggregates, and the `final` ones there."""
        stepper, state = self._stepper, self._scheme.state
        self._coefficients = Coefficients(self._rules, state, stepper.midpoints, aggregates)
        self._family = self._coefficients.family
        self.value[:] = self._rules.terminal(state, final)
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
            if self.slopes is not None:
                self.slopes[step] = (value.owned + stage.owned) / 2
            self._scheme.value_stage(stage, value.owned, *terms, 0.5, follow)
            if self.slopes is not None:
                self.slopes[step] = self._slope(self.slopes[step], controls(step), table)
            stepper.arrive(step, value.owned, False, snapshots)

    def controls(self, times: np.ndarray, values: np.ndarray, aggregates: Aggregates) -> np.ndarray:
        """The best control for a value and the aggregates at each of some times."""
        scheme, layers = self._scheme, self._scheme.shape[0]
        coefficients = Coefficients(self._rules, scheme.state, times, aggregates)
        # Without the walls' rows the kernel gives one of the controls that they mix, as is wanted.
        rows = layers + scheme.policy_rows * self._rules.constrained
        controls, control = np.zeros_like(values), np.zeros((rows, scheme.shape[1]))
        for index, value in enumerate(values):
            self.value[:] = value
            terms = (control, self._family, coefficients.table(index), self._cost, 0.0)
            scheme.value_stage(self._value, self._stage.owned, *terms, 0.0, False)
            controls[index] = control[:layers]
        return controls

    def _slope(self, value: np.ndarray, control: np.ndarray, table: np.ndarray) -> np.ndarray:
        """The scheme's own slope under a control: how its Hamiltonian follows the drift."""
        self._stage.owned[:] = value
        rates, control = np.zeros((2, *value.shape)), control[: len(value)]
        nudge = 1e-4 * self._scheme.reach / max(self._stepper.lengths)
        for rate, sign in zip(rates, (-1, 1), strict=True):
            nudged = table.copy()
            nudged[BASE] += sign * nudge
            terms = (control, self._family, nudged, self._cost, 1.0)
            self._scheme.value_stage(self._stage, rate, *terms, 0.0, True)
        return np.asarray((rates[1] - rates[0]) / (2 * nudge))
