"""Warnings and progress during a call."""

import sys
import time
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Self

Progress = bool | Callable[[float | None, str], None] | None

# Work that ends sooner shows no progress, unless that is asked for.
_DELAY_SECONDS = 1.0
_LINE_WIDTH = 72


class AccuracyWarning(UserWarning):
    """A reason to trust a result less, with the first place that it affects."""


class SeriesWarning(AccuracyWarning):
    """One series of many has failed, and the others went on."""


class Monitor:
    """Hears from the native code, and warns as its `with` block ends."""

    __slots__ = ("_is_shown", "_progress", "_start", "failures", "threads", "warnings")

    def __init__(self, progress: Progress = None, threads: int | None = None) -> None:
        self.threads = threads or 0
        self.warnings: list[str] = []
        self.failures: list[str] = []
        self._progress = progress
        self._start = time.monotonic()
        self._is_shown = False

    def warning(self, message: str) -> None:
        self.warnings.append(message)

    def failure(self, message: str) -> None:
        self.failures.append(message)

    def progress(self, share: float | None, status: str) -> None:
        if callable(self._progress):
            self._progress(share, status)
            return
        seconds = time.monotonic() - self._start
        is_watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        if self._progress or (self._progress is None and is_watched and seconds > _DELAY_SECONDS):
            done = "" if share is None else f"{share:4.0%} "
            self._show(f"nlfilter: {done}{seconds:.0f} s {status}")
            self._is_shown = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._is_shown:
            self._show("")
        for message in self.warnings:
            warnings.warn(message, AccuracyWarning, stacklevel=_callers_level())
        for message in self.failures:
            warnings.warn(message, SeriesWarning, stacklevel=_callers_level())

    @staticmethod
    def _show(line: str) -> None:
        print(f"\r{line:{_LINE_WIDTH}.{_LINE_WIDTH}}", end="\r", file=sys.stderr, flush=True)


def _callers_level() -> int:
    """The `stacklevel` at which a warning points at the first line outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    return level
