"""Xu et al.: utility and staleness against the slope η of the price, p = p̂ − η Q c̄.

All strategies trade in one market, with sharing. The last curve is the game without sharing
in a market that has none either. The slides report that utility falls with the slope, that MFG-CP
has the highest, and that MFG has clearly more staleness than MFG-CP.
"""

import numpy as np
from _xu import MARKERS, Setting

from femcache.report import figure

setting = Setting(__file__, __doc__)
slopes = (0.1, 0.4) if setting.small else (0.1, 0.2, 0.3, 0.4)
strategies = setting.strategies()
markets = [(name, strategy, True) for name, strategy in strategies.items()]
markets.append(("MFG, no sharing", strategies["MFG"], False))

with figure(setting.output / "slope", columns=2) as panels:
    for (name, strategy, sharing), marker in zip(markets, MARKERS, strict=True):
        ledgers = [setting.run(strategy, price_slope=slope, sharing=sharing) for slope in slopes]
        for axes, entry in zip(panels, ("utility", "staleness"), strict=True):
            means, errors = np.transpose([ledger.per_provider(entry) for ledger in ledgers])
            axes.errorbar(slopes, means, errors, marker=marker, label=name)
            axes.set(xlabel="price slope", ylabel=f"{entry} of a provider per epoch", xticks=slopes)
            print(f"{name}: {entry} {means.round(2)} ± {errors.max():.2f} at slopes {slopes}")
    panels[0].figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4
    )
