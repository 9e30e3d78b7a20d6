"""The table of marginal effects on the mode."""

from collections import Counter

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from .._errors import listing
from .._typing import Array
from ..base._model import specification_of
from ..base._results import Results, covariance_label
from ..base._summary import build_summary, column_format, inference_header, number
from ..formula._layout import Layout
from ..inference._intervals import Reference, t_ratios
from ..storage._tagged import Tagged
from ._effects import EFFECT_LABELS


class MarginalEffects(Tagged, tag="MarginalEffects"):
    """Effects on the mode, from ``get_margeff``, laid out as in statsmodels.

    Attributes
    ----------
    names : list of str
        The columns of the design, but for the intercept.
    margeff, margeff_se, tvalues, pvalues : ndarray
        The effects, their standard errors and tests.
    margeff_cov : ndarray
        Their covariance.

    Examples
    --------
    >>> from modereg import datasets, gammamode
    >>> effects = gammamode("bmi ~ age + sex", datasets.load_bmi()).fit().get_margeff()
    >>> print(effects.summary_frame().loc["sex[T.male]", "dy/dx"].round(2))
    -0.86
    """

    _one_format = False  # Effects of format 1 keep the summary that they had.

    def __init__(
        self,
        results: Results,
        names: list[str],
        effects: Array,
        cov: Array,
        method: str,
        at: str,
    ) -> None:
        self.results = results
        self.names = names
        self.margeff = effects
        self.margeff_cov = cov
        self.margeff_se = np.sqrt(np.diag(cov))
        self.tvalues = t_ratios(effects, self.margeff_se)
        self.pvalues = self._reference.pvalues(self.tvalues)
        self._method = method
        self._at = at
        self._one_format = True

    @property
    def _reference(self) -> Reference:
        return Reference(self.results.use_t, self.results.df_resid_inference)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The ``1 - alpha`` interval of each effect, as two columns."""
        return self._reference.intervals(self.margeff, self.margeff_se, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, errors, tests and intervals as a frame."""
        table = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, *self.conf_int(alpha).T]
        columns = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."]
        return pd.DataFrame(
            dict(zip([EFFECT_LABELS[self._method], *columns], table)), index=self.names
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The same as a statsmodels summary."""
        layout = specification_of(self.results.model).layout
        rows = [["", EFFECT_LABELS[self._method], *inference_header(self.results.use_t, alpha)]]
        shown = column_format(self.margeff, self.margeff_se) if self._one_format else number
        for name, (value, error, z, p, *ends) in self.summary_frame(alpha).iterrows():
            test = [f"{z:.3f}", f"{p:.3f}"] if error else ["", ""]
            rows.append([name, shown(value), shown(error), *test, *map(shown, ends)])
        facts = [("Dep. Variable", layout.response), ("Method", self._method), ("At", self._at)]
        facts.append(("Covariance Type", covariance_label(self.results)))
        notes = []
        if shared := _in_several_terms(layout):
            notes.append(
                f"{listing(shared)} is in several terms. Each row moves one column and holds "
                "the others, so none is the whole effect; average_effects() gives that."
            )
        return build_summary("Marginal Effects on the Mode", facts, [rows], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _in_several_terms(layout: Layout) -> list[str]:
    if not layout.designs:
        return []
    design = layout.designs["exog"]
    uses = Counter(variable for term in design.terms for variable in design.variables(term))
    return [variable for variable, count in uses.items() if count > 1]
