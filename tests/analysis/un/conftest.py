import pytest

import jaxmort as jm


@pytest.fixture(scope="session")
def past(usa):
    """The shape of the UN's data, so that the tests of both share their compilations."""
    return usa.select(years=range(1950, 2015)).regroup(ages="abridged", open_age=100, period=5)


@pytest.fixture(scope="session")
def steady(past):
    return jm.steady_gain(past, 0.12, 0.14, horizon=85)
