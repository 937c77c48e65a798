"""A second detector with the first one's motion, and slow scans put onto a held sample."""

import os
import sys
from argparse import Namespace
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from tables import Rows, chosen, parser_for, rms, run

import steadystem
from steadystem import Atoms, Result
from steadystem.model.scan import pixel_grid
from steadystem.simulation.companions import A_SITE, OXYGEN, slow_scan, tilted_octahedra

_DATA = Path(os.environ.get("STEADYSTEM_TEST_DATA", "../shared/data"))
_EDGE = 24  # px that are not scored


def detectors(args: Namespace) -> Rows:
    """Oxygen and B–O–B angles from HAADF with ABF."""
    cases = {
        "60 electrons": {},
        "60, shifted by 0.7 px": {"shift": (0.6, -0.4)},
        "1000": {"beam": 1000},
        "10": {"beam": 10},
        "3, in 40 frames": {"beam": 3, "frames": 40},
        "5": {"beam": 5},
    }
    for name, options in chosen(args, cases):
        scores, lines = [], []
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            made = tilted_octahedra(seed, **options)
            first = _dark_field(seed, made.series.shape[0])
            both = steadystem.fit(made.bright_field, motion=first)
            scores.append(_score(both, made.atoms))
            fits = [both, steadystem.fit(made.bright_field)] if not lines else []
            lines += [_line_error(fit, made.displacement) for fit in fits]
        yield _row(name, scores, lines)
    if args.only in "tilts_ABF" and (_DATA / "specimens").is_dir():
        first = steadystem.fit(_DATA / "specimens/tilts_HAADF.tif")
        both = steadystem.fit(_DATA / "specimens/tilts_ABF.tif", motion=first)
        true = np.genfromtxt(_DATA / "specimens/tilts_ABF.csv", delimiter=",", skip_header=1)
        yield _row("tilts_ABF", [_score(both, Atoms(true[:, :2], kinds=true[:, 3]))], [])


def straight(args: Namespace) -> Rows:
    """Ti–O–Ti in real SrTiO3, which is straight."""
    first = steadystem.fit(_DATA / "frames/STO110_ADF.tif")
    both = steadystem.fit(_DATA / "frames/STO110_ABF.tif", motion=first)
    table = _bonds(both, np.array(both.corrected.shape) / 2).bond_table()
    ratio = rms((table["angle"] - 180) / table["angle_err"])
    yield {
        "Columns": np.unique(both.atoms.detectors, return_counts=True)[1][::-1],
        "Bonds": len(table["angle"]),
        "Mean angle": table["angle"].mean().round(1).astype(str),
        "Error bar": table["angle_err"].mean(),
        "Error / bar": ratio,
        "Met": ratio < 1.5,
    }


def slow(args: Namespace) -> Rows:
    """Slow scans that drift by 25 px, on the fit of 8 fast scans of 256²."""
    cases = {
        "160²": {},
        "160², jitter 1 px": {"jitter": 1.0},
        "160², a tenth of the dose": {"dose": 20},
        "200², turned by 30°, pixels × 0.7": {"side": 200, "angle": 30, "step": 0.7},
        "64², turned by 110°, pixels × 2.5": {"side": 64, "angle": 110, "step": 2.5},
    }
    for name, options in chosen(args, cases):
        errors, maps, unsure, wrong, seconds = [], [], 0, 0, []
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            made = slow_scan(seed, **options)
            scan = replace(made.slow, pixel_size_nm=None) if seed % 2 else made.slow
            result = steadystem.fit(scan, sample=_fast_scans(seed))
            misses = pixel_grid(scan.shape[1:]) + result.displacement(0) - made.places
            error, fine = np.sqrt(np.mean(np.sum(misses**2, axis=-1))), result.verdict == "fine"
            unsure, wrong = unsure + (not fine), wrong + (fine and error > 2)
            seconds.append(result.seconds)
            if error < 2:
                errors.append(error)
                maps.append(_likeness(result, made.spectra, made.atoms))
        yield {
            "Scan": name,
            "Right place": f"{len(errors)} of {args.seeds}",
            "Warned": unsure,
            "Wrong, unwarned": wrong,
            "Error, px": rms(errors),
            "Map's correlation": np.mean(maps),
            "Seconds": np.median(seconds),
            "Met": rms(errors) < 0.35 and not wrong,
        }


