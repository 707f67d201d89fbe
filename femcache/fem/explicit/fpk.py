"""The Fokker-Planck equation in conservation form, solved forward in time under a policy.

∂m/∂t + ∂((base + gain · c) m)/∂s = L* m. The unknowns are nodal masses, the density times the
lumped mass matrix, so that every mean is a plain sum.
"""

from collections.abc import Callable

import numpy as np

from femcache.fem.explicit.census import Census
from femcache.fem.explicit.coefficients import Coefficients
from femcache.fem.explicit.stepping import Snapshots, Stepper
from femcache.fem.game import Flow
from femcache.models import Model


class Fpk:
    """A population on its way to the horizon."""

    def __init__(self, stepper: Stepper, model: Model) -> None:
        self._stepper, self._scheme = stepper, stepper.scheme
        self._mass, self._stage = self._scheme.field(), self._scheme.field()
        self._drift = Coefficients(model, self._scheme.state, stepper.midpoints)
        self._census = Census(stepper, model)
        self.mass = self._mass.owned
        self.initial = self._scheme.initial_mass()
        self.initial /= self._scheme.comm.allreduce(self.initial.sum())

    def sweep(self, controls: Callable[[int], np.ndarray], snapshots: Snapshots | None) -> Flow:
        stepper, scheme, mass, stage = self._stepper, self._scheme, self._mass, self._stage
        mass.owned[:] = self.initial
        stepper.arrive(0, mass.owned, True, snapshots)
        for step in range(stepper.steps):
            control, dt = controls(step), stepper.lengths[step]
            scheme.steer(self._drift.table(step), control)
            scheme.mass_stage(mass, stage.owned, dt, 0.0)
            self._census.count(step, mass.owned, stage.owned, control)
            scheme.mass_stage(stage, mass.owned, dt, 0.5)
            stepper.arrive(step + 1, mass.owned, True, snapshots)
        return Flow(*self._census.finish(mass.owned))
