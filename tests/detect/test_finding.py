"""Detection with no tuning, on specimens whose columns are known."""

from threading import Event

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from steadystem.detect import estimate_width
from steadystem.errors import InputError, NoAtoms, Stopped
from steadystem.io import read_series
from steadystem.model.atoms import Atoms
from steadystem.model.progress import finish
from steadystem.model.series import Series
from steadystem.model.settings import Settings
from steadystem.pipeline import detect_steps
from steadystem.simulation.presets import simulate

SIZE = 160
Y, X = np.mgrid[:SIZE, :SIZE]
RADIUS = np.hypot(Y - 80, X - 80)


def lattice(spacing):
    return np.mgrid[-spacing:200:spacing, -spacing:200:spacing].reshape(2, -1).T + 5.3


def scan(preset="still", frames=4, **options):
    options = {"shape": SIZE, "vacancies": 0.03, "off_site": 0.3, "seed": 11, **options}
    simulation = simulate(preset, frames=frames, **options)
    return simulation.series.frames.mean(0, dtype=float), simulation.atoms.positions


def find(image, stop=None, **settings):
    return finish(detect_steps(Series(image), Settings(**settings), stop))


def accepted(detection):
    return detection.atoms.positions


def assert_exact(peaks, truth, width=3.0):
    """Away from the edge, each true column has one found column near it, and the reverse."""
    for one, other in ((truth, accepted(peaks)), (accepted(peaks), truth)):
        inner = one[np.all((one > 2 * width) & (one < SIZE - 1 - 2 * width), axis=1)]
        distance, nearest = KDTree(other).query(inner)
        assert distance.max() < width
        assert len(set(nearest)) == len(inner)


PARTICLE = lattice(14.3)[np.hypot(*(lattice(14.3) - 80).T) < 50]
SPECIMENS = {
    "one jittered frame": {"preset": "jitter", "frames": 1},
    "noise correlated along the line": {"preset": "mixed", "frames": 1, "correlation": 0.5},
    "two electrons at the peak": {"frames": 1, "height": 2, "background": 0.2},
    "hardly any noise": {"height": 4e6, "background": 4e6},
    "weak beside strong": {"frames": 16, "second_kind": 0.15, "spacing": 24},
    "overlapping": {"spacing": 10},
    "coarse sampling": {"width": 1.3, "spacing": 8.7, "second_kind": 0.7, "off_site": 0.1},
    "fine sampling": {"width": 7, "spacing": 30},
    "dumbbells": {"frames": 8, "atoms": Atoms(np.r_[lattice(24.3), np.add(lattice(24.3), 5)])},
    "uneven background": {"background": 30 + X / 2 + 40 * np.sin(Y / 25) ** 2},
    "one atom": {"frames": 1, "atoms": Atoms([[70.3, 90.6]])},
}
STEPS = {
    "particle": {
        "atoms": Atoms(PARTICLE),
        "background": 2 + 150 * np.sqrt(np.clip(1 - (RADIUS / 60) ** 2, 0, 1)),
    },
    "vacuum": {
        "atoms": Atoms(lattice(15.3)[lattice(15.3)[:, 1] < 80]),
        "background": 1 + 80 / (1 + np.exp((X - 80) / 2)),
    },
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_of_the_background_is_not_taken_for_columns(name):
    image, truth = scan(**STEPS[name])
    assert_exact(find(image), truth)


@pytest.mark.parametrize("name", SPECIMENS)
def test_no_column_is_missed_or_invented(name):
    image, truth = scan(**SPECIMENS[name])
    width, peaks = SPECIMENS[name].get("width", 3), find(image)
    assert_exact(peaks, truth, width)
    assert peaks.atom_width == pytest.approx(width, rel=0.12)
    assert 0.55 < estimate_width(image) / width < 1.15


def test_oval_columns_are_not_taken_for_dumbbells():
    image, truth = scan(frames=16, spacing=24)
    noise = np.random.default_rng(0).normal(0, 2, image.shape)
    assert_exact(find(ndimage.gaussian_filter1d(image, 3.6, axis=1) + noise), truth)


def test_hot_pixels_are_not_columns():
    image, truth = scan()
    image[tuple(np.random.default_rng(0).integers(0, SIZE, (2, 12)))] += np.geomspace(200, 1e5, 12)
    assert_exact(find(image), truth)


def test_a_thinly_covered_border_invents_nothing():
    """The frames drift apart, so that the average is noisier towards its edges."""
    simulation = simulate("still", frames=8, shape=SIZE + 40, vacancies=0.03, seed=11)
    frames = [f[5 * k :, 5 * k :][:SIZE, :SIZE] for k, f in enumerate(simulation.series.frames)]
    found = find(np.array(frames))
    assert KDTree(simulation.atoms.positions).query(accepted(found))[0].max() < 2
    assert len(found.atoms) > 45


def test_a_column_outside_the_image_is_found():
    outside = [-5.5, 80.0]
    image, _ = scan(frames=64, atoms=Atoms([outside, [40, 40], [100, 50], [90, 120]]))
    assert KDTree(find(image).estimate.density.positions).query(outside)[0] < 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["white", "along lines", "resampled", "low dose", "swell", "rows"])
