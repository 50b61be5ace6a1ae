"""What the commands give."""

from __future__ import annotations

import html
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from . import _native

if TYPE_CHECKING:
    from ._model import Model

StrPath = str | os.PathLike[str]

# Gives the bytes of a picture's file, in the format that its name ends in.
Render = Callable[[str], bytes]


class Picture:
    """A plot. A notebook shows it, and `save` writes it."""

    def __init__(self, render: Render, path: StrPath | None = None) -> None:
        self._render = render
        self._drawn: dict[str, bytes] = {}
        if path is None:
            self._bytes("picture.svg")
        else:
            self.save(path)

    @property
    def svg(self) -> str:
        """The picture as SVG."""
        return self._bytes("picture.svg").decode()

    @property
    def png(self) -> bytes:
        """The picture as PNG."""
        return self._bytes("picture.png")

    def save(self, path: StrPath) -> None:
        """Write SVG or PNG, by the file's extension."""
        Path(path).write_bytes(self._bytes(os.fspath(path)))

    def _bytes(self, name: str) -> bytes:
        suffix = Path(name).suffix.lower()
        if suffix not in self._drawn:
            self._drawn[suffix] = self._render(name)
        return self._drawn[suffix]

    def _repr_svg_(self) -> str:
        return self.svg


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The answer of `Model.run`."""

    table: Any
    """The command's columns, in the kind of frame that came in."""
    loglik: float
    """The sum of the rows' log-likelihoods."""
    method: str
    """The method that ran."""
    largest_error: float | None
    """The largest error of a mean, if the method states any."""
    density: Any
    """With `density=True`, each state's marginal density at each row."""
    belief: bytes | None
    """With `save_belief`, what `resume` takes."""
    notes: list[str]
    """Why this method ran, what it counted, and what the residuals show."""
    warnings: list[str]
    """Reasons to trust the result less."""
    failures: list[str]
    """The error of each series that failed."""
    summary: str
    """What the command prints."""
    _draw: Callable[[str, Sequence[str], str], bytes]

    def plot(self, path: StrPath | None = None, *, panels: Sequence[str] | str = ()) -> Picture:
        """Draw the data, the estimates and their densities. This filters the data again."""
        return Picture(partial(self._draw, "plot", panels), path)

    def plot_residuals(
        self, path: StrPath | None = None, *, panels: Sequence[str] | str = ()
    ) -> Picture:
        """Draw the residuals along the series, their autocorrelation, and a normal plot."""
        return Picture(partial(self._draw, "plot_residuals", panels), path)

    def __repr__(self) -> str:
        return f"{self.summary}\n\n{self.table!r}"

    def _repr_html_(self) -> str:
        table = getattr(self.table, "_repr_html_", lambda: None)()
        return _preformatted(self.summary) + (table or _preformatted(repr(self.table)))


class Report(Mapping[str, Any]):
    """A command's JSON, by key or by attribute. It displays as the command prints it."""

    def __init__(self, answer: _native.Answer) -> None:
        self._fields: dict[str, Any] = json.loads(answer[1])
        self._text = answer[2]

    def __getitem__(self, key: str) -> Any:
        return self._fields[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._fields:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self._fields[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._fields]

    def __repr__(self) -> str:
        return self._text.rstrip()

    def _repr_html_(self) -> str:
        return _preformatted(repr(self))


class Fit(Report):
    """The parameters that make the data most likely."""

    loglik: float
    loglik_error: float | None
    aic: float
    converged: bool
    method: str
    warnings: list[str]

    def __init__(self, answer: _native.Answer, start: Model) -> None:
        super().__init__(answer)
        self._start = start

    @property
    def parameters(self) -> dict[str, float]:
        """Each free parameter's estimate."""
        return {name: found["value"] for name, found in self["parameters"].items()}

    @property
    def standard_errors(self) -> dict[str, float | None]:
        """Each one's standard error. There is none on a bound, or if the data do not set it."""
        return {name: found["standard_error"] for name, found in self["parameters"].items()}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """With `profile=True`, each one's 95% profile-likelihood interval."""
        ends = {name: it["interval"] for name, it in self["parameters"].items() if "interval" in it}
        return {
            name: (-math.inf if low is None else low, math.inf if high is None else high)
            for name, (low, high) in ends.items()
        }

    @property
    def covariance(self) -> NDArray[np.float64]:
        """The estimates' covariance, in the order of `parameters`, with NaN where there is none."""
        return np.array(self["covariance"], dtype=np.float64)

    @property
    def model(self) -> Model:
        """The model with the fitted values."""
        return self._start.with_values(**self.parameters)


class _Drawn(Report):
    """A report with a picture."""

    def __init__(self, answer: _native.Answer, chart: _native.Chart) -> None:
        super().__init__(answer)
        self._render: Render = chart.render

    def plot(self, path: StrPath | None = None) -> Picture:
        """Draw the command's picture."""
        return Picture(self._render, path)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_render": _Frozen(self._render("picture.svg"))}


class Comparison(_Drawn):
    """The methods side by side: `reference`, `methods` and `skipped`."""


class Posterior(_Drawn):
    """The parameters' posterior: `parameters`, `derived`, `log_evidence` and `warnings`."""

    draws: Any
    """A frame with a row for each draw and a column for each parameter."""


@dataclass(frozen=True)
class _Frozen:
    """A picture that was drawn before its report was pickled."""

    svg: bytes = field(repr=False)

    def __call__(self, name: str) -> bytes:
        if not name.lower().endswith(".svg"):
            raise _native.Error("the picture of a report that was pickled can only be SVG")
        return self.svg


def _preformatted(text: str) -> str:
    return f"<pre>{html.escape(text)}</pre>"
