"""Every covariance type, on every model that has them."""

import numpy as np
import pytest

from .cases import cases

pytestmark = cases(frequentist=True)


def test_types_agree_where_they_must(case, data, fitted):
    assert fitted.cov_type == "HC0"
    factor = np.sqrt(fitted.nobs / fitted.df_resid)
    singletons = {"groups": np.arange(len(data))}
    for cov_type, cov_kwds, ratio in [
        ("HC1", None, factor),
        ("cluster", singletons, factor),
        ("cluster", singletons | {"use_correction": False}, 1),
        ("HAC", {"maxlags": 0}, 1),
    ]:
        result = case.fit(data, cov_type=cov_type, cov_kwds=cov_kwds)
        np.testing.assert_allclose(result.bse, fitted.bse * ratio, rtol=1e-8)
        assert cov_type in str(result.summary())


def test_dependence_between_rows_widens_the_errors(case, data):
    doubled = data.loc[data.index.repeat(2)]
    plain = case.fit(doubled)
    options = {"groups": doubled.index.to_numpy(), "use_correction": False}
    clustered = case.fit(doubled, cov_type="cluster", cov_kwds=options)
    np.testing.assert_allclose(clustered.bse, plain.bse * np.sqrt(2), rtol=1e-8)
    assert case.fit(doubled, cov_type="HAC", cov_kwds={"maxlags": 3}).bse["v"] > plain.bse["v"]


@pytest.mark.long
def test_bootstrap_is_seeded_and_near_the_sandwich(case, data):
    def errors(seed, **options):
        return case.fit(data, cov_type="bootstrap", cov_kwds=options, seed=seed, **case.fixed).bse

    sandwich = case.fit(data, **case.fixed).bse
    assert 0.5 < errors(1, nrep=30, groups="school")["v"] / sandwich["v"] < 2
    first = errors(1, nrep=3)
    assert first.equals(errors(np.random.default_rng(1), nrep=3))
    assert not first.equals(errors(2, nrep=3))


def test_nonrobust_needs_a_likelihood(case, data):
    if not case.likelihood:
        with pytest.raises(ValueError, match="needs a likelihood"):
            case.fit(data, cov_type="nonrobust")
        return
    result = case.fit(data, cov_type="nonrobust")
    assert result.cov_type == "nonrobust"
    assert (np.linalg.eigvalsh(result.cov_params()) > 0).all()


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "message"),
    [
        ("HC9", None, "cov_type must be one of"),
        ("HC0", {"groups": "school"}, "Unknown cov_kwds"),
        ("cluster", None, "needs cov_kwds"),
        ("cluster", {"groups": np.ones(400)}, "at least two"),
        ("cluster", {"groups": np.r_[np.nan, np.arange(399)]}, "missing in 1 rows"),
        ("HAC", {"maxlags": -1}, "maxlags"),
    ],
)
def test_bad_requests_are_named(case, data, cov_type, cov_kwds, message):
    with pytest.raises(ValueError, match=message):
        case.fit(data, cov_type=cov_type, cov_kwds=cov_kwds)


def test_a_result_cannot_be_changed_through_its_options(case, data):
    options = {"groups": "school"}
    result, expected = (
        case.fit(data, cov_type="cluster", cov_kwds=own) for own in (options, dict(options))
    )
    options["df_correction"] = result.cov_kwds["df_correction"] = False
    np.testing.assert_array_equal(result.conf_int(), expected.conf_int())
