"""Bad input ends with status 2 and a short message that names the file and the cause."""

import errno
import re
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from file_forms import as_rgb, imagej, npy, pages, rosetta, tiff

from steadystem import simulate


def raw(path, content):
    path.write_bytes(content)
    return path


def cut(path, share=0.7):
    return raw(path, path.read_bytes()[: int(share * path.stat().st_size)])


def header_only(path, shape):
    with open(path, "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    return path


def huge_tiff(path, frames):
    with tifffile.TiffFile(tiff(path, frames[0], metadata=None)) as file:
        places = [file.pages.first.tags[name].valueoffset for name in ("ImageWidth", "ImageLength")]
    with open(path, "r+b") as file:
        for place in places:
            file.seek(place)
            file.write(struct.pack("<I", 60_000))
    return path


def huge_hspy(path, frames):
    with h5py.File(rosetta(path, frames), "r+") as file:
        group = file["Experiments/scan"]
        del group["data"]
        group.create_dataset("data", (3, 60_000, 60_000), "f4", chunks=(1, 1000, 1000))
    return path


def empty_folder(path, _):
    path.mkdir()
    raw(path / "notes.txt", b"nothing yet")
    return path


def folder_of(path, *saves):
    path.mkdir()
    for save in saves:
        save(path)
    return path


def coloured(frames):
    image = as_rgb(frames[0])
    image[70:73, 10:40, 0] = 255
    return image


FILES = {
    "missing.tif": (lambda p, f: p, "does not exist"),
    "empty.dm3": (lambda p, f: raw(p, b""), "is empty"),
    "empty.npy": (lambda p, f: npy(p, f[:0]), "is empty"),
    "empty_folder": (empty_folder, "holds no frames"),
    "notes.txt": (lambda p, f: raw(p, b"1 2 3"), "not in a format"),
    **{
        f"text{suffix}": (lambda p, f: raw(p, b"not an image" * 200), "damaged")
        for suffix in (".tif", ".dm4", ".emd", ".hspy", ".mrc", ".ser", ".npy", ".png")
    },
    "cut.tif": (lambda p, f: cut(tiff(p, f)), "truncated"),
    "cut_pages.tif": (lambda p, f: cut(pages(p, f, metadata=None)), "truncated"),
    "cut_imagej.tif": (lambda p, f: cut(imagej(p, f)), "truncated"),
    "cut.npy": (lambda p, f: cut(npy(p, f)), "truncated"),
    "cut.hspy": (lambda p, f: cut(rosetta(p, f)), "truncated"),
    "sizes.tif": (lambda p, f: pages(p, [f[0], f[1], f[2, :70]]), "different sizes"),
    "folder_1": (
        lambda p, f: folder_of(
            p, lambda d: tiff(d / "1.tif", f), lambda d: tiff(d / "2.tif", f[:, 1:])
        ),
        "different sizes",
    ),
    "folder_3": (
        lambda p, f: folder_of(
            p,
            lambda d: imagej(d / "1.tif", f, unit="nm"),
            lambda d: imagej(d / "2.tif", f, (0.03, 0.03), unit="nm"),
        ),
        "different pixel sizes",
    ),
    "folder_2": (
        lambda p, f: folder_of(p, lambda d: tiff(d / "1.tif", f), lambda d: npy(d / "2.npy", f)),
        "mixes formats",
    ),
    "line.npy": (lambda p, f: npy(p, f[0, 0]), "spectrum"),
    "eels.hspy": (lambda p, f: rosetta(p, f, ("nm", "nm", "eV"), navigate=2), "spectra"),
    "eels.emd": (lambda p, f: rosetta(p, f, ("nm", "nm", "eV"), navigate=2), "spectra"),
    "patterns.hspy": (lambda p, f: rosetta(p, f, ("", "1/nm", "1/nm")), "diffraction"),
    "wave.npy": (lambda p, f: npy(p, f * 1j), "complex"),
    "wave.tif": (lambda p, f: tiff(p, f * 1j), "complex"),
    "wave.hspy": (lambda p, f: rosetta(p, f * 1j), "complex"),
    "objects.npy": (lambda p, f: npy(p, f.astype(object)), "not image intensities"),
    "four.npy": (lambda p, f: npy(p, [f, f + 1]), "4-D"),
    "four.tif": (lambda p, f: tiff(p, np.array([f, f + 1])), "4-D"),
    "four_planar.tif": (
        lambda p, f: tiff(p, np.array([f, f + 1]), photometric="rgb", planarconfig="separate"),
        "4-D",
    ),
    "four.hspy": (lambda p, f: rosetta(p, np.array([f, f]), ["nm"] * 4, [1] * 4, 2), "4-D"),
    "colour.tif": (lambda p, f: tiff(p, coloured(f), photometric="rgb"), "colour"),
    "constant.tif": (lambda p, f: tiff(p, 0 * f + 7), "constant"),
    "nan.tif": (lambda p, f: tiff(p, f * np.nan), "missing"),
    "small.tif": (lambda p, f: tiff(p, f[:, :8, :20]), "too small"),
    "huge.npy": (lambda p, f: header_only(p, (2, 60_000, 60_000)), "past the limit"),
    "huge.tif": (huge_tiff, "past the limit"),
    "huge.hspy": (huge_hspy, "past the limit"),
    "long.npy": (lambda p, f: npy(p, np.zeros((5001, 16, 16), "u1")), "past the limit"),
    "noise.tif": (
        lambda p, f: tiff(p, np.random.default_rng(0).poisson(40, f.shape)),
        "[Nn]o atom",
    ),
}

FLAGS = {
    "--atom-width -1": "atom_width must be between",
    "--atom-width nan": "not a number",
    "--atom-width 2,5": "not a number such as 2.5",
    "--angles north": "list of numbers",
    "--solver magic": "invalid choice",
    "--leave-out 3": "no frame 3",
    "--leave-out 0,1,2": "every frame",
    "--roi 50,50,10,10": "top, left, bottom, right",
    "--roi 500,500,600,600": "region of interest",
    "--threads 1.5": "whole number",
    "--pixel-size 0": "positive number of nanometres",
    "--pixel-size 0,02": "positive number of nanometres",
    "--detector BF": "no detector 'BF'",
    "--apply-to BF": "neither a file nor a detector",
    "--atoms absent.csv": "absent.csv does not exist",
    "--settings absent.toml": "absent.toml does not exist",
    "--invrt": "unrecognized",
}


@pytest.fixture
def frames(small_simulation):
    return small_simulation.series.frames


@pytest.fixture
def good(tmp_path, frames):
    return tiff(tmp_path / "good.tif", frames)


@pytest.fixture
def refusal(command, tmp_path):
    def run(*words):
        before = set(tmp_path.rglob("*"))
        ended = command("fit", "-q", "-o", tmp_path / "out", *words)
        assert (ended.status, ended.out) == (2, "")
        assert len(ended.err.splitlines()) <= 2
        assert set(tmp_path.rglob("*")) == before
        return ended.err

    return run


@pytest.mark.parametrize("name", FILES)
def test_bad_file(refusal, tmp_path, frames, name):
    save, cause = FILES[name]
    message = refusal(save(tmp_path / name, frames))
    assert name in message
    assert re.search(cause, message.replace(str(tmp_path), "").replace(name, "")), message


@pytest.mark.parametrize("flags", FLAGS)
def test_impossible_settings(refusal, good, flags):
    assert FLAGS[flags] in refusal(good, *flags.split())


def test_no_common_field_of_view(refusal, tmp_path, frames):
    frames = frames[:2].copy()
    frames[0, :, 40:] = frames[1] = np.nan
    other = simulate(frames=1, shape=frames.shape[1:], spacing=11, width=2, seed=1)
    frames[1, :, 60:] = other.series.frames[0, :, 60:]
    frames[:, 0, 0] = frames[:, -1, -1] = 40  # so that neither looks half finished
    assert "field of view" in refusal(tiff(tmp_path / "apart.tif", frames))


def test_a_file_named_twice(refusal, good):
    assert "named twice" in refusal(good, good)


def test_a_channel_of_another_shape(refusal, good, tmp_path, frames):
    other = tiff(tmp_path / "bf.tif", frames[:2])
    assert "not the same scans" in refusal(good, "--apply-to", other)


def test_an_output_folder_that_cannot_be_made(refusal, good, tmp_path):
    assert "good.tif is a file" in refusal(good, "-o", good / "out")
    assert "Cannot write" in refusal(good, "-o", tmp_path / "new" / ("long" * 100))


def test_an_output_folder_without_permission(refusal, good, monkeypatch):
    def denied(*_, **__):  # modes do not stop root, whom containers run tests as
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "mkdir", denied)
    assert "Permission denied" in refusal(good)


def test_earlier_results(refusal, good, tmp_path):
    earlier = raw(tmp_path / "atoms.csv", b"x,y\n50,40\n")
    assert "--overwrite" in refusal(good, "-o", tmp_path)
    assert "is an input" in refusal(good, "-o", tmp_path, "--overwrite", "--atoms", earlier)
    image = good.rename(tmp_path / "corrected.tif")
    assert "is an input" in refusal(image, "-o", tmp_path, "--overwrite")
    assert earlier.read_bytes() == b"x,y\n50,40\n"


def test_the_real_process_says_one_line(tmp_path, good):
    words = [sys.executable, "-m", "steadystem", "fit", cut(good), "-o", tmp_path / "out"]
    ended = subprocess.run(words, capture_output=True, text=True)
    assert ended.returncode == 2
    assert len(ended.stderr.splitlines()) == 1 and "good.tif is truncated" in ended.stderr
