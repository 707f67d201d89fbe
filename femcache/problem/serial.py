"""A graph as rows of plain data. Reading them runs nothing but NumPy's and SciPy's functions.

A row is ["number", x], ["symbol", kind, name], or an operation's name with the numbers of the rows
that are its arguments. "interp" and "searchsorted" then have their tables. A field is read as its
symbol alone.
"""

import functools
import importlib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from femcache.problem.graph import (
    ONE,
    ZERO,
    Node,
    field_at,
    interpolated,
    ordered,
    searched,
    symbol,
)

MOST_ENTRIES = 400_000
"""Of a stored graph: its rows, the symbols that each depends on, and the numbers in its tables."""
MOST_BYTES = 2**24
"""What the JSON of so many entries fits in."""

_UFUNCS = ("numpy", "scipy.special")
# SciPy's other functions of several arguments can run for hours, or crash, on some numbers.
_TAME = re.compile(
    r"xlog(y|1py)|rel_entr|kl_div|(pseudo_)?huber|(inv_)?boxcox(1p)?|powm1|beta(ln)?|gammaincc?"
)
_OTHERS: dict[str, tuple[Any, int]] = {
    "where": (np.where, 3),
    "interp": (interpolated, 1),
    "searchsorted": (searched, 1),
}


def to_rows(outputs: Iterable[Node]) -> tuple[list[Any], dict[Node, int]] | None:
    """The rows of some formulas and each node's number; None if `from_rows` would refuse them."""
    nodes = ordered([ZERO, ONE, *outputs], lambda node: node.operation is field_at)
    if sum(map(_entries, nodes)) > MOST_ENTRIES:
        return None
    places, rows = {node: k for k, node in enumerate(nodes)}, list[Any]()
    for node in (each.arguments[0] if each.operation is field_at else each for each in nodes):
        if not node.operation:
            # As text, because JSON has no infinite numbers.
            rows.append(["symbol", *node.value] if node.reads else ["number", _text(node.value)])
            continue
        if not (name := _name_of(getattr(node.operation, "func", node.operation))):
            return None
        tables = getattr(node.operation, "args", ())
        rows.append([name, [places[each] for each in node.arguments], *map(_text, tables)])
    return rows, places


def from_rows(rows: Sequence[Any], fields: Mapping[Node, Node] = {}) -> list[Node]:
    """The nodes of `to_rows`. Other data raise `ValueError`, `TypeError` or `LookupError`.

    Args:
        fields: For the symbol of each field, the node that reads it.
    """
    nodes, entries = [ZERO, ONE], 2
    for name, first, *more in rows[2:]:
        if name == "symbol":
            read = symbol(first, *filter(None, more))
            nodes.append(fields.get(read, read))
        elif name == "number":
            nodes.append(Node(value=float(first)))
        else:
            operation, count = _operation(name, [np.array(table, float) for table in more])
            if len(first) != count or min(first) < 0:
                raise ValueError("an operation has the wrong arguments")
            nodes.append(Node(operation, tuple(nodes[k] for k in first)))
        if (entries := entries + _entries(nodes[-1])) > MOST_ENTRIES:
            raise TooLarge
    return nodes


class TooLarge(ValueError):
    """A graph has more than `MOST_ENTRIES`."""


def _entries(node: Node) -> int:
    return 1 + len(node.reads) + sum(map(np.size, getattr(node.operation, "args", ())))


def _text(numbers: Any) -> Any:
    return np.asarray(numbers, float).astype(str).tolist()


def _name_of(function: Any) -> str | None:
    if isinstance(function, np.ufunc):
        names = (f"{home}.{function.__name__}" for home in _UFUNCS)
        return next((name for name in names if _ufunc(name) is function), None)
    return next((name for name, (known, _) in _OTHERS.items() if known is function), None)


def _operation(name: str, tables: list[np.ndarray]) -> tuple[Any, int]:
    """An operation, with its number of arguments."""
    if name in _OTHERS:
        function, count = _OTHERS[name]
        function = functools.partial(function, *tables) if tables else function
        function(*np.zeros(count))  # which fails now, if the tables are unsound
        return function, count
    if (found := _ufunc(str(name))) is None or tables:
        raise ValueError("an operation is unknown")
    return found, found.nin


@functools.lru_cache(256)
def _ufunc(name: str) -> np.ufunc | None:
    """The function of that name, if it takes real numbers to one, element by element."""
    home, _, own = name.rpartition(".")
    found = vars(importlib.import_module(home)).get(own) if home in _UFUNCS else None
    if not isinstance(found, np.ufunc) or found.signature:
        return None
    real = {f"{'d' * found.nin}->{kind}" for kind in "d?"} & {*found.types}
    return found if real and (home == "numpy" or found.nin == 1 or _TAME.fullmatch(own)) else None
