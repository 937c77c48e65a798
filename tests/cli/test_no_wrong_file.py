"""No command replaces an input or another run's work, or takes the wrong file for the right one."""

import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from threading import Thread

import h5py
import numpy as np
import pytest
import tifffile
from file_forms import numbered, tiff

import steadystem
from steadystem import InputError, io
from steadystem.errors import Caution
from steadystem.io import safety, tiff_writing
from steadystem.plots.fonts import legible

HOLDING = """
import sys
from filelock import FileLock
with FileLock(sys.argv[1]):
    print(flush=True)
    input()
"""


@pytest.fixture(scope="module")
def original(tmp_path_factory, small_simulation, small_result):
    folder, frames = tmp_path_factory.mktemp("original"), small_simulation.series.frames
    series = steadystem.read(tiff(folder / "raw.tif", frames))
    tiff(folder / "bf.tif", 300 - frames)
    io.write_outputs(folder / "r", series, small_result)
    return folder


@pytest.fixture
def copy(original, tmp_path, monkeypatch):
    """A copy of a folder with raw.tif, bf.tif and the fit r, as the working folder."""
    monkeypatch.chdir(shutil.copytree(original, tmp_path / "copy"))
    return tmp_path / "copy"


@pytest.fixture
def no_fitting(monkeypatch, small_result):
    def steps(series, *_, **__):
        yield from ()
        return replace(small_result, sources=series.sources)

    monkeypatch.setattr("steadystem.pipeline.fit_steps", steps)


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_no_command_replaces_what_it_or_the_fit_was_made_from(command, original, copy, flags):
    os.link("raw.tif", "linked.tif")
    os.makedirs("b/raw")
    shutil.copy("r/summary.json", "b/raw")
    (copy / "r" / "measures.json").write_text('{"choices": {}}')
    for words in (
        ["apply", "r", "bf.tif", "-o", original / "raw.tif"],
        ["apply", "r", "--movie", "-o", "raw.tif"],
        ["apply", "r", "bf.tif", "-o", "linked.tif"],
        ["apply", "r", "bf.tif", "-o", "r/../bf.tif"],
        ["batch", "raw.tif", "-o", "b", "--settings", "b/raw/summary.json"],
        ["measure", "r", "-o", "r", "--choices", "r/measures.json"],
    ):
        ended = command(*words, *flags)
        assert ended.status == 2 and "is an input" in ended.err, words
        assert "--overwrite" not in ended.err


def test_python_replaces_no_input_of_a_fresh_or_a_loaded_result(copy):
    tiff("small.tif", steadystem.simulate(frames=2, shape=48).series.frames)
    cases = {"raw.tif": steadystem.load("r"), "small.tif": steadystem.fit("small.tif")}
    for name, result in cases.items():
        other = np.ones(result.estimate.motion.series_shape)
        with pytest.raises(InputError, match="is an input"):
            steadystem.write_corrected(name, result, other, overwrite=True)
        with pytest.raises(InputError, match="is an input"):
            steadystem.save(name, None, result, overwrite=True)


def test_a_second_run_into_one_folder_is_refused(command, copy):
    ended = []
    with io.output_folder("new"):
        other = Thread(target=lambda: ended.append(command("fit", "raw.tif", "-o", "new")))
        other.start()
        other.join()
    assert ended[0].status == 2 and "Another run" in ended[0].err
    assert not os.path.exists("new")


