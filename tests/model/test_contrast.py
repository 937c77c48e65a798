import numpy as np
import pytest

from steadystem import fit, io, simulate_specimen
from steadystem.model.contrast import Contrast, contrast_of


def hexagonal(sites, width, dose=100, vacancies=0.0):
    """A noisy frame of columns at these sites of a hexagonal cell, whose side is 24 px."""
    rng, axis = np.random.default_rng(0), np.arange(192)
    cells = np.indices((40, 40)).reshape(2, -1).T - 20
    points = np.vstack([cells + site for site in sites]) @ [[23.6, 4.2], [8.2, 22.6]]
    points = points[rng.random(len(points)) > vacancies]
    down, across = np.exp(-0.5 * ((axis - points.T[..., None]) / width) ** 2)
    return rng.poisson(dose * (0.3 + down.T @ across)).astype(float)


@pytest.mark.parametrize(
    ("sites", "width", "vacancies"),
    [([0, 1 / 3], 2.5, 0), ([0, 1 / 3], 4.2, 0), ([0], 3, 0), ([0], 4, 0.03)],
    ids=["sharp honeycomb", "blurred honeycomb", "hexagonal", "with vacancies"],
)
def test_atoms_are_told_from_holes(sites, width, vacancies):
    frame = hexagonal(sites, width, vacancies=vacancies)
    assert contrast_of(frame) is Contrast.BRIGHT and contrast_of(-frame) is Contrast.DARK


def test_a_pore_does_not_outweigh_the_lattice():
    frame = hexagonal([0, 1 / 3], 3.5)
    frame[np.hypot(*(np.indices(frame.shape) - 90)) < 25] *= 0.05
    assert contrast_of(frame) is Contrast.BRIGHT


def test_a_honeycomb_too_blurred_to_tell_from_dark_atoms_is_left_in_doubt():
    assert contrast_of(hexagonal([0, 1 / 3], 7.0, dose=10)) is Contrast.PERHAPS_DARK


def test_noise_and_emptiness_show_nothing():
    noise = np.random.default_rng(0).normal(size=(128, 128))
    for image in (noise, 0 * noise, np.nan * noise, noise[:1]):
        assert contrast_of(image) is Contrast.UNCLEAR


@pytest.mark.slow
def test_a_fit_finds_dark_atoms_by_itself_and_says_so():
    series = simulate_specimen("crystal", frames=2, shape=96, dark=True, dose=500).series
    found, told = fit(series), fit(series, invert=True)
    np.testing.assert_allclose(found.atoms.positions, told.atoms.positions)
    assert [f.level for f in found.findings if "dark atoms" in f.text] == ["note"]
    summary = io.summary(series, found)
    assert summary["settings"]["invert"] is True and "invert" not in summary["settings_given"]
