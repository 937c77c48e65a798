"""What RosettaSciIO does not give of a Velox file: each X-ray, and the images' labels."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from steadystem.errors import InputError

if TYPE_CHECKING:
    from steadystem.correct.events import Events

_NEXT_PIXEL = 65535  # in a stream; any other value is the channel of an X-ray
_READ_AT_ONCE = 2**22


def read_stream(path: Path) -> Events | None:
    """The X-rays of all EDS detectors; None if the file has no stream."""
    from steadystem.correct.events import Events  # it imports Dask, which images do not need

    with h5py.File(path, "r") as file:
        streams = list(file.get("Data/SpectrumStream", {}).values())
        if not streams:
            return None
        places, channels, lengths = zip(*(_decoded(each["Data"]) for each in streams), strict=True)
        depth = int(json.loads(streams[0]["AcquisitionSettings"][0])["bincount"])
        height, width, scans = _scan_of(file, streams[0], path)
    # The last pixel's mark may be missing, and an interrupted scan may have no image.
    count = math.ceil(max(lengths) / (height * width))
    shape = (scans if abs(scans - count) <= 1 else count, height, width, depth)
    return Events.of(shape, np.concatenate(places), np.concatenate(channels))


def image_labels(path: Path) -> list[str]:
    """What Velox shows over each image, in the order of their ids; empty where that is unknown."""
    labels = {}
    with h5py.File(path, "r") as file:
        for group in ("Displays/ImageDisplay", "Presentation/Displays/ImageDisplay"):
            for node in file.get(group, {}).values():
                with suppress(LookupError, ValueError, TypeError):
                    display = json.loads(node[0])
                    data = json.loads(file[display["data"]][0]) if "data" in display else display
                    label = display["display"]["label"] if "display" in display else display["id"]
                    labels[data["dataPath"].rpartition("/")[2]] = label
        return [labels.get(key, "") for key in file.get("Data/Image", ())]


def _decoded(stream: h5py.Dataset) -> tuple[np.ndarray, np.ndarray, int]:
    """Each X-ray's pixel, numbered through all frames, its channel, and the number of pixels."""
    places, channels, passed = [np.empty(0, np.int64)], [np.empty(0, stream.dtype)], 0
    for start in range(0, len(stream), _READ_AT_ONCE):
        values = stream[start : start + _READ_AT_ONCE].ravel()
        counts = np.flatnonzero(values != _NEXT_PIXEL)
        places.append(passed + counts - np.arange(len(counts)))  # the marks before each count
        channels.append(values[counts])
        passed += len(values) - len(counts)
    return np.concatenate(places), np.concatenate(channels), passed


def _scan_of(file: h5py.File, stream: h5py.Group, path: Path) -> tuple[int, int, int]:
    """The (H, W, K) of the images that were recorded with a stream, and not of a survey."""
    scan = _metadata(stream).get("Scan", {})
    images = [(image["Data"].shape, _metadata(image)) for image in file["Data/Image"].values()]
    try:
        area = {edge: float(value) for edge, value in scan["ScanArea"].items()}
        height = float(scan["ScanSize"]["height"]) * (area["bottom"] - area["top"])
        width = float(scan["ScanSize"]["width"]) * (area["right"] - area["left"])
        shapes = [shape for shape, _ in images if np.allclose(shape[:2], (height, width), 0, 1)]
    except LookupError, ValueError, TypeError:
        shapes = []
    step = _metadata(stream)["BinaryResult"].get("PixelSize")
    shapes = shapes or [s for s, facts in images if facts["BinaryResult"].get("PixelSize") == step]
    shapes = shapes or [shape for shape, _ in images]
    if len({shape[:2] for shape in shapes}) != 1:
        raise InputError(
            f"{path} does not say which of its images has the size of its EDS map. Export the "
            "map from Velox or HyperSpy, scan by scan."
        )
    return max(shapes)


def _metadata(group: h5py.Group) -> dict[str, Any]:
    return json.loads(group["Metadata"][:, 0].tobytes().rstrip(b"\0"))
