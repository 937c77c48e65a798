"""Specimens that the model cannot draw exactly, and the real files."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import steadystem
from steadystem import fit, simulate_specimen

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("film", {}),
        ("film", {"tilt": 30, "dose": 500}),
        ("superlattice", {"angles": (0, 90)}),
        ("cap", {"tilt": 80}),
        ("surface", {"dark": True, "dose": 500}),
        ("wedge", {"dose": 100}),
        ("crystal", {"flyback": 4, "angles": (0, 90)}),
    ],
)
def test_columns_are_right_and_no_motion_is_invented(scoring, kind, options):
    made = simulate_specimen(kind, seed=101, shape=192, **options)
    result = fit(made.series, invert="dark" in options)
    found = scoring.score(result, made.atoms)
    assert found.missed + found.false <= max(0.03 * found.columns, 1)
    assert found.error.max() < 0.2 and found.shared_motion.max() < 2
    assert found.error_over_bar.min() > 0.5 and found.error_over_bar.max() < 1.5


def test_a_slight_flyback_is_measured_on_the_columns():
    """The free image that comes first shows too little of it to rule it out."""
    made = simulate_specimen("crystal", frames=6, shape=192, flyback=2, angles=(0, 90), seed=3)
    along = fit(made.series).estimate.bends["flyback"][1::2]
    assert abs(along.sum()) == pytest.approx(2, abs=0.7)


def test_single_atoms_are_found_on_a_support_and_its_texture_is_not(scoring):
    made = simulate_specimen("support", seed=101, shape=192)
    found = scoring.score(fit(made.series), made.atoms)
    assert found.columns > 5 and found.missed + found.false <= 1


@pytest.mark.parametrize("change", ["fade", "rise"])
def test_a_changing_brightness_leaves_the_lattice_alone(scoring, change):
    maps = []
    for size in (0, 0.1):
        made = simulate_specimen("crystal", seed=101, shape=160, tilt=10, **{change: size})
        maps.append(scoring.score(fit(made.series), made.atoms).linear)
    assert np.abs(maps[1] - maps[0]).max() < 0.002


@pytest.mark.parametrize("seed", range(3))
def test_one_frame_of_lopsided_columns_gets_no_motion_with_the_lattice_s_period(scoring, seed):
    probe = {"width": 4.5, "coma": 1.5, "oval": 1.3, "dose": 200, "seed": seed}
    made = simulate_specimen("crystal", frames=1, shape=256, spacing=32, second_kind=0.4, **probe)
    assert scoring.periodic_motion(fit(made.series), made.series.frames[0])[0] < 0.3


def test_tails_do_not_bias_the_offset_between_sublattices(scoring):
    made = simulate_specimen("crystal", preset="still", shape=192, polar=(2.5, 1.5), dose=500)
    found = scoring.score(fit(made.series), made.atoms)
    second = made.atoms.kinds[found.found] == 1
    assert np.abs(found.errors[second].mean(0) - found.errors[~second].mean(0)).max() < 0.03


def test_a_real_series_keeps_its_precision(real_data):
    result = fit(real_data / "series" / "WSe2_HAADF.tif")
    points, size = result.atoms.positions, np.array(result.corrected.shape)
    inner = points[np.all((points > 0.08 * size) & (points < 0.92 * size), axis=1)]
    for vector, most in (((8.8, 1.1), 0.2), ((3.3, 8.0), 0.145)):
        miss, other = KDTree(inner).query(inner + vector)
        lengths = np.linalg.norm(inner[other] - inner, axis=1)[miss < 1.3]
        assert len(lengths) > 290 and lengths.std() < most


def test_a_real_particle_is_found_out_to_its_faint_rim(real_data):
    assert 128 <= len(steadystem.fit(real_data / "frames" / "PtIr_512.npy").atoms) <= 140
