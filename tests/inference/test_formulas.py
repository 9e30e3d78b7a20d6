"""The default errors, computed again in plain NumPy from docs/standard-errors.md."""

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

import modereg as mr


def design(n, rng):
    """An intercept, a regressor with a long tail, and a normal one."""
    return np.column_stack([np.ones(n), rng.lognormal(0, 0.8, n), rng.normal(size=n)])


def sample_quantile(values, share):
    return np.quantile(values, share, method="averaged_inverted_cdf")


def forms(x, matrix):
    return (x @ matrix * x).sum(axis=1)


@pytest.mark.parametrize(("tau", "n"), [(0.1, 400), (0.5, 1500), (0.8, 700)])
def test_a_quantile(tau, n):
    rng = np.random.default_rng(0)
    x = design(n, rng)
    y = x.sum(axis=1) + rng.chisquare(5, n)
    fit = mr.ZQR(y, x).fit(tau)
    assert "adaptive Powell sandwich" in str(fit.summary())
    k = 3
    r = y - x @ fit.params[:k]
    on_fit = np.abs(r) < 1e-9
    r[on_fit] = 0

    z = stats.norm.ppf(tau)
    b = (stats.norm.ppf(0.975) ** 2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)
    share = 2 * min(b, tau, 1 - tau)
    free = r[~on_fit]
    h = sample_quantile(np.abs(free), share)
    ends = sample_quantile(free, np.clip(np.mean(free < 0) + np.array([-1, 1]) * share / 2, 0, 1))
    asymmetry = np.clip(np.ptp(ends) / (2 * h), 1, 1.25)

    def densities(widths):
        kernel = 0.75 / widths * np.maximum(1 - (r / widths) ** 2, 0)
        return kernel * (1 - on_fit * (h / widths) ** 2 / 3)

    def inverse(f):
        return linalg.inv(x.T * f @ x)

    widths = np.full(n, h)
    sparse = forms(x, inverse(densities(widths))) > h / 7.5
    leverage = forms(x, inverse(np.ones(n)))
    factors = 2.214 * np.minimum(1.5, 0.6 / np.sqrt(leverage))
    for _ in range(100):
        bread = inverse(densities(widths))
        errors = np.sqrt(tau * (1 - tau) * forms(x, bread @ x.T @ x @ bread))
        widths = np.where(sparse, np.maximum(h, factors * errors), h)
    bread = inverse(densities(widths) / asymmetry)
    scores = x * (tau - ((r < 0) | (on_fit & (tau <= 0.5))))[:, None]
    expected = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    # The package stops once no width moves by 2%.
    np.testing.assert_allclose(fit.bse[:k], expected, rtol=0.005)


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize(("tau", "length"), [(0.5, 4), (0.25, 3), (0.6, 7)])
def test_a_quantile_in_a_short_panel(tau, length):
    """Clustered on the levels, whose summed scores need no centre."""
    rng = np.random.default_rng(0)
    levels, n = 100, 100 * length
    x = rng.normal(size=(levels, length, 2))
    y = x.sum(axis=2) + rng.normal(size=(levels, 1)) + rng.chisquare(5, (levels, length))
    firm = np.arange(n) // length
    data = {"y": y.ravel(), "a": x[..., 0].ravel(), "b": x[..., 1].ravel(), "firm": firm}
    fit = mr.zqr("y ~ a + b | firm", data).fit(tau, cov_type="cluster", cov_kwds={"groups": "firm"})
    assert "concentrated rank scores" in str(fit.summary())
    r = np.reshape(fit.resid, y.shape).round(10)
    on_fit = r == 0

    def by_level(values):
        return values.sum(axis=1, keepdims=True)

    columns = np.column_stack([x.reshape(n, 2), np.eye(levels)[firm]])
    dual = optimize.linprog(-y.ravel(), A_eq=columns.T, b_eq=0 * columns[0], bounds=(tau - 1, tau))
    d = dual.x.reshape(y.shape)

    z = stats.norm.ppf(tau)
    b = (stats.norm.ppf(0.975) ** 2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)
    h = sample_quantile(np.abs(r[~on_fit]), 2 * b)
    kernel = 0.75 / h * np.maximum(1 - (r / h) ** 2, 0)
    anchors = by_level(on_fit)
    jumps = np.where(on_fit, (1 - 1 / anchors) / 2, np.abs(d - by_level(d * on_fit) / anchors))
    total = by_level(kernel)
    degrees = np.maximum(total - by_level(kernel**2) / total, 1e-12)
    f = kernel * 2 * by_level(kernel * jumps) / degrees
    centred = x - by_level(x * kernel[..., None]) / total[..., None]
    bread = linalg.inv(np.einsum("it,itj,itk->jk", f, centred, centred))
    sums = np.einsum("it,itj->ij", d, x)
    factor = levels / (levels - 1) * (n - 1) / (n - levels - 3) * (n - levels) / n
    expected = np.sqrt(np.diag(bread @ sums.T @ sums @ bread) * factor)
    np.testing.assert_allclose(fit.bse[:2], expected, rtol=1e-5)


