import numpy as np
import pytest
from scipy import stats

import modereg as mr


def test_the_envelope_holds_the_right_family_and_not_a_wrong_one():
    y = np.random.default_rng(0).lognormal(0, 0.5, 1500)
    shares = {}
    for family in ("lognormal", "weibull"):
        axis = mr.ParametricMode(y, None, family).fit().plot_qq().axes[0]
        shares[family] = (
            axis.collections[0].get_paths()[0].contains_points(axis.lines[1].get_xydata()).mean()
        )
    assert shares["lognormal"] > 0.9 > 0.5 > shares["weibull"]


def test_the_density_plot_marks_the_centres():
    result = mr.GammaMode(np.random.default_rng(0).gamma(4, size=2000)).fit()
    curve, *marks = result.plot_density().axes[0].lines
    mode = result.fittedvalues[0]
    law = stats.gamma(1 + result.phi, scale=mode / result.phi)
    np.testing.assert_allclose(curve.get_ydata(), law.pdf(curve.get_xdata()))
    np.testing.assert_allclose(
        [m.get_xdata()[0] for m in marks], [mode, law.median(), law.mean()], rtol=0.01
    )


@pytest.mark.long
def test_families_are_compared_on_the_same_rows(bmi):
    table = mr.compare_families("bmi ~ age + sex", bmi, precision="age + sex")
    assert table.loc["lognormal", "aic"] == pytest.approx(2 * 17157.6050 + 12, abs=1e-3)
    linear = mr.compare_families("bmi ~ age + sex", bmi, ["gamma"], link="identity")
    kernel = mr.kernelmode("bmi ~ age + sex", bmi).fit()
    assert linear.loc["kernel", "sex[T.male]"] == pytest.approx(kernel.params_corrected.iloc[1])
    assert linear.loc["kernel", "se(sex[T.male])"] == pytest.approx(kernel.bse.iloc[1])
    assert table.loc["gamma", "sex[T.male]"] == pytest.approx(
        -0.0123 * table.loc["gamma", "mode"], rel=0.02
    )
    fewer = mr.compare_families("bmi ~ sex", bmi, ["gamma"], link="identity", precision="waist")
    expected = mr.kernelmode("bmi ~ sex", bmi.dropna(subset="waist")).fit()
    assert fewer.loc["kernel", "sex[T.male]"] == pytest.approx(expected.params_corrected.iloc[1])
    assert "beta" in mr.compare_families("I(bmi / 100) ~ sex", bmi).index


def test_the_density_plots_histogram_allows_for_censoring():
    rng = np.random.default_rng(0)
    y, end = rng.gamma(4, size=(2, 500))
    fit = mr.GammaMode(np.minimum(y, end), None, censored=y > end).fit()
    heights, edges, _ = fit.plot_density().axes[0].patches[0].get_data()
    curve = stats.ecdf(stats.CensoredData.right_censored(np.minimum(y, end), y > end)).cdf
    np.testing.assert_allclose(np.cumsum(heights * np.diff(edges)), curve.evaluate(edges[1:]))
