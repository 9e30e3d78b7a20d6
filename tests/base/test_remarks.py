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
    result = mr.gammamode("y ~ x", DATA, weights="w").fit_regularized("bic", cov_type="nonrobust")
    assert "treat the weights as precisions" in text(result)


def test_warnings_come_first_and_a_users_own_note_is_printed_and_saved():
    with pytest.warns(mr.ConvergenceWarning, match="did not converge"):
        result = mr.parametricmode("y ~ x", DATA, "weibull", weights="w").fit(
            maxiter=1, cov_type="nonrobust"
        )
    assert not result.converged
    result.notes.insert(0, "Warning signs were counted.")
    for each in (result, pickle.loads(pickle.dumps(result))):
        lines = each.summary().extra_txt.splitlines()
        assert [line[:9] for line in lines] == ["Warning: ", "Warning s", "Nonrobust"]


@pytest.mark.parametrize(("clusters", "noted"), [(4, True), (29, True), (30, False)])
def test_few_clusters_are_a_note_without_a_warning(clusters, noted):
    groups = {"groups": np.arange(400) % clusters}
    result = mr.gammamode("y ~ x", DATA).fit(cov_type="cluster", cov_kwds=groups)
    assert (f"With only {clusters} clusters" in text(result)) == noted


def test_a_process_says_at_which_quantiles_a_warning_holds():
    model = mr.binaryqr("auto ~ cars + dovtt + divtt + dcost", mr.datasets.load_mode_choice())
    with pytest.warns(mr.ConvergenceWarning, match="tau = 0.9 is not identified"):
        process = model.fit_process([0.5, 0.9])
    assert "At tau = 0.9: Warning: The quantile" in text(process)
    assert "Converged: not at every tau" in text(process)
    assert text(process).count("Coefficients are in units") == 1
