"""Checks on the sizes that callers ask for."""

from numbers import Integral

from femcache.errors import InputError


def require_whole(least: int, **numbers: object) -> None:
    """Refuse any of the named numbers that is not a whole number of at least `least`."""
    for name, number in numbers.items():
        if not isinstance(number, Integral) or int(number) < least:
            raise InputError(f"{name} = {number!r}: give a whole number of at least {least}.")
