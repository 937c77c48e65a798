"""A right fit is called fine, and each of these faults is named.

Some wrong fits do pass for fine. benchmarks/specimens.py counts how many.
"""

from dataclasses import replace

import numpy as np
import pytest

from steadystem import fit, simulate_specimen
from steadystem.checks import columns, residual, scan
from steadystem.density.shape import rounding

pytestmark = pytest.mark.slow


def scanned(kind="crystal", **options):
    return simulate_specimen(
        kind, **{"seed": 202, "frames": 4, "shape": 160, "dose": 200} | options
    )


@pytest.fixture(scope="module")
def film():
    return fit(scanned("film").series)


def test_a_right_fit_is_fine_and_one_scan_direction_is_only_a_note(film):
    assert film.verdict == "fine"
    assert [f.level for f in film.findings if "one direction" in f.text] == ["note"]


def test_rotated_scans_have_no_findings():
    assert not fit(scanned(angles=(0, 90)).series).findings


def test_lines_that_every_frame_shifts_alike_are_pointed_out(film):
    motion = film.estimate.motion
    knots = motion.knots.reshape(len(motion.knots), 160, -1, 2).copy()
    knots[:, 90:110, :, 0] += 10
    bent = replace(motion, knots=knots.reshape(motion.knots.shape))
    finding = scan.shared_motion(replace(film, estimate=replace(film.estimate, motion=bent)))
    assert finding.level == "do not use" and 90 <= finding.place[0] < 110


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"flyback": 10}, "flyback"),
        ({"flyback": 10, "angles": (0, 90)}, "After the flyback"),
        ({"dose": 2}, "error bars above the background"),
    ],
)
def test_what_the_fit_cannot_do_is_named(options, words):
    result = fit(scanned(**options).series)
    assert any(words in f.text and f.level != "note" for f in result.findings), result.warnings


def test_fast_steady_drift_is_a_fault():
    frames = scanned("support", shape=200, drift=(4, 0)).series.frames
    result = fit(np.array([frame[4 * k :][:180] for k, frame in enumerate(frames)]))
    assert [f.level for f in result.findings if "one direction" in f.text] == ["check"]


def test_frames_of_different_places_are_not_fine():
    frames = [scanned(seed=seed, off_site=0.6).series.frames[0] for seed in range(4)]
    assert fit(np.array(frames)).verdict != "fine"


def test_atoms_that_are_as_likely_false_as_true_are_counted(film):
    assert columns.unsure(film) is None
    atoms = replace(film.atoms, probabilities=np.full(len(film.atoms), 0.6))
    finding = columns.unsure(replace(film, atoms=atoms))
    assert finding.level == "check" and f"At least {0.4 * len(atoms):.0f} of" in finding.text


@pytest.mark.parametrize(("count", "level"), [(1, "note"), (6, "check")])
def test_missed_columns_are_a_fault_only_if_they_are_many(film, count, level):
    middle = np.argsort(np.hypot(*(film.atoms.positions - 80).T))[: 3 * count : 3]
    estimate = replace(film.estimate, left_out=tuple(film.estimate.rows[middle].tolist()))
    assert residual.missed(replace(film, estimate=estimate)).level == level


def test_a_strongly_lopsided_probe_is_named():
    probe = {"coma": 2.0, "threefold": 2.5, "oval": 1.6}
    made = simulate_specimen("crystal", frames=3, shape=128, seed=4, **probe)
    result = fit(made.series)
    assert result.verdict != "fine" and any("lopsided" in text for text in result.warnings)


def test_oval_columns_are_named_unless_the_pixels_are_oblong():
    result = fit(simulate_specimen("crystal", frames=3, shape=96, seed=4, oval=2.0).series)
    assert "times as long" in columns.oval(result).text
    stretch = rounding(result.estimate.density.ellipticity)[0]
    along_y = replace(result.estimate.density, ellipticity=(np.log(np.linalg.cond(stretch)) / 2, 0))
    upright = replace(result, estimate=replace(result.estimate, density=along_y))
    named = [columns.oval(replace(upright, pixel_size_nm=size)) for size in ((1, 2), (2, 1))]
    assert sum(finding is None for finding in named) == 1
