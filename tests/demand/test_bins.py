import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femcache.demand import Demand
from femcache.support.errors import InputError

TABLE = "date,a,b\n2024-01-01,3,1\n2024-01-02,0,0\n2024-01-04,,2\n2024-01-05,5,0\n2024-01-06,,\n"


def test_missing_is_not_zero(read):
    binned = read(TABLE).bin()
    assert binned.counts.T.tolist() == [[3, 0, 0, 0, 5, 0], [1, 0, 0, 2, 0, 0]]
    assert binned.missing.tolist() == [False, False, True, False, False, True]
    assert binned.observed[:, 0].tolist() == [True, True, False, False, True, False]
    np.testing.assert_array_equal(binned.shares[:, 0], [0.75, np.nan, np.nan, np.nan, 1, np.nan])


def test_shares_count_the_contents_left_out(read):
    assert read(TABLE).bin("1w", top=1).totals.tolist() == [11]


@given(
    rows=st.lists(st.tuples(st.integers(-(10**7), 10**7), st.integers(0, 2)), min_size=1),
    period=st.sampled_from([("6h", "6h"), ("day", "D"), ("1w", "W-MON"), ("1 month", "MS")]),
)
def test_bins_agree_with_pandas(rows, period):
    time, content = np.transpose(rows)
    demand = Demand.from_rows(["a", "b", "c"], time, content, dated=True)
    binned = demand.bin(period[0])
    series = pd.Series(content == "abc".index(demand.ids[0]), pd.to_datetime(time, unit="s"))
    expected = series.resample(period[1], closed="left", label="left").agg(["sum", "size"])
    expected = expected.loc[: series.index.max()]
    assert binned.counts[:, 0].tolist() == expected["sum"].tolist()
    assert binned.missing.tolist() == (expected["size"] == 0).tolist()
    assert binned.start.tolist() == [stamp.timestamp() for stamp in expected.index]


@pytest.mark.parametrize("spacing", ["5min", "h", "D", "7D", "MS", "ME"])
def test_a_table_is_binned_by_its_own_spacing(spacing):
    time = [stamp.timestamp() for stamp in pd.date_range("2020-01-01", periods=300, freq=spacing)]
    assert Demand.from_rows(["a"], time, [0] * 300, dated=True).bin().totals.tolist() == [1] * 300


def test_rounding_moves_no_row():
    assert Demand.from_rows(["a"], np.arange(50) / 10, [0] * 50).bin().totals.tolist() == [1] * 50


@pytest.mark.parametrize("period", ["0", "-1d", "nan", "inf", "5m", "soon", "", 0.0])
def test_bad_periods(read, period):
    with pytest.raises(InputError, match="--period"):
        read(TABLE).bin(period)


@pytest.mark.parametrize("period", ["0.1s", "1e-9s", 1e-320])
def test_a_table_too_large_is_refused_before_it_is_made(read, period):
    demand = read(TABLE)
    tracemalloc.start()
    with pytest.raises(InputError, match="longer --period"):
        demand.bin(period)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_a_log_in_row_order_has_many_requests_in_a_period(read):
    binned = read("key\n" + "a\nb\nc\n" * 2000).bin()
    assert (binned.period, set(binned.totals.tolist())) == (100, {100})
