"""A series that shows no atoms goes through every command that does not need them."""

import csv
import json

import numpy as np
import pytest
import tifffile

import steadystem
from steadystem import Settings, io, pipeline
from steadystem.batch import files
from steadystem.cli import main
from steadystem.simulation.textures import simulate_texture


@pytest.fixture(scope="module")
def truth():
    return simulate_texture(frames=6, shape=(80, 96), seed=2)


@pytest.fixture(scope="module")
def folder(truth, tmp_path_factory):
    """It holds series.tif, and that series' fit in out/."""
    folder = tmp_path_factory.mktemp("pores")
    io.write_tiff(folder / "series.tif", truth.series.frames, (0.5, 0.5))
    words = ["fit", folder / "series.tif", "-o", folder / "out", "--method", "image", "--tracks"]
    assert main([str(word) for word in words]) == 0
    return folder


def test_the_outputs_are_the_usual_ones_with_no_atoms_in_them(folder):
    assert {path.name for path in (folder / "out").iterdir()} == set(io.OUTPUTS)
    (header,) = (folder / "out/atoms.csv").read_text().splitlines()
    assert header.startswith("id,y,x,height") and header.endswith("status,probability")
    summary = json.loads((folder / "out/summary.json").read_text())
    assert (summary["atoms"], summary["atom_width"], summary["verdict"]) == (0, None, "fine")
    assert "6 frames" in summary["methods"] and "0.5 nm" in summary["methods"]
    row = files._figures(steadystem.load(folder / "out"))
    assert (row["atoms"], row["atom_width_px"], row["verdict"]) == (0, None, "fine")


def test_the_saved_fields_are_the_true_ones(folder, truth):
    result = steadystem.load(folder / "out")
    errors = np.array([result.displacement(k) for k in range(6)]) - truth.displacement
    errors -= errors.mean(0)  # what all frames share is part of the image
    assert np.sqrt(np.mean(errors[:, 5:-5] ** 2)) < 0.3 < 0.9 < truth.displacement.std()


def test_movies_spectra_and_figures_are_made(folder, truth, command, tmp_path):
    out, corrected = folder / "out", steadystem.load(folder / "out").corrected
    np.save(tmp_path / "eds.npy", truth.series.frames[..., None] * np.ones(3))
    assert command("apply", out, "--movie", "-o", tmp_path / "movie.tif").status == 0
    movie, inner = tifffile.imread(tmp_path / "movie.tif"), np.s_[:, 8:-8, 8:-8]
    assert np.nanmean(np.nanvar(movie[inner], 0)) < 0.7 * truth.series.frames[inner].var(0).mean()
    words = tmp_path / "eds.npy", "--energy", "0,1", "-o", tmp_path / "map.tif"
    assert command("apply", out, *words).status == 0
    assert np.nanmedian(tifffile.imread(tmp_path / "map.tif") / corrected) == pytest.approx(2, 0.01)
    for name in ("micrograph+line_profile", "power_spectrum", "displacement"):
        assert command("figure", out, name, "-o", tmp_path / f"{name}.pdf").status == 0
    assert "There is no picture" in command("figure", out, "eyy", "-o", tmp_path / "e.pdf").err


@pytest.mark.parametrize("name", ["measure", "precision"])
def test_what_needs_atoms_is_refused(folder, command, tmp_path, name):
    ended = command(name, folder / "out", "-o", tmp_path / name)
    assert ended.status == 2 and "corrected without atoms" in ended.err
    assert not (tmp_path / name).exists()


def test_the_result_keeps_the_settings_as_given(truth):
    settings = Settings(method="image", solver="cholesky")
    assert steadystem.fit(truth.series.frames[:2], settings).settings == settings


def test_a_checkpoint_is_carried_on_from(folder, command, tmp_path):
    series, settings = io.read_series(folder / "series.tif"), Settings(method="image")
    state = next(state for state in pipeline.fit_steps(series, settings) if state.snapshot)
    io.Checkpoint(tmp_path, series, settings, None, 0).save(state.snapshot())
    ended = command("fit", folder / "series.tif", "-o", tmp_path, "--method", "image")
    assert "Carrying on" in ended.err and "without atoms" in ended.out
    again, first = steadystem.load(tmp_path), steadystem.load(folder / "out")
    assert again.converged and np.std(again.displacement(3) - first.displacement(3)) < 0.1
    with open(tmp_path / "atoms.csv") as file:
        assert list(csv.DictReader(file)) == []
