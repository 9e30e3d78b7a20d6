"""What every model must do."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModel

from .cases import assert_same, cases


@cases()
def test_is_a_statsmodels_model(case, data):
    model = case.model(data)
    assert type(model) is case.cls
    assert isinstance(model, GenericLikelihoodModel if case.likelihood else LikelihoodModel)


@cases()
def test_fit_is_silent_repeatable_and_leaves_global_state(case, data, fitted, capsys):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    result = case.cls.from_formula(case.formula(), data, **case.options).fit(**case.fit_options)
    pd.testing.assert_series_equal(result.params, fitted.params)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert capsys.readouterr() == ("", "")


@cases()
def test_arrays_give_the_formulas_result(case, complete):
    data = complete
    expected = case.fit(data, "v + x")
    frames = [data[case.response], data.assign(const=1.0)[["const", "v", "x"]]]
    frames += [data[name] for name in case.arrays]
    labelled = case.cls(*frames, **case.options).fit(**case.fit_options)
    plain = case.cls(*(f.to_numpy() for f in frames), **case.options).fit(**case.fit_options)
    assert list(labelled.params.index[:3]) == ["const", "v", "x"]
    assert isinstance(plain.params, np.ndarray) and isinstance(plain.resid, np.ndarray)
    assert_same(labelled, expected)
    assert_same(plain, expected)
    np.testing.assert_allclose(plain.predict(plain.model.exog[:3]), plain.fittedvalues[:3])
    frames[1] = frames[1].mask(data["x"] > 2, axis=0)
    with pytest.raises(ValueError, match="missing values.*'v'"):
        case.cls(*frames, **case.options)
    assert case.cls(*frames, **case.options, missing="drop").nobs == (data["x"] <= 2).sum()


@cases()
def test_formulas_find_the_callers_names(case, data, fitted):
    def double(values):
        return 2 * values

    half = 0.5  # noqa: F841
    formula = case.formula("g + double(v * half) + np.negative(-x)")
    assert_same(case.function(formula, data, **case.options).fit(**case.fit_options), fitted)
    assert case.cls.from_formula(formula, data, **case.options).nobs == len(data.dropna())


@cases(frequentist=True)
def test_rescaling_weights_changes_nothing(case, data, fitted):
    weighted = case.fit(data, model={"weights": "w"})
    assert_same(case.fit(data, model={"weights": data["w"].to_numpy() * 1e6}), weighted)
    assert_same(case.fit(data, model={"weights": np.full(len(data), 7)}), fitted)
    assert not np.allclose(weighted.params, fitted.params)


@cases(frequentist=True)
def test_bad_weights_are_named(case, data):
    with pytest.raises(ValueError, match="weights 'v' are negative"):
        case.model(data, weights="v")
    with pytest.raises(ValueError, match="weights has shape"):
        case.model(data, weights=np.ones(5))


@cases(frequentist=True)
def test_per_row_options_stay_aligned_when_rows_drop(case, data):
    holed = data.copy()
    holed.loc[3:9, "x"] = holed.loc[20:22, "w"] = holed.loc[5, "school"] = np.nan

    def fit(frame, pick):
        options = {"cov_type": "cluster", "cov_kwds": {"groups": pick("school")}}
        return case.fit(frame, model={"weights": pick("w")}, **options)

    expected = fit(holed.dropna(), str)
    assert_same(fit(holed, str), expected)
    assert_same(fit(holed, lambda name: holed[name].to_numpy()), expected)
    assert_same(fit(holed, lambda name: holed[name].iloc[::-1]), expected)
    assert expected.resid.index.equals(holed.dropna().index)


@cases(likelihood=True)
def test_likelihood_methods_take_params(case, fitted):
    model, params = fitted.model, fitted.params
    assert model.loglike(params) == pytest.approx(fitted.llf, rel=1e-12)
    assert model.loglikeobs(params).sum() == pytest.approx(fitted.llf, rel=1e-12)
    np.testing.assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), atol=1e-7)
    assert model.hessian(params).shape == (len(params), len(params))
    assert fitted.aic == pytest.approx(-2 * fitted.llf + 2 * len(params))
    assert fitted.bic == pytest.approx(-2 * fitted.llf + np.log(fitted.nobs) * len(params))


@cases(likelihood=False)
def test_no_likelihood_is_invented(case, fitted):
    for name in ("llf", "aic", "bic"):
        with pytest.raises(NotImplementedError, match="likelihood"):
            getattr(fitted, name)
    for name in ("loglike", "score", "hessian", "information"):
        with pytest.raises(NotImplementedError, match="likelihood"):
            getattr(fitted.model, name)(fitted.params)


@cases(frequentist=True)
def test_rows_of_weight_zero_are_dropped(case, data):
    assert case.model(data, weights="k").nobs == (data.dropna()["k"] > 0).sum()
