"""Figure 5 of Jiang et al.: cost over periods as demand drifts, and the saving claimed for it.

30 access points each hold 10 of 100 contents. Demand has Zipf exponent 1.3, over ranks whose
hidden scores keep a correlation of exp(−0.1) from one period to the next. The paper claims a saving
of 30 to 35% over every baseline, but gives no fronthaul rate, so slower ones than the default of
100 Mbit/s are tried too. Bands are 95% intervals over seeds.
"""

import numpy as np
from _jiang import DEFAULT, PAPER, band, saving, settled, simulate, stated
from matplotlib.ticker import MaxNLocator

from femcache import print_table, script_parser
from femcache.report import figure

options = script_parser(__file__, __doc__).parse_args()
baselines = ["mpc", "lru", "lfu", "fifo"]
rates = [100, 1] if options.small else [100, 10, 1]
runs = [
    simulate(
        options.small,
        baselines,
        exponent=1.3,
        drift=0.1,
        overrides={"model.fronthaul_rate": 1e6 * rate},
    )
    for rate in rates
]
schemes = (PAPER, DEFAULT)

with figure(options.output / "figure5", rows=2, columns=2) as ((course, paired), panels):
    periods = 1 + np.arange(runs[0]["mpc"]["cost"].shape[1])
    for name, sums in runs[0].items():
        band(course, periods, sums["cost"], name)
    course.figure.legend(loc="outside upper center", ncols=3)
    for name, sums in runs[0].items():
        band(paired, periods, sums["cost"] - runs[0]["lru"]["cost"], name)
    for axes, label in ((course, "cost of a request"), (paired, "cost above LRU, seed by seed")):
        axes.set(xlabel="period", ylabel=label, title="fronthaul of 100 Mbit/s")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    panels[1].sharey(panels[0])
    for axes, scheme in zip(panels, schemes, strict=True):
        for name in baselines:
            band(axes, rates, np.array([saving(run, scheme, name) for run in runs]).T, name)
        axes.axhspan(30, 35, color="0.88")
        axes.annotate("claimed", (10, 32.5), ha="center", va="center")
        axes.axhline(0, color="black", linewidth=0.5)
        axes.set(xscale="log", xlabel="fronthaul rate (Mbit/s)", title=scheme)
        axes.set(ylabel="saving over each baseline (%)")

print("For each request, with a fronthaul of 100 Mbit/s:")
keys = {"cost": 0, "delay": 2, "hits": 3, "neighbour": 3}
print_table(
    ["policy", *keys],
    [[name, *(stated(settled(s[k]), d) for k, d in keys.items())] for name, s in runs[0].items()],
)
lru = runs[0]["lru"]  # what it misses takes 1 s on the fronthaul, and a second costs 100
radio = 100 * settled(lru["delay"] - (1 - lru["hits"])) / settled(lru["cost"])
print(f"The radio's delay, which no cache removes, is {stated(100 * radio)}% of LRU's cost.")
print("\nSaving in per cent; the paper claims 30 to 35 in cost:")
print_table(
    ["policy", "in", "Mbit/s", *baselines],
    [
        [scheme, key, rate, *(stated(saving(run, scheme, name, key)) for name in baselines)]
        for scheme in schemes
        for key, count in (("cost", None), ("load", 1), ("traffic", 1))
        for rate, run in zip(rates[:count], runs, strict=False)
    ],
)
