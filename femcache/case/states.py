"""The `[states]` tables: the kinds of axis, and the three that a `Model` has."""

import math
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, model_validator

from femcache.case.tables import Table, parameter

AXES = ("channel", "popularity", "storage")

_HUGE = 1e30  # the operators square these numbers
_PAIR: dict[str, Any] = {"min_length": 2, "max_length": 2}


def _check_range(ends: list[float]) -> None:
    if ends[0] >= ends[1]:
        raise ValueError(f"range = {ends} is empty. Write [low, high] with low < high.")


def _cells(default: int) -> Any:
    meaning = "Cells along this axis. If absent, the solve refines from the default."
    return parameter(meaning, default=default, ge=2, le=10**9)


class Normal(Table):
    """An initial density along one axis: a normal, cut to the range and renormalised."""

    mean: float = parameter("Centre of the initial normal density.", "axis")
    std: float = parameter("Its standard deviation; 0 is a point.", "axis", ge=0)


class Grading(Table):
    """Where the nodes of a generated mesh cluster."""

    at: list[float] = parameter(
        "Points that get smaller cells, such as walls or a threshold.", "axis", default=[]
    )
    adaptive: bool = parameter(
        "Use smaller cells where a coarse solve finds the most error.", "", default=False
    )
    ratio: float = parameter("Widest cell over narrowest, at most.", default=3.0, ge=1, le=100)
    width: float = parameter(
        "Reach of the grading around each point, as a share of the range.", default=0.1, ge=1e-3
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.at) == self.adaptive:
            raise ValueError("give either at = [points] or adaptive = true.")
        return self


class Frozen(Table):
    """An axis that stays at one value and leaves the mesh."""

    value: float = parameter("Freezes the axis at this value; give no other key with it.", "axis")

    @property
    def range(self) -> list[float]:
        return [self.value, self.value]


class Axis(Table):
    """An axis of the mesh."""

    range: list[float] = parameter("The reflecting walls, [low, high].", "axis", **_PAIR)
    volatility: float = parameter("Strength of the noise.", "axis/√time", ge=0)
    initial: Normal = parameter("The initial density, as { mean = …, std = … }.", "")
    cells: int = _cells(default=32)
    grading: Grading | None = parameter(
        "Makes some cells smaller; uniform if absent.", "", default=None
    )
    label: str | None = parameter("The axis's name in figures.", "", default=None, min_length=1)
    unit: str | None = parameter("The axis's unit in figures.", "", default=None, min_length=1)

    @property
    def sides(self) -> tuple[str, str]:
        """What the lower wall does, and what the upper one does."""
        walls = getattr(self, "walls", "reflect")
        return (walls, walls) if isinstance(walls, str) else (walls[0], walls[1])

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.range
        _check_range(self.range)
        if max(abs(x) for _, x in self if isinstance(x, float)) > _HUGE or high - low > _HUGE:
            raise ValueError(
                f"a number here is beyond {_HUGE:g}. Choose units that bring it near 1."
            )
        points = [("initial.mean", self.initial.mean)] if self.initial else []
        points += [("grading.at", at) for at in (self.grading.at if self.grading else [])]
        for key, point in points:
            if not low <= point <= high:
                raise ValueError(f"{key} = {point} lies outside {self.range}. Move it inside.")
        return self


class Scaled(Table):
    """How an axis came from another one, whose keys a model's own motion is stated for."""

    factor: float = parameter(
        "Set by catalogue.zipf: the axis is this times the process that a model's own motion "
        "states.",
        gt=0,
    )
    range: list[float] = parameter("The range of that process.", "axis", **_PAIR)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_range(self.range)
        return self


class Reverting(Axis):
    """Channel or popularity: dx = reversion (mean − x) dt + volatility dW."""

    mean: float = parameter("The level that the axis reverts to.", "axis")
    reversion: float = parameter("Rate of reversion to the mean.", "1/time", ge=0)
    scaled: Scaled | None = parameter("Marks the axis as a multiple of another.", "", default=None)

    def _times(self, factor: float) -> dict[str, Any]:
        """The keys of the process `factor` · x."""
        table = self.model_dump(exclude_none=True)
        for key in ("mean", "volatility"):
            table[key] *= factor
        table["range"] = [factor * end for end in self.range]
        table["initial"] = {key: factor * number for key, number in self.initial}
        if self.grading:
            table["grading"]["at"] = [factor * point for point in self.grading.at]
        before = self.scaled or Scaled(factor=1.0, range=self.range)
        return table | {"scaled": {"factor": factor * before.factor, "range": before.range}}


