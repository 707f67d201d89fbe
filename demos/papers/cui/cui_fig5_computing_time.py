"""Figure 5 of Cui et al.: computing time against the cache size and the Zipf exponent.

The setting is the example tiers-paper, with unequal caches above and equal ones below. Iterations
stop when the relative first-order gain is below 1e-4. Gradient projection gets its best step of
five, as in the paper. The hybrid design is timed with femcache's own scan.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from _cui import STEPS, by_cache, by_exponent

from femcache import script_parser
from femcache.games.tiers import Design, Game, hybrid, joint, nash
from femcache.report import figure

options = script_parser(__file__, __doc__).parse_args()
limits = {"tolerance": 1e-4, "max_iterations": 300 if options.small else 2000}


def milliseconds(rule: Callable[..., Design], game: Game) -> float:
    """The least processor time of a few runs; NaN if they do not converge."""
    times = []
    for _ in range(1 if options.small else 3):
        start = time.process_time()
        if not rule(game).converged:
            return np.nan
        times.append(time.process_time() - start)
    return 1000 * min(times)


def timings(game: Game) -> dict[str, float]:
    gradient = partial(joint, method="gradient", **limits)
    times = {
        "gradient": np.fmin.reduce([milliseconds(partial(gradient, step=c), game) for c in STEPS]),
        "BSUM": milliseconds(partial(joint, method="bsum", **limits), game),
        "best response": milliseconds(partial(nash, **limits), game),
        "hybrid": milliseconds(hybrid, game),
    }
    if game.caches[0] == game.caches[1]:
        times["equal caches"] = milliseconds(joint, game)
    return times


sweeps = [
    ("$K_1 = K_2 + 20$", "cache of tier 2", by_cache(options.small, 20)),
    ("$K_1 = 55$, $K_2 = 35$", "Zipf exponent", by_exponent(options.small, (55, 35))),
    ("$K_1 = K_2$", "cache of tier 2", by_cache(options.small, 0)),
    ("$K_1 = K_2 = 35$", "Zipf exponent", by_exponent(options.small, (35, 35))),
]
with figure(options.output / "figure5", rows=2, columns=2, sharey=True) as panels:
    for axes, (title, label, games) in zip(panels.flat, sweeps, strict=True):
        rows = [timings(game) for game in games.values()]
        print(f"{title.replace('$', '')}, by {label}:")
        for k, name in enumerate(rows[0]):
            times = np.array([row[name] for row in rows])
            axes.semilogy(list(games), times, marker="os^vD"[k], label=name)
            least, most = np.fmin.reduce(times), np.fmax.reduce(times)
            print(f"  {name}: {least:.2g} to {most:.3g} ms, {np.isnan(times).sum()} not converged")
        axes.set(title=title, xlabel=label, ylabel="processor time (ms)")
    panels[1, 1].legend(ncols=2, loc="upper center")