def test_only_abandoned_drafts_are_cleared_away(tmp_path):
    def draft(computer, save, hours=0):
        (path := tmp_path / f".partial-{computer}-{save}-0.csv").touch()
        os.utime(path, (time.time() - 3600 * hours,) * 2)
        return path

    here = safety._THIS_COMPUTER
    kept, gone = [draft(here, "a"), draft("far", "b")], [draft(here, "c"), draft("far", "d", 30)]
    words = [sys.executable, "-c", HOLDING, tmp_path / f".partial-{here}-a-lock"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with io.atomic(tmp_path / "table.csv") as path:
            path.touch()
        writer.communicate(b"\n")
    assert all(map(os.path.exists, kept)) and not any(map(os.path.exists, gone))


def test_a_foreign_checkpoint_is_left_alone(command, copy, no_fitting, small_simulation):
    os.mkdir("new")
    with h5py.File("new/checkpoint.h5", "w") as file:
        file["weights"] = [1, 2]
    shutil.copy("r/result.h5", "new/checkpoint-2.h5")  # ours, but saved work
    before = {path: path.read_bytes() for path in (copy / "new").iterdir()}
    checkpoint = io.Checkpoint(
        copy / "new", small_simulation.series, steadystem.Settings(), None, 0
    )
    checkpoint.save(steadystem.load("r"))
    assert command("fit", "raw.tif", "-o", "new").status == 0
    assert all(path.read_bytes() == content for path, content in before.items())
    assert checkpoint.path.name == "checkpoint-3.h5" and not checkpoint.path.exists()


def test_a_refit_removes_its_earlier_channels_and_names_the_rest(command, copy, no_fitting):
    words = ("fit", "raw.tif", "-o", "r", "--overwrite")
    os.mkdir("DF 0.5-1.0")
    numbered(copy / "DF 0.5-1.0", tifffile.imread("bf.tif"))
    assert command(*words, "--apply-to", "DF 0.5-1.0").status == 0
    assert os.path.exists("r/corrected_DF_0.5-1.0.tif")
    assert command("apply", "r", "-q", "bf.tif", "-o", "r/mine.tif").status == 0
    assert "not from this fit: mine.tif." in command(*words).err
    assert sorted(os.listdir("r")) == sorted([*io.OUTPUTS, "mine.tif"])


def test_too_long_a_name_is_refused_before_the_fit(command, copy, monkeypatch):
    monkeypatch.setattr("steadystem.pipeline.fit_steps", pytest.fail)
    name = shutil.copy("bf.tif", "b" * 246 + ".tif") if os.name != "nt" else pytest.skip()
    assert "too long" in command("fit", "raw.tif", "-o", "new", "--apply-to", name).err


def test_a_failed_precision_leaves_all_its_earlier_files(command, copy, monkeypatch):
    for suffix in ("csv", "png", "svg"):
        (copy / f"distances.{suffix}").write_text("old")
    move = os.replace

    def all_but_pictures(source, target):
        if str(target).endswith(".png"):
            raise OSError(28, "full")
        move(source, target)

    monkeypatch.setattr(os, "replace", all_but_pictures)
    ended = command("precision", "r", "-o", ".", "--overwrite")
    assert ended.status == 2 and "No space" in ended.err
    assert {path.read_text() for path in copy.glob("distances.*")} == {"old"}


def test_apply_reads_the_fitted_file_and_not_its_namesake(
    command, tmp_path, small_simulation, small_result
):
    def save(path, frames):
        names = {"axes": "TCYX", "Channel": {"Name": ["HAADF", "BF"]}}
        return tiff(path, np.stack([frames, 300 - frames], 1), metadata=names)

    (first := tmp_path / "first").mkdir()
    frames = small_simulation.series.frames
    series = steadystem.read(save(first / "s.ome.tif", frames))
    steadystem.save(first / "result.h5", series, small_result)
    moved = shutil.copytree(first, tmp_path / "moved")
    save(first / "s.ome.tif", frames + 1000)
    words = ("--detector", "BF", "-o", tmp_path / "bf.tif")
    assert "another scan" in command("apply", first, *words).err
    assert command("apply", moved, *words).status == 0
    expected = steadystem.apply_fields(small_result, 300 - frames)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "bf.tif"), expected, rtol=1e-5)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_another_series_of_the_same_shape_is_warned_of(command, copy, seed):
    other = steadystem.simulate("mixed", frames=3, shape=(83, 101), seed=seed).series.frames
    ended = command("apply", "r", tiff("other.tif", other), "-o", "out.tif")
    assert "Warning: other.tif seems to be another series" in ended.err


