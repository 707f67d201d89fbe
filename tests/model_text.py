"""The start of a user's model, which tests finish with the methods of `Mine`."""

BASE = """\
import numpy as np
from femcache.models import ControlCost, Model, Quadratic

class Base(Model):
    def drift(self, state):
        return -state.storage, 1.0

    def control_cost(self, state, crowd):
        return Quadratic(0.0, 2.0)

    def state_costs(self, state, crowd):
        return {}

class Mine(Base):
"""
