"""The arguments of `femcache.solve`, each of which is either used or refused."""

import os
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from femcache.case.catalogue import Price
from femcache.problem.formulas import FINAL_TOLL, INNER, TOLL, Formulas
from femcache.problem.timeline import lengths_of, middles
from femcache.results import Catalogue, Solution
from femcache.results.solution import open_result
from femcache.support.errors import FemcacheWarning, InputError, suggest

type Guess = dict[str, np.ndarray]
"""Aggregates at the middles of some steps, which are under "time"."""


class Guesses(NamedTuple):
    """A start for a catalogue: the guess for each content by its id, and for the price."""

    contents: dict[str, Guess]
    price: Price | None = None


type Start = Solution | Catalogue | Guesses | Guess | None

_STEPS = 256


def check_options(output: Any, ranks_per_solve: Any, **switches: Any) -> None:
    """Refuse options of the wrong type, which would otherwise pass for true or for absent."""
    if output is not None and not (isinstance(output, str | os.PathLike) and os.fspath(output)):
        raise InputError(f"output = {output!r}: give a folder's path, or None for a temporary one.")
    if ranks_per_solve is not None and not isinstance(ranks_per_solve, Integral):
        raise InputError(f"ranks_per_solve = {ranks_per_solve!r}: give a whole number.")
    for name, value in switches.items():
        if not (value is None or isinstance(value, Integral | np.bool_)):
            raise InputError(f"{name} = {value!r}: give True or False.")
    if switches["resume"] and output is None:
        message = "resume=True has nothing to go on from without an output. Give the run's folder."
        warnings.warn(message, FemcacheWarning, stacklevel=3)


def read_start(start: Any) -> Start:
    """The argument `start` as an open result or as a guess."""
    if start is None or isinstance(start, Solution | Catalogue):
        return start
    try:
        if isinstance(start, str | os.PathLike):
            return open_result(Path(start).absolute())
        if isinstance(start, Mapping):
            return _guess(start)
    except InputError as error:
        raise InputError(f"start: {error}") from None
    raise InputError(
        f"start = {start!r:.60}: give a result, its path, or aggregates by name, such as "
        '{"control": 0.5}.'
    )


def own_start(result: Any) -> Start:
    """For a result to repeat that was given a start: itself, so as to find the same equilibrium."""
    with suppress(InputError):  # its case can be repeated even if its fields are lost
        stored = open_result(Path(result).absolute())
        return stored._guess() if stored._started else None
    return None


def check_start(start: Start, formulas: Formulas, ids: Collection[str] = ()) -> None:
    """Refuse a start that has nothing for a model, or for a catalogue with these ids."""
    if isinstance(start, Catalogue) and not ids:
        raise InputError("one content starts from one Solution. Pick it with start[id].")
    if isinstance(start, Catalogue) and not any(name in start for name in ids):
        raise InputError(
            f"start: {start.path} has none of this catalogue's ids. Give one Solution for all "
            "contents, with start[id], or leave start out."
        )
    if isinstance(start, dict):
        known = [name for name in formulas.quantities if not name.startswith(INNER)]
        for name in start:
            if name not in (*known, "time") and not name.startswith((TOLL, FINAL_TOLL, INNER)):
                raise InputError(
                    f"start: the model has no aggregate {name!r}. {suggest(name, known)}"
                )


def guess_from(start: Start, content: str = "") -> Guess | None:
    """The first guess for a content, if the start has one."""
    if isinstance(start, Guesses):
        return start.contents.get(content)
    similar = start.get(content) if isinstance(start, Catalogue) else start
    return similar._guess() if isinstance(similar, Solution) else similar


def price_from(start: Start) -> Price | None:
    """The first guess of a capacity's price, if the start has one."""
    if isinstance(start, Guesses):
        return start.price
    return start._price if isinstance(start, Catalogue) else None


def _guess(given: Mapping[Any, Any]) -> Guess:
    rows = {str(name): _numbers(name, values) for name, values in given.items()}
    times = rows.pop("time", None)
    if not rows:
        raise InputError('it names no aggregate. Give one, such as {"control": 0.5}.')
    for name, row in rows.items():
        if row.ndim and (times is None or row.shape != times.shape):
            raise InputError(f'{name!r} needs one value for each entry of "time", or one number.')
    if times is not None and (times.min() < 0 or np.any(np.diff(times.ravel()) <= 0)):
        raise InputError('"time" must increase, from 0 or later.')
    if times is None or times.size == 1:
        return {"time": np.array([0.5])} | {name: row.reshape(1) for name, row in rows.items()}
    rows = {name: row + 0 * times for name, row in rows.items()}
    if np.all(lengths_of(times) > 0):
        return {"time": times} | rows
    even = middles(np.linspace(0, times[-1], _STEPS + 1))
    return {"time": even} | {name: np.interp(even, times, row) for name, row in rows.items()}


def _numbers(name: object, values: Any) -> np.ndarray:
    problem = InputError(f"{name!r} must be a finite number, or a list of them.")
    try:
        row = np.asarray(None if isinstance(values, Mapping) else values)
    except ValueError:
        raise problem from None
    if row.dtype.kind not in "iuf" or row.ndim > 1 or not row.size or not np.isfinite(row).all():
        raise problem
    return row.astype(float)
