"""Getting a series in, and everything lining up with it."""

import threading

import dask.array
import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from steadystem import Atoms, Series, Settings, io, pipeline, simulate
from steadystem.gui import PLUGIN
from steadystem.gui.session import first_look
from steadystem.gui.session.saving import from_work, to_work
from steadystem.gui.session.state import Session
from steadystem.model.progress import finish
from steadystem.model.scan import pixel_grid


def assert_points_on_peaks(user, image_layer, frame):
    """Judged through the viewer's own coordinates, as the eye would."""
    user.viewer.dims.set_current_step(0, frame)
    points = user.layers["Atoms"]
    image = gaussian_filter(np.asarray(image_layer.data[frame], float), 3)
    pixels = np.array(
        [
            image_layer.world_to_data((user.viewer.dims.point[0], *points.data_to_world(p)))
            for p in points.data
        ]
    )
    assert pixels[:, 0] == pytest.approx(frame) and points.shown.all()
    pixels = pixels[:, 1:]
    inner = pixels[((pixels > 8) & (pixels < np.array(image.shape) - 9)).all(1)]
    misses = []
    for point in inner:
        y, x = np.round(point).astype(int) - 6
        window = image[y : y + 13, x : x + 13]
        misses.append(np.add(np.unravel_index(window.argmax(), window.shape), (y, x)) - point)
    assert len(inner) >= 6 and np.mean(np.hypot(*np.transpose(misses))) < 0.8


def test_all_lines_up_with_a_cropped_calibrated_lazy_layer(user, truth):
    frames = dask.array.from_array(truth.series.frames, chunks=(1, -1, -1))[:, 4:, 7:]
    source = user.viewer.add_image(
        frames, scale=(2, 0.2, 0.3), translate=(10, 0.8, 2.1), units=("pixel", "Å", "Å")
    )
    user.wait()
    assert user.session.series.frames is frames
    assert user.session.series.pixel_size_nm == pytest.approx((0.02, 0.03))
    series = user.panel("Series")
    user.press(series.leave_out)
    user.press(series.draw_region)
    user.drag((11.5, 19.5), (89.5, 109.5))
    assert user.session.settings.leave_out == (0,)
    assert user.session.settings.roi == (12, 20, 90, 110)
    assert user.layers["Region of interest"].data[0, 0].tolist() == [11.5, 19.5]
    user.press(user.panel("Refine").run)
    positions = user.session.result.atoms.positions
    assert (positions > (11, 19)).all() and (positions < (90, 110)).all()

    user.choose(user.panel("Edit").picture, "Frames")
    for frame in (1, 3):
        assert_points_on_peaks(user, source, frame)
    user.viewer.dims.set_current_step(0, 0)
    assert not user.layers["Atoms"].shown.any()
    assert user.viewer.canvas.overlays.text.text == "Frame 0 is left out"

    user.choose(user.panel("Inspect").picture, "Scan distortion dx")
    dx = user.layers["Scan distortion dx"]
    assert np.isnan(dx.data[0]).all()
    true_dx = truth.displacement[2, 4:, 7:, 1]
    window = np.s_[25:75, 35:95]
    assert np.corrcoef(np.ravel(dx.data[2][window]), true_dx[window].ravel())[0, 1] > 0.7

    for text, size in (("0,05", (0.05, 0.05)), ("", None), ("0.01 x 0.02 nm", (0.01, 0.02))):
        user.type(user.panel("Series").pixel_size, text)
        assert user.session.result.pixel_size_nm == size and not user.session.stale_result
        assert source.scale[1:] == pytest.approx(size or 1)
        assert dx.data_to_world((2, 30, 40)) == pytest.approx(source.data_to_world((2, 30, 40)))
        assert {layer.units[-1] for layer in user.layers} == {source.units[-1]}
    source.translate = (10, -3, 5)
    user.workspace.display.show("Frames")
    assert_points_on_peaks(user, source, 2)


