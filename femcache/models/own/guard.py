"""Standing between a user's methods and the code that calls them."""

import copy
import functools
import inspect
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from types import FunctionType
from typing import Any

import numpy as np

from femcache.models.base import Model, State
from femcache.problem.control import ControlCost
from femcache.support.errors import InputError, suggest
from femcache.support.reach import fingerprint, is_library, package_of, python_function, unguarded

HOOKS = (
    "drift",
    "control_cost",
    "state_costs",
    "terminal_cost",
    "control_range",
    "extra_aggregates",
    "check_states",
    "channel_motion",
    "popularity_motion",
    "storage_volatility",
)
"""The methods by which a model states its game."""

_FORMULAS = ("cost", "minimiser")
_NOT_THE_USERS = {"femcache", "numba", "numpy", "pydantic", "scipy", *sys.stdlib_module_names}

type Function = Callable[..., Any]


def own_classes(kind: type) -> list[type]:
    """A class and its bases, as far as a user wrote them."""
    ours = ("femcache", "pydantic")
    return [base for base in kind.__mro__ if package_of(base) not in ours and not is_library(base)]


def guard(kind: type[Model]) -> None:
    """Make the methods that a user wrote safe to call from any scheme. Twice does no harm."""
    for base in own_classes(kind):
        for name in HOOKS:
            member = vars(base).get(name)
            function = getattr(member, "__func__", member)
            if inspect.isfunction(function) and unguarded(function) is function:
                wrapper = _guarded(function, base.__name__, name)
                binding: Any = type(member)  # a static or a class method stays one
                setattr(base, name, wrapper if member is function else binding(wrapper))


def functions_of(space: object) -> dict[str, FunctionType]:
    """The functions that a class or a module holds, without their decorators."""
    found = {}
    for name, member in list(vars(space).items()):
        if isinstance(member, staticmethod | classmethod):
            member = member.__func__
        elif isinstance(member, property):
            member = member.fget
        if function := python_function(member):
            found[name] = inspect.unwrap(function)
    return {name: item for name, item in found.items() if isinstance(item, FunctionType)}


def describe_failure(error: BaseException) -> str:
    """An exception, with the last line of the user's code that it passed through."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _NOT_THE_USERS:
            place = f" at {frame.f_code.co_filename}, line {line}"
    return f"{type(error).__name__}{place}: {error}"


def _guarded(function: Function, owner: str, name: str) -> Function:
    # Taking a mean may be collective, so a method that does so must run once on every rank.
    forms = (_plain,) if name == "extra_aggregates" else (_copied, _dense)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        for form in forms:
            try:
                given = [form(item) if isinstance(item, State) else item for item in arguments]
                result = function(*given, **options)
                break
            except (InputError, MemoryError):
                raise
            except Exception as error:
                if form is forms[-1] or not any(isinstance(item, State) for item in arguments):
                    advice = _advice(error, arguments)
                    message = f"{owner}.{name} raised {describe_failure(error)}. {advice}"
                    raise InputError(message) from error
        if name == "control_cost" and isinstance(result, ControlCost):
            return _current(result, arguments[0])
        return result

    call._unguarded = function  # type: ignore[attr-defined]
    return call


def _copied(state: State) -> State:
    """Copies, since `storage -= 1` must not move the mesh."""
    return State(*(axis.copy() if hasattr(axis, "copy") else np.float64(axis) for axis in state))


def _plain(state: State) -> State:
    return State(*(np.array(axis)[()] for axis in state))


def _dense(state: State) -> State:
    """Arrays of one shape, for formulas that fail on a scheme's more compact forms."""
    return State(*map(np.array, np.broadcast_arrays(*map(np.atleast_1d, state))))


def _advice(error: Exception, arguments: Iterable[Any]) -> str:
    crowd = next((item for item in arguments if isinstance(item, Mapping)), None)
    if isinstance(error, KeyError) and crowd is not None and error.args:
        return (
            f"If that is a key of crowd, it holds only means. {suggest(str(error.args[0]), crowd)} "
            "Add others in extra_aggregates."
        )
    if isinstance(error, TypeError | ValueError) and "array" in str(error):
        return "States, aggregates and parameters arrive as arrays: use NumPy, not if or math."
    return "Fix the model's code."


def _current(cost: ControlCost, model: Any) -> ControlCost:
    """The cost, in a class that stands for its code as it was when the model first gave it.

    Schemes keep a compiled kernel for each class, and a user's class may read values that change.
    """
    family = type(cost)
    if not own_classes(family) or not all(hasattr(family, name) for name in _FORMULAS):
        return cost
    known = model._notes if isinstance(model, Model) else {}
    family = vars(family).get("_stated", family)
    if family not in known:
        known[family] = _version(family, fingerprint(*(getattr(family, n) for n in _FORMULAS)))
    cost = copy.copy(cost)
    cost.__class__ = known[family]
    return cost


@functools.cache
def _version(family: type[ControlCost], _fingerprint: str) -> type[ControlCost]:
    members: dict[str, Any] = {"_stated": family, "__module__": family.__module__}
    for name in _FORMULAS:
        members[name] = staticmethod(_guarded(getattr(family, name), family.__name__, name))
    return type(family.__name__, (family,), members)
