"""Figure 2 of Cui et al.: the coefficient θ₁ against the spectral efficiency K τ / W.

    θ₁ = ∫₀¹ dv / (1 + s v^(−α/2)),    s = 2^(K τ / W) − 1

A tier's success is concave in its own caches when θ₁ > 0, which this form shows for every α > 2.
"""

from dataclasses import replace

import numpy as np
from _cui import PAPER

from femcache import script_parser
from femcache.report import figure, line_style

options = script_parser(__file__, __doc__).parse_args()
efficiency = np.geomspace(1e-3, 10, 20 if options.small else 200)

with figure(options.output / "figure2") as axes:
    for k, path_loss in enumerate((2.5, 3, 4, 5)):
        game = replace(PAPER, path_loss=path_loss)
        own = game.interference(0, efficiency * game.bandwidth / game.rate).own
        axes.semilogx(efficiency, own, label=rf"$\alpha$ = {path_loss}", **line_style(k))
        print(f"path loss {path_loss}: θ₁ falls from {own[0]:.4f} to {own[-1]:.2e}")
    axes.set(xlabel=r"$K\tau/W$ (bit/s/Hz)", ylabel=r"$\theta_1$", ylim=(0, 1))
    axes.legend()
