"""The ``steadystem`` command.

A subcommand is a module with ``add_parser(subparsers)`` and
``run(args)``, which returns the exit status. It imports anything heavy inside ``run``.
"""

import argparse
import atexit
import gc
import io
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from steadystem import __version__
from steadystem.cli.terminal import BAD_INPUT, INTERRUPTED, tell
from steadystem.errors import Caution, InputError, Stopped

_COMMANDS = ("gui", "fit", "simulate", "measure", "figure", "precision", "batch", "apply")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # -90,0 and -1e6 are values

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A subcommand takes its files before, between and after its flags."""
        if self._subparsers is not None:
            return super().parse_known_args(args, namespace)
        return self.parse_known_intermixed_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: {message}\nSee {self.prog} --help.\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of the command and all its subcommands."""
    parser = _Parser(
        prog="steadystem",
        description="Atom columns and scan distortion from a series of STEM frames. "
        "With no command, opens napari with the workbench.",
    )
    parser.add_argument("--version", action="version", version=f"SteadySTEM {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"{__name__}.{name}")
        module.add_parser(subparsers)
        subparsers.choices[name].set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if argv is None:
        _collect_less_garbage()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # not every console has × and σ
    try:
        args = build_parser().parse_args(list(sys.argv[1:] if argv is None else argv) or ["gui"])
    except SystemExit as end:
        return int(end.code or 0)
    try:
        return args.run(args) if args.command == "gui" else _run_guarded(args)
    except InputError as error:
        tell(f"steadystem: {error}")
        return BAD_INPUT
    except MemoryError:
        tell("steadystem: out of memory. Use fewer frames or a region of interest (--roi).")
        return BAD_INPUT
    except KeyboardInterrupt, Stopped:
        tell("steadystem: stopped.")
        return INTERRUPTED


def _run_guarded(args: argparse.Namespace) -> int:
    """Run a subcommand so that it cannot replace what it reads, and print its cautions plainly."""
    from steadystem.io.safety import guarding_inputs

    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any) -> None:
        tell(f"Warning: {message}") if category is Caution else usual(message, category, *place)

    with guarding_inputs(), warnings.catch_warnings():
        warnings.simplefilter("default", Caution)
        warnings.showwarning = show  # type: ignore[assignment]
        return args.run(args)


def _collect_less_garbage() -> None:
    """The libraries' objects live to the end. Searching them over and over costs a second."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
