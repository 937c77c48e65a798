"""Specimens that change: what is reported, what the fit keeps, and the tracks."""

import csv
import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

import steadystem
from steadystem import Atoms, InputError, Series, simulate
from steadystem.changes.states import step_fit
from steadystem.cli import main
from steadystem.io import write_tiff
from steadystem.model.scan import pixel_grid, rotation

FRAMES, SIDE = 6, 128
SITES = 17.3 * (pixel_grid((13, 13)).reshape(-1, 2) - 6) @ rotation(17).T + 63
LOST, NEW, HEAVIER, SHIFTED, BRIEF = KDTree(SITES).query(
    [(30, 35), (95, 90), (35, 95), (92, 30), (63, 63)]
)[1]
SHIFT = np.array([0.0, 2.0])


def specimen(frame):
    positions, heights = SITES.copy(), np.full(len(SITES), 120.0)
    heights[[LOST, NEW, BRIEF]] *= frame < 3, frame >= 2, frame < 1
    heights[HEAVIER] *= 1.8 if frame in (2, 3) else 1
    positions[SHIFTED] += SHIFT * (frame >= 4)
    return Atoms(positions, heights)


def scanned(specimen, seed=0):
    """One seed, and so one motion, for the specimens of all frames."""
    options = {"frames": FRAMES, "shape": SIDE, "width": 2.4, "background": 20, "seed": seed}
    runs = (simulate(atoms=specimen(k), **options) for k in range(FRAMES))
    frames = np.array([run.series.frames[k] for k, run in enumerate(runs)])
    return Series(frames, pixel_size_nm=0.02)


@cache
def changing():
    series = scanned(specimen)
    return series, steadystem.fit(series, tracks=True, threshold=35)


def row_of(result, site):
    gap, row = KDTree(result.atoms.positions).query(SITES[site])
    assert gap < 1.5
    return row


def named(result):
    sites = dict(zip(result.atoms.ids, KDTree(SITES).query(result.atoms.positions)[1], strict=True))
    return {(sites[change.id], change.frame, change.kind) for change in result.changes}


EXPECTED = {
    (BRIEF, 1, "vanished"),
    (NEW, 2, "appeared"),
    (HEAVIER, 2, "height rose"),
    (LOST, 3, "vanished"),
    (HEAVIER, 4, "height fell"),
    (SHIFTED, 4, "moved"),
}


def test_each_kind_of_change_is_named_with_its_frame():
    _, result = changing()
    assert named(result) == EXPECTED
    (moved,) = (change for change in result.changes if change.kind == "moved")
    np.testing.assert_allclose(moved.shift, SHIFT, atol=0.4)


def test_the_verdict_offers_the_frames_before_the_first_change():
    _, result = changing()
    finding = result.findings[0]
    assert result.verdict == "check" and result.frames_before_change == (0,)
    assert (finding.frames, finding.remedy) == ((1, 2, 3, 4, 5), "leave out")
    np.testing.assert_allclose(finding.place, SITES[BRIEF], atol=1)


def test_the_table_has_each_column_as_first_seen_and_the_image_is_the_plain_mean():
    series, result = changing()
    rows = [row_of(result, site) for site in (LOST, NEW, HEAVIER, SHIFTED, BRIEF)]
    np.testing.assert_allclose(result.atoms.heights[rows], 120, rtol=0.12)
    np.testing.assert_allclose(result.corrected, steadystem.apply_fields(result, series), rtol=1e-4)


def test_dark_atoms_under_a_fading_source_show_the_same_changes():
    series, _ = changing()
    frames = (400 - series.frames) * np.linspace(1, 0.9, FRAMES)[:, None, None]
    assert named(steadystem.fit(frames, invert=True)) == EXPECTED


def test_given_atoms_are_not_added_to_and_the_place_is_pointed_out():
    series, whole = changing()
    atoms = whole.atoms[np.arange(len(whole.atoms)) != row_of(whole, BRIEF)]
    result = steadystem.fit(series, atoms=atoms)
    assert result.atoms.ids.tolist() == atoms.ids.tolist()
    (finding,) = (f for f in result.findings if "no atom is marked" in f.text)
    np.testing.assert_allclose(finding.place, SITES[BRIEF], atol=1.5)


