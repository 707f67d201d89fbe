"""Xu et al.: computing time against the number of providers.

Planning is the time to choose an epoch's policies, which for MFG-CP is one solve for each content.
The whole epoch adds moving and trading. Both are processor time. The slides report 0.43 to 0.51 s
for MFG-CP, and 0.17 s growing to 1.7 s for RR and MPC, from 50 to 300 providers.
"""

import time

import numpy as np
from _xu import MARKERS, Setting

import femcache
from femcache.games import mean_field, most_popular, random_replacement
from femcache.report import figure

setting = Setting(__file__, __doc__)
sizes = (50, 300) if setting.small else (50, 100, 200, 300)
strategies = {
    "MFG-CP": mean_field(femcache.solve),
    "MPC": most_popular(setting.contents // 2),
    "RR": random_replacement(setting.contents // 2),
}
femcache.solve(setting.case)  # loading the solver is no part of an epoch

with figure(setting.output / "time", columns=2, sharey=True) as panels:
    for (name, strategy), marker in zip(strategies.items(), MARKERS, strict=False):
        rows = []
        for providers in sizes:
            began = time.process_time()
            ledger = setting.run(strategy, providers)
            rows.append((ledger.planning_seconds, time.process_time() - began))
        utility = ledger.per_provider("utility").mean
        print(f"{name}, in the last run timed: utility {utility:.2f}")
        columns = np.transpose(rows) / len(setting.demand)
        for axes, title, seconds in zip(panels, ("planning", "whole epoch"), columns, strict=True):
            axes.semilogy(sizes, seconds, marker=marker, label=name)
            axes.set(title=title, xlabel="providers", xticks=sizes)
            print(f"{name}, {title}:", ", ".join(f"{s:.3g}" for s in seconds), f"s at {sizes}")
    panels[0].set_ylabel("seconds per epoch")
    panels[0].legend()
