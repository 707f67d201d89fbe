"""Logs to replay: drawn from a longer one, from a table of counts, or from `generate:LAW`."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pydantic import create_model

from femcache.case.tables import Table, validate
from femcache.demand import Demand, two_scale_requests, zipf_requests
from femcache.placement.replaying.stream import require_requests
from femcache.support.errors import FemcacheWarning, InputError, suggest

MOST_REQUESTS = 20_000_000  # of a log that is drawn here

_LAWS: dict[str, Callable[..., Demand]] = {"zipf": zipf_requests, "two-scale": two_scale_requests}


def sample_requests(demand: Demand, requests: int, seed: int = 0) -> Demand:
    """Draw some of the requests at random, none of them twice.

    A log keeps its order. The requests of a table are shuffled at equal times, and where its counts
    are not whole numbers they are taken as proportions.

    Args:
        demand: A log or a table of counts.
        requests: How many to draw. If there are fewer, all are taken, with a warning.
        seed: Of the draw.

    Returns:
        A log with one row for each request, and that request's size, user and node.
    """
    if not 1 <= requests <= MOST_REQUESTS:
        raise InputError(f"--sample {requests}: give a number from 1 to {MOST_REQUESTS:,}.")
    require_requests(demand)
    rng, count, total = np.random.default_rng(seed), demand.count, demand.requests
    if count.dtype.kind == "f":
        rows = rng.choice(len(count), requests, p=count / count.sum())
    else:
        if requests > total:
            message = f"--sample {requests}: {demand.source} has {total:,} requests; all are taken."
            warnings.warn(message, FemcacheWarning, stacklevel=2)
        rows = _without_replacement(count, min(requests, int(total)), rng)
        if count.max() > 1:
            rng.shuffle(rows)
    columns = {
        "region": demand.region,
        "size": demand.size,
        "user": demand.user,
        "node": demand.node,
    }
    return Demand.from_rows(
        demand.ids,
        demand.time[rows],
        demand.content[rows],
        **{name: column[rows] for name, column in columns.items() if column is not None},
        users=demand.users,
        nodes=demand.nodes,
        dated=demand.dated,
        source=demand.source,
        reading=demand.reading,
        skipped=demand.skipped,
    )


def _without_replacement(count: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The row of each request that is drawn, in order."""
    if count.sum() < 10**9:  # NumPy's limit. Above it few are drawn, so `choice` lists no others.
        return np.repeat(np.arange(len(count)), rng.multivariate_hypergeometric(count, draws))
    drawn = np.sort(rng.choice(count.sum(), draws, replace=False))
    return np.searchsorted(count.cumsum(), drawn, side="right")


def generate(law: str, keys: Mapping[str, Any], seed: int) -> Demand:
    """Call a generator with the user's values for its arguments."""
    source = f"generate:{law}"
    if law not in _LAWS:
        raise InputError(f"{source}: no such generator. {suggest(law, _LAWS)}")
    arguments = inspect.signature(_LAWS[law]).parameters.values()
    fields: dict[str, Any] = {each.name: (each.annotation, each.default) for each in arguments}
    schema = create_model("Arguments", __base__=Table, **fields)
    values = validate(schema, {"seed": seed, **keys}, source, "demand").model_dump()
    periods = math.prod(values.get(key, 1) for key in ("regions", "epochs", "periods"))
    width = max(values["requests"], values["contents"], values.get("arrivals", 0))
    if periods * width > MOST_REQUESTS:
        raise InputError(
            f"{source}: {periods:,} periods of {width:,} requests or contents exceed the limit of "
            f"{MOST_REQUESTS:,}. Lower demand.periods, demand.requests or demand.contents."
        )
    return _LAWS[law](**values)
