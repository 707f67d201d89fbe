"""Kim et al., Figure 9: overlap per unit of storage used, against the initial popularity.

The figure is the time average of neighbours · c̄ / (capacity · similar_contents) over that of the
mean cached fraction. The rest is as in Figure 6. The paper reports 42% less than under the
popularity-based rule on average, and more than under the random one for popular contents.
"""

import numpy as np
from _kim import POLICIES, SETTINGS, cut, moving_case, policies, radio, run

import femcache
from femcache.games import overlap_per_storage
from femcache.report import figure

options = femcache.script_parser(__file__, __doc__).parse_args()
popularities = np.linspace(0.1, 0.9, 2 if options.small else 9)

with figure(options.output / "fig9", columns=2, sharey=True) as panels:
    for axes, (setting, weight) in zip(panels, SETTINGS.items(), strict=True):
        rows = []
        for popularity in popularities:
            solution = femcache.solve(moving_case(options.small, weight, radio(), popularity))
            outcomes = (run(options.small, solution, each) for each in policies(solution).values())
            rows.append([overlap_per_storage(solution.model, outcome) for outcome in outcomes])
        for name, overlaps, marker in zip(POLICIES, np.transpose(rows), "os^", strict=True):
            axes.plot(popularities, overlaps, marker=marker, label=name)
            print(f"{setting}, {name}: {np.round(overlaps, 4)}")
        ours, baseline, _ = np.mean(rows, axis=0)
        print(f"{setting}: {cut(ours, baseline)} overlap on average (claimed: 42% less)")
        axes.set(title=setting, xlabel="initial popularity")
    panels[0].set_ylabel("overlap per unit of storage used")
    panels[0].legend()
