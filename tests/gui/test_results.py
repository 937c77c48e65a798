"""Looking at a result, measuring it and handing it on."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from known_results import motion_of
from matplotlib.colors import rgb_to_hsv, to_hex
from napari.utils.theme import get_theme
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QLabel, QPushButton

import steadystem
from steadystem import corrected_series, io, read_spectra
from steadystem.correct import images
from steadystem.gui.control import dialogs
from steadystem.gui.figures.dialog import open_figure
from steadystem.gui.layers import pictures
from steadystem.gui.layers.pictures import PICTURES
from steadystem.gui.panels.controls import Fold
from steadystem.gui.session.saving import from_work, to_work
from steadystem.model.finding import Finding

REAL_SAVE_PATH = dialogs.save_path


def test_a_known_displacement_has_the_hue_that_the_legend_shows(refined, qtbot):
    user, session = refined, refined.session
    shifts = np.array([(0, 2), (2, 0), (-1.2, -1.6), (-1.6, 1.2)])
    motion = motion_of(np.broadcast_to(shifts[:, None, None], (4, 104, 128, 2)))
    estimate = replace(session.result.estimate, motion=motion)
    session.basis = session.result = replace(session.result, estimate=estimate)
    inspect = user.panel("Inspect")
    assert np.all(np.asarray(user.layers["Colour wheel"].data) == 255)
    inspect.remove_shift.click()
    user.type(inspect.scale, "50")
    qtbot.wait(100)
    inspect.key.canvas.draw()
    legend, (axes,) = np.asarray(inspect.key.canvas.buffer_rgba()), inspect.key.figure.axes
    assert axes.get_title() == "rim: 50 pm"
    centre = np.array([len(legend) - axes.bbox.intervaly.mean(), axes.bbox.intervalx.mean()])
    inspect.arrows.click()
    for frame, shift in enumerate(shifts):
        user.viewer.dims.set_current_step(0, frame)
        arrow = user.layers["Arrows"].data[0, 1]
        assert arrow / np.hypot(*arrow) == pytest.approx(shift / 2, abs=1e-5)
    inspect.arrows.click()
    user.choose(inspect.picture, "Colour wheel")
    for frame, shift in enumerate(shifts):
        user.viewer.dims.set_current_step(0, frame)
        screen = user.viewer.screenshot(flash=False)
        seen = rgb_to_hsv(screen[len(screen) // 2, screen.shape[1] // 2, :3] / 255)
        # Down the legend is +y and to its right is +x, as on the image. 0.6 keeps off its labels.
        spot = np.round(centre + 0.6 * shift / 2.5 * axes.bbox.width / 2 - 0.5).astype(int)
        hue = rgb_to_hsv(legend[(*spot, slice(3))] / 255)[0]
        assert abs((seen[0] - hue + 0.5) % 1 - 0.5) < 0.015
        assert seen[1] == pytest.approx(0.8, abs=0.02)


def test_every_map_has_its_own_key(refined, qtbot):
    def key_of(picture):
        user.choose(inspect.picture, picture)
        qtbot.wait(60)
        (axes,) = inspect.key.figure.axes
        return axes.get_title(), axes.get_xlim()

    user, inspect = refined, refined.panel("Inspect")
    user.type(inspect.scale, "40")
    assert key_of("Scan distortion dx") == ("dx (pm)", (-40, 40))
    user.press(user.bench.status.units["px"])
    assert key_of("Scan distortion dy") == ("dy (px)", (-2, 2))
    assert key_of("Residuals") == ("misfit / noise", (-4, 4))
    user.layers["Residuals"].contrast_limits = (-1, 3)
    qtbot.waitUntil(lambda: inspect.key.figure.axes[0].get_xlim() == (-1, 3))
    assert key_of("Colour wheel")[0] == "rim: 2 px"
    user.choose(user.panel("Edit").picture, "Mean residual")
    assert user.panel("Edit").key.isVisible()


def test_findings_have_their_buttons_and_notes_stand_apart(refined):
    user, session = refined, refined.session
    assert [finding.level for finding in session.findings] == ["note"]
    assert user.bench.status.verdict.text() == "Verdict: fine"
    findings = (
        *session.findings,
        Finding("Here.", place=(30.0, 80.0), remedy="suggest"),
        Finding("These.", "do not use", frames=(1, 3), remedy="leave out"),
    )
    session.basis = session.result = session.result.with_findings(findings)
    refine = user.panel("Refine")
    assert refine.verdict.text().startswith("Verdict: do not use")
    (frames, place), (note,) = refine.faults.cards, refine.notes.cards
    assert not note.text.styleSheet() and not note.show_me.isVisible()
    user.press(place.show_me)
    assert user.viewer.scene.camera.center[-2:] == pytest.approx((0.6, 1.6))
    assert user.layers["Place to check"].data.tolist() == [[30, 80]]
    for frame in (1, 3, 1):
        user.press(frames.show_me)
        assert (user.workspace.display.picture, user.workspace.display.frame) == ("Frames", frame)
    user.press(frames.remedy)
    assert session.settings.leave_out == (1, 3) and "stale" in user.bench.status.verdict.text()
    user.press(place.remedy)
    assert user.bench.step == "Edit" and session.suggested is not None
    assert "Place to check" in user.layers
    user.panel("Inspect")
    assert "Place to check" not in user.layers


def test_the_pictures_are_right_and_lazy(refined, monkeypatch, truth):
    user, estimate = refined, refined.session.result.estimate
    inspect = user.panel("Inspect")
    computed, real = [], images.residual_frame
    monkeypatch.setattr(pictures, "residual_frame", lambda *a: computed.append(a[2]) or real(*a))
    fitted = ("basis", "detection", "result")
    for name in [name for name, one in PICTURES.items() if one.source in fitted]:
        user.choose(inspect.picture, name)
        assert [layer.name for layer in user.layers if layer.visible] == [name]
    assert set(computed) == {0}
    data = {layer.name: np.asarray(layer.data) for layer in user.layers}
    assert np.nanstd(data["Residuals"]) == pytest.approx(1, abs=0.1)
    assert np.nanstd(truth.series.frames - data["Model per frame"]) < 9
    assert np.array_equal(data["Denoised model"], images.model_image(estimate))
    assert np.nanstd(np.mean(data["Corrected frames"], 0) - data["Corrected average"]) < 3
    assert (
        np.corrcoef(data["Scan distortion dy"][1].ravel(), truth.displacement[1, ..., 0].ravel())[
            0, 1
        ]
        > 0.5
    )


def test_the_cursor_reads_the_field_and_a_click_plots_its_row(refined, qtbot, answers, tmp_path):
    user, inspect = refined, refined.panel("Inspect")
    inspect.remove_shift.click()
    user.viewer.dims.set_current_step(0, 2)
    field = user.session.result.displacement(2)
    user.hover((30, 70))
    dy, dx = field[30, 70]
    assert f"dy {20 * dy:+.1f} pm\ndx {20 * dx:+.1f} pm" in inspect.readout.text()
    user.click((30, 70))
    assert user.layers["Plotted line"].data[0, 0, 0] == 30
    for suffix in ("csv", "svg", "png"):
        answers.append(tmp_path / f"row.{suffix}")
        user.press(inspect.row.save)
    saved = np.loadtxt(tmp_path / "row.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    assert saved[:, 1:] == pytest.approx(20 * field[30], abs=1e-4)
    assert "dy_pm,dx_pm" in (tmp_path / "row.csv").read_text("utf-8-sig")
    assert b"<svg" in (tmp_path / "row.svg").read_bytes()
    assert (tmp_path / "row.png").read_bytes().startswith(b"\x89PNG")
    inspect.tabs.setCurrentIndex(1)
    qtbot.waitUntil(lambda: bool(inspect.spectrum.figure.axes))
    assert "cycles per line" in inspect.spectrum.figure.axes[0].get_xlabel()
    user.choose(inspect.picture, "Corrected average")  # on which no line is drawn
    for ndisplay in (3, 2):
        user.viewer.dims.ndisplay = ndisplay
        user.hover((20, 60))
        user.viewer.screenshot(flash=False)
        assert len(user.layers["Plotted line"].data)  # napari fails to paint an empty one in 3D
    assert user.workspace.message[1] != "error"


def test_another_channel(refined, truth):
    user = refined
    user.viewer.add_image(
        500 - 2 * truth.series.frames, name="BF", scale=(1, 0.02, 0.02), units=("pixel", "nm", "nm")
    )
    user.wait()
    page = user.panel("Spectra, movies").other
    user.choose(page.channel, "Layer BF")
    user.press(page.correct)
    expected = 500 - 2 * user.session.result.corrected
    assert user.layers["Other channel"].data == pytest.approx(expected, abs=0.01, nan_ok=True)
    assert user.workspace.display.picture == "Other channel"


def test_error_bars_and_the_table(refined):
    user, result = refined, refined.session.result
    atoms, refine = user.session.atoms, user.panel("Refine")
    refine.error_bars.click()
    refine.magnification.setValue(30)
    bars = user.layers["Error bars"].data.reshape(-1, 2, 2, 2)
    assert bars[:, 0, 0] + bars[:, 0, 1] / 2 == pytest.approx(atoms.positions)
    assert bars[:, [0, 1], 1, [0, 1]] == pytest.approx(60 * atoms.position_errors)
    user.press(refine.table)
    table = user.viewer.window.dock_widgets["Atom table (napari-steadystem)"]
    assert table.model.data(table.model.index(4, 1)) == f"{20 * atoms.positions[4, 0]:.2f}"
    user.press(user.bench.status.units["px"])
    table.view.selectRow(4)
    assert user.layers["Atoms"].selected_data == {4}
    assert table.model.data(table.model.index(4, 2)) == f"{atoms.position_errors[4, 0]:.3f}"
    user.layers["Atoms"].selected_data = {4, 9}
    assert (
        "{:.3f} ± {:.3f} px".format(*result.distance(*atoms.ids[[4, 9]])) in table.distance.text()
    )
    table.window().resize(800, 280)  # as on a laptop
    user.wait()
    assert table.distance.visibleRegion().boundingRect() == table.distance.rect()
    assert table.view.viewport().height() > 3 * table.view.rowHeight(0)
    assert not table.scroller.verticalScrollBar().isVisible()
    assert table.window().geometry().top() > user.canvas.mapToGlobal(user.canvas.pos()).y()
    atoms.height_errors[:] = 600
    assert table.model.data(table.model.index(4, 6)).startswith("600")
    user.viewer.window.remove_dock_widget(table)
    user.panel("Inspect")
    assert "Error bars" not in user.layers


def test_precision_along_clicked_atoms_and_against_frames(refined, answers, tmp_path, qtbot):
    user, result = refined, refined.session.result
    panel = user.panel("Precision")
    assert panel.figures.text() == "Measuring…"  # not in the window's thread
    qtbot.waitUntil(lambda: user.session.precision is not None, timeout=60_000)
    first = steadystem.precision(result).directions[0]
    for name, spread, factor in (("px", first.precision, 1), ("pm", first.precision_pm, 20)):
        user.press(user.bench.status.units[name])
        qtbot.wait(100)
        assert f"{spread:#.3g} {name}" in panel.figures.text()
        axes = panel.histograms.figure.axes[0]
        assert axes.get_xlabel() == f"distance ({name})"
        ticks = [float(label.get_text()) for label in axes.get_xticklabels()]
        assert ticks == pytest.approx(factor * np.array(axes.get_xticks()))
    assert user.layers["Pairs"].data[:, 0] == pytest.approx(first.ends[:, 0])
    colours = user.layers["Pairs"].edge_color
    assert np.array_equal(colours[:, 0] > colours[:, 2], first.deviations > 0)
    user.press(panel.pick)
    start = result.atoms.positions[np.hypot(*(result.atoms.positions - 45).T).argmin()]
    user.click(start + 1)
    user.click(start + np.array([16.8, 9.7]))
    qtbot.waitUntil(lambda: user.session.precision is not None, timeout=60_000)
    assert user.layers["Pairs"].data[:, 1].mean(0) == pytest.approx((16.78, 9.69), abs=0.6)
    user.press(panel.run)
    assert user.session.study.sizes.tolist() == [1, 2, 4] and panel.study.isVisible()
    study = user.session.study
    assert user.session.unsaved == "the precision curve"
    answers.append(tmp_path / "work.h5")
    user.press(user.panel("Save").save)
    user.open(tmp_path / "work.h5")
    assert user.session.study is not study and str(user.session.study) == str(study)


@pytest.mark.parametrize("edited", [False, True])
def test_the_script_reproduces_the_result(refined, edited, monkeypatch, tmp_path):
    user = refined
    if edited:
        user.layers["Atoms"].remove([7])
        user.panel("Refine").form.controls["background"].value = "constant"
        user.press(user.bench.next)
    user.press(user.panel("Save").copy)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(QApplication.clipboard().text(), names)
    again, result = names["result"], user.session.result
    assert again.settings == result.settings and again.pixel_size_nm == result.pixel_size_nm
    assert np.array_equal(again.atoms.ids, result.atoms.ids)
    assert np.all(
        np.abs(again.atoms.positions - result.atoms.positions) < result.atoms.position_errors
    )
    assert (tmp_path / "steadystem-result" / "atoms.csv").exists()


def test_exports_ask_before_they_replace_or_mislead(refined, answers, tmp_path, series_file):
    user, save = refined, refined.panel("Save")
    (tmp_path / "atoms.csv").write_text("earlier")
    answers += [tmp_path, False]
    user.press(save.export_all)
    assert (tmp_path / "atoms.csv").read_text() == "earlier"
    answers.append(series_file)
    user.press(save.export_image)
    assert "never replaced" in user.message
    user.choose(save.image, "Scan distortion dx")
    answers += [tmp_path / "dx.tif", tmp_path / "report.png", tmp_path / "settings.toml"]
    for button in (save.export_image, save.export_report, save.save_settings):
        user.press(button)
    assert tifffile.imread(tmp_path / "dx.tif").shape == (4, 104, 128)
    assert io.read_series(tmp_path / "dx.tif").pixel_size_nm == pytest.approx((0.02, 0.02))
    assert (tmp_path / "report.png").stat().st_size > 10_000
    assert io.read_settings(tmp_path / "settings.toml") == user.session.settings
    user.layers["Atoms"].remove([0])
    answers += [False, True, tmp_path / "atoms.csv"]
    user.press(save.export_report)
    user.press(save.export_atoms)
    assert len(io.read_atoms(tmp_path / "atoms.csv", user.session.series)) == len(
        user.session.atoms
    )


def test_an_added_suffix_does_not_replace_a_file_unasked(monkeypatch, answers, tmp_path):
    (tmp_path / "plot.svg").touch()
    chosen = (str(tmp_path / "plot"), "Drawing (*.svg)")
    monkeypatch.setattr(dialogs.QFileDialog, "getSaveFileName", lambda *_: chosen)
    answers += [False, True]
    arguments = (None, "", tmp_path, {".png": "Picture", ".svg": "Drawing"})
    assert REAL_SAVE_PATH(*arguments) is None
    assert REAL_SAVE_PATH(*arguments) == tmp_path / "plot.svg"


def test_work_saved_before_any_fit_reopens(user, series_file, answers, tmp_path):
    user.open(series_file)
    user.type(user.panel("Series").form.controls["leave_out"], "3")
    for stage in ("opened", "edited"):
        answers.append(tmp_path / f"{stage}.h5")
        user.press(user.panel("Save").save)
        user.open(tmp_path / f"{stage}.h5")
        assert user.session.settings.leave_out == (3,) and not user.session.stale_detection
        if stage == "opened":
            user.press(user.bench.next)
            user.layers["Atoms"].remove([1])
            edited = user.layers["Atoms"].data.copy()
    assert np.array_equal(user.layers["Atoms"].data, edited) and user.bench.step == "Edit"
    assert not user.bench.status.restore.isVisible()


def test_a_result_whose_frames_have_moved(user, work_file, series_file, answers, tmp_path):
    source = shutil.copy(series_file, tmp_path / "gone.tif")
    result = io.load_work(work_file).result
    work = io.Work(io.read_series(source), result.settings, result=result)
    io.save_work(tmp_path / "result.h5", work, light=True)
    source.unlink()
    user.open(tmp_path / "result.h5")
    assert np.array_equal(user.layers["Atoms"].data, result.atoms.positions)
    assert user.panel("Inspect").picture.findText("Residuals") < 0 and "Colour wheel" in user.layers
    user.press(user.panel("Refine").run)
    assert "Find the frames" in user.message
    answers.append([series_file])
    user.press(user.panel("Series").find_frames)
    user.press(user.panel("Refine").run)
    assert user.session.result.converged and "frames not found" not in user.layers


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_nothing_is_clipped_on_a_laptop_and_plots_follow_the_theme(refined, qtbot, theme):
    user = refined
    user.viewer.theme = theme
    for title in user.bench.panels:
        panel = user.panel(title)
        folds = panel.findChildren(Fold)
        for fold in folds:
            fold.toggle.setChecked(True)
        qtbot.wait(100)
        assert user.bench.window().size().width() == 1366 and user.bench.window().height() == 768
        assert not panel.scroller.horizontalScrollBar().isVisible(), title
        for widget in [*user.bench.findChildren(QPushButton), *user.bench.findChildren(QLabel)]:
            if widget.isVisible() and not (isinstance(widget, QLabel) and widget.wordWrap()):
                assert widget.width() >= widget.sizeHint().width(), (title, widget.text())
        for fold in folds:
            fold.toggle.setChecked(False)
    figure = user.panel("Detect").histogram.figure
    background = get_theme(theme).background.as_hex(format="long")
    qtbot.waitUntil(lambda: to_hex(figure.get_facecolor()) == background)


def drag_over(plot, low, high):
    axes, canvas = plot.figure.axes[0], plot.canvas
    xs = axes.transData.transform([(low, 1), (high, 1)])[:, 0] / canvas.device_pixel_ratio
    start, end = (QPoint(round(x), canvas.height() // 3) for x in xs)
    QTest.mousePress(canvas, Qt.MouseButton.LeftButton, pos=start)
    QTest.mouseMove(canvas, end)
    QTest.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=end)


def test_a_dragged_range_gives_its_map_under_the_atoms(refined, truth, answers, tmp_path):
    user, frames = refined, truth.series.frames
    np.save(tmp_path / "eds.npy", frames[..., None] * np.array([0, 0, 1, 2, 0, 0, 5, 0], "f4"))
    np.save(tmp_path / "other.npy", np.ones((4, 9, 9, 8)))
    panel = user.panel("Spectra, movies")
    page, corrected = panel.spectra, user.session.result.corrected
    answers += [[tmp_path / "other.npy"], [tmp_path / "eds.npy"]]
    user.press(page.open)
    assert "not the same scans" in user.message
    user.press(page.open)
    assert user.session.spectra.counts[6] == pytest.approx(5 * frames.sum() / 4)

    user.qtbot.waitUntil(lambda: bool(page.plot.figure.axes) and not page.plot.figure.stale)
    drag_over(page.plot, 1.5, 3.5)
    user.wait()
    assert user.layers["Energy map"].data == pytest.approx(3 * corrected, abs=0.05, nan_ok=True)
    assert user.layers["Atoms"].visible and "channels 2 to 3" in user.message
    user.choose(panel.picture, "Energy map, smoothed")
    page.low.setText("6")
    user.type(page.high, "6")
    user.wait()
    smooth = user.layers["Energy map, smoothed"]
    assert smooth.visible
    assert np.nanmean(smooth.data) == pytest.approx(5 * np.nanmean(corrected), rel=0.01)

    io.save_work(tmp_path / "work.h5", to_work(user.session))
    assert from_work(io.load_work(tmp_path / "work.h5")).energy_map[0] == "channels 6 to 6"
    answers.append(tmp_path / "out.hspy")
    user.press(page.save)
    saved = read_spectra(tmp_path / "out.hspy")
    assert saved.pixel_size_nm == pytest.approx((0.02, 0.02))
    assert float(saved.data[0, ..., 6].mean()) == pytest.approx(5 * np.nanmean(corrected), rel=0.02)


def test_save_offers_the_picture_that_is_on_the_canvas(refined):
    for picture, offered in (("Colour wheel", "Corrected average"), ("Mean residual",) * 2):
        refined.choose(refined.panel("Inspect").picture, picture)
        assert refined.panel("Save").image.currentText() == offered
        assert refined.workspace.display.picture == offered


def test_the_corrected_movie_is_a_calibrated_stack(refined, answers, tmp_path):
    user, save = refined, refined.panel("Save")
    user.choose(save.image, "Corrected frames")
    answers.append(tmp_path / "movie.tif")
    user.press(save.export_image)
    expected = corrected_series(user.session.result, user.session.series).compute()
    np.testing.assert_allclose(tifffile.imread(tmp_path / "movie.tif"), expected, atol=1e-3)
    assert io.read_series(tmp_path / "movie.tif").pixel_size_nm == pytest.approx((0.02, 0.02))


def test_no_picture_compiles_in_the_window(refined, monkeypatch):
    inspect = refined.panel("Inspect")
    monkeypatch.setattr(type(refined.workspace.compiler), "running", True)
    refined.choose(inspect.picture, "Residuals")
    assert "Residuals" not in refined.layers and "preparation" in refined.message
    assert inspect.picture.currentText() == "Colour wheel"


def test_no_error_bar_is_thinner_than_a_screen_pixel(refined):
    user, camera = refined, refined.viewer.scene.camera
    user.press(user.panel("Refine").error_bars)
    bars = user.layers["Error bars"]
    close_up = bars.edge_width
    for screen_pixels in (0.3, 1, 1.7, 20):
        camera.zoom = screen_pixels / 0.02
        assert bars.edge_width * screen_pixels > 1
    assert bars.edge_width == close_up


def test_only_a_distance_that_beats_its_atoms_is_explained(refined):
    user, result = refined, refined.session.result
    user.press(user.panel("Refine").table)
    table = user.viewer.window.dock_widgets["Atom table (napari-steadystem)"]
    ids, bars = result.atoms.ids, result.atoms.position_errors.max(1)
    one, other = np.triu_indices(len(ids), 1)
    ratios = result.distance(ids[one], ids[other])[1] / np.maximum(bars[one], bars[other])
    for pair in (ratios.argmin(), ratios.argmax()):
        user.workspace.display.atoms.select(ids[[one[pair], other[pair]]])
        assert ("known better" in table.distance.text()) == (pair == ratios.argmin())
    user.viewer.window.remove_dock_widget(table)


def test_a_figure_is_named_after_its_series(refined, monkeypatch):
    proposed = []
    monkeypatch.setattr(dialogs, "save_path", lambda *asked: proposed.append(asked[2].name))
    dialog = open_figure(refined.workspace, "displacement")
    refined.press(dialog.save)
    dialog.hide()
    assert proposed == ["series-displacement.pdf"]
