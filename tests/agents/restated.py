"""A packaged case as an `Agent`'s, for a model that has no aggregates of its own."""

from functools import cache

import femcache
from femcache.models import Agent, State, build_model, parameter


@cache
def packaged(example):
    case = femcache.read_case(example)
    return case.states, build_model(case)


def place(state):
    return State(state.channel, state.popularity, state.storage)


class Restated(Agent):
    example: str = parameter("The packaged case.")

    def controls(self):
        return {"control": packaged(self.example)[1].control_range()}

    def drift(self, state, control, crowd):
        states, model = packaged(self.example)
        base, gain = model.drift(place(state))
        others = [(n, x) for n, x in states.meshed.items() if n != "storage"]
        reverting = {n: x.reversion * (x.mean - getattr(state, n)) for n, x in others}
        return reverting | {"storage": base + gain * control.control}

    def volatility(self, state):
        return {name: axis.volatility for name, axis in packaged(self.example)[0].meshed.items()}

    def costs(self, state, control, crowd):
        return packaged(self.example)[1].cost_parts(place(state), control.control, crowd)

    def terminal_cost(self, state, crowd):
        return packaged(self.example)[1].terminal_cost(place(state))


def restated(example):
    tables = femcache.read_case(example).tables()
    keys = ("value", "range", "cells", "initial", "walls")
    states = {n: {k: x[k] for k in keys if k in x} for n, x in tables["states"].items()}
    kept = {key: tables[key] for key in ("time", "game")}
    return {"model": Restated(example=str(example)), "states": states, **kept}
