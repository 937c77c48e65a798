"""``steadystem simulate``: a series whose truth is known."""

import argparse
import math
from pathlib import Path
from typing import Any

from steadystem.cli import options
from steadystem.errors import InputError

_MOST_PIXELS = 2**28
# Keyword arguments of `simulate`, which holds their defaults.
_FLAGS: dict[str, tuple[Any, str, str]] = {
    "preset": (
        str,
        "NAME",
        "The motion: mixed (nearest to real data), gentle, jitter, walk or still.",
    ),
    "frames": (int, "K", "How many frames."),
    "shape": (options.numbers, "PX", "The side of a frame, or HEIGHT,WIDTH."),
    "seed": (int, "N", "The random seed."),
    "spacing": (options.number, "PX", "The spacing of the lattice."),
    "width": (options.number, "PX", "Gaussian σ of a column."),
    "height": (options.number, "COUNTS", "A column's peak above the background."),
    "background": (options.number, "COUNTS", "The intensity between the columns."),
    "vacancies": (options.number, "SHARE", "The share of empty sites, from 0 to 1."),
    "off_site": (options.number, "PX", "Standard deviation of the atoms about their sites."),
    "second_kind": (options.number, "SHARE", "Relative height of a second column in each cell."),
    "angles": (options.numbers, "DEG,...", "Scan rotation of each frame, repeated if short."),
    "drift": (options.numbers, "DY,DX", "Steady drift during each frame, in pixels."),
    "scan": (str, "ORDER", "raster or snake."),
    "gain": (options.number, "VALUE", "The signal of one electron."),
    "offset": (options.number, "VALUE", "The signal with no electrons."),
    "read_noise": (options.number, "VALUE", "Standard deviation of the detector's own noise."),
    "correlation": (options.number, "SHARE", "Correlation of the noise in successive pixels."),
}
# Those that only `simulate_specimen` has.
_SPECIMEN_FLAGS: dict[str, tuple[Any, str, str]] = {
    "specimen": (str, "KIND", "crystal, film, superlattice, cap, surface, wedge or support."),
    "tilt": (options.number, "DEG", "Turns the lattice and its interfaces anticlockwise."),
    "contrast": (options.number, "FACTOR", "How much the specimen's parts differ; usually 1."),
    "polar": (options.numbers, "DY,DX", "Offset of the B columns from the cells' centres, in px."),
    "oval": (options.number, "RATIO", "The probe's long axis over its short one."),
    "coma": (options.number, "RAD", "Coma, as the phase at the aperture's edge."),
    "threefold": (options.number, "RAD", "Threefold astigmatism, likewise."),
    "dose": (options.number, "COUNTS", "The peak of the heaviest column."),
    "fade": (options.number, "SHARE", "Beam current lost by the end of the series."),
    "rise": (options.number, "SHARE", "Background gained by the end of the series."),
    "flyback": (options.number, "PX", "How far off each line starts."),
}
_LIMITS = {
    "spacing": (2, 1e4),
    "width": (0.1, 100),
    "height": (0, 1e9),
    "background": (0, 1e9),
    "second_kind": (0, 100),
    "drift": (-1000, 1000),
}
_NAMES = ("series.tif", "true_atoms.csv", "true_displacement.npy")


def add_parser(subparsers: Any) -> None:
    text = "Simulate a series whose atoms and displacements are known."
    parser = subparsers.add_parser(
        "simulate",
        help=text,
        description=f"{text} Writes {', '.join(_NAMES)}.",
        usage="%(prog)s -o DIR [options]",
    )
    options.add_output_options(parser)
    options.add_pixel_size_option(parser)
    physical = parser.add_argument_group("a physical specimen, instead of the hexagonal crystal")
    for group, flags in ((parser, _FLAGS), (physical, _SPECIMEN_FLAGS)):
        for name, (kind, metavar, help_text) in flags.items():
            group.add_argument(
                _flag(name), type=kind, metavar=metavar, help=help_text, default=argparse.SUPPRESS
            )
    physical.add_argument(
        "--dark", action="store_true", help="Bright field: dark atoms.", default=argparse.SUPPRESS
    )


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from steadystem import io
    from steadystem.simulation.physical import simulate_specimen
    from steadystem.simulation.presets import simulate

    folder = Path(args.output).expanduser()
    if folder.suffix.lower() in io.SUFFIXES:
        raise InputError(f"-o names a folder, not a file: try -o {folder.with_suffix('')}")
    io.check_output_folder(folder, args.overwrite, _NAMES)
    names = (*_FLAGS, *_SPECIMEN_FLAGS, "dark")
    given = _checked({name: getattr(args, name) for name in names if name in args})
    simulator: Any = simulate_specimen if "specimen" in given else simulate
    if unknown := set(given) - {"specimen", "preset", *simulator.__kwdefaults__}:
        relation = "does not go with" if "specimen" in given else "needs"
        raise InputError(f"{_flag(min(unknown))} {relation} --specimen.")
    simulation = simulator(**given)
    with (
        io.output_folder(folder, args.overwrite, _NAMES),
        io.atomic_together(folder / name for name in _NAMES) as (series, atoms, displacement),
    ):
        io.write_tiff(series, simulation.series.frames, args.pixel_size, derived=False)
        io.write_atoms(atoms, simulation.atoms, args.pixel_size)
        np.save(displacement, simulation.displacement)

    flags = f" --scan {given['scan']}" if "scan" in given else ""
    if "angles" in given:
        flags += " --angles " + ",".join(f"{angle:g}" for angle in given["angles"])
    if "dark" in given:
        flags += " --invert"
    print("Wrote {} frames of {}×{} px, and their truth.".format(*simulation.series.shape))
    print(f'Fit them with: steadystem fit "{folder / _NAMES[0]}" -o "{folder / "fit"}"{flags}')
    return 0


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from steadystem.model.screening import check_size

    if len(given.get("drift", (0, 0))) != 2:
        raise InputError("--drift needs two numbers, such as 0,10.")
    for name, (low, high) in _LIMITS.items():
        if not all(low <= value <= high for value in np.ravel(given.get(name, low))):
            raise InputError(f"{_flag(name)} must be between {low:g} and {high:g}.")
    if "shape" in given:
        if len(given["shape"]) > 2 or not all(side.is_integer() for side in given["shape"]):
            raise InputError("--shape needs one or two whole numbers, such as 256 or 128,256.")
        given["shape"] = int(given["shape"][0]), int(given["shape"][-1])
    size = (given.get("frames", 1), *given.get("shape", (1, 1)))
    check_size(size, "the simulation")
    if math.prod(size) > _MOST_PIXELS:
        raise InputError(f"A simulation may have up to {_MOST_PIXELS:,} pixels. Use fewer frames.")
    return given
