"""A caller's data and options, as the native code takes them."""

from __future__ import annotations

import copy
import os
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import _frames, _native
from ._columns import Column, Dates, Labels, decode, whole_if_possible

# The options of the command line that are about reading a table.
_READING_TEXTS = ("by", "clock", "date_order", "decimal", "delimiter", "encoding", "sheet")

Method = tuple[str, list[tuple[str, str]]]


class Content(NamedTuple):
    """A path, or each column by name, and the way to read it."""

    content: str | list[tuple[str, Column | None]]
    reading: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, tuple(self)


def _unpickled(content: str | list[tuple[str, Column | None]], reading: dict[str, Any]) -> Content:
    """Arrays that came over a network may lie at any address, and the native code refuses that."""
    if not isinstance(content, str):
        content = [(name, _aligned(column)) for name, column in content]
    return Content(content, reading)


def _aligned(part: Any) -> Any:
    if isinstance(part, Labels | Dates):
        return type(part)(*map(_aligned, part))
    return np.require(part, requirements=["A"]) if isinstance(part, np.ndarray) else part


@dataclass(frozen=True)
class Data:
    """A table for the native code, and the frame that it came from."""

    native: Content
    frame: _frames.Frame | None
    # The column of the frame behind each key of an answer: the series' and the time's.
    sources: dict[str, int]

    @classmethod
    def of(cls, model: _native.Model, data: Any, reading: dict[str, Any]) -> Data:
        if isinstance(data, str | os.PathLike):
            return cls(Content(os.fsdecode(data), reading), None, {})
        if "skip_line" in reading:
            raise _native.Error("skip_line is for a file: drop those rows from the frame")
        headers, time, by = dict(reading.get("column", [])), model.time_column(), reading.get("by")
        frame = _frames.wrap(data, headers.get(time, time), model.observations())
        found = {key: _find(frame.names, headers.get(key, key)) for key in (by, time) if key}
        sources = {key: position for key, position in found.items() if position is not None}
        is_read, series = model.may_read(reading, frame.names), sources.get(by or "")
        columns = [
            (name, frame.column(position, position == series) if is_read[position] else None)
            for position, name in enumerate(frame.names)
        ]
        return cls(Content(columns, reading), frame, sources)

    def detached(self) -> Content:
        """A copy that later changes to the caller's arrays do not reach."""
        return copy.deepcopy(self.native)

    def answer(self, raw: _native.RawTable, counters: Iterable[str] = ()) -> Any:
        """The native code's table as a frame. The columns of `counters` hold whole numbers."""
        cells, rows = decode(raw)
        for name in counters:
            if isinstance(column := cells.get(name), np.ndarray):
                cells[name] = whole_if_possible(column)
        return (self.frame or _frames.default()).build(cells, self.sources, self._read(), rows)

    def series_keys(self, names: list[str]) -> list[Any]:
        """Series' names as the frame holds them."""
        source = self.sources.get(self.native.reading.get("by", ""))
        if self.frame and source is not None and isinstance(given := self._read()[source], Labels):
            rows = given.first_rows(names)
            if None not in rows:
                keys = self.frame.take(source, np.array(rows, np.int64))
                return list(keys.tolist() if hasattr(keys, "tolist") else keys.to_list())
        return list(names)

    def _read(self) -> list[Column | None]:
        content = self.native.content
        return [] if isinstance(content, str) else [column for _, column in content]


NO_DATA = Data(Content("", {}), None, {})


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], Method]:
    """Sort keywords into those on reading the table and those of the method."""
    rest = {name: value for name, value in options.items() if value is not None}
    reading: dict[str, Any] = {name: str(rest.pop(name)) for name in _READING_TEXTS if name in rest}
    if "column" in rest:
        reading["column"] = [(name, str(it)) for name, it in dict(rest.pop("column")).items()]
    if "missing" in rest:
        reading["missing"] = [str(marker) for marker in as_list(rest.pop("missing"))]
    if "skip_line" in rest:
        reading["skip_line"] = [whole("skip_line", it) for it in as_list(rest.pop("skip_line"))]
    method = str(rest.pop("method", "auto"))
    return reading, (method, [(name.replace("_", "-"), str(it)) for name, it in rest.items()])


def as_list(value: Any) -> list[Any]:
    """The items of a collection, or else the one value."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def whole(name: str, value: Any) -> int:
    """An option that counts something."""
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not (is_number and 0 <= value < 2**64 and value == int(value)):
        raise _native.Error(f"{name} must be a whole number, not negative, and is `{value}`")
    return int(value)


def contents(data: Any, positions: list[int]) -> object:
    """A quick record of a frame's cells at `positions`, which is equal while they are unchanged.

    It is `None` where there is no quick way to tell.
    """
    module = type(data).__module__.partition(".")[0]
    if module == "pyarrow" and hasattr(data, "num_rows"):
        return _Same(data)
    if module == "polars" and hasattr(data, "get_columns"):
        return _EqualFrame(data.clone())
    record: list[object]
    if module == "pandas" and hasattr(data, "_get_column_array"):
        # Going through a Series would take longer than a short pass.
        record, width = [_Same(data.columns), _Same(data.index), data.index.names], data.shape[1]
        arrays = [data._get_column_array(position) for position in positions if position < width]
    elif isinstance(data, dict):
        record, values = [list(data)], list(data.values())
        arrays = [values[position] for position in positions if position < len(values)]
    else:
        record, arrays = [], [data]
    pandas = sys.modules.get("pandas")
    for array in arrays:
        if type(array) is np.ndarray and not array.dtype.hasobject:
            record += [array.dtype, array.shape, array.tobytes()]
        elif pandas and isinstance(array, pandas.arrays.DatetimeArray | pandas.arrays.PeriodArray):
            record += [array.dtype, array.asi8.tobytes()]
        elif pandas and isinstance(array, pandas.api.extensions.ExtensionArray):
            record.append(_EqualFrame(array.copy()))
        else:
            return None
    return record


@dataclass(eq=False, slots=True)
class _Same:
    """Equal for one immutable object."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@dataclass(eq=False, slots=True)
class _EqualFrame:
    """Equal as the library's own `equals` says."""

    value: Any

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, _EqualFrame) and type(other.value) is type(self.value)
        return is_alike and bool(self.value.equals(other.value))  # type: ignore[attr-defined]


def _find(names: list[str], header: str) -> int | None:
    exact = (position for position, name in enumerate(names) if name == header)
    alike = (at for at, name in enumerate(names) if name.strip().lower() == header.lower())
    return next(exact, next(alike, None))
