from dataclasses import replace

import numpy as np
import pytest
from crystals import crystal, imaged
from qtpy.QtWidgets import QApplication

import steadystem
from steadystem.plots.maps import GREY, Map

MAP = "Measure map"


def page(panel, title):
    panel.tabs.setCurrentIndex(list(panel.pages).index(title))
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

    reference = page(panel, "Reference")
    user.press(reference.draw)
    user.drag((230, 230), (140, 10))
    user.press(page(panel, "Profile").draw)
    user.drag((5, 110), (235, 110))
    measured = user.session.measurement
    assert measured.profile("eyy").values[[0, -1]] == pytest.approx([0.03, 0], abs=1e-3)
    assert panel.pages["Profile"].plot.isVisible()
    np.testing.assert_allclose(user.layers[MAP].face_color, Map(measured, "eyy").fills, atol=1e-6)
    user.press(panel.grey)
    grey = np.isclose(user.layers[MAP].face_color[:, :3], GREY[:3]).all(axis=1)
    assert not grey[user.layers[MAP].data[:, 0] < 110].any() and grey.sum() > 40

    values = page(panel, "Values")
    user.hover((61, 63))
    assert "sublattice 0" in values.readout.text() and "strain εyy: " in values.readout.text()
    user.press(values.region)
    user.drag((10, 10), (90, 230))
    assert values.readout.text().splitlines()[1].startswith(("strain εyy: 3.0", "strain εyy: 2.9"))

    user.choose(panel.map, "Polar offsets")
    arrows = user.layers["Directions"].data
    assert np.all(arrows[arrows[:, 0, 0] < 100, 1, 0] < -10)
    user.press(panel.methods)
    assert "y = 140 to 230" in QApplication.clipboard().text()
    user.panel("Save")
    assert MAP not in user.layers and user.layers["Atoms"].visible


def test_lattice_constants_and_counts_and_a_choice_that_fails(user, film_file):
    user.open(film_file)
    panel = measuring(user)
    lattice, atoms = page(panel, "Lattice"), user.session.result.atoms
    user.press(lattice.correct)
    for point in ((153, 113), (153, 133), (173, 113)):
        user.click(point)
    assert panel.map.currentText() == "Sites"
    assert set(atoms.kinds[user.session.measurement.lattice.sublattice == 0]) == {1}
    user.press(lattice.automatic)
    assert set(atoms.kinds[user.session.measurement.lattice.sublattice == 0]) == {0}

    constants = page(panel, "Reference").constants
    for text in ("0.39", "0.39, 2"):
        user.type(constants, text)
        user.wait()
    assert "do not fit the cell" in user.message and constants.text() == "0.39"
    assert user.session.measurement.mean("exx")[0] == pytest.approx(10 / 390, abs=1e-3)

    panel.choose(reference=(140, 0, 240, 240))
    user.wait()
    user.press(panel.pages["Reference"].calibrate)
    measuring(user)
    assert user.session.series.pixel_size_nm == pytest.approx((0.0195, 0.0195), rel=1e-3)
    assert user.layers[MAP].scale == pytest.approx((0.0195, 0.0195), rel=1e-3)

    counts = page(panel, "Counts")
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
