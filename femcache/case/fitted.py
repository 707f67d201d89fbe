"""From a fit of demand to a case that is ready to solve."""

import tomli_w

from femcache.case.schema import Case
from femcache.demand import DemandFit
from femcache.errors import InputError

FIT_FILE = "fit.json"


def fitted_case(base: Case, fit: DemandFit) -> str:
    """The text of `base` with the catalogue of a `FIT_FILE` beside it, in place of any other."""
    if not fit.popularity:
        raise InputError(
            f"{fit.demand.source}: every count is 0, so there is no catalogue to write."
        )
    summary = fit.summary()
    tables = base.model_dump(exclude_defaults=True)
    # Without its catalogue, the case then solves the most requested content.
    tables["states"]["popularity"] = summary["fits"][0]["popularity"]
    tables["catalogue"] = {"fit": FIT_FILE}
    return (
        f"# Each content of {FIT_FILE} replaces states.popularity with its own.\n"
        f"# The unit of time is the fit's period, {summary['period']}. "
        "The other values are the base case's.\n\n" + tomli_w.dumps(tables)
    )
