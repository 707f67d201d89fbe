"""From a two-tier case to its games, and to all their designs scored side by side.

A case has one game, or one for each chosen time of a solved catalogue.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from femcache.case.reading import RawCase, open_case
from femcache.case.tables import validate, with_overrides
from femcache.demand import AmbiguousDates, read_demand, zipf_shares
from femcache.demand.reading.packing import expand
from femcache.games.tiers.combinations import Caching, Uniform
from femcache.games.tiers.designs import BASELINES, Design, best_response, rescale
from femcache.games.tiers.game import Array, Game
from femcache.games.tiers.general import general_success
from femcache.games.tiers.optimisation import convergence_condition, joint, nash, remaining_gains
from femcache.games.tiers.schema import DemandOptions, TiersCase
from femcache.games.tiers.simulation import require_networks, simulate
from femcache.results import Catalogue, load
from femcache.support.errors import FemcacheWarning, InputError

type Source = Mapping[str, Any] | str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A game and its files' names. From a catalogue, also its time and the mean storage."""

    game: Game
    ids: Sequence[str]
    time: float | None
    storage: Array | None
    demand: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    """From a demand file: its `reading`, and what was `skipped`."""


@dataclass(frozen=True, eq=False)
class Comparison(Snapshot):
    """All the designs of one game.

    Attributes:
        game: The game.
        ids: The names of its files.
        time: The time at which a solved catalogue was read, or `None`.
        storage: Each content's mean storage in that catalogue, or `None`.
        demand: For a demand file, how it was read (`reading`) and what was `skipped`.
        designs: Each `Design` by name.
        summary: The figures that `femcache tiers --json` prints.
    """

    designs: dict[str, Design]
    summary: dict[str, Any]


def read_game(source: Source, overrides: Mapping[str, Any] | None = None) -> Game:
    """Read a two-tier case.

    Args:
        source: A TOML file, the name of a packaged example, or its tables as a dict.
        overrides: Values by dotted key, such as `{"tiers.0.cache": 35}`.

    Returns:
        Its game. If popularity comes from a solved catalogue, that at the last time.
    """
    return _read(source, overrides)[1][-1].game


def compare(
    source: Source, overrides: Mapping[str, Any] | None = None, *, networks: int = 0, seed: int = 0
) -> list[Comparison]:
    """Find and score every design, as `femcache tiers` does.

    Args:
        source, overrides: As for `read_game`.
        networks: Also simulate each design in this many Poisson networks.
        seed: Of that simulation.

    Returns:
        One comparison; or for a solved catalogue, one for each time.
    """
    if networks:
        require_networks(networks)
    case, snapshots = _read(source, overrides)
    return [_compare(case, snapshot, networks, seed) for snapshot in snapshots]


def demand_files(source: Source, overrides: Mapping[str, Any] | None) -> list[Path]:
    """The files that a case takes its popularity from."""
    raw, case = _checked(source, overrides)
    return expand([raw.path(case.popularity.demand)]) if case.popularity.demand else []


def _read(source: Source, overrides: Mapping[str, Any] | None) -> tuple[TiersCase, list[Snapshot]]:
    raw, case = _checked(source, overrides)
    try:
        return case, _snapshots(case, raw)
    except InputError as error:
        raise InputError(f"{raw.name}: {error}") from None


def _checked(source: Source, overrides: Mapping[str, Any] | None) -> tuple[RawCase, TiersCase]:
    raw = open_case(source)
    if "model" in raw.tables:
        raise InputError(
            f"{raw.name}: this is a case for femcache solve. "
            "Start from: femcache example tiers-paper."
        )
    return raw, validate(TiersCase, with_overrides(raw.tables, overrides or {}), raw.name)


def _game(case: TiersCase, popularity: Array) -> Game:
    return Game(
        popularity,
        caches=tuple(tier.cache for tier in case.tiers),
        densities=tuple(tier.density for tier in case.tiers),
        powers_dbm=tuple(tier.power_dbm for tier in case.tiers),
        **case.network.model_dump(),
    )


def _snapshots(case: TiersCase, raw: RawCase) -> list[Snapshot]:
    table = case.popularity
    if table.catalogue is not None:
        return _from_catalogue(case, raw.path(table.catalogue))
    if table.demand is not None:
        packaged = table.demand.startswith("sample:")
        return [_from_demand(case, table.demand if packaged else raw.path(table.demand))]
    if table.zipf is not None and table.files is not None:
        game = _game(case, zipf_shares(table.files, table.zipf))
    else:
        game = _game(case, np.array(table.weights))
    return [Snapshot(game, [str(number) for number in range(1, game.files + 1)], None, None)]


