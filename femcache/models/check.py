"""From a case to its model's formulas, by way of the checks that a model must pass."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from femcache.case import Case, CaseLike, read_case
from femcache.models.agent import ModelAgent, Named, StatedAgent, agent_of
from femcache.models.control import Linear, LogBarrier, Quadratic
from femcache.models.names import check_fields, check_names
from femcache.models.own.guard import own_classes
from femcache.models.own.spelling import check_spelling
from femcache.models.recording import Watched, record
from femcache.models.registry import build_model
from femcache.problem.formulas import TIME, Formulas, Values
from femcache.problem.graph import Array
from femcache.support.errors import FemcacheWarning, InputError

type Stated = dict[str, Named]
"""What each method gives, by its name."""

_SAMPLES = 256
_METHODS: tuple[str, ...] = ("aggregates", "drift", "costs", "volatility", "switches", "terminal")
_METHODS += ("jumps", "targets", "exits", "policies", "initial")


def check_model(case: CaseLike) -> None:
    """Try a case's model at random states. Every solve does this first.

    The drifts and costs must be finite, and a stated minimiser as good as a search over the stated
    cost. A user's formulas must be elementwise, and no method's name misspelt.

    Args:
        case: Anything that `femcache.read_case` takes.

    Raises:
        InputError: If the model is not fit to solve.
    """
    case = case if isinstance(case, Case) else read_case(case)
    formulas_of(case, build_model(case))


def formulas_of(case: Case, model: Any) -> Formulas:
    """Check a case's `Model` or `Agent`, and record it."""
    agent, own = agent_of(model, case.states), bool(own_classes(type(model)))
    for doubt in case.states.doubts():
        warnings.warn(f"{case.source}: {doubt}", FemcacheWarning, stacklevel=2)
    if own:
        check_spelling(type(model), agent.HOOKS, case.source)
    try:
        with np.errstate(all="ignore"):
            sample, found = _usable_sample(agent, case)
            check_names(found, list(sample.control), case, type(model).__name__)
            check_fields(agent.at(sample.time), case, *sample[1:4])
            _check_targets(agent, sample, found)
            formulas = record(agent, case, sample)
            if own and isinstance(agent, ModelAgent):
                _check_in_place(agent, sample, found)
                _check_minimiser(agent, sample)
            if own and formulas.stored() is None:  # a graph is elementwise by its making
                _check_elementwise(agent, sample)
    except InputError as error:
        raise InputError(f"{case.source}: {error}") from error.__cause__
    if case.time.stationary and any(TIME in node.reads for node in formulas.running):
        raise InputError(
            f"{case.source}: time.stationary needs a model that stays the same, and it reads the "
            "time. Give one value for all times, or a time.horizon in place of time.stationary."
        )
    return formulas


def _stated(agent: StatedAgent, sample: Values) -> Stated:
    """What each method gives for some agents, in their shape."""
    now, shape, found = agent.at(sample.time), np.shape(sample.time), {}
    for method in _METHODS:
        found[method] = getattr(now, method)(sample.state, sample.control, Watched(sample.crowd))
        for key, values in found[method].items():
            if (values := np.asarray(values)).dtype.kind not in "biuf":
                raise InputError(f"{agent.label(method, key)} must return a number or an array.")
            try:
                found[method][key] = np.broadcast_to(values.astype(float), shape)
            except ValueError:
                raise _not_elementwise(agent, method, key) from None
    return found


def _usable_sample(agent: StatedAgent, case: Case) -> tuple[Values, Stated]:
    """Agents all over the ranges, with a crowd that can occur and for which all is finite."""
    random, states = np.random.default_rng(0), case.states

    def drawn(low: Array, high: Array) -> np.ndarray:
        shares = random.uniform(-0.1, 1.1, _SAMPLES).clip(0, 1)
        return np.asarray(low * (1 - shares) + high * shares)

    times = drawn(0.0, case.time.horizon)
    state = {name: drawn(*ends) for name, ends in states.ranges.items()}
    state |= {name: random.choice(x.values, _SAMPLES) for name, x in states.discrete.items()}
    bounds = agent.at(times).controls()
    for name, (low, high) in bounds.items():
        if not np.all((low < high) & (np.subtract(high, low) < 1e150)):
            label = agent.label("lows", name)
            raise InputError(f"{label} must give a least value below the greatest, both finite.")
    sample = Values(times, state, {name: drawn(*ends) for name, ends in bounds.items()})

    failures = []
    for crowd in _crowds(agent, case, sample):
        sample = sample._replace(crowd={n: np.full(_SAMPLES, x) for n, x in crowd.items()})
        found = _stated(agent, sample)
        entries = ((method, key, x) for method in found for key, x in found[method].items())
        wrong = [(method, key) for method, key, x in entries if not _is_finite(x).all()]
        if not wrong:
            return sample, found
        failures.append((sample, *wrong[0]))
    raise _not_finite(agent, *failures[0])


