"""Cost models. Each states its drift, costs and aggregates in NumPy, and knows no mesh."""

from femcache.case.tables import parameter
from femcache.models.base import Model, State
from femcache.models.check import check_model
from femcache.models.control import ControlCost, Linear, LogBarrier, Quadratic
from femcache.models.general import Agent, Conditional, Density, Jump, Nonlocal
from femcache.models.radio import Radio, rayleigh_rate
from femcache.models.registry import build_model
from femcache.problem.formulas import Crowd
from femcache.problem.graph import Array
from femcache.problem.population import Mean

__all__ = [
    "Agent",
    "Array",
    "Conditional",
    "ControlCost",
    "Crowd",
    "Density",
    "Jump",
    "Linear",
    "LogBarrier",
    "Mean",
    "Model",
    "Nonlocal",
    "Quadratic",
    "Radio",
    "State",
    "build_model",
    "check_model",
    "parameter",
    "rayleigh_rate",
]
