"""How long the napari window pauses. Needs a display, such as xvfb-run's, and a quiet machine.

A timer asks to run every 5 ms; a pause is the time between two of its runs, repaints included.
"""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from tables import Rows, chosen, parser_for, run
from truth import specimen

from steadystem import Series, pipeline, simulate
from steadystem.gui import PLUGIN

PAUSE_MS, SLIDER_MS, CANCEL_MS = 200, 100, 1000


@cache
def workbench() -> Any:
    os.environ["NAPARI_CONFIG"] = ""  # leave the user's own napari settings alone
    import napari

    pipeline.warm_up()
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


def opened(series: Series) -> Any:
    bench = workbench()
    bench.workspace.viewer.layers.clear()
    bench.workspace.viewer.add_image(series.frames)
    gaps(bool, lambda: True, 0.5)
    gaps(bool, idle, 1)
    return bench


def pauses(args: Namespace) -> Rows:
    """The longest pause of the window during a step, and in the second after its end."""
    for name, (frames, side) in chosen(args, {"16×256²": (16, 256), "4×1024²": (4, 1024)}):
        bench = opened(specimen("mixed", frames, 0, shape=side).series)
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
    for name, (frames, side) in chosen(args, {"4×1024²": (4, 1024)}):
        bench = opened(specimen("mixed", frames, 0, shape=side).series)
        layers = bench.workspace.viewer.layers
        first = gaps(bench.next.click, lambda layers=layers: "Atoms" in layers).sum() / 1000
        whole = first + (gaps(bool, idle).sum() + gaps(bench.next.click, idle).sum()) / 1000
        yield {
            "Series": name,
            "First atoms (s)": first,
            "All (s)": whole,
            "Met": first < whole / 10,
        }


def cancel(args: Namespace) -> Rows:
    """From Cancel until the unconverged estimate is there."""
    for name, (frames, side) in chosen(args, {"16×256²": (16, 256), "4×1024²": (4, 1024)}):
        bench = opened(specimen("mixed", frames, 0, shape=side).series)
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
    bench = opened(series)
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
    CASES = [pauses, first_result, cancel, slider]
    status = run(parser_for(__doc__, CASES), CASES)
    workbench().workspace.viewer.close()
    sys.exit(status)
