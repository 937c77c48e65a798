import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadystem import Atoms, InputError, Series, io, simulate

SERIES = Series(np.zeros((100, 200)), pixel_size_nm=(0.02, 0.01))
POSITIONS = [[10.5, 150.25], [80, 20]]


def read(folder, text, series=SERIES, encoding="utf-8"):
    (folder / "list.csv").write_bytes(text.encode(encoding))
    return io.read_atoms(folder / "list.csv", series)


@pytest.mark.parametrize(
    "text",
    [
        "index,axis-0,axis-1\n0,10.5,150.25\n1,80,20",
        "index,axis-0,axis-1,axis-2,height\n0,2,10.5,150.25,1\n1,2,80,20,1\n",
        " ,Area,Mean,X,Y,Slice\n1,0,5,150.25,10.5,1\n2,0,5,20,80,1\n",
        " \tLabel\tXM\tYM\n1\ta\t150.25\t10.5\n2\tb\t20\t80\n3\tMean\t85\t45\n4\tSD\t70\t30\n",
        "label,centroid-0,centroid-1\n1,10.5,150.25\n2,80,20\n",
        "# x y\n1.5025e+02 1.05e+01\n2e1 8e1\n",
        "x (nm)   y (nm)\n 1.5025  0.21\n 0.2   1.6\n",
        "X [Å];Y [pm]\n15,025;210\n2;1.600,0\n",
        "x_nm,y_nm,x,y\n9,9,150.25,10.5\n9,9,20,80\n",
        "X\tY\nnm\t[nm]\n1.5025\t0.21\n0.2\t1.6\n",
        "Row,Column\n10.5,150.25\n80,20\n",
        "row,x,y\n1,150.25,10.5\n2,20,80\n",
        'sep=,\n"x","y"\n"150,25","10,5"\n"20","80"\n',
        "Positions, x, y\nof sample 3\n\ny;x;\n10.5;150.25;\n;;\n80;20\n",
        "x_position,y_position\n150.25,10.5\n150.25,10.5\nx_position,y_position\n20,80\n",
    ],
)
def test_lists_from_other_programs(tmp_path, text):
    atoms = read(tmp_path, text)
    np.testing.assert_allclose(atoms.positions, POSITIONS)
    assert np.isnan(atoms.heights).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("10.5,150.25\n80,20\n", "could be swapped"),
        ("a,b\n10.5,150.25\n", "could be swapped"),
        ("x (1/nm),y (1/nm)\n10,15\n", "no header"),
        ("x,y\n", "no atoms"),
        ("x,y\n10.5,150.25\n80,20\n", "line 2 .* outside .* swapped"),
        ("x,y\n10,15\n900,900\n", "line 3 .* another image"),
        ("x,y\n150,25,10,5\n", "line 2 has 4 values"),
        ("x,y,z\n150,25,1\n20,8", "line 3 has 2 values"),
        ("x,y\n150,abc\n", "line 2, 'abc' is not a number"),
        ("x,y\n150,20\nnan,20\n", "line 3"),
        ("x,y\n150,\n", "missing"),
        ("x;y\n1,5;20\n1.234;30\n", "mixes decimal"),
        ("x,y,X\n1,2,3\n", "mean the same"),
        ("x_nm,y\n1,20\n", "only one"),
        (" ,X,Y\n1,1.5025,0.21\n2,0.2,1.6\n", "may be lengths"),
        ("x,y\n15.025,2.1\n2,19\n", "may be lengths"),
        ("index,axis-0,axis-1,axis-2\n0,0,10,150\n1,1,80,20\n", "several frames"),
        ("PK\3\4\0\0\0 a spreadsheet", "not a text file"),
    ],
)
def test_ambiguous_lists_are_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"list\.csv.*{cause}"):
        read(tmp_path, text)


def test_lengths_need_a_pixel_size(tmp_path):
    with pytest.raises(InputError, match="pixel size"):
        read(tmp_path, "x_nm,y_nm\n1,1\n", Series(SERIES.frames))


def test_a_corner_named_as_pixels_is_read(tmp_path):
    assert read(tmp_path, "x_px,y_px\n3,4\n").positions.tolist() == [[4, 3]]


