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
from .base._process import Process
from .base._regularized import Regularized
from .base._results import Results
from .base._saving import load
from .bayes._model import BayesMode, bayesmode
from .bayes._results import BayesModeResults
from .binary._model import BinaryQR, binaryqr
from .binary._results import BinaryQRProcess, BinaryQRResults, RegularizedBinaryQRResults
from .modal._compare import compare_families
from .modal._gamma import GammaMode, gammamode
from .modal._kernel import KernelMode, KernelModeResults, kernelmode
from .modal._margins import MarginalEffects
from .modal._parametric import ParametricMode, parametricmode
from .modal._parametric_results import ParametricModeResults, RegularizedModeResults
from .modal._sample_mode import mode, modes
from .modal._typical import TypicalMode, typicalmode
from .modal._typical_results import TypicalModeResults
from .quantile._alpd import alpd
from .quantile._iv import IVZQR, ivzqr
from .quantile._iv_results import IVZQRResults
from .quantile._results import ZQRProcess, ZQRResults
from .quantile._zqr import ZQR, zqr

__version__ = "0.1.0"

__all__ = [
    "BayesMode",
    "BayesModeResults",
    "BinaryQR",
    "BinaryQRProcess",
    "BinaryQRResults",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FitError",
    "GammaMode",
    "IVZQR",
    "IVZQRResults",
    "InferenceWarning",
    "KernelMode",
    "KernelModeResults",
    "MarginalEffects",
    "ModeregWarning",
    "ParametricMode",
    "ParametricModeResults",
    "Prediction",
    "Process",
    "Regularized",
    "RegularizedBinaryQRResults",
    "RegularizedModeResults",
    "Results",
    "TypicalMode",
    "TypicalModeResults",
    "ZQR",
    "ZQRProcess",
    "ZQRResults",
    "alpd",
    "bayesmode",
    "binaryqr",
    "compare_families",
    "datasets",
    "gammamode",
    "ivzqr",
    "kernelmode",
    "load",
    "mode",
    "modes",
    "parametricmode",
    "typicalmode",
    "zqr",
]
