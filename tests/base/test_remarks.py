"""What a fit warns of is also in its summary, whatever is made of the fit."""

import pickle

import numpy as np
import pytest

import modereg as mr
from tests.contract.cases import CASES, make_data

DATA = make_data()
FEW = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(400) % 2}}


def text(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize("name", ["gamma", "binaryqr"])
def test_the_lasso_keeps_the_warnings_of_its_refit(name):
    with pytest.warns(mr.InferenceWarning) as caught:
        result = CASES[name].model(DATA, "v + x").fit_regularized("bic", **FEW)
    (warning,) = caught
    assert str(warning.message).startswith("There are 2 clusters for")
    assert warning.filename == __file__
    assert f"Warning: {warning.message}" in text(result)


def test_the_lasso_keeps_the_caveat_on_weights():
    model = mr.gammamode("y ~ x", DATA.assign(w=DATA["w"] ** 2), weights="w")
    with pytest.warns(mr.InferenceWarning, match="treat the weights as precisions"):
        result = model.fit_regularized("bic", cov_type="nonrobust")
    assert "treat the weights as precisions" in text(result)


def test_warnings_come_first_and_a_users_own_note_is_printed_and_saved():
    with pytest.warns(mr.ConvergenceWarning, match="did not converge"):
        result = mr.parametricmode("y ~ x", DATA, "weibull", weights=10 + DATA["w"]).fit(
            maxiter=1, cov_type="nonrobust"
        )
    assert not result.converged
    result.notes.insert(0, "Warning signs were counted.")
    for each in (result, pickle.loads(pickle.dumps(result))):
        lines = each.summary().extra_txt.splitlines()
        assert [line[:9] for line in lines] == ["Warning: ", "A one-uni", "Warning s", "Nonrobust"]


@pytest.mark.parametrize(("clusters", "noted"), [(12, True), (29, True), (30, False)])
def test_few_clusters_are_a_note_without_a_warning(clusters, noted):
    groups = {"groups": np.arange(400) % clusters}
    result = mr.gammamode("y ~ x", DATA).fit(cov_type="cluster", cov_kwds=groups)
    assert (f"With only {clusters} clusters" in text(result)) == noted


def test_a_process_says_at_which_quantiles_a_warning_holds():
    model = mr.binaryqr("auto ~ cars + dovtt + divtt + dcost", mr.datasets.load_mode_choice())
    with pytest.warns(mr.ConvergenceWarning, match="tau = 0.9 is not identified"):
        process = model.fit_process([0.5, 0.9])
    assert "Warning: The quantile tau = 0.9" in text(process)
    assert "Converged: not at every tau" in text(process)
    assert text(process).count("Coefficients are measured relative") == 1


def test_the_way_with_fewer_clusters_decides_the_warning():
    with pytest.warns(mr.InferenceWarning, match="3 clusters for 3 parameters"):
        mr.gammamode("y ~ x", DATA).fit(cov_type="cluster", cov_kwds={"groups": ["school", "g"]})


def test_cluster_labels_that_differ_in_case_warn():
    labels = np.where(DATA["x"] > 0, "s", "S") + DATA["school"].astype(str)
    with pytest.warns(mr.DataWarning, match="differ only in case"):
        mr.gammamode("y ~ x", DATA).fit(cov_type="cluster", cov_kwds={"groups": labels})


@pytest.mark.long
def test_the_lasso_has_not_converged_if_its_refit_is_withheld():
    model = mr.binaryqr("auto ~ cars + dovtt + divtt + dcost", mr.datasets.load_mode_choice())
    with pytest.warns(mr.ConvergenceWarning, match="not identified"):
        result = model.fit_regularized(0.0, tau=0.6, method="sms", debias=True)
    assert not result.converged and "No standard errors are given" in text(result)


@pytest.mark.parametrize("cov_kwds", [{"groups": "school"}, {"maxlags": 2}])
def test_a_likelihood_ratio_of_dependent_rows_warns(cov_kwds):
    kind = "cluster" if "groups" in cov_kwds else "HAC"
    full = mr.gammamode("y ~ x + v", DATA).fit(cov_type=kind, cov_kwds=cov_kwds)
    with pytest.warns(mr.InferenceWarning, match="not chi-squared"):
        full.compare_lr_test(mr.gammamode("y ~ x", DATA).fit())


def test_the_lasso_keeps_a_doubt_about_the_search():
    model = mr.binaryqr("auto ~ cars + dovtt + divtt + dcost", mr.datasets.load_mode_choice())
    with pytest.warns(mr.InferenceWarning, match="slightly lower loss"):
        result = model.fit_regularized(0.0, method="sms", debias=True, inference="robust")
    assert "Warning: Another solution has a slightly lower loss" in text(result)


def test_a_kernel_fit_that_rests_on_a_few_rows_gives_no_errors():
    values = np.append([0.0, 0.1], np.arange(1.0, 30))  # Only the first two share a window.
    with pytest.warns(mr.ConvergenceWarning, match="Only 2 observations .* near the fitted mode"):
        result = mr.KernelMode(values, np.ones(31)).fit(0.1)
    assert result.params[0] == pytest.approx(0.05) and np.isnan(result.bse[0])


def test_chains_that_agree_but_are_short_warn(monkeypatch):
    monkeypatch.setattr("modereg.bayes._fit._diagnostics", lambda _: (np.ones(1), np.r_[99.0]))
    with pytest.warns(mr.ConvergenceWarning, match="effective sample size"):
        result = mr.bayesmode("y ~ 1", DATA).fit(draws=200, burn=50)
    assert result.rhat.max() < 1.05 and result.ess.min() < 100


def test_several_fits_in_one_call_say_each_thing_once():
    data = make_data().assign(g=lambda frame: frame["g"].where(frame.index > 2, "A"))
    with pytest.warns(mr.ModeregWarning) as caught:
        mr.compare_families("y ~ g + x", data, ["gamma", "lognormal"])
    assert len({str(one.message) for one in caught}) == len(caught) == 2
    model = mr.zqr("y ~ I(g == 'A')", data)
    for _ in range(2):  # A later call says it again.
        with pytest.warns(mr.InferenceWarning, match="effective sample size") as caught:
            model.fit_process([0.3, 0.5, 0.7])
        assert len(caught) == 1


def test_a_process_plot_does_not_warn_of_the_most_probable_tau():
    model = mr.zqr("np.exp(1.5 * v) ~ x", make_data(800))
    with pytest.warns(mr.ConvergenceWarning, match="on its bound"):
        model.fit()
    legend = model.fit_process([0.25, 0.5]).plot("x").axes[0].get_legend()
    assert "most probable tau" in [text.get_text() for text in legend.texts]
