"""How long the napari window pauses. Needs a display, such as xvfb-run's, and a quiet machine.

A timer asks to run every 5 ms; a pause is the time between two of its runs, repaints included.
"""

import os
import re
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from specimens import DATA
from tables import Rows, chosen, parser_for, run
from truth import specimen

from steadystem import Series, fit, pipeline, save, simulate
from steadystem.gui import PLUGIN
from steadystem.gui.control import actions
from steadystem.io import read_series

PAUSE_MS, SLIDER_MS, CANCEL_MS = 200, 100, 1000
LONG_SECONDS = 20  # a shorter job need not tell its remaining time


@cache
def workbench() -> Any:
    os.environ["NAPARI_CONFIG"] = ""  # leave the user's own napari settings alone
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    return viewer.window.add_plugin_dock_widget(PLUGIN, "Workbench")[1]


def gaps(action: Callable[[], object], until: Callable[[], bool], linger: float = 0) -> np.ndarray:
    """The event loop's pauses in ms, from ``action`` to ``linger`` seconds after ``until``."""
    from qtpy.QtCore import QEventLoop, QTimer

    loop, timer, beats, ends = QEventLoop(), QTimer(), [time.perf_counter()], []

    def beat() -> None:
        beats.append(time.perf_counter())
        if not ends and until():
            ends.append(beats[-1] + linger)
        if ends and beats[-1] >= ends[0]:
            loop.quit()

    timer.timeout.connect(beat)
    timer.start(5)
    action()
    loop.exec()
    timer.stop()
    return 1000 * np.diff(beats)


def idle() -> bool:
    workspace = workbench().workspace
    if workspace.message[1] == "error":
        sys.exit(workspace.message[0])
    return not (workspace.busy or workspace.surveyor.name)


def opened(series: Series, args: Namespace) -> Any:
    bench = workbench()
    bench.workspace.viewer.layers.clear()
    bench.workspace.viewer.add_image(series.frames)
    gaps(bool, lambda: True, 0.5)
    session = bench.workspace.session
    session.settings = replace(session.settings, threads=args.threads)
    gaps(bool, idle, 1)
    return bench


def pauses(args: Namespace) -> Rows:
    """The longest pause of the window during a step, and in the second after its end."""
    for name, (frames, side) in chosen(args, {"16×256²": (16, 256), "4×1024²": (4, 1024)}):
        bench = opened(specimen("mixed", frames, 0, shape=side).series, args)
        for step in ("Detect", "Refine"):
            running = gaps(bench.next.click, idle)
            outcome = np.append(running[-1], gaps(bool, idle, 1))
            yield {
                "Series": name,
                "Step": step,
                "Takes (s)": running.sum() / 1000,
                "While it runs (ms)": running[:-1].max(),
                "Just after (ms)": outcome.max(),
                "Met": max(running.max(), outcome.max()) < PAUSE_MS,
            }


def first_result(args: Namespace) -> Rows:
    """From Detect until the first atoms are on screen, against detecting and refining all."""
    for name, (frames, side) in chosen(args, {"4×1024²": (4, 1024), "16×1024²": (16, 1024)}):
        bench = opened(specimen("mixed", frames, 0, shape=side).series, args)
        layers = bench.workspace.viewer.layers
        first = gaps(bench.next.click, lambda layers=layers: "Atoms" in layers).sum() / 1000
        whole = first + (gaps(bool, idle).sum() + gaps(bench.next.click, idle).sum()) / 1000
        yield {
            "Series": name,
            "First atoms (s)": first,
            "All (s)": whole,
            "Met": first < whole / 10,
        }


def remaining(args: Namespace) -> Rows:
    """The remaining time that is shown, over the true one: within a factor of 2."""
    series = {
        "16×1024²": lambda: specimen("mixed", 16, 0, shape=1024).series,
        "4×1024²": lambda: specimen("mixed", 4, 0, shape=1024).series,
        "cap": lambda: read_series(DATA / "specimens/cap.tif"),
    }
    for name, make in chosen(args, series):
        bench = opened(make(), args)
        for step in ("Detect", "Refine"):
            times, texts = _stages_shown(bench)
            rows = np.searchsorted(times, times[-1] * np.array([0.25, 0.5, 0.75]))
            ratios = np.array([_seconds_in(texts[row]) / (times[-1] - times[row]) for row in rows])
            yield {
                "Series": name,
                "Step": step,
                "Takes (s)": times[-1],
                "After 25 / 50 / 75 % of that": ratios,
                "Met": np.all(abs(np.log2(ratios)) <= 1) if times[-1] > LONG_SECONDS else None,
            }


