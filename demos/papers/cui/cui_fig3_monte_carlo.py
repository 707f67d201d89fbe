"""Figure 3 of Cui et al.: Theorem 1 and its limit against a simulation of the network.

24 files with Zipf exponent 1, caches of 6 and 4, densities 5e-7 and 3e-6 per m², powers 10^1.5 P
and P, path loss 4, 20 MHz and 350 kbit/s. The left panel is the paper's, with uniform caching. The
right one tests the theorem on the joint design, which the paper does not.
"""

import itertools
from dataclasses import replace

import numpy as np
from _cui import PAPER

from femcache import script_parser
from femcache.demand import zipf_shares
from femcache.games.tiers import Uniform, general_success, joint, simulate
from femcache.report import figure, line_style

options = script_parser(__file__, __doc__).parse_args()
networks = 500 if options.small else 100_000
limit = replace(PAPER, popularity=zipf_shares(24, 1), caches=(6, 4), powers_dbm=(15, 0), rate=35e4)
cachings = {"uniform caching": [Uniform()] * 2, "joint design": list(joint(limit).probabilities)}
snrs = np.linspace(60, 140, 5 if options.small else 41)
marked = np.arange(len(snrs))[:: len(snrs) // 4]
seeds = itertools.count()

with figure(options.output / "figure3", columns=2, sharey=True) as panels:
    for axes, (name, caching) in zip(panels, cachings.items(), strict=True):
        gaps, errors = [], []
        for k, users in enumerate((1e-6, 1e-5, 3e-5)):
            games = [replace(limit, noise_dbm=-snr, user_density=users) for snr in snrs]
            theory = np.array([general_success(game, caching).sum() for game in games])
            runs = [simulate(games[i], caching, networks, next(seeds)) for i in marked]
            simulated = [run.success for run in runs]
            label = rf"$\lambda_u$ = {users:g} m$^{{-2}}$"
            (line,) = axes.plot(snrs, theory, label=label, **line_style(k))
            axes.plot(snrs[marked], simulated, "o", color=line.get_color(), fillstyle="none")
            gaps += list(simulated - theory[marked])
            errors += [run.stderr for run in runs]
        asymptote = general_success(limit, caching).sum()
        axes.axhline(asymptote, color="black", linestyle=":", label="Corollary 1")
        axes.plot([], [], "o", color="black", fillstyle="none", label="simulation")
        axes.set(title=name, xlabel="$P/N_0$ (dB)")
        worst = np.argmax(np.abs(gaps))
        print(
            f"{name}: simulation − Theorem 1 is {np.mean(gaps):+.4f} on average over {len(gaps)} "
            f"points, and {gaps[worst]:+.4f} ± {errors[worst]:.4f} at worst"
        )
        near = general_success(replace(limit, noise_dbm=-120, user_density=3e-5), caching).sum()
        print(f"  at 120 dB and 3e-5 users per m²: {near:.4f}; in the limit: {asymptote:.4f}")
    panels[0].set_ylabel("success probability")
    panels[1].legend(loc="lower right")
