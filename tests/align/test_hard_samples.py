"""Alignment where atoms move, part of the field is empty, or a half turn changes little."""

from dataclasses import replace

import numpy as np
import pytest

from steadystem import Atoms, Series, Settings, read, simulate
from steadystem.align import align
from steadystem.model.finding import verdict_of
from steadystem.model.frames import Frames
from steadystem.model.scan import pixel_grid, rotation
from steadystem.numerics.parallel import Workers

WIDTH, SPACING = 2.6, 21.7


def aligned(series, **settings):
    series = series if isinstance(series, Series) else Series(series)
    frames = Frames(series, np.arange(series.shape[0]))
    return align(frames, Settings(**settings), WIDTH, Workers(1))


def worst_line(found, truth):
    """The largest error of any line, in pixels, after a shift that all share."""
    turns = np.array([rotation(angle) for angle in found.motion.angles])
    errors = (found.motion.knots - truth.mean(2)) @ turns.mT
    return np.linalg.norm(errors - np.median(errors, axis=(0, 1)), axis=-1).max()


def perovskite(polar=0.0, tilt=0.0):
    """Sites and heights, with a heavy column first, near the middle of a frame of 160 px."""
    cells = pixel_grid((15, 15)).reshape(-1, 2) - 7
    cells = SPACING * cells[np.argsort(np.hypot(*cells.T))]
    sites = np.vstack([cells, cells + SPACING / 2 + (polar, 0)]) @ rotation(tilt).T + (76, 83)
    return sites, np.repeat([60.0, 24.0], len(cells))


def scanned(sites, heights, preset="mixed", **options):
    options = {"shape": 160, "background": 15} | options
    return simulate(preset, atoms=Atoms(sites, heights), width=WIDTH, **options)


def cropped(simulation, corners, side):
    """The frames and their truth, as if the stage had moved by ``corners``."""
    crops = [np.s_[k, y : y + side, x : x + side] for k, (y, x) in enumerate(corners)]
    truth = np.array([simulation.displacement[crop] for crop in crops])
    frames = np.array([simulation.series.frames[crop] for crop in crops])
    return frames, truth + np.array(corners)[:, None, None]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("visited", [[[0], [1], [5]], [[0, 1, 5], [0, 2, 6], [3, 2, 7]]])
def test_frames_do_not_follow_bright_atoms_that_hop(visited, sign):
    sites, heights = perovskite(tilt=20)
    frames = []
    for k, bright in enumerate(visited):
        doped = heights * np.where(np.isin(np.arange(len(sites)), bright), 4, 1)
        simulation = scanned(sites, doped, "jitter", frames=6)  # one seed, so one motion
        frames.extend(sign * simulation.series.frames[2 * k : 2 * k + 2])
    found = aligned(np.array(frames), invert=sign < 0)
    assert worst_line(found, simulation.displacement) < 6
    assert not found.findings


def test_frames_do_not_follow_a_lone_vacancy_that_hops():
    sites, heights = perovskite(tilt=20)
    frames = []
    for k, empty in enumerate([0, 0, 1, 1, 5, 2]):
        simulation = scanned(sites, heights * (np.arange(len(sites)) != empty), "gentle", frames=6)
        frames.append(simulation.series.frames[k])
    assert worst_line(aligned(np.array(frames)), simulation.displacement) < 6


@pytest.mark.parametrize("height", [4, 0])
def test_a_bright_atom_or_a_vacancy_that_stays_resolves_the_stage_s_jumps(height):
    sites, heights = perovskite()
    heights[0] *= height
    corners = [(0, 0), (15, 30), (30, 2), (2, 17), (28, 31)]
    frames, truth = cropped(scanned(sites, heights, frames=5), corners, 128)
    assert worst_line(aligned(frames), truth) < 5


def test_a_few_bright_atoms_are_followed_where_there_is_nothing_else():
    simulation = scanned([(60, 70), (85, 100), (100, 55)], [150, 150, 150], frames=3)
    frames, truth = cropped(simulation, [(0, 0), (12, 25), (30, 9)], 128)
    found = aligned(frames)
    true = truth.mean((1, 2))
    np.testing.assert_allclose(found.shifts, true - true[0], atol=2.5)


@pytest.mark.parametrize("outside", ["vacuum", "amorphous", "light"])
def test_lines_beyond_a_crystal_s_edge_stay_put_under_a_fading_source(outside):
    sites, heights = perovskite()
    heights[sites[:, 0] < 70] *= 0.3 if outside == "light" else 0
    if outside == "amorphous":
        glass = np.random.default_rng(0).uniform((-20, -20), (66, 180), (1000, 2))
        sites, heights = np.vstack([sites, glass]), np.append(heights, np.full(1000, 4))
    simulation = scanned(sites, heights, frames=5, background=2, seed=2)
    fading = np.linspace(1, 0.7, 5 * 160).reshape(5, 160, 1)
    found = aligned(simulation.series.frames * fading)
    assert worst_line(found, simulation.displacement) < 5
    assert not found.findings


@pytest.mark.parametrize("tilt", [0, 31])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_polar_motif_tells_the_sense_of_rotation(sign, tilt):
    series = scanned(*perovskite(1.0, tilt), frames=4, angles=(0, 90), seed=tilt).series
    found = aligned(replace(series, angles=(0, sign * 90.0) * 2))
    assert found.motion.angles.tolist() == [0, 90, 0, 90]
    assert not found.findings


def test_the_user_s_wrong_sense_is_kept_and_pointed_out():
    found = aligned(scanned(*perovskite(1.0), frames=4, angles=(0, 90)).series, angles=(0, -90))
    assert found.motion.angles[1] == -90
    assert "better with the scan angles 0,90" in found.findings[0].text
    assert verdict_of(found.findings) == "check"


def test_a_sense_that_nothing_tells_is_noted():
    sites, heights = perovskite()
    series = scanned(sites - sites[0] + 79.5, heights, "still", frames=2, angles=(0, 90)).series
    (finding,) = aligned(series).findings
    assert finding.level == "note" and "half turn" in finding.text


def test_alternating_scans_of_a_drifting_perfect_crystal_neither_hop_nor_warn():
    """Frames of one angle are over half a lattice vector apart, and neighbours in time are not."""
    simulation = scanned(*perovskite(), "jitter", frames=6, angles=(0, 90), shape=190)
    steps = [np.array([6, 1]) * k @ rotation(90 * (k % 2)) for k in range(6)]
    frames, truth = cropped(simulation, np.round(steps).astype(int) + 31, 128)
    found = aligned(frames, angles=(0, 90))
    assert worst_line(found, truth - 31) < 6
    assert not found.findings


def test_one_vacancy_that_falls_on_another_does_not_misplace_a_series(real_data):
    found = aligned(read(real_data / "inputs" / "alternating.tif"), angles=(0, 90))
    assert np.abs(found.shifts).max() < 12 and not found.findings
