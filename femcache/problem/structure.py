"""What a general agent's formulas depend on and how large they are, which a scheme must know.

The first is read off their graph. The second is measured on a sample of agents.
"""

import functools
from collections.abc import Callable, Container, Iterable, Mapping

import numpy as np

from femcache.problem.agent import AffineAgent, Array, GeneralAgent
from femcache.problem.definition import Axis, Modes, Problem, Sample
from femcache.problem.formulas import Formulas, Move, Values
from femcache.problem.graph import Node, Program, degree, symbol, total
from femcache.problem.timeline import phases

_SAMPLES = 257  # of the states and the controls: surer scales against the time to plan


class Structure:
    """The graph of a general agent, with what follows from it, and its scales.

    Attributes:
        formulas: The graph.
        in_drift, in_costs, in_terminal: The aggregates that its moves and its two costs read.
        chosen: The aggregates whose quantities depend on a control.
        own_drifts, own_volatilities: For each axis on which nothing else has a bearing, that
            coefficient as a function of its coordinate.
        quadratic: Whether the costs are quadratic in the controls, and the moves affine.
        sizes: The range that was seen of each quantity whose mean is an aggregate.
        speeds: The largest drift or rate that was seen of each move.
        reaches: For each move that depends on a control, how far the controls change it.
        linear: The controls in which, somewhere, the costs and the moves are all affine.
        cost_scale, state_scale, terminal_scale, rate: As in `Sample`, over all axes.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._random = problem, np.random.default_rng(0)
        sample, other = self._draw()
        self.formulas = formulas = Formulas(problem, sample)
        cost, moves = total(formulas.costs.values()), formulas.moves
        self.in_drift, self.in_costs = total(moves.values()).names("crowd"), cost.names("crowd")
        self.in_terminal = formulas.terminal.names("crowd")
        self.chosen = {name for name, x in formulas.quantities.items() if x.names("control")}
        self.own_drifts, self.own_volatilities = self._own(moves), self._own(formulas.volatilities)
        self._paid = [*formulas.costs.values()]
        self._paid += formulas.quantities.values() if problem.social else ()
        controls = [symbol("control", name) for name in sample.control]
        self.quadratic = degree(total(self._paid), controls) <= 2
        self.quadratic &= degree(total(moves.values()), controls) <= 1
        self._measure(sample, other)

    @property
    def switches(self) -> list[tuple[float, float]]:
        return [move for move in self.speeds if not isinstance(move, str)]

    @property
    def varying(self) -> list[Move]:
        """The switches, and the axes whose drift or noise depends on more than the axis."""
        own = self.own_drifts.keys() & self.own_volatilities.keys()
        return [move for move in self.speeds if move not in own]

    def own_axes(self, drifting: Container[str]) -> dict[str, Axis]:
        """The axes with their own volatilities as coefficients, and some with their own drifts."""

        def own(name: str, axis: Axis) -> Axis:
            drift = self.own_drifts[name] if name in drifting else np.zeros_like
            noise = self.own_volatilities.get(name, np.zeros_like)
            return axis._replace(coefficients=lambda x: (drift(x), noise(x)))

        return {name: own(name, axis) for name, axis in self._problem.axes.items()}

    def _own(
        self, nodes: Mapping[Move, Node] | Mapping[str, Node]
    ) -> dict[str, Callable[..., Array]]:
        def along(name: str, axis: Axis) -> Callable[..., Array]:
            program = Program([nodes[name]])
            return lambda x: program({symbol("state", name): np.clip(x, *axis.range)})[0] + 0 * x

        axes = self._problem.axes.items()
        return {n: along(n, axis) for n, axis in axes if nodes[n].reads <= {symbol("state", n)}}

    def _draw(self) -> tuple[Values, dict[str, np.ndarray]]:
        """A column of agents all over the states, controls and horizon; and other controls."""
        problem, agent, random = self._problem, self._problem.agent, self._random
        assert isinstance(agent, GeneralAgent)
        times = phases(agent.time_levels(problem.horizon, 8), agent.varies)
        shape = (max(_SAMPLES, len(times)), 1)

        def drawn(low: Array, high: Array) -> np.ndarray:
            return np.asarray(low + (high - low) * random.uniform(-0.1, 1.1, shape).clip(0, 1))

        now = agent.at(times := np.resize(times, shape))
        self._bounds = now.controls()
        control, other = ({name: drawn(*x) for name, x in self._bounds.items()} for _ in range(2))
        state = {
            name: random.choice(x.values, shape) if isinstance(x, Modes) else drawn(*ends)
            for (name, ends), x in zip(problem.ranges.items(), problem.states.values(), strict=True)
        }
        quantities = control | state | now.aggregates(state, control)
        self.sizes = {name: float(np.ptp(1.0 * x)) or 1.0 for name, x in quantities.items()}
        crowd = {name: np.full(shape, np.mean(x)) for name, x in quantities.items()}
        return Values(times, state, control, crowd), other

    def _measure(self, sample: Values, other: Mapping[str, np.ndarray]) -> None:
        """Find the scales."""
        formulas, problem = self.formulas, self._problem
        cost, moves = total(formulas.costs.values()), formulas.moves

        def seen(nodes: Iterable[Node], **changes: Array) -> list[Array]:
            return Program(nodes)(sample._replace(**changes).by_symbol())

        idle = {name: np.clip(0.0, *ends) for name, ends in self._bounds.items()}
        self.cost_scale = float(np.ptp(seen([cost])[0]))
        self.state_scale = float(np.ptp(seen([cost], control=idle)[0]))
        self.terminal_scale = float(np.ptp(seen([formulas.terminal], time=problem.horizon)[0]))
        sizes = (float(np.abs(x).max()) for x in seen(moves.values()))
        self.speeds = dict(zip(moves, sizes, strict=True))

        shares = np.linspace(0, 1, 9)
        line = {n: x * (1 - shares) + other[n] * shares for n, x in sample.control.items()}
        steered = {move: node for move, node in moves.items() if node.names("control")}
        spreads = (
            float(np.ptp(x + 0 * shares, -1).max()) for x in seen(steered.values(), control=line)
        )
        self.reaches = dict(zip(steered, spreads, strict=True))
        self.linear = [name for name in sample.control if self._is_linear(sample, name)]

        noises = seen(formulas.volatilities.values())
        rates = [
            max(self.speeds[name] / axis.span, (np.abs(noise).max() / axis.span) ** 2)
            for (name, axis), noise in zip(problem.axes.items(), noises, strict=True)
        ]
        rates.append(max((self.speeds[switch] for switch in self.switches), default=0.0))
        self.rate = float(min(filter(None, rates), default=1.0))

    def _is_linear(self, sample: Values, name: str) -> bool:
        """Whether all is affine in a control, or a sampled agent shows that it is in places."""
        nodes = [*self._paid, *self.formulas.moves.values()]
        curved = [node for node in nodes if degree(node, [symbol("control", name)]) > 1]
        low, high = self._bounds[name]
        short = sample.control[name] * 0.9 + 0.1 * (low + (high - low) * np.linspace(0, 1, 3))
        there = sample._replace(control={**sample.control, name: short})
        rows = (np.broadcast_to(x, short.shape) for x in Program(curved)(there.by_symbol()))
        affine = [np.abs(np.diff(x, 2)).max(1) <= 1e-11 * np.abs(x).max(1) for x in rows]
        # On a wall a coefficient may vanish, and with it a curvature that is there elsewhere.
        inside = [~np.isin(sample.state[n], x.range) for n, x in self._problem.axes.items()]
        return bool(np.all([*affine, *map(np.ravel, inside)], axis=0).any())


@functools.lru_cache(8)
def structure_of(problem: Problem) -> Structure:
    with np.errstate(all="ignore"):
        return Structure(problem)


def scales_of(problem: Problem) -> Sample | Structure:
    """What either kind of agent reads, and the sizes of its costs and its rates."""
    return problem.sample if isinstance(problem.agent, AffineAgent) else structure_of(problem)
