"""What the benchmarks share: their command line, and Markdown tables printed row by row."""

import argparse
import platform
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import steadystem

Rows = Iterator[dict[str, Any]]
Case = Callable[[argparse.Namespace], Rows]


def parser_for(description: str | None, cases: list[Case]) -> argparse.ArgumentParser:
    """A command line that takes the names of the cases to run."""
    listing = "\n".join(f"  {case.__name__:12} {_title(case)}" for case in cases)
    parser = argparse.ArgumentParser(
        description=description,
        epilog=f"cases:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="Default: all.")
    parser.add_argument("--only", default="", metavar="TEXT", help="Only rows named with this.")
    return parser


def run(
    parser: argparse.ArgumentParser, cases: list[Case], args: argparse.Namespace | None = None
) -> int:
    """Print a table for each chosen case. The exit status is 1 if a target was missed."""
    args = args or parser.parse_args()
    by_name = {case.__name__: case for case in cases}
    if unknown := set(args.cases) - set(by_name):
        parser.error(f"there is no case {', '.join(unknown)}; choose from {', '.join(by_name)}")
    print(f"SteadySTEM {steadystem.__version__} on {_hardware()}")
    missed = False
    for case in (by_name[name] for name in args.cases or by_name):
        print(f"\n### {_title(case)}\n", flush=True)
        try:
            for number, row in enumerate(case(args)):
                if number == 0:
                    print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
                print("| " + " | ".join(map(cell, row.values())) + " |", flush=True)
                missed |= cell(row.get("Met")) == "NO"
        except steadystem.InputError as error:
            print(f"\nNOT met, because a fit was refused: {error}")
            missed = True
    return int(missed)


def chosen(args: argparse.Namespace, rows: dict[str, Any]) -> list[tuple[str, Any]]:
    """The named rows that ``--only`` leaves."""
    return [(name, row) for name, row in rows.items() if args.only in name]


def cell(value: Any) -> str:
    """A value as a table shows it: three significant digits, and sequences as "a / b"."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO"
    if isinstance(value, list | tuple | np.ndarray):
        return " / ".join(map(cell, value))
    if isinstance(value, float | np.floating):
        if not np.isfinite(value):
            return "–"
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:#.3g}"
    return "" if value is None else str(value)


def rms(values: Any) -> Any:
    """Root mean square along the first axis: how spreads from several series are pooled."""
    return np.sqrt(np.mean(np.square(values), axis=0))


def _title(case: Case) -> str:
    return (case.__doc__ or "").splitlines()[0].rstrip(".")


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {psutil.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, "
        f"Python {platform.python_version()}"
    )
