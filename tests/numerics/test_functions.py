"""Special functions and automatic derivatives, against mpmath."""

import mpmath
import numpy as np
import pytest
from scipy import stats

from modereg.numerics import _jets, _special, _student
from modereg.numerics._differences import row_derivatives


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(60):
        yield


def derivatives(function, x):
    return [float(mpmath.diff(function, mpmath.mpf(x), order)) for order in range(3)]


@pytest.mark.parametrize("a", [1e-6, 0.3, 1.0, 7.99, 8.0, 50.0, 1e9])
def test_the_remainder_of_stirlings_series(a):
    def remainder(log_a):
        a = mpmath.exp(log_a)
        return mpmath.loggamma(a) - (a - 0.5) * log_a + a - mpmath.log(2 * mpmath.pi) / 2

    expected = derivatives(remainder, mpmath.log(a))
    np.testing.assert_allclose(_special.stirling(a), expected, rtol=1e-10)
    np.testing.assert_allclose(np.ravel(_special.stirling(np.array([a]))), expected, rtol=1e-10)


@pytest.mark.parametrize("x", [-0.9, -0.041, -0.039, 1e-9, 0.039, 0.041, 5.0])
@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (_special.exp_remainder, lambda x: (mpmath.exp(x) - 1 - x) / x**2),
        (_special.log_remainder, lambda x: ((1 + x) * mpmath.log(1 + x) - x) / x**2),
    ],
)
def test_remainders_keep_their_digits_near_zero(ours, exact, x):
    for given in (np.float64(x), np.array([x])):
        np.testing.assert_allclose(np.ravel(ours(given)), derivatives(exact, x), rtol=1e-9)


def assert_jet(jet, function, point, rtol=1e-10):
    def partial(*orders):
        return float(mpmath.diff(function, point, orders))

    found = [jet.value, *(jet.first[i] for i in (0, 1))]
    found += [jet.second.get(pair, 0) for pair in ((0, 0), (0, 1), (1, 1))]
    expected = [partial(*orders) for orders in ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))]
    np.testing.assert_allclose(np.hstack(found), expected, rtol=rtol, atol=1e-15)


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (_jets.exp, mpmath.exp),
        (lambda x: _jets.log(x * x), lambda x: mpmath.log(x * x)),
        (_jets.softplus, lambda x: mpmath.log(1 + mpmath.exp(x))),
        (_jets.log_cosh, lambda x: mpmath.log(mpmath.cosh(x))),
        (_jets.cosh_less_one, lambda x: mpmath.cosh(x) - 1),
        (_jets.arcsinh, mpmath.asinh),
    ],
)
@pytest.mark.parametrize("point", [(0.7, 1.3), (-4.0, 0.5)])
def test_jets_carry_two_derivatives_through_a_formula(ours, exact, point):
    def formula(function):
        return lambda a, b: 2 / b - function(a * b - a / (1 + b**2)) * (3 - b)

    assert_jet(formula(ours)(*_jets.variables(*point)), formula(exact), point)


@pytest.mark.parametrize("tail", [1e-7, 0.019, 0.021, 0.5, 2.0])
@pytest.mark.parametrize("z", [0.05, -3.0])
def test_students_t_in_its_tail_parameter(z, tail):
    def log_density(z, tail):
        half = 1 / (2 * tail)
        constant = mpmath.loggamma(half + 0.5) - mpmath.loggamma(half)
        scale = mpmath.log(mpmath.pi / tail) / 2
        return constant - scale - (half + 0.5) * mpmath.log(1 + tail * z * z)

    assert_jet(_student.log_student(*_jets.variables(z, tail)), log_density, (z, tail), 1e-7)
    assert _student.student_cdf(z, tail) == pytest.approx(stats.t.cdf(z, 1 / tail))


def test_a_tail_of_zero_is_the_normal():
    z = np.array([-2.0, 0.3])
    np.testing.assert_allclose(
        _student.log_student(*_jets.variables(z, 0)).value, stats.norm.logpdf(z)
    )
    np.testing.assert_allclose(_student.student_cdf(z, 0.0), stats.norm.cdf(z))


def test_row_derivatives_at_limits_jumps_and_infinite_slopes():
    x = np.array([0.0, 1e-7, 1.0, 2.0, 1e6])

    def slopes(function):
        found, jumps = row_derivatives(lambda _, u: function(u)[:, None], x, x.std(), (0, 1e6))
        return found[:, 0], jumps

    np.testing.assert_allclose(slopes(np.log1p)[0], 1 / (1 + x), rtol=1e-6)
    np.testing.assert_allclose(slopes(np.sqrt)[0], [np.nan, *(0.5 / np.sqrt(x[1:]))], rtol=1e-6)
    assert not slopes(np.sqrt)[1]
    found, jumps = slopes(lambda u: 3 * u + (u > 1))
    assert jumps and found == pytest.approx(3)
