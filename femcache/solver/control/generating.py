"""From a game's graph to the C that evaluates it.

A term that reads no control and at most one coordinate is not compiled. NumPy evaluates it once for
each time and each value of that coordinate, into a *table*. Every constant is such a term, so the C
holds neither a parameter nor a name of the user's, and serves all values of the parameters. A term
that reads no control and has no C is tabled too, with a row for each point if need be.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from femcache.problem.calculus import NoRule, curvature_bounds, derivative
from femcache.problem.corners import jumps_across_controls
from femcache.problem.definition import Problem
from femcache.problem.formulas import SLOPE, Move
from femcache.problem.graph import (
    ONE,
    ZERO,
    Node,
    Program,
    apply,
    chain,
    degree,
    magnitude,
    ordered,
    substituted,
    summands,
    symbol,
    total,
)
from femcache.problem.landmarks import control_landmarks
from femcache.problem.structure import structure_of
from femcache.problem.variants import game_of

_ITEMISED = 2  # as in points.h
_MOST_MARKS = (32, 4, 2)  # along each of one, two or three controls: more make the scan slow
_CANCELLING = 8  # times the largest slope in a sample: terms that are larger still are an offset
_MOST_NODES = 20_000  # more take longer to compile than NumPy takes to evaluate them

_OPERATORS = {
    "add": "+", "subtract": "-", "multiply": "*", "divide": "/",
    "less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=",
    "equal": "==", "not_equal": "!=", "logical_and": "&&", "logical_or": "||",
}  # fmt: skip
_FUNCTIONS = {
    "absolute": "fabs", "power": "pow", "arcsin": "asin", "arccos": "acos", "arctan": "atan",
    "arctan2": "atan2", "arcsinh": "asinh",
}  # fmt: skip
_SAME_NAME = "fabs sqrt cbrt hypot exp exp2 expm1 log log10 log1p sin cos tan sinh cosh tanh"
_FUNCTIONS |= {name: name for name in f"{_SAME_NAME} floor ceil rint trunc".split()}

IN_C: dict[Any, str] = {
    **{getattr(np, name): f"{{0}} {sign} {{1}}" for name, sign in _OPERATORS.items()},
    **{
        getattr(np, name): own + ("({0}, {1})" if getattr(np, name).nin == 2 else "({0})")
        for name, own in _FUNCTIONS.items()
    },
    np.log2: f"log({{0}}) * {1 / math.log(2)}",  # which, unlike log2, takes vectors
    np.negative: "-{0}",
    np.positive: "{0}",
    np.reciprocal: "1 / {0}",
    np.logical_not: "!{0}",
    np.sign: "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    np.heaviside: "{0} > 0 ? 1 : {0} < 0 ? 0 : {0} == 0 ? {1} : {0}",
    np.maximum: "{0} > {1} || isnan({0}) ? {0} : {1}",
    np.minimum: "{0} < {1} || isnan({0}) ? {0} : {1}",
    np.logaddexp: "greatest({0}, {1}) + log1p(exp({0} == {1} ? 0 : -fabs({0} - {1})))",
    np.remainder: "{0} - {1} * floor({0} / {1})",
    special.erf: "erf({0})",
    special.erfc: "erfc({0})",
    special.ndtr: f"erfc(-{{0}} * {math.sqrt(0.5)}) / 2",
    np.where: "{0} ? {1} : {2}",
    chain: "{1} ? {0} * {1} : 0",
}
"""The C of each operation that has any."""


class Table(NamedTuple):
    """Which terms share a table."""

    coordinates: tuple[str, ...]
    """None of them, the one that they read, or else all."""
    timed: bool
    """Whether they read the time or the crowd."""


class Source:
    """The generated part of a game's C, which `terms.c` describes.

    Args:
        weighed: The moves that will have a costate.
        floored: Whether any drift will have a floor.

    Attributes:
        compiled: Whether all formulas have C.
        terms: If not, this evaluates the cost and each move in NumPy.
        tables: The terms in each table.
        means, deposits: The names in `Game.measured` of either kind, in the order of their sums.
        sizes, text: The C, in the parts that go before and after `prelude.h` and `points.h`.
        programs: For each table, one for what depends on neither time nor crowd, and one that
            finds its terms from that.
    """

    def __init__(self, problem: Problem, weighed: Collection[Move], floored: bool) -> None:
        game, formulas = game_of(problem), problem.formulas
        self._coordinates = (*problem.modes, *problem.axes)
        self._controls = [symbol("control", name) for name in formulas.lows]
        self.tables: dict[Table, list[Node]] = defaultdict(list)
        self.means = [name for name in game.measured if name not in game.deposited]
        self.deposits = [name for name in game.measured if name in game.deposited]
        parts = summands(game.cost)
        rest = total(part for part in parts if not part.names("control"))
        # Over a horizon, both schemes take an axis's own motion apart.
        apart = () if problem.stationary else formulas.moves.keys() - structure_of(problem).varying
        moves = [ZERO if move in apart else node for move, node in formulas.moves.items()]
        terms = [total(x for x in parts if x.names("control")), *moves]
        groups = (
            self._groups(problem, terms) if _has_c([rest, *terms, *game.measured.values()]) else {}
        )
        self.compiled = bool(groups)
        if not self.compiled:
            terms[0], rest = game.cost, ZERO

        # Whatever else reads no control is a coefficient, found once for each point.
        scanned = self.compiled and not (structure_of(problem).quadratic or _MINIMISER in groups)
        bends = self._bends(problem, terms) if scanned else []
        marks = self._marks(problem, terms) if scanned else []
        coefficients = [rest, *formulas.lows.values(), *formulas.highs.values(), *problem.rule]
        coefficients += marks + bends
        needed = ordered(itertools.chain(*groups.values()), _is_coefficient)
        coefficients += [x for x in needed if _is_coefficient(x) and x not in (ZERO, ONE)]
        known = {x: f"c[{k}]" for k, x in enumerate(coefficients)} | {SLOPE: "slope"}
        known |= {x: f"u[{k}]" for k, x in enumerate(self._controls)}
        functions = [
            _function(head, outputs, _is_coefficient, known.__getitem__)
            for head, outputs in groups.items()
        ]
        means, deposits = ([game.measured[n] for n in x] for x in (self.means, self.deposits))
        costs = list(formulas.costs.values())
        measured = [*means, *[ZERO] * len(costs), *deposits]
        functions += [self._measured("measured", measured, problem)] if self.compiled else []
        functions.append(_function(f"prepare({_WHERE}", coefficients, _is_tabled, self._entry))

        sizes: dict[str, Sized] = {
            "CONTROLS": self._controls,
            "AXES": problem.axes,
            "MOVES": formulas.moves,
            "COEFFICIENTS": coefficients,
            "UNMARKED": structure_of(problem).scans[0],
            "MARKS": marks[:: len(self._controls)],
            "MEANS": means,
            "PARTS": costs,
            "FIELDS": deposits,
            "STATEMENTS": "\n".join(functions).splitlines(),
        }
        if self.compiled:
            functions.append(self._measured("itemised", [ZERO] * len(means) + costs, problem))
        self.sizes = "\n".join(f"#define {name} {len(items)}" for name, items in sizes.items())
        quadratic = self.compiled and structure_of(problem).quadratic
        slopes = ((u, derivative(terms[0], u)) for u in self._controls)
        switches: dict[str, int] = {
            "COMPILED": self.compiled,
            "QUADRATIC": quadratic,
            "SEPARABLE": quadratic and all(x.reads & {*self._controls} <= {u} for u, x in slopes),
            "SLANTED": not self.compiled or jumps_across_controls(terms),
            "OFFERED": _MINIMISER in groups,
            "PRICED": game.needs_gradients,
            "RULED": bool(problem.policy),
            "BOUNDED": bool(bends),
            "MARKS_VARY": any(mark.names("state") for mark in marks),
            "FLOORED": floored,
        }
        acting = [int(bool(x.names("control") | x.names("costate"))) for x in (*means, *deposits)]
        flags: dict[str, Sequence[int]] = {
            "STEERED": [move in structure_of(problem).steered for move in formulas.moves],
            "MOVING": [move not in apart for move in formulas.moves],
            "WEIGHED": [move in weighed for move in formulas.moves],
            "WHICH": [*acting[: len(means)], *[_ITEMISED] * len(costs), *acting[len(means) :]],
            "VARIES": [bool(each.names("state")) for each in coefficients],
        }
        axes = [k for k, name in enumerate(problem.axes) if name in weighed]
        switches["LONE_AXIS"] = axes[0] if len(axes) == 1 else -1
        lines = [f"#define {name} {on:d}" for name, on in switches.items()]
        for name, each in flags.items():
            lines.append(f"static const int {name}[] = {{{', '.join(f'{on:d}' for on in each)}}};")
        self.text = "\n".join([*lines, *self._rows(), *functions])

        self.programs = {}
        for table, entries in self.tables.items():
            last = Program(entries, _is_fixed)
            self.programs[table] = Program(filter(_is_fixed, last.inputs)), last
        self.terms = Program([] if self.compiled else terms)

    def _groups(self, problem: Problem, terms: list[Node]) -> dict[str, list[Node]]:
        """The outputs of the functions of the controls, by their heads. None if any has no C."""
        controls, charges = self._controls, game_of(problem).charges
        try:
            jets = [x for term in terms for x in _jet(term, controls)]
        except NoRule:
            return {}
        sizes = [_slope_size(problem, control) for control in controls]
        given = "const double *c, const double *u"
        groups = {f"formulas({given}": terms, f"jets({given}": jets, f"sizes({given}": sizes}
        # A minimiser holds if all that is added to the agent's own cost is linear in the control.
        for offer in problem.formulas.minimisers.values():
            if degree(total([charges, *terms[1:]]), controls) <= 1 and _has_c([offer]):
                slope = apply(np.add, SLOPE, derivative(charges, controls[0]))
                groups[_MINIMISER] = [substituted(offer, {SLOPE: slope})]
        return groups if _has_c(jets) else {}

    def _bends(self, problem: Problem, terms: list[Node]) -> list[Node]:
        """Each term's least and greatest curvature in a lone control, if tables can hold them."""
        if len(self._controls) > 1:
            return []
        box = *self._controls, *problem.formulas.lows.values(), *problem.formulas.highs.values()
        try:
            bounds = [bound for term in terms for bound in curvature_bounds(term, *box)]
        except NoRule:
            return []
        return bounds if all(len(bound.names("state")) <= 1 for bound in bounds) else []

    def _marks(self, problem: Problem, terms: list[Node]) -> list[Node]:
        """Further points of the scan, in rows that have one for each control."""
        lows, highs = problem.formulas.lows, problem.formulas.highs
        spans = {symbol("control", n): apply(np.subtract, highs[n], lows[n]) for n in lows}
        each = (control_landmarks(terms, control, span) for control, span in spans.items())
        rows = list(itertools.zip_longest(*each, fillvalue=ZERO))
        return [mark for row in rows[: _MOST_MARKS[len(self._controls) - 1]] for mark in row]

    def _measured(self, name: str, nodes: list[Node], problem: Problem) -> str:
        """The C for formulas of a policy. A control in single precision may have left its range."""
        formulas = problem.formulas
        ends = zip(self._controls, formulas.lows.values(), formulas.highs.values(), strict=True)
        within = {x: apply(np.minimum, apply(np.maximum, x, low), high) for x, low, high in ends}
        outputs = [x if degree(x, within) <= 2 else substituted(x, within) for x in nodes]
        acting = {x: f"u[{k}]" for k, x in enumerate(self._controls)}
        acting |= {symbol("costate", x): f"p[{k}]" for k, x in enumerate(formulas.moves)}
        head = f"{name}({_WHERE}, const double *u, const double *p"
        return _function(head, outputs, _is_tabled, lambda x: acting.get(x) or self._entry(x))

    def _entry(self, node: Node) -> str:
        """The C for a term of a table, which it is given a place in."""
        read = tuple(node.names("state"))
        table = Table(read if len(read) <= 1 else self._coordinates, not _is_fixed(node))
        if node not in (terms := self.tables[table]):
            terms.append(node)
        return f"ROW_{list(self.tables).index(table)}[{terms.index(node)}]"

    def _rows(self) -> list[str]:
        """For each table, a macro for its row at a time and a point."""
        rows = []
        for k, (table, terms) in enumerate(self.tables.items()):
            start = f"at->tables[{k}].values" + f" + time * at->tables[{k}].per_time" * table.timed
            place = f" + (long)at->tables[{k}].places[point] * {len(terms)}"
            rows.append(f"#define ROW_{k} ({start}{place * bool(table.coordinates)})")
        return rows


