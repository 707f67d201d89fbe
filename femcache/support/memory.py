"""How much memory this process may still take, and refusing work that needs more."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from femcache.support.errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def available_memory(sharers: int = 1) -> int:
    """The bytes left to each of some processes that share this host and its control groups."""
    share = min([psutil.virtual_memory().available, *_cgroup_headroom()]) // sharers
    if allotted := _slurm_allotment():
        share = min(share, max(allotted // sharers - psutil.Process().memory_info().rss, 0))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        share = min(share, address_space - psutil.Process().memory_info().vms)
    return share


def require_memory(needed: int, fix: str) -> None:
    """Refuse work that needs more bytes than are available."""
    available = available_memory()
    if needed > available:
        raise InputError(
            f"this needs about {needed // 10**6:,} MB of memory, and {available // 10**6:,} MB "
            f"is available. {fix}"
        )


def _slurm_allotment() -> int:
    """The bytes that Slurm gave the job on this host, or 0. It may enforce them by polling."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))


def _cgroup_headroom() -> Iterator[int]:
    """What each control group above this process has left: schedulers and containers set them."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controller, name = line.split(":", 2)
            limit, used = (
                ("memory.limit_in_bytes", "total_rss") if controller else ("memory.max", "anon")
            )
            group = Path(_GROUPS, controller, name.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError, KeyError):
                    usage = dict(
                        row.split() for row in (folder / "memory.stat").read_text().splitlines()
                    )
                    yield int((folder / limit).read_text()) - int(usage[used])
