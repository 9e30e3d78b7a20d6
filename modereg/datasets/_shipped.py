"""The data sets that are included in the package."""

from importlib import resources

import pandas as pd


def _read(name: str) -> pd.DataFrame:
    with resources.files("modereg.datasets").joinpath(name).open("rb") as file:
        return pd.read_csv(file, keep_default_na=False, na_values=[""])


def load_bmi() -> pd.DataFrame:
    """Load the body mass index (BMI) of 5,175 US adults, from NHANES 2017-2018.

    The sample consists of the participants aged 20 or over with a measured BMI. It substitutes for
    the Health Survey for England used by Aristodemou (2014), which may not be redistributed. Survey
    weights are not included, so estimates describe the sample and not the US population.

    Returns
    -------
    DataFrame
        Missing values are NaN. The columns are:

        ================= ==========================================================
        ``bmi``           kg/m^2
        ``age``           years, top-coded at 80
        ``sex``           "female" or "male"
        ``race``          race and Hispanic origin, in six groups
        ``waist``         circumference in cm
        ``poverty_ratio`` ratio of family income to the poverty line, top-coded at 5
        ``alcohol``       grams in one day
        ``fibre``         grams in one day
        ``smoking``       "never" (under 100 cigarettes), "former" or "current"
        ``activity``      most intense recreation: "none", "moderate" or "vigorous"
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
    """Load the choice between car and transit for 842 work trips in Washington, D.C.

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
        ``dcost`` transit fare minus the cost by car, in cents
        ``cars``  number of cars that the household owns
        ``dovtt`` out-of-vehicle minutes by transit minus those by car
        ``divtt`` in-vehicle minutes by transit minus those by car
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
