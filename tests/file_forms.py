"""One stack of whole counts under 256, saved as people and their programs save it."""

import json
from importlib import import_module

import h5py
import numpy as np
import tifffile
from PIL import Image

FORMS = {}


def form(save):
    """Register ``save(folder, frames)``, which returns what a user would give as the input."""
    FORMS[save.__name__] = save
    return save


def tiff(path, data, **options):
    tifffile.imwrite(path, data, **({"photometric": "minisblack"} | options))
    return path


def npy(path, data):
    with open(path, "wb") as file:
        np.save(file, data)
    return path


def imagej(path, data, steps=(0.02, 0.02), **metadata):
    resolution = (1 / steps[1], 1 / steps[0])
    return tiff(path, np.float32(data), imagej=True, resolution=resolution, metadata=metadata)


def rosetta(path, data, units=("", "nm", "nm"), scales=(1, 0.02, 0.02), navigate=1, original=None):
    """A .hspy or Berkeley .emd file, as HyperSpy writes it."""
    axes = [
        {
            "name": name,
            "size": size,
            "scale": scale,
            "offset": 0,
            "units": unit,
            "navigate": index < navigate,
            "index_in_array": index,
        }
        for index, (name, size, scale, unit) in enumerate(
            zip("tzyx"[-data.ndim :], data.shape, scales, units, strict=True)
        )
    ]
    signal = {
        "data": data,
        "axes": axes,
        "original_metadata": original or {},
        "attributes": {"_lazy": False},
        "metadata": {"General": {"title": "scan"}, "Signal": {"signal_type": ""}},
        "tmp_parameters": {},
        "package_info": {"name": "", "version": ""},
        "learning_results": {},
        "models": {},
    }
    import_module(f"rsciio.{path.suffix[1:]}").file_writer(str(path), signal)
    return path


def mrc(path, data, angstroms=0.2):
    header = np.zeros(256, "<i4")
    header[:3] = header[7:10] = data.shape[::-1]
    header[3] = 2
    header.view("<f4")[10:13] = angstroms * header[:3]
    path.write_bytes(header.tobytes() + data.astype("<f4").tobytes())
    return path


def pages(path, images, **options):
    with tifffile.TiffWriter(path) as file:
        for image in images:
            file.write(image, **options)
    return path


def numbered(folder, frames, pattern="frame{}.tif", save=tiff):
    return [save(folder / pattern.format(9 + k), frame) for k, frame in enumerate(frames)]


def as_rgb(frames):
    return np.repeat(np.uint8(frames)[..., None], 3, -1)


for _type in ("u1", "i2", ">u2", "u4", "i8", "f2", ">f4", "f8"):
    FORMS[f"type_{_type}".replace(">", "big_endian_")] = lambda d, f, t=_type: tiff(
        d / "s.tif", f.astype(t)
    )
FORMS |= {
    "negative": lambda d, f: tiff(d / "s.tif", np.int16(f) - 1000),
    "offset_in_millions": lambda d, f: tiff(d / "s.tif", 7 * np.uint32(f) + 2_800_000),
    "tiny_values": lambda d, f: tiff(d / "s.tif", np.float32(f * 1e-12)),
    "grey_as_rgb": lambda d, f: tiff(d / "s.tif", as_rgb(f), photometric="rgb"),
    "grey_as_rgb_npy": lambda d, f: npy(d / "s.npy", as_rgb(f)),
    "grey_as_planar_rgb": lambda d, f: tiff(
        d / "s.tif", np.moveaxis(as_rgb(f), -1, 1), photometric="rgb", planarconfig="separate"
    ),
    "frames_as_colour_planes": lambda d, f: tiff(
        d / "s.tif", f, photometric="rgb", planarconfig="separate"
    ),
    "upper_case": lambda d, f: tiff(d / "S.TIFF", f),
    "upper_case_npy": lambda d, f: npy(d / "S.NPY", f),
    "non_ascii": lambda d, f: tiff(d / "Probe [1] é 試料.tif", f),
    "lzw": lambda d, f: tiff(d / "s.tif", np.uint16(f), compression="lzw"),
    "tiled_bigtiff": lambda d, f: tiff(d / "s.tif", f, tile=(32, 32), bigtiff=True),
    "no_description": lambda d, f: tiff(d / "s.tif", f, metadata=None),
    "imagej": lambda d, f: imagej(d / "s.tif", f, unit="nm"),
    "imagej_one_directory": lambda d, f: tiff(d / "s.tif", f, imagej=True, truncate=True),
    "imagej_two_units": lambda d, f: imagej(d / "s.tif", f, (0.2, 0.02), unit="nm", yunit="A"),
    "unequal_pixels": lambda d, f: imagej(d / "s.tif", f, (0.03, 0.02), unit="nm"),
    "ome": lambda d, f: tiff(d / "s.ome.tif", f, metadata={"axes": "TYX"}),
    "singleton_axes": lambda d, f: npy(d / "s.npy", f[None, :, None]),
    "frames_last": lambda d, f: npy(d / "s.npy", np.moveaxis(f, 0, -1)),
    "fortran_order": lambda d, f: npy(d / "s.npy", np.asfortranarray(f)),
    "appended_pages": lambda d, f: pages(d / "s.tif", f),
    "pages_of_two_types": lambda d, f: pages(
        d / "s.tif", [f[0], np.uint16(f[1]), *f[2:]], metadata=None
    ),
    "thumbnail_first": lambda d, f: pages(d / "s.tif", [f[0, ::4, ::4], *f], metadata=None),
    "thumbnail_last": lambda d, f: pages(d / "s.tif", [*f, as_rgb(f[0, ::2, ::2])]),
    "hspy": lambda d, f: rosetta(d / "s.hspy", f),
    "berkeley_emd": lambda d, f: rosetta(d / "s.emd", f),
    "mrc": lambda d, f: mrc(d / "s.mrc", f),
    "shell_order": lambda d, f: sorted(numbered(d, f)),
    "pattern": lambda d, f: numbered(d, f)[0].with_name("frame*.tif"),
    "png_folder": lambda d, f: (
        numbered(
            d, as_rgb(f), "{}.png", lambda path, image: Image.fromarray(image).save(path) or path
        )[0].parent
    ),
}


