"""The three kinds of column that the native code takes and gives, as numpy arrays."""

import numbers
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._native import Error

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class Labels(NamedTuple):
    """Text, as each cell's position among the distinct texts. A negative code is missing."""

    texts: list[str]
    codes: NDArray[np.int64]

    def first_rows(self, texts: Iterable[str]) -> list[int | None]:
        """The first row that holds each text, as the native code spells it."""
        first = np.full(len(self.texts) + 1, -1)
        first[self.codes[::-1]] = np.arange(len(self.codes))[::-1]
        spellings = (unicodedata.normalize("NFC", text).strip() for text in self.texts)
        rows = {text: row for text, row in zip(spellings, first.tolist(), strict=False) if row >= 0}
        return [rows.get(text) for text in texts]

    def cells(self) -> NDArray[Any]:
        return np.array(self.texts, dtype=object)[self.codes]


class Dates(NamedTuple):
    """Ticks since 1970, which are in UTC if each row has its zone's offset."""

    ticks: NDArray[np.int64]
    per_second: int
    minutes_east: NDArray[np.int16] | None = None


class Moments(NamedTuple):
    """Dates as the native code gives them."""

    seconds: NDArray[np.int64]
    nanoseconds: NDArray[np.uint32]
    has_zone: bool

    def array(self, unit: str = "us") -> NDArray[np.datetime64]:
        """In `unit`, or in the first finer one that loses nothing."""
        if unit == "D" and not self.nanoseconds.any() and not (self.seconds % 86400).any():
            return (self.seconds // 86400).view("M8[D]")
        for name, per_second in _PER_SECOND.items():
            tick = 10**9 // per_second
            if per_second >= _PER_SECOND.get(unit, 1) and not (self.nanoseconds % tick).any():
                ticks = self.seconds * per_second + (self.nanoseconds // tick).astype(np.int64)
                return ticks.view(f"M8[{name}]")
        raise AssertionError("nanoseconds lose nothing")


Column = NDArray[np.float64] | Labels | Dates
Cells = NDArray[Any] | Labels | Moments


def from_array(name: str, values: Any, as_labels: bool = False) -> Column:
    """A column from an array, a masked array or a sequence."""
    array = np.asanyarray(values)
    if array.ndim != 1:
        raise Error(f"column `{name}` has {array.ndim} dimensions, and must have 1")
    if np.ma.isMaskedArray(array):
        array = np.array(array.tolist(), dtype=object)
    kind = array.dtype.kind
    if kind in "fiub" and not as_labels:
        return np.require(array, np.float64, ["C", "A"])
    if kind in "mM" and not as_labels:
        return dates(array)
    if kind in "iuU":
        distinct, codes = np.unique(array, return_inverse=True)
        return labels(distinct.tolist(), codes)
    cells = list(array) if kind in "mM" else array.tolist()
    if not as_labels and all(cell is None or isinstance(cell, numbers.Real) for cell in cells):
        return np.array(cells, dtype=np.float64)
    positions: dict[str, int] = {}
    texts = [positions.setdefault(text_of(cell), len(positions)) for cell in cells]
    return labels(list(positions), texts)


def labels(distinct: Sequence[object], codes: Any) -> Labels:
    return Labels([text_of(value) for value in distinct], np.require(codes, np.int64, ["C", "A"]))


def dates(utc: NDArray[Any], local: NDArray[Any] | None = None) -> Dates:
    """From datetimes or timedeltas, with the same on their zone's clock if they have one."""
    unit, count = np.datetime_data(utc.dtype)
    if unit not in _PER_SECOND or count != 1:
        unit = "ns" if unit in ("ms", "us", "ns", "ps", "fs", "as") else "s"
    utc = np.require(utc.astype(f"{utc.dtype.kind}8[{unit}]", copy=False), requirements=["C", "A"])
    if local is None:
        return Dates(utc.view(np.int64), _PER_SECOND[unit])
    offsets = np.nan_to_num((local - utc) / np.timedelta64(1, "m"))
    return Dates(utc.view(np.int64), _PER_SECOND[unit], offsets.round().astype(np.int16))


def text_of(value: object) -> str:
    """A cell as a file would hold it."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    text = "" if value is None else str(value)
    return text if isinstance(value, str) or text not in ("nan", "NaT", "<NA>") else ""


def decode(raw: tuple[list[Any], bytearray]) -> tuple[dict[str, Cells], NDArray[np.int64]]:
    """The columns of an answer, and the row of the data that each row answers, or -1."""
    columns: dict[str, Cells] = {}
    for name, kind, first, second in raw[0]:
        if kind == "numbers":
            columns[name] = np.frombuffer(first, np.float64)
        elif kind == "labels":
            columns[name] = Labels(second, np.frombuffer(first, np.int64))
        else:
            seconds = np.frombuffer(first, np.int64)
            columns[name] = Moments(seconds, np.frombuffer(second[0], np.uint32), second[1])
    return columns, np.frombuffer(raw[1], np.int64)


def whole_if_possible(values: NDArray[Any]) -> NDArray[Any]:
    is_whole = bool(((values == np.floor(values)) & (np.abs(values) < 2.0**63)).all())
    return values.astype(np.int64) if is_whole else values
