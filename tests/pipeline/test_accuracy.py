"""The truth comes back: positions, heights, fields, the detector, and honest error bars."""

from dataclasses import replace

import numpy as np
import pytest
from pipeline.truth_of import crystal, errors, matched, rms, warned
from scipy.spatial import KDTree

import steadystem
from steadystem import Atoms, ScanPath, Series, Settings, fit, pipeline, simulate
from steadystem.model.progress import finish
from steadystem.samples.columns.kinds import kinds_of
from steadystem.samples.columns.limit import error_draws


def test_heights_width_detector_and_motion_strengths():
    simulation = crystal("jitter", frames=4, shape=192, gain=3.7, offset=1000)
    result = fit(simulation.series)
    true, fitted = matched(simulation, result)
    assert np.median(fitted.heights / true.heights) == pytest.approx(1, abs=0.025)
    assert result.atom_width == pytest.approx(3, rel=0.015)
    assert result.estimated["gain"] == pytest.approx(3.7, rel=0.12)
    assert result.estimated["line_jitter"] == pytest.approx(1, rel=0.12)
    assert result.estimated["line_walk"] == pytest.approx(0.05, rel=0.3)
    assert result.converged and len(result.warnings) == 1 and warned(result, "shear")
    assert np.abs(result.displacement(0).mean((0, 1), dtype=float)).max() < 1e-3
    assert rms(result.displacement(3) - simulation.displacement[3]) < 0.7


@pytest.mark.parametrize("correlation", [0, 0.35])
def test_rotated_scans_reach_the_limit_with_honest_error_bars(correlation):
    simulation = crystal(frames=4, shape=224, angles=(0, 90), correlation=correlation)
    result = fit(simulation.series)
    true, fitted = matched(simulation, result)
    assert 0.8 < rms(errors(simulation, result) / fitted.position_errors) < 1.25
    assert 0.75 < rms((fitted.heights - true.heights) / fitted.height_errors) < 1.3
    pairs = KDTree(true.positions).query_pairs(24, output_type="ndarray").T
    lengths, bars = result.distance(*fitted.ids[pairs])
    right = np.linalg.norm(true.positions[pairs[0]] - true.positions[pairs[1]], axis=1)
    assert 0.8 < rms((lengths - right) / bars) < 1.25
    assert not result.warnings
    if not correlation:
        assert rms(errors(simulation, result)) < 1.25 * np.median(
            error_draws(simulation, "mixed").std(-1)
        )


def test_a_displaced_atom_keeps_its_displacement():
    sites = simulate("still", frames=1, shape=170).atoms.positions - 21
    odd = np.linalg.norm(sites - 64, axis=1).argmin()
    moved = sites + np.outer(np.arange(len(sites)) == odd, (0.6, 0.8))
    result = fit(simulate(frames=8, shape=128, atoms=Atoms(moved)).series)
    near = KDTree(sites).query(sites[odd], 7)[1]
    offsets = (
        result.atoms.positions[KDTree(result.atoms.positions).query(sites[near])[1]] - sites[near]
    )
    assert offsets[0] - offsets[1:].mean(0) == pytest.approx((0.6, 0.8), abs=0.25)


def test_two_kinds_of_column_on_an_uneven_background():
    background = 40 + 25 * np.sin(np.linspace(0, 3, 9))[:, None] * np.linspace(0, 1, 9)
    simulation = crystal(frames=4, spacing=26, second_kind=0.45, background=background)
    result = fit(simulation.series)
    true, fitted = matched(simulation, result)
    np.testing.assert_array_equal(fitted.kinds, true.kinds)
    for kind in range(2):
        ratios = (fitted.heights / true.heights)[true.kinds == kind]
        assert np.median(ratios) == pytest.approx(1, abs=0.06)


def test_kinds_with_their_own_width_stay_apart():
    estimate = fit(crystal(frames=2, shape=160).series).estimate
    wide = estimate.density.positions[:, 0] > 80
    density = replace(estimate.density, widths=3.0 + wide, heights=estimate.density.heights + wide)
    inside = ~estimate.helper
    assert not kinds_of(estimate.density, ~estimate.helper).any()
    np.testing.assert_array_equal(kinds_of(density, ~estimate.helper)[inside], ~wide[inside])


