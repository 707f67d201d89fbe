"""The stationary game on the lattice, as a controlled Markov chain.

With ρ the discount, v = w + (u · w) / ρ solves ρ v = min(cost + L v) when

    ρ w + u · w − min(cost + L w) = 0

PETSc's SNES solves that by Newton's method, which here is policy iteration. The steady masses come
from the transpose of its matrix.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from femcache.fem.explicit.nodal import nodal_population, reflection_rates
from femcache.fem.game import Aggregates, DiscreteGame, Fields, Flow, Poll, Response
from femcache.fem.lattice.chains import axis_rates
from femcache.fem.lattice.jumps import Jumper, Jumps
from femcache.fem.lattice.markov import Chain
from femcache.fem.lattice.scheme import Lattice
from femcache.fem.options import Tolerances, petsc_options
from femcache.fem.steady import SETTLING, solved_discount
from femcache.models.rules.population import Measure, Population
from femcache.models.rules.terms import Rules

_MARGIN = 1e-4  # of Newton's residual below the tolerance of the equilibrium
_FADED = 1e-2
_TIE = 1e-6  # of the stakes
_SHIFT = 1e-2  # of the pace: the least that the preconditioner has on its diagonal
_FORCING, _MASS_TOLERANCE = 1e-3, 1e-12
_LIMITS = {
    "snes_linesearch_type": "basic",
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_max_it": 1000,
}


class SteadyLattice(DiscreteGame):
    def __init__(self, rules: Rules, scheme: Lattice, poll: Poll) -> None:
        super().__init__(rules)
        self.scheme, self.nodes, self._poll = scheme, scheme.nodes, poll
        self.levels = np.array([0.0, self.case.time.horizon])
        self._pace, self._stakes = rules.sample.pace, rules.sample.stakes or 1.0
        self._discount = solved_discount(rules)
        self._initial = scheme.initial_mass()
        self._initial /= self._total(self._initial)

        *others, (storage, _, noise) = (
            (scheme.axes[name], *motion(scheme.axes[name]))
            for name, motion in rules.motions.items()
        )
        self._jumper = Jumper(storage, noise**2 / 2, scheme.slab.layers, rules.constrained)
        rates = [axis_rates(*axis) for axis in others]
        self._chain = Chain(scheme.slab, rates, self._pace * self._initial)
        self._guesses = [self._initial] * 2
        self._field = scheme.field()
        self._value, self._residual, self._masses, self._load = (
            self._chain.sparse.createVecRight() for _ in range(4)
        )
        self._snes = PETSc.SNES().create(scheme.comm)
        self._snes.setFunction(self._evaluate, self._residual)
        self._snes.setJacobian(self._linearise, self._chain.matrix, self._chain.sparse)
        self._ksp = self._snes.getKSP()
        self._configure()

    def close(self) -> None:
        vectors = (self._value, self._residual, self._masses, self._load)
        for item in (self._ksp, self._snes, *vectors):
            item.destroy()
        self._chain.free()

    def idle_aggregates(self) -> Aggregates:
        """Those of the initial density."""
        idle = np.clip(0.0, *self.model.control_range())
        return self._at_rest(nodal_population(self.scheme, 0.0, self._initial, idle))

    def respond(self, assumed: Aggregates) -> Response:
        sound = self._optimise(assumed)
        options, hamiltonians = self._options
        policy = self._jumper.shared(options, hamiltonians, _TIE * self._stakes)
        settled, first, masses = self._settle(policy)
        mass, moving = self._total(masses), self._total(np.abs(masses - first)) / 2
        # What the second step has nearly emptied is on its way to 0.
        masses = np.maximum(masses - _FADED * np.maximum(first - 2 * masses, 0.0), 0.0)
        self._steady = masses = masses / self._total(masses)
        pure = self._terms.cost(policy.control) + self._terms.toll * policy.control
        self._nodes = nodal_population(self.scheme, 0.0, masses, policy.control)._replace(
            slope=policy.slope if self.rules.needs_slopes else 0.0,
            surplus=self._total(masses * (policy.cost - pure)),
            faced={name: row[0] for name, row in assumed.items()},
        )
        self._answered = self._array(self._value).copy()
        least = self.scheme.comm.allreduce(
            (masses / np.multiply(*self.scheme.weights)).min(), MPI.MIN
        )
        flow = Flow(self._at_rest(self._nodes), abs(mass - 1), float(least), moving)
        return Response(assumed, sum(self.cost_parts().values()), flow, sound and settled)

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        # Under its own steady density, a policy's mean value is its mean cost over the discount.
        self._optimise(faced)
        terms, nodes, value = self._terms, self._nodes, self._array(self._value)
        paid = terms.cost(nodes.control) + terms.toll * nodes.control + terms.rest
        best = self._total(self._steady * self._discount * value) + self._gain(value)
        return self._total(self._steady * paid) + nodes.surplus, best

    def survey(self, measure: Measure) -> Aggregates:
        return self._constant(measure(self._nodes))

    def final_population(self) -> Population:
        return self._nodes

    def reflection(self) -> float:
        return self._total(self._steady * reflection_rates(self.scheme, self.rules))

    def fields(self, assumed: Aggregates) -> Fields:
        arrays = {k: self.scheme.in_input_order(v) for k, v in self.owned_fields(assumed).items()}
        figures = {"negative_mass": 0.0, "limited_mass": 0.0}
        return Fields(self.scheme.part(), arrays, self.scheme.axes, {}, figures)

    def owned_fields(self, assumed: Aggregates) -> dict[str, np.ndarray]:
        """As `fields`, in the scheme's shape."""
        value, discount = self._answered, self.case.time.discount
        level = self._gain(value) / discount if discount else -self._total(self._steady * value)
        density = self._steady / np.multiply(*self.scheme.weights)
        fields = {"value": value + level, "control": self._nodes.control, "density": density}
        return {name: field[None] for name, field in fields.items()}

    def _configure(self) -> None:
        alone = self.scheme.comm.size == 1
        exact, rough = ("lu", "ilu") if alone else ("redundant", "asm")
        exact = "lu" if self.nodes > 20_000 else exact
        defaults = _LIMITS | {"pc_type": exact if self._chain.direct else rough}
        if not self._chain.direct:
            defaults["pc_factor_levels" if alone else "sub_pc_factor_levels"] = 1
        # A threshold of the policy may move only one layer in each step.
        defaults["snes_max_it"] = 200 + 2 * self.scheme.slab.sizes[-1]
        with petsc_options(defaults, self.case.solver.petsc):
            self._snes.setFromOptions()
            self._tightest = Tolerances()
            if self._ksp.type == "gmres":
                self._ksp.setPCSide(PETSc.PC.Side.RIGHT)  # so that it measures the true residual
        self._snes.setConvergenceTest(self._judge)

    def _harden(self) -> bool:
        """After a linear solve has failed, factor exactly. False if that was so already."""
        if self._chain.direct:
            return False
        self._chain.direct = True
        self._configure()
        return True

    def _optimise(self, aggregates: Aggregates) -> bool:
        """Find the value against a crowd, from the last one, and say whether that succeeded."""
        crowd = {name: row[0] for name, row in aggregates.items()}
        self._terms = self.rules.terms(0.0, self.scheme.state, crowd)
        self._ksp.setTolerances(**self._tightest("ksp", rtol=_FORCING, atol=0.0))
        self._ksp.setInitialGuessNonzero(False)
        with petsc_options({}, self.case.solver.petsc):
            self._snes.solve(None, self._value)
        if self._snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE and self._harden():
            return self._optimise(aggregates)
        return bool(self._snes.reason == PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS)

    def _evaluate(self, _: Any, value: Any, out: Any) -> None:
        self._field.owned[:] = own = self._array(value)
        below, above = (each - own for each in self.scheme.neighbours(self._field))
        self._options = self._jumper.options(self._terms, below, above)
        policy = self._jumper.best(*self._options)
        self._chain.assemble(policy.down, policy.up, self._discount, 0.0)
        self._chain.mult(None, value, out)
        out.array[:] -= (policy.cost + self._terms.rest).ravel()

    def _judge(self, snes: Any, iteration: int, _: Any) -> int:
        reasons = PETSc.SNES.ConvergedReason
        self._poll(self.nodes, iteration / (iteration + 10) * 0.8)
        self._size = self._residual.norm(PETSc.NormType.INFINITY)
        rounding = 1e-15 * self._chain.sparse.norm(PETSc.NormType.INFINITY)
        rounding *= self._value.norm(PETSc.NormType.INFINITY)
        wanted = _MARGIN * min(self.case.solver.tolerance, 1e-6) * self._stakes
        if self._size <= self._tightest("snes", atol=wanted + rounding, rtol=0.0, stol=0.0)["atol"]:
            return int(reasons.CONVERGED_FNORM_ABS)
        return int(reasons.DIVERGED_MAX_IT if iteration >= snes.max_it else reasons.ITERATING)

    def _linearise(self, snes: Any, *_: Any) -> None:
        # Far from the answer a larger shift makes each step an implicit one in time.
        damping = self._pace * min(self._size / self._stakes, 0.5**snes.its)
        self._chain.reshift(self._discount + damping, _SHIFT * self._pace)

    def _settle(self, policy: Jumps) -> tuple[bool, np.ndarray, np.ndarray]:
        """Whether the solves succeeded, and the masses after each of two long steps."""
        shift, masses = self._pace / SETTLING, [self._initial]
        self._chain.assemble(policy.down, policy.up, shift, _SHIFT * self._pace)
        self._ksp.setOperators(self._chain.matrix, self._chain.sparse)
        self._ksp.setTolerances(**self._tightest("ksp", rtol=_MASS_TOLERANCE, atol=0.0))
        self._ksp.setInitialGuessNonzero(self._ksp.type != "preonly")
        for guess in self._guesses:
            self._masses.array[:] = guess.ravel()
            self._load.array[:] = (shift * masses[-1] + self._pace * self._initial).ravel()
            self._ksp.solveTranspose(self._load, self._masses)
            if self._ksp.reason < 0 and self._harden():
                return self._settle(policy)
            masses.append(self._array(self._masses).copy())
        self._guesses = masses[1:]
        self._chain.multTranspose(None, self._masses, self._residual)
        self._residual.axpy(-1.0, self._load)
        return self._residual.norm() < 1e-8 * self._load.norm(), masses[1], masses[2]

    def _gain(self, value: np.ndarray) -> float:
        return self._pace * self._total(self._initial * value)

    def _array(self, vector: Any) -> np.ndarray:
        return np.asarray(vector.array_r.reshape(self.scheme.shape))

    def _total(self, array: np.ndarray) -> float:
        return float(self.scheme.comm.allreduce(np.sum(array)))