@pytest.mark.parametrize("n", [300, 3000])
def test_a_kernel_mode(n):
    rng = np.random.default_rng(0)
    x = design(n, rng)
    y = x.sum(axis=1) + rng.chisquare(12, n)
    fit = mr.KernelMode(y, x).fit()
    assert "bias-corrected sandwich" in str(fit.summary())
    x = x @ (to_user := linalg.inv(linalg.sqrtm(x.T @ x / n)))

    def corrected_at(g):
        def loss(b):
            return -stats.norm.pdf((y - x @ b) / g).sum()

        start = linalg.solve(to_user, fit.params)
        pilot = optimize.minimize(loss, start, tol=1e-10, jac="3-point").x
        z = (y - x @ pilot) / g
        curvature = (1 - z**2) * stats.norm.pdf(z) / g**2
        fourth = x * (z * (5 - z**2) * stats.norm.pdf(z) / (2 * g))[:, None]
        return pilot + linalg.solve(x.T * curvature @ x, fourth.sum(axis=0)), curvature, fourth

    r = y - x @ corrected_at(fit.bandwidth)[0]
    ratio = stats.hmean([np.median(-r[r < 0]), np.median(r[r > 0])]) / stats.median_abs_deviation(r)
    assert ratio < 1
    corrected, curvature, fourth = corrected_at(fit.bandwidth * ratio)
    np.testing.assert_allclose(fit.params_corrected, to_user @ corrected, rtol=1e-5)

    hessian = x.T * curvature @ x
    leverage = np.maximum(curvature * forms(x, linalg.inv(hessian)), 0)
    scores = fourth / (1 - np.minimum(leverage, 0.9))[:, None]
    distance = (x**2).sum(axis=1)
    pull = 2.75 * leverage * np.maximum(1 - 6 * sample_quantile(distance, 0.5) / distance, 0)
    shares, v = linalg.eigh(x.T * (curvature * pull / (1 + pull)) @ x, hessian)
    bread = v / (1 - np.minimum(shares, 0.9)) @ v.T
    variances, axes = linalg.eigh(bread @ scores.T @ scores @ bread)
    along = (x @ axes) ** 2
    caps = (y - x @ corrected) ** 2 @ along / (along**2).sum(axis=0)
    cov = to_user @ (axes * np.minimum(variances, caps)) @ axes.T @ to_user
    np.testing.assert_allclose(fit.bse, np.sqrt(np.diag(cov)), rtol=1e-5)


@pytest.mark.parametrize(("tau", "n"), [(0.5, 600), (0.3, 4000)])
def test_a_binary_quantile(tau, n):
    rng = np.random.default_rng(0)
    x = design(n, rng)
    y = (x @ [-1, 0.7, 1] + (rng.chisquare(8, n) - 7) / 4 > 0) * 1.0
    fit = mr.BinaryQR(y, x).fit(tau, inference="robust")
    assert "corrected smoothed score" in str(fit.summary())

    weights = np.ones(n)
    pilot = np.zeros(3)
    for _ in range(4):

        def firth(gamma, weights=weights):
            p = special.expit(special.logit(1 - tau) + x @ gamma)
            information = x.T * (weights * p * (1 - p)) @ x
            leverage = weights * p * (1 - p) * forms(x, linalg.inv(information))
            return (weights * (y - p) + leverage * (0.5 - p)) @ x, information

        pilot = optimize.root(lambda gamma: firth(gamma)[0], pilot).x
        information = firth(pilot)[1]
        weights = np.exp(-((x @ pilot / (5 * n ** (-1 / 7))) ** 2) / 2)

    free = linalg.null_space((information @ pilot)[None])
    u = x @ free
    h = 1.5 * n ** (-1 / 7)
    labels = y - 1 + tau

    def loss(t):
        return -labels @ special.ndtr((x @ pilot + u @ t) / h)

    t = optimize.minimize(loss, np.zeros(2), tol=1e-10, jac="3-point").x
    z = (x @ pilot + u @ t) / h
    bread = linalg.inv(u.T * (labels * z * stats.norm.pdf(z) / h**2) @ u)
    scores = u * (labels * (3 - z**2) * stats.norm.pdf(z) / (2 * h))[:, None]
    t = t + bread @ scores.sum(axis=0)
    near = np.exp(-((x @ pilot) ** 2) / 2).sum() / 3
    cov = bread @ scores.T @ scores @ bread + 0.2 * min(100 / near, 1) * np.outer(t, t)
    cov = free @ cov @ free.T
    b = pilot + free @ t
    np.testing.assert_allclose(fit.params_corrected, b / b[2], rtol=1e-4)

    critical = stats.norm.ppf(0.975)
    for j in (0, 1):
        gradient = (np.eye(3)[j] - b[j] / b[2] * np.eye(3)[2]) / b[2]
        assert fit.bse[j] == pytest.approx(np.sqrt(gradient @ cov @ gradient), rel=1e-4)
        for end in fit.conf_int()[j]:  # Fieller's.
            contrast = np.eye(3)[j] - end * np.eye(3)[2]
            statistic = abs(contrast @ b) / np.sqrt(contrast @ cov @ contrast)
            assert statistic == pytest.approx(critical, rel=1e-4)
