"""``steadystem measure``: strain, offsets, intensities, counts and their figures, from a fit."""

import argparse
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from steadystem.cli import options
from steadystem.cli.figure import add_style_options, style_from
from steadystem.cli.terminal import BAD_INPUT, tell, tell_findings
from steadystem.errors import InputError

if TYPE_CHECKING:
    from steadystem.measurement.choices import MeasureChoices
    from steadystem.measurement.measures import Measurement

_NUMBERS, _NUMBER = options.numbers, options.number
# Flag, type, placeholder and help, by group. Each is a field of MeasureChoices.
_CHOICES: dict[str, list[tuple[str, Any, str, str]]] = {
    "strain": [
        (
            "--reference",
            _NUMBERS,
            "TOP,LEFT,BOTTOM,RIGHT",
            "The unstrained region in pixels, or a polygon as Y,X,Y,X,… Default: the whole image.",
        ),
        (
            "--constants",
            _NUMBERS,
            "A[,B[,ANGLE]]",
            "Known lattice constants in nm and degrees, A the more horizontal. With --reference "
            "they calibrate the image; without it, strain is measured against them.",
        ),
        (
            "--lattice-hints",
            _NUMBERS,
            "Y,X,Y,X,Y,X",
            "Correct the lattice: a column of sublattice 0 and its nearest equivalents along a "
            "and b. Six more numbers for each further grain.",
        ),
        ("--straighten", bool, "", "Take out the scan's unevenness that the reference shows."),
    ],
    "sites and offsets": [
        (
            "--site-names",
            str,
            "NAME,...",
            "Such as Sr,Ti,O: a name for each site, or for each species from the brightest on.",
        ),
        (
            "--offset-sites",
            str,
            "SITE,...",
            "The sites whose offsets are measured, by name or number. Default: all in a cage.",
        ),
        ("--cage", str, "SITE,...", "The sites that form their cage. Default: the heavier ones."),
        (
            "--offset-sign",
            int,
            "SIGN",
            "-1 reverses the offsets, as for a polarisation. Default: 1.",
        ),
        (
            "--subtract-offset",
            bool,
            "",
            "Subtract the reference's mean offset, which specimen tilt and coma cause.",
        ),
    ],
    "bonds": [
        (
            "--bond",
            _NUMBERS,
            "Y,X,Y,X[,Y,X]",
            "Two or three columns, as an example. Every like set is measured. May be repeated.",
        ),
        ("--parallel-bonds", bool, "", "Measure only the sets that lie as their example does."),
    ],
    "intensities and counts": [
        ("--components", int, "N", "Of the mixture that counts. Default: as proposed."),
        ("--first-count", int, "N", "Atoms in the thinnest columns. Default: estimated."),
        ("--vacuum-level", _NUMBER, "VALUE", "Of the vacuum or bare support. Default: found."),
        ("--beam-level", _NUMBER, "VALUE", "Of the whole beam, which gives cross-sections."),
    ],
    "profiles": [
        ("--profile", _NUMBERS, "Y,X,Y,X", "Average each measure plane by plane along this line."),
        ("--profile-width", _NUMBER, "PX", "Of the band about it. Default: the whole image."),
    ],
}


def add_parser(subparsers: Any) -> None:
    text = "Measure strain, offsets, bonds, intensities and counts, with error bars."
    parser = subparsers.add_parser("measure", help=text, description=text)
    parser.add_argument(
        "results",
        nargs="+",
        metavar="RESULT",
        help="The folder or result.h5 of a fit. Of several, or of a batch, each gets a folder.",
    )
    options.add_output_options(parser)
    options.add_pixel_size_option(parser)
    parser.add_argument("--count", action="store_true", help="Count the atoms in each column.")
    parser.add_argument(
        "--choices", metavar="FILE", help="Start from the choices in an earlier measures.json."
    )
    for title, flags in _CHOICES.items():
        group = parser.add_argument_group(title)
        for flag, kind, placeholder, about in flags:
            takes: dict[str, Any] = {"type": kind, "metavar": placeholder}
            if kind is bool:
                takes = {"action": "store_true"}
            elif flag == "--bond":
                takes |= {"action": "append", "dest": "bonds"}
            group.add_argument(flag, help=about, **takes)
    figures = parser.add_argument_group("figures")
    figures.add_argument(
        "--formats",
        default="png,pdf,svg,csv",
        metavar="KIND,...",
        help="Some of png,pdf,svg,csv, or none. Default: all.",
    )
    figures.add_argument(
        "--figures",
        type=lambda text: text.replace(",", " ").split(),
        metavar="NAME,...",
        help="Only these, named as for steadystem figure. Default: every map, and its profile.",
    )
    add_style_options(figures)
    figures.add_argument(
        "--only-significant", action="store_true", help="Grey out what is not significant."
    )


def run(args: argparse.Namespace) -> int:
    from steadystem import io
    from steadystem.batch.measures import TABLE, fits_among, measure_all

    args.style = style_from(args)
    choices = _choices_from(args)

    def one(path: Path, folder: Path) -> Measurement:
        nonlocal choices
        measured = _measure_one(args, choices, path, folder)
        choices = measured.portable_choices  # the bonds' examples are columns of the first fit
        return measured

    fits, folder = fits_among(args.results), Path(args.output).expanduser()
    if fits == [Path(args.results[0]).expanduser()]:
        measured = one(fits[0], folder)
        print(measured, flush=True)
        tell_findings(measured.result.findings)
        if not args.quiet:
            tell(f"Wrote the measures to {folder}")
        return 0
    io.check_output_folder(folder, args.overwrite, [TABLE])
    failed = 0
    for row in measure_all(fits, folder, one):
        failed += row["status"] == "failed"
        if row["status"] == "failed" or not args.quiet:
            tell(f"{row['fit']}: {row['status']}. {row.get('error', '')}".strip())
    print(f"{len(fits) - failed} measured, {failed} failed. The table is {folder / TABLE}.")
    return BAD_INPUT if failed else 0


def _choices_from(args: argparse.Namespace) -> MeasureChoices:
    from steadystem.io.measures import read_choices
    from steadystem.measurement.choices import MeasureChoices

    given = {spec.name: getattr(args, spec.name) for spec in fields(MeasureChoices)}
    given = {name: value for name, value in given.items() if not (value is None or value is False)}
    if len(corners := given.get("reference", ())) > 4 and len(corners) % 2 == 0:
        given["reference"] = list(zip(corners[::2], corners[1::2], strict=True))
    return replace(read_choices(args.choices) if args.choices else MeasureChoices(), **given)


def _measure_one(
    args: argparse.Namespace, choices: MeasureChoices, path: Path, folder: Path
) -> Measurement:
    from steadystem import io
    from steadystem.io.measures import write_measures
    from steadystem.io.outputs import MEASURE_OUTPUTS
    from steadystem.measurement.measures import measure

    io.check_output_folder(folder, args.overwrite, MEASURE_OUTPUTS)
    if path.is_file() and path.suffix.lower() != ".h5" and not io.is_work_file(path):
        raise InputError(
            f"{path} is not a fit. Name the folder or result.h5 that steadystem fit wrote."
        )
    result = io.load_result(path)
    result = replace(result, pixel_size_nm=args.pixel_size or result.pixel_size_nm)
    measured = measure(result, choices)
    formats = [kind for kind in args.formats.lower().replace(",", " ").split() if kind != "none"]
    look = {name: getattr(args, name) for name in ("only_significant", "figures", "style")}
    write_measures(folder, measured, args.overwrite, formats=formats, **look)
    return measured
