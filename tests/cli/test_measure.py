import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from crystals import crystal, imaged

import steadystem
from steadystem.plots.figure import draw_figure
from steadystem.plots.maps import GREY, Map
from steadystem.plots.subject import Subject

FORMAT_1 = Path(__file__).parents[1] / "io/fixtures/format_1.h5"
MEASURES = "exx,eyy,exy,rotation,offset_y,offset_x,intensity,ellipticity,ellipse_angle"


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def polar():
    atoms = crystal()
    atoms.positions[(atoms.kinds == 1) & (atoms.positions[:, 1] < 120), 0] -= 1
    return imaged(atoms, frames=2, pixel_size_nm=(0.02, 0.02))


def test_the_table_and_figures_and_what_replaces_them(polar, tmp_path, command):
    steadystem.save(tmp_path / "result.h5", None, polar)
    flags = ["--count", "--profile", "120,0,120,240", "--reference", "0,130,240,240"]
    assert command("measure", tmp_path, "-o", tmp_path, *flags, "--formats", "csv").status == 0
    rows = table(tmp_path / "measures.csv")
    headings = ",".join(f"{name},{name}_err" for name in MEASURES.split(","))
    assert ",".join(rows[0]).startswith(f"id,y,x,sublattice,{headings},count,count_probability,")
    assert len(rows) == len(polar.atoms) and "nan" in rows[0].values()
    profile = [float(r["offset_y_pm"]) for r in table(tmp_path / "figures/profile_offset_y_pm.csv")]
    assert profile == pytest.approx([-20] * 6 + [0] * 5, abs=0.3)
    methods = (tmp_path / "methods.txt").read_text("utf-8")
    assert all(part in methods for part in ("Berkels", "x = 130 to 240", "y down"))

    refused = command("measure", tmp_path, "-o", tmp_path)
    assert refused.status == 2 and "--overwrite" in refused.err
    (tmp_path / "figures/mine.png").touch()
    (tmp_path / "choices.json").write_bytes((tmp_path / "measures.json").read_bytes())
    again = ["--choices", tmp_path / "choices.json", "--formats", "none", "--overwrite"]
    assert command("measure", tmp_path, "-o", tmp_path, *again).status == 0
    assert table(tmp_path / "measures.csv") == rows
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["mine.png"]


def test_a_batch_of_format_1_results_goes_on_past_a_broken_one(tmp_path, command):
    for name in "abc":
        (tmp_path / name).mkdir()
        shutil.copy(FORMAT_1, tmp_path / name / "result.h5")
    (tmp_path / "b/result.h5").write_bytes(b"cut short")
    ended = command("measure", tmp_path, "-o", tmp_path / "out", "--formats", "none")
    assert ended.status == 2 and "2 measured, 1 failed" in ended.out
    rows = table(tmp_path / "out/measured.csv")
    assert [row["status"] for row in rows] == ["done", "failed", "done"]
    assert float(rows[2]["intensity"]) > float(rows[2]["intensity_err"]) > 0
    assert json.loads((tmp_path / "out/c/measures.json").read_text("utf-8"))["axes"]


@pytest.mark.parametrize("name", ["sublattice", "exx", "offset_pm", "ellipticity"])
def test_a_map_has_a_scale_bar_its_axes_and_its_numbers(polar, name):
    drawn = draw_figure(Subject(polar), name)
    assert {"1 nm", "x", "y"} <= {text.get_text() for text in drawn.figure.texts}
    assert len(drawn.table[name]) > 100


def test_only_what_chance_could_give_is_grey(polar):
    style = steadystem.FigureStyle(only_significant=True)
    shown = Map(steadystem.measure(polar), "offset_pm", style)
    grey, left = np.all(shown.colours == GREY, axis=1), shown.points[:, 1] < 120
    assert not grey[left].any()
    assert grey[~left].mean() > 0.8
