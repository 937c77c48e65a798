"""Batches in which each series builds on its own earlier fit."""

import numpy as np

import steadystem
from steadystem.batch import files
from steadystem.simulation.companions import tilted_octahedra


def test_each_second_detector_takes_the_motion_of_its_own_site(command, tmp_path, monkeypatch):
    def fit_here(jobs, *_):
        for job in jobs:
            row = files._fit_one(job, 1)
            yield job.row("failed", error=str(row)) if isinstance(row, Exception) else row

    monkeypatch.setattr(files, "_fit_all", fit_here)
    monkeypatch.chdir(tmp_path)
    for site in (1, 2):
        made = tilted_octahedra(site, frames=2, shape=96, beam=400)
        np.save(f"site{site}_HAADF.npy", made.series.frames)
        np.save(f"site{site}_ABF.npy", made.bright_field.frames)
    np.save("site3_ABF.npy", made.bright_field.frames)
    assert command("batch", "*_HAADF.npy", "-o", "first").status == 0

    second = ("batch", "*_ABF.npy", "--motion", "first", "-o", "both")
    ended = command(*second)
    assert "2 fitted" in ended.out and "go with site3_ABF.npy" in ended.err
    for site in (1, 2):
        one, both = map(steadystem.load, (f"first/site{site}_HAADF", f"both/site{site}_ABF"))
        np.testing.assert_array_equal(both.displacement(1), one.displacement(1))
        assert set(both.atoms.detectors) == {f"site{site}_HAADF", f"site{site}_ABF"}
    assert "2 skipped" in command(*second).out
