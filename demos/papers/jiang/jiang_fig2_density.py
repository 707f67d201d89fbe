"""Figure 2 of Jiang et al.: the density of storage at the equilibrium, for two contents.

    ds = (c − e^(a−1) aⁿ) dt,    cost = delay_weight · delay + load_weight · load

One content is unpopular (n = 0.03) and starts stored; the other is popular (n = 2.4) and does
not. The rest is the example fran-1d. The markers are the mean of 200 nodes that place through the
knapsack with room to spare, with 95% intervals over seeds.
"""

import numpy as np
from _jiang import interval, stated
from matplotlib.colors import PowerNorm
from scipy import stats

import femcache
from femcache.placement import Knapsack
from femcache.report import COLOURS, figure

options = femcache.script_parser(__file__, __doc__).parse_args()
cells, slots, seeds, spread = (64, 50, 3, 0.05) if options.small else (256, 400, 10, 0.05)
contents = {"unpopular, stored": (0.01, 1.0), "popular, not stored": (0.8, 0.0)}

rows = []
with figure(options.output / "figure2", columns=2) as panels:
    for axes, (name, (popularity, start)) in zip(panels, contents.items(), strict=True):
        changes = {
            "states.popularity.value": popularity,
            "states.storage.initial": {"mean": start, "std": spread},
            "states.storage.cells": cells,
            "solver.estimate_error": not options.small,
        }
        solution = femcache.solve("fran-1d", overrides=changes)
        points, density = solution.marginal("storage")
        image = axes.pcolormesh(
            solution.times, points, density.T, cmap="Blues", norm=PowerNorm(0.7, 0, 25)
        )
        image.set_rasterized(True)

        initial = stats.truncnorm(-start / spread, (1 - start) / spread, start, spread)
        storage = np.array([initial.rvs((200, 1), random_state=seed) for seed in range(seeds)])
        knapsack = Knapsack({name: solution}, solution.model.file_size, slots)
        means = [storage.mean(axis=(1, 2))]
        for slot in range(slots):
            storage = knapsack.step(slot, storage).storage
            means.append(storage.mean(axis=(1, 2)))
        shown = slice(None, None, slots // 10)
        mean, half = interval(np.array(means)[shown].T)
        axes.plot(solution.times, solution.mean("storage"), "k", linewidth=0.8, label="mean")
        times = knapsack.times[shown]
        axes.errorbar(times, mean, half, fmt="o", color=COLOURS[1], label="mean of 200 nodes")
        axes.set(title=name, xlabel="time in periods", ylabel="cached fraction", ylim=(0, 1))
        rows.append([name, *solution.mean("storage", [0.0, 1.0]), stated(means[-1], 4)])
    panels[0].legend(loc="lower left")
    axes.figure.colorbar(image, ax=panels, label="density", extend="max")
femcache.print_table(["content", "mean storage at first", "at last", "of the nodes"], rows)
