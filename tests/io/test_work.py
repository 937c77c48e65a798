import json
import os
import shutil
import sys
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from file_forms import tiff
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from known_results import true_result

import steadystem
from steadystem import Atoms, InputError, ScanPath, Series, Settings, io, pipeline
from steadystem.io.work import FORMAT_VERSION
from steadystem.model.progress import finish


def assert_same(one, other):
    if is_dataclass(one):
        assert type(one) is type(other)
        for spec in fields(one):
            if (type(one).__name__, spec.name) != ("Result", "sources"):  # loading adds to those
                assert_same(getattr(one, spec.name), getattr(other, spec.name))
    elif isinstance(one, dict):
        assert one.keys() == other.keys()
        for key in one:
            assert_same(one[key], other[key])
    elif isinstance(one, list | tuple):
        assert type(one) is type(other)
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(one, other, strict=isinstance(one, np.ndarray))


@pytest.fixture(scope="module")
def result(small_simulation):
    return true_result(small_simulation)


@pytest.fixture
def series(tmp_path, small_simulation):
    (tmp_path / "data").mkdir()
    path = tiff(tmp_path / "data" / "s.tif", small_simulation.series.frames)
    return io.read_series(path, pixel_size_nm=0.02)


def test_every_stage_of_a_real_fit_reopens(tmp_path, series, small_result):
    detection = finish(pipeline.detect_steps(series, Settings()))
    work = io.Work(series, Settings(), detection, detection.atoms, small_result)
    io.save_work(tmp_path / "work.h5", work)
    assert_same(work, io.load_work(tmp_path / "work.h5"))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_every_format_so_far_open_and_refine(tmp_path, version):
    path = Path(__file__).parent / "fixtures" / f"format_{version}.h5"
    work = io.load_work(path)
    assert (work.series.shape, work.series.pixel_size_nm) == ((3, 40, 48), (0.03, 0.02))
    assert work.settings.leave_out == (1,) and len(work.detection.atoms) == len(work.atoms) > 0
    atoms = work.result.atoms
    exported = io.read_atoms(path.with_suffix(".csv"), work.series)
    np.testing.assert_allclose(atoms.positions, exported.positions, atol=1e-6)
    with h5py.File(path) as file:
        fields = [work.result.displacement(k) for k in range(3)]
        np.testing.assert_allclose(fields, file["displacement"], atol=1e-5)
    io.write_outputs(tmp_path, work.series, work.result)
    again = finish(pipeline.refine_steps(work.series, work.settings, work.result, atoms))
    assert np.median(np.abs(again.atoms.positions - atoms.positions)) < 0.3


def test_a_fit_of_format_1_keeps_its_model_and_warnings_and_asks_to_be_judged():
    path = Path(__file__).parent / "fixtures" / "format_1.h5"
    result = io.load_work(path).result
    assert [finding.text for finding in result.findings[:-1]] == list(result.warnings)
    assert (result.verdict, result.findings[-1].remedy) == ("check", "refine")
    density = result.estimate.density
    assert (density.order, density.weights) == (1, ())
    np.testing.assert_allclose(
        density.columns_at(result.atoms.positions), result.atoms.heights, 0.01
    )


plain = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
keys = st.text("abé ", min_size=1, max_size=3)
any_array = arrays(st.sampled_from(["f8", "f4", "i8", "?"]), array_shapes(min_dims=0, min_side=0))
any_atoms = arrays(float, st.tuples(st.integers(0, 4), st.just(2)), elements=st.floats(-9, 9)).map(
    Atoms
)
any_extras = st.recursive(
    plain | any_array | any_atoms,
    lambda inner: st.lists(inner, max_size=12) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=8,
)
any_settings = st.builds(
    Settings,
    invert=st.booleans(),
    atom_width=st.none() | st.floats(0.5, 100),
    angles=st.none() | st.lists(st.floats(-360, 360), min_size=1, max_size=3),
    leave_out=st.lists(st.integers(0, 9), max_size=3),
    offset=st.none() | st.floats(-1e300, 1e300),
)
any_series = st.builds(
    Series,
    arrays(st.sampled_from(["u1", "i4", "f4", "f8"]), array_shapes(min_dims=2, max_dims=3)),
    pixel_size_nm=st.none() | st.floats(1e-3, 10),
    name=st.text(),
    path=st.sampled_from([None, ScanPath.hilbert(2)]),
    notes=st.lists(st.text(), max_size=2).map(tuple),
)


@given(
    st.none() | any_series,
    any_settings,
    st.none() | any_atoms,
    st.dictionaries(keys, any_extras, max_size=3),
)
def test_any_work_reopens_unchanged(tmp_path, series, settings, atoms, extras):
    work = io.Work(series, settings, atoms=atoms, extras=extras)
    io.save_work(tmp_path / "work.h5", work)
    assert_same(work, io.load_work(tmp_path / "work.h5"))


