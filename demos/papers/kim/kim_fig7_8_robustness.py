"""Kim et al., Figures 7 and 8: the cost of imperfect popularity information.

Stations act on x + Δ with Δ ~ N(0.2, 0.001²), but move and pay by the true popularity x. The rest
is as in Figure 6. The paper reports that the equilibrium's cost rises about 50% less than that of
the popularity-based rule.
"""

import numpy as np
from _kim import (
    POLICIES,
    SETTINGS,
    STATION_DENSITIES,
    cut,
    moving_case,
    policies,
    radio,
    run,
)

import femcache
from femcache.games import misinformed
from femcache.report import COLOURS, figure

options = femcache.script_parser(__file__, __doc__).parse_args()
densities = STATION_DENSITIES[:: 3 if options.small else 1]

with (
    figure(options.output / "fig7", columns=2) as over_time,
    figure(options.output / "fig8", columns=2) as by_density,
):
    for curves, bars, (setting, weight) in zip(
        over_time, by_density, SETTINGS.items(), strict=True
    ):
        rises = np.zeros((2, len(densities), 2))
        for k, stations in enumerate(densities):
            solution = femcache.solve(moving_case(options.small, weight, radio(stations)))
            for j, name in enumerate(POLICIES[:2]):
                policy = policies(solution)[name]
                right, wrong = (
                    run(options.small, solution, p) for p in (policy, misinformed(policy))
                )
                rises[j, k] = wrong.minus(right)
                if stations == densities[-1]:
                    for outcome, line, kind in (
                        (right, "-", "perfect"),
                        (wrong, "--", "imperfect"),
                    ):
                        style = {"color": COLOURS[j], "label": f"{name}, {kind}"}
                        style |= {"marker": "os"[j], "markevery": [-1]}
                        style |= {"fillstyle": "full" if line == "-" else "none"}
                        curves.plot(outcome.times, outcome.paid, line, **style)
            ours, baseline = rises[:, k, 0]
            print(
                f"{setting}, {stations} stations/km²: the cost rises by {ours:.4f}, "
                f"popularity-based by {baseline:.4f}"
            )
        print(f"{setting}: it rises {cut(*rises[..., 0].mean(axis=1))} (claimed: 50% less)")
        for name, rise, marker in zip(POLICIES, rises, "os", strict=False):
            bars.errorbar(densities, *rise.T, marker=marker, label=name)
        title = f"{setting}, {densities[-1]} stations/km²"
        curves.set(title=title, xlabel="time", ylabel="cost so far, terminal cost last")
        bars.set(title=setting, xlabel="stations per km²", ylabel="rise in cost")
    over_time[0].legend(fontsize="small")
    by_density[0].legend()
