import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from known_results import true_result
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text

from steadystem.errors import InputError
from steadystem.measurement.groups import Study
from steadystem.measurement.precision import precision
from steadystem.measurement.spectrum import motion_spectrum
from steadystem.model.finding import Finding
from steadystem.model.settings import Settings
from steadystem.plots.export import plot_bytes
from steadystem.plots.fitting import draw_energy, draw_heights, draw_shifts
from steadystem.plots.keys import add_scale_bar
from steadystem.plots.motion import draw_row, draw_spectrum
from steadystem.plots.precision import draw_distances, draw_study
from steadystem.plots.report import report_figure
from steadystem.plots.theme import DARK, add_legend, add_narrow_legend, new_axes
from steadystem.plots.units import LengthUnit, convert_axis
from steadystem.simulation.presets import simulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

SIMULATION = simulate(frames=3, shape=(128, 160))
RESULT = true_result(SIMULATION, error=0.1, pixel_size_nm=(0.02, 0.02))
SIZES = np.array([1, 2, 4])
SPREADS = np.outer(SIZES**-0.5, [0.2, 0.3, 0.4])
STUDY = Study(precision(RESULT), SIZES, 4 // SIZES, SPREADS, SPREADS * np.nan, SPREADS)
SHIFTS = np.array([(0, 0), (np.nan, np.nan), (1.5, -2)])
SPECTRUM = motion_spectrum(replace(SIMULATION.series, line_time=0.004), RESULT.estimate.motion)
PLOTS = {  # the function, its data, and a column of its table
    "shifts": (draw_shifts, (SHIFTS, np.array([0.9, np.nan, 0.4]), [2]), "left_out", [0, 1, 0]),
    "one frame": (draw_shifts, (np.zeros((1, 2)), np.array([np.nan])), "dx_px", [0]),
    "no heights": (draw_heights, (np.array([np.nan]),), "columns", [0] * 48),
    "heights": (draw_heights, (np.full(3, 1e-9), 5e-10), "columns", [0] * 45 + [3, 0, 0]),
    "no energy": (draw_energy, ([], []), "energy", []),
    "energy": (draw_energy, (["a", "a", "b"], [9, -4, 70]), "energy", [9, -4, 70]),
    "row": (draw_row, (SIMULATION.displacement[0], 5), "dx_px", RESULT.displacement(0)[5, :, 1]),
    "column": (
        draw_row,
        (SIMULATION.displacement[0], 5, 0),
        "dy_px",
        RESULT.displacement(0)[:, 5, 0],
    ),
    "spectrum": (draw_spectrum, (SPECTRUM,), "frequency_Hz", SPECTRUM.frequencies),
    "distances": (
        draw_distances,
        (STUDY.whole,),
        "distance_pm",
        20 * np.concatenate([d.distances for d in STUDY.whole.directions]),
    ),
    "study": (draw_study, (STUDY,), "precision_pm", 20 * SPREADS.ravel()),
}


def words(figure):
    return " ".join(text.get_text().strip() for text in figure.findobj(Text))


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_follows_the_theme_and_saves_in_each_form(name):
    draw, data, column, values = PLOTS[name]
    figure = Figure((3.5, 2))
    figure.text(0, 0, "left over")
    table = draw(figure, *data, theme=DARK)
    assert "left over" not in words(figure)
    picture = imread(io.BytesIO(plot_bytes(figure, table, ".PNG")))
    np.testing.assert_allclose(picture[0, 0, :3], to_rgb(DARK.background), atol=0.01)
    shown = [text for text in figure.findobj(Text) if text.get_text() and text.get_visible()]
    assert {to_rgb(text.get_color()) for text in shown} == {to_rgb(DARK.text)}
    assert b"<svg" in plot_bytes(figure, table, ".svg")
    rows = csv.DictReader(plot_bytes(figure, table, ".csv").decode("utf-8-sig").splitlines())
    np.testing.assert_allclose([float(row[column]) for row in rows], values, rtol=1e-6)


def test_other_file_types_are_refused():
    with pytest.raises(InputError, match="xls"):
        plot_bytes(Figure(), {}, ".xls")


def test_the_report_gives_the_verdict_every_warning_and_the_precision():
    warning = "Frame 2 matches badly. " + "Leave it out and fit again. " * 9 + "The end."
    result = RESULT.with_findings([Finding("One way.", "note"), Finding(warning, "do not use")])
    figure = report_figure(replace(SIMULATION.series, name=r"cost $\of$ it"), result)
    figure.savefig(io.BytesIO(), dpi=40)
    colours = {text.get_text()[:7]: to_rgb(text.get_color()) for text in figure.findobj(Text)}
    assert "Verdict: do not use" in words(figure) and "0.5 nm" in words(figure)
    assert colours["Verdict"] == colours["Do not "] and np.ptp(colours["Note: O"]) == 0
    assert warning in words(figure)
    assert f"{precision(RESULT).directions[0].precision_pm:.2f} pm" in words(figure)


@pytest.mark.parametrize("count", [0, 1])
def test_the_report_needs_no_lattice_error_bars_or_motion(count):
    simulation = simulate("still", frames=1, shape=64)
    result = true_result(simulation)
    atoms = replace(result.atoms[:count], position_errors=np.nan, status="faded")
    settings = Settings(roi=(8, 16, 40, 500))
    result = replace(result, atoms=atoms, error_draws=np.zeros((count, 2, 0)), settings=settings)
    figure = report_figure(simulation.series, result)
    figure.savefig(io.BytesIO(), dpi=40)
    assert "Precision was not measured" in words(figure)
    assert figure.axes[0].axis() == (15.5, 63.5, 39.5, 7.5)


def test_the_report_stacks_wide_frames_and_plots_no_shifts_of_one_frame():
    simulation = simulate("still", frames=1, shape=(48, 300))
    figure = report_figure(simulation.series, true_result(simulation))
    figure.savefig(io.BytesIO(), dpi=figure.dpi, format="raw")
    maps = [axes for axes in figure.axes if "frame 0" in axes.get_title()]
    assert [axes.bbox.width > 0.7 * figure.bbox.width for axes in maps] == [True, True]
    assert "shift (px)" not in words(figure) and "20 px" in words(figure)


def test_a_scale_bar_is_as_long_as_it_says():
    figure = Figure()
    axes = figure.subplots()
    axes.imshow(np.zeros((150, 200)))
    add_scale_bar(axes, (0.01, 0.04))
    (bar,) = axes.artists
    assert bar.txt_label.get_text() == "2 nm"
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(50)


def test_plots_in_picometres_allow_for_oblong_pixels():
    unit, figure = LengthUnit.picometres((0.01, 0.04)), Figure()
    table = draw_shifts(figure, SHIFTS, np.ones(3), unit=unit)
    assert (table["dy_pm"][2], table["dx_pm"][2]) == (15, -80)
    table = draw_spectrum(figure, SPECTRUM, unit=unit)
    np.testing.assert_allclose(table["power_dx_pm2"], 1600 * SPECTRUM.power[:, 1])
    draw_study(figure, STUDY)
    (axes,) = figure.axes
    convert_axis(axes, "y", 40, unit)
    ticks = [float(label.get_text()) for label in axes.get_yticklabels()]
    assert 10 in ticks and ticks == pytest.approx(40 * np.array(axes.get_yticks()))
    assert axes.get_ylabel() == "precision (pm)"


@pytest.mark.parametrize(("frames", "shape"), [(4, (128, 128)), (1, (48, 400)), (2, (1100, 96))])
def test_no_label_of_the_report_leaves_the_page_or_covers_another_plot(frames, shape):
    simulation = simulate(frames=frames, shape=shape)
    figure = report_figure(simulation.series, true_result(simulation))
    figure.draw_without_rendering()
    boxes = [axes.get_tightbbox() for axes in figure.axes]
    page = figure.bbox.padded(1)
    assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes)
    for number, axes in enumerate(figure.axes):
        assert axes.bbox.count_overlaps(boxes[:number] + boxes[number + 1 :]) == 0


def test_a_wide_legend_does_not_squeeze_its_axes():
    figure = Figure((3.6, 2))
    grid = new_axes(figure, DARK, columns=3)
    for axes in grid:
        axes.plot([0, 1], label="a label that is wider than its axes")
        add_legend(axes, DARK)
    figure.draw_without_rendering()
    assert min(axes.get_position().width for axes in grid) > 0.18


def test_narrow_legends_stay_within_their_axes():
    figure = Figure((3.2, 2))
    grid = new_axes(figure, DARK, columns=3)
    for axes in grid:
        axes.plot([0, 30], label="0: 0.11 px")
        add_narrow_legend(axes, DARK, "sublattice", ["red"])
    figure.draw_without_rendering()
    for axes in grid:
        assert all(
            axes.bbox.contains(*at) for at in axes.get_legend().get_window_extent().corners()
        )
