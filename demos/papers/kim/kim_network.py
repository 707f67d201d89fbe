"""Kim et al., equations (10) and (12), against a simulation of their Poisson network.

The formula is R = E ln(1 + g / (σ²/(P Nₐ λb^(α/2)) + Î/P)), with Rayleigh fading g and the mean
interference Î of (10). The simulation draws stations, their activity and fading, and averages
ln(1 + SINR) by (5). The paper offers the formula as an upper bound of that average.
"""

import numpy as np
from _kim import STATION_DENSITIES, radio

from femcache import script_parser
from femcache.games import simulate_network
from femcache.models import rayleigh_rate
from femcache.report import COLOURS, figure

options = script_parser(__file__, __doc__).parse_args()
networks = 20_000 if options.small else 1_000_000
densities = (*STATION_DENSITIES, 0.2, 1.0)

with figure(options.output / "network") as axes:
    for users, colour, marker in zip((1e-4, 2.5e-4, 1e-3, 1e-2), COLOURS, "os^v", strict=False):
        radios = [radio(stations, users) for stations in densities]
        found = [simulate_network(each, networks) for each in radios]
        formula = rayleigh_rate(np.array([each.sinr for each in radios]))
        rates = [each.rate.mean for each in found]
        axes.semilogx(densities, rates, f"{marker}-", color=colour, label=f"{users:g} users/km²")
        axes.semilogx(densities, formula, f"{marker}--", color=colour, fillstyle="none")
        for each, rate, (simulated, interference) in zip(radios, formula, found, strict=True):
            print(
                f"{each.station_density:g} stations and {users:g} users per km²: rate {rate:.2f}, "
                f"simulated {simulated.mean:.2f} ± {simulated.stderr:.3f}; interference "
                f"{each.interference:.2e}, simulated {interference.mean:.2e}"
            )
    axes.set(xlabel="stations per km²", ylabel="rate (nat/s/Hz)", ylim=(0, 28))
    axes.set_title("simulated (solid) and by the formula (dashed)")
    axes.legend(fontsize="small", ncols=2, loc="upper left")
