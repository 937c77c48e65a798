"""``steadystem fit``: a series in, a folder of results out."""

import argparse
import os
import re
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any

import steadystem
from steadystem.cli import options
from steadystem.cli.terminal import INTERRUPTED, progress_bar, stop_on_interrupt, tell
from steadystem.errors import InputError
from steadystem.model.progress import Progress, finish
from steadystem.model.settings import Settings

if TYPE_CHECKING:
    from steadystem.io import Checkpoint
    from steadystem.model.atoms import Atoms
    from steadystem.model.finding import Finding
    from steadystem.model.result import Result
    from steadystem.model.series import Series
    from steadystem.pipeline import Earlier

_LONGEST_NAME = 255  # bytes, on nearly every file system


def add_parser(subparsers: Any) -> None:
    text = "Fit the atom columns and every pixel's displacement."
    parser = subparsers.add_parser(
        "fit", help=text, description=text, usage="%(prog)s INPUT... -o DIR [options]"
    )
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="A stack, a frame, several files or a folder."
    )
    options.add_output_options(parser)
    options.add_input_options(parser)
    options.add_earlier_options(parser)
    parser.add_argument(
        "--atoms", metavar="CSV", help="Fit exactly these atoms, in place of detecting them."
    )
    parser.add_argument(
        "--apply-to",
        metavar="CHANNEL",
        action="append",
        default=[],
        help="Also correct another detector of the same scan, given by its name or as a file or "
        "folder. May be repeated.",
    )
    parser.add_argument(
        "--checkpoint-every",
        type=options.number,
        default=30.0,
        metavar="SECONDS",
        help="How often to save a state from which the same command carries on after a kill. "
        "Default: %(default)g.",
    )
    options.add_settings_options(parser)


def run(args: argparse.Namespace) -> int:
    from steadystem import io

    settings, held = options.settings_from(args), _held(args)
    settings = held.settings_for(settings) if held else settings
    series = options.series_from(args, args.inputs)
    atoms = None if args.atoms is None else io.read_atoms(args.atoms, series)
    channels = _channels(args, series)
    names = [*channels, *[io.TRACKS] * settings.tracks, *io.OUTPUTS]
    with io.output_folder(args.output, args.overwrite, names):
        return _fit_and_write(args, series, settings, atoms, held, channels, names)


def _held(args: argparse.Namespace) -> Earlier | None:
    if args.motion is None and args.sample is None:
        return None  # without loading the solver
    from steadystem.pipeline import Earlier

    return Earlier.given(args.motion, args.sample)


def _fit_and_write(
    args: argparse.Namespace,
    series: Series,
    settings: Settings,
    atoms: Atoms | None,
    held: Earlier | None,
    channels: dict[str, Series],
    names: list[str],
) -> int:
    from steadystem import io
    from steadystem.model.screening import usable_frames
    from steadystem.scanfit.memory import check_least_memory

    folder = Path(args.output).expanduser()
    check_least_memory(series, settings)
    usable_frames(series, settings)  # refuse before the solver is loaded or compiled
    checkpoint = io.Checkpoint(
        folder, series, settings, atoms, args.checkpoint_every, held.result if held else None
    )
    with stop_on_interrupt() as stop:  # the writing too, so that a late Ctrl-C loses nothing
        result = _fit(series, settings, atoms, held, checkpoint, stop, args.quiet)
        stopped = stop.is_set() and not result.converged
        if stopped:
            checkpoint.save(result)
        if stopped and any((folder / name).exists() for name in names):
            tell(
                f"Stopped. The earlier results are kept; the estimate so far is {checkpoint.path}. "
                "Run the same command again to carry on."
            )
            return INTERRUPTED
        images = {name: steadystem.apply_fields(result, each) for name, each in channels.items()}
        others = [source for each in channels.values() for source in each.sources]
        result = replace(result, sources=tuple(dict.fromkeys([*result.sources, *others])))
        io.write_outputs(folder, series, result, args.overwrite, images=images)
    _report(result, folder)
    if stopped:
        tell("Stopped. To carry on from this estimate, run the command again with --overwrite.")
        return INTERRUPTED
    checkpoint.remove()
    return 0


