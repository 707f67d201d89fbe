"""The `[catalogue]` table: many contents that share the rest of a case."""

from collections import Counter
from typing import Any, Self

from pydantic import model_validator

from femcache.case.states import Exogenous, Normal
from femcache.case.tables import Table, parameter


class Content(Table):
    """One content. What it leaves out, it takes from the case."""

    id: str = parameter("The content's name, in quotes.", "", min_length=1)
    popularity: Exogenous | None = parameter("Replaces states.popularity.", "", default=None)
    size: float | None = parameter(
        "The space that a copy takes; sets model.file_size.", "data", default=None, gt=0
    )
    timeliness: float | None = parameter("Sets model.timeliness.", default=None, ge=0)
    initial: Normal | None = parameter("Replaces states.storage.initial.", "", default=None)
    model: dict[str, Any] = parameter("Any other model parameters to set.", "", default={})


class Zipf(Table):
    """Contents "1", "2", … with popularity in proportion to rank^−exponent."""

    contents: int = parameter("Number of contents.", ge=1, le=100_000)
    exponent: float = parameter("The Zipf exponent.", ge=0)


class CatalogueTable(Table):
    contents: list[Content] = parameter(
        "The contents; beside zipf or fit, changes to the contents with these ids.", "", default=[]
    )
    zipf: Zipf | None = parameter("Derives the contents from Zipf's law.", "", default=None)
    fit: str | None = parameter(
        "Derives the contents from the fit.json of femcache demand, relative to the case.",
        "",
        default=None,
    )
    capacity: float | None = parameter(
        "Bound on the contents' total of size times mean storage, kept by a price.",
        "data",
        default=None,
        gt=0,
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.zipf and self.fit:
            raise ValueError("give zipf or fit, not both.")
        if not (self.zipf or self.fit or self.contents):
            raise ValueError("it holds no contents. Give contents, zipf or fit.")
        for name, count in Counter(content.id for content in self.contents).items():
            if count > 1:
                raise ValueError(f"the id {name!r} is listed {count} times. Make each id unique.")
        return self
