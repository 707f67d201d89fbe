"""Figure 3 of Jiang et al.: delay and fronthaul load against the distance between access points.

A disc of radius 600 m holds π (600 / distance)² access points, each with room for 10 of 100
contents. Demand is static, with Zipf exponent 0.3 or 1.3. Bands are 95% intervals over seeds.
"""

import numpy as np
from _jiang import REQUESTS, band, settled, simulate, stated

from femcache import print_table, script_parser
from femcache.report import figure

options = script_parser(__file__, __doc__).parse_args()
distances = [200, 300] if options.small else [100, 150, 200, 250, 300]
counts = [round(np.pi * (600 / distance) ** 2) for distance in distances]

rows = []
with figure(options.output / "figure3", rows=2, columns=2, sharex=True) as panels:
    for (top, bottom), exponent in zip(panels.T, (0.3, 1.3), strict=True):
        runs = [simulate(options.small, ["mpc"], exponent=exponent, nodes=n) for n in counts]
        for name in runs[0]:
            delay, load = (
                np.array([settled(run[name][key]) for run in runs]).T for key in ("delay", "load")
            )
            load = load * REQUESTS / counts / 1e9
            band(top, distances, delay, name)
            band(bottom, distances, load, name)
            ends = [stated(values[:, end], 2) for values in (delay, load) for end in (0, -1)]
            rows.append([name, exponent, *ends])
        top.set(title=f"Zipf exponent {exponent}", ylabel="delay of a request (s)")
        bottom.set(xlabel="distance between access points (m)")
        bottom.set(ylabel="load of a node in a period (Gbit)")
    panels[1, 0].legend()
ends = [f"{name} at {distances[end]} m" for name in ("delay", "load") for end in (0, -1)]
print_table(["policy", "exponent", *ends], rows)
