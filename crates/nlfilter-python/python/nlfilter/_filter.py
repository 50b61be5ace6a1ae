"""A filter that takes rows as they come."""

import datetime
import math
import struct
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _native
from ._columns import Column, Labels, Moments, decode, text_of
from ._data import Content, Data
from ._monitor import Monitor
from ._request import Request

if TYPE_CHECKING:
    from ._model import Model

_FIRST = np.zeros(1, np.int64)


class Filter:
    """One series' filter, which `Model.filter` makes. It keeps its belief between calls."""

    def __init__(
        self, model: "Model", request: Request, reading: dict[str, Any], loglik: float = 0.0
    ) -> None:
        self._model, self._reading, self._earlier_loglik = model, reading, loglik
        self._request = request._replace(resume=None)
        with Monitor() as monitor:
            self._stepper = _native.Stepper(model._native, request, monitor)

    @property
    def method(self) -> str:
        """The method that runs."""
        return self._stepper.totals()[0]

    @property
    def rows(self) -> int:
        """The number of rows so far."""
        return self._stepper.totals()[1]

    @property
    def loglik(self) -> float:
        """The sum of their log-likelihoods."""
        return self._earlier_loglik + self._stepper.totals()[2]

    def step(self, row: Mapping[str, Any] | None = None, /, **cells: Any) -> dict[str, Any]:
        """Take one row, and give that row of `run`'s table, with NaN for an empty cell.

        An observation that is `None` or NaN is missing. A row that is refused changes nothing.
        """
        if row is not None:
            cells = {**dict(row), **cells}
        columns: list[tuple[str, Column | None]] = [
            (str(name), _column_of(value)) for name, value in cells.items()
        ]
        with Monitor() as monitor:
            raw = self._stepper.step(Content(columns, self._reading), monitor)
        answer = {name: struct.unpack("d", cell)[0] for name, _, cell, _ in raw[0]}
        time, kind = raw[0][0][:2]
        if time in cells and self._model.time_column:
            answer[time] = cells[time]
        elif kind == "dates":
            moments = decode(raw)[0][time]
            assert isinstance(moments, Moments)
            answer[time] = moments.array()[0]
        elif self._model.time_column is None:
            answer[time] = int(answer[time])
        return answer

    def run(self, data: Any) -> Any:
        """Take the rows of a frame or a file, and give their table."""
        given = Data.of(self._model._native, data, self._reading)
        with Monitor() as monitor:
            return given.answer(self._stepper.step(given.native, monitor), self._model._counters)

    def save(self) -> bytes:
        """The belief so far, which `resume=` takes, as does the command's `--resume`."""
        return self._stepper.save()

    def __reduce__(self) -> tuple[Any, ...]:
        request = self._request._replace(resume=("the pickled filter", self.save()))
        return Filter, (self._model, request, self._reading, self.loglik)

    def __repr__(self) -> str:
        return f"<nlfilter.Filter by {self.method}: {self.rows} rows, loglik {self.loglik:.6f}>"


def _column_of(value: Any) -> Column:
    if value is None:
        return np.array([math.nan])
    if isinstance(value, int | float | np.integer | np.floating | np.bool_):
        return np.array([value], np.float64)
    if isinstance(value, datetime.datetime):
        value = value.isoformat()
    return Labels([text_of(value)], _FIRST)
