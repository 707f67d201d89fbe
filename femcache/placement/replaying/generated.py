"""Demand that the command line names as `generate:LAW`."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import create_model

from femcache.case.tables import Table, validate
from femcache.demand import Demand, two_scale_requests, zipf_requests
from femcache.errors import InputError, suggest
from femcache.placement.replaying.sampling import MOST_REQUESTS

_LAWS: dict[str, Callable[..., Demand]] = {"zipf": zipf_requests, "two-scale": two_scale_requests}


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
