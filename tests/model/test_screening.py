import numpy as np
import pytest

from steadystem import Series, Settings, simulate
from steadystem.model.screening import usable_frames


@pytest.fixture
def frames():
    return simulate(frames=4, shape=(60, 70)).series.frames


def screened(frames, **settings):
    used, notes = usable_frames(Series(frames), Settings(**settings))
    return used.tolist(), " ".join(note.text for note in notes)


def test_clean_frames_and_scattered_nan_pass_without_a_note(frames):
    frames[1, 20:23] = frames[3, ::7, ::5] = np.nan
    assert screened(frames) == ([0, 1, 2, 3], "")
    assert screened(frames, leave_out=[0, 2]) == ([1, 3], "")


@pytest.mark.parametrize("fill", [0, 65535, np.nan])
@pytest.mark.parametrize("part", [np.s_[:], np.s_[30:], np.s_[55:], np.s_[:20], np.s_[:, 40:]])
def test_blank_or_half_finished_last_frame_is_left_out(frames, part, fill):
    frames[3][part] = fill
    used, notes = screened(frames)
    assert used == [0, 1, 2]
    assert "Frame 3 is" in notes and "left out" in notes


@pytest.mark.parametrize("seed", range(5))
def test_frame_with_the_beam_blanked_is_left_out_but_not_one_of_lower_dose(seed):
    rng = np.random.default_rng(seed)
    frames = simulate(frames=4, shape=96, seed=seed).series.frames
    frames[1] = rng.binomial(frames[1].astype(int), 0.2)
    frames[3] = rng.normal(size=(96, 96)) + rng.normal(0, 0.5, (96, 1))
    assert screened(frames) == ([0, 1, 2], "Frame 3 is blank, and left out.")


def test_scan_that_stopped_over_the_frame_before_is_left_out(frames):
    frames[3, 25:] = frames[2, 25:]
    assert screened(frames) == ([0, 1, 2], "Frame 3 is only partly scanned, and left out.")


def test_half_finished_frame_before_a_blank_one_or_within_the_series(frames):
    frames[1, 30:] = frames[3] = 0
    assert screened(frames)[0] == [0, 2]
    assert screened(frames[:2])[0] == [0]


def test_vacuum_at_low_dose_is_not_a_half_finished_scan(frames):
    for frame, start in zip(frames, (40, 42, 39, 37), strict=True):
        frame[start:] = 0
    assert screened(frames)[0] == [0, 1, 2, 3]


def test_the_only_frame_is_kept_with_a_note(frames):
    frames[0, 40:] = 0
    used, notes = screened(frames[:1])
    assert used == [0] and "blank along an edge" in notes


def test_a_pixel_size_too_coarse_for_atoms_is_pointed_out(frames):
    (finding,) = usable_frames(Series(frames, pixel_size_nm=12.5), Settings())[1]
    assert "too coarse" in finding.text and finding.level == "check"


def test_a_copied_frame_is_pointed_out(frames):
    frames[2] = frames[1]
    used, notes = screened(frames)
    assert used == [0, 1, 2, 3] and "Frame 2 is the same" in notes


@pytest.mark.parametrize(
    ("combine", "repeats"),
    [
        (lambda frames: np.concatenate([frames, frames]), (4, 5, 6, 7)),
        (lambda frames: np.concatenate([frames, 1.1 * frames[1:2] + 2]), (4,)),
        (lambda frames: frames.cumsum(0) / np.arange(1, 5)[:, None, None], (1, 2, 3)),
    ],
    ids=["a file twice", "a rescaled copy", "running means"],
)
def test_frames_that_hold_the_noise_of_earlier_ones_are_pointed_out(frames, combine, repeats):
    used, findings = usable_frames(Series(combine(frames)), Settings())
    (finding,) = (f for f in findings if "not new" in f.text)
    assert (finding.level, finding.remedy) == ("check", "leave out")
    assert set(finding.frames) == set(repeats) & set(used)


def test_a_sharp_still_lattice_at_a_high_dose_is_no_repeat():
    still = simulate("still", frames=4, shape=96, width=1.0, spacing=6, height=5000)
    assert screened(still.series.frames) == ([0, 1, 2, 3], "")


def summed(frames):
    return frames.sum(0)


def averaged_after_aligning(frames):
    return np.mean([np.roll(f, k % 2 + 1, 1) for k, f in enumerate(frames)], axis=0)


@pytest.mark.parametrize("combine", [summed, averaged_after_aligning])
@pytest.mark.parametrize("place", [0, 4])
def test_a_sum_or_average_among_the_frames_is_left_out(combine, place):
    frames = simulate("still", frames=4, shape=96).series.frames
    used, notes = screened(np.insert(frames, place, combine(frames), axis=0))
    assert used == [k for k in range(5) if k != place]
    assert notes == f"Frame {place} is taken for a sum or an average of scans, and left out."


def test_the_sum_of_two_drifting_frames_is_left_out():
    frames = simulate("walk", frames=2, shape=96).series.frames
    assert screened([*frames, frames.mean(0)])[0] == [0, 1]


def test_the_last_good_frame_before_beam_damage_is_no_sum(frames):
    frames[1:] = np.random.default_rng(0).poisson(0.3 * frames[1:] + 0.7 * frames.mean())
    assert screened(frames)[0] == [0, 1, 2, 3]


def test_detectors_that_take_turns_in_a_stack_are_not_mixed(frames):
    bright_field = np.random.default_rng(0).poisson(400 - frames)
    stack = np.stack([bright_field, frames], axis=1).reshape(8, 60, 70)
    used, notes = screened(stack)
    assert used == [1, 3, 5, 7] and "Frames 0, 2, 4, 6 are taken for another detector's" in notes
    assert screened(stack, invert=True)[0] == [0, 2, 4, 6]
    (doubt,) = usable_frames(Series(np.concatenate([frames, bright_field])), Settings())[1]
    assert (doubt.level, doubt.frames) == ("check", (4, 5, 6, 7))


def test_angles_may_be_an_array(frames):
    assert Series(frames, angles=np.array([0, 90])).angles == (0, 90)
    assert Settings(angles=np.array([0, 90])).angles == (0, 90)