source_of = functools.lru_cache(16)(Source)

_WHERE = "const Points *at, long time, long point"
_MINIMISER = "minimiser(const double *c, double slope"


def _is_coefficient(node: Node) -> bool:
    return not node.names("control") and SLOPE not in node.reads


def _is_fixed(node: Node) -> bool:
    return len(node.reads) == len(node.names("state"))


def _is_tabled(node: Node) -> bool:
    if not _is_coefficient(node) or node.names("costate"):
        return False
    return len(node.names("state")) <= 1 or node.operation not in IN_C


def _has_c(outputs: Sequence[Node]) -> bool:
    nodes = [x for x in ordered(outputs, _is_tabled) if x.operation and not _is_tabled(x)]
    return len(nodes) <= _MOST_NODES and all(node.operation in IN_C for node in nodes)


def _slope_size(problem: Problem, control: Node) -> Node:
    """The size of the terms of a cost's slope, by which a tie is measured.

    Terms that cancel wherever agents and crowds may be, as an origin's offset does, hardly count.
    """
    formulas, sample = problem.formulas, problem.sample(32)
    size = magnitude(own := derivative(total(formulas.costs.values()), control))
    if all(x.kind == "conditional" for n, x in formulas.fields.items() if n in own.names("crowd")):
        with np.errstate(all="ignore"):  # each mean is that of some other agent
            quantities = enumerate(formulas("quantities", sample).items(), 1)
            crowd = {name: np.roll(x + 0 * sample.time, k) for k, (name, x) in quantities}
            largest = np.abs(Program([own])(sample._replace(crowd=crowd).by_symbol())[0]).max()
        size = apply(np.minimum, size, _CANCELLING * largest if largest > 0 else np.inf)
    return total([size, magnitude(derivative(game_of(problem).charges, control))])


