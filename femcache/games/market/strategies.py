"""How providers choose their policies for an epoch of the market: Xu et al. and their baselines."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from femcache.case import Case, read_case
from femcache.games.checks import require_whole
from femcache.games.population.dynamics import Policy
from femcache.games.population.policies import exported, holding_control
from femcache.games.replanning import Solve, solved
from femcache.models import Array, State, build_model

type Strategy = Callable[[Sequence[Case], int, Generator], Sequence[Policy]]
"""A policy for each requested content, given its case, the providers and random numbers."""

_NEARLY_WHOLE = 0.1  # a sharp switch would pay the full rate to undo every speck of noise


def mean_field(solve: Solve, *, sharing: bool = True) -> Strategy:
    """Plan each content by its equilibrium: MFG-CP of Xu et al.

    Args:
        solve: A function from a case to its solution, such as `femcache.solve`.
        sharing: If false, plan by the game without sharing, which is their MFG.

    Returns:
        A strategy for `run_market`.
    """
    changes = {} if sharing else {"model.sharing": False}
    return lambda cases, *_: [exported(solved(solve, case.updated(changes))) for case in cases]


def ultra_dense(solve: Solve, **parameters: float) -> Strategy:
    """Plan by the equilibrium of the `udcn` model (UDCS), with storage that moves as in the market.

    Args:
        solve: A function from a case to its solution, such as `femcache.solve`.
        **parameters: Parameters of `udcn`. The rest are those of the example udcn-1d.

    Returns:
        A strategy for `run_market`.
    """
    table = read_case("udcn-1d").model

    def policy(case: Case) -> Policy:
        popularity = case.states.frozen["popularity"]
        base, gain = build_model(case).drift(State(1.0, popularity, 0.0))
        drift = {"capacity": 1 / gain, "discard_rate": max(-base, 0.0) / gain}
        return exported(solved(solve, case.updated({"model": table | drift | parameters})))

    return lambda cases, *_: [policy(case) for case in cases]


def most_popular(cached: int) -> Strategy:
    """Every provider fills up with the epoch's `cached` most requested contents (MPC).

    Args:
        cached: The number of contents that a provider holds.

    Returns:
        A strategy for `run_market`.
    """
    require_whole(0, cached=cached)

    def choose(cases: Sequence[Case], providers: int, choices: Generator) -> list[Policy]:
        popularity = np.array([case.states.frozen["popularity"] for case in cases])
        ranks = np.argsort(np.argsort(-popularity, kind="stable"))
        return [_filling(case, rank < cached) for case, rank in zip(cases, ranks, strict=True)]

    return choose


def random_replacement(cached: int) -> Strategy:
    """Each provider fills up with its own random `cached` of the requested contents (RR).

    Args:
        cached: The number of contents that a provider holds.

    Returns:
        A strategy for `run_market`.
    """
    require_whole(0, cached=cached)

    def choose(cases: Sequence[Case], providers: int, choices: Generator) -> list[Policy]:
        ranks = choices.random((len(cases), providers)).argsort(axis=0)
        return [_filling(case, rank < cached) for case, rank in zip(cases, ranks, strict=True)]

    return choose


def _filling(case: Case, chosen: Array) -> Policy:
    """Where chosen, download at the full rate, easing off as the content becomes whole."""
    model = build_model(case)

    def policy(time: float, state: State, _: Generator) -> Array:
        hold = holding_control(model.at(time), state)
        return chosen * (hold + (1 - hold) * np.minimum((1 - state.storage) / _NEARLY_WHOLE, 1.0))

    return policy
