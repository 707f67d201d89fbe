"""Xu et al.: utility and trading income by strategy, all in one market at a price slope of 0.2.

utility = income + sharing received − sharing paid − placement − staleness. Every strategy meets
the same requests, peers and noise. The slides report that MFG-CP has clearly the highest utility.
They do not say how the baselines were set, so other settings are printed too.
"""

import numpy as np
from _xu import MARKERS, Setting

import femcache
from femcache.games import Estimate, most_popular, random_replacement, ultra_dense
from femcache.report import figure, plot_bars

setting = Setting(__file__, __doc__)
ledgers = {name: setting.run(strategy) for name, strategy in setting.strategies().items()}

for name, ledger in ledgers.items():
    entries = ("utility", "income", "sharing_paid", "placement", "staleness")
    lead = Estimate.of((ledgers["MFG-CP"]["utility"] - ledger["utility"]).sum(axis=1).mean(axis=0))
    balance = (ledger["sharing_received"] - ledger["sharing_paid"]).sum(axis=(1, 2))
    totals = ", ".join(f"{entry} {ledger.per_provider(entry).mean:.2f}" for entry in entries)
    print(
        f"{name}: {totals}; MFG-CP leads by {lead.mean:.2f} ± {lead.stderr:.2f}; "
        f"sharing sums to at most {np.abs(balance).max():.0e} in an epoch"
    )
    print(f"    utility by epoch: {ledger['utility'].sum(axis=1).mean(axis=1).round(2)}")

if not setting.small:
    others = {f"MPC of {count}": most_popular(count) for count in (2, 5, 15)}
    others |= {f"RR of {count}": random_replacement(count) for count in (2, 5, 15)}
    for weight in (2.0, 8.0, 32.0, 512.0):
        others[f"UDCS at weight {weight:g}"] = ultra_dense(femcache.solve, terminal_weight=weight)
    for name, strategy in others.items():
        print(f"{name}: utility {setting.run(strategy).per_provider('utility').mean:.2f}")

with figure(setting.output / "policies", columns=3) as (*bars, by_epoch):
    for axes, entry in zip(bars, ("utility", "income"), strict=True):
        means, errors = np.transpose([ledger.per_provider(entry) for ledger in ledgers.values()])
        label = f"{entry} of a provider per epoch"
        plot_bars(axes, dict(zip(ledgers, means, strict=True)), label, list(errors))
    epochs = range(1, len(setting.demand) + 1)
    for (name, ledger), marker in zip(ledgers.items(), MARKERS, strict=False):
        by_epoch.plot(epochs, ledger["utility"].sum(axis=1).mean(axis=1), marker=marker, label=name)
    by_epoch.set(xlabel="epoch", ylabel="utility of a provider", xticks=epochs)
    by_epoch.legend(fontsize="small")
