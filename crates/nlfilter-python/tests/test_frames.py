"""Each kind of frame goes in and comes out, with the command line's numbers."""

import datetime as dt
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import LEVEL, Command, table_of

import nlfilter

DAYS = pd.to_datetime(["2024-03-28", "2024-03-28", "2024-03-30", "2024-04-02", "2024-04-03"])
SITES = pd.DataFrame({"site": [7, 3, 7, 3, 7], "t": DAYS, "y": [0.1, 2, None, 1 / 3, 5], "z": "a"})
KINDS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "arrays": lambda frame: {name: column.to_numpy() for name, column in frame.items()},
}


def to_pandas(table: Any) -> pd.DataFrame:
    return table.to_pandas() if hasattr(table, "to_pandas") else pd.DataFrame(table)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_the_commands_numbers(
    kind: str, model: nlfilter.Model, command: Command
) -> None:
    SITES.to_csv("data.csv", index=False)
    options = "--by site --smooth --forecast 2 --quantiles 0.1 --residuals --expect e=x^2"
    expected = table_of(command(f"run model.toml data.csv {options}"))
    data = KINDS[kind](SITES)
    result = model.run(
        data, by="site", smooth=True, forecast=2, quantiles=0.1, residuals=True, expect="e=x^2"
    )
    assert type(result.table) is type(data)
    found = to_pandas(result.table).reset_index(drop=True)
    assert list(found.pop("t")) == list(pd.to_datetime(expected.pop("t")))
    assert list(found.pop("site")) == list(expected.pop("site"))
    pd.testing.assert_frame_equal(found, expected, check_exact=True, check_dtype=False)


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow"])
def test_zones_and_categories_are_kept(kind: str, model: nlfilter.Model) -> None:
    # The clocks go forward on the 31st, so that day has 23 hours.
    times = pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin", unit="ms")
    frame = pd.DataFrame({"s": pd.Categorical(["é"] * 3), "t": times, "y": 1.0})
    table = to_pandas(model.run(KINDS[kind](frame), by="s", expect={"span": "24*dt"}).table)
    pd.testing.assert_frame_equal(table[["s", "t"]], frame[["s", "t"]])
    np.testing.assert_allclose(table["span"], [0, 24, 23])


def test_polars_dates_and_nulls_are_kept(model: nlfilter.Model) -> None:
    frame = pl.DataFrame({"t": [dt.date(2024, 1, 31), dt.date(2024, 2, 29)], "y": [1, None]})
    table = model.run(frame.lazy(), forecast=1, residuals=True).table
    assert table["t"].to_list() == [*frame["t"], dt.date(2024, 3, 31)]
    assert table["y_residual"].is_null().to_list() == [False, True, True]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=5, freq="MS", tz="UTC"),
        pd.period_range("2023Q3", periods=5, freq="Q"),
        pd.timedelta_range("1h", periods=5, freq="h"),
        pd.Index([10, 20, 30, 40, 50], name="t"),
    ],
)
def test_an_index_of_times_is_kept_and_continued(index: pd.Index, model: nlfilter.Model) -> None:
    table = model.run(pd.Series([1.0, 2, 3], index=index[:3]), forecast=2).table
    assert table.index.equals(index)
    assert (table.index.name, table.index.dtype) == (index.name, index.dtype)
    assert "t" not in table


def test_any_other_index_follows_its_rows(model: nlfilter.Model) -> None:
    frame = pd.DataFrame({"t": [3, 2, 1], "y": 1.0}, index=["c", "b", "a"])
    table = model.run(frame, forecast=1).table
    assert list(table.index[:3]) == ["a", "b", "c"]
    assert pd.isna(table.index[3])
    assert table["t"].tolist() == [1, 2, 3, 4]
    assert table["t"].dtype == np.int64
    keyed = model.run(SITES.set_index(["site", "t"]), by="site", forecast=1).table
    assert keyed.index.names == ["site", "t"]
    assert keyed.index[-1] == (7, pd.Timestamp("2024-04-06"))


def test_bare_arrays_masks_and_text_are_read() -> None:
    model = nlfilter.Model(LEVEL.replace('time = "t"', ""))
    expected = model.run({"y": [1, None, 2]}).table
    assert expected["k"].tolist() == [0, 1, 2]
    masked = np.ma.masked_equal([1, -9, 2], -9)
    for data in (np.array([1, np.nan, 2]), masked, {"Y": ["1", "NA", "2.0"]}):
        np.testing.assert_array_equal(model.run(data).table["x_mean"], expected["x_mean"])
    assert model.run({"y": ["<1"]}, method="ep").loglik == pytest.approx(np.log(0.624085), abs=1e-5)


def test_files_are_read_by_path(model: nlfilter.Model, tmp_path: Path) -> None:
    SITES.to_csv(tmp_path / "data.csv.gz", index=False)
    assert (
        model.run(tmp_path / "data.csv.gz", by="site").loglik == model.run(SITES, by="site").loglik
    )
    workbook = Path(__file__).parents[2] / "nlfilter/tests/nlfilter/workbooks/gauges.xlsx"
    assert model.run(workbook, sheet="North").table["t"].iloc[-1] == pd.Timestamp("2024-02-02")


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({"t": [1], "yy": [1]}, {}, "no column `y`; found `t`, `yy`"),
        ({"t": [1, 2], "y": ["1", "high"]}, {}, r"\(row 1\), column `y`: `high` is not a number"),
        ({"t": [1, 2], "y": [1]}, {}, "has 1 rows"),
        ({"t": [1, None], "y": [1, 2]}, {}, "the time is missing"),
        ({"t": [1], "y": [[1]]}, {}, "2 dimensions"),
        (pd.DataFrame({"t": [], "y": []}), {}, "no rows"),
        (3, {}, "of type int"),
        ("absent.csv", {}, "cannot be read"),
        ({"t": [1], "y": [1]}, {"tolerence": 1}, "did you mean `tolerance`"),
        ({"t": [1], "y": [1]}, {"forecast": -1}, "whole number"),
    ],
)
def test_bad_input_raises_the_commands_message(
    data: Any, options: dict[str, Any], words: str, model: nlfilter.Model
) -> None:
    with pytest.raises(nlfilter.Error, match=words):
        model.run(data, **options)


def test_one_failing_series_is_reported(model: nlfilter.Model) -> None:
    frame = SITES.assign(y=[1, np.inf, 1, 1, 1])
    with pytest.warns(nlfilter.SeriesWarning, match="series `3`") as caught:
        result = model.run(frame, by="site")
    assert caught[0].filename == __file__
    assert list(result.table.index) == [0, 2, 4]
    with pytest.raises(nlfilter.Error, match="1 of 1 series failed"):
        model.run(frame[1:2], by="site")
