"""Editing, stopping and going on, and what the fit says when it should not be trusted."""

from dataclasses import replace
from threading import Event
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from pipeline.truth_of import assert_same_fit, crystal, matched, rms, warned
from scipy.spatial import KDTree

from steadystem import Atoms, InputError, Settings, fit, pipeline, simulate
from steadystem.correct.images import model_image
from steadystem.detect import missed_atoms
from steadystem.io import load_result, save_result
from steadystem.model.progress import finish


@pytest.fixture(scope="module")
def simulation():
    return crystal(frames=4, vacancies=0.08, seed=3)


@pytest.fixture(scope="module")
def result(simulation):
    return fit(simulation.series, threads=1)


def refined(simulation, result, atoms, **settings):
    return finish(pipeline.refine_steps(simulation.series, Settings(**settings), result, atoms))


def central(atoms):
    return np.linalg.norm(atoms.positions - 64, axis=1).argmin()


def test_threads_do_not_change_the_answer(simulation, result):
    other = fit(simulation.series, threads=3)
    np.testing.assert_array_equal(other.atoms.positions, result.atoms.positions)
    np.testing.assert_array_equal(other.atoms.position_errors, result.atoms.position_errors)


def test_threads_do_not_change_the_alignment_of_strong_distortion():
    series = crystal("walk", frames=8, shape=192).series
    one, three = (finish(pipeline.detect_steps(series, Settings(threads=n))) for n in (1, 3))
    np.testing.assert_array_equal(one.estimate.motion.knots, three.estimate.motion.knots)


def test_refining_again_changes_nothing_and_takes_few_steps(simulation, result):
    energies = []
    steps = pipeline.refine_steps(simulation.series, Settings(), result, result.atoms)
    again = finish(steps, lambda state: energies.append(state.energy))
    assert sum(energy is not None for energy in energies) <= 2
    assert_same_fit(again.atoms, result.atoms)


def test_exactly_the_atoms_given_are_fitted(simulation, result):
    atoms = result.atoms
    gone = central(atoms)
    without = refined(simulation, result, atoms[np.arange(len(atoms)) != gone])
    assert atoms.ids[gone] not in without.atoms.ids and len(without.atoms) == len(atoms) - 1
    assert warned(without, "missed")

    grid = np.moveaxis(np.indices((60, 60)), 0, -1).reshape(-1, 2) + 34.0
    empty = grid[KDTree(atoms.positions).query(grid)[0].argmax()]
    positions = np.vstack(
        [without.atoms.positions, atoms.positions[gone] + (2, -2), empty, (500, 9)]
    )
    back = refined(simulation, without, Atoms(positions, ids=[*without.atoms.ids, 900, 901, 902]))
    assert back.atoms.ids[-2:].tolist() == [900, 901]
    assert back.atoms.status[-2:].tolist() == ["ok", "faded"]
    np.testing.assert_allclose(back.atoms.positions[-2], atoms.positions[gone], atol=0.1)
    assert warned(back, "901") and warned(back, "outside the field of view")


def test_deleting_real_columns_leaves_the_others_where_they_are(simulation, result, tmp_path):
    atoms = result.atoms
    gone = np.linalg.norm(atoms.positions - 64, axis=1).argsort()[[0, 7, 14]]
    kept = np.setdiff1d(np.arange(len(atoms)), gone)
    without = result
    for path in (tmp_path / "1.h5", tmp_path / "2.h5"):  # the second fit has only the saved one
        save_result(path, simulation.series, refined(simulation, without, atoms[kept]))
        without = load_result(path)
        assert_same_fit(without.atoms, atoms[kept])
    suggested = missed_atoms(without).positions
    assert len(suggested) == 3 and KDTree(suggested).query(atoms.positions[gone])[0].max() < 1
    lost = model_image(result.estimate) - model_image(without.estimate)
    pixels = tuple(np.round(atoms.positions[gone]).astype(int).T)
    np.testing.assert_allclose(lost[pixels], atoms.heights[gone], rtol=0.1)


def test_the_rest_of_a_split_column_takes_its_place(simulation, result):
    atoms, split = result.atoms, central(result.atoms)
    positions = np.vstack([atoms.positions, atoms.positions[split] + (0, 2)])
    positions[split] -= (0, 2)
    both = refined(simulation, result, Atoms(positions))
    one = refined(simulation, both, both.atoms[:-1])
    np.testing.assert_allclose(one.atoms.positions[split], atoms.positions[split], atol=0.1)
    assert one.atoms.heights[split] == pytest.approx(atoms.heights[split], rel=0.02)


