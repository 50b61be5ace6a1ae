"""Each command is a method that gives the command line's answer."""

import json
import pickle
import re
import signal
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import LEVEL, Command, table_of

import nlfilter


@pytest.fixture
def data(model: nlfilter.Model, command: Command) -> pd.DataFrame:
    frame = model.simulate(60, seed=3)
    frame.to_csv("data.csv", index=False)
    return frame


def assert_same(found: pd.DataFrame, expected: pd.DataFrame) -> None:
    pd.testing.assert_frame_equal(found, expected, check_exact=True, check_dtype=False)


def test_simulate(data: pd.DataFrame, command: Command) -> None:
    assert_same(data, table_of(command("simulate model.toml --rows 60 --seed 3")))


def test_a_bad_model_raises_the_commands_message(command: Command) -> None:
    Path("model.toml").write_text(LEVEL.replace("normal(x, noise)", "normal(x, nois)"))
    with pytest.raises(nlfilter.Error) as caught:
        nlfilter.Model.load("model.toml")
    assert command("analyze model.toml").stderr == f"error: {caught.value}\n"
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_fit(model: nlfilter.Model, data: pd.DataFrame, command: Command) -> None:
    fit = pickle.loads(pickle.dumps(model.fit(data, profile=True)))
    assert dict(fit) == json.loads(command("fit model.toml data.csv --json --profile").stdout)
    assert fit.converged
    assert fit.intervals["noise"][0] < fit.parameters["noise"] < fit.intervals["noise"][1]
    assert fit.model.run(data).loglik == pytest.approx(fit.loglik, abs=1e-9)
    assert np.sqrt(fit.covariance[1, 1]) == pytest.approx(fit.standard_errors["noise"])
    assert list(model.fit(data.assign(half=data.index // 30), by="half")) == [0, 1]


def test_sample_and_paths(model: nlfilter.Model, data: pd.DataFrame, command: Command) -> None:
    posterior = model.sample(data, draws=50, seed=2)
    line = "sample model.toml data.csv --draws 50 --seed 2 --json -o draws.csv"
    assert dict(posterior) == json.loads(command(line).stdout)
    assert "<svg" in pickle.loads(pickle.dumps(posterior)).plot().svg
    expected = table_of(command("run model.toml data.csv --draws draws.csv"))
    assert_same(model.run(data, draws=posterior).table, expected)
    expected = table_of(command("paths model.toml data.csv --count 3 --forecast 2"))
    assert_same(model.paths(data, 3, forecast=2), expected)


def test_compare_analyze_and_compile(
    model: nlfilter.Model, data: pd.DataFrame, command: Command
) -> None:
    comparison = model.compare(data, methods="ukf")
    assert [score["name"] for score in comparison.methods] == ["kalman", "ukf"]
    assert comparison.plot().png.startswith(b"\x89PNG")
    assert repr(model.analyze()) == command("analyze model.toml").stdout.rstrip()
    rational, rows = nlfilter.example("rational")
    assert "rank" in rational.compile("model.hgm")
    assert rational.run(rows[:5], method="hgm", compiled="model.hgm").method == "hgm"


def test_pictures_are_the_commands(
    model: nlfilter.Model, data: pd.DataFrame, command: Command
) -> None:
    result = pickle.loads(pickle.dumps(model.run(data, forecast=3)))
    command("run model.toml data.csv --forecast 3 --plot a.svg --plot-residuals b.svg")
    assert result.plot()._repr_svg_() == Path("a.svg").read_text()
    assert result.plot_residuals().svg == Path("b.svg").read_text()
    assert "<table" in result._repr_html_()


def test_loglik_follows_the_values_and_changes_to_the_data(
    model: nlfilter.Model, data: pd.DataFrame
) -> None:
    for frame in (
        data,
        pl.from_pandas(data),
        {name: data[name].to_numpy(copy=True) for name in data},
    ):
        for step in (0.2, 2.0):
            expected = model.run(frame, set={"step": step}).loglik
            assert model.loglik(frame, step=step) == pytest.approx(expected, abs=1e-10)
        if isinstance(frame, pd.DataFrame):
            frame.loc[5, "y"] = 9.0
        elif isinstance(frame, dict):
            frame["y"][5] = 20.0
        else:
            frame[5, "y"] = 15.0
        assert model.loglik(frame) == pytest.approx(model.run(frame).loglik, abs=1e-10)
    with pytest.raises(nlfilter.Error, match="stepp"):
        model.loglik(data, stepp=1)


@pytest.mark.parametrize("method", ["kalman", "hermite", "ukf"])
def test_a_filter_steps_and_pickles(method: str, model: nlfilter.Model) -> None:
    frame = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=4), "y": [1, None, 3, 2]})
    expected = model.run(frame, method=method, quantiles=0.9)
    live = model.filter(method=method, quantiles=0.9)
    for row, wanted in zip(
        frame.to_dict("records"), expected.table.to_dict("records"), strict=True
    ):
        live = pickle.loads(pickle.dumps(live))
        with pytest.raises(nlfilter.Error, match="not a number"):
            live.step(row, y="high")
        found = live.step(row)
        assert found.pop("t") == wanted.pop("t")
        assert found == pytest.approx(wanted, abs=1e-6, nan_ok=True)
    assert (live.rows, live.loglik) == (4, pytest.approx(expected.loglik, abs=1e-6))


def test_long_work_releases_the_gil_shows_progress_and_stops_on_ctrl_c(
    model: nlfilter.Model,
) -> None:
    data = {"t": np.arange(10**6), "y": np.zeros(10**6)}
    both_running, outcomes = threading.Barrier(2, timeout=60), []

    def interrupt(share: float | None, status: str) -> None:
        both_running.wait()
        signal.raise_signal(signal.SIGINT)

    def cancel(share: float | None, status: str) -> None:
        both_running.wait()
        raise TimeoutError

    def other() -> None:
        with pytest.raises(TimeoutError):
            model.run(data, method="particle", progress=cancel)
        outcomes.append("stopped")

    thread = threading.Thread(target=other)
    thread.start()
    with pytest.raises(KeyboardInterrupt):
        model.run(data, method="particle", progress=interrupt)
    thread.join()
    assert outcomes == ["stopped"]


def test_the_manuals_code_runs(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    page = (Path(__file__).parents[3] / "docs/python.md").read_text()
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    assert len(blocks) >= 4
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks), {"__name__": "__main__"})
