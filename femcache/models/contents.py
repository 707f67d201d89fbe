"""The case of each content of a catalogue. What a content's keys mean depends on its model."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from femcache.case import Case
from femcache.case.catalogue import Content
from femcache.case.contents import KEYS, content_case
from femcache.case.states import Reverting
from femcache.models.agent import ModelAgent, has_own
from femcache.models.base import Model
from femcache.models.general import Agent
from femcache.models.registry import model_class
from femcache.support.errors import InputError

_NOTICEABLE = 0.01  # of the nodes; a wall that turns fewer back changes little
_CELLS, _STEPS = 128, 16  # enough to tell that share to a few tenths of itself


def content_cases(case: Case, contents: list[Content]) -> dict[str, Case]:
    """The case that solves each content alone, by its id."""
    kinds: dict[str, Any] = {}
    cases = {}
    for content in contents:
        with as_typed(case, content):
            own = content_case(case, content)
            if (name := str(own.model.get("name"))) not in kinds:
                kinds[name] = model_class(own)
        _check_keys(own, content, kinds[name])
        # The usual motion is scaled by its keys alone, so its case, and its hash, need no more.
        scaled = getattr(own.states._table("popularity"), "scaled", None)
        if scaled and issubclass(kinds[name], Model) and not has_own(kinds[name], "popularity"):
            own = own.updated({"states.popularity.scaled": None})
        cases[content.id] = own
    return cases


@contextmanager
def as_typed(case: Case, content: Content) -> Iterator[None]:
    """Let an error in a content's case name the keys that the user gave."""
    try:
        yield
    except InputError as error:
        assert case.catalogue
        typed = next((c for c in case.catalogue.contents if c.id == content.id), None)
        message = str(error)
        for name, key in KEYS.items():
            if typed and getattr(typed, name) is not None:
                message = re.sub(
                    re.escape(key).replace(r"\.initial", r"(\.|: )initial"), name, message
                )
            elif getattr(content, name) is not None and key in message:
                law = "zipf" if case.catalogue.zipf else "fit"
                message += f" This content's {key} comes from catalogue.{law}."
        raise InputError(message) from error.__cause__


def _check_keys(own: Case, content: Content, kind: type[Model] | type[Agent]) -> None:
    keys = {field.alias or name for name, field in kind.model_fields.items()}
    subject = f"the model {own.model['name']!r}"
    closed = kind.model_config.get("extra") == "forbid"
    if content.timeliness is not None and "timeliness" not in keys and closed:
        raise InputError(
            f"{own.source}: timeliness: {subject} has no such parameter. Remove it, or set one of "
            "the model's own with model = { KEY = VALUE }."
        )
    if content.size and "size" in keys - content.model.keys() and "file_size" not in keys:
        raise InputError(
            f"{own.source}: size is the space that the content takes, and does not set the "
            f"parameter size of {subject}. Give that too, as model = {{ size = {content.size} }}, "
            "or call the parameter file_size."
        )


def on_cut(case: Case, content: Content, model: Model) -> list[str]:
    """A warning, if the end of popularity at 1 turns back many of a scaled content's nodes."""
    axis = content.popularity
    if not (isinstance(axis, Reverting) and axis.scaled):
        return []
    low, high = (axis.scaled.factor * end for end in axis.scaled.range)
    if high <= axis.range[1]:
        return []
    whole = case.states.model_copy(
        update={"popularity": axis.model_copy(update={"range": [low, high]})}
    )
    # Nodes jump between neighbouring cells, at rates that give the drift and the noise.
    cell = (high - low) / _CELLS
    x = low + cell * (np.arange(_CELLS) + 0.5)
    with np.errstate(all="ignore"):
        drift, volatility = ModelAgent(model, whole).motion("popularity", x)
    noise = np.maximum(volatility**2, np.abs(drift) * cell)
    up, down = ((noise + sign * drift * cell) / (2 * cell**2) for sign in (1, -1))
    rates = np.diag(up[:-1], -1) + np.diag(down[1:], 1)
    step = 1e6 if case.time.stationary else case.time.horizon / _STEPS
    implicit = np.eye(_CELLS) - step * (rates - np.diag(rates.sum(axis=0)))
    exponent = ((x - axis.initial.mean) / axis.initial.std) ** 2 / 2
    masses = [np.exp(exponent.min() - exponent)]
    for _ in range(_STEPS):
        masses.append(np.linalg.solve(implicit, masses[-1]))
    seen = masses[-1:] if case.time.stationary else masses
    share = max(each[x > axis.range[1]].sum() / each.sum() for each in seen)
    if not share > _NOTICEABLE:
        return []
    return [
        f"catalogue.zipf multiplies the popularity of content {content.id!r} by "
        f"{axis.scaled.factor:.3g}, which would take {share:.0%} of its nodes above 1. Its range "
        "ends at 1, so it varies less than the case's. Raise catalogue.zipf.contents, lower its "
        "exponent, or narrow states.popularity."
    ]
