"""The checks that what an agent names fits its case: its moves, its jumps and its fields."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.case.own_states import NAMING, is_name
from femcache.models.agent import Named, StatedAgent
from femcache.problem.formulas import Controls, Crowd, Position
from femcache.support.errors import InputError, suggest

_MOST_SWITCHES = 4000  # the kernels keep their rates on the stack
_TAKEN = ("equilibrium", "idle", "random", "all")  # by the baselines of `play`
_PAIRS = 1001  # of places at which a kernel is tried. No other array has that length.


def check_names(found: Mapping[str, Named], controls: list[str], case: Case, owner: str) -> None:
    """Refuse names that clash, and moves that do not fit the case's axes."""
    names = [*case.states.ranges, *controls, *found["aggregates"]]
    for name in names:
        if not is_name(name):
            raise InputError(f"{owner}: {name!r} cannot name a control or an aggregate. {NAMING}")
        if names.count(name) > 1:
            raise InputError(
                f"{owner}: {name!r} is used twice among the axes, the controls and the "
                "aggregates. Give each a name of its own."
            )
    if not 1 <= len(controls) <= 3:
        raise InputError(f"{owner} has {len(controls)} controls. Give it one to three.")
    for pair in (name for name in found["volatility"] if isinstance(name, tuple)):
        raise InputError(
            f"{owner}.volatility names {pair!r}, but femcache has no correlated noise. Give one "
            "volatility for each axis, on axes along which the noise is independent."
        )
    moving = [*case.states.meshed, *case.states.frozen]  # freezing an axis stops its motion
    for method in ("drift", "volatility"):
        for name in (name for name in found[method] if name not in moving):
            raise InputError(
                f"{owner}.{method} names {name!r}, which is no continuous axis of the case. "
                + suggest(str(name), moving)
            )
    _check_switches(found["switches"], case, owner)
    _check_jumps(found, case, owner)
    for method in ("switches", "jumps"):
        for key, rate in ((key, x) for key, x in found[method].items() if x.min() < 0):
            raise InputError(
                f"{owner}.{method}, for {key!r}, gives a negative rate, {rate.min():.3g}. Keep it "
                "at 0 or above."
            )
    for rule, _ in found["policies"]:
        if not (isinstance(rule, str) and rule.isprintable()) or rule in _TAKEN:
            raise InputError(
                f"{owner}.policies: {rule!r} cannot name a policy. Give text other than "
                f"{', '.join(_TAKEN)}."
            )


def _check_switches(rates: Mapping[Any, np.ndarray], case: Case, owner: str) -> None:
    if len(rates) > _MOST_SWITCHES:
        raise InputError(
            f"{owner} has {len(rates):,} switches, and the limit is {_MOST_SWITCHES:,}. Merge "
            "modes, or state them as jumps."
        )
    values = [value for axis in case.states.discrete.values() for value in axis.values]
    known = f"two different ones of {values}" if values else "values of a discrete axis in [states]"
    for pair in rates:
        if not (isinstance(pair, tuple) and len(pair) == 2 == len({*pair} & {*values})):
            raise InputError(f"{owner}.switches names {pair!r}. Give (from, to), {known}.")


def _check_jumps(found: Mapping[str, Named], case: Case, owner: str) -> None:
    states = case.states
    for name in found["jumps"].keys() - {name for name, _ in found["targets"]}:
        raise InputError(
            f"{owner}.jumps, for {name!r}, changes no axis. Give Jump(rate, AXIS=value)."
        )
    for (name, axis), ends in found["targets"].items():
        if axis not in states.ranges:
            raise InputError(
                f"{owner}.jumps, for {name!r}, names {axis!r}, which is no axis of the case. "
                + suggest(axis, states.ranges)
            )
        if modes := states.discrete.get(axis):
            for end in np.setdiff1d(ends.clip(*modes.range), modes.values):
                raise InputError(
                    f"{owner}.jumps, for {name!r}, ends at {axis} = {end:.17g}, which is none of "
                    f"states.{axis}.values. Let it end on one."
                )


def check_fields(
    agent: StatedAgent, case: Case, state: Position, control: Controls, crowd: Crowd
) -> dict[str, float]:
    """Refuse fields that do not fit a case. Give the usual size of each for a quantity of 1."""
    states, random, sizes = case.states, np.random.default_rng(0), {}
    known = [*states.discrete, *states.meshed]
    for name, field in agent.fields(state, control, crowd).items():
        subject = agent.label("aggregates", name)
        for axis in (axis for axis in field.axes if not isinstance(axis, str) or axis not in known):
            raise InputError(
                f"{subject} is a field over {axis!r:.60}, which is frozen or no axis of the case. "
                + suggest(str(axis), known)
            )
        spans = [np.ptp(states.ranges[axis]) for axis in field.axes if axis in states.meshed]
        if not 0 < len(field.axes) == len({*field.axes}) or len(spans) > 2:
            raise InputError(
                f"{subject} is a field over {list(field.axes)}. Name at least one axis, each once, "
                "and at most two continuous ones."
            )
        sizes[name] = 1 / math.prod(spans) if field.kind == "density" else 1.0
        if field.kind == "nonlocal":
            here, there = ({x: random.choice(state[x], _PAIRS) for x in field.axes} for _ in "12")
            try:
                sizes[name] = np.mean(np.broadcast_to(agent.kernel(field, here, there), _PAIRS))
            except (InputError, ValueError, TypeError) as error:
                raise InputError(
                    f"{subject} has a kernel that fails. It must be an elementwise function of "
                    "here and there, which have the field's axes, and of parameters that are "
                    f"constant in time. {error}"
                ) from error
    return sizes
