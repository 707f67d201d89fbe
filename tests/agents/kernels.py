"""A game's compiled kernels, at points that a test chooses."""

import numpy as np

import femcache
from femcache.models import Agent, build_model
from femcache.problem.equations import Equations
from femcache.runs.adapter import problem_of
from femcache.solver.control.kernels import Kernels

AXIS = {"range": [0, 1], "cells": 4, "initial": {"mean": 0.5, "std": 0.2}}


def kernels_of(state, controls, weighed=(), options=None, **methods):
    """Controls and axes range over [0, 1]. Nothing is smoothed or mixed, unless `tie` is given."""
    options = dict(options or {})
    stated = {
        "controls": lambda self: dict.fromkeys(controls, (0.0, 1.0)),
        "drift": lambda self, state, control, crowd: {},
        "costs": lambda self, state, control, crowd: {"none": 0.0},
    }
    agent = type("Drawn", (Agent,), stated | methods | {"__module__": __name__})()
    tables = {"model": agent, "time": {"horizon": 1.0}, "states": dict.fromkeys(state, AXIS)}
    case = femcache.read_case(tables)
    equations = Equations(problem_of(case, build_model(case)), np.array([0.0, 1.0]), 4)
    equations.tie = options.pop("tie", 0.0)
    return Kernels(equations, state, weighed, {}, **options)
