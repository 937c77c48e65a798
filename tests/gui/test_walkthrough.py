"""Windows of their own, reached through the manifest: the whole path, and closing."""

import json
import subprocess
import sys
import threading

import napari
import numpy as np
import pytest
from npe2 import PluginManager, PluginManifest
from qtpy.QtCore import QCoreApplication, QEvent
from qtpy.QtWidgets import QAbstractButton, QComboBox, QLineEdit, QSlider, QSpinBox
from scipy.spatial import KDTree

from steadystem import io, pipeline, simulate
from steadystem.gui import PLUGIN, launch
from steadystem.gui.control import closing
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.plugin.reader import get_reader
from steadystem.plots.wheel import field_to_rgb, shown_field
from steadystem.simulation import companions, showcase, textures

MANIFEST = PluginManifest.from_distribution(PLUGIN).contributions


def test_from_the_sample_to_the_export(new_user, answers, held, monkeypatch, tmp_path, qtbot):
    user, layers, bench = new_user, new_user.layers, new_user.bench
    truth = simulate("mixed", frames=8, seed=1)
    inner = truth.atoms.positions[np.abs(truth.atoms.positions - 127.5).max(1) < 110]
    user.viewer.open_sample(PLUGIN, "mixed")
    user.wait()
    assert np.array_equal(layers[0].data, truth.series.frames)
    assert user.viewer.canvas.overlays.scale_bar.visible

    user.press(bench.next)
    atoms = layers["Atoms"]
    found = atoms.data.copy()
    assert bench.step == "Detect" and KDTree(found).query(inner)[0].max() < 2.5

    # Delete two atoms, take one deletion back, and put the other atom back by a rough click.
    edit = user.panel("Edit")
    first, second = KDTree(found).query(inner[[10, 40]])[1]
    user.press(edit.move_tool)
    for point in found[[first, second]]:
        user.click(point)
        user.press(edit.delete)
    assert len(atoms.data) == len(found) - 2
    user.press(edit.undo)
    assert np.array_equal(atoms.data, np.delete(found, first, axis=0))
    user.press(edit.add_tool)
    user.click(found[first] + 2)
    assert np.hypot(*(atoms.data[-1] - found[first])) < 0.5
    assert atoms.features["id"].is_unique and 30 < atoms.features["height"].iloc[-1] < 60
    ids = atoms.features["id"].tolist()

    bench.next.click()
    qtbot.waitUntil(lambda: bool(held) and bool(user.session.energies), timeout=60_000)
    assert not atoms.editable and bench.panels["Refine"].energy.isVisible()
    assert not np.array_equal(atoms.data, user.session.atoms.positions)
    user.press(bench.status.cancel)
    assert not user.session.result.converged
    assert bench.panels["Refine"].verdict.text().startswith("Verdict: do not use")
    cancelled = user.session.result

    def failing(*_, **options):
        yield from ()
        raise RuntimeError("Factor is exactly singular")

    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "refine_steps", failing)
        user.press(bench.next)
    assert "exactly singular" in user.message
    assert user.session.result is cancelled and atoms.editable

    user.press(bench.next)
    result = user.session.result
    assert result.converged and atoms.features["id"].tolist() == ids
    assert KDTree(atoms.data).query(inner)[0].max() < 1
    assert np.array_equal(layers["Corrected average"].data, result.corrected, equal_nan=True)

    user.workspace.pointer.hovered.emit(np.array([20.0, 20.0]))
    user.press(bench.next)
    assert bench.step == "Inspect" and layers["Colour wheel"].visible
    assert bench.panels["Inspect"].readout.text().startswith("Point at")
    rim = 1 / 15 * float(bench.panels["Inspect"].scale.placeholderText().split()[-1])
    wheel = np.asarray(layers["Colour wheel"].data)
    assert np.array_equal(wheel[3], field_to_rgb(shown_field(result.estimate.motion, 3), rim))

    save = user.panel("Save")
    answers += [tmp_path / "out", tmp_path / "work.h5"]
    user.press(save.export_all)
    user.press(save.save)
    assert json.loads((tmp_path / "out/summary.json").read_text())["pixel_size_nm"] == 0.015
    exported = io.read_atoms(tmp_path / "out/atoms.csv", user.session.series)
    assert exported.positions[np.argsort(exported.ids)] == pytest.approx(atoms.data, abs=1e-3)

    positions = atoms.data.copy()
    layers.clear()
    user.drop(tmp_path / "work.h5")
    assert [layer.name for layer in layers] == ["Drift and jitter", "Corrected average", "Atoms"]
    assert np.array_equal(layers["Atoms"].data, positions)
    assert user.session.edits.hand_edits == 2 and not user.session.stale_result
    user.panel("Inspect")
    assert np.array_equal(np.asarray(layers["Colour wheel"].data), wheel)


