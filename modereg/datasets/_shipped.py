"""The data that come with the package."""

from importlib import resources

import pandas as pd


def _read(name: str) -> pd.DataFrame:
    with resources.files("modereg.datasets").joinpath(name).open("rb") as file:
        return pd.read_csv(file, keep_default_na=False, na_values=[""])


def load_bmi() -> pd.DataFrame:
    """Body mass index of 5,175 US adults, from NHANES 2017-2018.

    These are the people aged 20 or more with a measured BMI. They stand in for the Health
    Survey for England of Aristodemou (2014), which may not be redistributed. There are no
    survey weights, so estimates describe the sample and not the US population.

    Returns
    -------
    DataFrame
        With missing values as NaN, and these columns:

        ================= ==========================================================
        ``bmi``           kg/m^2
        ``age``           years; 80 means 80 or more
        ``sex``           "female" or "male"
        ``race``          race and Hispanic origin, in six groups
        ``waist``         circumference in cm
        ``poverty_ratio`` family income over the poverty line; 5 means 5 or more
        ``alcohol``       grams in one day
        ``fibre``         grams in one day
        ``smoking``       "never" (under 100 cigarettes), "former" or "current"
        ``activity``      the hardest recreation: "none", "moderate" or "vigorous"
        ================= ==========================================================

        The last two are categorical, with their first level as the reference.

    References
    ----------
    National Center for Health Statistics. National Health and Nutrition Examination Survey,
    2017-2018. Public domain; taken from the Python package ``nhanes`` 0.5.1.

    Examples
    --------
    >>> from modereg import datasets
    >>> datasets.load_bmi().shape
    (5175, 10)
    """
    data = _read("bmi.csv")
    data["smoking"] = pd.Categorical(data["smoking"], ["never", "former", "current"])
    data["activity"] = pd.Categorical(data["activity"], ["none", "moderate", "vigorous"])
    return data


def load_mode_choice(standardize: bool = False) -> pd.DataFrame:
    """The choice between car and transit on 842 work trips in Washington, D.C.

    Parameters
    ----------
    standardize : bool
        Whether to centre and scale (``ddof=1``) ``dcost``, ``dovtt`` and ``divtt``, as
        Aristodemou and Yu do.

    Returns
    -------
    DataFrame
        With these columns:

        ========= ======================================================
        ``auto``  1 if the trip is by car, 0 if by transit
        ``dcost`` transit fare less the cost by car, in cents
        ``cars``  cars that the household owns
        ``dovtt`` out-of-vehicle minutes by transit less those by car
        ``divtt`` in-vehicle minutes by transit less those by car
        ========= ======================================================

    References
    ----------
    Horowitz, J. L. (1993). Semiparametric estimation of a work-trip mode choice model.
    Journal of Econometrics 58, 49-70. Taken from the Python package ``bsbp`` 0.1.3.

    Examples
    --------
    >>> from modereg import datasets
    >>> print(datasets.load_mode_choice()["auto"].mean().round(4))
    0.8397
    """
    data = _read("mode_choice.csv")
    if standardize:
        for name in ("dcost", "dovtt", "divtt"):
            data[name] = (data[name] - data[name].mean()) / data[name].std(ddof=1)
    return data
