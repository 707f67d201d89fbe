"""The Fokker-Planck equation in conservation form, solved forward in time under a policy.

∂m/∂t + ∂((base + gain · c) m)/∂s = L* m. The unknowns are nodal masses, the density times the
lumped mass matrix, so that every mean is a plain sum.
"""

from collections.abc import Callable

import numpy as np

from femcache.fem.explicit.census import Census
from femcache.fem.explicit.coefficients import Coefficients
from femcache.fem.explicit.stepping import Snapshots, Stepper
from femcache.fem.game import Aggregates, Flow
from femcache.models.rules.population import Measure
from femcache.models.rules.terms import Rules


class Fpk:
    """A population on its way to the horizon."""

    def __init__(self, stepper: Stepper, rules: Rules) -> None:
        self._stepper, self._scheme, self._rules = stepper, stepper.scheme, rules
        self._mass, self._stage = self._scheme.field(), self._scheme.field()
        self._drift: Coefficients | None = None
        self.census = Census(stepper, rules)
        self.mass = self._mass.owned
        self.initial = self._scheme.initial_mass()
        self.initial /= self._scheme.comm.allreduce(self.initial.sum())

    def drifts(self, assumed: Aggregates) -> Coefficients:
        """The drift in every step."""
        if self._drift is None or self._rules.sample.in_drift:
            where = (self._scheme.state, self._stepper.midpoints)
            self._drift = Coefficients(self._rules, *where, assumed, costs=False)
        return self._drift

    def sweep(
        self,
        controls: Callable[[int], np.ndarray],
        assumed: Aggregates,
        snapshots: Snapshots | None,
        slopes: np.ndarray | None = None,
        measure: Measure | None = None,
    ) -> Flow:
        """Move the population. `slopes` and `measure` are as for `Census.begin`."""
        stepper, scheme, mass, stage = self._stepper, self._scheme, self._mass, self._stage
        mass.owned[:], drifts = self.initial, self.drifts(assumed)
        self.census.begin(assumed, slopes, measure)
        stepper.arrive(0, mass.owned, True, snapshots)
        for step in range(stepper.steps):
            control, dt = controls(step), stepper.lengths[step]
            scheme.steer(drifts.table(step), control)
            scheme.mass_stage(mass, stage.owned, dt, 0.0)
            self.census.count(step, mass.owned, stage.owned, control)
            scheme.mass_stage(stage, mass.owned, dt, 0.5)
            stepper.arrive(step + 1, mass.owned, True, snapshots)
        return Flow(*self.census.finish(mass.owned))
