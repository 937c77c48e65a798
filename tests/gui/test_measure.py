from dataclasses import replace

import numpy as np
import pytest
from crystals import crystal, imaged
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

import steadystem
from steadystem.gui.panels.measure import MeasurePanel
from steadystem.plots.maps import GREY, Map

MAP = "Measure map"


def page(user, title):
    """Ask a question. Nothing on its page may need more room than the panel has."""
    panel = user.bench.panels["Measure"]
    user.press(panel.questions[title])
    assert [name for name, each in panel.pages.items() if each.isVisible()] == [title]
    assert panel.scroller.widget().minimumSizeHint().width() <= panel.scroller.viewport().width()
    return panel.pages[title]


def measuring(user):
    panel = user.panel("Measure")
    user.qtbot.waitUntil(lambda: MAP in user.layers, timeout=60_000)
    user.qtbot.waitUntil(lambda: len(panel.ready) > 1, timeout=60_000)
    return panel


@pytest.fixture(scope="module")
def film_file(tmp_path_factory):
    """The upper half is stretched by 3 %, and its B columns are 20 pm up."""
    atoms = crystal()
    upper = atoms.positions[:, 0] < 120
    atoms.positions[upper, 0] += 0.03 * (atoms.positions[upper, 0] - 120) - atoms.kinds[upper]
    thickness = np.random.default_rng(0).integers(2, 6, len(atoms))
    result = imaged(replace(atoms, heights=atoms.heights * thickness), frames=2)
    series = steadystem.Series(np.array([result.corrected] * 2), pixel_size_nm=0.02)
    path = tmp_path_factory.mktemp("film") / "film.h5"
    steadystem.save(path, series, replace(result, pixel_size_nm=(0.02, 0.02)))
    return path


def test_reference_profile_values_and_figures(user, film_file):
    user.open(film_file)
    panel = measuring(user)
    assert panel.map.currentText() == "Strain εyy" and not user.layers["Atoms"].visible

    user.press(page(user, "Strain").draw)
    user.drag((230, 230), (140, 10))
    user.press(panel.tools.line)
    user.drag((5, 110), (235, 110))
    measured = user.session.measurement
    assert measured.profile("eyy").values[[0, -1]] == pytest.approx([0.03, 0], abs=1e-3)
    assert panel.tools.profile.isVisible() and not panel.notes.isVisible()
    np.testing.assert_allclose(user.layers[MAP].face_color, Map(measured, "eyy").fills, atol=1e-6)
    user.press(panel.more.toggle)
    assert "one scan direction" in panel.notes.text() or "one way" in panel.notes.text()
    user.press(panel.grey)
    grey = np.isclose(user.layers[MAP].face_color[:, :3], GREY[:3]).all(axis=1)
    assert not grey[user.layers[MAP].data[:, 0] < 110].any() and grey.sum() > 40

    user.hover((61, 63))
    assert "strain εyy: " in panel.pointed.text()
    user.click((61, 63))
    assert "site 0" in panel.tools.values.text() and "c/a: 1.03" in panel.tools.values.text()
    user.press(panel.tools.region)
    user.drag((10, 10), (90, 230))
    means = panel.tools.means
    assert means.text().splitlines()[1].startswith(("strain εyy: 3.0", "strain εyy: 2.9"))

    polarisation = page(user, "Polarisation")
    assert "offset down: -20.0" in means.text() or "offset down: -19.9" in means.text()
    assert len(user.layers["Reference and profile"].data) == 4 + 1 + 4
    arrows = user.layers["Directions"].data
    assert np.all(arrows[arrows[:, 0, 0] < 100, 1, 0] < -10)
    user.press(polarisation.reverse)
    user.choose(polarisation.site, "site 0")
    assert polarisation.about.text() == "site 0 among 4 of site 1"
    assert user.session.measurement.mean("offset_y", (0, 0, 100, 240))[0] == pytest.approx(
        -1, abs=0.05
    )
    user.press(panel.methods)
    assert "y = 140 to 230" in QApplication.clipboard().text()
    user.panel("Save")
    assert MAP not in user.layers and user.layers["Atoms"].visible


