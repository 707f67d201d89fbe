"""From a case to its model's formulas, by way of the checks that a model must pass."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from femcache.case import Case, CaseLike, read_case
from femcache.case.own_states import NAMING, is_name
from femcache.models.agent import Named, StatedAgent, agent_of
from femcache.models.own.guard import own_classes
from femcache.models.own.spelling import check_spelling
from femcache.models.recording import Watched, record
from femcache.models.registry import build_model
from femcache.problem.formulas import TIME, Formulas, Values
from femcache.problem.graph import Array
from femcache.support.errors import FemcacheWarning, InputError, suggest

type Stated = dict[str, Named]
"""What each method gives, by its name."""

_SAMPLES = 256
_MOST_SWITCHES = 4000  # the kernels keep their rates on the stack
_METHODS = ("aggregates", "drift", "costs", "volatility", "switches", "terminal")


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
            _check_names(found, list(sample.control), case, type(model).__name__)
            if own:
                _check_elementwise(agent, sample, found)
                _check_minimiser(agent, sample)
            formulas = record(agent, case, sample)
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
            try:
                values = np.asarray(values).astype(float, casting="same_kind")
                found[method][key] = np.broadcast_to(values, shape)
            except (TypeError, ValueError):
                raise InputError(
                    f"{agent.label(method, key)} must give a number for each agent, elementwise."
                ) from None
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

    failure = ""
    for crowd in _crowds(agent, case, sample):
        sample = sample._replace(crowd={n: np.full(_SAMPLES, x) for n, x in crowd.items()})
        found = _stated(agent, sample)
        entries = ((method, key, x) for method in found for key, x in found[method].items())
        wrong = [(method, key) for method, key, x in entries if not np.all(np.abs(x) < 1e150)]
        if not wrong:
            return sample, found
        method, key = wrong[0]
        getattr(agent.at(times), method)(state, sample.control, watched := Watched(crowd))
        means = " and ".join(f"{name} = {crowd[name]:.3g}" for name in sorted(watched.read))
        failure = failure or (
            f"{agent.label(method, key)} overflows or is NaN somewhere in the ranges of the states "
            f"and the controls{f', where the crowd has {means}' * bool(means)}. Narrow those "
            "ranges, check the sizes of the parameters, or guard the formula."
        )
    raise InputError(failure)


def _crowds(agent: StatedAgent, case: Case, sample: Values) -> Iterator[dict[str, float]]:
    """Those of the initial population at ever other controls, and then those of the sample."""
    random, now, initial = np.random.default_rng(0), agent.at(0.0), dict(sample.state)
    for name, axis in case.states.meshed.items():
        initial[name] = random.normal(axis.initial.mean, axis.initial.std, _SAMPLES).clip(
            *case.states.ranges[name]
        )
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
            if passes >= len(own):
                break
        yield crowd


def _mean(quantity: Any) -> float:
    """Anything but numbers is left for `_stated` to refuse."""
    array = np.asarray(quantity)
    return float(array.mean()) if array.dtype.kind in "biuf" else 1.0


def _check_elementwise(agent: StatedAgent, sample: Values, whole: Stated) -> None:
    """Refuse a formula whose value for one agent depends on the others, or on chance."""
    for chosen in (slice(1), slice(100, 101), slice(None, None, -3)):
        named = ({name: x[chosen] for name, x in group.items()} for group in sample[1:4])
        part = _stated(agent, Values(sample.time[chosen], *named))
        for method, key in [(name, key) for name in whole for key in whole[name]]:
            expected = whole[method][key]
            # Loose enough for a formula that iterates until all of its array has converged.
            slack = 1e-6 * (np.abs(expected[chosen]) + np.median(np.abs(expected))) + 1e-300
            if not np.all(np.abs(part[method].get(key, np.nan) - expected[chosen]) <= slack):
                raise InputError(
                    f"{agent.label(method, key)} is not elementwise: its value at one state "
                    "depends on the other entries of the arrays, or on chance. Remove np.mean, "
                    "sum, max, indexing and the like. The population's means are in crowd."
                )


def _check_minimiser(agent: StatedAgent, sample: Values) -> None:
    """Refuse a stated minimiser that a search over the stated cost can beat."""
    state, crowd = ({name: x[:32] for name, x in group.items()} for group in sample[1:4:2])
    now = agent.at(sample.time[:32])
    for name in now.minimisers(state, dict.fromkeys(sample.control, np.ones(32)), crowd):
        low, high = now.controls()[name]

        def cost(control: np.ndarray) -> np.ndarray:
            return np.asarray(sum(now.costs(state, {name: control}, crowd).values()))  # noqa: B023

        controls = low + (high - low) * np.linspace(0, 1, 129)[:, None] * np.ones(32)
        costs = np.array(list(map(cost, controls)))
        # Each of these slopes puts the true minimum inside the range, or just beyond one end.
        chords = -np.diff(costs, axis=0) / np.diff(controls, axis=0)
        margin = np.abs(chords[::16]).max(axis=0)
        for slope in (*chords[::8], chords[0] + margin, chords[-1] - margin):
            searched = costs + slope * controls
            answer = (
                np.clip(now.minimisers(state, {name: slope}, crowd)[name], low, high) + 0 * slope
            )
            excess = cost(answer) + slope * answer - searched.min(axis=0)
            slack = 1e-9 * (np.abs(costs) + np.abs(searched)).max(axis=0)
            for at in np.flatnonzero(~(excess <= slack)):
                raise InputError(
                    f"{agent.label('costs', name)}: its minimiser disagrees with its cost. At "
                    f"slope {slope[at]:.4g} it gives control {answer[at]:.4g}, but "
                    f"{controls[searched[:, at].argmin(), at]:.4g} makes cost + slope · control "
                    "lower. Fix one of the two."
                )


def _check_names(found: Stated, controls: list[str], case: Case, owner: str) -> None:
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
    moving = [*case.states.meshed, *case.states.frozen]  # freezing an axis stops its motion
    for method in ("drift", "volatility"):
        for name in (name for name in found[method] if name not in moving):
            raise InputError(
                f"{owner}.{method} names {name!r}, which is no continuous axis of the case. "
                + suggest(str(name), moving)
            )
    _check_switches(found["switches"], case, owner)


def _check_switches(rates: Mapping[Any, np.ndarray], case: Case, owner: str) -> None:
    if len(rates) > _MOST_SWITCHES:
        raise InputError(
            f"{owner} has {len(rates):,} switches, and the limit is {_MOST_SWITCHES:,}. Merge "
            "modes, or make the axis a continuous one."
        )
    values = [value for axis in case.states.discrete.values() for value in axis.values]
    known = f"two different ones of {values}" if values else "values of a discrete axis in [states]"
    for pair, rate in rates.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 == len({*pair} & {*values})):
            raise InputError(f"{owner}.switches names {pair!r}. Give (from, to), {known}.")
        if rate.min() < 0:
            raise InputError(
                f"{owner}.switches, for {pair!r}, gives a negative rate, {rate.min():.3g}. Keep "
                "it at 0 or above."
            )
