"""Strain, offsets, intensities and counts against the truth, StatSTEM and Atomap."""

import os
import sys
import time
import warnings
from argparse import Namespace
from collections import defaultdict
from contextlib import redirect_stderr
from dataclasses import replace
from functools import cache
from io import StringIO
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from tables import Rows, chosen, parser_for, rms, run

from steadystem import (
    Atoms,
    Measurement,
    Result,
    Series,
    fit,
    measure,
    read,
    simulate,
    simulate_specimen,
)

_CELL, _SIDE = 21.7, 256  # px: a perovskite at 18 pm a pixel
_UPPER, _LOWER = (20, 20, 105, 236), (150, 20, 236, 236)
_STRAIN = ("exx", "eyy", "exy", "rotation")
_SCANS = {"0°/90°": (0, 90), "0°": None}
_REPEATED = (*_STRAIN, "offset_y", "offset_x", "intensity", "ellipticity", "ellipse_angle")
_HALO = 0.15, 5.0  # its height over the core's, and its width: it holds half of the light


@cache
def fitted(path: Path) -> Result:
    return fit(read(path))


def perovskite(seed: int, side: int = _SIDE) -> Atoms:
    """The upper half is strained, B columns are 1 px off centre, and all have 0.1 px disorder."""
    cells = np.argwhere(np.ones((side // 21 + 5,) * 2)) - 1.7
    sites = _CELL * np.vstack([cells, cells + 0.5])
    kinds = np.repeat([0, 1], len(cells))
    sites[:, 0] += kinds * np.sign(sites[:, 1] - side / 2)
    sites += np.minimum(sites[:, :1] - side / 2, 0) * [0.03, 0.015]
    sites += np.random.default_rng(seed).normal(0, 0.1, sites.shape)
    return Atoms(sites, np.where(kinds, 20.0, 60.0), kinds=kinds)


def scanned(atoms: Atoms, seed: int, angles: tuple[int, int] | None) -> Result:
    """A fit of eight frames of these columns, each with a halo."""
    both = Atoms(
        np.tile(atoms.positions, (2, 1)),
        np.outer([1, _HALO[0]], atoms.heights).ravel(),
        widths=np.repeat([2.2, _HALO[1]], len(atoms)),
    )
    options = {"frames": 8, "shape": _SIDE, "background": 5.0, "gain": 4.0, "offset": 100.0}
    return fit(simulate(atoms=both, seed=seed, angles=angles, **options).series)


@cache
def scanned_perovskite(seed: int, scans: str) -> Measurement:
    result = scanned(perovskite(0), seed, _SCANS[scans])
    return measure(result, reference=_LOWER)


def partners(ours: np.ndarray, theirs: np.ndarray, reach: float = 4) -> tuple[np.ndarray, ...]:
    """The rows of the columns that both lists have, once their common shift is taken out."""
    tree = KDTree(theirs)
    shift = np.median(theirs[tree.query(ours)[1]] - ours, axis=0)
    misses, rows = tree.query(ours + shift)
    return np.flatnonzero(misses < reach), rows[misses < reach]


def truth_of(path: Path, result: Result, reach: float = 4) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the result that are in a table of columns, and the table's rows for them."""
    table = np.genfromtxt(path, delimiter=",", names=True)
    ours, theirs = partners(
        result.atoms.positions, np.column_stack([table["y"], table["x"]]), reach
    )
    return ours, table[theirs]


def of_truth(result: Result, rows: np.ndarray, true: np.ndarray, **choices: object) -> Measurement:
    """The measures of the true positions of these rows."""
    atoms = replace(result.atoms[rows], positions=true)
    return measure(replace(result, atoms=atoms, error_draws=result.error_draws[rows]), **choices)


def strain(args: Namespace) -> Rows:
    """Mean strain of one half against the other, less the truth: exx / eyy / exy / rotation."""
    series = {
        f"seed {seed}, {scans}": (seed, scans) for scans in _SCANS for seed in range(args.seeds)
    }
    for name, scan in chosen(args, {"strained.tif, 0°": None} | series):
        if scan is None:
            measured = measure(fitted(args.data / "specimens/strained.tif"), reference=_LOWER)
            rows, table = truth_of(args.data / "specimens/strained.csv", measured.result)
            truth = rows, np.column_stack([table["y"], table["x"]])
        else:
            measured, sites = scanned_perovskite(*scan), perovskite(0).positions
            rows, theirs = partners(measured.result.atoms.positions, sites, reach=7)
            truth = rows, sites[theirs]
        true = of_truth(measured.result, *truth, reference=_LOWER)
        means, bars = np.transpose([measured.mean(each, _UPPER) for each in _STRAIN])
        errors = 100 * (means - [true.mean(each, _UPPER)[0] for each in _STRAIN])
        met = bool(np.abs(errors).max() < 0.15) if "90°" in name else None
        yield {"Series": name, "Error, %": errors, "Error bar, %": 100 * bars, "Met": met}


def repeats(args: Namespace) -> Rows:
    """Differences between scans of one specimen over their error bars, rms: columns / planes."""
    ratios = defaultdict(list)
    for scans in _SCANS:
        for one, other in combinations(_repeated_scans(args.seeds, _SCANS[scans]), 2):
            ours, theirs = partners(one.result.atoms.positions, other.result.atoms.positions)
            for name in (*_REPEATED, "spacing_a", "spacing_b", "cell_angle"):
                period = one[name].period
                ratios[name, scans, 0] += _ratios(one[name], other[name], ours, theirs, period)
                a, b = one.profile(name), other.profile(name)
                planes = partners(*(np.outer(p.distances, [1, 0]) for p in (a, b)))
                ratios[name, scans, 1] += _ratios(a, b, *planes, period)
    for name in dict.fromkeys(key[0] for key in ratios):
        spreads = {scans: [rms(ratios[name, scans, k]) for k in range(2)] for scans in _SCANS}
        met = all(0.7 <= spread <= 1.4 for pair in spreads.values() for spread in pair)
        yield {"Measure": name, **spreads, "Met": met}


def _repeated_scans(count: int, angles: tuple[int, int] | None) -> list[Measurement]:
    """A physical polar crystal, in separate series of eight frames."""
    series = simulate_specimen(
        "crystal", frames=8 * count, polar=(1, 0), oval=1.15, tilt=4, angles=angles
    ).series
    parts = (Series(part, angles=angles and angles * 4) for part in np.split(series.frames, count))
    results, measured = [fit(part) for part in parts], []
    for result in results:  # the line goes through the same columns in each
        here, first = result.atoms.positions, results[0].atoms.positions
        ours, theirs = partners(here, first)
        line = np.array([(0, 120), (255, 138)]) + np.mean(here[ours] - first[theirs], axis=0)
        measured.append(measure(result, profile=line, profile_width=195))
    return measured


def _ratios(one, other, ours: np.ndarray, theirs: np.ndarray, period: float | None) -> list[float]:
    apart = one.values[ours] - other.values[theirs]
    if period:
        apart -= period * np.round(apart / period)
    ratios = apart / np.hypot(one.errors[ours], other.errors[theirs])
    return list(ratios[np.isfinite(ratios)])


def specimens(args: Namespace) -> Rows:
    """Offsets, intensities and counts."""

    def row(name: str, value: float, low: float, high: float) -> dict[str, object]:
        met = bool(low <= value <= high)
        return {"Figure": name, "Value": value, "Target": f"{low:g} to {high:g}", "Met": met}

    result = fitted(args.data / "specimens/domains.tif")
    rows, table = truth_of(args.data / "specimens/domains.csv", result)
    ours, true = measure(result), of_truth(result, rows, np.column_stack([table["y"], table["x"]]))
    for name in ("offset_y_pm", "offset_x_pm"):
        errors = ours[name].values[rows] - true[name].values
        yield row(f"domains.tif: rms error of {name}", rms(errors[np.isfinite(errors)]), 0, 2.2)

    result = fitted(args.data / "specimens/particle.tif")
    rows, table = truth_of(args.data / "specimens/particle.csv", result)
    right = np.sum(measure(result, count=True)["count"].values[rows] == table["atoms"])
    columns = len(np.loadtxt(args.data / "specimens/particle.csv", delimiter=",", skiprows=1))
    yield row("particle.tif: columns counted exactly, %", 100 * right / columns, 97, 100)

    result = fitted(args.data / "frames/PtIr_512.npy")
    rows, table = truth_of(args.data / "frames/PtIr_512_StatSTEM.csv", result)
    measured = measure(result, components=10)
    match = _correlation(measured["intensity"].values[rows], table["cross_section_A2"])
    yield row("PtIr: correlation with StatSTEM's intensities", match, 0.95, 1)
    yield row("PtIr: atoms with ten components", measured.counts.total, 710, 866)

    thickness, intensity = _thick_crystal()
    yield row(
        "Thick wedge: correlation with thickness", _correlation(intensity, thickness), 0.99, 1
    )
    yield row(
        "Thick wedge: intensity over the truth", np.nanmedian(intensity / thickness), 0.95, 1.05
    )


def _thick_crystal() -> tuple[np.ndarray, np.ndarray]:
    """True and measured intensities where cores saturate, and the rest goes into merged tails."""
    sites = 16.0 * (np.argwhere(np.ones((24, 24))) - 3.7)
    total = 2000 * (1 + 5 * np.clip(sites[:, 1] / _SIDE, 0, 1))
    core = 2500 * (1 - np.exp(-total / 2500))
    widths = np.repeat([2.2, 10.0], len(sites))
    heights = np.concatenate([core, total - core]) / (2 * np.pi * widths**2)
    atoms = Atoms(np.tile(sites, (2, 1)), heights, widths=widths)
    result = fit(simulate(atoms=atoms, frames=8, background=0.0).series)
    ours, theirs = partners(result.atoms.positions, sites)
    return total[theirs], measure(result, vacuum_level=0)["intensity"].values[ours]


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    known = np.isfinite(one + other)
    return float(np.corrcoef(one[known], other[known])[0, 1])


def atomap(args: Namespace) -> Rows:
    """Atomap's values on the same positions and image."""
    for name, _ in chosen(args, dict.fromkeys(("PTO_SRO.hspy", "16_STOimage.emi"))):
        measured = measure(fitted(args.data / "frames" / name))
        for label, ours, theirs in _with_atomap(measured):
            known = np.isfinite(ours + theirs)
            yield {
                "File": name,
                "Measure": label,
                "Columns": int(known.sum()),
                "Spread": np.std(ours[known]),
                "Median difference": np.median(np.abs(ours - theirs)[known]),
                "Correlation": _correlation(ours, theirs),
            }


def _with_atomap(measured: Measurement) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each measure's name, our values and Atomap's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import atomap.api as am  # only the benchmark extra installs it

    result, site = measured.result, measured.lattice.sublattice
    points = result.atoms.positions[:, ::-1]
    image = np.nan_to_num(result.corrected - measured.level.value).astype(float)
    a, b = (am.Sublattice(points[site == s], image=image) for s in range(2))
    a.construct_zone_axes()
    zones = np.array(a.zones_axis_average_distances)
    cell = measured.lattice.cells[0].vectors[:, ::-1]
    nearest = [np.abs(np.abs(zones) - np.abs(vector)).sum(axis=1).argmin() for vector in cell]
    axes = [a.zones_axis_average_distances[k] for k in nearest]

    def at_columns(places: np.ndarray, values: np.ndarray, shift: np.ndarray = 0) -> np.ndarray:
        misses, rows = KDTree(places).query(points + shift)
        return np.where(misses < 5, np.asarray(values)[rows], np.nan)

    found = []
    for name, axis, vector in zip(("spacing_a", "spacing_b"), axes, cell, strict=True):
        x, y, lengths = a.get_atom_distance_list_from_zone_vector(axis)
        theirs = at_columns(np.column_stack([x, y]), lengths, vector / 2)
        found.append((f"{name}, px", measured[name].values, theirs))
    # Atomap's vectors lead from the column to the centre of the cell.
    arrows = np.array(a.get_polarization_from_second_sublattice(*axes, b).metadata.vector_list)
    for name, values in (("offset_x", -arrows[:, 2]), ("offset_y", -arrows[:, 3])):
        found.append((f"{name}, px", measured[name].values, at_columns(arrows[:, :2], values)))
    with redirect_stderr(StringIO()):  # its progress bars cannot be turned off
        sums = am.integrate(image, *points.T)[0]
    typical = np.median(sums)
    found.append(("intensity / median", measured["intensity"].values / typical, sums / typical))
    return found


def speed(args: Namespace) -> Rows:
    """CPU seconds for the lattice and strain of 10,000 columns, with error bars."""
    result, atoms = scanned_perovskite(0, "0°").result, perovskite(0, side=1400)
    draws = np.random.default_rng(0).normal(0, 0.05, (len(atoms), 2, 256)).astype(np.float32)
    start = time.process_time()
    values = measure(replace(result, atoms=atoms, error_draws=draws))["eyy"].values
    seconds = time.process_time() - start
    known = int(np.isfinite(values).sum())
    yield {"Columns": len(atoms), "With a strain": known, "Seconds": seconds, "Met": seconds < 2}


CASES = [strain, repeats, specimens, atomap, speed]

if __name__ == "__main__":
    parser = parser_for(__doc__, CASES)
    default = os.environ.get("STEADYSTEM_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=Path(default), help="The microscope files.")
    parser.add_argument("--seeds", type=int, default=4, help="Scans of the simulated specimen.")
    sys.exit(run(parser, CASES))
