"""A solve that only asks how much is stored, for a search that repeats it at many prices."""

from dataclasses import replace

import numpy as np

from femcache.case import Case
from femcache.fem.equilibrium.coarse import coarse_game
from femcache.fem.equilibrium.ladder import Ladder
from femcache.fem.equilibrium.mixing import Anderson
from femcache.fem.equilibrium.search import Search
from femcache.fem.plan import Plan

_SECANTS = 8  # that are still worth having at the next price


class Trial(Ladder):
    """A ladder that stops on any of its meshes, and makes no fields."""

    def storage_path(
        self, case: Case, plan: Plan, level: int, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the equilibrium on a case's mesh, and give its `DiscreteGame.storage_path`."""
        self._pilot(case, plan)
        plan = plan._replace(times=np.empty(0))
        with coarse_game(case, self._model, plan, self._comm, self._poll, self.indicators) as game:
            return game.storage_path(self._iterate(game, level, tolerance).flow)


def reopened(search: Search) -> Search:
    """A search that starts from where this one ended, for the same game at another price."""
    moves, changes = search.mixing.steps[-_SECANTS:], search.mixing.changes[-_SECANTS:]
    mixing = Anderson(search.best, moves, changes)
    return replace(search, mixing=mixing, least=np.inf, history=[], tried=[], settled=False)
