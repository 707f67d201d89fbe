"""Tell a model's author when its statements disagree."""

import warnings

import numpy as np

from femcache.case import Case, CaseLike, read_case
from femcache.models.agent import check_motions
from femcache.models.base import Model, State, drift_of, terminal_of
from femcache.models.general import Agent
from femcache.models.own.checks import check_formulas, check_names
from femcache.models.own.guard import own_classes
from femcache.models.registry import build_model
from femcache.problem.agent import Array
from femcache.problem.control import ControlCost, stated_cost
from femcache.support.errors import FemcacheWarning, InputError

_SAMPLES = 64


def check_model(case: CaseLike) -> None:
    """Try a case's model at random states. Every solve does this first.

    The drifts and costs must be finite, and the stated minimiser as good as a search over the
    stated cost. A user's formulas must be elementwise, and no method's name misspelt.

    Args:
        case: Anything that `femcache.read_case` takes.

    Raises:
        InputError: If the model is not fit to solve.
    """
    checked_model(case if isinstance(case, Case) else read_case(case))


def checked_model(case: Case) -> Model | Agent:
    """As `build_model`, after the checks of `check_model`."""
    if isinstance(built := build_model(case), Agent):  # building it has checked it
        return built
    _check(built, case)
    fresh: Model = build_model(case)  # as the checks may have left their traces in the first
    return fresh


def _check(built: Model, case: Case) -> None:
    random = np.random.default_rng(0)
    times = random.uniform(0, case.time.horizon, _SAMPLES)
    model = built.at(times)
    state = State(*(random.uniform(*ends, _SAMPLES) for ends in case.states.filled.ranges.values()))
    subject = f"{case.source}: model {case.model['name']!r}"
    for doubt in case.states.doubts():
        warnings.warn(f"{case.source}: {doubt}", FemcacheWarning, stacklevel=2)

    with np.errstate(all="ignore"):
        if own_classes(type(built)):
            check_names(type(built), subject)
            check_formulas(built, times, state, subject)
            check_motions(built, case, subject)
        low, high = model.control_range()
        controls = low + (high - low) * np.linspace(0, 1, 129)[:, None] * np.ones(_SAMPLES)
        crowd = model.aggregates(state, controls[len(controls) // 2])
        cost = stated_cost(model.control_cost(state, crowd))
        base, gain = drift_of(model, state, crowd)
        stated = {
            "control_range": controls,
            "drift": base + gain,
            "control_cost": cost(controls),
            "state_costs": sum(model.state_costs(state, crowd).values()),
            "terminal_cost": terminal_of(model, state, crowd),
        }
        for name, values in stated.items():
            if not np.all(np.abs(values) < 1e150):
                raise InputError(
                    f"{subject}: its {name} overflows or is NaN somewhere in the states' ranges. "
                    "Check the sizes of the parameters, and the ranges."
                )
        if not np.any(gain) or np.any(low >= high):
            raise InputError(
                f"{subject}: the control must matter. Give the drift a gain other than 0, and "
                "make the control range rise."
            )
        _check_minimiser(cost, controls, subject)


def _check_minimiser(cost: ControlCost, controls: Array, subject: str) -> None:
    costs = cost(controls)
    # Each of these slopes puts the true minimum inside the range, or just beyond one end.
    chords = -np.diff(costs, axis=0) / np.diff(controls, axis=0)
    margin = np.abs(chords[::16]).max(axis=0)
    for slope in (*chords[::8], chords[0] + margin, chords[-1] - margin):
        searched = costs + slope * controls
        answer = np.clip(cost.minimiser(slope, *cost.coefficients), controls[0], controls[-1])
        excess = cost(answer) + slope * answer - searched.min(axis=0)
        wrong = np.flatnonzero(~(excess <= 1e-9 * (np.abs(costs) + np.abs(searched)).max(axis=0)))
        if wrong.size:
            at = wrong[0]
            raise InputError(
                f"{subject}: the minimiser of {type(cost).__name__} disagrees with its cost. At "
                f"slope {slope[at]:.4g} it gives control {answer[at]:.4g}, but "
                f"{controls[searched[:, at].argmin(), at]:.4g} makes cost + slope · control lower. "
                "Fix one of the two."
            )
