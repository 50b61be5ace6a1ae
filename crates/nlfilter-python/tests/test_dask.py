"""Many series on a local cluster of two worker processes."""

import os
import signal
from collections.abc import Iterator

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import nlfilter


@pytest.fixture(scope="module")
def client() -> Iterator[Client]:
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        yield client


def panel(series: int, rows: int) -> pd.DataFrame:
    """Interleaved, so that every series spans several partitions."""
    noise = np.random.default_rng(1).normal(size=(2, rows, series))
    y = (0.7 * noise[0].cumsum(axis=0) + noise[1]).ravel()
    site, t = np.tile(np.arange(series), rows), np.repeat(np.arange(rows), series)
    return pd.DataFrame({"site": site, "t": t, "y": y})


def test_a_pooled_fit_and_separate_fits_are_those_of_one_process(
    client: Client, model: nlfilter.Model
) -> None:
    frame = panel(4, 80)
    spread = dd.from_pandas(frame, npartitions=3)
    expected = model.fit(frame, by="site", pool=True)
    found = nlfilter.dask.fit(model, spread, by="site", pool=True)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert found.parameters == pytest.approx(expected.parameters, rel=1e-3)
    assert found.standard_errors == pytest.approx(expected.standard_errors, rel=1e-2)
    assert nlfilter.dask.fit(model, spread, by="site") == model.fit(frame, by="site")


def test_bad_input_is_refused_or_reported(client: Client, model: nlfilter.Model) -> None:
    frame = panel(3, 4)
    with pytest.raises(nlfilter.Error, match="no column `y`"):
        nlfilter.dask.run(model, dd.from_pandas(frame[["site", "t"]], npartitions=2), by="site")
    frame.loc[1, "y"] = np.inf
    spread = dd.from_pandas(frame, npartitions=2)
    with pytest.warns(nlfilter.SeriesWarning, match="series `1`"):
        table = nlfilter.dask.run(model, spread, by="site", forecast=1).compute()
    assert table.groupby("site").size().to_dict() == {0: 5, 2: 5}
    with pytest.raises(nlfilter.Error, match="not a finite number"):
        nlfilter.dask.fit(model, spread, by="site", pool=True)


def test_ten_thousand_series_survive_the_loss_of_a_worker(
    client: Client, model: nlfilter.Model
) -> None:
    frame = panel(10_000, 8)
    workers = client.run(os.getpid)
    lazy = nlfilter.dask.run(model, dd.from_pandas(frame, npartitions=8), by="site", smooth=True)

    victim = min(workers.values())

    def end_the_victim(partition: pd.DataFrame) -> pd.DataFrame:
        """One worker ends itself with the first partition that it has filtered, and its data."""
        if os.getpid() == victim:
            os.kill(victim, signal.SIGKILL)
        return partition

    table = lazy.map_partitions(end_the_victim, meta=lazy._meta).compute()
    assert victim not in client.run(os.getpid).values()
    expected = model.run(frame, by="site", smooth=True).table
    pd.testing.assert_frame_equal(table.sort_index(), expected, check_exact=True)
