"""Messages that concern several fits or parameters are given once, and say which."""

import numpy as np
import pytest

import modereg as mr
from tests.contract.cases import make_data


@pytest.mark.filterwarnings("default::modereg.ModeregWarning")
def test_a_process_gives_one_warning_for_each_subject():
    model = mr.binaryqr("auto ~ cars + dovtt + divtt + dcost", mr.datasets.load_mode_choice())
    with pytest.warns(mr.ModeregWarning) as caught:
        process = model.fit_process(np.arange(1, 20) / 20, inference="robust")
    warned = {tau for tau, fit in process.results.items() if any("Warning" in n for n in fit.notes)}
    listed = " ".join(str(own.message).partition(":")[0] for own in caught)
    assert len(caught) <= 4 < len(warned) and all(f" {tau:g}" in listed for tau in warned)
    assert str(process.summary()).count("Warning:") == len(caught)


def test_a_warning_of_compare_families_names_its_families():
    data = make_data().assign(y=lambda d: d["y"].clip(upper=14.5))
    with pytest.warns(mr.ModeregWarning) as caught:
        mr.compare_families("y ~ x", data, ["gamma", "lognormal"])
    (heap,) = (str(own.message) for own in caught if "14.5" in str(own.message))
    assert heap.startswith("For 'gamma', 'lognormal': ")


def test_shape_parameters_at_their_limits_share_one_note():
    y = np.random.default_rng(0).uniform(5, 10, 400)
    fit = mr.parametricmode("y ~ 1", {"y": y}, "flexible").fit()
    at_limit = fit.bse.index[fit.bse == 0]
    (note,) = (note for note in fit.notes if "limit" in note)
    assert len(at_limit) > 1 and all(name in note for name in at_limit)


@pytest.mark.filterwarnings("ignore::modereg.ModeregWarning")
def test_a_bayesian_summary_shows_each_prior_and_its_scale():
    model = mr.bayesmode("y ~ x", make_data(), "parametric", {"x": (0.1, 2)}, family="gengamma")
    table = model.fit(20, 20).summary().tables[2].data
    rows = {row[0]: row[1:] for row in table}
    assert rows["x"] == ["Normal(mean 0.1, sd 2)", "log of the mode of y"]
    assert rows["power"][0] == "Uniform[-50, 50]" and "sd 5" in rows["log_phi"][0]
