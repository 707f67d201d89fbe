"""Popularity that excites itself, learnt while the requests arrive. Compiled by Numba.

Time counts requests. For each time constant τ = 4, 16, 64, …, a content has three traces: the sum
of exp(−age/τ) over all its requests; the same for its last request alone; and that less its value
for the next shorter τ, which rises before it falls and so can foretell a loop. The content's chance
of being next is a weighted sum of the traces, each over the sum of exp(−age/τ) for all requests.

The weights are fitted by online expectation-maximisation. Each request shares one unit of credit
among the terms that foretold it, and a weight is its term's credit over its exposure. Contents
have the weights of their grade: whether they have had 1, 2 to 3, 4 to 7, … requests.

A *scope* is a stream of requests with a clock of its own. Scope 0 pools all nodes. Where nodes may
differ in taste, scope 1 + n has the requests of node n, whose terms are added to the pooled ones.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from femcache.support import jit

TAU = 4.0 ** np.arange(1, 13)
SCALES, GRADES = len(TAU), 7
_ALL, _LAST, _DELAYED = _TRACES = 0, 1, 2
_PRIOR = 0.5 / SCALES  # so that the first request has a chance of 1 to come again
_REFIT = 16  # requests between two fits of the weights
_FORGETTING = 10  # of n requests, the mth counts for (m/n) to this power
_STEP = np.exp(-1 / TAU)

kernel = functools.partial(jit.helper, options=jit.EXACT)
inline = functools.partial(jit.inline, options=jit.EXACT)


class Popularity(NamedTuple):
    """A *row* is a content in a scope. A *level* is 0 for the pooled scope, and 1 for a node's."""

    clock: np.ndarray
    """By scope."""
    total: np.ndarray
    """By scope and τ: the faded count of all its requests."""
    mass: np.ndarray
    """By scope, grade, first two traces and τ: the sum of that trace over the grade's contents."""
    local_row: np.ndarray
    """By content and node; 0 before the first request. The pooled row is the content's number."""
    counts: np.ndarray
    """By row and τ, as they were at the row's `last` request."""
    last: np.ndarray
    seen: np.ndarray
    """By row: its requests."""
    grade: np.ndarray
    weight: np.ndarray
    """By level, grade, trace and τ, as are the next two."""
    credit: np.ndarray
    exposure: np.ndarray
    tally: np.ndarray
    """The observations so far, and the rows in use."""
    work: np.ndarray


def blank(contents: int, nodes: int, requests: int) -> Popularity:
    """Before any request. `nodes` have scopes of their own, and a request adds at most one row."""
    rows, terms = contents + min(requests, nodes * contents), (GRADES, len(_TRACES), SCALES)
    levels = 2 if nodes else 1
    return Popularity(
        clock=np.zeros(1 + nodes),
        total=np.zeros((1 + nodes, SCALES)),
        mass=np.zeros((1 + nodes, GRADES, 2, SCALES)),
        local_row=np.zeros((contents, nodes), np.int32),
        counts=np.zeros((rows, SCALES)),
        last=np.zeros(rows),
        seen=np.zeros(rows),
        grade=np.zeros(rows, np.int8),
        weight=np.full((levels, *terms), _PRIOR / levels),
        credit=np.zeros((levels, *terms)),
        exposure=np.zeros((levels, *terms)),
        tally=np.array([0, contents]),
        work=np.zeros((levels, len(_TRACES), SCALES)),
    )


@kernel
def focus(known: Popularity, scope: int, horizon: float, lens: np.ndarray) -> None:
    """Fill `lens` with each τ's mean fade over the time `horizon`, and with its unit."""
    for k in range(SCALES):
        lens[0, k] = TAU[k] / (TAU[k] + horizon)
        lens[1, k] = 1 / max(known.total[scope, k], 1.0)


@inline
def rate(known: Popularity, scope: int, row: int, lens: np.ndarray) -> float:
    """The share of a scope's coming requests that a row is expected to have."""
    weight = known.weight[min(scope, 1), known.grade[row]]
    fade, found, delayed = _slowest_fade(known, scope, row), 0.0, 0.0
    for k in range(SCALES - 1, -1, -1):
        height = weight[_ALL, k] * known.counts[row, k] + weight[_LAST, k] + weight[_DELAYED, k]
        found += (height * lens[1, k] - delayed) * fade * lens[0, k]
        delayed = weight[_DELAYED, k] * lens[1, k]
        fade = _faster(fade)
        if not fade:
            break
    return found


