"""Capacities that cannot be kept, and what a user is told about them."""

from collections.abc import Sequence

from femcache.case import Case
from femcache.errors import InputError
from femcache.runs.capacity.tenant import Tenant

LIMIT = 1e-3
"""The most that a converged catalogue exceeds its capacity by, as a share of it."""

_MOST_DISCOUNT = 30.0  # times the horizon; later charges are lost in the rounding of earlier ones


def check_capacity(case: Case, tenants: Sequence[Tenant]) -> None:
    """Refuse what can be seen before any work."""
    time = case.time
    if time.stationary:
        return
    if time.discount * time.horizon > _MOST_DISCOUNT:
        raise InputError(
            f"{case.source}: catalogue.capacity needs time.discount times time.horizon to be at "
            f"most {_MOST_DISCOUNT:g}. Shorten the horizon, or set time.stationary = true."
        )
    initial = sum(tenant.space * tenant.initial() for tenant in tenants)
    if not case.mesh.file and (error := overfull(case, initial)):
        raise error


def overfull(case: Case, initial: float, meshed: bool = False) -> InputError | None:
    """The error for a capacity below the total at time 0, exact or as the meshes have it."""
    if case.time.stationary or initial <= capacity_of(case) * (1 + LIMIT / 4):
        return None
    where, finer = (" on their mesh", ", or refine the mesh") if meshed else ("", "")
    return InputError(
        f"{case.source}: catalogue.capacity = {capacity_of(case):g} is less than the {initial:.6g} "
        f"that the contents hold at time 0{where}, which is the sum of size times mean "
        "storage. Raise the capacity, which has the unit of the sizes, or lower the mean and the "
        f"std of states.storage.initial{finer}."
    )


def unkeepable(case: Case, time: float, share: float) -> InputError:
    """The error for contents that hold this share of the capacity at any price."""
    when = "" if case.time.stationary else f" at time {time:.3g}"
    return InputError(
        f"{case.source}: no policy keeps to catalogue.capacity = {capacity_of(case):g}. At a price "
        f"far above all other costs, the contents still hold {share * capacity_of(case):.6g}{when}."
        " Raise the capacity above that, or let the model discard faster."
    )


def capacity_of(case: Case) -> float:
    assert case.catalogue and case.catalogue.capacity
    return case.catalogue.capacity
