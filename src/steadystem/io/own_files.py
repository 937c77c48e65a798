"""Telling the images that SteadySTEM made from those that were recorded."""

import re
from contextlib import suppress
from pathlib import Path

import h5py
import tifffile

SIGNATURE = "SteadySTEM"  # a TIFF's Software tag, and a branch of a .hspy file's metadata


def is_our_output(path: Path) -> bool:
    """Whether this is a corrected image, movie or spectrum image, or a fit's report."""
    suffix = path.suffix.lower()
    is_named_so = path.name == "report.png" or re.fullmatch(r"corrected(_.*)?\.tif", path.name)
    if is_named_so and path.with_name("result.h5").exists():  # the first version signed nothing
        return True
    with suppress(Exception):  # the reader will say what is wrong with a damaged file
        if suffix in (".tif", ".tiff"):
            with tifffile.TiffFile(path, is_ome=False) as tiff:
                return tiff.pages.first.software == SIGNATURE
        if suffix == ".hspy":
            with open(path, "rb") as stream, h5py.File(stream) as file:
                return any(SIGNATURE in each["metadata"] for each in file["Experiments"].values())
    return False
