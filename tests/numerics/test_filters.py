import numpy as np
import pytest
from scipy import ndimage

from steadystem.numerics import filters


@pytest.fixture(params=[(40, 53), (3, 70), (9, 2), (1, 1)])
def image(request):
    return np.random.default_rng(0).normal(size=request.param)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [0.4, 1.3, 6.0])
def test_the_blur_is_scipy_s(image, width, dtype):
    found = filters.blurred(image.astype(dtype), width)
    expected = ndimage.gaussian_filter(image, width, mode="constant", truncate=3)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, atol=20 * np.finfo(dtype).eps)


def test_taps_are_not_mirrored(image):
    down, across = np.arange(3.0), np.arange(7.0) ** 2
    expected = ndimage.correlate(image.T, np.outer(down, across), mode="constant")
    np.testing.assert_allclose(filters.correlated(image.T, down, across), expected, atol=1e-12)


@pytest.mark.parametrize("radius", [0, 1, 12])
def test_the_highest_value_around(image, radius):
    expected = ndimage.maximum_filter(image.astype(np.float32), 2 * radius + 1, mode="nearest")
    np.testing.assert_array_equal(filters.highest(image, radius), expected)


def test_sampled_percentiles_see_every_column_and_no_nan():
    image = np.tile(np.linspace(0, 100, 512), (512, 1))
    image[100:200] = np.nan
    assert filters.percentiles(image, (5, 50, 95)) == pytest.approx([5, 50, 95], abs=1)
    assert filters.percentiles(image[100:200], (50,)) == [0]
    assert filters.middle_value(image[200:]) == pytest.approx(50, abs=1)
    assert filters.middle_value(image[:0]) == 0
