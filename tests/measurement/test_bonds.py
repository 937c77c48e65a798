"""Every set of columns that is like an example, and nothing else."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from crystals import HEXAGONAL, crystal, imaged, joined, result_of
from scipy.spatial import KDTree

import steadystem
from steadystem import Atoms, InputError, MeasureChoices, measure
from steadystem.plots.figure import draw_figure
from steadystem.plots.maps import Map
from steadystem.plots.subject import Subject

UPPER, LOWER = (0, 0, 115, 240), (130, 0, 240, 240)
WURTZITE = [(0, 23.4), (43.4, 0)], [(0, 0), (1 / 3, 0.5), (0, 0.38), (1 / 3, 0.88)]


def tilted(degrees=0):
    """A perovskite along [110]. Its upper half is twice as bright, and there B-O-B is 168°."""
    atoms = crystal([(0, 20), (28, 0)], [(0, 0), (0.5, 0.5), (0, 0.5)])
    y, x = atoms.positions.T - 123.3
    signs = (-1.0) ** (np.round(x / 20) + np.floor(y / 28))
    atoms.positions[:, 0] += (atoms.kinds == 2) * (y < 0) * signs * 10 * np.tan(np.radians(6))
    atoms.heights[(y < 0) & (atoms.kinds < 2)] *= 2
    turned = (atoms.positions - 120) @ [1j, 1] * np.exp(1j * np.radians(degrees))
    return replace(atoms, positions=np.column_stack([turned.imag, turned.real]) + 120)


def example(atoms, place, *kinds):
    """The column of the first kind nearest to a place, and its nearest of each other kind."""
    tree, rows = KDTree(atoms.positions), []
    for kind in kinds:
        near = tree.query(atoms.positions[rows[0]] if rows else place, 20)[1]
        rows.append(next(row for row in near if atoms.kinds[row] == kind and row not in rows))
    return atoms.positions[rows if len(rows) == 2 else [rows[1], rows[0], rows[2]]]


@pytest.mark.parametrize(("place", "degrees"), [((50, 100), 0), ((200, 100), 3)])
def test_oxygen_that_is_tilted_up_down_or_not_at_all_is_alike(place, degrees):
    atoms = tilted(degrees)
    bond, line = example(atoms, place, 2, 1, 1), (0, 120, 240, 120)
    result = result_of(atoms, error=0.15)
    measured = measure(result, bonds=bond, profile=line, site_names="La,Al,O")
    (sets,) = measured.bonds
    assert sets.label == "Al–O–Al" and np.all(atoms.kinds[sets.rows] == (1, 2, 1))
    assert len(np.unique(sets.rows[:, 1])) == len(sets.rows) > 0.9 * np.sum(atoms.kinds == 2)

    angle, upper = measured["bond0_angle"], sets.places[:, 0] < 123
    errors = (np.abs(angle.values - 180) - 12 * upper) / angle.errors
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.2)
    for region, true in ((UPPER, 168), (LOWER, 180)):
        mean, error = measured.mean("bond0_inner_angle", region)
        assert abs(mean - true) < min(3 * error, 1.5)
    inner, tilt = measured.profile("bond0_inner_angle"), measured.profile("bond0_tilt")
    assert inner.values == pytest.approx(180 - 12 * (inner.distances < 123), abs=2.5)
    assert tilt.alternating == pytest.approx(6 * (tilt.distances < 123), abs=1)
    assert np.all(inner.columns >= 10)


def test_an_octahedron_is_drawn_in_the_colour_of_its_own_turn():
    atoms = tilted()
    measured = measure(result_of(atoms), bonds=example(atoms, (50, 100), 2, 1, 1))
    shown, octahedra = Map(measured, "bond0_tilt"), atoms.positions[atoms.kinds == 1]
    centres = octahedra[KDTree(octahedra).query(shown.strokes.mean(axis=1))[1]]
    dy, dx = (shown.strokes[:, 0] - centres).T
    film, red = centres[:, 0] < 123, shown.stroke_colours[:, 0] > shown.stroke_colours[:, 2]
    np.testing.assert_array_equal(red[film], (dy * dx > 0)[film])


def test_the_two_polarities_of_wurtzite():
    parts = [crystal(*WURTZITE, turn) for turn in (0, 180)]
    up, down = (replace(p, heights=np.where(p.kinds < 2, 60, 25)) for p in parts)
    atoms = joined(up[up.positions[:, 1] < 118], down[down.positions[:, 1] > 127])
    result = result_of(atoms, error=0.05)
    plain = measure(result)
    assert [len(cell.sites) for cell in plain.lattice.cells] == [4, 4]
    assert np.isnan(plain["offset"].values).all()
    measured = measure(result, bonds=plain.dumbbell)
    angles = [measured.mean("bond0_angle", (0, x, 240, x + 100))[0] for x in (0, 140)]
    assert angles == pytest.approx([-90, 90], abs=15)
    assert measured.mean("bond0_length")[0] == pytest.approx(np.hypot(7.8, 5.2), abs=0.05)


def test_the_angles_of_a_defect_in_graphene_and_the_bonds_of_a_dopant():
    sheet = crystal(1.5 * np.array(HEXAGONAL), [(0, 0), (1 / 3, 1 / 3)])
    points, tree = sheet.positions.copy(), KDTree(sheet.positions)
    pair, dopant = tree.query(points[tree.query((120, 120))[1]], 2)[1], tree.query((50, 50))[1]
    middle = points[pair].mean(axis=0)
    points[pair] = middle + (points[pair] - middle) @ [[0, 1], [-1, 0]]  # Stone and Wales's defect
    atoms = Atoms(points, np.where(np.arange(len(points)) == dopant, 150, 40))
    examples = [example(atoms, (200, 60), 0, 0, 0), example(atoms, (50, 50), 0, 0)]
    measured = measure(result_of(atoms, error=0.03), bonds=examples)
    angles, silicon = measured.bonds
    inner = np.abs(measured["bond0_angle"].values - 180)
    assert np.median(inner) == pytest.approx(60, abs=0.2) and dopant not in angles.rows
    assert np.bincount(angles.rows[:, 1]).max() == 3 and np.isin(pair, angles.rows).all()
    assert silicon.rows[:, 0].tolist() == [dopant] * 3 and measured.verdict == "check"


def test_sites_of_nearly_one_brightness_are_one_species_if_they_have_one_name():
    atoms = crystal(*WURTZITE)
    result = result_of(replace(atoms, heights=np.array([60, 60, 25, 21])[atoms.kinds]))
    bond = measure(result).dumbbell
    half, named = (measure(result, bonds=bond, site_names=n) for n in (None, "Zn,Zn,O,O"))
    assert len(named.bonds[0].rows) > 1.7 * len(half.bonds[0].rows)
    assert "Name the sites" in half.notes("bond0_length")[0] and named.verdict == "fine"


def test_bonds_need_no_lattice():
    rng = np.random.default_rng(0)
    centres = rng.uniform(10, 230, (150, 2))
    centres = np.delete(centres, KDTree(centres).query_pairs(22, output_type="ndarray")[:, 1], 0)
    turns = rng.uniform(-np.pi, np.pi, len(centres))
    ends = centres + 6 * np.column_stack([np.sin(turns), np.cos(turns)])
    kinds = np.repeat([0, 1], len(centres))
    atoms = Atoms(np.vstack([centres, ends]), 60 - 35 * kinds, kinds=kinds)
    measured = measure(result_of(atoms), bonds=[*centres[0], *ends[0]])
    assert not measured.lattice.cells
    assert measured["bond0_angle"].values == pytest.approx(np.degrees(turns), abs=0.5)


def test_bonds_of_other_lengths_or_directions_are_kept_apart():
    gold, square = crystal([(0, 20), (14.14, 10)], [(0, 0)]), crystal([(0, 20), (21, 0)], [(0, 0)])
    along_x = [123.3, 123.3, 123.3, 143.3]
    lengths = measure(result_of(gold, error=0.1), bonds=along_x)["bond0_length"].values
    assert lengths == pytest.approx(20, abs=0.6) and len(lengths) > 0.9 * len(gold)
    result = result_of(square, error=0.1)
    both = measure(result, bonds=along_x)["bond0_angle"].values
    assert len(set(np.round(both / 90))) == 2
    one = measure(result, bonds=along_x, parallel_bonds=True)["bond0_angle"].values
    assert one == pytest.approx(0, abs=2) and len(one) == np.sum(np.abs(both) < 45)


@pytest.mark.parametrize(
    ("bonds", "message"),
    [
        ([1, 2, 3], "two or three different points"),
        ([1, 2, 1, 2], "two or three different points"),
        ([range(8)], "two or three different points"),
        ("near", "two or three different points"),
        ([123, 123, 124, 124], "on the same column"),
        ([123, 123, 900, 123], "no column at y = 900"),
        ([[(0, 0, 0), (0, 9, 7)]], "No set of columns is like"),
    ],
)
def test_a_bad_example_is_refused(bonds, message):
    with pytest.raises(InputError, match=message):
        measure(result_of(crystal()), bonds=bonds)


def test_the_command_writes_bonds_and_carries_them_through_a_batch(tmp_path, command):
    atoms = tilted()
    result = imaged(atoms, frames=2, pixel_size_nm=(0.014, 0.014))
    moved = replace(result.atoms, positions=result.atoms.positions + np.array([0, 10]))
    for name, each in (("a", result), ("b", replace(result, atoms=moved))):
        (tmp_path / name).mkdir()
        steadystem.save(tmp_path / name / "result.h5", None, each)
    examples = example(atoms, (50, 100), 2, 1, 1), example(atoms, (50, 100), 1, 2)
    flags = [f"--bond={','.join(map(str, each.ravel().round()))}" for each in examples]
    out = tmp_path / "out"
    assert command("measure", tmp_path, "-o", out, *flags, "--formats", "none").status == 0
    one, other = (np.genfromtxt(out / n / "bonds.csv", delimiter=",", names=True) for n in "ab")
    first = "bond y x length length_err angle angle_err id_1 id_2 id_3"
    assert one.dtype.names[:10] == tuple(first.split())
    np.testing.assert_array_equal(one["id_2"], other["id_2"])
    three, two = (one[one["bond"] == number] for number in range(2))
    oxygen = np.searchsorted(atoms.ids, three["id_2"])
    assert three["y"] == pytest.approx(atoms.positions[oxygen, 0], abs=0.05)
    assert two["length_pm"] == pytest.approx(140.4, abs=1.2) and np.isnan(two["id_3"]).all()
    assert np.nanmedian(two["intensity_ratio"][two["y"] > 150]) == pytest.approx(0.5, abs=0.05)

    choices = json.loads((out / "a/measures.json").read_text("utf-8"))["choices"]
    measured = measure(result, MeasureChoices(**choices), profile=(0, 120, 240, 120))
    assert MeasureChoices(**asdict(measured.choices)) == measured.choices
    for name in ("bond1_angle", "bond0_tilt+bond0_tilt", "histogram_bond0_angle", "mean_cell"):
        assert draw_figure(Subject.of(measured), name).table
    steadystem.write_measures(out / "a", measure(result), overwrite=True, formats=[])
    assert not (out / "a/bonds.csv").exists()
