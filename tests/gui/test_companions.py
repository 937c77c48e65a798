"""A second detector and a slow scan, by clicks."""

import numpy as np

import steadystem
from steadystem import io
from steadystem.gui.layers.pictures import CHANNEL, ENERGY_MAP
from steadystem.gui.session.script import python_script
from steadystem.simulation.companions import slow_scan, tilted_octahedra


def test_adding_a_detector_leads_to_one_table_that_is_saved(user, answers, tmp_path, monkeypatch):
    made = tilted_octahedra(frames=3, shape=128, beam=300)
    for series in (made.series, made.bright_field):
        io.write_tiff(tmp_path / f"{series.name}.tif", series.frames, series.pixel_size_nm)
    user.open(tmp_path / "HAADF.tif")
    first = user.session
    answers.append([tmp_path / "ABF.tif"])
    user.press(user.panel("Series").companions.add_detector)
    user.qtbot.waitUntil(lambda: bool(user.session.first and user.session.result), timeout=120_000)
    user.wait()
    atoms = user.session.result.atoms
    assert not user.session.stale_result
    assert np.sum(atoms.detectors == "HAADF") == len(first.result.atoms)
    assert abs(np.sum(atoms.detectors == "ABF") - np.sum(made.atoms.kinds == 2)) <= 3

    answers.append(tmp_path / "work.h5")
    user.press(user.panel("Save").save)
    user.open(tmp_path / "work.h5")
    user.session.history.push("delete", user.session.edits.removed(atoms.ids[-1:]))
    user.workspace.notify()
    user.press(user.bench.next)
    np.testing.assert_array_equal(user.session.result.atoms.detectors, atoms.detectors[:-1])

    monkeypatch.chdir(tmp_path)
    exec(python_script(user.session, ""), {})
    assert set(steadystem.load("steadystem-result").atoms.detectors) == {"HAADF", "ABF"}


def test_an_earlier_specimen_is_offered_but_not_proposed_as_other_frames(user, truth, tmp_path):
    def proposed_after(name, pixel_size):
        io.write_tiff(tmp_path / name, truth.series.frames[:2], (pixel_size, pixel_size))
        user.open(tmp_path / name)
        return user.panel("Series").companions.frames.box

    proposed_after("earlier.tif", 0.5)
    box = proposed_after("ABF.tif", 0.02)
    assert box.findText("Layer earlier.tif") >= 0 and box.currentText().startswith("A file")
    assert proposed_after("HAADF.tif", 0.02).currentText() == "Layer ABF.tif"


def test_a_slow_scan_is_placed_mapped_summed_and_saved(user, answers, tmp_path):
    made = slow_scan(2, frames=3, shape=160, side=72, step=1.5, drift=12, angle=25, vacancies=0.08)
    for name, series in (("fast", made.series), ("slow", made.slow)):
        io.write_tiff(tmp_path / f"{name}.tif", series.frames, series.pixel_size_nm)
    np.save(tmp_path / "eels.npy", made.spectra[0])
    user.open(tmp_path / "fast.tif")
    answers.append([tmp_path / "slow.tif"])
    user.press(user.panel("Series").companions.add_scan)
    user.qtbot.waitUntil(lambda: user.session.scan_fit is not None, timeout=120_000)
    assert user.workspace.display.picture == CHANNEL and "on the sample" in user.message

    answers += [tmp_path / "slow", tmp_path / "work.h5"]
    user.press(user.panel("Series").companions.export)
    user.press(user.panel("Save").save)
    user.open(tmp_path / "work.h5")
    page = user.panel("Spectra, movies").spectra
    answers += [[tmp_path / "eels.npy"], tmp_path / "sums.csv", tmp_path / "probe.csv"]
    user.press(page.open)
    page.low.setText("5")
    page.high.setText("11")
    for button in (page.map, page.sums, page.positions):
        user.press(button)
    assert user.workspace.display.picture == ENERGY_MAP
    assert user.session.energy_map[1].shape == (160, 160)
    sums, probe = (
        np.genfromtxt(tmp_path / name, delimiter=",", names=True)
        for name in ("sums.csv", "probe.csv")
    )
    assert np.nanmean(sums["sum"][sums["kind"] == 0]) > 2 * np.nanmean(
        sums["sum"][sums["kind"] == 1]
    )
    assert np.abs(probe["y"] - made.places[..., 0].ravel()).mean() < 0.35
    assert steadystem.load(tmp_path / "slow").estimate.motion.placements is not None
