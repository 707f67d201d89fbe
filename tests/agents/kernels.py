"""A game's compiled kernels, at points that a test chooses."""

import numpy as np

import femcache
from femcache.case.problem import problem_of
from femcache.models import Agent, build_model
from femcache.models.check import formulas_of
from femcache.problem.equations import Equations
from femcache.solver.control.kernels import Costates, Kernels, Outcome

AXIS = {"range": [0, 1], "cells": 4, "initial": {"mean": 0.5, "std": 0.2}}


def kernels_of(state, controls, weighed=(), options=None, box=(0.0, 1.0), **methods):
    """Axes range over [0, 1]. Nothing is smoothed or mixed, unless `smoothing` is an option."""
    options = dict(options or {})
    stated = {
        "controls": lambda self: dict.fromkeys(controls, box),
        "drift": lambda self, state, control, crowd: {},
        "costs": lambda self, state, control, crowd: {"none": 0.0},
    }
    agent = type("Drawn", (Agent,), stated | methods | {"__module__": __name__})()
    axis = AXIS | {"walls": options.pop("walls", "reflect")}
    tables = {"model": agent, "time": {"horizon": 1.0}, "states": dict.fromkeys(state, axis)}
    case = femcache.read_case(tables)
    problem = problem_of(case, formulas_of(case, build_model(case)))
    equations = Equations(problem, np.array([0.0, 1.0]), options.pop("smoothing", 0.0))
    return Kernels(equations, state, weighed, options.pop("outward", {}), **options)


def choose(kernels, *costates):
    """The outcome of the best policy, given the gradients below and above."""
    outcome = Outcome(kernels, kernels.moves)
    kernels.choose(kernels.tabulate(0.0, {}), Costates(kernels, *costates or [{}]), outcome)
    return outcome
