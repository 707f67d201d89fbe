"""From a case to its model's formulas, by way of the checks that a model must pass."""

import math
import operator
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from femcache.case import Case, CaseLike, read_case
from femcache.case.own_states import NAMING, is_name
from femcache.models.agent import METHODS, SAMPLES, ModelAgent, Named, StatedAgent, agent_of, drawn
from femcache.models.control import Linear, LogBarrier, Quadratic
from femcache.models.own.spelling import check_spelling
from femcache.models.recording import Watched, mapped, record
from femcache.models.registry import build_model
from femcache.problem.formulas import TIME, Controls, Formulas, Position, Values
from femcache.support.errors import FemcacheWarning, InputError, suggest
from femcache.support.reach import own_classes

type Stated = dict[str, Named]
"""What each method gives, by its name."""

_MOST_SWITCHES = 4000  # the kernels keep their rates on the stack
_TAKEN = ("equilibrium", "idle", "random", "all")  # by the baselines of `play`
_PAIRS = 1001  # of places at which a kernel is tried. No other array has that length.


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
            _check_names(agent, case, sample, found)
            _check_jumps(agent, case, sample, found)
            _check_fields(agent.at(sample.time), case, sample)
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
    for method in METHODS:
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
    random = np.random.default_rng(0)
    now = agent.at(times := drawn(random, 0.0, case.time.horizon))
    for name, (low, high) in now.controls().items():
        if not np.all((low < high) & (np.subtract(high, low) < 1e150)):
            label = agent.label("controls", name)
            raise InputError(f"{label} must give a least value below the greatest, both finite.")
    state, control = now.sample(random)
    # A draw may be off by rounding, and would then differ from the graph, which has the number.
    state |= {name: np.full(SAMPLES, x) for name, x in case.states.frozen.items()}
    sample = Values(times, state, control)

    failures = []
    for crowd in _crowds(agent, case, sample):
        sample = sample._replace(crowd={n: np.full(SAMPLES, x) for n, x in crowd.items()})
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

    def finite(flipped: Any = None) -> np.ndarray:
        """Where the formula is finite, if the agents take one coordinate in the reverse order."""
        there = mapped(lambda x: x[::-1] if x is flipped else x, sample)
        return _is_finite(_stated(agent, there)[method][key])

    usual = finite()
    causes = [name for name, x in coordinates.items() if any(finite(x) != usual)]
    row = min(np.flatnonzero(~usual), key=lambda row: [coordinates[name][row] for name in causes])
    place = " and ".join(f"{name} = {coordinates[name][row]:.3g}" for name in causes)
    crowd = Watched(sample.crowd)
    agent.evaluate(method, sample._replace(crowd=crowd))
    means = " and ".join(f"{name} = {sample.crowd[name][0]:.3g}" for name in sorted(crowd.read))
    return InputError(
        f"{agent.label(method, key)} overflows or is NaN {f'at {place}' if place else 'everywhere'}"
        f"{f', where the crowd has {means}' * bool(means)}. Narrow the ranges of the states and "
        "the controls, check the sizes of the parameters, or guard the formula."
    )


def _crowds(agent: StatedAgent, case: Case, sample: Values) -> Iterator[Named]:
    """Those of the initial population at ever other controls, and then those of the sample."""
    random, now, initial = np.random.default_rng(0), agent.at(0.0), dict(sample.state)
    for name, axis in case.states.meshed.items():
        if axis.initial:
            normal = random.normal(axis.initial.mean, axis.initial.std, SAMPLES)
            initial[name] = normal.clip(*case.states.ranges[name])
    bounds = now.controls()
    idle = {name: np.clip(0.0, *ends) for name, ends in bounds.items()}
    shares = [(1, 1e-2), (1, 1e-4), (1, 1e-6), (1, 0.0), (1, 0.5), (1, 1.0), (0, 1e-2), (0, 0.5)]
    for end, share in shares:
        control = {n: np.full(SAMPLES, x + share * (bounds[n][end] - x)) for n, x in idle.items()}
        yield _crowd_of(now, case, initial, control)
    yield _crowd_of(now, case, sample.state, sample.control)


def _crowd_of(agent: StatedAgent, case: Case, state: Position, control: Controls) -> Named:
    """The aggregates of some agents. One may read others, which each pass then has more of."""
    crowd = {name: np.mean(x) for name, x in {**control, **state}.items()}
    for passes in range(1, 100):
        known = defaultdict(lambda: np.float64(1.0), crowd)
        own = agent.aggregates(state, control, known)
        sizes = _check_fields(agent, case, Values(0.0, state, control, known))
        crowd |= {name: _mean(x) * sizes.get(name, 1.0) for name, x in own.items()}
        if passes >= len(own):
            break
    return crowd


def _mean(quantity: Any) -> np.float64:
    """Anything but numbers is left for `_stated` to refuse."""
    array = np.asarray(quantity)
    return np.float64(array.mean() if array.dtype.kind in "biuf" else 1.0)


def _stirred(agent: StatedAgent, sample: Values) -> Values:
    """Agents that each face a slightly different crowd, as those of different times do."""
    shares = np.linspace(0, 0.02, SAMPLES)
    for _ in range(2):  # the second pass reaches the aggregates that follow from others
        own = {**sample.state, **sample.control, **agent.evaluate("aggregates", sample)}
        own |= {name: sample.crowd[name] / 2 for name in agent.evaluate("fields", sample)}
        crowd = {name: x + shares * (own[name] - x) for name, x in sample.crowd.items()}
        sample = sample._replace(crowd=crowd)
    return sample