def _is_finite(values: np.ndarray) -> np.ndarray:
    return np.abs(values) < 1e150


def _not_finite(agent: StatedAgent, sample: Values, method: str, key: Any) -> InputError:
    """The error for a formula that fails, with the coordinates and the means that make it fail."""
    coordinates = {"time": sample.time, **sample.state, **sample.control}

    def finite(moved: Named) -> np.ndarray:
        state, control = ({n: moved.get(n, x) for n, x in group.items()} for group in sample[1:3])
        there = Values(moved.get("time", sample.time), state, control, sample.crowd)
        return _is_finite(_stated(agent, there)[method][key])

    usual = finite({})
    causes = [name for name, x in coordinates.items() if any(finite({name: x[::-1]}) != usual)]
    row = min(np.flatnonzero(~usual), key=lambda row: [coordinates[name][row] for name in causes])
    place = " and ".join(f"{name} = {coordinates[name][row]:.3g}" for name in causes)
    crowd = Watched(sample.crowd)
    getattr(agent.at(sample.time), method)(sample.state, sample.control, crowd)
    means = " and ".join(f"{name} = {sample.crowd[name][0]:.3g}" for name in sorted(crowd.read))
    return InputError(
        f"{agent.label(method, key)} overflows or is NaN {f'at {place}' if place else 'everywhere'}"
        f"{f', where the crowd has {means}' * bool(means)}. Narrow the ranges of the states and "
        "the controls, check the sizes of the parameters, or guard the formula."
    )


def _crowds(agent: StatedAgent, case: Case, sample: Values) -> Iterator[dict[str, float]]:
    """Those of the initial population at ever other controls, and then those of the sample."""
    random, now, initial = np.random.default_rng(0), agent.at(0.0), dict(sample.state)
    for name, axis in case.states.meshed.items():
        if axis.initial:
            initial[name] = random.normal(axis.initial.mean, axis.initial.std, _SAMPLES)
            initial[name] = initial[name].clip(*case.states.ranges[name])
    bounds = now.controls()
    idle = {name: np.clip(0.0, *ends) for name, ends in bounds.items()}
    shares = [(1, 1e-2), (1, 1e-4), (1, 1e-6), (1, 0.0), (1, 0.5), (1, 1.0), (0, 1e-2), (0, 0.5)]
    controls = (
        {name: np.full(_SAMPLES, x + share * (bounds[name][end] - x)) for name, x in idle.items()}
        for end, share in shares
    )
    for state, control in (*((initial, each) for each in controls), sample[1:3]):
        crowd = {name: float(np.mean(x)) for name, x in {**control, **state}.items()}
        # An aggregate may read others, which each pass then has more of.
        for passes in range(1, 100):
            known = defaultdict(
                lambda: np.float64(1.0), {n: np.float64(x) for n, x in crowd.items()}
            )
            own = now.aggregates(state, control, known)
            crowd |= {name: _mean(x) for name, x in own.items()}
            for name, factor in check_fields(now, case, state, control, known).items():
                crowd[name] *= factor
            if passes >= len(own):
                break
        yield crowd


def _mean(quantity: Any) -> float:
    """Anything but numbers is left for `_stated` to refuse."""
    array = np.asarray(quantity)
    return float(array.mean()) if array.dtype.kind in "biuf" else 1.0


def _stirred(agent: StatedAgent, sample: Values) -> Values:
    """Agents that each face a slightly different crowd, as those of different times do."""
    shares, now = np.linspace(0, 0.02, _SAMPLES), agent.at(sample.time)
    for _ in range(2):  # the second pass reaches the aggregates that follow from others
        own = {**sample.state, **sample.control, **now.aggregates(*sample[1:4])}
        own |= {name: sample.crowd[name] for name in now.fields(*sample[1:4])}
        crowd = {name: x + shares * (own[name] - x) for name, x in sample.crowd.items()}
        sample = sample._replace(crowd=crowd)
    return sample


