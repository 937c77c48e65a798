"""Time and memory on the mixed preset with default settings. Run it on a quiet machine.

Whole fits run as ``steadystem fit`` in a new process: the time is its ``seconds``, and the memory
is the peak of the whole command. Times are medians over the repeats.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from edits import edited_fits
from peers import rigid_atomap
from scipy.ndimage import gaussian_filter
from tables import Rows, cell, chosen, parser_for, rms, run
from truth import SPACING, specimen

from steadystem import Atoms, InputError, Result, Series, Settings, pipeline
from steadystem.model.progress import finish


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
    """16 × 256² against the blur and against rigid alignment with Atomap."""
    stack = standard().frames.astype(float)
    blur = timed(lambda: _blur(stack), 15)[0]
    ours = command(16, 256, args.repeats)

    def row(name: str, seconds: float, target: str = "", met: bool | None = None) -> dict:
        return {
            "Work": name,
            "Seconds": seconds,
            "Blurs": seconds / blur,
            "Target": target,
            "Met": met,
        }

    yield row("one blur", blur)
    for name, seconds in ours["stage_seconds"].items():
        yield row(name, seconds)
    yield row("whole fit", ours["seconds"], "≤ 100 blurs", ours["seconds"] <= 100 * blur)
    again = [pipeline.fit(standard()).seconds for _ in range(args.repeats + 1)][1:]
    yield row("whole fit, not the first of its process", float(np.median(again)))
    peer = np.median([sum(rigid_atomap(stack, SPACING)[1:]) for _ in range(args.repeats)])
    yield row("rigid alignment + Atomap", peer, "slower than ours", ours["seconds"] < peer)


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
        "160x256": (160, 256, 12, np.inf),
        "16x1024": (16, 1024, 22, 2),
        "20x2048": (20, 2048, np.inf, 6),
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


def threads(args: Namespace) -> Rows:
    """Two threads against one: at least 1.6× as fast, with the same answer."""
    shapes = {"16x256": (16, 256), "16x512": (16, 512), "64x256": (64, 256), "16x1024": (16, 1024)}
    for _, (frames, side) in chosen(args, shapes):
        runs = commands(frames, side, [["--threads", count] for count in "12" * args.repeats])
        one, two = np.median(np.reshape([made["seconds"] for made in runs], (-1, 2)), axis=0)
        difference = _largest_difference(runs[0]["positions"], runs[1]["positions"])
        yield {
            "Series": f"{frames} × {side}²",
            "One / two (s)": [one, two],
            "Ratio": one / two,
            "The same for blurs": _two_blurs(),
            "Largest difference (px)": difference,
            "Met": one >= 1.6 * two and difference < 1e-3,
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


CASES = [stages, edit, threads, solvers, sizes, startup]

if __name__ == "__main__":
    parser = parser_for(__doc__, CASES)
    parser.add_argument("--repeats", type=int, default=3, help="The long runs are made once.")
    parser.add_argument("--seeds", type=int, default=3, help="Series for the solvers.")
    sys.exit(run(parser, CASES))
