"""Models, and the commands on them."""

from __future__ import annotations

import html
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar, overload

import numpy as np

from . import _native
from ._data import NO_DATA, Content, Data, as_list, contents, split_options, whole
from ._filter import Filter
from ._frames import default
from ._monitor import Monitor, Progress
from ._request import Extras, Request, read_file, table_of_draws
from ._results import Comparison, Fit, Posterior, Report, Result, StrPath

T = TypeVar("T")


class _Prepared(NamedTuple):
    """The table that `loglik` read last, and what tells whether it is given again."""

    options: str
    positions: list[int]
    contents: object
    likelihood: _native.Likelihood


class Model:
    """A model file, checked and compiled. Its methods are the commands.

    `data` is a pandas or Polars frame, an Arrow table, a dict of arrays, or a path. Keywords are
    the command's options. Besides those that a method lists, it takes:

    - `method`, and the methods' own, such as `tolerance`, `particles` and `seed`;
    - `set`, a mapping of parameters to other values;
    - `by`, `column` (a mapping of names to headers), `missing`, `clock`, `date_order`, `decimal`,
      and for files `sheet`, `delimiter`, `encoding` and `skip_line`;
    - `threads`, and `progress`: true, false, or a function of the share done and a status.
    """

    _prepared: _Prepared | None

    def __init__(self, text: str, name: str = "model") -> None:
        """Read the text of a model file. `name` stands for it in messages."""
        self._adopt(_native.Model(name, text), name)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read a model file."""
        return cls._of(_native.Model.open(os.fspath(path)), os.fspath(path))

    @property
    def text(self) -> str:
        """The model file, with the parameters' present values."""
        return self._native.text()

    @property
    def parameters(self) -> dict[str, float]:
        """Each parameter's value."""
        return dict(self._native.parameters())

    @property
    def states(self) -> list[str]:
        """The names of the states."""
        return self._native.states()

    @property
    def observations(self) -> list[str]:
        """The columns that the model observes."""
        return self._native.observations()

    @property
    def inputs(self) -> list[str]:
        """The columns that the model takes as given."""
        return self._native.inputs()

    @property
    def time_column(self) -> str | None:
        """The column of times, if the model names one."""
        return self._native.time_column()

    def with_values(self, /, **values: float) -> Self:
        """The same model with other values for these parameters."""
        return self._of(self._native.with_values(list(values.items())), self._name)

    def save(self, path: StrPath) -> None:
        """Write the model file."""
        _replace(path, self.text.encode())

    def run(
        self,
        data: Any,
        *,
        smooth: bool = False,
        forecast: int | None = None,
        dt: float | None = None,
        quantiles: Sequence[float] | float = (),
        expect: Mapping[str, str] | Sequence[str] | str = (),
        cov: bool = False,
        residuals: bool = False,
        density: bool = False,
        draws: Any = None,
        save_belief: StrPath | bool = False,
        resume: StrPath | bytes | None = None,
        plot: StrPath | None = None,
        plot_residuals: StrPath | None = None,
        **options: Any,
    ) -> Result:
        """Filter the data, and give a row of estimates for each row.

        `smooth` adds the estimates given all rows. `forecast` adds so many rows, `dt` apart, and
        every row's prediction of its observations. `expect` maps names to formulas, or lists the
        model's definitions. `draws` is a posterior, or its frame or file, to average over.
        `save_belief` is true or a path, and `resume` takes either's outcome.
        """
        asked = {"smooth": smooth, "cov": cov, "residuals": residuals, "quantiles": quantiles}
        options |= asked | {"expect": expect, "forecast": forecast, "dt": dt}
        options |= {"draws": draws, "resume": resume}
        request = Request.take(options)
        model, given, method, monitor = self._begin(data, options)
        request = request._replace(method=method)
        paths = {"plot": plot, "plot_residuals": plot_residuals}
        names = {key: os.fspath(path) for key, path in paths.items() if path is not None}
        extras = Extras(density, bool(save_belief), **names)
        with monitor:
            made = _native.run(model._native, given.native, request, extras, monitor)
            _check_any_succeeded(made["series"], monitor)
        if not isinstance(save_belief, bool):
            names["belief"] = os.fspath(save_belief)
        for key, name in names.items():
            _replace(name, made[key])
        return Result(
            table=given.answer(made["table"], self._counters),
            density=given.answer(made["density"], self._counters) if density else None,
            belief=made["belief"] if save_belief else None,
            warnings=monitor.warnings,
            failures=monitor.failures,
            _draw=partial(_draw, model, given.detached(), request),
            **{key: made[key] for key in ("loglik", "method", "largest_error", "notes", "summary")},
        )

    def filter(self, **options: Any) -> Filter:
        """A filter that takes rows one at a time.

        It has the options of `run` that need no later row, such as `quantiles`, `expect`,
        `residuals`, `forecast=0` and `resume`.
        """
        request, model = Request.take(options), self.with_values(**options.pop("set", {}))
        reading, method = split_options(options)
        return Filter(model, request._replace(method=method), reading)

    def loglik(self, data: Any, /, **values: Any) -> float:
        """The log-likelihood with these values of the parameters, for an optimiser or a sampler.

        A keyword that names no parameter is an option. The data are read again only if they have
        changed since the last call.
        """
        options = {name: values.pop(name) for name in values.keys() - self._parameter_names}
        values.update(options.pop("set", ()))
        last, key = self._prepared, repr(sorted(options.items())) if options else ""
        is_known = last and last.contents is not None and last.options == key
        if not (last and is_known and last.contents == contents(data, last.positions)):
            _, given, method, monitor = self._begin(data, options)
            columns = given.native.content
            read = [] if isinstance(columns, str) else [it is not None for _, it in columns]
            positions = np.flatnonzero(read).tolist()
            with monitor:
                likelihood = _native.Likelihood(self._native, given.native, method, monitor)
            last = self._prepared = _Prepared(key, positions, contents(data, positions), likelihood)
        with Monitor() as monitor:
            return last.likelihood.at(list(values.items()), monitor)

    @overload
    def fit(self, data: Any, *, by: None = None, **options: Any) -> Fit: ...
    @overload
    def fit(self, data: Any, *, by: str, **options: Any) -> Any: ...
    def fit(
        self,
        data: Any,
        *,
        pool: bool = False,
        starts: int = 0,
        profile: bool = False,
        **options: Any,
    ) -> Any:
        """Estimate the free parameters by maximum likelihood.

        With `by`, the answer is a dict of each series' `Fit`, unless `pool` makes them share one.
        `starts` searches from so many spread starts too, and `profile` adds 95% intervals.
        """
        model, given, method, monitor = self._begin(data, options)
        request = (bool(pool), whole("starts", starts), bool(profile))
        with monitor:
            answers = _native.fit(model._native, given.native, method, request, monitor)
            return _by_series(answers, given, monitor, lambda answer: Fit(answer, model))

    @overload
    def sample(self, data: Any, *, by: None = None, **options: Any) -> Posterior: ...
    @overload
    def sample(self, data: Any, *, by: str, **options: Any) -> Any: ...
    def sample(
        self, data: Any, *, draws: int = 1000, seed: int = 0, pool: bool = False, **options: Any
    ) -> Any:
        """Draw from the free parameters' posterior. `by` and `pool` are as in `fit`."""
        model, given, method, monitor = self._begin(data, options)
        request = (whole("draws", draws), whole("seed", seed), bool(pool))
        with monitor:
            answers, chart, tables = _native.sample(
                model._native, given.native, method, request, monitor
            )
            remaining = iter(tables)

            def posterior(answer: _native.Answer) -> Posterior:
                found = Posterior(answer, chart)
                found.draws = given.answer(next(remaining))
                return found

            return _by_series(answers, given, monitor, posterior)

    def paths(
        self,
        data: Any,
        count: int,
        *,
        forecast: int = 0,
        dt: float | None = None,
        seed: int = 0,
        draws: Any = None,
        **options: Any,
    ) -> Any:
        """A long frame of `count` joint draws of the states and observations, given the data."""
        model, given, method, monitor = self._begin(data, options)
        request = (whole("count", count), whole("forecast", forecast), dt, whole("seed", seed))
        with monitor:
            table = _native.paths(
                model._native, given.native, table_of_draws(draws), method, request, monitor
            )
        return given.answer(table, ["path", *self._counters])

    def simulate(
        self,
        rows: int | None = None,
        *,
        seed: int = 0,
        dt: float | None = None,
        inputs: Any = None,
        **options: Any,
    ) -> Any:
        """A frame of true states and observations. `inputs` gives the inputs, times or both."""
        model, given, method, monitor = self._begin(inputs, options, needs_data=False)
        if method != ("auto", []):
            raise _native.Error("simulate takes no method, and none of a method's options")
        request = (None if rows is None else whole("rows", rows), whole("seed", seed), dt)
        with monitor:
            content = None if inputs is None else given.native
            table = _native.simulate(model._native, content, request, monitor)
        return given.answer(table, [] if self.time_column else [table[0][0][0]])

    @overload
    def compare(self, data: Any, *, by: None = None, **options: Any) -> Comparison: ...
    @overload
    def compare(self, data: Any, *, by: str, **options: Any) -> Any: ...
    def compare(self, data: Any, *, methods: Sequence[str] | str = (), **options: Any) -> Any:
        """Run `methods`, or all that apply, and measure each against the most accurate."""
        model, given, settings, monitor = self._begin(data, options)
        with monitor:
            answers, chart = _native.compare(
                model._native, given.native, settings, as_list(methods), monitor
            )
            return _by_series(answers, given, monitor, lambda answer: Comparison(answer, chart))

    def analyze(
        self, *, certificate: StrPath | None = None, verify: StrPath | None = None
    ) -> Report:
        """Say which methods apply, and whether an exact finite filter can exist.

        `certificate` is where to write the proof of that verdict, and `verify` one to replay.
        """
        with Monitor() as monitor:
            if verify is not None:
                text = read_file(verify).decode(errors="replace")
                return Report(_native.verify(self._native, text, monitor))
            answer, proof = _native.analyze(self._native, monitor)
            if certificate is not None and proof is None:
                monitor.warning("the verdict is undecided, so no certificate was written")
            elif certificate is not None and proof is not None:
                _replace(certificate, proof.encode())
            return Report(answer)

    def compile(
        self,
        output: StrPath | None = None,
        *,
        route: str = "fast",
        max_seconds: float | None = None,
        max_megabytes: float | None = None,
    ) -> str:
        """Derive the equations of `method="hgm"`, write them for `compiled=`, and give a report."""
        if route not in ("fast", "general"):
            raise _native.Error(f"route must be fast or general, and is `{route}`")
        with Monitor() as monitor:
            budget = (max_seconds, max_megabytes)
            text, report = _native.compile(self._native, route == "general", budget, monitor)
        if output is not None:
            _replace(output, text.encode())
        return report

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.text, self._name)

    def __repr__(self) -> str:
        states, observations = ", ".join(self.states), ", ".join(self.observations)
        return f"<nlfilter.Model {self._name}: states {states}; observations {observations}>"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.text)}</pre>"

    @classmethod
    def _of(cls, native: _native.Model, name: str) -> Self:
        model = cls.__new__(cls)
        model._adopt(native, name)
        return model

    def _adopt(self, native: _native.Model, name: str) -> None:
        self._native, self._name = native, name
        self._parameter_names = frozenset(name for name, _ in native.parameters())
        self._counters = [] if native.time_column() else ["k"]
        self._prepared = None

    def _begin(
        self, data: Any, options: dict[str, Any], needs_data: bool = True
    ) -> tuple[Self, Data, _native.Method, Monitor]:
        """Use up the options that every command has."""
        values = options.pop("set", None)
        model = self.with_values(**values) if values else self
        progress: Progress = False if options.pop("quiet", False) else options.pop("progress", None)
        monitor = Monitor(progress, whole("threads", options.pop("threads", None) or 0))
        reading, method = split_options(options)
        has_data = needs_data or data is not None
        return (
            model,
            Data.of(model._native, data, reading) if has_data else NO_DATA,
            method,
            monitor,
        )


