"""Figure 6 of Cui et al.: the success of five designs against cache size and Zipf exponent.

    q = Σ_tiers Σ_files a T / (θ₁ T + θ₂ T_other + θ₃)

The setting is the example tiers-paper: 500 files, in the limit of no noise and many users.
"""

from _cui import by_cache, by_exponent

from femcache import print_table, script_parser
from femcache.games.tiers import hybrid, iid, joint, most_popular, nash
from femcache.report import figure, plot_success

options = script_parser(__file__, __doc__).parse_args()
rules = (joint, nash, hybrid, most_popular, iid)
sweeps = [
    ("$K_1 = K_2 + 20$, Zipf exponent 0.55", "cache of tier 2", by_cache(options.small, 20)),
    ("$K_1 = 55$, $K_2 = 35$", "Zipf exponent", by_exponent(options.small, (55, 35))),
]

with figure(options.output / "figure6", columns=2) as panels:
    for axes, (title, label, games) in zip(panels, sweeps, strict=True):
        designs = [{rule.__name__: rule(game) for rule in rules} for game in games.values()]
        plot_success(axes, list(games), designs, label)
        axes.set_title(title)
        rows = [
            [value, *(design.success for design in each.values())]
            for value, each in zip(games, designs, strict=True)
        ]
        print_table([label, *designs[0]], rows)
