"""Checks on the sizes that callers ask for."""

from numbers import Integral

import psutil

from femcache.errors import InputError


def require_whole(least: int, **numbers: object) -> None:
    """Refuse any of the named numbers that is not a whole number of at least `least`."""
    for name, number in numbers.items():
        if not isinstance(number, Integral) or int(number) < least:
            raise InputError(f"{name} = {number!r}: give a whole number of at least {least}.")


def require_memory(needed: int, mend: str) -> None:
    """Refuse work that needs more bytes than are available."""
    available = psutil.virtual_memory().available
    if needed > available:
        raise InputError(
            f"this needs about {needed // 10**6:,} MB of memory, and {available // 10**6:,} MB is "
            f"available. {mend}"
        )
