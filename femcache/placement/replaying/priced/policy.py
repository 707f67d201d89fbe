"""The policies priced and greedy."""

import numpy as np

from femcache.placement.replaying.accounts import Policy, Setting
from femcache.placement.replaying.fog_model import WarmSolve
from femcache.placement.replaying.network import Links
from femcache.placement.replaying.priced.game import game_valuation, plain_valuation
from femcache.placement.replaying.stream import Requests


class ByWorth(Policy):
    """Each node holds what is worth most for each byte.

    Args:
        rows: How many rows of requests will come.
        solve: Solves the game that values a copy. Without it the policy is greedy.
    """

    def __init__(self, setting: Setting, rows: int, solve: WarmSolve | None) -> None:
        from femcache.placement.replaying.priced import decisions, popularity  # slow to import

        super().__init__(setting)
        model, contents, nodes = setting.model, len(setting.sizes), setting.nodes
        download = model.download_cost() / model.miss_cost() if setting.goal == "cost" else 0.0
        if solve is None:
            self._valuation = plain_valuation(download)
        else:
            self._valuation, converged = game_valuation(download, solve)
            self.converged = [converged]
        self._serve = decisions.serve
        self._areas = decisions.find_areas(setting.layout, nodes, model, setting.goal)
        self._known = popularity.blank(contents, nodes if setting.regional else 0, rows)
        self._caches = decisions.empty(contents, nodes, setting.room, setting.goal == "hits")

    def serve(self, requests: Requests, links: Links) -> None:
        held, kept = np.zeros((2, *links.reach.shape), bool)
        # Copies of one type each, so that the kernel is compiled once.
        rows = (
            requests.content.astype(int),
            requests.weight.astype(float),
            requests.size.astype(float),
            requests.user.astype(int),
        )
        state = self._caches, self._known, self._areas, self._valuation
        self._serve(*state, rows, np.ascontiguousarray(links.reach), held, kept)
        self.accounts.deliver(requests, links, held, kept)