def follows_a_turn(radius, turn, seed):
    """Whether three bright atoms that turn are seen to leave three sites and take three."""
    ring = SITES[BRIEF] + radius * np.array([rotation(60 * k)[0] for k in range(6)])
    others = SITES[np.hypot(*(SITES - SITES[BRIEF]).T) > radius + 8]

    def turning(frame):
        heights = 300.0 * ((np.arange(6) % 2 == 0) == (frame < turn))
        return Atoms(np.vstack([others, ring]), np.append(np.full(len(others), 60.0), heights))

    result = steadystem.fit(scanned(turning, seed), tracks=True)
    gaps, rows = KDTree(result.atoms.positions).query(ring)
    kinds = zip(result.atoms.ids[rows], ["vanished", "appeared"] * 3, strict=True)
    return (
        gaps.max() < 1
        and np.all(np.sum(result.tracks.heights > 150, axis=1) == 3)
        and {(c.id, c.kind, c.frame) for c in result.changes} == {(*k, turn) for k in kinds}
    )


@pytest.mark.slow
def test_three_bright_atoms_that_turn_are_mostly_followed():
    """They pull the first motion so hard that few lines remain on the sites that are empty."""
    cases = [(7.5, 3), (9.0, 2)]
    assert sum(follows_a_turn(*case, seed) for case in cases for seed in range(8)) >= 12


@pytest.mark.slow
def test_a_site_that_is_faint_at_first_is_kept_for_the_silicon_atom_that_comes(real_data):
    result = steadystem.fit(real_data / "series/graphene_Si3.tif", tracks=True)
    heights = result.tracks.heights
    assert len({change.id for change in result.changes}) == 6
    assert np.all(np.sum(heights > 3.5 * np.nanmedian(heights), axis=1) == 3)


def test_a_switch_of_rows_along_the_scan_lines_is_not_taken_for_motion():
    cells = 21.7 * pixel_grid((9, 9)).reshape(-1, 2) - 25

    def perovskite(frame):
        centres = cells + 10.85 + (1.1 if frame < 3 else -1.1, 0)
        return Atoms(np.vstack([cells, centres]), np.repeat([60, 30], len(cells)))

    result = steadystem.fit(scanned(perovskite))
    shifts = [c.shift for c in result.changes if (c.kind, c.frame) == ("moved", 3)]
    assert len(shifts) > 0.8 * np.sum(result.atoms.heights < 45) > 20
    np.testing.assert_allclose(np.mean(shifts, 0), (-2.2, 0), atol=0.3)


def test_hum_that_keeps_its_phase_for_some_frames_moves_no_column():
    frames = scanned(lambda _: specimen(0)).frames
    hum = 0.8 * np.sin(0.37 * np.arange(SIDE)) * np.array([1, 1, 1, 1, -1, -1])[:, None]
    number, y, x = np.indices(frames.shape)
    bent = map_coordinates(frames, [number, y, x + hum[..., None]], order=1, mode="nearest")
    assert steadystem.fit(bent).changes == ()


def test_tracks_follow_the_truth_within_their_error_bars():
    _, result = changing()
    tracks, sites = result.tracks, KDTree(SITES).query(result.atoms.positions)[1]
    truth = [specimen(k)[sites] for k in range(FRAMES)]
    heights, positions = (
        np.array([getattr(a, n) for a in truth]) for n in ("heights", "positions")
    )
    there = (heights > 0) & np.isfinite(tracks.heights)
    errors = (tracks.positions - positions)[there]
    spread = np.std((errors - errors.mean(0)) / tracks.position_errors[there], axis=0)
    # Much of each bar is one slow warp, which a single series may happen to lack.
    assert np.all((spread > 0.5) & (spread < 1.4))
    assert 0.7 < np.nanstd((tracks.heights - heights) / tracks.height_errors) < 1.4


