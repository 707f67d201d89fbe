"""Figure 4 of Cui et al.: success against iterations, from uniform caching.

The setting is the example tiers-paper, with caches of 55 and 35 files, then 35 and 35. Gradient
projection (Algorithm 1) takes steps c / (2 + t^0.55) in both tiers at once. BSUM (Algorithm 2) and
best response (Algorithm 4) update one tier an iteration.
"""

from dataclasses import replace

import numpy as np
from _cui import PAPER, STEPS

from femcache import script_parser
from femcache.games.tiers import convergence_condition, joint, nash
from femcache.report import figure, line_style

options = script_parser(__file__, __doc__).parse_args()
limits = {"max_iterations": 100 if options.small else 5000}

with figure(options.output / "figure4", columns=2) as panels:
    for axes, caches in zip(panels, ((55, 35), (35, 35)), strict=True):
        game = replace(PAPER, caches=caches)
        best = joint(game).success
        runs = {"BSUM": joint(game, method="bsum", **limits), "best response": nash(game)}
        for step in STEPS[::2]:
            runs[f"gradient, c = {step}"] = joint(game, method="gradient", step=step, **limits)
        print(f"caches {caches}: Theorem 3 asks for {convergence_condition(game):.3g} < 4")
        for k, (name, run) in enumerate(runs.items()):
            goal = run.success if name == "best response" else best
            far = np.flatnonzero(abs(np.array(run.history) - goal) > 1e-6)[-1]
            reached = f"from iteration {far + 1}" if far < run.iterations else "never"
            print(f"  {name}: within 1e-6 of {goal:.8f} {reached}")
            axes.plot(run.history[:41], label=name, **line_style(k))
        axes.axhline(best, color="black", linewidth=0.5, label="joint design")
        axes.set(title=f"caches of {caches[0]} and {caches[1]}", xlabel="iteration")
        axes.set(xlim=(0, 20), ylim=(0.9 * best, 1.005 * best), xticks=range(0, 21, 5))
    panels[0].set_ylabel("success probability")
    panels[1].legend(loc="lower right")
