"""The frames of each library: reading their columns, and building an answer of the same kind."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from numpy.typing import NDArray

from ._columns import Cells, Column, Labels, Moments, dates, from_array, labels, whole_if_possible
from ._native import Error


class Frame(ABC):
    """A caller's frame. A column is named by its position among `names`."""

    names: list[str]

    @abstractmethod
    def column(self, position: int, as_labels: bool) -> Column: ...

    @abstractmethod
    def take(self, position: int, rows: NDArray[np.int64]) -> Any:
        """Some cells of a column, of its own type."""

    @abstractmethod
    def is_whole(self, position: int) -> bool:
        """Whether a column is of a type for whole numbers."""

    @abstractmethod
    def moments(self, moments: Moments, like: int | None) -> Any:
        """Dates of the type of a column, where that is one for dates."""

    @abstractmethod
    def assemble(self, columns: dict[str, Any], sources: dict[str, int], rows: Any) -> Any:
        """The frame of `columns`, some of which are from `sources`, in answer to `rows`."""

    def build(
        self,
        cells: dict[str, Cells],
        sources: dict[str, int],
        read: Sequence[Column | None],
        rows: NDArray[np.int64],
    ) -> Any:
        """An answer, whose keys are like the columns at `sources`, which were `read`."""
        columns: dict[str, Any] = {}
        for name, column in cells.items():
            source = sources.get(name)
            if isinstance(column, Moments):
                columns[name] = self.moments(column, source)
            elif isinstance(column, Labels):
                given = None if source is None else read[source]
                first = given.first_rows(column.texts) if isinstance(given, Labels) else [None]
                if source is None or None in first:
                    columns[name] = column.cells()
                else:
                    columns[name] = self.take(source, np.array(first, np.int64)[column.codes])
            elif source is not None and self.is_whole(source):
                columns[name] = whole_if_possible(column)
            else:
                columns[name] = column
        return self.assemble(columns, sources, rows)


class Arrays(Frame):
    """A mapping of names to arrays or sequences."""

    def __init__(self, data: Mapping[Any, Any]) -> None:
        self.names = [str(name) for name in data]
        self._values = list(data.values())

    def column(self, position: int, as_labels: bool) -> Column:
        values = self._values[position]
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(values, pandas.Series | pandas.Index):
            return Pandas(pandas.Series(values).to_frame(), None).column(0, as_labels)
        return from_array(self.names[position], values, as_labels)

    def take(self, position: int, rows: NDArray[np.int64]) -> Any:
        return np.asarray(self._values[position])[rows]

    def is_whole(self, position: int) -> bool:
        return np.asarray(self._values[position]).dtype.kind in "iu"

    def moments(self, moments: Moments, like: int | None) -> Any:
        dtype = np.dtype("M8[us]") if like is None else np.asarray(self._values[like][:1]).dtype
        array = moments.array(np.datetime_data(dtype)[0] if dtype.kind in "mM" else "us")
        return array - np.datetime64(0, "s") if dtype.kind == "m" else array

    def assemble(self, columns: dict[str, Any], sources: dict[str, int], rows: Any) -> Any:
        return columns


