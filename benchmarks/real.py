"""Real microscope files, fitted with no tuning. docs/benchmarks.md says where they are from."""

import os
import sys
import tempfile
from argparse import Namespace
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from contact_sheet import save_sheets
from scipy.spatial import KDTree
from tables import Rows, chosen, parser_for, run

from steadystem import InputError, Measurement, Result, Series, fit, load, measure, save
from steadystem.batch.study import precision_study
from steadystem.io import read_series
from steadystem.model.fourier import middle


@dataclass(frozen=True)
class Reference:
    """How a series is measured, and the best that hand-tuned peers reached on it."""

    vectors: tuple[tuple[float, float], ...]
    kind: int | None
    precision: tuple[float, ...]
    pairs: int


SERIES = {
    "series/WSe2_HAADF.tif": Reference(((8.8, 1.1), (3.3, 8.0)), None, (0.248, 0.168), 305),
    "series/SrTiO3_ABF.hspy": Reference(((23.4, 18.0), (-25.8, 33.1)), 0, (0.450, 0.446), 130),
}
_FOLDERS = ("series", "frames", "single_atoms")
_ARRAYS = {"graphene_Si_walk": "frames", "gold_rod": "image"}  # the image's name in each .npz
_MARGIN = 0.08
_LABELLED = 3.0  # px, within which an atom is the one that was labelled


@cache
def fitted(path: Path) -> tuple[Series, Result]:
    series = read_series(path)
    return series, fit(series)


def cropped(path: Path, side: int) -> Series:
    """The middle of each frame."""
    if path.suffix == ".npz":
        series = Series(np.load(path)[_ARRAYS[path.stem]], name=path.name)
    else:
        series = read_series(path)
    frames = [middle(series.frame(k), side) for k in range(series.shape[0])]
    return replace(series, frames=np.array(frames), sources=())


def distances(result: Result, vector: tuple[float, float], kind: int | None) -> np.ndarray:
    """The peers' measure, without the product's own code: doubtful atoms count too."""
    atoms, side = result.atoms, np.array(result.corrected.shape)
    inside = (atoms.positions > _MARGIN * side) & (atoms.positions < (1 - _MARGIN) * side)
    points = atoms.positions[inside.all(axis=1) & ((atoms.kinds == kind) | (kind is None))]
    tree = KDTree(points)
    misses, partners = tree.query(points + vector)
    paired = misses < np.median(tree.query(points, 2)[0][:, 1]) / 4
    return np.hypot(*(points[partners] - points)[paired].T)


def precision(args: Namespace) -> Rows:
    """Precision against the best peer: within 5 %, with 90 % as many pairs."""
    for name, reference in chosen(args, SERIES):
        _, result = fitted(args.data / name)
        found = [distances(result, vector, reference.kind) for vector in reference.vectors]
        ours, pairs = np.array([np.std(d, ddof=1) for d in found]), [len(d) for d in found]
        ratios = ours / reference.precision
        yield {
            "Series": Path(name).stem,
            "Precision (px)": ours,
            "Precision (pm)": ours * 1000 * np.mean(result.pixel_size_nm or np.nan),
            "Best peer (px)": reference.precision,
            "Ratio": ratios,
            "Pairs": pairs,
            "Peers' pairs": reference.pairs,
            "Met": np.all(ratios <= 1.05) and min(pairs) >= 0.9 * reference.pairs,
        }


def subsets(args: Namespace) -> Rows:
    """Disjoint groups of frames: our error apart from what all frames share, and the error bars."""
    for name, reference in chosen(args, SERIES):
        series, result = fitted(args.data / name)
        pairs = {"vectors": reference.vectors, "kind": reference.kind}
        study = precision_study(series, result, **pairs, sizes=(1, 2, series.shape[0]))
        for g, size in enumerate(study.sizes):
            spread, repeat = study.precision[g], study.repeatability[g]
            yield {
                "Series": Path(name).stem,
                "Frames × groups": f"{size} × {study.groups[g]}",
                "Precision (px)": spread,
                "Repeatability (px)": repeat,
                "Shared by all (px)": np.sqrt(np.maximum(spread**2 - repeat**2, 0)),
                "Error bars (px)": study.expected[g],
                "Repeatability / error bars": repeat / study.expected[g],
            }
        print(*study.notes, sep="\n", end="\n" if study.notes else "", file=sys.stderr)


def sheet(args: Namespace) -> Rows:
    """Every file, fitted and measured with no options, and drawn on a contact sheet."""
    args.output.mkdir(parents=True, exist_ok=True)
    paths = [path for folder in _FOLDERS for path in sorted((args.data / folder).glob("*.*"))]
    files = {str(p.relative_to(args.data)): p for p in paths if p.suffix not in (".csv", ".ser")}
    measured: dict[str, Measurement] = {}
    for _, path in chosen(args, files):
        try:
            measured[path.stem] = found = measure(result := _kept_fit(args, path))
        except InputError as error:
            print(error, file=sys.stderr)
            yield dict.fromkeys(_HEADINGS) | {"File": path.name, "Verdict": "refused"}
            continue
        figures = (
            path.name,
            np.bincount(result.atoms.kinds),
            result.atom_width,
            np.median(result.atoms.position_errors, axis=0)[::-1],
            [100 * _spread(found[name].values) for name in ("exx", "eyy")],
            _f1(result, path),
            result.verdict,
            result.seconds,
        )
        yield dict(zip(_HEADINGS, figures, strict=True))
    print("The contact sheet:", *save_sheets(measured, args.output), file=sys.stderr)


_HEADINGS = (
    "File",
    "Columns of each kind",
    "Width (px)",
    "Median error, x / y (px)",
    "Spread of exx / eyy (%)",
    "F1",
    "Verdict",
    "Seconds",
)


def _kept_fit(args: Namespace, path: Path) -> Result:
    kept = args.output / f"{path.stem}.h5"
    if args.reuse and kept.exists():
        return load(kept)
    kept.unlink(missing_ok=True)
    result = fit(series := cropped(path, args.crop))
    save(kept, series, result)
    return result


def _spread(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known.std()) if len(known) else np.nan


def _f1(result: Result, path: Path) -> float:
    """The F1 score against the labels of an uncropped image of single atoms."""
    if path.parent.name != "single_atoms" or result.corrected.shape != read_series(path).shape[1:]:
        return np.nan
    labels = np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)[:, :0:-1]
    gaps, nearest = KDTree(labels).query(result.atoms.positions)
    return 2 * len(set(nearest[gaps <= _LABELLED])) / (len(labels) + len(gaps))


CASES = [precision, subsets, sheet]

if __name__ == "__main__":
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser = parser_for(__doc__, CASES)
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("STEADYSTEM_TEST_DATA", beside),
        help="It holds series/, frames/ and single_atoms/. Default: $STEADYSTEM_TEST_DATA.",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path(tempfile.gettempdir(), "steadystem-real"),
        help="Where the contact sheet and its fits go. Keep them out of the repository.",
    )
    parser.add_argument(
        "--crop",
        type=int,
        default=512,
        metavar="PX",
        help="The sheet fits only this much of the middle of each frame. Default: 512.",
    )
    parser.add_argument(
        "--reuse", action="store_true", help="Draw the fits that are there already."
    )
    if not parser.parse_args().data.is_dir():
        parser.error("the real files were not found; name their folder with --data")
    sys.exit(run(parser, CASES))