def test_closing_the_window_stops_the_fit_and_keeps_the_edits(
    new_user, work_file, held, qtbot, tmp_path, answers
):
    new_user.open(work_file)
    new_user.layers["Atoms"].remove([0])
    new_user.bench.next.click()
    qtbot.waitUntil(lambda: bool(held), timeout=60_000)
    answers += [None, closing.SAVE, None]  # cancel the question, and then the file dialog
    for _ in range(2):
        assert not new_user.bench.window().close() and new_user.workspace.busy
    new_user.viewer.close()
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    assert held[0].is_set()
    qtbot.waitUntil(
        lambda: not any(t.name.startswith("SteadySTEM") for t in threading.enumerate()),
        timeout=60_000,
    )
    qtbot.wait(300)  # a late callback into the closed window would raise here
    assert len(list(tmp_path.glob("state/autosave/*.h5"))) == 1


def test_each_panel_works_alone_and_explains_its_controls(qtbot, work_file):
    viewer = napari.Viewer()
    try:
        viewer.open(work_file, plugin=PLUGIN)
        workspace = Workspace.of(viewer)
        qtbot.waitUntil(lambda: workspace.session is not None)
        viewer.window.remove_dock_widget(viewer.window.dock_widgets[f"Workbench ({PLUGIN})"])
        for name in [widget.display_name for widget in MANIFEST.widgets[1:]]:
            dock, panel = viewer.window.add_plugin_dock_widget(PLUGIN, name)
            qtbot.wait(50)
            assert panel.session is workspace.session and panel.body.isVisible(), name
            for kind in (QAbstractButton, QComboBox, QLineEdit, QSlider, QSpinBox):
                for control in panel.findChildren(kind):
                    if not control.objectName().startswith("qt_") and control.isVisible():
                        assert control.toolTip(), (name, control)
            viewer.window.remove_dock_widget(dock)
            panel.deleteLater()
            QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
            workspace.notify()
        assert workspace.session.result is not None and workspace.message[1] != "error"
    finally:
        viewer.close()


def test_launch_opens_the_files(qtbot, monkeypatch, series_file, compiled):
    monkeypatch.setattr(napari, "run", lambda: None)
    launch([series_file])
    viewer = napari.current_viewer()
    qtbot.waitUntil(lambda: len(viewer.layers) == 1, timeout=30_000)
    assert Workspace.of(viewer).session.series.pixel_size_nm == pytest.approx((0.02, 0.02))
    viewer.close()


@pytest.mark.parametrize("sample", MANIFEST.sample_data, ids=lambda sample: sample.key)
def test_a_sample_is_what_its_script_makes(sample):
    import steadystem

    PluginManager.instance().discover()  # as the first window would
    layers = napari.components.ViewerModel().open_sample(PLUGIN, sample.key)
    modules = {"companions": companions, "showcase": showcase, "textures": textures}
    assert layers
    for layer in layers:
        recipe = layer.metadata["steadystem"].session.recipe
        assert np.array_equal(layer.data, eval(recipe, {"steadystem": steadystem, **modules}))


def test_the_reader_is_offered_for_every_format():
    suffixes = (*io.SUFFIXES, *io.OTHER_SUFFIXES, ".h5")
    assert set(MANIFEST.readers[0].filename_patterns) == {f"*{s}" for s in suffixes}
    assert all(get_reader(f"scan{suffix}") for suffix in suffixes[:-1])


def test_the_session_needs_no_qt():
    code = (
        "import sys; from steadystem.gui.session import autosave, script, state;"
        "sys.exit('qtpy' in sys.modules or 'napari' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
