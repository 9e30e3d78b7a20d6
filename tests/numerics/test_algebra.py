"""Products, absorbed effects and weighted statistics, against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import linalg, stats

import modereg as mr
from modereg.numerics import _designs, _linalg, _statistics
from modereg.numerics._designs import DenseDesign, GroupedDesign, StackedDesign
from modereg.numerics._effects import Effects, find_dummies, without_singletons


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("rows", "columns", "filled"), [(9000, 3, 1), (300, 40, 1), (900, 210, 0.02)]
)
def test_products_on_each_route(rows, columns, filled, rng):
    x = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < filled)
    weights = rng.random(rows)
    matrix = rng.normal(size=(columns, columns))
    gram = x.T * weights @ x
    np.testing.assert_allclose(_linalg.cross(x, weights), gram, atol=1e-10)
    np.testing.assert_allclose(_linalg.cross(x, -weights), -gram, atol=1e-10)
    np.testing.assert_allclose(_linalg.cross(x, None, weights), weights @ x, atol=1e-10)
    np.testing.assert_allclose(_linalg.rotate(x, matrix), x @ matrix, atol=1e-12)
    np.testing.assert_allclose(
        _linalg.quadratic_forms(x, matrix), (x @ matrix * x).sum(1), atol=1e-10
    )
    triangle = _linalg.triangle(x, weights)
    np.testing.assert_allclose(triangle.T @ triangle, gram, atol=1e-9)


def test_inverses_in_any_units_and_their_refusals(rng):
    x = rng.normal(size=(20, 3))
    units = np.array([1e-9, 1, 1e9])
    scale = np.outer(units, units)
    np.testing.assert_allclose(_linalg.invert(x.T @ x * scale, ""), linalg.inv(x.T @ x) / scale)
    np.testing.assert_allclose(_linalg.solve(x[:3], x[3]), linalg.solve(x[:3], x[3]))
    singular = x[:2].T @ x[:2]
    np.testing.assert_allclose(_linalg.symmetric_power(singular, -1), linalg.pinvh(singular))
    with pytest.raises(mr.FitError, match="The matrix is singular"):
        _linalg.invert(singular, "The matrix")
    with pytest.raises(mr.FitError, match="singular"):
        _linalg.solve(np.ones((2, 2)), np.ones(2))


def factors(rng, kind):
    first = np.arange(240) % 20
    second = rng.integers(0, 4, 240)
    return {
        "one": [first],
        "two": [second, first],
        "two sets": [first, second + 4 * (first >= 10)],
        "age, period and cohort": [first, second, second + first % 3],
    }[kind]


@pytest.mark.parametrize("kind", ["one", "two", "two sets", "age, period and cohort"])
def test_effects_are_least_squares_on_dummies(kind, rng):
    codes = factors(rng, kind)
    dummies = np.hstack([np.eye(levels.max() + 1)[levels] for levels in codes])
    q = rng.uniform(0.5, 2, 240)
    y = rng.normal(size=240)
    effects = Effects(codes)
    assert effects.count == np.linalg.matrix_rank(dummies)
    fitted = dummies @ linalg.lstsq(dummies * q[:, None] ** 0.5, y * q**0.5, cond=1e-10)[0]
    resid, values = effects.partial(y, q)
    np.testing.assert_allclose(y - resid, fitted, atol=1e-10)
    np.testing.assert_allclose(dummies @ np.concatenate(effects.split(values)), fitted, atol=1e-10)
    np.testing.assert_array_equal(effects.dummies().toarray(), effects.free(dummies))
    direction = np.concatenate(effects.null_direction(codes))
    np.testing.assert_allclose(dummies @ direction, 0, atol=1e-10)
    assert (np.abs(direction).max() > 0.01) == (kind != "one")


@pytest.mark.parametrize("kind", ["one", "two"])
def test_both_designs_give_the_dense_formulas(kind, rng):
    effects = Effects(factors(rng, kind))
    xt = rng.normal(size=(2, 240))
    x = np.hstack([xt.T, effects.dummies().toarray()])
    q, squares = rng.uniform(0.5, 2, (2, 240))
    inverse = linalg.inv(x.T * q @ x)
    leverage = (x @ inverse * x).sum(axis=1)
    errors = np.sqrt((x @ inverse @ (x.T * squares @ x) @ inverse * x).sum(axis=1))
    high = np.flatnonzero(leverage > np.median(leverage))
    for design in (DenseDesign(x.T), GroupedDesign(xt, effects)):
        np.testing.assert_allclose(
            design.solver(q)(design.transposed(q)), inverse @ (q @ x), atol=1e-9
        )
        np.testing.assert_array_equal(
            np.flatnonzero(design.has_high_leverage(q, np.median(leverage))), high
        )
        np.testing.assert_allclose(design.fitted_errors(high, squares)(q), errors[high])
    rough = design.solver(q, rough=True)
    np.testing.assert_allclose(rough(design.transposed(q)), inverse @ (q @ x), atol=1e-9)
    stack = np.array([q, 2 * q])
    found = StackedDesign(x).has_high_leverage(stack, np.median(leverage) / [[1], [2]])
    np.testing.assert_array_equal(found, [leverage > np.median(leverage)] * 2)
    found = StackedDesign(x).fitted_errors(high, squares)(stack)
    np.testing.assert_allclose(found, [errors[high], errors[high] / 2])


@pytest.mark.parametrize("rare", [False, True])
def test_slopes_are_left_out_of_fitted_errors_only_where_they_add_nothing(rare, rng, monkeypatch):
    rows = np.arange(20_000)
    xt = np.array([rng.normal(size=len(rows)), rows % 5000 == 0 if rare else np.sin(rows)])
    design = GroupedDesign(xt, Effects([rows // 4]))
    q, squares = rng.uniform(0.5, 2, (2, len(rows)))
    errors = design.fitted_errors(rows, squares)(q)
    monkeypatch.setattr(_designs, "_NEGLIGIBLE", 0)
    exact = design.fitted_errors(rows, squares)(q)
    np.testing.assert_allclose(errors, exact, rtol=0.02)
    assert np.array_equal(errors, exact) == rare


def test_a_large_factor_is_found_among_the_columns(rng):
    codes = np.arange(600) % 60
    x = np.column_stack([np.full(600, 2.0), rng.normal(size=600), np.eye(60)[codes, 1:]])
    found = find_dummies(x, 0)
    effects = rng.normal(size=60)
    np.testing.assert_allclose(
        x @ found.coefficients(x, [3], effects), 3 * x[:, 1] + effects[codes]
    )
    assert find_dummies(x[:, :40], 0) is None


def test_singletons_are_dropped_until_none_is_left():
    codes = [np.array([0, 0, 1, 1, 2]), np.array([0, 0, 0, 1, 1])]
    assert without_singletons(codes).tolist() == [True, True, False, False, False]


def test_weights_act_as_repeated_rows(rng):
    x = rng.normal(size=40)
    weights = rng.integers(1, 4, 40)
    repeated = np.repeat(x, weights)
    shares = np.arange(1, 2 * len(repeated)) / (2 * len(repeated))  # At and between the jumps.
    expected = np.quantile(repeated, shares + 1e-12, method="inverted_cdf") / 2
    expected += np.quantile(repeated, shares - 1e-12, method="inverted_cdf") / 2
    np.testing.assert_allclose(_statistics.quantile(x, shares, weights), expected)
    np.testing.assert_allclose(_statistics.quantile(repeated, shares), expected)
    assert _statistics.mad(x, weights) == pytest.approx(stats.median_abs_deviation(repeated))
    assert _statistics.std(x) == pytest.approx(x.std(ddof=1))
    assert _statistics.effective_rows(3, np.array([1, 1, 2])) == pytest.approx(16 / 6)
    assert _statistics.heap_share(np.append(x, np.zeros(10))) == pytest.approx(0.2)


def test_peaks_of_a_histogram_are_those_of_its_kernel_density():
    bins = np.array([0, 5, 9, 60, 64, 10**9])
    masses = np.array([1.0, 3, 2, 1, 2, 0.5])
    places, heights = _statistics.density_peaks(bins, masses, 6.0, 0.01)
    grid = np.arange(-20, 90, 0.001)
    density = stats.norm.pdf(grid[:, None], bins, 6) @ masses
    second = grid > 35
    expected = [grid[density.argmax()], grid[second][density[second].argmax()], 10**9]
    np.testing.assert_allclose(places, expected, rtol=0, atol=0.02)
    assert heights[1] == pytest.approx(density[second].max() / density.max(), rel=0.01)