def test_points_and_edits_follow_a_rotated_frame(user):
    frames = simulate(frames=2, shape=96, angles=(0, 90), height=90, seed=2).series.frames
    source = user.viewer.add_image(frames)
    user.wait()
    user.type(user.panel("Series").form.controls["angles"], "0, 90")
    user.press(user.bench.next)
    user.choose(user.panel("Detect").picture, "Frames")
    assert_points_on_peaks(user, source, 1)
    points = user.layers["Atoms"]
    row = np.abs(points.data - 48).sum(1).argmin()
    on_frame, in_sample = points.data[row].copy(), user.session.atoms.positions[row]
    points.remove([row])
    points.add(on_frame + 1.5)
    assert user.session.atoms.positions[-1] == pytest.approx(in_sample, abs=0.5)


def test_leaving_out_the_first_frame_later_keeps_the_atoms_in_place(refined):
    user, count = refined, len(refined.session.atoms)
    user.layers["Atoms"].remove([0])
    user.type(user.panel("Series").form.controls["leave_out"], "0-1")
    assert "frames left out" in user.session.stale_result
    user.press(user.bench.next)
    assert user.session.result.estimate.motion.used.tolist() == [2, 3]
    assert count - 6 <= len(user.session.atoms) < count and user.session.edits.hand_edits == 1
    user.workspace.display.show("Frames")
    assert_points_on_peaks(user, user.layers["series.tif"], 2)


def test_a_click_on_the_plot_leaves_a_frame_out(user, series_file, truth, qtbot):
    user.open(series_file)
    plot = user.panel("Series").shifts
    qtbot.waitUntil(lambda: bool(user.session.survey and plot.figure.axes), timeout=60_000)
    assert user.session.survey.shifts == pytest.approx(truth.displacement.mean((1, 2)), abs=0.7)
    for expected in ((2,), ()):
        plot.canvas.draw()
        axes = plot.figure.axes[0]
        x, y = axes.transData.transform((2, np.mean(axes.get_ylim())))
        place = QPoint(round(x), round(plot.canvas.height() - y))
        QTest.mouseClick(plot.canvas, Qt.MouseButton.LeftButton, pos=place)
        assert user.session.settings.leave_out == expected


def test_frames_dropped_together_become_one_series(user, truth, tmp_path, qtbot):
    paths = [tmp_path / f"frame{number}.tif" for number in (1, 2, 10, 11)]
    for path, frame in zip(paths, truth.series.frames, strict=True):
        tifffile.imwrite(path, frame)
    user.viewer.open(sorted(paths), plugin=PLUGIN)
    qtbot.waitUntil(lambda: len(user.layers) == 1, timeout=30_000)
    assert np.array_equal(user.layers[0].data, truth.series.frames)
    user.open(tmp_path)
    assert (
        user.session.series.shape[0] == 4 and user.workspace.display.layers.source is user.layers[1]
    )


def test_work_stays_with_its_layer(refined, series_file, truth):
    user, session = refined, refined.session
    user.viewer.add_image(truth.series.frames[0], name="aside")
    user.wait()
    assert user.session is session and "scale bar" in user.message
    user.choose(user.panel("Series").layer, "aside")
    assert user.session.series.shape[0] == 1 and "Atoms" not in user.layers
    user.choose(user.panel("Series").layer, "series.tif (set aside)")
    assert str(user.layers.units[-1]) == "nanometer"
    user.viewer.reset_view()
    assert user.viewer.scene.camera.center[-2:] == pytest.approx((1.03, 1.27), abs=0.05)
    assert user.session is session and len(user.layers["Atoms"].data) == len(session.atoms)
    user.layers["series.tif"].data = truth.series.frames[:, 20:]
    user.wait()
    assert user.session.series.shape == (4, 84, 128) and "Atoms" not in user.layers


def test_another_detector(user, real_data, answers):
    answers.append([real_data / "formats" / "16x16x5_STEM_BF_DF_preview.emi"])
    series = user.panel("Series")
    user.press(series.open)
    first = user.session.series
    (other,) = set(first.detectors) - {first.detector}
    user.choose(series.detector, other)
    assert user.session.series.detector == other
    assert not np.array_equal(user.layers[-1].data, first.frames)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("angles", "0, ninety", "ninety"),
        ("roi", "9, 9, 2", "top, left"),
        ("leave_out", "1.5", "whole"),
    ],
)
def test_a_bad_setting_is_refused_and_put_back(user, series_file, name, text, cause):
    user.open(series_file)
    form, before = user.panel("Series").form, user.session.settings
    user.type(form.controls[name], text)
    assert user.session.settings == before and form.controls[name].value == ""
    assert cause in form.complaints[True].text()


