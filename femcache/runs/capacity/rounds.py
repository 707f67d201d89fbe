"""Asking every problem of a catalogue, each on its group of ranks, how it answers a price."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from femcache.case.price import Price
from femcache.errors import writing
from femcache.fem.equilibrium.search import Search
from femcache.fem.equilibrium.trial import reopened
from femcache.fem.error.sizes import TIME, Sizes
from femcache.results.format import CONTENTS, SEARCHES
from femcache.runs.arguments import Start, guess_from
from femcache.runs.capacity.tenant import Tenant
from femcache.runs.ranks.farm import farm
from femcache.runs.ranks.job import Job
from femcache.runs.storing.checkpoint import load_checkpoint, save_checkpoint


class Rounds:
    """Numbered rounds. Each problem starts from the search that it saved in the round before.

    Rounds take turns in two files, so one that was cut short can be repeated, on any ranks.
    """

    def __init__(
        self, job: Job, groups: int, tenants: Sequence[Tenant], folder: Path, start: Start
    ) -> None:
        self.job, self.tenants, self.folder = job, tenants, folder
        self._groups, self._start = groups, start

    def total(
        self, number: int, price: Price, depth: int, times: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, float]:
        """The space that is taken at some times, and the doubt that the residuals leave in it."""

        def ask(group: Job, tenant: Tenant) -> np.ndarray:
            start = self.search(group, tenant, number) or guess_from(self._start, tenant.name)
            answer = tenant.answer(group, price, depth, start, tolerance)
            self._save(group, tenant, number, answer.search)
            storage = np.interp(times, answer.times, answer.storage)
            return tenant.space * np.append(storage, tenant.span * answer.search.least)

        sums = np.sum(self._each(ask), axis=0)
        return sums[:-1], float(sums[-1])

    def refine(self, number: int, price: Price) -> list[Sizes]:
        """The meshes that `solver.accuracy` chooses at a price."""

        def ask(group: Job, tenant: Tenant) -> Sizes:
            search = tenant.refine(group, price, self.search(group, tenant, number))
            self._save(group, tenant, number, search)
            return search.sizes

        return self._each(ask)

    def halve_steps(self, number: int) -> list[Sizes]:
        """Give every problem twice its time steps."""

        def ask(group: Job, tenant: Tenant) -> Sizes:
            search = self.search(group, tenant, number)
            assert search
            search.sizes = search.sizes | {TIME: 2 * tenant.steps(group, search.sizes)}
            self._save(group, tenant, number, search)
            return search.sizes

        return self._each(ask)

    def search(self, group: Job, tenant: Tenant, number: int) -> Search | None:
        """What a problem starts a round from."""
        path = self._file(tenant, number - 1)
        saved = group.on_root(lambda: load_checkpoint(path)) if number else None
        return saved and reopened(saved)

    def discard(self) -> None:
        """Remove the searches. One rank calls this."""
        shutil.rmtree(self.folder / SEARCHES, ignore_errors=True)
        with suppress(OSError):
            (self.folder / CONTENTS).rmdir()

    def _each[T](self, ask: Callable[[Job, Tenant], T]) -> list[T]:
        """The answers in the problems' order, whatever the groups."""
        groups, tenants = self._groups, self.tenants
        shares = farm(
            self.job, groups, lambda group, k: [ask(group, t) for t in tenants[k::groups]]
        )
        return [shares[k % groups][k // groups] for k in range(len(tenants))]

    def _save(self, group: Job, tenant: Tenant, number: int, search: Search) -> None:
        path, digest = self._file(tenant, number), tenant.problem.digest
        group.on_root(writing(self.folder)(lambda: save_checkpoint(path, digest, search)))

    def _file(self, tenant: Tenant, number: int) -> Path:
        return self.folder / SEARCHES / tenant.problem.digest[:16] / f"{number % 2}.npz"
