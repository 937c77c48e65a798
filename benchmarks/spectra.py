"""Counts kept and sharpness of maps, and time and memory for dense spectra and a Velox stream.

python benchmarks/spectra.py FOLDER writes 2.7 GB there, and runs each route in its own process.
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import dask.array
import h5py
import numpy as np
from scipy.spatial import KDTree

import steadystem
from steadystem.model.motion import Motion

SHAPE = (20, 256, 256, 2048)
EVENTS = 200_000  # X-rays in each scan
STREAM, STREAM_EVENTS = (100, 512, 512, 4096), 10_000_000


def maps(folder: Path) -> None:
    """An element within σ = 1.5 px of each column: its counts at three rates, and its peaks."""
    for preset in ("mixed", "jitter"):
        made = steadystem.simulate(preset, frames=16, vacancies=0.03)
        result, rng = steadystem.fit(made.series, threads=1), np.random.default_rng(0)
        motion, columns = result.estimate.motion, KDTree(made.atoms.positions)
        grid = np.moveaxis(np.indices(motion.shape), 0, -1)
        element, true = (
            np.exp(-((columns.query(points)[0] / 1.5) ** 2) / 2)
            for points in (grid + made.displacement, grid)
        )
        for rate in (0.0009, 0.01, 1):
            series = (rng.poisson(rate * element / element.mean()) for _ in range(10))
            kept = [np.nanmean(steadystem.apply_fields(result, a)) / a.mean() - 1 for a in series]
            print(f"{preset}, {rate} counts a pixel: {np.mean(kept):+.2%} ± {np.std(kept):.2%}")
        knots = np.broadcast_to(motion.knots.mean(1, keepdims=True), motion.knots.shape)
        estimate = replace(result.estimate, motion=replace(motion, knots=knots))
        for name, fit in (("fitted", result), ("rigid", replace(result, estimate=estimate))):
            ours, best = (a[16:-16, 16:-16] for a in (steadystem.apply_fields(fit, element), true))
            width = 1.5 * ours.mean() / best.mean() * np.sqrt(np.sum(best**2) / np.sum(ours**2))
            print(f"{preset}, {name}: peaks of σ = {width:.2f} px")


def prepare(folder: Path) -> None:
    """A fit, and sparse counts that follow its frames' intensity."""
    series = steadystem.simulate(frames=SHAPE[0], shape=SHAPE[1], vacancies=0.03).series
    steadystem.save(folder / "result.h5", None, steadystem.fit(series, threads=1), overwrite=True)
    rng, header = np.random.default_rng(0), {"descr": "|u1", "fortran_order": False, "shape": SHAPE}
    with open(folder / "counts.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for frame in series.frames.astype(float):
            scan = np.zeros((frame.size, SHAPE[3]), np.uint8)
            pixels = rng.choice(frame.size, EVENTS, p=frame.ravel() / frame.sum())
            np.add.at(scan, (pixels, rng.integers(SHAPE[3], size=EVENTS)), 1)
            scan.tofile(file)


def prepare_stream(folder: Path) -> None:
    """A Velox file, and a fit with a made-up motion: a drift, and a jitter of 1 px in each line."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from file_forms import eds_stream, velox

    (count, side, _, depth), rng = STREAM, np.random.default_rng(0)
    pixels = np.sort(rng.integers(count * side**2, size=STREAM_EVENTS))
    stream = eds_stream(pixels, rng.integers(depth, size=STREAM_EVENTS), count * side**2)
    images = {"0": ("HAADF", np.zeros(STREAM[:3], np.uint8))}
    velox(folder / "stream.emd", images, stream, channels=depth)
    knots = rng.normal(size=(count, side, 2)) + np.linspace(0, 10, count)[:, None, None]
    lines = np.indices((side, side))[0].astype(float)
    motion = Motion((side, side), np.zeros(count), knots, lines, np.zeros((count, 2), int))
    result = steadystem.fit(steadystem.simulate(frames=2, shape=64).series)
    result = replace(result, estimate=replace(result.estimate, motion=motion))
    steadystem.save(folder / "stream.h5", None, result, overwrite=True)


def stream_to_file(folder: Path) -> Callable[[], float]:
    result, path = steadystem.load(folder / "stream.h5"), folder / "stream.hspy"
    steadystem.write_corrected(path, result, folder / "stream.emd", overwrite=True)
    return lambda: _counts(path)[16:-16, 16:-16].mean() * np.prod(STREAM[:3]) / STREAM_EVENTS


def in_memory(folder: Path) -> Callable[[], float]:
    cube = steadystem.apply_fields(steadystem.load(folder), folder / "counts.npy")
    return lambda: np.nanmean(cube.sum(-1)) * SHAPE[1] * SHAPE[2] / EVENTS


def to_file(folder: Path) -> Callable[[], float]:
    result, path = steadystem.load(folder), folder / "corrected.hspy"
    steadystem.write_corrected(path, result, folder / "counts.npy", overwrite=True)
    seen = np.isfinite(result.corrected)
    return lambda: _counts(path)[seen].mean() * SHAPE[1] * SHAPE[2] / EVENTS


def _counts(path: Path) -> np.ndarray:
    with h5py.File(path) as file:
        (group,) = file["Experiments"].values()
        return dask.array.from_array(group["data"], (16, -1, -1)).sum(-1).compute()


if __name__ == "__main__":
    # A route that is timed returns a function for the share of the counts that it kept.
    steps = (maps, prepare, in_memory, to_file, prepare_stream, stream_to_file)
    routes = {route.__name__: route for route in steps}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("route", nargs="?", choices=routes, help="Default: all, in order.")
    args = parser.parse_args()
    folder = args.folder
    if args.route is None:
        folder.mkdir(parents=True, exist_ok=True)
        for route in routes:
            subprocess.run([sys.executable, __file__, folder, route], check=True)
    else:
        began = time.process_time()
        kept = routes[args.route](folder)
        seconds = time.process_time() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # KiB on Linux
        if kept is not None:
            print(f"{args.route}: {seconds:.0f} CPU s, {peak:.2f} GiB, {kept():.2%} of the counts")