def test_bad_input_gets_a_message(user, answers, series_file, tmp_path):
    (tmp_path / "cut.tif").write_bytes(series_file.read_bytes()[:9000])
    answers.append([tmp_path / "cut.tif"])
    user.press(user.panel("Series").open)
    assert "cut.tif" in user.message and len(user.layers) == 0
    noise = np.random.default_rng(0).poisson(40, (2, 96, 96))
    for frames, cause in (
        (0 * noise, "constant"),
        (np.stack([noise] * 2), "4 dim"),
    ):
        user.layers.clear()
        user.viewer.add_image(frames)
        user.wait()
        if frames.ndim == 3:
            user.press(user.bench.next)
        assert cause in user.message and user.workspace.message[1] == "error"
        assert "Atoms" not in user.layers and user.bench.next.isEnabled()


def test_dark_atoms_are_found_shown_in_the_switches_and_can_be_overruled(user):
    user.viewer.add_image(300 - simulate(frames=2, shape=96, height=150, width=2).series.frames)
    user.wait()
    user.press(user.bench.next)
    panel, switch = user.bench.panels["Detect"], user.bench.panels["Series"].form.controls["invert"]
    assert panel.dark.isChecked() and not panel.findings.cards and not user.session.stale_detection
    user.bench.go_to("Series")
    assert switch.value and switch.text == "auto" and user.session.settings.invert is None
    switch.native.click()
    assert user.session.settings.invert is False and user.session.stale_detection


def test_dark_atoms_are_warned_of_at_once_with_a_button(user):
    truth = simulate(frames=2, shape=128, spacing=12, height=90)
    user.viewer.add_image(300 - truth.series.frames)
    user.wait()
    user.session.settings = Settings(invert=False)
    user.press(user.bench.next)
    (card,) = user.bench.panels["Detect"].findings.cards
    offer = "in spite of the warning" if len(user.session.atoms) else "look for dark atoms"
    assert "dark" in card.text.text() and offer in user.bench.next.text()
    user.press(card.remedy)
    assert user.session.settings.invert and not user.bench.panels["Detect"].findings.cards
    assert np.median(KDTree(truth.atoms.positions).query(user.session.atoms.positions)[0]) < 1.5
    assert user.bench.next.text() == "Next: refine"


@pytest.mark.parametrize("cancel", [False, True])
def test_large_frames_show_their_middle_first(user, truth, monkeypatch, cancel):
    real, go_on = pipeline.detect_steps, threading.Event()

    def held(series, settings, stop, **options):
        assert settings.roi or go_on.wait(60)
        return real(series, settings, stop, **options)

    monkeypatch.setattr(pipeline, "detect_steps", held)
    monkeypatch.setattr(first_look, "SIDE", 40)
    user.viewer.add_image(truth.series.frames)
    user.wait()
    user.bench.next.click()
    user.qtbot.waitUntil(lambda: "first look at the middle" in user.message, timeout=60_000)
    first = user.layers["Atoms"].data.copy()
    assert user.workspace.busy and len(first) > 2 and np.abs(first - (52, 64)).max() < 21
    if cancel:
        user.bench.status.cancel.click()
    go_on.set()
    user.wait()
    assert user.session.settings.roi is None and "first look" not in user.message
    assert user.bench.next.text() == ("Next: detect the columns" if cancel else "Next: refine")
    assert (len(user.session.atoms) > 4 * len(first)) != cancel
    assert KDTree(user.session.atoms.positions).query(first)[0].max() < 1.5


def test_a_first_look_takes_the_first_few_frames(monkeypatch):
    monkeypatch.setattr(first_look, "SIDE", 40)
    series = simulate(frames=8, shape=128).series
    found = finish(first_look.steps(series, Settings(leave_out=(1,)), threading.Event()))
    assert found.estimate.motion.used.tolist() == [0, 2, 3, 4] and len(found.atoms) > 2