def _stages_shown(bench: Any) -> tuple[np.ndarray, list[str]]:
    """Click Next, and read the line above the progress bar until the job ends."""
    texts = []

    def read() -> bool:
        texts.append(bench.status.stage.text())
        return idle()

    return np.cumsum(gaps(bench.next.click, read)) / 1000, texts


def _seconds_in(text: str) -> float:
    found = re.search(r"about (\d+) (s|min) left", text)
    return int(found[1]) * {"s": 1, "min": 60}[found[2]] if found else np.nan


def compiling(args: Namespace) -> Rows:
    """The longest pause with no kernels compiled yet, from opening until the first fit is shown."""
    series = specimen("mixed", 16, 0).series
    for name, saved in chosen(args, {"A series": False, "A saved fit": True}):
        with (
            tempfile.TemporaryDirectory() as folder,
            patch.dict(os.environ, NUMBA_CACHE_DIR=folder),
            ProcessPoolExecutor(1, get_context("spawn")) as fresh,
        ):
            path = Path(folder, "result.h5" if saved else "frames.npy")
            if saved:
                save(path, series, fit(series, threads=args.threads))
            else:
                np.save(path, series.frames)
            yield {"Opened": name, **fresh.submit(_first_start, path, args).result()}


def _first_start(path: Path, args: Namespace) -> dict[str, Any]:
    bench = workbench()
    workspace = bench.workspace
    gaps(bool, idle, 1)
    if not workspace.compiler.running:
        sys.exit("The kernels were there already.")
    opening = gaps(lambda: actions.open_files(workspace, [path]), lambda: workspace.session, 2)
    workspace.session.settings = replace(workspace.session.settings, threads=args.threads)
    waiting = gaps(lambda: actions.refine(workspace), lambda: not workspace.compiler.running)
    fitting = gaps(bool, idle, 1)
    workspace.viewer.close()
    return {
        "Compiling (s)": (opening.sum() + waiting.sum()) / 1000,
        "Opening (ms)": opening.max(),
        "While compiling (ms)": waiting.max(),
        "First fit (ms)": fitting.max(),
        "Met": max(waiting.max(), fitting.max()) < PAUSE_MS,
    }


def cancel(args: Namespace) -> Rows:
    """From Cancel until the unconverged estimate is there."""
    for name, (frames, side) in chosen(args, {"16×256²": (16, 256), "4×1024²": (4, 1024)}):
        bench = opened(specimen("mixed", frames, 0, shape=side).series, args)
        session = bench.workspace.session
        gaps(bench.next.click, idle)
        gaps(bench.next.click, lambda session=session: bool(session.energies) or idle())
        taken = gaps(bench.status.cancel.click, idle).sum()
        kept = not session.result.converged
        yield {"Series": name, "Cancel (ms)": taken, "Met": kept and taken < CANCEL_MS}


def slider(args: Namespace) -> Rows:
    """One step of the threshold slider: updating the points, and then painting them."""
    from qtpy.QtWidgets import QApplication

    series = simulate("still", frames=1, shape=1024, spacing=10.9, width=1.8, height=200).series
    bench = opened(series, args)
    gaps(bench.next.click, idle, 1)
    control, session = bench.panels["Detect"].slider, bench.workspace.session
    count, times = len(session.atoms), []
    start = (
        control.maximum() * np.percentile(session.atoms.heights, 1) / session.atoms.heights.max()
    )
    for step in range(20):
        began = time.perf_counter()
        control.setValue(round(start / 1.05) - 10 + step)
        updated = time.perf_counter()
        QApplication.processEvents()
        times.append((1000 * (updated - began), 1000 * (time.perf_counter() - updated)))
    update, paint = np.transpose(times)
    yield {
        "Atoms": count,
        "Update, median / longest (ms)": (np.median(update), update.max()),
        "Paint, median / longest (ms)": (np.median(paint), paint.max()),
        "Met": count >= 10_000 and update.max() < SLIDER_MS,
    }


if __name__ == "__main__":
    CASES = [pauses, first_result, remaining, compiling, cancel, slider]
    parser = parser_for(__doc__, CASES)
    parser.add_argument("--threads", type=int, metavar="N", help="Default: one for each core.")
    pipeline.warm_up()
    status = run(parser, CASES)
    workbench().workspace.viewer.close()
    sys.exit(status)