class Storage(Axis):
    """The cached fraction, which the control moves."""

    range: list[float] = parameter(
        "The reflecting walls; [0, 1] unless the model allows others.",
        "axis",
        default=[0.0, 1.0],
        **_PAIR,
    )
    volatility: float = parameter("Strength of the noise.", "axis/√time", default=0.0, ge=0)
    cells: int = _cells(default=128)
    walls: Literal["reflect", "constrain"] = parameter(
        "reflect: drift into a wall is lost, and its control is still paid for. constrain: only "
        "controls that keep storage within its range are allowed there.",
        "",
        default="reflect",
    )

    @model_validator(mode="before")
    @classmethod
    def _never_frozen(cls, table: Any) -> Any:
        if isinstance(table, dict) and "value" in table:
            raise ValueError("the control moves storage, so it takes no value. Give it an initial.")
        return table


def _frozen_or_reverting(table: Any) -> Frozen | Reverting:
    """Choose by the keys given, so that errors speak of one kind of axis and not of both."""
    if isinstance(table, Frozen | Reverting):
        return table
    keys = set(table) if isinstance(table, dict) else set()
    moving = sorted(keys & set(Reverting.model_fields))
    if "value" in keys and moving:
        raise ValueError(
            f"value freezes the axis, so {', '.join(moving)} cannot apply. Remove one or the other."
        )
    return (Reverting if moving else Frozen).model_validate(table)


Exogenous = Annotated[Reverting | Frozen, BeforeValidator(_frozen_or_reverting)]


class Discrete(Table):
    """The discrete axis of an agent."""

    values: list[float] = parameter("The numbers that stand for the modes.", "axis", min_length=2)
    initial: list[float] | None = parameter(
        "The population's share of each at time 0; equal shares if absent.", default=None
    )
    label: str | None = parameter("The axis's name in figures.", "", default=None, min_length=1)
    unit: str | None = parameter("The axis's unit in figures.", "", default=None, min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(earlier >= later for earlier, later in pairwise(self.values)):
            raise ValueError("values must increase. Sort them, with initial, and remove repeats.")
        if len(self.shares) != len(self.values) or min(self.shares) < 0:
            raise ValueError("initial: give one share for each value, 0 or more.")
        if not math.isclose(total := sum(self.shares), 1, abs_tol=1e-6):
            raise ValueError(f"initial: the shares sum to {total:g}. Make them sum to 1.")
        return self

    @property
    def range(self) -> list[float]:
        return [self.values[0], self.values[-1]]

    @property
    def shares(self) -> list[float]:
        return [1 / len(self.values)] * len(self.values) if self.initial is None else self.initial


class Axes(BaseModel):
    """What both kinds of `[states]` table say of their axes. Each iterates over names and axes."""

    def _table(self, name: str) -> Any:
        """That of an axis, or None."""
        return next((axis for known, axis in self if known == name), None)

    @property
    def _main(self) -> str:
        """The axis that figures show first."""
        return "storage" if "storage" in self.meshed else [*self.discrete, *self.meshed][-1]

    @property
    def meshed(self) -> dict[str, Axis]:
        """The axes that are not frozen, in the order of the mesh's coordinates."""
        return {name: axis for name, axis in self if isinstance(axis, Axis)}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of every axis, frozen or not."""
        return {name: (axis.range[0], axis.range[1]) for name, axis in self if axis}

    def walled(self, kind: str) -> list[str]:
        """The axes that have a wall of some kind."""
        return [name for name, axis in self.meshed.items() if kind in axis.sides]

    @property
    def frozen(self) -> dict[str, float]:
        """The value of each frozen axis."""
        return {name: axis.value for name, axis in self if isinstance(axis, Frozen)}

    @property
    def discrete(self) -> dict[str, Discrete]:
        """The discrete axis, which only an agent can have."""
        return {name: axis for name, axis in self if isinstance(axis, Discrete)}

    def doubts(self) -> list[str]:
        """What defines a game, and so is allowed, but is seldom what was meant."""
        return [
            f"states.{name}.mean = {axis.mean:g} lies outside the range {axis.range}, so the "
            "population is pressed against a wall and never reaches that mean. Widen the range, "
            "or move the mean inside."
            for name, axis in self
            if isinstance(axis, Reverting)
            and axis.reversion > 0
            and not axis.range[0] <= axis.mean <= axis.range[1]
        ]


class States(Table, Axes):
    channel: Exogenous | None = parameter(
        "The fading amplitude; value = 1.0 freezes it. Optional if the model does not read it.",
        "",
        default=None,
    )
    popularity: Exogenous | None = parameter(
        "The request probability; value = 0.4 freezes it. Optional if the model does not read it.",
        "",
        default=None,
    )
    storage: Storage = parameter("The cached fraction, with its initial density.", "")

    @property
    def absent(self) -> list[str]:
        """The axes that are left out."""
        return [name for name, axis in self if axis is None]

    @property
    def filled(self) -> Self:
        """With those frozen at a value that nothing reads, as a model's `State` has all three."""
        return self.model_copy(update=dict.fromkeys(self.absent, Frozen(value=1.0)))
