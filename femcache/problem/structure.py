"""What an agent's formulas depend on and how large they are, which a scheme must know.

The first is read off their graph. The second is measured on a sample of agents, and only sets where
a solve starts: its first time steps, and where it first looks for the best controls.
"""

import functools
from collections.abc import Callable, Container, Iterable, Iterator

import numpy as np

from femcache.problem.clock import layer
from femcache.problem.corners import corners_of
from femcache.problem.definition import Axis, Problem
from femcache.problem.formulas import TIME, Crowd, Move, Nodes, Values
from femcache.problem.graph import Array, Node, Program, degree, node_of, substituted, symbol, total
from femcache.problem.landmarks import jumps_with_the_crowd, nonlinear_terms, peaks, thresholds

_SAMPLES = 257  # of the states and the controls: surer scales against the time to plan
_SURVEYED = 48  # of those, for the shape of the formulas in the controls
_NEAR = 2.0 ** -np.arange(4, 34, 0.2)  # of a control's range: places near its ends and near 0
_LONG = 16  # characteristic times, beyond which a horizon gets shorter steps at its ends
_INSTANTS = 4  # at which a moving peak is looked for: a briefer one against time
# The least and the most points along each of one, two or three controls: more wells against time.
_SCAN = ((17, 1025), (7, 49), (5, 17))


class Structure:
    """What follows from the graph of a problem's agent.

    Attributes:
        in_drift, in_costs, in_terminal: The aggregates that its moves and its two costs read.
        steered: The moves that read a control.
        own_drifts, own_volatilities: For each axis on which nothing else has a bearing, that
            coefficient as a function of its coordinate.
        switches: For each jump that leads from a mode to a mode whatever else is, the number of the
            mode that it leads to from each.
        quadratic: Whether the costs are quadratic in the controls, and the moves affine.
        corners: For each corner or jump that a control can reach, a formula that is 0 there.
        tipping: If any formula jumps with the crowd for all agents at once, this evaluates the cost
            and then those.
        speeds: The largest drift or rate that was seen of each move.
        idle_speeds: Likewise, where every agent takes the controls nearest to 0.
        spreading: By axis, how often the largest noise that was seen crosses the range.
        noisy: Whether every continuous axis was seen to have noise everywhere.
        cost_scale: How far the running cost was seen to vary.
        rate: The characteristic rate, that of the slowest axis. Its inverse is a unit of time.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, formulas = problem, problem.formulas
        cost, moves = total(formulas.costs.values()), formulas.moves
        self.in_drift = total([*moves.values(), *formulas.targets.values()]).names("crowd")
        self.in_costs = total([cost, *formulas.exits.values()]).names("crowd")
        self.in_terminal = formulas.terminal["terminal"].names("crowd")
        self.steered = [move for move, node in moves.items() if node.names("control")]
        self.own_drifts, self.own_volatilities = self._own(moves), self._own(formulas.volatilities)
        for name in (name for name, axis in problem.axes.items() if "absorb" in axis.walls):
            self.own_drifts.pop(name, None)  # it meets the exit cost, and so goes with the costs
        self.jumps = [move for move in moves if not isinstance(move, str)]
        self.switches = {jump: ends for jump in self.jumps if len(ends := self._ends(jump))}
        tipping = [node for node in (cost, *moves.values()) if jumps_with_the_crowd(node)]
        self.tipping = Program([cost, *tipping]) if tipping else None
        self._paid = total([cost, *(formulas.quantities.values() if problem.social else ())])
        gaps = corners_of([self._paid, *moves.values()]).values()
        self.corners = [gap for gap in gaps if gap.names("control")]
        controls = [symbol("control", name) for name in formulas.lows]
        self.quadratic = degree(self._paid, controls) <= 2
        self.quadratic &= degree(total(moves.values()), controls) <= 1

        sample = problem.sample(_SAMPLES)
        self.cost_scale = float(np.ptp(sum(formulas("costs", sample).values())))
        self.speeds, self.idle_speeds = (
            {move: float(np.abs(x).max()) for move, x in formulas("moves", agents).items()}
            for agents in (sample, sample._replace(control=formulas.idle(sample.time)))
        )
        noises = formulas("volatilities", sample)
        self.noisy = all(np.all(noises[name]) for name in problem.axes)
        spans = {name: axis.span for name, axis in problem.axes.items()}
        self.spreading = {
            n: float(np.abs(noises[n]).max() / span) ** 2 for n, span in spans.items()
        }
        rates = [max(self.speeds[n] / span, self.spreading[n]) for n, span in spans.items()]
        rates.append(max((self.speeds[x] for x in self.jumps), default=0.0) / problem.mode_steps)
        self.rate = float(min(filter(None, rates), default=1.0))

    @property
    def varying(self) -> list[Move]:
        """The jumps, and the axes whose drift or noise depends on more than the axis."""
        own = self.own_drifts.keys() & self.own_volatilities.keys()
        return [move for move in self.speeds if move not in own]

    def levels(self, steps: int, listed: Iterable[float] = ()) -> np.ndarray:
        """The clock's, with shorter steps at the ends if there are changes that soon pass.

        A long game settles soon after its start and until near its end. And noise flattens a narrow
        start at once, which agents feel if they read its density.
        """
        problem = self._problem
        felt = {n for x in problem.formulas.fields.values() if x.kind == "density" for n in x.axes}
        flattening = (
            self.spreading[n] * (x.span / problem.start[n].std if x.initial.std else 1e9) ** 2
            for n, x in problem.axes.items()
            if n in felt
        )
        settling = min(self.rate * problem.horizon / _LONG, 2**8)
        opening = min(max(flattening, default=0.0) * problem.horizon / _LONG, 2**16)
        first, last = (layer(problem.horizon, steps, x) for x in (max(opening, settling), settling))
        return problem.clock.levels(steps, [*listed, *first, *(problem.horizon - last)])

    @functools.cached_property
    def links(self) -> np.ndarray:
        """From each mode to each other, the largest rate of a jump that was seen."""
        problem, found = self._problem, np.zeros((self._problem.mode_count,) * 2)
        for name, (values, _) in problem.modes.items():
            sample = problem.sample(count := len(values) * max(_SAMPLES // len(values), 8))
            starts = np.arange(count)[:, None] % len(values)
            sample = sample._replace(state={**sample.state, name: np.take(values, starts)})
            rates, targets = problem.formulas("moves", sample), problem.formulas("targets", sample)
            for jump in (jump for jump in self.jumps if (jump, name) in targets):
                ends = np.searchsorted(values[:-1], targets[jump, name]) + 0 * starts
                np.fmax.at(found, (starts, ends), rates[jump] * (ends != starts))
        return found

    def own_axes(self, drifting: Container[str]) -> dict[str, Axis]:
        """The axes with their own volatilities as coefficients, and some with their own drifts."""

        def own(name: str, axis: Axis) -> Axis:
            drift = self.own_drifts[name] if name in drifting else np.zeros_like
            noise = self.own_volatilities.get(name, np.zeros_like)
            return axis._replace(coefficients=lambda x: (drift(x), noise(x)))

        return {name: own(name, axis) for name, axis in self._problem.axes.items()}

    def moving_peaks(
        self, name: str, times: np.ndarray, crowds: Crowd
    ) -> Iterator[tuple[float, float]]:
        """The narrow `peaks` along an axis that move with the crowd, at a few of some times."""
        problem, formulas, axis = self._problem, self._problem.formulas, symbol("state", name)
        nodes = [*formulas.running, *formulas.terminal.values()]
        moving = {TIME, *(symbol("crowd", n) for n in crowds if n not in formulas.fields)}
        if all(term.reads.isdisjoint(moving) for term in nonlinear_terms(nodes, axis)):
            return
        ranges = {symbol("state", n): x.range for n, x in problem.axes.items()}
        usual = Values(0.0, {}, formulas.idle(0.0), formulas.crowd).by_symbol()
        values: dict[Node, tuple[float, ...]] = {each: (x,) for each, x in usual.items()}
        values |= {symbol("state", n): x.values for n, x in problem.modes.items()}
        for step in np.unique(np.linspace(0, len(times) - 1, _INSTANTS).astype(int)):
            now = Values(times[step], crowd={n: x[step] for n, x in crowds.items()}).by_symbol()
            numbers = {each: node_of(now[each]) for each in moving}
            found = peaks([substituted(node, numbers) for node in nodes], axis, ranges, values)
            for place, width in found:
                if all(abs(place - fixed) > reach for fixed, reach in problem.axes[name].peaks):
                    yield place, width

    def ranking(self, name: str) -> Iterator[str]:
        """The fields whose kernels tell who is just ahead along an axis from who is just behind."""
        problem, axis = self._problem, self._problem.axes[name]
        for field, kernel in problem.formulas.kernels.items():
            here = problem.sample(_SURVEYED).state
            distances = axis.span * np.array([1e-9, -1e-9, 1e-3])
            there = {**here, name: (here[name] + distances).clip(*axis.range)}
            with np.errstate(all="ignore"):
                (found,) = Program([kernel])(Values(0.0, here, there=there).by_symbol())
                ahead, behind, further = np.transpose(found + 0 * there[name])
                if np.mean(np.abs(ahead - behind) > np.abs(further - ahead)) > 0.25:
                    yield field

    @functools.cached_property
    def scans(self) -> list[np.ndarray]:
        """For each control, the shares of its range at which to look for wells.

        Two wells have an inflection of some formula between them. So where those are crowded into
        a part of the range, the scan is too. It has further points wherever it would miss a well.
        """
        formulas = self._problem.formulas
        count, most = _SCAN[len(formulas.lows) - 1]
        even = np.linspace(0, 1, count)
        if self.quadratic or formulas.minimisers:
            return [even] * len(formulas.lows)
        levels = self._problem.clock.levels(8)
        sample = self._problem.sample(_SURVEYED, (levels[1:] + levels[:-1]) / 2)
        scans = [self._scan(sample, name, even) for name in formulas.lows]
        while count < min(max(map(len, scans)), most):  # few sizes, as each is compiled anew
            count = 2 * count - 1
        return [_filled(scan, count) for scan in scans]

    def _scan(self, sample: Values, name: str, even: np.ndarray) -> np.ndarray:
        formulas, control = self._problem.formulas, symbol("control", name)
        low, high = formulas.bounds(sample.time)[name]
        zero = float(np.clip(np.mean(low / (low - high)), 0, 1))
        shares = np.hstack([np.linspace(0, 1, 257), _NEAR, 1 - _NEAR, zero + _NEAR, zero - _NEAR])
        shares = np.unique(shares.clip(0, 1).round(12))
        # The other controls are idle, as in a wide range they would swamp this one.
        there = formulas.idle(sample.time) | {name: low + (high - low) * shares}
        curved = [x for x in (self._paid, *formulas.moves.values()) if degree(x, [control]) > 2]
        found = Program(curved)(sample._replace(control=there).by_symbol())
        row, before, after = _inflections(shares, np.vstack([np.zeros_like(shares), *found]))
        scan = _crowded(even, np.append(before, after), zero)
        # Between two inflections of one formula lies a bowl or a dome.
        starts, ends = (x[np.diff(row) == 0] for x in (after[:-1], before[1:]))
        missed = np.searchsorted(scan, starts) == np.searchsorted(scan, ends, "right")
        box = np.min(low), np.max(high)
        jumps = (np.array(thresholds(curved, control, box, 0.0)) - box[0]) / np.ptp(box)
        further = np.outer(jumps, [1 - 1e-10, 1 + 1e-10]), (starts + ends)[missed] / 2
        return np.unique(np.concatenate([scan, *further], axis=None).clip(0, 1))

    def _ends(self, jump: Move) -> np.ndarray:
        """A jump's entry in `switches`; empty if it is no switch."""
        targets = {
            axis: x for (move, axis), x in self._problem.formulas.targets.items() if move == jump
        }
        for name, (values, _) in self._problem.modes.items():
            if targets.keys() == {name} and targets[name].reads <= {mode := symbol("state", name)}:
                (ends,) = Program(targets.values())({mode: np.array(values)})
                return np.searchsorted(values[:-1], ends + np.zeros(len(values)))
        return np.empty(0)

    def _own(self, nodes: Nodes) -> dict[str, Callable[..., Array]]:
        def along(node: Node, name: str, axis: Axis) -> Callable[..., Array]:
            program = Program([node])
            return lambda x: program({symbol("state", name): np.clip(x, *axis.range)})[0] + 0 * x

        return {
            name: along(nodes[name], name, axis)
            for name, axis in self._problem.axes.items()
            if nodes[name].reads <= {symbol("state", name)}
        }


def _inflections(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each change of sign of a row's curvature: that row, and the samples on either side."""
    with np.errstate(invalid="ignore"):
        bends = np.diff(np.diff(rows) / np.diff(x))
    noise = 1e-13 * np.abs(rows[:, 1:]) / np.diff(x)
    row, column = np.nonzero(np.abs(bends) > noise[:, 1:] + noise[:, :-1])
    (turning,) = np.nonzero((np.diff(np.sign(bends[row, column])) != 0) & (np.diff(row) == 0))
    return row[turning], x[1 + column[turning]], x[1 + column[turning + 1]]


def _crowded(even: np.ndarray, turns: np.ndarray, zero: float) -> np.ndarray:
    """As many shares as some even ones, round some turns if those keep to a part of the range."""
    if not len(turns):
        return even
    first, last = turns.min(), turns.max()
    margin = max(last - first, min(np.abs(np.array([0, zero, 1]) - first)))
    start, end = max(first - margin, 0.0), min(last + margin, 1.0)
    if end - start > 0.5:
        return even
    inner = np.linspace(start, end, len(even) - int(start > 0) - int(end < 1))
    return np.hstack([[0.0] * int(start > 0), inner, [1.0] * int(end < 1)])


def _filled(scan: np.ndarray, count: int) -> np.ndarray:
    """A scan with so many points: more in its widest gaps, or else even ones."""
    while len(scan) < count:
        widest = np.diff(scan).argmax()
        scan = np.insert(scan, widest + 1, scan[widest : widest + 2].mean())
    return scan if len(scan) == count else np.linspace(0, 1, count)


@functools.lru_cache(8)
def structure_of(problem: Problem) -> Structure:
    with np.errstate(all="ignore"):
        return Structure(problem)
