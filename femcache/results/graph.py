"""Reading a result's graph. Anyone may have written it, so it must be seen to fit its case."""

import itertools
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.problem.formulas import INNER, SLOPE, TIME, Formulas, Values
from femcache.problem.graph import symbol
from femcache.problem.serial import MOST_BYTES, MOST_ENTRIES, TooLarge
from femcache.results.format import damaged
from femcache.support.errors import InputError
from femcache.support.text import parsed


def graph_text(path: Path) -> bytes:
    """The file's contents, or enough of them to show that they are too long."""
    try:
        with path.open("rb") as file:
            return file.read(min(path.stat().st_size, MOST_BYTES + 1))
    except OSError:
        raise damaged(path) from None


def restored(
    text: bytes, path: Path, case: Case, controls: Collection[str], means: Collection[str]
) -> Formulas:
    """The formulas in the text of a file, for a result with these controls and aggregates."""
    try:
        if len(text) > MOST_BYTES:
            raise TooLarge
        formulas = Formulas.restored(_upgraded(dict(parsed(json.loads, text, path)), case))
        if _fits(formulas, case, controls, means) and _gives_numbers(formulas, case):
            return formulas
    except TooLarge:
        raise InputError(
            f"{path} is larger than any graph that femcache writes: the limits are "
            f"{MOST_BYTES >> 20} MiB and {MOST_ENTRIES:,} entries. Copy the result again, or "
            "solve with --force."
        ) from None
    except (ValueError, TypeError, LookupError, OverflowError):
        pass
    raise damaged(path)


def _upgraded(data: dict[str, Any], case: Case) -> dict[str, Any]:
    """The first graphs named a switch by its two modes, and had no other jumps."""
    if "targets" not in data:
        data["targets"] = []
        for number, move in enumerate(x for x in data["moves"] if isinstance(x[0], list)):
            data["targets"].append([[number, *case.states.discrete], len(data["nodes"])])
            data["nodes"].append(["number", move[0][1]])
            move[0] = number
    return {"fields": {}, "exits": [], "initial": [], "kernels": []} | data


def _fits(
    formulas: Formulas, case: Case, controls: Collection[str], means: Collection[str]
) -> bool:
    """Whether each group has the names that the result has, and reads only what it can be given."""
    states, quantities = case.states, formulas.quantities.keys()
    state = {TIME, *(symbol("state", name) for name in states.ranges)}
    faced = state | {symbol("crowd", name) for name in quantities}
    acting = faced | {symbol("control", name) for name in controls}
    own = quantities & {*means, *(f"{INNER}{k + 1}" for k in range(len(quantities)))}
    axes = [*states.discrete, *states.meshed]
    jumps = range(len(formulas.moves) - len(states.meshed))
    ends = formulas.targets.keys() & {*itertools.product(jumps, axes)}
    names = [*formulas.costs, *(rule for rule, _ in formulas.policies)]
    rules = set(itertools.product(names[len(formulas.costs) :], controls))
    groups = (
        (formulas.lows, {*controls}, {TIME}),
        (formulas.highs, {*controls}, {TIME}),
        (formulas.quantities, {*controls, *states.ranges, *own}, acting),
        (formulas.moves, {*states.meshed, *jumps}, acting),
        (formulas.costs, formulas.costs.keys(), acting),
        (formulas.volatilities, {*states.meshed}, state),
        (formulas.terminal, {"terminal"}, faced),
        (formulas.minimisers, formulas.minimisers.keys() & controls, faced | {SLOPE}),
        (formulas.policies, rules, faced),
        (formulas.targets, ends, faced),
        (formulas.exits, {"exit"} if states.walled("absorb") else set(), faced),
        (formulas.initial, formulas.initial.keys() & {"initial"}, state),
    )
    return (
        all(group.keys() == keys for group, keys, _ in groups)
        and all(node.reads <= known for group, _, known in groups for node in group.values())
        and all(isinstance(name, str) and name.isprintable() for name in names)
        and formulas.fields.keys() <= own - {*controls, *states.ranges}
        and all(_field_fits(formulas, case, name) for name in formulas.fields)
        and {*formulas.shown} <= states.ranges.keys()
    )


def _field_fits(formulas: Formulas, case: Case, name: str) -> bool:
    (kind, axes), kernel, states = formulas.fields[name], formulas.kernels.get(name), case.states
    known = {symbol(place, axis) for place in ("state", "there") for axis in axes}
    return (
        kind in (("nonlocal",) if kernel else ("density", "conditional"))
        and () != axes == tuple(x for x in (*states.discrete, *states.meshed) if x in axes)
        and len(states.meshed.keys() & axes) <= 2
        and (not kernel or kernel.reads <= known)
    )


def _gives_numbers(formulas: Formulas, case: Case) -> bool:
    """Whether each range rises, and a few agents have finite moves and costs and land on modes."""
    random, bounds = np.random.default_rng(0), formulas.bounds(0.0)
    if not all(-1e150 < low < high < 1e150 for low, high in bounds.values()):
        return False
    state, control = (
        {name: random.uniform(low, high, 8) for name, (low, high) in ranges.items()}
        for ranges in (case.states.ranges, bounds)
    )
    state |= {name: random.choice(axis.values, 8) for name, axis in case.states.discrete.items()}
    agents = Values(0.0, state, control, formulas.crowd)
    for (_, name), ends in formulas("targets", agents).items():
        modes = case.states.discrete.get(name)
        if modes and not np.isin(np.clip(ends, *case.states.ranges[name]), modes.values).all():
            return False
    groups = (formulas(group, agents) for group in ("moves", "volatilities", "costs"))
    return all(np.any(np.abs(x) < 1e150) for group in groups for x in group.values())