def test_noise_holds_no_atoms(kind, seed):
    options = {
        "along lines": {"correlation": 0.6},
        "low dose": {"background": 0.1},
        "swell": {"background": 2 + 200 * np.exp(-(RADIUS**2) / 3000)},
    }
    image, _ = scan(frames=1, vacancies=1, seed=seed, **options.get(kind, {}))
    if kind == "resampled":
        image = ndimage.shift(image, (0.5, 0.5), order=1, cval=np.nan)
    if kind == "rows":
        image += np.random.default_rng(seed).normal(0, 4, (SIZE, 1))
    with pytest.raises(NoAtoms):
        find(image)


@pytest.mark.parametrize(("gain", "offset"), [(1e-9, 0), (37, 2.8e6), (-2, 500)])
def test_the_intensity_scale_does_not_matter(gain, offset):
    """The noise is weighed as counts, so a negative is fitted to within its noise and no closer."""
    image, _ = scan()
    plain, scaled = find(image), find(gain * image + offset, invert=gain < 0)
    assert len(scaled.atoms) == len(plain.atoms)
    gaps = KDTree(accepted(plain)).query(accepted(scaled))[0]
    whole = np.all(np.abs(accepted(scaled) - SIZE / 2) < SIZE / 2 - 6, axis=1)
    assert np.median(gaps) < 0.04 and gaps[whole].max() < 0.1
    assert gain < 0 or gaps.max() < 0.01
    assert scaled.threshold == pytest.approx(abs(gain) * plain.threshold, rel=1e-3)
    level = (scaled.background_level - offset) / gain
    assert level == pytest.approx(plain.background_level, abs=0.05)


def test_heights_and_background_are_in_the_images_units():
    peaks = find(scan(gain=3, offset=100)[0])
    assert np.median(peaks.atoms.heights) == pytest.approx(135, rel=0.03)
    assert peaks.background_level == pytest.approx(220, abs=2)
    assert peaks.measure.shape == peaks.image.shape == (SIZE, SIZE)


def test_settings_override_the_estimates():
    image, truth = scan()
    peaks = find(image, atom_width=3.1, background_level=40, sparsity=5, threshold=20)
    assert (peaks.atom_width, peaks.sparsity, peaks.threshold) == (3.1, 5, 20)
    assert peaks.background_level == pytest.approx(40, abs=1)
    assert_exact(peaks, truth)
    with pytest.raises(NoAtoms):
        find(image, sparsity=1000)


@pytest.mark.parametrize("shape", [(8, 8), (3, 200), (17, 9)])
@pytest.mark.parametrize("width", [None, 0.5, 100])
def test_odd_sizes_and_widths_get_a_plain_refusal(shape, width):
    with pytest.raises(InputError):
        find(np.random.default_rng(0).normal(size=shape), atom_width=width)


@pytest.mark.parametrize("value", [7.0, np.nan])
def test_a_blank_image_is_refused(value):
    with pytest.raises(InputError, match="nothing to fit"):
        find(np.full((40, 40), value))


def test_it_stops_when_asked():
    stop = Event()
    stop.set()
    with pytest.raises(Stopped):
        find(scan()[0], stop)


@pytest.mark.parametrize(
    ("name", "width", "fewest", "most"),
    [
        ("series/WSe2_HAADF.tif", 1.3, 480, 550),
        ("frames/16_STOimage.emi", 6.7, 1280, 1340),
        ("frames/Acquisition_18.emd", 4.5, 1830, 1950),
        ("frames/SI-Survey_Image.dm3", 3.0, 1550, 1750),
        ("frames/HAADF26.dm3", 3.5, 1480, 1620),
        ("frames/PtIr_512.npy", 4.3, 108, 150),
    ],
)
def test_real_frames_need_no_tuning(real_data, name, width, fewest, most):
    """The ranges are model-labelled, from overlays."""
    peaks = find(read_series(real_data / name).frame(0))
    assert fewest <= len(accepted(peaks)) <= most
    assert peaks.atom_width == pytest.approx(width, rel=0.2)
