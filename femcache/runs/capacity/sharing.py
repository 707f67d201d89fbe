"""What the solve of a catalogue does besides, when its contents share a capacity."""

from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from femcache.case import Case
from femcache.fem.equilibrium.search import Search
from femcache.results.loading import open_result
from femcache.runs.arguments import Start, price_from
from femcache.runs.capacity.clearing import Auction, Clearing
from femcache.runs.capacity.limits import check_capacity
from femcache.runs.capacity.rounds import Rounds
from femcache.runs.capacity.tenant import Tenant
from femcache.runs.capacity.verdict import judge
from femcache.runs.content import Problem
from femcache.runs.progress import Report
from femcache.runs.ranks.job import Job


class Sharing:
    """A capacity that has passed the checks which need no solve. Every rank makes one.

    Args:
        problems: The distinct problems, by the id of the first content that has each.
        digests: That of each content's problem, or None if it is idle.
    """

    _auction: Auction
    _clearing: Clearing

    def __init__(
        self,
        job: Job,
        case: Case,
        groups: int,
        problems: Mapping[str, Problem],
        digests: Iterable[str | None],
        folder: Path,
        start: Start,
    ) -> None:
        copies, ranks = Counter(digests), job.comm.size // groups
        self._tenants = {
            name: Tenant(name, problem, copies[problem.digest], ranks)
            for name, problem in problems.items()
        }
        tenants = list(self._tenants.values())
        job.on_root(lambda: check_capacity(case, tenants))
        self._job, self._case, self._folder = job, case, folder
        self._rounds, self._first = Rounds(job, groups, tenants, folder, start), price_from(start)

    def priced(self, digest: str, report: Report) -> list[Problem]:
        """Find the price in a folder that is claimed, and give the problems to store.

        Where the price is 0 they are those of the catalogue without a capacity.
        """
        tenants = self._tenants.values()
        self._auction = Auction(self._case, self._rounds, digest, report)
        self._clearing = self._auction.clear(self._first)
        price = self._clearing.price
        return [
            each.problem if price.is_free else each.priced(self._job, price) for each in tenants
        ]

    def search(self, group: Job, name: str) -> Search | None:
        """What the stored solve of a problem starts from."""
        if self._clearing.price.is_free:
            return None
        return self._rounds.search(group, self._tenants[name], self._clearing.rounds)

    def judged(self, manifest: dict[str, Any]) -> dict[str, Any]:
        """The catalogue's manifest, with the price and how well it keeps the capacity."""
        places = {entry["id"]: entry["folder"] for entry in manifest["contents"]}
        tenants = {places[name]: tenant for name, tenant in self._tenants.items()}
        held = ((each, open_result(self._folder / at)) for at, each in tenants.items())
        summary, told = judge(self._case, self._clearing, held, manifest["summary"])
        return manifest | {
            "summary": summary,
            "warnings": [*told, *manifest["warnings"]],
            "price": self._clearing.price.model_dump(),
            "contents": [
                entry | {"size": tenants[entry["folder"]].size} if entry["folder"] else entry
                for entry in manifest["contents"]
            ],
        }

    def reopen(self) -> None:
        """Let a resumed run seek the price further."""
        self._auction.reopen()
