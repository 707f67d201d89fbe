"""Part of the result format: a stored copy of a user's script imports these names from here."""

from femcache.support.errors import FemcacheWarning, InputError

__all__ = ["FemcacheWarning", "InputError"]
