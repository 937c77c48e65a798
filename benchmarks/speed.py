"""Time and memory on the mixed preset with default settings. Run it on a quiet machine.

Whole fits run as ``steadystem fit`` in a new process: the time is its ``seconds``, and the memory
is the peak of the whole command. Times are medians over the repeats.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil
from edits import edited_fits
from peers import rigid_atomap
from scipy.ndimage import gaussian_filter
from specimens import DATA, trial
from tables import Rows, cell, chosen, parser_for, rms, run
from truth import SPACING, specimen

from steadystem import Atoms, InputError, Result, Series, Settings, pipeline, simulate
from steadystem.model.progress import finish
from steadystem.model.scan import rotation
from steadystem.numerics.parallel import Workers

_HARD = ("cap", "film", "superlattice", "surface", "wedge")


@cache
def standard() -> Series:
    pipeline.warm_up()
    return specimen("mixed", 16, 0).series


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        outcome = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), outcome


@cache
def command(frames: int, side: int, repeats: int) -> dict[str, Any]:
    """The median run of `commands`."""
    runs = commands(frames, side, [[]] * repeats)
    return sorted(runs, key=lambda summary: summary["seconds"])[repeats // 2]


def commands(frames: int, side: int, flags_of_runs: list[list[str]]) -> list[dict[str, Any]]:
    """Each run's summary.json, with the atoms' ``positions`` and the peak ``gib``."""
    pipeline.warm_up()
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "series.npy")
        np.save(source, specimen("mixed", frames, 0, shape=side).series.frames)
        for repeat, flags in enumerate(flags_of_runs):
            output = Path(folder, str(repeat))
            peak = _peak_memory(["-m", "steadystem", "fit", source, "-o", output, "-q", *flags])
            positions = np.loadtxt(output / "atoms.csv", delimiter=",", skiprows=1, usecols=(1, 2))
            summary = json.loads((output / "summary.json").read_text())
            runs.append(summary | {"gib": peak / 2**30, "positions": positions})
    return runs


def _peak_memory(arguments: list[Any]) -> int:
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen([sys.executable, *map(str, arguments)], stdout=log, stderr=log)
        peak = 0
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        if process.returncode:
            log.seek(0)
            raise InputError(f"status {process.returncode}: {log.read()}")
    return peak


def _largest_difference(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.abs(one - other).max()) if one.shape == other.shape else np.inf


def _blur(stack: np.ndarray) -> np.ndarray:
    return gaussian_filter(stack, (0, 3, 3))


def stages(args: Namespace) -> Rows:
    """The stages of 16 × 256², in a new process."""
    stack = standard().frames.astype(float)
    blur, ours = timed(lambda: _blur(stack), 15)[0], command(16, 256, args.repeats)
    for name, seconds in (ours["stage_seconds"] | {"whole fit": ours["seconds"]}).items():
        yield {"Work": name, "Seconds": seconds, "Blurs": seconds / blur}


def thick_particle() -> np.ndarray:
    """One 480² frame of a sphere, whose columns of σ 1.7 px are 6 px apart and have halos."""
    rng, cells = np.random.default_rng(0), np.indices((120, 120)).reshape(2, -1).T - 60
    sites = 6 * cells @ np.array([[0, 1], [0.75**0.5, 0.5]]) @ rotation(7)
    thickness = np.sqrt(np.maximum(1 - np.sum(sites**2, axis=1) / 242**2, 0))
    fine = np.zeros((1960, 1960))
    at = np.rint(4 * (sites + rng.normal(0, 0.1, sites.shape)) + 980).astype(int)[thickness > 0]
    fine[tuple(at.T)] = 32 * np.pi * 1.7**2 * 300 * thickness[thickness > 0]
    image = gaussian_filter(fine, 4 * 1.7) + gaussian_filter(fine, 4 * 4.0) / 2
    lines = np.rint(rng.normal(20, 0.6, (480, 2))).astype(int)
    seen = [image[4 * row + y, x : x + 1920 : 4] for row, (y, x) in enumerate(lines)]
    return rng.poisson(np.array(seen) + 10)[None]


def work(args: Namespace) -> Rows:
    """Whole fits against a blur of their own frames, and against rigid alignment with Atomap."""
    cases: dict[str, tuple[Callable[[], Any], float, float]] = {  # frames, spacing, most blurs
        "16 × 256², mixed": (lambda: standard().frames, SPACING, 60),
        **{name: (partial(_specimen, name), 15.3, 300) for name in _HARD},
        "thick particle": (thick_particle, 6, 1500),
    }
    pipeline.warm_up()
    for name, (frames, spacing, most) in chosen(args, cases):
        stack = frames().astype(float)
        blur = timed(partial(_blur, stack), 15)[0]
        seconds, result = timed(partial(pipeline.fit, Series(stack)), args.repeats)
        peer, *peer_seconds = rigid_atomap(stack, spacing)
        yield {
            "Series": name,
            "Seconds": seconds,
            "Blurs": seconds / blur,
            "Target": most,
            "Rigid + Atomap (blurs)": sum(peer_seconds) / blur,
            "Columns, ours / theirs": (len(result.atoms), len(peer)),
            "Met": seconds <= most * blur,
        }


def _specimen(name: str) -> np.ndarray:
    return trial(name).frames


def growth(args: Namespace) -> Rows:
    """Time against the number of frames at 256², and of columns at 4 × 512²."""
    pipeline.warm_up()
    pairs = {
        "frames": [simulate("mixed", frames=count).series for count in (16, 160)],
        "columns": [
            simulate("mixed", frames=4, shape=512, spacing=12 * zoom, width=2 * zoom).series
            for zoom in (10**0.5, 1)
        ],
    }
    for name, pair in chosen(args, pairs):
        times, results = zip(*(timed(partial(pipeline.fit, s), 1) for s in pair), strict=True)
        yield {
            "Ten times the": name,
            "Columns": [len(result.atoms) for result in results],
            "Seconds": times,
            "Ratio": times[1] / times[0],
            "Met": times[1] <= 12 * times[0],
        }


def whole_command(args: Namespace) -> Rows:
    """The whole command on WSe2_HAADF.tif, with imports, reading and writing."""
    pipeline.warm_up()
    runs = []
    for _ in range(args.repeats):
        with tempfile.TemporaryDirectory() as folder:
            line = ["-m", "steadystem", "fit", DATA / "series/WSe2_HAADF.tif", "-o", folder, "-q"]
            whole = timed(partial(_peak_memory, line), 1)[0]
            runs.append((whole, json.loads(Path(folder, "summary.json").read_text())["seconds"]))
    whole, fit = np.median(runs, axis=0)
    yield {"Whole (s)": whole, "The fit (s)": fit, "Outside it (s)": whole - fit}


def _refine(series: Series, start: Any, atoms: Atoms, **options: Any) -> tuple[float, Result]:
    settings = Settings(**options)
    return timed(lambda: finish(pipeline.refine_steps(series, settings, start, atoms)), 1)


def solvers(args: Namespace) -> Rows:
    """Refinement of 16 × 256² with each solver: at least 20× faster, to the same minimum."""
    for seed in range(args.seeds):
        series = specimen("mixed", 16, seed).series
        detection = finish(pipeline.detect_steps(series, Settings()))
        runs = [_refine(series, detection, detection.atoms) for _ in range(args.repeats)]
        fast, ours = float(np.median([seconds for seconds, _ in runs])), runs[0][1].atoms
        slow, reference = _refine(series, detection, detection.atoms, solver="cholesky")
        difference = _largest_difference(ours.positions, reference.atoms.positions)
        yield {
            "Seed": seed,
            "structured (s)": fast,
            "cholesky (s)": slow,
            "Ratio": slow / fast,
            "Largest difference (px)": difference,
            "Median error bar (px)": np.median(ours.position_errors),
            "Met": slow >= 20 * fast and difference < 0.01,
        }


def edit(args: Namespace) -> Rows:
    """Refining 16 × 256² again after editing three atoms: at most a third of the first time."""
    series = standard()
    detection = finish(pipeline.detect_steps(series, Settings()))
    for name, (before, atoms) in chosen(args, edited_fits(series, detection)):
        runs = [
            (_refine(series, detection, detection.atoms), _refine(series, before, atoms))
            for _ in range(args.repeats)
        ]
        first, again = np.median([(one[0], other[0]) for one, other in runs], axis=0)
        fresh, found = (result.atoms for _, result in runs[0])
        _, old, new = np.intersect1d(fresh.ids, found.ids, return_indices=True)
        moves = (found.positions[new] - fresh.positions[old]) / fresh.position_errors[old]
        yield {
            "Edit": name,
            "First / again (s)": [first, again],
            "Share": again / first,
            "From the unedited fit (error bars, rms)": rms(moves.ravel()),
            "Met": again <= first / 3,
        }


def sizes(args: Namespace) -> Rows:
    """Larger series."""
    targets = {  # frames, side, most times 16 × 256², most GiB
        "16x256": (16, 256, np.inf, np.inf),
        "16x1024": (16, 1024, 22, 2),
        "20x2048": (20, 2048, 60, 4),
    }
    base = command(16, 256, args.repeats)["seconds"]
    for _, (frames, side, slowest, largest) in chosen(args, targets):
        summary = command(frames, side, args.repeats if frames * side == 16 * 256 else 1)
        ratio = summary["seconds"] / base
        limits = [f"≤ {slowest}×"] * (slowest < np.inf) + [f"≤ {largest} GiB"] * (largest < np.inf)
        yield {
            "Series": f"{frames} × {side}²",
            "Atoms": summary["atoms"],
            "Seconds": summary["seconds"],
            "Times 16 × 256²": ratio,
            "Peak GiB": summary["gib"],
            "Converged": summary["converged"],
            "Target": ", ".join(limits),
            "Met": ratio <= slowest and summary["gib"] <= largest if limits else None,
        }


def _two_blurs() -> float:
    """What two threads gain on this machine, on work with no serial part."""
    stacks = [standard().frames.astype(float) for _ in range(8)]

    def seconds(count: int) -> float:
        with ThreadPoolExecutor(count) as pool:
            return timed(lambda: list(pool.map(_blur, stacks)), 1)[0]

    return float(np.median([seconds(1) / seconds(2) for _ in range(7)]))


def _serial_share(series: Series) -> float:
    """The share of a fit on one thread that is spent outside jobs that threads can share."""
    share, spans = Workers._share, []

    def watched(workers: Workers, job: Callable[[int], None], count: int) -> None:
        start, earlier = time.perf_counter(), len(spans)
        share(workers, job, count)
        if count > 1:  # jobs within these jobs count only once
            spans[earlier:] = [time.perf_counter() - start]

    with patch.object(Workers, "_share", watched):
        seconds = timed(partial(pipeline.fit, series, threads=1), 1)[0]
    return 1 - sum(spans) / seconds


def threads(args: Namespace) -> Rows:
    """Two threads against one: at least 1.7× as fast from 512² up, with the same answer."""
    shapes = {"16x256": (16, 256), "16x512": (16, 512), "16x1024": (16, 1024)}
    for _, (frames, side) in chosen(args, shapes):
        runs = commands(frames, side, [["--threads", count] for count in "12" * args.repeats])
        one, two = np.median(np.reshape([made["seconds"] for made in runs], (-1, 2)), axis=0)
        difference = _largest_difference(runs[0]["positions"], runs[1]["positions"])
        yield {
            "Series": f"{frames} × {side}²",
            "One / two (s)": [one, two],
            "Ratio": one / two,
            "The same for blurs": _two_blurs(),
            "Serial share": _serial_share(specimen("mixed", frames, 0, shape=side).series),
            "Largest difference (px)": difference,
            "Met": (one >= 1.7 * two or side < 512) and difference < 1e-3,
        }


def startup(args: Namespace) -> Rows:
    """Starting up, each in a new process."""
    warm_up = ["-c", "from steadystem import pipeline; pipeline.warm_up()"]
    with tempfile.TemporaryDirectory() as empty_cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty_cache}

        def seconds(arguments: list[str], repeats: int) -> str:
            line = [sys.executable, *arguments]
            options: dict[str, Any] = {"env": environment, "check": True, "capture_output": True}
            return cell(timed(lambda: subprocess.run(line, **options), repeats)[0])

        yield {
            "`steadystem --help` (s)": seconds(["-m", "steadystem", "--help"], args.repeats),
            "Compiling, once per install (s)": seconds(warm_up, 1),
            "Imports and loading the kernels (s)": seconds(warm_up, args.repeats),
        }


CASES = [work, stages, growth, edit, threads, solvers, sizes, whole_command, startup]

if __name__ == "__main__":
    parser = parser_for(__doc__, CASES)
    parser.add_argument("--repeats", type=int, default=3, help="The long runs are made once.")
    parser.add_argument("--seeds", type=int, default=3, help="Series for the solvers.")
    compileall.compile_dir(Path(pipeline.__file__).parents[1], quiet=1)  # as pip does
    sys.exit(run(parser, CASES))
