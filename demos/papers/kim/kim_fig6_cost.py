"""Kim et al., Figure 6: the cost so far of three policies, at two densities of users.

The whole population follows the equilibrium, the popularity-based rule c = [B − 1/(1 + R x)]⁺ / L,
or a uniformly random control. Remaining space starts at 0.7 and popularity at 0.3, with a
volatility of 0.1. The paper reports a cost 24% below that of the popularity-based rule.
"""

from _kim import (
    POLICIES,
    SETTINGS,
    USER_DENSITIES,
    cut,
    moving_case,
    policies,
    radio,
    run,
)

import femcache
from femcache.report import COLOURS, figure

options = femcache.script_parser(__file__, __doc__).parse_args()

with figure(options.output / "fig6", columns=2) as panels:
    for axes, (setting, weight) in zip(panels, SETTINGS.items(), strict=True):
        for users, line in zip(USER_DENSITIES, ("-", "--"), strict=True):
            solution = femcache.solve(moving_case(options.small, weight, radio(users=users)))
            outcomes = [run(options.small, solution, each) for each in policies(solution).values()]
            for k, (name, outcome) in enumerate(zip(POLICIES, outcomes, strict=True)):
                style = {"color": COLOURS[k], "marker": "os^"[k], "markevery": [-1]}
                style |= {"label": f"{name}, {users:g} users/km²"}
                style |= {"fillstyle": "full" if line == "-" else "none"}
                axes.plot(outcome.times, outcome.paid, line, **style)
            ours, baseline, random = outcomes
            print(
                f"{setting}, {users:g} users/km²: cost {ours.cost:.4f}, popularity-based "
                f"{baseline.cost:.4f} (difference ± {baseline.minus(ours).stderr:.4f}), random "
                f"{random.cost:.4f}; {cut(ours.cost, baseline.cost)} (claimed: 24% less)"
            )
            running = [each.cost - each.parts["terminal"] for each in (ours, baseline)]
            print(f"    the running cost alone: {cut(*running)}")
        axes.set(title=setting, xlabel="time", ylabel="cost so far, terminal cost last")
    panels[1].legend(fontsize="small", loc="upper left")
