"""ZQR with one endogenous regressor."""

import dataclasses
import re
from typing import Any

import numpy as np

from ..base._checks import check_rows, check_varies, whitener
from ..base._covariance import Equations
from ..base._design import parse
from ..base._errors import DataError, listing
from ..base._formulas import FormulaInput
from ..base._input import check_sample, read_input
from ..base._linalg import cross, rotate
from ..base._sample import Layout, Sample
from ..base._typing import Array
from ._equations import mean_regression, residuals
from ._inverse import Inversion
from ._iv_results import IVZQRResults
from ._model import Estimate, Estimator, QuantileModel

_ONE = (
    "IV-ZQR takes exactly one endogenous regressor, but {}. For more, use two-stage least squares."
)


def _split_formula(formula: Any) -> tuple[str, str, str]:
    """The structural formula, the endogenous term and the instruments of ``y ~ x + [d ~ z]``."""
    if not isinstance(formula, str):
        parse(formula)
    masked = re.sub(r"'[^']*'|\"[^\"]*\"", lambda match: "_" * len(match[0]), formula)
    opened, found = [], []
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
    if not re.match(r"\s*([+-]|$)", masked[end + 1 :]):
        raise DataError(_ONE.format("the formula interacts it with another term"))
    endogenous = formula[start + 1 : tilde]
    terms = [term for term in parse(endogenous)[1] if term]
    if len(terms) != 1:
        raise DataError(_ONE.format(f"the formula has {len(terms)}: {endogenous.strip()!r}"))
    if terms[0] in parse(f"{formula[:start]} 1 {formula[end + 1 :]}")[1]:
        raise DataError(f"{endogenous.strip()!r} is both endogenous and exogenous in the formula.")
    return (
        formula[:start] + endogenous + formula[end + 1 :],
        ":".join(terms[0]),
        formula[tilde + 1 : end],
    )


