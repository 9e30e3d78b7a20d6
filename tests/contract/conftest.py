import pytest

from .cases import complete_data, make_data

_FITS = {}


@pytest.fixture
def data():
    return make_data()


@pytest.fixture
def complete():
    """The rows of `data` that a fit uses."""
    return complete_data()


@pytest.fixture
def fitted(case):
    """The default fit of a case, shared between tests, which must not change it."""
    if id(case) not in _FITS:
        _FITS[id(case)] = case.fit(make_data())
    return _FITS[id(case)]
