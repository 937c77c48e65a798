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
    "preset": (str, "NAME", "The motion: mixed (nearest to real data), jitter, walk or still."),
    "frames": (int, "K", "How many frames."),
    "shape": (options.numbers, "PX", "The side of a frame, or HEIGHT,WIDTH."),
    "seed": (int, "N", "The random seed."),
    "spacing": (options.number, "PX", "The spacing of the hexagonal lattice."),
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
        "simulate", help=text, description=f"{text} Writes {', '.join(_NAMES)}.",
        usage="%(prog)s -o DIR [options]",
    )  # fmt: skip
    options.add_output_options(parser)
    options.add_pixel_size_option(parser)
    for name, (kind, metavar, help_text) in _FLAGS.items():
        flag = "--" + name.replace("_", "-")
        parser.add_argument(
            flag, type=kind, metavar=metavar, help=help_text, default=argparse.SUPPRESS
        )


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from steadystem import io
    from steadystem.simulation.presets import simulate

    folder = Path(args.output).expanduser()
    if folder.suffix.lower() in io.SUFFIXES:
        raise InputError(f"-o names a folder, not a file: try -o {folder.with_suffix('')}")
    io.check_output_folder(folder, args.overwrite, _NAMES)
    given = _checked({name: getattr(args, name) for name in _FLAGS if name in args})
    simulation = simulate(**given)
    with io.atomic_together(folder / name for name in _NAMES) as (series, atoms, displacement):
        io.write_tiff(series, simulation.series.frames, args.pixel_size)
        io.write_atoms(atoms, simulation.atoms, args.pixel_size)
        np.save(displacement, simulation.displacement)

    flags = f" --scan {given['scan']}" if "scan" in given else ""
    if "angles" in given:
        flags += " --angles " + ",".join(f"{angle:g}" for angle in given["angles"])
    print("Wrote {} frames of {}×{} px, and their truth.".format(*simulation.series.shape))
    print(f'Fit them with: steadystem fit "{folder / _NAMES[0]}" -o "{folder / "fit"}"{flags}')
    return 0


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from steadystem.model.screening import check_size

    if len(given.get("drift", (0, 0))) != 2:
        raise InputError("--drift needs two numbers, such as 0,10.")
    for name, (low, high) in _LIMITS.items():
        if not all(low <= value <= high for value in np.ravel(given.get(name, low))):
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} must be between {low:g} and {high:g}.")
    if "shape" in given:
        if len(given["shape"]) > 2 or not all(side.is_integer() for side in given["shape"]):
            raise InputError("--shape needs one or two whole numbers, such as 256 or 128,256.")
        given["shape"] = int(given["shape"][0]), int(given["shape"][-1])
    size = (given.get("frames", 1), *given.get("shape", (1, 1)))
    check_size(size, "the simulation")
    if math.prod(size) > _MOST_PIXELS:
        raise InputError(f"A simulation may have up to {_MOST_PIXELS:,} pixels. Use fewer frames.")
    return given
