"""The `[states]` tables of an `Agent`, whose axes have any names."""

import keyword
from collections.abc import Iterator
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, RootModel, field_validator, model_validator

from femcache.case.states import AXES, Axes, Axis, Discrete, Frozen, Grading, Normal, Reverting
from femcache.case.tables import parameter
from femcache.problem.formulas import FINAL_TOLL, TOLL
from femcache.support.errors import suggest

_TAKEN = ("time", "mesh", "clamp", "self", "value", "density", "weight")  # by results' own names
_WALLS = ("reflect", "constrain", "absorb", "periodic")
NAMING = (
    "Use letters, digits and underscores. Start with a letter, and not with toll_ or final_toll_. "
    f"Avoid Python's keywords and {', '.join(_TAKEN)}."
)


class OwnAxis(Axis):
    """A continuous axis of an agent, whose methods state how it moves."""

    volatility: float = parameter("Must be 0: the agent states its noise.", default=0.0, ge=0)
    initial: Normal | None = parameter(  # type: ignore[assignment]
        "The initial density, as { mean = …, std = … }; uniform if absent.", "", default=None
    )
    walls: str | list[str] = parameter(
        "reflect or constrain, as for storage. absorb: an agent pays its exit_cost and leaves. "
        "periodic: the axis is a ring. A pair gives the lower wall and the upper one.",
        "",
        default="reflect",
    )

    @field_validator("walls", mode="plain")
    @classmethod
    def _known(cls, walls: Any) -> Any:
        sides = walls if isinstance(walls, list) else [walls] * 2
        if len(sides) != 2 or any(x not in _WALLS for x in sides) or sides.count("periodic") == 1:
            raise ValueError(
                f"{walls!r:.60} is no kind of walls. Give one of {', '.join(_WALLS)}, or a pair of "
                "the first three."
            )
        return walls


def _own_axis(table: Any) -> OwnAxis | Discrete | Frozen:
    """Choose by the keys given, so that errors speak of one kind of axis."""
    keys = list(table) if isinstance(table, dict) else []
    kind = Frozen if "value" in keys else Discrete if "values" in keys else OwnAxis
    for key in (key for key in keys if key not in kind.model_fields):
        if key in Reverting.model_fields and key not in OwnAxis.model_fields:
            raise ValueError(f"{key}: an Agent states all motion in its methods. Remove the key.")
        raise ValueError(f"{key}: unknown key. {suggest(str(key), kind.model_fields)}")
    for key, own in (("initial", Normal), ("grading", Grading)) if kind is OwnAxis else ():
        for name in table[key] if key in keys and isinstance(table[key], dict) else ():
            if name not in own.model_fields:
                raise ValueError(
                    f"{key}.{name}: unknown key. {suggest(str(name), own.model_fields)}"
                )
    return kind.model_validate(table)


class OwnStates(
    RootModel[dict[str, Annotated[OwnAxis | Discrete | Frozen, BeforeValidator(_own_axis)]]], Axes
):
    """The axes of an agent, in the case's order."""

    @staticmethod
    def are_meant(table: Any) -> bool:
        """Whether a `[states]` table has a form that only an agent's can have."""
        if not isinstance(table, dict) or not all(isinstance(t, dict) for t in table.values()):
            return False
        if (
            "storage" not in table
            or table.keys() - AXES
            or table["storage"].keys() & {"value", "values"}
            or "initial" not in table["storage"]
            or table["storage"].get("walls", "reflect") not in _WALLS[:2]
        ):
            return True
        return any(
            not table[name].keys() & {"value", "mean", "reversion"}
            for name in table.keys() - {"storage"}
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in self.root:
            if not is_name(name):
                raise ValueError(f"{name!r} cannot name an axis. {NAMING}")
        if len(self.meshed) > 4 or not (self.meshed or self.discrete):
            raise ValueError(
                f"there are {len(self.meshed)} continuous axes. Give one to four, or a discrete "
                "axis alone."
            )
        if len(self.discrete) > 1:
            raise ValueError(
                f"{' and '.join(self.discrete)} are discrete, and only one axis may be. Number "
                "their combinations along one."
            )
        return self

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("root", ()):
            return self.root[name]
        return super().__getattr__(name)  # type: ignore[misc]

    def __iter__(self) -> Iterator[tuple[str, Any]]:  # type: ignore[override]
        return iter(self.root.items())


def is_name(name: object) -> bool:
    """Whether an agent may call an axis, a control or an aggregate so."""
    valid = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return valid and name not in _TAKEN and not str(name).startswith(("_", TOLL, FINAL_TOLL))
