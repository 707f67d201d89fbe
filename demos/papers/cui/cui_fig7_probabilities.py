"""Figure 7 of Cui et al.: the caching probabilities of the joint, Nash and hybrid designs.

The setting is the example tiers-paper, with a strong first tier (1.3e-6 and 2.2e-6 stations per m²)
or a weak one (9e-9 and 3.5e-6), and with unequal or equal caches.
"""

from dataclasses import replace
from itertools import product

from _cui import PAPER

from femcache import script_parser
from femcache.games.tiers import hybrid, joint, nash
from femcache.report import figure, plot_probabilities

options = script_parser(__file__, __doc__).parse_args()
densities = {"strong": (1.3e-6, 2.2e-6), "weak": (9e-9, 3.5e-6)}
settings = list(product([(55, 35)] if options.small else [(55, 35), (35, 35)], densities))

with figure(options.output / "figure7", rows=len(settings), columns=3) as panels:
    for row, (caches, strength) in zip(panels, settings, strict=True):
        game = replace(PAPER, caches=caches, densities=densities[strength])
        title = f"{strength} tier 1, caches of {caches[0]} and {caches[1]}"
        print(title)
        for axes, rule in zip(row, (joint, nash, hybrid), strict=True):
            design = rule(game)
            plot_probabilities(axes, {rule.__name__: design})
            axes.set(title=title, xlim=(0, game.files))
            cached = design.probabilities > 1e-9
            print(
                f"  {rule.__name__}: success {design.success:.4f}, {cached.any(axis=0).sum()} "
                f"files cached, tier 1 from rank {cached[0].argmax() + 1}"
            )
