import numpy as np
import pytest

from steadystem.measurement.groups import GroupMeasurement, log_slope, pooled_spreads


def groups_of(distances):
    return [GroupMeasurement([row], [0.25], True) for row in distances]


@pytest.mark.parametrize("count", [2, 8])
def test_repeatability_is_free_of_disorder_and_of_each_groups_stretch(count):
    rng = np.random.default_rng(count)
    disorder, stretch = rng.normal(20, 0.4, 2000), rng.normal(0, 2, (count, 1))
    distances = disorder + stretch + rng.normal(0, 0.3, (count, 2000))
    distances[rng.random(distances.shape) < 0.2] = np.nan
    assert pooled_spreads(groups_of(distances), 0) == pytest.approx((0.5, 0.3, 0.25), rel=0.05)


def test_one_group_has_no_repeatability_and_an_empty_one_does_not_count():
    spreads = pooled_spreads(groups_of(np.array([[1, 2, 3], [np.nan] * 3])), 0)
    np.testing.assert_allclose(spreads, (1, np.nan, 0.25))
    assert np.isnan(pooled_spreads([], 0)).all()


def test_the_slope_passes_over_sizes_that_failed():
    assert log_slope(np.array([1, 2, 4]), np.array([0.2, np.nan, 0.1])) == pytest.approx(-0.5)
    assert np.isnan(log_slope(np.array([1, 2]), np.array([0.2, np.nan])))
