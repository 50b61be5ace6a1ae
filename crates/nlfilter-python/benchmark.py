"""Times the package against the command, and a cluster of two workers against one of one.

Run it with an optimised wheel and the `dask` extra installed, on an idle machine.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster, wait

import nlfilter


def best(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest time of several, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def million_rows() -> None:
    model, _ = nlfilter.example("nile")
    frame = model.simulate(1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.toml"))
        frame.to_csv(Path(folder, "data.csv"), index=False)
        line = [sys.executable, "-m", "nlfilter", "run", "model.toml", "data.csv", "-q"]
        command = best(
            lambda: subprocess.run(line, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        )
    print(f"a million rows: {best(lambda: model.run(frame)):.3f} s, the command {command:.3f} s")


def loglik_overhead() -> None:
    model, frame = nlfilter.example("nile")
    one_row = frame[:1]
    seconds = best(lambda: model.loglik(one_row, r=15000.0), 2000)
    print(f"loglik of one row, which is all overhead: {1e6 * seconds:.1f} µs")


def two_fits() -> None:
    model, frame = nlfilter.example("nutria")
    alone = best(lambda: model.fit(frame, threads=1))
    with ThreadPoolExecutor(2) as pool:
        both = best(lambda: list(pool.map(lambda _: model.fit(frame, threads=1), range(2))))
    print(f"one fit: {alone:.3f} s, two on two threads: {both:.3f} s")


def cluster(workers: int) -> float:
    model, frame = nlfilter.example("nutria")
    panel = pd.concat([frame] * 4000).assign(site=np.repeat(np.arange(4000), len(frame)))
    spread = dd.from_pandas(panel.reset_index(drop=True), npartitions=16)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as local, Client(local):
        spread = spread.persist()
        return best(lambda: wait(nlfilter.dask.run(model, spread, by="site").persist()), 2)


if __name__ == "__main__":
    million_rows()
    loglik_overhead()
    two_fits()
    one, two = cluster(1), cluster(2)
    print(f"4,000 series: {one:.2f} s on one worker, {two:.2f} s on two, {one / two:.2f} times")
