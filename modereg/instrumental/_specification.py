"""The data of an instrumented model, and how it is solved at one quantile."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import DataError, Remark, listing
from .._typing import Array
from ..data._sample import Sample, check_rows, check_varies, whitener
from ..formula._design import Design, parse
from ..formula._input import FormulaInput, Layout, check_sample, indicator_columns, read_input
from ..formula.terms._syntax import unquoted
from ..inference._covariance import Equations
from ..numerics._linalg import cross, rotate
from ..quantile._equations import mean_regression, residuals
from ..quantile._specification import Estimate, Estimator, QuantileSpecification, Target
from ._inverse import Inversion


@dataclass(frozen=True, eq=False, repr=False)
class IVSpecification(QuantileSpecification, tag="iv specification"):
    """The matrix "first stage" holds the exogenous columns and then the excluded instruments."""

    position: int  # Of the endogenous column in the design.

    @property
    def k_exogenous(self) -> int:
        return self.k_exog - 1

    @property
    def endogenous_name(self) -> str:
        return self.coefficient_names[self.position]

    @property
    def instrument_names(self) -> list[str]:
        return self.layout.names["first stage"][self.k_exogenous :]

    @property
    def endogenous(self) -> Array:
        return self.sample.exog[:, self.position]

    def check(self) -> None:
        """Raise also if the instruments are unrelated to the endogenous regressor."""
        super().check()
        self._instrumented(slice(None), self.sample.weights)

    def every_instrument(self) -> Array:
        """The whitened first stage."""
        return rotate(self.sample.arrays["first stage"], self.sample.whiteners["first stage"])

    def _instrumented(self, rows: Any, weights: Array | None) -> tuple[Array, Array]:
        """The exogenous columns and the predicted endogenous one, whitened.

        The second value is the whitener of the exogenous columns alone.
        """
        first = self.k_exogenous  # The position of the first excluded instrument.
        names = self.layout.names["first stage"]
        d = self.endogenous[rows]
        every = self.sample.arrays["first stage"][rows]
        check_rows(len(d), len(names))
        transform = whitener(every, weights, names)
        whitened = rotate(every, transform)
        # On orthogonal columns, least squares is a cross product.
        loadings = cross(whitened, weights, d)[first:] / len(d)
        size = np.linalg.norm(loadings)
        if size <= 1e-10 * np.abs(d).max():  # Zero, up to rounding.
            raise DataError(
                f"The instruments {listing(self.instrument_names)} are unrelated to "
                f"{self.endogenous_name!r} given the other regressors, so they identify nothing."
            )
        combine = np.eye(len(names), self.k_exog)
        combine[first:, -1] = loadings / size
        return rotate(whitened, combine), transform[:first, :first]

    def estimator(self, rows: Any = slice(None), weights: Array | None = None) -> Estimator:
        weights = self.sample.weights if weights is None else weights
        y = self.sample.endog[rows]
        x = self.sample.exog[rows]
        d = x[:, self.position]
        check_varies(y.min(), y.max(), self.layout.response)
        transform = whitener(x, weights, self.coefficient_names)
        regressors = rotate(x, transform)
        instruments, exogenous_transform = self._instrumented(rows, weights)
        inversion = Inversion(y, d, instruments, weights)

        def estimate(target: Target) -> Estimate:
            remarks: tuple[Remark, ...] = ()
            if isinstance(target, tuple):
                tau, roots = inversion.most_probable(*target)
                if roots > 1:
                    text = f"The tau score has {roots} roots; this one has the least scaled loss."
                    remarks = (Remark.note(text),)
            else:
                tau = target
            effect, exists = inversion.effect(tau)
            vertex = inversion.solve(effect, tau)
            beta = np.insert(exogenous_transform @ vertex.coef[:-1], self.position, effect)
            resid = residuals(y, x, beta)
            # At the root one more row is on the fit, up to the root's own tolerance.
            resid[np.abs(resid) < 1e-8 * inversion.unit * np.abs(d).mean()] = 0
            if exists:
                resid[vertex.basis] = 0
            return Estimate(
                tau,
                beta,
                resid,
                instruments,
                regressors,
                transform,
                converged=exists,
                remarks=remarks,
            )

        return estimate

    def least_squares(self) -> tuple[Array, Equations]:
        sample = self.sample
        instruments, _ = self._instrumented(slice(None), sample.weights)
        return mean_regression(sample.endog, sample.exog, instruments, sample.weights)


_ONE = (
    "IV-ZQR takes exactly one endogenous regressor, but {}. For more, use two-stage least squares."
)


def _split_formula(formula: Any) -> tuple[str, tuple[str, ...], str]:
    """The structural formula, the endogenous term and the instruments of ``y ~ x + [d ~ z]``."""
    if not isinstance(formula, str):
        parse(formula)
    # Brackets and tildes inside quotes are part of a name.
    masked = unquoted(formula)
    opened = []
    found = []
    for position, character in enumerate(masked):
        if character == "[":
            opened.append(position)
        elif character == "]" and opened:
            start = opened.pop()
            if "~" in masked[start:position] and re.search(r"[~+]\s*$", masked[:start]):
                found.append((start, masked.index("~", start), position))
    if not found:
        raise DataError("Write the instruments in brackets, as in 'y ~ x + [d ~ z]'.")
    if len(found) > 1:
        raise DataError(_ONE.format(f"the formula has {len(found)} brackets"))
    start, tilde, end = found[0]
    if not re.match(r"\s*([-+|]|$)", masked[end + 1 :]):
        raise DataError(_ONE.format("the formula interacts it with another term"))
    endogenous = formula[start + 1 : tilde]
    terms = [term for term in parse(endogenous)[1] if term]
    if len(terms) != 1:
        raise DataError(_ONE.format(f"the formula has {len(terms)}: {endogenous.strip()!r}"))
    if masked[end + 1 :].lstrip().startswith("|"):
        raise DataError("ivzqr cannot absorb effects after a bar. Write them as C(g) terms.")
    if terms[0] in parse(f"{formula[:start]} 1 {formula[end + 1 :]}")[1]:
        raise DataError(f"{endogenous.strip()!r} is both endogenous and exogenous in the formula.")
    structural = formula[:start] + endogenous + formula[end + 1 :]
    return structural, terms[0], formula[tilde + 1 : end]


def _check_one_term(design: Design, endogenous: tuple[str, ...]) -> None:
    """Raise if another term is a function of the endogenous variables, and so endogenous too."""
    variables = set(design.variables(endogenous))
    for term in design.terms:
        if term != endogenous and variables and variables <= set(design.variables(term)):
            raise DataError(_ONE.format(f"the term {':'.join(term)!r} also depends on it"))


def _from_formula(
    source: FormulaInput, missing: str, options: dict[str, Any]
) -> tuple[Layout, Sample, int]:
    """The data, and the position of the endogenous column in the design."""
    structural, term, instruments = _split_formula(source.formula)
    inner = replace(source, formula=structural)
    layout, sample = read_input(inner, None, missing, options, {"instruments": instruments})
    layout.formula = source.formula
    design = layout.designs["exog"]
    names = layout.names["exog"]
    label = ":".join(term)
    span = design.slices[label]
    if span.stop - span.start != 1:
        raise DataError(_ONE.format(f"{label!r} has the columns {listing(names[span])}"))
    _check_one_term(design, term)
    names[span.start] = names[span.start].removesuffix("[T.True]")
    used = [j for j, name in enumerate(layout.names["instruments"]) if name != "Intercept"]
    if not used:
        raise DataError("The brackets name no instrument; write them as in [d ~ z].")
    sample.arrays["instruments"] = sample.arrays["instruments"][:, used]
    layout.names["instruments"] = [layout.names["instruments"][j] for j in used]
    del layout.designs["instruments"]
    return layout, sample, span.start


def _append_endogenous(layout: Layout, sample: Sample) -> int:
    """Make the endogenous regressor the last column of the design, and return its position."""
    names = layout.names.pop("endogenous")
    if len(names) != 1:
        raise DataError(_ONE.format(f"endogenous has {len(names)} columns"))
    position = sample.exog.shape[1]
    layout.names["exog"] += ["d"] if names == ["e1"] else names
    sample.arrays["exog"] = np.column_stack([sample.exog, sample.arrays.pop("endogenous")])
    layout.discrete = indicator_columns(sample.exog, layout.names["exog"])
    return position


def specify_iv(
    endog: Any, exog: Any, endogenous: Any, instruments: Any, missing: str, options: dict[str, Any]
) -> IVSpecification:
    """Read and check the arguments of `IVZQR`. `options` holds the per-row ones."""
    if isinstance(endog, FormulaInput):
        if endogenous is not None or instruments is not None:
            raise DataError("With a formula, write the instruments as in 'y ~ x + [d ~ z]'.")
        layout, sample, position = _from_formula(endog, missing, options)
    elif endogenous is None or instruments is None:
        raise DataError("IVZQR needs the endogenous regressor and its instruments.")
    else:
        matrices = {"endogenous": endogenous, "instruments": instruments}
        layout, sample = read_input(endog, exog, missing, options, matrices)
        position = _append_endogenous(layout, sample)
    exogenous_names = [name for j, name in enumerate(layout.names["exog"]) if j != position]
    exogenous = np.delete(sample.exog, position, axis=1)
    layout.names["first stage"] = exogenous_names + layout.names.pop("instruments")
    sample.arrays["first stage"] = np.column_stack([exogenous, sample.arrays.pop("instruments")])
    check_sample(layout, sample)
    return IVSpecification.of(layout, sample, tau=None, position=position)
