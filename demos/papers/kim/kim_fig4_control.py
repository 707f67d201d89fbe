"""Kim et al., Figure 4: the equilibrium control over time and remaining space.

Popularity is static at 0.4 or 0.7, and remaining space starts as N(0.7, 0.05²). The paper reports
that the control stays below the popularity at all times.
"""

from _kim import SETTINGS, radio, static_case

import femcache
from femcache.report import figure

options = femcache.script_parser(__file__, __doc__).parse_args()

with figure(options.output / "fig4", 2, 2, sharex=True, sharey=True) as panels:
    for row, (setting, weight) in zip(panels, SETTINGS.items(), strict=True):
        for axes, popularity in zip(row, (0.4, 0.7), strict=True):
            solution = femcache.solve(static_case(options.small, weight, radio(), popularity))
            remaining, control = 1 - solution.points[:, 0], solution.field("control")
            mesh = axes.pcolormesh(
                solution.times, remaining, control.T, vmin=0, vmax=1, rasterized=True
            )
            axes.plot(solution.times, 1 - solution.mean("storage"), "w", label="population mean")
            axes.set(title=f"{setting}, popularity {popularity}", xlim=(0, 1), ylim=(0, 1))
            axes.set(xlabel="time", ylabel="remaining space")
            axes.label_outer()
            print(
                f"{setting}, popularity {popularity}: the control reaches {control.max():.3f}, "
                f"and its mean is {solution.summary['control_mean']:.3f} "
                "(claimed: below the popularity)"
            )
    panels[0, 0].legend(labelcolor="white", loc="lower left")
    axes.figure.colorbar(mesh, ax=panels, label="control")
