"""The game that a replay plays, whose costs also charge every policy."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from femcache.case import Case, CaseLike, read_case
from femcache.case.states import Reverting
from femcache.models import Array, Crowd, State, build_model, check_model, parameter
from femcache.models.fran import Fran
from femcache.placement.replaying.network import Channels, FogNetwork, choose_server
from femcache.results import Solution
from femcache.support.errors import FemcacheWarning, InputError

type WarmSolve = Callable[..., Solution]
"""Called as `solve(case, start=similar_solution_or_none)`, as `femcache.solve` can be."""

_DEFAULTS = {"states.storage.cells": 32, "solver.tolerance": 1e-3}
_ESTIMATED = ("model.requests", "states.popularity", "states.storage.initial")
_SURVEY_DRAWS, _SURVEY_USERS = 20, 200


class Fog(Fran):
    """`fran`, in which only some users hear a neighbour well enough to be served by it."""

    reach: float = parameter("Share of users who can use a neighbour.", default=0.0, ge=0, le=1)

    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        shared = super().state_costs(state, crowd)
        demand = self.requests * state.popularity * (1 - self.reach)
        delay, load = self.delivery(self.rate(state.channel), state.storage)
        return {
            "delay": self.reach * shared["delay"] + self.delay_weight * demand * delay,
            "load": self.reach * shared["load"] + self.load_weight * demand * load,
        }

    def delivery(self, rate: Array, storage: Array) -> tuple[Array, Array]:
        """The delay and the fronthaul load of one request, given its server's link and cache."""
        return self.file_size * self.unit_delay(rate, storage), self.file_size * (1 - storage)

    def miss_cost(self) -> float:
        """What a request for a content of `file_size` costs more if no cache has it."""
        return self.file_size * (self.delay_weight / self.fronthaul_rate + self.load_weight)

    def download_cost(self) -> float:
        """What it costs to store a whole content at the greatest rate, in misses."""
        _, rate = self.control_range()
        return float(self.load_weight * self.download_load(rate) / rate / self.miss_cost())

    def link_rate(self, sinr: Array) -> Array:
        return self.rate(1.0, sinr / self.sinr)

    def download_load(self, control: Array) -> Array:
        """The fronthaul load of downloading, per unit of time."""
        return self.control_cost(State(1.0, 1.0, 0.0), {})(control) / self.load_weight


def replay_case(source: CaseLike | None, overrides: Mapping[str, Any]) -> Case:
    """The user's case or the default one, checked for a replay."""
    for key in overrides:
        if key.startswith(_ESTIMATED):
            message = f"--set {key} has no effect: a replay takes it from the demand."
            warnings.warn(message, FemcacheWarning, stacklevel=3)
    case = read_case(source if source is not None else read_case("fran-1d", _DEFAULTS), overrides)
    # A replay reads only the policies.
    case = case.updated({"solver.estimate_error": False, "solver.check_stability": False})
    if case.model.get("name") != "fran":
        raise InputError(
            f"{case.source}: model.name = {case.model.get('name')!r}: a replay charges delay and "
            "fronthaul load, so give a fran case. femcache.placement.Knapsack takes any model."
        )
    if build_model(case).knots():
        raise InputError(
            f"{case.source}: a replay plays the same game in every period, so no model parameter "
            "can vary in time. Give each as one number."
        )
    if case.time.horizon < 1:
        raise InputError(
            f"{case.source}: time.horizon = {case.time.horizon}: a period lasts one unit of the "
            "game's time. Give at least 1."
        )
    check_model(case)
    return case


def fog_case(case: Case, network: FogNetwork | None) -> Case:
    """The game over storage alone, with `requests` standing for those of one content."""
    if (channel := case.states.channel) is None:
        raise InputError(f"{case.source}: states.channel: missing. Add it, like value = 1.0.")
    amplitude = channel.mean if isinstance(channel, Reverting) else channel.value
    case = case.updated(
        {
            "model.name": f"{__name__}:Fog",
            "states.channel.value": 1.0 if network else amplitude,
            "states.popularity.value": 1.0,
            "states.storage.grading": None,
            "catalogue": None,
            "mesh": None,
        }
    )
    return case.updated(_survey(network, build_model(case))) if network else case


def _survey(network: FogNetwork, model: Fog) -> dict[str, float]:
    """The links of users with a choice of server, in typical draws of a network.

    For the others the radio delay is the same whatever is cached, so it decides nothing.
    """
    rng, users = np.random.default_rng(0), np.arange(_SURVEY_USERS)
    pairs = []
    for _ in range(_SURVEY_DRAWS):
        channels = Channels(network.model_copy(update={"users": len(users)}), model.link_rate, rng)
        links = channels.links(0.0, users)
        others = np.arange(network.nodes) != channels.home[:, None]
        server = choose_server(others, links, channels.home)
        pairs.append(links.rates[users, [channels.home, server]][:, server != channels.home])
    rates = np.hstack(pairs)
    if not rates.size:
        return {}
    # The ratios that give the same mean delay.
    own, other = np.expm1(np.log(2) / np.mean(model.bandwidth / rates, axis=1))
    return {
        "model.reach": rates.shape[1] / (_SURVEY_DRAWS * _SURVEY_USERS),
        "model.sinr": own,
        "model.neighbour_gain": other / own,
    }
