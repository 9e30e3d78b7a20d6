"""An option that a model lacks names the calls that have it."""

import pytest

import modereg as mr


@pytest.mark.parametrize(
    ("call", "homes"),
    [
        (
            lambda d: mr.kernelmode("bmi ~ age", d, truncation=(1, None)),
            "bayesmode, gammamode, par",
        ),
        (lambda d: mr.GammaMode(d["bmi"], shape=d["age"]), "bayesmode, parametricmode, quantile"),
        (lambda d: mr.zqr("bmi ~ age", d, tau=0.5), r"bayesqr\(...\).fit, binaryqr"),
        (lambda d: mr.gammamode("bmi ~ age", d).fit(bandwidth=1), r".*kernelmode\(...\).fit"),
        (lambda d: mr.bayesmode("bmi ~ age", d, normalize="age"), "binaryqr.$"),
    ],
)
def test_the_error_names_them(bmi, call, homes):
    with pytest.raises(TypeError, match=f"It is an option of {homes}"):
        call(bmi)


def test_an_option_of_no_model_gets_pythons_error(bmi):
    with pytest.raises(TypeError, match=r"unexpected keyword argument 'colour'\.$"):
        mr.kernelmode("bmi ~ age", bmi, colour=1)
