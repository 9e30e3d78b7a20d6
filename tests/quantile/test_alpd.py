import numpy as np
import pytest
from scipy import integrate, stats

from modereg import alpd


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.8])
def test_matches_the_closed_forms(tau):
    law, x, both = alpd(tau, loc=1, scale=2), np.linspace(-20, 20, 9), tau * (1 - tau)
    np.testing.assert_allclose(law.logpdf(x), np.log(both / 2) - (x - 1) * (tau - (x < 1)) / 2)
    assert law.cdf(1) == pytest.approx(tau)
    np.testing.assert_allclose(law.ppf(law.cdf(x)), x, atol=1e-8)
    assert law.mean() == pytest.approx(1 + 2 * (1 - 2 * tau) / both)
    assert law.var() == pytest.approx(4 * (1 - 2 * both) / both**2)
    assert law.entropy() == pytest.approx(1 + np.log(2 / both))
    assert stats.kstest(law.rvs(2000, random_state=0), law.cdf).pvalue > 0.001


def test_multipliers_give_the_same_density():
    first, second = alpd.to_multipliers(0.3, 2.0)

    def kernel(x):
        return np.exp(-first * abs(x) - second * x)

    total = integrate.quad(kernel, -np.inf, 0)[0] + integrate.quad(kernel, 0, np.inf)[0]
    assert kernel(-1.5) / total == pytest.approx(alpd.pdf(-1.5, 0.3, scale=2))
    assert alpd.from_multipliers(first, second) == pytest.approx((0.3, 2.0))


def test_fit_is_the_best_of_all_order_statistics():
    x = alpd(0.3, 5, 2).rvs(300, random_state=1)
    best = min(
        x, key=lambda m: np.sqrt(np.maximum(x - m, 0).sum()) + np.sqrt(np.maximum(m - x, 0).sum())
    )
    assert alpd.fit(x)[1] == best
    assert alpd.fit(x, floc=best) == pytest.approx(alpd.fit(x))
    assert alpd.fit(x[:299], f0=0.5)[1] == np.median(x[:299])
    assert alpd.fit(x, fscale=2)[2] == 2