@cache
def _dark_field(seed: int, frames: int) -> Result:
    return steadystem.fit(tilted_octahedra(seed, frames=frames).series)


@cache
def _fast_scans(seed: int) -> Result:
    return steadystem.fit(slow_scan(seed).series)


def _bonds(result: Result, place: np.ndarray) -> steadystem.Measurement:
    """The measures for the oxygen nearest to a place, between its two nearest columns."""
    atoms = result.atoms
    oxygen = atoms.positions[np.isnan(atoms.first_heights)]
    middle = oxygen[KDTree(oxygen).query(place)[1]]
    ends = atoms.positions[KDTree(atoms.positions).query(middle, [2, 3])[1]]
    return steadystem.measure(result, bonds=[[ends[0], middle, ends[1]]])


def _score(result: Result, truth: Atoms) -> np.ndarray:
    """Oxygens found and present; the tilted and the straight bonds' mean error; error over bar."""
    tree = KDTree(result.atoms.positions)
    near = result.atoms.positions[tree.query(truth.positions)[1]]
    places = truth.positions + np.median((near - truth.positions)[truth.kinds == A_SITE], axis=0)
    inner = (truth.kinds == OXYGEN) & np.all(np.abs(places - 128) < 128 - _EDGE, axis=1)
    measured = _bonds(result, np.array([64, 128]))
    table, sets = measured.bond_table(), result.atoms.positions[measured.bonds[0].rows]
    misses, rows = KDTree(places).query(sets)
    kept = inner[rows[:, 1]] & (misses.max(1) < 3)
    ours, true = (_bend(points[kept]) for points in (sets, places[rows]))
    tilted = np.abs(true) > 6
    return np.array(
        [
            np.sum(tree.query(places[inner])[0] < 3),
            inner.sum(),
            np.mean(((true - ours) * np.sign(true))[tilted]),
            np.mean((true - ours)[~tilted]),
            rms((ours - true) / table["angle_err"][kept]),
        ]
    )


def _bend(sets: np.ndarray) -> np.ndarray:
    """The degrees by which each (3, 2) set of points is not straight."""
    points = sets @ [1j, 1]
    return np.angle((points[:, 2] - points[:, 1]) / (points[:, 1] - points[:, 0]), deg=True)


def _row(name: str, scores: list[np.ndarray], lines: list[float]) -> dict[str, object]:
    found, present, tilted, level, ratio = np.transpose(scores)
    share, biases = found.sum() / present.sum(), np.mean([tilted, level], axis=1)
    return {
        "ABF's beam": name,
        "Oxygen found, %": 100 * share,
        "Mean angle's error: tilted / straight": biases,
        "In the worst series": np.abs([tilted, level]).max(),
        "Error / bar": rms(ratio),
        "Lines' error, px: held / ABF alone": lines,
        "Met": share >= 0.97 and np.abs(biases).max() < 1.5 and 0.7 < rms(ratio) < 1.5,
    }


def _line_error(result: Result, true: np.ndarray) -> float:
    errors = np.array([result.displacement(k) - field for k, field in enumerate(true)])
    return float(np.std(errors - errors.mean(0)))


def _likeness(result: Result, spectra: np.ndarray, truth: Atoms) -> float:
    """The correlation of the A element's map with the true A columns, both a little blurred."""
    image = steadystem.apply_fields(result, spectra, energy=(5, 11))
    gaps = KDTree(truth.positions[truth.kinds == A_SITE]).query(pixel_grid(image.shape))[0]
    seen, smooth = np.isfinite(image), ndimage.gaussian_filter(np.nan_to_num(image), 1.5)
    return np.corrcoef(smooth[seen], np.exp(-(gaps[seen] ** 2) / 26))[0, 1]


if __name__ == "__main__":
    cases = [detectors, straight, slow]
    parser = parser_for(__doc__, cases)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--first-seed", type=int, default=101)
    sys.exit(run(parser, cases))
