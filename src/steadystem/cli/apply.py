"""``steadystem apply``: a fit's fields on spectrum images, other detectors, or each frame."""

import argparse
import os
from pathlib import Path
from typing import Any

from steadystem.cli import options
from steadystem.cli.terminal import progress_bar
from steadystem.errors import InputError


def add_parser(subparsers: Any) -> None:
    text = "Take a fit's motion out of spectrum images, another detector, or each frame."
    parser = subparsers.add_parser(
        "apply", help=text, description=text, usage="%(prog)s RESULT [DATA...] -o FILE [options]"
    )
    parser.add_argument("result", metavar="RESULT", help="A fit's folder or its result.h5.")
    parser.add_argument(
        "data",
        nargs="*",
        metavar="DATA",
        help="Files or a folder of the same scans. Default: those that were fitted.",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        required=True,
        help="A .hspy file for the spectrum image, a .tif file for an image, map or movie, or a "
        ".csv file for each column's sum over the range of energies.",
    )
    parser.add_argument(
        "--energy",
        type=options.numbers,
        metavar="LOW,HIGH",
        help="Write the map of this range of the spectra, in the file's unit (keV or eV).",
    )
    parser.add_argument(
        "--movie", action="store_true", help="Write each corrected frame, instead of their mean."
    )
    parser.add_argument(
        "--positions",
        action="store_true",
        help="Write the true probe positions for 4D-STEM instead, to a .npy or .csv file.",
    )
    parser.add_argument(
        "--detector", metavar="NAME", help="Which of several detectors or spectrum images to read."
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace the file if it exists.")
    parser.add_argument("-q", "--quiet", action="store_true", help="Show no progress.")


def run(args: argparse.Namespace) -> int:
    from steadystem import io
    from steadystem.pipeline.applying import write_corrected, write_probe_positions

    result = io.load_result(args.result)
    if args.positions:
        if args.data or args.energy or args.movie or args.detector:
            raise InputError("--positions needs only the result and the file to write.")
        write_probe_positions(args.output, result, overwrite=args.overwrite)
        print(f"Wrote the probe positions to {args.output}.")
        return 0
    with progress_bar(args.quiet) as show:
        write_corrected(
            args.output,
            result,
            _data(args),
            energy=args.energy,
            movie=args.movie,
            overwrite=args.overwrite,
            progress=show,
        )
    print(f"Wrote {args.output}, from {len(result.estimate.motion.used)} corrected frames.")
    return 0


def _data(args: argparse.Namespace) -> Any:
    """What to correct: the files that were named, or else those that were fitted."""
    from steadystem import io
    from steadystem.io.spectra import read_spectra

    spectral = args.energy is not None or Path(args.output).suffix.lower() in (".hspy", ".csv")
    paths = args.data
    if not paths:
        path = Path(args.result).expanduser()
        series = io.load_work(path / "result.h5" if path.is_dir() else path).series
        if series is not None and not spectral and args.detector is None:
            return series
        if series is None or not series.sources or not all(map(os.path.exists, series.sources)):
            raise InputError(
                f"The files that {args.result} was fitted to are unknown, have moved, or now hold "
                "another scan. Name the files to correct."
            )
        paths = series.sources
    if spectral:
        return read_spectra(paths, detector=args.detector)
    return paths if args.detector is None else io.read_series(paths, detector=args.detector)
