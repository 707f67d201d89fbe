"""A kernel's fingerprint changes with whatever its function reads, and with nothing else."""

from types import ModuleType

import pytest

from femcache.support.reach import fingerprint

CONSTS = """
import collections, enum, numba, numpy as np
K, UNUSED = 2.0, 7
TABLE = np.r_[np.zeros(1000), 3.0, np.zeros(1000)]
PAIR = collections.namedtuple("Pair", "a b")(4.0, 0)
class Rates: HIGH = 5.0
class Level(enum.IntEnum): TOP = 6
DEEP = 8.0
def plain(x, shift=9.0): return (lambda: DEEP)() * x + shift
@numba.njit
def compiled(x): return 10.0 * x
def passed(module): return module.FAR
FAR = 11.0
"""
COST = """
def cost(x):
    values = consts.K + consts.TABLE[1000] + consts.PAIR.a + consts.Rates.HIGH + consts.Level.TOP
    return values + consts.plain(x) + consts.compiled(x) + consts.passed(consts)
"""


def fingerprint_with(text):
    consts, scope = ModuleType("consts"), {"__name__": "mine"}
    exec(text, vars(consts))
    exec(COST, scope)
    scope["consts"] = consts
    return fingerprint(scope["cost"])


@pytest.mark.parametrize("value", ["2.0", "3.0", "4.0", "5.0", "= 6", "8.0", "9.0", "10.0", "11.0"])
def test_every_value_that_is_read_counts(value):
    assert fingerprint_with(CONSTS.replace(value, f"{value}1")) != fingerprint_with(CONSTS)


def test_nothing_else_does():
    assert fingerprint_with("\n\n" + CONSTS.replace(", 7", ", 1")) == fingerprint_with(CONSTS)
