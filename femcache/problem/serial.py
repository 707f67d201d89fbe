"""A graph as rows of plain data. Reading them runs nothing but NumPy's and SciPy's functions.

A row is ["number", x], ["symbol", kind, name], or an operation's name with the numbers of the rows
that are its arguments. "interp" and "searchsorted" then have their tables.
"""

import functools
import importlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from femcache.problem.graph import ONE, ZERO, Node, interpolated, ordered, searched, symbol

_UFUNCS = ("numpy", "scipy.special")
_OTHERS: dict[str, tuple[Any, int]] = {
    "where": (np.where, 3),
    "interp": (interpolated, 1),
    "searchsorted": (searched, 1),
}


def to_rows(outputs: Iterable[Node]) -> tuple[list[Any], dict[Node, int]] | None:
    """The rows of some formulas and each node's number; None if an operation has no name."""
    nodes = ordered([ZERO, ONE, *outputs])
    places, rows = {node: k for k, node in enumerate(nodes)}, list[Any]()
    for node in nodes:
        if not node.operation:
            # As text, because JSON has no infinite numbers.
            rows.append(["symbol", *node.value] if node.reads else ["number", _text(node.value)])
            continue
        if not (name := _name_of(getattr(node.operation, "func", node.operation))):
            return None
        tables = getattr(node.operation, "args", ())
        rows.append([name, [places[each] for each in node.arguments], *map(_text, tables)])
    return rows, places


def from_rows(rows: Sequence[Any]) -> list[Node]:
    """The nodes of `to_rows`."""
    nodes = [ZERO, ONE]
    for name, first, *more in rows[2:]:
        if name == "symbol":
            nodes.append(symbol(first, *filter(None, more)))
        elif name == "number":
            nodes.append(Node(value=np.array(first, float).item()))
        else:
            operation, count = _operation(name, [np.array(table, float) for table in more])
            if len(first) != count:
                raise ValueError(f"{name} takes {count} arguments")
            nodes.append(Node(operation, tuple(nodes[k] for k in first)))
    return nodes


def _text(numbers: Any) -> Any:
    return np.asarray(numbers, float).astype(str).tolist()


def _name_of(function: Any) -> str | None:
    if isinstance(function, np.ufunc):
        name = function.__name__
        homes = (x for x in _UFUNCS if getattr(importlib.import_module(x), name, None) is function)
        return next((f"{home}.{name}" for home in homes), None)
    return next((name for name, (known, _) in _OTHERS.items() if known is function), None)


def _operation(name: str, tables: list[np.ndarray]) -> tuple[Any, int]:
    """An operation, with its number of arguments."""
    if name in _OTHERS:
        function, count = _OTHERS[name]
        function = functools.partial(function, *tables) if tables else function
        function(*np.zeros(count))  # which fails now, if the tables are unsound
        return function, count
    home, _, own = str(name).rpartition(".")
    found = getattr(importlib.import_module(home), own, None) if home in _UFUNCS else None
    if not isinstance(found, np.ufunc) or found.nout != 1 or found.signature:
        raise ValueError(f"{name} is no elementwise function")
    return found, found.nin
