"""A general agent's compiled sweeps, and what they ask of Python: messages and implicit steps."""

from collections.abc import Callable, Collection
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.mesh.blocks import GHOST_LAYERS
from femcache.problem.general import GeneralEquations, Policy
from femcache.problem.timeline import equalised, middles
from femcache.solver.control.kernels import Outcome, Tables, c_text, interface, pointer, view
from femcache.solver.lattice.implicit import Implicit
from femcache.solver.lattice.lines import Lines
from femcache.solver.lattice.scheme import LatticeScheme
from femcache.solver.method import Plan
from femcache.support.errors import InputError, negative_rate
from femcache.support.native import library

_NARROW = 32  # vertices in a layer: below this, starting a loop costs more than reading geometry

type Observer = Callable[[int, Policy, np.ndarray], None]
"""Is given a time step, one of its policies, and the mean masses under that policy."""


def sweeps_library() -> Any:
    """The C, which is the same for every game."""
    shared = c_text("control", "prelude.h", "points.h")
    return library(interface(), shared + c_text("lattice", "sweeps.h", "transport.c", "sweeps.c"))


class Sweeps:
    """Each method takes a field, in place, through a run of time steps. `close` it after use.

    Args:
        explicit: The axes whose drift is transported, and not part of the scheme's implicit step.
        slots: The number of steps whose policies are held at once.
        require_room: Is told each step's number of policies, whenever one of those has risen.

    Attributes:
        counts: Those numbers.
    """

    def __init__(
        self,
        scheme: LatticeScheme,
        equations: GeneralEquations,
        plan: Plan,
        levels: np.ndarray,
        explicit: Collection[str],
        slots: int,
        require_room: Callable[[np.ndarray], None],
    ) -> None:
        problem, structure, ffi = equations.problem, equations.structure, interface()
        self._scheme, self._equations, self._options = scheme, equations, plan.method.options
        self._lines, self._midpoints = Lines(scheme, equations), middles(levels)
        self.kernels = kernels = self._lines.kernels(explicit)
        self._library = sweeps_library()
        self._noisy = [name for name in problem.axes if name not in structure.own_volatilities]
        self._noise, self._noise_time = list[Implicit](), np.nan
        # Lengths that differ by rounding become equal, to share their factors.
        self._lengths = equalised(np.diff(levels))
        self.counts = np.ones(len(self._lengths), "l")
        self._propagators = scheme.implicit_steps({0.0, *self._lengths.tolist()}, self._options)

        kept: list[Any] = []

        def keep(item: Any) -> Any:
            kept.append(item)
            return item

        def room(size: int, wanted: bool = True) -> Any:
            return keep(pointer(np.zeros(size) if wanted else None))

        outcome = keep(Outcome(kernels, [*explicit, *structure.switches], explicit))
        weighed = [move in self._lines.weighed for move in kernels.moves]
        switches = [problem.mode_values.index(x) for pair in structure.switches for x in pair]
        unforeseen = np.isin(levels[1:], [*problem.agent.knots(), levels[-1]])
        views = [line.span.view for line in self._lines.values()]
        fields = {
            "size": kernels.size,
            "axes": len(problem.axes),
            "moves": len(kernels.moves),
            "modes": problem.mode_count,
            "controls": len(structure.formulas.lows),
            "measured": len(equations.game.measured),
            "switches": keep(ffi.new("long[]", switches)),
            "discount": problem.discount,
            "lengths": keep(pointer(self._lengths)),
            "unforeseen": keep(pointer(unforeseen, "char")),
            "counts": keep(pointer(self.counts, "long")),
            "held": keep(ffi.new("Step[]", slots)),
            "slots": slots,
            "choose": kernels.compiled.choose,
            "follow": kernels.compiled.follow,
            "measure": kernels.compiled.measure if kernels.has_measure else ffi.NULL,
            "costates": keep(ffi.new("double *[]", [room(kernels.size, x) for x in weighed])),
            "gaps": keep(ffi.new("double *[]", [room(kernels.size, x) for x in weighed])),
            "policy": kernels.policy,
            "outcome": outcome.pointer,
            "stage": room(kernels.size),
            "spare": room(kernels.size),
            "room": room(2 * max((layers + 2) * stride for _, layers, stride in views)),
            "has_noise": bool(self._noisy),
            "has_implicit": bool(self._propagators),
        }
        self._lattice, self._kept = ffi.new("Lattice *", fields), kept
        for k, line in enumerate(self._lines.values()):
            span, own = line.span, self._lattice.lines[k]
            own.slabs, own.layers, own.stride = span.view
            own.narrow = own.stride < _NARROW
            rows = span.mesh[1].repeat(own.stride if own.narrow else 1, axis=1)
            geometry = [keep(pointer(row)) for row in rows]
            own.edge, own.per_edge, own.per_dual, own.per_inner_dual = geometry
            own.cfl = np.diff(span.vertices).min() / 2
            size = own.slabs * GHOST_LAYERS * own.stride
            own.ghosts = [[room(size, bool(side)) for side in span.ghosts] for _ in range(2)]

        calls: dict[str, Callable[..., None]] = {
            "exchange": self._exchange,
            "implicit": self._implicit,
            "observe": self._observe,
        }
        calls["grow"] = lambda _: require_room(self.counts)
        calls |= {"largest": self._largest} if scheme.comm.size > 1 else {}
        for name, function in calls.items():
            signature = ffi.typeof(getattr(self._lattice, name))
            setattr(self._lattice, name, keep(kernels.callbacks.wrap(signature, function)))
        self._weights = pointer(np.multiply(*scheme.weights))

    def close(self) -> None:
        self._library.forget(self._lattice)
        self._kept.clear()  # its callbacks lead back here, so it would wait for the collector
        for propagator in (*self._noise, *self._propagators):
            propagator.destroy()

    def backward(
        self, tables: Tables, steps: range, start: int, state: np.ndarray, keeping: bool
    ) -> None:
        """Take a value back under the best policies.

        Args:
            tables: Their first time is that of the step `start`.
            state: The value, and the change that the next step is expected to make.
            keeping: Whether those policies are then held.
        """
        self._run(
            self._library.backward, tables, steps, start, state[0], pointer(state[1]), keeping
        )

    def obey(self, tables: Tables, steps: range, start: int, value: np.ndarray) -> None:
        """Take a value back under the policies that are held."""
        self._run(self._library.obey, tables, steps, start, value)

    def forward(
        self,
        tables: Tables,
        steps: range,
        start: int,
        masses: np.ndarray,
        means: np.ndarray | Observer,
    ) -> float:
        """Take masses forward under those policies, and give this rank's least density.

        Args:
            means: An array by step and measured formula, to add this rank's part to. Or a function
                that measures in its place.
        """
        least, sums = interface().new("double *", np.inf), None if callable(means) else means
        self._observer = means
        self._run(
            self._library.forward, tables, steps, start, masses, pointer(sums), self._weights, least
        )
        del self._observer
        return float(least[0])

    def policy(self, tables: Tables, time: int, value: np.ndarray) -> Policy:
        """The best one for a value, at one of some times."""
        self._library.respond(self._lattice, tables.points, time, pointer(value))
        self._check()
        return self.kernels.read()

    def _run(
        self, sweep: Any, tables: Tables, steps: range, start: int, field: Any, *more: Any
    ) -> None:
        self._field = field
        sweep(self._lattice, tables.points, steps.start, steps.stop, start, pointer(field), *more)
        self._check()

    def _check(self) -> None:
        status, self._lattice.status = self._lattice.status, 0
        self.kernels.callbacks.check(status == self._library.FAILED)
        if status == self._library.NEGATIVE_RATE:
            raise negative_rate(self._equations.problem.name)
        if status == self._library.TOO_FAST:
            raise InputError(
                f"{self._equations.problem.name}: a drift, a volatility or a rate is NaN during "
                "the solve, or far too large for the cells. Check the formulas and their units."
            )

    def _exchange(self, axis: int, field: Any, which: int) -> None:
        """Fetch a field's ghost layers along an axis."""
        span = list(self._lines.values())[axis].span
        lines, (slabs, _, stride) = view(field, *span.view), span.view
        below, above = (
            view(ghosts, slabs, GHOST_LAYERS, stride) if ghosts else np.empty(0)
            for ghosts in self._lattice.lines[axis].ghosts[which]
        )
        span.pass_on(lines[:, -GHOST_LAYERS:], 1, below)
        span.pass_on(lines[:, :GHOST_LAYERS], -1, above)

    def _largest(self, numbers: Any, count: int) -> None:
        self._scheme.comm.Allreduce(MPI.IN_PLACE, view(numbers, count), MPI.MAX)

    def _implicit(self, part: int, step: int, length: float, adjoint: int) -> None:
        propagators = self._propagators
        if part != self._library.IMPLICIT:
            propagators = self._noise_in(step)[:: 1 if part == self._library.NOISE else -1]
        for propagator in propagators:
            propagator.advance(self._field, length, bool(adjoint))

    def _noise_in(self, step: int) -> list[Implicit]:
        """Implicit steps for the noise that depends on more than its own axis."""
        volatilities = self._equations.structure.formulas.volatilities.values()
        time = self._midpoints[step] if any(x.names("time") for x in volatilities) else 0.0
        if time != self._noise_time:
            while self._noise:
                self._noise.pop().destroy()
            lengths = {0.0, self._lengths.max() / 2}
            for name in self._noisy:
                diffusion = self._equations.diffusion(time, self._scheme.state, name)
                self._noise.append(self._lines[name].noise(diffusion, lengths, self._options))
            self._noise_time = time
        return self._noise

    def _observe(self, step: int, policy: Any, masses: Any) -> None:
        assert callable(self._observer)
        self._observer(step, self.kernels.read(policy), view(masses, *self._scheme.shape))
