"""All the designs of a case, scored side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from femcache.games.tiers.combinations import Caching, Uniform
from femcache.games.tiers.designs import BASELINES, Design, best_response, rescale
from femcache.games.tiers.game import Array, Game
from femcache.games.tiers.general import general_success
from femcache.games.tiers.optimisation import convergence_condition, joint, nash, remaining_gains
from femcache.games.tiers.reading import Snapshot, Source, read_snapshots
from femcache.games.tiers.schema import TiersCase
from femcache.games.tiers.simulation import require_networks, simulate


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
    case, snapshots = read_snapshots(source, overrides)
    return [_compare(case, snapshot, networks, seed) for snapshot in snapshots]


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