@pytest.mark.filterwarnings("error::steadystem.errors.Caution")
def test_other_detectors_and_mere_noise_are_not_warned_of(small_simulation, small_result):
    frames, draw = small_simulation.series.frames, np.random.default_rng(0).poisson
    noises = [draw(rate, frames.shape) for rate in (0, 0.0005, 0.002, 0.02, 5)]
    for data in (-frames, np.gradient(frames, axis=2), draw(frames / 100), 0 * frames + 3, *noises):
        steadystem.apply_fields(small_result, data)


def test_what_apply_wrote_beside_the_frames_is_not_read_as_frames(
    tmp_path, small_simulation, small_result
):
    frames = small_simulation.series.frames
    numbered(tmp_path, frames)
    steadystem.write_corrected(tmp_path / "frame12.tif", small_result, frames)
    steadystem.write_corrected(tmp_path / "film.tif", small_result, frames, movie=True)
    steadystem.write_corrected(tmp_path / "eds.hspy", small_result, frames[..., None])
    for given in (tmp_path, tmp_path / "f*.tif"):
        series = steadystem.read(given)
        np.testing.assert_array_equal(series.frames, frames)
        assert "film.tif, frame12.tif" in series.notes[0]


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_result_that_is_open_in_h5py_loads(copy, small_result, mode):
    with h5py.File("r/result.h5", mode):
        assert io.is_work_file("r/result.h5")
        assert len(steadystem.load("r").atoms) == len(small_result.atoms)


def test_tiffs_are_written_as_imagej_reads_them(tmp_path, monkeypatch):
    stack = np.random.default_rng(0).random((5, 20, 30)) * 1000 + 3e6
    monkeypatch.setattr(tiff_writing, "_MOST_BYTES", 5000)
    io.write_tiff(tmp_path / "large.tif", stack)
    with tifffile.TiffFile(tmp_path / "large.tif") as file:
        assert not file.is_bigtiff and len(file.pages) == 1 and file.pages.first.dtype == np.float32
    np.testing.assert_allclose(steadystem.read(tmp_path / "large.tif").frames, stack, atol=0.13)
    with pytest.warns(Caution, match="ImageJ"):
        io.write_tiff(tmp_path / "offset.tif", stack + 1e12)


def test_the_frames_of_a_fit_nearby_are_not_replaced(command, tmp_path, no_fitting):
    words = ("simulate", "-o", tmp_path, "--frames", "3", "--shape", "83,101", "--overwrite")
    assert command(*words).status == command(*words).status == 0
    assert command("fit", tmp_path / "series.tif", "-o", tmp_path / "fit").status == 0
    assert "was made from it" in command(*words).err


def test_a_series_far_too_large_is_refused_before_a_frame_is_read(command, tmp_path, monkeypatch):
    series = steadystem.Series(np.broadcast_to(np.uint8(0), (4000, 8000, 8000)))
    monkeypatch.setattr(steadystem.Series, "frame", pytest.fail)
    monkeypatch.setattr(io, "read_series", lambda *_, **__: series)
    assert "needs at least" in command("fit", "huge.tif", "-o", tmp_path).err
    monkeypatch.setattr("steadystem.pipeline.whole.warm_up", bool)
    with pytest.raises(InputError, match="needs at least"):
        steadystem.fit(series)


def test_a_lattice_hint_outside_the_frame_is_called_so(command, copy):
    ended = command("measure", "r", "-o", "m", "--lattice-hints", "500,500,500,520,520,500")
    assert ended.status == 2 and "outside the frame" in ended.err


@pytest.mark.filterwarnings("error:Glyph")
def test_the_report_draws_no_boxes_for_a_name_in_any_script(
    tmp_path, small_simulation, small_result
):
    io.write_outputs(
        tmp_path, replace(small_simulation.series, name="試料の像 시료.tif"), small_result
    )
    text, style = legible("の\U0010ffff")  # Matplotlib ships a font with the first
    assert text == "の\\U0010ffff" and len(style["family"]) == 2