def test_a_window_averages_the_tracks():
    series, result = changing()
    row, tracks = row_of(result, LOST), steadystem.track(result, series, window=3)
    np.testing.assert_allclose(tracks.heights[:, row], [120, 120, 80, 40, 0, 0], atol=10)
    ratio = tracks.height_errors[1, row] / result.tracks.height_errors[1, row]
    assert ratio == pytest.approx(3**-0.5, rel=0.1)


def test_the_result_for_a_window_shows_the_specimen_of_that_time():
    series, result = changing()
    late = steadystem.in_frames(replace(result, tracks=None), series, range(4, 6))
    gone = result.atoms.ids[[row_of(result, LOST), row_of(result, BRIEF)]]
    assert not np.isin(gone, late.atoms.ids).any() and late.changes == ()
    assert not any("changed" in text for text in late.warnings)
    before = result.atoms[row_of(result, SHIFTED)]
    after = late.atoms[late.atoms.ids == before.ids]
    np.testing.assert_allclose(after.positions - before.positions, [SHIFT], atol=0.4)
    assert late.corrected[tuple(SITES[LOST].round().astype(int))] < 40
    first, second = late.atoms.ids[20:22]
    assert late.distance(first, second)[1] > 1.2 * result.distance(first, second)[1]
    with pytest.raises(InputError, match="frames 0 to 5"):
        steadystem.in_frames(result, series, [6])


def test_the_command_writes_changes_and_tracks_and_leaves_no_stale_ones(tmp_path):
    series, _ = changing()
    write_tiff(tmp_path / "series.tif", series.frames, series.pixel_size_nm)
    out = tmp_path / "out"
    main(["fit", str(tmp_path / "series.tif"), "-o", str(out), "--tracks", "--leave-out", "3"])
    result, summary = steadystem.load(out), json.loads((out / "summary.json").read_text())
    assert (LOST, 4, "vanished") in named(result)
    listed = [(c["id"], c["frame"], c["kind"]) for c in summary["changes"]]
    assert listed == [(c.id, c.frame, c.kind) for c in result.changes]
    with open(out / "tracks.csv") as file:
        header, *rows = csv.reader(file)
    assert header[:8] == ["frame", "id", "y", "x", "height", "y_err", "x_err", "height_err"]
    table, seen = np.array(rows, float), np.isfinite(result.tracks.heights)
    assert set(table[:, 0]) == {0, 1, 2, 4, 5} and np.isfinite(table).all()
    np.testing.assert_allclose(table[:, 2:4], result.tracks.positions[seen], rtol=1e-6)
    steadystem.write_outputs(out, series, replace(result, tracks=None), overwrite=True)
    assert not (out / "tracks.csv").exists()


@pytest.mark.parametrize("kind", ["film", "cap"])
def test_a_still_specimen_that_the_model_cannot_draw_has_no_changes(kind):
    options = {"frames": 4, "shape": 96, "dose": 500, "coma": 1, "fade": 0.15, "rise": 0.1}
    series = steadystem.simulate_specimen(kind, tilt=30, **options).series
    result = steadystem.fit(series, max_iterations=3)
    assert result.changes == () and result.frames_before_change == (0, 1, 2, 3)
    assert not any("comes or goes" in text for text in result.warnings)


def test_steps_are_found_across_frames_that_did_not_see_the_site():
    true = np.array([[0, 0, 0, 0, 0, 9, 9, 9], [0, 0, 12, 0, 0, 0, 0, 0], [0] * 8], float).T
    values = true + np.random.default_rng(0).normal(size=true.shape)
    weights = np.ones_like(values)
    weights[3:5, 0], values[3:5, 0] = 0, 100
    fitted = step_fit(values[..., None], weights[..., None], 20)[..., 0]
    assert np.array_equal(np.diff(fitted, axis=0) != 0, np.diff(true, axis=0) != 0)
    np.testing.assert_allclose(fitted, true, atol=1.5)
