"""Series with no atoms, with only faint ones, and with single ones."""

import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QApplication
from scipy.spatial import KDTree

from steadystem import Atoms, Settings, simulate
from steadystem.gui.layers.marks import CANDIDATES
from steadystem.model.scan import pixel_grid
from steadystem.simulation.textures import simulate_texture


def show(user, frames):
    user.viewer.add_image(frames)
    user.wait()


def test_three_clicks_correct_a_series_with_no_atoms_and_it_reopens(user, answers, tmp_path):
    show(user, simulate_texture(frames=4, shape=(80, 96), seed=2).series.frames)
    user.session.calibrate(0.5)
    bench = user.bench
    user.press(bench.next)
    assert bench.next.text() == "Next: correct without atoms"
    user.press(bench.next)
    user.press(bench.next)
    assert user.layers["Colour wheel"].visible and user.session.result.verdict == "fine"
    assert "Atoms" not in user.layers and CANDIDATES not in user.layers
    closed = [title for title, tab in bench.tabs.items() if not tab.isEnabled()]
    assert closed == ["Edit", "Measure", "Precision"] and "save" in bench.next.text()

    answers += [tmp_path / "movie.tif", tmp_path / "work.h5"]
    user.press(user.panel("Spectra, movies").save_movie)
    assert tifffile.imread(tmp_path / "movie.tif").shape == (4, 80, 96)
    save, corrected = user.panel("Save"), user.session.result.corrected
    user.press(save.methods)
    assert "4 frames" in QApplication.clipboard().text() and not save.export_atoms.isVisible()
    user.press(save.save)
    user.layers.clear()
    user.open(tmp_path / "work.h5")
    assert np.array_equal(user.session.result.corrected, corrected, equal_nan=True)
    assert bench.panels["Series"].no_atoms.isChecked() and not user.session.stale_result
    assert "Atoms" not in user.layers and not bench.tabs["Measure"].isEnabled()
    user.press(user.panel("Save").copy)
    script = QApplication.clipboard().text()
    assert "method='image'" in script and "atoms=" not in script


def test_a_fit_goes_from_atoms_to_none_and_back_and_asks_before_edits_are_lost(refined, answers):
    user, count = refined, len(refined.session.atoms)
    user.layers["Atoms"].remove([0])
    user.press(user.panel("Series").no_atoms)
    answers += [False, True]
    user.press(user.bench.next)
    assert user.session.edits.hand_edits == 1 and len(user.session.result.atoms) == count
    user.press(user.bench.next)
    assert len(user.session.result.atoms) == 0 and "Atoms" not in user.layers
    user.press(user.panel("Series").no_atoms)
    assert user.bench.next.text() == "Next: detect the columns"
    user.press(user.bench.next)
    assert len(user.layers["Atoms"].data) == count and user.bench.tabs["Edit"].isEnabled()


def test_a_frame_with_no_clear_peak_offers_its_weaker_ones(user):
    places = np.array([(20, 25.0), (60, 70)])
    show(user, simulate("still", frames=1, shape=96, atoms=Atoms(places), height=60).series.frames)
    user.session.settings = Settings(invert=False, threshold=500)
    user.press(user.bench.next)
    panel = user.bench.panels["Detect"]
    assert "lower the threshold" in panel.nothing.text() and not panel.without_atoms.isEnabled()
    assert user.bench.next.text() == "Next: look for dark atoms"
    assert KDTree(user.layers[CANDIDATES].data).query(places)[0].max() < 1
    user.type(panel.threshold, "30")
    assert len(user.session.atoms) == 2 and user.bench.next.text() == "Next: refine"
    assert not panel.nothing.isVisible()


def test_a_clicked_site_is_sought_in_every_cell_and_its_vacancies_stay_empty(user):
    strong = 10 + 20.0 * pixel_grid((6, 6)).reshape(-1, 2)
    sites = 20 + 20.0 * pixel_grid((5, 5)).reshape(-1, 2)
    faint, empty = np.delete(sites, [6, 13, 17], 0), sites[[6, 13, 17]]
    atoms = Atoms(np.vstack([strong, faint]), np.repeat([100, 20], [36, 22]))
    show(user, simulate("gentle", frames=3, shape=120, atoms=atoms, width=2.5).series.frames)
    user.session.settings = Settings(threshold=60)
    user.press(user.bench.next)
    assert len(user.session.atoms) == 36
    edit = user.panel("Edit")
    user.press(edit.seek)
    user.click((41, 60.5))
    assert KDTree(user.session.atoms.positions).query(sites)[0].max() < 2
    assert not edit.seek.isChecked() and edit.undo.text() == "Undo site in every cell"
    user.press(user.bench.next)
    fitted = KDTree(user.session.atoms.positions)
    assert fitted.query(faint)[0].max() < 1.5 and fitted.query(empty)[0].min() > 5
    assert "22 hold a column" in user.message and not user.session.stale_result


def test_single_atoms_get_their_density_and_histogram(user, answers, tmp_path):
    places = np.array([(15, 14), (21, 47), (30, 57), (60, 80), (75, 20.0)])
    show(user, simulate("gentle", frames=2, shape=96, atoms=Atoms(places)).series.frames)
    user.press(user.panel("Refine").run)
    panel = user.bench.panels["Refine"]
    assert "Single atoms: 5 in" in panel.single.text()
    assert user.layers["Atoms"].features["probability"].to_numpy() == pytest.approx(1, abs=0.01)
    answers.append(tmp_path / "neighbours.csv")
    user.press(panel.neighbours.save)
    table = np.genfromtxt(tmp_path / "neighbours.csv", delimiter=",", names=True)
    assert table["atoms"].sum() == 5