def test_a_width_per_atom():
    sites = crystal(frames=1, shape=170).atoms.positions - 21
    widths = np.random.default_rng(0).uniform(2.5, 3.5, len(sites))
    simulation = simulate(frames=4, shape=128, atoms=Atoms(sites, widths=widths), height=150)
    true, fitted = matched(simulation, fit(simulation.series, widths="atom"))
    assert rms(fitted.widths - true.widths) < 0.08


def test_torn_lines_and_hot_pixels_do_not_pull_atoms():
    simulation = crystal(frames=4, angles=(0, 90))
    frames, rng = simulation.series.frames.copy(), np.random.default_rng(0)
    for k, row in zip(rng.integers(4, size=12), rng.integers(128, size=12), strict=True):
        start = rng.integers(60)
        frames[k, row, start:] = np.roll(frames[k, row], rng.choice([-7, -5, 5, 7]))[start:]
    frames.flat[rng.integers(frames.size, size=60)] += rng.choice([90, 400, 60000], 60)
    clean, spoilt = fit(simulation.series), fit(replace(simulation.series, frames=frames))
    assert rms(errors(simulation, spoilt)) < 1.2 * rms(errors(simulation, clean))
    assert warned(spoilt, "hot or dead")


def test_dark_atoms_on_a_vertical_scan():
    simulation = crystal(frames=3, shape=(128, 150), correlation=0.2)
    bright = fit(simulation.series)
    dark = fit(1000 - simulation.series.frames.swapaxes(1, 2), invert=True)
    assert dark.estimated["fast_axis"] == "y"
    distance, nearest = KDTree(dark.atoms.positions[:, ::-1]).query(bright.atoms.positions)
    assert np.median(distance) < np.median(np.hypot(*bright.atoms.position_errors.T))
    assert np.median(dark.atoms.heights[nearest] / bright.atoms.heights) == pytest.approx(
        1, abs=0.02
    )


def test_oval_columns_are_not_taken_for_a_shear():
    simulation = crystal(frames=3, shape=160, height=200)
    oval = replace(simulation.electrons, ellipticity=(0.12, -0.1))
    points = np.moveaxis(np.indices((160, 160)), 0, -1) + simulation.displacement
    series = Series(np.random.default_rng(0).poisson(oval.at(points)))
    first = fit(series)
    again = finish(pipeline.refine_steps(series, Settings(), first, first.atoms))
    for result in (first, again):
        assert result.estimate.density.ellipticity == pytest.approx((0.12, -0.1), abs=0.025)
        assert rms(errors(simulation, result)) < 0.6


def test_shapes_that_change_across_an_interface_are_not_taken_for_strain():
    simulation = crystal("still", frames=1, shape=(240, 128), height=400)
    points = np.moveaxis(np.indices((240, 128), float), 0, -1)
    upper, lower = (
        replace(simulation.electrons, ellipticity=(a, 0.0)).at(points) for a in (0.2, 0.05)
    )
    result = fit(np.random.default_rng(0).poisson(np.where(points[..., 0] < 120, upper, lower)))
    assert rms(errors(simulation, result)) < 0.15


def test_the_paper_s_estimate():
    simulation = crystal("jitter", frames=3, shape=96)
    result = fit(simulation.series, method="paper")
    assert result.converged and result.estimated["knot_spacing"] == 1
    assert rms(errors(simulation, result)) < 0.5


@pytest.mark.parametrize("noise", ["gaussian", "poisson-gaussian"])
def test_noise_models(noise):
    dose = {"height": 4, "background": 0.5, "gain": 5.0, "offset": 100.0}
    simulation = crystal(frames=6, read_noise=2.0 if "poisson" in noise else 15.0, **dose)
    result = fit(simulation.series, noise=noise)
    true, fitted = matched(simulation, result)
    assert np.median(fitted.heights / true.heights) == pytest.approx(1, abs=0.07)
    assert rms(errors(simulation, result)) < 0.5
    expected = (
        {"gain": 5, "offset": 100, "read_noise": 2} if "poisson" in noise else {"read_noise": 16}
    )
    for name, value in expected.items():
        assert result.estimated[name] == pytest.approx(
            value, rel=0.01 if name == "offset" else 0.15
        )


def test_a_snake_s_field_is_continuous_at_the_turns():
    simulation = crystal("walk", frames=3, shape=96, scan="snake", height=300)
    walk = np.cumsum(np.random.default_rng(0).normal(0, 0.04, (3, 96 * 96, 2)), axis=1)
    fields = walk.reshape(3, 96, 96, 2) - walk[0].mean(0)
    fields[:, 1::2] = fields[:, 1::2, ::-1]
    points = np.moveaxis(np.indices((96, 96)), 0, -1) + fields
    result = fit(np.random.default_rng(1).poisson(simulation.electrons.at(points)), scan="snake")
    steps = np.diff(result.displacement(1), axis=0)
    turns, far_ends = np.vstack([steps[::2, -1], steps[1::2, 0]]), steps[::2, 0]
    assert rms(turns) < 0.05 and rms(far_ends) > 0.3
    assert np.std(result.displacement(1) - fields[1], axis=(0, 1)).max() < 0.6


@pytest.mark.parametrize("seed", range(3))
def test_a_space_filling_scan(seed):
    """Within one frame the sample wanders by as much as a column is wide, and more."""
    simulation = crystal(frames=3, scan=ScanPath.hilbert(128), seed=seed)
    result = fit(simulation.series)
    truth = simulation.displacement[1]
    assert np.std(result.displacement(1) - truth) < 0.5 * truth.std((0, 1)).mean()
    assert rms(errors(simulation, result)) < 1.0


def test_motion_during_the_dwell_time():
    """Each pixel is the mean over its dwell time of a sample that moves a lot."""
    density, rng = (
        crystal("still", frames=1, shape=64, height=2000).electrons,
        np.random.default_rng(0),
    )
    walk = np.cumsum(rng.normal(0, 0.2 / 8**0.5, (3, 64, 64 * 8, 2)), axis=2).reshape(
        3, 64, 64, 8, 2
    )
    points = np.moveaxis(np.indices((64, 64)), 0, -1)[:, :, None] + walk
    frames, truth = rng.poisson(density.at(points).mean(-1)), walk[..., -1, :]
    misses = []
    for dwell in (False, True):
        result = fit(frames, dwell_motion=dwell, knot_spacing=1, line_walk=0.2, atom_width=3)
        miss = np.array([result.displacement(k) for k in range(3)]) - truth
        misses.append(np.median(np.abs(miss - np.median(miss, axis=(0, 1, 2)))))
    assert misses[1] < misses[0] < 0.35


def test_row_sums_of_many_scan_angles_place_the_atoms():
    sites = np.array([(20.0, 24), (26, 43), (42, 35), (38, 17)])
    angles = tuple(np.arange(0, 180, 15.0))
    simulation = simulate(
        "still", frames=12, shape=64, atoms=Atoms(sites), angles=angles, height=400
    )
    still = {"line_walk": 0, "line_drift": 0, "line_jitter": 0}
    result = fit(
        simulation.series,
        atoms=sites + np.array([(1, -1), (-1, 0), (0, 1), (1, 1)]),
        row_sums=True,
        **still,
    )
    assert result.converged and rms(errors(simulation, result)) < 0.1
    assert result.atoms.heights == pytest.approx(400, rel=0.05)
    assert result.atoms.position_errors.min() > fit(simulation.series).atoms.position_errors.max()


def test_another_channel_takes_the_same_fields(small_simulation, small_result):
    other = steadystem.apply_fields(
        small_result, 3e6 - 2 * small_simulation.series.frames.astype(float)
    )
    np.testing.assert_allclose(other, 3e6 - 2 * small_result.corrected, atol=0.01)
    with pytest.raises(steadystem.InputError, match="same scans"):
        steadystem.apply_fields(small_result, small_simulation.series.frames[:2])
