"""The statistical assertions pass what is right, and fail on either side of it."""

import numpy as np
import pytest

from tests.support import assert_rate, assert_uniform

EVEN = (np.arange(1000) + 0.5) / 1000


@pytest.mark.parametrize("coverage", [0.73, 0.9, 0.99, 1.0])
def test_a_wrong_rate_fails(coverage):
    assert_rate(EVEN < 0.95, 0.95, slack=0.01)
    with pytest.raises(AssertionError, match="is not"):
        assert_rate(coverage > EVEN, 0.95, slack=0.01)


def test_too_few_samples_fail():
    with pytest.raises(AssertionError, match="cannot fail"):
        assert_rate(EVEN[::10] < 0.95, 0.95)


@pytest.mark.parametrize("power", [0.4, 2.0])
def test_a_hundred_p_values_that_are_too_large_or_too_small_fail(power):
    assert_uniform(EVEN[5::10])
    with pytest.raises(AssertionError):
        assert_uniform(EVEN[5::10] ** power)
