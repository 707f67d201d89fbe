"""The case of a `Model` as an `Agent`'s."""

import json
from functools import cache

import numpy as np

import femcache
from femcache.models import Agent, State, build_model, parameter
from femcache.models.base import with_crowd
from femcache.models.pricing import Pricing

KNOTS = np.linspace(0, 1, 21)


@cache
def packaged(tables):
    case = femcache.read_case(json.loads(tables))
    return case.states, build_model(case)


def place(state):
    return State(state.channel, state.popularity, state.storage)


class Restated(Agent):
    tables: str = parameter("The model's case, as JSON.")

    def controls(self):
        return {"control": packaged(self.tables)[1].control_range()}

    def drift(self, state, control, crowd):
        states, model = packaged(self.tables)
        base, gain = with_crowd(model.drift, place(state), crowd)
        others = [(n, x) for n, x in states.meshed.items() if n != "storage"]
        reverting = {n: x.reversion * (x.mean - getattr(state, n)) for n, x in others}
        return reverting | {"storage": base + gain * control.control}

    def volatility(self, state):
        return {name: axis.volatility for name, axis in packaged(self.tables)[0].meshed.items()}

    def costs(self, state, control, crowd):
        return packaged(self.tables)[1].cost_parts(place(state), control.control, crowd)

    def terminal_cost(self, state, crowd):
        return with_crowd(packaged(self.tables)[1].terminal_cost, place(state), crowd)


class RestatedPricing(Restated):
    """What is bought depends on the mean storage, so it is averaged at knots, and interpolated."""

    def aggregates(self, state, control):
        have = packaged(self.tables)[1].has(state.storage)
        lacks = ((1 - have) * np.maximum(knot - state.storage, 0) for knot in KNOTS)
        return {"sellers": have} | {f"lack{k}": each for k, each in enumerate(lacks)}

    def costs(self, state, control, crowd):
        shares = (np.maximum(1 - np.abs(crowd["storage"] - knot) / KNOTS[1], 0) for knot in KNOTS)
        lack = sum(share * crowd[f"lack{k}"] for k, share in enumerate(shares))
        receipts = packaged(self.tables)[1].has(crowd["storage"]) * lack / crowd["sellers"]
        means = {name: crowd[name] for name in ("storage", "control")}
        return super().costs(state, control, means | {"receipts": receipts})


def restated(source, overrides=None):
    case = femcache.read_case(source, overrides)
    tables, keys = case.tables(), ("value", "range", "cells", "initial", "walls")
    states = {n: {k: x[k] for k in keys if k in x} for n, x in tables.pop("states").items()}
    kind = RestatedPricing if isinstance(build_model(case), Pricing) else Restated
    own = json.dumps(case.updated({"catalogue": None}).tables())
    return tables | {"model": kind(tables=own), "states": states}
