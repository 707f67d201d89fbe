"""Figures of demand and its fits."""

from pathlib import Path
from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from femcache.demand import DemandFit, zipf_shares
from femcache.demand.periods import period_name
from femcache.results.plots.style import add_key, content_label, figure_of

_SHOWN = 4


def save_fit(stem: Path, fit: DemandFit) -> None:
    """Save the requests over time, the Zipf law and the leading contents' processes."""
    names = list(fit.popularity)[:_SHOWN]
    with figure_of(stem, 2 + len(names), 2) as (volume, ranks, *rest):
        plot_requests(volume, fit)
        plot_ranks(ranks, fit)
        for axes, name in zip(rest, names, strict=True):
            plot_popularity(axes, fit, name)


def plot_requests(axes: Axes, fit: DemandFit) -> None:
    """All requests in each period, with the missing periods marked."""
    binned, time = fit.binned, _time_axis(axes, fit)
    axes.plot(time, np.where(binned.missing, np.nan, binned.totals), ".-", ms=2, lw=0.8)
    if binned.missing.any():
        axes.plot(time[binned.missing], binned.totals[binned.missing], "x", label="missing")
        axes.legend()
    axes.set(ylabel=f"requests per period of {period_name(binned.period, binned.dated)}")
    axes.set_title("All contents")


def plot_ranks(axes: Axes, fit: DemandFit) -> None:
    """Requests against rank, with the fitted Zipf law."""
    totals = fit.demand.totals[fit.demand.totals > 0]
    ranks = np.unique(np.geomspace(1, len(totals), 400).round().astype(int))
    axes.loglog(ranks, totals[ranks - 1], ".", label="data")
    if zipf := fit.zipf:
        law = totals[: zipf.ranks].sum() * zipf_shares(zipf.ranks, zipf.exponent)
        axes.loglog([1, zipf.ranks], law[[0, -1]], label=f"Zipf, exponent {zipf.exponent:.3g}")
    axes.set(xlabel="rank", ylabel="requests", title="Requests by rank")
    axes.legend()


def plot_popularity(axes: Axes, fit: DemandFit, name: str) -> None:
    """One content's share in each period, with the mean and long-run quantiles of its process."""
    process, time = fit.popularity[name], _time_axis(axes, fit)
    shares = fit.binned.shares[:, fit.binned.ids.index(name)]
    axes.plot(time, shares, ".-", ms=2, lw=0.8, label="data")
    axes.axhline(process.mean, color="C1", ls="--", label="frozen" if process.frozen else "mean")
    title = "Content " + content_label(name, 1 + list(fit.popularity).index(name), longest=24)
    add_key(axes.figure, [title], "fit.json")
    if not process.frozen:
        # Between reflecting walls, the long-run density is a normal that is cut to them.
        normal = NormalDist(process.mean, process.spread)
        walls = [normal.cdf(wall) for wall in process.table()["range"]]
        low, high = map(normal.inv_cdf, np.interp([0.05, 0.95], [0, 1], walls))
        axes.axhspan(low, high, color="C1", alpha=0.15, lw=0, label="5–95% of the fit")
        title += f"\nreversion {process.reversion:.3g}, volatility {process.volatility:.3g}"
    axes.set(ylabel="share of requests", title=title)
    axes.set_ylim(0, 1.18 * axes.get_ylim()[1])  # room for the legend
    axes.legend(ncols=3, loc="upper center", borderaxespad=0)


def _time_axis(axes: Axes, fit: DemandFit) -> np.ndarray:
    """Label the axis, and return each period's place on it."""
    if not fit.binned.dated:
        axes.set_xlabel("time")
        return fit.binned.start
    locator = AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    axes.set_xlabel("time (UTC)")
    return (1e3 * fit.binned.start).astype("datetime64[ms]")