def _jet(term: Node, controls: Sequence[Node]) -> list[Node]:
    """By rows, the symmetric matrix of a term, its slopes beside it, and then its curvatures."""
    first = [term, *(derivative(term, control) for control in controls)]
    jet = {(0, a): node for a, node in enumerate(first)}
    for a, b in itertools.combinations_with_replacement(range(1, len(first)), 2):
        jet[a, b] = derivative(first[a], controls[b - 1])
    return [jet[min(a, b), max(a, b)] for a in range(len(first)) for b in range(len(first))]


def _function(
    head: str, outputs: Sequence[Node], stop: Callable[[Node], bool], leaf: Callable[[Node], str]
) -> str:
    """A function that writes some formulas into `out`. `leaf` gives the C of those to `stop` at."""
    names: dict[Node, str] = {ZERO: "0.0", ONE: "1.0"}
    lines = [f"INLINE void {head}, double *out) {{"]
    for node in ordered(outputs, stop):
        if node in names:
            continue
        if stop(node) or not node.operation:
            value = leaf(node)
        else:
            value = IN_C[node.operation].format(*map(names.get, node.arguments))
        names[node] = f"x{len(names)}"
        lines.append(f"    double {names[node]} = {value};")
    lines += [f"    out[{k}] = {names[node]};" for k, node in enumerate(outputs)]
    return "\n".join([*lines, "}"])
