"""Public data sets, against totals that were computed separately with pandas."""

import numpy as np
import pytest

from femcache.case import read_case
from femcache.demand import fit_demand, read_demand
from femcache.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::femcache.support.errors.FemcacheWarning")

YOUTUBE = "youtube_trending_CA.csv"


@pytest.mark.parametrize(
    ("file", "options", "requests", "contents", "leader"),
    [
        (YOUTUBE, {"cumulative": True}, 8_421_598_815, 24_107, ("FlsCjmMhFmw", 113_058_257)),
        (YOUTUBE, {"content": "category_id"}, 46_891_975_069, 17, ("24", 13_671_215_509)),
        ("movietweetings_60K_ratings.dat", {}, 60_000, 8136, ("1300854", 1580)),
        ("nasa_http_19950801.tsv", {}, 30_969, 2088, ("/images/NASA-logosmall.gif", 2140)),
        ("web12.csv", {}, 95_607, 13_756, None),
        ("adaptsize.csv", {}, 66_987, 36_815, None),
        ("wikipedia_2014_events_wide.csv", {}, 69_319_544, 24, ("2014 FIFA World Cup", 15_803_555)),
    ],
)
def test_totals(real_data, file, options, requests, contents, leader):
    demand = read_demand(real_data / file, **options)
    assert (demand.requests, len(demand.ids)) == (requests, contents)
    assert leader in (None, (demand.ids[0], demand.totals[0]))


def test_sizes_and_users(real_data):
    assert read_demand(real_data / "adaptsize.csv", size="size").size.sum() == 485_457_552
    nasa = read_demand(real_data / "nasa_http_19950801.tsv", size="bytes", user="host")
    assert (nasa.size.sum(), len(nasa.users)) == (482_000_467, 2365)


def test_the_missing_days_of_youtube(real_data):
    with pytest.raises(InputError, match="--cumulative"):
        read_demand(real_data / YOUTUBE)
    binned = read_demand(real_data / YOUTUBE, count="views").bin(top=1)
    days = binned.start[binned.missing].astype("datetime64[s]").astype("datetime64[D]").astype(str)
    assert list(days) == ["2018-01-10", "2018-01-11", *(f"2018-04-{d:02}" for d in range(8, 14))]


def test_music_agrees_with_the_packaged_example(real_data):
    demand = read_demand(real_data / YOUTUBE, cumulative=True, group="category_id")
    fit = fit_demand(demand, top=1).popularity["10"]
    example = read_case("youtube-music").states.popularity
    for key in ("mean", "reversion", "volatility"):
        assert np.abs(getattr(fit, key) - getattr(example, key)) < getattr(fit, f"{key}_error") / 6
