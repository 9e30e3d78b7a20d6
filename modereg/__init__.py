"""Mode and quantile regression. The names exported here are the entire public interface."""

from . import compat, datasets
from ._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FitError,
    InferenceWarning,
    ModeregWarning,
)
from .base._results import Results
from .bayes._model import BayesMode, bayesmode
from .bayes._posterior import PosteriorResults
from .bayes._results import BayesModeResults
from .bayes.quantile._boundary import BoundaryTest
from .bayes.quantile._model import BayesQR, bayesqr
from .bayes.quantile._results import BayesQRProcess, BayesQRResults
from .binary._model import BinaryQR, binaryqr
from .binary._results import BinaryQRProcess, BinaryQRResults, RegularizedBinaryQRResults
from .comparison._effects import EffectComparison, compare_effects, plot_effects
from .comparison._families import compare_families
from .comparison._pooled import PooledResults, pool
from .effects._prediction import Prediction
from .instrumental._model import IVZQR, ivzqr
from .instrumental._overidentification import OveridentificationTest
from .instrumental._results import IVZQRResults
from .kernel._model import KernelMode, kernelmode
from .kernel._results import KernelModeResults, RegularizedKernelModeResults
from .kernel._sample_mode import mode, modes
from .local._model import LocalMode, localmode
from .local._results import LocalModeResults
from .modal_quantile._model import QuantileMode, quantilemode
from .modal_quantile._rank_test import RankTest
from .modal_quantile._results import QuantileModeResults
from .parametric._margins import MarginalEffects
from .parametric._mode_test import ModeTest
from .parametric._model import GammaMode, ParametricMode, gammamode, parametricmode
from .parametric._results import ParametricModeResults, RegularizedModeResults
from .parametric.random._results import RandomInterceptResults
from .parametric.random._tests import RandomInterceptTest
from .population._decomposition import decompose
from .population._decomposition_results import DecompositionResults, SupremumTest
from .population._rif_model import RIFRegression, rifreg
from .population._rif_results import RIFProcess, RIFResults
from .process._joint import ProcessTest
from .process._process import Process
from .quantile._alpd import alpd
from .quantile._censored_results import CensoredZQRProcess, CensoredZQRResults
from .quantile._quantreg import QuantReg, quantreg
from .quantile._results import RegularizedZQRResults, ZQRProcess, ZQRResults
from .quantile._zqr import ZQR, zqr
from .selection._selection import Regularized
from .storage._files import load
from .typical._model import TypicalMode, typicalmode
from .typical._results import TypicalModeResults

__version__ = "0.1.0"

__all__ = [
    "BayesMode",
    "BayesModeResults",
    "BayesQR",
    "BayesQRProcess",
    "BayesQRResults",
    "BoundaryTest",
    "PosteriorResults",
    "bayesqr",
    "BinaryQR",
    "BinaryQRProcess",
    "BinaryQRResults",
    "CensoredZQRProcess",
    "CensoredZQRResults",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DecompositionResults",
    "EffectComparison",
    "FitError",
    "GammaMode",
    "IVZQR",
    "IVZQRResults",
    "InferenceWarning",
    "KernelMode",
    "KernelModeResults",
    "LocalMode",
    "LocalModeResults",
    "MarginalEffects",
    "ModeTest",
    "ModeregWarning",
    "OveridentificationTest",
    "ParametricMode",
    "ParametricModeResults",
    "PooledResults",
    "Prediction",
    "Process",
    "ProcessTest",
    "QuantReg",
    "QuantileMode",
    "QuantileModeResults",
    "RIFProcess",
    "RIFRegression",
    "RIFResults",
    "RandomInterceptResults",
    "RandomInterceptTest",
    "RankTest",
    "Regularized",
    "RegularizedBinaryQRResults",
    "RegularizedKernelModeResults",
    "RegularizedModeResults",
    "RegularizedZQRResults",
    "Results",
    "SupremumTest",
    "TypicalMode",
    "TypicalModeResults",
    "ZQR",
    "ZQRProcess",
    "ZQRResults",
    "alpd",
    "bayesmode",
    "binaryqr",
    "compare_effects",
    "compare_families",
    "compat",
    "datasets",
    "decompose",
    "gammamode",
    "ivzqr",
    "kernelmode",
    "load",
    "localmode",
    "mode",
    "modes",
    "parametricmode",
    "plot_effects",
    "pool",
    "quantilemode",
    "quantreg",
    "rifreg",
    "typicalmode",
    "zqr",
]
