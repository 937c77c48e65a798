"""What a reader would measure with a ruler on a printed figure is true."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from crystals import HEXAGONAL, crystal, imaged, result_of
from matplotlib import rc_context
from matplotlib.text import Text

import steadystem
from steadystem import FigureStyle, InputError
from steadystem.io.figures import read_style, write_style
from steadystem.plots.figure import draw_figure
from steadystem.plots.keys import tick_text, tick_texts
from steadystem.plots.maps import Map, cells_about
from steadystem.plots.subject import Subject
from steadystem.plots.view import View, levelled

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(scope="module")
def film():
    """Above y = 120 the cells are 3 % taller, and their B columns are 1 px, or 20 pm, up."""
    atoms = crystal()
    upper = atoms.positions[:, 0] < 120
    atoms.positions[upper, 0] += 0.03 * (atoms.positions[upper, 0] - 120) - atoms.kinds[upper]
    result = imaged(atoms, frames=2, pixel_size_nm=(0.02, 0.02))
    return Subject.of(steadystem.measure(result, reference=(140, 0, 240, 240)))


def drawn_of(subject, name, **style):
    return draw_figure(subject, name, FigureStyle(**style))


def words(drawn):
    return [text.get_text() for text in drawn.figure.findobj(Text) if text.get_text()]


def part(drawn, gid):
    return drawn.figure.findobj(lambda artist: artist.get_gid() == gid)[0]


def profile_in(drawn):
    return next(axes for axes in drawn.figure.axes if axes.containers)


def mm(drawn, pixels):
    return 25.4 * pixels / drawn.figure.dpi


def test_a_pdf_has_its_true_width_and_embedded_fonts(film, tmp_path):
    with rc_context({"savefig.bbox": "tight", "figure.autolayout": True}):
        figure = steadystem.save_figure(tmp_path / "a.pdf", film.measured, "offset+eyy")
    content = (tmp_path / "a.pdf").read_bytes()
    width = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", content)[1])
    assert width * 25.4 / 72 == pytest.approx(89, abs=0.01)
    assert b"/FontFile2" in content and b"/Type3" not in content
    assert {text.get_fontsize() for text in figure.findobj(Text) if text.get_text()} == {7, 8}
    with pytest.raises(InputError, match="exists"):
        steadystem.save_figure(tmp_path / "a.pdf", film.result)


@pytest.mark.parametrize(
    ("name", "style"),
    [
        ("offset+eyy+exx+intensity", {"captions": True, "crystal_axes": ("[100]", "[001]")}),
        ("intensity+intensity+line_profile", {"profile_runs": "right", "captions": True}),
        ("profile_offset_y+spacing_b", {"font_size": 9}),
        ("ellipticity", {"width_mm": 40, "only_significant": True, "turn": 30}),
        ("sublattice", {"crop": (0, 100, 240, 150)}),
        ("displacement", {"width_mm": 50}),
    ],
)
def test_no_text_leaves_the_page_or_covers_another_or_the_data(film, name, style):
    figure = drawn_of(film, name, dpi=72, **style).figure
    figure.draw_without_rendering()
    texts = list(figure.texts)
    for axes in (each for each in figure.axes if each.axison):
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
            texts += [axis.label, *(label for t in ticks for label in (t.label1, t.label2))]
    texts = [text for text in texts if text.get_visible() and text.get_text()]
    boxes = [text.get_window_extent().padded(-0.5) for text in texts]
    for number, (text, box) in enumerate(zip(texts, boxes, strict=True)):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), text
        assert not box.count_overlaps([*boxes[:number], *(a.bbox for a in figure.axes)]), text


@pytest.mark.parametrize("size", [(0.02, 0.02), (0.025, 0.02)])
def test_the_scale_bar_and_the_key_arrow_are_to_scale_on_a_turned_picture(film, size):
    subject = Subject(replace(film.result, pixel_size_nm=size))
    drawn = drawn_of(subject, "offset", turn=90, arrow_scale=10, limits={"offset_pm": (0, 30)})
    mm_per_nm = drawn.box.width / (240 * size[0])
    assert part(drawn, "scale bar").get_width() == pytest.approx(mm_per_nm)
    assert {"1 nm", "30 pm"} <= set(words(drawn))
    assert np.ptp(part(drawn, "key arrow").get_xy()[:, 0]) == pytest.approx(0.3 * mm_per_nm)
    # The film is now on the right, and its offsets of one pixel point that way.
    outlines = [path.vertices for path in part(drawn, "arrows").get_paths()]
    outlines = np.array([drawn.figure.axes[0].transData.transform(each) for each in outlines])
    tails, tips = mm(drawn, outlines[:, [0, 6]].mean(axis=1)), mm(drawn, outlines[:, 3])
    steps = np.median((tips - tails)[tails[:, 0] > 55], axis=0)
    assert steps == pytest.approx((10 * size[0] * mm_per_nm, 0), abs=0.25)


@pytest.mark.parametrize(
    "style", [{}, {"turn": 90, "profile_runs": "right"}, {"line": (5, 100, 235, 130)}]
)
def test_each_point_of_a_profile_is_level_with_its_plane_and_the_zero_is_as_chosen(film, style):
    drawn = drawn_of(film, "eyy+eyy", zero=(123.3, 115.4), **style)
    picture, (plot,) = drawn.figure.axes[0], [axes for axes in drawn.figure.axes if axes.containers]
    axis = 0 if "turn" in style else 1
    points = plot.transData.transform(plot.containers[0][0].get_xydata())[:, axis]
    planes = drawn.view.places(Map(film.measured, "eyy").points)
    planes = picture.transData.transform(np.column_stack([planes.real, planes.imag]))[:, axis]
    assert len(points) > 8 and mm(drawn, np.abs(points[:, None] - planes).min(axis=1)).max() < 0.1
    distances, strain = drawn.table["distance_nm"], drawn.table["eyy"]
    assert np.abs(distances).min() < 0.005
    in_film = (-distances if "line" in style else distances) > 0.5
    assert strain[in_film] == pytest.approx(0.03, abs=2e-3)


def test_like_measures_share_a_plot_and_one_table_holds_all(film):
    drawn = drawn_of(film, "profile_eyy+exx+spacing_b+intensity")
    assert [len(axes.containers) for axes in drawn.figure.axes] == [2, 1, 2]
    assert np.nanmax(drawn.table["spacing_b_pm"]) == pytest.approx(412, abs=1)
    assert not (np.isfinite(drawn.table["eyy"]) & np.isfinite(drawn.table["exx"])).any()


def test_a_profile_averages_only_what_the_crop_shows():
    atoms = crystal()
    atoms.positions[(atoms.kinds == 1) & (atoms.positions[:, 1] < 120), 0] -= 1
    subject = Subject(result_of(atoms))
    for crop, offset in (((0, 0, 240, 100), -1), ((0, 140, 240, 240), 0)):
        table = drawn_of(subject, "offset+offset_y", crop=crop).table
        assert table["offset_y"] == pytest.approx(offset, abs=0.05)


@pytest.mark.parametrize(
    ("limits", "pointed"), [((-5, 5), "neither"), ((-5, 1), "max"), ((1, 2), "both")]
)
def test_a_colour_bar_is_pointed_where_it_clips(film, limits, pointed):
    bar = drawn_of(film, "eyy", limits={"eyy": limits}).figure.axes[-1]._colorbar
    assert (bar.extend, bar.vmin, bar.vmax) == (pointed, *limits)


@pytest.mark.parametrize("count", [2, 10, 25])
def test_every_site_has_a_colour_of_its_own(film, count):
    lattice, measured = film.measured.lattice, steadystem.measure(film.result)
    cells = (replace(lattice.cells[0], sites=np.zeros((count, 2))),)
    sites = np.arange(len(lattice.grain)) % count
    measured.lattice = replace(lattice, cells=cells, sublattice=sites, grain=0 * sites)
    assert len(np.unique(Map(measured, "sublattice").colours, axis=0)) == count


def test_discs_leave_the_other_columns_in_sight(film):
    shown = Map(film.measured, "eyy")
    assert shown.diameter / 2 + 2 * film.result.atom_width < 20 / np.sqrt(2)


@pytest.mark.parametrize("cell", [[(0, 20), (27, 0)], HEXAGONAL])
def test_cells_tile_the_crystal_and_leave_a_vacancy_empty(cell):
    points = crystal(cell, sites=[(0, 0)], degrees=10, vacant=0.05).positions
    y_x = [corners.T for corners in cells_about(points, 20)]
    areas = [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for y, x in y_x]
    shares = np.array(areas) / abs(np.linalg.det(cell))
    assert np.percentile(shares, [0, 25]) == pytest.approx(1)
    assert np.percentile(shares, 95) < 1.3


def test_numbers_are_written_only_where_they_can_be_read(film):
    assert words(drawn_of(film, "eyy", numbers=True)).count("3.0") > 10
    small = drawn_of(film, "eyy", numbers=True, width_mm=30)
    assert "too small" in small.notes[0] and "3.0" not in words(small)


@pytest.mark.parametrize("degrees", [7, -40, 100])
def test_levelling_leaves_no_empty_corner_and_keeps_a_crop_in_place(film, degrees):
    result = replace(film.result, corrected=np.zeros((120, 240)))
    direction = np.exp(1j * np.radians(degrees))
    style = levelled(FigureStyle(), View.of(result, None, FigureStyle()), direction)
    view = View.of(result, None, style)
    assert abs(style.turn) <= 45 and np.sin(2 * np.angle(direction * view.turn)) < 1e-9
    room = np.array([view.corners + 0.5, (119.5, 239.5) - view.corners])
    assert room.min() == pytest.approx(0, abs=1e-6)
    cropped = FigureStyle(crop=(40, 90, 70, 130))
    cropped = levelled(cropped, View.of(result, None, cropped), direction)
    assert View.of(result, None, cropped).corners.mean(axis=0) == pytest.approx((55, 110), abs=0.1)


def test_the_power_spectrum_and_the_line_profile_of_a_grating_need_no_atoms(film):
    y, x = np.indices((240, 240))
    image = 100 + 10 * np.cos(2 * np.pi * (x / 16 + y / 20))
    image[:5] = np.nan
    nothing = film.result.atoms[:0]
    subject = Subject(
        replace(film.result, atoms=nothing, corrected=image, pixel_size_nm=(0.04, 0.02))
    )
    drawn = drawn_of(subject, "power_spectrum", dpi=72)
    (shown,) = drawn.figure.axes[0].images
    power = shown.get_array()
    peak = (np.array(np.unravel_index(power.argmax(), power.shape))[::-1] + 0.5) / len(power) - 0.5
    on_page = mm(drawn, np.abs(np.diff(shown.get_transform().transform([(0, 0), peak]), axis=0)))
    assert "5 nm⁻¹" in words(drawn)
    per_nm = 5 * on_page[0] / part(drawn, "scale bar").get_width()
    assert per_nm == pytest.approx((1 / 0.32, 1 / 0.8), abs=0.06)

    table = drawn_of(subject, "line_profile", line=(40, 0, 40, 100)).table
    assert table["image"] == pytest.approx(image[40, :101])
    assert table["distance_nm"][-1] == pytest.approx(2)
    with pytest.raises(InputError, match="There are micrograph, power_spectrum"):
        drawn_of(subject, "eyy")


def test_a_style_survives_its_file(tmp_path):
    style = FigureStyle(limits={"eyy": [-2, 4]}, colours={"eyy": "PuOr"}, zero=np.array([3, 4]))
    write_style(tmp_path / "style.json", style)
    assert {read_style(tmp_path / "style.json")} == {style}
    (tmp_path / "style.json").write_text(json.dumps({"widht_mm": 3}))
    with pytest.raises(InputError, match="widht_mm"):
        read_style(tmp_path / "style.json")


@pytest.mark.parametrize(
    "wrong",
    [
        {"width_mm": 0},
        {"opacity": np.nan},
        {"symbols": "stars"},
        {"limits": {"eyy": (4, 2)}},
        {"limits": (1, 2)},
        {"colours": {"eyy": "pretty"}},
        {"crop": (9, 9, 3, 30)},
        {"line": (1, 1, 1, 1)},
        {"crystal_axes": "ab"},
        {"numbers": "no"},
    ],
)
def test_a_wrong_style_is_refused_in_words(wrong):
    with pytest.raises(InputError, match="must be"):
        FigureStyle(**wrong)


def test_a_tick_needs_no_factor_beside_its_axis():
    ticks = [tick_text(value) for value in (-0.0, 0.1 + 0.2, -2.5, 40_000, 1.25e6, 1e10, 2e-5)]
    assert ticks == ["0", "0.3", "−2.5", "40000", "1.25e6", "1e10", "2e−5"]


def test_the_ticks_of_a_profile_have_equally_many_decimals(film):
    assert tick_texts([-0.5, 0, 0.25]) == ["−0.50", "0.00", "0.25"]
    assert tick_texts([0, 10]) == ["0", "10"] and tick_texts([0, 1.5e6]) == ["0", "1.5e6"]
    plot = profile_in(drawn_of(film, "offset+c_over_a"))
    plot.set_xticks([1, 1.02])
    assert [label.get_text() for label in plot.get_xticklabels()] == ["1.00", "1.02"]


def test_neither_the_zero_line_nor_the_frame_cuts_through_data(film):
    drawn = drawn_of(film, "offset+c_over_a", zero=(113, 113))
    (line,) = drawn.figure.axes[0].patches
    assert line.get_zorder() < part(drawn, "arrows").get_zorder()
    assert not profile_in(drawn).containers[0][0].get_clip_on()
    # A line that is longer than the crop has points beyond the plot, which stay hidden.
    drawn = drawn_of(film, "offset+c_over_a", line=(5, 100, 235, 100), crop=(60, 0, 180, 240))
    assert profile_in(drawn).containers[0][0].get_clip_on()


def test_the_key_says_what_an_alternating_part_is_added_to():
    atoms = crystal(sites=((0, 0), (0.5, 0)))
    light = atoms.kinds == 1
    atoms.positions[light, 0] += np.where(atoms.positions[light, 1] // 20 % 2, 1, -1)
    example = [(123.3, 103.3), (123.3, 113.3), (123.3, 123.3)]
    subject = Subject.of(steadystem.measure(result_of(atoms), bonds=[example]))
    assert "alternating part" in words(drawn_of(subject, "profile_bond0_tilt"))
    assert "180° + alternating part" in words(drawn_of(subject, "profile_bond0_angle"))


def test_the_command_uses_the_style_and_choices_of_saved_work(film, command, tmp_path):
    extras = {"style": {"width_mm": 120}, "choices": {"reference": [140, 0, 240, 240]}}
    work = steadystem.io.Work(None, film.result.settings, result=film.result, extras=extras)
    steadystem.io.save_work(path := tmp_path / "work.h5", work)
    ended = command("figure", path, "eyy+eyy", "-o", tmp_path / "a.csv", "--set", "zero=120,9")
    assert ended.status == 0 and "120 ×" in ended.out
    rows = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True, encoding="utf-8-sig")
    assert rows["eyy"][rows["distance_nm"] < -0.5] == pytest.approx(0, abs=2e-3)
    assert command("figure", path, "eyyy", "-o", tmp_path / "b.pdf").status == 2

    flags = ["--figures", "micrograph,eyy", "--formats", "svg,csv", "--set", "limits.eyy=-2,4"]
    assert command("measure", path, "-o", tmp_path, "--style", path, *flags).status == 0
    written = sorted(file.name for file in (tmp_path / "figures").iterdir())
    assert written == ["eyy.csv", "eyy.svg", "micrograph.svg"]
    assert read_style(tmp_path / "measures.json") == FigureStyle(
        width_mm=120, limits={"eyy": (-2, 4)}
    )
