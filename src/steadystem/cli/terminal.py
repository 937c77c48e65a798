"""Messages, progress bars and Ctrl-C, shared by the subcommands."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from steadystem.model.finding import NOTE, Finding
from steadystem.model.progress import Progress, Remaining

BAD_INPUT = 2
INTERRUPTED = 130


def tell(message: str) -> None:
    """Print to standard error, which leaves standard output to the results."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress_bar(quiet: bool = False) -> Iterator[Callable[[Progress], None]]:
    """Give a function that shows progress: as a bar in a terminal, as a line a stage in a log."""
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar:30}| {elapsed} {desc}"
    stages, remaining = [""], Remaining()
    with tqdm(total=1, bar_format=layout, leave=False, miniters=0, disable=quiet or None) as bar:

        def show(state: Progress) -> None:
            is_new = state.stage != stages[-1]
            stages[-1] = state.stage
            remaining.note(state, now := time.monotonic())
            text = ", ".join(filter(None, (state.stage, remaining.text(now))))
            if not bar.disable:
                bar.set_description_str(text, refresh=is_new)
                bar.update(min(max(state.fraction, 0), 1) - bar.n)
            elif is_new and not quiet:
                tell(f"{state.fraction:4.0%} {text}")

        yield show


@contextmanager
def stop_on_interrupt() -> Iterator[threading.Event]:
    """Give an event that Ctrl-C or a polite kill sets. A second Ctrl-C interrupts as usual."""
    stop = threading.Event()

    def handle(*_: Any) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()
        with suppress(OSError):  # print is not safe in a signal handler
            os.write(2, b"\nStopping. Press Ctrl-C again to quit without saving.\n")

    in_main = threading.current_thread() is threading.main_thread()
    kinds = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    earlier = {kind: signal.signal(kind, handle) for kind in kinds}
    try:
        yield stop
    finally:
        for kind, handler in earlier.items():
            signal.signal(kind, handler)


def tell_findings(findings: Iterable[Finding]) -> None:
    """Repeat what a fit has found, without making a fault of a note."""
    for finding in findings:
        tell(f"{'Note' if finding.level == NOTE else 'Warning'}: {finding.text}")
