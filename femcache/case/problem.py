"""From a case to the mathematics that it states."""

import math
from typing import Any

from femcache.case.schema import Case
from femcache.case.states import Axes
from femcache.problem.definition import Axis, Modes, Multiplier, Normal, Problem
from femcache.problem.formulas import Formulas, Values
from femcache.problem.graph import symbol
from femcache.problem.landmarks import peaks, thresholds
from femcache.support.errors import InputError, suggest


def axes_of(states: Axes) -> dict[str, Axis]:
    """The continuous axes that are not frozen."""
    axes = {}
    for name, table in states.meshed.items():
        given, uniform = table.initial, Normal(sum(table.range) / 2, math.inf)
        initial = Normal(given.mean, given.std) if given else uniform
        axes[name] = Axis(states.ranges[name], initial, walls=table.sides)
    return axes


def problem_of(case: Case, formulas: Formulas) -> Problem:
    """The game that a case states."""
    states, time = case.states, case.time
    modes = {n: Modes(tuple(x.values), tuple(x.shares)) for n, x in states.discrete.items()}
    axes: dict[str, Any] = {**states.frozen, **modes}
    axes |= {n: _surveyed(x, n, states, formulas) for n, x in axes_of(states).items()}
    rules = ["idle", *dict.fromkeys(rule for rule, _ in formulas.policies)]
    if (policy := case.game.policy) not in (None, *rules):
        reason = (
            "only play draws controls at random" if policy == "random" else "there is none such"
        )
        raise InputError(
            f"{case.source}: game.policy = {policy!r}: {reason}. {suggest(str(policy), rules)}"
        )
    multiplier = None
    if price := case.price:
        size = size_of(case, formulas)
        multiplier = Multiplier(
            "storage", lambda levels: size * price.means(levels), size * price.final
        )
    return Problem(
        name=case.source,
        states={name: axes[name] for name in states.ranges},
        formulas=formulas,
        horizon=time.horizon,
        discount=time.discount,
        stationary=time.stationary,
        social=case.game.objective == "social",
        multiplier=multiplier,
        policy=policy,
    )


def _surveyed(axis: Axis, name: str, states: Axes, formulas: Formulas) -> Axis:
    """With its peaks and thresholds. A kernel over several axes needs even cells, so not those."""
    kernels = (formulas.fields[field].axes for field in formulas.kernels)
    if any(name in axes and len(axes) > 1 for axes in kernels):
        return axis
    nodes = [*formulas.running, *formulas.terminal.values(), *formulas.policies.values()]
    ranges = {symbol("state", n): states.ranges[n] for n in states.meshed}
    usual = Values(0.0, states.frozen, formulas.idle(0.0), formulas.crowd).by_symbol()
    values: dict[Any, Any] = {each: [x] for each, x in usual.items()}
    values |= {symbol("state", n): x.values for n, x in states.discrete.items()}
    narrow = peaks([*nodes, *formulas.initial.values()], symbol("state", name), ranges, values)
    apart = min((width for _, width in narrow), default=math.inf)
    jumps = thresholds(nodes, symbol("state", name), axis.range, apart)
    return axis._replace(thresholds=tuple(jumps), peaks=tuple(narrow))


def size_of(case: Case, formulas: Formulas) -> float:
    """The space that a whole copy takes."""
    if isinstance(case.model.get("file_size"), dict) or not formulas.size > 0:
        raise InputError(
            f"{case.source}: model.file_size: under catalogue.capacity or a price, a content's "
            "size must be one positive number, and no schedule. Give one size for all times."
        )
    return formulas.size
