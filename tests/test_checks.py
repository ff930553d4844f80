import numpy as np
import pytest

from jaxmort.checks import checked_level, checked_seed, distinct_names, whole_number, whole_periods
from jaxmort.messages import InputError


def test_values_come_back_in_the_type_that_is_used():
    found = whole_number("n", 1e6, 1), whole_periods("horizon", np.int64(15), 5), checked_seed(np.uint8(7))
    assert found == (1_000_000, 3, 7) and {type(value) for value in found} == {int}
    assert distinct_names("DNK") == ("DNK",) and distinct_names(iter("BAB")) == ("B", "A")


@pytest.mark.parametrize("value", [True, "3", None, 2.5, -1, np.nan, np.inf])
def test_what_is_no_whole_number(value):
    with pytest.raises(InputError, match="n must be a whole number of at least 0"):
        whole_number("n", value, 0)


def test_the_remedy_is_named():
    with pytest.raises(InputError, match="such as window=15"):
        whole_periods("window", 12, 5)
    with pytest.raises(InputError, match="percentage"):
        checked_level(0.95)
