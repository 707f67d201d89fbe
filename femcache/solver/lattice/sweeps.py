"""The compiled sweeps, and what they ask of Python: messages, implicit steps, jumps' ends."""

from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from femcache.mesh.blocks import GHOST_LAYERS
from femcache.problem.equations import Equations
from femcache.problem.formulas import TIME, Move
from femcache.problem.population import Minority, Policy
from femcache.problem.timeline import equalised, middles
from femcache.solver import compat
from femcache.solver.control.kernels import (
    Costates,
    Outcome,
    Tables,
    interface,
    pointer,
    sweeps_library,
    view,
)
from femcache.solver.lattice.implicit import Implicit
from femcache.solver.lattice.jumps import Jumps
from femcache.solver.lattice.lines import Lines, drift_dominates
from femcache.solver.lattice.scheme import LatticeScheme
from femcache.solver.method import Plan
from femcache.support.errors import InputError, negative_rate

_NARROW = 32  # vertices in a layer: below this, starting a loop costs more than reading geometry

type Observer = Callable[[int, Policy, np.ndarray], None]
"""Is given a time step, one of its policies, and the mean masses under that policy."""


class Sweeps:
    """Each method takes a field, in place, through a run of time steps. `close` it after use.

    Args:
        counts: Each step's number of policies, which the sweeps may raise.
        slots: The number of steps whose policies are held at once.
        require_room: Is called whenever a count has risen.

    Attributes:
        sums: The number of those that `forward` takes in a step.
        departures: As a `DiscreteGame`'s, which `forward` adds this rank's part to.
        marginals: For `Game.relative`, this rank's masses by step and layer, after `forward`.
    """

    def __init__(
        self,
        scheme: LatticeScheme,
        equations: Equations,
        plan: Plan,
        levels: np.ndarray,
        counts: np.ndarray,
        slots: int,
        require_room: Callable[[], None],
    ) -> None:
        problem, structure = equations.problem, equations.structure
        self._scheme, self._equations, self._options = scheme, equations, plan.method.options
        self._lines, self._midpoints = Lines(scheme, equations), middles(levels)
        # The implicit step takes what depends on an axis alone, but for drifts that outweigh noise.
        own = structure.own_axes(structure.own_drifts)
        mild = [n for n in structure.own_drifts if not drift_dominates(own[n], problem, n)]
        explicit = [name for name in problem.axes if name not in mild]
        self.kernels, self._library = self._lines.kernels(explicit), sweeps_library()
        self._noisy = [name for name in problem.axes if name not in structure.own_volatilities]
        self._noise, self._noise_time = list[Implicit](), np.nan
        # Lengths that differ by rounding become equal, to share their factors.
        self._lengths = equalised(np.diff(levels))
        self._propagators = list(self._implicit_steps(mild))
        self._weights = pointer(np.multiply(*scheme.weights))
        leaping = [jump for jump in structure.jumps if jump not in structure.switches]
        self._jumps = Jumps(scheme, equations, leaping)
        self.sums, self.departures = self.kernels.bin(), np.zeros((len(levels) - 1, 2))
        layers = scheme.shape[0] if equations.game.relative else 0
        self.marginals = np.zeros((len(levels) - 1, layers))
        self._tables: Tables | None = None
        walls = (line.outward != 0 for line in self._lines.values())
        self._on_wall = sum(walls, np.zeros(scheme.shape, bool))

        self._kept: list[Any] = []
        self._lattice = interface().new("Lattice *", {"single": plan.itemsize == 4, "slots": slots})
        self._describe_game(levels, counts)
        self._describe_lines([name for name in explicit if name in structure.own_drifts])
        self._give_room([name for name in explicit if name not in structure.own_drifts])
        self._describe_exits()
        self._describe_jumps()
        self._connect(require_room)

    def close(self) -> None:
        self._library.forget(self._lattice)
        self._tables = None
        self._kept.clear()  # its callbacks lead back here, so it would wait for the collector
        for item in (*self._noise, *self._propagators, self._jumps):
            item.destroy()

    def backward(
        self, tables: Tables, steps: range, start: int, state: np.ndarray, keeping: bool
    ) -> None:
        """Take a value back under the best policies.

        Args:
            tables: Their first time is that of the step `start`.
            state: The value, and its latest rate of change.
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
        itemising: bool,
    ) -> float:
        """Take masses forward under those policies, and give this rank's least density.

        Args:
            means: The `sums` by step, to add this rank's part to. Or a function that measures.
            itemising: Whether the named costs are wanted among the sums.
        """
        least, sums = interface().new("double *", np.inf), None if callable(means) else means
        self._observer, self._lattice.itemising = means, itemising
        self._run(
            self._library.forward, tables, steps, start, masses, pointer(sums), self._weights, least
        )
        del self._observer
        return float(least[0])

    def policy(self, tables: Tables, time: int, value: np.ndarray) -> Policy:
        """The best one for a value, at one of some times."""
        self._face(tables)
        self._library.respond(self._lattice, tables.points, time, pointer(value))
        self._check()
        return self.kernels.read()

    def wall_minorities(self, step: int) -> Iterator[Minority]:
        """Those at the walls in the held policies of a step, with their shares over all of it."""
        held = self._lattice.held[step % self._lattice.slots]
        for k in range(held.count):
            if few := self.kernels.minority(held.policies[k]):
                yield few._replace(share=few.share * self._on_wall.flat[few.places] / held.count)

    def _keep(self, item: Any) -> Any:
        """Something that the C leads to, and that must last as long as that."""
        self._kept.append(item)
        return item

    def _room(self, size: int) -> Any:
        return self._keep(pointer(np.zeros(size) if size else None))

    def _describe_game(self, levels: np.ndarray, counts: np.ndarray) -> None:
        lattice, kernels, keep = self._lattice, self.kernels, self._keep
        problem, switches = self._equations.problem, self._equations.structure.switches
        lattice.size, lattice.axes, lattice.moves = (
            kernels.size,
            len(problem.axes),
            len(kernels.moves),
        )
        lattice.modes, lattice.controls = problem.mode_count, len(problem.formulas.lows)
        lattice.measured, lattice.discount = self.sums, problem.discount
        ends = [keep(pointer(switches.get(move), "long")) for move in kernels.moves]
        lattice.ends = keep(interface().new("long *[]", ends))
        lattice.lengths = keep(pointer(self._lengths))
        lattice.counts = keep(pointer(counts, "long"))
        lattice.unforeseen = keep(
            pointer(np.isin(levels[1:], [*problem.knots, levels[-1]]), "char")
        )
        lattice.has_noise, lattice.has_implicit = bool(self._noisy), bool(self._propagators)

    def _describe_lines(self, drifting: list[str]) -> None:
        for (name, line), own in zip(self._lines.items(), self._lattice.lines, strict=False):
            own.slabs, own.layers, own.stride = line.span.view
            own.narrow, own.wraps = own.stride < _NARROW, line.span.periodic and not line.span.cut
            if name in drifting:
                drift = self._equations.structure.own_drifts[name](self._scheme.state[name])
                drift = drift * (drift * line.outward <= 0) + np.zeros(self._scheme.shape)
                own.own_drift, own.own_speed = (self._keep(pointer(x)) for x in (drift, abs(drift)))
            rows = line.span.geometry().repeat(own.stride if own.narrow else 1, axis=1)
            geometry = [self._keep(pointer(row)) for row in rows]
            own.edge, own.per_edge, own.per_dual, own.per_inner_dual = geometry
            sizes = [own.slabs * layers * own.stride for layers in line.span.ghosts]
            own.ghosts = [list(map(self._room, sizes)) for _ in range(2)]

    def _describe_exits(self) -> None:
        scheme, lattice, rows = self._scheme, self._lattice, []
        everywhere = {
            name: np.broadcast_to(x, scheme.shape).ravel() for name, x in scheme.state.items()
        }
        for axis, line in enumerate(self._lines.values()):
            outward = np.broadcast_to(line.exits, scheme.shape).ravel()
            per_edge = np.broadcast_to(sum(line.per_edge), scheme.shape).ravel()
            for point in np.flatnonzero(outward):
                inner = point - int(outward[point]) * line.span.view[2]
                rows.append((point, inner, axis, outward[point], per_edge[point]))
        points, _, self._exit_axes, self._outward, _ = np.array(rows).reshape(-1, 5).T.astype(int)
        self._exits = {name: x[points] for name, x in everywhere.items()}
        lattice.exit_count, lattice.exits = len(rows), self._keep(interface().new("Exit[]", rows))
        lattice.departures = self._keep(pointer(self.departures))

    def _describe_jumps(self) -> None:
        """The C multiplies by PETSc's matrices itself, as a step may take hundreds of products."""
        lattice, jumps = self._lattice, self._jumps
        lattice.landings = self._keep(interface().new("Landing[]", lattice.moves))
        lattice.jumping, lattice.landed = map(pointer, jumps.fields)
        lattice.vectors = [_address(vector.handle) for vector in jumps.vectors]
        lattice.multiply = [_address(compat.address(x)) for x in ("MatMult", "MatMultTranspose")]

    def _face(self, tables: Tables) -> None:
        """Take the times and the crowds that the next sweep meets."""
        if tables is self._tables:
            return
        self._tables, self._lattice.landing_time, equations = tables, -1, self._equations
        if count := self._lattice.exit_count:
            table = np.empty((np.size(times := tables.given[TIME]), count, 2))
            (table[..., 0],) = equations.at("exit", tables.given, self._exits)
            for k, name in enumerate(self._lines):
                own = self._exit_axes == k
                pull = equations.wall_pull(times, self._exits, name, self._outward * own)
                np.copyto(table[..., 1], pull, where=own)
            self._lattice.exit_table = self._exit_table = pointer(table)

    def _give_room(self, explicit: list[str]) -> None:
        lattice, kernels, weighed = self._lattice, self.kernels, self._lines.weighed
        axes = [move for move in weighed if isinstance(move, str)]
        views, count = [line.span.view for line in self._lines.values()], len(weighed + 2 * axes)
        slabs = 2 * max((0, *((layers + 2) * stride for _, layers, stride in views)))
        # Masses move without costates, so the two share their room.
        room = np.zeros(max(count * kernels.size, slabs))
        rows = iter(room[: count * kernels.size].reshape(count, kernels.size))
        arrays = ({move: next(rows) for move in each} for each in (weighed, axes, axes))
        lattice.room = self._keep(pointer(room))
        lattice.costates = self._keep(Costates(kernels, *arrays)).pointer
        moves: list[Move] = [*explicit, *self._equations.structure.jumps]
        lattice.outcome = self._keep(Outcome(kernels, moves, explicit)).pointer
        lattice.policy, lattice.held = (
            kernels.policy,
            self._keep(interface().new("Step[]", lattice.slots)),
        )
        lattice.stage, lattice.spare = self._room(kernels.size), self._room(kernels.size)

    def _connect(self, require_room: Callable[[], None]) -> None:
        """Give the C the game's kernels, and its calls to Python."""
        lattice, kernels = self._lattice, self.kernels
        lattice.choose, lattice.follow = kernels.compiled.choose, kernels.compiled.follow
        if kernels.has_measure:
            lattice.measure = kernels.compiled.measure
        calls: dict[str, Callable[..., None]] = {
            "exchange": self._exchange,
            "implicit": self._implicit,
            "aim": self._aim,
            "observe": self._observe,
            "grow": lambda _: require_room(),
        }
        calls |= {"largest": self._largest} if self._scheme.comm.size > 1 else {}
        calls |= {"project": self._project} if self.marginals.size else {}
        for name, function in calls.items():
            signature = interface().typeof(getattr(lattice, name))
            setattr(lattice, name, self._keep(kernels.callbacks.wrap(signature, function)))

    def _implicit_steps(self, drifting: list[str]) -> Iterator[Implicit]:
        """Those of each axis's own noise, with its own drift if it is among some."""
        structure, lengths = self._equations.structure, {0.0, *self._lengths.tolist()}
        for name, axis in structure.own_axes(drifting).items():
            drift, volatility = axis.motion(self._lines[name].span.vertices)
            if np.any((drift, volatility)):
                yield self._lines[name].motion(drift, volatility**2 / 2, lengths, self._options)

    def _run(
        self, sweep: Any, tables: Tables, steps: range, start: int, field: Any, *more: Any
    ) -> None:
        self._face(tables)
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

    def _implicit(self, part: int, step: int, length: float, adjoint: int, field: Any) -> None:
        propagators = self._propagators
        if part != self._library.IMPLICIT:
            propagators = self._noise_in(step)[:: 1 if part == self._library.NOISE else -1]
        array = view(field, self.kernels.size)
        for propagator in propagators:
            propagator.advance(array, length, bool(adjoint))

    def _aim(self, time: int) -> None:
        assert self._tables
        if self._jumps.outdated and self._jumps.face(self._tables.at(time)):
            for jump, (*_, out, paid) in self._jumps.landings.items():
                own = self._lattice.landings[self.kernels.moves.index(jump)]
                own.matrix, own.count = _address(self._jumps.matrices[jump].handle), len(out)
                own.out, own.paid = pointer(out, "long"), pointer(paid)

    def _noise_in(self, step: int) -> list[Implicit]:
        """Implicit steps for the noise that depends on more than its own axis."""
        volatilities = self._equations.problem.formulas.volatilities.values()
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

    def _project(self, step: int, masses: Any) -> None:
        view(masses, *self._scheme.shape).sum(axis=1, out=self.marginals[step])


def _address(number: int) -> Any:
    return interface().cast("void *", number)
