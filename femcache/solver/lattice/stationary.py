"""The stationary game on the lattice, by Markov chain approximation.

The motion becomes a chain that jumps between neighbouring vertices, with generator L (Kushner and
Dupuis, Numerical Methods for Stochastic Control Problems in Continuous Time, 2001). With ρ the
discount and u a multiple of the initial masses, v = w + (u · w) / ρ solves ρ v = min(cost + L v) if

    ρ w + u · w − min(cost + L w) = 0

Newton's method for that is Howard's policy iteration. The steady masses come from the transpose of
its matrix. The value is that of the very best policy, and the population follows its smoothed form.
With the corrections of `chain.py`, the order is 2 where the game is smooth.
"""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from femcache.problem.formulas import Crowd, Move
from femcache.problem.structure import structure_of
from femcache.solver import compat
from femcache.solver.game import Aggregates, Flow, Poll, in_step
from femcache.solver.lattice.chain import Hops, Rates
from femcache.solver.lattice.jumps import Landing
from femcache.solver.lattice.scheme import LatticeScheme
from femcache.solver.method import Plan
from femcache.solver.moments import total
from femcache.solver.recording import Policies, Record, Recorder
from femcache.solver.solvers import Newton
from femcache.solver.stationary import RelativeValue, StationaryGame, SteadyState
from femcache.support.errors import InputError

_MARGIN = 1e-4  # of Newton's residual below the equilibrium's tolerance: its noise against a step
_NOTHING = 1e-100  # where all costs are 0, a residual can only fall until its square underflows
_FADED = 1e-2  # of what the second step took from a vertex; the rest there is taken to follow it
_SHIFT = 1e-2  # of the rate, on the preconditioner's diagonal: sound factors against iterations
_FORCING = 1e-3  # what a linear solve leaves of the residual: its iterations against Newton's steps
_CORRECTIONS = 2  # of the masses: each gains an order up to the second, and takes two linear solves
_DIRECT_UNKNOWNS = (np.inf, np.inf, 200_000, 1_000)  # by dimension: exact factors are faster


class Chain:
    """The context of the PETSc matrix shift − L + 1 uᵀ.

    The last term moves the eigenvalue of the constants away from 0, so a small shift does no harm.

    Args:
        axes: The continuous ones.
        landings: Those of the jumps.

    Attributes:
        border: u, at this rank's vertices.
        matrix: The whole matrix.
        sparse: Its sparse part with a larger shift, to precondition with.
    """

    def __init__(
        self, scheme: LatticeScheme, axes: Iterable[str], landings: Mapping[Move, Landing]
    ) -> None:
        self._comm, self._shape, rows = scheme.comm, scheme.shape, scheme.block.numbers()
        self.border = np.zeros(len(rows))
        self._links = {(n, 0): (x.columns, x.weights) for n, x in landings.items()}
        for name, span in ((name, scheme.block.spans[name]) for name in axes):
            for step, near in zip((-1, 1), span.neighbours(rows.reshape(span.view)), strict=True):
                self._links[name, step] = near.reshape(1, -1), np.ones((1, 1))
        columns = np.vstack([rows, *(ends for ends, _ in self._links.values())])
        self._entries, every = np.zeros(columns.shape), np.tile(rows, len(columns))
        self.sparse = compat.coo_matrix(scheme.comm, len(rows), every, columns.ravel())
        self.matrix = PETSc.Mat().createPython(self.sparse.sizes, self, scheme.comm)

    def assemble(self, rates: Rates, shift: float, least: float) -> None:
        """Take some rates anew. The preconditioner's shift is at least `least`."""
        entries, first = self._entries, 1
        for key, (_, weights) in self._links.items():
            rate = np.broadcast_to(rates.get(key, 0.0), self._shape).ravel()
            entries[first : first + len(weights)] = -rate * weights
            first += len(weights)
        entries[0] = max(shift, least) - entries[1:].sum(axis=0)
        self._shift, self._excess = shift, max(shift, least) - shift
        compat.set_entries(self.sparse, entries.ravel())

    def reshift(self, shift: float, least: float) -> None:
        """Change the shifts, and keep the rates that `assemble` last took."""
        self.sparse.shift(max(shift, least) - self._shift - self._excess)
        self._shift, self._excess = shift, max(shift, least) - shift

    def mult(self, _: Any, vector: Any, out: Any) -> None:
        self.sparse.mult(vector, out)
        out.axpy(-self._excess, vector)
        out.shift(total(self._comm, self.border @ vector.array_r))

    def multTranspose(self, _: Any, vector: Any, out: Any) -> None:
        self.sparse.multTranspose(vector, out)
        out.axpy(-self._excess, vector)
        out.array[:] += self.border * vector.sum()

    def free(self) -> None:
        self.matrix.destroy()
        self.sparse.destroy()


