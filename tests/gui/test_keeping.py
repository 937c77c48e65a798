"""Nothing is lost or misread on the way out: napari's own Save, autosaves, and closing."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from napari.layers._layer_actions import _duplicate_layer
from npe2 import PluginManager

from steadystem import InputError, io
from steadystem.gui import PLUGIN
from steadystem.gui.control import closing
from steadystem.gui.session import autosave
from steadystem.gui.session.saving import from_work


def columns(path, *names):
    with open(path, newline="") as file:
        return np.array([[float(row[name]) for name in names] for row in csv.DictReader(file)])


def autosaves(tmp_path):
    return list(tmp_path.glob("state/autosave/[!.]*.h5"))


@pytest.fixture
def unsaved(work_file):
    """A session with a fit that was never saved."""
    return replace(from_work(io.load_work(work_file)), saved={})


def test_every_route_out_of_napari_gives_the_fitted_atoms(refined, tmp_path):
    user, atoms, points = refined, refined.session.atoms, refined.layers["Atoms"]
    user.workspace.display.show("Frames")
    user.viewer.dims.set_current_step(0, 3)
    assert np.abs(points.data - atoms.positions).max() > 2
    points.save(str(tmp_path / "ours.csv"))
    fitted = np.hstack([atoms.positions, 0.02 * atoms.position_errors])
    assert columns(tmp_path / "ours.csv", "y", "x", "y_err_nm", "x_err_nm") == pytest.approx(fitted)
    writers = PluginManager.instance().iter_compatible_writers(["points"])
    builtin = next(writer for writer in writers if writer.command == "napari.write_points")
    user.layers.save(str(tmp_path / "builtin.csv"), selected=True, _writer=builtin)
    assert columns(tmp_path / "builtin.csv", "axis-0", "axis-1") == pytest.approx(atoms.positions)
    for name in ("ours.csv", "builtin.csv"):
        again = io.read_atoms(tmp_path / name, user.session.series)
        assert again.positions == pytest.approx(atoms.positions)
    assert points.features[["y", "x"]].to_numpy() == pytest.approx(atoms.positions)
    _duplicate_layer(user.layers)
    copy = user.layers["Atoms copy"]
    assert copy.data == pytest.approx(atoms.positions)
    copy.remove([0])
    copy.save(str(tmp_path / "copy.csv"))
    assert columns(tmp_path / "copy.csv", "axis-0", "axis-1") == pytest.approx(atoms.positions[1:])


def test_images_keep_their_calibration_and_spare_the_input(refined, tmp_path, series_file):
    user = refined
    first = next(PluginManager.instance().iter_compatible_writers(["image"]))
    assert first.command.startswith(PLUGIN)
    user.panel("Inspect")
    user.layers.save(str(tmp_path / "all"))
    with tifffile.TiffFile(tmp_path / "all/Corrected average.tif") as file:
        assert np.allclose(file.asarray(), user.session.result.corrected, equal_nan=True)
    for name in ("Corrected average.tif", "series.tif"):
        assert io.read_series(tmp_path / "all" / name).pixel_size_nm == pytest.approx((0.02, 0.02))
    assert tifffile.imread(tmp_path / "all/Colour wheel.tif").shape == (4, 104, 128, 3)
    with pytest.raises(InputError, match="never replaced"):
        first.exec(args=(series_file.as_posix(), *user.layers[1].as_layer_data_tuple()[:2]))
    for values in (np.eye(9, dtype=np.int32) * (2**24 + 1), np.eye(9) / 3):
        theirs = user.viewer.add_image(values, scale=(0.1, 0.1), units="nm")
        (saved,) = first.exec(
            args=(str(tmp_path / "theirs.tif"), *theirs.as_layer_data_tuple()[:2])
        )
        np.testing.assert_array_equal(tifffile.imread(saved), values, strict=True)
    plain = user.viewer.add_image(np.eye(9, dtype=np.uint8))
    assert np.array_equal(tifffile.imread(plain.save(str(tmp_path / "plain"))[0]), plain.data)


def test_saving_all_layers_as_first_offered_gives_each_with_its_numbers(refined, tmp_path):
    user, atoms = refined, refined.session.atoms
    user.panel("Measure")
    user.qtbot.waitUntil(lambda: "Measure map" in user.layers, timeout=60_000)
    user.wait()
    user.workspace.display.set_mark("Error bars", True)
    user.workspace.display.show("Frames")
    user.viewer.dims.set_current_step(0, 3)
    user.viewer.add_labels(np.eye(8, dtype=int))
    user.viewer.add_shapes([[(0, 0), (1, 1)]])
    kinds = [layer.as_layer_data_tuple()[2] for layer in user.layers]
    first = next(PluginManager.instance().iter_compatible_writers(kinds))
    (archive,) = user.layers.save(str(tmp_path / "all"), _writer=first)
    shutil.unpack_archive(archive, tmp_path / "all")
    files = {path.stem.split(" ", 1)[1]: path for path in (tmp_path / "all").iterdir()}
    assert len(files) == len(user.layers)
    assert io.read_series(files["series_tif"]).pixel_size_nm == pytest.approx((0.02, 0.02))
    for name in ("Atoms", "Measure map"):
        assert columns(files[name], "y", "x") == pytest.approx(atoms.positions)
    strain = user.session.measurement["eyy"].values
    assert columns(files["Measure map"], "eyy")[:, 0] == pytest.approx(strain, nan_ok=True)


def test_an_autosaved_fit_and_later_edits_are_offered_back(user, unsaved, series_file, tmp_path):
    status, earlier = user.bench.status, autosave.Autosave(unsaved)
    earlier.write().result()
    unsaved.history.push("delete", unsaved.edits.removed(unsaved.atoms.ids[:2]))
    unsaved.calibrate((0.03, 0.03))
    earlier.write().result()
    user.open(series_file)
    assert "the fit and your hand edits" in status.offer.text()
    user.press(status.restore)
    assert np.array_equal(user.layers["Atoms"].data, unsaved.atoms.positions)
    assert np.array_equal(user.session.result.error_draws, unsaved.result.error_draws)
    assert user.layers["Atoms"].scale == pytest.approx(0.03) and user.session.unsaved
    assert not status.restore.isVisible() and len(autosaves(tmp_path)) == 1


def test_discarding_spares_the_autosave_of_what_is_on_screen(user, unsaved, series_file, tmp_path):
    status = user.bench.status
    autosave.Autosave(replace(unsaved, identity="earlier")).write().result()
    user.workspace.open(unsaved)
    user.open(series_file)
    user.choose(user.panel("Series").layer, "series.tif")
    assert user.session is unsaved and len(autosaves(tmp_path)) == 2
    user.press(status.discard)
    (left,) = autosaves(tmp_path)
    assert unsaved.identity in left.name and not status.discard.isVisible()


def test_only_the_newest_autosaves_are_kept(unsaved, monkeypatch, tmp_path):
    monkeypatch.setattr(autosave, "_MOST_KEPT", 2)
    for identity in "abc":
        autosave.Autosave(replace(unsaved, identity=identity)).write().result()
    assert sorted(path.stem[-1] for path in autosaves(tmp_path)) == ["b", "c"]


def test_an_unsaved_fit_outlasts_its_layer(user, unsaved, truth):
    user.workspace.open(unsaved)
    user.layers.remove("series.tif")
    user.viewer.add_image(truth.series.frames[:2])
    user.wait()
    assert user.session is not unsaved and "Set aside" in user.message
    user.choose(user.panel("Series").layer, "series.tif (set aside)")
    assert user.session is unsaved and len(user.layers["Atoms"].data) == len(unsaved.atoms)


def test_closing_saves_on_request_and_asks_only_when_needed(unsaved, answers, tmp_path):
    answers += [closing.LEAVE, closing.SAVE, tmp_path / "work.h5"]
    for _ in range(3):
        assert closing.may_close(None, [unsaved], tmp_path)
    assert len(io.load_result(tmp_path / "work.h5").atoms) == len(unsaved.atoms)


def test_saving_does_not_wait_for_a_long_job(user, unsaved, answers, tmp_path, qtbot):
    user.workspace.open(unsaved)
    qtbot.waitUntil(lambda: bool(autosaves(tmp_path)))
    user.workspace.run("The precision study", lambda stop: stop.wait(60), bool)
    answers.append(tmp_path / "work.h5")
    user.panel("Save").save.click()
    qtbot.waitUntil(lambda: not unsaved.unsaved and not autosaves(tmp_path), timeout=20_000)
    assert user.workspace.busy and io.load_result(tmp_path / "work.h5").converged


def test_another_series_saved_on_closing_is_not_offered_as_unsaved(
    user, unsaved, truth, answers, tmp_path
):
    user.workspace.open(unsaved)
    user.workspace.adopt(user.viewer.add_image(truth.series.frames[:2]))
    assert len(autosaves(tmp_path)) == 1
    answers += [closing.SAVE, tmp_path / "work.h5"]
    assert user.workspace._may_close()
    assert (tmp_path / "work.h5").exists() and not autosaves(tmp_path)


def test_an_export_does_not_mix_a_fit_with_earlier_measures(refined, answers, tmp_path):
    user, save = refined, refined.panel("Save")
    (tmp_path / "measures.json").write_text("{}")
    answers.append(tmp_path)
    save.export_all.click()
    assert not user.bench.next.isEnabled()  # it would do nothing
    user.wait()
    assert "not from this fit" in user.message and user.bench.next.isEnabled()

    user.panel("Measure")
    user.qtbot.waitUntil(lambda: "Measure map" in user.layers, timeout=60_000)
    user.wait()
    (tmp_path / "atoms.csv").write_text("earlier")
    (tmp_path / "measures.csv").mkdir()  # cannot be replaced, like one open in a spreadsheet
    answers += [tmp_path, True]
    user.press(user.panel("Save").export_all)
    assert "measures.csv" in user.message and "Nothing was replaced" in user.message
    assert (tmp_path / "atoms.csv").read_text() == "earlier"
