import numpy as np
import pytest
from known_results import motion_of

from steadystem.measurement.spectrum import motion_spectrum
from steadystem.model.scan import ScanPath
from steadystem.model.series import Series

SIDE, DWELL, LINE = 128, 100e-6, 16e-3
ROW, STEP = np.indices((SIDE, SIDE))
FRAMES = np.zeros((2, SIDE, SIDE))


def hum(times, hertz):
    """Two frames with 0.5 px of hum in dx, and a shift and a steady drift in dy."""
    waves = [0.5 * np.sin(2 * np.pi * hertz * times + phase) for phase in (0, 1)]
    return np.stack([np.stack([7 + 3 * times, wave], axis=-1) for wave in waves])


def peak(spectrum):
    return spectrum.frequencies[np.argmax(spectrum.power[:, 1])]


@pytest.mark.parametrize("hertz", [11, 50, 150])  # the lines repeat at 62.5 Hz
@pytest.mark.parametrize("scan", ["raster", "snake", "columns"])
def test_hum_appears_at_its_frequency_with_its_power(hertz, scan):
    step = np.where(ROW % 2, SIDE - 1 - STEP, STEP) if scan == "snake" else STEP
    times, index = ROW * LINE + step * DWELL, ROW * SIDE + step
    if scan == "columns":
        motion = motion_of(hum(times.T, hertz), index.T, fast_axis=0)
    else:
        motion = motion_of(hum(times, hertz), index)
    spectrum = motion_spectrum(Series(FRAMES, dwell_time=DWELL, line_time=LINE), motion)
    assert spectrum.unit == "Hz"
    assert peak(spectrum) == pytest.approx(hertz, abs=0.5)
    variances = spectrum.power.sum(0) * spectrum.frequencies[0]
    np.testing.assert_allclose(variances, (0, 0.5**2 / 2), rtol=0.1, atol=0.001)


def test_slow_motion_has_no_echo_at_the_line_rate():
    motion = motion_of(hum(ROW * LINE, 3))
    spectrum = motion_spectrum(Series(FRAMES, dwell_time=DWELL, line_time=LINE), motion)
    assert spectrum.line_rate == 1 / LINE
    assert spectrum.power[spectrum.frequencies > 20].max() < 1e-6 * spectrum.power.max()


def test_missing_timing_is_never_passed_off_as_exact():
    motion = motion_of(hum(ROW + STEP / SIDE, 0.25))
    untimed = motion_spectrum(Series(FRAMES), motion)
    assert (untimed.unit, peak(untimed)) == ("cycles per line", 0.25)
    rough = motion_spectrum(Series(FRAMES, dwell_time=DWELL), motion)
    assert peak(rough) == pytest.approx(0.25 / (SIDE * DWELL))
    assert "Flyback" in rough.note


def test_a_space_filling_path_is_followed_in_time():
    path = ScanPath.hilbert(SIDE)
    index = np.empty((SIDE, SIDE), int)
    index[tuple(path.positions.T)] = np.arange(SIDE**2)
    motion = motion_of(hum(index * DWELL, 50), index)
    motion.knots[0] = np.nan  # left out
    spectrum = motion_spectrum(Series(FRAMES, dwell_time=DWELL, path=path), motion)
    assert peak(spectrum) == pytest.approx(50, abs=0.7)
