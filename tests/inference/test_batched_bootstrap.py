"""A bootstrap that fits its samples together gives the draws of one that fits each alone."""

import numpy as np
import pandas as pd
import pytest

import modereg as mr
from modereg.inference import _bootstrap, _covariance

pytestmark = pytest.mark.filterwarnings("ignore::modereg.InferenceWarning")


def sample(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("abc"), n)})
    return data.assign(
        y=np.exp(0.3 * data["x"]) * rng.gamma(5, size=n),
        w=rng.uniform(0.5, 2, n),
        rare=np.arange(n) < 2,
        firm=np.arange(n) % 30,
    )


@pytest.mark.parametrize("model", ["zqr", "gammamode"])
@pytest.mark.parametrize(
    ("formula", "n", "options", "groups"),
    [
        ("y ~ x", 60, {}, {}),
        ("y ~ x + g", 1500, {"weights": "w", "offset": "x"}, {}),
        ("np.ceil(y) ~ g", 400, {}, {}),  # Ties, and many best fits.
        ("y ~ g", 60, {}, {"groups": "firm"}),
        ("y ~ x + rare", 60, {}, {}),  # One sample in eight loses the level.
    ],
)
def test_the_draws_are_the_same(monkeypatch, model, formula, n, options, groups):
    alone = []

    def fit(together):
        def bootstrap(refit, refit_batch, *rest):
            def counted(*drawn):
                alone.append(together)
                return refit(*drawn)

            return _bootstrap.bootstrap(counted, refit_batch if together else None, *rest)

        monkeypatch.setattr(_covariance, "bootstrap", bootstrap)
        built = getattr(mr, model)(formula, sample(n), **options)
        errors = {"cov_type": "bootstrap", "cov_kwds": {"nrep": 30, "seed": 0} | groups}
        return built.fit(0.5, **errors) if model == "zqr" else built.fit(**errors)

    monkeypatch.setattr(_bootstrap, "CELLS", 11 * n)  # Three batches.
    np.testing.assert_allclose(fit(True).cov_params(), fit(False).cov_params(), 1e-6, 1e-12)
    assert sum(alone) < 15
