"""Kim et al., Figure 5: the density of remaining space over time.

There are 0.03 stations and 0.001 users per km². Popularity is static at 0.1, 0.5 or 0.9, and
remaining space starts about 0.7 or 0.3. The paper reports that stations stay together, download
less of unpopular contents, and do not fill up even at a popularity of 0.9.
"""

from _kim import SETTINGS, radio, static_case

import femcache
from femcache.report import figure, plot_remaining

options = femcache.script_parser(__file__, __doc__).parse_args()
network = radio(users=0.001)
starts = (0.7,) if options.small else (0.7, 0.3)

for setting, weight in SETTINGS.items():
    stem = options.output / f"fig5_{setting.replace(' ', '_')}"
    with figure(stem, len(starts), 3, squeeze=False) as panels:
        for row, remaining in zip(panels, starts, strict=True):
            for axes, popularity in zip(row, (0.1, 0.5, 0.9), strict=True):
                case = static_case(options.small, weight, network, popularity, remaining)
                solution = femcache.solve(case)
                plot_remaining(axes, solution)
                axes.set_title(f"{setting}, popularity {popularity}")
                print(
                    f"{setting}, popularity {popularity}: remaining space goes from {remaining} "
                    f"to {1 - solution.summary['storage_mean_final']:.3f}, with a spread of "
                    f"{solution.summary['storage_std_final']:.3f}"
                )
