"""Many series on a Dask cluster.

Each series is brought whole into one partition, in the order of its rows, and the partitions are
filtered or fitted apart. Dask's current client does the scheduling.
"""

import contextlib
import warnings
from typing import Any

import numpy as np

from . import _native
from ._data import Content, Data, Method, split_options, whole
from ._model import Model
from ._monitor import AccuracyWarning, Monitor, SeriesWarning
from ._request import Extras, Request
from ._results import Fit

try:
    import dask
    import distributed
    import pandas
except ImportError as error:
    raise ImportError("nlfilter.dask needs Dask: pip install 'nlfilter[dask]'") from error

__all__ = ["fit", "run"]

# Holds each row's place in the frame, which a shuffle does not keep.
_ORDER = "__nlfilter_order"
_ROWS_IN_PARTITION = 2**40

# A pooled search has about two passes in flight for each parameter, each waiting on the cluster.
_MOST_PASSES_IN_FLIGHT = 64


def run(model: Model, frame: Any, *, by: str, grouped: bool = False, **options: Any) -> Any:
    """A lazy Dask frame of `model.run`'s table for every series.

    `grouped` promises that no series spans two partitions, and saves the shuffle. A series that
    fails is reported by a `SeriesWarning` as the frame is computed.
    """
    request = Request.take(options)
    model = model.with_values(**options.pop("set", {}))
    reading, method = split_options({**options, "by": by})
    request = request._replace(method=method)
    names = _native.column_names(model._native, request, by)
    sample = _check_columns(model, frame, reading)
    empty = {name: np.empty(0, np.int64 if name in model._counters else float) for name in names}
    empty |= {
        key: sample.frame.take(at, np.empty(0, np.int64)) for key, at in sample.sources.items()
    }
    if pandas.api.types.is_string_dtype(empty[names[1]].dtype):
        empty[names[1]] = np.empty(0, "M8[us]")
    keys = {key for key, at in sample.sources.items() if at >= len(frame.columns)}
    meta = pandas.DataFrame({name: it for name, it in empty.items() if name not in keys})
    meta = meta.set_axis(frame._meta.index)
    task = _Task(model, reading, method, request, meta)
    return _whole_series(frame, by, grouped).map_partitions(task.run, meta=meta)


def fit(
    model: Model,
    frame: Any,
    *,
    by: str,
    pool: bool = False,
    grouped: bool = False,
    starts: int = 0,
    profile: bool = False,
    **options: Any,
) -> Any:
    """A dict of each series' `Fit`, or with `pool`, the one `Fit` of all series.

    A pooled fit keeps the series on the workers, which send back only sums of log-likelihoods.
    """
    model = model.with_values(**options.pop("set", {}))
    progress = options.pop("progress", None)
    reading, method = split_options({**options, "by": by})
    _check_columns(model, frame, reading)
    task, request = _Task(model, reading, method), (False, whole("starts", starts), bool(profile))
    partitions = _whole_series(frame, by, grouped).to_delayed()
    if not pool:
        found = dask.compute(*[dask.delayed(task.fit)(part, request) for part in partitions])
        return {key: Fit(answer, model) for answers in found for key, answer in answers}
    held = dask.persist(*[dask.delayed(task.read)(part) for part in partitions])

    def parts(native: _native.Model, seed: int) -> list[str]:
        at = _Task(Model._of(native, model._name), reading, method)
        texts = dask.compute(*[dask.delayed(at.likelihood)(part, seed) for part in held])
        if errors := [text for text in texts if isinstance(text, _native.Error)]:
            raise errors[0]
        return [text for text in texts if text is not None]

    with Monitor(progress, min(2 * len(model.parameters) + 2, _MOST_PASSES_IN_FLIGHT)) as monitor:
        return Fit(_native.maximize(model._native, parts, request, monitor), model)


class _Task:
    """The work on one partition. It uses one thread, as Dask's own share out the cores."""

    def __init__(
        self,
        model: Model,
        reading: dict[str, Any],
        method: Method,
        request: Request | None = None,
        empty: Any = None,
    ) -> None:
        self.model, self.reading, self.method = model, reading, method
        self.request, self.empty = request, empty

    def run(self, partition: Any) -> Any:
        if len(partition) == 0 or self.request is None:
            return self.empty
        given, monitor = self._data(partition), Monitor(False, 1)
        made = _native.run(self.model._native, given.native, self.request, Extras(), monitor)
        _forward(monitor)
        table = given.answer(made["table"], self.model._counters)
        return table if len(table) else self.empty

    def fit(self, partition: Any, request: tuple[bool, int, bool]) -> list[Any]:
        if len(partition) == 0:
            return []
        given, monitor = self._data(partition), Monitor(False, 1)
        answers = _native.fit(self.model._native, given.native, self.method, request, monitor)
        _forward(monitor)
        keys = given.series_keys([name or "" for name, _, _ in answers])
        return list(zip(keys, answers, strict=True))

    def read(self, partition: Any) -> Content | None:
        return self._data(partition).native if len(partition) else None

    def likelihood(self, data: Content | None, seed: int) -> str | Exception | None:
        """An error is an answer here: the search only stays away from such values."""
        if data is None:
            return None
        try:
            model = self.model._native
            return _native.likelihood_part(model, data, self.method, seed, Monitor(False, 1))
        except _native.Error as error:
            return error

    def _data(self, partition: Any) -> Data:
        if _ORDER in partition.columns:
            partition = partition.sort_values(_ORDER).drop(columns=_ORDER)
        return Data.of(self.model._native, partition, self.reading)


def _check_columns(model: Model, frame: Any, reading: dict[str, Any]) -> Any:
    """Refuse a missing column now, and not once a worker meets it."""
    sample = Data.of(model._native, frame._meta, reading)
    _native.check_columns(model._native, sample.native)
    return sample


def _whole_series(frame: Any, by: str, grouped: bool) -> Any:
    if grouped or frame.npartitions == 1 or (frame.index.name == by and frame.known_divisions):
        return frame
    numbered = frame.map_partitions(_number_rows, meta=_number_rows(frame._meta))
    return numbered.shuffle(on=by) if by in frame.columns else numbered.shuffle(on_index=True)


def _number_rows(partition: Any, partition_info: dict[str, Any] | None = None) -> Any:
    start = _ROWS_IN_PARTITION * (partition_info["number"] if partition_info else 0)
    return partition.assign(**{_ORDER: start + np.arange(len(partition), dtype=np.int64)})


def _forward(monitor: Monitor) -> None:
    """Warn in the caller's process."""
    warn = warnings.warn
    with contextlib.suppress(ValueError):
        distributed.get_worker()
        warn = distributed.warn
    for category, texts in ((AccuracyWarning, monitor.warnings), (SeriesWarning, monitor.failures)):
        for text in texts:
            warn(text, category)
