"""The content market of Xu et al.: providers that cache, sell and share a catalogue over epochs."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from femcache.case import Case, CaseLike, read_case
from femcache.games.population.dynamics import Dynamics
from femcache.games.population.playing import Estimate, require_whole
from femcache.games.population.policies import Policy, baselines, exported
from femcache.games.replanning import Solve, require_model, solved, starting_from
from femcache.models import Array, State, build_model
from femcache.models.check import formulas_of
from femcache.models.pricing import Pricing
from femcache.support.errors import InputError
from femcache.support.memory import require_memory

CREDITS = ("income", "sharing_received")
DEBITS = ("sharing_paid", "placement", "staleness")
CASES = ("have", "buy", "fetch")

type Strategy = Callable[[Sequence[Case], int, Generator], Sequence[Policy]]
"""A policy for each requested content, given its case, the providers and random numbers."""

_NEARLY_WHOLE = 0.1  # a sharp switch would pay the full rate to undo every speck of noise

_ACCOUNT_BYTES = 400


@dataclass(frozen=True, eq=False)
class Ledger:
    """What a market did. `ledger[name]` is an array by epoch, content and provider.

    The credits are `income` and `sharing_received`, the debits `sharing_paid`, `placement` and
    `staleness`, and `utility` is their balance. `have`, `buy` and `fetch` split `requests` by the
    chances of the three cases. `price` is the mean over the epoch, `storage` the cached
    fraction at its end, and `peer` the provider that it buys from.

    Attributes:
        entries: Those arrays by name, without `utility`.
        popularity: By epoch and content, as the requests showed it.
        timeliness: Likewise.
        planning_seconds: The processor time that the strategy took to choose its policies.
    """

    entries: dict[str, np.ndarray] = field(repr=False)
    popularity: np.ndarray = field(repr=False)
    timeliness: np.ndarray = field(repr=False)
    planning_seconds: float

    def __getitem__(self, name: str) -> np.ndarray:
        if name == "utility":
            gained, lost = (np.sum([self[k] for k in side], axis=0) for side in (CREDITS, DEBITS))
            return gained - lost
        return self.entries[name]

    def per_provider(self, name: str) -> Estimate:
        """Sum an entry over the contents, and average it over epochs and providers.

        Args:
            name: The entry, such as "utility".

        Returns:
            The mean, with an error that takes the providers as independent.
        """
        return Estimate.of(self[name].sum(axis=1).mean(axis=0))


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
    holding = baselines(build_model(case))["hold"]

    def policy(time: float, state: State, choices: Generator) -> Array:
        hold = holding(time, state, choices)
        return chosen * (hold + (1 - hold) * np.minimum((1 - state.storage) / _NEARLY_WHOLE, 1.0))

    return policy


def run_market(
    case: CaseLike,
    demand: ArrayLike,
    strategy: Strategy,
    *,
    providers: int = 300,
    timeliness: ArrayLike | None = None,
    sizes: ArrayLike | None = None,
    seed: int = 0,
    steps: int | None = None,
) -> Ledger:
    """Let providers trade a catalogue, epoch after epoch.

    In each epoch the providers record their requests, which give each content its popularity and
    timeliness. The strategy then plans the requested contents, and the providers trade.

    Args:
        case: One content of the `pricing` model; its horizon is the epoch. Requests take the place
            of its popularity, and `model.requests` sets how many a provider expects.
        demand: Counts or shares by epoch and content, such as `Demand.bin().counts`.
        strategy: How providers plan, such as `mean_field(femcache.solve)`.
        providers: The number of providers.
        timeliness: The mean urgency of a request, by epoch and content or by content; by default
            the case's. Each request's own is exponential.
        sizes: Of each content; by default the case's `file_size`.
        seed: Gives every strategy the same requests, peers and noise.
        steps: Time steps in an epoch, as for `play`.

    Returns:
        What each provider earned and paid.
    """
    case = read_case(case, {"states.popularity.value": 1.0})
    model = require_model(case, Pricing)
    for key in ("requests", "timeliness", "file_size"):
        if isinstance(case.model[key], dict):
            raise InputError(f"{case.source}: model.{key}: give the market one number for it.")
    shares = _shares(demand)
    urgency = _table("timeliness", model.timeliness if timeliness is None else timeliness, shares)
    size = _table("sizes", model.file_size if sizes is None else sizes, shares[0])
    require_whole(1, providers=providers, steps=1 if steps is None else steps)
    require_whole(0, seed=seed)
    require_memory(shares.size * providers * _ACCOUNT_BYTES, "Lower providers, or cut the demand.")

    noise, choices = np.random.default_rng(seed).spawn(2)
    expected = model.requests * case.time.horizon * shares
    requests = noise.poisson(expected[..., None], (*shares.shape, providers))
    popularity, urgency = _observe(requests.sum(axis=2), urgency, noise)
    first = Dynamics(case, formulas_of(case, model))
    states = [first.initial((providers,), noise) for _ in size]
    accounts, planning = [], 0.0
    for epoch, asked in enumerate(requests):
        cases = []
        for content, state in enumerate(states):
            changes = {
                "states.popularity.value": popularity[epoch, content],
                "model.timeliness": urgency[epoch, content],
                "model.file_size": size[content],
            }
            cases.append(case.updated(changes | (starting_from(case, state) if epoch else {})))
        wanted, began = np.flatnonzero(popularity[epoch]), time.process_time()
        chosen = strategy([cases[content] for content in wanted], providers, choices)
        planning += time.process_time() - began
        policies = dict(zip(wanted.tolist(), chosen, strict=True))
        for content, own in enumerate(cases):
            start = states[content]._replace(popularity=popularity[epoch, content])
            policy = policies.get(content, lambda *_: 0.0)
            account, states[content] = _trade(
                own, policy, start, asked[content], steps, noise, choices
            )
            accounts.append(account)
    entries = {
        name: np.reshape([account[name] for account in accounts], requests.shape)
        for name in accounts[0]
    }
    return Ledger(entries, popularity, urgency, planning)


def _trade(
    case: Case,
    policy: Policy,
    start: State,
    requests: np.ndarray,
    steps: int | None,
    noise: Generator,
    choices: Generator,
) -> tuple[dict[str, np.ndarray], State]:
    """One content's accounts for an epoch, and the final state. Requests come at an even rate."""
    own, providers, horizon = build_model(case), len(requests), case.time.horizon
    dynamics = Dynamics(case, formulas_of(case, own))
    # Each provider buys from any other one.
    peers = (np.arange(providers) + noise.integers(1, max(providers, 2), providers)) % providers
    levels = dynamics.levels(steps or dynamics.steps)
    account: dict[str, Array] = defaultdict(lambda: np.zeros(providers))
    for now, weight, state, controls, _ in dynamics.walk(policy, start, levels, noise, choices):
        model, control = own.at(now), controls["control"]
        # The model's own formulas, with real providers in the place of the population's means.
        model = model.model_copy(
            update={"requests": 1 / horizon, "sharing": model.sharing and providers > 1}
        )
        supply = (control.sum() - control) / max(providers - 1, 1)
        others = {"control": supply, "storage": state.storage[peers], "receipts": 0.0}
        parts = model.cost_parts(state._replace(popularity=requests), control, others)
        rates = {
            "income": -parts["income"],
            "sharing_paid": parts["sharing"],
            "placement": parts["placement"],
            "staleness": parts["staleness"],
            "price": model.price(supply) / horizon,
        }
        for name, chance in zip(CASES, model.cases(state.storage, others["storage"]), strict=True):
            rates[name] = chance * requests / horizon
        for name, rate in rates.items():
            account[name] += weight * rate
    account["sharing_received"] = np.bincount(peers, account["sharing_paid"], providers)
    return {**account, "requests": requests, "storage": state.storage, "peer": peers}, state


def _observe(counts: np.ndarray, urgency: np.ndarray, noise: Generator) -> tuple[Array, Array]:
    """Each content's share of its epoch's requests, and their mean urgency."""
    popularity = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    sampled = noise.standard_gamma(counts) / np.maximum(counts, 1)
    return popularity, urgency * np.where(counts > 0, sampled, 1.0)


def _shares(demand: ArrayLike) -> np.ndarray:
    counts = _table("demand", demand)
    if counts.ndim != 2 or counts.size == 0:
        raise InputError(f"demand has the shape {counts.shape}. Give it as epochs by contents.")
    totals = counts.sum(axis=1, keepdims=True)
    return counts / np.where(totals > 0, totals, 1.0)


def _table(name: str, values: ArrayLike, like: np.ndarray | None = None) -> np.ndarray:
    try:
        table = np.asarray(values, dtype=float)
        table = table if like is None else np.broadcast_to(table, like.shape)
    except (TypeError, ValueError):
        raise InputError(f"{name}: give an array of numbers, one for each content.") from None
    if not np.all((table >= 0) & (table < 1e150)):
        raise InputError(f"{name} holds NaN, infinity or a negative number. Replace it.")
    return table
