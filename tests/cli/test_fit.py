import csv
import json

import h5py
import numpy as np
import pytest
from file_forms import FORMS, imagej, tiff
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

import steadystem
from steadystem import Settings, io


@pytest.fixture
def frames(small_simulation):
    return small_simulation.series.frames


def assert_same_atoms(found, expected, within=None):
    """By default as alike as rounding leaves two fits, which is a share of the error bars."""
    within = within or 0.3 * np.median(expected.position_errors)
    assert len(found) == len(expected)
    assert KDTree(found.positions).query(expected.positions)[0].max() < within


def test_the_fit_that_the_others_are_held_against_is_right(small_simulation, small_result):
    errors = KDTree(small_simulation.atoms.positions).query(small_result.atoms.positions)[0]
    assert len(errors) > 15 and np.median(errors) < 0.7


def test_outputs_keep_the_contract(command, tmp_path, frames, small_result):
    out = tmp_path / "é 結果" / "new"
    ended = command("fit", imagej(tmp_path / "s.tif", frames, unit="nm"), "-o", out)
    assert ended.status == 0
    assert f"{len(small_result.atoms)} atoms" in ended.out and "%" in ended.err
    assert sorted(path.name for path in out.iterdir()) == list(io.OUTPUTS)

    header, *rows = csv.reader((out / "atoms.csv").read_text().splitlines())
    assert ",".join(header[:9]) == "id,y,x,height,y_err,x_err,height_err,y_nm,x_nm"
    table = np.array([row[:9] for row in rows], float)
    np.testing.assert_allclose(table[:, 1:3], small_result.atoms.positions, atol=1e-3)
    np.testing.assert_allclose(table[:, 7:], 0.02 * table[:, 1:3], rtol=1e-6)
    assert np.all(table[:, 4:7] > 0)

    summary = json.loads((out / "summary.json").read_text())
    assert (summary["frames"], summary["atoms"], summary["converged"]) == (3, len(rows), True)
    assert summary["pixel_size_nm"] == pytest.approx(0.02)
    assert summary["atom_width"] == pytest.approx(3, rel=0.08)
    unknown = {name for name, value in summary["settings"].items() if value in (None, "auto")}
    assert unknown <= {"roi"}

    with h5py.File(out / "result.h5") as file:
        assert file["displacement"].shape == (*frames.shape, 2)
        assert np.abs(file["displacement"][0].mean((0, 1))).max() < 1e-3
    corrected = steadystem.read(out / "corrected.tif")
    assert corrected.pixel_size_nm == pytest.approx((0.02, 0.02))
    np.testing.assert_allclose(corrected.frame(0), small_result.corrected, atol=0.1)
    assert_same_atoms(steadystem.load(out).atoms, small_result.atoms, 1e-3)


def test_flags_settings_file_atoms_and_another_channel(command, tmp_path, frames, small_result):
    metadata = {"axes": "TCYX", "Channel": {"Name": ["BF", "HAADF"]}}
    path = tiff(tmp_path / "s.ome.tif", np.stack([500 - frames, frames], 1), metadata=metadata)
    io.write_settings(tmp_path / "s.toml", Settings(widths="atom", threads=1))
    atoms = small_result.atoms[1:]
    io.write_atoms(tmp_path / "list.csv", atoms)
    ended = command(
        "fit",
        path,
        "-o",
        tmp_path,
        "--settings",
        tmp_path / "s.toml",
        "--widths",
        "shared",
        "--detector",
        "BF",
        "--invert",
        "--atoms",
        tmp_path / "list.csv",
        "--apply-to",
        "HAADF",
    )
    assert ended.status == 0, ended.err
    result = steadystem.load(tmp_path)
    assert result.settings == Settings(widths="shared", threads=1, invert=True)
    assert result.atoms.ids.tolist() == atoms.ids.tolist()
    other = steadystem.read(tmp_path / "corrected_HAADF.tif").frame(0)
    np.testing.assert_allclose(other, 500 - result.corrected, atol=0.01)


# The other forms give these very frames, as the reader's tests show.
@pytest.mark.parametrize(
    "name",
    ["type_u1", "type_f2", "negative", "offset_in_millions", "tiny_values", "unequal_pixels"],
)
def test_ordinary_variety_gives_the_same_atoms(tmp_path, frames, small_result, name):
    assert_same_atoms(steadystem.fit(FORMS[name](tmp_path, frames)).atoms, small_result.atoms)


@settings(max_examples=5)
@given(power=st.floats(-15, 15), offset=st.floats(-1e7, 1e7))
def test_fit_does_not_depend_on_scale_and_offset(small_simulation, small_result, power, offset):
    scale = 10**power
    result = steadystem.fit((small_simulation.series.frames.astype(float) + offset) * scale)
    assert_same_atoms(result.atoms, small_result.atoms)
    heights = np.sort(result.atoms.heights) / scale
    np.testing.assert_allclose(heights, np.sort(small_result.atoms.heights), rtol=0.002)


@pytest.mark.parametrize("scale", [2.0**-50, 2.0**50])
def test_a_scale_that_rounds_nothing_changes_nothing(frames, small_result, scale):
    atoms, expected = steadystem.fit(frames.astype(float) * scale).atoms, small_result.atoms
    np.testing.assert_array_equal(atoms.positions, expected.positions)
    np.testing.assert_array_equal(atoms.position_errors, expected.position_errors)
    np.testing.assert_array_equal(atoms.heights / scale, expected.heights)


def test_half_finished_last_frame_is_left_out(command, tmp_path, frames, small_result):
    last = frames[:1].copy()
    last[:, 40:] = 0
    ended = command("fit", tiff(tmp_path / "s.tif", np.vstack([frames, last])), "-o", tmp_path)
    assert "Frame 3 is only partly scanned" in ended.err
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["frames"], summary["frames_left_out"]) == (3, [3])
    assert any("Frame 3" in warning for warning in summary["warnings"])
    assert_same_atoms(steadystem.load(tmp_path).atoms, small_result.atoms)


def test_what_the_reader_left_out_is_said(command, tmp_path, frames):
    (tmp_path / "in").mkdir()
    for name, image in [*enumerate(frames), ("sum", frames.sum(0))]:
        np.save(tmp_path / "in" / f"{name}.npy", image)
    ended = command("fit", tmp_path / "in", "-o", tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text("utf-8"))
    assert summary["frames"] == len(frames) and "Note: sum.npy was taken for" in ended.err
    assert any(text.startswith("sum.npy") for text in summary["warnings"])


def test_missing_pixels_are_masked(frames, small_result):
    holed = np.where(np.random.default_rng(0).random(frames.shape) < 0.005, np.nan, frames)
    holed[1, 5, 5] = np.inf
    assert_same_atoms(steadystem.fit(holed).atoms, small_result.atoms, 0.25)


def test_measures_of_an_earlier_fit_are_warned_of(command, tmp_path, frames):
    arguments = "fit", imagej(tmp_path / "s.tif", frames, unit="nm"), "-o", tmp_path / "out"
    assert "not from this fit" not in command(*arguments).err
    (tmp_path / "out/measures.json").write_text("{}")
    assert "not from this fit" in command(*arguments, "--overwrite").err
