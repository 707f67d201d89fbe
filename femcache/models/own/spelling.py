"""Finding a method that was meant to replace one of `Model`'s, and so would never be called."""

import difflib
import inspect
import sys
import warnings
from types import FunctionType

from femcache.errors import FemcacheWarning, InputError
from femcache.models.base import Model
from femcache.models.own.guard import HOOKS, functions_of, own_classes
from femcache.models.own.reach import names_in

_SLIP, _LIKENESS = 0.88, 0.7  # how alike two names are, for an error and for a warning
_SYNONYMS = {"final": "terminal", "running": "state", "bounds": "range", "limits": "range"}


def check_names(kind: type[Model], subject: str) -> None:
    """Refuse, or warn of, a method that nothing calls and whose name is nearly a known one."""
    classes = own_classes(kind)
    spaces = [*classes, *filter(None, (sys.modules.get(base.__module__) for base in classes))]
    functions = [function for space in spaces for function in functions_of(space).values()]
    called = {name for function in functions for name in names_in(function.__code__)}
    for base in classes:
        for name, function in functions_of(base).items():
            meant = "_".join(_SYNONYMS.get(word, word) for word in name.split("_"))
            hook = max(HOOKS, key=lambda hook: _likeness(meant, hook))
            reads = names_in(function.__code__)
            builds_on_it = hook in reads and "super" not in reads
            only_upward = name in reads and "super" in reads
            used = name.startswith("_") or (name in called and not only_upward)
            if used or builds_on_it or hook in vars(base) or hasattr(Model, name):
                continue
            message = (
                f"{subject}: nothing calls {base.__name__}.{name} ({function.__code__.co_filename}"
                f", line {function.__code__.co_firstlineno}). Did you mean '{hook}'? If it is a "
                "helper, start its name with an underscore."
            )
            ours, theirs = _parameters(getattr(Model, hook)), _parameters(function)
            if hook in ("drift", "terminal_cost"):
                ours = ours[: max(len(theirs), 1)]  # the crowd may be left out
            if _likeness(name, hook) >= _SLIP and len(theirs) == len(ours):
                raise InputError(message)
            if _likeness(meant, hook) >= (_LIKENESS if theirs == ours != [] else _SLIP):
                warnings.warn(message, FemcacheWarning, stacklevel=3)


def _likeness(name: str, hook: str) -> float:
    first, second = (word.lower().replace("_", "") for word in (name, hook))
    swapped = sorted(first) == sorted(second)
    return 1.0 if swapped else difflib.SequenceMatcher(None, first, second).ratio()


def _parameters(function: FunctionType) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
