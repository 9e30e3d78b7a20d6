"""Let pickles of format 1 find their classes, which they refer to by former module paths.

`_MOVED` gives the current location of each class, and `_migration` converts its attributes. A class
that is still in its old module is not listed; add it here when it moves.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .._saving import restore

# Both paths are within the package.
_MOVED = {
    "base._covariance.CovarianceRule": "storage._migration.OldRule",
    "base._design.Design": "formula._design.Design",
    "base._factor.Factor": "formula.terms._factor.Factor",
    "base._process.Process": "process._process.Process",
    "base._sample.Layout": "formula._input.Layout",
    "base._sample.Sample": "data._sample.Sample",
    "base._saving._Packed": "storage._format1._Packed",
    "base._scope.Scope": "formula.terms._caller.Scope",
    "modal._gamma.GammaMode": "parametric._model.GammaMode",
    "modal._kernel.KernelMode": "kernel._model.KernelMode",
    "modal._kernel.KernelModeResults": "kernel._results.KernelModeResults",
    "modal._margins.MarginalEffects": "parametric._margins.MarginalEffects",
    "modal._parametric.ParametricMode": "parametric._model.ParametricMode",
    "modal._parametric_results.ParametricModeResults": "parametric._results.ParametricModeResults",
    "modal._parametric_results.RegularizedModeResults": (
        "parametric._results.RegularizedModeResults"
    ),
    "modal._parametric_results._LikelihoodRatio": "parametric._nesting.LikelihoodRatio",
    "modal._typical.TypicalMode": "typical._model.TypicalMode",
    "modal._typical_results.TypicalModeResults": "typical._results.TypicalModeResults",
    "modal._windows.Window": "typical._windows.Window",
    "quantile._iv.IVZQR": "instrumental._model.IVZQR",
    "quantile._iv_results.IVZQRResults": "instrumental._results.IVZQRResults",
    "quantile._iv_results._FirstStage": "instrumental._first_stage.FirstStage",
    # A saved formula or prior can hold these.
    "modal._gengamma._Distribution": "parametric.families._gengamma._Distribution",
    "modal._sample_mode.mode": "kernel._sample_mode.mode",
    "modal._sample_mode.modes": "kernel._sample_mode.modes",
    # Format 2 still refers to these by module path, as it does for the base class of a user's
    # subclass.
    "base._prediction.Prediction": "effects._prediction.Prediction",
    "parametric._gamma.GammaMode": "parametric._model.GammaMode",
    "parametric._gamma.gammamode": "parametric._model.gammamode",
    "process._tests.ProcessTest": "process._joint.ProcessTest",
    "selection._regularized.Regularized": "selection._selection.Regularized",
}


class _OldModules:
    """An import finder for modules that no longer exist. Python tries its own finders first."""

    def __init__(self) -> None:
        self.contents: dict[str, dict[str, str]] = {"modereg.modal": {}}
        for old, new in _MOVED.items():
            module, _, name = f"modereg.{old}".rpartition(".")
            self.contents.setdefault(module, {})[name] = f"modereg.{new}"

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if name in self.contents else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        for name, path in self.contents[module.__name__].items():
            home, _, new_name = path.rpartition(".")
            setattr(module, name, getattr(importlib.import_module(home), new_name))


# A direct pickle.load imports the package before any old module, so the finder is installed in
# time.
sys.meta_path.append(_OldModules())


class _Packed:
    """Format 1's stand-in for a pandas object. Format 2 kept its kinds and parts as tags."""

    def __new__(cls, kind: str, parts: tuple[Any, ...]) -> Any:
        return restore(1, kind, *parts)
