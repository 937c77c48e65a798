"""Flags that several subcommands share. Those for settings are made from `Settings`."""

import argparse
import math
from contextlib import suppress
from dataclasses import Field, fields, replace
from typing import TYPE_CHECKING, Any

from steadystem.model.settings import Settings

if TYPE_CHECKING:
    from steadystem.model.series import Series

_FLAGS = [spec for spec in fields(Settings) if not spec.metadata.get("python_only")]
_METAVARS = {"px": "PX", "°": "DEG", "intensity": "VALUE"}


def number(text: str) -> float:
    """An argument such as ``2.5``."""
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 2.5")


def numbers(text: str) -> tuple[float, ...]:
    """An argument such as ``0,90``."""
    with suppress(argparse.ArgumentTypeError):
        return tuple(map(number, text.replace(",", " ").split() or [text]))
    raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers such as 0,90")


def add_pixel_size_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--pixel-size``, which gives (y, x)."""
    parser.add_argument(
        "--pixel-size",
        type=_pixel_size,
        metavar="NM",
        help="Nanometres per pixel, or Y,X if they differ. Overrides what a file says.",
    )


def add_input_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--pixel-size`` and ``--detector``, which `series_from` reads."""
    add_pixel_size_option(parser)
    parser.add_argument(
        "--detector", metavar="NAME", help="Which of several detectors to read. Default: HAADF."
    )


def add_earlier_options(parser: argparse.ArgumentParser, more: str = "") -> None:
    """Add ``--motion`` and ``--sample``, with ``more`` help for both."""
    parser.add_argument(
        "--motion",
        metavar="RESULT",
        help="The input is another detector's record of this fit's scans. Hold that fit's motion, "
        f"and list both detectors' columns.{more}",
    )
    parser.add_argument(
        "--sample",
        metavar="RESULT",
        help="The input is another scan of the same place, of any size, pixel size or rotation. "
        f"Hold this fit's sample, and put each pixel on it.{more}",
    )


def add_output_options(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Add ``-o``, ``--overwrite`` and ``--quiet``."""
    parser.add_argument(
        "-o", "--output", metavar="DIR", required=required, help="The folder to write to."
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace earlier results.")
    parser.add_argument("-q", "--quiet", action="store_true", help="Show no progress.")


def add_settings_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--settings`` and a flag for each setting, which `settings_from` reads."""
    basic = parser.add_argument_group("settings")
    basic.add_argument(
        "--settings",
        metavar="FILE",
        help="A TOML or JSON file of settings, or an earlier summary.json. Flags override it.",
    )
    advanced = parser.add_argument_group(
        "advanced settings", "Those without a default are estimated from the data."
    )
    for spec in _FLAGS:
        group = basic if spec.metadata.get("basic") else advanced
        flag = "--" + spec.name.replace("_", "-")
        group.add_argument(flag, default=argparse.SUPPRESS, **_argument(spec))


def settings_from(args: argparse.Namespace, base: Settings | None = None) -> Settings:
    """The settings file, or else ``base``, with the flags on top."""
    if args.settings is not None:
        from steadystem.io import read_settings

        base = read_settings(args.settings)
    given = {spec.name: getattr(args, spec.name) for spec in _FLAGS if spec.name in args}
    return replace(base or Settings(), **given)


def series_from(args: argparse.Namespace, paths: Any) -> Series:
    """Read ``paths`` as the input options say."""
    from steadystem.io import read_series

    return read_series(paths, detector=args.detector, pixel_size_nm=args.pixel_size)


def _argument(spec: Field) -> dict[str, Any]:
    rules = spec.metadata
    text = rules["help"].replace("%", "%%")
    if rules["switch"]:
        return {"action": argparse.BooleanOptionalAction, "help": text}
    if spec.default not in (None, ()):
        text += f" Default: {spec.default}."
    if "choices" in rules:
        return {"choices": rules["choices"], "help": text}
    metavar = _METAVARS.get(rules.get("unit", ""), "N")
    if rules.get("sequence"):
        return {"type": numbers, "metavar": f"{metavar},...", "help": text}
    return {"type": number, "metavar": metavar, "help": text}


def _pixel_size(text: str) -> tuple[float, float]:
    with suppress(argparse.ArgumentTypeError):
        sizes = numbers(text)
        if len(sizes) <= 2 and min(sizes) > 0:
            return sizes[0], sizes[-1]
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a positive number of nanometres such as 0.0125, or two as Y,X"
    )
