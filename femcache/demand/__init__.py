"""Demand for contents: read from files or generated, binned into periods, and fitted.

`ornstein_uhlenbeck_step`, `chinese_restaurant` and `restaurant_means` are the processes that the
generators are made of. Importing this package loads neither pandas nor SciPy.

Example:
    demand = read_demand("access.log*")     # or "sample:zipf", zipf_requests(), ...
    demand.ids, demand.totals               # the contents, most requested first
    demand.time, demand.content, demand.count    # the rows, in stable time order
    table = demand.bin("1d")                # .counts[period, content], .missing, .shares
    fit = fit_demand(demand, "1d")          # .popularity[id], .zipf, .restaurant
"""

from femcache.demand.data import Binned, Demand
from femcache.demand.fitting.demand_fit import DemandFit, fit_demand
from femcache.demand.fitting.laws import RestaurantFit, ZipfFit, fit_restaurant, fit_zipf
from femcache.demand.fitting.popularity import PopularityFit, fit_popularity
from femcache.demand.generators import two_scale_requests, zipf_requests, zipf_shares
from femcache.demand.processes import chinese_restaurant, ornstein_uhlenbeck_step, restaurant_means
from femcache.demand.reading.read import read_demand
from femcache.demand.reading.times import AmbiguousDates
from femcache.demand.samples import sample_path

__all__ = [
    "AmbiguousDates",
    "Binned",
    "Demand",
    "DemandFit",
    "PopularityFit",
    "RestaurantFit",
    "ZipfFit",
    "chinese_restaurant",
    "fit_demand",
    "fit_popularity",
    "fit_restaurant",
    "fit_zipf",
    "ornstein_uhlenbeck_step",
    "read_demand",
    "restaurant_means",
    "sample_path",
    "two_scale_requests",
    "zipf_requests",
    "zipf_shares",
]
