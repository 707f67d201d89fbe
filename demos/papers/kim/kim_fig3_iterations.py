"""Kim et al., Figure 3: iterations to the equilibrium against the density of stations.

Popularity is static at 0.4, and the mean remaining space starts at 0.3, 0.5 or 0.7. A station has
station_density · π · radius² neighbours. Each solve starts from doing nothing, on its own mesh.
The paper reports a few iterations in dense networks, and tens at most in sparse ones.
"""

from _kim import SETTINGS, STATION_DENSITIES, radio, static_case

import femcache
from femcache.report import figure

options = femcache.script_parser(__file__, __doc__).parse_args()
densities = STATION_DENSITIES[:: 3 if options.small else 1]

with figure(options.output / "fig3", columns=2, sharey=True) as panels:
    for axes, (setting, weight) in zip(panels, SETTINGS.items(), strict=True):
        for remaining, style in zip((0.3, 0.5, 0.7), ("o-", "s--", "^:"), strict=True):
            cases = (
                static_case(options.small, weight, radio(d), 0.4, remaining) for d in densities
            )
            cold = {"solver.coarse_start": False}
            counts = [femcache.solve(c, overrides=cold).summary["iterations"] for c in cases]
            axes.plot(densities, counts, style, label=f"remaining space {remaining}")
            print(f"{setting}, remaining space {remaining}: {counts} iterations at {densities}")
        axes.set(title=setting, xlabel="stations per km²")
    panels[0].set(ylabel="iterations", ylim=(0, 1.3 * panels[0].get_ylim()[1]))
    panels[0].locator_params(axis="y", integer=True)
    panels[0].legend()
