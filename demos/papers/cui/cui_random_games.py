"""Lemma 3 and Theorem 3 of Cui et al. on random games: cycles, uniqueness and local optima.

Each game has 4 to 60 files of Dirichlet popularity, caches of any size, densities of 1e-8 to 1e-5
per m², powers of 20 to 50 dBm, a path loss of 2.2 to 6, and 10 bit/s to 2 Mbit/s in 20 MHz.
"""

import numpy as np

from femcache import script_parser
from femcache.games import tiers
from femcache.report import figure

options = script_parser(__file__, __doc__).parse_args()
rng = np.random.default_rng(0)


def random_game() -> tiers.Game:
    files = rng.integers(4, 61)
    return tiers.Game(
        rng.dirichlet(np.full(files, 10 ** rng.uniform(-1, 1))),
        caches=rng.integers(1, files, 2).tolist(),
        densities=(10 ** rng.uniform(-8, -5, 2)).tolist(),
        powers_dbm=rng.uniform(20, 50, 2).tolist(),
        path_loss=rng.uniform(2.2, 6),
        bandwidth=2e7,
        rate=10 ** rng.uniform(1, 6.3),
    )


rows = []
for _ in range(6 if options.small else 200):
    game = random_game()
    damped, best = tiers.nash(game), tiers.joint(game)
    elsewhere = [tiers.nash(game, start=rng.random((2, game.files)) ** 4) for _ in range(3)]
    from_uniform = tiers.joint(game, start=tiers.uniform(game).probabilities)
    rows.append(
        (
            tiers.convergence_condition(game),
            tiers.nash(game, damped=False, max_iterations=1000).converged,
            damped.converged,
            damped.iterations,
            tiers.remaining_gains(damped).max(),
            max(abs(other.tier_success - damped.tier_success).max() for other in elsewhere),
            best.success / damped.success,
            best.success - from_uniform.success,
        )
    )
condition, plain, settled, iterations, gain, spread, anarchy, missed = map(
    np.array, zip(*rows, strict=True)
)

for name, chosen in (("holds", condition < 4), ("fails", condition >= 4)):
    stuck = (chosen & ~plain).sum()
    print(f"the condition {name} in {chosen.sum()} games; whole steps do not settle in {stuck}")
print(
    f"damped steps settle in {settled.sum()} of {len(rows)}, within {iterations.max()} iterations"
)
print(f"largest remaining gain: {gain.max():.1e}; largest price of anarchy: {anarchy.max():.3f}")
print(f"other starts move a tier's success at equilibrium by at most {spread.max():.1e}")
print(f"joint beats the climb from uniform in {(missed > 1e-6).sum()}, by up to {missed.max():.1e}")

with figure(options.output / "random_games") as axes:
    for label, chosen, marker in (("settle", plain, "o"), ("do not settle", ~plain, "x")):
        axes.loglog(condition[chosen], iterations[chosen] + 1, marker, label=f"whole steps {label}")
    axes.axvline(4, color="black", linestyle=":")
    axes.set(xlabel="left side of Theorem 3", ylabel="iterates with damping")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small")
