"""The check that no method of a user's class is misspelt."""

import difflib
import inspect
import re
import sys
import warnings
from collections.abc import Sequence
from types import FunctionType

from femcache.models.general import Agent
from femcache.support.errors import FemcacheWarning, InputError
from femcache.support.reach import functions_of, names_in, own_classes

_SLIP, _LIKENESS = 0.88, 0.7  # how alike two names are, for an error and for a warning
_AGENT_SLIP = 0.85  # an agent has few hooks, so fewer helpers resemble one
_LACKING = re.compile(r"common_(noise|volatility)|correlat|covariance|major")
_SYNONYMS = {"final": "terminal", "running": "state", "bounds": "range", "limits": "range"}


def check_spelling(kind: type, hooks: Sequence[str], subject: str) -> None:
    """Refuse, or warn of, a method that nothing calls and whose name is nearly a known one."""
    classes = own_classes(kind)
    ours = next(base for base in kind.__mro__ if base not in classes and hasattr(base, hooks[0]))
    spaces = [*classes, *filter(None, (sys.modules.get(base.__module__) for base in classes))]
    functions = [function for space in spaces for function in functions_of(space).values()]
    called = {name for function in functions for name in names_in(function.__code__)}
    for base in classes:
        for name, function in functions_of(base).items():
            meant = "_".join(_SYNONYMS.get(word, word) for word in name.split("_"))
            hook = max(hooks, key=lambda hook: _likeness(meant, hook))
            reads = names_in(function.__code__)
            builds_on_it = hook in reads and "super" not in reads
            only_upward = name in reads and "super" in reads
            used = name.startswith("_") or (name in called and not only_upward)
            if not (used or hasattr(ours, name)) and _LACKING.search(name):
                raise InputError(
                    f"{subject}: nothing calls {base.__name__}.{name}. femcache has no common "
                    "noise, no correlated noise and no major player. If it is a helper, start its "
                    "name with an underscore."
                )
            if used or builds_on_it or hook in vars(base) or hasattr(ours, name):
                continue
            message = (
                f"{subject}: nothing calls {base.__name__}.{name} ({function.__code__.co_filename}"
                f", line {function.__code__.co_firstlineno}). Did you mean '{hook}'? If it is a "
                "helper, start its name with an underscore."
            )
            usual, theirs = _parameters(getattr(ours, hook)), _parameters(function)
            if hook in ("drift", "terminal_cost"):
                usual = usual[: max(len(theirs), 1)]  # the crowd may be left out
            slip = _AGENT_SLIP if ours is Agent else _SLIP
            if _likeness(name, hook) >= slip and (ours is Agent or len(theirs) == len(usual)):
                raise InputError(message)
            if _likeness(meant, hook) >= (_LIKENESS if theirs == usual != [] else _SLIP):
                warnings.warn(message, FemcacheWarning, stacklevel=3)


def _likeness(name: str, hook: str) -> float:
    first, second = (word.lower().replace("_", "") for word in (name, hook))
    swapped = sorted(first) == sorted(second)
    return 1.0 if swapped else difflib.SequenceMatcher(None, first, second).ratio()


def _parameters(function: FunctionType) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
