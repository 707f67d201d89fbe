"""The time levels of the schemes. Simulated nodes share them, so they are defined a layer down."""

from femcache.timeline import time_levels

__all__ = ["time_levels"]
