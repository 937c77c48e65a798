from dataclasses import replace

import numpy as np
import pytest
from crystals import HEXAGONAL, SQUARE, crystal, result_of

from steadystem import InputError, measure

UPPER, LOWER = (0, 0, 95, 240), (145, 0, 240, 240)
DOWN = ((0, 120), (240, 120))
STRAIN = ("exx", "eyy", "exy", "rotation")


def strained(atoms=None):
    """Above the middle, ∂uy/∂y is 3 % and ∂ux/∂y is 1.5 %."""
    atoms = crystal() if atoms is None else atoms
    moves = np.minimum(atoms.positions[:, :1] - 120, 0) * [0.03, 0.015]
    return replace(atoms, positions=atoms.positions + moves)


@pytest.mark.parametrize(("cell", "degrees"), [(SQUARE, 0), (SQUARE, 38), (HEXAGONAL, 11)])
def test_strain_is_in_the_images_axes(cell, degrees):
    atoms = strained(crystal(cell, [(0, 0)], degrees, vacant=0.05))
    measured = measure(result_of(atoms), reference=LOWER)
    means = [measured.mean(name, UPPER)[0] for name in STRAIN]
    assert means == pytest.approx([0, 0.03, 0.0075, -0.0075], abs=3e-4)


def test_known_constants_are_the_reference_or_calibrate_it():
    result = result_of(strained(), pixel_size_nm=(0.02, 0.02))
    against = measure(result, constants=0.396)
    assert against.mean("exx")[0] == pytest.approx(0.0101, abs=2e-4)
    calibrated = measure(replace(result, pixel_size_nm=None), constants=0.39, reference=UPPER)
    assert calibrated.pixel_size_nm == pytest.approx((0.0195 / 1.03, 0.0195), rel=1e-3)
    assert calibrated.mean("cell_angle", UPPER)[0] == pytest.approx(90, abs=0.02)
    assert calibrated.mean("spacing_b_pm", UPPER)[0] == pytest.approx(390, abs=0.2)
    with pytest.raises(InputError, match="do not fit the cell"):
        measure(result, constants=(0.4, 1.5))


@pytest.mark.parametrize(("cell", "site"), [(SQUARE, 1 / 2), (HEXAGONAL, 1 / 3)])
def test_offsets_are_from_the_ideal_site_in_the_strained_cell(cell, site):
    atoms = strained(crystal(cell, [(0, 0), (site, site)], degrees=7))
    atoms.positions[atoms.kinds == 1] += (-1.1, 0.4)
    measured = measure(result_of(atoms, pixel_size_nm=(0.02, 0.02)))
    assert np.isnan(measured["offset_y"].values[atoms.kinds == 0]).all()
    assert np.isnan(measured["exx"].values[atoms.kinds == 1]).all()
    means = [measured.mean(name, UPPER)[0] for name in ("offset_y", "offset_x_pm")]
    assert means == pytest.approx([-1.1, 8], rel=0.01)


def test_error_bars_are_the_scatter_of_independent_errors():
    measured = measure(result_of(crystal(side=400), error=0.1))
    for name in (*STRAIN, "offset_y", "offset_x"):
        quantity = measured[name]
        assert np.nanstd(quantity.values / quantity.errors) == pytest.approx(1, abs=0.15), name
        assert quantity.significant.sum() < 0.11 * np.isfinite(quantity.values).sum()


def test_an_error_that_a_row_shares_cancels_along_it_and_does_not_average_away():
    result = result_of(crystal(sites=[(0, 0)]), error=0.0)
    rows = np.round(result.atoms.positions[:, 0] / 20).astype(int)
    draws = np.random.default_rng(0).normal(0, 0.1, (rows.max() + 1, 2, 400))[rows]
    measured = measure(replace(result, error_draws=draws), profile=DOWN)
    assert np.nanmax(measured["spacing_a"].errors) < 1e-4
    assert measured.profile("spacing_b").errors == pytest.approx(0.1414, rel=0.15)


def test_a_profile_follows_the_planes_of_a_line_drawn_askew():
    result = result_of(strained(), pixel_size_nm=(0.02, 0.02))
    profile = measure(result, profile=((-10, 110), (250, 130))).profile("spacing_b_pm")
    assert profile.values == pytest.approx([412] * 5 + [410] + [400] * 5, abs=0.5)
    assert np.diff(profile.distances) == pytest.approx(0.405, abs=0.03)
    assert profile.columns.min() >= 11


def test_bent_planes_that_the_edge_cuts_keep_their_distance():
    atoms = crystal(sites=[(0, 0)])
    atoms.positions[:, 0] += 30 * (atoms.positions[:, 1] / 240 - 0.3) ** 2
    inside = (atoms.positions[:, 0] > 15) & (atoms.positions[:, 0] < 215)
    profile = measure(result_of(atoms[inside]), profile=DOWN).profile("exx")
    assert profile.columns.min() < profile.columns.max()
    assert np.diff(profile.distances) == pytest.approx(20, abs=0.2)


@pytest.mark.parametrize("seed", range(6))
def test_equally_bright_sites_get_the_same_labels_in_every_scan(seed):
    atoms = crystal(sites=[(0, 0), (0.1, 0.3)])
    heights = np.random.default_rng(seed).normal(50, 2, len(atoms))
    lattice = measure(result_of(replace(atoms, heights=heights))).lattice
    assert np.array_equal(lattice.sublattice, atoms.kinds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": (50, 50, 10, 90)}, "top, left, bottom, right"),
        ({"reference": (500, 500, 600, 600)}, "holds no column"),
        ({"constants": (-1,)}, "in nm"),
        ({"profile": (1, 1, 1, 1)}, "two different points"),
        ({"components": 2.5}, "whole number"),
        ({"beam_level": 100}, "need a pixel size"),
        ({"colour": 1}, "no choice 'colour'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        measure(result_of(crystal()), **options)
