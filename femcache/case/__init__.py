"""Case files: their schema, their reading, and the packaged examples."""

from femcache.case.reading import CaseLike, read_case
from femcache.case.schema import Case

__all__ = ["Case", "CaseLike", "read_case"]