def _from_demand(case: TiersCase, path: Path | str) -> Snapshot:
    options = case.popularity.model_dump(include=set(DemandOptions.model_fields))
    doubts = {}
    try:
        try:
            demand = read_demand(path, **options)
        except AmbiguousDates as doubt:
            if case.popularity.cumulative:
                raise
            # Plain totals are the same whichever of day and month comes first.
            options["time_format"] = doubt.orders[0]
            doubts["time_format"] = " or ".join(doubt.orders)
            demand = read_demand(path, **options)
    except InputError as error:
        hint = " In this case file, each --option is a key of [popularity]." * ("--" in str(error))
        raise InputError(f"popularity.demand: {error}{hint}") from None
    record = {"reading": {**demand.reading, **doubts}, "skipped": dict(demand.skipped)}
    return Snapshot(_game(case, demand.totals), demand.ids, None, None, demand=record)


def _from_catalogue(case: TiersCase, folder: Path) -> list[Snapshot]:
    catalogue = load(folder)
    if not isinstance(catalogue, Catalogue):
        raise InputError(
            f"popularity.catalogue: {folder} holds one content. Solve a case with a [catalogue]."
        )
    horizon = catalogue.case.time.horizon
    times = case.popularity.times or np.linspace(0, horizon, 5).tolist()
    if outside := [time for time in times if not 0 <= time <= horizon]:
        raise InputError(
            f"popularity.times: {outside[0]:g} was not solved. Choose times from 0 to {horizon:g}."
        )
    # Skipped contents stay in the library, neither requested nor stored.
    ids = [*catalogue, *catalogue.skipped]
    popularity, storage = np.zeros((2, len(times), len(ids)))
    for index, solution in enumerate(catalogue.values()):
        popularity[:, index] = solution.mean("popularity", times)
        storage[:, index] = solution.mean("storage", times)
    fractions = storage.clip(0, 1)
    if not np.allclose(storage, fractions, atol=1e-6):
        message = f"{folder}: the mean storage leaves [0, 1], so it is clipped to a probability."
        warnings.warn(message, FemcacheWarning, stacklevel=2)
    return [Snapshot(_game(case, popularity[i]), ids, t, fractions[i]) for i, t in enumerate(times)]


def _compare(case: TiersCase, snapshot: Snapshot, networks: int, seed: int) -> Comparison:
    game, options = snapshot.game, case.solver.model_dump()
    designs = {"joint": joint(game, **options), "nash": nash(game, **options)}
    designs |= {rule.__name__: rule(game) for rule in BASELINES}
    scores = {name: _score(name, design, networks, seed) for name, design in designs.items()}
    if snapshot.storage is not None:
        designs["mean_field"], extras = _mean_field(game, snapshot.storage, case.popularity.tier)
        scores["mean_field"] = _score("mean_field", designs["mean_field"], networks, seed) | extras
    condition = convergence_condition(game)
    scores["nash"] |= {
        "remaining_gains": remaining_gains(designs["nash"]).tolist(),
        "condition": condition,
        "condition_holds": condition < 4,
    }
    summary = {
        "time": snapshot.time,
        "files": game.files,
        "caches": list(game.caches),
        "converged": all(design.converged for design in designs.values()),
        "price_of_anarchy": designs["joint"].success / designs["nash"].success,
        "designs": scores,
        **snapshot.demand,
    }
    return Comparison(**vars(snapshot), designs=designs, summary=summary)


def _mean_field(game: Game, storage: Array, number: int) -> tuple[Design, dict[str, Any]]:
    """One tier caches in proportion to the mean-field storage, and the other answers it."""
    tier, held = number - 1, np.zeros((2, game.files))
    held[tier] = rescale(storage, game.caches[tier])
    held = best_response(game, 1 - tier, held)
    unscaled = held.copy()
    unscaled[tier] = storage
    return Design(game, held), {
        "tier": number,
        "stored": float(storage.sum()),
        "unscaled_success": Design(game, unscaled).success,
    }


def _score(name: str, design: Design, networks: int, seed: int) -> dict[str, Any]:
    game = design.game
    score = _totals(design.tier_success)
    if name in ("joint", "nash"):
        score |= {key: getattr(design, key) for key in ("converged", "iterations", "residual")}
    cachings: list[Caching] = [Uniform()] * 2 if name == "uniform" else list(design.probabilities)
    if game.noise_dbm is not None or game.user_density is not None:
        score["general"] = _totals(general_success(game, cachings))
    if networks:
        estimate = simulate(game, cachings, networks, seed)
        score["simulated"] = _totals(estimate.tier_success) | {"stderr": estimate.stderr}
    return score


def _totals(tier_success: Array) -> dict[str, Any]:
    return {"success": float(tier_success.sum()), "tiers": tier_success.tolist()}