@kernel
def observe(known: Popularity, content: int, node: int, count: float) -> None:
    """Take in `count` requests in a row, as one observation."""
    levels = len(known.weight)
    local = 0
    if levels > 1:
        if not known.local_row[content, node]:
            known.local_row[content, node] = known.tally[1]
            known.tally[1] += 1
        local = known.local_row[content, node]
    rows, scopes, foretold = (content, np.int64(local)), (0, 1 + node), 0.0
    for level in range(levels):
        foretold += _foretell(known, scopes[level], rows[level])
    for level in range(levels):
        if foretold > 0:
            for trace in _TRACES:
                for k in range(SCALES):
                    share = known.work[level, trace, k] / foretold
                    known.credit[level, known.grade[rows[level]], trace, k] += share
        _excite(known, scopes[level], rows[level], count)
    known.tally[0] += 1
    if known.tally[0] % _REFIT == 0:
        _refit(known)


@inline
def _slowest_fade(known: Popularity, scope: int, row: int) -> float:
    return math.exp((known.last[row] - known.clock[scope]) / TAU[-1]) if known.seen[row] else 0.0


@kernel
def _faster(fade: float) -> float:
    """The fade of the next shorter τ. Numbers near underflow are slow, and of no account."""
    return (fade * fade) * (fade * fade) if fade > 1e-5 else 0.0


@kernel
def _foretell(known: Popularity, scope: int, row: int) -> float:
    """The chance that this row came next, whose terms go into `work`. All terms are exposed."""
    level, mass, fade = min(scope, 1), known.mass[scope], _slowest_fade(known, scope, row)
    weight, exposure, found = known.weight[level, known.grade[row]], known.exposure[level], 0.0
    for k in range(SCALES - 1, -1, -1):
        unit, faster = 1 / max(known.total[scope, k], 1.0), _faster(fade) if k else 0.0
        heights = fade * known.counts[row, k], fade, fade - faster
        for trace in _TRACES:
            known.work[level, trace, k] = weight[trace, k] * heights[trace] * unit
            found += known.work[level, trace, k]
        for grade in range(GRADES):
            delayed = mass[grade, _LAST, k] - (mass[grade, _LAST, k - 1] if k else 0.0)
            exposure[grade, _ALL, k] += mass[grade, _ALL, k] * unit
            exposure[grade, _LAST, k] += mass[grade, _LAST, k] * unit
            exposure[grade, _DELAYED, k] += max(delayed, 0.0) * unit
        fade = faster
    return found


@kernel
def _excite(known: Popularity, scope: int, row: int, count: float) -> None:
    """Let the time of `count` requests pass, and add them to a row's traces."""
    known.clock[scope] += count
    fade, before = _slowest_fade(known, scope, row), known.grade[row]
    known.last[row] = known.clock[scope]
    known.seen[row] += count
    known.grade[row] = after = int(min(math.log2(max(known.seen[row], 1.0)), GRADES - 1))
    for k in range(SCALES - 1, -1, -1):
        step = _STEP[k] if count == 1 else math.exp(-count / TAU[k])
        added = (1 - step) / (1 - _STEP[k])
        known.total[scope, k] = step * known.total[scope, k] + added
        old = known.counts[row, k] * fade
        known.counts[row, k] = old + added
        for each in range(GRADES):
            for trace in (_ALL, _LAST):
                mass = step * known.mass[scope, each, trace, k]
                known.mass[scope, each, trace, k] = mass if mass > 1e-20 else 0.0
        known.mass[scope, before, _ALL, k] -= old
        known.mass[scope, after, _ALL, k] += old + added
        known.mass[scope, before, _LAST, k] -= fade
        known.mass[scope, after, _LAST, k] += 1
        fade = _faster(fade)


@kernel
def _refit(known: Popularity) -> None:
    """A grade with little exposure leans on the weights of all grades together."""
    age, levels = known.tally[0] + 2 * _REFIT, len(known.weight)
    keep = ((age - _REFIT) / age) ** _FORGETTING
    for level in range(levels):
        for trace in _TRACES:
            for k in range(SCALES):
                credit, exposure = _PRIOR / levels, 1.0
                for grade in range(GRADES):
                    term = level, grade, trace, k
                    known.credit[term] *= keep
                    known.exposure[term] *= keep
                    credit += known.credit[term]
                    exposure += known.exposure[term]
                for grade in range(GRADES):
                    term = level, grade, trace, k
                    leaning = known.credit[term] + credit / exposure
                    known.weight[term] = leaning / (known.exposure[term] + 1)
