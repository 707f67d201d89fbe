"""Kim et al., Figure 1b in play: 20 contents over several periods.

Before each period a Chinese restaurant process with θ = 1 and ν = 0.5 takes 100 requests and sets
the mean popularities. Each content is solved again from where its stations stand, and popularity
reverts to the new mean. Every period ends with the terminal cost.
"""

import warnings

import numpy as np
from _kim import POLICIES, SETTINGS, cut, moving_case, policies, radio

import femcache
from femcache.games import play_periods
from femcache.report import COLOURS, figure

# Rare contents have means below the range, which must stay clear of the singularity at 0.
warnings.filterwarnings("ignore", ".*popularity.mean = .* lies outside the range")

options = femcache.script_parser(__file__, __doc__).parse_args()
case = moving_case(options.small, SETTINGS["with terminal cost"], radio())
if options.small:
    sizes = {"periods": 2, "contents": 2, "nodes": 100, "steps": 20}
else:
    sizes = {"periods": 3, "contents": 20, "nodes": 500}
    case = case.updated({"states.storage.cells": 48, "states.popularity.cells": 64})

with figure(options.output / "periods", columns=3) as (demand, stored, paid):
    costs = []
    for name, colour, marker in zip(POLICIES, COLOURS, "os^", strict=False):
        periods = play_periods(
            case, femcache.solve, policy=lambda solved, name=name: policies(solved)[name], **sizes
        )
        times = np.concatenate([k + each.outcomes[0].times for k, each in enumerate(periods)])
        ranking = np.argsort(-periods[-1].means)
        for content, line in ((ranking[0], "-"), (ranking[-1], "--")):
            storage = np.hstack([each.outcomes[content].aggregates["storage"] for each in periods])
            stored.plot(times, storage[0], line, color=colour, marker=marker, markevery=0.3)
        costs.append([sum(outcome.cost for outcome in each.outcomes) for each in periods])
        paid.plot(range(1, len(periods) + 1), costs[-1], marker=marker, label=name)
        print(f"{name}: cost by period {np.round(costs[-1], 2)}")
    for content, colour in zip(ranking, COLOURS[3:], strict=False):
        moving = np.hstack([each.outcomes[content].aggregates["popularity"] for each in periods])
        demand.plot(times, moving[0], color=colour)
        means = [each.means[content] for each in periods]
        demand.stairs(means, baseline=None, color=colour, linestyle=":")
    print(f"The equilibrium costs {cut(*np.sum(costs[:2], axis=1))} than popularity-based.")
    demand.set(xlabel="time", ylabel="popularity", title="top contents, and their means (dotted)")
    stored.set(xlabel="time", ylabel="mean storage", title="most and least (dashed) popular")
    paid.set(xlabel="period", ylabel="cost of the catalogue", xticks=range(1, len(periods) + 1))
    paid.figure.legend(loc="outside upper center", ncols=3)