def test_our_own_list_keeps_ids_and_heights_wherever_its_atoms_are(tmp_path):
    atoms = Atoms(np.array(POSITIONS) / 20, [1e-12, np.nan], ids=[7, 3])
    io.write_atoms(tmp_path / "atoms.csv", atoms, SERIES.pixel_size_nm)
    header = (tmp_path / "atoms.csv").read_text().splitlines()[0]
    assert header.startswith("id,y,x,height,y_err,x_err,height_err,y_nm,x_nm,")
    back = io.read_atoms(tmp_path / "atoms.csv", SERIES)
    for name in ("positions", "heights", "ids"):
        np.testing.assert_allclose(getattr(back, name), getattr(atoms, name))


@given(
    points=st.lists(
        st.tuples(st.integers(3000, 9900), st.integers(0, 19900)),
        min_size=1,
        max_size=9,
        unique=True,
    ),
    order=st.permutations(["y", "x", "note"]),
    unit=st.sampled_from([("", None), ("_px", None), (" (nm)", 1), ("/Å", 0.1), (" [µm]", 1e3)]),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Sample 3, 200 kV", ""], ["# x and y of each column"]]),
    case=st.sampled_from([str.lower, str.upper]),
)
def test_any_spelling_gives_the_same_positions(
    tmp_path, points, order, unit, dialect, encoding, end, title, case
):
    positions = np.array(points) / 100
    values = positions * SERIES.pixel_size_nm / unit[1] if unit[1] else positions
    rows = [{"y": case("y") + unit[0], "x": case("x") + unit[0], "note": "note"}]
    for y, x in np.char.replace(values.astype(str), ".", dialect[1]):
        rows.append({"y": y, "x": x, "note": "Sr"})
    lines = title + [dialect[0].join(row[name] for name in order) for row in rows]
    atoms = read(tmp_path, end.join(lines), encoding=encoding)
    np.testing.assert_allclose(atoms.positions, positions)


@given(st.text(st.sampled_from('xy0123.,;\t\n "#e-'), max_size=30), st.sampled_from(["", "x,y\n"]))
def test_any_text_gives_atoms_or_a_refusal(tmp_path, text, header):
    try:
        assert len(read(tmp_path, header + text)) > 0
    except InputError as refusal:
        assert "list.csv" in str(refusal)


@pytest.mark.parametrize(
    "name", ["=1+1", "+A1", "-x", "@SUM(A1)", " =1", "\tx", "007", "1e5", "1-2"]
)
def test_names_stay_text_in_a_spreadsheet(name):
    assert io.csv_text(name) == "'" + name


def test_ordinary_names_are_left_alone():
    names = ["series 1.tif", "01.tif", "試料", "e", ""]
    assert [io.csv_text(name) for name in names] == names


@pytest.mark.parametrize("header", ["x,y", "x y", "x, y", "x\ty"])
@pytest.mark.parametrize("delimiter", [" ", ",", ", ", "\t"])
def test_tables_from_savetxt(tmp_path, header, delimiter):
    np.savetxt(tmp_path / "t.txt", np.fliplr(POSITIONS), "%.2f", delimiter, header=header)
    np.testing.assert_allclose(io.read_atoms(tmp_path / "t.txt", SERIES).positions, POSITIONS)


def test_a_comma_after_a_number_does_not_move_its_point(tmp_path):
    with pytest.raises(InputError, match="not a number"):
        read(tmp_path, "x y\n15.5, 80\n")


@pytest.mark.parametrize("sign", [1, -1])
def test_the_image_tells_lengths_from_a_corner_in_pixels(tmp_path, sign):
    simulation = simulate("jitter", frames=1, shape=200)
    series, sites = Series(sign * simulation.series.frames), simulation.atoms.positions
    sites = sites[np.all((sites > 0) & (sites < 199), axis=1)]

    def table(points):
        return "y,x\n" + "\n".join(f"{y},{x}" for y, x in points)

    for pixel in (0.05, 0.13, 0.2, 0.25, 1 / 3, 0.5, 0.65):
        with pytest.raises(InputError, match="may be lengths"):
            read(tmp_path, table(sites * pixel), series)
    corner = sites[np.all(sites < 90, axis=1)]
    np.testing.assert_allclose(read(tmp_path, table(corner), series).positions, corner)
