"""Xu et al.: the equilibrium density of remaining space, for several sizes of a content.

The content is the catalogue's median one in the first epoch, at 50, 100 and 200 MB. The remaining
share starts as N(0.7, 0.1²) or N(0.7, 0.05²). The slides report that caches come closer to
saturation as the size grows, and that a smaller variance concentrates the density.
"""

import numpy as np
from _xu import Setting

import femcache
from femcache.report import figure, plot_remaining

setting = Setting(__file__, __doc__)
share = np.median(setting.demand[0][setting.demand[0] > 0]) / setting.demand[0].sum()
spreads = (0.1,) if setting.small else (0.1, 0.05)

with figure(setting.output / "density", len(spreads), 3, squeeze=False) as panels:
    for row, spread in zip(panels, spreads, strict=True):
        for axes, size in zip(row, (0.5, 1.0, 2.0), strict=True):
            overrides = {
                "model.file_size": size,
                "states.popularity.value": share,
                "states.storage.initial.std": spread,
                "states.storage.cells": 32 if setting.small else 256,
            }
            solution = femcache.solve(setting.case, overrides=overrides)
            plot_remaining(axes, solution, 100 * size, "(MB)")
            axes.set_title(f"{100 * size:g} MB, initial spread {spread}")
            print(
                f"{100 * size:g} MB, initial spread {spread}, popularity {share:.3f}: the cached "
                f"share ends at {solution.summary['storage_mean_final']:.3f}, with a spread of "
                f"{solution.summary['storage_std_final']:.3f}"
            )
