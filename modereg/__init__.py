"""Regression on the typical outcome. The names here are the whole public interface."""

from . import datasets
from .base._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FitError,
    InferenceWarning,
    ModeregWarning,
)
from .base._prediction import Prediction
from .base._results import Results
from .base._saving import load
from .modal._margins import MarginalEffects
from .modal._parametric import GammaMode, ParametricMode, gammamode, parametricmode
from .modal._parametric_results import ParametricModeResults

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FitError",
    "GammaMode",
    "InferenceWarning",
    "MarginalEffects",
    "ModeregWarning",
    "ParametricMode",
    "ParametricModeResults",
    "Prediction",
    "Results",
    "datasets",
    "gammamode",
    "load",
    "parametricmode",
]
