"""The optimisers, against SciPy, scikit-learn, closed forms and exhaustive search."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.linear_model import Lasso
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from modereg.optimize._lasso import LassoPath, LassoProblem, cross_validate, maximize_penalized
from modereg.optimize._newton import ascent_step, maximize
from modereg.optimize._peaks import IndexProblem, anneal, newton_ascent, search
from modereg.optimize._steps import search_steps


def rosenbrock(x):
    return -optimize.rosen(x), -optimize.rosen_der(x), -optimize.rosen_hess(x)


def test_newton_crosses_a_region_that_is_not_concave():
    found = maximize(rosenbrock, np.array([-1.2, 2.0, 0.5]))
    assert found.converged and found.params == pytest.approx(1, abs=1e-9)


def test_newton_keeps_to_its_limits():
    limits = (np.array([-2, 0.5]), np.array([0.5, 2]))
    expected = optimize.minimize(
        optimize.rosen, [0.4, 1], jac=optimize.rosen_der, bounds=np.transpose(limits), tol=1e-14
    )
    found = maximize(rosenbrock, np.array([0.4, 1.0]), limits=limits)
    assert found.converged and found.params == pytest.approx(expected.x, abs=1e-7)


def test_a_maximum_at_infinity_is_no_convergence():
    def objective(x):
        return -np.exp(-x[0]), np.exp(-x), -np.exp(-x)[None]

    assert not maximize(objective, np.zeros(1), maxiter=60).converged


def test_a_step_goes_uphill_at_a_saddle():
    step, concave = ascent_step(np.ones(2), np.diag([-2.0, 4.0]))
    assert step == pytest.approx([0.5, 0.25]) and not concave


@pytest.fixture
def regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 5)) + 0.5 * rng.normal(size=(200, 1))
    y = x @ [2, -1, 0.2, 0, 0] + rng.normal(size=200)

    def objective(rows):
        def at(b):
            resid = y[rows] - x[rows] @ b
            n = len(resid)
            return -resid @ resid / (2 * n), resid @ x[rows] / n, -x[rows].T @ x[rows] / n

        return at

    start = np.linalg.lstsq(x, y, rcond=None)[0]
    every = np.ones(5, dtype=bool)
    parts = (start, np.eye(5), np.zeros(5), True, every, every)
    return x, y, LassoProblem(objective, lambda b, rows: (y - x @ b)[rows] ** 2, float, *parts)


def adaptive_lasso(x, y, alpha):
    sizes = np.abs(np.linalg.lstsq(x, y, rcond=None)[0])
    return (
        Lasso(alpha, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(x * sizes, y).coef_ * sizes
    )


def test_a_penalised_maximum_is_scikit_learns(regression):
    x, y, problem = regression
    found = maximize_penalized(
        problem.objective(slice(None)), np.eye(5), np.full(5, 0.2), problem.start
    )
    expected = Lasso(0.2, fit_intercept=False, tol=1e-13).fit(x, y).coef_
    assert found.params == pytest.approx(expected, abs=1e-8)
    assert ((found.params == 0) == (expected == 0)).all() and (expected == 0).any()


def test_the_adaptive_path_and_its_cross_validation(regression):
    x, y, problem = regression
    path = LassoPath(problem, slice(None))
    alphas = path.grid(200)[::10]
    for alpha, fit in zip(alphas, path.follow(alphas)):
        assert fit.params == pytest.approx(adaptive_lasso(x, y, alpha), abs=1e-7)
    assert (
        not adaptive_lasso(x, y, alphas[0]).any() and adaptive_lasso(x, y, 0.99 * alphas[0]).any()
    )

    folds = np.arange(200) % 4
    losses = [
        [np.mean((y[held] - x[held] @ adaptive_lasso(x[~held], y[~held], a)) ** 2) for a in alphas]
        for held in folds == np.arange(4)[:, None]
    ]
    mean, error = cross_validate(problem, alphas, folds, np.ones(200), False)
    np.testing.assert_allclose([mean, error], [np.mean(losses, 0), stats.sem(losses)], rtol=1e-6)


def gaussian(z, _):
    value = stats.norm.pdf(np.clip(z, -30, 30))
    return value, -z * value, (z * z - 1) * value


def bumps(rows, columns, seed=0):
    """The density of the residuals at zero. Two thirds of the rows lie near one plane."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    y = np.where(rng.random(rows) < 2 / 3, 1 + x[:, 1], -2) + 0.5 * rng.normal(size=rows)
    return IndexProblem(gaussian, x, -y, y, np.full(rows, 1 / rows))


@pytest.mark.parametrize(("shape", "count"), [((300, 3), 1), ((300, 3), 5), ((8000, 20), 1)])
def test_a_smoothed_criterions_derivatives(shape, count):
    problem = bumps(*shape)
    points = np.random.default_rng(1).normal(0, 0.1, (count, shape[1]))
    values, gradients, hessians = problem.evaluate(points, 0.7)

    def value(point):
        return stats.norm.pdf((problem.x @ point + problem.offset) / 0.7).mean()

    assert values[-1] == pytest.approx(value(points[-1]))
    np.testing.assert_allclose(
        gradients[-1], approx_fprime(points[-1], value, centered=True), atol=1e-8
    )
    np.testing.assert_allclose(hessians[-1], approx_hess(points[-1], value), atol=1e-6)
    np.testing.assert_allclose(problem.scores(points[-1], 0.7, slice(None)).sum(0), gradients[-1])


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_maximum_of_a_fine_grid(seed):
    problem = bumps(150, 2, seed)
    grid = np.array(list(itertools.product(np.arange(-3, 3, 0.05), repeat=2)))
    best = grid[(problem.at(grid, 0.2)[0] @ problem.weights).argmax()]
    expected = optimize.minimize(lambda b: -problem.at(b, 0.2)[0].mean(), best, tol=1e-12).x
    start = np.array([[-2.0, 0.0]])
    assert newton_ascent(problem, start, 0.2).points[0, 0] < -1  # A local maximum.
    assert search(problem, start, 0.2, 2.0).points[0] == pytest.approx(expected, abs=1e-5)


def test_annealing_ends_near_a_maximum():
    problem = bumps(8000, 20)
    start = np.eye(1, 20) + np.eye(1, 20, 1) + 0.1
    expected = newton_ascent(problem, start, 0.5).points[0]
    assert np.abs(anneal(problem, start, 0.5, 60)[0] - expected).max() < 0.02


def test_the_step_search_reaches_the_best_cell_of_the_arrangement():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(40), rng.normal(size=40)])
    offset = rng.normal(size=40)
    gains = np.sign(offset + x @ [0.3, -1] + rng.normal(size=40))
    # Every cell has a corner at which two rows are on the boundary.
    corners = [
        np.linalg.solve(x[pair], np.array(sides) - offset[pair])
        for pair in map(list, itertools.combinations(range(40), 2))
        for sides in itertools.product([-1e-9, 1e-9], repeat=2)
    ]
    best = ((np.array(corners) @ x.T + offset >= 0) @ gains).max()
    point, value = search_steps(x, offset, gains, np.zeros(2), 0.5, 5.0)
    assert value == best == gains @ (offset + x @ point >= 0)
