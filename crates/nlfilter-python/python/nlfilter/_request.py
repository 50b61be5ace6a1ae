"""The options of `run`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from . import _native
from ._data import Content, Method, as_list, whole
from ._frames import wrap
from ._results import Posterior


class Request(NamedTuple):
    """What to compute."""

    method: Method
    smooth: bool
    cov: bool
    residuals: bool
    quantiles: list[float]
    expect: list[tuple[str, str]]
    forecast: int | None
    dt: float | None
    panels: list[str]
    draws: Content | None
    resume: tuple[str, bytes] | None

    @classmethod
    def take(cls, options: dict[str, Any]) -> "Request":
        """Remove the options of `run` from `options`. The method is left to be filled in."""
        expect, forecast = options.pop("expect", None), options.pop("forecast", None)
        if not isinstance(expect, Mapping):
            parts = [str(text).partition("=") for text in as_list(expect)]
            expect = {name.strip(): formula or name for name, _, formula in parts}
        return cls(
            method=("auto", []),
            smooth=bool(options.pop("smooth", False)),
            cov=bool(options.pop("cov", False)),
            residuals=bool(options.pop("residuals", False)),
            quantiles=[float(p) for p in as_list(options.pop("quantiles", None))],
            expect=[(name, str(formula)) for name, formula in expect.items()],
            forecast=None if forecast is None else whole("forecast", forecast),
            dt=options.pop("dt", None),
            panels=as_list(options.pop("panels", None)),
            draws=table_of_draws(options.pop("draws", None)),
            resume=_saved_belief(options.pop("resume", None)),
        )


class Extras(NamedTuple):
    """What a run makes besides its table. A picture is named for its format."""

    density: bool = False
    belief: bool = False
    plot: str | None = None
    plot_residuals: str | None = None


def table_of_draws(draws: Any) -> Content | None:
    """From a posterior, a frame or a path."""
    if draws is None:
        return None
    if isinstance(draws, str | os.PathLike):
        return Content(os.fsdecode(draws), {})
    frame = wrap(draws.draws if isinstance(draws, Posterior) else draws, None, [])
    return Content([(name, frame.column(at, False)) for at, name in enumerate(frame.names)], {})


def read_file(path: Any) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise _native.Error(f"cannot read {path}: {error.strerror}") from error


def _saved_belief(belief: Any) -> tuple[str, bytes] | None:
    if belief is None:
        return None
    if isinstance(belief, bytes):
        return "the saved belief", belief
    return os.fsdecode(belief), read_file(belief)
