"""The stationary game on the lattice, by Markov chain approximation.

The motion becomes a chain that jumps between neighbouring vertices, with generator L (Kushner and
Dupuis, Numerical Methods for Stochastic Control Problems in Continuous Time, 2001). With ρ the
discount and u a multiple of the initial masses, v = w + (u · w) / ρ solves ρ v = min(cost + L v) if

    ρ w + u · w − min(cost + L w) = 0

Newton's method for that is Howard's policy iteration. The steady masses come from the transpose of
its matrix. The order is 2 where noise outweighs the drift across a cell, and 1 elsewhere.
"""

from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from femcache.fem.game import (
    SETTLING,
    Aggregates,
    Fields,
    Poll,
    RelativeValue,
    StationaryGame,
    SteadyState,
)
from femcache.fem.hamiltonian import leaving_share
from femcache.fem.lattice.generators import axis_rates
from femcache.fem.lattice.scheme import LatticeScheme, Slab
from femcache.fem.method import Plan
from femcache.fem.moments import total
from femcache.fem.solvers import Newton
from femcache.mesh.grid import dual_lengths
from femcache.problem.agent import Crowd
from femcache.problem.equations import Terms

_MARGIN = 1e-4  # of Newton's residual below the equilibrium's tolerance: its noise against a step
_FADED = 1e-2  # of what the second step took from a vertex; the rest there is taken to follow it
_TIE = 1e-6  # of the cost scale: less is nearer to the exact policy, and harder on the iteration
_SHIFT = 1e-2  # of the rate, on the preconditioner's diagonal: sound factors against iterations
_FORCING = 1e-3  # what a linear solve leaves of the residual: its iterations against Newton's steps
_DIRECT_UNKNOWNS = (np.inf, 200_000, 1_000)  # by dimension: up to these, exact factors are faster


class Jumps(NamedTuple):
    """A policy at the vertices of a slab."""

    down: np.ndarray
    up: np.ndarray
    control: np.ndarray
    cost: np.ndarray
    """Of the control, with any toll on it."""
    gradient: np.ndarray
    """The value's derivative that multiplies the drift."""


