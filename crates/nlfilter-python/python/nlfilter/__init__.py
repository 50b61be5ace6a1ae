"""Bayesian filtering for nonlinear systems, with its error beside each estimate.

>>> import nlfilter
>>> model, data = nlfilter.example("nile")
>>> round(model.run(data).loglik) < 0
True
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._monitor import AccuracyWarning, SeriesWarning
from ._native import Error, __version__

if TYPE_CHECKING:
    from . import dask as dask
    from ._filter import Filter
    from ._model import Model, example
    from ._results import Comparison, Fit, Picture, Posterior, Report, Result

# These are imported on first use, so that the command starts without loading numpy.
_HOMES = {
    "Comparison": "_results",
    "Filter": "_filter",
    "Fit": "_results",
    "Model": "_model",
    "Picture": "_results",
    "Posterior": "_results",
    "Report": "_results",
    "Result": "_results",
    "example": "_model",
}

__all__ = [
    "AccuracyWarning",
    "Comparison",
    "Error",
    "Filter",
    "Fit",
    "Model",
    "Picture",
    "Posterior",
    "Report",
    "Result",
    "SeriesWarning",
    "__version__",
    "example",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "dask":
            return import_module(".dask", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted([*__all__, "dask"])
