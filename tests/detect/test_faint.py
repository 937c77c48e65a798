"""Faint columns are found through the crystal's order, and one by one."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from steadystem import Atoms, fit, read, simulate, simulate_specimen
from steadystem.model.scan import pixel_grid, rotation


def two_sites(seed, faint, size=320):
    """A honeycomb of strong and faint columns, and the faint sites that were left empty."""
    rng, cell = np.random.default_rng(seed), 26 * np.array([[1, 0], [0.5, 0.75**0.5]])
    strong = (pixel_grid((40, 40)).reshape(-1, 2) - 12) @ cell @ rotation(11).T
    weak = strong + cell.sum(0) / 3 @ rotation(11).T
    empty = rng.random(len(weak)) < 0.15
    places = np.vstack([strong, weak[~empty]])
    heights = np.r_[np.full(len(strong), 20.0), np.full((~empty).sum(), faint)]
    atoms = Atoms(places + rng.normal(0, 0.2, places.shape), heights)
    series = simulate("still", frames=1, shape=size, atoms=atoms, seed=seed).series
    inner = np.all((weak > 12) & (weak < size - 12), axis=1)
    return series, weak[inner & ~empty], weak[inner & empty]


def test_faint_sites_are_found_and_vacancies_stay_empty():
    """The faint columns are about 3.5 errors high, far under what a lone peak needs."""
    found, filled = [], []
    for seed in range(3):
        series, present, vacant = two_sites(seed, faint=5.0)
        tree = KDTree(fit(series).atoms.positions)
        found += list(tree.query(present)[0] < 5)
        filled += list(tree.query(vacant)[0] < 5)
    assert np.mean(found) >= 0.9 and np.mean(filled) <= 0.1


def test_a_kind_that_is_barely_there_does_not_wear_away_from_fit_to_fit():
    found = []
    for seed in range(3):
        series, present, _ = two_sites(seed, faint=3.6)
        result = fit(series)
        found += list(KDTree(result.atoms.positions).query(present)[0] < 5)
        assert result.verdict != "fine"
    assert np.mean(found) >= 0.75


def test_a_dose_that_hides_a_whole_kind_is_not_fine():
    made = simulate_specimen("crystal", frames=4, shape=128, dose=1.0, second_kind=0.05)
    result = fit(made.series)
    assert len(result.atoms) < 0.7 * len(made.atoms) and result.verdict == "check"
    assert any("missing altogether" in text for text in result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_no_row_grows_into_a_cap_in_a_small_frame(seed):
    made = simulate_specimen("cap", shape=144, second_kind=0.35, seed=seed)
    found, true = fit(made.series).atoms.positions, made.atoms.positions
    inner = found[np.all((found > 8) & (found < 136), axis=1)]
    assert len(inner) > 30 and KDTree(true).query(inner)[0].max() < 2


def test_the_rim_of_a_real_particle_is_not_lost_to_the_background(real_data):
    theirs = np.loadtxt(real_data / "frames" / "PtIr_512_StatSTEM.csv", delimiter=",", skiprows=1)
    ours = fit(read(real_data / "frames" / "PtIr_512.npy")).atoms.positions
    assert np.sum(KDTree(ours).query(theirs[:, :2])[0] <= 3) >= 129


def test_a_few_heavy_atoms_do_not_hide_a_light_crystal():
    sites = (pixel_grid((10, 10)).reshape(-1, 2) * 18.0 + 9) @ rotation(3).T
    heights = np.where(np.isin(np.arange(100), (33, 45, 56, 64)), 150.0, 25.0)
    made = simulate("still", frames=4, shape=160, atoms=Atoms(sites, heights))
    inner = made.atoms.positions[np.all(np.abs(made.atoms.positions - 80) < 72, axis=1)]
    assert KDTree(fit(made.series).atoms.positions).query(inner)[0].max() < 1.5


@pytest.mark.parametrize(
    ("name", "fewest", "most"),
    [
        ("PTO_SRO.hspy", 960, 1010),
        ("STO110_ABF.tif", 378, 392),
        ("ZnO_dDPC.tif", 660, 700),
        ("perovskite_ABF.dm3", 640, 680),
        ("PbTiO3_multislice.dm4", 300, 345),
    ],
)
def test_real_faint_sites_are_found_and_side_lobes_are_not(real_data, name, fewest, most):
    """The ranges are model-labelled, from overlays. They allow for the columns at the edges."""
    assert fewest <= len(fit(read(real_data / "frames" / name)).atoms) <= most