def example(name: str) -> tuple[Model, Any]:
    """A built-in example's model and data. The data are in pandas, Polars or a dict of arrays."""
    examples = {found: files for found, *files in _native.examples()}
    if name not in examples:
        raise _native.Error(f"there is no example `{name}`; the choices are {', '.join(examples)}")
    model, data = examples[name]
    table = np.genfromtxt(data.splitlines(), delimiter=",", names=True, dtype=None, deletechars="")
    columns = {column: table[column].copy() for column in table.dtype.names or ()}
    return Model(model, f"{name}/model.toml"), default().assemble(columns, {}, [])


def _draw(
    model: Model, data: Content, request: Request, kind: str, panels: Sequence[str], name: str
) -> bytes:
    """Run again for a picture. The first run has given the warnings."""
    request = request._replace(panels=as_list(panels) or request.panels)
    extras = Extras(plot=name) if kind == "plot" else Extras(plot_residuals=name)
    return bytes(_native.run(model._native, data, request, extras, Monitor())[kind])


def _by_series(
    answers: list[_native.Answer],
    given: Data,
    monitor: Monitor,
    make: Callable[[_native.Answer], T],
) -> T | dict[Any, T]:
    _check_any_succeeded(len(answers), monitor)
    if answers[0][0] is None:
        return make(answers[0])
    keys = given.series_keys([name or "" for name, _, _ in answers])
    return {key: make(answer) for key, answer in zip(keys, answers, strict=True)}


def _check_any_succeeded(count: int, monitor: Monitor) -> None:
    if count == 0:
        first, total = monitor.failures[0], len(monitor.failures)
        monitor.failures.clear()
        raise _native.Error(f"{first}\n{total} of {total} series failed")


def _replace(path: StrPath, content: bytes) -> None:
    """Write a file so that a failure leaves the old one whole."""
    target = Path(path).resolve()
    if not target.is_file():
        target.write_bytes(content)
        return
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".nlfilter-") as folder:
        draft = Path(folder) / target.name
        draft.write_bytes(content)
        draft.chmod(target.stat().st_mode)
        draft.replace(target)
