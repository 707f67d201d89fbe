"""Passing on what solves had to warn about, once each and briefly for many of them."""

import warnings
from collections.abc import Iterable, Mapping, Sequence

from femcache.errors import FemcacheWarning

_MOST = 3


def condensed(told: Mapping[str, Sequence[str]], kind: str) -> list[str]:
    """The warnings of several solves, by their labels: a few in full, and the number of others."""
    labels = [label for label, messages in told.items() if messages]
    messages = [f"{label}: {message}" for label in labels[:_MOST] for message in told[label]]
    if len(labels) > _MOST:
        messages.append(f"{len(labels) - _MOST} more {kind} have warnings; see their summaries.")
    return messages


def warn(source: str, messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(f"{source}: {message}", FemcacheWarning, stacklevel=3)