class Pandas(Frame):
    """A pandas frame. The named levels of its index count as columns."""

    def __init__(self, data: Any, time_column: str | None) -> None:
        self._pandas, self._data = sys.modules["pandas"], data
        self.names = [str(name) for name in data.columns]
        self._width = len(self.names)
        self._levels: list[int] = []
        taken = {name.lower() for name in [*self.names, *map(str, data.index.names)]}
        for level, name in enumerate(data.index.names):
            if name is None and time_column and time_column.lower() not in taken:
                dtype = data.index.get_level_values(level).dtype
                if dtype.kind in "mM" or isinstance(dtype, self._pandas.PeriodDtype):
                    name = time_column
            if name is not None and str(name) not in self.names:
                self.names.append(str(name))
                self._levels.append(level)

    def column(self, position: int, as_labels: bool) -> Column:
        values = self._values(position)
        if isinstance(values.dtype, self._pandas.CategoricalDtype) and not as_labels:
            values = self._pandas.array(np.asarray(values))
        if not as_labels:
            if isinstance(values.dtype, self._pandas.PeriodDtype):
                values = values.to_timestamp()
            if values.dtype.kind in "fiub":
                return from_array("", values.to_numpy(np.float64, na_value=np.nan))
            if values.dtype.kind == "m":
                return dates(self._pandas.TimedeltaIndex(values).to_numpy())
            if values.dtype.kind == "M":
                index = self._pandas.DatetimeIndex(values)
                if index.tz is None:
                    return dates(index.to_numpy())
                return dates(index.tz_convert(None).to_numpy(), index.tz_localize(None).to_numpy())
            if values.dtype.name == "object":
                return from_array("", values.to_numpy())
        codes, distinct = values.factorize()
        return labels(list(distinct), codes)

    def take(self, position: int, rows: NDArray[np.int64]) -> Any:
        return self._values(position).take(rows)

    def is_whole(self, position: int) -> bool:
        return self._values(position).dtype.kind in "iu"

    def moments(self, moments: Moments, like: int | None) -> Any:
        pandas = self._pandas
        sample = None if like is None else self._values(like)[:1]
        if sample is not None and sample.dtype.kind == "m":
            return moments.array(pandas.TimedeltaIndex(sample).unit) - np.datetime64(0, "s")
        model = pandas.DatetimeIndex(
            sample if sample is not None and sample.dtype.kind == "M" else []
        )
        index = pandas.DatetimeIndex(moments.array(model.unit if len(model) else "us"))
        if sample is not None and isinstance(sample.dtype, pandas.PeriodDtype):
            periods = index.to_period(sample.freq)
            return (periods if periods.to_timestamp().equals(index) else index).array
        if moments.has_zone:
            index = index.tz_localize("UTC").tz_convert(model.tz or "UTC")
        return index.array

    def assemble(self, columns: dict[str, Any], sources: dict[str, int], rows: Any) -> Any:
        pandas, index = self._pandas, self._data.index
        if len(rows) == 0:
            return pandas.DataFrame(columns, copy=False)
        # A key that came as a level of the index goes back there.
        keys = {
            self._levels[source - self._width]: columns.pop(name)
            for name, source in sources.items()
            if source >= self._width and name in columns
        }
        if len(rows) != len(index) or not np.array_equal(rows, np.arange(len(rows))):
            levels = [
                keys[level] if level in keys else self._labels(index.get_level_values(level), rows)
                for level in range(index.nlevels)
            ]
            index = pandas.MultiIndex.from_arrays(levels, names=index.names)
            index = index.get_level_values(0) if index.nlevels == 1 else index
        return pandas.DataFrame(columns, index=index, copy=False)

    def _labels(self, level: Any, rows: NDArray[np.int64]) -> Any:
        """The labels of `rows`. An added row continues whole numbers or regular dates."""
        pandas, is_added = self._pandas, rows < 0
        added = int(is_added.sum())
        if added == 0:
            return level.take(rows)
        step = getattr(level, "freq", None) or getattr(level, "inferred_freq", None)
        if level.dtype.kind in "iu":
            more = pandas.Index(int(level.max()) + 1 + np.arange(added))
        elif step and isinstance(level, pandas.PeriodIndex):
            more = pandas.period_range(level[-1], periods=added + 1)[1:]
        elif step and isinstance(level, pandas.DatetimeIndex):
            more = pandas.date_range(level[-1], periods=added + 1, freq=step, unit=level.unit)[1:]
        else:
            return level.array.take(rows, allow_fill=True)
        return level.append(more).take(np.where(is_added, len(level) + is_added.cumsum() - 1, rows))

    def _values(self, position: int) -> Any:
        if position < self._width:
            return self._data.iloc[:, position].array
        return self._data.index.get_level_values(self._levels[position - self._width]).array