def test_lattice_constants_and_counts_and_a_choice_that_fails(user, film_file):
    user.open(film_file)
    panel = measuring(user)
    lattice, atoms = page(user, "Lattice"), user.session.result.atoms
    user.press(lattice.correct)
    for point in ((153, 113), (153, 133), (173, 113)):
        user.click(point)
    assert panel.map.currentText() == "Sites"
    assert set(atoms.kinds[user.session.measurement.lattice.sublattice == 0]) == {1}
    user.press(lattice.automatic)
    assert set(atoms.kinds[user.session.measurement.lattice.sublattice == 0]) == {0}

    constants = page(user, "Strain").constants
    for text in ("0.39", "0.39, 2"):
        user.type(constants, text)
        user.wait()
    assert "do not fit the cell" in user.message and constants.text() == "0.39"
    assert user.session.measurement.mean("exx")[0] == pytest.approx(10 / 390, abs=1e-3)

    panel.choose(reference=(140, 0, 240, 240))
    user.wait()
    user.press(panel.pages["Strain"].calibrate)
    measuring(user)
    assert user.session.series.pixel_size_nm == pytest.approx((0.0195, 0.0195), rel=1e-3)
    assert user.layers[MAP].scale == pytest.approx((0.0195, 0.0195), rel=1e-3)

    counts = page(user, "Counts")
    user.press(counts.count)
    user.type(counts.components, "5")
    user.wait()
    assert panel.map.currentText() == "Atom count" and counts.criterion.isVisible()
    assert len(user.session.measurement.counts.means) == 5


def test_measures_go_stale_follow_a_new_fit_and_are_saved(refined, answers, tmp_path):
    user, panel = refined, measuring(refined)
    panel.choose("exy", reference=(50, 0, 104, 128))
    user.wait()
    assert user.session.unsaved == "your choices under Measure"
    first = user.session.measurement
    user.layers["Atoms"].remove([3])
    assert f"{MAP} (stale)" in user.layers and panel.stale.isVisible()
    user.press(user.bench.next)
    assert user.session.measurement is None
    measuring(user)
    second = user.session.measurement
    assert len(second["exy"].values) == len(first["exy"].values) - 1

    answers.append(tmp_path / "work.h5")
    user.press(user.panel("Save").save)
    assert not user.session.unsaved
    user.open(tmp_path / "work.h5")
    assert measuring(user).map.currentText() == "Shear εxy"
    assert user.session.measurement is not second
    np.testing.assert_array_equal(user.session.measurement["exy"].values, second["exy"].values)


def test_a_doubtful_cell_its_names_and_a_bond_by_clicks(user, answers, tmp_path):
    sites = [(0, y) for y in (0, 0.31, 0.62)] + [(0.5, y) for y in (0.155, 0.465, 0.81)]
    atoms = crystal([(0, 20), (60, 0)], sites)
    result = imaged(replace(atoms, heights=np.where(atoms.kinds < 3, 60, 25)), frames=2)
    steadystem.save(tmp_path / "a.h5", steadystem.Series(np.array([result.corrected] * 2)), result)
    user.open(tmp_path / "a.h5")
    panel = measuring(user)
    assert "check" in panel.verdict.text() and "doubtful" in panel.verdict.text()
    user.press(panel.look)
    lattice = panel.pages["Lattice"]
    for number, name in ((0, "Ba"), (3, "Cu")):
        user.type(lattice.names[number], name)
        user.wait()
    assert user.session.choices.site_names == ("Ba",) * 3 + ("Cu",) * 3
    assert lattice.picture.isVisible() and "2 sites" in lattice.others[0].text()
    user.press(lattice.others[0])
    assert len(user.session.measurement.lattice.cells[0].sites) == 2

    assert "Directions" in user.layers
    bonds = page(user, "Bonds")
    assert "Directions" not in user.layers  # the cell's vectors look like an angle
    user.press(bonds.angle)
    for x in (103, 123, 143):
        user.click((123, x))
    assert panel.map.currentText() == "Bond 0 angle" and "Clicked" not in user.layers
    assert "inner" in bonds.about.text() and "name the sites" in bonds.about.text()
    (sets,) = user.session.measurement.bonds
    assert len(user.layers["Directions"].data) == 2 * len(sets.rows) > 200
    user.press(panel.tools.count)
    assert panel.tools.histogram.isVisible()

    answers += [["csv"], tmp_path, tmp_path / "work.h5"]
    user.press(panel.export)
    assert (tmp_path / "bonds.csv").read_text().count("\n") == 1 + len(sets.rows)
    user.press(user.panel("Save").save)
    user.open(tmp_path / "work.h5")
    assert measuring(user).map.currentText() == "Bond 0 angle"
    user.press(bonds.remove)
    assert not user.session.measurement.bonds and bonds.isVisible()


def test_a_panel_that_is_closed_while_it_measures_does_no_harm(user, film_file):
    user.open(film_file)
    panel = MeasurePanel(user.viewer)
    panel.choose("exy")
    panel.deleteLater()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    user.wait()
    assert user.session.measurement is not None and "failed" not in user.message