class StationaryLattice(StationaryGame):
    def __init__(self, plan: Plan, scheme: LatticeScheme, poll: Poll) -> None:
        problem, method, self._plan = plan.problem, plan.method, plan
        levels, smoothing = np.array([0.0, problem.horizon]), 1 / method.sharpness
        super().__init__(problem, scheme.comm, levels, scheme.unknowns, smoothing, scheme.axes)
        self.scheme, self._poll, self._total = scheme, poll, partial(total, scheme.comm)
        self._tolerance = _MARGIN * min(method.tolerance, 1e-6)
        self._initial = scheme.initial_mass()
        self._initial /= self._total(self._initial)

        self._hops = Hops(scheme, self.equations)
        self._hops.face({})
        self._guesses = [self._initial] * 2
        self._values = [np.zeros(scheme.shape)]  # without the correction, and with it
        self._link()

    def _link(self) -> None:
        """Make the matrices and their solvers, for the present ends of the jumps."""
        plan, problem, scheme = self._plan, self.problem, self.scheme
        self._chain = chain = Chain(scheme, problem.axes, self._hops.jumps.landings)
        chain.assemble({}, self.discount, 0.0)
        self._value, self._masses, self._load = (chain.sparse.createVecRight() for _ in range(3))
        direct = self.unknowns <= _DIRECT_UNKNOWNS[min(len(problem.axes), 3)]
        longest, structure = max(map(len, scheme.axes.values())), structure_of(problem)
        defaults = {
            "snes_linesearch_type": "basic",
            "snes_max_it": 200 + 2 * longest,  # a threshold may move by one vertex
            "ksp_type": "gmres",
            "ksp_gmres_restart": 100,
            "ksp_max_it": 1000,
            "ksp_divtol": 1e300,  # a narrow initial density is a poor first guess
            "pc_factor_levels" if scheme.comm.size == 1 else "sub_pc_factor_levels": 1,
        }
        if direct and len(structure.jumps) > len(structure.switches):
            # Nested dissection, PETSc's default, fills in where many jumps end at one vertex.
            has_amd = any(map(PETSc.Sys.hasExternalPackage, ("amd", "suitesparse")))
            key = "redundant_" * (scheme.comm.size > 1) + "pc_factor_mat_ordering_type"
            defaults[key] = "amd" if has_amd else "qmd"
        self._newton: Newton = Newton(
            self._evaluate, self._linearise, (chain.matrix, chain.sparse), direct, defaults,
            plan, lambda: self._newton.snes.setConvergenceTest(self._judge),
        )  # fmt: skip
        try:
            self._newton.configure()
        except InputError:
            self.close()
            raise

    def close(self) -> None:
        self._unlink()
        self._hops.jumps.destroy()
        self.scheme.destroy()

    def _unlink(self) -> None:
        for item in (self._newton, self._value, self._masses, self._load):
            item.destroy()
        self._chain.free()

    def _face(self, crowd: Crowd) -> None:
        if self._hops.face(crowd):
            self._unlink()
            self._link()

    def idle_aggregates(self) -> Aggregates:
        """The aggregates of the initial density."""
        idle = self.equations.idle(0.0)
        return self._at_rest(self.scheme.population(0.0, self._initial, idle))

    def costs(self, faced: Aggregates) -> tuple[float, float]:
        # What a policy loses is the mean excess of its Hamiltonian, at the best value.
        with self.equations.optimising():
            self._face(crowd := in_step(faced, 0))
        followed = self._hops.follow()
        self._howard(-1)
        self._residual(*followed, self._value, self._load)
        obeying = self.equations.running_mean(self._agents, crowd)
        return obeying, obeying + self._steady_mean(self._array(self._load))

    def reflection(self, axis: str) -> float:
        rates = self.scheme.reflection_rates(self.equations, 0.0, axis)
        return self._steady_mean(rates) / self.rate

    def record(self, recorder: Recorder) -> Record:
        scheme = self.scheme
        recorder.field("value", 0, scheme.piece(self._stored_value(scheme.state)))
        recorder.field("density", 0, scheme.piece(scheme.density(self._steady)))
        self._record_fields(recorder, np.zeros(1), scheme.state, scheme.piece)
        policies = Policies(recorder, scheme.block.stored_numbers())
        policies.add(0, self._agents.policy, scheme.piece)
        leaps = policies.finish(self.comm, self._leaps)
        figures = {"negative_mass": 0.0, "limited_mass": 0.0}
        return Record(scheme.record_mesh(recorder), scheme.axes, figures, leaps)

    def indicators(self) -> dict[str, np.ndarray]:
        return self.scheme.indicators(self.record)

    def _optimise(self, crowd: Crowd) -> RelativeValue:
        hops = self._hops
        self._face(crowd)
        hops.correct(None)
        sound = self._howard(0) or self._howard(0)  # a value far from the start takes long
        if self._slow_to(hops.speeds()):
            return self._optimise(crowd)
        # Once it is needed it stays, as its going would make the game jump.
        if sound and (len(self._values) > 1 or hops.is_upwind(self._initial + self._guesses[-1])):
            self._values = [self._values[0], self._values[-1]]
            hops.correct(self._values[0])
            sound = self._howard(1)
        w = self._values[-1]
        return RelativeValue(w, self.rate * self._total(self._initial * w), sound)

    def _howard(self, stage: int) -> bool:
        """Improve one of the values by policy iteration, and say whether that has converged."""
        self._chain.border = self.rate * self._initial.ravel()
        self._value.array[:] = self._values[stage].ravel()
        self._newton.ksp.setInitialGuessNonzero(False)
        self._newton.solve(None, self._value, _FORCING)
        self._values[stage] = self._array(self._value).copy()
        self._left = self._array(self._newton.residual).copy()
        return bool(self._newton.snes.reason == PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS)

    def _settle(self, value: RelativeValue) -> SteadyState:
        hops, kernels = self._hops, self._hops.kernels
        kernels.take_leaps()
        rates, _ = hops.choose(value.w, smoothed=True)
        self._leaps, tied = kernels.take_leaps(), self.comm.allreduce(kernels.take_tied(), MPI.LOR)
        sound, first, masses = self._two_steps(rates)
        for _ in range(_CORRECTIONS if sound and hops.is_upwind(masses) else 0):
            sound, first, masses = self._two_steps(hops.sharpened(rates, masses.clip(0)))
        mass, moving = self._total(masses), self._total(np.abs(masses - first)) / 2
        # What the second step has nearly emptied is on its way to 0.
        masses = np.maximum(masses - _FADED * np.maximum(first - 2 * masses, 0.0), 0.0)
        self._steady = masses = masses / self._total(masses)
        agents = self.scheme.population(0.0, masses, kernels.read())
        least = self.scheme.density(masses).min()
        least = self.scheme.comm.allreduce(least, MPI.MIN)
        return SteadyState(agents, abs(mass - 1), float(least), moving, sound, tied)

    def _steady_cost(self, value: RelativeValue, flow: Flow) -> float:
        # That is the discount times the mean value, which is smoother than the running cost.
        # What Newton's method has left is taken off, as a rare event may cost less than that.
        mean = self._steady_mean(self.discount * value.w - self._left)
        return float(mean + value.gain) - flow.charged

    def _steady_mean(self, field: np.ndarray) -> float:
        return self._total(self._steady * field)

    def _evaluate(self, _: Any, value: Any, out: Any) -> None:
        rates, cost = self._hops.choose(self._array(value), smoothed=False)
        self._residual(rates, cost, value, out)
        self._scale = self._total(np.abs(cost) * (self._initial + self._guesses[-1].clip(0))) / 2

    def _residual(self, rates: Rates, cost: np.ndarray, value: Any, out: Any) -> None:
        self._chain.assemble(rates, self.discount, 0.0)
        self._chain.mult(None, value, out)
        out.array[:] -= cost.ravel()

    def _judge(self, snes: Any, iteration: int, _: Any) -> int:
        reasons, largest = PETSc.SNES.ConvergedReason, PETSc.NormType.INFINITY
        self._poll(self.comm, self.unknowns, iteration / (iteration + 10) * 0.8)
        self._size = self._newton.residual.norm(largest)
        rounding = 1e-15 * self._chain.sparse.norm(largest) * self._value.norm(largest)
        wanted = self._tolerance * self._scale + rounding + _NOTHING
        # Without a step the value would ignore a small change of the crowd, which may tip agents.
        wanted = wanted if iteration else 0.0
        if self._size <= self._newton.tightest("snes", atol=wanted, rtol=0.0, stol=0.0)["atol"]:
            return int(reasons.CONVERGED_FNORM_ABS)
        return int(reasons.DIVERGED_MAX_IT if iteration >= snes.max_it else reasons.ITERATING)

    def _linearise(self, snes: Any, *_: Any) -> None:
        # Far from the answer a larger shift makes each step an implicit one in time. It returns
        # now and then, since without it two resting places of equal cost can take turns for ever.
        # In between it falls below an ergodic game's discount, or populations' values would crawl.
        scale = structure_of(self.problem).cost_scale or 1.0
        damping = self.rate * min(self._size / scale, 0.5 ** (snes.its % 28))
        self._chain.reshift(self.discount + damping, _SHIFT * self.rate)

    def _two_steps(self, rates: Rates) -> tuple[bool, np.ndarray, np.ndarray]:
        """Whether the solves succeeded, and the masses after each of two long steps."""
        newton, shift, masses = self._newton, 1 / self.long_step / self.rarity, [self._initial]
        self._chain.assemble(rates, shift, _SHIFT * self.rate)
        newton.ksp.setOperators(self._chain.matrix, self._chain.sparse)
        newton.ksp.setInitialGuessNonzero(newton.ksp.type != "preonly")
        for guess in self._guesses:
            self._masses.array[:] = guess.ravel()
            self._load.array[:] = (shift * masses[-1] + self.rate * self._initial).ravel()
            if not newton.solve_transposed(self._load, self._masses, 1e-12) and newton.fall_back():
                return self._two_steps(rates)
            masses.append(self._array(self._masses).copy())
        self._guesses = masses[1:]
        self._chain.multTranspose(None, self._masses, newton.residual)
        newton.residual.axpy(-1.0, self._load)
        rounding = 1e-15 * self._chain.sparse.norm(PETSc.NormType.INFINITY) * self._masses.norm()
        return newton.residual.norm() < 1e-8 * self._load.norm() + rounding, masses[1], masses[2]

    def _array(self, vector: Any) -> np.ndarray:
        return np.asarray(vector.array_r.reshape(self.scheme.shape))
