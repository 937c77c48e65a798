import numpy as np
import pytest
from scipy import fft, ndimage

from steadystem import Series, Settings, read, simulate_specimen
from steadystem.model.processing import Processing, processing_of
from steadystem.model.screening import usable_frames


@pytest.fixture(scope="module")
def raw():
    return simulate_specimen("crystal", frames=1, shape=192, tilt=17).series.frame(0)


def wiener_filtered(image):
    spectrum = fft.fft2(image)
    power = ndimage.gaussian_filter(np.abs(spectrum) ** 2, 1, mode="wrap")
    return fft.ifft2(spectrum * np.maximum(1 - 1.5 * np.median(power) / power, 0)).real


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (lambda image: image, Processing.NONE),
        (lambda image: ndimage.gaussian_filter1d(image, 0.7), Processing.NONE),
        (lambda image: ndimage.gaussian_filter(image, 1), Processing.SMOOTHED),
        (lambda image: np.round(4 * ndimage.gaussian_filter(image, 0.8)), Processing.SMOOTHED),
        (lambda image: ndimage.zoom(image, 1.5), Processing.ENLARGED),
        (lambda image: np.kron(image, np.ones((2, 2))), Processing.ENLARGED),
        (wiener_filtered, Processing.FILTERED),
    ],
)
def test_what_was_done_is_recognised(raw, change, kind):
    assert processing_of(change(raw)) is kind


def test_a_very_high_dose_is_no_filter():
    frame = simulate_specimen("crystal", frames=1, shape=128, dose=1e5).series.frame(0)
    assert processing_of(frame) is Processing.NONE


def test_a_simulated_crystal_has_no_noise():
    rows, columns = np.indices((200, 200))
    image = np.exp(1.5 * (np.cos(0.31 * rows + 0.05 * columns) + np.cos(0.29 * columns)))
    assert processing_of(image) is Processing.NOISE_FREE


def test_a_filtered_image_is_warned_of_before_the_fit(raw):
    (finding,) = usable_frames(Series(wiener_filtered(raw)), Settings())[1]
    assert finding.level == "check" and "fills vacancies" in finding.text


@pytest.mark.parametrize("name", ["STO110_ADF.tif", "DyScO3.png", "PTO_SRO.hspy", "PtIr_512.npy"])
def test_real_scans_pass_as_scanned(real_data, name):
    assert processing_of(read(real_data / "frames" / name).frame(0)) is Processing.NONE
