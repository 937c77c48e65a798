"""Real microscope files, fitted with no tuning. docs/benchmarks.md says where they are from."""

import os
import sys
import tempfile
from argparse import Namespace
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from tables import Rows, chosen, parser_for, run

from steadystem import Result, Series, fit
from steadystem.batch.study import precision_study
from steadystem.io import read_series
from steadystem.plots.report import report_figure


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
FRAMES = (
    "frames/16_STOimage.emi",
    "frames/Acquisition_18.emd",
    "frames/SI-Survey_Image.dm3",
    "frames/HAADF26.dm3",
    "frames/PtIr_512.npy",
)
_MARGIN = 0.08


@cache
def fitted(path: Path) -> tuple[Series, Result]:
    series = read_series(path)
    return series, fit(series, invert="ABF" in path.name)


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


def overlays(args: Namespace) -> Rows:
    """Every file, with its report and a close view saved to look at."""
    args.output.mkdir(parents=True, exist_ok=True)
    print(f"Pictures go to {args.output}", file=sys.stderr)
    for name, path in chosen(args, {name: args.data / name for name in (*SERIES, *FRAMES)}):
        series, result = fitted(path)
        report_figure(series, result).savefig(args.output / f"{path.stem}_report.png")
        _close_view(result).savefig(args.output / f"{path.stem}_close.png")
        yield {
            "File": Path(name).name,
            "Columns of each kind": np.bincount(result.atoms.kinds),
            "Faded or ran away": int(np.sum(result.atoms.status != "ok")),
            "Width (px)": result.atom_width,
            "Median error, x / y (px)": np.median(result.atoms.position_errors, axis=0)[::-1],
            "Residual / noise": np.nanstd(result.mean_residual),
            "Converged": result.converged,
            "Warnings": len(result.warnings),
            "Seconds": result.seconds,
        }


def _close_view(result: Result) -> Figure:
    """The middle 80 widths of the corrected image with its atoms, beside the residual."""
    figure = Figure((14, 7), layout="constrained")
    image, residual = figure.subplots(1, 2, sharex=True, sharey=True)
    low, high = np.nanpercentile(result.corrected, (0.5, 99.5))
    image.imshow(result.corrected, cmap="gray", vmin=low, vmax=high)
    y, x = result.atoms.positions.T
    image.scatter(x, y, s=9, c=result.atoms.kinds, cmap="Set1", vmin=0, vmax=9)
    residual.imshow(result.mean_residual, cmap="RdBu_r", vmin=-4, vmax=4)
    middle = np.array(result.corrected.shape) / 2
    half = np.minimum(40 * result.atom_width, middle)
    top, left, bottom, right = *(middle - half), *(middle + half)
    image.set(xlim=(left, right), ylim=(bottom, top))
    return figure


CASES = [precision, subsets, overlays]

if __name__ == "__main__":
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser = parser_for(__doc__, CASES)
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("STEADYSTEM_TEST_DATA", beside),
        help="The folder that holds series/ and frames/. Default: $STEADYSTEM_TEST_DATA.",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path(tempfile.gettempdir(), "steadystem-real"),
        help="Where the pictures go. Keep them out of the repository.",
    )
    if not parser.parse_args().data.is_dir():
        parser.error("the real files were not found; name their folder with --data")
    sys.exit(run(parser, CASES))