def _disagreeing(found: Stated, whole: Stated, chosen: slice) -> Iterator[tuple[str, Any]]:
    """The formulas that give some agents other values than they gave them among all."""
    for method, key in ((name, key) for name in whole for key in whole[name]):
        expected = whole[method][key]
        # Loose enough for a formula that iterates until all of its array has converged.
        slack = 1e-6 * (np.abs(expected) + np.median(np.abs(np.nan_to_num(expected)))) + 1e-300
        close = np.abs(found[method].get(key, np.nan) - expected[chosen]) <= slack[chosen]
        if not np.all(close | ~_is_finite(expected[chosen])):
            yield method, key


def _check_elementwise(agent: StatedAgent, sample: Values) -> None:
    """Refuse a formula whose value for one agent depends on the others, or on chance."""
    whole = _stated(agent, sample := _stirred(agent, sample))
    for chosen in (slice(1), slice(100, 101), slice(None, None, -3)):
        named = ({name: x[chosen] for name, x in group.items()} for group in sample[1:4])
        part = _stated(agent, Values(sample.time[chosen], *named))
        for method, key in _disagreeing(part, whole, chosen):
            raise _not_elementwise(agent, method, key)


def _not_elementwise(agent: StatedAgent, method: str, key: Any) -> InputError:
    return InputError(
        f"{agent.label(method, key)} is not elementwise: its value at one state depends on the "
        "other entries of the arrays, or on chance. Remove np.mean, sum, max, indexing and the "
        f"like. The population's means are in crowd, and {agent.MORE_MEANS}."
    )


class _Rebinding(np.ndarray):
    """An array on which `x += y` leaves other names for x alone, as it does for a number."""

    __iadd__: Any = np.ndarray.__add__
    __isub__: Any = np.ndarray.__sub__
    __imul__: Any = np.ndarray.__mul__
    __itruediv__: Any = np.ndarray.__truediv__
    __ipow__: Any = np.ndarray.__pow__


def _check_in_place(agent: ModelAgent, sample: Values, whole: Stated) -> None:
    """Refuse a formula that reads a state after changing it. An `Agent` can change none."""
    state = {name: x.view(_Rebinding) for name, x in sample.state.items()}
    rebound = _stated(agent, sample._replace(state=state))
    for method, key in _disagreeing(rebound, whole, slice(None)):
        _check_elementwise(agent, sample)  # chance is another cause
        raise InputError(
            f"{agent.label(method, key)} changes an array in place that is used again. "
            "Write x = x + y in place of x += y."
        )


def _check_minimiser(agent: ModelAgent, sample: Values) -> None:
    """Refuse a stated minimiser that a search over the stated cost can beat."""
    sample = _stirred(agent, sample)
    state, crowd = ({name: x[::8] for name, x in group.items()} for group in sample[1:4:2])
    now = agent.at(times := sample.time[::8])
    if type(stated := now.control_cost(state, crowd)) in (Linear, LogBarrier, Quadratic):
        return
    low, high = now.controls()["control"]

    def cost(control: np.ndarray) -> np.ndarray:
        return np.asarray(now.call("control_cost", control, method=stated) + 0 * control)

    controls = low + (high - low) * np.linspace(0, 1, 129)[:, None] * np.ones_like(times)
    costs = np.array(list(map(cost, controls)))
    # Each of these slopes puts the true minimum inside the range, or just beyond one end.
    chords = -np.diff(costs, axis=0) / np.diff(controls, axis=0)
    margin = np.abs(chords[::16]).max(axis=0)
    for slope in (*chords[::8], chords[0] + margin, chords[-1] - margin):
        searched = costs + slope * controls
        offered = now.minimisers(state, {"control": slope}, crowd)["control"]
        answer = np.clip(offered + 0 * slope, low, high)
        excess = cost(answer) + slope * answer - searched.min(axis=0)
        slack = 1e-9 * (np.abs(costs) + np.abs(searched)).max(axis=0)
        for at in np.flatnonzero(~(excess <= slack) & np.isfinite(slack)):
            raise InputError(
                f"{agent.label('costs', 'control')}: the minimiser of {type(stated).__name__} "
                f"disagrees with its cost. At slope {slope[at]:.4g} it gives control "
                f"{answer[at]:.4g}, but {controls[searched[:, at].argmin(), at]:.4g} makes "
                "cost + slope · control lower. Fix one of the two."
            )


def _check_targets(agent: StatedAgent, sample: Values, found: Stated) -> None:
    idle = agent.at(sample.time).targets(sample.state, {}, sample.crowd) if found["targets"] else {}
    for _, key in _disagreeing({"targets": idle}, {"targets": found["targets"]}, slice(None)):
        raise InputError(
            f"{agent.label('targets', key[0])} ends at a value of {key[1]} that a control sets. "
            "femcache has no such jumps. Let the controls set the rates of jumps of fixed sizes."
        )
