"""Figure 4 of Jiang et al.: cost against the capacity of a node, as a share of the library.

30 access points serve static demand for 100 contents, with Zipf exponent 0.3 or 1.3. Bands are
95% intervals over seeds. The networks differ more than the policies do, so the lower row
compares each seed with itself.
"""

import numpy as np
from _jiang import CONTENTS, band, saving, settled, simulate, stated

from femcache import print_table, script_parser
from femcache.report import figure

options = script_parser(__file__, __doc__).parse_args()
shares = [0.1, 1.0] if options.small else [0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0]

rows = []
with figure(options.output / "figure4", rows=2, columns=2, sharex=True) as panels:
    for (top, bottom), exponent in zip(panels.T, (0.3, 1.3), strict=True):
        runs = [
            simulate(options.small, ["mpc"], exponent=exponent, capacity=share * CONTENTS)
            for share in shares
        ]
        for name in runs[0]:
            costs = np.array([settled(run[name]["cost"]) for run in runs])
            savings = np.array([saving(run, name, "mpc") for run in runs])
            band(top, shares, costs.T, name)
            band(bottom, shares, savings.T, name)
            rows.append([f"{name}: cost", exponent, *(stated(each, 0) for each in costs)])
            if name != "mpc":
                rows.append([f"{name}: saving, %", exponent, *map(stated, savings)])
        top.set(title=f"Zipf exponent {exponent}", ylabel="cost of a request")
        bottom.set(xlabel="capacity / library", ylabel="saving over MPC (%)")
    panels[1, 0].legend()
print_table(["policy", "exponent", *map(str, shares)], rows)
