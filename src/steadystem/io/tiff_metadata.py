"""Calibration in the dialects of TIFF: Nion, OME, Gatan, Thermo Fisher, JEOL, ImageJ and plain."""

import json
from typing import Any
from xml.etree import ElementTree

import tifffile

from steadystem.io.channel import pixel_size, positive
from steadystem.io.detectors import is_detector
from steadystem.io.metadata import nion_scan

MOST_CHANNELS = 4
# tifffile signs as this version of ImageJ. It calls the first axis of any stack channels, and since
# 2026.11.26 a composite too, so in its files neither says anything.
_WRITTEN_BY_TIFFFILE = "1.11a"
_NM_PER_RESOLUTION_UNIT = {2: 2.54e7, 3: 1e7, 4: 1e6, 5: 1e3}


def tiff_facts(file: tifffile.TiffFile, page: tifffile.TiffPage) -> dict[str, Any]:
    """What a file says of the image on ``page``, as attributes of a `Channel`."""
    facts: dict[str, Any] = {}
    for dialect in (_nion, _ome, _gatan, _thermo_fisher, _fei_xml, _jeol, _resolution):
        try:
            found = dialect(file, page)
        except LookupError, ValueError, TypeError, AttributeError, ZeroDivisionError, SyntaxError:
            continue  # not this dialect
        facts = {name: value for name, value in found.items() if value is not None} | facts
    return facts


def channel_names(file: tifffile.TiffFile, count: int) -> list[str] | None:
    """The names of ``count`` channels, or None if the file does not set them apart."""
    imagej = file.imagej_metadata or {}
    names = _listed(imagej.get("Labels"))[:count]
    if file.is_ome:
        names = [channel.get("Name") for channel in _listed(_ome_pixels(file).get("Channel"))]
    elif imagej.get("ImageJ") == _WRITTEN_BY_TIFFFILE:
        names = names if any(map(is_detector, names)) else []
    elif imagej.get("mode") not in ("composite", "color") or not 1 < count <= MOST_CHANNELS:
        return None
    elif len(set(names)) != count:
        names = numbered_channels(count)
    return [str(name) for name in names] if all(names) and len(set(names)) == count else None


def numbered_channels(count: int) -> list[str]:
    """Names for channels that have none."""
    return [f"channel {number + 1}" for number in range(count)]


def _nion(file: Any, page: Any) -> dict[str, Any]:
    record = json.loads(file.imagej_metadata["nion.1"])
    axes = [(axis["scale"], axis["units"]) for axis in record["spatial_calibrations"][-2:]]
    name = record.get("properties", {}).get("channel_name")
    return {"pixel_size_nm": pixel_size(*axes), "name": name, **nion_scan(record)}


def _ome(file: Any, page: Any) -> dict[str, Any]:
    pixels = _ome_pixels(file)
    axes = [(pixels[f"PhysicalSize{a}"], pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in "YX"]
    return {"pixel_size_nm": pixel_size(*axes)}


def _gatan(file: Any, page: Any) -> dict[str, Any]:
    y, y_unit, x, x_unit = (page.tags[code].value for code in (65010, 65004, 65009, 65003))
    return {"pixel_size_nm": pixel_size((y, y_unit), (x, x_unit))}


def _thermo_fisher(file: Any, page: Any) -> dict[str, Any]:
    scan = file.fei_metadata["Scan"]
    return {
        "pixel_size_nm": pixel_size((scan["PixelHeight"], "m"), (scan["PixelWidth"], "m")),
        "dwell_time": positive(scan.get("Dwelltime")),
    }


def _fei_xml(file: Any, page: Any) -> dict[str, Any]:
    """Thermo Fisher's TEMs write XML into the tags that tifffile reads as its SEMs' settings."""
    for tag in filter(None, map(page.tags.get, (34683, 34682))):
        file.filehandle.seek(tag.valueoffset)
        text = file.filehandle.read(tag.valuebytecount).strip(b"\0 \r\n")
        size: Any = ElementTree.fromstring(text).find(".//PixelSize") if b"<Pix" in text else None
        if size is not None:
            axes = [(size.find(axis).text, size.find(axis).get("unit", "m")) for axis in "YX"]
            return {"pixel_size_nm": pixel_size(*axes)}
    return {}


def _jeol(file: Any, page: Any) -> dict[str, Any]:
    """SightX gives the resolution on the camera, and the magnification in its description."""
    report = ElementTree.fromstring(page.description)
    optics: Any = report.find("ImageFormingSystem") if report.tag == "TemReporter" else None
    if "MAG" not in optics.findtext("ModeString").upper():
        return {}  # in diffraction, the selector's value is a camera length
    unit = _NM_PER_RESOLUTION_UNIT[page.resolutionunit] / float(optics.findtext("SelectorValue"))
    return {"pixel_size_nm": pixel_size(*((step * unit, "nm") for step in _steps(page)))}


def _steps(page: Any) -> list[float]:
    """A pixel's height and width, in the resolution's unit."""
    resolutions = (page.tags[f"{axis}Resolution"].value for axis in "YX")
    return [length / pixels for pixels, length in resolutions]


def _resolution(file: Any, page: Any) -> dict[str, Any]:
    y, x = _steps(page)
    shaped = page.shaped_description or ""  # the file's shaped_metadata opens a whole OME set
    notes = file.imagej_metadata or (json.loads(shaped) if shaped.startswith("{") else {})
    if "unit" in notes:
        size = pixel_size((y, notes.get("yunit", notes["unit"])), (x, notes["unit"]))
    else:
        unit = _NM_PER_RESOLUTION_UNIT[page.resolutionunit]
        size = pixel_size((y * unit, "nm"), (x * unit, "nm")) if x != 1 else None
    return {"pixel_size_nm": size}


def _ome_pixels(file: Any) -> dict[str, Any]:
    return _listed(tifffile.xml2dict(file.ome_metadata)["OME"]["Image"])[0]["Pixels"]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []
