"""Where formulas do what even samples would miss: they jump, or have a narrow peak.

A *landmark* is where a term jumps or has a corner, or a sum such as x − 0.3 changes its sign. A
peak is written round one.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from femcache.problem.calculus import COMPARING, STEPWISE, derivative
from femcache.problem.graph import (
    ZERO,
    Node,
    Program,
    Traced,
    apply,
    degree,
    degrees_in,
    interpolated,
    ordered,
    searched,
    substituted,
)

SAMPLES = 2**13
"""The places at which a formula is read at first: narrower features against time."""

MOST_LANDMARKS = 64
"""A formula with more is a cycle, which even samples show."""

_CLOSING = 2.0 ** -np.arange(5, 30, 0.25)  # of a range: further samples round a landmark
_APART = 1e-3  # of a range: nearer thresholds count as one, as their cells would take many substeps
_NARROW = 1 / 128  # of a range: the usual cells see a peak that reaches further
_POLE = 2.0**-27  # of a range: a peak that narrows with the samples has no width to resolve
_SHORT = 32  # nodes of a term: a longer one is a formula's total, and no distance from a place
_BESIDE = 1e-10  # of a control's size: the way from a jump to a place on either side of it
_ENDING = (np.log, np.log2, np.log10, np.log1p, np.sqrt, np.divide)  # a root is no inner point
_LINEAR = (np.add, np.subtract, np.negative, np.multiply, np.where)


def thresholds(
    formulas: Iterable[Node], axis: Node, ends: tuple[float, float], apart: float = math.inf
) -> list[float]:
    """Where some formulas jump along an axis, whatever the time and the other symbols are.

    Args:
        apart: A distance at which two are still to be told apart.
    """
    samples, found = np.linspace(*ends, SAMPLES), list[float]()
    nodes = [node for node in ordered(formulas) if node.reads == {axis}]
    if stepwise := [node for node in nodes if phase_of(node) is node]:
        samples = round_landmarks(samples, _landmarks(nodes, axis, ends))
    for node in stepwise:
        found += changes(node, axis, samples).tolist()
    apart, kept = min(apart, _APART * np.ptp(ends)), [ends[0]]
    for place in sorted(found):
        if kept[-1] + apart < place < ends[1] - apart:
            kept.append(place)
    return kept[1:]


def peaks(
    formulas: Sequence[Node],
    axis: Node,
    ranges: Mapping[Node, tuple[float, float]],
    values: Mapping[Node, Sequence[float]],
) -> list[tuple[float, float]]:
    """The place and the half-width of each narrow peak or dip of a term along an axis.

    Args:
        ranges: Those of the continuous axes. A term is read at the landmarks of the others.
        values: At which to read it, for every other symbol.
    """
    curved = [node for node, power in degrees_in(formulas, [axis]).items() if power == math.inf]
    hidden = [node for node in curved if isinstance(node.operation, operator.itemgetter)]
    # What has not been recorded may only seem to read a control. It is an item of a call's result.
    terms = {*hidden, *(x for x in curved if not x.names("control"))}
    if not (terms := terms - {call for node in hidden for call in node.arguments}):
        return []
    places = {x: _landmarks(formulas, x, ends) or [np.mean(ends)] for x, ends in ranges.items()}
    span, found = np.ptp(ranges[axis]), list[tuple[float, float]]()
    x = round_landmarks(np.linspace(*ranges[axis], SAMPLES), [*places[axis], *ranges[axis]])
    for others in {term.reads - {axis} for term in terms}:
        program = Program(term for term in terms if term.reads - {axis} == others)
        listed = sorted(others, key=lambda other: other.value)  # alike on every rank
        agents = itertools.product(*(places.get(other) or values[other] for other in listed))
        for agent in itertools.islice(agents, MOST_LANDMARKS):
            for signal in program({axis: x, **dict(zip(listed, agent, strict=True))}):
                found += _narrow_peaks(x, signal + np.zeros_like(x), _NARROW * span)
    kept: list[tuple[float, float]] = []
    for width, middle in sorted(found):
        if width > _POLE * span and all(abs(middle - other) > width for other, _ in kept):
            kept.append((middle, width))
        if len(kept) == MOST_LANDMARKS:  # uneven cells are enough to show a cycle
            break
    return sorted(kept)


def jumps_with_the_crowd(formula: Node) -> bool:
    """Whether a formula jumps where the aggregates pass a threshold that no agent has a part in."""
    shared = (x for x in ordered([formula]) if not x.names("state") | x.names("control"))
    return any(node.names("crowd") and phase_of(node) is node for node in shared)


def nonlinear_terms(formulas: Iterable[Node], variable: Node) -> list[Node]:
    """The operations on a symbol that make some formulas more than polynomials in it."""
    degrees = degrees_in(formulas, [variable])
    return [x for x, power in degrees.items() if power == math.inf and x.operation not in _LINEAR]


def control_landmarks(formulas: Sequence[Node], control: Node, span: Node) -> list[Node]:
    """Formulas for the values of a control at which some terms may jump, turn or peak.

    They are the roots of what is affine in it, within an operation that is no polynomial. A jump
    has one on either side. `span` is the length of the control's range.
    """
    degrees = degrees_in(formulas, [control])
    within = ordered(nonlinear_terms(formulas, control))
    found: dict[Node, None] = {}
    for node in (node for node in within if degrees.get(node, 0) > 1):
        parts = node.arguments if node.operation not in _ENDING else ()
        if node.operation in (*COMPARING, np.equal, np.not_equal, np.maximum, np.minimum):
            parts = (apply(np.subtract, *parts),)
        for part in (x for x in parts if len(x.names("control")) == 1 == degree(x, [control])):
            offset, slope = substituted(part, {control: ZERO}), derivative(part, control)
            root = -Traced(offset) / Traced(slope)
            step = _BESIDE * (np.abs(root) + Traced(span) / 1000)
            places = (root - step, root + step) if node.operation in COMPARING else (root,)
            found |= dict.fromkeys(place.node for place in places)
    return list(found)


def _narrow_peaks(x: np.ndarray, signal: np.ndarray, reach: float) -> list[tuple[float, float]]:
    """The half-width and the middle of each stretch that stands out on both sides, within reach."""
    signal = np.nan_to_num(signal, posinf=1e300, neginf=-1e300)
    if (steps := np.diff(signal)).min() >= 0 or steps.max() <= 0:  # most terms are monotonic
        return []
    shifts = reach * np.array([[1], [0.618]])  # no cycle has both as its period
    below, above = (signal - np.interp(x + each, x, signal) for each in (-shifts, shifts))
    heights = np.minimum(np.abs(below), np.abs(above)) * (np.sign(below) == np.sign(above))
    standing = heights.max(axis=0) > max(np.ptp(signal) / 4, 1e-9 * np.abs(signal).max())
    (borders,) = np.nonzero(np.diff(standing))
    starts, ends = ((x[borders] + x[borders + 1]) / 2).reshape(-1, 2).T
    return list(zip(((ends - starts) / 2).tolist(), ((ends + starts) / 2).tolist(), strict=True))


def _landmarks(formulas: Iterable[Node], axis: Node, ends: tuple[float, float]) -> list[float]:
    """Those of the short terms that read nothing but one axis, and of that axis itself."""
    sizes: dict[Node, int] = {}
    for node in ordered(formulas):
        sizes[node] = min(1 + sum(map(sizes.__getitem__, node.arguments)), _SHORT)
    short = (node for node, size in sizes.items() if size < _SHORT and node.reads == {axis})
    found = (_changes_within(node, axis, *ends) for node in short)
    places = {place for each in found if len(each) <= MOST_LANDMARKS for place in each}
    return sorted(places | {0.0} if ends[0] < 0 < ends[1] else places)


@functools.lru_cache(256)
def _changes_within(term: Node, axis: Node, low: float, high: float) -> np.ndarray:
    phase = phase_of(term)
    return changes(phase, axis, np.linspace(low, high, SAMPLES)) if phase else np.empty(0)


def round_landmarks(samples: np.ndarray, landmarks: Iterable[float]) -> np.ndarray:
    """Some samples in rising order, with further ones that close in on each landmark."""
    closing = np.ptp(samples) * np.hstack([0, _CLOSING, -_CLOSING])
    return np.union1d(samples, np.add.outer([*landmarks], closing).clip(samples[0], samples[-1]))


def phase_of(node: Node) -> Node | None:
    """A formula that is constant wherever an operation is smooth, or a sum keeps its sign."""
    operation, arguments = node.operation, node.arguments
    if operation in STEPWISE or getattr(operation, "func", None) is searched:
        return node
    if operation in (np.add, np.subtract):
        return apply(np.greater, node, 0.0)
    if operation in (np.absolute, np.fabs):
        return apply(np.greater, *arguments, 0.0)
    if operation in (np.maximum, np.minimum):
        return apply(np.greater, *arguments)
    if operation in (np.remainder, np.fmod):
        return apply(np.floor_divide, *arguments)
    if getattr(operation, "func", None) is interpolated:
        return apply(functools.partial(searched, operation.args[0], 1), *arguments)
    return None


def changes(phase: Node, symbol: Node, samples: np.ndarray) -> np.ndarray:
    """Where a phase changes between two samples of the one symbol that it reads, by bisection."""
    program = Program([phase])
    (values,) = program({symbol: samples})
    (places,) = np.nonzero(np.abs(np.diff(values)) > 0)
    before, after = samples[places], samples[places + 1]
    for _ in range(44 if len(places) else 0):
        middle = (before + after) / 2
        same = program({symbol: middle})[0] == values[places]
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    return np.asarray(after)