class ControlledJumps:
    """The best rates at which to jump to the next layer, up and down.

    Differences are central where that leaves both rates positive, and upwind elsewhere (Wang and
    Forsyth, SIAM J. Numer. Anal. 46, 2008). The Hamiltonian is then linear in the drift on three
    pieces, and is minimised on each.

    Args:
        vertices, diffusion: The whole axis, and σ²/2 on it.
        layers: This rank's part of it.
    """

    def __init__(
        self, vertices: np.ndarray, diffusion: np.ndarray, layers: range, constrained: bool
    ) -> None:
        per_edge = 1 / np.diff(vertices, prepend=-np.inf, append=np.inf)
        lines = (per_edge[:-1], per_edge[1:], 1 / dual_lengths(vertices), diffusion)
        self._per_down, self._per_up, self._per_dual, self._diffusion = (
            line[layers, None] for line in lines
        )
        self._lower, self._upper = self._per_down == 0, self._per_up == 0
        first, last = -2 * self._diffusion * self._per_up, 2 * self._diffusion * self._per_down
        # The drifts at which the pieces end.
        least = np.where(self._lower & constrained, 0.0, -np.inf)
        most = np.where(self._upper & constrained, 0.0, np.inf)
        self._ends = [least, np.maximum(first, least), np.minimum(last, most), most]

    def options(
        self, terms: Terms, below: np.ndarray, above: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best `Jumps` on each piece as one array, and their Hamiltonians.

        Args:
            below, above: The value in the next layer, less that in this one; 0 beyond a wall.
        """
        central = (above - below) * self._per_dual / 2
        gradients = (-below * self._per_down, central, above * self._per_up)
        gain = np.where(terms.gain == 0, 1e-100, terms.gain)
        found = np.empty((3, len(Jumps._fields), *below.shape))
        for piece, gradient in enumerate(gradients):
            ends = [(end - terms.base) / gain for end in self._ends[piece : piece + 2]]
            control = terms.cost.minimiser(gain * gradient + terms.toll, *terms.cost.coefficients)
            control = np.clip(control, np.minimum(*ends), np.maximum(*ends))
            control = np.clip(control, terms.low, terms.high)
            cost = terms.effort(control)
            found[piece] = *self._rates(terms.base + terms.gain * control), control, cost, gradient
        return found, found[:, 3] + found[:, 0] * below + found[:, 1] * above

    def best(self, options: np.ndarray, hamiltonians: np.ndarray) -> Jumps:
        """The policy that the value follows."""
        return Jumps(*np.take_along_axis(options, hamiltonians.argmin(axis=0)[None, None], 0)[0])

    def shared(self, options: np.ndarray, hamiltonians: np.ndarray, tie: float) -> Jumps:
        """The policy that the population follows, which is continuous in the value.

        Where going up and going down both beat resting, a vertex's mass is shared between them.

        Args:
            tie: A gain too small to move all of a vertex's mass.
        """
        down, up = (np.maximum(hamiltonians[1] - hamiltonians[k], 0.0) for k in (0, 2))
        # A wall holds mass for long, so there only a clear gain makes agents leave.
        for wall, leave, wait in ((self._lower, up, down), (self._upper, down, up)):
            rows = wall[:, 0]
            whole = np.maximum(leave[rows], wait[rows])
            share, _ = leaving_share(-wait[rows], -leave[rows], 0.0)
            leave[rows], wait[rows] = share * whole, (1 - share) * whole
        moved = np.maximum(down + up, tie)
        shares = np.array([down / moved, np.maximum(1 - (down + up) / moved, 0.0), up / moved])
        return Jumps(*np.einsum("p...,pf...->f...", shares, options))

    def _rates(self, drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def rate(per_edge: np.ndarray, towards: np.ndarray) -> np.ndarray:
            central = (self._diffusion * per_edge + (per_edge > 0) * towards / 2) * self._per_dual
            return np.maximum(np.maximum(central, towards * per_edge), 0.0)

        return rate(self._per_down, -drift), rate(self._per_up, drift)


class Chain:
    """The context of the PETSc matrix shift − L + 1 uᵀ.

    The last term moves the eigenvalue of the constants away from 0, so a small shift does no harm.

    Args:
        rates: Downward and upward, at the vertices of each axis but the controlled one.
        border: u, at this rank's vertices.

    Attributes:
        matrix: The whole matrix.
        sparse: Its sparse part with a larger shift, to precondition with.
    """

    def __init__(self, slab: Slab, rates: list[np.ndarray], border: np.ndarray) -> None:
        self._comm, self._border, size = slab.comm, border.ravel(), border.size
        rows = np.array(slab.owned)
        offsets = np.array([*(-stride for stride in slab.strides[::-1]), 0, *slab.strides])
        middle = len(slab.axes)
        self._present = np.ones((size, len(offsets)), bool)
        self._entries = np.zeros(self._present.shape)
        for k, (count, stride) in enumerate(zip(slab.sizes, slab.strides, strict=True)):
            position, sides = rows // stride % count, [middle - 1 - k, middle + 1 + k]
            self._present[:, sides] = np.stack([position > 0, position < count - 1], axis=1)
            if k < len(rates):
                self._entries[:, sides] = -rates[k][:, position].T
        self._layout = tuple(
            array.astype(PETSc.IntType)
            for array in (
                np.append(0, self._present.sum(axis=1).cumsum()),
                (rows[:, None] + offsets)[self._present],
            )
        )
        csr = (*self._layout, self._entries[self._present])
        self.sparse = PETSc.Mat().createAIJ([(size, None)] * 2, csr=csr, comm=slab.comm)
        self.matrix = PETSc.Mat().createPython(self.sparse.sizes, self, slab.comm)

    def assemble(self, down: np.ndarray, up: np.ndarray, shift: float, least: float) -> None:
        """Take the controlled rates. The preconditioner's shift is at least `least`."""
        entries, middle = self._entries, self._entries.shape[1] // 2
        entries[:, 0], entries[:, -1], entries[:, middle] = -down.ravel(), -up.ravel(), 0.0
        entries[:, middle] = max(shift, least) - entries.sum(axis=1)
        self._shift, self._excess = shift, max(shift, least) - shift
        self.sparse.setValuesCSR(*self._layout, entries[self._present])
        self.sparse.assemble()

    def reshift(self, shift: float, least: float) -> None:
        """As `assemble`, with the rates that it last took."""
        self.sparse.shift(max(shift, least) - self._shift - self._excess)
        self._shift, self._excess = shift, max(shift, least) - shift

    def mult(self, _: Any, vector: Any, out: Any) -> None:
        self.sparse.mult(vector, out)
        out.axpy(-self._excess, vector)
        out.shift(total(self._comm, self._border @ vector.array_r))

    def multTranspose(self, _: Any, vector: Any, out: Any) -> None:
        self.sparse.multTranspose(vector, out)
        out.axpy(-self._excess, vector)
        out.array[:] += self._border * vector.sum()

    def free(self) -> None:
        self.matrix.destroy()
        self.sparse.destroy()


class StationaryLattice(StationaryGame):
    _options: tuple[np.ndarray, np.ndarray]

    def __init__(self, plan: Plan, scheme: LatticeScheme, poll: Poll) -> None:
        problem, method = plan.problem, plan.method
        levels = np.array([0.0, problem.horizon])
        super().__init__(problem, levels, scheme.unknowns, method.resolution(problem))
        self.scheme, self._poll, self._total = scheme, poll, partial(total, scheme.comm)
        self._rate, self._scale = problem.sample.rate, problem.sample.cost_scale or 1.0
        self._wanted = _MARGIN * min(method.tolerance, 1e-6) * self._scale
        self._initial = scheme.initial_mass()
        self._initial /= self._total(self._initial)

        lines = zip(scheme.axes.values(), problem.axes.values(), strict=True)
        *others, (along, _, noise) = ((x, *axis.motion(x)) for x, axis in lines)
        constrained = problem.controlled_axis.constrained
        self._jumps = ControlledJumps(along, noise**2 / 2, scheme.slab.layers, constrained)
        rates = [axis_rates(*axis) for axis in others]
        self._chain = chain = Chain(scheme.slab, rates, self._rate * self._initial)
        self._guesses, self._field = [self._initial] * 2, scheme.field()
        self._value, self._masses, self._load = (chain.sparse.createVecRight() for _ in range(3))
        direct = self.unknowns <= _DIRECT_UNKNOWNS[len(problem.axes) - 1]
        defaults = {
            "snes_linesearch_type": "basic",
            "snes_max_it": 200 + 2 * len(along),  # a threshold may move one layer in each step
            "ksp_type": "gmres",
            "ksp_gmres_restart": 100,
            "ksp_max_it": 1000,
            "pc_factor_levels" if scheme.comm.size == 1 else "sub_pc_factor_levels": 1,
        }
        self._newton: Newton = Newton(
            self._evaluate, self._linearise, (chain.matrix, chain.sparse), direct, defaults,
            method.options, lambda: self._newton.snes.setConvergenceTest(self._judge),
        )  # fmt: skip
        self._newton.configure()

    def close(self) -> None:
        for item in (self._newton, self._value, self._masses, self._load):
            item.destroy()
        self._chain.free()

    def idle_aggregates(self) -> Aggregates:
        """Those of the initial density."""
        idle = self.problem.idle_control(0.0)
        return self._at_rest(self.scheme.population(self.problem, 0.0, self._initial, idle))

    def reflection(self) -> float:
        return self._steady_mean(self.scheme.reflection_rates(self.problem))

    def fields(self, assumed: Aggregates) -> Fields:
        arrays = {k: self.scheme.in_input_order(v) for k, v in self._owned_fields().items()}
        figures = {"negative_mass": 0.0, "limited_mass": 0.0}
        return Fields(self.scheme.part(), arrays, self.scheme.axes, {}, figures)

    def indicators(self, assumed: Aggregates) -> dict[str, np.ndarray]:
        return self.scheme.indicators(self._owned_fields())

    def _owned_fields(self) -> dict[str, np.ndarray]:
        value, density = self._stored_value(), self._steady / np.multiply(*self.scheme.weights)
        fields = {"value": value, "control": self._agents.control, "density": density}
        return {name: field[None] for name, field in fields.items()}

    def _optimise(self, crowd: Crowd) -> RelativeValue:
        self._terms = self.equations.terms(0.0, self.scheme.state, crowd)
        self._newton.ksp.setInitialGuessNonzero(False)
        self._newton.solve(None, self._value, _FORCING)
        sound = self._newton.snes.reason == PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS
        w = self._array(self._value).copy()
        return RelativeValue(w, self._rate * self._total(self._initial * w), bool(sound))

    def _settle(self, value: RelativeValue) -> SteadyState:
        options, hamiltonians = self._options
        policy = self._jumps.shared(options, hamiltonians, _TIE * self._scale)
        sound, first, masses = self._two_steps(policy)
        mass, moving = self._total(masses), self._total(np.abs(masses - first)) / 2
        # What the second step has nearly emptied is on its way to 0.
        masses = np.maximum(masses - _FADED * np.maximum(first - 2 * masses, 0.0), 0.0)
        self._steady = masses = masses / self._total(masses)
        agents = self.scheme.population(self.problem, 0.0, masses, policy.control)._replace(
            gradient=policy.gradient if self.equations.needs_gradients else 0.0,
            surplus=self._steady_mean(policy.cost - self._terms.effort(policy.control)),
        )
        least = (masses / np.multiply(*self.scheme.weights)).min()
        least = self.scheme.comm.allreduce(least, MPI.MIN)
        return SteadyState(agents, abs(mass - 1), float(least), moving, sound)

    def _steady_mean(self, field: np.ndarray) -> float:
        return self._total(self._steady * field)

    def _evaluate(self, _: Any, value: Any, out: Any) -> None:
        self._field.owned[:] = own = self._array(value)
        below, above = (each - own for each in self.scheme.neighbours(self._field))
        self._options = self._jumps.options(self._terms, below, above)
        policy = self._jumps.best(*self._options)
        self._chain.assemble(policy.down, policy.up, self.discount, 0.0)
        self._chain.mult(None, value, out)
        out.array[:] -= (policy.cost + self._terms.rest).ravel()

    def _judge(self, snes: Any, iteration: int, _: Any) -> int:
        reasons, largest = PETSc.SNES.ConvergedReason, PETSc.NormType.INFINITY
        self._poll(self.unknowns, iteration / (iteration + 10) * 0.8)
        self._size = self._newton.residual.norm(largest)
        wanted = self._wanted + 1e-15 * self._chain.sparse.norm(largest) * self._value.norm(largest)
        if self._size <= self._newton.tightest("snes", atol=wanted, rtol=0.0, stol=0.0)["atol"]:
            return int(reasons.CONVERGED_FNORM_ABS)
        return int(reasons.DIVERGED_MAX_IT if iteration >= snes.max_it else reasons.ITERATING)

    def _linearise(self, snes: Any, *_: Any) -> None:
        # Far from the answer a larger shift makes each step an implicit one in time.
        damping = self._rate * min(self._size / self._scale, 0.5**snes.its)
        self._chain.reshift(self.discount + damping, _SHIFT * self._rate)

    def _two_steps(self, policy: Jumps) -> tuple[bool, np.ndarray, np.ndarray]:
        """Whether the solves succeeded, and the masses after each of two long steps."""
        newton, shift, masses = self._newton, self._rate / SETTLING, [self._initial]
        self._chain.assemble(policy.down, policy.up, shift, _SHIFT * self._rate)
        newton.ksp.setOperators(self._chain.matrix, self._chain.sparse)
        newton.ksp.setInitialGuessNonzero(newton.ksp.type != "preonly")
        for guess in self._guesses:
            self._masses.array[:] = guess.ravel()
            self._load.array[:] = (shift * masses[-1] + self._rate * self._initial).ravel()
            if not newton.solve_transposed(self._load, self._masses, 1e-12) and newton.fall_back():
                return self._two_steps(policy)
            masses.append(self._array(self._masses).copy())
        self._guesses = masses[1:]
        self._chain.multTranspose(None, self._masses, newton.residual)
        newton.residual.axpy(-1.0, self._load)
        return newton.residual.norm() < 1e-8 * self._load.norm(), masses[1], masses[2]

    def _array(self, vector: Any) -> np.ndarray:
        return np.asarray(vector.array_r.reshape(self.scheme.shape))
