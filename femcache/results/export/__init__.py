"""A result in formats that other programs read: VTU, CSV and a policy table."""

from femcache.results.export.writer import export

__all__ = ["export"]