def _fit(
    series: Series,
    settings: Settings,
    atoms: Atoms | None,
    held: Earlier | None,
    checkpoint: Checkpoint,
    stop: Event,
    quiet: bool,
) -> Result:
    from steadystem import pipeline

    earlier = checkpoint.load()
    if earlier is not None:
        tell(f"Carrying on from {checkpoint.path}.")
    elif checkpoint.path.exists():
        tell(f"Starting afresh: {checkpoint.path} is not from a fit of these frames and settings.")

    with progress_bar(quiet) as show:

        def watch(state: Progress) -> None:
            show(state)
            checkpoint.offer(state)

        if earlier is None:
            steps = pipeline.fit_steps(series, settings, atoms, stop, earlier=held)
        else:
            start = earlier.atoms if atoms is None else atoms
            steps = pipeline.refine_steps(
                series, settings, earlier, start, stop, prune=atoms is None
            )
        result = finish(steps, watch)
    return held.credited_in(result) if held else result


def _channels(args: argparse.Namespace, series: Series) -> dict[str, Series]:
    """The other channels to correct, by the name of their output file."""
    from steadystem import io
    from steadystem.model.series import check_same_scans

    channels: dict[str, Series] = {}
    for given in args.apply_to:
        stem = given
        if given.casefold() in map(str.casefold, series.detectors):
            channel = io.read_series(args.inputs, detector=given, pixel_size_nm=args.pixel_size)
        elif os.path.exists(given):
            channel = io.read_series(given, pixel_size_nm=args.pixel_size)
            path = Path(os.path.abspath(given))
            stem = path.name if path.is_dir() else path.stem
        else:
            offer = f" ({', '.join(series.detectors)})" if series.detectors else ""
            raise InputError(f"{given} is neither a file nor a detector of {series.name}{offer}.")
        check_same_scans(given, channel.shape, series.shape)
        name = "corrected_{}.tif".format(re.sub(r"[^\w.-]+", "_", stem))
        if len(os.fsencode(name)) > _LONGEST_NAME:
            raise InputError(f"The name of the output, {name}, would be too long. Rename {given}.")
        if name.casefold() in map(str.casefold, channels):
            raise InputError(f"Two channels would both be written to {name}. Rename {given}.")
        channels[name] = channel
    return channels


def _report(result: Result, folder: Path) -> None:
    from steadystem.checks.wording import faults, notes, verdict_text
    from steadystem.io.outputs import outdated_outputs

    frames = len(result.estimate.motion.used)
    found = f"{len(result.atoms)} atoms of width {result.atom_width:.2f} px"
    print(
        f"{found if result.settings.has_atoms else 'A corrected image, without atoms,'} from "
        f"{frames} frame{'s' * (frames != 1)} in {result.seconds:.1f} s"
        f"{'' if result.converged else ', not converged'}."
    )
    print(f"The results are in {folder}. Look at report.png first.")
    print(verdict_text(result.findings), flush=True)
    if outdated := outdated_outputs(folder):
        tell(f"Warning: {outdated}")
    for fault in faults(result.findings):
        tell(f"Warning: {fault.text}{_flag_advice(fault, result.settings)}")
    for note in notes(result.findings):
        tell(f"Note: {note.text}{_flag_advice(note, result.settings)}")


def _flag_advice(finding: Finding, settings: Settings) -> str:
    """How to carry out a finding's remedy on the command line."""
    frames = ",".join(map(str, sorted({*settings.leave_out, *finding.frames})))
    flags = {
        "invert": "--no-invert" if settings.invert else "--invert",
        "leave out": f"--leave-out {frames}",
        "suggest": "a lower --threshold, or your own --atoms",
        "image": "--method image",
        "refine": f"--max-iterations {2 * settings.max_iterations}",
    }
    return f" (Try {flags[finding.remedy]}.)" if finding.remedy in flags else ""
