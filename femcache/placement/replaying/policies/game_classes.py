"""Contents in classes, each with one game that is solved when it is first needed."""

import functools
import json

import numpy as np

from femcache.case import Case, read_case
from femcache.placement.knapsack.tables import Tables, tabulate
from femcache.placement.replaying.fog_model import WarmSolve
from femcache.results import Solution

# Requests in a period. Beyond the last, the control is at its limits and the value only scales.
_RATES = 2.0 ** np.arange(-5, 5)
_STARTS = np.array([0.0, 0.5, 1.0])  # centres of the population's storage as a period begins
_SPREAD = 0.15


class GameClasses:
    """A class is a rate of requests and, where neighbours matter, how much the network holds."""

    def __init__(self, case: Case, slots: int, solve: WarmSolve) -> None:
        self._solve = solve
        self._times = np.linspace(0.0, 1.0, slots + 1)
        self._case = case if case.time.stationary else case.updated({"output.times": self._times})
        self._starts = _STARTS if case.model.get("reach") else _STARTS[:1]
        points = np.linspace(0.0, 1.0, case.states.storage.cells + 1)
        # The game after the last stays 0, for contents that are not worth solving.
        self._unsolved = len(self._starts) * len(_RATES)
        self.tables = Tables(points, np.zeros((self._unsolved + 1, 2, slots, len(points))))
        self.converged: dict[int, bool] = {}

    def classify(self, rate: np.ndarray, mean_storage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The game of each node and content, now solved, and the factor on that game's value."""
        level = np.searchsorted(_RATES / np.sqrt(2), rate) - 1
        start = np.abs(mean_storage[:, None] - self._starts).argmin(axis=1)
        game = np.where(level < 0, self._unsolved, start * len(_RATES) + level)
        for number in np.flatnonzero(np.bincount(game.ravel())[: self._unsolved]).tolist():
            if number not in self.converged:
                self._load(number)
        return game, rate / _RATES[level]

    def _load(self, number: int) -> None:
        start, level = divmod(number, len(_RATES))
        initial = {"mean": self._starts[start], "std": _SPREAD}
        tables = self._case.updated({"states.storage.initial": initial}).tables()
        solution = _solved(self._solve, json.dumps(tables), level)
        self.tables.fields[number] = tabulate(solution, self._times, self.tables.points)
        self.converged[number] = solution.summary["converged"]


@functools.lru_cache(maxsize=2 * len(_STARTS) * len(_RATES))
def _solved(solve: WarmSolve, tables: str, level: int) -> Solution:
    """Each game starts from the one below it, so no answer depends on the order of asking."""
    case = read_case(json.loads(tables), {"model.requests": _RATES[level]})
    return solve(case, start=_solved(solve, tables, level - 1) if level else None)
