"""From a fit of demand to a case with a catalogue, and from that to one case for each content."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import tomli_w

from femcache.case.catalogue import CatalogueTable, Content
from femcache.case.schema import Case
from femcache.case.states import Frozen, Reverting
from femcache.case.tables import validate
from femcache.demand import DemandFit, zipf_shares
from femcache.demand.periods import period_unit
from femcache.support.errors import InputError, suggest
from femcache.support.text import parsed, read_text

KEYS = {
    "popularity": "states.popularity",
    "size": "model.file_size",
    "timeliness": "model.timeliness",
    "initial": "states.storage.initial",
}
"""The key of the case that each key of a content sets."""

FIT_FILE = "fit.json"


def list_contents(case: Case) -> list[Content]:
    """The catalogue's contents, with those of a Zipf law or a fit written out."""
    table = case.catalogue
    assert table is not None
    if table.zipf:
        popularity = case.states._table("popularity")
        if not isinstance(popularity, Frozen | Reverting | None):
            raise InputError(
                f"{case.source}: catalogue.zipf cannot scale a popularity whose motion an Agent "
                "states. Freeze states.popularity, or list the contents, each with its "
                "own model = { KEY = VALUE }."
            )
        shares = zipf_shares(table.zipf.contents, table.zipf.exponent).tolist()
        derived: list[dict[str, Any]] = [
            {"id": str(rank), "popularity": _scaled(popularity, share)}
            for rank, share in enumerate(shares, start=1)
        ]
    elif table.fit:
        derived = _from_fit(Path(table.fit))
    else:
        return table.contents
    by_id = {entry["id"]: entry for entry in derived}
    for change in table.contents:
        if change.id not in by_id:
            raise InputError(
                f"{case.source}: catalogue.contents: no derived content has the id {change.id!r}. "
                + suggest(change.id, list(by_id)[:20])
            )
        by_id[change.id] |= change.model_dump(exclude_none=True)
    source = table.fit or f"{case.source}, as catalogue.zipf scales states.popularity"
    return validate(CatalogueTable, {"contents": derived}, source).contents


def content_case(case: Case, content: Content) -> Case:
    """The case that solves one content alone."""
    changes = content.model_dump(exclude_none=True)
    overrides = {key: changes[name] for name, key in KEYS.items() if name in changes}
    overrides |= {f"model.{name}": value for name, value in content.model.items()}
    # Dropping the catalogue before the copy keeps the work linear in the contents.
    tables = case._stated("catalogue")
    return Case._from_tables(tables, overrides, f"{case.source}, content {content.id!r}")


def is_idle(case: Case) -> bool:
    """Whether a content is neither requested nor stored, which leaves nothing to decide."""
    popularity, storage = case.states._table("popularity"), case.states.storage
    requested = not (popularity and popularity.range == [0, 0]) and case.model.get("requests") != 0
    return not requested and storage.initial.mean == 0


def _scaled(template: Frozen | Reverting | None, share: float) -> dict[str, Any]:
    """The case's popularity axis, shrunk or stretched about 0 so that its mean is `share`."""
    if not isinstance(template, Reverting):
        return {"value": share}
    if template.mean <= 0:
        raise InputError("catalogue.zipf scales states.popularity.mean, so make that positive.")
    axis = template._times(share / template.mean)
    axis["mean"] = share
    low, high = axis["range"]
    # Popularity is a probability, so it ends at 1.
    axis["range"][1] = min(high, 1.0)
    axis["initial"]["mean"] = min(axis["initial"]["mean"], 1.0)
    if template.grading and low < 1 < high:
        axis["grading"]["at"] = [min(point, 1.0) for point in axis["grading"]["at"]]
        axis["grading"]["width"] *= (high - low) / (1 - low)
    return axis


def _from_fit(path: Path) -> list[dict[str, Any]]:
    text = read_text(path)
    try:
        fits = parsed(json.loads, text, path)["fits"]
        return [{"id": str(fit["id"]), "popularity": fit["popularity"]} for fit in fits]
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(
            f"{path}: catalogue.fit is not a fit. Write one with: femcache demand FILE -o DIR."
        ) from None


def fitted_case(base: Case, fit: DemandFit, keys: Collection[str] = ()) -> str:
    """The text of `base` with the catalogue of a `FIT_FILE` beside it, in place of any other.

    The fit also sets those of model.requests and time.unit that are among `keys`.
    """
    if not fit.popularity:
        raise InputError(
            f"{fit.demand.source}: every count is 0, so there is no catalogue to write."
        )
    summary = fit.summary()
    tables = base.model_dump(exclude_defaults=True)
    for name in base.states.meshed.keys() - base._open:  # or else the solve would refine them
        tables["states"][name]["cells"] = base.states.meshed[name].cells
    # Without its catalogue, the case then solves the most requested content.
    tables["states"]["popularity"] = summary["fits"][0]["popularity"]
    tables["catalogue"] = {"fit": FIT_FILE}
    if "model.requests" in keys:
        tables["model"]["requests"] = float(f"{fit.rate:.6g}")
    if "time.unit" in keys:
        tables["time"]["unit"] = period_unit(fit.binned.period, fit.binned.dated)
    return (
        f"# Each content of {FIT_FILE} replaces states.popularity with its own.\n"
        f"# The unit of time is the fit's period, {summary['period']}, in which a node got "
        f"{fit.rate:.6g} requests.\n\n" + tomli_w.dumps(tables)
    )
