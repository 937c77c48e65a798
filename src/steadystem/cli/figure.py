"""``steadystem figure``: one figure for a paper, from a fit or from saved work."""

import argparse
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from steadystem.cli import options
from steadystem.cli.terminal import tell

if TYPE_CHECKING:
    from steadystem.plots.style import FigureStyle


def add_parser(subparsers: Any) -> None:
    text = "Draw a map, profiles, the micrograph or its power spectrum, at its size in print."
    parser = subparsers.add_parser("figure", help=text, description=text)
    parser.add_argument(
        "result",
        metavar="RESULT",
        help="The folder or result.h5 of a fit, or saved work, whose style and choices are used.",
    )
    parser.add_argument(
        "name",
        nargs="?",
        default="micrograph",
        metavar="NAME",
        help="A measure such as eyy, or micrograph (the default), power_spectrum or displacement. "
        "Each +MEASURE or +line_profile adds a profile. profile_MEASURE has no picture.",
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE", required=True, help="A .pdf, .png, .svg or .csv file."
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace that file.")
    options.add_pixel_size_option(parser)
    parser.add_argument("--choices", metavar="FILE", help="Measure as this measures.json says.")
    add_style_options(parser)


def add_style_options(parser: Any) -> None:
    """Add ``--style`` and ``--set``, which `style_from` reads."""
    parser.add_argument(
        "--style", metavar="FILE", help="A saved figure style, saved work or a measures.json."
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_assignment,
        metavar="NAME=VALUE",
        help="Change the style, as in width_mm=183, symbols=cells or limits.eyy=-2,4. Repeatable.",
    )


def style_from(args: argparse.Namespace, base: FigureStyle | None = None) -> FigureStyle:
    """The style file, or else ``base``, with what is set on top."""
    from steadystem.io.figures import read_style
    from steadystem.plots.style import styled

    style = read_style(args.style) if args.style else styled(base, {})
    for name, value in args.set:
        table, _, measure = name.partition(".")
        if measure and table in ("limits", "colours"):
            style = style.with_entry(table, measure, value)
        else:
            style = styled(style, {name: value})
    return style


def run(args: argparse.Namespace) -> int:
    from steadystem import io
    from steadystem.io.figures import saved_style, write_figure
    from steadystem.io.measures import read_choices
    from steadystem.io.work import load_extras
    from steadystem.measurement.choices import MeasureChoices
    from steadystem.plots.figure import draw_figure
    from steadystem.plots.subject import Subject

    result, extras = io.load_result(args.result), load_extras(args.result)
    result = replace(result, pixel_size_nm=args.pixel_size or result.pixel_size_nm)
    choices = MeasureChoices(**extras.get("choices", {}))
    subject = Subject(result, read_choices(args.choices) if args.choices else choices)
    drawn = draw_figure(subject, args.name, style_from(args, saved_style(extras)))
    write_figure(args.output, drawn, overwrite=args.overwrite)
    for note in drawn.notes:
        tell(f"Note: {note}")
    if frames := extras.get("options", {}).get("measured_frames"):
        tell(f"Note: This is of all frames. The saved work measures only {list(frames)}.")
    print("Wrote {}, {:.4g} × {:.3g} mm.".format(Path(args.output), *drawn.size_mm))
    return 0


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    parts = [_value(part.strip()) for part in value.split(",")]
    return name.strip().replace("-", "_"), parts if len(parts) > 1 else parts[0]


def _value(text: str) -> Any:
    with suppress(ValueError):
        return float(text)
    return {"true": True, "false": False, "default": None}.get(text.lower(), text)