def _disagreeing(found: Stated, whole: Stated, chosen: slice) -> Iterator[tuple[str, Any]]:
    """The formulas that give some agents other values than they gave them among all."""
    for method, key in ((name, key) for name in whole for key in whole[name]):
        if not _is_close(found[method].get(key, np.nan), whole[method][key], chosen):
            yield method, key


def _is_close(found: Any, expected: np.ndarray, chosen: slice = slice(None)) -> bool:
    # Loose enough for a formula that iterates until all of its array has converged.
    slack = 1e-6 * (np.abs(expected) + np.median(np.abs(np.nan_to_num(expected)))) + 1e-300
    close = np.abs(found - expected[chosen]) <= slack[chosen]
    return bool(np.all(close | ~_is_finite(expected[chosen])))


def _check_elementwise(agent: StatedAgent, sample: Values) -> None:
    """Refuse a formula whose value for one agent depends on the others, or on chance."""
    whole = _stated(agent, sample := _stirred(agent, sample))
    for chosen in (slice(1), slice(100, 101), slice(None, None, -3)):
        part = _stated(agent, mapped(operator.itemgetter(chosen), sample))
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
    sample = mapped(lambda x: x[::8], _stirred(agent, sample))
    now, state, crowd = agent.at(sample.time), sample.state, sample.crowd
    if type(stated := now.control_cost(state, crowd)) in (Linear, LogBarrier, Quadratic):
        return
    low, high = now.controls()["control"]

    def cost(control: np.ndarray) -> np.ndarray:
        return np.asarray(now.call("control_cost", control, method=stated) + 0 * control)

    controls = low + (high - low) * np.linspace(0, 1, 129)[:, None] * np.ones_like(sample.time)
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


def _check_names(agent: StatedAgent, case: Case, sample: Values, found: Stated) -> None:
    """Refuse names that clash, and moves that do not fit the case's axes."""
    owner, controls = agent.name, sample.control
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
    for rule, _ in found["policies"]:
        if not (isinstance(rule, str) and rule.isprintable()) or rule in _TAKEN:
            raise InputError(
                f"{owner}.policies: {rule!r} cannot name a policy. Give text other than "
                f"{', '.join(_TAKEN)}."
            )


def _check_switches(rates: Named, case: Case, owner: str) -> None:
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


def _check_jumps(agent: StatedAgent, case: Case, sample: Values, found: Stated) -> None:
    states, targets = case.states, found["targets"]
    for name in found["jumps"].keys() - {name for name, _ in targets}:
        label = agent.label("jumps", name)
        raise InputError(f"{label} changes no axis. Give Jump(rate, AXIS=value).")
    idle = agent.evaluate("targets", sample._replace(control={})) if targets else {}
    for (name, axis), ends in targets.items():
        label = agent.label("jumps", name)
        if axis not in states.ranges:
            hint = suggest(axis, states.ranges)
            raise InputError(f"{label} names {axis!r}, which is no axis of the case. {hint}")
        if modes := states.discrete.get(axis):
            misses = np.abs(ends.clip(*modes.range)[..., None] - modes.values).min(axis=-1)
            for end in ends[misses > 1e-9 * np.ptp(modes.range)]:
                raise InputError(
                    f"{label} ends at {axis} = {end:.17g}, which is none of states.{axis}.values. "
                    "Let it end on one."
                )
        if not _is_close(idle.get((name, axis), np.nan), ends):
            raise InputError(
                f"{label} ends at a value of {axis} that a control sets, or chance. femcache has "
                "no such jumps. Give several of fixed sizes, whose rates the controls may set."
            )
    for method in ("switches", "jumps"):
        for key, rate in ((key, x) for key, x in found[method].items() if x.min() < 0):
            raise InputError(
                f"{agent.label(method, key)} gives a negative rate, {rate.min():.3g}. Keep it at 0 "
                "or above."
            )


def _check_fields(agent: StatedAgent, case: Case, sample: Values) -> dict[str, float]:
    """Refuse fields that do not fit a case. Give the usual size of each for a quantity of 1."""
    states, random, sizes = case.states, np.random.default_rng(0), {}
    state, known = sample.state, [*states.discrete, *states.meshed]
    # A kernel must be the same for another agent, at another time and in another crowd.
    lone = mapped(operator.itemgetter(slice(1)), Values(np.zeros(1), state, sample.control))
    crowd: Named = defaultdict(lambda: np.full(1, 1 / 3))
    for name, field in agent.fields(state, sample.control, sample.crowd).items():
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
                weights = np.broadcast_to(agent.kernel(field, here, there), _PAIRS)
                few = ({axis: x[:3] for axis, x in place.items()} for place in (here, there))
                again = agent.at(case.time.horizon / 3).fields(lone.state, lone.control, crowd)
                if not _is_close(agent.kernel(again[name], *few), 1.0 * weights, slice(3)):
                    raise ValueError("Remove any other variable, np.sum, np.linalg.norm and such.")
                # It may have a pole or be 0/0 at a distance of 0.
                sizes[name] = np.mean(np.where(np.isfinite(weights), weights, 0.0))
            except (InputError, ValueError, TypeError) as error:
                raise InputError(
                    f"{subject} has a kernel that fails. It must be an elementwise function of "
                    "here and there, which have the field's axes, and of parameters that are "
                    f"constant in time. {error}"
                ) from error
    return sizes