class Narwhals(Frame):
    """A Polars frame, an Arrow table, or any other that narwhals knows."""

    def __init__(self, data: nw.DataFrame[Any]) -> None:
        self._data = data
        self.names = list(data.columns)

    def column(self, position: int, as_labels: bool) -> Column:
        series = self._series(position)
        dtype = series.dtype
        if not as_labels:
            if dtype.is_numeric() or dtype == nw.Boolean or series.null_count() == len(series):
                return from_array("", series.cast(nw.Float64).to_numpy())
            if isinstance(dtype, nw.Datetime) and dtype.time_zone:
                utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
                return dates(utc.to_numpy(), series.dt.replace_time_zone(None).to_numpy())
            if isinstance(dtype, nw.Datetime | nw.Date | nw.Duration):
                return dates(series.to_numpy())
        if dtype.is_nested():
            raise Error(f"column `{series.name}` is of type {dtype}, and must hold single values")
        if dtype in (nw.Categorical, nw.Enum):
            series = series.cast(nw.String)
        distinct = series.drop_nulls().unique(maintain_order=True).to_list()
        if not distinct:
            return labels([], np.full(len(series), -1))
        codes = list(range(len(distinct)))
        coded = series.replace_strict(distinct, codes, default=-1, return_dtype=nw.Int64)
        return labels(distinct, coded.fill_null(-1).to_numpy())

    def take(self, position: int, rows: NDArray[np.int64]) -> Any:
        return self._series(position)[rows]

    def is_whole(self, position: int) -> bool:
        return self._series(position).dtype.is_integer()

    def moments(self, moments: Moments, like: int | None) -> Any:
        dtype = None if like is None else self._series(like).dtype
        unit = "D" if dtype == nw.Date else getattr(dtype, "time_unit", "us")
        array: NDArray[Any] = moments.array(unit)
        if array.dtype == "M8[s]" and unit != "s":
            array = moments.array("ms")
        if isinstance(dtype, nw.Duration):
            array = array - np.datetime64(0, "s")
        series = self._new(array)
        if not moments.has_zone:
            return series
        zone = getattr(dtype, "time_zone", None) or "UTC"
        return series.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)

    def assemble(self, columns: dict[str, Any], sources: dict[str, int], rows: Any) -> Any:
        series = {
            name: column if isinstance(column, nw.Series) else self._new(column)
            for name, column in columns.items()
        }
        return nw.from_dict(series, backend=self._data.implementation).to_native()

    def _new(self, array: NDArray[Any]) -> nw.Series[Any]:
        """These libraries have a null of their own for an empty cell."""
        values = array.tolist() if array.dtype.kind == "O" else array
        series = nw.new_series("", values, backend=self._data.implementation)
        return (
            series.fill_nan(None) if array.dtype.kind == "f" and np.isnan(array).any() else series
        )

    def _series(self, position: int) -> nw.Series[Any]:
        return self._data.get_column(self.names[position])


def wrap(data: Any, time_column: str | None, observations: Sequence[str]) -> Frame:
    """The frame of any library. A bare array or series stands for the observations."""
    pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if pandas and isinstance(data, pandas.Series):
        data = data.to_frame(observations[0] if len(observations) == 1 else data.name)
    if pandas and isinstance(data, pandas.DataFrame):
        return Pandas(data, time_column)
    if isinstance(data, Mapping):
        return Arrays(data)
    if isinstance(data, np.ndarray | list | tuple):
        array = np.asanyarray(data)
        if array.dtype.names:
            return Arrays({name: array[name] for name in array.dtype.names})
        if array.ndim > 0 and array.shape[1:] in ((len(observations),), ()) and observations:
            return Arrays(dict(zip(observations, np.atleast_2d(array.T), strict=False)))
        raise Error(f"an array of shape {array.shape} does not have a column for each observation")
    if arrow and isinstance(data, arrow.RecordBatch):
        data = arrow.Table.from_batches([data])
    frame = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(frame, nw.Series):
        frame = (frame.alias(observations[0]) if len(observations) == 1 else frame).to_frame()
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame):
        return Narwhals(frame)
    raise Error(
        f"the data are of type {type(data).__name__}, and must be a pandas or Polars frame, "
        "an Arrow table, a dict of arrays, or a path"
    )


def default() -> Frame:
    """The kind of frame for an answer to no frame: pandas, Polars or a dict, as is installed."""
    for library in ("pandas", "polars"):
        try:
            return wrap(__import__(library).DataFrame(), None, [])
        except ImportError:
            continue
    return Arrays({})