class IVZQR(QuantileModel):
    """Instrumental-variable quantile regression, at a given or the most probable quantile.

    The effect is the one that leaves the instruments no coefficient in a quantile regression
    of the rest of the response. Several instruments are combined into the least-squares
    prediction of the endogenous regressor. See `ivzqr` for the formula interface.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The exogenous regressors. No intercept is added.
    endogenous : array_like
        The one endogenous regressor. It is the last column of the design.
    instruments : array_like
        One or more excluded instruments.
    weights, missing
        As for `ParametricMode`.

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import IVZQR
    >>> z, u, v = np.random.default_rng(0).normal(size=(3, 5000))
    >>> d = z + u + v
    >>> print(IVZQR(2 * d + u, np.ones(5000), d, z).fit(tau=0.5).params[1].round(1))
    2.0
    """

    _results = IVZQRResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        endogenous: Any = None,
        instruments: Any = None,
        *,
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        options = {"weights": weights}
        if isinstance(endog, FormulaInput):
            if endogenous is not None or instruments is not None:
                raise DataError("With a formula, write the instruments as in 'y ~ x + [d ~ z]'.")
            layout, sample = self._read_formula(endog, missing, options)
        elif endogenous is None or instruments is None:
            raise DataError("IVZQR needs the endogenous regressor and its instruments.")
        else:
            matrices = {"endogenous": endogenous, "instruments": instruments}
            layout, sample = read_input(endog, exog, missing, options, matrices)
            self._join_endogenous(layout, sample)
        exogenous = [n for j, n in enumerate(layout.names["exog"]) if j != self._position]
        layout.names["first stage"] = exogenous + layout.names.pop("instruments")
        blocks = [np.delete(sample.exog, self._position, axis=1), sample.arrays.pop("instruments")]
        sample.arrays["first stage"] = np.column_stack(blocks)
        check_sample(layout, sample)
        self._adopt_quantile(layout, sample)
        self._instrumented(slice(None), sample.weights)

    def _read_formula(
        self, source: FormulaInput, missing: str, options: dict[str, Any]
    ) -> tuple[Layout, Sample]:
        structural, term, right = _split_formula(source.formula)
        inner = dataclasses.replace(source, formula=structural)
        layout, sample = read_input(inner, None, missing, options, {"instruments": right})
        layout.formula, design = source.formula, layout.designs["exog"]
        names, span = layout.names["exog"], design.slices[term]
        if span.stop - span.start != 1:
            raise DataError(_ONE.format(f"{term!r} has the columns {listing(names[span])}"))
        own = {
            column
            for code in term.split(":")
            if code in design.factors
            for column in design.factors[code].columns
        }
        for other in (t for t in design.terms if ":".join(t) != term):
            if own and own <= {c for code in other for c in design.factors[code].columns}:
                raise DataError(_ONE.format(f"the term {':'.join(other)!r} also depends on it"))
        self._position = span.start
        names[span.start] = names[span.start].removesuffix("[T.True]")
        used = [j for j, name in enumerate(layout.names["instruments"]) if name != "Intercept"]
        if not used:
            raise DataError("The brackets name no instrument; write them as in [d ~ z].")
        sample.arrays["instruments"] = sample.arrays["instruments"][:, used]
        layout.names["instruments"] = [layout.names["instruments"][j] for j in used]
        del layout.designs["instruments"]
        return layout, sample

    def _join_endogenous(self, layout: Layout, sample: Sample) -> None:
        names = layout.names.pop("endogenous")
        if len(names) != 1:
            raise DataError(_ONE.format(f"endogenous has {len(names)} columns"))
        self._position = sample.exog.shape[1]
        layout.names["exog"] += ["d"] if names == ["e1"] else names
        sample.arrays["exog"] = np.column_stack([sample.exog, sample.arrays.pop("endogenous")])

    @property
    def _endogenous_name(self) -> str:
        return self._layout.names["exog"][self._position]

    def _instrumented(self, rows: Any, weights: Array | None) -> tuple[Array, Array]:
        """The exogenous columns and the predicted endogenous one, whitened, and the whitener."""
        k, names = self._k_exog, self._layout.names["first stage"]
        d, every = self.exog[rows, self._position], self._sample.arrays["first stage"][rows]
        check_rows(len(d), len(names))
        transform = whitener(every, weights, names)
        whitened = rotate(every, transform)
        loadings = cross(whitened, weights, d)[k - 1 :] / len(d)
        size = np.linalg.norm(loadings)
        if size <= 1e-10 * np.abs(d).max():
            raise DataError(
                f"The instruments {listing(names[k - 1 :])} are unrelated to "
                f"{self._endogenous_name!r} given the other regressors, so they identify nothing."
            )
        combine = np.eye(len(names), k)
        combine[k - 1 :, -1] = loadings / size
        return rotate(whitened, combine), transform[: k - 1, : k - 1]

    def _estimator(self, rows: Any = slice(None), weights: Array | None = None) -> Estimator:
        weights = self.weights if weights is None else weights
        y, x, j = self.endog[rows], self.exog[rows], self._position
        check_varies(y.min(), y.max(), self._layout.response)
        transform = whitener(x, weights, self._layout.names["exog"])
        instruments, exogenous = self._instrumented(rows, weights)
        regressors, inversion = rotate(x, transform), Inversion(y, x[:, j], instruments, weights)

        def estimate(target: float | tuple[float, float]) -> Estimate:
            tau, roots = (
                inversion.most_probable(*target) if isinstance(target, tuple) else (target, 1)
            )
            effect, exists = inversion.effect(tau)
            vertex = inversion.solve(effect, tau)
            beta = np.insert(exogenous @ vertex.coef[:-1], j, effect)
            resid = residuals(y, x, beta)
            # At the root one more row is on the fit, up to the root's own tolerance.
            resid[np.abs(resid) < 1e-8 * inversion.unit * np.abs(x[:, j]).mean()] = 0
            resid[vertex.basis] *= not exists
            notes: tuple[str, ...] = ()
            if roots > 1:
                notes = (f"The tau score has {roots} roots; this one has the least scaled loss.",)
            return Estimate(
                tau, beta, resid, instruments, regressors, transform, converged=exists, notes=notes
            )

        return estimate

    def _least_squares(self) -> tuple[Array, Equations]:
        instruments = self._instrumented(slice(None), self.weights)[0]
        return mean_regression(self.endog, self.exog, instruments, self.weights)


def ivzqr(formula: str, data: Any, **options: Any) -> IVZQR:
    """The most probable quantile with an instrumented regressor, from a formula.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + [d ~ z1 + z2]"``, where ``d`` is endogenous.
    data : DataFrame
        A pandas or polars frame.
    **options
        ``weights`` (a column name or array) and ``subset``.

    Returns
    -------
    IVZQR

    Examples
    --------
    >>> import numpy as np
    >>> from modereg import ivzqr
    >>> z, u, v = np.random.default_rng(0).normal(size=(3, 5000))
    >>> data = {"y": 2 * (z + u + v) + u, "d": z + u + v, "z": z}
    >>> print(ivzqr("y ~ [d ~ z]", data).fit().params["d"].round(1))
    2.0
    """
    return IVZQR._for_caller(formula, data, **options)