def test_a_first_look_is_only_for_large_areas():
    series = Series(np.broadcast_to(np.float32(1), (2, 1024, 2048)))
    assert first_look.middle(series, Settings()) == (384, 896, 640, 1152)
    assert first_look.middle(series, Settings(roi=(0, 1024, 4000, 4000))) == (384, 1408, 640, 1664)
    assert first_look.middle(series, Settings(roi=(0, 0, 512, 512))) is None


def test_a_single_frame_goes_through_every_step(user, truth):
    user.viewer.add_image(truth.series.frames[0])
    user.wait()
    for step in ("Detect", "Refine", "Inspect", "Measure", "Precision", "Save"):
        user.press(user.bench.next)
        assert user.bench.step == step and user.workspace.message[1] != "error", user.message
    assert user.layers["Colour wheel"].data.shape == (104, 128, 3) and user.viewer.dims.ndim == 2


def test_a_lost_column_is_ringed_tracked_and_fitted_before_its_loss(user, answers, tmp_path):
    sites = 17.3 * pixel_grid((7, 7)).reshape(-1, 2) - 4
    lost = sites[24]

    def frame(k):
        atoms = Atoms(sites, np.where((sites == lost).all(1) & (k >= 3), 0, 120.0))
        return simulate(atoms=atoms, frames=5, shape=96, width=2.4, background=20).series.frames[k]

    user.viewer.add_image(np.array([frame(k) for k in range(5)]))
    user.wait()
    for _ in range(2):
        user.press(user.bench.next)
    (ring,) = user.layers["Changed columns"].data
    assert np.hypot(*(ring - lost)) < 3

    inspect = user.panel("Inspect")
    inspect.tabs.setCurrentWidget(inspect.history)
    user.press(inspect.history.follow)
    assert "vanished in frame 3" in inspect.history.changes.text()
    for number, is_there in ((2, True), (3, False)):
        user.viewer.dims.set_point(0, number)
        assert (KDTree(user.layers["Tracks"].data).query(ring)[0] < 1.5) == is_there
    user.click(ring + np.array([0, 17.3]))
    assert "no change" in inspect.history.changes.text()
    user.click(ring)
    answers += [tmp_path / "history.csv", tmp_path]
    user.press(inspect.history.plot.save)
    table = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True, encoding="utf-8-sig")
    assert table["height"] == pytest.approx([120, 120, 120, 0, 0], abs=20)
    user.press(user.panel("Save").export_all)
    user.workspace.display.set_mark("Tracks", True)
    for name in ("Tracks", "Changed columns"):
        user.layers[name].save(str(tmp_path / f"layer {name}.csv"))
    assert (tmp_path / "layer Tracks.csv").read_text() == (tmp_path / "tracks.csv").read_text()
    assert ",3,vanished," in (tmp_path / "layer Changed columns.csv").read_text()
    io.save_work(tmp_path / "work.h5", to_work(user.session))
    assert from_work(io.load_work(tmp_path / "work.h5")).tracks.heights.shape[0] == 5

    measure, count = user.panel("Measure"), len(user.session.atoms)
    user.qtbot.waitUntil(lambda: user.session.measurement is not None, timeout=60_000)
    for typed, expected in (("3-4", count - 1), ("9", count - 1), ("", count)):
        user.type(measure.frames, typed)
        user.wait()
        assert len(user.session.measurement.result.atoms) == expected
        assert ("no 9" in user.message) == (typed == "9")

    cards = user.panel("Refine").faults.cards
    (button,) = (card.remedy for card in cards if card.remedy.text() == "Fit only frames 0 to 2")
    user.press(button)
    assert user.session.result.estimate.motion.used.tolist() == [0, 1, 2]
    assert "Changed columns" not in user.layers and user.session.tracks is None


def test_series_of_other_units_are_never_listed_together(refined, truth):
    user, units = refined, []

    def note():
        units.append({str(layer.units[-1]) for layer in user.layers})

    user.layers.events.inserted.connect(note)
    user.workspace.open(Session(Series(truth.series.frames)))
    user.layers.events.inserted.disconnect(note)
    assert units == [{"pixel"}]