def test_displacement_covers_all_input_frames(tmp_path, series, result):
    motion = result.estimate.motion
    knots = motion.knots.copy()
    knots[1] = np.nan
    result = replace(result, estimate=replace(result.estimate, motion=replace(motion, knots=knots)))
    steadystem.save(tmp_path / "r.h5", series, result)
    with h5py.File(tmp_path / "r.h5") as file:
        assert file.attrs["format_version"] == FORMAT_VERSION
        stored = file["displacement"][...]
    assert (stored.shape, stored.dtype) == ((*series.shape, 2), np.float32)
    assert np.isnan(stored[1]).all()
    np.testing.assert_array_equal(stored[2], result.displacement(2))


def test_embedded_frames_outlive_their_source(tmp_path, series, result):
    steadystem.save(tmp_path / "r.h5", series, result)
    shutil.rmtree(tmp_path / "data")
    assert_same(io.load_work(tmp_path / "r.h5").series, series)


def test_frames_left_in_their_file_are_found_again_or_done_without(tmp_path, series, result):
    io.save_work(tmp_path / "data/out/r.h5", io.Work(series, Settings(), result=result), light=True)
    moved = (tmp_path / "data").rename(tmp_path / "moved")
    found = io.load_work(moved / "out/r.h5").series
    np.testing.assert_array_equal(found.frames, series.frames)
    assert (found.pixel_size_nm, found.sources) == ((0.02, 0.02), (str(moved / "s.tif"),))

    tiff(moved / "s.tif", series.frames[::-1])
    work = io.load_work(moved / "out/r.h5")
    assert work.series is None
    assert_same(work.result, result)


def test_added_and_missing_fields_are_tolerated(tmp_path, result):
    steadystem.save(tmp_path / "r.h5", None, result)
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        file["result/settings"].attrs["from_the_future"] = "1"
        del file["result/settings"].attrs["solver"]
    assert steadystem.load(tmp_path / "r.h5").settings == result.settings


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda file: file.attrs.modify("format_version", FORMAT_VERSION + 1), "newer SteadySTEM"),
        (lambda file: file.attrs.pop("format"), "did not write it"),
        (lambda file: file["result"].attrs.modify(".type", "Popen"), "damaged"),
        (lambda file: file.pop("result/estimate"), "damaged"),
    ],
)
def test_files_that_are_not_ours_to_read_are_refused(tmp_path, result, change, cause):
    steadystem.save(tmp_path / "r.h5", None, result)
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        change(file)
    with pytest.raises(InputError, match=rf"r\.h5.*{cause}"):
        steadystem.load(tmp_path / "r.h5")


def test_a_changed_byte_in_the_atoms_is_noticed(tmp_path, result):
    steadystem.save(tmp_path / "r.h5", None, result)
    content = bytearray((tmp_path / "r.h5").read_bytes())
    with h5py.File(tmp_path / "r.h5") as file:
        content[file["result/atoms/positions"].id.get_chunk_info(0).byte_offset + 5] ^= 1
    (tmp_path / "r.h5").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        steadystem.load(tmp_path / "r.h5")


def test_saving_replaces_neither_an_input_nor_unasked_a_result(tmp_path, series, result):
    with pytest.raises(InputError, match="is an input"):
        steadystem.save(series.sources[0], series, result, overwrite=True)
    steadystem.write_outputs(tmp_path, series, result)
    with pytest.raises(InputError, match="overwrite"):
        steadystem.write_outputs(tmp_path, series, result)
    with pytest.raises(InputError, match="overwrite"):
        steadystem.save(tmp_path / "result.h5", series, result)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow only Unicode names")
@pytest.mark.filterwarnings("error::UserWarning")
def test_any_file_name_reaches_the_outputs(tmp_path, series, result):
    source = tiff(tmp_path / os.fsdecode("試料 $^$ ".encode() + b"\xe4.tif"), series.frames)
    io.write_outputs(tmp_path, io.read_series(source), result)
    assert io.load_work(tmp_path / "result.h5").series.sources == (str(source),)


def test_summary_is_strict_json_and_serves_as_settings(tmp_path, series, result):
    settings = Settings(angles=(0,), scan="snake")
    result = replace(
        result,
        settings=settings,
        pixel_size_nm=(0.03, 0.02),
        converged=np.True_,
        estimated={"gain": np.float32(2), "offset": np.nan},
    )
    io.write_outputs(tmp_path, series, result)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["pixel_size_nm"] == [0.03, 0.02]
    assert summary["settings"].keys() == {spec.name for spec in fields(Settings)}
    assert (summary["settings"]["gain"], summary["settings"]["offset"]) == (2, None)
    assert io.read_settings(tmp_path / "summary.json") == settings