@form
def flagged_thumbnail(folder, frames):
    with tifffile.TiffWriter(folder / "s.tif") as file:
        file.write(frames, photometric="minisblack")
        file.write(frames[0, 10:, 10:], subfiletype=1)
    return folder / "s.tif"


@form
def ncem_emd(folder, frames):
    with h5py.File(folder / "s.emd", "w") as file:
        file.attrs.update(version_major=0, version_minor=2)
        group = file.create_group("data/series")
        group.attrs["emd_group_type"] = 1
        group["data"] = frames.transpose(0, 2, 1)
        for number, (name, unit) in enumerate([("time", "[s]"), ("X", "n_m"), ("Y", "n_m")], 1):
            group[f"dim{number}"] = 0.02 * np.arange(group["data"].shape[number - 1])
            group[f"dim{number}"].attrs.update(name=name, units=unit)
    return folder / "s.emd"


@form
def ome_set_of_files(folder, frames):
    planes = "".join(
        f'<TiffData FirstT="{k}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k in range(len(frames))
    )
    sizes = 'SizeT="{}" SizeY="{}" SizeX="{}" SizeC="1" SizeZ="1"'.format(*frames.shape)
    for k, frame in enumerate(frames):
        description = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels ID="Pixels:0" {sizes} Type="float" '
            f'DimensionOrder="XYCZT">{planes}</Pixels></Image></OME>'
        )
        tiff(folder / f"{k}.ome.tif", frame, description=description, metadata=None, ome=False)
    return folder


@form
def ome_image_per_detector(folder, frames):
    with tifffile.TiffWriter(folder / "s.ome.tif") as file:
        for name, stack in [("BF", -frames), ("HAADF", frames)]:
            file.write(stack, photometric="minisblack", metadata={"axes": "TYX", "Name": name})
    return folder / "s.ome.tif"


@form
def untidy_folder(folder, frames):
    numbered(folder, frames, "Frame {}.TIF")
    (folder / "notes.txt").write_text("300 kV")
    (folder / "._Frame 9.TIF").write_bytes(b"\0\5\26\7")
    (folder / "Thumbs.db").write_bytes(b"\0")
    (folder / "old").mkdir()
    Image.new("RGB", (8, 8), "red").save(folder / "screenshot.png")
    return folder


@form
def untidy_list(folder, frames):
    return sorted(
        path
        for path in untidy_folder(folder, frames).iterdir()
        if path.stem[-1].isdigit() or path.suffix == ".txt"
    )


def velox(path, images, stream=None, area=(0, 0, 1, 1), scan=None, channels=64):
    """A Velox file of ``images`` {id: (label, frames)}, and perhaps of an EDS ``stream``.

    The stream covers this ``area`` (top, left, bottom, right) of a ``scan`` of (H, W) pixels.
    """

    def text(name, record):
        file.create_dataset(name, data=[json.dumps(record)], dtype=h5py.string_dtype())

    def add(name, data, detector):
        facts = {
            "BinaryResult": {
                "Detector": detector,
                "DetectorIndex": "0",
                "PixelSize": {"width": "2e-11", "height": "2e-11"},
                "PixelUnitX": "m",
                "Offset": {"x": "0", "y": "0"},
            },
            "Detectors": {
                "Detector-0": {"DetectorName": detector, "Dispersion": "10", "OffsetEnergy": "0"}
            },
            "Scan": {"FrameTime": "1"},
            "Acquisition": {"AcquisitionStartDatetime": {"DateTime": "1700000000"}},
        }
        if scan:
            facts["Scan"]["ScanSize"] = dict(zip(("height", "width"), scan, strict=True))
            facts["Scan"]["ScanArea"] = dict(
                zip(("top", "left", "bottom", "right"), area, strict=True)
            )
        chunks = (*data.shape[:2], 1) if data.ndim == 3 else True
        file.create_dataset(f"{name}/Data", data=data, chunks=chunks)
        file[f"{name}/Metadata"] = np.frombuffer(json.dumps(facts).encode() + b"\0", "u1")[:, None]

    with h5py.File(path, "w") as file:
        text("Version", {"version": "11", "format": "Velox"})
        for key, (label, frames) in images.items():
            add(f"Data/Image/{key}", np.moveaxis(frames, 0, -1), "HAADF")
            text(f"SharedProperties/Reference/{key}", {"dataPath": f"/Data/Image/{key}"})
            reference = f"/SharedProperties/Reference/{key}"
            text(f"Displays/ImageDisplay/{key}", {"id": label, "data": reference})
        if stream is not None:
            add("Data/SpectrumStream/s", stream[:, None], "SuperX")
            settings = {"bincount": str(channels), "StreamEncoding": "uint16"}
            text("Data/SpectrumStream/s/AcquisitionSettings", settings)
            text("Data/SpectrumImage/s/SpectrumImageSettings", {"endFramePosition": "1"})
            text(
                "SharedProperties/EDSSpectrumQuantificationSettings/a", {"elementSelection": ["22"]}
            )
    return path


def eds_stream(pixels, channels, length):
    """Velox's stream of X-rays at these sorted pixels, which are numbered through all frames."""
    return np.insert(np.full(length, 65535, np.uint16), pixels, channels)