def test_a_list_of_one_kind_gives_what_a_fit_of_both_gives():
    sites = np.moveaxis(np.indices((11, 11)), 0, -1).reshape(-1, 2) * 13.0 - 3
    strong = np.arange(len(sites)) % 2 == 0
    truth = Atoms(sites, np.where(strong, 80.0, 35.0), widths=np.where(strong, 3.0, 2.4))
    series = simulate("mixed", frames=4, shape=128, atoms=truth).series
    both = fit(series).atoms
    chosen = both[both.kinds == 0]
    alone = fit(series, atoms=chosen.positions).atoms
    assert len(alone) == len(chosen) > 30 and not alone.kinds.any()
    assert rms((alone.positions - chosen.positions) / chosen.position_errors) < 0.2
    assert alone.heights.mean() == pytest.approx(chosen.heights.mean(), rel=0.005)


def test_stopping_keeps_the_estimate_so_far(simulation, result):
    stop = Event()
    steps = pipeline.fit_steps(simulation.series, Settings(), stop=stop)
    stopped = finish(steps, lambda state: state.energy is not None and stop.set())
    assert not stopped.converged and warned(stopped, "stopped")
    assert np.isnan(stopped.atoms.position_errors).all()
    resumed = refined(simulation, stopped, stopped.atoms)
    assert resumed.converged
    # The slow shear costs little energy, so another way there may end a share of its bar away.
    ours, theirs = (matched(simulation, each)[1] for each in (resumed, result))
    gaps, plane = ours.positions - theirs.positions, np.vander(ours.positions[:, 0], 2)
    assert rms(gaps / theirs.position_errors) < 0.3
    assert rms(gaps - plane @ np.linalg.lstsq(plane, gaps)[0]) < 0.025


def test_a_region_of_interest_keeps_the_first_frame_s_coordinates(simulation, result):
    part = fit(simulation.series, roi=(40, 30, 90, 100))
    assert np.all((part.atoms.positions > (38, 28)) & (part.atoms.positions < (91, 101)))
    assert len(part.atoms) >= 8 and part.displacement(2).shape == (128, 128, 2)
    assert KDTree(result.atoms.positions).query(part.atoms.positions)[0].max() < 0.8


def test_atoms_follow_when_the_first_frame_is_left_out(simulation, result):
    later = refined(simulation, result, result.atoms, leave_out=(0,))
    assert np.isnan(later.displacement(0)).all() and set(later.atoms.status) == {"ok"}
    before = result.atoms.positions[np.isin(result.atoms.ids, later.atoms.ids)]
    shift = result.displacement(1).mean((0, 1))
    assert rms(later.atoms.positions - before + shift) < 0.4


def test_a_bad_first_frame_costs_no_atoms(simulation):
    frames = simulation.series.frames.copy()
    frames[0, 40:80] = np.random.default_rng(0).poisson(47, (40, 128))
    spoilt = fit(frames)
    matched(simulation, spoilt)
    assert warned(spoilt, "frame 0")


def test_saturation_is_reported(simulation):
    assert warned(fit(np.minimum(simulation.series.frames, 78)), "saturated")


def test_running_out_of_steps_is_reported(simulation):
    hurried = fit(simulation.series, max_iterations=1)
    assert not hurried.converged and warned(hurried, "not converged")


@pytest.mark.parametrize("spacing", [12, 14, 16])
def test_the_wrong_contrast_is_reported(spacing):
    """Rounding decides whether any gaps pass for columns, and both ways it is said."""
    for seed in range(3):
        frames = crystal(frames=2, spacing=spacing, seed=seed).series.frames
        try:
            assert warned(fit(1000 - frames, invert=False), "turn on Dark atoms")
        except InputError as error:
            assert "turn on Dark atoms" in str(error)
    assert not warned(fit(frames), "Dark atoms")


def test_the_wrong_contrast_is_reported_for_given_atoms(simulation):
    dark = fit(1000 - simulation.series.frames, atoms=simulation.atoms, invert=False)
    assert warned(dark, "turn on Dark atoms")


def test_a_fit_too_large_for_the_memory_is_refused(simulation, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**20))
    with pytest.raises(InputError, match="region of interest"):
        fit(simulation.series)


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_refused(seed):
    with pytest.raises(InputError, match="no atoms"):
        fit(np.random.default_rng(seed).poisson(40, (3, 83, 101)))


def test_a_series_without_noise(simulation):
    still = crystal("still", frames=1)
    image = still.electrons.at(np.moveaxis(np.indices((128, 128), float), 0, -1))
    true, fitted = matched(still, fit(replace(still.series, frames=image)))
    assert rms(fitted.positions - true.positions) < 0.02
